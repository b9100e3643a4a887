"""Sections 3 and 5 of the paper: R0, the equilibria, local stability, and slips in formulas."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

import agemodels as am
from agemodels._language.forms import Array
from agemodels.papers import _toolkit as tk
from agemodels.papers import sveir
from agemodels.papers._sveir.study import AGED, NAMES, Case, Study, sizes


def _engine_parts(case: Case) -> list[float]:
    """R0 with K alone removed, and with K0 alone removed."""
    kept = {"K0": case.values["K0_max"], "K": case.values["K_max"]}
    return [
        sveir.model(**{**case.symbols, removed: 0}).r0() if kept[name] else 0.0
        for name, removed in (("K0", "K"), ("K", "K0"))
    ]


def r0_table(study: Study) -> tk.TextTable:
    case, p = study.case, study.case.formulas
    rows = zip(
        ("within cohorts, from K0", "between cohorts, from K", "R0"),
        (*p.r0_parts.values(), p.r0),
        (*_engine_parts(case), case.r0),
        strict=True,
    )
    caption = f"P = {tk.number(p.P)}, L = {tk.number(p.L)}, J = {tk.number(p.J)}"
    return tk.table(("part", "closed form", "engine"), rows, caption, digits=6)


def double_integral(case: Case, *, swapped: bool = False) -> float:
    """∫∫ K(a, a′) ζ(a′) da′ da in the paper's order, which never forms the marginal of K."""
    scale = case.values["K_age"]
    grid = tk.AgeGrid(400 * scale, width=0.2 * scale, growth=0.2)
    return grid.integrate(case.formulas.received(grid.ages, swapped=swapped))


def equation_49(study: Study) -> tk.Claim:
    case, p = study.case, study.case.formulas
    parts = _engine_parts(case)
    return tk.claim(
        "Equation 49",
        tk.agree("(R_intra, R_inter)", list(p.r0_parts.values()), parts),
        tk.agree("Their sum", p.r0, case.r0),
        tk.agree(
            "R_inter as a double integral over K(a, a′)",
            p.S0 * p.L * double_integral(case),
            parts[1],
        ),
    )


def same_marginal(study: Study) -> tk.TextTable:
    """Kernels that spread the same total over a in very different ways."""
    case = study.example
    total, scale = case.formulas.K.total, case.values["K_age"]
    kernels = {
        "the default ridge": case.formulas.K,
        "exponential in a, whatever a′ is": lambda a, b: total(b) * np.exp(-a / scale) / scale,
        "peaked on the diagonal a = a′": lambda a, b: (
            total(b) * np.exp(-abs(a - b) / scale) / (scale * (2 - np.exp(-b / scale)))
        ),
    }
    rows = []
    for label, K in kernels.items():
        model = sveir.model(**{**case.symbols, "K": K})
        run = model.simulate(case.starts[2], 2 * case.episode)
        rows.append((label, model.r0(), run.final["E"]))
    return tk.table(("kernel", "R0", f"E in year {tk.number(run.t[-1], 3)} of one run"), rows)


def equilibria(study: Study) -> tk.TextTable:
    case = study.case
    rows = [("E⁰, closed form", *sizes(case.formulas.sizes(endemic=False)))]
    rows.append(("E⁰, engine", *sizes(case.disease_free)))
    if study.is_above:
        rows.append(("E*, closed form", *sizes(case.formulas.sizes(endemic=True))))
        rows.append(("E*, engine", *sizes(case.endemic)))
    return tk.table(("millions", *NAMES), rows, digits=5)


def state_agrees(case: Case, *, endemic: bool) -> tk.Check:
    """The sizes and the three age profiles of E* or E⁰, from the paper against the engine."""
    p, label = case.formulas, "E*" if endemic else "E⁰"
    if endemic and len(case.all_endemic) != 1:
        return tk.Check(False, f"The engine finds {len(case.all_endemic)} states E*.")
    state = case.endemic if endemic else case.disease_free
    ages = {name: p.stays[name].mean * np.linspace(0, 3, 7) for name in AGED}
    profiles = [p.newcomers(endemic)[name] * case.survival(name, a) for name, a in ages.items()]
    return tk.all_of(
        tk.agree(label, sizes(p.sizes(endemic)), sizes(state), floor=1e-3 * case.radius),
        tk.agree(
            "Its age profiles",
            profiles,
            [state.density(name, a) for name, a in ages.items()],
            floor=1e-3 * p.Lambda,
        ),
    )


def theorem_6(study: Study) -> tk.Claim:
    cases = (study.below, study.critical, study.above)
    counts = [len(case.all_endemic) for case in cases]
    return tk.claim(
        "Theorem 6",
        tk.Check(
            counts == [0, 0, 1],
            f"For R0 = {tk.numbers([case.r0 for case in cases])} the engine finds "
            f"{tk.numbers(counts)} endemic states.",
        ),
        state_agrees(study.case, endemic=False),
        state_agrees(study.above, endemic=True),
    )


def _solved_by(
    what: str, residual: Callable[[complex], Any], case: Case, roots: Array
) -> list[tk.Check]:
    """Put into one of the paper's equations the roots at which its integrals converge, if any.

    The paper leaves out R, which feeds nothing back and has the root −μ⁰.
    """
    p = case.formulas
    edge = min(stay.hazard(np.array([1e9]))[0] for stay in p.stays.values() if stay.onward.end)
    kept = [z for z in roots if z.real > -0.98 * edge and abs(z + p.mu0) > 1e-7 * p.mu0]
    return [tk.solves(what, residual, kept, floor=case.least_mu)] if kept else []


def _side(what: str, state: Any, roots: Array, *, stable: bool) -> tk.Check:
    if roots.size:
        return tk.local_stability(what, roots, stable=stable)
    found = f"At {what} no root lies to the right of {tk.number(state.abscissa, 2)}."
    return tk.Check(stable and state.abscissa < 0, found)


def free_stability(case: Case, *, stable: bool) -> tk.Check:
    """(88) has the roots of the infection. Those of S and V solve λ + μ⁰ + νA_λ = 0."""
    p = case.formulas
    return tk.all_of(
        _side(f"E⁰ for {case.name}", case.disease_free, case.free_roots, stable=stable),
        *_solved_by(
            "(88) times the factor for S and V",
            lambda z: (p.C0(z) - 1) * p.D(z),
            case,
            case.free_roots,
        ),
    )


def theorem_12(study: Study) -> tk.Claim:
    return tk.claim(
        "Theorem 12",
        free_stability(study.below, stable=True),
        free_stability(study.above, stable=False),
    )


def endemic_stability(case: Case) -> tk.Check:
    return tk.all_of(
        _side(f"E* for {case.name}", case.endemic, case.endemic_roots, stable=True),
        *_solved_by("(96)", case.formulas.endemic_equation, case, case.endemic_roots),
    )


def theorem_13(study: Study) -> tk.Claim:
    return tk.claim("Theorem 13", endemic_stability(study.above))


def _slip(id: str, what: str, printed: float, fix: str, repaired: float, *truth: Any) -> tk.Claim:
    """A formula and its repair against `truth`: a value, and where it comes from."""
    value, source = truth
    first, second = (
        tk.agree(text, formula, value, 1e-6, against=source)
        for text, formula in ((what, printed), (f"{fix}, it", repaired))
    )
    return tk.erratum(id, first, second)


def equation_89(study: Study) -> tk.Claim:
    p = study.case.formulas
    step = 1e-8 * study.case.least_mu
    return _slip(
        "Equation 89",
        "the slope of C⁰ at 0",
        -p.r0,
        f"times the mean generation interval of {tk.number(p.generation)} years",
        -p.generation * p.r0,
        p.C0(1j * step).imag / step,
        "the derivative of (89)",
    )


def equation_103(study: Study) -> tk.Claim:
    """By (96), a root has C* = 1 + B/(λ + μ⁰ + νA_λ). (103) is the imaginary part of that."""
    case, p = study.example, study.example.formulas
    root = complex(max(case.endemic_roots, key=lambda z: z.imag))
    sine = p.nu * -p.stays["V"].transform(p.alpha, root).imag
    real = p.D(root).real
    printed, repaired = (-p.B * y / (real**2 + y**2) for y in (root.imag - sine, root.imag + sine))
    return _slip(
        "Equation 103",
        f"for the default values, at the root {tk.number(root, 3)}, Im C*",
        printed,
        "with the sine term added, here and in (104)",
        repaired,
        p.C0(root).imag / p.r0,
        "(97)",
    )


def equation_128(study: Study) -> tk.Claim:
    case, p = study.example, study.example.formulas
    within = p.stays["I"].transform(p.K0)
    printed, repaired = (
        p.L * p.incidence * (within + double_integral(case, swapped=swapped))
        for swapped in (True, False)
    )
    return _slip(
        "Equation 128",
        "for the default values and with K(a′, a), the force of infection at E*",
        printed,
        "with K(a, a′) as in (4)",
        repaired,
        case.endemic.density("E", 0.0) / case.endemic["S"],
        "the engine",
    )


def equation_142(study: Study) -> tk.Claim:
    case, p = study.above, study.above.formulas
    grid = p.stays["I"].lifetime
    force = grid.integrate(p.beta(grid.ages) * case.endemic.density("I", grid.ages))
    return _slip(
        "Equation 142",
        "S* times the force of infection at E*",
        1.0,
        "as e*(0) of (46)",
        p.incidence,
        case.endemic["S"] * force,
        "the engine",
    )


def equation_145(study: Study) -> tk.Claim:
    case, p = study.case, study.case.formulas
    step = 1e-4 * (p.mu0 + p.nu)
    near, far = (case.but("", nu=p.nu + k * step).r0 for k in (1, 2))
    return _slip(
        "Equation 145",
        "∂R0/∂ν",
        p.r0_slope(as_printed=True),
        f"times L = {tk.number(p.L)}",
        p.r0_slope(),
        (4 * near - far - 3 * case.r0) / (2 * step),
        "a difference quotient of the engine's R0",
    )


def critical_vaccination(study: Study) -> tk.Check:
    case = study.controllable
    formula = case.formulas.critical_nu
    found = am.threshold(
        lambda nu=0.0: sveir.model(**{**case.symbols, "nu": nu}), "nu", (0, 3 * formula)
    )
    return tk.agree(f"For {case.name} the critical ν", formula, found, 1e-6)
