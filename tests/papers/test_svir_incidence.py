"""Boudjema and Touaoula: the module against values found by other means, and the notebook."""

import math
import pickle

import numpy as np
import paper_notebook
import pytest
from ode_reference import solve_ode
from scipy import integrate

import agemodels as am
from agemodels.papers import svir_incidence as paper

NAME = "svir_incidence"
# With constant rates ᾱ = 0.6, so S turns over at μ + 0.4ψ = 0.04 and N̄ = 500.
CONSTANT = {"alpha": 0.03, "psi": 0.05, "gamma": 0.08}
TEXTBOOK = {
    "bilinear": (1e-3, lambda S, I: S * I),
    "saturated": (1e-3, lambda S, I: S * I / (1 + 0.01 * I)),
    "standard": (0.4, lambda S, I: S * I / (S + I)),
    "beddington_deangelis": (3e-3, lambda S, I: S * I / (1 + 0.005 * S + 0.01 * I)),
    "crowley_martin": (3e-3, lambda S, I: S * I / (1 + 0.005 * S) / (1 + 0.01 * I)),
}


def sizes(state):
    return np.array([state[name] for name in "SVIR"])


@pytest.mark.parametrize("name", TEXTBOOK)
def test_constant_rates_give_the_textbook_ode(name):
    beta, law = TEXTBOOK[name]

    def rates(t, y):
        S, V, I, R = y
        new = beta * law(S, I)
        return 20 - 0.11 * S - new + 0.03 * V, 0.09 * S - 0.05 * V, new - 0.1 * I, 0.08 * I - R / 50

    t, start = [0, 5, 30, 200], {"S": 900, "V": 40, "I": 10, "R": 0}
    run = paper.model(f=name, beta=beta, alpha=0.03, gamma=0.08).simulate(start, t, rtol=1e-8)
    assert sizes(run) == pytest.approx(solve_ode(rates, sizes(start), t), abs=1e-5)


def test_the_model_survives_pickling():
    assert pickle.loads(pickle.dumps(paper.model())).r0() == pytest.approx(2.5, rel=1e-9)


@pytest.mark.parametrize(("psi", "S"), [(0.4, 146.47221317322712), (0.09, 432.689232493618)])
def test_disease_free_state_against_adaptive_quadrature(psi, S):
    state = paper.disease_free(psi=psi)
    assert state == pytest.approx({"S": S, "V": 1000 - S, "I": 0, "R": 0}, rel=1e-9)


@pytest.mark.parametrize(
    ("f", "onset"),
    [
        ("bilinear", 500),
        ("saturated", 500),
        ("standard", 1),
        ("beddington_deangelis", 500 / 3.5),
        ("crowley_martin", 500 / 3.5),
        (lambda S, J: math.log1p(S) * -math.expm1(-J), math.log(501)),
    ],
)
def test_r0_with_constant_rates(f, onset):
    assert paper.r0(f=f, beta=0.002, **CONSTANT) == pytest.approx(0.02 * onset, rel=1e-9)


def test_r0_with_rates_that_vary_with_age():
    def integrand(a):
        return a * math.exp(-0.5 * a - 0.02 * a - 0.005 * a * a)

    expected = 432.689232493618 * 1e-3 * integrate.quad(integrand, 0, np.inf, epsrel=1e-12)[0]
    rates = {"beta": lambda a: 1e-3 * a * np.exp(-a / 2), "gamma": lambda a: a / 100}
    assert paper.r0(f="bilinear", **rates) == pytest.approx(expected, rel=1e-9)


def test_a_declared_jump_is_integrated_exactly():
    found = paper.r0(beta=am.Piecewise([0, math.pi], [1.0]))
    assert found == pytest.approx(-math.expm1(-0.03 * math.pi) / 0.03, rel=1e-9)


def test_endemic_state_with_constant_rates():
    expected = {"S": 100, "V": 100, "I": 160, "R": 640}
    assert paper.endemic(f="bilinear", beta=1e-3, **CONSTANT) == pytest.approx(expected, rel=1e-10)
    assert paper.endemic(f="bilinear", beta=1e-4, **CONSTANT) is None


def test_characteristic_function_vanishes_at_the_eigenvalues_of_the_ode():
    symbols = {"f": "bilinear", "beta": 1e-3, **CONSTANT}
    jacobian = [[-0.07 - 0.16, 0.03, -0.1], [0.05, -0.05, 0], [0.16, 0, 0]]
    for root in np.linalg.eigvals(jacobian):
        assert abs(paper.characteristic(root, "endemic", **symbols)) < 1e-8
    assert abs(paper.characteristic(0.4, **symbols)) < 1e-8
    assert abs(paper.characteristic(0.3, **symbols)) > 0.05


def test_critical_vaccination():
    assert paper.critical_vaccination(f="bilinear", beta=1e-3, **CONSTANT) == pytest.approx(0.45)
    assert paper.critical_vaccination(f="bilinear", beta=5e-5, **CONSTANT) == 0
    assert paper.critical_vaccination(f="standard", beta=0.2, **CONSTANT) is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: paper.model(f="mass action"), "one of bilinear"),
        (lambda: paper.model(psi=-1), "psi is negative"),
        (lambda: paper.r0(mu=0), "A and mu to be positive"),
        (lambda: paper.r0(f=lambda S, J: S * np.sqrt(J)), "Lipschitz"),
        (lambda: paper.r0(f=lambda S, J: np.sqrt(S) * J), "Lipschitz"),
        (lambda: paper.endemic(f=lambda S, J: S * J * (1 + J)), "concave in J"),
        (lambda: paper.critical_vaccination(f=lambda S, J: S * J / (1 + J * J)), "f rises"),
        (lambda: paper.characteristic(0.1, "endemic", beta=0.01), "no endemic state"),
        (lambda: paper.characteristic(0.1, "E2"), "at must be"),
        (lambda: paper.r0(beta=lambda a: 1.0 * (a < math.pi)), "Piecewise"),
    ],
)
def test_refusals_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_discrepancies_of_the_default_run():
    report = paper_notebook.default_run(NAME)["report"]
    assert {c.id: (c.verdict, c.severity) for c in report if c.verdict != "holds"} == {
        "Section 8, uniqueness": ("corrected", "proof"),
        "Assumption H2": ("corrected", "example"),
        "Equation 3.4": ("corrected", "misprint"),
        "Lemma 5.3": ("corrected", "misprint"),
        "Section 7": ("corrected", "misprint"),
        "Section 8": ("corrected", "misprint"),
    }


def test_the_module_agrees_with_the_notebook():
    names = paper_notebook.default_run(NAME)
    assert paper.r0() == pytest.approx(names["R0"](names["here"]), rel=1e-9)
    for p in names["five"]:
        symbols = {"f": p.law, "beta": p.beta, "gamma": p.gamma}
        star = names["endemic"](p)
        ours = paper.model(**symbols).endemic()[0]
        assert sizes(ours) == pytest.approx(sizes(p.model.endemic()[0]), rel=1e-8)
        assert sizes(paper.endemic(**symbols))[:3] == pytest.approx(star.sizes, rel=1e-8)
        root = max(ours.eigenvalues(3), key=lambda z: z.imag)
        assert abs(paper.characteristic(root, "endemic", **symbols)) < 1e-7
        rate = paper.critical_vaccination(**symbols)
        assert (rate is not None) == names["has_critical_rate"](p)
        assert rate is None or rate == pytest.approx(names["critical_rate"](p), rel=1e-7)


@pytest.mark.parametrize(
    ("f", "broken"),
    [
        (lambda S, J: S * J / (1 + S), set()),
        (lambda S, J: S * J / (1 + J * J), {"(H1)", "(H3)"}),
        (lambda S, J: J + 0 * S, {"(H1)", "(H2) at S = 0"}),
        (lambda S, J: S * J * (1 + J), {"(H3)"}),
        (lambda S, J: np.sqrt(S) * J, {"(H4)"}),
    ],
)
def test_the_notebook_sees_a_broken_hypothesis(f, broken):
    names = paper_notebook.default_run(NAME)
    met = names["hypotheses"](names["SimpleNamespace"](f=f, N=1000.0, peak=0.3))
    assert {label for label in met if not met[label]} == broken


WITHOUT_L = "p.A / (p.mu + p.psi + lipschitz(p))", "p.A / (p.mu + p.psi)"


@pytest.mark.parametrize(
    ("old", "new", "claim"),
    [
        (*WITHOUT_L, "Theorem 2.1"),
        (*WITHOUT_L, "Lemma 3.2"),
        (*WITHOUT_L, "Corollary 6.2"),
        ("survival(p, leaving, end - born)", "survival(p, 0.0, end - born)", "Theorem 3.1"),
        ("(A_ / loss, 0)", "(A_ / μ, 0)", "Equation 2.5"),
        ("J - beta_hat(0) * new", "J - new", "Equation 5.3"),
        ("S, new = (p.A - J / total) / loss", "S, new = p.A / loss", "Lemma 5.1"),
        ("(R0(p) - 1) * f", "(R0(p) - 1.01) * f", "Proof of Theorem 4.1"),
        ("healthy - p.f(p.N, J) / loss", "healthy", "Theorem 5.5"),
        ("value += star.f /", "value += 1.01 * star.f /", "Proof of Theorem 6.3"),
        ("* ψ) ** 2,", "* ψ),", "Section 8"),
        ("(p.A / S_c - p.mu)", "(p.A / S_c)", "Section 8, critical rate"),
        ("psi=0.4, gamma=0.1", "psi=0.4, gamma=0.01", "Figure 1"),
    ],
)
def test_a_planted_error_turns_its_verdict(old, new, claim):
    assert paper_notebook.planted(NAME, old, new, claim, skip_between=True).verdict == "failed"


def verdicts(**parameters):
    return {c.id: c.verdict for c in paper_notebook.run(NAME, budget=1, **parameters)["report"]}


def test_slips_that_vanish_at_the_readers_values_hold_there():
    found = verdicts(psi=0.0, beta=0.03015)  # R0 = 1.005
    assert found["Lemma 5.3"] == found["Theorem 5.5"] == "holds"
    assert {id for id in found if found[id] == "not applicable"} == {
        *("Theorem 4.1", "Proof of Theorem 4.1", "Remark 5.2", "Section 7", "Assumption H2"),
        *("Figure 1", "Figure 2", "Section 8, critical rate", "Section 8, uniqueness"),
    }
    assert "failed" not in found.values()


def test_mass_action_below_the_threshold():
    found = verdicts(f="bilinear", beta=2e-4, psi=0.5, beta_shape=[0.0, 1.0, 1.0, 0.0])
    held = "Theorem 4.1", "Proof of Theorem 4.1", "Remark 5.2", "Section 8, critical rate"
    assert {found[id] for id in held} == {"holds"}
    assert found["Theorem 6.3"] == found["Lemma 5.3"] == found["Lemma 5.4"] == "not applicable"
    assert "failed" not in found.values()


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"beta": 0.0}, "beta must be positive"),
        ({"mu": 0.0}, "mu must be positive"),
        ({"gamma_shape": [1.0, 2.0]}, "one value for each"),
        ({"alpha_scale": -1.0}, "alpha_scale is negative"),
        ({"f": "mass action"}, "one of bilinear"),
    ],
)
def test_the_notebook_refuses_bad_values(parameters, message):
    with pytest.raises(ValueError, match=message):
        paper_notebook.run(NAME, **parameters)
