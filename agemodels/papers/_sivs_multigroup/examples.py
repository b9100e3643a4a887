"""The two earlier models, and the simulations of Section 8 under each way of reading it."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, optimize

import agemodels as am
from agemodels._language.forms import Array
from agemodels.papers import _toolkit as tk
from agemodels.papers import sivs_multigroup as paper
from agemodels.papers._sivs_multigroup.study import RTOL, SECTION_8, Case, Study
from agemodels.papers._sivs_multigroup.symbols import Symbols

_TENS = am.Piecewise([0, SECTION_8["a_max"]], [10.0])
INITIAL = {"S": 200.0, "I": _TENS, "V": _TENS}
TIMES = np.linspace(0, 1000, 2001)
ACROSS = ((0, 1), (1, 0))
NEAREST_B, EULER_STEP = 7.0, 0.2


def ode_solution(initial: list[float], t: Array, **symbols: float) -> Array:
    """System (1) by SciPy, as (S, I, V, R) × times."""
    values = {**(paper.ode_model.__kwdefaults__ or {}), **symbols}
    b, mu, p, beta, gamma, epsilon = values.values()

    def slopes(_: float, state: Array) -> list[float]:
        S, I, V, R = state
        return [
            b - beta * S * I - (mu + p) * S + epsilon * V,
            beta * S * I - (mu + gamma) * I,
            p * S - (mu + epsilon) * V,
            gamma * I - mu * R,
        ]

    return integrate.solve_ivp(slopes, (0, t[-1]), initial, "DOP853", t, rtol=1e-11, atol=1e-11).y


def equation_1(model: am.Model | None = None) -> tk.Claim:
    """The ODE model against SciPy's solver and its R0 in closed form."""
    model = model or paper.ode_model()
    b, mu, p, beta, gamma, epsilon = (paper.ode_model.__kwdefaults__ or {}).values()
    t = np.linspace(0, 300, 31)
    run = model.simulate({"S": 2000, "I": 50}, t, rtol=RTOL)
    S0 = b * (mu + epsilon) / (mu * (mu + epsilon + p))
    sizes = [run[name] for name in "SIVR"]
    return tk.claim(
        "Equation 1",
        tk.agree("R0 = βS⁰/(μ + γ)", beta * S0 / (mu + gamma), model.r0()),
        tk.agree("SciPy's solution", ode_solution([2000, 50, 0, 0], t), sizes, 1e-6, floor=50),
    )


def equation_2(study: Study) -> tk.Claim:
    """The one-group model against the closed forms with n = 1."""
    case = study.one_group
    model, f = paper.one_group_model(B=case.keywords["B"]), case.formulas
    run = model.simulate(INITIAL, 2000, rtol=RTOL)
    sizes = f.sizes(f.force)
    return tk.claim(
        "Equation 2",
        case.says(
            tk.agree("S⁰ ∫βπ da", f.r0, model.r0()),
            tk.agree(
                "The endemic (S, I, V, R)",
                [sizes[name][0] for name in "SIVR"],
                [run[name][-1] for name in "SIVR"],
                1e-6,
                against="a run at t = 2000",
            ),
        ),
    )


def returning(B: float, contact: Any = None) -> am.Model:
    """Section 8, except that the vaccinated become susceptible at a_max instead of leaving."""
    model = paper.model(B=B, contact=contact)
    flows = [
        replace(flow, to="S") if isinstance(flow, am.Transition) and flow.source == "V" else flow
        for flow in model.flows
    ]
    return am.Model(model.compartments, flows, groups=2)


class ImplicitEuler:
    """Section 8 by upwind differences, with one `step` in age and time and implicit losses.

    The paper names the implicit Euler method but neither its step nor its rule for integrals.
    They are plain sums over the grid, with or without its first point, age 0.
    """

    def __init__(self, B: float, step: float, *, from_zero: bool = True) -> None:
        self.symbols = s = Symbols(**{**SECTION_8, "B": B})
        ages = step * np.arange(round(s.a_max / step) + 1)
        weights = np.where((ages > 0) | from_zero, step, 0.0)
        self.step, self.weights = step, weights
        gamma, epsilon = s.gamma[0](ages), s.epsilon[0](ages)
        self.infecting, self.waning = weights * s.beta[0][0](ages), weights * epsilon
        # The share of a cohort that survives the step to each age but the first.
        self.kept = 1 / (1 + step * (s.mu[0] + np.array([gamma, epsilon])[:, 1:]))

    def r0(self) -> float:
        """The scheme's own threshold number."""
        s = self.symbols
        pi, pi_1 = np.cumprod(np.insert(self.kept, 0, 1.0, axis=1), axis=1)
        S0 = s.b / (s.mu + s.p * (1 - self.waning @ pi_1))
        return float(S0.sum() * (self.infecting @ pi))

    def infected(self, t: Array) -> Array:
        """I by group at the times `t`, from the paper's initial state."""
        s, h = self.symbols, self.step
        S, densities = np.full(2, 200.0), np.full((2, 2, self.weights.size), 10.0)
        i, v = densities
        sizes = [i @ self.weights]
        for _ in range(math.ceil(t[-1] / h)):
            densities[..., 1:] = densities[..., :-1] * self.kept[:, None]
            force = np.sum(i @ self.infecting)
            S = (S + h * (s.b + v @ self.waning)) / (1 + h * (s.mu + s.p + force))
            i[:, 0], v[:, 0] = S * force, s.p * S
            sizes.append(i @ self.weights)
        steps = h * np.arange(len(sizes))
        return np.array([np.interp(t, steps, group) for group in np.transpose(sizes)]).T


class Reading(NamedTuple):
    """One way to read Section 8, and its R0 at the B of Figure 1 and of Figure 2."""

    text: str
    at_9: float
    at_8: float

    @property
    def fits(self) -> bool:
        return self.at_9 < 1 < self.at_8


@cache
def readings() -> list[Reading]:
    """The points that Section 8 leaves open, changed one at a time, and one pair of changes."""
    hazards: dict[str, Any] = {"gamma": lambda a: a / (5 * (5 + a)), "epsilon": 1.0}
    options: dict[str, Any] = {
        "as stated: one β for every pair, people leave at age 10": lambda B: paper.model(B=B),
        "no cut-off": lambda B: paper.model(B=B, a_max=math.inf),
        "infection only across groups": lambda B: paper.model(B=B, contact=ACROSS),
        "infection only within groups": lambda B: paper.model(B=B, contact=np.eye(2)),
        "γ and ε are densities of waiting times": lambda B: paper.model(B=B, **hazards),
        "B is a rate, not a scale": lambda B: paper.model(B=1 / B),
        "protection ends at age 10": returning,
        "protection ends at age 10, infection only across groups": lambda B: returning(B, ACROSS),
    }
    for from_zero, steps in ((False, (1.0, 0.2)), (True, (0.5, EULER_STEP, 0.1, 0.01))):
        for step in steps:
            text = f"implicit Euler, step {step:g}, sums {'with' if from_zero else 'without'} age 0"
            options[text] = lambda B, h=step, z=from_zero: ImplicitEuler(B, h, from_zero=z)
    return [Reading(text, build(9.0).r0(), build(8.0).r0()) for text, build in options.items()]


def readings_table() -> tk.TextTable:
    rows = [(r.text, r.at_9, r.at_8, "yes" if r.fits else "no") for r in readings()]
    return tk.table(("reading", "R0, B = 9", "R0, B = 8", "fits both figures"), rows, digits=3)


@cache
def threshold() -> float:
    """The B at which the closed form gives R0 = 1."""
    return optimize.brentq(lambda B: paper.r0(B=B) - 1, 5, 9, xtol=1e-12)


@cache
def stated_run(B: float) -> Any:
    """Section 8 as stated, from the initial state in the captions."""
    return paper.model(B=B).simulate(INITIAL, TIMES, rtol=RTOL)


@cache
def candidates() -> dict[str, Array]:
    """The infected, (times, groups), as stated for Figure 2 and in three ways that are endemic."""
    across = returning(8.0, ACROSS).simulate(INITIAL, TIMES, rtol=RTOL)
    return {
        "B = 8, as stated": stated_run(8.0)["I"],
        f"B = {NEAREST_B:g}, our change": stated_run(NEAREST_B)["I"],
        "B = 8, protection ends at 10, infection only across groups": across["I"],
        f"B = 8, implicit Euler, step {EULER_STEP:g}": ImplicitEuler(8, EULER_STEP).infected(TIMES),
    }


def peaks_table() -> tk.TextTable:
    """The text also says that the women's peak is the higher and the later."""
    rows = []
    for text, sizes in candidates().items():
        heights, times = sizes.max(axis=0), TIMES[sizes.argmax(axis=0)]
        fits = heights[0] < heights[1] and times[0] < times[1]
        rows.append((text, heights, times, "yes" if fits else "no"))
    headings = "run", "most infected (men, women)", "at time", "women's peak higher and later"
    return tk.table(headings, rows)


def ends_as_described(B: float, *, endemic: bool) -> tk.Check:
    """Does the run with this B settle where the text says, with more infected women than men?"""
    case, last = Case(f"B = {B:g}", B=B), stated_run(B)["I"][-1]
    if endemic:
        expected = case.formulas.sizes(case.formulas.force)["I"]
        passed = 0 < expected[0] < expected[1] and np.allclose(last, expected, rtol=1e-3, atol=0)
    else:
        passed = case.r0 < 1 and last.max() < 1e-3
    ending = f"At t = {tk.number(TIMES[-1])} the infected number {tk.numbers(last, 3, zero=1e-3)}."
    return case.says(tk.Check(passed, ending), case.locally_stable())


def figure_1() -> tk.Claim:
    """At B = 9 the disease dies out."""
    total = paper.model(B=9.0).simulate({**INITIAL, "V": 10.0}, TIMES[-1]).final
    S0 = paper.disease_free(B=9.0)["S"]
    return tk.claim(
        "Figure 1",
        ends_as_described(9.0, endemic=False),
        tk.agree("S⁰", S0, stated_run(9.0)["S"][-1], 1e-5, against="that run's end"),
        tk.agree(
            "With V₀ = 10 as a total, not a density, the end", total["S"], S0, 1e-5, against="S⁰"
        ),
    )


def figure_2() -> tk.Claim:
    """At B = 8 the disease is said to persist."""
    crossing = tk.agree(
        "The threshold B", threshold(), am.threshold(paper.model, "B", (5, 9)), 1e-7, digits=5
    )
    fitting = "; ".join(f"{r.text} (R0 = {tk.numbers(r[1:], 3)})" for r in readings() if r.fits)
    return tk.erratum(
        "Figure 2",
        ends_as_described(8.0, endemic=True),
        ends_as_described(NEAREST_B, endemic=True),
        crossing,
        note=f"B = {NEAREST_B:g} is our choice, the nearest whole number below the threshold. Of "
        f"{len(readings())} readings of Section 8, these give both figures with the stated B = 9 "
        f"and 8: {fitting or 'none'}. Our copy has no images, so only the text is compared.",
    )


def section_8() -> tk.Claim:
    """The group totals, which the text takes to be b/μ."""

    def totals(a_max: float) -> tk.Check:
        free = paper.model(a_max=a_max).disease_free()
        what = f"at a_max = {tk.number(a_max)}, b/μ"
        total = sum(free[name] for name in "SIVR")
        return tk.agree(what, [2050, 4050], total, against="the disease-free total")

    return tk.erratum(
        "Section 8",
        totals(SECTION_8["a_max"]),
        totals(math.inf),
        note="The cut-off removes people, so it is more than a numerical convenience.",
    )
