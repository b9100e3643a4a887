"""The search for equilibria, as solutions of λ = Φ(λ).

Fix the overall level of the forces, and find their proportions such that Φ(λ) = κλ. Equilibria are
the levels at which κ = 1, so a scan over some twenty decades brackets them all, stable or not. When
there are several independent pressures, Newton's method from scattered starts looks for more.
"""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable

import numpy as np
from scipy import optimize

from agemodels._analysis.balance import Balance, solve_each, unbounded
from agemodels._analysis.network import Network
from agemodels._language.errors import AccuracyWarning
from agemodels._language.forms import Array

_LOWEST = math.log(1e-14)  # a hazard this far below the slowest turnover is no infection
_NOISE = 1e-12
_NUDGE = 1e-6
_MOST_PATTERNS = 64
_MOST_CELLS = 4_000_000


class NoDiseaseFreeState(ValueError):
    """Infection also comes from outside."""


def settle_without_disease(
    network: Network, people: Array | None
) -> tuple[Balance, Array, Array, Array]:
    """The balance, forces, inflows and channels at the equilibrium without infection."""
    balance = Balance(network, np.zeros(len(network.infections), dtype=bool), people)
    forces = np.zeros((1, len(network.infections)))
    entries, channels = balance.settle(forces)
    if np.isnan(entries[0, 0]):
        raise unbounded(network, np.flatnonzero(balance.live))
    # An Infection may also stand for crowding or imitation, and then acts among the healthy.
    may_act = entries[0, network.read_state].any() or any(f.incidence for f in network.infections)
    if may_act and not entries[0, network.infected].any() and balance.response(forces).any():
        balance = _sustained(network, balance.active, people)
        if not (found := solutions(balance)):
            raise unbounded(network, np.flatnonzero(balance.live))
        forces = balance.forces_at(found[0][None])
        entries, channels = balance.settle(forces)
    if (fed := entries[0, network.infected] > 0).any():
        raise NoDiseaseFreeState(
            "this model has no disease-free state: people enter "
            f"{network.names(np.array(network.infected)[fed])} even when nobody is infectious. "
            "Leave out the outside source, or for R0 name the population with at=."
        )
    return balance, forces[0], entries[0], channels[0]


def patterns(network: Network, people: Array | None) -> list[Balance]:
    """One balance for each set of infections that can go on together: strains, say."""
    count = len(network.infections)
    found = [_sustained(network, np.zeros(count, dtype=bool), people)]
    everything = _sustained(network, np.ones(count, dtype=bool), people)
    for known in found:  # the list grows as it is read
        for k in np.flatnonzero(everything.active & ~known.active):
            balance = _sustained(network, known.active | (np.arange(count) == k), people)
            if not any(np.array_equal(balance.active, other.active) for other in found):
                found.append(balance)
        if len(found) > _MOST_PATTERNS:
            warnings.warn(
                "so many groups or strains cannot infect one another that their combinations were "
                "not listed: only the equilibria with all viable ones were sought. Groups mix "
                "through contact=.",
                AccuracyWarning,
                stacklevel=4,
            )
            base = found[0].active
            alone = (_sustained(network, base | seed, people) for seed in np.eye(count, dtype=bool))
            viable = [base, *(balance.active for balance in alone if solutions(balance))]
            return [_sustained(network, np.any(viable, axis=0), people)]
    if not any(np.array_equal(everything.active, other.active) for other in found):
        found.append(everything)
    return found


def _sustained(network: Network, active: np.ndarray, people: Array | None) -> Balance:
    """Add the infections that the `active` ones set off, then drop those that nothing feeds."""
    growing = True
    while True:
        balance = Balance(network, active, people)
        probe = (balance.units * active)[None]
        entries, channels = balance.settle(probe)
        entries = np.where(np.isnan(entries), balance.live, entries)
        pressures = network.pressures(probe, entries, channels)
        outside = network.forces(network.susceptibles(entries, channels), 0 * pressures)
        felt = (pressures + outside)[0] > 0
        growing = growing and bool((felt & ~active).any())
        following = active | felt if growing else active & felt
        if np.array_equal(following, active):
            return balance
        active = following


def solutions(balance: Balance) -> list[Array]:
    """The logarithms of the active forces at each equilibrium of one pattern."""
    network, count = balance.network, int(balance.active.sum())
    if not count:
        return [np.empty(0)]
    highest = math.log(1e3 * network.rates[1] / network.rates[0])
    flat_out = highest + balance.excess(np.full((1, count), highest)).max()
    highest = max(highest, min(flat_out + 5, highest + 40))
    weights = network.terms.weights[balance.active]
    directions = weights / np.maximum(weights.max(axis=1, keepdims=True, initial=0), 1e-300)
    single = count == 1 or np.ptp(directions, axis=0).max(initial=0) < 1e-12
    found = _scan(balance, np.arange(_LOWEST, highest, 0.25 if count <= 4 else 1.0))
    if not single:
        top = float(np.nan_to_num(np.clip(flat_out + 1, 0, highest), nan=highest))
        starts = np.random.default_rng(0).uniform(-6, top, (max(8, 400 // count), count))
        ends, slopes = newton(balance.excess, starts, network.size)
        for logs, slope in zip(ends, slopes, strict=True):
            fresh = all(np.abs(logs - other).max() > 1e-6 for other in found)
            # Where the forces fade to nothing, the equations hold in the limit and lose rank.
            if fresh and np.isfinite(logs).all() and np.linalg.norm(slope, -2) > 1e-7:
                found.append(logs)
    return found


def _scan(balance: Balance, levels: Array) -> list[Array]:
    count = int(balance.active.sum())

    def shaped(levels: Array, guess: Array) -> Array:
        """Rows of (log λ − level, log κ, level)."""

        def equations(rows: Array) -> Array:
            shape = rows[:, :count]
            excess = balance.excess(shape + rows[:, -1:]) - rows[:, count : count + 1]
            return np.column_stack([excess, np.log(np.exp(shape).mean(axis=1))])

        rows = np.column_stack([guess, np.zeros(len(levels)), levels])
        for _ in range(1 if count == 1 else 4):
            excess = equations(rows)[:, :count]
            rows[:, count] += excess.mean(axis=1)
            shape = rows[:, :count] + np.nan_to_num(excess - excess.mean(axis=1, keepdims=True)) / 2
            rows[:, :count] = shape - np.log(np.exp(shape).mean(axis=1, keepdims=True))
        return rows if count == 1 else newton(equations, rows, balance.network.size, fixed=1)[0]

    rows = shaped(levels, np.zeros((len(levels), count)))
    rows = rows[np.isfinite(rows).all(axis=1)]

    def row_at(level: float) -> Array:
        guess = [np.interp(level, rows[:, -1], column) for column in rows.T[:count]]
        return shaped(np.array([level]), np.array([guess]))[0]

    # Near a fold, two equilibria may hide between neighbouring levels: look at each turn of κ.
    points = [(row[-1], row[count]) for row in rows]
    for (low, before), (_, here), (high, after) in zip(
        points, points[1:], points[2:], strict=False
    ):
        side, bend = math.copysign(1, here), abs(before - here) + abs(after - here)
        if side * before > side * here < side * after and bend > max(abs(here) / 4, _NOISE):
            turn = optimize.minimize_scalar(
                lambda level, side=side: side * row_at(level)[count],
                bounds=(low, high),
                options={"xatol": 1e-7},
            )
            points = [*points, (turn.x, side * turn.fun)]
    points = sorted(point for point in points if abs(point[1]) > _NOISE)
    found = []
    for (low, before), (high, after) in itertools.pairwise(points):
        if before * after < 0:
            try:
                row = row_at(optimize.brentq(lambda x: row_at(x)[count], low, high, xtol=1e-14))
            except ValueError:  # the proportions jump here; the scattered starts take over
                continue
            if abs(row[count]) < 1e-8:
                found.append(row[:count] + row[-1])
    return found


def newton(
    equations: Callable[[Array], Array], starts: Array, states: int, fixed: int = 0
) -> tuple[Array, Array]:
    """Solve from each row of `starts` at once, holding its last `fixed` entries.

    Returns the solutions, NaN where there is none, and the Jacobians there.
    """
    rows, count = starts.copy(), starts.shape[1] - fixed
    nudges = _NUDGE * np.eye(count + 1, starts.shape[1], -1)
    slopes, steps = np.zeros((len(rows), count, count)), np.full(len(rows), math.inf)
    for _ in range(40):
        busy = np.flatnonzero((steps > 1e-9) & (np.abs(rows[:, :count]).max(axis=1) < 200))
        if not busy.size:
            break
        trials = (rows[busy, None] + nudges).reshape(-1, starts.shape[1])
        parts = np.array_split(trials, min(len(trials), 1 + len(trials) * states**2 // _MOST_CELLS))
        values = np.concatenate([equations(part) for part in parts]).reshape(len(busy), -1, count)
        slopes[busy] = (values[:, 1:] - values[:, :1]).transpose(0, 2, 1) / _NUDGE
        step = solve_each(slopes[busy], -values[:, 0])
        steps[busy] = np.abs(step).max(axis=1)
        rows[busy, :count] += step / np.maximum(steps[busy, None] / 3, 1.0)
    rows[~(steps < 1e-6)] = np.nan
    return rows, slopes
