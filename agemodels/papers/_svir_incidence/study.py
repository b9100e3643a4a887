"""The parameters in use, and the models and runs that the checks and figures share."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np

import agemodels as am
from agemodels._language.forms import Array, non_negative
from agemodels.papers import _toolkit as tk
from agemodels.papers import svir_incidence
from agemodels.papers._svir_incidence.formulas import Stage
from agemodels.papers._svir_incidence.incidences import TITLES, peak
from agemodels.papers._svir_incidence.lyapunov import Solution

DEFAULTS: dict[str, Any] = {
    "A": 20.0,
    "mu": 0.02,
    "psi": 0.09,
    "gamma": 0.01,
    "beta": 0.075,
    "f": "standard",
    "a": 0.005,
    "b": 0.01,
    "alpha_scale": 1.0,
    "ages": [0.0, 5.0, 15.0, 40.0],
    "beta_shape": [1.0, 1.0, 1.0, 1.0],
    "gamma_shape": [1.0, 1.0, 1.0, 1.0],
}
NAMES = ("S", "V", "I", "R")
# Closer than this to 1, R0 counts as 1.
MARGIN = 1e-8
# Illustrative rates by infection age: latent until 2, infectious until 30, and recovery speeds up.
_INFECTIVITY = am.Table([2, 6, 15, 30], [0, 1, 0.5, 0])
_RECOVERY = am.Table([0, 10, 30], [0.01, 0.05, 0.15])
# Distant initial states (S, V, I, R), as multiples of A/μ. The last is a trace of infection.
_STARTS = (
    (0.02, 0.05, 0.9, 0.01),
    (3.0, 0.01, 0.05, 0.0),
    (0.01, 2.5, 0.2, 0.5),
    (1.0, 2.0, 3.0, 1.0),
    (0.9, 0.1, 1e-4, 0.0),
)


def sizes(state: Any) -> Array:
    """S, V, I and R of an equilibrium, a run or a closed form."""
    return np.array([state[name] for name in NAMES])


def _profile(stage: Stage, mass: float, ripples: int, age: Any) -> Any:
    """The stationary age profile with ripples on it, holding roughly `mass` people."""
    x = np.asarray(age) / stage.duration
    return mass / stage.duration * stage.survival(age) * (1 + 0.8 * np.sin(ripples * x) / (1 + x))


class Case(tk.Analysed):
    """One set of symbols: the paper's formulas beside the engine's results."""

    root_count = 8

    def __init__(self, label: str, start_count: int = len(_STARTS), /, **symbols: Any) -> None:
        self.label, self.start_count, self.symbols = label, start_count, symbols
        self.model = svir_incidence.model(**symbols)
        self.formulas = svir_incidence._formulas(**symbols)

    def but(self, label: str, **changes: Any) -> Case:
        """The same symbols with some changed."""
        return Case(label, self.start_count, **{**self.symbols, **changes})

    def with_r0(self, target: float, label: str | None = None) -> Case:
        """Transmission scaled so that R0 is `target`."""
        beta, factor = self.formulas.infected.output, target / self.formulas.r0
        if isinstance(beta, am.Table):
            beta = am.Table(beta.ages, factor * np.array(beta.values))
        else:
            beta = factor * beta
        return self.but(label or self.label, beta=beta)

    @property
    def name(self) -> str:
        return f"{self.label} (R0 = {tk.number(self.r0, 5)})"

    @property
    def is_above(self) -> bool:
        return self.r0 > 1 + MARGIN

    @cached_property
    def is_slow(self) -> bool:
        """Is R0 so near 1 that a hundred lifetimes may not be enough to reach equilibrium?"""
        return abs(self.model.growth_rate()) < 0.5 * self.formulas.mu

    @cached_property
    def starts(self) -> list[dict[str, Any]]:
        """Distant states, with age profiles that keep both Lyapunov functionals finite."""
        formulas, states = self.formulas, []
        for k, shares in enumerate(_STARTS[: self.start_count]):
            S, V, I, R = formulas.population * np.array(shares)
            state = {"S": S, "I": partial(_profile, formulas.infected, I, k % 3), "R": R}
            if formulas.psi > 0:
                state["V"] = partial(_profile, formulas.vaccinated, V, (k + 1) % 3)
            states.append(state)
        return states

    @cached_property
    def paths(self) -> tk.Approach:
        """Runs from `starts` to the equilibrium that the theorems say attracts them."""
        target = self.endemic if self.is_above else self.disease_free
        mu = self.formulas.mu
        return tk.approach(
            self.model,
            target,
            self.starts,
            longest=100 / mu,
            saddle=self.disease_free if self.is_above else None,
            rate=min(mu, -target.eigenvalues(1)[0].real),
        )

    @cached_property
    def solutions(self) -> list[Solution]:
        return [Solution(self.formulas, run) for run in self.paths.runs]

    @cached_property
    def early(self) -> list[Solution]:
        """The first few infectious periods, from `starts`."""
        period = self.formulas.infected.duration
        t = tk.output_times(5 * period, 0.1 * period, 8)
        return [self.solve(start, t) for start in self.starts]

    def solve(self, start: Any, t: Any) -> Solution:
        return Solution(self.formulas, self.model.simulate(start, t, rtol=1e-8))

    @cached_property
    def departure(self) -> Solution:
        """The orbit from the disease-free to the endemic state, which lies in the attractor.

        It starts a hair from the first, with the age profile of the growing mode.
        """
        formulas, growth = self.formulas, self.model.growth_rate()
        newest = 1e-8 * formulas.population / formulas.infected.duration
        start = {
            "S": formulas.N_bar,
            "V": lambda b: formulas.psi * formulas.N_bar * formulas.vaccinated.survival(b),
            "I": lambda a: newest * np.exp(-growth * a) * formulas.infected.survival(a),
        }
        horizon = float(tk.number(min(20 / growth + 5 / formulas.mu, 100 / formulas.mu), 2))
        return self.solve(start, np.linspace(0, horizon, 121))

    @cached_property
    def outbreak(self) -> Any:
        """From 95% susceptible and 5% infected, with nobody yet vaccinated."""
        N, infected = self.formulas.population, self.formulas.infected
        start = {"S": 0.95 * N, "I": partial(_profile, infected, 0.05 * N, 0)}
        return self.model.simulate(start, np.linspace(0, 6 / self.formulas.mu, 601))


class Study:
    """Everything the notebook computes for the parameters in use."""

    def __init__(self, **parameters: Any) -> None:
        if unknown := sorted(set(parameters) - set(DEFAULTS)):
            raise ValueError(f"Unknown parameters {unknown}; use {', '.join(DEFAULTS)}.")
        values = {**DEFAULTS, **parameters}
        ages, scale = values.pop("ages"), non_negative(values.pop("alpha_scale"), "alpha_scale")
        shapes = {name: values.pop(f"{name}_shape") for name in ("beta", "gamma")}
        for name, shape in shapes.items():
            values[name] = _by_age(name, non_negative(values[name], name), ages, shape)
        if peak(values["beta"], "beta") == 0:
            raise ValueError("beta must be positive for this paper, and beta_shape at some age.")
        hump, plateau = svir_incidence._ALPHA.values
        values["alpha"] = am.Piecewise(
            svir_incidence._ALPHA.edges,
            [lambda b: scale * tk.values_at(hump, b), scale * float(tk.values_at(plateau, 0))],
        )
        self.case = Case("the parameters in use", **values)
        self.model = self.case.model
        self.is_above = self.case.is_above
        self.is_below = not self.is_above
        self.everyone_recovers = self.case.formulas.infected.last_leaving > 0

    def with_r0(self, target: float) -> Case:
        """The parameters in use, but for the level of β."""
        return self.case.with_r0(target, "a companion")

    @cached_property
    def below(self) -> Case:
        """The parameters in use if R0 ≤ 1, and otherwise a companion with less transmission."""
        return self.case if self.is_below else self.with_r0(0.6)

    @cached_property
    def critical(self) -> Case:
        """R0 = 1."""
        return self.case if abs(self.case.r0 - 1) <= MARGIN else self.with_r0(1.0)

    @cached_property
    def above(self) -> Case:
        """The parameters in use if R0 > 1, and otherwise a companion with more transmission."""
        return self.case if self.is_above else self.with_r0(2.5)

    @cached_property
    def figure_1(self) -> Case:
        return Case("Figure 1", 2, psi=0.4, gamma=0.1)

    @cached_property
    def figure_2(self) -> Case:
        return Case("Figure 2", 2, psi=0.09, gamma=0.01)

    @cached_property
    def gallery(self) -> dict[str, Case]:
        """The five incidences, with rates that vary with age, and R0 = 2 at ψ = 0.09."""
        return {
            name: Case(title, 2, f=name, beta=_INFECTIVITY, gamma=_RECOVERY).with_r0(2.0)
            for name, title in TITLES.items()
        }

    @cached_property
    def gallery_below(self) -> list[Case]:
        return [case.with_r0(0.6) for case in self.gallery.values()]

    @cached_property
    def late_and_latent(self) -> tuple[Solution, Solution]:
        """Two runs with J(0) = 0: all cases are past infecting, or none has begun to."""
        case = self.gallery["crowley_martin"]
        t = np.union1d(np.arange(0, 10, 0.25), np.arange(10, 201, 2.5))
        late, latent = (
            case.solve({"S": 900, "I": am.Piecewise(ages, [100])}, t) for ages in ([30, 31], [0, 1])
        )
        return late, latent


def _by_age(name: str, level: float, ages: Any, shape: Any) -> Any:
    """`level` times a profile that is linear between `ages`; a number if the profile is flat."""
    values = [level * non_negative(value, f"{name}_shape") for value in shape]
    if len(set(values)) == 1:
        return values[0]
    if len(values) != len(ages):
        raise ValueError(f"{name}_shape must have one value for each of the {len(ages)} ages.")
    return am.Table(ages, values)
