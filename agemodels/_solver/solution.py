"""The steps of one pass, and sizes and fluxes at any time between them."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.polynomials import Curve, turning_places
from agemodels._numerics.radau import RadauRule
from agemodels._numerics.tolerances import ROUND_OFF, SAME_POINT
from agemodels._solver.arrays import StepRecord
from agemodels._solver.problem import Problem
from agemodels._system.fluxes import Flux

_SIZES_AT_ONCE = 20_000  # that are interpolated together, within the processor's cache


class Jump(NamedTuple):
    """People who leave by a flux all at once, after the first `thinnings` entries of the log."""

    time: float
    flux: Flux
    people: float
    thinnings: int


class Thinning(NamedTuple):
    """A pulse takes this share of everyone in its source."""

    time: float
    flux: Flux
    share: float


@dataclass
class Log:
    """What happened between steps, in order, and the sizes just before each time of pulses."""

    jumps: list[Jump] = field(default_factory=list)
    thinnings: list[Thinning] = field(default_factory=list)
    before_pulses: dict[float, Array] = field(default_factory=dict)


@dataclass
class Solution:
    """At the time of a jump, cohorts have ended their stay, but pulses are yet to come.

    `last` holds the sizes at the very end. If the run was `stopped`, that is before its span ends.
    """

    problem: Problem
    rule: RadauRule
    record: StepRecord
    log: Log
    last: Array
    stopped: bool = False
    tracers: dict[int, Any] = field(default_factory=dict)  # by a clock's first state

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"tracers": {}}

    @cached_property
    def edges(self) -> Array:
        """The times at which steps begin and end."""
        return np.concatenate([[0.0], self.record.times[:, 1]])

    @cached_property
    def peaks(self) -> Array:
        """The largest size of each state."""
        in_steps = self.record.sizes.max(axis=0).max(axis=1)
        peaks: Array = np.max([in_steps, self.last, *self.log.before_pulses.values()], axis=0)
        return peaks

    @cached_property
    def pulse_times(self) -> Array:
        """The times at which pulses came."""
        return np.array(list(self.log.before_pulses), dtype=float)

    def snapped(self, times: Array) -> tuple[Array, np.ndarray]:
        """`times`, with those that are a pulse's but for round-off made so, and which they are."""
        if not self.pulse_times.size:
            return times, np.zeros(times.shape, dtype=bool)
        slack = SAME_POINT * (self.problem.start + times)
        nearest = self.pulse_times.take(self.pulse_times.searchsorted(times - slack), mode="clip")
        at_pulse = np.abs(nearest - times) <= slack
        return np.where(at_pulse, nearest, times), at_pulse

    def sizes(self, times: Array) -> Array:
        """The size of every state: (times, states)."""
        sizes = np.empty((len(times), len(self.last)))
        for first in range(0, len(times), count := 1 + _SIZES_AT_ONCE // len(self.last)):
            part = slice(first, first + count)
            self._interpolate(times[part], sizes[part])
        sizes[times >= self.edges[-1]] = self.last
        if (system := self.problem.system).quantities:
            # A memory is a flow, which the first step has few digits of if it is very short.
            for state in system.feeding.keys() - system.instant_readings.keys():
                sizes[times == 0, state] = self.problem.initial._sizes[state]
        if self.log.before_pulses:
            times, at_pulse = self.snapped(times)
            for k in np.flatnonzero(at_pulse):
                sizes[k] = self.log.before_pulses[times[k]]
        return sizes

    def _interpolate(self, times: Array, sizes: Array) -> None:
        # An output that round-off alone puts before a jump belongs after it.
        times = np.minimum(times, self.edges[-1])
        steps = self.edges[1:-1].searchsorted(times * (1 + 10 * ROUND_OFF), side="right")
        start, end = self.edges[steps], self.edges[steps + 1]
        basis = self.rule.lagrange(np.maximum((times - start) / (end - start), 0.0))
        np.einsum("tsn,tn->ts", self.record.sizes.take(steps, axis=0), basis, out=sizes)

    def curve(self, stage_values: Array) -> Curve:
        """The function of time with these (steps, stages) values."""
        return Curve(self.edges, stage_values @ self.rule.to_series.T)

    def flux_into(self, target: int | None, sources: Container[int]) -> Curve:
        """The flow from `sources` that enters `target` or with None leaves."""
        shares = {
            f: share
            for f, flux in enumerate(self.problem.fluxes)
            if (share := flux.share_between(sources, target))
        }
        return self.curve(np.array(list(shares.values())) @ self.record.flux[:, list(shares)])

    def births(self, state: int) -> Curve:
        """The flow that enters a state at age 0."""
        shares = [0.0 if x.keep_age else x.share_into(state) for x in self.problem.fluxes]
        feeding = np.flatnonzero(shares)
        return self.curve(np.array(shares)[feeding] @ self.record.flux[:, feeding])

    def flow(self, times: Array, target: int | None, sources: Container[int]) -> Array:
        """That flow at `times`."""
        times, at_pulse = self.snapped(times)
        return self.flux_into(target, sources)(np.where(at_pulse, np.nextafter(times, 0), times))

    def moved(self, times: Array, target: int | None, sources: Container[int]) -> Array:
        """Its integral up to each time from the one before, or from the start.

        The people who made the same move in an instant are included.
        """
        times = self.snapped(times)[0]
        counts = self.flux_into(target, sources).integrals_between(np.append(0.0, times))
        counts = np.append(counts, 0.0)  # for the jumps that come after the last time
        before_pulses, after_events = np.nextafter(times, -1), times * (1 + 10 * ROUND_OFF)
        for time, flux, people, _ in self.log.jumps:
            if flux.source in sources or flux.legs:
                ends = before_pulses if flux.is_pulse else after_events
                counts[ends.searchsorted(time)] += people * flux.share_between(sources, target)
        return counts[:-1]

    def peak(self, state: int, sign: int = 1) -> tuple[float, float]:
        """The first time at which a state is largest, and its size. At a jump, both sides count.

        With the `sign` -1 it is the trough.
        """
        nodal, (starts, ends) = self.record.sizes[:, state], self.record.times.T
        found = [(time, sizes[state]) for time, sizes in self.log.before_pulses.items()]
        found.append((self.edges[-1], self.last[state]))
        series, top = sign * nodal @ self.rule.interpolate.T, (sign * nodal).max()
        # No Legendre polynomial exceeds 1, which rules out most steps.
        bounds = series[:, 0] + np.abs(series[:, 1:]).sum(axis=1)
        for k in np.flatnonzero(bounds >= top - SAME_POINT * abs(top)):
            places = np.append([0.0, 1.0], (turning_places(series[k]) + 1) / 2)
            times = starts[k] * (1 - places) + ends[k] * places
            found += zip(times, self.rule.lagrange(places) @ nodal[k], strict=True)
        times, sizes = np.maximum(found, 0.0).T
        extreme = sizes[np.argmax(sign * sizes)]
        return float(times[np.abs(sizes - extreme) <= SAME_POINT * extreme].min()), float(extreme)
