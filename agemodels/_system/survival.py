"""The survival function of a distribution that SciPy has no good formula for.

The density is resolved on pieces once. The survival at an age is then the mass of all later pieces,
and one Gauss rule over the rest of its own. Nothing is subtracted, so a far tail keeps its digits.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.polynomials import NODES, WEIGHTS, fit_with_breaks, geometric_grid, locate

_OLDEST_AGE = 1e60  # so far beyond any table that even a heavy tail has no mass left
_WHOLE = 1e-4  # the distance from a whole number that a logarithm and its inverse can make
_UNIT_MASS = 1e-12  # how near to 1 the integral of a density that was resolved must come


def is_by_subtraction(survival: Callable[[Array], Array]) -> bool:
    """Whether a survival function is 1 − cdf: its small values are then multiples of 2⁻⁵³."""
    with np.errstate(all="ignore"):
        units = survival(2.0 ** np.arange(-30, 130, 0.5)) * 2.0**53
    small = units[(units > 0.5) & (units < 2.0**30)]
    return len(small) > 2 and bool(np.abs(small - small.round()).max() < _WHOLE)


def integrated_survival(
    log_density: Callable[[Array], Array], start: float, end: float
) -> Callable[[Array], Array] | None:
    """The survival of a density from `start` to `end`. None if its mass does not come to 1."""
    grid = start + geometric_grid(2.0**-20, min(end - start, _OLDEST_AGE), 2)
    alive = np.flatnonzero(log_density(grid[:-1]) > -720)
    if not alive.size:
        return None
    fitted, _ = fit_with_breaks(
        lambda ages: (np.exp(log_density(ages))[None], 0.0), grid[: alive[-1] + 2], np.empty(0)
    )
    edges = fitted.edges
    masses = fitted.values[0] @ WEIGHTS * np.diff(edges) / 2
    beyond = np.append(np.cumsum(masses[::-1])[::-1], 0.0)
    if not abs(beyond[0] - 1) < _UNIT_MASS:
        return None

    def survival(ages: Array) -> Array:
        within = np.clip(ages, start, edges[-1])
        following = locate(edges, within)[0] + 1
        half = (edges[following] - within)[..., None] / 2
        rest = (half * np.exp(log_density(within[..., None] + half * (NODES + 1)))) @ WEIGHTS
        return np.where(ages > start, (beyond[following] + rest) / beyond[0], 1.0)

    return survival
