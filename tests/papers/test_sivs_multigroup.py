"""The module against references and the engine, and the notebook under edits and other values."""

import math
import re
from itertools import product

import numpy as np
import pandas as pd
import paper_notebook
import pytest
from ode_reference import solve_ode
from scipy import stats

import agemodels as am
from agemodels.papers import sivs_multigroup as paper

NAME = "sivs_multigroup"
# Section 8, computed separately with SciPy to about 1e-9.
REFERENCE_R0 = {
    (9, 10): 0.3858216881536759,
    (8, 10): 0.6977415696206474,
    (7, 10): 1.3431532721223496,
    (9, math.inf): 149.682532505281,
    (8, math.inf): 159.22007125234532,
    (7, math.inf): 170.09562289876817,
}
REFERENCE_S0 = [232.24937672246926, 440.2451474801188]
REFERENCE_THRESHOLD = 7.437525092172498


@pytest.fixture(scope="module")
def notebook():
    return paper_notebook.default_run(NAME)


def keywords(case):
    return {name: value for name, value in case.values.items() if name != "n"}


@pytest.mark.parametrize(("B", "a_max"), REFERENCE_R0)
def test_r0_matches_the_reference(B, a_max):
    expected = pytest.approx(REFERENCE_R0[B, a_max], rel=1e-9)
    assert paper.r0(B=B, a_max=a_max) == expected
    assert paper.model(B=B, a_max=a_max).r0() == expected


def test_disease_free_state_and_threshold_match_the_reference():
    assert paper.disease_free()["S"] == pytest.approx(REFERENCE_S0, rel=1e-9)
    assert paper.model().disease_free()["S"] == pytest.approx(REFERENCE_S0, rel=1e-9)
    assert am.threshold(paper.model, "B", (5, 9)) == pytest.approx(REFERENCE_THRESHOLD, rel=1e-8)
    assert paper.endemic(B=REFERENCE_THRESHOLD + 1e-6) is None
    assert np.all(paper.endemic(B=REFERENCE_THRESHOLD - 1e-6)["I"] > 0)


def test_y_is_the_gamma_density():
    ages = np.array([0.0, 0.3, 7.0, 90.0])
    for A, B in [(1, 1), (2.5, 5), (6, 8)]:
        assert paper.y(ages, A, B) == pytest.approx(stats.gamma.pdf(ages, A, scale=B), rel=1e-12)


@pytest.mark.parametrize(
    "symbols",
    [
        {"B": 7},
        {"a_max": math.inf},
        {"A": 1.5, "p": 0},
        {"B": 5, "contact": [[0, 1], [1, 0]]},
        {"B": 7, "contact": [[1, 0], [0.5, 2]]},
        {"beta": [am.Piecewise([1, 4], [2e-3]), 1e-4], "gamma": lambda a: 0.1 * math.tanh(a)},
    ],
)
def test_closed_forms_match_the_engine(symbols):
    model, sizes = paper.model(**symbols), paper.endemic(**symbols)
    state = model.endemic()[-1]
    for name in "SIVR":
        assert state[name] == pytest.approx(sizes[name], rel=1e-7, abs=1e-7)
    S0 = paper.disease_free(**symbols)["S"]
    by_cases = S0[:, None] * paper.next_generation(**symbols) / S0
    assert np.asarray(model.next_generation()) == pytest.approx(by_cases, rel=1e-8)
    assert abs(paper.characteristic(model.growth_rate(), **symbols)) < 1e-8


def test_three_groups_follow_the_linear_chain_ode():
    # With β_kj(a) = c_kj a exp(−a / B_j) / B_j², two extra equations a group close the system.
    b, mu, p, gamma, epsilon, B = np.array(
        [[5, 9, 20], [0.1, 0.05, 0.2], [0.3, 0, 0.1], [0.2, 0.1, 0], [0.1, 0.2, 0.3], [1, 2, 0.5]]
    )
    c = np.array([[0.01, 0.0, 0.08], [0.05, 0.02, 0.0], [0.001, 0.03, 0.01]])

    def slopes(_, state):
        S, I, V, first, second = state.reshape(5, 3)
        incidence, fading = S * (c @ second), mu + gamma + 1 / B
        return np.ravel(
            [
                b - incidence - (mu + p) * S + epsilon * V,
                incidence - (mu + gamma) * I,
                p * S - (mu + epsilon) * V,
                incidence / B - fading * first,
                first / B - fading * second,
            ]
        )

    S, I, t = np.array([50.0, 150, 90]), np.array([1.0, 0, 0]), np.linspace(0, 40, 9)
    start = np.ravel([S, I, 0 * S, I / B, 0 * S])
    exact = solve_ode(slopes, start, t)
    beta = [lambda a, scale=scale: paper.y(a, 2, scale) for scale in B]
    model = paper.model(
        b=b, mu=mu, p=p, gamma=gamma, epsilon=epsilon, beta=beta, contact=c, a_max=math.inf
    )
    run = model.simulate({"S": S, "I": I}, t, rtol=1e-8)
    assert np.hstack([run[name] for name in "SIV"]) == pytest.approx(exact[:9].T, abs=1e-5)


@pytest.mark.parametrize("n", [1, 2, 4])
def test_graph_weights_are_sums_over_the_spanning_trees_of_the_engines_flows(n):
    contact = np.random.default_rng(n).uniform(0.1, 1, (n, n))
    symbols = {"b": 20.0 * np.arange(1, n + 1), "p": 0.2, "B": 3, "contact": contact}
    model = paper.model(**symbols)
    state = model.endemic()[0]
    susceptible_share = state["S"] / model.disease_free()["S"]
    theta = susceptible_share[:, None] * np.asarray(model.next_generation()) * state.density("I", 0)
    weights = np.zeros(n)
    # In a tree every group but the root points to one that infects it, and all paths end there.
    for infector in map(np.array, product(range(n), repeat=n)):
        ends = np.arange(n)
        for _ in range(n):
            ends = infector[ends]
        if np.all(ends == ends[0]):
            weights[ends[0]] += np.prod(np.delete(theta[np.arange(n), infector], ends[0]))
    assert paper.graph_weights(**symbols) == pytest.approx(weights / weights.sum())


def test_labelled_values_are_matched_by_label():
    contact = pd.DataFrame([[4, 3], [2, 1]], index=["women", "men"], columns=["women", "men"])
    labelled = {"b": {"men": 20.5, "women": 40.5}, "p": pd.Series({"women": 0.5, "men": 0.1})}
    expected = paper.next_generation(p=[0.1, 0.5], contact=[[1, 2], [3, 4]])
    assert paper.next_generation(**labelled, contact=contact) == pytest.approx(expected)


def test_many_groups_have_finite_weights():
    assert paper.graph_weights(b=[1e9] * 60, p=0.2) == pytest.approx(np.full(60, 1 / 60))


@pytest.mark.parametrize(
    ("call", "symbols", "error", "message"),
    [
        (paper.model, {"mu": 0}, ValueError, "mu is 0"),
        (paper.model, {"B": -1}, ValueError, "B is negative"),
        (paper.model, {"A": 0.5}, ValueError, "unbounded at age 0"),
        (paper.model, {"a_max": math.nan}, ValueError, "a_max is NaN"),
        (paper.model, {"b": [1, 2, 3]}, ValueError, "p has the wrong shape"),
        (paper.model, {"b": []}, ValueError, "no groups"),
        (paper.model, {"contact": [1, 2]}, ValueError, "contact has the wrong shape"),
        (paper.model, {"gamma": stats.gamma(2)}, TypeError, "gamma is a distribution"),
        (paper.r0, {"beta": lambda a: 1 - a}, ValueError, "beta must be finite and 0 or more"),
        (paper.r0, {"Beta": 1}, TypeError, "Beta"),
        (paper.one_group_model, {"b": [1, 2]}, ValueError, "2 groups"),
        (paper.graph_weights, {}, ValueError, "need an endemic equilibrium"),
        (paper.graph_weights, {"B": 3, "contact": np.eye(2)}, ValueError, "chain of infection"),
    ],
)
def test_bad_input_is_refused(call, symbols, error, message):
    with pytest.raises(error, match=message):
        call(**symbols)


@pytest.mark.parametrize(("name", "B"), [("case", 8), ("three_above", None)])
def test_the_module_agrees_with_the_notebook(notebook, name, B):
    case = notebook[name]
    symbols = keywords(case) if B is None else {"B": B}
    matrix = notebook["K"](case) * notebook["S0"](case)
    assert paper.next_generation(**symbols) == pytest.approx(matrix, rel=1e-9)
    z = 0.1 + 0.2j
    assert paper.characteristic(z, **symbols) == pytest.approx(notebook["characteristic"](case, z))
    start, t = {"S": 100, "I": 5, "V": 20}, [4, 15]
    ours = paper.model(**symbols).simulate(start, t)
    theirs = notebook["sivs"](**case.values, R="R").simulate(start, t)
    for compartment in "SIVR":
        assert ours[compartment] == pytest.approx(theirs[compartment], rel=1e-5)


def test_the_endemic_forms_and_earlier_models_agree_with_the_notebook(notebook):
    case = notebook["three_above"]
    assert paper.endemic(**keywords(case))["S"] == pytest.approx(notebook["endemic"](case)["S"])
    assert paper.graph_weights(**keywords(case)) == pytest.approx(notebook["kappa"](case))
    assert paper.one_group_model(B=5).r0() == pytest.approx(notebook["one"].r0)
    end = paper.ode_model().simulate({"S": 2000, "I": 50}, 150, rtol=1e-8).final
    assert [end[name] for name in "SIVR"] == pytest.approx(notebook["by_scipy"][-1], rel=1e-6)


def test_the_default_verdicts(notebook):
    proof = {"Equation 37", "Assumption 7.1", "Equation 48", "Equation 63"}
    proof |= {"Proof of Theorem 7.2", "Proof of Theorem 7.5"}
    misprints = {"Equation 11", "Equation 29", "Assumption 6.1", "Lemma 7.4", "Equation 62"}
    expected = dict.fromkeys(proof, ("corrected", "proof"))
    expected |= dict.fromkeys(misprints, ("corrected", "misprint"))
    rows = notebook["report"]
    assert {r.id: (r.verdict, r.severity) for r in rows if r.verdict != "holds"} == expected


@pytest.mark.parametrize(
    ("old", "new", "claim"),
    [
        ("(mu + gamma) * I,", "(mu + 1.01 * gamma) * I,", "Equation 1"),
        ("2 * (case.p + beta_peak @", "1.9 * (case.p + beta_peak @", "Equation 11"),
        ("c.p * (1 - K1)", "c.p", "Equation 22"),
        ("K(c, z) * S0(c))", "K(c, 2 * z) * S0(c))", "Section 3"),
        ("phi / (net_loss(c) + phi))", "phi / net_loss(c))", "Lemma 4.2"),
        ("phi / (net_loss(c) + phi))", "phi / (net_loss(c) + 1.01 * phi))", "Proposition 4.1"),
        ("+ phi)) @ K(c).T", "+ phi)) @ K(c)", "Proposition 4.1"),
        ("K(c) @ (c.b * phi**2", "K(c).T @ (c.b * phi**2", "Equation 29"),
        ("S = b_ / (m + λ_star)", "S = b_ / m", "Equation 26"),
        ("shift * inflow_variation", "shift * inflow_variation / 2", "Equation 37"),
        ("(net_loss(c) + phi) ** 2", "net_loss(c) ** 2", "Theorem 4.3"),
        (" / case.pi(h, old - now)", "", "Theorem 5.1"),
        ("np.exp(-case.mu.min() * run.t)", "np.exp(-30 * case.mu.min() * run.t)", "Lemma 5.2"),
        ('"V": case.p * case.N}', '"V": case.p * case.N / 2}', "Lemma 5.3"),
        ("radius(K(above, eta) *", "radius(5 * K(above, eta) *", "Proposition 6.1"),
        ("u.grid.tail(eta * f_star)", "u.grid.tail(eta)", "Lemma 7.4"),
        ("u.grid.tail(u.epsilon * u.pi1)", "0 * u.pi1", "Equation 48"),
        ("eig((K(u.c) * S0(u.c)).T)", "eig(K(u.c) * S0(u.c))", "Proof of Theorem 7.2"),
        (' * star["force"][j] / u.force[2, j]', "", "Equation 62"),
        ("cofactors / np.sum(cofactors)", "np.ones(c.n)", "Equation 63"),
        ("with_S=True, by_source=True", "with_S=True, by_source=False", "Proof of Theorem 7.5"),
        ('("R", "S")', '("R", None)', "Section 8"),
        (" + v[:, -1]", "", "Section 8, implicit Euler"),
        ("[[0, 1], [1, 0]]", "[[1, 1], [1, 1]]", "Figure 1"),
    ],
)
def test_a_planted_error_turns_the_verdict(old, new, claim):
    assert paper_notebook.planted(NAME, old, new, claim).verdict == "failed"


def verdicts(**values):
    rows = paper_notebook.run(NAME, budget=1, **values)["report"]
    assert [row for row in rows if row.verdict == "failed"] == []
    return rows


def test_just_above_the_threshold_persistence_is_judged_on_the_readers_values():
    rows = verdicts(B=7.43)
    assert {rows[id].verdict for id in ("Proposition 6.1", "Lemma 6.3", "Theorem 6.4")} == {"holds"}
    force = paper.disease_free(B=7.43)["S"] / paper.endemic(B=7.43)["S"] - 1
    force *= np.array([20.5, 40.5]) / REFERENCE_S0
    assert f"at least {force.max():.2g} " in rows["Proposition 6.1"].evidence
    assert rows["Theorem 7.2"].verdict == rows["Figure 2"].verdict == "not applicable"
    # With one β for every pair the terms in H of (62) cancel, and a cut-off keeps ∫|ln h₀| finite.
    assert (rows["Equation 63"].severity, rows["Assumption 7.1"].verdict) == ("misprint", "holds")


def test_without_a_cut_off():
    rows = verdicts(cut_off=False)
    assert rows["Equation 4"].verdict == "holds"
    assert rows["Assumption 7.1"].verdict == rows["Equation 62"].verdict == "corrected"
    assert not any(re.search(r"\b(inf|nan)\b", row.evidence) for row in rows)


def test_without_vaccination():
    rows = verdicts(B=7, p=0)
    assert (rows["Theorem 6.4"].verdict, rows["Theorem 7.5"].verdict) == ("not applicable", "holds")


def test_groups_that_never_meet_miss_the_hypotheses():
    rows = paper_notebook.run(NAME, "Theorem 4.3", budget=1, B=6, contact=[[1, 0], [0, 1]])[
        "report"
    ]
    assert rows["Lemma 4.1"].verdict == rows["Theorem 4.3"].verdict == "not applicable"


@pytest.mark.parametrize(
    ("values", "message"),
    [({"mu": 0}, "mu is 0"), ({"A": 0.5}, "unbounded"), ({"b": [1, 2, 3]}, "wrong shape")],
)
def test_the_notebook_refuses_bad_values(values, message):
    with pytest.raises(ValueError, match=message):
        paper_notebook.run(NAME, **values)
