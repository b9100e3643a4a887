"""Tables of the kernels that describe a stay in one compartment.

With competing exit hazards h_e, the survival is π(a) = exp(−Σ_e ∫₀ᵃ h_e), the density of leaving by
exit e is h_e(a) π(a), and a reading with weight w has the kernel w(a) π(a). `tabulate` fits them
all on one set of pieces. Each piece carries its own logarithmic scale, so that the far tail keeps
its relative accuracy and never underflows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.polynomials import (
    TO_COEFFICIENTS,
    evaluate,
    fit_with_breaks,
    geometric_grid,
    locate,
    with_edges,
)
from agemodels._system.rates import FixedRate, FunctionRate, Rate, Scan, WaitingTime

_FOLDS_PER_PIECE = 3.3  # what one polynomial follows to 13 digits
_MOST_FOLDS = 150_000.0
_OLDEST_AGE = 1e30
MARGIN = 1 + 1e-6
"""A horizon may be this much beyond the oldest age needed. Rates need not be valid in between."""


@dataclass(frozen=True)
class Kernels:
    """Piecewise Legendre tables on the ages from 0 to ``edges[-1]``.

    Attributes
    ----------
    edges : (n + 1,)
    log_scale : (n,)
        log π at the start of each piece. `survival`, `exits` and `weighted` are to be multiplied
        by its exponential.
    survival : (n, TERMS)
    exits, weighted : (count, n, TERMS)
        h_e π for each exit (0 for a `Fixed` one), and w π for each weight.
    log_remaining : float
        log π at the last edge, before any `Fixed` exit there.
    final_exit : int or None
        The exit that takes everyone left at the last edge, if the stay ends there.
    breaks : array
        The ages at which some kernel jumps or kinks.
    tail : float or None
        The age from which every rate is constant.
    error : float
        The relative error of integrals beyond round-off, where a rate could not be resolved.
    """

    edges: Array
    log_scale: Array
    survival: Array
    exits: Array
    weighted: Array
    log_remaining: float
    final_exit: int | None
    breaks: Array
    tail: float | None
    error: float

    def log_survival(self, ages: Array) -> Array:
        """log π, which is -inf beyond the table."""
        piece, place = locate(self.edges, ages)
        with np.errstate(divide="ignore"):
            within = np.log(np.maximum(evaluate(self.survival, piece, place), 0.0))
        return np.where(ages <= self.edges[-1], self.log_scale[piece] + within, -math.inf)


def constant_from(rates: Sequence[Rate]) -> float | None:
    """The age from which all of `rates` are constant, if there is one."""
    if any(rate.tail is None for rate in rates):
        return None
    return max((rate.tail[0] for rate in rates if rate.tail), default=0.0)


def tabulate(
    exits: Sequence[Rate],
    weights: Sequence[Rate] = (),
    *,
    horizon: float = math.inf,
    oldest: float = 0.0,
    depth: float = 680.0,
) -> Kernels:
    """Tabulate the kernels of a compartment.

    The table ends where the stay must end, at `horizon`, or where survival has fallen by a factor
    exp(`depth`) since the age `oldest`, whichever comes first. User functions are checked on the
    ages that it covers.
    """
    rates = [*exits, *weights]
    # On a tie a distribution has emptied the compartment before a Fixed exit can.
    deadlines = [(rate.end, isinstance(rate, FixedRate), e) for e, rate in enumerate(exits)]
    deadline, _, last = min(deadlines, default=(math.inf, False, 0))
    grid, folds, scans = extent(exits, rates, min(deadline, horizon, _OLDEST_AGE), oldest, depth)
    declared = [rate.breaks for rate in rates] + [scan.breaks for scan in scans.values()]
    breaks = np.unique(np.concatenate([[], *declared]))
    breaks = breaks[breaks < grid[-1] * (1 - 1e-13)]
    grid = _by_folds(grid, folds)
    for rate, scan in scans.items():
        grid = with_edges(grid, scan.detail)
        refuse_invalid(rate, scan, exits, min(grid[-1], horizon / MARGIN), oldest)
    sampler = _Sampler(exits, weights, {rate: scan.noise for rate, scan in scans.items()})
    fitted, breaks = fit_with_breaks(sampler, grid, breaks)

    edges, weighted_from = fitted.edges, 1 + len(exits)
    log_edges = sampler.log_survival_at(edges)
    coefficients = fitted.values @ TO_COEFFICIENTS
    _restore_exit_mass(coefficients[1:weighted_from], edges, log_edges)
    error = fitted.error + sum(scan.error for scan in scans.values())
    if error > 1e-3:
        names = " or ".join(rate.label for rate in rates if rate.opaque or rate.tail is None)
        raise ValueError(f"{names} cannot be integrated: it is too singular or too rough in age.")
    return Kernels(
        edges,
        log_edges[:-1],
        coefficients[0],
        coefficients[1:weighted_from],
        coefficients[weighted_from:],
        float(log_edges[-1]),
        last if edges[-1] == deadline else None,
        breaks,
        constant_from(rates),
        error,
    )


def _folds(exits: Sequence[Rate], ages: Array) -> Array:
    """−log π."""
    return sum((rate.cumulative(ages) for rate in exits), np.zeros(ages.shape))


def extent(
    exits: Sequence[Rate], rates: Sequence[Rate], limit: float, oldest: float, depth: float
) -> tuple[Array, Array, dict[FunctionRate, Scan]]:
    """A coarse grid over the ages that matter, −log π on it, and scans of the user's functions."""
    opaque = [rate for rate in rates if isinstance(rate, FunctionRate) and rate.opaque]
    # User code is not asked about ages far beyond anyone's reach.
    reach = max(256.0, 2 * oldest)
    reach = reach if opaque and limit > 4 * reach else limit
    while True:
        scans = {rate: rate.scan(reach) for rate in opaque}
        grid = geometric_grid(min(reach, 1.0) * 2.0**-30, reach, 2)
        grid = with_edges(grid, np.concatenate([[oldest], *(rate.breaks for rate in exits)]))
        folds = np.maximum.accumulate(_folds(exits, grid))
        folds[0] = 0.0
        enough = min(float(np.interp(oldest, grid, folds)) + depth, _MOST_FOLDS)
        if folds[-1] >= enough or reach == limit:
            break
        reach = min(limit, reach * 64)
    end = min(int(np.searchsorted(folds, enough)), len(grid) - 1)
    if folds[end] > 2 * enough and not any(rate.end == grid[end] for rate in exits):
        # Survival collapses within the last piece: stop on the way down.
        low, high = grid[end - 1], grid[end]
        for _ in range(8):
            trial = np.linspace(low, high, 65)
            trial_folds = _folds(exits, trial)
            k = max(1, int(np.argmax(trial_folds >= enough)))
            low, high = trial[k - 1], trial[k]
            if trial_folds[k] <= 2 * enough:
                grid[end], folds[end] = high, trial_folds[k]
                break
        else:
            grid[end], folds[end] = low, trial_folds[k - 1]
            end -= int(low == grid[end - 1])
    # The first piece may be long while little happens; after it, one edge an octave is enough.
    first = max(1, min(int(np.searchsorted(folds, 0.3)), end))
    if opaque:
        first = min(first, max(1, int(np.searchsorted(grid, min(reach, 1.0) / 4))))
    keep = np.unique(np.concatenate([[0], np.arange(first, end - 1, 2), [end]]))
    return grid[keep], folds[keep], scans


def _by_folds(grid: Array, folds: Array) -> Array:
    """Split pieces evenly, so that survival falls by only a few e-folds in each."""
    drops = np.diff(folds)
    counts = np.where(drops < _MOST_FOLDS * 2, np.ceil(drops / _FOLDS_PER_PIECE), 1).clip(1)
    marks = np.append(0.0, np.cumsum(counts))
    return np.interp(np.arange(marks[-1] + 1), marks, grid)


def refuse_invalid(
    rate: FunctionRate, scan: Scan, exits: Sequence[Rate], end: float, oldest: float
) -> None:
    """Refuse a function that is negative, NaN or infinite at an age that people reach."""
    if scan.negative and scan.negative[0] < end * (1 - 1e-12):
        raise rate.refuse(scan.negative)
    if scan.undefined and scan.undefined[0] < end * (1 - 1e-12):
        # An overflow in the user's formula is harmless at an age that nobody lives to see.
        before, there = _folds(exits, np.array([min(oldest, end), scan.undefined[0]]))
        if there - before < 60:
            raise rate.refuse(scan.undefined)


class _Sampler:
    """Evaluates every kernel at (piece, node) points, over the survival at each piece's start."""

    def __init__(
        self,
        exits: Sequence[Rate],
        weights: Sequence[Rate],
        noise: dict[FunctionRate, float],
    ) -> None:
        self.exits, self.weights = exits, weights
        rates = (*exits, *weights)
        self.noise = np.array([0.0, *(noise.get(rate, 0.0) for rate in rates)])[:, None]  # type: ignore[call-overload]

    def __call__(self, points: Array) -> tuple[Array, Array]:
        cumulative = [rate.cumulative(points) for rate in self.exits]
        folds = sum(cumulative, np.zeros(points.shape))
        start = np.where(points[:, -1:] > 0, folds[:, -1:], 0.0)
        with np.errstate(all="ignore"):
            survival = np.exp(start - folds)
            channels = [survival]
            for e, rate in enumerate(self.exits):
                if isinstance(rate, WaitingTime):
                    # Hazard times survival would be inf · 0 at the end of a bounded support.
                    others = sum(part for k, part in enumerate(cumulative) if k != e)
                    channels.append(np.exp(rate.log_density(points) + start - others))
                else:
                    channels.append(rate(points) * survival)
        channels += [rate(points) * survival for rate in self.weights]
        values = np.array(channels)
        values[~np.isfinite(values)] = 0.0
        rounding = 1e-15 * np.minimum(start[:, 0], _MOST_FOLDS)
        if any(isinstance(rate, WaitingTime) for rate in self.exits):
            # For some distributions SciPy takes 1 - cdf, which is noise in the far tail.
            waits = zip(self.exits, cumulative, strict=True)
            deepest = np.max([h[:, 0] for rate, h in waits if isinstance(rate, WaitingTime)], 0)
            rounding += np.exp(np.minimum(deepest - 34, 0.0))
        return values, self.noise + rounding * values.max(axis=-1)

    def log_survival_at(self, edges: Array) -> Array:
        """log π at the edges, 0 at the first."""
        folds = _folds(self.exits, edges)
        folds[0] = 0.0
        folds[:-1] = np.minimum(folds[:-1], 4 * _MOST_FOLDS)
        return -folds


def _restore_exit_mass(exits: Array, edges: Array, log_edges: Array) -> None:
    """Make each piece's exits add up to the fall in survival, where a singularity hid some."""
    if not len(exits):
        return
    width = np.diff(edges)
    masses = exits[:, :, 0] * width
    total = masses.sum(axis=0)
    missing = -np.expm1(np.diff(log_edges)) - total
    wrong = (np.abs(missing) > 2e-14 * (1 - log_edges[:-1])) & (total > 0)
    exits[:, wrong, 0] += missing[wrong] * masses[:, wrong] / (total * width)[wrong]
