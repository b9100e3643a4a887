"""Adaptive quadrature of many integrands at once, and with it ∫ K(a, a′) da for any kernel.

The kinks and jumps of a kernel move with a′, so each of thousands of integrals needs its own
panels. SciPy's vector-valued routines share one set of panels, and a loop over `quad` is too slow.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from agemodels._language.forms import Array, apply, is_number, non_negative
from agemodels.papers._sveir.shapes import Ridge

# Clenshaw–Curtis nodes include both ends of a panel, so a jump cannot hide beside an edge.
_NODES = chebyshev.chebpts2(25)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _NODES.size - 1)).T
_WEIGHTS = _TO_SERIES @ chebyshev.chebval(1.0, chebyshev.chebint(np.eye(_NODES.size), lbnd=-1)) / 2
_FRACTIONS = np.clip((_NODES + 1) / 2, 1e-14, 1 - 1e-14)
_MOST_PANELS = 400_000
_AGES_AT_ONCE = 256
_PROBES = 2.0 ** np.concatenate([np.arange(-8, 16, 0.25), np.arange(16, 65)])
_BESIDE_DIAGONAL = np.concatenate([-(8.0 ** np.arange(-2, 2)), [0], 8.0 ** np.arange(-2, 2)])


def subdivide(
    integrand: Callable[[Array, Any], Array], edges: Array, label: str, rtol: float = 1e-13
) -> tuple[Array, Array]:
    """Integrate one non-negative function for each row of `edges`, halving panels as needed.

    `integrand(points, rows)` gets the points of some panels and the row that each belongs to.
    Returns the integrals, which are NaN where a value was not finite, and the cuts that were made.
    """
    count = len(edges)
    used = edges[:, 1:] > edges[:, :-1]
    low, high, rows = edges[:, :-1][used], edges[:, 1:][used], np.nonzero(used)[0]
    totals, cuts = np.zeros(count), [np.empty(0)]
    while low.size:
        if low.size > _MOST_PANELS or len(cuts) > 200:
            raise ValueError(f"{label} is too rough or too singular to integrate. Smooth it.")
        width = high - low
        values = integrand(low[:, None] + width[:, None] * _FRACTIONS, rows)
        values = np.where(np.isfinite(values), values, np.nan)
        parts = width * (values @ _WEIGHTS)
        errors = width * np.abs(values @ _TO_SERIES[:, -3:]).max(axis=1)
        # The second term is what rounding the ages does; it also ends the hunt for a jump.
        allowed = rtol * (totals + np.bincount(rows, parts, count))[rows]
        split = errors > allowed + 1e-15 * high * np.ptp(values, axis=1) + 1e-290
        totals += np.bincount(rows[~split], parts[~split], count)
        middle = (low + high)[split] / 2
        cuts.append(middle)
        low, high = np.append(low[split], middle), np.append(middle, high[split])
        rows = np.tile(rows[split], 2)
    return totals, np.concatenate(cuts)


@dataclass(frozen=True)
class Marginal:
    """The function a′ ↦ ∫₀^∞ K(a, a′) da, for any Python function K."""

    K: Callable[..., Any]

    def __call__(self, a_prime: ArrayLike) -> Any:
        ages = np.asarray(a_prime, dtype=float)
        batches = np.array_split(ages.ravel(), 1 + ages.size // _AGES_AT_ONCE)
        return np.concatenate([self._integrals(b) for b in batches]).reshape(ages.shape)[()]

    def _integrals(self, ages: Array) -> Array:
        # A coarse look finds where K has died away. An overflow further out does no harm.
        mass = np.nan_to_num(self._values(_PROBES, ages[:, None]), posinf=0.0) * _PROBES
        matters = mass > 1e-16 * mass.max(axis=1, keepdims=True)
        if matters[:, -1].any():
            raise ValueError(
                f"K(a, a′) has no finite integral over a at a′ = {ages[matters[:, -1]][0]:.6g}. "
                "Let it fall to 0 as its first argument grows."
            )
        reach = np.maximum(2 * np.max(matters * _PROBES, axis=1), 1.5 * ages + 1)
        octaves = 2.0 ** np.arange(-4, np.log2(reach.max(initial=1.0)) + 1)
        fixed = np.tile(np.append(0.0, octaves), (ages.size, 1))
        edges = np.sort(np.hstack([fixed, ages[:, None] + _BESIDE_DIAGONAL]), axis=1)
        edges = np.clip(edges, 0.0, reach[:, None])
        return subdivide(lambda a, rows: self._values(a, ages[rows, None]), edges, "K")[0]

    def _values(self, a: Array, a_prime: Array) -> Array:
        a, a_prime = np.broadcast_arrays(a, a_prime)
        try:
            values = apply(self.K, a, a_prime)
        except TypeError as fault:
            raise TypeError(
                f"K must take two ages, as in lambda a, a_prime: ..., and return a number: {fault}"
            ) from fault
        if np.any(wrong := values < 0):
            raise ValueError(
                f"K(a, a′) is negative at a = {a[wrong][0]:.6g}, a′ = {a_prime[wrong][0]:.6g}. "
                "It must be 0 or more at all ages."
            )
        return values


def marginal(K: Any) -> Any:
    """∫ K(a, a′) da as a rate in a′. A kernel that cannot be integrated is refused."""
    if isinstance(K, Ridge):
        return K.total
    if is_number(K):
        if non_negative(K, "K") > 0:
            raise ValueError(
                f"K = {K} has no finite integral over a. Give 0, or a function of two ages that "
                "falls to 0 as the first grows; a constant infectivity belongs in K0."
            )
        return 0.0
    rate = Marginal(K)
    rate(np.geomspace(0.01, 100, 9))  # so that most mistakes are reported at once
    return rate
