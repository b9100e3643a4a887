"""The age integrals of a model, numbered, and their values for one entrant to each state.

A *kernel* is a state with a weight w, and its *integral* in a population is ∫ w(a) u(a) da. Each
state has its size as a first kernel, and one more for each of its rates that varies with age. An
*entry* is an arrival at age 0. In a steady state the integrals are linear in the rates of entry,
and the coefficients are the *lifetime integrals*, which depend on the environment alone.

They are kept in one flat array, `lifetimes`. It starts with one for each kernel, that of an entrant
to the kernel's own state. A shared clock has 0 there, and a block (kernel, member) at the end.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agemodels._analysis.survival.cohort import Exit, Survival
from agemodels._language.forms import Array
from agemodels._numerics.matrices import sum_by
from agemodels._numerics.tolerances import ENDLESS, FOREVER
from agemodels._system.fluxes import UNIT
from agemodels._system.rates import Hazard, Rate, as_hazard
from agemodels._system.system import System
from agemodels._system.tables import remembered


class Clock(NamedTuple):
    """A `survival`, and the places in the model of its members, kernels and components."""

    states: np.ndarray
    kernels: np.ndarray
    components: list[int]
    survival: Survival


class AgeStructure:
    """The kernels and the clocks of a time-invariant system.

    Attributes
    ----------
    forces, components : int
        How many components of the environment are forces of infection, and how many there are.
    weights : list of Rate
        That of each kernel.
    first : (state + 1,)
        Each state's first kernel, and last, the number of kernels.
    size_kernel, owner : (state,) and (kernel,)
        The kernel of each state's size, and the state of each kernel.
    shared : list of Clock
        The clocks that flows with `keep_age` join, and on which age matters. On the others, a
        move that keeps the age is like any other.
    on_shared : (state,)
        A mask of their states.
    """

    def __init__(self, system: System) -> None:
        self.system, self.size, self.forces = system, system.size, len(system.infections)
        self.components = self.forces + len(system.factors)
        self.weights: list[Rate] = []
        self._kernel_of: dict[tuple[int, Hashable], int] = {}
        first = []
        for stay in system.stays:
            first.append(len(self.weights))
            exits = (system.fluxes[f].rate for f in stay.exits)
            rates = dict.fromkeys([UNIT, *(r for r in exits if r.constant is None), *stay.weights])
            # A saturated infectivity has a kernel of its own, known by its number.
            named = [
                *((r, r) for r in rates),
                *((k, system.infectivities[k].weight) for k in stay.saturated),
            ]
            for name, weight in named:
                self._kernel_of[stay.state, name] = len(self.weights)
                self.weights.append(as_hazard(weight))
        self.first = np.array([*first, len(self.weights)])
        self.size_kernel, self.kernel_count = self.first[:-1], len(self.weights)
        self.owner = np.repeat(np.arange(self.size), np.diff(self.first))
        self._clocks: dict[int, Clock] = {}
        self._survivals: dict[Hashable, Survival] = {}
        if both := [stay.state for stay in system.stays if stay.saturated and stay.clock]:
            raise ValueError(
                f"saturation= of {system.compartments_of(both)} cannot be analysed together with "
                "keep_age or Move. Saturate the whole pressure with incidence= instead, or "
                "simulate it."
            )
        self.shared = [self.clock(c[0]) for c in system.clocks if system.stays[c[0]].aged]
        self.on_shared = np.array([stay.aged and bool(stay.clock) for stay in system.stays])

    def kernel(self, state: int, weight: Rate) -> int:
        """The kernel of ∫ weight(a) u(a) da. A constant weight is left out of it."""
        return self._kernel_of[state, weight if weight.constant is None else UNIT]

    def infectivity_kernel(self, index: int) -> int:
        """The kernel of one of the system's infectivities, without its saturation."""
        state, weight, saturation = self.system.infectivities[index]
        return self._kernel_of[state, index] if saturation else self.kernel(state, weight)

    def clock(self, state: int) -> Clock:
        """The clock of a state, shared or not, and whether or not age matters on it."""
        states = self.system.stays[state].clock or [state]
        if states[0] not in self._clocks:
            self._clocks[states[0]] = self._new_clock(states, shared=True)
        return self._clocks[states[0]]

    def single_clock(self, state: int) -> Clock:
        """A state by itself. If it shares a clock, age must not matter on that."""
        if self.system.stays[state].clock:
            return self._new_clock([state], shared=False)
        return self.clock(state)

    def _new_clock(self, states: Sequence[int], shared: bool) -> Clock:
        system, member = self.system, {state: m for m, state in enumerate(states)}
        kernels = [k for s in states for k in range(self.first[s], self.first[s + 1])]
        place = {kernel: k for k, kernel in enumerate(kernels)}
        every_way_out = (f for state in states for f in system.stays[state].leaving)
        leaving = [f for f in every_way_out if system.fluxes[f].may_act]
        components = sorted({system.component_of[f] for f in leaving} - {-1})

        def exit_of(f: int) -> Exit:
            flux, component = system.fluxes[f], system.component_of[f]
            return Exit(
                member[flux.source],
                as_hazard(flux.rate),
                components.index(component) if component >= 0 else -1,
                tuple((member[target], share) for target, share in flux.kept_targets if shared),
                place[self.kernel(flux.source, flux.rate)],
            )

        exits = [exit_of(f) for f in leaving if not system.fluxes[f].is_event]
        events = system.events(states).by_age.items()
        due = {age: [exit_of(f) for f in kept + deadlines] for age, (kept, deadlines) in events}
        for own in exits if len(states) == 1 else ():
            # The end of a bounded distribution is a deadline for the few who are left just before.
            bounded = isinstance(own.rate, Hazard) and own.rate.wait.end < np.inf
            if bounded and own.component < 0 and not own.kept:
                due.setdefault(float(own.rate.breaks[-1]), []).append(own)
        weights = [(member[self.owner[k]], self.weights[k]) for k in kernels]
        # A saturation bends a kernel at every age, so its tail is never a plain exponential.
        saturated = (system.infectivities[k].weight for k in system.stays[states[0]].saturated)
        find_tail = all(weight.tail and not weight.tail[1] for weight in saturated)

        # Groups share a survival, and so do the models of a sweep.
        every_exit = [*exits, *itertools.chain(*due.values())]
        rates = [*(own.rate for own in every_exit), *(weight for _, weight in weights)]
        layout = tuple(own._replace(rate=UNIT) for own in every_exit), tuple(m for m, _ in weights)
        key = tuple(rate if rate.constant is None else rate.constant for rate in rates), layout
        if (key, find_tail) not in self._survivals:
            self._survivals[key, find_tail] = remembered(
                lambda: Survival(len(states), exits, due, weights, find_tail),
                rates,
                layout,
                find_tail,
            )
        survival = self._survivals[key, find_tail]
        return Clock(np.array(states), np.array(kernels), components, survival)

    @cached_property
    def _aged(self) -> list[tuple[Clock, slice]]:
        """Every clock on which age matters, with its place in `lifetimes`."""
        own = (stay.state for stay in self.system.stays if stay.aged and not stay.clock)
        parts = [(self.clock(s), slice(self.first[s], self.first[s + 1])) for s in own]
        end = self.kernel_count
        for clock in self.shared:
            start, end = end, end + len(clock.kernels) * len(clock.states)
            parts.append((clock, slice(start, end)))
        return parts

    @property
    def aged_clocks(self) -> list[Clock]:
        """Every clock on which age matters, shared or not."""
        return [clock for clock, _ in self._aged]

    @cached_property
    def lifetime_places(self) -> tuple[np.ndarray, np.ndarray]:
        """The kernel of each lifetime integral, and the state that its entrant enters."""
        kernels, entries = [np.arange(self.kernel_count)], [self.owner]
        for clock in self.shared:
            kernels.append(np.repeat(clock.kernels, len(clock.states)))
            entries.append(np.tile(clock.states, len(clock.kernels)))
        return np.concatenate(kernels), np.concatenate(entries)

    @cached_property
    def _constant_exits(self) -> tuple[np.ndarray, Array, np.ndarray, np.ndarray, Array]:
        """The states in which age does not matter, and the sum of the plain exits of each.

        Then, for each of their modulated exits: the place of its state, its component and its rate.
        """
        system = self.system
        stays = [stay for stay in system.stays if not stay.aged]
        plain = [sum(system.fluxes[f].coefficient for f in stay.exits) for stay in stays]
        rows = [
            (k, system.component_of[f], system.fluxes[f].coefficient)
            for k, stay in enumerate(stays)
            for f in stay.modulated
        ]
        place, component, rate = np.array(rows, dtype=float).reshape(-1, 3).T
        states = np.array([stay.state for stay in stays], dtype=int)
        return states, np.array(plain, dtype=float), place.astype(int), component.astype(int), rate

    def constant_hazards(self, environment: Array) -> tuple[np.ndarray, Array]:
        """The states in which age does not matter, and the total hazard (..., state) of each."""
        states, plain, place, component, rate = self._constant_exits
        return states, plain + sum_by(place, environment[..., component] * rate, len(states))

    @cached_property
    def undisturbed(self) -> Array:
        """(lifetime,): the lifetime integrals when every component of the environment is 0."""
        lifetimes = np.zeros(len(self.lifetime_places[0]))
        states, plain, *_ = self._constant_exits
        lifetimes[self.first[states]] = 1 / np.maximum(plain, 1 / FOREVER)
        for clock, place in self._aged:
            lifetimes[place] = clock.survival.undisturbed.ravel()
        return lifetimes

    def lifetimes(self, environment: Array) -> Array:
        """(..., lifetime): the lifetime integrals in an `environment` (..., component).

        Along the last of the leading axes, an environment that is like the first costs little.
        """
        if environment.ndim == 1:
            return self.lifetimes(environment[None])[0]
        lifetimes = np.empty((*environment.shape[:-1], len(self.undisturbed)))
        lifetimes[...] = self.undisturbed
        if not environment.any():
            return lifetimes
        states, hazards = self.constant_hazards(environment)
        lifetimes[..., self.first[states]] = 1 / np.maximum(hazards, 1 / FOREVER)
        for clock, place in self._aged:
            if clock.components:
                own, view = environment[..., clock.components], lifetimes[..., place]
                differs = (own != own[..., :1, :]).any(axis=-1)
                differs[..., 0] = True
                view[differs] = clock.survival.lifetimes(own[differs]).reshape(-1, view.shape[-1])
                view[...] = np.where(differs[..., None], view, view[..., :1, :])
        return lifetimes

    def integrals(self, lifetimes: Array, entries: Array) -> Array:
        """(..., kernel): the integrals of the steady state with these `entries` (..., state)."""
        kernel, entry = self.lifetime_places
        products = lifetimes * entries[..., entry]
        return sum_by(kernel, products, self.kernel_count) if self.shared else products

    def mean_stays(self, lifetimes: Array) -> Array:
        """(..., state): how long an entrant remains there, or on its clock."""
        if not self.shared:
            return lifetimes[..., self.size_kernel]
        kernel, entry = self.lifetime_places
        sizes = np.isin(kernel, self.first)
        return sum_by(entry[sizes], lifetimes[..., sizes], self.size)

    def without_infection(self, factors: Array | float) -> Array:
        """(component,): the environment with these feedback factors, and no force of infection."""
        environment = np.zeros(self.components)
        environment[self.forces :] = factors
        return environment

    def turnover(self, factors: Array | float = 1.0) -> tuple[float, float]:
        """The slowest and the fastest rate at which any state turns over, without infection."""
        kernel, entry = self.lifetime_places
        own = (kernel == self.first[entry]) & ~self.system.algebraic[entry]
        stays = self.lifetimes(self.without_infection(factors))[own]
        finite = stays[(stays < ENDLESS) & (stays > 0)]
        return (1 / finite.max(), 1 / finite.min()) if finite.size else (1.0, 1.0)
