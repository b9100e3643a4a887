"""Sections 1, 2 and 4 of the paper: its assumptions, the attractor, and persistence."""

from __future__ import annotations

from typing import Any

import numpy as np

from agemodels._language.forms import Array
from agemodels.papers import _toolkit as tk
from agemodels.papers._sveir.study import AGED, NAMES, Case, Study

_NO_PROOF = "Compactness itself cannot be computed."


def _suprema(case: Case) -> dict[str, float]:
    """The bounds of A1(ii). That of K is ∫ sup K(a, ·) da, taken on a grid."""
    values = case.values
    grid = tk.AgeGrid(400 * values["K_age"], width=0.1 * values["K_age"], growth=0.1)
    kernel = case.formulas.K(grid.ages[:, None], values["K_age"] * np.linspace(0, 30, 601))
    bounds = {name: values[f"{name}_max"] for name in ("alpha", "epsilon", "gamma", "K0")}
    return {**bounds, "K": grid.integrate(kernel.max(axis=1))}


def meets_A2(case: Case) -> bool:
    """A2 as (114) uses it: μ⁰R > sup γ · I at all times."""
    gamma = case.values["gamma_max"]
    return all(np.all(case.formulas.mu0 * r["R"] > gamma * r["I"]) for r in case.early_runs)


def largest_Lambda(case: Case) -> float:
    """A3 says that Λ is below this."""
    p = case.formulas
    ages = np.append(0.0, np.geomspace(1e-3, 1e6, 2000))
    return float(np.min(p.mu(ages) * (1 - p.P) / p.stays["V"].hazard(ages)))


def assumptions(study: Study) -> tk.TextTable:
    case, p = study.case, study.case.formulas
    bounds, limit = _suprema(case), largest_Lambda(case)
    return tk.assumptions(
        [
            ("A1(i)", 0 < p.nu < p.mu0, f"0 < ν < μ⁰. Here (ν, μ⁰) = {tk.numbers([p.nu, p.mu0])}."),
            (
                "A1(ii), (iii)",
                np.isfinite(list(bounds.values())).all(),
                "The rates are bounded and Lipschitz, and sup K(a, ·) is integrable. These shapes "
                f"are smooth, and the integral is {tk.number(bounds['K'], 2)}.",
            ),
            (
                "A1(iv)",
                case.least_mu > 0,
                f"Mortality has a positive lower bound. Here μ̃ = {tk.number(case.least_mu)}.",
            ),
            ("A2", meets_A2(case), "μ⁰R > sup γ · I at all times, tried along five runs."),
            ("A3", p.Lambda < limit, f"η(a)Λ < μ(a)(1 − P), that is, Λ < {tk.number(limit, 3)}."),
        ]
    )


def lemma_1(study: Study) -> tk.Claim:
    case = study.case
    totals = [tk.population(run, NAMES) for run in case.inside]
    return tk.claim(
        "Lemma 1",
        tk.norm_bound(case.paths.runs, NAMES, case.formulas.Lambda, case.least_mu),
        tk.below(f"The {len(totals)} that start in Γ keep N ≤ Λ/μ̃", totals, case.radius),
    )


def _inherited_decays(case: Case) -> tk.Check:
    # The proof bounds Θ by the initial mass in V, E and I, which is sharper than ‖X₀‖.
    runs = case.inside
    return tk.below(
        f"Along {len(runs)} runs in Γ, the share of V, E and I left from t = 0 is ≤ exp(−μ̃t)",
        case.inherited[:, 1:],
        np.exp(-case.least_mu * runs[0].t[1:]),
        atol=1e-12,
    )


def _newcomers_are_bounded(case: Case) -> tk.Check:
    """(34), and its like for e and i. They give conditions (i), (ii) and (iv) of Lemma 4."""
    bounds, M = _suprema(case), case.radius
    inflows = {
        "V": case.formulas.nu * M,
        "E": (bounds["K0"] + bounds["K"]) * M**2,
        "I": bounds["epsilon"] * M,
    }
    values, limits = [], []
    for run in case.inside:
        ages = run.t[-1] * np.geomspace(1e-4, 0.999, 50)
        young = ages < run.t[:, None]
        for name, inflow in inflows.items():
            values.append(run.density(name, ages)[young])
            limits.append((young * inflow * np.exp(-case.least_mu * ages))[young])
    what = "At ages below t, each of v, e and i is ≤ its largest possible inflow × exp(−μ̃a)"
    return tk.below(what, np.concatenate(values), np.concatenate(limits), atol=1e-12 * M)


def _newcomers_are_equicontinuous(case: Case) -> tk.Check:
    """Condition (iii) of Lemma 4, for which (35) gives a constant in the case of v."""
    p, bounds, M = case.formulas, _suprema(case), case.radius
    l_S = p.Lambda + (p.nu + p.mu0 + bounds["alpha"] + (bounds["K0"] + bounds["K"]) * M) * M
    # Soon after the start, while the densities are far from their smooth limits.
    runs = [case.model.simulate(run._state_at(0), 2 * case.episode) for run in case.inside]
    shifts, width = case.episode * np.array([1e-4, 1e-3, 1e-2]), case.episode / 20
    v, e, i = (
        np.array([tk.l1_modulus(run, name, shifts, width=width) for run in runs]) for name in AGED
    )
    return tk.all_of(
        tk.equicontinuous("ṽ", shifts, v, p.nu * (2 * p.Lambda + l_S) / case.least_mu),
        tk.equicontinuous("ẽ and ĩ", shifts, e + i),
    )


def compactness(study: Study) -> list[tk.Claim]:
    """Lemmas 3 and 4, and Theorem 2, whose two conditions they are."""
    case = study.case
    first = _inherited_decays(case)
    second = tk.all_of(_newcomers_are_bounded(case), _newcomers_are_equicontinuous(case))
    met = tk.Check(
        bool(first and second),
        f"The estimates for condition (i), in Lemma 3, {'pass' if first else 'fail'}; those for "
        f"condition (ii), in Lemma 4, {'pass' if second else 'fail'}.",
    )
    return [
        tk.claim("Lemma 3", first),
        tk.claim("Lemma 4", second),
        tk.claim("Theorem 2", met, note=_NO_PROOF),
    ]


def theorem_5(study: Study) -> tk.Claim:
    case = study.case
    runs = [*case.paths.runs, *case.uninfected.runs]
    totals = [tk.population(run, NAMES) for run in runs]
    ball = max(total[0] for total in totals)
    entry = np.log(100 * ball / case.radius) / case.least_mu
    late = np.concatenate([n[run.t >= entry] for run, n in zip(runs, totals, strict=True)])
    return tk.claim(
        "Theorem 5",
        tk.below(
            f"From year {tk.number(entry, 3)} on, one time for the whole ball of radius "
            f"{tk.number(ball, 3)}, N ≤ 1.01·Λ/μ̃",
            late,
            1.01 * case.radius,
        ),
        case.converges(),
        tk.converges("E⁰ and had nobody infected", case.uninfected),
        note="So one bounded set attracts every state tried, as the theorem implies.",
    )


def floor(case: Case) -> float:
    """ε* of Definition 7. The repaired proof of Theorem 8 allows anything below e*(0)."""
    return case.formulas.incidence / 2


def _incidences(case: Case) -> list[tuple[Array, Array]]:
    return [(run.t, run.flow("S", "E")) for run in case.invasions]


def weakly_persistent(case: Case) -> tk.Check:
    curves = _incidences(case)
    peak = min(rho[t >= t[-1] / 2].max() for t, rho in curves)
    return tk.Check(
        peak > floor(case) > 0,
        f"For {case.name}, {len(curves)} runs start with ρ as low as "
        f"{tk.number(min(rho[0] for _, rho in curves), 2)}. Each reaches, in its second "
        f"half, {tk.number(peak, 2)}, against ε* = e*(0)/2 = {tk.number(floor(case), 2)}.",
    )


def theorem_8(study: Study) -> tk.Claim:
    note = "Initial states must carry infection. For a gap in the proof, see Equation 54."
    return tk.claim("Theorem 8", weakly_persistent(study.above), note=note)


def theorem_9(study: Study) -> tk.Claim:
    case = study.above
    return tk.claim("Theorem 9", tk.persists("ρ", _incidences(case), floor(case)))


def equation_54(study: Study) -> tk.Claim:
    """The proof of Theorem 8 needs its lower bound on S, times R0/S⁰, to exceed 1."""
    p = study.example.formulas
    gap = p.S0 * (p.nu + p.mu0) / p.Lambda
    case = study.example.with_r0((1 + gap) / 2)
    lowest = min(run["S"][-1] for run in case.uninfected.runs)

    def suffices(text: str, S: float) -> tk.Check:
        product = S * case.formulas.L * case.formulas.exposure
        return tk.Check(product > 1, f"with {text} the right side tends to {tk.number(product)}.")

    return tk.erratum(
        "Equation 54",
        suffices("Λ/(ν + μ⁰)", p.Lambda / (p.nu + p.mu0)),
        suffices("S⁰", p.S0),
        weakly_persistent(case),
        tk.agree("With no infection S tends to S⁰", p.S0, lowest, 1e-3, against="a simulation"),
        note=f"It must exceed 1. With the default values the printed form misses "
        f"1 < R0 ≤ {tk.number(gap)}.",
    )


def _floors(case: Case) -> Array:
    """ε₁ to ε₅ of (73) to (79): for S, v(0, t), e(0, t), i(0, t) and R."""
    p, bounds = case.formulas, _suprema(case)
    largest = 4 * case.radius**2 * max(bounds["K0"], bounds["K"])  # (69)
    S, rho = p.Lambda * p.S0 / ((p.nu + p.mu0) * p.S0 + largest * p.r0), floor(case)
    return np.array([S, p.nu * S, rho, p.L * rho, p.L * rho * p.J / p.mu0])


def _bounded_below(run: Any) -> Array:
    """The five quantities of (68), each at its least over the last quarter of a run."""
    series = [run["S"], run.flow("S", "V"), run.flow("S", "E"), run.flow("E", "I"), run["R"]]
    return np.array(series)[:, run.t >= 0.75 * run.t[-1]].min(axis=1)


def corollary_11(study: Study) -> tk.Claim:
    case = study.above
    if case.formulas.nu == 0:
        return tk.not_applicable("Corollary 11", "It needs ν > 0, or else v(0, t) is 0.")
    resting = case.model.simulate(case.disease_free, np.linspace(0, 10 * case.episode, 9))
    least, floors = _bounded_below(resting).min(), _floors(case)
    return tk.erratum(
        "Corollary 11",
        tk.Check(
            least > 0,
            "the attractor holds the constant trajectory E⁰, along which the least of S, v(0, t), "
            f"e(0, t), i(0, t) and R is {tk.number(least)}.",
        ),
        tk.below(
            f"late in runs with infection, the floors {tk.numbers(floors, 2)} of (73) to (79) lie "
            "under those five",
            floors,
            [_bounded_below(run) for run in case.invasions],
        ),
    )
