"""`Formulas`: what `Model.formulas` returns."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Function, Symbol
from sympy.core.function import AppliedUndef

from agemodels._display.labels import plain, symbol_of
from agemodels._formulas import algebra, typeset, values
from agemodels._formulas.balance import Integrals, SymbolicBalance
from agemodels._formulas.declaration import ONE, Declaration
from agemodels._formulas.invasion import DiseaseFree
from agemodels._language.errors import unknown_name
from agemodels._system.starting import as_state
from agemodels._system.state import State
from agemodels._system.system import System


class Formulas:
    """A model's R0, steady states and characteristic equations, as SymPy expressions.

    A notebook typesets them, with the definition of each integral. ``f["mu"]``, ``f["S^*"]`` or
    ``f["K_1"]`` is the symbol or the function of that name.

    Attributes
    ----------
    lam : Symbol
        λ, the argument of the characteristic functions. It is z if a rate is labelled λ.
    """

    def __init__(self, system: System, settle: Callable[[Any], State]) -> None:
        self._settle = settle
        self._declaration = declaration = Declaration(system)
        self._integrals, self.lam = Integrals(declaration), declaration.lam
        self._endemic = SymbolicBalance(declaration, self._integrals, "*", set())
        # Derived now, so that the integrals' numbers do not depend on what is asked for first.
        self._equilibrium = self._endemic_equations()
        self._linearised = self._endemic.linearised()
        self._healthy = DiseaseFree(declaration, self._integrals)
        self._linearised_healthy = self._healthy.balance.linearised()
        self._sizes = list(map(self._healthy.balance.amount, range(system.size)))
        self._determinants: dict[bool, Expr] = {}

    @property
    def r0(self) -> Expr:
        """The basic reproduction number: if it has no closed form, ρ of `next_generation`."""
        return self._r0.xreplace(self._healthy.solution)

    @property
    def next_generation(self) -> sympy.Matrix:
        """Entry [k, j] is the new cases of type k per case of type j. See `types`."""
        return self._generations[1].xreplace(self._healthy.solution)

    @property
    def types(self) -> tuple[str, ...]:
        """The infected compartments in which a generation starts."""
        return tuple(self._declaration.system.compartments[k] for k in self._generations[0])

    @property
    def disease_free(self) -> dict[str, Expr]:
        """The size of each compartment without infection."""
        sizes = (size.xreplace(self._healthy.solution) for size in self._sizes)
        return dict(zip(self._declaration.system.compartments, sizes, strict=True))

    @property
    def equilibrium(self) -> list[sympy.Eq]:
        """The equations of an endemic state: one a compartment, and then those of N, J, W and F.

        A compartment's unknown is its size, such as S^*. If its rates vary with age, it is the
        rate of entry, such as b_I^*. Each equation has the departures on its left.
        """
        return list(self._equilibrium)

    def characteristic(self, endemic: bool = False) -> Expr:
        """An expression in `lam` that is 0 at the roots of the disease-free or an endemic state.

        It is the determinant of the linearisation, with all its factors. None of the equations
        in `equilibrium` has been used to simplify it.
        """
        return self._determinant(bool(endemic)).xreplace(self._healthy.solution)

    def transform(
        self, compartment: str, rate: str | None = None, *, endemic: bool = False
    ) -> sympy.Lambda:
        """The function λ → ∫ rate(a) π(a) e^(−λa) da, with π the survival in a compartment.

        `rate` is the name or the label of one, and by default it is 1. With `endemic`, infections
        shorten the survival, and the rate of a saturated infection has the factor g′(u*(a)).
        """
        declaration = self._declaration
        [state] = declaration.system.states(compartment)
        name = rate and plain(symbol_of(rate) or rate)
        if name and name not in declaration.rates:
            raise ValueError(unknown_name("rate", name, list(declaration.rates)))
        weight = declaration.rates[name] if name else ONE
        balance = self._endemic if endemic else self._healthy.balance
        transmissions = declaration.transmissions
        saturation = next((t.saturation for t in transmissions if (state, weight) in t.by), None)
        if state in declaration.aged or weight.varies:
            found = balance.transform(self.lam, state, weight, saturation if endemic else None)
        else:
            hazards = (t.rate.symbol * balance.force(t) for t in declaration.infections(state))
            exits = (term.rate.symbol for term in declaration.exits(state))
            found = weight.symbol / sympy.Add(self.lam, *exits, *hazards)
        return sympy.Lambda(self.lam, found.xreplace(self._healthy.solution))

    def value(self, expression: Any, z: complex = 0, at: Any = None) -> Any:
        """The number that an expression stands for, at λ = `z`.

        An equation gives its left side less its right, and a matrix or a list an array. `at` is the
        equilibrium that the symbols with a star refer to. For a closed population it also gives
        the people, such as ``{"S": 1000}``, who settle into the state without infection.
        """
        if not isinstance(z, numbers.Number):
            raise TypeError(f"z must be one real or complex number, not {z!r}.")
        if isinstance(expression, list | tuple):
            return np.array([self.value(item, z, at) for item in expression])
        expression = sympy.sympify(expression, strict=True)
        if isinstance(expression, sympy.Eq):
            expression = expression.lhs - expression.rhs
        declaration, healthy = self._declaration, self._healthy
        known: dict[str, Any] = {s.name: formula for s, formula in healthy.solution.items()}
        known |= {n: r.rate.constant for n, r in declaration.rates.items() if not r.varies}
        known[self.lam.name] = complex(z)

        def value_of(name: str) -> Any:
            if name in known:
                return known[name]
            if name not in self._names:
                raise ValueError(unknown_name("constant", name, list(known)))
            if Symbol(name) in healthy.given:
                if at is None:
                    raise ValueError(
                        f"{name} needs the population. Give it, as in at={{'S': 100}}."
                    )
                known.update(values.unknown_values(healthy.balance, self._settle(at)))
            else:
                if not hasattr(at, "eigenvalues"):
                    raise ValueError(f"{name} needs an equilibrium, as in at=model.endemic()[0].")
                steady = as_state(declaration.system, at, "at")
                known.update(values.steady_values(self._endemic, steady))
            return known[name]

        return values.evaluate(expression, declaration, self._integrals, value_of)

    def __getitem__(self, name: str) -> Any:
        key = name if name in self._names else plain(symbol_of(name) or name)
        if key not in self._names:
            raise KeyError(unknown_name("symbol", name, list(self._names)))
        return self._names[key]

    @property
    def _names(self) -> dict[str, Any]:
        declaration, healthy = self._declaration, self._healthy
        symbols = [self.lam, *self._endemic.unknowns, *self._endemic.environment()]
        symbols += [*healthy.solution, *healthy.given]
        symbols += [rate.symbol for rate in declaration.rates.values() if not rate.varies]
        functions = list(self._integrals)
        for name, function in declaration.functions.items():
            suffixes = ("", "'") if len(function.variables) == 1 else ("", "_S", "_J")
            functions += [name + suffix for suffix in suffixes]
        return {s.name: s for s in symbols} | {name: Function(name) for name in functions}

    def _endemic_equations(self) -> list[sympy.Eq]:
        balance = self._endemic
        sides = list(balance.environment().items())
        sides[:0] = [(balance.departures(k), balance.arrivals(k)) for k in balance.states]
        return [sympy.Eq(*pair, evaluate=False) for pair in sides]

    @cached_property
    def _generations(self) -> tuple[list[int], sympy.Matrix]:
        return self._healthy.next_generation()

    @cached_property
    def _r0(self) -> Expr:
        return algebra.spectral_radius(self._generations[1])

    def _determinant(self, endemic: bool) -> Expr:
        if endemic not in self._determinants:
            rates = [rate.symbol for rate in self._declaration.rates.values()]
            matrices = self._linearised if endemic else self._linearised_healthy
            # The forces of infection are hazards too, and cancel against the others.
            terms = [term for term in self._declaration.terms.values() if term.transmission]
            rates += [self.lam, *map(self._endemic.force, terms)]
            rates += [x for x in matrices[0].atoms(AppliedUndef) if x.name.endswith("_S")]
            self._determinants[endemic] = algebra.determinant(*matrices, rates)
        return self._determinants[endemic]

    def _sections(self) -> dict[str, list[tuple[Expr, Expr]]]:
        """All the formulas, as pairs of sides. The disease-free sizes stay as symbols."""
        zero, sections = sympy.S.Zero, {}
        sections["Without infection"] = list(self._healthy.solution.items())
        if self._declaration.roles.generations:
            sections["Reproduction number"] = [(Symbol("Rcal_0"), self._r0)]
        sections["Roots without infection"] = [(zero, self._determinant(False))]
        sections["An endemic state"] = [equation.args for equation in self._equilibrium]
        sections["Its roots"] = [(zero, self._determinant(True))]
        return {title: pairs for title, pairs in sections.items() if pairs}

    def _repr_latex_(self) -> str:
        return typeset.latex(self._sections(), self._declaration, self._integrals)

    def __repr__(self) -> str:
        return f"<Formulas of {', '.join(self._declaration.system.compartments)}>"
