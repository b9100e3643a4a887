"""The integrals on a shared clock from its entries, where the seasons only scale who enters.

Such a clock answers each harmonic of the period with its Laplace transform. The harmonics are cut
off smoothly, lest the ripples of a high season swamp a trough.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from agemodels._analysis.age_structure import Clock
from agemodels._analysis.seasons.grid import TimeGrid
from agemodels._analysis.seasons.operators import Response
from agemodels._analysis.survival.transfer import Transfer, WholeTransfer
from agemodels._language.errors import check_memory
from agemodels._numerics.progress import tick

_HARMONICS_PER_NODE = 3
_HARMONICS_AT_ONCE = 256


class SharedClock:
    """Those of the `kernels` that are on one clock, whose `response` to some `types` is given."""

    emptied = False

    def __init__(
        self, clock: Clock, response: Transfer, types: np.ndarray, kernels: np.ndarray
    ) -> None:
        self.types = types
        used = np.isin(clock.kernels, kernels)
        self.kernels = clock.kernels[used]
        self._transform = WholeTransfer(response, used)
        self.pole = self._transform.pole

    @property
    def floor(self) -> float:
        """The z at and below which the integrals are infinite, or not known."""
        return max(self.pole, self._transform.young.abscissa)

    def at(self, grid: TimeGrid, z: float) -> Iterator[Response]:
        """The response to each type of entry, if these grow like e^(zt)."""
        tick()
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
            yield Response(int(self.types[column]), self.kernels[rows], np.array(matrices))
