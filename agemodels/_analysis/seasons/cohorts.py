"""The amounts in one state at each node, from its entries at each node.

Those who enter at the time s add k(a) e^(−za) G(s, a) to a channel at the time s + a. Here k is the
kernel under the average dials, z discounts a growing wave, and G is what the seasons add: the share
that escapes the pulses, times exp(−∫ σ(b) [dial(s + b) − its average] db) for each exit. Both times
are integrated against the polynomials of the grid, which is Galerkin's method.

Where σ is constant, G repeats with each period of age up to a constant factor. All later periods
are then folded onto one, so a long life costs no more than a short one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from agemodels._analysis.seasons.grid import DEADLINE, SAME_TIME, TimeGrid, gauss_rule
from agemodels._analysis.stay import Stay
from agemodels._language.forms import Array
from agemodels._numerics.matrices import sum_by
from agemodels._numerics.polynomials import TO_COEFFICIENTS, evaluate, locate, with_edges
from agemodels._numerics.progress import tick

_RULE = gauss_rule(12)
_FOLDS_PER_PIECE = 6.0
_DEEPEST = 700.0  # e-folds of survival, a little short of underflow
_CELLS_AT_ONCE = 400_000
_MOST_CELLS = 3e8
_TOO_LONG = "depends on age for too many periods. Let its rates become constant, with am.Piecewise"


class _Births(NamedTuple):
    """Times of entry, how many instants of the period precede each, and its people per node."""

    times: Array
    passed: np.ndarray
    people: Array


def breaks_of(stay: Stay) -> Array:
    """The ages at which a kernel of this stay may jump."""
    if stay.kernels is None:
        return np.empty(0)
    ended = [stay.end] * bool(stay.atoms.any() or stay.decay is not None)
    return np.append(stay.kernels.breaks, ended)


class Cohorts:
    """The `channels` of one stay, while its risks have the `dials` (node, risk)."""

    def __init__(self, grid: TimeGrid, stay: Stay, dials: Array, channels: Sequence[int]) -> None:
        self.grid, self.period, flowing = grid, grid.period, grid.flowing
        means = grid.weights[flowing] @ dials[flowing] / self.period
        self.tables = stay.tables(means).only([*channels])
        self._series = self.tables.values @ TO_COEFFICIENTS
        swings = dials[flowing] - means
        self._swings = [
            (risk, mean, swing.reshape(grid.panels, -1) @ grid.rule.to_series)
            for risk, swing, mean in zip(stay.risks, swings.T, means, strict=True)
            if np.abs(swing).max() > 1e-14 * mean
        ]
        shares = dials[flowing.stop :] @ np.array([risk.constant or 0.0 for risk in stay.risks])
        spared = np.where(shares < 1 - 1e-15, 1 - shares, 1e-300)
        self._log_spared = np.append(0.0, np.cumsum(np.log(spared)))
        self.emptied = bool((shares >= 1 - 1e-15).any())
        self._pulse_rate = -float(self._log_spared[-1]) / self.period
        self.breaks = breaks_of(stay)
        masses = np.exp(self.tables.log_masses).sum(axis=0)
        ages = self.tables.edges[1:] @ masses / masses.sum() if masses.any() else 0.0
        tail = 1 / self.tables.decay if self.tables.decay and self.tables.beyond.any() else 0.0
        self._time_scale = min((t for t in (ages, tail) if t > 0), default=math.inf)

    @property
    def pole(self) -> float:
        """The rate at which the oldest leave, as a growth rate; -inf if their rates still vary."""
        tables = self.tables
        endless = tables.decay is not None and tables.beyond.any()
        return -(tables.decay or 0.0) - self._pulse_rate if endless else -math.inf

    @property
    def floor(self) -> float:
        """The z at and below which the amounts are infinite, or not known."""
        return max(self.pole, self.tables.abscissa(False) - self._pulse_rate)

    def matrices(self, z: float = 0.0) -> Array:
        """(channel, node, node of entry): each amount, times the weight of its node."""
        tick()
        grid, folded = self.grid, _Folded(self, z)
        births = self._births()
        ages = folded.edges
        values = folded(ages[:-1, None] + np.diff(ages)[:, None] * (_RULE.nodes + 1) / 2)
        series = values @ _RULE.to_series
        crossings = grid.panels * math.ceil(ages[-1] / self.period + 1)
        cells = (len(ages) + crossings) * len(_RULE.nodes)
        if cells * len(births.times) > _MOST_CELLS:
            raise Unfollowable(_TOO_LONG)
        total = np.zeros((len(series), grid.size, grid.size))
        rows = np.arange(len(births.times))
        for part in np.array_split(rows, 1 + len(rows) * cells // _CELLS_AT_ONCE):
            some = _Births(*(column[part] for column in births))
            amounts, entered = self._follow(some, folded, series), some.people.any(axis=0)
            total[..., entered] += amounts.swapaxes(1, 2) @ some.people[:, entered]
        return total

    def _births(self) -> _Births:
        """Quadrature over the time of entry. It is cut where a break in age meets a panel's end."""
        grid, period = self.grid, self.period
        lags = self.breaks % period if len(self.breaks) <= 4 else self.breaks[-1:] % period
        if self._time_scale < (widest := np.diff(grid.edges).max()):
            lags = np.append(lags, self._time_scale * np.array([3.0, 9.0, 25.0]))
            lags = lags[(lags < widest) | np.isin(lags, self.breaks % period)]
        edges = with_edges(grid.edges, np.subtract.outer(grid.edges, lags).ravel() % period)
        edges = edges[np.append(True, np.diff(edges) > SAME_TIME * period)]
        half, rule = np.diff(edges)[:, None] / 2, grid.rule
        times = (edges[:-1, None] + half * (rule.nodes + 1)).ravel()
        people = grid.interpolation(times) * (half * rule.weights).reshape(-1, 1)
        instants = grid.instants.times
        return _Births(
            np.append(times, instants),
            np.append(np.searchsorted(instants, times), np.arange(len(instants)) + 1),
            np.vstack([people / grid.weights, np.eye(grid.size)[grid.flowing.stop :]]),
        )

    def _follow(self, births: _Births, folded: _Folded, series: Array) -> Array:
        """(channel, birth, node): what one entrant at each of `births` adds to each node."""
        grid, period, born = self.grid, self.period, births.times[:, None]
        count, span = len(born), folded.edges[-1]
        turns = period * np.arange(math.ceil(span / period) + 1)
        ends = np.add.outer(turns, grid.edges[:-1]).ravel()
        oldest = folded.edges[np.flatnonzero(series.any(axis=(0, 2))).max(initial=0) + 1]
        cuts = np.sort(np.hstack([np.tile(folded.edges, (count, 1)), ends - born]), axis=1)
        cuts = cuts.clip(0, max(oldest, folded.deadline * self.tables.atoms.any()))
        # Only the pieces that have a length and hold anyone are integrated.
        row, piece = np.nonzero(np.diff(cuts) > 0)
        low, half = cuts[row, piece], (cuts[row, piece + 1] - cuts[row, piece]) / 2
        ages = low[:, None] + half[:, None] * (_RULE.nodes + 1)
        turn, phase = np.divmod(born[row, 0] + low + half, period)
        panel, centre = locate(grid.edges, phase)
        reach = 2 * half / np.diff(grid.edges)[panel]
        basis = legvander(centre[:, None] + reach[:, None] * _RULE.nodes, grid.order - 1)

        excess, at_cuts = np.zeros(ages.shape), np.zeros(cuts.shape)
        for risk, _, swing in self._swings:
            excess += risk(ages) * (basis @ swing[panel][:, :, None])[..., 0] * half[:, None]
        at_cuts[row, piece + 1] = excess @ _RULE.weights
        at_cuts = np.cumsum(at_cuts, axis=1)
        if (deep := at_cuts < -0.8 * _DEEPEST).any():
            average = sum(mean * risk.cumulative(cuts[deep]) for risk, mean, _ in self._swings)
            if (average + at_cuts[deep]).min() < 25:
                raise Unfollowable(
                    "ends very fast in some seasons, and hardly at all in others. Soften that"
                )
        passed = np.searchsorted(grid.instants.times, np.asarray(phase))
        logs = self._spared(turn, passed, births.passed[row]) - at_cuts[row, piece]
        logs = np.minimum(logs[:, None] - excess @ _RULE.to_integral, 0.9 * _DEEPEST)
        weights = np.exp(logs) * half[:, None] * _RULE.weights

        own, centre = locate(folded.edges, low + half)
        reach = 2 * half / np.diff(folded.edges)[own]
        in_age = legvander(centre[:, None] + reach[:, None] * _RULE.nodes, len(_RULE.nodes) - 1)
        kernels = (in_age @ series.transpose(1, 2, 0)[own]) * weights[..., None]
        moments = (kernels.swapaxes(1, 2) @ basis).transpose(1, 2, 0)  # channel, degree, piece
        by_panel = sum_by(row * grid.panels + panel, moments, count * grid.panels)
        amounts = np.zeros((len(series), count, grid.size))
        amounts[..., grid.flowing] = (by_panel.swapaxes(1, 2) @ grid.rule.to_series.T).reshape(
            len(series), count, -1
        )

        def exposure(age: Array) -> Array:
            """The seasons' part of the hazard, up to ages (birth, any) that are among the cuts."""
            if not self._swings:
                return np.zeros(age.shape)
            found = [np.interp(*parts) for parts in zip(age, cuts, at_cuts, strict=True)]
            return np.maximum(found, -0.9 * _DEEPEST)

        for turn_number, start in enumerate(turns if len(grid.instants.times) else ()):
            order = np.arange(len(grid.instants.times))
            age = grid.instants.times + start - born
            later = turn_number * len(order) + order - births.passed[:, None]
            due = (later >= 0) & (later < len(order) * round(span / period))
            due &= grid.instants.flows != DEADLINE
            logs = self._spared(turn_number, order, births.passed[:, None]) - exposure(age)
            # A stay that ends at the very time of a pulse has ended before it.
            sizes = folded(age[due].clip(0), SAME_TIME * period) * np.exp(logs[due])
            amounts[..., grid.flowing.stop :][:, due] += sizes
        if self.tables.atoms.any():
            age = np.full((count, 1), folded.deadline)
            leaving = folded.last * np.exp(-exposure(age)) * self._landing(births, folded.deadline)
            amounts += self.tables.atoms[:, None, None] * leaving
        return amounts

    def _landing(self, births: _Births, age: float) -> Array:
        """(birth, node): where those land whose stay ends at `age`, less those taken by pulses."""
        grid, instants, slack = self.grid, self.grid.instants, SAME_TIME * self.period
        sudden = births.people[:, grid.flowing.stop :].sum(axis=1) > 0
        turn, phase = np.divmod(births.times + age + 2 * slack * sudden, self.period)
        passed = np.searchsorted(instants.times, phase - 4 * slack * sudden)
        landing = grid.interpolation(phase) * ~sudden[:, None]
        landing[:, grid.flowing.stop :] = (
            sudden[:, None]
            & (np.abs(instants.times - phase[:, None]) < 4 * slack)
            & (instants.flows == DEADLINE)
        )
        return landing * np.exp(self._spared(turn, passed, births.passed))[:, None]

    def _spared(self, turns: Array | int, passed: np.ndarray, at_birth: np.ndarray) -> Array:
        """The logarithm of the share that has escaped the pulses."""
        logs = self._log_spared
        return np.minimum(turns * logs[-1] + logs[passed] - logs[at_birth], 0.0)


class Unfollowable(ValueError):
    """Why a stay cannot be followed through the seasons, as the rest of a sentence about it."""


class _Folded:
    """The kernels k(a) e^(−za) up to `edges[-1]`, with all later ages added to the last period.

    `last` people end their stay at the age `deadline`, folded in the same way.
    """

    def __init__(self, cohorts: Cohorts, z: float) -> None:
        tables, period = cohorts.tables, cohorts.period
        self.cohorts, self.z = cohorts, z
        self.rate = z + cohorts._pulse_rate  # at which later periods count less
        needed = tables.edges[tables.pieces_needed(self.rate)]
        # In a trough, the oldest cases may be all that is left of a season.
        count = int(np.searchsorted(tables.edges, needed + period * tables.cut))
        edges = tables.edges[: count + 1]
        self.end = end = float(edges[-1])
        ageing = any(risk.constant is None for risk, _, _ in cohorts._swings)
        self.start = start = period * math.ceil(end / period) * ageing
        self.turns = math.ceil((end - start) / period) + 1
        even = np.linspace(0, start + period, 2 + int(abs(z) * (start + period) / _FOLDS_PER_PIECE))
        if tables.decay and tables.beyond.any():
            span = min(start + period - end * ageing, _DEEPEST / tables.decay)
            step = _FOLDS_PER_PIECE / (tables.decay + abs(z))
            edges = np.append(edges, end + np.arange(0, span, step))
        grid = with_edges(even, edges if ageing else edges % period)
        self.edges = grid[np.append(True, np.diff(grid) > 1e-13 * grid[1:])]
        self.edges[-1] = start + period
        if self.turns * len(self.edges) * len(_RULE.nodes) > _MOST_CELLS:
            raise Unfollowable(_TOO_LONG)
        skipped = 0.0 if ageing else period * max(math.ceil(end / period - SAME_TIME) - 1, 0)
        self.deadline = end - skipped
        self.last = math.exp(tables.log_survival[-1] - z * end - cohorts._pulse_rate * skipped)

    def __call__(self, ages: Array, nudge: float = 0.0) -> Array:
        """(channel, ...) at these `ages`. A jump that comes within `nudge` has already come."""
        cohorts, tables, period = self.cohorts, self.cohorts.tables, self.cohorts.period
        flat = ages.ravel()
        total, folds = np.zeros((len(tables.values), len(flat))), flat >= self.start - nudge
        turns = np.arange(self.turns if self.end else 0)
        for part in np.array_split(turns, 1 + len(turns) * len(flat) // _CELLS_AT_ONCE):
            later = flat + period * part[:, None]
            turn, point = np.nonzero((later + nudge < self.end) & (folds | (part[:, None] == 0)))
            piece, place = locate(tables.edges, later[turn, point])
            logs = tables.log_survival[piece] - self.rate * period * part[turn]
            scale = np.exp(logs - self.z * flat[point])
            values = np.array([evaluate(series, piece, place) for series in cohorts._series])
            total += sum_by(point, values * scale, len(flat))
        if tables.decay is not None and tables.beyond.any():
            first = np.ceil((self.end - nudge - flat) / period).clip(0) * period * folds
            logs = tables.log_survival[-1] - tables.decay * (flat + first - self.end)
            logs = np.where(flat + first + nudge >= self.end, logs, -math.inf)
            repeats = np.where(folds, -1 / math.expm1(-(tables.decay + self.rate) * period), 1.0)
            total += (
                tables.beyond[:, None] * np.exp(logs - self.z * flat - self.rate * first) * repeats
            )
        return total.reshape(len(total), *ages.shape)
