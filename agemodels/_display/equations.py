"""A model's equations, typeset from its flows.

A compartment whose rates are all constant is an ODE for its size X(t). Any other is a PDE for its
density u_X(t, a), with the arrivals as the boundary condition at age 0.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from agemodels._display.notation import (
    LINE_WIDTH,
    Symbols,
    constant,
    indexed,
    number,
    text,
    width,
    words,
    wrap,
)
from agemodels._language.flows import Death, Flow, Infection, Inflow, Production, Transition
from agemodels._language.forms import Fixed
from agemodels._language.groups import is_matrix, is_sequence
from agemodels._system.system import System

_PLAIN_NAME = re.compile(r"([A-Z])(\d*)")


def listed(names: str | Iterable[str]) -> list[str]:
    """One name or several, as a list."""
    return [names] if isinstance(names, str) else list(names)


def destinations(to: Any) -> dict[str | None, Any]:
    """The share of a flow that goes to each compartment, or with the key None out of the model."""
    shares = dict(to.items()) if hasattr(to, "items") else {to: 1}
    return {name: share for name, share in shares.items() if constant(share) != 0}


def product(*factors: str) -> str:
    """Factors side by side, with a dot between numbers and without those that are 1."""
    kept = [factor for factor in factors if factor not in ("", "1")] or ["1"]
    return kept[0] + "".join((r" \cdot " if f[0].isdigit() else r"\,") + f for f in kept[1:])


def _sum(terms: Sequence[str]) -> list[str]:
    return [*terms[:1], *(f"+ {term}" for term in terms[1:])]


def _loss(hazards: Sequence[str], amount: str) -> list[str]:
    """−(sum of hazards)·amount, in pieces between which a line may break."""
    if len(hazards) <= 1:
        return [f"- {product(hazard, amount)}" for hazard in hazards]
    pieces = _sum(hazards)
    pieces = [rf"- \bigl({pieces[0]}", *pieces[1:-1], rf"{pieces[-1]}\bigr)\,{amount}"]
    return wrap(pieces, 40)


class Equations:
    """The terms of a model's equations. `rates` holds each flow's rate, by the flow's index."""

    def __init__(
        self, system: System, flows: Sequence[Flow], totals: Counter[str] | None = None
    ) -> None:
        self.names, self.labels = system.compartments, system.groups.labels
        self.symbols = Symbols(system.groups, totals)
        self.k = "" if self.labels is None else "k"
        self.aged: set[str] = set()
        self.gains: dict[str, list[str]] = {name: [] for name in self.names}
        self.hazards: dict[str, list[str]] = {name: [] for name in self.names}
        self.losses: dict[str, list[str]] = {name: [] for name in self.names}
        self.deadlines: dict[str, list[str]] = {name: [] for name in self.names}
        self.definitions: list[tuple[str, list[str]]] = []
        self.rates: dict[int, str] = {}
        for index, flow in enumerate(flows):
            self._add(index, flow)

    @classmethod
    def of(cls, system: System, flows: Sequence[Flow]) -> Equations:
        """Go through the flows twice: the first pass finds which letters need numbers."""
        return cls(system, flows, cls(system, flows).symbols.used)

    def share(self, value: Any) -> str:
        """The number or symbol for a share."""
        return self.symbols("p", value)

    def _size(self, name: str, group: str | None = None) -> str:
        group = self.k if group is None else group
        if plain := _PLAIN_NAME.fullmatch(name):
            return indexed(*plain.groups(), group)
        return indexed(f"{{{text(name)}}}", group)

    def _density(self, name: str, group: str | None = None) -> str:
        return indexed("u", self._size(name, ""), self.k if group is None else group)

    def _own(self, letter: str) -> tuple[str, str]:
        """A letter for a derived quantity that no compartment has taken, and its serial."""
        taken = any(name[0] == letter and _PLAIN_NAME.fullmatch(name) for name in self.names)
        return rf"\mathcal{{{letter}}}" if taken else letter, self.symbols.serial(letter)

    def _weighted(self, name: str, value: Any, rate: str, group: str | None = None) -> str:
        """The sum of a rate over the members of a compartment."""
        if not self.symbols.varies(value):
            return product(rate, self._size(name, group))
        self.aged.add(name)
        return rf"\int_0^\infty {rate}\,{self._density(name, group)}\,da"

    def _add(self, index: int, flow: Flow) -> None:
        forcing = "" if flow.forcing is None else self.symbols(r"\phi", flow.forcing, "t")
        if isinstance(flow, Inflow):
            rate = self.symbols(r"\Lambda", flow.rate)
            self._arrive(flow.to, product(forcing, rate))
        elif isinstance(flow, Death):
            for name in self.names if flow.of is None else listed(flow.of):
                rate, _ = self._leave(name, r"\mu", flow.rate, forcing)
        elif isinstance(flow, Transition):
            rate, amount = self._leave(flow.source, r"\gamma", flow.rate, forcing)
            self._arrive(flow.to, amount)
        elif isinstance(flow, Production):
            rate = self.symbols(r"\rho", flow.rate)
            if rate != "0":
                amount = self._weighted(flow.source, flow.rate, rate)
                self._arrive(flow.to, product(forcing, amount))
        else:
            assert isinstance(flow, Infection)
            rate = self._infect(flow, forcing)
        self.rates[index] = "0" if rate == "0" else product(forcing, rate)

    def _arrive(self, to: Any, amount: str) -> None:
        for name, share in destinations(to).items():
            if name is not None and amount != "0":
                self.gains[name].append(product(self.share(share), amount))

    def _leave(self, name: str, letter: str, value: Any, forcing: str) -> tuple[str, str]:
        """Record an exit. Returns its rate, and the number who take it per unit of time."""
        if constant(value) == 0:
            return "0", "0"
        if all(isinstance(entry, Fixed) for entry in self.symbols.entries(value)):
            age = self.symbols(r"\tau", value, "") if is_sequence(value) else number(value.duration)
            self.aged.add(name)
            self.deadlines[name] += [] if age in self.deadlines[name] else [age]
            return f"a = {age}", f"{self._density(name)}(t, {age})"
        rate = self.symbols(letter, value)
        self.hazards[name].append(product(forcing, rate))
        return rate, product(forcing, self._weighted(name, value, rate))

    def _infect(self, flow: Infection, forcing: str) -> str:
        pressure = self._pressure(flow)
        source, weight = flow.source, self.symbols(r"\sigma", flow.susceptibility)
        exposed = self._weighted(source, flow.susceptibility, weight)
        if flow.incidence is None:
            self.hazards[source].append(product(forcing, weight, pressure))
            self._arrive(flow.to, product(forcing, pressure, exposed))
            return pressure
        incidence = self.symbols("f", flow.incidence, "")
        amount = product(forcing, f"{incidence}({exposed}, {pressure})")
        if self.symbols.varies(flow.susceptibility):
            total = indexed(*self._own("W"), self.k)
            self.definitions.append((total, [exposed]))
            amount = product(forcing, f"{incidence}({total}, {pressure})")
            self.hazards[source].append(f"{product(weight, amount)}/{total}")
        else:
            self.losses[source].append(amount)
        self._arrive(flow.to, amount)
        return pressure

    def _pressure(self, flow: Infection) -> str:
        symbol, terms = indexed(*self._own("J"), self.k), []
        crowd = None if flow.among is None else self._own("N")
        for name, value in flow.by.items():
            mixes = bool(self.k) and (flow.contact is not None or is_matrix(value))
            group = "j" if mixes else self.k
            contact = "" if flow.contact is None else self.symbols("c", flow.contact)
            rate = self.symbols(r"\beta", value, group=group)
            if flow.saturation is None:
                term = self._weighted(name, value, rate, group)
            else:
                self.aged.add(name)
                g = self.symbols("g", flow.saturation, "", group)
                term = rf"\int_0^\infty {product(rate, g)}({self._density(name, group)})\,da"
            if crowd:
                contact = rf"\frac{{{contact or 1}}}{{{indexed(*crowd, group)}}}"
            terms.append(product(r"\sum_j" if mixes else "", contact, term))
        self.definitions.append((symbol, _sum(terms)))
        if crowd and flow.among is not None:
            sizes = [self._size(name) for name in listed(flow.among)]
            self.definitions.append((indexed(*crowd, self.k), _sum(sizes)))
        return symbol

    def _balance(self, name: str) -> list[tuple[str, list[str]]]:
        """The equations of one compartment, each as a left side and the pieces of its right."""
        size, density, gains = self._size(name), self._density(name), _sum(self.gains[name])
        hazards, losses = self.hazards[name], self.losses[name]
        if name not in self.aged:
            change = [*gains, *(f"- {loss}" for loss in losses), *_loss(hazards, size)]
            d = "d" if _PLAIN_NAME.fullmatch(name) else r"d\,"
            return [(rf"\frac{{{d}{size}}}{{dt}}", change or ["0"])]
        change = _loss([*hazards, *(f"{loss}/{size}" for loss in losses)], density) or ["0"]
        if ages := self.deadlines[name]:
            end = ages[0] if len(ages) == 1 else rf"\min({', '.join(ages)})"
            change.append(rf"\quad \text{{up to }} a = {end} \text{{, when all leave}}")
        return [
            (rf"(\partial_t + \partial_a)\,{density}", change),
            (f"{density}(t, 0)", gains or ["0"]),
        ]

    def _notes(self) -> list[tuple[str, list[str]]]:
        notes = []
        if self.aged:
            meaning = [text("the density by class age "), "a", text(", the time since entry")]
            notes.append(("u(t, a)", meaning))
        if self.labels is not None:
            shown = [*self.labels[:3], "…", self.labels[-1]] if self.labels[8:] else self.labels
            notes.append(("k, j", words(f"the groups {', '.join(map(str, shown))}")))
        return notes + self.symbols.legend

    def latex(self) -> str:
        """All the equations and their legend, as one displayed formula."""
        blocks = [self._balance(name) for name in self.names] + [self.definitions]
        notes = self._notes()
        margin = max(width(left) for block in [*blocks, notes] for left, _ in block)
        room = max(LINE_WIDTH - margin, 30)

        def rows(block: list[tuple[str, list[str]]], sign: str, indent: str) -> str:
            return " \\\\\n".join(
                f"{left} &{sign} " + f" \\\\\n&{indent} ".join(wrap(pieces, room))
                for left, pieces in block
            )

        parts = [rows(block, "=", r"\qquad {}") for block in blocks if block]
        parts += [rows(notes, r":\ ", r"\quad")] if notes else []
        return "$$\\begin{aligned}\n" + " \\\\[8pt]\n".join(parts) + "\n\\end{aligned}$$"
