"""Checks of Section 7: the two global attractors and their Lyapunov functionals."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import product

import numpy as np

from agemodels._language.forms import Array
from agemodels.papers import _toolkit as tk
from agemodels.papers._sivs_multigroup.formulas import cofactors, laplacian
from agemodels.papers._sivs_multigroup.functionals import Trace
from agemodels.papers._sivs_multigroup.study import Case, Study

_STEP = 0.005


def _log_bound(case: Case, trace: Trace, name: str, low: Array, high: Array) -> tuple[Array, Array]:
    """∫ h* |ln(h/h*)| da along a trace, and its bound when the inflow stays in [low, high]."""
    f = case.formulas
    inflow = f.inflows(f.force)[name]
    initial = np.where(trace.survival[name] > 0, trace.ratio[name][0], inflow[:, None])
    extremes = np.array([low, high, initial.min(axis=1), initial.max(axis=1)])[:, inflow > 0]
    worst = np.zeros(inflow.shape)
    worst[inflow > 0] = np.abs(np.log(extremes / inflow[inflow > 0])).max(axis=0)
    values = trace.log_integral(name, inflow)
    return values, np.broadcast_to(worst * inflow * f.sojourn[name], values.shape)


def _vaccinated_bound(case: Case, star: str) -> tk.Check:
    s, f = case.symbols, case.formulas
    floor = s.b / (s.mu + s.p + f.largest_force)
    sides = [
        _log_bound(case, trace, "V", s.p * np.minimum(trace.S[0], floor), s.p * f.N)
        for trace in case.traces
    ]
    what = f"Along {len(sides)} runs, ∫ v{star}·abs(ln(v/v{star})) da ≤ V{star} times the largest "
    return tk.below(what + "log ratio that Ω and the start allow", *np.concatenate(sides, axis=1))


def lemma_7_1(study: Study) -> tk.Claim:
    """Assumption 7.1 has no instance on an infinite age range. A bounded log ratio serves."""
    uncut = study.case.changed("no cut-off", a_max=math.inf).formulas
    ends = uncut.oldest / np.array([16, 4, 1])
    s, integrals = uncut.symbols, []
    for end in ends:
        grid = tk.AgeGrid(end, uncut.breaks, width=0.1, growth=0.1)
        hazard = s.mu[0] + tk.values_at(s.epsilon[0], grid.ages)
        integrals.append(grid.integrate(grid.cumulative(hazard)))
    printed = tk.Check(
        integrals[-1] <= 1.01 * integrals[-2],
        "for the equilibrium's own profile π¹ as initial density, with no cut-off, "
        f"∫ abs(ln π¹) da up to the ages {tk.numbers(ends)} is {tk.numbers(integrals, 2)}.",
    )
    repaired = study.below.says(_vaccinated_bound(study.below, "⁰"))
    return tk.erratum(
        "Lemma 7.1",
        printed,
        repaired,
        note="The repair asks that the logarithm of the initial density over its equilibrium "
        "profile be bounded.",
    )


def lemma_7_3(study: Study) -> tk.Claim:
    """The logarithmic integrals about the endemic equilibrium are bounded."""
    case, sides = study.above, []
    for start, trace in zip(case.starts[:3], case.traces, strict=False):
        times = np.union1d(trace.t, np.linspace(0, trace.t[-1], 1000))
        incidence = case.simulate(start, times, 1e-6).flow("S", "I")
        sides.append(_log_bound(case, trace, "I", incidence.min(axis=0), incidence.max(axis=0)))
    infected = tk.below(
        f"Along {len(sides)} runs, ∫ i*·abs(ln(i/i*)) da ≤ I* times the largest log ratio at "
        "t = 0 or a = 0",
        *np.concatenate(sides, axis=1),
    )
    return tk.claim(
        "Lemma 7.3",
        case.says(infected, _vaccinated_bound(case, "*")),
        note="Assumption 7.1 is read as repaired under Lemma 7.1.",
    )


def _around(case: Case, t: float) -> Trace:
    """A trace at t − h, t and t + h, for a central difference."""
    return case.trace(case.starts[2], t + _STEP * np.array([-1.0, 0.0, 1.0]), rtol=1e-10)


def _derivative(what: str, formula: Array, values: Array) -> tk.Check:
    measured = (values[2] - values[0]) / (2 * _STEP)
    return tk.agree(what, formula[1], measured, 1e-4, against="a central difference")


def lemma_7_4(study: Study) -> tk.Claim:
    """The derivative of V₁, along the infected class of system (2), where L(t) = S(t)."""
    case = study.one_group
    value, by_54, by_58 = _around(case, 3.0).transport()
    return tk.erratum(
        "Lemma 7.4",
        case.says(_derivative("By (54), dV₁/dt at t = 3", by_54, value)),
        _derivative("with η(a) for M(a), as in (58), it", by_58, value),
    )


def equation_48(study: Study) -> tk.Claim:
    """The derivative of V_j."""
    case = study.three_below
    trace = _around(case, 3.0)
    values = trace.disease_free()
    return tk.erratum(
        "Equation 48",
        case.says(_derivative("dV_j/dt at t = 3", trace.disease_free_slope(printed=True), values)),
        _derivative("it", trace.disease_free_slope(), values),
        note="The repair gives the first sum the factor −S_k⁰, and makes the last one "
        "Σ K_jk S_k⁰ λ_k − λ_j.",
    )


def equation_62(study: Study) -> tk.Claim:
    """The derivative of the repaired V."""
    case = study.three_above
    trace, kappa = _around(case, 3.0), cofactors(case.formulas.theta)
    values = trace.endemic() @ kappa
    printed = trace.endemic_slope(printed=True) @ kappa
    return tk.erratum(
        "Equation 62",
        case.says(_derivative("dV/dt at t = 3", printed, values)),
        _derivative(
            "with the factor −S_j* on the first term, it", trace.endemic_slope() @ kappa, values
        ),
        note="V is the repaired functional, and the terms in H are taken to cancel.",
    )


def falls(what: str, traces: list[Trace], functional: Callable[[Trace], Array]) -> tk.Check:
    """Does the functional never rise? One that has a column for each group is tried on each."""
    curves = [column for trace in traces for column in np.atleast_2d(functional(trace).T)]
    return tk.non_increasing(what, curves, floor=1e-7)


def perron_weighted(trace: Trace) -> Array:
    """Σ w_j V_j, with w the left Perron vector."""
    return trace.disease_free() @ trace.formulas.perron


def graph_weighted(trace: Trace, **form: bool) -> Array:
    """The functional of Theorem 7.5, in the `form` that `Trace.endemic` describes."""
    return trace.endemic(**form) @ cofactors(trace.formulas.theta)


def as_printed(trace: Trace) -> Array:
    return graph_weighted(trace, with_S=False, by_source=False)


def half_repaired(trace: Trace) -> Array:
    return graph_weighted(trace, by_source=False)


def equally_weighted(trace: Trace) -> Array:
    return trace.endemic().mean(axis=1)


def attracts(case: Case) -> tk.Check:
    """Is the equilibrium that R0 picks out stable, and do runs from all over Ω reach it?"""
    return case.says(case.locally_stable(), tk.converges("it", case.paths))


def theorem_7_2(study: Study) -> tk.Claim:
    """The disease-free equilibrium attracts Ω. Its proof needs the left Perron vector."""
    sets = (study.below, study.below.traces), (study.three_below, study.three_below.nudged_traces)
    printed, repaired = [], []
    for case, traces in sets:
        sums = case.formulas.next_generation.sum(axis=1)
        rows = tk.Check(sums.max() < 1, f"The row sums are {tk.numbers(sums, 3)}.")
        printed.append(
            case.says(rows, falls("V_j, counted for each j,", traces, Trace.disease_free))
        )
        repaired.append(case.says(falls("Σ w_j V_j", traces, perron_weighted)))
    return tk.erratum(
        "Theorem 7.2",
        tk.all_of(*printed),
        tk.all_of(*repaired),
        attracts(study.below),
        attracts(study.three_below),
        note="The repair concerns the proof, and leaves the statement as it is.",
    )


def theorem_7_5(study: Study) -> tk.Claim:
    """The endemic equilibrium attracts Ω₀. The weight α_j in its proof needs two changes."""
    case, three = study.above, study.three_above
    sets = (case, case.traces), (three, three.nudged_traces)
    return tk.erratum(
        "Theorem 7.5",
        tk.all_of(*(c.says(falls("V", traces, as_printed)) for c, traces in sets)),
        tk.all_of(*(c.says(falls("V", traces, graph_weighted)) for c, traces in sets)),
        attracts(case),
        attracts(three),
        note=falls("With only S_j* restored, V", three.nudged_traces, half_repaired).evidence
        + " The repair concerns the proof, and leaves the statement as it is.",
    )


def tree_weights(theta: Array) -> Array:
    """For each root, the sum over spanning trees of the product of their edges, scaled to sum to 1.

    In a tree every other group k points to one group j that infects it, by the edge θ_kj.
    """
    n = len(theta)
    weights = np.zeros(n)
    for infector in map(np.array, product(range(n), repeat=n)):
        ends = np.arange(n)
        for _ in range(n):
            ends = infector[ends]
        root = ends[0]
        if np.all(ends == root) and infector[root] == root:
            weights[root] += np.prod(np.delete(theta[np.arange(n), infector], root))
    return weights / weights.sum()


def weights(study: Study) -> tk.TextTable:
    """θ and κ for the three-group example."""
    theta = study.three_above.formulas.theta
    rows = zip("123", *theta.T, cofactors(theta), tree_weights(theta), strict=True)
    headings = "group k", "θ_k1", "θ_k2", "θ_k3", "κ_k by cofactors", "κ_k by spanning trees"
    return tk.table(headings, rows, digits=3)


def balanced(theta: Array, kappa: Array) -> tk.Check:
    """Does each group's weighted import of cases equal its weighted export?"""
    imports = kappa * theta.sum(axis=1)
    exports = imports - laplacian(theta) @ kappa
    return tk.agree("κ_j Σ_k θ_jk", imports, exports, against="Σ_k κ_k θ_kj")


def equation_63(study: Study) -> tk.Claim:
    """The cofactors balance the terms between groups."""
    case = study.three_above
    theta = case.formulas.theta
    kappa = cofactors(theta)
    return tk.claim(
        "Equation 63",
        case.says(
            tk.agree("κ", kappa, tree_weights(theta), against="the sum over spanning trees"),
            balanced(theta, kappa),
        ),
        note=falls("With equal weights instead, V", case.nudged_traces, equally_weighted).evidence,
    )
