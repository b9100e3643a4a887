"""Runs a lesson in this process, as a student would, and keeps its names and its figures."""

import ast
import contextlib
import functools
import io
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import matplotlib.pyplot as plt
import nbformat
import pandas as pd
from internals import solution_code
from IPython.lib.pretty import pretty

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
    plt.close("all")
    with (
        mock.patch.object(plt, "show", show),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        yield figures


def run_solution(cell, names):
    """Run a solution's code, and return the text that a notebook would show for it."""
    statements = ast.parse(solution_code(cell)).body
    last = statements.pop().value if isinstance(statements[-1], ast.Expr) else ast.Constant(None)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(ast.Module(statements, []), "<solution>", "exec"), names)
        value = eval(ast.unparse(last), names)
        if value is not None:
            with pd.option_context("display.max_columns", 20):  # as in a notebook
                print(pretty(value))
    return printed.getvalue()


def run(number, *, solutions=True, **parameters):
    """The names that a fresh run leaves, with other values for those of its `parameters` cell.

    `figures` lists the figures in the order shown, without those of sliders. `rebound` holds the
    lesson's own names that a solution bound to something else. `solution_results` has, for each
    solution, the text that it showed and the number of its figures.
    """
    names, rebound = {"display": lambda *shown: None}, set()
    own, results = set(), []
    with screen() as figures:
        for cell in cells(number):
            is_solution = tagged(cell, "solution")
            if not (solutions if is_solution else cell.cell_type == "code"):
                continue
            before, shown = dict(names), len(figures)
            if is_solution:
                results.append((run_solution(cell, names), len(figures) - shown))
            else:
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
    found = {"figures": figures, "rebound": rebound, "solution_results": results}
    return SimpleNamespace(**names | found)


@functools.cache
def lesson(number):
    """One run of a lesson with its solutions, shared between tests. Do not change it."""
    return run(number)
