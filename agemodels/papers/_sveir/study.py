"""The parameters in use, and the models and runs that the checks and figures share."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from agemodels._language.forms import Array, non_negative
from agemodels.papers import _toolkit as tk
from agemodels.papers import sveir
from agemodels.papers._sveir import lyapunov, shapes
from agemodels.papers._sveir.formulas import Formulas
from agemodels.papers._sveir.shapes import DEFAULTS

NAMES = ("S", "V", "E", "I", "R")
AGED = ("V", "E", "I")
# Closer than this to R0 = 1, neither side's theorems can be told from the boundary case.
MARGIN = 1e-7
_MAY_BE_ZERO = ("nu", "alpha_max", "K0_max", "K_max")
# Distant initial states, as multiples of Λ/μ̃. The first three lie in Γ and the others outside it.
_STARTS = (
    (0.95, 1e-3, 1e-4, 1e-4, 1e-4),
    (0.01, 0.9, 0.01, 1e-3, 1e-3),
    (0.02, 0.03, 0.15, 0.2, 0.05),
    (0.05, 0.05, 1e-3, 1e-3, 2.0),
    (1.5, 2.0, 0.3, 0.2, 0.5),
)


def sizes(state: Any) -> Array:
    """S, V, E, I and R of an equilibrium, a run or a closed form."""
    return np.array([state[name] for name in NAMES])


class Case(tk.Analysed):
    """One set of the illustrative shapes: the paper's formulas beside the engine's results."""

    root_count = 3

    def __init__(self, label: str, **values: float) -> None:
        self.label, self.values = label, {**DEFAULTS, **values}
        self.symbols = shapes.symbols(self.values)
        self.model = sveir.model(**self.symbols)
        self.formulas = Formulas(**self.symbols)
        self.least_mu = min(self.values[name] for name in ("mu0", "mu_start", "mu_end"))
        self.radius = self.formulas.Lambda / self.least_mu
        self.longest = 100 / self.least_mu

    def but(self, label: str, **changes: float) -> Case:
        """The same values with some changed."""
        return Case(label, **{**self.values, **changes})

    def with_r0(self, target: float) -> Case:
        """K0 and K scaled together until R0 is `target`."""
        factor = target / self.formulas.r0
        scaled = {name: factor * self.values[name] for name in ("K0_max", "K_max")}
        return self.but(f"transmission × {tk.number(factor, 3)}", **scaled)

    @property
    def name(self) -> str:
        return f"{self.label} (R0 = {tk.number(self.r0, 5)})"

    def decay(self, *, endemic: bool) -> float:
        """The rate of return to E* or E⁰. Where no root is found, that of the oldest cohorts."""
        roots = self.endemic_roots if endemic else self.free_roots
        return -(roots[0].real if roots.size else self.disease_free.abscissa)

    @cached_property
    def growth(self) -> float:
        return self.model.growth_rate()

    @cached_property
    def episode(self) -> float:
        """The mean stay in E plus that in I."""
        return self.formulas.stays["E"].mean + self.formulas.stays["I"].mean

    def survival(self, name: str, age: Any) -> Any:
        """χ, ϑ or ζ in closed form."""
        stay = self.formulas.stays[name]
        return np.exp(-stay.onward.cumulative(age) - stay.mu.cumulative(age))

    def steady(self, *, endemic: bool) -> dict[str, Any]:
        """E* or E⁰ from the closed forms, as an initial state."""
        state: dict[str, Any] = self.formulas.sizes(endemic)
        for name, inflow in self.formulas.newcomers(endemic).items():
            state[name] = self.profile(name, inflow)
        return state

    def profile(self, name: str, inflow: float) -> Any:
        """The density that a steady inflow leaves."""
        return (lambda age: inflow * self.survival(name, age)) if inflow else 0.0

    def _tilted(self, name: str, power: int, height: float, age: Any) -> Any:
        # The survival times a positive hump, so that every Lyapunov functional is finite.
        x = age / self.formulas.stays[name].mean
        return height * self.survival(name, age) * (0.05 + x**power / (1 + x**4))

    @cached_property
    def starts(self) -> list[dict[str, Any]]:
        """Distant states, with young, middling and old age profiles in turn."""
        states = []
        for k, shares in enumerate(_STARTS):
            state: dict[str, Any] = dict(zip(NAMES, self.radius * np.array(shares), strict=True))
            for j, name in enumerate(AGED):
                grid, power = self.formulas.stays[name].lifetime, 2 * ((k + j) % 3)
                mass = grid.integrate(self._tilted(name, power, 1.0, grid.ages))
                state[name] = partial(self._tilted, name, power, state[name] / mass)
            states.append(state)
        return states

    @cached_property
    def paths(self) -> tk.Approach:
        """Runs from `starts` to the equilibrium that the theorems say attracts them."""
        follow = partial(tk.approach, self.model, starts=self.starts, longest=self.longest)
        if self.r0 > 1 + MARGIN:
            rate = self.decay(endemic=True)
            return follow(self.endemic, saddle=self.disease_free, rate=rate)
        return follow(self.disease_free, rate=self.decay(endemic=False))

    def converges(self) -> tk.Check:
        """Do `paths` arrive? Near R0 = 1 no horizon is long enough, and they must be on course."""
        paths, target = self.paths, "E*" if self.r0 > 1 + MARGIN else "E⁰"
        slow = [r for r, end in zip(paths.runs, paths.outcomes, strict=True) if end != "arrived"]
        if not slow or abs(self.growth) * self.longest > 100:
            return tk.converges(f"{target} for {self.name}", paths)
        error = max(self._off_course(run) for run in slow)
        return tk.Check(
            error <= 0.1,
            f"For {self.name}, {len(paths.runs) - len(slow)} of {len(paths.runs)} runs from afar "
            f"ended within {tk.number(paths.tolerance)} of {target}. The rest were creeping there "
            f"by the logistic law that governs R0 near 1: {tk.within(error, 0.1)}.",
        )

    def _off_course(self, run: Any) -> float:
        """The misfit, over the second half of a run, of x′ = rx − cx² and S = S⁰(1 − x).

        Here x = e(0, t)/Λ and r is the growth rate. At R0 = 1, c is 1 / the generation interval.
        """
        p, r = self.formulas, self.growth
        c = r / (1 - 1 / p.r0) if abs(p.r0 - 1) > 1e-4 else 1 / p.generation
        late = run.t >= run.t[-1] / 2
        t, x = run.t[late] - run.t[late][0], run.flow("S", "E")[late] / p.Lambda
        expected = x[0] / (np.exp(-r * t) + c * x[0] * t * special.exprel(-r * t))
        misfits = (x - expected) / (expected + 1e-12), run["S"][late] / (p.S0 * (1 - x)) - 1
        return float(np.abs(misfits).max())

    @cached_property
    def early_runs(self) -> list[Any]:
        """The first three lifetimes, from `starts`."""
        end = 3 / self.least_mu
        first = 0.02 * min(self.episode, end)
        t = np.append(tk.output_times(end / 10, first, 16), np.linspace(end / 10, end, 28)[1:])
        return [self.model.simulate(start, t, rtol=1e-8) for start in self.starts]

    @property
    def inside(self) -> list[Any]:
        """The early runs that start in Γ."""
        return [run for run in self.early_runs if tk.population(run, NAMES)[0] <= self.radius]

    @cached_property
    def inherited(self) -> Array:
        """‖Θₜ(X₀)‖ along `inside`, as a share of the initial V + E + I."""
        left = np.zeros((len(self.inside), len(self.inside[0].t)))
        for name in AGED:
            edges = self.formulas.stays[name].lifetime.edges
            grid = tk.AgeGrid(edges[-1], edges[::2], width=edges[-1], order=5)
            left += [tk.inherited_part(run, name, grid) for run in self.inside]
        return left / left[:, :1]

    @cached_property
    def lyapunov_curves(self) -> list[tuple[Array, Array]]:
        """The repaired functional about the attracting equilibrium, along `early_runs`."""
        p, endemic = self.formulas, self.r0 > 1 + MARGIN
        return [(run.t, lyapunov.functional(p, run, endemic=endemic)) for run in self.early_runs]

    @cached_property
    def invasions(self) -> list[Any]:
        """Runs from E⁰ plus a fraction of the infected of E*: down to 1e-8, if time allows."""
        depth = min(np.log(1e8), self.growth * self.longest / 4)
        horizon = min(depth / self.growth + 10 / self.decay(endemic=True), self.longest)
        end = float(tk.number(horizon, 2))
        t = np.union1d(np.linspace(0, end, 401), np.linspace(0, min(40 * self.episode, end), 401))
        inflows = self.formulas.newcomers(endemic=True)
        runs = []
        for share in np.exp(-depth * np.array([0.25, 0.625, 1.0])):
            seeds = {name: self.profile(name, share * inflows[name]) for name in "EI"}
            runs.append(self.model.simulate({**self.steady(endemic=False), **seeds}, t))
        return runs

    @cached_property
    def uninfected(self) -> tk.Approach:
        """Runs from two of `starts` with E and I emptied."""
        starts = [{name: start[name] for name in "SVR"} for start in self.starts[-2:]]
        return tk.approach(
            self.model, self.disease_free, starts, longest=self.longest, rate=self.least_mu
        )


class Study:
    """Everything the notebook computes for the parameters in use."""

    def __init__(self, **parameters: float) -> None:
        if unknown := sorted(set(parameters) - set(DEFAULTS)):
            raise ValueError(f"Unknown parameters {unknown}; use {', '.join(DEFAULTS)}.")
        values = {**DEFAULTS, **parameters}
        for name, value in values.items():
            if non_negative(value, name) == 0 and name not in _MAY_BE_ZERO:
                raise ValueError(f"{name} must be positive for this paper; got {value}.")
        if values["K0_max"] == values["K_max"] == 0:
            raise ValueError("K0_max and K_max are both 0, so nobody is infected. Raise one.")
        self.case = Case("the parameters in use", **values)
        self.model = self.case.model

    @property
    def is_below(self) -> bool:
        return self.case.r0 < 1 - MARGIN

    @property
    def is_above(self) -> bool:
        return self.case.r0 > 1 + MARGIN

    @cached_property
    def below(self) -> Case:
        """The parameters in use if R0 < 1, and otherwise a companion with less transmission."""
        return self.case if self.is_below else self.case.with_r0(0.6)

    @cached_property
    def above(self) -> Case:
        """The parameters in use if R0 > 1, and otherwise a companion with more transmission."""
        return self.case if self.is_above else self.case.with_r0(2.5)

    @cached_property
    def critical(self) -> Case:
        """R0 = 1."""
        return self.case.with_r0(1.0) if self.is_below or self.is_above else self.case

    @property
    def controllable(self) -> Case:
        """The parameters in use, unless R0 ≤ 1 even without vaccination."""
        p = self.case.formulas
        return self.case if p.critical_nu > MARGIN * p.mu0 else self.above

    @cached_property
    def example(self) -> Case:
        """The defaults. They show the slips that special values, such as K = 0, would hide."""
        return Case("the default values")
