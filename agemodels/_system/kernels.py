"""Tables of the kernels that describe a stay in one compartment.

With competing exit hazards h_e, the survival is π(a) = exp(−Σ_e ∫₀ᵃ h_e), the density of leaving by
exit e is h_e(a) π(a), and an integral with weight w has the kernel w(a) π(a). `tabulate` fits
them all on one set of pieces, through `tables`. Each piece carries its own logarithmic scale, so
that the far tail keeps its relative accuracy and never underflows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.polynomials import TO_COEFFICIENTS, evaluate, locate, subdivided
from agemodels._numerics.tolerances import ROUND_OFF
from agemodels._system.rates import FixedRate, Rate, WaitingTime
from agemodels._system.tables import MOST_HAZARD, Survey, constant_from, survey, survival_noise

_HAZARD_PER_PIECE = 3.3  # one polynomial follows a fall by exp(−3.3) to 13 digits
_MASS_NOISE = 2e-14  # the round-off in a piece's exits, for each unit of cumulative hazard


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


def tabulate(
    exits: Sequence[Rate],
    weights: Sequence[Rate] = (),
    *,
    horizon: float = math.inf,
    oldest: float = 0.0,
) -> Kernels:
    """Tabulate the kernels of a compartment.

    The table ends where the stay must end, at `horizon`, or where survival has
    underflowed since the age `oldest`, whichever comes first.
    """
    rates = [*exits, *weights]
    # On a tie a distribution has emptied the compartment before a Fixed exit can.
    deadlines = [(rate.end, isinstance(rate, FixedRate), e) for e, rate in enumerate(exits)]
    deadline, _, last = min(deadlines, default=(math.inf, False, 0))
    found = survey(rates, [[(1.0, rate) for rate in exits]], min(deadline, horizon), oldest)
    sampler = _KernelSampler(exits, weights, found)
    fitted, breaks, error = found.resolve(sampler, _evenly_in_hazard(found))

    edges, weighted_from = fitted.edges, 1 + len(exits)
    log_edges = sampler.log_survival_at(edges)
    coefficients = fitted.values @ TO_COEFFICIENTS
    _restore_exit_mass(coefficients[1:weighted_from], edges, log_edges)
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


def _cumulative_hazard(exits: Sequence[Rate], ages: Array) -> Array:
    """−log π."""
    return sum((rate.cumulative(ages) for rate in exits), np.zeros(ages.shape))


def _evenly_in_hazard(found: Survey) -> Array:
    """Split the pieces of a survey, so that the cumulative hazard gains little in each."""
    gains = np.diff(found.hazard)
    counts = np.where(gains < 2 * MOST_HAZARD, np.ceil(gains / _HAZARD_PER_PIECE), 1)
    return subdivided(found.grid, counts)


class _KernelSampler:
    """Evaluates every kernel at (piece, node) points, over the survival at each piece's start."""

    def __init__(self, exits: Sequence[Rate], weights: Sequence[Rate], found: Survey) -> None:
        self.exits, self.weights = exits, weights
        self.noise = np.array([0.0, *map(found.noise, found.rates)])[:, None]

    def __call__(self, points: Array) -> tuple[Array, Array]:
        cumulative = [rate.cumulative(points) for rate in self.exits]
        hazard = sum(cumulative, np.zeros(points.shape))
        start = np.where(points[:, -1:] > 0, hazard[:, -1:], 0.0)
        with np.errstate(all="ignore"):
            survival = np.exp(start - hazard)
            kernels = [survival]
            for e, rate in enumerate(self.exits):
                if isinstance(rate, WaitingTime):
                    # Hazard times survival would be inf · 0 at the end of a bounded support.
                    others = sum(part for k, part in enumerate(cumulative) if k != e)
                    kernels.append(np.exp(rate.log_density(points) + start - others))
                else:
                    kernels.append(rate(points) * survival)
        kernels += [rate(points) * survival for rate in self.weights]
        values = np.array(kernels)
        values[~np.isfinite(values)] = 0.0
        rounding = 2.5 * ROUND_OFF * np.minimum(start[:, 0], MOST_HAZARD)
        if any(isinstance(rate, WaitingTime) for rate in self.exits):
            waits = zip(self.exits, cumulative, strict=True)
            deepest = np.max([h[:, 0] for rate, h in waits if isinstance(rate, WaitingTime)], 0)
            rounding += survival_noise(deepest)
        return values, self.noise + rounding * values.max(axis=-1)

    def log_survival_at(self, edges: Array) -> Array:
        """log π at the edges, 0 at the first."""
        hazard = _cumulative_hazard(self.exits, edges)
        hazard[0] = 0.0
        hazard[:-1] = np.minimum(hazard[:-1], 4 * MOST_HAZARD)
        return -hazard


def _restore_exit_mass(exits: Array, edges: Array, log_edges: Array) -> None:
    """Make each piece's exits add up to the fall in survival, where a singularity hid some.

    `exits` is (exit, piece, TERMS), and is changed in place. The others are (piece + 1,).
    """
    if not len(exits):
        return
    width = np.diff(edges)
    masses = exits[:, :, 0] * width
    total = masses.sum(axis=0)
    missing = -np.expm1(np.diff(log_edges)) - total
    wrong = (np.abs(missing) > _MASS_NOISE * (1 - log_edges[:-1])) & (total > 0)
    exits[:, wrong, 0] += missing[wrong] * masses[:, wrong] / (total * width)[wrong]
