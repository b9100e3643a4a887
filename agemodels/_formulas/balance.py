"""The equations of a steady state, and the linear ones of a disturbance e^(λt) of it.

A state with constant rates has one unknown, its size. Any other has one too, the rate b at which
people enter, because its density is u(a) = b π(a), with π the survival. Every flow is then a
multiple of a Laplace transform K(λ) = ∫ w(a) π(a) e^(−λa) da, and of K(0) in a steady state. If
forces of infection F act on the state, with susceptibilities σ, then along a characteristic

    δu(a) = π(a) [e^(−λa) δb − b Σ δF ∫₀ᵃ σ(s) e^(−λ(a − s)) ds].

This is the linearisation in the environment of Diekmann, Gyllenberg and Metz (Theor. Popul. Biol.
63, 2003). A disturbance of any quantity is written as an expression that is linear in the
disturbances of the unknowns.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import sympy
from sympy import Add, Expr, Function, Symbol

from agemodels._display.notation import text
from agemodels._formulas.declaration import ONE, Declaration, NamedRate, Term, Transmission

ZERO = sympy.S.Zero


class Integral(NamedTuple):
    """An integral over the ages in `state`, as a function.

    ======  ============================================  ==================
    letter  integrand                                     arguments
    ======  ============================================  ==================
    K       w π e^(−λa)                                   λ, forces
    H       w π ∫₀ᵃ σ(s) e^(−λ(a − s)) ds                 λ, forces
    G       w g(b π)                                      b, forces
    ======  ============================================  ==================

    With a `saturation` g, K and H have the further factor g′(b π), and b after λ. σ is that of
    the `infection`, by its place among those that act on the state. There are as many forces,
    unless `is_shifted`: constant susceptibilities only add Σ σ F to λ.
    """

    letter: str
    state: int
    weight: NamedRate
    saturation: str | None = None
    infection: int = 0
    is_shifted: bool = False


class Integrals(dict[str, Integral]):
    """The integrals in a model's formulas, by name."""

    def __init__(self, declaration: Declaration) -> None:
        self._declaration = declaration

    def function(self, integral: Integral) -> type[Function]:
        """Its SymPy function, which is named when it is first asked for."""
        name = next((name for name, known in self.items() if known == integral), None)
        if name is None:
            self[name := self._declaration.new_name(integral.letter)] = integral
        return Function(name)


class SymbolicBalance:
    """The equations at the steady state whose symbols bear `mark`, and whose `empty` states are 0.

    Attributes
    ----------
    unknowns, changes : list
        For each state, the symbol of its size or its rate of entry, and that of its disturbance.
    """

    def __init__(
        self, declaration: Declaration, integrals: Integrals, mark: str, empty: set[int]
    ) -> None:
        self.declaration, self._integrals, self.mark = declaration, integrals, mark
        self._lam, self._terms = declaration.lam, list(declaration.terms.values())
        self.states = range(declaration.system.size)
        self.unknowns = [ZERO if k in empty else self._unknown(k) for k in self.states]
        self.changes = [sympy.Dummy() for _ in self.states]
        # Where an infection thins out a density, the change in its force is a further unknown.
        self._force_changes = {
            term.flux.flow: sympy.Dummy()
            for state in sorted(declaration.aged - empty)
            for term in declaration.infections(state)
        }

    def _unknown(self, state: int) -> Symbol:
        name = self.declaration.system.compartments[state]
        prefix = "b_" if state in self.declaration.aged else ""
        return Symbol(f"{prefix}{spelt(name)}^{self.mark}")

    # The steady state

    def amount(self, state: int, weight: NamedRate = ONE, saturation: str | None = None) -> Expr:
        """∫ weight(a) saturation(u(a)) da."""
        unknown = self.unknowns[state]
        if unknown == 0 or state not in self.declaration.aged:
            return weight.symbol * unknown
        if saturation is None:
            return unknown * self.transform(ZERO, state, weight)
        return self._integral(Integral("G", state, weight, saturation), unknown)

    def transform(
        self, lam: Expr, state: int, weight: NamedRate, saturation: str | None = None
    ) -> Expr:
        """∫ weight(a) saturation′(u(a)) π(a) e^(−λa) da."""
        if saturation and self.unknowns[state] != 0:
            return self._integral(
                Integral("K", state, weight, saturation), lam, self.unknowns[state]
            )
        slope = Function(f"{saturation}'")(0) if saturation else 1
        infections = self.declaration.infections(state)
        if is_shifted := not any(term.rate.varies for term in infections):
            lam += Add(*(term.rate.symbol * self.force(term) for term in infections))
        return slope * self._integral(Integral("K", state, weight, is_shifted=is_shifted), lam)

    def _integral(self, integral: Integral, *arguments: Expr) -> Expr:
        """Its value under the forces here. A constant weight is taken out of it."""
        factor = 1 if integral.weight.varies else integral.weight.symbol
        function = self._integrals.function(
            integral if integral.weight.varies else integral._replace(weight=ONE)
        )
        acting = [] if integral.is_shifted else self.declaration.infections(integral.state)
        return factor * function(*arguments, *map(self.force, acting))

    def pressure(self, transmission: Transmission) -> Expr:
        """The symbol J, or 0 if nobody is infectious."""
        is_felt = any(self.unknowns[state] != 0 for state, _ in transmission.by)
        return Symbol(f"{transmission.name}^{self.mark}") if is_felt else ZERO

    def _denominator(self, transmission: Transmission) -> Expr:
        return Symbol(f"{transmission.denominator}^{self.mark}") if transmission.among else 1

    def _exposed(self, term: Term) -> Expr:
        """The people in a flux's source, weighted by its rate: for an incidence, its argument S."""
        amount = self.amount(term.flux.source, term.rate)
        return Symbol(f"{term.exposed}^{self.mark}") if term.exposed and amount != 0 else amount

    def force(self, term: Term) -> Expr:
        """The hazard of an infection, for a susceptibility of 1."""
        assert term.transmission
        pressure = self.pressure(term.transmission)
        if term.incidence is None or pressure == 0:
            return pressure
        if self.unknowns[term.flux.source] == 0:
            return Function(f"{term.incidence}_S")(0, pressure)
        if term.force:
            return Symbol(f"{term.force}^{self.mark}")
        return self.flow(term) / self._exposed(term)

    def flow(self, term: Term) -> Expr:
        """The people who take a flux, per unit of time."""
        if term.flux.is_inflow:
            return term.rate.symbol
        amount = self._exposed(term)
        if term.transmission is None:
            return amount
        pressure = self.pressure(term.transmission)
        if term.incidence and amount * pressure != 0:
            return Function(term.incidence)(amount, pressure)
        return amount * pressure

    def arrivals(self, state: int) -> Expr:
        """The people who enter a state, per unit of time."""
        return Add(*(t.shares[state] * self.flow(t) for t in self._terms if state in t.shares))

    def _hazard(self, state: int) -> Expr:
        """The rate of leaving a state with constant rates, but for that by an `incidence`."""
        infections = [term for term in self.declaration.infections(state) if not term.incidence]
        hazards = [term.rate.symbol for term in self.declaration.exits(state)]
        return Add(*hazards, *(term.rate.symbol * self.force(term) for term in infections))

    def departures(self, state: int) -> Expr:
        """The people who leave a state, per unit of time."""
        if state in self.declaration.aged:
            return self.unknowns[state]
        by_incidence = [self.flow(t) for t in self.declaration.infections(state) if t.incidence]
        return self._hazard(state) * self.unknowns[state] + Add(*by_incidence)

    def environment(self) -> dict[Symbol, Expr]:
        """The definitions of N, J, W and F. Without infection, each uses only those before it."""
        found = {}
        for term in self._terms:
            if (transmission := term.transmission) is None:
                continue
            amounts = (self.amount(*pair, transmission.saturation) for pair in transmission.by)
            denominator = self._denominator(transmission)
            found[denominator] = Add(*map(self.amount, transmission.among))
            found[self.pressure(transmission)] = transmission.contact * Add(*amounts) / denominator
            if term.incidence and term.flux.flow in self._force_changes:
                found[self._exposed(term)] = self.amount(term.flux.source, term.rate)
                found[self.force(term)] = self.flow(term) / self._exposed(term)
        return {symbol: value for symbol, value in found.items() if isinstance(symbol, Symbol)}

    # A disturbance

    def _amount_change(
        self, state: int, weight: NamedRate = ONE, saturation: str | None = None
    ) -> Expr:
        if state not in self.declaration.aged:
            return weight.symbol * self.changes[state]
        change = self.transform(self._lam, state, weight, saturation) * self.changes[state]
        if (entry := self.unknowns[state]) != 0:
            for k, term in enumerate(self.declaration.infections(state)):
                arguments = [self._lam, entry] if saturation else [self._lam]
                thinning = self._integral(Integral("H", state, weight, saturation, k), *arguments)
                change -= entry * thinning * self._force_changes[term.flux.flow]
        return change

    def _pressure_change(self, transmission: Transmission) -> Expr:
        changes = (self._amount_change(*pair, transmission.saturation) for pair in transmission.by)
        change = transmission.contact * Add(*changes)
        if (pressure := self.pressure(transmission)) != 0:
            change -= pressure * Add(*map(self._amount_change, transmission.among))
        return change / self._denominator(transmission)

    def _flow_change(self, term: Term) -> Expr:
        if term.flux.is_inflow:
            return ZERO
        change = self._amount_change(term.flux.source, term.rate)
        if term.transmission is None:
            return change
        point = self._exposed(term), self.pressure(term.transmission)
        by_pressure, by_amount = point
        if term.incidence:
            by_pressure = Function(f"{term.incidence}_J")(*point) if point[0] != 0 else 0
            by_amount = Function(f"{term.incidence}_S")(*point) if point[1] != 0 else 0
        return by_amount * change + by_pressure * self._pressure_change(term.transmission)

    def gain(self, state: int, is_new: bool | None = None) -> Expr:
        """The disturbance of the arrivals: of all, or of those who are or are not new cases."""
        terms = (t for t in self._terms if state in t.shares and is_new in (None, t.is_new))
        return Add(*(term.shares[state] * self._flow_change(term) for term in terms))

    def loss(self, state: int) -> Expr:
        """The disturbance of the departures, and of the rate at which the size grows."""
        if state in self.declaration.aged:
            return self.changes[state]
        hazard = Add(self._lam, *(term.rate.symbol for term in self.declaration.exits(state)))
        infections = map(self._flow_change, self.declaration.infections(state))
        return hazard * self.changes[state] + Add(*infections)

    def linearised(self) -> tuple[sympy.Matrix, sympy.Matrix]:
        """The losses and the gains, whose difference is singular at a characteristic root."""
        losses, gains = list(map(self.loss, self.states)), list(map(self.gain, self.states))
        for term in self._terms:
            if (change := self._force_changes.get(term.flux.flow)) is None:
                continue
            assert term.transmission
            losses.append(change)
            if term.incidence is None:
                gains.append(self._pressure_change(term.transmission))
            else:
                at_same_force = self.force(term) * self._amount_change(term.flux.source, term.rate)
                gains.append((self._flow_change(term) - at_same_force) / self._exposed(term))
        unknowns = [*self.changes, *self._force_changes.values()]
        return coefficients(losses, unknowns), coefficients(gains, unknowns)


def coefficients(expressions: list[Expr], unknowns: list[Expr]) -> sympy.Matrix:
    """The matrix of expressions that are linear in the unknowns, with no product multiplied out."""

    def coefficient(row: int, column: int) -> Expr:
        return expressions[row].xreplace({x: ZERO + int(x == unknowns[column]) for x in unknowns})

    return sympy.Matrix(len(expressions), len(unknowns), coefficient)


def spelt(compartment: str) -> str:
    """A name as part of a symbol. SymPy passes one with braces on to LaTeX as it stands."""
    is_plain = re.fullmatch(r"[A-Za-z][a-z]?\d*(_[A-Za-z\d]+)?", compartment)
    return compartment if is_plain else f"{{{text(compartment)}}}"
