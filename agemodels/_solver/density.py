"""Densities in age, rebuilt along characteristics from the inflows and hazards of a solution."""

from __future__ import annotations

import numpy as np

from agemodels._language.forms import Array
from agemodels._solver.cohorts import exposures
from agemodels._solver.solution import Solution, share_of
from agemodels._system.curves import TO_COEFFICIENTS, Curve, fit, gauss_points, with_edges
from agemodels._system.state import Profile, State

_THINNEST = 1e-9  # as a share of its age, the narrowest step that ages can still resolve


class Characteristics:
    """u(t, a) = (the density on entry, or at time 0) × (the share that has stayed)."""

    def __init__(self, solution: Solution, state: int) -> None:
        self.solution, layout = solution, solution.layout
        self.state, self.stay = state, layout.stays[state]
        self.b = layout.block_of.get(state, -1)
        self.block = layout.blocks[self.b] if self.b >= 0 else None
        self.inflow = solution.flux_into(state)
        self.initial = layout.initial._profile(state)
        columns = layout.network.fluxes["recorded_as"][self.stay.hazards]
        self.hazards = solution.record.hazard[:, columns]
        # Running totals over the log of pulses. One that takes everybody has no logarithm.
        thinnings = solution.log.thinnings
        self._pulse_times = np.array([thinning.time for thinning in thinnings])
        shares = np.array([0.0, *(x.share if x.state == state else 0.0 for x in thinnings)])
        self._emptied = np.cumsum(shares == 1)
        self._log_spared = np.cumsum(np.log1p(-np.where(shares < 1, shares, 0.0)))

    @property
    def has_cohorts(self) -> bool:
        """Whether some people all share one age, from the start or by a jump."""
        arrivals = (share_of(jump.flux, self.state) for jump in self.solution.log.jumps)
        return bool(len(self.initial.cohorts)) or any(arrivals)

    def density(self, times: Array, ages: Array) -> Array:
        """At pairs of a time and an age, given as flat arrays."""
        times = self.solution.snapped(times)[0]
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

    def _arrivals(self, time: float) -> Array:
        """The cohorts that have come by `time`, as (age, people that pulses have left)."""
        rows = [
            (time - jump.time, jump.people * share, jump.thinnings)
            for jump in self.solution.log.jumps
            if (jump.time < time if jump.flux.kind == "pulse" else jump.time <= time)
            and (share := share_of(jump.flux, self.state))
        ]
        ages, people, thinnings = np.array(rows).reshape(-1, 3).T
        return np.column_stack([ages, people * self._spared(thinnings.astype(int), time)])

    def _log_survival(self, ages: Array) -> Array:
        if self.block:
            return self.block.log_survival(ages)
        return -ages * sum(rate.constant or 0.0 for rate in self.stay.exit_rates)

    def _staying(self, times: Array, ages: Array) -> Array:
        """The share of a cohort that is left, since it entered or since time 0."""
        with np.errstate(invalid="ignore"):
            logs = self._log_survival(ages) - self._log_survival(np.maximum(ages - times, 0.0))
        if self.stay.hazards and self.stay.by_cohort:
            logs -= self._exposure(times, ages)
        elif self.stay.hazards:
            total = self.solution.curve(self.hazards.sum(axis=1)).integral
            logs -= total(times) - total(np.maximum(times - ages, 0.0))
        return np.nan_to_num(np.exp(logs))

    def _exposure(self, times: Array, ages: Array) -> Array:
        solution, total = self.solution, np.zeros(ages.shape)
        assert self.block is not None
        # The tables stop short of those who were old enough to be alike from the start.
        born = np.maximum(times - ages, -self.block.alike_from)
        series = self.hazards @ solution.rule.to_series.T
        for (start, end), hazards in zip(solution.record.times.tolist(), series, strict=True):
            met = np.flatnonzero((born < end) & (times > start))
            until = np.minimum(times[met], end)
            reached, elapsed = until - born[met], until - start
            stages = series.shape[-1]
            rows = exposures(
                solution.layout, solution.scratch, stages, self.b, reached, elapsed, end - start
            )
            total[met] += rows @ hazards.ravel()
        return total

    def profile(self, time: float, size: float) -> Profile:
        """The age profile at one time, as polynomials that no longer need the solution."""
        time = float(self.solution.snapped(np.array([time]))[0][0])
        steps = self.solution.edges[: np.searchsorted(self.solution.edges, time) + 1]
        width = np.diff(np.minimum(steps, time))
        thin = width < _THINNEST * (time - steps[:-1])
        squeezed = np.array([time - steps[:-1], self.inflow.coefficients[: len(width), 0] * width])
        aged = self.initial.cohorts + np.array([time, 0.0])
        aged[:, 1] *= self._spared(np.zeros(len(aged), dtype=int), time)
        squeezed[1] *= self._spared(self._pulse_times.searchsorted(steps[1:]), time)
        cohorts = np.vstack([aged, self._arrivals(time), squeezed.T[thin]])
        cohorts[:, 1] *= self._staying(np.full(len(cohorts), time), cohorts[:, 0])
        if self.block and self.block.kernels.final_exit is not None:
            cohorts = cohorts[cohorts[:, 0] < self.block.end - 2e-11 * time]
        cohorts = cohorts[cohorts[:, 1] > 1e-16 * size]

        def sample(ages: Array) -> tuple[Array, Array]:
            values = self.density(np.full(ages.size, time), ages.ravel()).reshape(ages.shape)
            step = np.searchsorted(steps, time - ages.mean(axis=1)) - 1
            values[(step >= 0) & thin[np.clip(step, 0, len(thin) - 1)]] = 0.0
            rounding = 4e-15 * time * np.ptp(values, axis=1)
            return values[None], (1e-15 * size + rounding) / np.maximum(
                np.ptp(ages, axis=1), 1e-300
            )

        jumped = [jump.time for jump in self.solution.log.jumps]
        jumps = time - np.union1d(self.solution.layout.stops, jumped)
        breaks = np.concatenate([jumps[jumps > 0][-8:], [time], time + self.initial.breaks])
        grid = self._grid(time, np.concatenate([time - steps, breaks]))
        points, weights = gauss_points(grid)
        masses = np.abs(sample(points)[0][0] * weights).sum(axis=1)
        count = int(np.sum(np.cumsum(masses[::-1]) > 1e-20 * masses.sum()))
        if not count:
            return Profile(cohorts=cohorts)
        fitted = fit(sample, grid[: count + 1])
        curve = _Confined(fitted.edges, fitted.values[0] @ TO_COEFFICIENTS)
        return Profile(curve, fitted.edges, cohorts, np.unique(breaks[breaks <= grid[count]]))

    def _grid(self, time: float, ages: Array) -> Array:
        oldest = time + self.initial.edges.max(initial=0.0)
        ages = np.concatenate([ages, time + self.initial.edges, oldest * 0.5 ** np.arange(1, 4)])
        if self.block:
            kernels = self.block.kernels
            oldest = oldest if kernels.final_exit is None else min(oldest, self.block.end)
            edges = kernels.edges[kernels.edges > 1e-3 * kernels.edges[-1]]
            ages = np.concatenate([ages, edges, kernels.breaks, time + kernels.breaks])
        return with_edges(np.array([0.0, oldest]), ages)


class _Confined(Curve):
    """A curve that is 0 beyond its last edge."""

    def __call__(self, points: Array) -> Array:
        return np.where(points <= self.edges[-1], super().__call__(points), 0.0)


class Snapshot(State):
    """The population at one time of a run. Profiles are worked out when first asked for."""

    def __init__(self, solution: Solution, elapsed: float, sizes: Array) -> None:
        super().__init__(solution.layout.system, sizes, solution.layout.start + elapsed)
        self._solution, self._elapsed = solution, elapsed
        self._profiles: dict[int, Profile] = {}

    def _profile(self, state: int) -> Profile:
        # Oldest first, so that a long chain of restarts needs no recursion.
        waiting: list[Snapshot] = []
        link: State = self
        while isinstance(link, Snapshot) and state not in link._profiles:
            waiting.append(link)
            link = link._solution.layout.initial
        for link in reversed(waiting):
            lines = Characteristics(link._solution, state)
            size = link._sizes[state]
            link._profiles[state] = (
                lines.profile(link._elapsed, size) if link._elapsed else lines.initial
            )
        return self._profiles[state]
