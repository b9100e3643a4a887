"""The checked, flattened form of a model, from which simulation and analysis both start."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from agemodels._language.errors import unknown_name
from agemodels._language.flows import (
    Death,
    Flow,
    Infection,
    Inflow,
    Move,
    Production,
    Pulse,
    Transition,
)
from agemodels._language.forms import Array, increasing, is_number, non_negative
from agemodels._language.groups import Groups, is_matrix, is_sequence
from agemodels._system.bands import EVERY_AGE, Band, checked_bands, confined
from agemodels._system.clocks import clocks, refuse_late_arrivals
from agemodels._system.doubts import warn_of_doubts
from agemodels._system.fluxes import UNIT, Factor, Flux, Pressure, Reading, Schedule, Targets
from agemodels._system.functions import Feedback, UserFunction
from agemodels._system.rates import FixedRate, Rate, as_rate


class System:
    """A model flattened over its groups, with every name and number checked.

    Attributes
    ----------
    fluxes, pulses : list of Flux
        Those that run all the time, and those that act in an instant.
    names : list of str
        What messages call each flow.
    crowds, crowd_weights : list of tuples of states, and list of Rate
        What divides a pressure: the people in those states, weighted by age. The weight is `UNIT`
        unless the crowd is one band of ages.
    """

    def __init__(self, compartments: Sequence[str], flows: Sequence[Flow], groups: Any) -> None:
        self.compartments = _checked_names(compartments)
        self.groups = Groups(groups)
        self.size = len(self.compartments) * self.groups.count
        self.fluxes: list[Flux] = []
        self.pulses: list[Flux] = []
        self.names: list[str] = []
        self.readings: list[Reading] = []
        self.crowds: list[tuple[int, ...]] = []
        self.crowd_weights: list[Rate] = []
        self._crowd_index: dict[tuple[tuple[int, ...], Rate], int] = {}
        self._confined_rates: dict[tuple[Rate | float, Band], Rate] = {}
        self._reading_index: dict[Reading, int] = {}
        self._rates: dict[tuple[int, bool], tuple[Any, Rate]] = {}
        self._functions: dict[tuple[int, int], UserFunction] = {}
        for index, flow in enumerate(flows):
            self._add(index, flow)
        self.forced = any(flux.forcing is not None for flux in self.fluxes)
        self.leaving: list[list[int]] = [[] for _ in range(self.size)]
        for index, flux in enumerate(self.fluxes):
            if flux.kind in ("transition", "infection"):
                self.leaving[flux.source].append(index)
        self._refuse_tied_deadlines()
        refuse_late_arrivals(self)
        warn_of_doubts(self, flows)

    def states(self, name: Any, context: str = "") -> range:
        """The states of one compartment, one for each group."""
        if not isinstance(name, str) or name not in self.compartments:
            message = unknown_name("compartment", name, self.compartments)
            raise ValueError(f"{context}: {message}" if context else message)
        first = self.compartments.index(name) * self.groups.count
        return range(first, first + self.groups.count)

    def describe(self, state: int) -> str:
        """Name a state in an error message."""
        compartment, group = divmod(state, self.groups.count)
        return self.groups.describe(repr(self.compartments[compartment]), group)

    def shaped(self, values: Array) -> Any:
        """Drop the last axis, the group, from a result of a model without groups."""
        return values[..., 0][()] if self.groups.labels is None else values

    def _add(self, index: int, flow: Flow) -> None:
        if not isinstance(
            flow, Inflow | Death | Transition | Production | Infection | Move | Pulse
        ):
            raise TypeError(
                f"flows[{index}] is {flow!r}. Each flow must be an am.Inflow, Death, Transition, "
                "Production, Infection, Move or Pulse."
            )
        name = _name_of(flow)
        self.names.append(name)
        for switch in ("new_generation", "keep_age"):
            if not isinstance(getattr(flow, switch, False), bool | np.bool_):
                raise TypeError(f"{switch} of {name} must be True or False.")
        if not isinstance(flow.label, str | None):
            raise TypeError(f"the label of {name} must be text, not {flow.label!r}.")
        if isinstance(flow, Inflow):
            fluxes = self._inflows(index, flow, name)
        elif isinstance(flow, Death):
            fluxes = self._deaths(index, flow, name)
        elif isinstance(flow, Infection):
            fluxes = self._infections(index, flow, name)
        elif isinstance(flow, Move):
            fluxes = self._moves(index, flow, name)
        elif isinstance(flow, Pulse):
            fluxes = self._pulses(index, flow, name)
        else:
            fluxes = self._transfers(index, flow, name)
        (self.pulses if isinstance(flow, Pulse) else self.fluxes).extend(
            self._with_factors(fluxes, flow, name)
        )

    def _with_factors(self, fluxes: list[Flux], flow: Flow, name: str) -> list[Flux]:
        """Give each flux the forcing and the feedback of its group."""
        if flow.forcing is None and flow.feedback is None:
            return fluxes
        if any(isinstance(flux.rate, FixedRate) for flux in fluxes):
            factor = "feedback" if flow.forcing is None else "forcing"
            raise ValueError(
                f"{name} has a Fixed duration, so it has no rate for {factor} to scale."
            )

        def forcing_of(entry: Any, label: str) -> Rate | None:
            return None if flow.forcing is None else self._shared_rate(entry, label)

        def feedback_of(entry: Any, label: str) -> Feedback | None:
            return None if entry is None else Feedback(entry, label, self.compartments, self.groups)

        forcings = self._each(flow.forcing, f"the forcing of {name}", forcing_of)
        feedbacks = self._each(flow.feedback, f"the feedback of {name}", feedback_of)
        # An inflow has no source, and one flux a group.
        groups = [k if f.source < 0 else f.source % self.groups.count for k, f in enumerate(fluxes)]
        return [
            flux._replace(forcing=forcings[g], feedback=feedbacks[g] and Factor(feedbacks[g], g))
            for flux, g in zip(fluxes, groups, strict=True)
        ]

    def _inflows(self, index: int, flow: Inflow, name: str) -> list[Flux]:
        rates = self._each(flow.rate, f"the rate of {name}", _inflow_rate)
        parts = zip(self._targets(flow.to, name), rates, strict=True)
        return [Flux("inflow", index, -1, *part) for part in parts]

    def _deaths(self, index: int, flow: Death, name: str) -> list[Flux]:
        rates = self._rates_of(flow.rate, f"the rate of {name}", waiting_time=True)
        return [
            Flux("transition", index, state, (), rate)
            for compartment in (self.compartments if flow.of is None else _listed(flow.of, name))
            for state, rate in zip(self.states(compartment, name), rates, strict=True)
        ]

    def _transfers(self, index: int, flow: Transition | Production, name: str) -> list[Flux]:
        moves = isinstance(flow, Transition)
        sources = self.states(flow.source, name)
        targets = self._targets(flow.to, name, may_leave=moves)
        rates = self._rates_of(flow.rate, f"the rate of {name}", waiting_time=moves)
        kind: Literal["transition", "production"] = "transition" if moves else "production"
        new, kept = bool(flow.new_generation), bool(getattr(flow, "keep_age", False))
        return [
            Flux(kind, index, *part, new_generation=new, keep_age=kept and bool(part[1]))
            for part in zip(sources, targets, rates, strict=True)
        ]

    def _infections(self, index: int, flow: Infection, name: str) -> list[Flux]:
        parts = zip(
            self.states(flow.source, name),
            self._targets(flow.to, name, may_leave=True),
            self._rates_of(flow.susceptibility, f"the susceptibility of {name}"),
            self._pressures_by_band(flow, name),
            self._functions_of(flow.incidence, f"the incidence of {name}", ("S", "J")),
            strict=True,
        )
        return [
            Flux(
                "infection", index, source, targets, self._confined(rate, band), pressure=pressure,
                new_generation=True, incidence=incidence, keep_age=bool(flow.keep_age and targets),
            )
            for source, targets, rate, pressures, incidence in parts
            for band, pressure in pressures.items()
        ]  # fmt: skip

    def _moves(self, index: int, flow: Move, name: str) -> list[Flux]:
        """For each group, one flux for all its constant rates out, and one for each other rate."""
        label = f"the rates of {name}"
        rows = self.groups.matrix(flow.rates, label)
        ways: list[tuple[int, dict[int, float], Rate]] = []
        for j, column in enumerate(zip(*rows, strict=True)):
            if not (is_number(column[j]) and column[j] == 0):
                raise ValueError(
                    f"entry [{j}][{j}] of {label} is {column[j]!r}. The diagonal must be 0: "
                    "rates[k][j] is the rate from group j to another group k."
                )
            rates = [self._rate(r, f"entry [{k}][{j}] of {label}") for k, r in enumerate(column)]
            ways += [(j, {k: 1.0}, rate) for k, rate in enumerate(rates) if rate.constant is None]
            constants = {k: rate.constant for k, rate in enumerate(rates) if rate.constant}
            if total := math.fsum(constants.values()):
                ways.append((j, {k: r / total for k, r in constants.items()}, Rate(total, label)))
        fluxes = []
        for compartment in self.compartments if flow.of is None else _listed(flow.of, name):
            states = self.states(compartment, name)
            for j, shares, rate in ways:
                targets = tuple((states[k], share) for k, share in shares.items())
                fluxes.append(Flux("transition", index, states[j], targets, rate, keep_age=True))
        return fluxes

    def _pulses(self, index: int, flow: Pulse, name: str) -> list[Flux]:
        sources = self.states(flow.source, name)
        targets = self._targets(flow.to, name, may_leave=True)
        shares = self._each(flow.share, f"the share of {name}", _pulse_share)
        schedule, kept = _schedule(flow, name), bool(flow.keep_age)
        return [
            Flux("pulse", index, *part, keep_age=kept and bool(part[1]), schedule=schedule)
            for part in zip(sources, targets, shares, strict=True)
        ]

    def _pressures_by_band(self, flow: Infection, name: str) -> list[dict[Band, Pressure]]:
        """For each group, the pressure on each band of ages."""
        if flow.bands is None:
            return [{EVERY_AGE: p} for p in self._pressures(flow, name, flow.contact, EVERY_AGE)]
        bands, contact = checked_bands(flow.bands, flow.contact, name)
        by_group = []
        for parts in zip(*(self._pressures(flow, name, None, band) for band in bands), strict=True):
            readings, weights, crowds = map(np.concatenate, zip(*parts, strict=True))
            rows = np.repeat(contact, [len(part.weights) for part in parts], axis=1) * weights
            pressures = (Pressure(readings[w > 0], w[w > 0], crowds[w > 0]) for w in rows)
            by_group.append(dict(zip(bands, pressures, strict=True)))
        return by_group

    def _confined(self, rate: Rate, band: Band) -> Rate:
        """One `Rate` for each rate and band, so that equal ones are integrated once."""
        if band == EVERY_AGE:
            return rate
        key = rate if rate.constant is None else rate.constant, band
        if key not in self._confined_rates:
            self._confined_rates[key] = confined(rate, band)
        return self._confined_rates[key]

    def _pressures(self, flow: Infection, name: str, contact: Any, band: Band) -> list[Pressure]:
        """The pressure on each group from those whose age lies in `band`."""
        if not hasattr(flow.by, "items") or not len(flow.by):
            raise TypeError(
                f"by of {name} must map compartments to infectivities, as in {{'I': 2}}."
            )
        count = self.groups.count
        saturations = self._functions_of(flow.saturation, f"the saturation of {name}", ("u",))
        if contact is not None:
            contact = self.groups.numbers(contact, f"the contact matrix of {name}")
        readings, weights = [], []
        for compartment, infectivity in flow.by.items():
            label = f"the infectivity by[{compartment!r}] of {name}"
            states = self.states(compartment, f"by of {name}")
            if is_matrix(infectivity):
                rows = self.groups.matrix(infectivity, label)
                mixing = 1.0 if contact is None else contact
            else:
                rows = [infectivity]
                mixing = np.eye(count) if contact is None else contact
            reading = partial(self._reading, band)
            table = np.array(
                [
                    list(map(reading, states, self._rates_of(row, label), saturations))
                    for row in rows
                ]
            )
            readings.append(table[..., 0].astype(int) + np.zeros((count, 1), dtype=int))
            weights.append(table[..., 1] * mixing)
        crowds = np.array(self._crowds(flow.among, name, band) * len(readings))
        pairs = zip(np.concatenate(readings, axis=1), np.concatenate(weights, axis=1), strict=True)
        return [Pressure(r[w > 0], w[w > 0], crowds[w > 0]) for r, w in pairs]

    def _reading(
        self, band: Band, state: int, rate: Rate, saturation: UserFunction | None
    ) -> tuple[int, float]:
        """Register a reading. Returns its index and the constant factored out of it."""
        weight = self._confined(rate if rate.constant is None else UNIT, band)
        reading = Reading(state, weight, saturation)
        if rate.constant == 0:
            return 0, 0.0
        if reading not in self._reading_index:
            self._reading_index[reading] = len(self.readings)
            self.readings.append(reading)
        return self._reading_index[reading], rate.constant or 1.0

    def _crowds(self, among: Any, name: str, band: Band) -> list[int]:
        if among is None:
            return [-1] * self.groups.count
        context, weight = f"among of {name}", self._confined(UNIT, band)
        crowds = list(zip(*(self.states(c, context) for c in _listed(among, context)), strict=True))
        for crowd in crowds:
            if (crowd, weight) not in self._crowd_index:
                self._crowd_index[crowd, weight] = len(self.crowds)
                self.crowds.append(crowd)
                self.crowd_weights.append(weight)
        return [self._crowd_index[crowd, weight] for crowd in crowds]

    def _targets(self, to: Any, name: str, may_leave: bool = False) -> list[Targets]:
        if to is None and not may_leave:
            raise ValueError(f"{name} needs a compartment to go to.")
        if to is None:
            return [()] * self.groups.count
        if isinstance(to, str):
            return [((state, 1.0),) for state in self.states(to, name)]
        if not hasattr(to, "items"):
            raise TypeError(f"the destination of {name} must be a name or {{name: share}}.")
        shares = {
            key: self._each(share, f"the share of {key!r} in {name}", non_negative)
            for key, share in to.items()
        }
        states = {key: self.states(key, name) for key in shares if key is not None}
        targets = []
        for k in range(self.groups.count):
            total = math.fsum(share[k] for share in shares.values())
            if abs(total - 1) > 1e-9:
                raise ValueError(
                    f"{self.groups.describe(f'the shares of {name}', k)} sum to {total:.10g}. They "
                    "must sum to 1; use the key None for a share that leaves the model."
                )
            targets.append(
                tuple((states[c][k], shares[c][k] / total) for c in states if shares[c][k])
            )
        return targets

    def _rates_of(self, value: Any, label: str, waiting_time: bool = False) -> list[Rate]:
        return self._each(value, label, lambda entry, text: self._rate(entry, text, waiting_time))

    def _rate(self, value: Any, label: str, waiting_time: bool = False) -> Rate:
        rate = self._shared_rate(value, label, waiting_time)
        if (getattr(value, "edges", None) or getattr(value, "ages", None) or (0,))[0] < 0:
            raise ValueError(f"{label} starts at a negative age. Ages start at 0.")
        return rate

    def _shared_rate(self, value: Any, label: str, waiting_time: bool = False) -> Rate:
        """One `Rate` for each object, so that groups with the same rates share their kernels."""
        if is_number(value):
            return as_rate(value, label)
        key = id(value), waiting_time
        if key not in self._rates:
            self._rates[key] = value, as_rate(value, label, waiting_time)
        return self._rates[key][1]

    def _functions_of(
        self, value: Any, label: str, variables: tuple[str, ...]
    ) -> list[UserFunction | None]:
        def convert(entry: Any, text: str) -> UserFunction | None:
            key = id(entry), len(variables)
            if entry is not None and key not in self._functions:
                self._functions[key] = UserFunction(entry, text, variables)
            return self._functions.get(key)

        return self._each(value, label, convert)

    def _each(self, value: Any, label: str, convert: Callable[[Any, str], Any]) -> list[Any]:
        if not is_sequence(value):
            return [convert(value, label)] * self.groups.count
        entries = self.groups.spread(value, label)
        return [convert(entry, self.groups.describe(label, k)) for k, entry in enumerate(entries)]

    def _refuse_tied_deadlines(self) -> None:
        for state, exits in enumerate(self.leaving):
            rates = (self.fluxes[index].rate for index in exits)
            ends = sorted(rate.end for rate in rates if isinstance(rate, FixedRate))
            tied = [end for end, later in pairwise(ends) if end == later]
            # On a kept clock, people can be older than the first deadline.
            if tied and (tied[0] == ends[0] or any(state in clock for clock in clocks(self))):
                raise ValueError(
                    f"two flows take everyone out of {self.describe(state)} at age {tied[0]:g}. "
                    "Write one Transition with shares instead."
                )


def _name_of(flow: Inflow | Death | Transition | Production | Infection | Move | Pulse) -> str:
    kind = type(flow).__name__
    if isinstance(flow, Inflow):
        return f"{kind}({flow.to!r})"
    if isinstance(flow, Death | Move):
        return kind if flow.of is None else f"{kind}(of={flow.of!r})"
    return f"{kind}({flow.source!r}, {flow.to!r})"


def _schedule(flow: Pulse, name: str) -> Schedule:
    if (flow.every is None) == (flow.at is None):
        raise ValueError(
            f"{name} needs either every=, the time between pulses, or at=, their times."
        )
    if flow.every is not None:
        if non_negative(flow.every, f"every of {name}") == 0:
            raise ValueError(f"every of {name} is 0. Give the time between two pulses.")
        return Schedule(float(flow.every))
    times = increasing([flow.at] if is_number(flow.at) else flow.at, f"the times of {name}")
    return Schedule(None, tuple(non_negative(t, f"a time of {name}") for t in times.tolist()))


def _pulse_share(value: Any, label: str) -> Rate:
    if non_negative(value, label) > 1:
        raise ValueError(f"{label} is {value:g}. It must lie between 0 and 1: 40% is 0.4.")
    return Rate(float(value), label)


def _inflow_rate(value: Any, label: str) -> Rate:
    if callable(value):
        raise TypeError(f"{label} must be a number. For one that varies in time, use forcing=.")
    return Rate(non_negative(value, label), label)


def _listed(names: Any, context: str) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else _checked_names(names, context)


def _checked_names(names: Any, context: str = "compartments") -> tuple[str, ...]:
    if isinstance(names, str) or not np.iterable(names):
        raise TypeError(f"{context} must be a list of names, such as ['S', 'I'], not {names!r}.")
    listed = tuple(names)
    if not listed:
        raise ValueError(f"{context} is empty. Name at least one compartment.")
    for k, name in enumerate(listed):
        if not isinstance(name, str) or not name.strip():
            raise TypeError(f"{context}: a compartment's name must be text, not {name!r}.")
        if name in listed[:k]:
            raise ValueError(f"duplicate name {name!r} in {context}. Name each compartment once.")
    return listed
