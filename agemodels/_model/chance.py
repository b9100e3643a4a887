"""`Runs`, the result of `Model.sample`, and the checks on requests about chance."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from agemodels._analysis.generations import Invasion
from agemodels._language.forms import Array
from agemodels._model.run import checked_request, simulate
from agemodels._stochastic import branching
from agemodels._stochastic.ages import refuse_what_needs_densities, whole_people
from agemodels._system.starting import as_state
from agemodels._system.state import Portable, State
from agemodels._system.system import System

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_DRAWN_RTOL = 1e-4  # finer than a line is thick
_FEWEST_PEOPLE = 2  # in an average group of a computed state. Shares add up to about 1


class Runs(Portable):
    """Random runs of a model. Arrays hold whole numbers, by run, time and, with groups, group.

    Attributes
    ----------
    t : array
        The output times.
    seed : int
        Gives these runs again. If none was passed, it is the one that was chosen.
    """

    def __init__(
        self,
        initial: State,
        times: Array,
        start: float,
        seed: int,
        results: np.ndarray,
        routes: Mapping[tuple[str | None, str | None], int],
    ) -> None:
        self.t, self.seed = times, seed
        self._system, self._initial, self._start = initial._system, initial, start
        self._sizes, self._tallies = np.split(results, [self._system.size], axis=-1)
        self._routes = routes

    def __getitem__(self, name: str) -> np.ndarray:
        """The size of a compartment: (run, time)."""
        sizes: np.ndarray = self._system.shaped(self._sizes[..., self._system.states(name)])
        return sizes

    def cumulative(self, source: str | None, to: str | None) -> np.ndarray:
        """The people who have gone from `source` to `to` since the start: (run, time).

        `None` is the outside. With groups, people count in the group that they enter.
        """
        for name in (source, to):
            if name is not None:
                self._system.states(name)  # refuses a misspelt one
        if (first := self._routes.get((source, to))) is None:
            raise ValueError(f"the model has no flow from {source!r} to {to!r}.")
        columns = range(first, first + self._system.groups.count)
        totals: np.ndarray = self._system.shaped(self._tallies[..., columns])
        return totals

    def counts(self, source: str | None, to: str | None) -> np.ndarray:
        """The people who go from `source` to `to` between each output and the next."""
        return np.diff(self.cumulative(source, to), axis=1)

    def to_pandas(self) -> pd.DataFrame:
        """The sizes, a row for each (run, t). With groups the columns are (compartment, group)."""
        import pandas as pd

        names, labels = list(self._system.compartments), self._system.groups.labels
        columns = pd.Index(names)
        if labels is not None:
            columns = pd.MultiIndex.from_product([names, labels], names=["compartment", "group"])
        rows = pd.MultiIndex.from_product([range(len(self._sizes)), self.t], names=["run", "t"])
        return pd.DataFrame(self._sizes.reshape(len(rows), -1), rows, columns, copy=True)

    def plot(self, names: str | Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
        """Plot a few runs, the spread of all, and the deterministic solution, over all groups."""
        from agemodels._display.runs import plot_samples

        names = self._system.compartments if names is None else names
        sizes = {name: self[name] for name in ([names] if isinstance(names, str) else names)}
        run = simulate(self._system, self._initial, self.t, _DRAWN_RTOL, self._start)
        return plot_samples(self.t, sizes, {name: run[name] for name in sizes}, ax)

    def __repr__(self) -> str:
        count, names = len(self._sizes), ", ".join(self._system.compartments)
        return (
            f"<{count} run{'s' * (count != 1)} of {names}: {len(self.t)} times from "
            f"{self.t[0]:g} to {self.t[-1]:g}>"
        )


def sample(
    system: System, given: Any, t: ArrayLike, runs: Any, seed: Any, start: float | None
) -> Runs:
    """Check the request and make the runs."""
    refuse_what_needs_densities(system, "sample")
    runs = _whole_number(runs, "runs", least=1)
    seed = _whole_number(np.random.SeedSequence().entropy if seed is None else seed, "seed", 0)
    initial = as_state(system, given)
    sizes = initial._sizes.clip(0)
    if not isinstance(given, State):
        sizes = whole_people(system, initial, "initial", "{'S': 990, 'I': 10}")
    elif sizes.sum() < _FEWEST_PEOPLE * system.groups.count and (sizes % 1).any():
        raise ValueError(
            f"initial holds {sizes.sum():.6g} people in all, but chance acts on whole people. "
            "Write the model for numbers of people, and not for shares."
        )
    times, start = checked_request(system, initial, t, start)

    from agemodels._stochastic import sampling  # numba takes a while to import

    random = np.random.default_rng(seed)
    outcome = sampling.sample(system, initial, sizes, times, start, runs, random)
    return Runs(initial, times, start, seed, *outcome)


def outbreak_probability(system: System, given: Any, invasion: Callable[[], Invasion]) -> float:
    """Check the request, and describe the state that `r0` uses to the branching process."""
    refuse_what_needs_densities(system, "outbreak_probability")
    for flux in system.fluxes + system.pulses:
        if flux.forcing or flux.is_pulse:
            raise ValueError(
                f"{system.names[flux.flow]} changes with time, and outbreak_probability needs a "
                "time-invariant model. Use sample, and count the runs that take off."
            )
    cases = as_state(system, given, "cases")
    counts = whole_people(system, cases, "cases", "{'I': 1}")
    if not counts.any():
        return 0.0
    found = invasion()
    linear, network, links = found.linear, found.network, found.network.links
    background = branching.Background(
        infected=found.infected,
        occupied=linear.sizes > 0,
        profile=linear.profile,
        leaving=linear.environment,
        arriving=linear.arriving,
        kernels=list(zip(network.owner.tolist(), network.weights, strict=True)),
        sensitivity=linear.sensitivity(),
        exposures=list(zip(links.flux, links.target.tolist(), linear.exposure, strict=True)),
    )
    return branching.outbreak_probability(system, background, cases, counts)


def _whole_number(value: Any, name: str, least: int) -> int:
    is_whole = isinstance(value, int | np.integer) or (
        isinstance(value, float) and value.is_integer()
    )
    if isinstance(value, bool) or not is_whole:
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} is {value}. It must be {least} or more.")
    return int(value)
