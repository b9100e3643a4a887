"""Runs a lesson in this process, as a student would, and keeps its names and its figures."""

import contextlib
import functools
import io
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import matplotlib.pyplot as plt
import nbformat

FOLDER = Path(__file__).parents[2] / "notebooks"
LESSONS = {int(path.stem[:2]): path for path in sorted(FOLDER.glob("[0-9]*.ipynb"))}


def cells(number):
    return nbformat.read(LESSONS[number], as_version=4).cells


def tagged(cell, tag):
    return tag in cell.metadata.get("tags", [])


@contextlib.contextmanager
def screen():
    """Collect the figures that are shown, drop what is printed, and let no warning pass."""
    figures = []

    def show():
        figures.append(plt.gcf())
        plt.close("all")

    plt.switch_backend("agg")
    with (
        mock.patch.object(plt, "show", show),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        yield figures


def run(number, *, solutions=True, **parameters):
    """The names that a fresh run leaves, with other values for those of its `parameters` cell.

    `figures` lists the figures in the order shown, without those of sliders. `rebound` holds the
    lesson's own names that a solution bound to something else.
    """
    names, rebound = {"display": lambda *shown: None}, set()
    own = set()
    with screen() as figures:
        for cell in cells(number):
            is_solution = tagged(cell, "solution")
            if cell.cell_type != "code" or (is_solution and not solutions):
                continue
            before, shown = dict(names), len(figures)
            exec(cell.source, names)
            if "@interact" in cell.source:
                del figures[shown:]
            changed = {name for name in names if names[name] is not before.get(name, before)}
            if is_solution:
                rebound |= (changed & own) - {"_"}
            else:
                own |= changed
            if tagged(cell, "parameters"):
                assert set(parameters) <= changed, "not a parameter of the lesson"
                names.update(parameters)
    return SimpleNamespace(**names | {"figures": figures, "rebound": rebound})


@functools.cache
def lesson(number):
    """One run of a lesson with its solutions, shared between tests. Do not change it."""
    return run(number)
