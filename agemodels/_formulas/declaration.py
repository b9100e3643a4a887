"""A model's fluxes with a symbol in place of each rate, and the models that are refused."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from agemodels._display.equations import Equations
from agemodels._display.labels import plain, symbol_of, symbols_by, symbols_in, usual_letter
from agemodels._display.notation import constant, indexed
from agemodels._display.terms import listed
from agemodels._language.flows import Death, Infection, Inflow, Production, Transition
from agemodels._language.forms import Fixed
from agemodels._system.fluxes import UNIT, Flux
from agemodels._system.functions import UserFunction
from agemodels._system.infected import Roles
from agemodels._system.rates import Rate, as_rate
from agemodels._system.system import System

_NOT_COVERED = ("forcing", "feedback", "bands")


class NamedRate(NamedTuple):
    """A constant, or a function of age, with its symbol."""

    symbol: Expr
    rate: Rate

    @property
    def varies(self) -> bool:
        return self.rate.constant is None


ONE = NamedRate(sympy.S.One, UNIT)


class Transmission(NamedTuple):
    """The pressure J = contact · Σ ∫ rate(a) saturation(u(a)) da / N, with N the size of `among`.

    `by` pairs each infectious state with its rate. `saturation` is the name of a function, and
    `name` and `denominator` are those of J and N.
    """

    by: tuple[tuple[int, NamedRate], ...]
    saturation: str | None
    contact: Expr
    among: tuple[int, ...]
    name: str
    denominator: str


class Term(NamedTuple):
    """A flux in symbols. `shares` go to each target, and `is_new` says that they are new cases.

    An infection has a `transmission`, and its `rate` is the susceptibility. If it has an
    `incidence`, which is the name of a function, and its source has rates by age, then
    `exposed` names W = ∫ σ(a) u(a) da, and `force` names f(W, J) / W.
    """

    flux: Flux
    rate: NamedRate
    shares: dict[int, Expr]
    is_new: bool
    transmission: Transmission | None = None
    incidence: str | None = None
    exposed: str = ""
    force: str = ""


class Declaration:
    """The system of a model with one group, so that its states are its compartments.

    Attributes
    ----------
    terms : {flux: Term}
        All but those whose rate is an unlabelled 0.
    rates, functions : dict
        By name: each rate, and each incidence or saturation.
    aged : set of states
        Those that obey a PDE.
    """

    def __init__(self, system: System) -> None:
        _refuse_what_is_not_covered(system)
        self.system, self.symbols = system, Equations.of(system, system.flows).symbols
        # The equations have a J and an N for each infection. Here, those that are equal are one.
        for letter in "JNW":
            self.symbols.release(letter)
        self.rates: dict[str, NamedRate] = {}
        self.functions: dict[str, UserFunction] = {}
        # A labelled rate stays in the formulas when its value happens to be 0.
        kept = {
            k: flux
            for k, flux in enumerate(system.fluxes)
            if flux.rate.constant != 0 or flux.is_infection or symbols_in(system.flows[flux.flow])
        }
        general = [f._replace(rate=UNIT) if f.rate.constant == 0 else f for f in kept.values()]
        self.roles = Roles(replace(system, fluxes=general))
        self.aged = {stay.state for stay in system.stays if stay.aged}
        for flow in system.flows:
            if isinstance(flow, Infection) and flow.saturation:  # even with an infectivity of 0
                self.aged.update(system.states(name)[0] for name in flow.by)
        # As in the equations, a first pass finds the letters that need numbers.
        self._names: dict[tuple[str, Hashable], str] = {}
        self._totals: Counter[str] = Counter()
        for flux in kept.values():
            self._term(flux)
        self._totals = Counter(letter for letter, _ in self._names)
        self._names, self.rates = {}, {}
        self.terms = {k: self._term(flux) for k, flux in kept.items()}
        self.transmissions = list(
            dict.fromkeys(term.transmission for term in self.terms.values() if term.transmission)
        )
        self.lam = sympy.Symbol(
            "lambda" if "lambda" not in self.rates else self.new_name("z", True)
        )

    def new_name(self, letter: str, is_alone: bool = False) -> str:
        """A name that nothing else has: `letter`, numbered unless it `is_alone` and free."""
        return plain(indexed(letter, self.symbols.free_serial(letter, is_alone)))

    def exits(self, state: int) -> list[Term]:
        """The ways out of a state whose hazard depends on age alone."""
        return [self.terms[k] for k in self.system.stays[state].exits if k in self.terms]

    def infections(self, state: int) -> list[Term]:
        """The infections that act on a state."""
        return [self.terms[k] for k in self.system.stays[state].modulated]

    def _term(self, flux: Flux) -> Term:
        flow: Any = self.system.flows[flux.flow]
        shares, is_new = self._shares(flux), self.roles.is_new(flux)
        if not flux.is_infection:
            letter = r"\tau" if flux.is_event else usual_letter(flow)
            rate = self._named(flux.flow, letter, flow.rate, flux.rate, symbol_of(flow.label))
            return Term(flux, rate, shares, is_new)
        rate = ONE
        if flux.rate.constant != 1:
            rate = self._named(flux.flow, r"\sigma", flow.susceptibility, flux.rate)
        incidence = self._function("f", flow.incidence, flux.incidence)
        names = []
        if incidence and flux.source in self.aged:
            names = [self._derived(flux.flow, letter) for letter in "WF"]
        return Term(flux, rate, shares, is_new, self._transmission(flux), incidence, *names)

    def _transmission(self, flux: Flux) -> Transmission:
        flow: Any = self.system.flows[flux.flow]
        by = []
        for name, value in flow.by.items():
            rate = as_rate(self.symbols.entries(value)[0], f"the infectivity of {name!r}")
            named = self._named((flux.flow, name), r"\beta", value, rate, symbols_by(flow)[name])
            by.append((self.system.states(name)[0], named))
        saturation = self.symbols.entries(flow.saturation)[0]
        checked = saturation and UserFunction(saturation, "the saturation", ("u",))
        contact = ONE
        if flow.contact is not None and (level := self.symbols.entries(flow.contact)[0]) != 1:
            contact = self._named(flux.flow, "c", flow.contact, as_rate(level, "the contact"))
        among = tuple(self.system.states(name)[0] for name in listed(flow.among or ()))
        parts = tuple(by), self._function("g", flow.saturation, checked), contact.symbol, among
        denominator = self._derived(among, "N") if among else ""
        return Transmission(*parts, self._derived(parts, "J"), denominator)

    def _shares(self, flux: Flux) -> dict[int, Expr]:
        """A symbol for each share but the last, which is what remains."""
        shares: dict[int, Expr] = {}
        named = len(flux.targets) - (not flux.share_into(None))
        for target, share in flux.targets:
            if len(shares) < named:
                rate = Rate(share, "a share")
                shares[target] = self._named((flux.flow, target), "p", share, rate).symbol
            else:
                shares[target] = 1 - sympy.Add(*shares.values())
        return shares

    def _named(
        self, owner: Hashable, letter: str, value: Any, rate: Rate, label: str | None = None
    ) -> NamedRate:
        """The rate with the symbol that the equations give it, or a new one if they give none."""
        is_shown = label or (constant(value) is None and not isinstance(value, Fixed))
        name = (
            self.symbols.name(letter, value, label) if is_shown else self._unlabelled(owner, letter)
        )
        return self.rates.setdefault(plain(name), NamedRate(sympy.Symbol(plain(name)), rate))

    def _unlabelled(self, owner: Hashable, letter: str) -> str:
        """A name in `letter`, which is the same each time for one `owner`."""
        if (letter, owner) not in self._names:
            is_first_pass = not self._totals
            self._names[letter, owner] = (
                f"{letter}{len(self._names)}"
                if is_first_pass
                else self.new_name(letter, self._totals[letter] == 1)
            )
        return self._names[letter, owner]

    def _derived(self, owner: Hashable, letter: str) -> str:
        """A name for a derived quantity. SymPy sets Jcal in script, apart from a compartment J."""
        is_taken = any(name[0] == letter for name in self.system.compartments)
        return self._unlabelled(owner, letter + "cal" * is_taken)

    def _function(self, letter: str, value: Any, function: UserFunction | None) -> str | None:
        if function is None:
            return None
        name = plain(self.symbols.name(letter, value))
        self.functions[name] = function
        return name


def not_covered(cause: str) -> ValueError:
    """The error for a model that is beyond the formulas."""
    return ValueError(f"formulas() does not cover {cause}. Use the numerical analyses.")


def _refuse_what_is_not_covered(system: System) -> None:
    if system.groups.count > 1:
        raise not_covered(f"models with several groups, and this one has {system.groups.count}")
    for flow, name in zip(system.flows, system.names, strict=True):
        if not isinstance(flow, Inflow | Death | Transition | Production | Infection):
            raise not_covered(f"{name}, nor any other {type(flow).__name__}")
        for option in _NOT_COVERED:
            if getattr(flow, option, None) is not None:
                raise not_covered(f"{option}=, which {name} has")
    for flux in system.zero_stays.exits.values():
        raise not_covered(f"Fixed(0), which {system.names[flux.flow]} has")
    for flux in system.fluxes:
        if flux.keep_age:
            raise not_covered(f"keep_age=, which {system.names[flux.flow]} has")
        if flux.incidence and flux.incidence(np.ones(1), np.zeros(1))[0] > 0:
            raise not_covered(
                f"the incidence of {system.names[flux.flow]}, which is not 0 at J = 0"
            )
