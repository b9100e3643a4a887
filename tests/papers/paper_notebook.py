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


@contextlib.contextmanager
def _edited(paper, old, new):
    """The default run's names, and the cells from the one in which `new` replaces `old`."""
    sources, namespace = _sources(paper), default_run(paper)
    assert sum(source.count(old) for source in sources) == 1, f"{old!r} must occur exactly once"
    edited = next(k for k, source in enumerate(sources) if old in source)
    # Functions hold on to this very namespace, so it is changed in place and then put back.
    before = dict(namespace)
    namespace["report"] = copy.deepcopy(namespace["report"])
    try:
        yield namespace, [sources[edited].replace(old, new), *sources[edited + 1 :]]
    finally:
        namespace.clear()
        namespace.update(before)


def run_on(paper, old, new):
    """The names when a reader replaces `old` by `new` in one cell and runs on to the ledger."""
    with _edited(paper, old, new) as (namespace, sources):
        # The last cell would show the ledger and then raise, if the edit has failed a claim.
        for source in sources[:-1]:
            _execute(source, namespace)
        return dict(namespace)


def planted(paper, old, new, claim, skip_between=False):
    """The row of `claim` when a reader replaces `old` by `new` in one cell and runs on from it.

    With `skip_between`, only that cell and the claim's own are run.
    """
    with _edited(paper, old, new) as (namespace, sources):
        earlier = namespace["report"][claim]
        for k, source in enumerate(sources):
            if skip_between and k and f'"{claim}"' not in source:
                continue
            _execute(source, namespace)
            report = namespace["report"]
            if claim in report and report[claim] is not earlier:
                return report[claim]
        raise AssertionError(f"no cell from the edited one on records {claim}")
