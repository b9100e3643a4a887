"""The search for the solutions of one `Balance`.

Fix the overall *level* of the forces λ, and solve for all else with the forces that they exert
equal to κλ. Equilibria are the levels at which κ = 1, so a scan over some twenty decades brackets
them all, stable or not. Where that leaves room for more, Newton's method looks from scattered
starts.

Unknowns and levels are natural logarithms. The level 0 is the force whose hazard equals the model's
slowest turnover.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from agemodels._analysis.equilibria.balance import SOMEBODY, Balance
from agemodels._language.forms import Array
from agemodels._numerics.matrices import solve_each
from agemodels._numerics.tolerances import TINY

Equations = Callable[[Array], Array]
"""From unknowns (trial, row, unknown) to residuals, as `Balance.residual`."""

_LOWEST_LEVEL = math.log(1e-14)  # a hazard this far below the slowest turnover is no infection
_OVERWHELMING = 1e3  # a force of this many times the fastest turnover infects everyone at once
_LOG_SIZES = (-16.0, 32.0)  # the least and the largest population that is tried: 1e-7 and 1e14
_USUAL_LEVEL = -8.0  # Below this, the healthy hardly feel a force, and κ is nearly constant.
_FINE_LEVELS, _COARSE_LEVELS = 0.25, 5.0  # the gaps in a cheap scan, and in the flat part of a dear
_LEAST_START = -6.0  # the level of the weakest force from which Newton's method is started
_CHEAP_UNKNOWNS = 4  # With more, each point of a scan costs as much as a start of Newton's method.
_STARTS_TIMES_UNKNOWNS, _FEWEST_STARTS = 400, 8  # so that the work hardly grows with the unknowns
_DEARER_ON_A_CLOCK = 12  # how many times more a trial costs on a shared clock
_NOISE = 1e-12  # in a residual. A curve that stays this close to 0 does not cross it
_SOLVED = 1e-8  # a larger residual at the end of a bracket is a jump, and no root
_SAME_SOLUTION = 1e-6  # the distance below which two ends of Newton's method are one
_SINGULAR = 1e-7  # a least singular value of the Jacobian that is within its error of 0
_PROPORTIONAL = 1e-12  # how far the directions of equal pressures may differ by round-off

_NUDGE = 1e-6  # the step of the finite differences: their truncation and noise are then alike
_CONVERGED, _STALLED = 1e-9, 1e-6  # a last step this short ends the search, or is still accepted
_AT_NOISE = 1e-7  # below this norm of the residuals, a step need not lower it
_LONGEST_STEP = 3.0  # a factor of 20 in any unknown
_LEAP = 100.0  # a residual this large means a change to or from `NOBODY`
_DIVERGED = 300.0  # an unknown this large is about to overflow
_MOST_STEPS = 60
_MOST_RETREATS = 12  # a start that needs more is circling a minimum of the residual that is not 0
_ON_THE_SAME_WAY = 0.03  # two starts this much nearer each other than their last steps end as one
_MOST_ENTRIES = 300_000  # of the integrals that are evaluated at once


def solutions(balance: Balance, hint: Array | None = None) -> list[Array]:
    """The unknowns at each equilibrium. `hint` (unknown,) has the scale of the sizes."""
    network, (forces, births, sizes) = balance.network, balance.counts
    if balance.growing.size or not forces + births + sizes:
        return [] if balance.growing.size else [np.empty(0)]
    # The level 0, one person and the births that replace them: all free of the unit of time.
    origin = np.repeat([0.0, math.log(network.rates[0]), 0.0], balance.counts)
    if forces:
        origin[:forces] = np.log(balance.force_units[balance.unknown_forces[: network.forces]])
    found, top = [], math.log(_OVERWHELMING * network.rates[1] / network.rates[0])
    if forces and not births:
        # No equilibrium lies far above the level that an overwhelmed population exerts.
        overwhelmed = origin + top * (np.arange(len(origin)) < forces)
        exerted = top + balance.residual(overwhelmed[None, None])[0, 0, :forces].max()
        highest = max(top, min(exerted + 5, top + 40))
        top = float(np.nan_to_num(np.clip(exerted + 1, 0, highest), nan=highest))
        found = _LevelScan(balance, origin).crossings(_levels(balance, top, highest))
        if not sizes and _one_pressure(balance):
            return found
    if forces:
        starts = _scattered_starts(balance, origin, top, hint)
    else:
        starts = _starts_by_size(balance, origin)
    for logs, jacobian in zip(*newton(balance.residual, starts, balance), strict=True):
        is_new = all(np.abs(logs - known).max() > _SAME_SOLUTION for known in found)
        # Where the forces fade to nothing, the equations hold in the limit and lose rank.
        if np.isfinite(logs).all() and is_new and np.linalg.norm(jacobian, -2) > _SINGULAR:
            found.append(logs)
    return found


def _one_pressure(balance: Balance) -> bool:
    """Whether the forces keep the same proportions, so that their level is all there is to find."""
    coupling, acting = balance.network.coupling, np.flatnonzero(balance.unknown_forces)
    if len(acting) == 1 or any(k in acting for k in coupling.nonlinear):
        return len(acting) == 1
    weights = coupling.terms.weights[acting]
    directions = weights / np.maximum(weights.max(axis=1, keepdims=True, initial=0), TINY)
    return bool(np.ptp(directions, axis=0).max(initial=0) < _PROPORTIONAL)


def _levels(balance: Balance, exerted: float, highest: float) -> Array:
    """The levels to scan. If each is dear, they thin out far from those that are `exerted`."""
    count = sum(balance.counts)
    if count <= _CHEAP_UNKNOWNS and not balance.network.shared:
        return np.arange(_LOWEST_LEVEL, highest, _FINE_LEVELS)
    low = np.arange(_LOWEST_LEVEL, _USUAL_LEVEL - 1, _COARSE_LEVELS)
    usual = np.arange(_USUAL_LEVEL, exerted + 2, 0.5 if count == 1 else 1.0)
    return np.concatenate([low, usual, np.arange(exerted + 3, highest, 3.0)])


def _scattered_starts(balance: Balance, origin: Array, top: float, hint: Array | None) -> Array:
    """(start, unknown). There are fewer where each costs more."""
    (forces, births, sizes), random = balance.counts, np.random.default_rng(0)
    count = max(_FEWEST_STARTS, _STARTS_TIMES_UNKNOWNS // len(origin))
    if balance.network.shared:
        count = max(12 if births else 3, count // _DEARER_ON_A_CLOCK)
    starts = np.tile(origin, (count, 1))
    starts[:, :forces] += random.uniform(_LEAST_START, top, (count, forces))
    if not births + sizes:
        return starts
    # Half have all forces at one level, and most have sizes a little below those of the hint.
    levels = np.linspace(_LEAST_START, top / 2, len(starts[::2]))
    starts[::2, :forces] = origin[:forces] + levels[:, None]
    starts[:, forces:] += random.permutation(np.linspace(*_LOG_SIZES, count))[:, None]
    if hint is not None and (known := hint[forces:] > SOMEBODY).any():
        near = np.arange(count) % 4 < 3
        rarer = origin[forces:] + (hint - origin)[forces:][known].max() - 3
        guess = np.where(known, hint[forces:], rarer)
        starts[near, forces:] = guess + random.uniform(-2, 0.3, (int(near.sum()), 1))
    chosen = np.arange(count) % 3 > 0
    starts[chosen] = _with_own_sizes(balance, starts[chosen], 1.0)
    return starts


def _with_own_sizes(balance: Balance, starts: Array, *shares: float) -> Array:
    """Move the sizes, by each of `shares` in turn, to those of the state that they lead to."""
    sizes = np.arange(starts.shape[1]) >= sum(balance.counts[:2])
    for share in shares if sizes.any() else ():
        change = np.nan_to_num(balance.residual(starts[:, None])[:, 0]) * sizes
        starts = starts + change * np.where(np.abs(change) > _LEAP, 1.0, share)
    return starts


def _with_own_births(balance: Balance, starts: Array) -> Array:
    """Give the births the proportions of those that they lead to, by power iteration.

    Otherwise a rare kind of birth would seem to dwindle at every size of the population.
    """
    starts, births = starts.copy(), balance.counts[1]
    for _ in range(2 if births > 1 else 0):
        change = np.nan_to_num(balance.residual(starts[:, None])[:, 0, :births])
        starts[:, :births] += (change - change.max(axis=1, keepdims=True)).clip(_LOWEST_LEVEL)
    return starts


def _starts_by_size(balance: Balance, origin: Array) -> Array:
    """Starts for a population without infection: the scales at which it nearly keeps its size."""
    shared, unknowns = bool(balance.network.shared), len(origin)
    even = origin + np.arange(*_LOG_SIZES, 2.0 if shared else 0.7)[:, None]
    most, starts = 2 if shared or unknowns > 20 else 8, []
    for trials in (even, _with_own_sizes(balance, _with_own_births(balance, even), 0.7, 0.5, 0.5)):
        residuals = np.nan_to_num(balance.residual(trials[:, None])[:, 0], nan=10 * _LEAP)
        growth = residuals[:, : balance.counts[1] or None].sum(axis=1)
        turns = np.flatnonzero(np.diff(np.sign(growth)))[:most]
        best = np.linalg.norm(residuals, axis=1).argsort()[:most]
        starts.append(trials[np.unique([*turns, *(turns + 1), *best])])
    return np.concatenate(starts)


class _LevelScan:
    """The curve of κ against the level. A point is (the unknowns less the level, log κ, level)."""

    def __init__(self, balance: Balance, origin: Array) -> None:
        self.balance, self.origin, self.count = balance, origin, len(origin)
        self.dear = self.count > (1 if balance.network.shared else _CHEAP_UNKNOWNS)
        # A force from outside or from the healthy does not rise and fall with the others.
        contagious = ~balance.support.background[balance.unknown_forces]
        self.scaled = np.zeros(self.count, dtype=bool)
        self.scaled[: len(contagious)] = contagious if contagious.any() else True

    def _logs(self, points: Array) -> Array:
        return self.origin + points[..., : self.count] + points[..., -1:] * self.scaled

    def _level_of(self, offsets: Array) -> Array:
        """(..., 1): the logarithm of the mean of the scaled forces."""
        return np.log(np.exp(offsets[..., self.scaled]).mean(axis=-1, keepdims=True))

    def _equations(self, points: Array) -> Array:
        residuals = self.balance.residual(self._logs(points)) - points[..., -2:-1] * self.scaled
        return np.concatenate([residuals, self._level_of(points[..., : self.count])], axis=-1)

    def _points(self, levels: Array) -> Array:
        """A point at each level: a few damped fixed-point steps, and then Newton's method."""
        points, scaled = np.zeros((len(levels), self.count + 2)), self.scaled
        points[:, -1], offsets = levels, points[:, : self.count]
        for step in range(1 if self.count == 1 else 4):
            residuals = self._equations(points[:, None])[:, 0, :-1]
            points[:, -2] += (common := residuals[:, scaled].mean(axis=1))
            change = np.nan_to_num(residuals - common[:, None] * scaled)
            offsets += change * np.where((np.abs(change) > _LEAP) | (~scaled & (step == 0)), 1, 0.5)
            offsets -= self._level_of(offsets) * scaled
        if self.count == 1:
            return points
        # Far from a crossing, a rough κ will do.
        enough = np.where(self.dear, 0.3 * np.minimum(np.abs(points[:, -2]), 0.5), 0.0)
        return newton(self._equations, points, self.balance, fixed=1, enough=enough)[0]

    def crossings(self, levels: Array) -> list[Array]:
        """The unknowns wherever κ passes 1."""
        points = self._points(levels)
        points = points[np.isfinite(points).all(axis=1)]

        def guess_at(level: float) -> Array:
            return np.array([[np.interp(level, points[:, -1], column) for column in points.T]])

        def point_at(level: float) -> Array:
            if self.count == 1:
                log_kappa = self.balance.residual(self.origin[None, None] + level).item()
                return np.array([0.0, log_kappa, level])
            return newton(self._equations, guess_at(level), self.balance, fixed=1)[0][0]

        found = []
        curve = _with_turns([(point[-1], point[-2]) for point in points], lambda x: point_at(x)[-2])
        for (low, before), (high, after) in itertools.pairwise(curve):
            if before * after > 0:
                continue
            if self.dear:  # Newton's method at once saves many a Jacobian.
                start = self._logs(guess_at(low + (high - low) * before / (before - after)))
                logs = newton(self.balance.residual, start, self.balance)[0][0]
                if low < self._level_of(logs - self.origin)[0] < high:
                    found.append(logs)
                    continue
            try:
                level = optimize.brentq(lambda x: point_at(x)[-2], low, high, xtol=_NOISE / 100)
            except ValueError:  # The proportions jump here. The scattered starts take over.
                continue
            if abs((point := point_at(level))[-2]) < _SOLVED:
                found.append(self._logs(point))
        return found


def _with_turns(
    curve: list[tuple[float, float]], height: Callable[[float], float]
) -> list[tuple[float, float]]:
    """Add each turn of a curve towards 0: near a fold, two zeros may hide between two points."""
    turns = []
    for (low, before), (_, here), (high, after) in zip(curve, curve[1:], curve[2:], strict=False):
        side, bend = math.copysign(1, here), abs(before - here) + abs(after - here)
        if side * before > side * here < side * after and bend > max(abs(here) / 4, _NOISE):
            turn = optimize.minimize_scalar(
                lambda level, side=side: side * height(level),
                bounds=(low, high),
                options={"xatol": _SAME_SOLUTION / 10},
            )
            turns.append((turn.x, side * turn.fun))
    return sorted(point for point in curve + turns if abs(point[1]) > _NOISE)


def newton(
    equations: Equations,
    starts: Array,
    balance: Balance,
    fixed: int = 0,
    enough: Array | float = 0.0,
) -> tuple[Array, Array]:
    """Newton's method with backtracking, from all `starts` (start, entry) at once.

    The first entries are the unknowns of `balance`, and the last `fixed` are held. A step below
    `enough` is the last. Returns the solutions, NaN where there is none, and the Jacobians there.
    """
    points, count = starts.copy(), starts.shape[1] - fixed
    nudges = _NUDGE * np.eye(count + 1, starts.shape[1], -1)
    may_vanish = np.pad(balance.may_vanish, (0, count - len(balance.may_vanish)))
    jacobians, steps = np.zeros((len(points), count, count)), np.zeros((len(points), count))
    # Of each start's last full step, and of the residual before it
    lengths, norms = np.full((2, len(points)), math.inf)
    retreats = np.zeros(len(points), dtype=int)
    for _ in range(_MOST_STEPS):
        bounded = np.abs(points[:, :count]).max(axis=1) < _DIVERGED
        busy = np.flatnonzero((lengths > np.maximum(enough, _CONVERGED)) & bounded)
        if not busy.size:
            break
        entries = len(busy) * (count + 1) * balance.network.kernel_count
        parts = np.array_split(busy, min(len(busy), 1 + entries // _MOST_ENTRIES))
        values = np.concatenate([equations(points[part, None] + nudges) for part in parts])
        residuals, norm = values[:, 0], np.linalg.norm(values[:, 0], axis=1)
        # An unknown that comes from 0, or goes there, has no useful slope. It takes its image.
        leaps = np.where((np.abs(residuals) > _LEAP) & may_vanish, residuals, 0.0)
        leaping = leaps.any(axis=1)
        worse = ~(norm < np.maximum(norms[busy], _AT_NOISE)) & ~leaping

        # Where the last step made things worse, keep a third of it. Give up at a hundredth.
        back, on = busy[worse], busy[~worse]
        steps[back] /= 3
        points[back, :count] -= 2 * steps[back]
        hopeful = np.abs(steps[back]).max(axis=1) > 0.01 * np.minimum(lengths[back], _LONGEST_STEP)
        retreats[back] += 1
        points[back[~hopeful | (retreats[back] > _MOST_RETREATS)]] = np.nan

        # The others take a Newton step, cut to the longest that is allowed.
        jacobians[on] = (values[~worse, 1:] - values[~worse, :1]).transpose(0, 2, 1) / _NUDGE
        step = solve_each(jacobians[on], -residuals[~worse, :, None])[..., 0]
        lengths[on], norms[on] = np.abs(step).max(axis=1), norm[~worse]
        with np.errstate(invalid="ignore"):
            steps[on] = step / np.maximum(lengths[on, None] / _LONGEST_STEP, 1.0)
        leapt = busy[leaping]
        steps[leapt], lengths[leapt], norms[leapt] = leaps[leaping], math.inf, math.inf
        points[on, :count] += steps[on]
        if not fixed:
            points[_followers(points, lengths, on)] = np.nan
    points[~(lengths < np.maximum(enough, _STALLED))] = np.nan
    return points, jacobians


def _followers(points: Array, lengths: Array, moved: np.ndarray) -> np.ndarray:
    """Those of the `moved` whose full step has ended beside a start that is further on."""
    moved = moved[lengths[moved] < 1]
    gaps = np.abs(points[moved, None] - points).max(axis=2)
    beside = gaps < _ON_THE_SAME_WAY * lengths[moved, None]
    return moved[(beside & (lengths < lengths[moved, None])).any(axis=1)]
