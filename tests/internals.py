"""The one way from the tests to private code, so that a move in the package breaks one file.

Test through the public names where you can. What is here measures work that no result shows, brings
about a fault, or is a private unit with tests of its own.
"""

# ruff: noqa: F401, SLF001

from functools import partial

import numpy as np
import tqdm

from agemodels._analysis.spectrum import roots
from agemodels._cli import main, refresh, released
from agemodels._cli.copying import copy_notebooks
from agemodels._cli.errors import UsageError
from agemodels._cli.execute import read_notebook
from agemodels._cli.ownership import own_files
from agemodels._cli.parameters import parse_value, read_defaults
from agemodels._cli.results import replace_files
from agemodels._cli.shipped import find_papers
from agemodels._cli.solutions import solution_code
from agemodels._cli.tidy import faults
from agemodels._cli.values_file import read_values
from agemodels._data import sheet
from agemodels._display import diagram
from agemodels._display.notation import number, text
from agemodels._display.style import new_axes
from agemodels._language import errors
from agemodels._language.forms import apply
from agemodels._numerics import cache, jit, progress
from agemodels._numerics import compiled as polynomials
from agemodels._solver.convolution import lookup
from agemodels._solver.march import March
from agemodels._solver.problem import Problem
from agemodels._solver.steps import implicit
from agemodels._solver.steps import loop as steps
from agemodels._solver.workspace import Settings
from agemodels._stochastic import sampling
from agemodels._system import survival
from agemodels._system.rates import WaitingTime, as_rate
from agemodels._system.starting import as_state
from agemodels.checks._claim import SEVERITIES

# Constants that are compiled into `steps` from other files: (module, name, another value).
COMPILED_CONSTANTS = [(polynomials, "TERMS", 8), (implicit, "_LEAK", 1.0), (lookup, "TERMS", 8)]


def system_of(model):
    return model._system


def arrows_of(model):
    return diagram.arrows_of(model._system, model.flows)


def steps_taken(run):
    return len(run._solution.edges) - 1


def kernel_tables(run):
    return [block.kernels for block in run._solution.problem.blocks]


def follows_cohorts(run):
    return bool(run._solution.problem.clock_groups)


def integrates_its_density(waiting_time):
    """Whether the survival comes from our own quadrature, and not from SciPy's formula."""
    return waiting_time._survival.__module__ == survival.__name__


def solve_in_equal_steps(model, start, times, count, stages):
    """The longest step, and the sizes (time, state)."""
    problem = Problem(model._system, as_state(model._system, start), 0.0, times[-1], 1e-12)
    problem.stops = np.linspace(0, times[-1], count + 1)
    problem.network.states["infectious_span"] = np.inf
    solution = March(problem, Settings(stages, 1e-12, floor=1e10)).run()
    return np.diff(solution.edges).max(), solution.sizes(times)


def steps_and_last_cells(model, span):
    """The work of one pass from an empty population, in a model with one set of cohorts."""
    problem = Problem(model._system, as_state(model._system, {}), 0.0, span, 1e-6)
    march = March(problem, Settings(10, 1e-7))
    return len(march.run().record.times), len(march.steppers[0].cells)


def show_progress(monkeypatch, at_once=True):
    """Show bars despite TQDM_DISABLE."""
    monkeypatch.setattr(tqdm, "tqdm", partial(tqdm.tqdm, disable=False))
    if at_once:
        monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)


def pause_sampling_often(monkeypatch):
    for name, value in (("_FEWEST_STEPS", 7), ("_MOST_STEPS", 7), ("_FIRST_ROOM", 1)):
        monkeypatch.setattr(sampling, name, value)


def lower_limits_of_growth(monkeypatch):
    """So that a random run is soon seen to explode."""
    monkeypatch.setattr(sampling, "_MOST_GROWTH", 1e6)
    monkeypatch.setattr(sampling, "_SUSPECT_GROWTH", 1e4)
    monkeypatch.setattr(errors, "_MEMORY_LIMIT", 2**23)


def lose_every_root(monkeypatch):
    """Roots are still counted, but none is located."""
    monkeypatch.setattr(roots._BlockRoots, "_accept", lambda *_: None)
    monkeypatch.setattr(roots, "_MOST_SPLITS", 3)


def limit_unpacked_bytes(monkeypatch, limit):
    monkeypatch.setattr(sheet, "_MOST_UNPACKED_BYTES", limit)
