"""Densities in age, rebuilt along characteristics from the inflows and hazards of a solution."""

from __future__ import annotations

import math

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.polynomials import TO_COEFFICIENTS, Curve, fit, gauss_points, with_edges
from agemodels._numerics.tolerances import ROUND_OFF, SAME_STOP, TINY
from agemodels._solver.cohorts.tracer import Tracer
from agemodels._solver.solution import Solution
from agemodels._system.state import Past, Profile, State

_THINNEST = 1e-9  # as a share of its age, the narrowest step that ages can still resolve
_NEGLIGIBLE_COHORT, _NEGLIGIBLE_TAIL = 1e-16, 1e-20  # shares of a state that a profile leaves out
_TRACING_NOISE = 1e-3  # of rtol, in a density that a tracer finds
_MOST_JUMPS = 8  # in the inflow, that a profile lists as breaks. A later run stops for each
_YOUNG_EDGES = 1e-3  # edges below this share of the last only resolve a singularity of the kernels


class Characteristics:
    """u(t, a) = (the density on entry, or at time 0) × (the share that has stayed).

    Where people keep their age or cohorts are followed, a `tracer` solves for that share.
    """

    def __init__(self, solution: Solution, state: int) -> None:
        self.solution, problem = solution, solution.problem
        self.state, self.stay = state, problem.stays[state]
        self.b = problem.block_of.get(state, -1)
        self.block = problem.blocks[self.b] if self.b >= 0 else None
        self.inflow = solution.births(state)
        self.initial = problem.initial._profile(state)
        # What the profile's pieces must follow
        self.origins, self.end, self.noise = [self.initial], math.inf, 0.0
        self.edges = self.breaks = np.empty(0)
        if self.block:
            self.edges, self.breaks = self.block.kernels.edges, self.block.kernels.breaks
            self.end = math.inf if self.block.kernels.final_exit is None else self.block.end
        self.tracer: Tracer | None = None
        if self.stay.in_cohorts or self.stay.clock:
            clock = self.stay.clock or [state]
            if clock[0] not in solution.tracers:
                solution.tracers[clock[0]] = Tracer(solution, clock)
            self.tracer = tracer = solution.tracers[clock[0]]
            clock_group, self.noise = tracer.clock_group, _TRACING_NOISE * problem.rtol
            self.member, self.origins = clock_group.states.index(state), clock_group.profiles
            self.edges = clock_group.edges
            self.breaks = clock_group.breaks
            self.end = clock_group.last_age
        columns = problem.network.fluxes["recorded_as"][self.stay.modulated]
        self.hazards = solution.record.hazard[:, columns]
        # Running totals over the log of pulses. One that takes everybody has no logarithm.
        thinnings = solution.log.thinnings
        self._pulse_times = np.array([thinning.time for thinning in thinnings])
        shares = np.array([0.0, *(x.share if x.flux.source == state else 0.0 for x in thinnings)])
        self._emptied = np.cumsum(shares == 1)
        self._log_spared = np.cumsum(np.log1p(-np.where(shares < 1, shares, 0.0)))

    @property
    def has_cohorts(self) -> bool:
        """Whether some people all share one age, from the start or by a jump."""
        arrivals = (jump.flux.share_into(self.state) for jump in self.solution.log.jumps)
        return any(len(profile.cohorts) for profile in self.origins) or any(arrivals)

    def density(self, times: Array, ages: Array) -> Array:
        """At pairs of a time and an age, given as flat arrays."""
        times = self.solution.snapped(times)[0]
        if self.tracer:
            return self.tracer.densities(times, ages)[:, self.member].copy()
        earlier = (ages > times) | (times == 0)
        values = np.empty(ages.shape)
        values[earlier] = self.initial.density((ages - times)[earlier])
        values[~earlier] = self.inflow((times - ages)[~earlier])
        present = values != 0
        values[present] *= self._staying(times[present], ages[present])
        if self._pulse_times.size:
            values *= self._spared(self._pulse_times.searchsorted(times - ages), times)
        return values

    def _spared(self, first: np.ndarray, times: Array | float) -> Array:
        """The share that is left by the pulses in the log from `first` on, before `times`."""
        last = np.maximum(self._pulse_times.searchsorted(times), first)
        spared: Array = np.exp(self._log_spared[last] - self._log_spared[first])
        return np.where(self._emptied[last] == self._emptied[first], spared, 0.0)

    def _arrivals(self, time: float, steps: Array, thin: np.ndarray) -> Array:
        """The cohorts that have come by `time`, as rows of (time, people, first pulse to meet).

        The arrivals of a step that is too `thin` for ages to resolve count as one.
        """
        rows = [
            (jump.time, jump.people * share, jump.thinnings)
            for jump in self.solution.log.jumps
            if (jump.time < time if jump.flux.is_pulse else jump.time <= time)
            and not jump.flux.keep_age
            and (share := jump.flux.share_into(self.state))
        ]
        people = self.inflow.coefficients[: len(thin), 0] * np.diff(np.minimum(steps, time))
        squeezed = np.array([steps[:-1], people, self._pulse_times.searchsorted(steps[1:])])
        return np.vstack([*rows, squeezed.T[thin]])

    def _cohorts(self, time: float, steps: Array, thin: np.ndarray) -> Array:
        """The point masses at `time`, as rows of (age, people)."""
        if self.tracer:
            members = (Characteristics(self.solution, s) for s in self.tracer.clock_group.states)
            arrivals = [member._arrivals(time, steps, thin) for member in members]
            ages, people = self.tracer.cohorts(time, arrivals)
            return np.column_stack([ages, people[:, self.member]])
        initial = [(-age, people, 0) for age, people in self.initial.cohorts]
        entered, people, first = np.vstack([*initial, self._arrivals(time, steps, thin)]).T
        ages, people = time - entered, people * self._spared(first.astype(int), time)
        people *= self._staying(np.full(len(ages), time), ages)
        people[ages >= self.end - 2 * SAME_STOP * time] = 0.0
        return np.column_stack([ages, people])

    def _log_survival(self, ages: Array) -> Array:
        if self.block:
            return self.block.log_survival(ages)
        return -ages * sum(rate.constant or 0.0 for rate in self.stay.exit_rates)

    def _staying(self, times: Array, ages: Array) -> Array:
        """The share of a cohort that is left, since it entered or since time 0."""
        with np.errstate(invalid="ignore"):
            logs = self._log_survival(ages) - self._log_survival(np.maximum(ages - times, 0.0))
        if self.stay.modulated:
            total = self.solution.curve(self.hazards.sum(axis=1)).integral
            logs -= total(times) - total(np.maximum(times - ages, 0.0))
        return np.nan_to_num(np.exp(logs))

    def profile(self, time: float, size: float) -> Profile:
        """The age profile at one time, as polynomials that no longer need the solution."""
        time = float(self.solution.snapped(np.array([time]))[0][0])
        steps = self.solution.edges[: np.searchsorted(self.solution.edges, time) + 1]
        width = np.diff(np.minimum(steps, time))
        thin = width < _THINNEST * (time - steps[:-1])
        cohorts = self._cohorts(time, steps, thin)
        cohorts = cohorts[cohorts[:, 1] > _NEGLIGIBLE_COHORT * size]

        def sample(ages: Array) -> tuple[Array, Array]:
            values = self.density(np.full(ages.size, time), ages.ravel()).reshape(ages.shape)
            step = np.searchsorted(steps, time - ages.mean(axis=1)) - 1
            values[(step >= 0) & thin[np.clip(step, 0, len(thin) - 1)]] = 0.0
            rounding = 10 * ROUND_OFF * time * np.ptp(values, axis=1)
            slack = (2.5 * ROUND_OFF * size + rounding) / np.maximum(np.ptp(ages, axis=1), TINY)
            return values[None], slack + self.noise * np.abs(values).max(axis=1)

        jumped = [jump.time for jump in self.solution.log.jumps]
        jumps = time - np.union1d(self.solution.problem.stops, jumped)
        initial = (time + profile.breaks for profile in self.origins)
        breaks = np.concatenate([jumps[jumps > 0][-_MOST_JUMPS:], [time], *initial])
        grid = self._grid(time, np.concatenate([time - steps, breaks]))
        points, weights = gauss_points(grid)
        masses = np.abs(sample(points)[0][0] * weights).sum(axis=1)
        count = int(np.sum(np.cumsum(masses[::-1]) > _NEGLIGIBLE_TAIL * masses.sum()))
        if not count:
            return Profile(cohorts=cohorts)
        fitted = fit(sample, grid[: count + 1])
        curve = Confined(fitted.edges, fitted.values[0] @ TO_COEFFICIENTS)
        return Profile(curve, fitted.edges, cohorts, np.unique(breaks[breaks <= grid[count]]))

    def _grid(self, time: float, ages: Array) -> Array:
        initial = time + np.concatenate([[0.0], *(profile.edges for profile in self.origins)])
        edges = self.edges[self.edges > _YOUNG_EDGES * self.edges.max(initial=0.0)]
        parts = ages, initial, initial.max() * 0.5 ** np.arange(1, 4), edges
        ages = np.concatenate([*parts, self.breaks, time + self.breaks])
        return with_edges(np.array([0.0, min(initial.max(), self.end)]), ages)


class Confined(Curve):
    """A curve that is 0 beyond its last edge."""

    def __call__(self, points: Array) -> Array:
        return np.where(points <= self.edges[-1], super().__call__(points), 0.0)


class Snapshot(State):
    """The population at one time of a run. Profiles are worked out when first asked for."""

    _has_past = _has_time = True

    def __init__(self, solution: Solution, elapsed: float, sizes: Array) -> None:
        super().__init__(solution.problem.system, sizes, solution.problem.start + elapsed)
        self._solution, self._elapsed = solution, elapsed
        self._profiles: dict[int, Profile] = {}

    def _profile(self, state: int) -> Profile:
        # Oldest first, so that a long chain of restarts needs no recursion.
        waiting: list[Snapshot] = []
        link: State = self
        while isinstance(link, Snapshot) and state not in link._profiles:
            waiting.append(link)
            link = link._solution.problem.initial
        for link in reversed(waiting):
            characteristics = Characteristics(link._solution, state)
            size = link._sizes[state]
            link._profiles[state] = (
                characteristics.profile(link._elapsed, size)
                if link._elapsed
                else characteristics.initial
            )
        return self._profiles[state]

    def _past(self, state: int, reach: float) -> Past:
        solution, elapsed = self._solution, self._elapsed
        earlier = Past(np.zeros_like)
        if reach >= elapsed:
            earlier = solution.problem.initial._past(state, reach - elapsed)

        def size(ago: Array) -> Array:
            values, recent = earlier.size(np.maximum(ago - elapsed, 0.0)), ago < elapsed
            values[recent] = solution.sizes(elapsed - ago[recent])[:, state]
            return np.maximum(values, 0.0)

        jumps = np.append(solution.problem.stops, [jump.time for jump in solution.log.jumps])
        edges, breaks = (elapsed - times[times <= elapsed] for times in (solution.edges, jumps))
        return Past(
            size,
            np.append(edges, elapsed + earlier.edges),
            np.unique(np.append(breaks, elapsed + earlier.breaks)),
        )
