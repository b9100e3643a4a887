"""Checks of Section 6: above the threshold the disease persists."""

from __future__ import annotations

from typing import Any

import numpy as np

from agemodels._language.forms import Array, Piecewise
from agemodels.papers import _toolkit as tk
from agemodels.papers._sivs_multigroup.study import RTOL, Case, Start, Study


def strongest_force(run: Any) -> Array:
    """The largest of the forces of infection λ_k, at each time."""
    return np.max(run.flow("S", "I") / run["S"], axis=1)


def stays_infected(case: Case, runs: list[Any]) -> tk.Check:
    """Does the force of infection stay above the level η that (38) allows?"""
    curves = [(run.t, strongest_force(run)) for run in runs]
    return tk.persists("value of max λ_k", curves, case.formulas.persistence_level())


def assumption_6_1(study: Study) -> tk.Claim:
    """Initial cases that are all older than the last infectious age start no epidemic."""
    base, last = study.three_above, 4.0
    beta = [[Piecewise([0, last], [rate]) for rate in row] for row in base.symbols.beta]
    case = base.changed(base.name, beta=beta).scaled(2.0, f"{base.name}, β = 0 after age 4")

    def from_ages(youngest: float) -> tk.Check:
        starts = [{"S": case.formulas.S0, "I": Piecewise([youngest, 6.0], [x])} for x in (0.1, 10)]
        t = np.linspace(0, 200, 41)
        check = stays_infected(case, [case.model.simulate(x, t, rtol=RTOL) for x in starts])
        return tk.Check(check.passed, f"Initial ages {youngest:g} to 6. {check.evidence}")

    return tk.erratum(
        "Assumption 6.1",
        case.says(from_ages(last)),
        from_ages(last - 1),
        note="The rest of Section 6 is checked with some initial cases yet to be infectious.",
    )


def proposition_6_1(study: Study) -> tk.Claim:
    """No solution, however small its start, stays below the level η of (38)."""
    case = study.well_above
    level, growth = case.formulas.persistence_level(), case.model.growth_rate()
    free = case.formulas.inflows(0 * case.formulas.force)
    horizon = float(tk.number(30 / growth + 5 * case.span, 1))
    times = np.linspace(0, horizon, 201)
    peaks = []
    for share in (1e-2, 1e-4, 1e-6):
        start = Start(0.9 * free["S"], case.nudged(share).I, 0.9 * free["V"])
        peaks.append(strongest_force(case.simulate(start, times, 1e-6))[times > horizon / 2].max())
    check = tk.Check(
        min(peaks) > level,
        f"Inequality (38) holds up to η = {tk.number(level, 2)}. From 1e-2, 1e-4 and 1e-6 of the "
        f"endemic level, max λ_k in the second half of a run reaches {tk.numbers(peaks, 2)}.",
    )
    return tk.claim("Proposition 6.1", case.says(check))


def susceptibles_bounded(case: Case) -> tk.Check:
    """At the end of each run, is S at most S⁰, give or take the tolerance of the approach?"""
    free = case.formulas.sizes(0 * case.formulas.force)
    slack = case.paths.tolerance * np.maximum(free["S"], 0.01 * np.sum(list(free.values())))
    ends = [run["S"][-1] for run in case.paths.runs]
    return case.says(tk.below(f"At the end of {len(ends)} runs, S ≤ S⁰", ends, free["S"] + slack))


def lemma_6_1(study: Study) -> tk.Claim:
    """In the long run there are no more susceptibles than without disease."""
    return tk.claim("Lemma 6.1", *map(susceptibles_bounded, (study.below, study.above)))


def lemma_6_2(study: Study) -> tk.Claim:
    """Total incidence is zero throughout, or positive throughout."""
    case = study.well_above
    clean = case.simulate(case.nudged(0.0), np.linspace(0, 10 * case.span, 21))
    largest = np.abs(clean.flow("S", "I")).max()
    least = min(run.flow("S", "I").sum(axis=1).min() for run in case.paths.runs)
    return tk.claim(
        "Lemma 6.2",
        case.says(
            tk.Check(largest == 0, f"Without initial cases Θ is at most {tk.number(largest, 2)}."),
            tk.Check(least > 0, f"With them it is at least {tk.number(least, 1)} along 5 runs."),
        ),
        note="Only the forward half of a total trajectory can be computed.",
    )


def reaches_every_group(case: Case) -> tk.Check:
    """Seed one group at a time: is there incidence in all of them, n generations later?"""
    n = case.symbols.n
    shares = []
    for seeded in np.eye(n):
        run = case.simulate(case.nudged(seeded), n * case.span * np.linspace(1, 4, 13), 1e-6)
        incidence = run.flow("S", "I")
        shares.append(np.min(incidence.min(axis=1) / incidence.sum(axis=1)))
    least = np.min(shares)
    return case.says(
        tk.Check(
            least > 1e-12,
            "Whichever one group has the initial cases, every group later has a share of at least "
            f"{tk.number(least, 1, zero=1e-12)} in the incidence.",
        )
    )


def corollary_6_1(study: Study) -> tk.Claim:
    """Incidence is positive in every group."""
    cases = study.well_above, study.three_above
    return tk.claim("Corollary 6.1", *map(reaches_every_group, cases))


def lemma_6_3(study: Study) -> tk.Claim:
    """The force of infection stays above one level for all solutions."""
    case = study.well_above
    return tk.claim("Lemma 6.3", case.says(stays_infected(case, case.paths.runs)))


def theorem_6_4(study: Study) -> tk.Claim:
    """S, i / π and v / π¹ stay above one level for all solutions."""
    case = study.well_above
    if not np.all(case.symbols.p > 0):
        return tk.not_applicable(
            "Theorem 6.4", "The floor on v needs p > 0 in every group. Lemma 6.3 does not."
        )
    f, ages = case.formulas, np.linspace(0, case.span, 10, endpoint=False)
    levels = 0.5 * np.min(list(f.inflows(f.force).values()), axis=0)
    lowest = []
    for run in case.paths.runs:
        values = [run["S"][run.t >= 0.75 * run.t[-1]].min(axis=0)]
        for name in "IV":
            pi = np.array([f.survival(name, k, ages) for k in range(case.symbols.n)]).T
            ratio = run.density(name, ages)[run.t >= 0.75 * run.t[-1]] / np.maximum(pi, 1e-6)
            values.append(np.where(pi > 1e-6, ratio, np.inf).min(axis=(0, 1)))
        lowest.append(np.min(values, axis=0))
    check = tk.below(
        f"With η = {tk.numbers(levels, 2)}, half the least equilibrium value in each group, "
        f"η ≤ S, i/π and v/π¹ over the last quarter of {len(lowest)} runs",
        levels,
        lowest,
    )
    return tk.claim("Theorem 6.4", case.says(check))
