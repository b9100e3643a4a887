"""`System`: a model flattened over its groups, from which simulation and analysis both start."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from agemodels._language.errors import unknown_name
from agemodels._language.flows import Flow, Memory, Total
from agemodels._language.forms import Array
from agemodels._language.groups import Groups
from agemodels._system.fluxes import Denominator, Factor, Flux, Infectivity
from agemodels._system.structure import Events, Stay, shared_clocks, sort_into_stays
from agemodels._system.zero_stays import ZeroStays


@dataclass(frozen=True, eq=False)
class States:
    """The numbering of the states: each compartment in each group.

    After those come the states of the `quantities`, which hold no people: an algebraic state
    for each, and before that of a `Memory` its delay line.
    """

    compartments: tuple[str, ...]
    groups: Groups
    quantities: Mapping[str, Memory | Total] = field(default_factory=dict, kw_only=True)

    @cached_property
    def rows(self) -> tuple[str, ...]:
        """The name of each set of states, one a group. A delay line has that of its memory."""
        counts = {name: 1 + isinstance(flow, Memory) for name, flow in self.quantities.items()}
        return (*self.compartments, *(name for name in counts for _ in range(counts[name])))

    @cached_property
    def row_of(self) -> dict[str, int]:
        """The row whose sizes a name stands for."""
        return {name: row for row, name in enumerate(self.rows)}

    @cached_property
    def size(self) -> int:
        """The number of states."""
        return len(self.rows) * self.groups.count

    @cached_property
    def holds_people(self) -> np.ndarray:
        """(state,): a mask of those of the compartments."""
        return np.arange(self.size) < len(self.compartments) * self.groups.count

    def states(self, name: Any, context: str = "") -> range:
        """The states of one compartment, one for each group."""
        if not isinstance(name, str) or name not in self.compartments:
            message = unknown_name("compartment", name, self.compartments)
            if isinstance(name, str) and name in self.quantities:
                kind = type(self.quantities[name]).__name__
                message = f"{name!r} is a {kind}, which holds no people. Name a compartment."
            raise ValueError(f"{context}: {message}" if context else message)
        return self.named(name)

    def named(self, name: Any) -> range:
        """The states whose sizes are a compartment's or a quantity's, one for each group."""
        if not isinstance(name, str) or name not in self.row_of:
            raise ValueError(unknown_name("compartment", name, self.row_of))
        first = self.row_of[name] * self.groups.count
        return range(first, first + self.groups.count)

    def describe(self, state: int) -> str:
        """Name a state in an error message."""
        compartment, group = divmod(state, self.groups.count)
        return self.groups.describe(repr(self.rows[compartment]), group)

    def compartments_of(self, states: Iterable[int]) -> str:
        """Name the compartments of some states in an error message."""
        names = dict.fromkeys(self.rows[state // self.groups.count] for state in states)
        return ", ".join(map(repr, [name for name in names if name in self.compartments] or names))

    def shaped(self, values: Array) -> Any:
        """Drop the last axis, the group, from a result of a model without groups."""
        return values[..., 0][()] if self.groups.labels is None else values


@dataclass(frozen=True, eq=False)
class System(States):
    """The fluxes of a model, and their structure. `flatten` makes one.

    The structure is worked out when it is first asked for, so `dataclasses.replace` gives a
    consistent system with other fluxes.

    Attributes
    ----------
    flows, names : sequences
        The declarations, and what messages call each.
    fluxes, pulses : list of Flux
        Those that run all the time, and those that act in an instant.
    infectivities, denominators : lists
        The age integrals from which the pressures of infection are summed.
    zero_stays : ZeroStays
        The exits at age 0, which the fluxes have been led past.
    """

    flows: Sequence[Flow]
    names: list[str]
    fluxes: list[Flux]
    pulses: list[Flux]
    infectivities: list[Infectivity]
    denominators: list[Denominator]
    zero_stays: ZeroStays

    @cached_property
    def algebraic(self) -> np.ndarray:
        """(state,): a mask of those whose size is at every moment their inflow over their rate."""
        algebraic = ~self.holds_people
        algebraic[algebraic] = [not self.stays[state].aged for state in self.feeding]
        return algebraic

    @cached_property
    def feeding(self) -> dict[int, list[Flux]]:
        """The fluxes into each state that holds no people."""
        first = len(self.compartments) * self.groups.count
        found: dict[int, list[Flux]] = {s: [] for s in range(first, self.size)}
        for flux in self.fluxes if found else ():
            if flux.is_reading or flux.source in found:
                for target, _ in flux.targets:
                    found[target].append(flux)
        return found

    @cached_property
    def instant_readings(self) -> dict[int, list[Flux]]:
        """The part of `feeding` that acts without delay: each state is the sum of its fluxes."""
        return {
            state: fluxes
            for state, fluxes in self.feeding.items()
            if self.algebraic[state] and (fluxes[0].is_reading or self.algebraic[fluxes[0].source])
        }

    @cached_property
    def forced(self) -> bool:
        """Whether a forcing multiplies any of the `fluxes`."""
        return any(flux.forcing is not None for flux in self.fluxes)

    @cached_property
    def clocks(self) -> list[list[int]]:
        """The sets of states that flows or pulses with `keep_age` join."""
        return shared_clocks(self.size, self.fluxes + self.pulses)

    @cached_property
    def stays(self) -> list[Stay]:
        """For each state, its fluxes and its age integrals."""
        return sort_into_stays(
            self.size, self.fluxes, self.infectivities, self.denominators, self.clocks
        )

    def events(self, states: Iterable[int]) -> Events:
        """The `Fixed` exits from the states of one clock."""
        return Events(self.fluxes, [self.stays[state] for state in states])

    @cached_property
    def infections(self) -> list[Flux]:
        """The fluxes whose forces of infection are the first components of the environment."""
        return [flux for flux in self.fluxes if flux.is_infection]

    @cached_property
    def factors(self) -> dict[Factor, int]:
        """The later components of the environment: each feedback factor, with its number."""
        distinct = dict.fromkeys(f.feedback for f in self.fluxes + self.pulses if f.feedback)
        return {factor: k for k, factor in enumerate(distinct, len(self.infections))}

    @cached_property
    def component_of(self) -> list[int]:
        """For each flux, the component of the environment that multiplies it, or -1.

        The force of an infection includes its feedback.
        """
        forces = iter(range(len(self.infections)))
        return [
            next(forces) if f.is_infection else self.factors[f.feedback] if f.feedback else -1
            for f in self.fluxes
        ]
