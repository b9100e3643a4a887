"""Sections 4 to 6: the equilibria, and their local and global stability."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from agemodels._language.forms import Array
from agemodels.papers import _toolkit as tk
from agemodels.papers._hepatitis_b import lyapunov, starts
from agemodels.papers._hepatitis_b.declaration import INFECTED
from agemodels.papers._hepatitis_b.study import Case, Study


def on(case: Case, *checks: tk.Check) -> tk.Check:
    """Several checks as one, whose evidence first names the parameters."""
    check = tk.all_of(*checks)
    return tk.Check(check.passed, f"On {case.label}: {check.evidence}")


def equilibria(study: Study) -> tk.TextTable:
    """The paper's equilibria beside the engine's, on the case with R0 > 1."""
    case = study.above
    model, formulas = case.full_model, case.formulas
    states: dict[str, Any] = {
        "E0, formula": formulas.sizes(0.0),
        "E0, engine": model.disease_free(),
        "E*, (4.6) as printed": formulas.sizes(formulas.incidence(printed=True)),
        "E*, (4.6) repaired": formulas.sizes(formulas.incidence()),
        "E*, engine": model.endemic()[-1],
    }
    rows = [
        (
            label,
            *(tk.number(state[name], zero=1e-12 * case.capacity) for name in model.compartments),
        )
        for label, state in states.items()
    ]
    return tk.table(("", *model.compartments), rows, f"People at equilibrium, on {case.label}")


def theorem_4(study: Study) -> tk.Claim:
    """E₀ always exists, and E* exists, and is unique, exactly when R0 > 1."""
    cases = [study.below, study.above]
    if study.here not in cases:
        cases.append(study.here)
    return tk.claim("Theorem 4", *(on(case, *_equilibrium_checks(case)) for case in cases))


def _equilibrium_checks(case: Case) -> list[tk.Check]:
    model, formulas = case.full_model, case.formulas

    def sizes_agree(what: str, incidence: float, state: Any) -> tk.Check:
        sizes = formulas.sizes(incidence)
        engine = [state[name] for name in sizes]
        return tk.agree(what, list(sizes.values()), engine, floor=1e-4 * case.capacity)

    checks = [
        tk.agree("R0", formulas.r0, model.r0()),
        sizes_agree("E0", 0.0, model.disease_free()),
    ]
    found = model.endemic()
    # At R0 = 1 round-off may leave a state with next to nobody infected.
    if not case.is_endemic:
        found = [state for state in found if state["S"] < (1 - 1e-4) * formulas.sizes(0.0)["S"]]
    count = f"{len(found) or 'no'} endemic state{'s' * (len(found) > 1)}"
    checks.append(tk.Check(len(found) == case.is_endemic, f"The engine finds {count}."))
    if found and case.is_endemic:
        ages, entries = np.array([0, 0.1, 0.4, 1, 8, 35]), formulas.entries(formulas.incidence())
        profiles = [entries[name] * formulas.stages[name].survival(ages) for name in INFECTED]
        engine = [found[0].density(name, ages) for name in INFECTED]
        checks += [
            sizes_agree("E*", entries["E"], found[0]),
            tk.agree("Its age profiles", profiles, engine, floor=1e-3 * formulas.Lambda),
        ]
    return checks


def equation_4_6(study: Study) -> tk.Claim:
    """The coefficient a₁ of the quadratic for e*(0)."""
    case = study.above
    engine = float(case.attractor.density("E", 0.0))
    printed, repaired = (
        tk.agree(
            "e*(0)",
            case.formulas.incidence(printed=form),
            engine,
            floor=1e-3 * case.formulas.Lambda,
        )
        for form in (True, False)
    )
    note = f"The repair puts A2·(μ + p) for A2·(μ + ρ) in a1. Computed on {case.label}."
    return tk.erratum("Equation 4.6", printed, repaired, note=note)


def theorem_5_1(study: Study) -> tk.Claim:
    """E₀ is locally stable if R0 < 1, and unstable if R0 > 1."""
    cases = [study.below, study.above] + [study.here] * (study.here.r0 == 0)
    return tk.claim(
        "Theorem 5.1",
        *(
            on(case, tk.local_stability("E0", case.disease_free_roots, stable=not case.is_endemic))
            for case in cases
        ),
    )


def equation_5_3(study: Study) -> tk.Claim:
    """The characteristic equation at E₀."""
    case = study.scalable
    formulas, roots = case.formulas, _coupled(case, 0.0, case.disease_free_roots)
    printed = partial(formulas.equation_5_3, printed=True)
    at_zero = printed(0.0).real + 1
    note = (
        f"The repair drops the factor (λ + μ)/(λ + μ + ρ). Computed on {case.label}, where the "
        f"printed left side at λ = 0 is {tk.number(at_zero)} and should be R0."
    )
    return tk.erratum(
        "Equation 5.3",
        tk.solves("(5.3)", printed, roots),
        tk.solves("(5.3)", formulas.equation_5_3, roots),
        note=note,
    )


def theorem_5_2(study: Study) -> tk.Claim:
    """E* is locally stable whenever it exists."""
    case = study.above
    return tk.claim("Theorem 5.2", on(case, tk.local_stability("E*", case.roots, stable=True)))


def equation_5_6(study: Study) -> tk.Claim:
    """The characteristic equation at E*, in both of the forms in which it is printed."""
    case = study.above
    formulas = case.formulas
    roots = _coupled(case, formulas.incidence(), case.roots)
    as_numbered, as_used = (
        tk.solves(what, partial(formulas.equation_5_6, printed_with=rate), roots)
        for rate, what in (("rho", "(5.6)"), ("p", "its restatement, with p for the first ρ"))
    )
    return tk.erratum(
        "Equation 5.6",
        tk.Check(as_numbered.passed or as_used.passed, tk.all_of(as_numbered, as_used).evidence),
        tk.solves("(5.6)", formulas.equation_5_6, roots),
        note=f"The repair keeps the term p·s of the equation for V. Computed on {case.label}.",
    )


def _coupled(case: Case, incidence: float, roots: Array) -> Array:
    """Leave out the rates at which a class empties on its own, which the paper divides away."""
    f = case.formulas
    uninfected = f.mu + np.array([f.p + f.A[0] * incidence, f.rho + f.A[1] * incidence])
    infected = [stage.hazard(max(stage.breaks)) for stage in f.stages.values()]
    own = -np.append(uninfected, infected)
    return roots[np.abs(roots[:, None] / own - 1).min(axis=1) > 1e-4]


def theorem_6_1(study: Study) -> tk.Claim:
    """E₀ attracts everything if R0 < 1, and, as the proof goes on to say, if R0 = 1."""
    checks = []
    for case in (study.below, study.critical):
        curves = [functional.values() for functional in case.functionals.values()]
        checks.append(on(case, tk.converges("E0", case.paths), tk.non_increasing("V1", curves)))
    if study.here.r0 == 0:
        checks.append(on(study.here, tk.converges("E0", study.here.paths)))
    return tk.claim("Theorem 6.1", *checks, derivative_of_v1(study.below))


def derivative_of_v1(case: Case) -> tk.Check:
    """Does V₁ change by the integral of the derivative that the proof states?"""
    end = 4 * case.quickest
    times = tk.AgeGrid(end, width=end / 8, order=5)
    start = starts.displaced(case.formulas, 0.0)["many infected"]
    ends, nodes = (
        case.model.simulate(start, t, rtol=1e-8) for t in ([0.0, end], [0.0, *times.ages])
    )
    change = np.diff(lyapunov.Functional(case.formulas, 0.0, ends).values())
    stated = times.integrate(lyapunov.dissipation(case.formulas, nodes)[1:])
    what = "Along one run, the integral of the printed dV1/dt"
    return tk.agree(what, stated, change, rtol=1e-4, against="the change in V1", digits=3)


def theorem_6_2(study: Study) -> tk.Claim:
    """E* attracts every state with infection in it. The printed V₂ needs two repairs."""
    case = study.above

    def falls(what: str, *, weighted: bool, via_chronic: bool) -> tk.Check:
        curves = [
            functional.values(weighted=weighted, via_chronic=via_chronic)
            for functional in case.functionals.values()
        ]
        return tk.non_increasing(what, curves)

    halves = tk.all_of(
        falls("With the weights S* and V* alone, it", weighted=True, via_chronic=False),
        falls("With the added weight of q1 alone, it", weighted=False, via_chronic=True),
    )
    return tk.erratum(
        "Theorem 6.2",
        falls("V2", weighted=False, via_chronic=False),
        falls("V2 with both repairs", weighted=True, via_chronic=True),
        on(case, tk.converges("E*", case.paths)),
        note=halves.evidence,
    )
