"""Checks of Sections 1, 2 and 5: solutions exist, stay in Ω, and forget their initial data."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from agemodels._language.forms import Array
from agemodels.papers import _toolkit as tk
from agemodels.papers._sivs_multigroup.study import RTOL, Case, Study

# Lemma 5.3 is measured at this time.
_MOMENT = 5.0


def assumptions(study: Study) -> tk.TextTable:
    """Assumptions 1.1 and 7.1 for the parameters in use."""
    f = study.case.formulas
    peaks = [values.max() for values in (f.rates.beta, f.rates.gamma, f.rates.epsilon)]
    variation = np.abs(np.diff(f.rates.beta, prepend=0.0, append=0.0)).sum(axis=-1).max()
    cut = f.symbols.a_max < math.inf
    # The grid stops short of both ends of the age range, so a limit of 0 looks like a tiny value.
    floor = 0.0 if cut or f.rates.beta.min() <= 1e-6 * peaks[0] else f.rates.beta.min()
    return tk.assumptions(
        [
            (
                "1.1 (i)",
                np.all(np.isfinite(peaks)),
                f"β, γ and ε are bounded. Their largest values are {tk.numbers(peaks, 2)}.",
            ),
            (
                "1.1 (ii)",
                np.isfinite(variation),
                f"A shift of h in age moves β little in L1: at most {tk.number(variation, 2)}·h.",
            ),
            (
                "1.1 (iii)",
                floor > 0,
                "Every β_kj has a positive floor at all ages, which a cut-off rules out. The floor "
                f"is {tk.number(floor, 2)}. The paper accepts (iii)′ instead.",
            ),
            ("1.1 (iii)′", shares_an_age(study.case), "At some age, every β_kj is positive."),
            ("1.1 (iv)", f.irreducible, "Infection can pass from any group to any group."),
            (
                "7.1",
                cut,
                "The logarithms of the initial densities are integrable, which needs a finite age "
                f"range (see Lemma 7.1). Here it ends at {tk.number(f.symbols.a_max)}.",
            ),
        ]
    )


def shares_an_age(case: Case) -> bool:
    """Assumption 1.1 (iii)′."""
    rates = case.formulas.rates
    return bool(np.any(np.all(rates.beta * rates.survival["I"] > 0, axis=(0, 1))))


def _stacked(state: Any, names: str = "SIV") -> Array:
    return np.array([state[name] for name in names])


def equation_4(study: Study) -> tk.Claim:
    """Without a cut-off, each group's total obeys N' = b − μN."""
    case = study.three_above
    s, t = case.symbols, np.linspace(0, 40, 9)
    run = case.full_model.simulate(case.initial(case.starts[-1]), t, rtol=RTOL)
    totals = _stacked(run, "SIVR").sum(axis=0)
    expected = [tk.norm_envelope(t, *values) for values in zip(totals[0], s.b, s.mu, strict=True)]
    check = tk.agree("The solution of N′ = b − μN in each group", expected, totals.T, 1e-6)
    return tk.claim("Equation 4", case.says(check))


def lipschitz_ratio(case: Case) -> float:
    """The largest ‖F(x) − F(x̄)‖ / ‖x − x̄‖ found among pairs of states in Ω.

    The people in a class are given one age, as the limit of ever narrower densities. Each x̄ is x
    less a few people of one class and group.
    """
    f, s, rng = case.formulas, case.symbols, np.random.default_rng(0)
    groups = np.arange(s.n)

    def F(state: Array, ages: Array) -> Array:
        S, I, V = state
        incidence = S * (f.rates.beta[:, groups, ages[0]] @ I)
        waning = f.rates.epsilon[groups, ages[1]] * V
        return np.array([s.b - s.p * S - incidence + waning, incidence, s.p * S])

    worst_ages = np.array([np.tensordot(f.N, f.rates.beta, 1), f.rates.epsilon]).argmax(axis=-1)
    samples = [(np.outer([0.98, 0.01, 0.01], f.N), worst_ages)]
    for _ in range(30):
        shares = rng.dirichlet(np.ones(4), s.n).T[:3]
        samples.append((shares * f.N, rng.integers(f.grid.ages.size, size=(2, s.n))))
    ratios = []
    for state, ages in samples:
        for removed in 0.5 * np.diag(state.ravel()).reshape(-1, 3, s.n):
            ratios.append(np.abs(F(state, ages) - F(state - removed, ages)).sum() / removed.sum())
    return max(ratios)


def _lipschitz(case: Case, constant: float) -> tk.Check:
    ratio = lipschitz_ratio(case)
    return tk.Check(
        ratio <= constant * (1 + 1e-6),
        f"L = {tk.number(constant, 3)}, and ‖F(x) − F(x̄)‖ / ‖x − x̄‖ reaches "
        f"{tk.number(ratio, 3)} among pairs of states in Ω.",
    )


def _repaired_constant(case: Case) -> float:
    """The most that one more person in S, I or V can change the three parts of F together."""
    f = case.formulas
    by_S, by_I = 2 * (case.symbols.p + f.largest_force), 2 * f.N @ f.beta_max
    return float(max(by_S.max(), by_I.max(), f.rates.epsilon.max()))


def proposition_2_1(study: Study) -> tk.Claim:
    """The semiflow property, and the Lipschitz condition from which existence follows."""
    case = study.case
    direct, halves = [], []
    for start, run in zip(case.starts[:3], case.early, strict=False):
        first = case.simulate(start, 0.3 * run.t[-1])
        second = case.model.simulate(first.final, 0.7 * run.t[-1], rtol=RTOL)
        direct.append(_stacked(run.final))
        halves.append(_stacked(second.final))
    semiflow = tk.agree(
        "U(t)U(s)u₀ from 3 states",
        halves,
        direct,
        1e-6,
        floor=0.01 * np.max(direct),
        against="U(t + s)u₀",
    )
    return tk.claim("Proposition 2.1", semiflow, _lipschitz(case, _repaired_constant(case)))


def equation_11(study: Study) -> tk.Claim:
    """The value of the Lipschitz constant."""
    case, f, p = study.case, study.case.formulas, study.case.symbols.p
    printed = np.max(p + p * f.grid.integrate(f.rates.epsilon) + f.N * f.beta_max.sum(axis=1))
    return tk.erratum(
        "Equation 11",
        _lipschitz(case, printed),
        _lipschitz(case, _repaired_constant(case)),
        note="The repair counts incidence in both S and i, sums over groups, and allows for ε⁺.",
    )


def proposition_2_2(study: Study) -> tk.Claim:
    """Solutions stay positive and in Ω."""
    case = study.case
    s, f = case.symbols, case.formulas
    runs = case.late
    # Indexed by run, compartment, time and group. At t = 0 there is nothing to check.
    sizes, t = np.array([_stacked(run) for run in runs])[:, :, 1:], runs[0].t[1:, None]
    exit_rate = s.mu + s.p + f.largest_force
    floors = [
        s.b / exit_rate + (r["S"][0] - s.b / exit_rate) * np.exp(-exit_rate * t) for r in runs
    ]
    least = np.min([_stacked(run) for run in case.early])
    return tk.claim(
        "Proposition 2.2",
        tk.below(f"Along {len(runs)} runs, S + I + V ≤ b/μ in each group", sizes.sum(axis=1), f.N),
        tk.below("The positive solution of x′ = b − (μ + p + Σβ⁺N)x is ≤ S", floors, sizes[:, 0]),
        tk.Check(
            least > 0,
            f"Up to t = {tk.number(case.early[0].t[-1])} the least size is {tk.number(least, 1)}.",
        ),
    )


def theorem_5_1(study: Study) -> tk.Claim:
    """The solution is the sum of a part inherited from t = 0 and a part that entered later."""
    case, computed, expected = study.case, [], []
    for start, run in zip(case.starts, case.early, strict=True):
        young, old = run.t[-1] - run.t[1:], run.t[-1] + case.span * np.array([0.1, 0.2, 0.4])
        ages = np.concatenate([young, old])
        for name, levels in (("I", start.I), ("V", start.V)):
            inherited = np.outer(case.tilt(start, old - run.t[-1]), levels)
            pi = np.array([case.formulas.survival(name, k, ages) for k in range(case.symbols.n)])
            formula = np.vstack([run.flow("S", name)[1:], inherited]) * pi.T
            peak = formula.max() or 1.0
            expected.append(formula / peak)
            computed.append(run.final.density(name, ages) / peak)
    split = tk.agree(
        "The densities from the split U = V + W, by (39) and (40),",
        expected,
        computed,
        1e-4,
        floor=0.01,
    )
    return tk.claim(
        "Theorem 5.1",
        split,
        note="This is a general criterion. Its conditions (i) and (ii) are Lemmas 5.2 and 5.3.",
    )


def _forgets(case: Case, runs: list[Any]) -> list[tk.Check]:
    f = case.formulas
    jumps = np.subtract.outer([f.oldest, *f.breaks], runs[0].t).ravel()
    grid = tk.AgeGrid(f.oldest, [*f.breaks, *jumps], width=case.span / 10, growth=0.2)
    return [tk.inherited_part_decays(runs, name, grid, case.symbols.mu.min()) for name in "IV"]


def lemma_5_2(study: Study) -> tk.Claim:
    """The inherited part decays at least as fast as the smallest death rate."""
    return tk.claim("Lemma 5.2", *_forgets(study.case, study.case.early))


def _ceilings(case: Case) -> dict[str, Array]:
    """Δ_k and b_k p_k / μ_k: the proof's bounds on the inflows to i and v."""
    s, f = case.symbols, case.formulas
    return {"I": s.b * (f.beta_max @ s.b) / s.mu.min() ** 2, "V": s.p * f.N}


def _moduli(case: Case, runs: list[Any]) -> list[tk.Check]:
    """(36) and (37) with t = `_MOMENT`, whatever the time at which `runs` end."""
    f = case.formulas
    fastest = np.max(1 / case.span + case.symbols.p + f.largest_force)
    shifts = 10.0 ** np.floor(-np.log10(fastest)) * np.array([1e-3, 1e-2, 1e-1])
    breaks = [f.oldest, *f.breaks, *(runs[0].t[-1] - np.geomspace(shifts[-1], case.span, 12))]
    return [
        tk.equicontinuous(
            label,
            shifts,
            [tk.l1_modulus(run, name, shifts, breaks, width=case.span / 10) for run in runs],
            _ceilings(case)[name].sum() * (1 + _MOMENT - shifts[-1]),
        )
        for name, label in (("I", "ĩ"), ("V", "ṽ"))
    ]


def lemma_5_3(study: Study) -> tk.Claim:
    """The part that entered after t = 0 has a thin tail and is equicontinuous in L1."""
    case = study.case
    runs = [case.simulate(start, _MOMENT) for start in case.starts]
    ages = np.linspace(0, _MOMENT, 40, endpoint=False)
    decay = np.exp(-case.symbols.mu.min() * ages)[:, None]
    tails = [
        tk.below(
            f"At t = {tk.number(_MOMENT)} in {len(runs)} runs, {text}·exp(−μa)",
            [run.final.density(name, ages) for run in runs],
            _ceilings(case)[name] * decay,
        )
        for name, text in (("I", "ĩ ≤ Δ"), ("V", "ṽ ≤ (bp/μ)"))
    ]
    return tk.claim("Lemma 5.3", *tails, *_moduli(case, runs))


def proposition_5_1(study: Study) -> tk.Claim:
    """Long runs are near a compact set that does not grow with time."""
    case = study.well_above  # below the threshold there would soon be no ĩ left to measure
    return tk.claim(
        "Proposition 5.1",
        case.says(*_forgets(case, case.late[:2]), *_moduli(case, case.late)),
        note=f"The shifts are at t = {tk.number(case.late[0].t[-1])}, with the bounds of "
        f"t = {tk.number(_MOMENT)}. Compactness itself cannot be computed.",
    )
