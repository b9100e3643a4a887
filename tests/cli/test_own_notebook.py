"""A user's own notebook, under `agemodels reproduce` and under plain papermill."""

import json
import os
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from internals import main
from nbformat.v4 import new_code_cell, new_notebook

import agemodels as am

CHECKS = """\
from pathlib import Path
from agemodels import checks
report = checks.Report("my_paper", {"beta": beta}, {"beta": 0.5})
report.check("Theorem 1", beta < float(Path("limit.txt").read_text()), "β is small.")
report.figure("empty", checks.new_figure()[0])"""


@pytest.fixture
def mine(tmp_path, monkeypatch):
    """A renamed notebook that reads a file beside it, seen from the folder above."""
    monkeypatch.chdir(tmp_path)
    path = Path("work", "draft [2].ipynb")
    path.parent.mkdir()
    path.with_name("limit.txt").write_text("1")
    cells = [
        new_code_cell("beta = 0.5\nn = 2\nm = 3", metadata={"tags": ["parameters"]}),
        new_code_cell(CHECKS),
        new_code_cell("report.finish(strict=True)"),
    ]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python", "language": "python"}}
    nbformat.write(new_notebook(cells=cells, metadata=kernel), path)
    return path


def test_it_runs_with_values_from_a_file_and_a_failure_is_published(mine):
    before, saved = mine.read_bytes(), Path("results/draft [2].json")
    Path("values.yaml").write_text("beta: 1e-2\nn: 5\nm: 6")
    assert main(["reproduce", "-f", "values.yaml", str(mine), "-p", "m", "7"]) == 0
    assert am.Ledger.read(saved).parameters == {"beta": 0.01, "n": 5, "m": 7}
    assert saved.read_bytes().isascii()

    # An executed notebook keeps the values of its run.
    Path("results", mine.name).replace(mine.with_stem("again"))
    assert main(["reproduce", "work/again.ipynb", "-p", "beta", "2", "--out", "second"]) == 1
    ledger = am.Ledger.read("second/again.json")
    assert ledger.parameters == {"beta": 2, "n": 5, "m": 7}
    assert ledger["Theorem 1"].verdict == "failed"
    assert Path("results/figures/draft [2]/empty.png").exists()
    assert mine.read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        (["--out", "work"], "would overwrite"),
        (["work/draft.ipynb"], "There is no file"),
        (["-f", "none.yaml"], "cannot be read"),
        (["-f", "misspelt.yaml"], "Did you mean 'beta'?"),
        (["--out", "elsewhere", "Draft [2].ipynb"], "would write the same files"),
        (["broken.ipynb"], "not a readable notebook"),
    ],
)
def test_a_bad_request_is_refused_before_anything_is_written(mine, capsys, arguments, phrase):
    Path("Draft [2].ipynb").write_bytes(mine.read_bytes())
    Path("broken.ipynb").write_text("[]")
    Path("misspelt.yaml").write_text("Beta: 1")
    before = sorted(Path().rglob("*"))
    assert main(["reproduce", str(mine), *arguments]) == 2
    assert phrase in capsys.readouterr().err
    assert sorted(Path().rglob("*")) == before


def test_plain_papermill_fails_after_the_ledger_is_shown_and_saved(mine, tmp_path):
    command = [sys.executable, "-m", "papermill", str(mine), "ran.ipynb", "--cwd", "work"]
    environment = os.environ | {"AGEMODELS_OUTPUT": str(tmp_path)}
    result = subprocess.run([*command, "-p", "beta", "2"], env=environment, capture_output=True)
    assert result.returncode == 1
    shown, error = nbformat.read("ran.ipynb", 4).cells[-1].outputs
    assert "Theorem 1" in shown.data["text/html"] and error.ename == "FailedClaims"
    assert json.loads(Path("my_paper.json").read_bytes())["claims"][0]["verdict"] == "failed"
