"""The seasonal R0, against the monodromy matrix of the chain of ODEs that is the same model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import integrate, optimize

import agemodels as am
from benchmarks.measure import Row, duration, seconds

YEAR, DEATH = 365, 0.1


def season(t: Any) -> Any:
    return 1 + 0.8 * np.cos(2 * np.pi * t / YEAR)


def renewal_r0() -> float:
    infectivity = {"I": lambda a: 0.05 * (0.2 + DEATH * a + (DEATH * a) ** 2)}
    flows = [am.Infection("S", "I", by=infectivity, forcing=season), am.Death(DEATH, of="I")]
    return am.Model(["S", "I"], flows).r0({"S": 1}, period=YEAR)


def chain_r0(rtol: float) -> float:
    """Stage k holds the integral of the density times (0.1 a)^k / k!."""
    ageing = DEATH * (np.eye(3, k=-1) - np.eye(3))
    infection = np.outer([1, 0, 0], 0.05 * np.array([0.2, 1, 2]))

    def growth(r0: float) -> float:
        def slope(t: float, x: np.ndarray) -> np.ndarray:
            return ((ageing + infection * season(t) / r0) @ x.reshape(3, 3)).ravel()

        run = integrate.solve_ivp(
            slope, (0, YEAR), np.eye(3).ravel(), "DOP853", rtol=rtol, atol=1e-6 * rtol
        )
        return float(np.log(np.abs(np.linalg.eigvals(run.y[:, -1].reshape(3, 3))).max()))

    return float(optimize.brentq(growth, 1, 2, xtol=rtol))


def seasonal_r0() -> Iterator[Row]:
    reference = chain_r0(1e-12)
    rtol = next(
        r for r in 10.0 ** -np.arange(3, 12, 0.5) if abs(chain_r0(r) / reference - 1) < 1e-6
    )
    ours, theirs = seconds(renewal_r0, lambda: chain_r0(rtol))
    error = abs(renewal_r0() / reference - 1)
    cells = f"{duration(ours)}, error {error:.0e}", f"DOP853 and Brent: {duration(theirs)}"
    ratio = f"{theirs / ours:.2g}× faster" if ours <= theirs else f"{ours / theirs:.2g}× slower"
    met = ours < 1 and error < 1e-6
    yield Row("a seasonal R0", *cells, ratio, "under 1 s", met)
