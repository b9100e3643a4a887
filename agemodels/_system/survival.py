"""The survival function of a distribution that SciPy would integrate afresh at every age.

The density is resolved on pieces once. The survival at an age is then the mass of all later pieces,
and one Gauss rule over the rest of its own. Nothing is subtracted, so a far tail keeps its digits.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.polynomials import NODES, WEIGHTS, fit_with_breaks, geometric_grid, locate

_OLDEST_AGE = 1e60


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
    if not abs(beyond[0] - 1) < 1e-12:
        return None

    def survival(ages: Array) -> Array:
        within = np.clip(ages, start, edges[-1])
        following = locate(edges, within)[0] + 1
        half = (edges[following] - within)[..., None] / 2
        rest = (half * np.exp(log_density(within[..., None] + half * (NODES + 1)))) @ WEIGHTS
        return np.where(ages > start, (beyond[following] + rest) / beyond[0], 1.0)

    return survival
