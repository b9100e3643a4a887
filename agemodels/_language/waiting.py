"""What a table or a density means where a flow takes either a hazard or a waiting time."""

from __future__ import annotations

from typing import Any

import numpy as np

from agemodels._language.errors import warn_of_input
from agemodels._language.forms import Array, Table, is_distribution


class StepDistribution:
    """The distribution whose density is a table of steps, with the methods of SciPy's.

    Attributes
    ----------
    edges : array
        The ages at which the density jumps, from the first that can occur to the last.
    """

    def __init__(self, density: Table) -> None:
        positive = np.flatnonzero(density.values)
        self.edges = np.array(density.ages[positive[0] : positive[-1] + 2])
        heights = np.array(density.values[positive[0] : positive[-1] + 1])
        # Summed from the far end, so that the last survivors keep their digits.
        beyond = np.append(np.cumsum((heights * np.diff(self.edges))[::-1])[::-1], 0.0)
        self._survival = beyond / beyond[0]
        self._heights = np.concatenate([[0.0], heights / beyond[0], [0.0]])

    def support(self) -> tuple[float, float]:
        return float(self.edges[0]), float(self.edges[-1])

    def mean(self) -> float:
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        return float(-np.diff(self._survival) @ middles)

    def sf(self, ages: Array) -> Array:
        # Measured back from the following edge, for the same reason.
        return np.interp(-ages, -self.edges[::-1], self._survival[::-1])

    def logsf(self, ages: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.sf(ages))

    def logpdf(self, ages: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self._heights[np.searchsorted(self.edges, ages, side="right")])


def hazard_or_waiting_time(value: Any, label: str) -> Any:
    """A table that was read as a distribution becomes one. Other densities get a warning."""
    if isinstance(value, Table) and value._origin and value._origin.distribution:
        if not value._origin.altered:
            return StepDistribution(value)
        warn_of_input(
            f"{label} was read as a distribution, but arithmetic has changed it, so it is taken "
            "as a hazard. For a waiting time, pass it unchanged, and divide the people by shares, "
            "as in {'I': 0.7, 'R': 0.3}. For a hazard, pass am.Table(t.ages, t.values, steps=True)."
        )
    elif _is_density(value):
        warn_of_input(
            f"{label} is a probability density, but a function is taken as a hazard, under which "
            "a share of 1/e never leaves. For a waiting time, pass a SciPy distribution itself: "
            "from a sample x, stats.gamma(*stats.gamma.fit(x, floc=0)) or "
            "stats.rv_histogram(np.histogram(x)). If a hazard is meant, wrap it in a lambda."
        )
    return value


def _is_density(value: Any) -> bool:
    """A kernel density estimate, or the method that gives the density of a distribution."""
    if getattr(value, "__name__", None) in ("pdf", "evaluate"):
        return hasattr(getattr(value, "__self__", None), "pdf")
    return callable(value) and hasattr(value, "pdf") and not is_distribution(value)
