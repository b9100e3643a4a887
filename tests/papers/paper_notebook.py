"""Runs a paper's notebook in this process, as a reader would, with edits to its own source."""

import contextlib
import copy
import io
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat

FOLDER = Path(__file__).parents[2] / "paper_reproductions"


def read(paper):
    return nbformat.read(FOLDER / f"{paper}.ipynb", as_version=4)


def _sources(paper):
    """The code cells, without those that only plot."""
    cells = [cell for cell in read(paper).cells if cell.cell_type == "code"]
    return [c.source for c in cells if "hide-input" not in c.metadata.get("tags", [])]


def _execute(source, namespace):
    with contextlib.redirect_stdout(io.StringIO()):
        exec(source, namespace)
    plt.close("all")


def run(paper, until=None, **parameters):
    """The notebook's names after a run with `-p` values, or once the claim `until` is recorded."""
    first, *rest = _sources(paper)
    namespace = {"display": lambda *shown: None}
    _execute(first, namespace)
    assert set(parameters) <= set(namespace), "not a parameter of the notebook"
    namespace.update(parameters)
    for source in rest:
        _execute(source, namespace)
        if until is not None and until in namespace.get("report", ()):
            break
    return namespace


@cache
def default_run(paper):
    """One shared run with the defaults, but the smallest useful search. Do not change it."""
    return run(paper, budget=8)


def planted(paper, old, new, claim, skip_between=False):
    """The row of `claim` when a reader replaces `old` by `new` in one cell and runs on from it.

    With `skip_between`, only that cell and the claim's own are run.
    """
    sources, namespace = _sources(paper), default_run(paper)
    assert sum(source.count(old) for source in sources) == 1, f"{old!r} must occur exactly once"
    edited = next(k for k, source in enumerate(sources) if old in source)
    sources[edited] = sources[edited].replace(old, new)
    # Functions hold on to this very namespace, so it is changed in place and then put back.
    before = dict(namespace)
    report = namespace["report"] = copy.deepcopy(namespace["report"])
    earlier = report[claim]
    try:
        for k, source in enumerate(sources[edited:]):
            if skip_between and k and f'"{claim}"' not in source:
                continue
            _execute(source, namespace)
            report = namespace["report"]
            if claim in report and report[claim] is not earlier:
                return report[claim]
        raise AssertionError(f"no cell from the edited one on records {claim}")
    finally:
        namespace.clear()
        namespace.update(before)
