"""Sections 2, 3 and 5 of the paper: the inequalities behind its attractors and persistence."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agemodels._language.forms import Array
from agemodels.papers import _toolkit as tk
from agemodels.papers._svir_incidence.formulas import Stage
from agemodels.papers._svir_incidence.incidences import HYPOTHESES
from agemodels.papers._svir_incidence.lyapunov import Solution
from agemodels.papers._svir_incidence.study import NAMES, Case, Study

_CONSEQUENCE = "These are consequences that can be measured; they do not prove the statement."


def assumptions(study: Study) -> tk.TextTable:
    formulas = study.case.formulas
    met = formulas.f.hypotheses(formulas.population)
    rows = [(label, met[label], text) for label, text in HYPOTHESES.items()]
    last = tk.number(formulas.infected.last_leaving)
    return tk.assumptions(
        [*rows, ("F₂ ∈ L¹", study.everyone_recovers, f"recovery never stops: γ ends at {last}")]
    )


def _below(what: str, pairs: Iterable[tuple[ArrayLike, ArrayLike]], atol: float = 0.0) -> tk.Check:
    """`tk.below` for several pairs of sides."""
    sides = np.hstack([np.reshape(np.broadcast_arrays(*pair), (2, -1)) for pair in pairs])
    return tk.below(what, sides[0], sides[1], atol=atol)


def norm(solution: Solution) -> Array:
    """The norm of the paper's state space, which leaves R out."""
    return tk.population(solution.run, "SVI")


def theorem_2_1(study: Study) -> tk.Claim:
    solutions, p = study.case.solutions, study.case.formulas
    N, least, beta = p.population, p.least_susceptible, p.infected.highest
    largest = [(s, max(norm(s)[0], N)) for s in solutions]
    totals = np.concatenate([tk.population(s.run, NAMES) for s in solutions])
    exact = [tk.norm_envelope(s.t, tk.population(s.run, NAMES)[0], p.A, p.mu) for s in solutions]
    signs = min(s.run[name].min() for s in solutions for name in NAMES) >= -1e-8 * N
    # An overfull start is still above A/μ by this much when its run ends.
    excess = max(M * np.exp(-p.mu * s.t[-1]) for s, M in largest)
    S, J, U = np.transpose([(s.S[-1], s.J[-1], s.U[-1]) for s in solutions])
    return tk.claim(
        "Theorem 2.1",
        tk.Check(signs, f"Along {len(solutions)} runs {'no' if signs else 'a'} size is negative."),
        tk.agree("The population", totals, np.concatenate(exact), 1e-6, against="N′ = A − μN"),
        _below("S + V + I ≤ M̃", ((norm(s), M) for s, M in largest)),
        _below("J ≤ ‖β‖M̃", ((s.J, beta * M) for s, M in largest)),
        _below("At the end, S + V + I ≤ A/μ", ((norm(s)[-1], N + excess) for s in solutions)),
        tk.below("J ≤ ‖β‖A/μ", J, beta * N),
        tk.below(f"Λ = {tk.number(least)} ≤ S", least, S),
        _below(
            "ᾱψΛ ≤ ∫αv ≤ ‖α‖A/μ", [(p.alpha_bar * p.psi * least, U), (U, p.vaccinated.highest * N)]
        ),
        note="Existence and uniqueness cannot be checked by computation.",
    )


def _ageing(case: Case, name: str, stage: Stage) -> list[tk.Check]:
    """The old cohorts of one compartment die out, and the young ones are equicontinuous."""
    p, runs = case.formulas, [solution.run for solution in case.early]
    width = min(stage.duration, 1 / p.vaccinated.highest if p.vaccinated.highest else np.inf)
    M = max(norm(solution)[0] for solution in case.early)
    shortest = min(width, p.infected.duration, 1 / p.fastest(M))
    shifts = float(tk.number(shortest, 1)) * np.array([1e-3, 1e-1])
    moduli = [
        tk.l1_modulus(s.run, name, shifts, [*stage.breaks, *(s.t[-1] - s.entries)], width=width)
        for s in case.early
    ]
    constant = None
    if name == "V":
        # v = ψ·S(t − b)·survival, and the first equation of (2.1) bounds |S′|.
        speed = p.A + (p.mu + p.psi + p.f.lipschitz(M) + stage.highest) * M
        constant = p.psi * (M + speed * stage.duration)
    grid, t = tk.AgeGrid(10 * stage.duration, width=stage.duration / 4, growth=0.2), runs[0].t
    left = np.array([tk.inherited_part(run, name, grid) / run[name][0] for run in runs])
    kept = np.exp(stage.hazard(grid.ages) - stage.hazard(t[:, None] + grid.ages))
    volterra = [
        grid.integrate(kept * start[name](grid.ages)) / run[name][0]
        for start, run in zip(case.starts, runs, strict=True)
    ]
    what = f"The share of {name} left from t = 0"
    return [
        tk.agree(what, left, volterra, 1e-6, floor=1, against="(3.1) and (3.2)"),
        tk.below("It is at most exp(−μt)", left[:, 1:], np.exp(-p.mu * t[1:]), atol=1e-12),
        tk.equicontinuous(f"the rest of {name.lower()}", shifts, moduli, constant),
    ]


def theorem_3_1(study: Study) -> tk.Claim:
    case, p = study.case, study.case.formulas
    checks = _ageing(case, "V", p.vaccinated) if p.psi > 0 else []
    note = f"The paper leaves constants implicit; any quoted is derived from (2.1). {_CONSEQUENCE}"
    return tk.claim("Theorem 3.1", *checks, *_ageing(case, "I", p.infected), note=note)


def _entered(state: Any, name: str, stage: Stage, oldest: float = np.inf) -> Array:
    """Density over survival, at ages that more than one in a million reach."""
    ages = np.linspace(0, min(14 / stage.mu, oldest), 200)
    ages = ages[stage.survival(ages) > 1e-6]
    return state.density(name, ages) / stage.survival(ages)


def lemma_3_2(study: Study) -> tk.Claim:
    case, p = study.case, study.case.formulas
    if case.is_above:
        where, orbit = "the orbit from the disease-free to the endemic state", case.departure
    else:
        where, orbit = "the disease-free state", case.solve(case.disease_free, [0, 1 / p.mu])
    N, least, J_most = p.population, p.least_susceptible, p.infected.highest * p.population
    v, i = _entered(orbit.run, "V", p.vaccinated), _entered(orbit.run, "I", p.infected)
    U_least, U_most = p.psi * p.alpha_bar * least, p.vaccinated.highest * N
    return tk.claim(
        "Lemma 3.2",
        tk.below(f"On {where}, S + V + I ≤ A/μ", norm(orbit), N),
        tk.below("J ≤ ‖β‖A/μ", orbit.J, J_most),
        tk.below("Λ ≤ S", least, orbit.S),
        _below("Both bounds on ∫αv", [(U_least, orbit.U), (orbit.U, U_most)]),
        _below("Both bounds on v(b)", [(p.psi * least, v), (v, p.psi * N)]),
        tk.below("The bound on i(a)", i, p.f(N, J_most)),
    )


def _infectious_future(solution: Solution) -> float:
    """∫ i₀ Π of (5.4): the pressure that the initial cases have yet to exert."""
    return float(solution.i.weighted(solution.i.entered)[0])


def remark_5_2(study: Study) -> tk.Claim:
    late, _ = study.late_and_latent
    future, I, p = _infectious_future(late), late.run["I"], late.formulas
    survivors = I[0] * np.exp(-(p.mu + p.infected.last_leaving) * late.t)
    return tk.claim(
        "Remark 5.2",
        tk.Check(
            abs(future) <= 1e-12,
            f"With R0 = 2 and 100 cases past infecting, ∫i₀Π = {tk.number(future, zero=1e-12)}.",
        ),
        tk.Check(
            late.J.max() <= 1e-12 * I[0] * p.infected.highest,
            f"The largest J along the run is {tk.number(late.J.max(), zero=1e-12)}.",
        ),
        tk.agree("I", I, survivors, 1e-6, floor=I[0], against="the survivors of those cases"),
    )


def lemma_5_4(study: Study) -> tk.Claim:
    _, latent = study.late_and_latent
    orbit, future = study.above.departure, _infectious_future(latent)
    silent = latent.t[latent.J <= 0].max(initial=0.0)
    return tk.claim(
        "Lemma 5.4",
        tk.Check(
            orbit.J.min() > 0,
            "Along the orbit that leaves the disease-free state, the least J is "
            f"{tk.number(orbit.J.min(), 2)}.",
        ),
        tk.Check(
            future > 1e-12 and silent <= 1,  # the oldest of them turn infectious at t = 1
            f"From 100 latent cases, with ∫i₀Π = {tk.number(future, 3)}, J is positive after "
            f"t = {tk.number(silent)}.",
        ),
        note="The lemma speaks of total trajectories: a run that begins at t = 0 may start silent.",
    )


def _late(solution: Solution) -> Array:
    return solution.J[solution.t >= 0.75 * solution.t[-1]]


def _established(case: Case) -> list[Solution]:
    """The runs that are not still climbing from a trough. Only R0 near 1 makes that so slow."""
    level = case.formulas.persistence_level
    return [
        s for s in case.solutions if not (case.is_slow and 0 < _late(s)[0] < min(level, s.J[-1]))
    ]


def persistence(case: Case) -> tk.Check:
    """Does J end above the level ε at which the comparison system (5.7) stops growing?"""
    established, level = _established(case), case.formulas.persistence_level
    climbing = len(case.solutions) - len(established)
    slow = tk.Check(climbing > 0, f"R0 is near 1, and in {climbing} runs J was still climbing.")
    if not established:
        return slow
    settled = tk.persists("J", [(s.t, s.J) for s in established], level)
    return tk.all_of(settled, slow) if climbing else settled


def theorem_5_5(study: Study) -> tk.Claim:
    return tk.claim(
        "Theorem 5.5",
        persistence(study.above),
        note="The floor is the largest ε at which the proof's comparison system (5.7) still grows.",
    )


def _distance(case: Case, state: Any) -> float:
    """From the endemic state, in the norm of X and relative to A/μ."""
    p, gap = case.formulas, abs(state["S"] - case.endemic["S"])
    for name, stage in (("V", p.vaccinated), ("I", p.infected)):
        grid = tk.AgeGrid(20 / p.mu, stage.breaks, width=stage.duration / 20, growth=0.1)
        gap += grid.integrate(
            abs(state.density(name, grid.ages) - case.endemic.density(name, grid.ages))
        )
    return gap / p.population


def theorem_5_6(study: Study) -> tk.Claim:
    case, p = study.above, study.above.formulas
    pairs = zip(case.paths.runs, case.paths.outcomes, strict=True)
    ended = [run for run, outcome in pairs if outcome == "arrived" or not case.is_slow]
    gaps = [_distance(case, run.final) for run in ended]
    checks = [persistence(case), tk.below("The floor δ ≤ J*", p.persistence_level, p.endemic.J)]
    if gaps:
        text = f"In the norm of X, {len(gaps)} runs end by one point: {tk.within(max(gaps), 1e-3)}"
        checks.append(tk.Check(max(gaps) <= 1e-3, f"{text}, relative to A/μ."))
    return tk.claim("Theorem 5.6", *checks, note=_CONSEQUENCE)


def _near_attractor(case: Case) -> list[tuple[Any, float]]:
    """The endemic state and the ends of runs, each with the age of its oldest settled cohort."""
    return [(case.endemic, np.inf), *((s.run.final, s.t[-1] / 4) for s in _established(case))]


def _least_incidence(case: Case) -> float:
    """δ̄ = f(Λ, δ)."""
    p = case.formulas
    return float(p.f(p.least_susceptible, p.persistence_level))


def proposition_6_1(study: Study) -> tk.Claim:
    case, states = study.above, _near_attractor(study.above)
    least, stage = _least_incidence(case), case.formulas.infected
    return tk.claim(
        "Proposition 6.1",
        tk.Check(least > 0, f"δ̄ = f(Λ, δ) = {tk.number(least, 3)}."),
        _below(
            f"At the endemic state and the ends of {len(states) - 1} runs, δ̄·F₂·exp(−μa) ≤ i(a)",
            ((least, _entered(state, "I", stage, oldest)) for state, oldest in states),
        ),
    )


def corollary_6_2(study: Study) -> tk.Claim:
    case, p = study.above, study.above.formulas
    star, least, states = p.endemic, _least_incidence(case), _near_attractor(case)
    i = [_entered(state, "I", p.infected, oldest) / star.incidence for state, oldest in states]
    ends = [case.solve(case.endemic, [0, p.infected.duration]), *_established(case)]
    S, J = np.transpose([(s.S[-1], s.J[-1]) for s in ends])
    checks = [
        tk.below("At the same states, δ̄/f* ≤ i/i*", least / star.incidence, np.concatenate(i)),
        tk.below("δ̄/f* ≤ ∫ i/i* dm₂ = J/J*", least / star.incidence, J / star.J),
        tk.below("δ̄ ≤ f(S, J)", least, p.f(S, J)),
    ]
    if p.psi > 0:
        v = np.concatenate([_entered(state, "V", p.vaccinated, oldest) for state, oldest in states])
        checks.append(tk.below("Λ/S* ≤ v/v*", p.least_susceptible / star.S, v / (p.psi * star.S)))
    return tk.claim("Corollary 6.2", *checks)
