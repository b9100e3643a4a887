"""What nbval lets through: it compares nothing in a notebook that was never executed."""

import re
from pathlib import Path
from urllib.parse import unquote

import pytest
from internals import copy_notebooks, faults, find_papers, read_defaults, read_notebook

ROOT = Path(__file__).parents[2]
NOTEBOOKS = [
    str(path.relative_to(ROOT))
    for path in [*sorted(ROOT.glob("notebooks/*.ipynb")), *find_papers(ROOT).values()]
]
CODE_OR_MATHS = re.compile(r"```.*?```|`[^`]*`|\$\$.*?\$\$|\$[^$]*\$", re.DOTALL)
RELATIVE_LINK = re.compile(r"\]\((?!\w+:)([^)#\s]+)")


@pytest.fixture(scope="module")
def copied(tmp_path_factory):
    folder = tmp_path_factory.mktemp("copied")
    copy_notebooks(ROOT, folder)
    return folder


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_notebook_is_committed_executed_and_tidy(name):
    assert faults(read_notebook(ROOT / name)) == [], f"run `make refresh NOTEBOOKS={name}`"


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_links_work_in_a_students_copy(name, copied):
    path = copied / name
    prose = [cell.source for cell in read_notebook(path).cells if cell.cell_type == "markdown"]
    links = [link for text in prose for link in RELATIVE_LINK.findall(CODE_OR_MATHS.sub("", text))]
    assert [link for link in links if not (path.parent / unquote(link)).exists()] == []


@pytest.mark.parametrize("paper", find_papers(ROOT))
def test_paper_has_literal_parameters_and_committed_figures(paper):
    assert read_defaults(read_notebook(find_papers(ROOT)[paper]), paper)
    assert list(ROOT.glob(f"figures/{paper}/*.png"))
