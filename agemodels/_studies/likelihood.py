"""The maximum of a likelihood, and its profiles.

MIGRAD finds each maximum (James and Roos 1975, Computer Physics Communications 10, 343). The
profile of a parameter is the maximum over all the others. Its interval ends where the root of
twice the fall in the profile reaches the normal quantile (Wilks's theorem). That root is nearly
linear in the parameter, so Brent's method needs few steps.
"""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.progress import tick
from agemodels._studies import noise as noises

_IMPOSSIBLE = 1e30  # the cost where the model fails: MIGRAD backs away from this, but not from NaN
_PRECISION = 1e-10  # of a cost that comes from a solver. It sets the steps of MIGRAD's differences.
_STEP = 1e-4  # of our own differences: well above a solver's error, and below any curvature
_FIRST_STEP = 0.1
# Along a flat direction MIGRAD leaps by factors like 1e30, where a solver may crawl or return
# nonsense. So the model is run only within this factor of the best values so far.
_LONGEST_LEAP = 100
_ROUND_OFF = 1e-6  # A count may be negative by this share of the largest.
_FARTHEST = 1e4  # An interval is open if it runs past this factor from the estimate and the start.
_ROOT_SLACK = 5e-4  # An end of an interval is found to this many standard errors.
_LEAST_SINGULAR_VALUE = 1e-7  # Below it, differences cannot tell a direction from a flat one.
_CACHED_RUNS = 16


class Parameter(NamedTuple):
    """An unknown. The search moves its coordinate: the logarithm, or a multiple of `unit`."""

    name: str
    start: float
    low: float
    high: float
    unit: float | None = None

    def coordinate(self, value: float) -> float:
        if self.unit:
            return value / self.unit
        return math.log(value) if value else -math.inf

    def value(self, coordinate: float) -> float:
        value = coordinate * self.unit if self.unit else np.exp(coordinate)
        return float(min(max(value, self.low), self.high))

    def limits(self) -> tuple[float, float]:
        return self.coordinate(self.low), self.coordinate(self.high)

    def farthest(self, estimate: float, side: int) -> float:
        """The last coordinate worth trying below (`side` = −1) or above (+1) the `estimate`."""
        outer = side * max(side * estimate, side * self.coordinate(self.start))
        reach = _FARTHEST * max(abs(outer), 1) if self.unit else math.log(_FARTHEST)
        return float(np.clip(outer + side * reach, *self.limits()))


class Likelihood:
    """Minus the log-likelihood, as a function of the coordinates.

    The first `count` of the `parameters` go to `predict`. Any other is the spread of the noise.

    Attributes
    ----------
    best, least : array, float
        The best coordinates that have been tried, and their cost.
    failure : str
        The last reason for which `predict` gave no result.
    """

    def __init__(
        self, predict: Callable[..., Any], observed: Array, noise: str,
        parameters: list[Parameter], count: int,
    ) -> None:  # fmt: skip
        self.predict, self.observed, self.noise = predict, observed, noise
        self.parameters, self.count, self.seen = parameters, count, ~np.isnan(observed)
        self.best = np.array([p.coordinate(p.start) for p in parameters])
        self.least, self.failure = math.inf, ""
        self._runs: dict[bytes, Array | None] = {}
        self._logarithmic = [k < count and not p.unit for k, p in enumerate(parameters)]

    def values(self, x: Array) -> dict[str, float]:
        """The arguments of `predict`."""
        return {p.name: p.value(x[k]) for k, p in enumerate(self.parameters[: self.count])}

    def spread(self, x: Array) -> float:
        return self.parameters[-1].value(x[-1]) if len(x) > self.count else 0.0

    def expected(self, values: dict[str, float]) -> Array:
        """What `predict` returns, checked."""
        result = self.predict(**values)
        try:
            mean = np.array(result, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            raise TypeError(f"predict must return an array of numbers, not {result!r}.") from None
        if mean.shape != self.observed.shape:
            raise ValueError(
                f"observed has the shape {self.observed.shape}, but predict returns {mean.shape}. "
                "Give one expected value for each observation, and NaN for a missing observation."
            )
        noises.refuse_any(self.seen & ~np.isfinite(mean), mean, "predict(...)", "not finite.")
        if self.noise == noises.NORMAL:
            return mean
        negative = self.seen & (mean < -_ROUND_OFF * max(mean[self.seen].max(), 1))
        noises.refuse_any(negative, mean, "predict(...)", "negative, which no count can be.")
        return np.maximum(mean, noises.LEAST_COUNT)

    def attempt(self, x: Array) -> Array | None:
        """The expected values, or None where the model fails. A new spread needs no new run."""
        if (key := x[: self.count].tobytes()) not in self._runs:
            if len(self._runs) > _CACHED_RUNS:
                self._runs.clear()
            tick()
            try:
                # What goes wrong at values that the search only passes is of no concern.
                with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                    self._runs[key] = self.expected(self.values(x))
            except Exception as fault:
                self._runs[key], self.failure = None, f"{type(fault).__name__}: {fault}"
        return self._runs[key]

    def __call__(self, x: Array) -> float:
        if not np.isfinite(x).all() or (mean := self.attempt(x)) is None:
            return _IMPOSSIBLE
        with np.errstate(all="ignore"):
            seen, spread = self.seen, self.spread(x)
            cost = -noises.log_likelihood(self.noise, self.observed[seen], mean[seen], spread)
        if cost < self.least:
            self.best, self.least = np.array(x), cost
        return cost if cost < _IMPOSSIBLE else _IMPOSSIBLE

    def minimise(self, start: Array, fixed: int | None = None, **settings: Any) -> Any:
        """MIGRAD's result, with one coordinate `fixed`. The `settings` are attributes of Minuit."""
        from iminuit import Minuit  # slow to import

        least, centre = math.inf, start

        def cost(x: Array) -> float:
            nonlocal least, centre
            if (np.abs(x - centre)[self._logarithmic] > math.log(_LONGEST_LEAP)).any():
                return _IMPOSSIBLE
            if (value := self(x)) < least:
                least, centre = value, np.array(x)
            return value

        search = Minuit(cost, start)
        search.errordef, search.precision = Minuit.LIKELIHOOD, _PRECISION
        search.errors, search.limits = _FIRST_STEP, [p.limits() for p in self.parameters]
        if fixed is not None:
            search.fixed[fixed] = True
        for name, value in settings.items():
            setattr(search, name, value)
        return search.migrad(iterate=2)

    def slopes(self, x: Array) -> Array:
        """The derivatives of the expected values, of shape (*observed.shape, count)."""
        columns, here = [], np.asarray(self.attempt(x))
        for k, parameter in enumerate(self.parameters[: self.count]):
            points = []
            for side in (-1, 1):
                y = x.copy()
                y[k] = np.clip(x[k] + side * _STEP, *parameter.limits())
                mean = self.attempt(y)
                points.append((x[k], here) if mean is None else (y[k], mean))
            (below, lower), (above, upper) = points
            columns.append((upper - lower) / (above - below or 1))
        return np.stack(columns, axis=-1)

    def covariance(self, x: Array, slopes: Array) -> tuple[Array, Array]:
        """The inverse of Fisher's information on the first `count` coordinates.

        Also the factor by which the other parameters inflate the standard error of each.
        """
        mean = np.asarray(self.attempt(x))[self.seen]
        scores = slopes[self.seen].T / np.sqrt(noises.variance(self.noise, mean, self.spread(x)))
        lengths = np.maximum(np.linalg.norm(scores, axis=1), _LEAST_SINGULAR_VALUE)
        unit_scores = scores / lengths[:, None]
        correlation = unit_scores @ unit_scores.T
        np.fill_diagonal(correlation, 1)  # also for a parameter that has no effect
        squares, axes = np.linalg.eigh(correlation)
        inverse = axes / np.maximum(squares, _LEAST_SINGULAR_VALUE**2) @ axes.T
        return inverse / np.outer(lengths, lengths), np.sqrt(np.diag(inverse))

    def end_of_interval(self, x: Array, k: int, side: int, quantile: float, trend: Array) -> float:
        """The value of parameter k at which its profile has fallen by `quantile`² / 2.

        `x` is the maximum, and `trend` the change of all coordinates, along the profile, over one
        standard error of coordinate k. If the profile never falls so far, the result is the bound.
        """
        from scipy.optimize import brentq  # slow to import

        parameter, least = self.parameters[k], self(x)
        room = abs(parameter.farthest(x[k], side) - x[k])
        path = {0.0: x}
        limits = np.array([p.limits() for p in self.parameters]).T

        @functools.cache
        def excess(distance: float) -> float:
            if not distance:
                return -quantile
            near = min(path, key=lambda known: abs(known - distance))
            slope = (path[near] - x) / near if near else side * trend / trend[k]
            leap = np.where(self._logarithmic, math.log(_LONGEST_LEAP), math.inf)
            change = np.clip((distance - near) * slope, -leap, leap)
            guesses = [np.clip(path[near] + change, *limits), path[near].copy()]
            guesses[0][k] = guesses[1][k] = np.clip(x[k] + side * distance, *parameter.limits())
            point = min(guesses, key=self)
            if len(x) > 1:
                point = np.array(self.minimise(point, k, strategy=0).values)
            root = math.sqrt(2 * max(self(point) - least, 0))
            if self(point) < _IMPOSSIBLE:
                path[distance] = point
            return 0 if abs(root - quantile) < _ROOT_SLACK else min(root - quantile, 2 * quantile)

        inner, outer = 0.0, min(quantile * trend[k], 1.0, room)
        while excess(outer) < 0:
            if outer == room:
                return parameter.high if side > 0 else parameter.low
            # Aim just past the end, but no more than four times as far as now.
            growth = 1.05 * quantile / max(excess(outer) + quantile, quantile / 4)
            inner, outer = outer, min(growth * outer, room)
        distance = brentq(excess, inner, outer, xtol=_ROOT_SLACK * outer / 10)
        return parameter.value(x[k] + side * distance)
