"""The search for the solutions of one `Balance`.

Fix the overall level of the forces λ, and solve for all else with the forces that they exert equal
to κλ. Equilibria are the levels at which κ = 1, so a scan over some twenty decades brackets them
all, stable or not. Where that leaves room for more, Newton's method looks from scattered starts.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from agemodels._analysis.balance import NOBODY, Balance
from agemodels._language.forms import Array
from agemodels._numerics.matrices import solve_each

Equations = Callable[[Array], Array]

_LOWEST = math.log(1e-14)  # a hazard this far below the slowest turnover is no infection
_SCALES = (-16.0, 32.0)  # the logarithms of the least and the largest population that is tried
_NOISE = 1e-12
_NUDGE = 1e-6
_MOST_CELLS = 300_000


def solutions(balance: Balance, hint: Array | None = None) -> list[Array]:
    """The unknowns at each equilibrium of one pattern. `hint` has the scale of its sizes."""
    network, (forces, anchors, watched) = balance.network, balance.counts
    if balance.growing.size or not forces + anchors + watched:
        return [] if balance.growing.size else [np.empty(0)]
    active = balance.active[: len(network.infections)]
    origin = np.append(np.log(balance.units[active]) if forces else [], np.zeros(anchors + watched))
    found, top = [], math.log(1e3 * network.rates[1] / network.rates[0])
    if forces and not anchors:
        flat_out = origin + top * (np.arange(len(origin)) < forces)
        exerted = top + balance.excess(flat_out[None, None])[0, 0, :forces].max()
        highest = max(top, min(exerted + 5, top + 40))
        top = float(np.nan_to_num(np.clip(exerted + 1, 0, highest), nan=highest))
        found = _Scan(balance, origin).crossings(_levels(balance, top, highest))
        if not watched and _one_pressure(balance):
            return found
    starts = _scattered(balance, origin, top, hint)
    for logs, slopes in zip(*newton(balance.excess, starts, balance), strict=True):
        if np.isfinite(logs).all() and all(np.abs(logs - known).max() > 1e-6 for known in found):
            # Where the forces fade to nothing, the equations hold in the limit and lose rank.
            found += [logs] if np.linalg.norm(slopes, -2) > 1e-7 else []
    return found


def _one_pressure(balance: Balance) -> bool:
    """Whether the forces keep the same proportions, so that their level is all there is to find."""
    environment, active = balance.network.environment, np.flatnonzero(balance.active)
    if len(active) == 1 or any(k in active for k, _ in environment.bent):
        return len(active) == 1
    weights = environment.terms.weights[active]
    directions = weights / np.maximum(weights.max(axis=1, keepdims=True, initial=0), 1e-300)
    return bool(np.ptp(directions, axis=0).max(initial=0) < 1e-12)


def _levels(balance: Balance, exerted: float, highest: float) -> Array:
    """The levels to scan. If each is dear, they thin out beyond the forces that are `exerted`."""
    count, on_clocks = sum(balance.counts), bool(balance.network.clocks)
    if count <= 4 and not on_clocks:
        return np.arange(_LOWEST, highest, 0.25)
    busy = np.arange(-8, exerted + 2, 0.5 if count == 1 else 1.0)
    return np.concatenate([np.arange(_LOWEST, -9, 5.0), busy, np.arange(exerted + 3, highest, 3.0)])


def _scattered(balance: Balance, origin: Array, top: float, hint: Array | None) -> Array:
    """Starts for Newton's method."""
    (forces, anchors, watched), random = balance.counts, np.random.default_rng(0)
    if not forces:
        return _ladder(balance)
    count = max(8, 400 // len(origin))
    if balance.network.clocks:
        count = max(3 + 9 * bool(anchors), count // 12)
    starts = np.tile(origin, (count, 1))
    starts[:, :forces] += random.uniform(-6, top, (count, forces))
    if not anchors + watched:
        return starts
    starts[::2, :forces] = origin[:forces] + np.linspace(-6, top / 2, len(starts[::2]))[:, None]
    starts[:, forces:] = random.permutation(np.linspace(*_SCALES, count))[:, None]
    if hint is not None and (known := hint[forces:] > NOBODY + 5).any():
        near = np.arange(count) % 4 < 3
        guess = np.where(known, hint[forces:], hint[forces:][known].max() - 3)
        starts[near, forces:] = guess + random.uniform(-2, 0.3, (int(near.sum()), 1))
    chosen = np.arange(count) % 3 > 0
    starts[chosen] = _with_own_sizes(balance, starts[chosen], 1.0)
    return starts


def _with_own_sizes(balance: Balance, starts: Array, *shares: float) -> Array:
    """Move the sizes, by each of `shares` in turn, to those of the state that they lead to."""
    sizes = np.arange(starts.shape[1]) >= sum(balance.counts[:2])
    for share in shares if sizes.any() else ():
        change = np.nan_to_num(balance.excess(starts[:, None])[:, 0]) * sizes
        starts = starts + change * np.where(np.abs(change) > 100, 1.0, share)
    return starts


def _ladder(balance: Balance) -> Array:
    """Starts for a population without infection: the scales at which it nearly keeps its size."""
    scales = np.arange(*_SCALES, 2.0 if balance.network.clocks else 0.7)
    plain = np.tile(scales[:, None], (1, sum(balance.counts)))
    starts = []
    for rungs in (plain, _with_own_sizes(balance, plain, 0.7, 0.5, 0.5)):
        excess = np.nan_to_num(balance.excess(rungs[:, None])[:, 0], nan=1e3)
        misfit, growth = (
            np.linalg.norm(excess, axis=1),
            excess[:, : balance.counts[1] or None].sum(1),
        )
        turns = np.flatnonzero(np.diff(np.sign(growth)))
        most = 2 if balance.network.clocks or len(plain.T) > 20 else 8
        starts.append(
            rungs[np.unique([*turns[:most], *(turns[:most] + 1), *misfit.argsort()[:most]])]
        )
    return np.concatenate(starts)


class _Scan:
    """The curve of κ against the level. A row is (the unknowns less the level, log κ, level)."""

    def __init__(self, balance: Balance, origin: Array) -> None:
        self.balance, self.origin, self.count = balance, origin, len(origin)
        self.dear = self.count > 4 or (self.count > 1 and bool(balance.network.clocks))
        # A force from outside or from the healthy does not rise and fall with the others.
        contagious = ~balance.pattern.background[balance.active]
        self.scaled = np.zeros(self.count, dtype=bool)
        self.scaled[: len(contagious)] = contagious if contagious.any() else True

    def _logs(self, rows: Array) -> Array:
        return self.origin + rows[..., : self.count] + rows[..., -1:] * self.scaled

    def _equations(self, rows: Array) -> Array:
        excess = self.balance.excess(self._logs(rows)) - rows[..., -2:-1] * self.scaled
        mean = np.log(
            np.exp(rows[..., : self.count][..., self.scaled]).mean(axis=-1, keepdims=True)
        )
        return np.concatenate([excess, mean], axis=-1)

    def _rows(self, levels: Array) -> Array:
        rows, scaled = np.zeros((len(levels), self.count + 2)), self.scaled
        rows[:, -1], shape = levels, rows[:, : self.count]
        for sweep in range(1 if self.count == 1 else 4):
            excess = self._equations(rows[:, None])[:, 0, :-1]
            rows[:, -2] += (common := excess[:, scaled].mean(axis=1))
            change = np.nan_to_num(excess - common[:, None] * scaled)
            shape += change * np.where((np.abs(change) > 100) | (~scaled & (sweep == 0)), 1, 0.5)
            shape -= np.log(np.exp(shape[:, scaled]).mean(axis=1, keepdims=True)) * scaled
        if self.count == 1:
            return rows
        # Far from a crossing, a rough κ will do.
        enough = np.where(self.dear, 0.3 * np.minimum(np.abs(rows[:, -2]), 0.5), 0.0)
        return newton(self._equations, rows, self.balance, fixed=1, enough=enough)[0]

    def crossings(self, levels: Array) -> list[Array]:
        """The unknowns wherever κ passes 1."""
        rows = self._rows(levels)
        rows = rows[np.isfinite(rows).all(axis=1)]

        def guess_at(level: float) -> Array:
            return np.array([[np.interp(level, rows[:, -1], column) for column in rows.T]])

        def row_at(level: float) -> Array:
            if self.count == 1:
                return np.array(
                    [0.0, self.balance.excess(self.origin[None, None] + level).item(), level]
                )
            return newton(self._equations, guess_at(level), self.balance, fixed=1)[0][0]

        found = []
        points = _with_turns([(row[-1], row[-2]) for row in rows], lambda x: row_at(x)[-2])
        for (low, before), (high, after) in itertools.pairwise(points):
            if before * after > 0:
                continue
            if self.dear:  # Newton's method at once saves many a Jacobian
                start = self._logs(guess_at(low + (high - low) * before / (before - after)))
                logs = newton(self.balance.excess, start, self.balance)[0][0]
                if low < np.log(np.exp((logs - self.origin)[self.scaled]).mean()) < high:
                    found.append(logs)
                    continue
            try:
                row = row_at(optimize.brentq(lambda x: row_at(x)[-2], low, high, xtol=1e-14))
            except ValueError:  # the proportions jump here; the scattered starts take over
                continue
            if abs(row[-2]) < 1e-8:
                found.append(self._logs(row))
        return found


def _with_turns(
    points: list[tuple[float, float]], height: Callable[[float], float]
) -> list[tuple[float, float]]:
    """Add each turn of a curve towards 0: near a fold, two zeros may hide between two points."""
    turns = []
    for (low, before), (_, here), (high, after) in zip(
        points, points[1:], points[2:], strict=False
    ):
        side, bend = math.copysign(1, here), abs(before - here) + abs(after - here)
        if side * before > side * here < side * after and bend > max(abs(here) / 4, _NOISE):
            turn = optimize.minimize_scalar(
                lambda level, side=side: side * height(level),
                bounds=(low, high),
                options={"xatol": 1e-7},
            )
            turns.append((turn.x, side * turn.fun))
    return sorted(point for point in points + turns if abs(point[1]) > _NOISE)


def newton(
    equations: Equations,
    starts: Array,
    balance: Balance,
    fixed: int = 0,
    enough: Array | float = 0.0,
) -> tuple[Array, Array]:
    """Solve from each row of `starts` at once, holding its last `fixed` entries.

    The first entries are the unknowns of `balance`. A step below `enough` is the last. Returns
    the solutions, NaN where there is none, and the Jacobians there.
    """
    rows, count = starts.copy(), starts.shape[1] - fixed
    nudges = _NUDGE * np.eye(count + 1, starts.shape[1], -1)
    may_vanish = np.pad(balance.may_vanish, (0, count - len(balance.may_vanish)))
    slopes, steps = np.zeros((len(rows), count, count)), np.zeros((len(rows), count))
    lengths, misfits = np.full((2, len(rows)), math.inf)
    for _ in range(60):
        busy = np.flatnonzero(
            (lengths > np.maximum(enough, 1e-9)) & (np.abs(rows[:, :count]).max(axis=1) < 300)
        )
        if not busy.size:
            break
        cells = len(busy) * (count + 1) * balance.network.channels
        parts = np.array_split(busy, min(len(busy), 1 + cells // _MOST_CELLS))
        values = np.concatenate([equations(rows[part, None] + nudges) for part in parts])
        here, misfit = values[:, 0], np.linalg.norm(values[:, 0], axis=1)
        leaps = np.where((np.abs(here) > 100) & may_vanish, here, 0.0)  # to or from nobody at all
        leaping = leaps.any(axis=1)
        worse = ~(misfit < np.maximum(misfits[busy], 1e-7)) & ~leaping
        back, on = busy[worse], busy[~worse]
        steps[back] /= 3
        rows[back, :count] -= 2 * steps[back]
        rows[back[~(np.abs(steps[back]).max(axis=1) > 0.01 * np.minimum(lengths[back], 3))]] = (
            np.nan
        )
        slopes[on] = (values[~worse, 1:] - values[~worse, :1]).transpose(0, 2, 1) / _NUDGE
        step = solve_each(slopes[on], -here[~worse, :, None])[..., 0]
        lengths[on], misfits[on] = np.abs(step).max(axis=1), misfit[~worse]
        with np.errstate(invalid="ignore"):
            steps[on] = step / np.maximum(lengths[on, None] / 3, 1.0)
        leapt = busy[leaping]
        steps[leapt], lengths[leapt], misfits[leapt] = leaps[leaping], math.inf, math.inf
        rows[on, :count] += steps[on]
    rows[~(lengths < np.maximum(enough, 1e-6))] = np.nan
    return rows, slopes
