"""A model's equations, typeset from its flows.

A compartment whose rates are all constant is an ODE for its size X(t). Any other is a PDE for its
density u_X(t, a), with the arrivals as the boundary condition at age 0. Arrivals who keep
their age are a source term of that PDE instead.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from agemodels._display.labels import symbol_of, symbols_by, symbols_in, usual_letter
from agemodels._display.notation import Symbols, constant, indexed, number, text, words
from agemodels._display.terms import (
    Rows,
    aligned,
    destinations,
    listed,
    listed_values,
    loss_of,
    product,
    summed,
)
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
from agemodels._language.forms import Fixed
from agemodels._language.groups import is_matrix, is_sequence
from agemodels._system.system import System

_PLAIN_NAME = re.compile(r"([A-Z])(\d*)")


class _Gain(NamedTuple):
    """Arrivals per unit of time. For those who keep their age, also per unit of age."""

    total: str
    by_age: str | None = None


class Equations:
    """The terms of a model's equations. The system's stays say which of them act on whom.

    Attributes
    ----------
    rates, factors : {flow: LaTeX}
        Each flow's rate, and the forcing and the feedback in it.
    readings : {quantity: {name: LaTeX}}
        How each `Memory` and `Total` reads its sources.
    """

    def __init__(
        self, system: System, flows: Sequence[Flow], totals: Counter[tuple[str, bool]] | None = None
    ) -> None:
        self.system = system
        self.names, self.labels = system.compartments, system.groups.labels
        self.symbols = Symbols(system.groups, [s for f in flows for s in symbols_in(f)], totals)
        self.k = "" if self.labels is None else "k"
        self.aged = {
            name for name in self.names if any(system.stays[s].aged for s in system.states(name))
        }
        self.gains: dict[str, list[_Gain]] = {name: [] for name in self.names}
        # What a flow takes from its source: by person, in all, or everyone at one age.
        self.hazards: dict[int, str] = {}
        self.losses: dict[int, str] = {}
        self.deadlines: dict[int, str] = {}
        self.definitions: Rows = []
        self.jumps: Rows = []
        self.rates: dict[int, str] = {}
        self.factors: dict[int, str] = {}
        self.readings: dict[str, dict[str, str]] = {}
        self._reads = {
            flux.flow: flux.feedback.function.reads
            for flux in system.fluxes + system.pulses
            if flux.feedback
        }
        for index, flow in enumerate(flows):
            self._add(index, flow)

    @classmethod
    def of(cls, system: System, flows: Sequence[Flow]) -> Equations:
        """Go through the flows twice: the first pass finds which letters need numbers."""
        return cls(system, flows, cls(system, flows).symbols.used)

    def share(self, value: Any) -> str:
        """The number or symbol for a share."""
        return self.symbols("p", value)

    def _rate(self, flow: Flow, value: Any) -> str:
        return self.symbols(usual_letter(flow), value, label=symbol_of(flow.label))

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
        return rf"\int_0^\infty {rate}\,{self._density(name, group)}\,da"

    def _factors(self, index: int, flow: Flow, group: str = "k") -> str:
        """The forcing and the feedback that multiply a flow."""
        factors = []
        if flow.forcing is not None:
            factors.append(self.symbols(r"\phi", flow.forcing, "t", group))
        if index in self._reads:
            sizes = ", ".join(self._size(name, "") for name in self._reads[index])
            factors.append(self.symbols(r"\psi", flow.feedback, sizes, group))
        return product(*factors) if factors else ""

    def _define(self, flow: Memory | Total) -> dict[str, str]:
        """Add a quantity's definition. Returns the weight or the delay of each name it reads."""
        if isinstance(flow, Total):
            reads = {name: self.symbols("q", value) for name, value in flow.weights.items()}
            terms = [self._weighted(name, flow.weights[name], q) for name, q in reads.items()]
        elif delay := "0" if constant(flow.delay) == 0 else self._deadline(flow.delay):
            reads, terms = {flow.of: rf"t - {delay}"}, [f"{self._size(flow.of)}(t - {delay})"]
        else:
            kernel = self.symbols.density(flow.delay)
            reads = {flow.of: kernel}
            terms = [rf"\int_0^\infty {kernel}\,{self._size(flow.of)}(t - a)\,da"]
        self.definitions.append((self._size(flow.name), summed(terms) or ["0"]))
        return reads

    def _add(self, index: int, flow: Flow) -> None:
        if isinstance(flow, Memory | Total):
            self.readings[flow.name] = self._define(flow)
            return
        factors = self.factors[index] = self._factors(index, flow)
        if isinstance(flow, Inflow):
            rate = self._rate(flow, flow.rate)
            self._arrive(flow, product(factors, rate))
        elif isinstance(flow, Death):
            rate = self._leave(index, flow, factors)
        elif isinstance(flow, Transition):
            rate = self._transit(index, flow, factors)
        elif isinstance(flow, Production):
            rate = self._rate(flow, flow.rate)
            if rate != "0":
                self._arrive(flow, product(factors, self._weighted(flow.source, flow.rate, rate)))
        elif isinstance(flow, Move):
            rate = self._travel(index, flow, factors, self._factors(index, flow, "j"))
        elif isinstance(flow, Pulse):
            rate = self._pulse(flow, factors)
        else:
            assert isinstance(flow, Infection)
            rate = self._infect(index, flow, factors)
        self.rates[index] = "0" if rate == "0" else product(factors, rate)

    def _arrive(self, flow: Any, amount: str, hazard: str = "") -> None:
        """Share out a flow's `amount`. People who keep their age come at the rate `hazard`."""
        for name, share in destinations(flow.to).items():
            if name is not None and amount != "0":
                by_age = None
                if getattr(flow, "keep_age", False):
                    by_age = product(self.share(share), hazard, self._density(flow.source))
                self.gains[name].append(_Gain(product(self.share(share), amount), by_age))

    def _deadline(self, value: Any) -> str | None:
        """The age at which a `Fixed` stay ends, if that is what `value` is in every group."""
        if not all(isinstance(entry, Fixed) for entry in self.symbols.entries(value)):
            return None
        return self.symbols(r"\tau", value, "") if is_sequence(value) else number(value.duration)

    def _leave(self, index: int, flow: Death | Transition, factors: str) -> str:
        """Record an exit, and return its rate."""
        if constant(flow.rate) == 0:
            return "0"
        if age := self._deadline(flow.rate):
            self.deadlines[index] = age
            return f"a = {age}"
        rate = self._rate(flow, flow.rate)
        self.hazards[index] = product(factors, rate)
        return rate

    def _transit(self, index: int, flow: Transition, factors: str) -> str:
        if flow.keep_age and constant(flow.rate) != 0 and (age := self._deadline(flow.rate)):
            self._jump(flow, "1", lambda name, side: f"{self._density(name)}(t, {age}^{side})")
            return f"a = {age}"
        rate = self._leave(index, flow, factors)
        if index in self.deadlines:
            self._arrive(flow, f"{self._density(flow.source)}(t, {self.deadlines[index]})")
        elif index in self.hazards:
            amount = product(factors, self._weighted(flow.source, flow.rate, rate))
            self._arrive(flow, amount, self.hazards[index])
        return rate

    def _pulse(self, flow: Pulse, factors: str) -> str:
        if (share := self._rate(flow, flow.share)) == "0":
            return share
        times = np.ravel(flow.at if flow.every is None else [flow.every, 2 * flow.every])
        shown = [*map(number, times[:3]), *[r"\ldots"] * (flow.every is not None or len(times) > 3)]
        when = rf"\quad \text{{at }} t = {', '.join(shown)}"
        if flow.keep_age:
            when += r"\text{, keeping their age}"
        moved = product(factors, share)
        self._jump(flow, moved, lambda name, side: f"{self._size(name)}(t^{side})", when)
        return share

    def _jump(self, flow: Any, moved: str, at: Callable[[str, str], str], when: str = "") -> None:
        """The share `moved` leaves in an instant. `at` gives a value just before or after."""
        shares, before = destinations(flow.to), ""
        if flow.source is not None:  # From outside, `moved` is a number of people.
            before = at(flow.source, "-")
            left = [] if moved == "1" else [rf"(1 - {moved})\,{before}"]
            if flow.source in shares:
                left.append(product(self.share(shares.pop(flow.source)), moved, before))
            self.jumps.append((at(flow.source, "+"), [*summed(left or ["0"]), when]))
        for name, share in shares.items():
            if name is not None:
                gain = product(self.share(share), moved, before)
                self.jumps.append((at(name, "+"), [*summed([at(name, "-"), gain]), when]))

    def _travel(self, index: int, flow: Move, leaving: str, arriving: str) -> str:
        inward = self._rate(flow, flow.rates)
        outward = inward.replace("kj}", "jk}")
        self.hazards[index] = product(leaving, rf"\textstyle\sum_j {outward}")
        for name in self.names if flow.of is None else listed(flow.of):
            amounts = self._weighted(name, flow.rates, inward, "j"), self._density(name, "j")
            total = product(r"\sum_j", arriving, amounts[0])
            self.gains[name].append(_Gain(total, product(r"\sum_j", arriving, inward, amounts[1])))
        return inward

    def _infect(self, index: int, flow: Infection, factors: str) -> str:
        pressure = self._pressure(flow)
        source, weight = flow.source, self.symbols(r"\sigma", flow.susceptibility)
        exposed = self._weighted(source, flow.susceptibility, weight)
        amount = product(factors, pressure, exposed)
        if flow.bands is not None:
            exposed = self._in_band(source, "b", product(weight, self._density(source)))
        if flow.incidence is None:
            hazard, term = product(factors, weight, pressure), product(pressure, exposed)
            self.hazards[index] = hazard
        else:
            incidence, total = self.symbols("f", flow.incidence, ""), exposed
            if by_age := self.symbols.varies(flow.susceptibility) or flow.bands is not None:
                total = indexed(*self._own("W"), self.k, "" if flow.bands is None else "b")
                self.definitions.append((total, [exposed]))
            term = f"{incidence}({total}, {pressure})"
            amount = product(factors, term)
            hazard = f"{product(weight, amount)}/{total}"
            if by_age:
                self.hazards[index] = hazard
            else:
                self.losses[index] = amount
                hazard = f"{amount}/{self._size(source)}"
        if flow.bands is not None:
            amount = product(factors, r"\sum_b", term)
        self._arrive(flow, amount, hazard)
        return pressure

    def _in_band(self, name: str, band: str, integrand: str) -> str:
        return rf"\int_{{\text{{band }} {band}}} {integrand}\,da"

    def _pressure(self, flow: Infection) -> str:
        own_band, band = ("", "") if flow.bands is None else ("b", "d")
        symbol, terms = indexed(*self._own("J"), self.k, own_band), []
        denominator = None if flow.among is None else self._own("N")
        contact = ""
        if band:
            contact = self.symbols.between_bands(flow.bands, len(flow.contact))
        for name, value in flow.by.items():
            if flow.contact is not None and not band:
                contact = self.symbols("c", flow.contact)
            mixes = bool(self.k) and (bool(contact and not band) or is_matrix(value))
            group = "j" if mixes else self.k
            rate = self.symbols(usual_letter(flow), value, "a", group, symbols_by(flow)[name])
            density = self._density(name, group)
            integrand = product(rate, density)
            if flow.saturation is not None:
                g = self.symbols("g", flow.saturation, "", group)
                integrand = f"{product(rate, g)}({density})"
            if band:
                term = self._in_band(name, band, integrand)
            elif flow.saturation is None:
                term = self._weighted(name, value, rate, group)
            else:
                term = rf"\int_0^\infty {integrand}\,da"
            share = contact
            if denominator:
                share = rf"\frac{{{contact or 1}}}{{{indexed(*denominator, group, band)}}}"
            terms.append(product(r"\sum_j" * mixes, r"\sum_d" * bool(band), share, term))
        self.definitions.append((symbol, summed(terms)))
        if denominator and flow.among is not None:
            sizes = [
                self._in_band(name, band, self._density(name)) if band else self._size(name)
                for name in listed(flow.among)
            ]
            self.definitions.append((indexed(*denominator, self.k, band), summed(sizes)))
        return symbol

    def _balance(self, name: str) -> Rows:
        """The equations of one compartment, each as a left side and the pieces of its right."""
        size, density = self._size(name), self._density(name)
        fluxes = (f for state in self.system.states(name) for f in self.system.stays[state].leaving)
        leaving = sorted({self.system.fluxes[f].flow for f in fluxes})
        hazards, losses, deadlines = (
            [terms[index] for index in leaving if index in terms]
            for terms in (self.hazards, self.losses, self.deadlines)
        )
        if name not in self.aged:
            gains = summed([gain.total for gain in self.gains[name]])
            change = [*gains, *(f"- {loss}" for loss in losses), *loss_of(hazards, size)]
            d = "d" if _PLAIN_NAME.fullmatch(name) else r"d\,"
            return [(rf"\frac{{{d}{size}}}{{dt}}", change or ["0"])]
        gains = summed([gain.total for gain in self.gains[name] if gain.by_age is None])
        change = summed([gain.by_age for gain in self.gains[name] if gain.by_age])
        change += loss_of([*hazards, *(f"{loss}/{size}" for loss in losses)], density)
        change = change or ["0"]
        if ages := list(dict.fromkeys(deadlines)):
            end = ages[0] if len(ages) == 1 else rf"\min({', '.join(ages)})"
            change.append(rf"\quad \text{{up to }} a = {end} \text{{, when all leave}}")
        return [
            (rf"(\partial_t + \partial_a)\,{density}", change),
            (f"{density}(t, 0)", gains or ["0"]),
        ]

    def _notes(self) -> Rows:
        notes = []
        if self.aged:
            meaning = [text("the density by class age "), "a", text(", the time since entry")]
            if any(getattr(flow, "keep_age", False) for flow in self.system.flows):
                meaning += words(" (it runs on through the moves that keep it)")
            notes.append(("u(t, a)", meaning))
        if self.labels is not None:
            shown = [*self.labels[:3], "…", self.labels[-1]] if self.labels[8:] else self.labels
            notes.append(("k, j", words(f"the groups {', '.join(map(str, shown))}")))
        return notes + self.symbols.legend + listed_values(self.symbols.constants)

    def latex(self) -> str:
        """All the equations and their legend, as one displayed formula."""
        blocks = [self._balance(name) for name in self.names] + [self.jumps, self.definitions]
        return aligned(blocks, self._notes())
