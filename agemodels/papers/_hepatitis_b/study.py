"""The notebook's parameters, and the equilibria, roots and runs that several checks share."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from agemodels._language.forms import Array, Piecewise
from agemodels._model.model import Model
from agemodels.papers import _toolkit as tk
from agemodels.papers._hepatitis_b import declaration, starts
from agemodels.papers._hepatitis_b.declaration import CONSTANTS, INFECTIVITIES, PROFILES
from agemodels.papers._hepatitis_b.formulas import Formulas
from agemodels.papers._hepatitis_b.lyapunov import Functional

# A rate that varies with age keeps its illustrative shape; the notebook sets its largest value.
DEFAULTS = CONSTANTS | {f"{name}_max": height for name, (height, _, _) in PROFILES.items()}
# An R0 this close to 1 counts as 1: the arithmetic could not tell the two sides apart.
AT_THRESHOLD = 1e-6


class Case:
    """One set of parameters. `label` names it in the evidence."""

    def __init__(self, parameters: Mapping[str, float], label: str) -> None:
        self.parameters, self._label = dict(parameters), label
        self.heights = {name: parameters[f"{name}_max"] for name in PROFILES}
        self.symbols: dict[str, Any] = {name: parameters[name] for name in CONSTANTS}
        self.symbols |= {name: declaration.profile(name, h) for name, h in self.heights.items()}
        self.formulas = Formulas(self.symbols)
        self.mu = self.formulas.mu
        self.capacity = self.formulas.Lambda / self.mu

    def with_r0(self, r0: float, label: str = "a companion set") -> Case:
        """The same with all four infectivities scaled, so that R0 takes the given value."""
        scaled = {f"{name}_max": self.heights[name] * r0 / self.r0 for name in INFECTIVITIES}
        return Case(self.parameters | scaled, label)

    @property
    def r0(self) -> float:
        """R0 by the paper's formula."""
        return self.formulas.r0

    @property
    def label(self) -> str:
        """Which parameters these are, and their R0."""
        return f"{self._label} (R0 = {tk.number(self.r0, 7 if abs(self.r0 - 1) < 1e-3 else 4)})"

    @property
    def is_endemic(self) -> bool:
        """Is R0 above 1?"""
        return self.r0 > 1 + AT_THRESHOLD

    @cached_property
    def quickest(self) -> float:
        """The shortest time scale of the infected classes."""
        return 1 / max(stage.fastest for stage in self.formulas.stages.values())

    @cached_property
    def model(self) -> Model:
        """The reduced system (1.5), of which the theorems speak."""
        return declaration.build(self.symbols, reduced=True)

    @cached_property
    def full_model(self) -> Model:
        """System (1.2), with the recovered."""
        return declaration.build(self.symbols)

    @cached_property
    def disease_free(self) -> Any:
        """E₀, from the engine."""
        return self.model.disease_free()

    @cached_property
    def attractor(self) -> Any:
        """The equilibrium that the theorems say attracts: E* if R0 > 1, and E₀ otherwise."""
        return self.model.endemic()[-1] if self.is_endemic else self.disease_free

    @cached_property
    def disease_free_roots(self) -> Array:
        """The rightmost characteristic roots at E₀."""
        return self.disease_free.eigenvalues(7)

    @cached_property
    def roots(self) -> Array:
        """The rightmost characteristic roots at the attractor."""
        return self.attractor.eigenvalues(7) if self.is_endemic else self.disease_free_roots

    @cached_property
    def paths(self) -> tk.Approach:
        """Runs from distant initial states towards the attractor."""
        return tk.approach(
            self.model,
            self.attractor,
            starts.distant(self.capacity),
            longest=150 / self.mu,
            saddle=self.disease_free if self.is_endemic else None,
            rate=-float(self.roots[0].real),
            rtol=1e-7,
        )

    @cached_property
    def functionals(self) -> dict[str, Functional]:
        """The paper's functional for the attractor, along runs from the states of `displaced`."""
        incidence = self.formulas.incidence() if self.is_endemic else 0.0
        t = tk.output_times(2 / self.mu, first=0.02 * self.quickest, count=44)
        return {
            name: Functional(self.formulas, incidence, self.model.simulate(start, t, rtol=1e-8))
            for name, start in starts.displaced(self.formulas, incidence).items()
        }


class Study:
    """The parameters in use, `here`, and a case on each side of R0 = 1 and on it.

    Each of those is `here` if that lies there, and otherwise a companion with scaled infectivities.
    """

    def __init__(self, **parameters: float) -> None:
        if unknown := [name for name in parameters if name not in DEFAULTS]:
            raise TypeError(
                f"there is no parameter {unknown[0]!r}; they are {', '.join(DEFAULTS)}."
            )
        values = declaration.constants(DEFAULTS | parameters)
        if values["Lambda"] == 0:
            raise ValueError("Lambda is 0, so nobody is left at equilibrium. Give a positive rate.")
        self.here = here = Case(values, "the parameters in use")
        # No scaling moves an R0 of 0, so the companions then take the default infection.
        chain = {f"{name}_max": PROFILES[name][0] for name in (*INFECTIVITIES, "gamma1", "gamma2")}
        self.scalable = base = here if here.r0 > 0 else Case(values | chain, "a companion set")
        self.below = here if 0 < here.r0 < 1 - AT_THRESHOLD else base.with_r0(0.8)
        self.above = here if here.is_endemic else base.with_r0(2.0)
        self.critical = here if abs(here.r0 - 1) <= AT_THRESHOLD else base.with_r0(1.0)

    @cached_property
    def spikes(self) -> list[dict[str, Piecewise | float]]:
        """A bounded set of initial states that is far from compact."""
        return starts.spikes(self.here.capacity, self.here.quickest)

    @cached_property
    def early_runs(self) -> list[Any]:
        """Runs from the `spikes`, stopped while the first outbreak is under way."""
        return [
            self.here.model.simulate(start, [0.0, 10 * self.here.quickest]) for start in self.spikes
        ]

    @cached_property
    def late_runs(self) -> list[Any]:
        """Runs from the `spikes`, over eight lifetimes."""
        t = tk.output_times(8 / self.here.mu, first=self.here.quickest, count=9)
        return [self.here.model.simulate(start, t) for start in self.spikes]

    @cached_property
    def uninfected_path(self) -> tk.Approach:
        """The run from a state in which nobody is infected."""
        here = self.here
        start = {"S": here.capacity, "V": here.capacity}
        longest = 50 / here.mu
        return tk.approach(here.model, here.disease_free, [start], longest=longest, rate=here.mu)

    def summary(self) -> tk.TextTable:
        """The three cases, with R0 split by route."""
        rows = []
        for case in dict.fromkeys((self.here, self.below, self.critical, self.above)):
            K, (S0, V0) = case.formulas.K, case.formulas.uninfected(0.0)
            acute, chronic = K[3] * S0 + K[5] * V0, K[4] * S0 + K[6] * V0
            routes = np.array([K[1] * acute, K[2] * chronic, K[1] * K[7] * chronic])
            rows.append((case.label, *routes))
        headings = ("parameters", "while acute", "chronic from the start", "chronic after acute")
        return tk.table(headings, rows, "New infections per case, by route")
