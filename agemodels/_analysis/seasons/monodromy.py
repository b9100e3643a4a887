"""Whether the entries x of a periodic renewal equation, x = K x, grow from one period to the next.

Power iteration on K follows one generation at a time, and is hopeless where a period holds hundreds
and the entries span many decades. So K is split into L, which leads forwards within the period, and
U, which wraps round. One Gauss–Seidel sweep, (1 − L)⁻¹ U, then follows a whole period. Its leading
eigenvalue lies on the same side of 1 as that of K, and far from the others.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import linalg

from agemodels._analysis.seasons.grid import TimeGrid
from agemodels._analysis.seasons.operators import Response
from agemodels._language.forms import Array
from agemodels._numerics.tolerances import NO_ONE, SAME_POINT

EXTREME = 640.0  # stands for the logarithm of an eigenvalue that is 0, or its negative
_FIRST_SWEEPS = 4
_EVERY_MODE = 1e-3  # added to ARPACK's start, lest it lack the leading mode of another group


class Unresolved(ArithmeticError):
    """This grid gives no answer, though a finer one may."""


class Monodromy:
    """The `responses`, with their types and kernels numbered as in the gains."""

    def __init__(self, grid: TimeGrid, responses: Sequence[Response]) -> None:
        self.grid, self.steps = grid, grid.steps()
        self.kinds = np.array([r.entry for r in responses for _ in r.kernels], dtype=int)
        self.kernels = np.array([c for r in responses for c in r.kernels], dtype=int)
        none = np.empty((0, grid.size, grid.size))
        parts = [none, *(response.matrices for response in responses)]
        self._across = [np.concatenate([part[:, step] for part in parts]) for step in self.steps]
        self._within = [np.concatenate([p[:, step, step] for p in parts]) for step in self.steps]
        for step, rows in zip(self.steps, self._across, strict=True):
            rows[..., step] = 0.0

    def log_radius(self, gains: Array) -> float:
        """The logarithm of that eigenvalue. `gains` (type, kernel, node) make integrals entries."""
        if not (gains := gains[:, self.kernels]).any():
            return -EXTREME
        types, weights = len(gains), self.grid.weights
        own, inverses = np.eye(types)[self.kinds], []
        for step, within in zip(self.steps, self._within, strict=True):
            spread = within.swapaxes(0, 1)[:, :, None] * own[:, :, None]  # node, kernel, type, node
            block = gains[..., step].transpose(2, 0, 1) @ spread.reshape(*spread.shape[:2], -1)
            block = block.swapaxes(0, 1).reshape(block.shape[-1], -1)
            inverses.append(np.linalg.inv(np.eye(len(block)) - block))
            totals = (inverses[-1] @ np.tile(weights[step], types)).reshape(types, -1).sum(axis=1)
            if not totals.min() > 0:  # one step renews itself
                return EXTREME

        def sweep(entries: Array) -> Array:
            entries = entries.copy()
            for step, rows, inverse in zip(self.steps, self._across, inverses, strict=True):
                integrals = (rows @ entries[self.kinds, :, None])[..., 0]
                arrivals = np.einsum("tcn,cn->tn", gains[..., step], integrals)
                entries[:, step] = (inverse @ arrivals.ravel()).reshape(types, -1)
            return entries

        # A few sweeps find the decades that the eigenvector spans, so that ARPACK sees an even one.
        x = np.tile(weights, (types, 1))
        for _ in range(_FIRST_SWEEPS):
            earlier, x = x, sweep(x)
            if not math.exp(-EXTREME) < (top := float(np.abs(x).max())) < math.exp(EXTREME):
                return -EXTREME if top < 1 else EXTREME
            x /= top
        sizes = np.abs(x) + np.abs(earlier)
        for step in self.steps:
            sizes[:, step] = sizes[:, step].max(axis=1, keepdims=True).clip(NO_ONE)
        operator = linalg.LinearOperator(
            (x.size, x.size),
            lambda v: (sweep(v.reshape(x.shape) * sizes) / top / sizes).ravel(),
            dtype=float,
        )
        for basis in (6, 40):
            try:
                (value,) = linalg.eigs(
                    operator, 1, which="LR", v0=(x / sizes).ravel() + _EVERY_MODE, tol=SAME_POINT,
                    ncv=min(basis, x.size), maxiter=basis, return_eigenvectors=False,
                )  # fmt: skip
            except linalg.ArpackError:
                continue
            return math.log(top * value.real) if top * value.real > 0 else -EXTREME
        raise Unresolved
