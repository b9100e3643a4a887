"""The amounts on a shared clock from its entries, where the seasons only scale who enters.

Such a clock answers each harmonic of the period with its Laplace transform. The harmonics are cut
off smoothly, lest the ripples of a high season swamp a trough.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from agemodels._analysis.characteristic import tail_of
from agemodels._analysis.laplace import Complex
from agemodels._analysis.seasons.grid import TimeGrid
from agemodels._analysis.seasons.operators import Response
from agemodels._analysis.waves import ClockResponse
from agemodels._language.errors import check_memory
from agemodels._numerics.graphs import closure
from agemodels._numerics.progress import tick

_HARMONICS_PER_NODE = 3
_HARMONICS_AT_ONCE = 256


class SharedClock:
    """Those of the `channels` that are on one clock, whose `response` to some `types` is given."""

    emptied = False

    def __init__(self, response: ClockResponse, types: np.ndarray, channels: np.ndarray) -> None:
        clock, self.types = response.clock, types
        used = np.isin(clock.channels, channels)
        self.channels = clock.channels[used]
        # Past the clock's table, rates are constant. These members still matter there.
        matrix, late, seen = tail_of(response)
        paths = closure((matrix > 0) & response.members & response.members[:, None])
        old = (
            paths[seen[used].any(axis=0)].any(axis=0) & response.members & clock.table.constant_tail
        )
        self._tail = matrix[np.ix_(old, old)], late[old], seen[np.ix_(used, old)]
        self._response = response.only(np.append(used, old), np.ones(len(types), dtype=bool))
        self.pole = float(np.linalg.eigvals(self._tail[0]).real.max(initial=-math.inf))

    @property
    def floor(self) -> float:
        """The z at and below which the amounts are infinite, or not known."""
        return max(self.pole, self._response.abscissa())

    def _transform(self, z: Complex) -> Complex:
        """(z, channel, type)."""
        tick()
        matrix, late, seen = self._tail
        totals, crossing = np.split(self._response(z), [len(self.channels)], axis=1)
        shifted = z[:, None, None] * np.eye(len(matrix)) - matrix
        return totals + seen @ np.linalg.solve(shifted, crossing + late)

    def at(self, grid: TimeGrid, z: float) -> Iterator[Response]:
        """The response to each type of entry, if these grow like e^(zt)."""
        count = _HARMONICS_PER_NODE * grid.size
        frequencies: np.ndarray = 2 * math.pi / grid.period * np.arange(count)
        parts = np.array_split(z + 1j * frequencies, 1 + count // _HARMONICS_AT_ONCE)
        transforms = np.concatenate([self._transform(part) for part in parts])
        acting = transforms[0].real > 0
        needed = 24.0 * acting.sum() * grid.size**2
        check_memory(needed, "the seasons of this model", "Use fewer groups or bands.")
        # Each harmonic but the first stands for its conjugate too.
        shares = np.exp(-36 * (np.arange(count) / count) ** 12) * np.where(frequencies, 2.0, 1.0)
        entering = grid.harmonics(frequencies)
        leaving = entering.conj().T * shares / grid.period * grid.weights[:, None]
        leaving[grid.flowing.stop :] = 0.0
        parts_of_entering = np.vstack([entering.real, -entering.imag])
        for column in np.flatnonzero(acting.any(axis=0)):
            rows = np.flatnonzero(acting[:, column])
            products = (leaving * transforms[:, row, column] for row in rows)
            matrices = [np.hstack([p.real, p.imag]) @ parts_of_entering for p in products]
            yield Response(int(self.types[column]), self.channels[rows], np.array(matrices))
