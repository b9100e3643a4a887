"""`Run`, the result of a simulation, and the checks on a request for one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from agemodels._analysis.forcing import InstantModel
from agemodels._analysis.generation_interval import one_generation
from agemodels._analysis.generations import Invasion
from agemodels._language.errors import check_memory, warn_of_input
from agemodels._language.forms import Array, increasing, is_number, non_negative
from agemodels._numerics.progress import showing_progress
from agemodels._numerics.tolerances import SAME_POINT
from agemodels._system.state import Portable, State, checked_ages
from agemodels._system.system import System

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from agemodels._solver.control import Result

_DEFAULT_OUTPUTS = 601
_INTERVAL_RTOL = 1e-10  # bounds sizes, and a density is a flow, which loses two or three digits
_PAST_LAST_AGE = 1.01  # so that a jump at the last age asked for is read as one at any other


class Run(Portable):
    """A simulation. With groups, every array gains a last axis, the group.

    Attributes
    ----------
    t : array
        The output times.
    error : float
        An estimate, on the safe side, of the largest error in any size relative to its peak.
    stopped : bool
        Whether `until` ended it.
    """

    def __init__(self, result: Result) -> None:
        self.t, self.error, self.stopped = result.times, result.error, result.solution.stopped
        self._solution, self._sizes = result.solution, result.sizes
        self._system = result.solution.problem.system

    def __getitem__(self, name: str) -> Array:
        """The size of a compartment, `Total` or `Memory` at each time."""
        sizes: Array = self._system.shaped(self._sizes[:, self._system.named(name)])
        return sizes

    def density(self, name: str, ages: ArrayLike) -> Array:
        """People per unit of age: (time, age).

        People who were given as a number all share one age. They count in the size, but have no
        density and are left out here.
        """
        from agemodels._solver.density import Characteristics

        states = self._system.states(name)
        needed = 16 * len(self.t) * np.size(ages) * len(states)
        check_memory(needed, f"the density of {name!r}", "Ask for fewer ages or times.")
        points = checked_ages(ages)
        values = np.empty((len(self.t), points.size, len(states)))
        chunk = max(1, 200_000 // max(points.size, 1))
        for k, state in enumerate(states):
            lines = Characteristics(self._solution, state)
            for first in range(0, len(self.t), chunk):
                times, grid = np.meshgrid(self.t[first : first + chunk], points, indexing="ij")
                found = lines.density(times.ravel(), grid.ravel()).reshape(grid.shape)
                values[first : first + chunk, :, k] = np.maximum(found, 0.0)
        shaped: Array = self._system.shaped(values.reshape(len(self.t), *points.shape, len(states)))
        return shaped

    def flow(self, source: str | None, to: str | None) -> Array:
        """People per unit of time who go from `source` to `to`, by all flows together.

        `None` is the outside: ``flow(None, "S")`` is recruitment and ``flow("I", None)`` is loss.
        People who move in an instant, in a `Pulse` or as a cohort that ends a `Fixed` stay, are
        left out; `cumulative` counts them.
        """
        routes = self._routes(source, to)
        return self._by_group([self._solution.flow(self.t, *route) for route in routes])

    def cumulative(self, source: str | None, to: str | None) -> Array:
        """The people who have gone from `source` to `to` since the start, by flows or at once.

        `None` is the outside, as in `flow`.
        """
        return np.cumsum(self._moved(source, to), axis=0)

    def counts(self, source: str | None, to: str | None) -> Array:
        """The people who go from `source` to `to` between each output and the next.

        These are the increments of `cumulative`, but keep their digits in an outbreak's tail.
        """
        return self._moved(source, to)[1:]

    def _moved(self, source: str | None, to: str | None) -> Array:
        routes = self._routes(source, to)
        return self._by_group([self._solution.moved(self.t, *route) for route in routes])

    def peak(self, name: str) -> tuple[Any, Any]:
        """When a compartment is largest, between the outputs or on one, and its size then.

        With groups, each of the two is an array. If the size jumps then, it is the larger side's.
        """
        times, sizes = np.array([self._solution.peak(s) for s in self._system.named(name)]).T
        return self._system.shaped(times), self._system.shaped(sizes)

    def rt(self) -> Array:
        """The instantaneous reproduction number at each time: one number, even with groups.

        It counts the cases that one case would cause if the susceptibles, the forcing, the
        feedbacks and the transmission per case stayed as they are, and no further pulse came.
        """
        model, numbers = InstantModel(self._system), np.empty(len(self.t))
        with showing_progress("rt", len(self.t)) as meter:
            for k in range(len(self.t)):
                numbers[k] = model.invasion(self._state_at(k)).r0()
                meter.move_to(k + 1)
        return numbers

    def _routes(self, source: str | None, to: str | None) -> list[tuple[int | None, set[int]]]:
        """For each group, the state that is entered and those from which it may be."""
        system = self._system
        sources = {-1} if source is None else set(system.states(source))
        routes: list[tuple[int | None, set[int]]]
        if to is None:
            routes = [(None, {state}) for state in sorted(sources)]
        else:
            routes = [(state, sources) for state in system.states(to)]
        fluxes = [*system.fluxes, *system.pulses, *system.zero_stays.exits.values()]
        leaving = [flux for flux in fluxes if flux.source in sources or flux.legs]
        if not any(f.share_between(sources, target) for f in leaving for target, _ in routes):
            raise ValueError(f"the model has no flow from {source!r} to {to!r}.")
        return routes

    def _by_group(self, columns: list[Array]) -> Array:
        shaped: Array = self._system.shaped(np.maximum(np.stack(columns, axis=-1), 0.0))
        return shaped

    @cached_property
    def final(self) -> State:
        """The population at the last time. Pass it to `simulate` to carry on."""
        return self._state_at(-1)

    def at(self, t: float) -> State:
        """The population, like `final`, at any time of the run, counted as in `Run.t`."""
        from agemodels._solver.density import Snapshot

        time, end = non_negative(t, "the time t"), float(self.t[-1])
        if time > end * (1 + SAME_POINT):
            raise ValueError(
                f"the time t is {time:.10g}, but the run ends at {end:.10g}. Times count from the "
                "start of the run, as in run.t."
            )
        time = min(time, end)
        sizes = np.maximum(self._solution.sizes(np.array([time]))[0], 0.0)
        return Snapshot(self._solution, time, sizes)

    def _state_at(self, k: int) -> State:
        from agemodels._solver.density import Snapshot

        return Snapshot(self._solution, float(self.t[k]), self._sizes[k].copy())

    def to_pandas(self) -> pd.DataFrame:
        """The sizes, a row for each time. With groups the columns are (compartment, group)."""
        import pandas as pd

        names, labels = list(self._system.compartments), self._system.groups.labels
        columns = pd.Index(names)
        if labels is not None:
            columns = pd.MultiIndex.from_product([names, labels], names=["compartment", "group"])
        sizes = self._sizes[:, self._system.holds_people]
        return pd.DataFrame(sizes, pd.Index(self.t.copy(), name="t"), columns)

    def plot(self, names: str | Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
        """Plot sizes against time: all of them summed over groups, or one compartment by group."""
        from agemodels._display.runs import plot_sizes

        names = self._system.compartments if names is None else names
        sizes = {name: self[name] for name in ([names] if isinstance(names, str) else names)}
        return plot_sizes(self.t, sizes, self._system.groups.labels, ax)

    def plot_density(
        self, name: str, ages: ArrayLike | None = None, ax: Axes | None = None
    ) -> Axes:
        """Show a compartment's density over time and age, summed over groups."""
        from agemodels._display.runs import plot_density

        points = self._lived_ages(name) if ages is None else increasing(ages, "ages")
        states, fluxes = self._system.states(name), self._system.fluxes + self._system.pulses
        kept = any(f.keep_age and target in states for f in fluxes for target, _ in f.targets)
        return plot_density(self.t, points, self._total_density(name, points), name, kept, ax)

    def _total_density(self, name: str, ages: Array) -> Array:
        return self.density(name, ages).reshape(len(self.t), len(ages), -1).sum(axis=-1)

    def _lived_ages(self, name: str) -> Array:
        """Ages that hold all but the oldest hundredth of the time lived in a compartment."""
        initial, states = self._solution.problem.initial, range(self._system.size)
        ends = [initial._profile(state).edges.max(initial=0.0) for state in states]
        oldest = self._solution.edges[-1] + max(ends)
        trial = oldest * np.geomspace(1e-6, 1, 100)
        lived = np.cumsum(self._total_density(name, trial).sum(axis=0) * trial)
        if lived[-1] > 0:
            oldest = trial[min(np.searchsorted(lived, 0.99 * lived[-1]) + 1, len(trial) - 1)]
        return np.linspace(0.0, oldest, 200)

    def __repr__(self) -> str:
        names = ", ".join(self._system.compartments)
        return f"<Run of {names}: {len(self.t)} times from {self.t[0]:g} to {self.t[-1]:g}>"


def simulate(
    system: System, initial: State, t: Any, rtol: float, start: float | None, until: Any = None
) -> Run:
    """Check the request and solve it."""
    # The solver imports numba, which takes a while and which analysis never needs.
    from agemodels._solver.control import solve
    from agemodels._solver.problem import Problem
    from agemodels._solver.stopping import stopping_rule

    if not is_number(rtol):
        raise TypeError(f"rtol must be a number, not {rtol!r}.")
    if not 0 < rtol < 1:
        raise ValueError(f"rtol is {rtol}. It must lie between 0 and 1, as 1e-6 does.")
    times, start = checked_request(system, initial, t, start)
    rule = None if until is None else stopping_rule(system, until)
    # A run that ends at 0 still needs a step from which to read its flows.
    problem = Problem(system, initial, start, float(times[-1]) or 1e-9, float(rtol), rule)
    result = solve(problem, times, float(rtol))
    if result.solution.stopped and is_number(t):
        times = _output_times(result.times[-1])
        result = result._replace(times=times, sizes=np.maximum(result.solution.sizes(times), 0.0))
    return Run(result)


def generation_interval(invasion: Invasion, ages: ArrayLike) -> Array:
    """The density at `ages`, from a run of one generation of cases."""
    points = checked_ages(ages)
    cases, counter = one_generation(invasion)
    end = np.array([_PAST_LAST_AGE * points.max(initial=0.0)])
    solution = simulate(cases._system, cases, end, _INTERVAL_RTOL, None)._solution
    for jump in solution.log.jumps:
        if jump.flux.share_into(counter):
            raise ValueError(
                f"the generation interval has no density: by {cases._system.names[jump.flux.flow]} "
                f"a share of the intervals is exactly {jump.time:.6g}."
            )
    return np.maximum(solution.flux_into(counter, range(counter))(points), 0.0)


def checked_request(
    system: System, initial: State, t: Any, start: float | None
) -> tuple[Array, float]:
    """The output times, and the time that forcing sees at the start."""
    count = len(t) if isinstance(t, Sequence) else np.size(t)
    what = f"{count} output times for {system.size} compartments and groups"
    check_memory(8.0 * count * (5 * system.size + 4), what, "Ask for fewer times in t.")
    times = _output_times(t)
    _refuse_empty_denominators(system, initial._sizes)
    start = initial.time if start is None else non_negative(start, "start")
    _warn_of_absolute_times(times[-1:] if is_number(t) else times, start)
    return times, start


def _warn_of_absolute_times(times: Array, start: float) -> None:
    """Times that carry on from `start`, and not from 0, were probably read off the same clock."""
    lead, spacing = times[0] - start, float(np.diff(times[:3]).max(initial=0.0))
    carry_on = spacing > 0 and lead <= 1.001 * spacing and start > 2 * spacing
    are_years = start >= 1000 and start < times[-1] < 1.1 * start
    if lead >= -1e-12 * start and (carry_on or are_years):
        warn_of_input(
            f"t counts from the start of the run, so t = {times[-1]:g} lies that long after the "
            f"start at {start:g}, at time {start + times[-1]:g}. If t holds readings of the same "
            f"clock, subtract {start:g} from it. If it is meant, include 0 in t to say so."
        )


def _refuse_empty_denominators(system: System, sizes: Array) -> None:
    """An empty group adds no pressure, but a pressure shared among nobody is infinite."""
    empty = [
        k for k, among in enumerate(system.denominators) if not sizes[list(among.states)].any()
    ]
    for flux in system.fluxes if empty else ():
        if flux.pressure is not None and sizes[flux.source]:
            for r in flux.pressure.infectivities[np.isin(flux.pressure.denominators, empty)]:
                if sizes[carrier := system.infectivities[r].state]:
                    raise ValueError(
                        f"{system.describe(carrier)} infects {system.describe(flux.source)}, but "
                        "the compartments in among= start empty, so the pressure is infinite. "
                        "List in among= everyone who mixes."
                    )


def _output_times(t: Any) -> Array:
    if is_number(t):
        if not 0 < t < math.inf:
            raise ValueError(f"the end time t is {t}. It must be finite and above 0.")
        return np.linspace(0.0, float(t), _DEFAULT_OUTPUTS)
    times = increasing(t, "the output times t")
    if times[0] < 0 or times[-1] == math.inf:
        raise ValueError("the output times t must be finite and 0 or more: a run starts at 0.")
    return times
