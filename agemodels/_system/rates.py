"""One checked form, `Rate`, for everything that a user may give as a function of age or time.

A number, a `Fixed` duration, a table and a distribution all declare where they jump. A Python
function is *opaque*: it is `scan`ned, by an adaptive fit that finds its jumps and its faults.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import laguerre

from agemodels._language.forms import (
    Array,
    Fixed,
    Piecewise,
    Table,
    apply,
    describe_bad,
    is_distribution,
    is_number,
    non_negative,
)
from agemodels._language.waiting import StepDistribution, hazard_or_waiting_time
from agemodels._numerics.polynomials import (
    TO_COEFFICIENTS,
    Curve,
    fit_with_breaks,
    gauss_points,
    geometric_grid,
)
from agemodels._system.survival import integrated_survival, is_by_subtraction

_NO_POINTS = np.empty(0)
_OUT_OF_RANGE = (ValueError, LookupError)  # what an interpolator or a list raises there
# With this many pieces an octave, a pulse is seen if it lasts 1% of the age at which it starts.
_SCAN_PIECES_PER_OCTAVE = 8
_SCANNED_FROM = 2.0**-20  # younger ages are one piece at first. In years, this is half a minute
_OVERFLOW = 1e290  # a larger value counts as infinite, since sums of it would be
_FORMULA_NOISE = 2e-15  # the round-off in a user's formula, as a share of its peak, or of 1
_NEGATIVE = -1e-14  # likewise: a value between this and 0 is put down to that round-off
_BESIDE_JUMP = 1e-11  # how far, relatively, a fit may have misplaced a jump
_MASS_BELOW_ZERO = 1e-15  # lets a normal distribution pass, eight deviations above 0
_SCIPY_UNDERFLOWS = 650.0  # the cumulative hazard near which a survival function turns subnormal
_RELIABLE_HAZARD = 1e5  # beyond this cumulative hazard, density over survival is mostly round-off
_NEAREST_TO_END = 1e-10  # of a bounded support, as a share of it, that a hazard can be had


@dataclass(frozen=True)
class Scan:
    """What sampling revealed about a rate.

    `curve` approximates it; `breaks` are its jumps and kinks, declared or hidden; `detail` are
    further edges without which a coarse grid would miss a feature; `negative` and `undefined`
    are the first point, with its value, where it is below 0 and where it is NaN or infinite;
    `noise` is its round-off.
    """

    curve: Curve
    breaks: Array
    detail: Array
    negative: tuple[float, float] | None
    undefined: tuple[float, float] | None
    noise: float
    error: float


class Rate:
    """A non-negative function of age. This base class is a constant.

    Attributes
    ----------
    label : str
        Names the rate in error messages.
    constant : float or None
        The value, if it is the same at every age.
    breaks : array
        Ages at which it is declared to jump or kink.
    tail : (age, value) or None
        From that age on it keeps that value.
    end : float
        As a waiting time, nobody stays beyond this age.
    opaque : bool
        It holds user code, so only `scan` can tell its breaks and whether it is valid.
    """

    constant: float | None = None
    tail: tuple[float, float] | None = None
    breaks: Array = _NO_POINTS
    end = math.inf
    opaque = False

    def __init__(self, value: float, label: str) -> None:
        self.label, self.constant, self.tail = label, value, (0.0, value)

    @property
    def value_key(self) -> Hashable:
        """Equal for rates that have the same values. None if they depend on user code."""
        return self.constant

    @property
    def is_piecewise_linear(self) -> bool:
        """Whether it is a straight line between its breaks."""
        return self.constant is not None

    def __call__(self, ages: Array) -> Array:
        return np.full(ages.shape, self.constant)

    def cumulative(self, ages: Array) -> Array:
        """The integral from 0. An opaque rate must have been scanned as far as `ages`."""
        assert self.constant is not None
        return self.constant * ages

    def at_time(self, time: float) -> float:
        """As a forcing, the checked value at one time."""
        assert self.constant is not None
        return self.constant


class FixedRate(Rate):
    """No hazard at all until `end`, when everyone leaves."""

    def __init__(self, duration: float, label: str) -> None:
        self.label, self.end = label, duration

    @property
    def value_key(self) -> Hashable:
        return Fixed(self.end)

    def __call__(self, ages: Array) -> Array:
        return np.zeros(ages.shape)

    def cumulative(self, ages: Array) -> Array:
        return np.zeros(ages.shape)


class FunctionRate(Rate):
    """A `Piecewise`, a `Table` or any Python function."""

    def __init__(self, function: Callable[..., Any], label: str) -> None:
        self.label, self.function = label, function
        breaks, self.opaque = _structure(function)
        self.breaks = np.array(sorted({point for point in breaks if 0 < point < math.inf}))
        self.tail = _constant_tail(function)
        self._scan: Scan | None = None
        self._scanned: tuple[Array, Array] | None = None  # points of the scan, and values there

    @property
    def value_key(self) -> Hashable:
        return None if self.opaque else self.function

    @property
    def is_piecewise_linear(self) -> bool:
        return not self.opaque

    def raw(self, points: Array) -> Array:
        """The user's values as they come, valid or not. Beyond the range of its data, NaN."""
        if not self.opaque:
            return self.function(points)
        try:
            try:
                return apply(self.function, points)
            except _OUT_OF_RANGE:
                return apply(self._or_nan, points)
        except Exception as fault:
            kind = TypeError if isinstance(fault, TypeError) else ValueError
            raise kind(
                f"{self.label} could not be evaluated: {fault}. It must be a function that takes "
                "one number and returns one number."
            ) from fault

    def _or_nan(self, point: float) -> Any:
        try:
            return self.function(point)
        except (*_OUT_OF_RANGE, ZeroDivisionError):
            return math.nan

    def __call__(self, ages: Array) -> Array:
        """The values, with 0 for invalid ones: `scan` reports those, where they matter."""
        values = self.raw(ages)
        if self.opaque:
            return np.where((values >= 0) & (values < _OVERFLOW), values, 0.0)
        return values

    def cumulative(self, ages: Array) -> Array:
        if self.opaque:
            assert self._scan is not None
            return self._scan.curve.integral(ages)
        edges, totals, starts, slopes = self._linear_pieces
        piece = np.searchsorted(edges, ages, side="right") - 1
        past = ages - edges[piece]
        return totals[piece] + past * (starts[piece] + past * slopes[piece] / 2)

    def at_time(self, time: float) -> float:
        value = float(self.raw(np.array([time]))[0])
        if not _NEGATIVE <= value < math.inf:
            raise self.refuse((time, value), "time")
        return max(value, 0.0)

    @cached_property
    def _linear_pieces(self) -> tuple[Array, Array, Array, Array]:
        edges = np.append(0.0, self.breaks)
        width = np.diff(edges)
        starts, middles = self(edges), self(edges[:-1] + width / 2)
        slopes = np.append(2 * (middles - starts[:-1]) / width, 0.0)
        return edges, np.append(0.0, np.cumsum(middles * width)), starts, slopes

    def scan(self, reach: float) -> Scan:
        """Examine the rate on the ages from 0 to at least `reach`.

        The last scan serves again, unless the function has changed its values since.
        """
        if self._scan and self._scanned and self._scan.curve.edges[-1] >= reach:
            points, values = self._scanned
            if np.array_equal(self.raw(points), values, equal_nan=True):
                return self._scan
        density = _SCAN_PIECES_PER_OCTAVE if self.opaque else 1
        self._scan = self.scan_on(geometric_grid(min(reach, 1.0) * _SCANNED_FROM, reach, density))
        points = gauss_points(self._scan.curve.edges)[0][:, ::5]
        self._scanned = points, self.raw(points)
        return self._scan

    def scan_on(self, grid: Array) -> Scan:
        """Examine the rate on the span of `grid`, starting from its pieces."""
        negative: list[tuple[float, float]] = []
        undefined: list[tuple[float, float]] = []
        peak = 0.0

        def sample(points: Array) -> tuple[Array, float]:
            nonlocal peak
            # A formula may be undefined at a single point, such as age 0, and still be valid.
            points = np.concatenate([points[:, :-1], points[:, :1]], axis=1)
            values = self.raw(points)
            finite = np.abs(values) < _OVERFLOW
            peak = max(peak, min(1.0, float(values.max(initial=0.0, where=finite))))
            for faults, wrong in ((undefined, ~finite), (negative, values < _NEGATIVE * peak)):
                if wrong.any():
                    k = np.argmin(points[wrong])
                    faults.append((float(points[wrong][k]), float(values[wrong][k])))
            return np.where(finite & (values > 0), values, 0.0)[None], _FORMULA_NOISE * peak

        fitted, breaks = fit_with_breaks(sample, grid, self.breaks)
        hidden = np.setdiff1d(breaks, self.breaks)
        if hidden.size and ((exact := self._pin_jumps(hidden)) != hidden).any():
            fitted, breaks = fit_with_breaks(sample, grid, np.union1d(self.breaks, exact))
        refined = ~np.isin(fitted.edges, grid)
        # The grid's own edges around a refined spot are needed too, to keep it in view.
        refined[1:-1] |= refined[2:] | refined[:-2]
        return Scan(
            Curve(fitted.edges, fitted.values[0] @ TO_COEFFICIENTS),
            breaks,
            fitted.edges[refined],
            min(negative, default=None),
            min(undefined, default=None),
            _FORMULA_NOISE * peak,
            fitted.error,
        )

    def _pin_jumps(self, points: Array) -> Array:
        """Bisect to the last bit, lest a sliver beside a jump hold the value of its other side."""
        low, high = points * (1 - _BESIDE_JUMP), points * (1 + _BESIDE_JUMP)
        left, right = self(low), self(high)
        for _ in range(20):
            middle = (low + high) / 2
            values = self(middle)
            is_left = np.abs(values - left) < np.abs(values - right)
            low, high = np.where(is_left, middle, low), np.where(is_left, high, middle)
        jumps = np.abs(self(high) - self(low)) > 0.9 * np.abs(right - left)
        return np.where(jumps & (points != low), high, points)

    def refuse(self, fault: tuple[float, float], variable: str = "age") -> ValueError:
        """The error for a point at which the function is negative, NaN or infinite."""
        point, value = fault
        wrong, why = f"is {describe_bad(value)}", ""
        try:
            apply(self.function, np.array([point]))
        except _OUT_OF_RANGE as cause:
            wrong, why = "could not be evaluated", f" ({str(cause).rstrip('.')})"
        return ValueError(
            f"{self.label} {wrong} at {variable} {round(point, 9):.6g}{why}. It must be finite "
            f"and 0 or more at every {variable}; am.Piecewise can confine it to a range."
        )


def _structure(function: Any) -> tuple[list[float], bool]:
    """The declared breaks of a function, and whether any part of it is user code."""
    if isinstance(function, Table):
        return list(function.ages), False
    if not isinstance(function, Piecewise):
        return [], True
    breaks, opaque = list(function.edges), False
    for low, high, value in zip(function.edges, function.edges[1:], function.values, strict=False):
        if callable(value):
            inner, inner_opaque = _structure(value)
            breaks += [point for point in inner if low < point < high]
            opaque |= inner_opaque
    return breaks, opaque


def _constant_tail(function: Any) -> tuple[float, float] | None:
    if isinstance(function, Table):
        return max(function.ages[-1], 0.0), function.values[-1]
    if not isinstance(function, Piecewise):
        return None
    if function.edges[-1] < math.inf:
        return max(function.edges[-1], 0.0), 0.0
    last = function.values[-1]
    return None if callable(last) else (max(function.edges[-2], 0.0), last)


class WaitingTime(Rate):
    """The hazard of a SciPy distribution, frozen or new-style."""

    def __init__(self, distribution: Any, label: str) -> None:
        family = getattr(distribution, "dist", distribution)
        if any("iscrete" in base.__name__ for base in type(family).__mro__):
            raise TypeError(
                f"{label} is a discrete distribution. Use a continuous one or am.Fixed."
            )
        unfrozen = family is distribution and getattr(family, "numargs", 0) > 0
        if unfrozen or isinstance(family, type):
            raise TypeError(
                f"{label} is a family of distributions. Give it its parameters, as in "
                "stats.gamma(4, scale=2)."
            )
        start, end = distribution.support()
        if np.ndim(start) or np.ndim(end):
            raise ValueError(
                f"{label} has array parameters. Give a list, one distribution a group."
            )
        if math.isnan(start):
            raise ValueError(f"{label} is a distribution with invalid parameters. Check them.")
        self.label, self.distribution, self.end = label, distribution, float(end)
        self._start = max(float(start), 0.0)
        if start < 0 and (below := float(distribution.cdf(0.0))) > _MASS_BELOW_ZERO:
            raise ValueError(
                f"{label} is a distribution with mass below zero ({below:.3g}), but a waiting time "
                "cannot be negative. Truncate it at 0, or use one such as gamma or lognorm."
            )
        edges = getattr(distribution, "edges", (start, end))  # a table's density jumps inside too
        self.breaks = np.array([point for point in edges if 0 < point < math.inf], float)

    @property
    def value_key(self) -> Hashable:
        """Only for SciPy's own families: any other object may hold data or user code."""
        given = self.distribution
        if isinstance(given, StepDistribution):
            return given.edges.tobytes(), given.sf(given.edges).tobytes()
        name = getattr(getattr(given, "dist", None), "name", "")
        stats = sys.modules.get("scipy.stats")
        if not name or given.dist.__class__ is not getattr(stats, name, None).__class__:
            return None
        named = tuple((key, float(value)) for key, value in sorted(given.kwds.items()))
        return name, self._start, self.end, tuple(map(float, given.args)), named

    @cached_property
    def hazard(self) -> Rate:
        """The same, finite at every age."""
        return Hazard(self)

    @cached_property
    def _survival(self) -> Callable[[Array], Array]:
        """SciPy's own only where it has a formula that keeps its digits far in the tail."""
        family = getattr(self.distribution, "dist", self.distribution)
        # Not logsf, which for most families looks up the median on every call.
        own = getattr(self.distribution, "sf", None) or self.distribution.ccdf
        has_cdf = "rv_continuous._cdf" not in repr(getattr(family, "_cdf", ""))
        if (
            hasattr(family, "sf")
            and has_cdf
            and (self.end < math.inf or not is_by_subtraction(own))
        ):
            return own
        return integrated_survival(self.log_density, self._start, self.end) or own

    def log_density(self, ages: Array) -> Array:
        """The logarithm of the probability density."""
        with np.errstate(all="ignore"):
            values = self.distribution.logpdf(ages)
        return np.where(values < math.inf, values, -math.inf)

    def cumulative(self, ages: Array) -> Array:
        with np.errstate(all="ignore"):
            values = -np.log(np.asarray(self._survival(ages), dtype=float))
        lost = ~(values < _SCIPY_UNDERFLOWS) & (ages < self.end)
        if self.end == math.inf and lost.any():
            values[lost] = self._far_cumulative(ages[lost])
        return np.where(np.isnan(values), math.inf, values)

    def _far_cumulative(self, ages: Array) -> Array:
        """Integrate the density in logarithms, where SciPy's survival function underflows."""
        nodes, weights = _LAGUERRE
        here, further = self.log_density(np.stack([ages, ages * 1.0001]))
        with np.errstate(all="ignore"):
            length = 0.0001 * ages / (here - further)
            ahead = self.log_density(ages[:, None] + length[:, None] * nodes)
            return -here - np.log(length * (np.exp(ahead - here[:, None] + nodes) @ weights))

    def __call__(self, ages: Array) -> Array:
        with np.errstate(all="ignore"):
            hazard = np.exp(self.log_density(ages) + self.cumulative(ages))
        return np.where(hazard < math.inf, hazard, 0.0)


_LAGUERRE = laguerre.laggauss(8)


class Hazard(Rate):
    """The hazard of a distribution, held constant from the age at which it can no longer be had.

    Unlike a `WaitingTime`, it is finite at every age, so a feedback can scale it.
    Those who reach the end of a bounded support then leave within 1e-10 of its length.
    """

    def __init__(self, wait: WaitingTime) -> None:
        self.label, self.wait, self.held_from = wait.label, wait, _last_reliable_age(wait)
        self.breaks = wait.breaks[wait.breaks < self.held_from]
        if self.held_from < math.inf:
            self.tail = self.held_from, float(wait(np.array([self.held_from]))[0])
            self.breaks = np.append(self.breaks, self.held_from)

    @property
    def value_key(self) -> Hashable:
        return self.wait.value_key

    def __call__(self, ages: Array) -> Array:
        return self.wait(np.minimum(ages, self.held_from))

    def cumulative(self, ages: Array) -> Array:
        inside = np.minimum(ages, self.held_from)
        return self.wait.cumulative(inside) + (self.tail[1] * (ages - inside) if self.tail else 0)


def _last_reliable_age(wait: WaitingTime) -> float:
    if wait.end < math.inf:
        ages = wait.end * (1 - np.geomspace(0.5, _NEAREST_TO_END, 34))
    else:
        ages = 2.0 ** np.arange(-40, 100, 0.25)
    beyond = ~(wait.cumulative(ages) < _RELIABLE_HAZARD)
    if beyond.any():
        return float(ages[max(int(beyond.argmax()) - 1, 0)])
    return float(ages[-1]) if wait.end < math.inf else math.inf


def as_hazard(rate: Rate) -> Rate:
    """The same rate, finite at every age."""
    return rate.hazard if isinstance(rate, WaitingTime) else rate


def as_rate(value: Any, label: str, waiting_time: bool = False) -> Rate:
    """Check one rate as the user wrote it. Distributions need `waiting_time`."""
    if is_number(value):
        return Rate(non_negative(value, label), label)
    if waiting_time:
        value = hazard_or_waiting_time(value, label)
    if isinstance(value, Fixed) or is_distribution(value):
        if not waiting_time:
            raise TypeError(
                f"{label} is a distribution, which stands for a waiting time and serves only in "
                "Transition and Death. For a profile with its shape, pass a function such as "
                "dist.pdf, or an am.Piecewise."
            )
        if not isinstance(value, Fixed):
            return WaitingTime(value, label)
        return FixedRate(value.duration, label) if value.duration < math.inf else Rate(0.0, label)
    if not callable(value):
        raise TypeError(
            f"{label} must be a number, a function, an am.Piecewise or an am.Table, not {value!r}."
        )
    rate = FunctionRate(value, label)
    rate.raw(np.array([1e-3]))  # A function with the wrong arguments is refused at once.
    if rate.tail is not None and rate.tail[0] == 0:
        return Rate(rate.tail[1], label)
    return rate
