"""The commands and the refresh tool, on tiny notebooks made here."""

import asyncio
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import nbformat
import pytest
from internals import faults, main, refresh, replace_files
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

PARAMETERS = 'mu = 0.1  # so R0 = 2\nn = 2\nfast = True\nages = [1.0]\nlabel = "a"\nfate = "holds"'
EXPERIMENT = """\
import os, pathlib, sys, time
output = pathlib.Path(os.environ["AGEMODELS_OUTPUT"])
(output / "figures" / PAPER).mkdir(parents=True)
(output / "figures" / PAPER / f"figure_{n}.png").write_text(str(mu))
if fate == "raise":
    raise ValueError("mu is too large")
if fate == "die":
    os._exit(1)
if fate == "leave":
    sys.exit(0)
if fate == "hang":
    pathlib.Path(label).write_text(str(os.getpid()))
    time.sleep(120)"""
LEDGER = """\
import json
seen = repr([mu, n, fast, ages, label, sys.executable])
claims = [{"id": "Theorem 1", "verdict": fate, "evidence": seen}]
ledger = {"format": 1, "paper": PAPER, "parameters": {}, "claims": claims}
(output / f"{PAPER}.json").write_text(json.dumps(ledger))
print("done")"""


def write_notebook(path, *cells):
    path.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(new_notebook(cells=[new_markdown_cell("# Title"), *cells]), path)
    return path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def ledger(folder, paper):
    return json.loads((folder / f"{paper}.json").read_text("utf-8"))


@pytest.fixture
def root(tmp_path, monkeypatch):
    """A checkout with two papers and a lesson, which is also the working folder."""
    root = tmp_path / "checkout"
    for paper, extra in [("measles", ""), ("cholera", "\nshedding = 1.0")]:
        write_notebook(
            root / "paper_reproductions" / f"{paper}.ipynb",
            new_code_cell(PARAMETERS + extra, metadata={"tags": ["parameters"]}),
            new_code_cell(f"PAPER = {paper!r}\n{EXPERIMENT}"),
            new_code_cell(LEDGER),
        )
    write_notebook(root / "notebooks" / "index.ipynb")
    monkeypatch.chdir(root)
    return root


@pytest.fixture
def earlier(root):
    """The results of an earlier run."""
    out = root / "results"
    (out / "figures" / "measles").mkdir(parents=True)
    for name in ["measles.ipynb", "measles.json", "figures/measles/figure_2.png"]:
        (out / name).write_text("earlier")
    return out


def test_all_papers_run_and_a_parameter_goes_to_those_that_have_it(root):
    before = contents(root)
    assert main(["reproduce", "-p", "shedding", "3"], root) == 0
    out = root / "results"
    assert {str(path.relative_to(out)) for path in contents(out)} == {
        name
        for paper in ["measles", "cholera"]
        for name in [f"{paper}.ipynb", f"{paper}.json", f"figures/{paper}/figure_2.png"]
    }
    assert before.items() <= contents(root).items()
    assert ledger(out, "cholera")["parameters"]["shedding"] == 3
    assert "shedding" not in ledger(out, "measles")["parameters"]
    assert nbformat.read(out / "measles.ipynb", 4).cells[-1].outputs[0].text == "done\n"


@pytest.mark.parametrize("fate, status", [("holds", 0), ("raise", 1)])
def test_a_run_leaves_no_event_loop_open(root, monkeypatch, fate, status):
    loops, new_event_loop = [], asyncio.new_event_loop

    def recorded():
        loops.append(new_event_loop())
        return loops[-1]

    monkeypatch.setattr(asyncio, "new_event_loop", recorded)
    assert main(["reproduce", "-p", "fate", fate], root) == status
    assert loops
    assert all(loop.is_closed() for loop in loops)


def test_values_arrive_as_data_on_this_interpreter(root, tmp_path, monkeypatch):
    kernel = tmp_path / "jupyter" / "kernels" / "python3" / "kernel.json"
    kernel.parent.mkdir(parents=True)
    kernel.write_text(json.dumps({"argv": ["no-such-python"], "display_name": "another"}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    label, out = 'β \\" + str(1 / 0) + "\n{x} $HOME', tmp_path / "my {results} $HOME"
    options = ["-p", "mu", "-1e-3", "-p", "fast", "false", "-p", "ages", "[3,4]"]
    options += ["measles", "-p", "label", label, "--out", str(out)]
    assert main(["reproduce", *options], root) == 0
    values = {"mu": -0.001, "n": 2, "fast": False, "ages": [3.0, 4.0], "label": label}
    result = ledger(out, "measles")
    assert result["parameters"] == values | {"fate": "holds"}
    assert result["claims"][0]["evidence"] == repr([*values.values(), sys.executable])


@pytest.mark.parametrize(
    ("arguments", "phrases"),
    [
        (["measels"], ["Did you mean 'measles'?", "cholera, measles"]),
        (["measles", "-p", "Mu", "1"], ["Did you mean 'mu'?", "mu, n, fast, ages"]),
        (["measles", "-p", "shedding", "1"], ["Unknown parameter 'shedding'"]),
        (["measles", "-p", "n", "2.5"], ["measles", "'n' takes a whole number"]),
        (["-p", "mu", "1", "-p", "mu", "2"], ["more than once"]),
        (["-p", "mu", "1", "--out", "."], ["would overwrite", "figures"]),
        (["--out", "notebooks/../paper_reproductions"], ["would overwrite", ".ipynb"]),
        (["--out", "notebooks/index.ipynb"], ["not a folder"]),
    ],
)
def test_bad_requests_are_refused_before_anything_is_written(root, capsys, arguments, phrases):
    before = sorted(root.rglob("*"))
    assert main(["reproduce", *arguments], root) == 2
    message = capsys.readouterr().err
    assert [phrase for phrase in phrases if phrase not in message] == []
    assert sorted(root.rglob("*")) == before


@pytest.mark.parametrize(
    ("fate", "phrases"),
    [
        ("raise", ["failed in cell 4 (In [3])", "ValueError: mu is too large"]),
        ("die", ["lost its kernel", "cell 4 (In [3])"]),
        ("leave", ["wrote no ledger"]),
    ],
)
def test_a_failed_run_says_why_and_keeps_earlier_results(root, earlier, capsys, fate, phrases):
    before = contents(earlier)
    assert main(["reproduce", "measles", "-p", "fate", fate], root) == 1
    message = capsys.readouterr().err
    assert [phrase for phrase in phrases if phrase not in message] == []
    assert contents(earlier) == before


def test_a_failed_verdict_is_published_with_a_failing_status(root, capsys):
    earlier = root / "results"
    assert main(["reproduce", "measles"], root) == 0
    assert main(["reproduce", "measles", "-p", "fate", "failed", "-p", "n", "3"], root) == 1
    assert "Theorem 1 failed" in capsys.readouterr().err
    assert ledger(earlier, "measles")["claims"][0]["verdict"] == "failed"
    assert [path.name for path in earlier.glob("figures/measles/*")] == ["figure_3.png"]


def test_files_that_it_did_not_write_are_kept_and_named(root, earlier, capsys):
    (earlier / "figures/measles/mine.png").write_text("mine")
    (earlier / "measles.kept-1.json").write_text("mine too")
    assert main(["reproduce", "measles"], root) == 0
    message = capsys.readouterr().out
    kept = ["measles.kept-1.ipynb", "measles.kept-2.json", "figures/measles/figure_2.kept-1.png"]
    for name in kept:
        assert (earlier / name).read_text() == "earlier"
        assert str(Path("results", name)) in message
    assert (earlier / "figures/measles/mine.png").read_text() == "mine"
    assert "mine.png" in message
    assert ledger(earlier, "measles")["claims"][0]["verdict"] == "holds"


def test_its_own_files_are_replaced_unless_they_were_changed(root):
    out = root / "results"
    assert main(["reproduce", "measles"], root) == 0
    assert main(["reproduce", "measles", "-p", "mu", "0.5"], root) == 0
    assert len(contents(out)) == 3
    notebook = nbformat.read(out / "measles.ipynb", 4)
    notebook.cells[0].source += " and my notes"
    nbformat.write(notebook, out / "measles.ipynb")
    (out / "figures/measles/figure_2.png").write_text("retouched")
    assert main(["reproduce", "measles", "-p", "n", "3"], root) == 0
    assert "my notes" in (out / "measles.kept-1.ipynb").read_text()
    assert (out / "figures/measles/figure_2.png").read_text() == "retouched"
    assert len(contents(out)) == 5


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_ends_the_kernel_and_keeps_earlier_results(root, earlier, tmp_path, number):
    before, marker = contents(earlier), tmp_path / "kernel_id"
    program = (
        f"import pathlib, signal, sys; from {main.__module__} import main;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"
        "sys.exit(main(root=pathlib.Path.cwd()))"
    )
    arguments = ["reproduce", "measles", "-p", "fate", "hang", "-p", "label", str(marker)]
    command = [sys.executable, "-c", program, *arguments]
    with subprocess.Popen(command, stderr=subprocess.PIPE, encoding="utf-8") as process:
        while process.poll() is None and not (marker.exists() and marker.read_text()):
            time.sleep(0.05)
        process.send_signal(number)
        message = process.communicate(timeout=100)[1]
    assert process.returncode == 130
    assert "was interrupted in cell 4" in message
    assert contents(earlier) == before
    with pytest.raises(ProcessLookupError):
        os.kill(int(marker.read_text()), 0)


def test_a_swap_that_fails_half_way_is_undone(earlier, monkeypatch):
    before, move = contents(earlier), shutil.move

    def move_all_but_the_ledger(source, target):
        if target.suffix == ".json":
            raise PermissionError(target)
        move(source, target)

    monkeypatch.setattr(shutil, "move", move_all_but_the_ledger)
    changes = {
        earlier / "figures/measles/figure_2.png": None,
        earlier / "figures/measles/figure_3.png": b"new",
        earlier / "measles.ipynb": b"new",
        earlier / "measles.json": b"new",
    }
    with pytest.raises(PermissionError):
        replace_files(changes, earlier, {earlier / "measles.ipynb": earlier / "kept.ipynb"})
    assert contents(earlier) == before


def test_copying_again_restores_what_is_missing_and_keeps_edits(root, tmp_path, capsys):
    write_notebook(root / "notebooks" / ".ipynb_checkpoints" / "index.ipynb")
    folder = tmp_path / "my" / "course"
    assert main(["notebooks", str(folder)], root) == 0
    assert len(contents(folder)) == 3
    edited, lost = folder / "notebooks/index.ipynb", Path("paper_reproductions/measles.ipynb")
    edited.write_text("my work")
    (folder / lost).unlink()
    capsys.readouterr()
    assert main(["notebooks", str(folder)], root) == 0
    assert edited.read_text() == "my work"
    assert (folder / lost).read_bytes() == (root / lost).read_bytes()
    assert f"  {edited}\n" in capsys.readouterr().out


def test_a_handout_has_the_questions_and_no_solutions(root, tmp_path):
    tags = {"tags": ["solution"]}
    solution = [new_markdown_cell("Because.", metadata=tags), new_code_cell("42", metadata=tags)]
    write_notebook(root / "notebooks" / "lesson.ipynb", new_markdown_cell("Why?"), *solution)
    assert main(["notebooks", str(tmp_path / "handout"), "--no-solutions"], root) == 0
    handout = nbformat.read(tmp_path / "handout/notebooks/lesson.ipynb", 4)
    assert [cell.source for cell in handout.cells] == ["# Title", "Why?", "# Your answer"]


@pytest.mark.parametrize("folder", ["notebooks/index.ipynb", "notebooks/mine"])
def test_copying_onto_a_file_or_among_the_originals_is_refused(root, folder):
    before = contents(root)
    assert main(["notebooks", folder], root) == 2
    assert contents(root) == before


def test_refresh_is_repeatable_and_redraws_figures(root):
    path = root / "paper_reproductions" / "measles.ipynb"
    notebook = nbformat.read(path, 4)
    notebook.cells.append(new_code_cell("import ipywidgets\nipywidgets.IntSlider()"))
    nbformat.write(notebook, path)
    assert refresh.main([str(path)]) == 0
    first = contents(root)
    assert first[root / "figures/measles/figure_2.png"] == b"0.1"
    assert refresh.main([str(path)]) == 0
    assert contents(root) == first


def test_refresh_reports_an_error_hidden_in_a_widget(root, capsys):
    cell = new_code_cell("import ipywidgets\n_ = ipywidgets.interact(lambda x=0: 1 / x)")
    assert refresh.main([str(write_notebook(root / "notebooks" / "slider.ipynb", cell))]) == 1
    assert "a widget raised ZeroDivisionError" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"execution_count": None}, "was not executed"),
        ({"execution_count": 7}, "out of order"),
        ({"metadata": {"papermill": {"duration": 1.0}}}, "time stamps"),
        ({"outputs": [new_output("error", ename="KeyError", evalue="")]}, "shows an error"),
        ({"outputs": [new_output("stream", text="/home/me/a.py:1: Warning")]}, "shows a path"),
    ],
)
def test_notebooks_unfit_to_commit_are_recognised(change, fault):
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    notebook = new_notebook(cells=[new_code_cell("x = 1", execution_count=1)], metadata=kernel)
    assert faults(notebook) == []
    notebook.cells[0].update(change)
    (found,) = faults(notebook)
    assert fault in found


def test_refresh_rewrites_the_result_inside_a_solution(root):
    fold = "<details>\n\n```python\nprint(2 * x)\n```\n\n```text\n{}\n```\n\n</details>"
    solution = new_markdown_cell(fold.format("stale"), metadata={"tags": ["solution"]})
    path = root / "notebooks" / "lesson.ipynb"
    write_notebook(path, new_code_cell("x = 21"), solution, new_code_cell("x"))
    assert refresh.main([str(path)]) == 0
    *_, first, solution, last = nbformat.read(path, 4).cells
    assert solution.source == fold.format(42)
    assert [cell.execution_count for cell in (first, last, last.outputs[0])] == [1, 2, 2]
