"""The functions of age of a clock group, as polynomials on as few pieces as the tolerance allows.

Every piece that a subcell crosses costs a Radau step. So the functions are first resolved to
round-off, and runs of those fine pieces are then replaced by their projection onto one polynomial.
A projection keeps the integral, which is what counts beside a singularity.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from agemodels._language.forms import Array
from agemodels._numerics.polynomials import TERMS, TO_COEFFICIENTS, gauss_points
from agemodels._numerics.tolerances import FOREVER, SAME_POINT
from agemodels._solver.plan import LAST_SLIVER
from agemodels._system.rates import Rate, WaitingTime
from agemodels._system.tables import Survey, survey, survival_noise

_SHARE_OF_RTOL, _LOOSEST = 1e-3, 1e-7  # no pass can see this error, since all share the shapes
_STEP_TERMS, _STEP_SLACK = 10, 300.0  # a step's terms must fit too, though that much less well
_CHANCE_NOISE = 1e-14  # the round-off in a chance of having left
_TAIL_ERROR = 1e-2  # the relative error that even a negligible tail is held to
_NORMS = 2 * np.arange(TERMS) + 1.0


class ShapeTable(NamedTuple):
    """`series` is (pieces, rates, TERMS). `error` is what no choice of steps can remove."""

    edges: Array
    series: Array
    breaks: Array
    error: float


class AgeLimit(NamedTuple):
    """How far the ages go: to `limit`, or until the `common` exits leave none of the `oldest`."""

    limit: float
    oldest: float
    common: Sequence[Rate]


def tabulate_shapes(
    rates: Sequence[Rate],
    hazards: Sequence[Rate],
    events: Sequence[float],
    reach: AgeLimit,
    rtol: float,
) -> ShapeTable:
    """Tabulate `rates`. The pieces also resolve the survival under each of `hazards`."""
    losses = [[(1.0, rate) for rate in reach.common]]
    found = survey(rates, losses, reach.limit, reach.oldest, events)
    # The end of a bounded support gives way to the deadline just before it.
    ends = np.setdiff1d([rate.end for rate in rates], events)
    found = found._replace(breaks=np.setdiff1d(found.breaks, ends))
    fine, breaks, error = found.resolve(_ShapeSampler(rates, hazards, found), found.plain_grid())

    edges, end, tolerance = fine.edges, found.end, min(_SHARE_OF_RTOL * rtol, _LOOSEST)
    joiner = _Joiner(edges, fine.values, len(rates), reach.common, tolerance)
    stops = np.searchsorted(edges, np.append(breaks, end) * (1 - SAME_POINT))
    firsts, series = [0], []
    for stop in stops.tolist():
        while firsts[-1] < stop:
            last, coefficients = joiner.longest(firsts[-1], stop)
            firsts.append(last)
            series.append(coefficients[: len(rates)])
    return ShapeTable(edges[firsts], np.array(series), edges[stops[:-1]], error + tolerance)


class _ShapeSampler:
    """Evaluates the rates, and then the chance of having left by each hazard."""

    def __init__(self, rates: Sequence[Rate], hazards: Sequence[Rate], found: Survey) -> None:
        self.rates, self.hazards = rates, hazards
        self.noise = found.noise

    def __call__(self, ages: Array) -> tuple[Array, Array]:
        values = np.empty((len(self.rates) + len(self.hazards), *ages.shape))
        noise = np.zeros(values.shape[:2])
        hazard = {rate: rate.cumulative(ages) for rate in self.hazards}
        for k, rate in enumerate(self.rates):
            values[k], noise[k] = rate(ages), self.noise(rate)
            if isinstance(rate, WaitingTime):
                values[k, ages > rate.end * (1 - LAST_SLIVER)] = 0.0
                noise[k] = values[k].max(axis=1) * survival_noise(hazard[rate][:, 0])
        for k, rate in enumerate(self.hazards, len(self.rates)):
            values[k] = -np.expm1(-hazard[rate])
            noise[k] = _CHANCE_NOISE if rate.end == math.inf else 2 * LAST_SLIVER
        return values, noise


class _Joiner:
    """Finds how many fine pieces one polynomial can stand for."""

    def __init__(
        self, edges: Array, values: Array, rates: int, common: Sequence[Rate], tolerance: float
    ) -> None:
        self.edges, self.values, self.tolerance = edges, values, tolerance
        self.ages, self.weights = gauss_points(edges)
        self.masses = (values * self.weights).sum(axis=2)
        # A rate may be wrong by a small part of its integral over a life, or over its main range.
        left = np.exp(-sum((rate.cumulative(edges[1:]) for rate in common), np.zeros(1)))
        left = left * np.min(1 - values[rates:, :, -1], axis=0, initial=1.0).clip(0)
        self.slack = tolerance * (self.masses * left).sum(axis=1)
        self.slack[rates:] = tolerance * (np.diff(edges) * left).sum()

    def longest(self, first: int, stop: int) -> tuple[int, Array]:
        """The end of the longest run from `first`, and its series."""
        good, best, bad, trial = first + 1, self.values[:, first] @ TO_COEFFICIENTS, stop + 1, stop
        while good + 1 < bad:
            series = self._projection(first, trial)
            if series is None:
                bad = trial
            else:
                good, best = trial, series
            trial = (good + bad) // 2
        return good, best

    def _projection(self, first: int, last: int) -> Array | None:
        low, width = self.edges[first], self.edges[last] - self.edges[first]
        values = self.values[:, first:last].reshape(len(self.values), -1)
        weights, masses = self.weights[first:last].ravel(), self.masses[:, first:last]
        basis = legendre.legvander(2 * (self.ages[first:last].ravel() - low) / width - 1, TERMS - 1)
        series: Array = (values * weights) @ basis * (_NORMS / width)
        # A step sees fewer terms than a piece has. If they are far off, steps stay short for ever.
        for terms, loosened in ((TERMS, 1.0), (_STEP_TERMS, _STEP_SLACK)):
            misfits = np.abs(series[:, :terms] @ basis[:, :terms].T - values) * weights
            excess = misfits.reshape(*masses.shape, -1).sum(2) - loosened * self.tolerance * masses
            slack = loosened * self.slack
            if first and terms == TERMS:
                # A far tail stays roughly right, because in a trough it may be all that infects.
                slack = np.minimum(slack, _TAIL_ERROR * masses.sum(axis=1) + 1 / FOREVER)
            if not np.all(np.maximum(excess, 0.0).sum(axis=1) <= slack):
                return None
        return series
