"""Section 6 of the paper: convergence from afar, and its functionals as printed and repaired."""

from __future__ import annotations

from typing import Any

import numpy as np

import agemodels as am
from agemodels._language.forms import Array
from agemodels.papers import _toolkit as tk
from agemodels.papers._sveir import lyapunov
from agemodels.papers._sveir.estimates import largest_Lambda, meets_A2
from agemodels.papers._sveir.study import Case, Study

Curve = tuple[Array, Array]


def _short_run(case: Case, start: dict[str, Any]) -> Any:
    # Short enough for nobody to outlive the grids, on which a printed weight grows as 1/ζ.
    p = case.formulas
    end = 0.5 * min(p.stays["E"].mean, p.stays["I"].mean, 1 / (p.B + p.mu0))
    return case.model.simulate(start, end * np.linspace(0, 1, 41) ** 3, rtol=1e-9)


def introduction(
    case: Case, weight: lyapunov.Weight, ages: tuple[float, float]
) -> dict[str, Curve]:
    """L⁰ with `weight` and repaired, from E⁰ plus a few cases within a band of infection `ages`."""
    cases = am.Piecewise(ages, [case.profile("I", 0.1 * case.formulas.Lambda)])
    run = _short_run(case, {**case.steady(endemic=False), "I": cases})
    return {
        label: (run.t, lyapunov.functional(case.formulas, run, endemic=False, weight=w, jumps=ages))
        for label, w in (("as printed", weight), ("repaired", lyapunov.reproductive_value))
    }


def new_cases(case: Case) -> dict[str, Curve]:
    """L⁰ of (106), with C⁰ = 0. R starts at 0, so any other C⁰ would add to its rise."""
    return introduction(case, lyapunov.from_age_0, (0.0, case.formulas.stays["I"].mean))


def doubled_cases(case: Case) -> dict[str, Curve]:
    """L* from E* with i doubled."""
    p = case.formulas
    doubled = case.profile("I", 2 * p.newcomers(endemic=True)["I"])
    run = _short_run(case, {**case.steady(endemic=True), "I": doubled})
    return {
        "as printed": (run.t, lyapunov.printed_127(p, run)),
        "repaired": (run.t, lyapunov.functional(p, run, endemic=True)),
    }


def falls(what: str, curves: list[Curve]) -> tk.Check:
    return tk.non_increasing(what, [values for _, values in curves])


def theorem_14(study: Study) -> tk.Claim:
    below, critical = study.below, study.critical
    near = new_cases(below)
    curves = [near["repaired"], *below.lyapunov_curves, *critical.lyapunov_curves]
    return tk.erratum(
        "Theorem 14",
        falls("from E⁰ plus a few cases, L⁰ with (117) and (118)", [near["as printed"]]),
        falls("with reproductive values as weights and C⁰ = 0, L⁰", curves),
        below.converges(),
        critical.converges(),
        note="The statement stands; the repair is to its proof.",
    )


def equation_111(study: Study) -> tk.Claim:
    """(111) moves the infectivity in K from the age a′ to the age a."""
    case = study.example.with_r0(1.0)
    p, ages = case.formulas, np.linspace(0.25, 10, 40)
    missed = p.inter(ages) * case.survival("I", ages) - p.received(ages)
    worst = ages[np.argmax(missed)]
    curves = introduction(case, lyapunov.from_age_a, (worst - 0.25, worst + 0.25))
    return tk.erratum(
        "Equation 111",
        falls(
            f"for the default values scaled to R0 = 1, and cases of age near {tk.number(worst)}, "
            "L⁰ with only the lower limits in (117) and (118) mended",
            [curves["as printed"]],
        ),
        falls("with ∫ K(u, a) du as the infectivity at age a, it", [curves["repaired"]]),
    )


def theorem_15(study: Study) -> tk.Claim:
    case, p = study.above, study.above.formulas
    near = doubled_cases(case)
    t, printed = near["as printed"]
    # The rise of (127) at t = 0 is known exactly, however briefly it lasts.
    slope = p.incidence * (1 - p.L) * (1 - np.log(2))
    measured = np.polynomial.polynomial.polyfit(t[:6] / t[5], printed[:6], 2)[1] / t[5]
    rise = falls("from E* with i doubled, the functional (127)", [near["as printed"]])
    exact = tk.agree(
        "Its initial slope e*(0)(1 − L)G(2)", slope, measured, 1e-2, against="the run", digits=3
    )
    return tk.erratum(
        "Theorem 15",
        tk.Check(rise.passed and not exact, f"{rise.evidence} {exact.evidence}"),
        falls(
            "with reproductive values as weights and no term for R, it",
            [near["repaired"], *case.lyapunov_curves],
        ),
        case.converges(),
        note="The statement stands; the repair is to its proof.",
    )


def without_A2_and_A3(study: Study) -> tk.TextTable:
    """The default shapes in a population counted in thousands, with ten times the vaccination."""
    values = study.example.values
    base = study.example.but("", Lambda=1000 * values["Lambda"], nu=10 * values["nu"])
    rows = []
    for case in (base.with_r0(0.6), base.with_r0(2.5)):
        p = case.formulas
        answers = (
            p.nu < p.mu0,
            meets_A2(case),
            p.Lambda < largest_Lambda(case),
            falls("", case.lyapunov_curves),
        )
        rows.append((case.r0, *("yes" if answer else "no" for answer in answers)))
    return tk.table(("R0", "ν < μ⁰", "A2", "A3", "the repaired functional never rises"), rows)
