"""From the flows that a user declares to a `System`: one flux for each flow in each group.

Every name and number is checked on the way. Equal rates, infectivities and denominators are stored
once, so that groups share their tables.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from agemodels._language.flows import (
    Death,
    Flow,
    Infection,
    Inflow,
    Memory,
    Move,
    Production,
    Pulse,
    Total,
    Transition,
)
from agemodels._language.forms import Array, increasing, is_number, non_negative
from agemodels._language.groups import Groups, is_matrix, is_sequence
from agemodels._system.bands import EVERY_AGE, Band, checked_bands, confined
from agemodels._system.fluxes import (
    UNIT,
    Denominator,
    Factor,
    Flux,
    Infectivity,
    Pressure,
    Schedule,
    TargetArrays,
    Targets,
)
from agemodels._system.functions import Feedback, UserFunction
from agemodels._system.quantities import as_delay, declared_quantities, memory_fluxes, total_fluxes
from agemodels._system.rates import Rate, as_rate
from agemodels._system.structure import shared_clocks
from agemodels._system.system import States, System
from agemodels._system.validation import validate
from agemodels._system.zero_stays import ZeroStays

_Movement = Inflow | Death | Transition | Production | Infection | Move | Pulse
_SHARES_SUM_TO_1 = 1e-9  # thirds typed to ten digits pass


def flatten(compartments: Sequence[str], flows: Sequence[Flow], groups: Any) -> System:
    """Check a declaration, and return its system."""
    names = _checked_names(compartments)
    quantities = declared_quantities(names, flows)
    parts = _Flattener(States(names, Groups(groups), quantities=quantities))
    for index, flow in enumerate(flows):
        parts.add(index, flow)
    fluxes, pulses = parts.fluxes, parts.pulses
    if (zero_stays := ZeroStays(fluxes, parts.names)).exits:
        on_clocks = set[int]().union(*shared_clocks(parts.numbering.size, fluxes + pulses))
        fluxes, pulses = (zero_stays.bypassed(own, on_clocks) for own in (fluxes, pulses))
    system = System(
        parts.compartments,
        parts.groups,
        flows,
        parts.names,
        fluxes,
        pulses,
        list(parts.infectivities),
        list(parts.denominators),
        zero_stays,
        quantities=quantities,
    )
    validate(system)
    return system


class _Flattener:
    """Collects the parts of a `System`. Infectivities and denominators map to their numbers."""

    def __init__(self, numbering: States) -> None:
        self.compartments, self.groups = numbering.compartments, numbering.groups
        self.numbering, self.states = numbering, numbering.states
        self.fluxes: list[Flux] = []
        self.pulses: list[Flux] = []
        self.names: list[str] = []
        self.infectivities: dict[Infectivity, int] = {}
        self.denominators: dict[Denominator, int] = {}
        self._confined_rates: dict[tuple[Rate | float, Band], Rate] = {}
        self._rates: dict[tuple[int, bool], tuple[Any, Rate]] = {}
        self._functions: dict[tuple[int, int], UserFunction] = {}

    def add(self, index: int, flow: Flow) -> None:
        """Add the fluxes of the flow with this index."""
        if isinstance(flow, Memory | Total):
            self.names.append(name := f"{type(flow).__name__}({flow.name!r})")
            self.fluxes += self._quantity(index, flow, name)
            return
        if not isinstance(flow, _Movement):
            raise TypeError(
                f"flows[{index}] is {flow!r}. Each flow must be an am.Inflow, Death, Transition, "
                "Production, Infection, Move, Pulse, Memory or Total."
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
        collected = self.pulses if isinstance(flow, Pulse) else self.fluxes
        collected += self._with_factors(fluxes, flow, name)

    def _with_factors(self, fluxes: list[Flux], flow: Flow, name: str) -> list[Flux]:
        """Give each flux the forcing and the feedback of its group."""
        if flow.forcing is None and flow.feedback is None:
            return fluxes
        if any(flux.is_event for flux in fluxes):
            factor = "feedback" if flow.forcing is None else "forcing"
            raise ValueError(
                f"{name} has a Fixed duration, so it has no rate for {factor} to scale."
            )

        def forcing_of(entry: Any, label: str) -> Rate | None:
            return None if flow.forcing is None else self._shared_rate(entry, label)

        def feedback_of(entry: Any, label: str) -> Feedback | None:
            if entry is None:
                return None
            return Feedback(entry, label, self.numbering.rows, self.compartments, self.groups)

        forcings = self._each(flow.forcing, f"the forcing of {name}", forcing_of)
        feedbacks = self._each(flow.feedback, f"the feedback of {name}", feedback_of)
        # An inflow has no source, and one flux a group.
        groups = [k if f.source < 0 else f.source % self.groups.count for k, f in enumerate(fluxes)]
        return [
            flux._replace(forcing=forcings[g], feedback=feedbacks[g] and Factor(feedbacks[g], g))
            for flux, g in zip(fluxes, groups, strict=True)
        ]

    def _quantity(self, index: int, flow: Memory | Total, name: str) -> list[Flux]:
        for option in ("forcing", "feedback", "label"):
            if getattr(flow, option) is not None:
                raise TypeError(f"{name} takes no {option}=. Put it on the flow that reads it.")
        outputs, fluxes = self.numbering.named(flow.name), []
        if isinstance(flow, Memory):
            sources = self.numbering.named(flow.of)
            delays = self._each(flow.delay, f"the delay of {name}", as_delay)
            for source, output, delay in zip(sources, outputs, delays, strict=True):
                fluxes += memory_fluxes(index, source, output - self.groups.count, output, delay)
            return fluxes
        if not hasattr(flow.weights, "items") or not len(flow.weights):
            raise TypeError(f"{name} must map compartments to weights, as in {{'I': 1}}.")
        parts = [
            (self.states(key, name), self._rates_of(weight, f"the weight of {key!r} in {name}"))
            for key, weight in flow.weights.items()
        ]
        for k, output in enumerate(outputs):
            fluxes += total_fluxes(index, output, {states[k]: rates[k] for states, rates in parts})
        return fluxes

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
        constants, by_age = self._move_rates(flow.rates, label)
        exits = [(j, np.array([k]), np.ones(1), rate) for (k, j), rate in by_age.items()]
        for j, column in enumerate(np.ascontiguousarray(constants.T)):
            if total := float(column.sum()):
                ends = np.flatnonzero(column)
                exits.append((j, ends, column[ends] / total, Rate(total, label)))
        fluxes = []
        for compartment in self.compartments if flow.of is None else _listed(flow.of, name):
            first = self.states(compartment, name)[0]
            for j, ends, shares, rate in exits:
                targets = TargetArrays(first + ends, shares)
                fluxes.append(Flux("transition", index, first + j, targets, rate, keep_age=True))
        return fluxes

    def _move_rates(self, given: Any, label: str) -> tuple[Array, dict[tuple[int, int], Rate]]:
        """The constant rates (to, from), and the others by their place in that matrix."""
        rows = self.groups.matrix(given, label)
        for j, row in enumerate(rows):
            if not (is_number(row[j]) and row[j] == 0):
                raise ValueError(
                    f"entry [{j}][{j}] of {label} is {row[j]!r}. The diagonal must be 0: "
                    "rates[k][j] is the rate from group j to another group k."
                )
        constants, by_age = np.zeros((len(rows), len(rows))), {}
        is_numeric = isinstance(given, np.ndarray) and given.dtype.kind in "fi"
        for k, row in enumerate(rows):
            unchecked: Iterable[int] = range(len(row))
            if is_numeric or set(map(type, row)) <= {float, int}:  # Millions are checked at once.
                constants[k] = given[k] if is_numeric else row
                unchecked = np.flatnonzero(~((constants[k] >= 0) & (constants[k] < math.inf)))
            for j in unchecked:
                rate = self._rate(row[j], f"entry [{k}][{j}] of {label}")
                if rate.constant is None:
                    by_age[k, j] = rate
                else:
                    constants[k, j] = rate.constant
        return constants, by_age

    def _pulses(self, index: int, flow: Pulse, name: str) -> list[Flux]:
        if flow.source is None:
            if flow.keep_age:
                raise ValueError(f"{name} brings people from outside, who have no age to keep.")
            sources: Sequence[int] = [-1] * self.groups.count
            shares = self._each(flow.share, f"the number of people in {name}", _inflow_rate)
        else:
            sources = self.states(flow.source, name)
            shares = self._each(flow.share, f"the share of {name}", _pulse_share)
        targets = self._targets(flow.to, name, may_leave=flow.source is not None)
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
            indices, weights, denominators = map(np.concatenate, zip(*parts, strict=True))
            rows = np.repeat(contact, [len(part.weights) for part in parts], axis=1) * weights
            pressures = (Pressure(indices[w > 0], w[w > 0], denominators[w > 0]) for w in rows)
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
        indices, weights = [], []
        for compartment, infectivity in flow.by.items():
            label = f"the infectivity by[{compartment!r}] of {name}"
            states = self.states(compartment, f"by of {name}")
            if is_matrix(infectivity):
                rows = self.groups.matrix(infectivity, label)
                mixing = 1.0 if contact is None else contact
            else:
                rows = [infectivity]
                mixing = np.eye(count) if contact is None else contact
            register = partial(self._infectivity, band)
            rates = (self._rates_of(row, label) for row in rows)
            table = np.array([list(map(register, states, own, saturations)) for own in rates])
            indices.append(table[..., 0].astype(int) + np.zeros((count, 1), dtype=int))
            weights.append(table[..., 1] * mixing)
        denominators = np.array(self._denominators(flow.among, name, band) * len(indices))
        pairs = zip(np.concatenate(indices, axis=1), np.concatenate(weights, axis=1), strict=True)
        return [Pressure(r[w > 0], w[w > 0], denominators[w > 0]) for r, w in pairs]

    def _infectivity(
        self, band: Band, state: int, rate: Rate, saturation: UserFunction | None
    ) -> tuple[int, float]:
        """Register an infectivity. Returns its index and the constant factored out of it."""
        weight = self._confined(rate if rate.constant is None else UNIT, band)
        if rate.constant == 0:
            return 0, 0.0
        known = self.infectivities
        index = known.setdefault(Infectivity(state, weight, saturation), len(known))
        return index, rate.constant or 1.0

    def _denominators(self, among: Any, name: str, band: Band) -> list[int]:
        if among is None:
            return [-1] * self.groups.count
        context, weight = f"among of {name}", self._confined(UNIT, band)
        by_group = zip(*(self.states(c, context) for c in _listed(among, context)), strict=True)
        known = self.denominators
        return [known.setdefault(Denominator(states, weight), len(known)) for states in by_group]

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
        targets: list[Targets] = []
        for k in range(self.groups.count):
            total = math.fsum(share[k] for share in shares.values())
            if abs(total - 1) > _SHARES_SUM_TO_1:
                raise ValueError(
                    f"{self.groups.describe(f'the shares of {name}', k)} sum to {total:.10g}. They "
                    "must sum to 1; use the key None for a share that leaves the model."
                )
            entered = (key for key in states if shares[key][k])
            targets.append(tuple((states[key][k], shares[key][k] / total) for key in entered))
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


def _name_of(flow: _Movement) -> str:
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
