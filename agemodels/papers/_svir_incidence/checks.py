"""The paper's equilibria, its two stability theorems, its examples and its vaccination rate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import agemodels as am
from agemodels._language.forms import Array
from agemodels.papers import _toolkit as tk
from agemodels.papers import svir_incidence
from agemodels.papers._svir_incidence.incidences import Incidence
from agemodels.papers._svir_incidence.lyapunov import Solution
from agemodels.papers._svir_incidence.study import NAMES, Case, Study, sizes


def equilibria(study: Study) -> tk.TextTable:
    case, p = study.case, study.case.formulas
    rows = [("disease-free, closed form", p.disease_free.sizes), ("engine", case.disease_free)]
    if study.is_above:
        rows += [("endemic, closed form", p.endemic.sizes), ("engine", case.endemic)]
    cells = [
        (label, *(tk.number(size, 5, zero=1e-9 * p.population) for size in sizes(state)))
        for label, state in rows
    ]
    return tk.table(("state", *NAMES), cells)


def gallery(study: Study) -> tk.TextTable:
    rows = [
        (case.label, case.formulas.infected.highest, case.r0, *sizes(case.endemic))
        for case in study.gallery.values()
    ]
    return tk.table(("incidence", "peak of β", "R0", *(f"{name}*" for name in NAMES)), rows)


def equation_2_5(study: Study) -> tk.Claim:
    case, p, others = study.case, study.case.formulas, study.gallery.values()
    ages = np.array([0, 10, 18, 25, 50, 150.0])
    return tk.claim(
        "Equation 2.5",
        tk.agree("N̄", p.N_bar, case.disease_free["S"], digits=6),
        tk.agree(
            "The profile v⁰ at six ages",
            p.psi * p.N_bar * p.vaccinated.survival(ages),
            case.disease_free.density("V", ages),
            floor=1e-3 * p.psi * p.N_bar,
            digits=3,
        ),
        tk.agree("R0", p.r0, case.r0, digits=6),
        tk.agree(
            "For the five incidences R0", [c.formulas.r0 for c in others], [c.r0 for c in others]
        ),
    )


def equation_3_4(study: Study) -> tk.Claim:
    """The flow out of S, against f(S, J) with each kernel in J."""
    case = study.gallery["crowley_martin"]
    solution, p = case.early[0], case.formulas
    i, flow = solution.i, solution.run.flow("S", "I")

    def with_kernel(symbol: str, rate: Any) -> tk.Check:
        J = i.integrate(i.density * tk.values_at(rate, i.ages))
        what = f"with J = ∫{symbol}i, f(S, J) along a run"
        return tk.agree(what, p.f(solution.S, J), flow, 1e-6, floor=flow.max())

    return tk.erratum(
        "Equation 3.4", with_kernel("α", p.vaccinated.output), with_kernel("β", p.infected.output)
    )


def roots(case: Case, *, endemic: bool) -> tk.Check:
    """The side of the rightmost root, and the roots against the linearisation done by hand."""
    p, found = case.formulas, case.endemic_roots if endemic else case.free_roots
    residual = p.characteristic(p.endemic if endemic else p.disease_free)
    what = f"the {'endemic' if endemic else 'disease-free'} state of {case.name}"
    checks = [tk.local_stability(what, found, stable=endemic or not case.is_above)]
    # R, and the oldest cohorts, decay on their own; the equation has these roots divided out.
    own = -p.mu - np.array([0, p.vaccinated.last_leaving, p.infected.last_leaving])
    if (kept := found[np.abs(found[:, None] - own).min(axis=1) > 1e-4 * p.mu]).size:
        checks.append(tk.solves("the characteristic equation", residual, kept, floor=p.mu))
    return tk.all_of(*checks)


def derivative_matches(case: Case) -> tk.Check:
    """The proof's formula for dV/dt, against central differences of V along two runs."""
    period, formula, measured = case.formulas.infected.duration, [], []
    centres = period * np.array([0.21, 0.37, 0.53, 1.07])
    t = np.append(0.0, np.outer(centres, [0.999, 1, 1.001]))
    for start in case.starts[:2]:
        solution = case.solve(start, t)
        rate = solution.endemic_rate if case.is_above else solution.free_rate
        values = functional(case, solution)
        slopes = (values[3::3] - values[1::3]) / (0.002 * centres)
        formula.append(rate[2::3] / np.abs(slopes).max())
        measured.append(slopes / np.abs(slopes).max())
    what = f"For {case.label}, the proof's dV/dt"
    return tk.agree(
        what, np.ravel(formula), np.ravel(measured), 1e-4, floor=1, against="differences of V"
    )


def functional(case: Case, solution: Solution) -> Array:
    """The Lyapunov functional of the equilibrium that attracts in this case."""
    return solution.endemic_functional if case.is_above else solution.free_functional


def functional_falls(what: str, cases: Sequence[Case]) -> tk.Check:
    return tk.non_increasing(what, [functional(c, s) for c in cases for s in c.solutions])


def converge(target: str, cases: Sequence[Case]) -> tk.Check:
    """Do all runs of all `cases` head for the equilibrium that the theorems name?"""
    paths = [case.paths for case in cases]
    joined = tk.Approach(
        [run for path in paths for run in path.runs],
        [distance for path in paths for distance in path.distances],
        [outcome for path in paths for outcome in path.outcomes],
        paths[0].tolerance,
    )
    return tk.converges(target, joined)


def theorem_4_1(study: Study) -> tk.Claim:
    below, critical = study.below, study.critical
    checks = [] if below is critical else [roots(below, endemic=False)]
    for case in dict.fromkeys([below, critical]):
        checks.append(converge(f"the disease-free state of {case.name}", [case]))
    others = study.gallery_below
    return tk.claim(
        "Theorem 4.1",
        *checks,
        roots(study.above, endemic=False),
        converge("that of the five incidences at R0 = 0.6", others),
        functional_falls(
            "The functional, as printed,", [*dict.fromkeys([below, critical]), *others]
        ),
        derivative_matches(below),
        derivative_matches(others[-1]),
    )


def endemic_agrees(case: Case) -> tk.Check:
    if len(case.all_endemic) != 1:
        return tk.Check(False, f"For {case.name} the engine finds {len(case.all_endemic)} of them.")
    p = case.formulas
    what = f"For {case.name} there is exactly one, (S, V, I, R)"
    return tk.agree(what, sizes(p.endemic.sizes), sizes(case.endemic), floor=1e-3 * p.population)


def lemma_5_1(study: Study) -> tk.Claim:
    p, others, found = study.above.formulas, study.gallery.values(), len(study.below.all_endemic)
    ratio = p.f.onset(p.N_bar) / p.f.onset(p.N_bar * np.linspace(0.01, 1, 100))
    return tk.claim(
        "Lemma 5.1",
        tk.Check(found == 0, f"Endemic states for {study.below.name}: {found}."),
        endemic_agrees(study.above),
        tk.agree(
            "The solution of (5.3) for the five incidences",
            [sizes(case.formulas.endemic.sizes) for case in others],
            [sizes(case.endemic) for case in others],
        ),
        tk.Check(
            ratio.min() >= 1 - 1e-8,
            f"The ratio in the hypothesis runs from {tk.number(ratio[0], 3)} at S = N̄/100 to "
            f"{tk.number(ratio[-1], 3)} at N̄.",
        ),
        note="No f makes that ratio exceed 1 at N̄, so the hypothesis is read as ≥ 1.",
    )


def sandwich(case: Case) -> tuple[Array, Array]:
    """x/J*, and f(S, x)/f(S, J*) with a row for each of several S."""
    p, x = case.formulas, np.geomspace(1e-2, 1e2, 80)
    S = p.population * np.geomspace(1e-3, 1, 13)[:, None]
    return x, p.f(S, x * p.endemic.J) / p.f(S, p.endemic.J)


def _sandwiched(cases: Sequence[Case], *, strict: bool) -> tk.Check:
    broken = []
    for case in cases:
        x, ratio = sandwich(case)
        # The share of the way from 1 to x/J*, in logarithms: (5.5) puts it between 0 and 1.
        share, margin = np.log(ratio) / np.log(x), 1e-12 if strict else -1e-12
        if not np.all((margin < share) & (share < 1 - margin)):
            broken.append(case.label)
    outcome = f"fails for the {' and the '.join(broken)} incidence" if broken else "is met"
    return tk.Check(not broken, f"with {'<' if strict else '≤'}, (5.5) {outcome}.")


def lemma_5_3(study: Study) -> tk.Claim:
    cases = list(study.gallery.values())
    per_pressure = np.vstack([ratio / x for x, ratio in map(sandwich, [study.above, *cases])])
    return tk.erratum(
        "Lemma 5.3",
        _sandwiched(cases, strict=True),
        _sandwiched([study.above, *cases], strict=False),
        tk.below("(5.6), that f/J never rises", per_pressure[:, 1:], per_pressure[:, :-1], 1e-12),
        note="The weak form is all that Theorem 6.3 uses.",
    )


def theorem_6_3(study: Study) -> tk.Claim:
    case, others = study.above, list(study.gallery.values())
    return tk.claim(
        "Theorem 6.3",
        endemic_agrees(case),
        roots(case, endemic=True),
        converge("that state", [case]),
        converge("that of the five incidences at R0 = 2", others),
        functional_falls("The functional, as printed,", [case, *others]),
        derivative_matches(case),
        derivative_matches(others[-1]),
    )


def section_7(study: Study) -> tk.Claim:
    """The incidence of the examples. With unit infectivity J = I, so βIJ/(I + J) is βJ/2."""
    p = study.figure_2.formulas
    beta = p.infected.highest

    def meets_H1(text: str, f: Callable[..., Any]) -> tk.Check:
        met = Incidence(f, 1.0).hypotheses(p.population)["(H1)"]
        return tk.Check(met, f"f = {text} {'meets' if met else 'does not meet'} (H1).")

    return tk.erratum(
        "Section 7",
        meets_H1("βIJ/(I + J)", lambda S, J: beta * J / 2),
        meets_H1("βSJ/(S + J)", lambda S, J: beta * S * J / (S + J + 1e-300)),
        note="The first ignores S, so I would grow or decay exponentially for ever.",
    )


def _along(case: Case, name: str) -> Callable[..., am.Model]:
    """The model as a function of one symbol."""
    return lambda value: svir_incidence.model(**{**case.symbols, name: value})


def _figure(id: str, case: Case, *, endemic: bool) -> tk.Claim:
    p, target = case.formulas, "endemic" if endemic else "disease-free"
    exit_rate = p.mu + p.infected.last_leaving
    return tk.claim(
        id,
        tk.Check(
            case.is_above == endemic,
            f"With β = {tk.number(p.infected.highest)}, R0 = {tk.number(case.r0)}.",
        ),
        tk.converges(f"the {target} state", case.paths),
        tk.agree(
            f"The caption's regime needs β {'above' if endemic else 'below'} μ + γ",
            exit_rate,
            am.threshold(_along(case, "beta"), "value", (0.1 * exit_rate, 10 * exit_rate)),
        ),
        note="The paper gives neither β nor the initial data, so only the regime is reproduced.",
    )


def figure_1(study: Study) -> tk.Claim:
    return _figure("Figure 1", study.figure_1, endemic=False)


def figure_2(study: Study) -> tk.Claim:
    return _figure("Figure 2", study.figure_2, endemic=True)


def vaccination(study: Study) -> tk.TextTable:
    rows = []
    for case in (study.case, *study.gallery.values()):
        p, rate = case.formulas, case.formulas.critical_vaccination
        covered = None if rate is None else 1 - p.mu / (p.mu + (1 - p.alpha_bar) * rate)
        cells = ("none is enough", "") if covered is None else (rate, covered)
        rows.append((case.label, p.r0_at(0.0), *cells))
    return tk.table(("case", "R0 at ψ = 0", "critical ψ", "share then vaccinated"), rows)


def section_8(study: Study) -> tk.Claim:
    everything = list(study.gallery.values())
    cases = [case for case in everything if case.formulas.critical_vaccination]
    slopes = []
    for case in cases:
        build, psi = _along(case, "psi"), case.formulas.psi
        slopes.append((build(1.0001 * psi).r0() - build(0.9999 * psi).r0()) / (0.0002 * psi))

    def slope(what: str, as_printed: bool) -> tk.Check:
        values = [case.formulas.r0_slope(as_printed=as_printed) for case in cases]
        return tk.agree(what, values, slopes, 1e-6, digits=3)

    stuck = [case.name for case in everything if _along(case, "psi")(1e6).r0() > 1]
    exists = tk.Check(
        not stuck, f"At ψ = 1e6, R0 is still above 1 for: {', '.join(stuck) or 'none'}."
    )
    if study.case.formulas.critical_vaccination:
        everything.append(study.case)
    rates = [(c, rate) for c in everything if (rate := c.formulas.critical_vaccination)]
    found = [am.threshold(_along(c, "psi"), "value", (0, 3 * rate)) for c, rate in rates]
    return tk.erratum(
        "Section 8",
        tk.all_of(slope("for the four incidences in which R0 depends on ψ, dR0/dψ", True), exists),
        tk.all_of(
            slope("over (μ + (1 − ᾱ)ψ)², dR0/dψ", False),
            tk.agree("Where ∂f/∂J(S, 0) → 0 with S, ψ*", [rate for _, rate in rates], found, 1e-6),
        ),
    )
