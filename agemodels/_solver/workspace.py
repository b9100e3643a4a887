"""The settings of one pass, and the arrays in which the compiled loops work."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agemodels._language.errors import check_memory
from agemodels._language.forms import Array
from agemodels._numerics.polynomials import TERMS, TO_VALUES
from agemodels._solver import arrays
from agemodels._solver.arrays import History, Iteration, Network, records
from agemodels._solver.layout import Layout
from agemodels._solver.rule import radau

_SECANTS = 24


class Settings(NamedTuple):
    """How one pass controls its error.

    `tolerance` bounds each step's error relative to the size of each state, or to `floor` times
    the largest state if that is more. Cells are forgotten once they add less than `negligible`
    times the present value to every age integral.
    """

    stages: int
    tolerance: float
    floor: float = 1e-3
    negligible: float = 1e-16


class Workspace:
    """All that changes during a pass, set to the initial state.

    `step` is the one record of `steps`; compiled code is handed the array.
    """

    def __init__(self, layout: Layout, settings: Settings) -> None:
        self.layout, self.rule = layout, radau(settings.stages)
        self.network = Network(*(part.copy() for part in layout.network))
        self._size_signals = self.network.states["signal"]
        self._starts = self.network.signals["values"][:, 0]
        self.sizes = layout.initial._sizes

        wanted = min(layout.span / 8, self.network.states["memory"].min() / 20)
        self.steps = records(arrays.STEP, 1, wanted=wanted, **settings._asdict())
        self.step = self.steps[0]
        self.step["first_forcing"] = layout.first_forcing
        for name, values in self.rule._asdict().items():
            self.step[name][tuple(map(slice, values.shape))] = values
        self.scratch = records(arrays.SCRATCH, 1, whole=TO_VALUES.T.ravel())
        length = len(self.network.unknowns) * settings.stages
        self.iteration = Iteration(*np.zeros((5, length)), *np.zeros((2, _SECANTS, length)))

        blocks = layout.blocks
        self.history = History(
            np.zeros(len(blocks), dtype=np.int64),
            np.zeros((len(blocks), 0), arrays.CELL),
            np.zeros((len(layout.block_of), 0), arrays.PEOPLE),
        )
        for b, block in enumerate(blocks):
            self.replace_cells(b, block.cells, block.people)

    @property
    def now(self) -> float:
        """The time since the start of the run."""
        return float(self.step["now"])

    @property
    def sizes(self) -> Array:
        """A copy of the size of each state, now."""
        sizes: Array = self._starts[self._size_signals]
        return sizes

    @sizes.setter
    def sizes(self, sizes: Array) -> None:
        self._starts[self._size_signals] = sizes

    def make_room(self, cells: int) -> None:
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
        first, count = self.layout.tables.blocks["first_member"][b], self.history.counts[b]
        members = slice(first, first + len(self.layout.blocks[b].states))
        return self.history.cells[b, :count], self.history.people["series"][members, :count]

    def replace_cells(self, b: int, cells: np.ndarray, people: Array) -> None:
        """Overwrite the history of a block."""
        self.make_room(len(cells))
        self.history.counts[b] = len(cells)
        room_for_cells, room_for_people = self.cells_of(b)
        room_for_cells[:], room_for_people[:] = cells, people
