"""The integrals in one state at each node, from its entries at each node.

Those who enter at the time s add k(a) e^(−za) G(s, a) to a kernel at the time s + a. Here k is the
kernel under the average environment, z discounts a growing wave, and G is what the seasons add: the
share that escapes the pulses, times exp(−∫ σ(b) [component(s + b) − its average] db) for each exit.
Both times are integrated against the polynomials of the grid, which is Galerkin's method.

Where σ is constant, G repeats with each period of age up to a constant factor. All later periods
are then folded onto one, so a long life costs no more than a short one.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from agemodels._analysis.seasons.grid import DEADLINE, SAME_TIME, TimeGrid, gauss_rule
from agemodels._analysis.survival.cohort import Survival
from agemodels._analysis.survival.single import single_stay
from agemodels._analysis.survival.transfer import Transfer, entrant
from agemodels._language.forms import Array
from agemodels._numerics.matrices import sum_by
from agemodels._numerics.polynomials import TO_COEFFICIENTS, WEIGHTS, evaluate, locate, with_edges
from agemodels._numerics.progress import tick
from agemodels._numerics.tolerances import DEEPEST_HAZARD, SAME_POINT, TINY

_RULE = gauss_rule(12)
_HAZARD_PER_PIECE = 6.0  # that rule integrates a fall by exp(−6) to round-off
# The most that the seasons may take off a cumulative hazard before the product overflows, and that
# from which the kernel under the mean hazard underflows. Hardly anyone may be left by then.
_MOST_DEFICIT, _UNDERFLOWING_DEFICIT, _HAZARD_BY_THEN = 630.0, 560.0, 25.0
_MOST_BREAKS = 4  # in age, that each cut the times of entry. Of more, only the last does
_SETTLING = np.array([3.0, 9.0, 25.0])  # stays before a panel's end, at which those times are cut
_NEGLIGIBLE_HAZARD = 38.0  # a piece that holds exp(−38) of a kernel's largest adds nothing to it
_EVERYONE = 1 - 1e-15  # a pulse that takes this share leaves only round-off
_STEADY = 1e-14  # a relative swing in a hazard that is only round-off
_ENTRIES_AT_ONCE = 400_000
_MOST_ENTRIES = 3e8  # some ten seconds of work
_TOO_LONG = "depends on age for too many periods. Let its rates become constant, with am.Piecewise"


class _Births(NamedTuple):
    """Times of entry, how many instants of the period precede each, and its people per node."""

    times: Array
    passed: np.ndarray
    people: Array


class _Segments(NamedTuple):
    """The parts of the entrants' lives on which both the kernels and the seasons are polynomials.

    `cuts` (birth, cut) has the ages at their ends. The other arrays run over the segments.
    """

    cuts: Array
    birth: np.ndarray
    rank: np.ndarray  # among the segments of its entrant
    middle: Array  # its mean age
    half: Array  # of its length
    panel: np.ndarray
    in_time: Array  # (segment, node, term): the Legendre polynomials of that panel
    log_spared: Array  # by the pulses so far


def _basis_on(edges: Array, middle: Array, half: Array, terms: int) -> tuple[np.ndarray, Array]:
    """The piece that holds each interval, and its polynomials (interval, node, term) there."""
    piece, centre = locate(edges, middle)
    reach = 2 * half / np.diff(edges)[piece]
    return piece, legvander(centre[:, None] + reach[:, None] * _RULE.nodes, terms - 1)


def breaks_of(survival: Survival) -> Array:
    """The ages at which a kernel of this stay may jump."""
    ends = [] if survival.is_cut_off or not survival.end else [survival.end]
    return np.union1d(survival.table.breaks[survival.table.breaks < survival.end], ends)


class Cohorts:
    """Some `kernels` of a clock of one member, whose environment is (node, component)."""

    def __init__(
        self, grid: TimeGrid, survival: Survival, environment: Array, kernels: np.ndarray
    ) -> None:
        self.grid, self.period, flowing = grid, grid.period, grid.flowing
        means = grid.mean(environment)
        stay = single_stay(survival, means)
        self.is_cut_off = stay.is_cut_off
        self.stay = stay = stay._replace(
            weights=stay.weights[kernels],
            deadline=stay.deadline[kernels],
            beyond=stay.beyond[kernels],
        )
        everyone = np.ones(1, dtype=bool)
        self._transfer = Transfer(survival, means, means, everyone, [entrant(0, 0, 1)], 1, kernels)
        self._series = (stay.weights * stay.staying) @ TO_COEFFICIENTS
        modulated = [(own.rate, own.component) for own in survival.exits if own.component >= 0]
        swings = environment[flowing] - means
        self._swings = [
            (rate, means[k], swings[:, k].reshape(grid.panels, -1) @ grid.rule.to_series)
            for rate, k in modulated
            if np.abs(swings[:, k]).max() > _STEADY * means[k]
        ]
        pulses = environment[flowing.stop :]
        taken = (pulses[:, k] * (rate.constant or 0.0) for rate, k in modulated)
        shares = sum(taken, np.zeros(len(pulses)))
        spared = np.where(shares < _EVERYONE, 1 - shares, TINY)
        self._log_spared = np.append(0.0, np.cumsum(np.log(spared)))
        self.emptied = bool((shares >= _EVERYONE).any())
        self._pulse_rate = -float(self._log_spared[-1]) / self.period
        self.breaks = breaks_of(survival)
        with np.errstate(divide="ignore"):
            masses = (stay.weights * stay.staying) @ WEIGHTS * np.diff(stay.edges) / 2
            self._log_masses = np.log(masses) + stay.log_survival[:-1]  # kernel, piece
        masses = np.exp(self._log_masses).sum(axis=0)
        ages = stay.edges[1:] @ masses / masses.sum() if masses.any() else 0.0
        tail = 1 / stay.decay if stay.decay and stay.beyond.any() else 0.0
        self._time_scale = min((t for t in (ages, tail) if t > 0), default=math.inf)

    @property
    def pole(self) -> float:
        """The rate at which the oldest leave, as a growth rate; -inf if their rates still vary."""
        stay = self.stay
        endless = stay.decay is not None and stay.beyond.any()
        return -(stay.decay or 0.0) - self._pulse_rate if endless else -math.inf

    @property
    def floor(self) -> float:
        """The z at and below which the integrals are infinite, or not known."""
        return max(self.pole, self._transfer.real_abscissa - self._pulse_rate)

    def oldest_needed(self, rate: float) -> float:
        """The last age that matters, when later ones count less at this `rate`."""
        edges = self.stay.edges
        if not self.is_cut_off:
            return float(edges[-1])
        tilted = self._log_masses - min(rate, 0.0) * edges[1:]
        matters = tilted > tilted.max(axis=1, keepdims=True) - _NEGLIGIBLE_HAZARD
        return float(edges[np.flatnonzero(matters.any(axis=0)).max(initial=0) + 1])

    def matrices(self, z: float = 0.0) -> Array:
        """(kernel, node, node of entry): each integral, times the weight of its node."""
        tick()
        grid, folded = self.grid, _Folded(self, z)
        births = self._births()
        ages = folded.edges
        nodes = ages[:-1, None] + np.diff(ages)[:, None] * (_RULE.nodes + 1) / 2
        series = folded(nodes, nodes >= folded.start) @ _RULE.to_series
        crossings = grid.panels * math.ceil(ages[-1] / self.period + 1)
        entries = (len(ages) + crossings) * len(_RULE.nodes)
        if entries * len(births.times) > _MOST_ENTRIES:
            raise Unfollowable(_TOO_LONG)
        total = np.zeros((len(series), grid.size, grid.size))
        rows = np.arange(len(births.times))
        for part in np.array_split(rows, 1 + len(rows) * entries // _ENTRIES_AT_ONCE):
            some = _Births(*(column[part] for column in births))
            integrals, entered = self._follow(some, folded, series), some.people.any(axis=0)
            total[..., entered] += integrals.swapaxes(1, 2) @ some.people[:, entered]
        return total

    def _births(self) -> _Births:
        """Quadrature over the time of entry. It is cut where a break in age meets a panel's end."""
        grid, period = self.grid, self.period
        lags = (self.breaks if len(self.breaks) <= _MOST_BREAKS else self.breaks[-1:]) % period
        if self._time_scale < (widest := np.diff(grid.edges).max()):
            lags = np.append(lags, self._time_scale * _SETTLING)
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
        """(kernel, birth, node): what one entrant at each of `births` adds to each node.

        `series` (kernel, piece, term) holds the folded kernels. An entrant counts at the nodes of
        the panels while it stays, at each pulse that it meets, and where its deadline comes.
        """
        grid, segments = self.grid, self._segments(births, folded, series)
        within, at_cuts = self._seasonal_hazard(segments)
        integrals = np.zeros((len(series), len(births.times), grid.size))
        integrals[..., grid.flowing] = self._on_panels(
            births, folded, series, segments, within, at_cuts
        )

        def escaped(ages: Array) -> Array:
            """The logarithm of the seasons' factor, at `ages` (birth, any) among the cuts."""
            if not self._swings:
                return np.zeros(ages.shape)
            found = [np.interp(*parts) for parts in zip(ages, segments.cuts, at_cuts, strict=True)]
            return -np.maximum(found, -_MOST_DEFICIT)

        pulses, periods = np.arange(len(grid.instants.times)), round(folded.edges[-1] / self.period)
        for turn in range(periods + 1 if pulses.size else 0):
            ages = grid.instants.times + turn * self.period - births.times[:, None]
            later = turn * len(pulses) + pulses - births.passed[:, None]
            due = (later >= 0) & (later < len(pulses) * periods) & (grid.instants.flows != DEADLINE)
            logs = self._spared(turn, pulses, births.passed[:, None]) + escaped(ages)
            # At the very age where the folding starts, only the order of the pulses can tell.
            repeating = later[due] >= len(pulses) * (periods - 1)
            # A stay that ends at the very time of a pulse has ended before it.
            sizes = folded(ages[due].clip(0), repeating, SAME_TIME * self.period)
            integrals[..., grid.flowing.stop :][:, due] += sizes * np.exp(logs[due])
        if self.stay.deadline.any():
            left = folded.last * np.exp(escaped(np.full((len(births.times), 1), folded.deadline)))
            landing = left * self._landing(births, folded.deadline)
            integrals += self.stay.deadline[:, None, None] * landing
        return integrals

    def _segments(self, births: _Births, folded: _Folded, series: Array) -> _Segments:
        """Cut each entrant's life wherever it passes into another piece of age, or panel."""
        grid, period, born = self.grid, self.period, births.times[:, None]
        turns = period * np.arange(math.ceil(folded.edges[-1] / period) + 1)
        ends = np.add.outer(turns, grid.edges[:-1]).ravel()
        oldest = folded.edges[np.flatnonzero(series.any(axis=(0, 2))).max(initial=0) + 1]
        cuts = np.sort(np.hstack([np.tile(folded.edges, (len(born), 1)), ends - born]), axis=1)
        cuts = cuts.clip(0, max(oldest, folded.deadline * self.stay.deadline.any()))
        birth, rank = np.nonzero(np.diff(cuts) > 0)
        half = (cuts[birth, rank + 1] - cuts[birth, rank]) / 2
        middle = cuts[birth, rank] + half
        turn, phase = np.divmod(born[birth, 0] + middle, period)
        panel, in_time = _basis_on(grid.edges, phase, half, grid.order)
        passed = np.searchsorted(grid.instants.times, np.asarray(phase))
        spared = self._spared(turn, passed, births.passed[birth])
        return _Segments(cuts, birth, rank, middle, half, panel, in_time, spared)

    def _seasonal_hazard(self, segments: _Segments) -> tuple[Array, Array]:
        """∫ σ · (the environment less its mean), along each life.

        Returns it from the start of each segment (segment, node), and from birth (birth, cut).
        """
        cuts, half = segments.cuts, segments.half[:, None]
        ages = segments.middle[:, None] + half * _RULE.nodes
        excess, at_cuts = np.zeros(ages.shape), np.zeros(cuts.shape)
        for rate, _, swing in self._swings:
            in_time = (segments.in_time @ swing[segments.panel, :, None])[..., 0]
            excess += rate(ages) * in_time * half
        at_cuts[segments.birth, segments.rank + 1] = excess @ _RULE.weights
        at_cuts = np.cumsum(at_cuts, axis=1)
        # The kernels under the mean hazard underflow, though a mild season leaves people alive.
        if (deep := at_cuts < -_UNDERFLOWING_DEFICIT).any():
            average = sum(mean * rate.cumulative(cuts[deep]) for rate, mean, _ in self._swings)
            if (average + at_cuts[deep]).min() < _HAZARD_BY_THEN:
                raise Unfollowable(
                    "ends very fast in some seasons, and hardly at all in others. Soften that"
                )
        return excess @ _RULE.to_integral, at_cuts

    def _on_panels(
        self,
        births: _Births,
        folded: _Folded,
        series: Array,
        segments: _Segments,
        within: Array,
        at_cuts: Array,
    ) -> Array:
        """(kernel, birth, flowing node): each kernel's moments in time, summed over each panel."""
        grid, count = self.grid, len(births.times)
        at_start = segments.log_spared - at_cuts[segments.birth, segments.rank]
        logs = np.minimum(at_start[:, None] - within, _MOST_DEFICIT)
        weights = np.exp(logs) * segments.half[:, None] * _RULE.weights
        piece, in_age = _basis_on(folded.edges, segments.middle, segments.half, len(_RULE.nodes))
        values = (in_age @ series.transpose(1, 2, 0)[piece]) * weights[..., None]
        moments = values.swapaxes(1, 2) @ segments.in_time  # segment, kernel, term
        place = segments.birth * grid.panels + segments.panel
        by_panel = sum_by(place, moments.transpose(1, 2, 0), count * grid.panels)
        return (by_panel.swapaxes(1, 2) @ grid.rule.to_series.T).reshape(len(series), count, -1)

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

    That period begins at the age `start`. `last` people end their stay at the age `deadline`,
    folded in the same way.
    """

    def __init__(self, cohorts: Cohorts, z: float) -> None:
        stay, period = cohorts.stay, cohorts.period
        self.cohorts, self.z = cohorts, z
        self.rate = z + cohorts._pulse_rate  # at which later periods count less
        needed = cohorts.oldest_needed(self.rate)
        # In a trough, the oldest cases may be all that is left of a season.
        count = int(np.searchsorted(stay.edges, needed + period * cohorts.is_cut_off))
        edges = stay.edges[: count + 1]
        self.end = end = float(edges[-1])
        # A seasonal hazard that varies with age repeats only beyond the table: fold from there.
        ageing = any(rate.constant is None for rate, _, _ in cohorts._swings)
        self.start = start = period * math.ceil(end / period) * ageing
        self.turns = math.ceil((end - start) / period) + 1
        discount = abs(z) * (start + period)
        even = np.linspace(0, start + period, 2 + int(discount / _HAZARD_PER_PIECE))
        if stay.decay and stay.beyond.any():
            span = min(start + period - end * ageing, DEEPEST_HAZARD / stay.decay)
            step = _HAZARD_PER_PIECE / (stay.decay + abs(z))
            edges = np.append(edges, end + np.arange(0, span, step))
        grid = with_edges(even, np.append(edges, start) if ageing else edges % period)
        self.edges = grid[np.append(True, np.diff(grid) > SAME_POINT * grid[1:])]
        self.edges[-1] = start + period
        if self.turns * len(self.edges) * len(_RULE.nodes) > _MOST_ENTRIES:
            raise Unfollowable(_TOO_LONG)
        skipped = 0.0 if ageing else period * max(math.ceil(end / period - SAME_TIME) - 1, 0)
        self.deadline = end - skipped
        self.last = math.exp(stay.log_survival[-1] - z * end - cohorts._pulse_rate * skipped)

    def __call__(self, ages: Array, repeating: np.ndarray, nudge: float = 0.0) -> Array:
        """(kernel, ...) at these `ages`, of which those in the last period are `repeating`.

        A jump that comes within `nudge` has already come.
        """
        cohorts, stay, period = self.cohorts, self.cohorts.stay, self.cohorts.period
        flat, repeating = ages.ravel(), repeating.ravel()
        total = np.zeros((len(stay.weights), len(flat)))
        turns = np.arange(self.turns if self.end else 0)
        for part in np.array_split(turns, 1 + len(turns) * len(flat) // _ENTRIES_AT_ONCE):
            later = flat + period * part[:, None]
            tabulated = later + nudge < self.end
            turn, point = np.nonzero(tabulated & (repeating | (part[:, None] == 0)))
            piece, place = locate(stay.edges, later[turn, point])
            logs = stay.log_survival[piece] - self.rate * period * part[turn]
            scale = np.exp(logs - self.z * flat[point])
            values = np.array([evaluate(series, piece, place) for series in cohorts._series])
            total += sum_by(point, values * scale, len(flat))
        # Beyond the table the rates are constant, and the periods add up as a geometric series.
        if stay.decay is not None and stay.beyond.any():
            first = np.ceil((self.end - nudge - flat) / period).clip(0) * period * repeating
            logs = stay.log_survival[-1] - stay.decay * (flat + first - self.end)
            logs = np.where(flat + first + nudge >= self.end, logs, -math.inf)
            repeats = np.where(repeating, -1 / math.expm1(-(stay.decay + self.rate) * period), 1.0)
            discounted = np.exp(logs - self.z * flat - self.rate * first)
            total += stay.beyond[:, None] * discounted * repeats
        return total.reshape(len(total), *ages.shape)
