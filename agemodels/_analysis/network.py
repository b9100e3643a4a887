"""A time-invariant model as a linear network, whose rates the environment multiplies.

Every flow is a *link*: a constant, times a component of the environment, times one age integral of
its source. With the lifetime integrals, the links give the *transition matrix* T: the entries to
each state that one entrant to another gives rise to. In a steady state the rates of entry b solve

    b = recruitment + T b.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from agemodels._analysis.age_structure import AgeStructure
from agemodels._analysis.environment import Coupling
from agemodels._language.errors import check_memory
from agemodels._language.forms import Array
from agemodels._numerics.graphs import strong_components
from agemodels._numerics.matrices import spectral_radius, sum_by, with_one
from agemodels._numerics.tolerances import ENDLESS
from agemodels._system.fluxes import Flux
from agemodels._system.infected import Roles
from agemodels._system.system import System

REPLACEMENT = 1 - 1e-9
"""A generation that leaves this many successors replaces itself, but for errors of quadrature."""

_DENSE_ARRAYS = 10  # that are alive at once, each with a row and a column for every unknown


class Links(NamedTuple):
    """Arrivals in `target`: gain · environment[component] · integrals[kernel]. -1 stands for 1.

    Each array is (link,). `flux` is the place in the system's fluxes. A link is `new` if it starts
    a generation, `inner` if it keeps the age on a shared clock, whose survival accounts for it,
    and `producing` if it is a birth, shedding or a reading.
    """

    target: np.ndarray
    source: np.ndarray
    kernel: np.ndarray
    component: np.ndarray
    flux: np.ndarray
    new: np.ndarray
    inner: np.ndarray
    producing: np.ndarray
    gain: Array

    def flows(self, environment: Array, integrals: Array) -> Array:
        """(..., link): people per unit of time."""
        factors = with_one(environment)[..., self.component]
        return with_one(integrals)[..., self.kernel] * factors * self.gain


class Transitions(NamedTuple):
    """The terms of T[target, source]: gain · environment[component] · lifetimes[lifetime]."""

    target: np.ndarray
    source: np.ndarray
    lifetime: np.ndarray
    component: np.ndarray
    gain: Array
    link: np.ndarray


class Network(AgeStructure):
    """The age structure of a system with its links. Every analysis starts here."""

    def __init__(self, system: System) -> None:
        unknowns = system.size + len(system.infections) + len(system.factors)
        needed = 8.0 * _DENSE_ARRAYS * unknowns**2
        check_memory(needed, "the analysis of this model", "Use fewer groups.")
        super().__init__(system)

    @cached_property
    def coupling(self) -> Coupling:
        """How a population sets the environment."""
        return Coupling(self)

    @cached_property
    def roles(self) -> Roles:
        """Which flows start a generation, and which states are infected."""
        return Roles(self.system, self.persistent)

    @cached_property
    def modulation(self) -> list[tuple[Flux, int]]:
        """Each flux whose rate is not 0, with its component of the environment, or -1."""
        pairs = zip(self.system.fluxes, self.system.component_of, strict=True)
        return [(flux, k) for flux, k in pairs if flux.may_act]

    @cached_property
    def links(self) -> Links:
        """Every flow into every state."""
        system, rows, gains = self.system, [], []
        for f, (flux, component) in enumerate(zip(system.fluxes, system.component_of, strict=True)):
            if flux.targets and flux.may_act:
                kernel = -1 if flux.is_inflow else self.kernel(flux.source, flux.rate)
                inner = flux.keep_age and system.stays[flux.source].aged
                flags = self.roles.is_new(flux), inner, flux.is_production or flux.is_reading
                for target, share in flux.targets:
                    rows.append((target, flux.source, kernel, component, f, *flags))
                    gains.append(share * flux.coefficient)
        columns = np.array(rows, dtype=int).reshape(-1, 8).T
        return Links._make([*columns[:5], *(columns[5:] > 0), np.array(gains)])

    @property
    def has_inflow(self) -> bool:
        """Whether anyone is recruited from outside."""
        return bool((self.links.source < 0).any())

    def arrivals(self, environment: Array, integrals: Array) -> Array:
        """(..., state): the entries that these integrals, and the inflows, give rise to."""
        links = self.links
        return sum_by(links.target, links.flows(environment, integrals) * ~links.inner, self.size)

    @cached_property
    def transitions(self) -> Transitions:
        """The links between entries. One out of a shared clock has a term for each member."""
        links = self.links
        link = np.flatnonzero((links.source >= 0) & ~links.inner)
        lifetime, (kernel, entry) = links.kernel[link], self.lifetime_places
        if self.shared:
            own, extra = np.nonzero(lifetime[:, None] == kernel[self.kernel_count :])
            link = np.append(link, link[own])
            lifetime = np.append(lifetime, self.kernel_count + extra)
        parts = links.component[link], links.gain[link], link
        return Transitions(links.target[link], entry[lifetime], lifetime, *parts)

    def transition_matrix(self, environment: Array, lifetimes: Array) -> Array:
        """T, as (target, source), in one environment and with its lifetime integrals."""
        target, source, lifetime, component, gain, _ = self.transitions
        terms = lifetimes[lifetime] * with_one(environment)[component] * gain
        return sum_by(target * self.size + source, terms, self.size**2).reshape(self.size, -1)

    @cached_property
    def rates(self) -> tuple[float, float]:
        """The model's slowest and fastest turnover, with every feedback at 1."""
        return self.turnover()

    def persistent(self) -> set[int]:
        """The states of the compartments that, at some density, keep going without infection."""
        links = self.links
        found = set(links.target[(links.source < 0) & (links.component >= 0)].tolist())
        for environment in map(self.without_infection, self.coupling.factors_by_density()):
            matrix = self.transition_matrix(environment, self.lifetimes(environment))
            for states in strong_components(matrix > 0):
                if spectral_radius(matrix[np.ix_(states, states)].clip(max=ENDLESS)) > REPLACEMENT:
                    found.update(states.tolist())
        count = self.system.groups.count
        return {state - state % count + group for state in found for group in range(count)}
