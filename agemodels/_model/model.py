"""`Model`: a list of flows, and the one place from which to simulate and analyse it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import cloudpickle
from numpy.typing import ArrayLike

from agemodels._analysis.equilibria import listing
from agemodels._analysis.forcing import InstantModel
from agemodels._analysis.generations import Invasion
from agemodels._analysis.linearisation import held
from agemodels._analysis.network import Network
from agemodels._analysis.seasons.invasion import SeasonalInvasion
from agemodels._display.equations import Equations
from agemodels._language.flows import Flow
from agemodels._language.forms import Array
from agemodels._model import chance
from agemodels._model.cycle import Cycle, find_cycle
from agemodels._model.equilibrium import Equilibrium
from agemodels._numerics.progress import showing_progress
from agemodels._system.flatten import flatten
from agemodels._system.periods import checked_period
from agemodels._system.starting import as_state
from agemodels._system.state import State

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from agemodels._formulas.formulas import Formulas
    from agemodels._model.run import Run


class Model:
    """A class-age model: every compartment has an age, the time since entry.

    A model is immutable and can be pickled, lambdas included.

    Parameters
    ----------
    compartments : sequence of str
    flows : sequence of Inflow, Death, Transition, Production, Infection, Move and Pulse
        With them go the declarations `Memory` and `Total`.
    groups : int or sequence of labels, optional
        With groups, any rate or initial value may have one entry for each, and results gain a
        last axis.
    """

    __slots__ = ("__weakref__", "_flows", "_groups", "_network", "_system")

    def __init__(
        self,
        compartments: Sequence[str],
        flows: Iterable[Flow],
        groups: int | Iterable[Hashable] | None = None,
    ) -> None:
        if isinstance(flows, Flow) or not isinstance(flows, Iterable):
            raise TypeError("flows must be a list of flows, such as [am.Death(0.01)].")
        self._flows = tuple(flows)
        self._system = flatten(compartments, self._flows, groups)
        self._groups = self._system.groups.labels if isinstance(groups, Iterable) else groups
        self._network: Network | None = None

    @property
    def compartments(self) -> tuple[str, ...]:
        """The names of the compartments."""
        return self._system.compartments

    @property
    def flows(self) -> tuple[Flow, ...]:
        """The flows, as declared."""
        return self._flows

    @property
    def groups(self) -> tuple[Hashable, ...] | None:
        """The labels of the groups, or None."""
        return self._system.groups.labels

    def simulate(
        self,
        initial: Any,
        t: ArrayLike,
        rtol: float = 1e-6,
        *,
        start: float | None = None,
        until: Callable[[Mapping[str, Any]], Any] | None = None,
    ) -> Run:
        """Solve the model along its characteristics.

        Parameters
        ----------
        initial : {name: number or density}, equilibrium or ``run.final``
            A number is that many people at age 0. A function, `Piecewise` or `Table` is a density
            in age. Compartments that are left out are empty.
        t : float or increasing sequence of float
            The end time, or the output times, counted from the initial state.
        rtol : float
            Bounds the error in the size of each compartment, relative to its own peak. If it is
            out of reach, an `AccuracyWarning` says so.
        start : float, optional
            The time that forcing sees at ``t = 0``. The default is 0, or for ``run.final`` the
            time at which that run ended.
        until : function of the sizes, optional
            Ends the run when it first rises through 0, as ``lambda n: n["I"] - 1000`` does when I
            reaches 1000. That time is the last of ``run.t``, and ``run.stopped`` is then True.
        """
        from agemodels._model.run import simulate  # numba takes a while to import

        return simulate(self._system, as_state(self._system, initial), t, rtol, start, until)

    def sample(
        self,
        initial: Any,
        t: ArrayLike,
        runs: int = 1,
        seed: int | None = None,
        *,
        start: float | None = None,
    ) -> chance.Runs:
        """Run the model at random, with its flows as rates for whole people. There is no time step.

        Parameters
        ----------
        initial, t, start
            As in `simulate`. Each number, and the mass of each density, must be whole. The sizes
            of an equilibrium or of ``run.final`` are rounded at random in each run.
        runs : int
            How many independent runs to make.
        seed : int, optional
            The same seed gives the same runs. By default they are new each time.
        """
        return chance.sample(self._system, initial, t, runs, seed, start)

    def r0(self, at: Any = None, *, population: Any = None, period: float | None = None) -> float:
        """The basic reproduction number: the spectral radius of `next_generation`.

        The first cases meet the disease-free equilibrium, unless `at` is given.

        Parameters
        ----------
        at : {name: number or density}, equilibrium or ``run.final``, optional
            The exact state that the first cases meet, held as it is. Without `period`, a state
            from a run also holds the forcing as it was at that time, as `Run.rt` does.
        population : the same, optional
            The people of a model without births, such as ``{"S": 1000}``. They first settle into
            their disease-free equilibrium.
        period : float, optional
            That with which the forcing and the pulses repeat. The first cases then meet the
            disease-free periodic solution, and R0 is the number by which all new generations must
            be divided for the growth rate to be 0.
        """
        if period is None:  # the usual case takes microseconds, and needs no progress bar
            return self._invasion(at, population).r0()
        with showing_progress("r0"):
            return self._periodic_invasion(at, population, period).r0()

    def next_generation(self, at: Any = None, *, population: Any = None) -> Array:
        """The next-generation matrix: entry [k, j] is the new cases of type k per case of type j.

        A generation starts at each `Infection` and at each flow marked `new_generation`, or in a
        model with neither, at each `Production`. The types are the compartments that these flows
        enter, in the model's order, and within each its groups. For the arguments, see `r0`.
        """
        return self._invasion(at, population).next_generation()

    def outbreak_probability(self, cases: Any, at: Any = None, *, population: Any = None) -> float:
        """The chance that an infection does not die out while cases are few. It is not sampled.

        Parameters
        ----------
        cases : {name: whole number or density}
            The first cases, such as ``{"I": 1}``. A number is that many people at age 0.
        at, population : optional
            The people that they meet, as in `r0`.
        """
        with showing_progress("outbreak_probability"):
            return chance.outbreak_probability(
                self._system, cases, lambda: self._invasion(at, population)
            )

    def growth_rate(
        self, at: Any = None, *, population: Any = None, period: float | None = None
    ) -> float:
        """The Malthusian parameter: while they are few, cases grow like exp(rate · t).

        For the arguments, see `r0`. With `period`, they do so from one period to the next.
        """
        with showing_progress("growth_rate"):
            return self._periodic_invasion(at, population, period).growth_rate()

    def generation_interval(
        self, ages: ArrayLike, at: Any = None, *, population: Any = None
    ) -> Array:
        """The density of the time from a case's infection to those that it causes, at `ages`.

        With several types of case or groups, it is one average: over the types as they are mixed in
        the long run, with each new case weighted by its reproductive value. For the other
        arguments, see `r0`.
        """
        from agemodels._model.run import generation_interval

        return generation_interval(self._invasion(at, population), ages)

    def disease_free(self, at: Any = None, *, population: Any = None) -> Equilibrium:
        """The equilibrium without infection.

        A model without births needs its `population`, such as ``{"S": 1000}``. The result is then
        the state to which those people settle. Here `at` means the same.
        """
        with showing_progress("disease_free"):
            return Equilibrium(listing.disease_free(self._analysed(), self._people(at, population)))

    def endemic(self, at: Any = None, *, population: Any = None) -> list[Equilibrium]:
        """All equilibria with infection, stable or not, by rising prevalence. There may be none.

        For the arguments, see `disease_free`. In a model without infected compartments, these are
        the equilibria other than extinction.
        """
        with showing_progress("endemic"):
            found = listing.endemic(self._analysed(), self._people(at, population))
        return [Equilibrium(steady) for steady in found]

    def formulas(self) -> Formulas:
        """R0, the steady states and the characteristic equations, derived in symbols with SymPy.

        It covers one group, with any rates by age, incidence and saturation. It refuses forcing,
        feedback, pulses and kept ages.
        """
        from agemodels._formulas.formulas import Formulas  # SymPy takes a while to import

        return Formulas(self._system, self.disease_free)

    def cycle(self, run: Run, period: float | None = None) -> Cycle:
        """The periodic orbit near the end of `run`, stable or not. It is an error if there is none.

        Under forcing, `period` is needed, and is a multiple of the forcing's. With pulses alone
        it is read from the run unless given. Otherwise it is found, and `period` is a first guess.
        """
        return find_cycle(self._system, run, period)

    def _analysed(self) -> Network:
        if self._network is None:
            system = self._system
            if system.forced or system.pulses:
                flux = next(f for f in system.fluxes + system.pulses if f.forcing or f.schedule)
                cause = "comes at set times" if flux.schedule else "has forcing="
                raise ValueError(
                    f"this model is forced: its {system.names[flux.flow]} {cause}. If that "
                    "repeats, pass period= to r0, growth_rate or threshold. For one time of a run, "
                    "pass at=run.at(t). Equilibria and the next-generation matrix need a "
                    "time-invariant model: build it without that, or simulate it."
                )
            self._network = Network(system)
        return self._network

    def _people(self, at: Any, population: Any) -> State | None:
        """Whichever of the two was given."""
        if at is not None and population is not None:
            raise TypeError(
                "give at= or population=, not both. population= is the people of a closed model, "
                "who settle first; in r0, at= is an exact state."
            )
        argument, given = ("population", population) if at is None else ("at", at)
        return None if given is None else as_state(self._system, given, argument)

    def _invasion(self, at: Any, population: Any) -> Invasion:
        system, has_time = self._system, isinstance(at, State) and at._has_time
        if has_time and population is None and (system.forced or system.pulses):
            return InstantModel(system).invasion(as_state(system, at, "at"))
        network = self._analysed()
        network.roles.require_generations()
        if at is not None and population is None:
            return Invasion(held(network, as_state(self._system, at, "at")))
        with showing_progress("r0"):
            return Invasion(listing.without_disease(network, self._people(at, population)))

    def _periodic_invasion(
        self, at: Any, population: Any, period: Any
    ) -> Invasion | SeasonalInvasion:
        system = self._system
        if period is not None:
            period = checked_period(system, period)
        if period is None or not (system.forced or system.pulses):
            return self._invasion(at, population)
        people = self._people(at, population)
        exact = None if at is None else as_state(system, at, "at")
        return SeasonalInvasion(system, period, exact, people)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the flow diagram. Arrows carry the numbers and symbols of the typeset equations."""
        from agemodels._display.diagram import draw  # Matplotlib takes a while to import

        return draw(self._system, self._flows, ax)

    def _repr_latex_(self) -> str:
        return Equations.of(self._system, self._flows).latex()

    def __repr__(self) -> str:
        groups = "" if self.groups is None else f", {len(self.groups)} groups"
        return f"<Model of {', '.join(self.compartments)}: {len(self._flows)} flows{groups}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # The standard pickler refuses lambdas and functions defined in a notebook.
        return _unpickle, (cloudpickle.dumps((self.compartments, self._flows, self._groups)),)


def _unpickle(declaration: bytes) -> Model:
    return Model(*cloudpickle.loads(declaration))
