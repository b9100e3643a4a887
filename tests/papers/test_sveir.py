"""The SVEIR paper: its module against algebra and SciPy, and its notebook's verdicts."""

import math

import numpy as np
import paper_notebook
import pytest
from ode_reference import solve_ode
from scipy import integrate, special, stats

import agemodels as am
from agemodels.papers import sveir

CONSTANT = {
    "Lambda": 3.0,
    "nu": 0.2,
    "mu0": 0.05,
    "alpha": 0.1,
    "mu": 0.07,
    "epsilon": 0.6,
    "gamma": 0.3,
    "K0": 0.02,
    "K": lambda a, a_prime: 0.015 * np.exp(-a / 2),
}


@pytest.fixture
def notebook():
    return paper_notebook.default_run("sveir")


def ode(y):
    """With constant rates the model is five ODEs, with the infectivity 0.02 + 0.03."""
    S, V, E, I, R = y
    new = 0.05 * S * I
    return np.array(
        [
            3 - 0.25 * S + 0.1 * V - new,
            0.2 * S - 0.17 * V,
            new - 0.67 * E,
            0.6 * E - 0.37 * I,
            0.3 * I - 0.05 * R,
        ]
    )


def test_r0_and_its_parts_with_constant_rates():
    per_unit = 3 / (0.05 + 0.2 * 0.07 / 0.17) * 0.6 / 0.67 / 0.37
    expected = {"intra": 0.02 * per_unit, "inter": 0.03 * per_unit}
    assert sveir.r0_parts(**CONSTANT) == pytest.approx(expected, rel=1e-11)
    assert sveir.r0(**CONSTANT) == pytest.approx(0.05 * per_unit, rel=1e-11)


@pytest.mark.parametrize("at", ["disease_free", "endemic"])
def test_equilibria_and_characteristic_equations_match_the_ode(at):
    y = np.array(list(getattr(sveir, at)(**CONSTANT).values()))
    assert ode(y) == pytest.approx(np.zeros(5), abs=1e-11)
    jacobian = np.array([ode(y + 1e-20j * unit).imag / 1e-20 for unit in np.eye(5)]).T
    block = slice(2, 4) if at == "disease_free" else slice(0, 4)
    roots = np.linalg.eigvals(jacobian[block, block])
    root = roots[np.argmax(roots.real)]
    assert abs(sveir.characteristic(root, at, **CONSTANT)) < 1e-10
    assert abs(sveir.characteristic(root + 0.01, at, **CONSTANT)) > 1e-4


def test_constant_rates_and_a_two_argument_kernel_give_the_ode():
    model = sveir.model(**{**CONSTANT, "K": lambda a, b: 0.03 * (1 + b) * np.exp(-a * (1 + b))})
    start, t = [50.0, 5, 1, 2, 0], np.linspace(0, 40, 9)
    exact = solve_ode(lambda _, y: ode(y), start, t)
    run = model.simulate(dict(zip("SVEIR", start, strict=True)), t, rtol=1e-8)
    errors = np.abs([run[name] for name in "SVEIR"] - exact)
    assert np.all(errors <= 1e-7 * exact.max(axis=1, keepdims=True))


def test_the_default_r0_by_nested_quadrature_of_equation_43(notebook):
    p = notebook["here"]

    def weighted(f, name):
        return integrate.quad(lambda a: f(a) * p.survival(name, a), 0, np.inf, epsabs=1e-13)[0]

    S0 = p.Lambda / (p.mu0 + p.nu * (1 - weighted(p.alpha, "V")))
    inter = integrate.quad(lambda a: weighted(lambda b: p.K(a, b), "I"), 0, 150)[0]
    expected = S0 * weighted(p.epsilon, "E") * (weighted(p.K0, "I") + inter)
    assert sveir.r0() == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    "K0", [am.Piecewise([1.3, 4.1], [0.2]), lambda a: 0.2 if 1.3 <= a < 4.1 else 0.0]
)
def test_jumps_in_a_rate_are_found_whether_declared_or_not(K0):
    symbols = {**CONSTANT, "K": 0}
    expected = sveir.r0(**symbols) * 10 * (math.exp(-0.37 * 1.3) - math.exp(-0.37 * 4.1))
    assert sveir.r0(**{**symbols, "K0": K0}) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("K", "exact"),
    [
        (lambda a, b: np.exp(-abs(a - b)), lambda b: 2 - np.exp(-b)),
        (lambda a, b: np.exp(-((a - b) ** 2)), lambda b: np.sqrt(np.pi) / 2 * special.erfc(-b)),
        (lambda a, b: 1.0 if a < 2.7 * b else 0.0, lambda b: 2.7 * b),
        (lambda a, b: math.exp(-a * (1 + b)), lambda b: 1 / (1 + b)),
        (lambda a, b: 1 / (1 + a + b) ** 2, lambda b: 1 / (1 + b)),
    ],
)
def test_the_marginal_of_a_two_argument_kernel(K, exact):
    ages = np.array([0.0, 0.3, 1.0, 7.7, 60.0])
    (between,) = (flow.by["I"] for flow in sveir.model(K=K).flows if flow.label == "K")
    assert between(ages) == pytest.approx(exact(ages), rel=1e-10, abs=1e-30)


def test_there_is_no_endemic_state_below_the_threshold():
    assert sveir.r0(nu=1.0) < 1
    assert sveir.endemic(nu=1.0) is None
    with pytest.raises(ValueError, match="no endemic state"):
        sveir.characteristic(0.1, "endemic", nu=1.0)


@pytest.mark.parametrize(
    ("symbols", "error", "message"),
    [
        ({"K": 0.3}, ValueError, "no finite integral over a"),
        ({"K": lambda a, b: np.exp(-b)}, ValueError, "no finite integral over a"),
        ({"K": lambda a, b: (a - b) * np.exp(-a)}, ValueError, "negative"),
        ({"K": lambda a: np.exp(-a)}, TypeError, "two ages"),
        ({"nu": -1}, ValueError, "negative"),
        ({"mu0": 0}, ValueError, "positive number mu0"),
        ({"gamma": stats.gamma(2)}, TypeError, "give its hazard"),
        ({"beta": 1}, TypeError, "beta"),
    ],
)
def test_bad_symbols_are_refused(symbols, error, message):
    with pytest.raises(error, match=message):
        sveir.r0(**symbols)


def test_a_characteristic_equation_is_refused_where_it_has_no_meaning():
    with pytest.raises(ValueError, match="do not converge"):
        sveir.characteristic(-0.5, **CONSTANT)
    with pytest.raises(ValueError, match="'disease_free' or 'endemic'"):
        sveir.characteristic(0.0, "E0")


def test_the_module_agrees_with_the_notebook(notebook):
    p, z = notebook["here"], -0.03 + 0.2j
    assert sveir.r0() == pytest.approx(notebook["R0"](p), rel=1e-9)
    assert sveir.r0(K=p.K) == pytest.approx(sveir.r0(), rel=1e-9)
    assert list(sveir.r0_parts().values()) == pytest.approx(
        [notebook["intra"], notebook["inter"]], rel=1e-8
    )
    value = notebook["derived"].value
    assert sveir.characteristic(z) == pytest.approx(value(notebook["C_0"], z) - 1, rel=1e-9)
    assert sveir.characteristic(z, "endemic") == pytest.approx(value(notebook["equation_96"], z))
    for endemic, sizes in ((False, sveir.disease_free()), (True, sveir.endemic())):
        state = notebook["equilibrium"](p, endemic)
        assert sizes == pytest.approx({name: state[name] for name in "SVEIR"}, rel=1e-8)
    start = notebook["starts"](p)[2]
    ours, theirs = (m.simulate(start, 30, rtol=1e-8) for m in (sveir.model(), notebook["sveir"](p)))
    for name in "SVEIR":
        assert ours[name] == pytest.approx(theirs[name], abs=1e-7)


def test_every_theorem_stands_and_each_slip_has_its_severity(notebook):
    slips = {
        row.id: (row.verdict, row.severity) for row in notebook["report"] if row.verdict != "holds"
    }
    assert slips == {
        **{f"Equation {n}": ("corrected", "proof") for n in (54, 89, 111, 125, 142)},
        **{f"Equation {n}": ("corrected", "misprint") for n in (103, 117, 128, 145)},
        "Proof of Theorem 15": ("corrected", "proof"),
    }


def test_the_gaps_in_the_global_proofs_have_their_closed_forms(notebook):
    p, S0 = notebook["here"], sveir.disease_free()["S"]
    assert notebook["largest"] == pytest.approx(p.nu * notebook["P"](p) * S0**2, rel=1e-9)
    slope = notebook["star"]["E"] * (1 - notebook["L"](p)) * (1 - math.log(2))
    assert notebook["rise"] == pytest.approx(slope, rel=2e-3)
    assert "A2 is met" in notebook["report"]["Equation 111"].evidence


def test_the_three_kernels_and_the_critical_rate(notebook):
    p, ages = notebook["here"], np.array([0.1, 2.0, 9.0])
    for K in notebook["kernels"].values():
        assert notebook["over_first_age"](K, ages) == pytest.approx(p.K1(ages), rel=1e-6)
    assert sveir.r0(nu=notebook["nu_c"]) == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize(
    ("old", "new", "claim"),
    [
        ("- radius) * np.exp(-mu_tilde * t)", "- radius) * np.exp(-1.1 * mu_tilde * t)", "Lemma 1"),
        ("r * np.exp(-mu_tilde * t)", "r * np.exp(-1.1 * mu_tilde * t)", "Lemma 3"),
        ("(2 * Lambda + l_S) / mu_tilde", "(2 * Lambda + l_S) / mu_tilde / 10", "Lemma 4"),
        ("oldest = 10 / mu_tilde", "oldest = 0.5 / mu_tilde", "Theorem 2"),
        ("oldest = 10 / mu_tilde", "oldest = 0.5 / mu_tilde", "Theorem 5"),
        ("p.nu * (1 - P(p)))", "p.nu)", "Equation 49"),
        ("S_0 * L_hat(0) * beta_hat(0)", "S_0 * beta_hat(0)", "Equation 43"),
        ("J_hat(0) * L_hat(0) * e_0", "L_hat(0) * e_0", "Equation 44"),
        ('star["E"] / 2', 'star["E"] * 2', "Theorem 9"),
        ("J * L(high) * floor / mu0", "3 * L(high) * floor / mu0", "Corollary 11"),
        ("(1 - P_hat(λ))", "(1 - P_hat(0))", "Equation 88"),
        ("D * C_0 / R_0", "D * C_0", "Equation 96"),
        ("p.alpha(grid.ages) * waning", "p.alpha(grid.ages) * dying", "Equation 125"),
        ("(R0(p) - 1) * run.flow", "(R0(p) - 1.01) * run.flow", "Equation 117"),
        ("G(s * i / y0, i_star)", "G(i / y0, i_star)", "Proof of Theorem 15"),
        ("+ R0(p) * x[0] * t", "+ 2 * R0(p) * x[0] * t", "Theorem 14"),
        ("ceiling * R0(p)", "ceiling", "Corollary 11"),
    ],
)
def test_a_planted_error_turns_the_verdict(old, new, claim):
    assert paper_notebook.planted("sveir", old, new, claim, skip_between=True).verdict == "failed"


def verdicts(**parameters):
    report = paper_notebook.run("sveir", budget=1, **parameters)["report"]
    assert report.tally()["failed"] == 0
    return report


def test_a_slip_that_vanishes_without_vaccination_holds():
    report = verdicts(nu=0)
    assert report["Equation 54"].verdict == "holds"
    assert report["Corollary 11"].verdict == report["Theorem 14"].verdict == "not applicable"


def test_just_below_the_threshold_only_that_side_is_judged():
    report = verdicts(nu=0.05, K_max=0, K0_max=1.131)
    assert report["Theorem 14"].verdict == report["Equation 111"].verdict == "holds"
    for claim in ("Theorem 8", "Theorem 13", "Theorem 15", "Equation 54", "Equation 142"):
        assert report[claim].verdict == "not applicable"


def test_equation_96_is_proved_even_with_no_root_in_reach():
    report = paper_notebook.run("sveir", until="Theorem 13", budget=1, K0_max=20)["report"]
    assert report["Theorem 13"].verdict == report["Equation 96"].verdict == "holds"
    assert report["Equation 96"].proved


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"nu": -1.0}, "nu must be a finite number, 0 or more"),
        ({"mu0": 0.0}, "mu0 must be a finite number, positive"),
        ({"K_age": "old"}, "K_age must be"),
        ({"K0_max": 0.0, "K_max": 0.0}, "nobody is infected"),
    ],
)
def test_inadmissible_parameters_are_refused(parameters, message):
    with pytest.raises(ValueError, match=message):
        paper_notebook.run("sveir", **parameters)
