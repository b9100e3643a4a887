"""Bare nbval and papermill, as docs/ci.md gives them, in a notebook slow enough for a bar."""

import os
import subprocess
import sys

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook, new_output

WAIT = """
import time
import agemodels as am

def build(x):
    time.sleep(1.1)
    return am.Model(["S"], [])

print("before")
print(am.sweep(build, lambda model: 1.0, x=[1, 2, 3]))
"""


@pytest.fixture
def folder(tmp_path):
    printed = new_output("stream", name="stdout", text="before\n[1. 1. 1.]\n")
    cell = new_code_cell(WAIT, execution_count=1, outputs=[printed])
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook = new_notebook(cells=[cell], metadata={"kernelspec": kernel})
    nbformat.write(notebook, tmp_path / "slow.ipynb")
    return tmp_path


def run(*command, folder):
    environment = {name: value for name, value in os.environ.items() if name != "TQDM_DISABLE"}
    result = subprocess.run(
        [sys.executable, "-m", *command], cwd=folder, env=environment, capture_output=True
    )
    assert result.returncode == 0, (result.stdout + result.stderr).decode()
    return result.stdout.decode()


def test_nbval_sees_no_progress_bar(folder):
    report = run("pytest", "--nbval", "--nbval-current-env", "-s", "slow.ipynb", folder=folder)
    assert "1 passed" in report
    assert "update_display_data" in report, "no bar was shown, so nothing was tested"


def test_papermill_stores_no_progress_bar(folder):
    run("papermill", "slow.ipynb", "done.ipynb", folder=folder)
    outputs = nbformat.read(folder / "done.ipynb", 4).cells[0].outputs
    assert "".join(output.get("text", "") for output in outputs) == "before\n[1. 1. 1.]\n"
    assert [output.data for output in outputs if "data" in output] == [{}]
