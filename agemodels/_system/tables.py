"""The one way in which rates of age are tabulated, for the solvers and the analyses alike.

1. `survey` finds how far the ages go: until nobody is left, or to a given limit. It scans the
   user's functions that far, locates their jumps, and refuses a value that is negative or NaN.
2. `Survey.resolve` fits piecewise Legendre series to about 13 digits (`_numerics.polynomials`).
3. `remembered` keeps what is made of them, for as long as the rates have the same values.

`tabulate_rates` fits the rates themselves, and `kernels.tabulate` their products with the survival.
All grids are geometric, so the unit of time changes the number of pieces a little, and no result.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.polynomial import legendre

from agemodels._language.forms import Array
from agemodels._numerics.polynomials import (
    TERMS,
    TO_COEFFICIENTS,
    TO_VALUES,
    Approximation,
    Curve,
    Sampler,
    fit_with_breaks,
    gauss_points,
    geometric_grid,
    locate,
    with_edges,
)
from agemodels._numerics.tolerances import DEEPEST_HAZARD, OLDEST_AGE, SAME_POINT
from agemodels._system.rates import FunctionRate, Hazard, Rate, Scan

MARGIN = 1 + 1e-6
"""A horizon may be this much beyond the oldest age needed. Rates need not be valid in between."""
MOST_HAZARD = 150_000.0
"""The cumulative hazard beyond which not even initial people are followed. It bounds a table."""
TOO_ROUGH = 1e-3
"""A rate is refused if this share of its integral is in doubt."""

_FIRST_REACH, _REACH_GROWTH = 256.0, 64  # user code is not asked about ages far beyond anyone's
_YOUNGEST = 2.0**-30  # the first age of a survey, which in years is a thirtieth of a second
_SLIGHT_HAZARD = 0.3  # up to here, the survival needs no more than one piece
_UNSEEN_HAZARD = 60.0  # an overflow in a formula is harmless where only 1e-26 of a cohort is left
_HAZARD_NOISE = 1e-11  # a density over a survival, each the exponential of up to 1e5
_CONSTANT = 1e-12  # the relative range of a function that is constant but for round-off
_MOST_REMEMBERED = 64  # tables. One takes some 100 kB

Losses = Sequence[Sequence[tuple[float, Rate]]]
"""For each state on a clock, the hazards of leaving the clock, each with a factor."""

_Result = TypeVar("_Result")


class Survey(NamedTuple):
    """The ages that matter to some `rates`, and what a scan of the user's functions found there.

    Attributes
    ----------
    grid, hazard : (n + 1,)
        A few ages from 0 to the last, and the least cumulative hazard up to each.
    breaks : array
        The ages before the last at which a rate jumps or kinks.
    """

    rates: Sequence[Rate]
    grid: Array
    hazard: Array
    breaks: Array
    scans: dict[Rate, Scan]

    @property
    def end(self) -> float:
        return float(self.grid[-1])

    def plain_grid(self) -> Array:
        """A first mesh for the rates alone. Tables and steps need only their breaks."""
        if all(rate.is_piecewise_linear for rate in self.rates):
            return np.array([0.0, self.end])
        return geometric_grid(min(self.end, 1.0) / 4, self.end)

    def noise(self, rate: Rate) -> float:
        """The round-off in a user's function."""
        return self.scans[rate].noise if rate in self.scans else 0.0

    def resolve(self, sample: Sampler, grid: Array) -> tuple[Approximation, Array, float]:
        """Refine `grid` for `sample`. Returns the fit, all breaks, and the relative error left."""
        for scan in self.scans.values():
            grid = with_edges(grid, scan.detail)
        fitted, breaks = fit_with_breaks(sample, grid, self.breaks)
        error = fitted.error + sum(scan.error for scan in self.scans.values())
        if error > TOO_ROUGH:
            names = " or ".join(r.label for r in self.rates if r.opaque or r.tail is None)
            raise ValueError(
                f"{names} cannot be integrated: it is too singular or too rough in age."
            )
        return fitted, breaks, error


def survey(
    rates: Sequence[Rate],
    losses: Losses,
    horizon: float,
    oldest: float = 0.0,
    events: Sequence[float] = (),
) -> Survey:
    """Examine `rates` up to `horizon`, or until the `losses` leave none of those aged `oldest`."""
    opaque = [rate for rate in rates if isinstance(rate, FunctionRate) and rate.opaque]
    limit, reach = min(horizon, OLDEST_AGE), max(_FIRST_REACH, 2 * oldest)
    reach = reach if opaque and limit > 4 * reach else limit
    jumps = [np.array([oldest]), *(rate.breaks for own in losses for _, rate in own)]
    while True:
        scans = {rate: rate.scan(reach) for rate in opaque}
        grid = geometric_grid(min(reach, 1.0) * _YOUNGEST, reach, 2)
        grid = with_edges(grid, np.concatenate(jumps))
        hazard = _least_hazard(losses, grid)
        enough = min(float(np.interp(oldest, grid, hazard)) + DEEPEST_HAZARD, MOST_HAZARD)
        if hazard[-1] >= enough or reach == limit:
            break
        reach = min(limit, reach * _REACH_GROWTH)
    grid, hazard = _until(enough, losses, grid, hazard)
    for rate, scan in scans.items():
        _refuse_invalid(rate, scan, losses, min(grid[-1], horizon / MARGIN), oldest)

    # The first piece may be long while little happens; after it, one edge an octave is enough.
    last = len(grid) - 1
    first = min(int(np.searchsorted(hazard, _SLIGHT_HAZARD)), last)
    if opaque:
        first = min(first, int(np.searchsorted(grid, min(reach, 1.0) / 4)))
    kept = np.unique(np.concatenate([[0], np.arange(max(first, 1), last - 1, 2), [last]]))
    known = [
        np.array(events),
        *(rate.breaks for rate in rates),
        *(scan.breaks for scan in scans.values()),
    ]
    breaks = np.unique(np.concatenate(known))
    breaks = breaks[breaks < grid[-1] * (1 - SAME_POINT)]
    return Survey(rates, grid[kept], hazard[kept], breaks, dict(scans.items()))


def _least_hazard(losses: Losses, ages: Array) -> Array:
    """(age,): the cumulative hazard from the first of `ages`, in the safest state of each gap."""
    totals = np.zeros((len(losses), len(ages)))
    for total, own in zip(totals, losses, strict=True):
        for factor, rate in own:
            total += factor * rate.cumulative(ages)
    totals[:, ages == 0] = 0.0
    with np.errstate(invalid="ignore"):  # beyond the end of a bounded support, inf − inf
        gains = np.diff(totals)
    gains[np.isnan(gains)] = math.inf
    return np.append(0.0, np.cumsum(gains.min(axis=0).clip(0)))


def _until(enough: float, losses: Losses, grid: Array, hazard: Array) -> tuple[Array, Array]:
    """Cut a grid where the cumulative hazard is `enough`, and not far beyond."""
    end = min(int(np.searchsorted(hazard, enough)), len(grid) - 1)
    grid, hazard = grid[: end + 1], hazard[: end + 1]
    if hazard[end] <= 2 * enough or any(r.end == grid[end] for own in losses for _, r in own):
        return grid, hazard
    # Survival collapses within the last piece: close in on an age on the way down.
    low, high, at_low = grid[end - 1], grid[end], hazard[end - 1]
    for _ in range(8):
        trial = np.linspace(low, high, 65)
        values = at_low + _least_hazard(losses, trial)
        k = max(1, int(np.argmax(values >= enough)))
        low, high, at_low = trial[k - 1], trial[k], values[k - 1]
        if values[k] <= 2 * enough:
            grid[end], hazard[end] = high, values[k]
            return grid, hazard
    grid[end], hazard[end] = low, at_low
    return (grid, hazard) if low > grid[end - 1] else (grid[:end], hazard[:end])


def _refuse_invalid(
    rate: FunctionRate, scan: Scan, losses: Losses, end: float, oldest: float
) -> None:
    """Refuse a function that is negative, NaN or infinite at an age that people reach."""
    end *= 1 - 10 * SAME_POINT
    if scan.negative and scan.negative[0] < end:
        raise rate.refuse(scan.negative)
    if scan.undefined and scan.undefined[0] < end:
        ages = np.array([min(oldest, scan.undefined[0]), scan.undefined[0]])
        if _least_hazard(losses, ages)[-1] < _UNSEEN_HAZARD:
            raise rate.refuse(scan.undefined)


def constant_from(rates: Sequence[Rate]) -> float | None:
    """The age from which all of `rates` are declared to be constant, if there is one."""
    if any(rate.tail is None for rate in rates):
        return None
    return max((rate.tail[0] for rate in rates if rate.tail), default=0.0)


class RateTable(NamedTuple):
    """Some rates as Legendre series.

    Attributes
    ----------
    edges : (piece + 1,)
    series : (rate, piece, TERMS)
    breaks : array
        The edges at which a rate jumps or kinks, or an event comes.
    beyond : (rate,)
        The values just beyond the last edge.
    constant_tail : bool
        The rates keep those values for ever. If not, hardly anyone gets there.
    """

    edges: Array
    series: Array
    breaks: Array
    beyond: Array
    constant_tail: bool

    def on(self, edges: Array) -> Array:
        """(rate, piece, node): the values on any mesh, which may reach further."""
        if edges is self.edges:
            return np.maximum(self.series @ TO_VALUES, 0.0)
        nodes = gauss_points(edges)[0]
        values = np.tile(self.beyond[:, None, None], (1, *nodes.shape))
        if (inside := edges[:-1] < self.edges[-1]).any():
            piece, place = locate(self.edges, nodes[inside])
            basis = legendre.legvander(place, TERMS - 1)
            values[:, inside] = np.einsum("rpnk,pnk->rpn", self.series[:, piece], basis).clip(0)
        return values

    def cumulative(self, ages: Array) -> Array:
        """(rate, ...): the integrals from 0 to `ages` (...). They match the series to round-off."""
        inside = np.minimum(ages, self.edges[-1])
        totals = np.multiply.outer(self.beyond, ages - inside)
        for k in range(len(self.series) if self.series.size else 0):
            totals[k] += Curve(self.edges, self.series[k]).integral(inside)
        return totals


def tabulate_rates(
    rates: Sequence[Rate],
    losses: Losses,
    horizon: float = math.inf,
    oldest: float = 0.0,
    events: Sequence[float] = (),
    find_tail: bool = True,
) -> RateTable:
    """Fit `rates` as far as `survey` says. Give a waiting time as `as_hazard(rate)`.

    With `find_tail`, the table ends early where all rates have become constant and the ages in
    `events` are past.
    """
    constant = constant_from(rates) if find_tail else None
    settled = math.inf if constant is None else max([constant, *events])
    declared = np.array([rate.tail[1] if rate.tail else 0.0 for rate in rates])
    if settled == 0:
        return RateTable(np.zeros(1), np.empty((len(rates), 0, TERMS)), np.empty(0), declared, True)
    found = survey(rates, losses, min(settled, horizon), oldest, events)

    def sample(ages: Array) -> tuple[Array, Array]:
        values = np.array([rate(ages) for rate in rates])
        noise = np.zeros(values.shape[:2])
        for k, rate in enumerate(rates):
            noise[k] = found.noise(rate)
            if isinstance(rate, Hazard):
                relative = _HAZARD_NOISE + survival_noise(rate.cumulative(ages[:, 0]))
                noise[k] = relative * values[k].max(axis=1)
        return values, noise

    fitted, breaks, error = found.resolve(sample, found.plain_grid())
    edges, values = fitted.edges, fitted.values
    series = values @ TO_COEFFICIENTS
    for k, rate in enumerate(rates if error else ()):
        if isinstance(rate, Hazard):  # A singularity at age 0 has hidden some of its integral.
            series[k, 0] = np.eye(1, TERMS) * rate.cumulative(edges[1:2]) / edges[1]
    if found.end == settled < horizon:
        return RateTable(edges, series, breaks, declared, True)
    if find_tail and found.end < horizon:  # A function may turn out constant after its last break.
        last = int(np.searchsorted(edges, breaks.max(initial=0.0) * (1 - 10 * SAME_POINT)))
        rest = values[:, last:].reshape(len(rates), -1)
        if rest.size and np.all(np.ptp(rest, axis=1) <= _CONSTANT * rest.max(axis=1)):
            return RateTable(edges[: last + 1], series[:, :last], breaks, rest[:, 0], True)
    return RateTable(edges, series, breaks, values[:, -1, -1], False)


def survival_noise(hazard: Array) -> Array:
    """The relative noise in a survival exp(−hazard), if SciPy takes it as 1 − cdf."""
    return np.exp(np.minimum(hazard - 34, 0.0))  # exp(−34) is eight roundings of 1


@dataclass(frozen=True)
class _Request:
    key: Hashable
    build: Callable[[], Any] = field(compare=False)


@lru_cache(maxsize=_MOST_REMEMBERED)
def _answer(request: _Request) -> Any:
    return request.build()


def remembered(build: Callable[[], _Result], rates: Sequence[Rate], *settings: Hashable) -> _Result:
    """`build()`, or what it gave lately for rates of the same values and the same `settings`.

    The result is shared, so it must not be changed. User code may read a variable that has changed
    since the last call, so whatever holds any is built afresh.
    """
    values = tuple(rate.value_key for rate in rates)
    if None in values:
        return build()
    result: _Result = _answer(_Request((build.__qualname__, values, settings), build))
    return result
