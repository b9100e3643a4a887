"""What users stored with release 0.1.

Never regenerate release_0_1/. It holds that release's paper notebooks, and the results of
`reproduce hepatitis_b -p p 0.06`, less most outputs. The suffix keeps nbval and ruff away.
"""

import os
import shutil
from pathlib import Path

import nbformat
import pytest
from internals import find_papers, main, own_files, read_defaults
from nbformat.v4 import new_code_cell, new_markdown_cell

ROOT = Path(__file__).parents[2]
RELEASE = Path(__file__).parent / "release_0_1"
PAPERS = sorted(path.stem for path in RELEASE.glob("*.notebook"))


def released(paper):
    return nbformat.read(RELEASE / f"{paper}.notebook", 4)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def upgrade(folder, notebook, name):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, path)
    before = path.read_bytes()
    assert main(["notebooks", str(folder)]) == 0
    assert path.read_bytes() == before
    result = nbformat.read(path.with_stem(f"{path.stem}.upgraded"), 4)
    nbformat.validate(result)
    return result


@pytest.mark.parametrize("paper", PAPERS)
def test_running_a_released_notebook_names_the_upgrade(paper):
    namespace = {}
    with pytest.raises(ImportError, match="agemodels notebooks DIR"):
        for cell in code_cells(released(paper)):
            exec(cell.source, namespace)


@pytest.mark.parametrize("paper", PAPERS)
def test_every_released_parameter_is_kept_with_its_default(paper):
    today = read_defaults(nbformat.read(find_papers(ROOT)[paper], 4), paper)
    assert read_defaults(released(paper), paper).items() <= today.items()


@pytest.mark.parametrize("paper", PAPERS)
def test_an_unedited_copy_becomes_todays_notebook(paper, tmp_path):
    result = upgrade(tmp_path, released(paper), f"paper_reproductions/{paper}.ipynb")
    today = nbformat.read(find_papers(ROOT)[paper], 4)
    assert [cell.source for cell in result.cells] == [cell.source for cell in today.cells]


@pytest.mark.parametrize("paper", PAPERS)
def test_values_and_cells_are_carried_over(paper, tmp_path, capsys):
    notebook = released(paper)
    settings, _, *later = code_cells(notebook)
    name = next(k for k, v in read_defaults(notebook, paper).items() if isinstance(v, float))
    settings.source = settings.source.replace(f"{name} = ", f"{name} = 0.125  # not ", 1)
    later[1].source += "  # my remark"
    prose = [cell for cell in notebook.cells if cell.cell_type == "markdown"][1]
    prose.source += "\n\nMy note."
    own = [new_markdown_cell("My experiment"), new_code_cell(f"mine = 2 * {name}")]
    notebook.cells[-4:-4] = own
    result = upgrade(tmp_path, notebook, "work/my copy.ipynb")

    values = read_defaults(result, paper)
    assert values[name] == 0.125 and "budget" in values
    sources = [cell.source for cell in result.cells]
    assert sources.index(prose.source) < sources.index("## Your own cells")
    assert sources.index(own[0].source) + 1 == sources.index(own[1].source)
    assert "raises-exception" in result.cells[sources.index(later[1].source)].metadata.tags
    assert not any(cell.outputs for cell in code_cells(result))
    assert "my copy.upgraded.ipynb" in capsys.readouterr().out

    upgraded = tmp_path / "work/my copy.upgraded.ipynb"
    upgraded.write_text(upgraded.read_text("utf-8").replace("My note", "More work"), "utf-8")
    assert main(["notebooks", str(tmp_path)]) == 0
    assert "More work" in upgraded.read_text("utf-8")
    assert len(list(tmp_path.glob("work/*"))) == 2


def test_values_that_were_injected_still_come_before_their_use(tmp_path):
    result = upgrade(
        tmp_path, nbformat.read(RELEASE / "results/hepatitis_b.notebook", 4), "a.ipynb"
    )
    assert "p = 0.06" in code_cells(result)[1].source


@pytest.fixture
def results(tmp_path):
    copies = {
        "hepatitis_b.notebook": tmp_path / "hepatitis_b.ipynb",
        "hepatitis_b.json": tmp_path / "hepatitis_b.json",
        "threshold.png": tmp_path / "figures/hepatitis_b/threshold.png",
    }
    for name, path in copies.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(RELEASE / "results" / name, path)
        os.utime(path, (1e9, 1e9))
    return list(copies.values())


def test_released_results_are_recognised(results, tmp_path):
    shutil.copy2(results[2], results[2].with_stem("mine"))
    assert own_files(tmp_path, "hepatitis_b") == set(results)


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [(0, b"births a year", b"my births"), (1, b'"holds"', b'"failed"'), (2, b"IEND", b"IEND")],
)
def test_released_results_that_were_saved_again_are_the_users(results, tmp_path, file, old, new):
    results[file].write_bytes(results[file].read_bytes().replace(old, new, 1))
    assert own_files(tmp_path, "hepatitis_b") == set(results) - {results[file]}
