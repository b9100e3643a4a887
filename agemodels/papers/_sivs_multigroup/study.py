"""The parameter sets that the checks run on, and the simulations that several of them share."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from agemodels._language.flows import Transition
from agemodels._language.forms import Array, Piecewise
from agemodels._model.model import Model
from agemodels.papers import _toolkit as tk
from agemodels.papers import sivs_multigroup as paper
from agemodels.papers._sivs_multigroup.formulas import Formulas
from agemodels.papers._sivs_multigroup.functionals import Trace
from agemodels.papers._sivs_multigroup.symbols import Symbols, y

SECTION_8: dict[str, Any] = dict(paper.model.__kwdefaults__ or {})
DEFAULTS = {**SECTION_8, "b": list(SECTION_8["b"]), "p": list(SECTION_8["p"]), "cut_off": True}

# Illustrative. The groups differ in every rate, and infection runs mostly one way round a cycle.
THREE_GROUPS = {
    "b": (4.0, 20.0, 100.0),
    "mu": (0.1, 0.08, 0.12),
    "p": (0.3, 0.1, 0.2),
    "a_max": math.inf,
    "contact": ((0.002, 0.0001, 0.008), (0.04, 0.001, 0.0002), (0.0002, 0.006, 0.0005)),
    "beta": [[partial(y, A=A, B=B) for B in (0.8, 1.1, 1.4)] for A in (1, 5, 3)],
    "gamma": [lambda a, top=top: top * a / (2 + a) for top in (0.2, 0.3, 0.1)],
    "epsilon": [lambda a, top=top: -top * np.expm1(-a / 4) for top in (0.3, 0.1, 0.2)],
}
RTOL = 1e-8


@dataclass(frozen=True)
class Start:
    """An initial state. The densities are ``I[k] * tilt(a) * π_k(a)``, and likewise for V.

    The tilt is exp(lean · exp(−3a / span)), so a positive `lean` favours the young.
    """

    S: Array
    I: Array
    V: Array
    lean: float = 0.0


class Case:
    """One set of symbols: its closed forms, its system (5) in the engine, and runs of that."""

    def __init__(self, name: str, **symbols: Any) -> None:
        self.name, self.keywords = name, {**SECTION_8, **symbols}
        self.symbols = Symbols(**self.keywords)
        self.formulas = Formulas(self.symbols)
        self.r0 = self.formulas.r0
        # A typical age of infection, which sets the scale of short experiments.
        self.span = float(
            tk.number(min(self.symbols.a_max, 2 * self.formulas.sojourn["I"].min()), 1)
        )
        self.span = min(self.span, self.formulas.oldest)

    def changed(self, name: str, **symbols: Any) -> Case:
        """This case with other values of some symbols."""
        return Case(name, **{**self.keywords, **symbols})

    def scaled(self, r0: float, name: str | None = None) -> Case:
        """This case with every β_kj multiplied by the one number that gives `r0`."""
        name = name or f"{self.name}, β rescaled"
        return self.changed(name, contact=self.symbols.contact * r0 / self.r0)

    def says(self, *checks: tk.Check) -> tk.Check:
        """The checks as one, with evidence that names this case."""
        check = tk.all_of(*checks)
        digits = 4 if abs(self.r0 - 1) > 1e-3 else 7
        label = f"With {self.name} (R0 = {tk.number(self.r0, digits)})"
        return tk.Check(check.passed, f"{label}: {check.evidence}")

    @cached_property
    def full_model(self) -> Model:
        """System (3)."""
        return paper.model(**self.keywords)

    @cached_property
    def model(self) -> Model:
        """System (5), which the theorems are about: (3) without the recovered."""
        flows = [
            replace(flow, to=None) if isinstance(flow, Transition) and flow.to == "R" else flow
            for flow in self.full_model.flows
        ]
        return Model(("S", "I", "V"), flows, groups=self.symbols.n)

    @cached_property
    def disease_free(self) -> Any:
        return self.model.disease_free()

    @cached_property
    def endemic(self) -> list[Any]:
        return self.model.endemic()

    @cached_property
    def attractor(self) -> Any:
        """The equilibrium that Theorems 7.2 and 7.5 say attracts."""
        return self.endemic[-1] if self.r0 > 1 else self.disease_free

    @cached_property
    def roots(self) -> Array:
        """The rightmost characteristic root at `attractor`."""
        return np.asarray(self.attractor.eigenvalues(1))

    @property
    def decay(self) -> float:
        """The rate of the final approach. With a huge R0 the roots may lie too far left to find."""
        return -self.roots[0].real if self.roots.size else 1 / self.span

    def locally_stable(self) -> tk.Check:
        """Are all roots at `attractor` in the left half-plane?"""
        name = "the endemic equilibrium" if self.r0 > 1 else "the disease-free equilibrium"
        if self.roots.size:
            return tk.local_stability(name, self.roots, stable=True)
        stable = self.attractor.stable
        return tk.Check(
            stable, f"The count of roots shows {name} to be {'un' * (not stable)}stable."
        )

    @property
    def longest(self) -> float:
        """The longest run allowed."""
        return max(2000 * self.span, 20 / self.symbols.mu.min())

    def tilt(self, start: Start, ages: Array) -> Array:
        return np.exp(start.lean * np.exp(-3 * ages / self.span))

    def initial(self, start: Start) -> dict[str, Any]:
        """`start` in the form that `Model.simulate` takes."""

        def density(name: str, k: int, level: float) -> Piecewise:
            def at(ages: Array) -> Array:
                return level * self.tilt(start, ages) * self.formulas.survival(name, k, ages)

            edges = [0.0, *(a for a in self.formulas.breaks if 0 < a < oldest), oldest]
            return Piecewise(edges, [at] * (len(edges) - 1))

        oldest = self.formulas.oldest
        state: dict[str, Any] = {"S": start.S}
        for name, levels in (("I", start.I), ("V", start.V)):
            state[name] = [density(name, k, x) if x else 0.0 for k, x in enumerate(levels)]
        return state

    def simulate(self, start: Start, t: Any, rtol: float = RTOL) -> Any:
        return self.model.simulate(self.initial(start), t, rtol=rtol)

    @cached_property
    def starts(self) -> list[Start]:
        """Five states spread over Ω, each with people of every class age in every group."""
        f, n = self.formulas, self.symbols.n
        # With a cut-off and a long life, b/μ can be far more people than the model ever holds.
        people = np.minimum(f.N, 5 * (f.S0 + self.symbols.p * f.S0 * f.sojourn["V"]))
        uneven = np.resize([[0.02, 0.9, 0.02], [0.3, 1e-3, 0.6], [0.7, 0.02, 0.01]], (n, 3)).T
        designs = (
            ((0.94, 0.01, 0.05), -1.0),
            ((0.02, 0.9, 0.05), 2.0),
            (uneven, -2.0),
            ((0.05, 0.05, 0.85), 1.0),
            ((0.01, 0.01, 0.01), 0.5),
        )
        starts = []
        for (S, I, V), lean in designs:
            shape = Start(S * people, I * people, V * people, lean)
            tilt = self.tilt(shape, f.grid.ages)
            mass = {name: f.grid.integrate(tilt * pi) for name, pi in f.rates.survival.items()}
            starts.append(replace(shape, I=shape.I / mass["I"], V=shape.V / mass["V"]))
        return starts

    def nudged(self, factors: Any) -> Start:
        """The attracting equilibrium with each group's infected multiplied by a factor.

        Below the threshold there are none, and the factors apply to 0.1% of the susceptibles.
        """
        f = self.formulas
        at = f.inflows(f.force)
        infected = at["I"] if self.r0 > 1 else 1e-3 * f.S0 / f.sojourn["I"]
        return Start(at["S"], infected * np.asarray(factors), at["V"])

    @cached_property
    def early(self) -> list[Any]:
        """Short runs from `starts`, during which the initial data still matter."""
        return [self.simulate(start, np.linspace(0, self.span / 2, 6)) for start in self.starts]

    @cached_property
    def late(self) -> list[Any]:
        """Runs from `starts` over many generations."""
        times = tk.output_times(50 * self.span, self.span / 100, 12)
        return [self.simulate(start, times) for start in self.starts]

    @cached_property
    def paths(self) -> tk.Approach:
        """Runs from `starts` all the way to `attractor`."""
        return tk.approach(
            self.model,
            self.attractor,
            map(self.initial, self.starts),
            longest=self.longest,
            saddle=self.disease_free if self.r0 > 1 else None,
            rate=self.decay,
            rtol=1e-7,
        )

    def trace(self, start: Start, t: Any = None, rtol: float = RTOL) -> Trace:
        """A run on which functionals can be evaluated, by default until they have fallen far."""
        if t is None:
            horizon = min(5 / max(self.decay, 1e-12), 100 * self.span)
            t = tk.output_times(float(tk.number(horizon, 1)), min(self.span, horizon) / 100, 30)
        return Trace(self.formulas, self.simulate(start, t, rtol), self.span)

    @cached_property
    def traces(self) -> list[Trace]:
        """Traces from the first three `starts`, and from beside the equilibrium."""
        return [self.trace(start) for start in (*self.starts[:3], self.nudged(0.5))]

    @cached_property
    def nudged_traces(self) -> list[Trace]:
        """Traces from the equilibrium, with extra infected in one group at a time."""
        groups = np.eye(self.symbols.n)
        return [self.trace(self.nudged(1 + 2 * k if self.r0 > 1 else k)) for k in groups]


class Study:
    """The parameters in use, and companion sets that meet the hypotheses which those do not."""

    def __init__(self, **parameters: Any) -> None:
        symbols = {**DEFAULTS, **parameters}
        if not symbols.pop("cut_off"):
            symbols["a_max"] = math.inf
        self.case = Case("the parameters in use", **symbols)
        self.model, self.r0 = self.case.full_model, self.case.r0
        # The theorems leave out R0 = 1, and round-off must not decide a side.
        covered = self.case.formulas.irreducible and abs(self.r0 - 1) > 1e-10
        self.dies_out, self.persists = covered and self.r0 < 1, covered and self.r0 > 1

    @cached_property
    def connected(self) -> Case:
        """The case in use if its groups are connected, as Assumption 1.1 asks, or one that is."""
        if self.case.formulas.irreducible:
            return self.case
        return self.case.changed("the same constant β for every pair", beta=1e-4, contact=None)

    @cached_property
    def below(self) -> Case:
        """R0 < 1. Within 1e-6 of the threshold the roots are too small to tell a side."""
        return self.connected if self.connected.r0 < 1 - 1e-6 else self._rescaled(0.8)

    @cached_property
    def above(self) -> Case:
        """R0 > 1."""
        return self.connected if self.connected.r0 > 1 + 1e-6 else self._rescaled(2.0)

    @cached_property
    def well_above(self) -> Case:
        """R0 far enough above 1 for a run to settle."""
        return self.above if self.above.r0 >= 1.05 else self._rescaled(2.0)

    def _rescaled(self, r0: float) -> Case:
        name = "β rescaled" if self.connected is self.case else self.connected.name
        return self.connected.scaled(r0, name)

    @cached_property
    def three_below(self) -> Case:
        return Case("three groups", **THREE_GROUPS).scaled(0.8, "the three-group example")

    @cached_property
    def three_above(self) -> Case:
        return self.three_below.scaled(2.0, self.three_below.name)

    @cached_property
    def one_group(self) -> Case:
        """System (2) above the threshold."""
        return Case("the first group of Section 8 alone and B = 5", b=20.5, p=0.21, B=5.0)
