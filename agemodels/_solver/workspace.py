"""The settings of one pass, and the arrays in which the compiled loops work."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from agemodels._language.errors import check_memory
from agemodels._language.forms import Array
from agemodels._numerics.polynomials import TERMS, TO_VALUES
from agemodels._numerics.radau import radau
from agemodels._solver import arrays
from agemodels._solver.arrays import FluxNetwork, History, Iteration, copy_of, records
from agemodels._solver.problem import Problem

FIRST_FLOOR = 1e-3
"""A state this much smaller than the largest gets no finer steps, unless a pass shows the need."""
_SECANTS = 24  # that Anderson's method remembers


class Settings(NamedTuple):
    """How one pass controls its error.

    `tolerance` bounds each step's error relative to the size of each state, or to `floor` times
    the largest state if that is more. Cells are forgotten once they add less than `negligible`
    times the present value to every age integral.
    """

    stages: int
    tolerance: float
    floor: float = FIRST_FLOOR
    negligible: float = 1e-16  # below round-off


@cache
def _with_rule(stages: int) -> tuple[np.ndarray, np.ndarray]:
    """A `STEP` and a `SCRATCH` record with their constants filled in."""
    steps = records(arrays.STEP, 1)
    for name in ("nodes", "integrate", "differentiate", "to_series", "interpolate"):
        values = getattr(radau(stages), name)
        steps[0][name][tuple(map(slice, values.shape))] = values
    return steps, records(arrays.SCRATCH, 1, whole=TO_VALUES.T.ravel())


class Workspace:
    """All that changes during a pass, set to the initial state.

    `step` is the one record of `steps`; compiled code is handed the array.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.rule = problem, radau(settings.stages)
        self.network = FluxNetwork(*(copy_of(part.dtype, part) for part in problem.network))
        self._size_integrals = self.network.states["integral"]
        self._starts = self.network.integrals["values"][:, 0]
        self.sizes = problem.initial._sizes

        wanted = min(problem.span / 8, self.network.states["infectious_span"].min() / 20)
        self.steps, self.scratch = (copy_of(own.dtype, own) for own in _with_rule(settings.stages))
        self.step = self.steps[0]
        self.step["wanted"], self.step["first_forcing"] = wanted, problem.first_forcing
        for name, value in settings._asdict().items():
            self.step[name] = value
        length = len(self.network.unknowns) * settings.stages
        self.iteration = Iteration(*np.zeros((5, length)), *np.zeros((2, _SECANTS, length)))

        blocks = problem.blocks
        self.history = History(
            np.zeros(len(blocks), dtype=np.int64),
            np.zeros((len(blocks), 0), arrays.CELL),
            np.zeros((len(problem.block_of), 0), arrays.PEOPLE),
        )
        for b, block in enumerate(blocks):
            if block.cells.size:
                self.replace_cells(b, block.cells, block.people)

    @property
    def now(self) -> float:
        """The time since the start of the run."""
        return float(self.step["now"])

    @property
    def sizes(self) -> Array:
        """A copy of the size of each state, now."""
        sizes: Array = self._starts[self._size_integrals]
        return sizes

    @sizes.setter
    def sizes(self, sizes: Array) -> None:
        self._starts[self._size_integrals] = sizes

    def reserve(self, cells: int) -> None:
        """See that every block can hold that many cells, and a few more."""
        counts, old_cells, old_people = self.history
        if cells + 4 > old_cells.shape[1]:
            capacity = 2 * cells + 32
            what = "the age structure"
            check_memory(8 * TERMS * capacity * len(old_people), what, "Use fewer groups.")
            self.history = History(
                counts,
                np.zeros((len(counts), capacity), arrays.CELL),
                np.zeros((len(old_people), capacity), arrays.PEOPLE),
            )
            self.history.cells[:, : old_cells.shape[1]] = old_cells
            self.history.people[:, : old_cells.shape[1]] = old_people

    def cells_of(self, b: int) -> tuple[np.ndarray, Array]:
        """Views of the cells of a block, and of their people: (members, cells, TERMS)."""
        first, count = self.problem.tables.blocks["first_member"][b], self.history.counts[b]
        members = slice(first, first + len(self.problem.blocks[b].states))
        return self.history.cells[b, :count], self.history.people["series"][members, :count]

    def replace_cells(self, b: int, cells: np.ndarray, people: Array) -> None:
        """Overwrite the history of a block."""
        self.reserve(len(cells))
        self.history.counts[b] = len(cells)
        own_cells, own_people = self.cells_of(b)
        own_cells[:], own_people[:] = cells, people
