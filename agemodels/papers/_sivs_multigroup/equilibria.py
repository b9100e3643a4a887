"""Checks of Sections 3 and 4: R0, and the endemic equilibrium as a fixed point."""

from __future__ import annotations

import numpy as np

from agemodels._language.forms import Array
from agemodels.papers import _toolkit as tk
from agemodels.papers._sivs_multigroup.formulas import Formulas
from agemodels.papers._sivs_multigroup.solutions import shares_an_age
from agemodels.papers._sivs_multigroup.study import Case, Study


def summary(study: Study) -> tk.TextTable:
    """The paper's closed forms for the parameters in use, by group."""
    f = study.case.formulas
    free, reached = f.sizes(0 * f.force), f.sizes(f.force)
    columns = f.N, f.K1, free["S"], free["V"], reached["S"], reached["I"]
    headings = "group", "b/μ", "K¹", "S⁰", "V⁰", "S in the long run", "I in the long run"
    rows = [(str(k + 1), *row) for k, row in enumerate(zip(*columns, strict=True))]
    return tk.table(headings, rows, f"R0 = {tk.number(f.r0)}")


def equation_22(study: Study) -> tk.Claim:
    """The next-generation matrix and R0."""

    def agreement(case: Case) -> tk.Check:
        f = case.formulas
        return case.says(
            tk.agree("S⁰", f.S0, case.disease_free["S"]),
            tk.agree("The spectral radius of K_kj S_j⁰", f.r0, case.model.r0()),
        )

    return tk.claim("Equation 22", agreement(study.case), agreement(study.three_above))


def section_3(study: Study) -> tk.Claim:
    """The growth rate solves the renewal equation (20), and has the sign of R0 − 1."""
    below, above = study.below, study.above
    name = "the disease-free equilibrium"
    return tk.claim(
        "Section 3",
        below.says(below.locally_stable()),
        above.says(
            tk.local_stability(name, above.disease_free.eigenvalues(1), stable=False),
            tk.solves("(20)", above.formulas.characteristic, above.model.growth_rate()),
        ),
    )


def bounded_and_nonsupporting(case: Case) -> tk.Check:
    """Bound (28) on random densities, and a power of the matrix with no zero in it."""
    f, n = case.formulas, case.symbols.n
    decay = np.random.default_rng(0).uniform(0, 5 / case.span, (20, n, 1))
    densities = np.exp(-decay * f.grid.ages)
    images = f.grid.integrate(f.rates.beta.sum(axis=0) * densities) @ f.S0
    limits = f.grid.integrate(densities) @ (f.beta_max.sum(axis=0) * f.S0)
    # By Wielandt's bound, if any power is positive then this one is.
    power = (n - 1) ** 2 + 1
    zeros = np.sum(~np.linalg.matrix_power(np.asarray(case.model.next_generation()) > 0, power))
    return case.says(
        tk.below("On 20 densities, ‖Kφ‖ ≤ ΣΣ S⁰β⁺‖φ‖", images, limits),
        tk.Check(zeros == 0, f"Power {power} of the {n} × {n} matrix has {zeros} zero entries."),
    )


def lemma_4_1(study: Study) -> tk.Claim:
    """K is compact and nonsupporting."""
    if not shares_an_age(study.case):
        return tk.not_applicable("Lemma 4.1", "Assumption 1.1 (iii)′ is not met.")
    return tk.claim(
        "Lemma 4.1",
        bounded_and_nonsupporting(study.case),
        note="A bounded map into a space of finite dimension is compact.",
    )


def _forces(f: Formulas, count: int, decades: float) -> Array:
    """Forces of infection spread over many orders of magnitude, as (count, n)."""
    return f.net_loss * 10 ** np.random.default_rng(0).uniform(-decades, decades, (count, len(f.K)))


def lemma_4_2(study: Study) -> tk.Claim:
    """H is bounded and increasing."""
    f = study.case.formulas
    forces = _forces(f, 200, 6)
    return tk.claim(
        "Lemma 4.2",
        tk.below(
            "For 200 vectors φ over 12 decades, H_k(φ) ≤ Σ K_kj b_j", f.H(forces), f.K @ f.symbols.b
        ),
        tk.below("H(φ) ≤ H(2φ)", f.H(forces), f.H(2 * forces)),
        note="A continuous map with a bounded range in finite dimension is compact.",
    )


def _tolerance(case: Case) -> float:
    """An error in R0 is magnified in the endemic level, which is proportional to R0 − 1."""
    return 1e-8 if case.r0 > 1.01 else 1e-10 / (case.r0 - 1)


def proposition_4_1(study: Study) -> tk.Claim:
    """H has a positive fixed point."""
    case = study.above
    force = case.formulas.force
    return tk.claim(
        "Proposition 4.1",
        case.says(
            tk.agree("The fixed point λ*", force, case.formulas.H(force), 1e-10, against="H(λ*)"),
            tk.Check(force.min() > 0, f"It is positive in {np.sum(force > 0)} groups."),
        ),
    )


def endemic_agrees(case: Case) -> tk.Check:
    """(24)–(26) against the engine's equilibrium, sizes and age profiles."""
    if not case.endemic:
        return case.says(tk.Check(False, "The engine finds no endemic equilibrium."))
    f, state, rtol = case.formulas, case.endemic[-1], _tolerance(case)
    sizes, inflows = f.sizes(f.force), f.inflows(f.force)
    ages = np.linspace(0, case.span, 8, endpoint=False)
    profiles = [
        [inflows[name][k] * f.survival(name, k, ages) for k in range(case.symbols.n)]
        for name in "IV"
    ]
    computed = np.array([state.density(name, ages).T for name in "IV"])
    return case.says(
        *(tk.agree(f"{name}*", sizes[name], state[name], rtol) for name in "SIV"),
        tk.agree("i*(a) and v*(a)", profiles, computed, 100 * rtol, floor=1e-3 * computed.max()),
    )


def corollary_4_1(study: Study) -> tk.Claim:
    """The fixed point gives an endemic equilibrium."""
    return tk.claim("Corollary 4.1", *map(endemic_agrees, (study.above, study.three_above)))


def one_endemic_state(case: Case) -> tk.Check:
    """The engine, which finds both states of a backward bifurcation, finds one if R0 > 1."""
    count = len(case.endemic)
    return case.says(
        tk.Check(count == (case.r0 > 1), f"The engine's count of endemic equilibria is {count}.")
    )


def theorem_4_3(study: Study) -> tk.Claim:
    """Iterates of H from below and from above enclose every positive fixed point, and meet."""
    case = study.well_above
    f = case.formulas
    forces = np.vstack([1e-9 * f.force, f.K @ case.symbols.b, _forces(f, 20, 6)])
    for _ in range(5000):
        forces = f.H(forces)
    meet = tk.agree(
        "The limit of iterating H from 22 vectors, tiny to huge,",
        forces,
        np.broadcast_to(f.force, forces.shape),
        against="λ*",
    )
    return tk.claim(
        "Theorem 4.3", case.says(meet), *map(one_endemic_state, (study.above, study.below))
    )


def equation_29(study: Study) -> tk.Claim:
    """The gap ξ = H(qφ) − qH(φ), whose sign proves uniqueness."""
    case, q = study.connected, 0.5
    f, phi = case.formulas, np.full(case.symbols.n, 0.1)
    terms = q * (1 - q) * case.symbols.b * phi / ((f.net_loss + phi) * (f.net_loss + q * phi))
    gap = f.H(q * phi) - q * f.H(phi)
    printed, repaired = (
        tk.agree(what, f.K @ values, gap, against="H(qφ) − qH(φ)")
        for what, values in (("at q = 0.5 and φ = 0.1, ξ", terms), ("with φ_j², ξ", terms * phi))
    )
    return tk.erratum("Equation 29", printed, repaired, note="The proof needs only that ξ > 0.")
