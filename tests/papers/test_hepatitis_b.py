"""The hepatitis B module against algebra and SciPy, and its notebook under edits and `-p`."""

from types import SimpleNamespace

import numpy as np
import paper_notebook
import pytest
from scipy import integrate, stats

import agemodels as am
from agemodels.papers import hepatitis_b

PAPER = "hepatitis_b"
LAST_STEP = "Proof of Theorem 6.2, last step"
CONSTANT = {
    **{"Lambda": 2.0, "mu": 0.1, "p": 0.3, "rho": 0.15},
    **{"beta1": 0.5, "beta2": 0.2, "beta3": 0.1, "beta4": 0.07},
    **{"gamma1": 1.5, "gamma2": 0.4, "delta1": 0.9, "delta2": 0.2},
    **{"epsilon1": 0.05, "epsilon2": 0.1, "xi": 0.45},
}
SMOOTH = CONSTANT | {
    "beta1": lambda a: 2 * a * np.exp(-a),
    "beta4": am.Piecewise([1, 7], [0.1]),
    "gamma1": lambda a: 3 * a / (1 + a),
    "delta2": lambda a: 0.2 + 0.1 * np.tanh(a - 3),
    "xi": am.Table([0, 2], [0, 0.9]),
}


@pytest.fixture(scope="module")
def notebook():
    return SimpleNamespace(**paper_notebook.default_run(PAPER))


def slopes(y, r=CONSTANT):
    """System (1.2) with constant rates."""
    r, (S, V, E, I1, I2, _) = SimpleNamespace(**r), y
    F1, F2 = r.beta1 * I1 + r.beta3 * I2, r.beta2 * I1 + r.beta4 * I2
    gains = [r.Lambda, r.p * S, S * F1 + V * F2, r.gamma1 * E, r.gamma2 * E + r.xi * I1]
    gains.append(r.rho * V + r.delta1 * I1 + r.delta2 * I2)
    hazards = [r.p + F1, r.rho + F2, r.gamma1 + r.gamma2, r.delta1 + r.epsilon1 + r.xi]
    hazards += [r.delta2 + r.epsilon2, 0]
    return np.array(gains) - (r.mu + np.array(hazards)) * y


def jacobian_roots(state):
    y = np.array(list(state.values()))
    # Central differences are exact for a quadratic right side.
    columns = [(slopes(y + step) - slopes(y - step)) / 2 for step in np.eye(6)]
    return np.linalg.eigvals(np.transpose(columns))


def test_r0_by_algebra():
    acute, chronic = 1.5 / 2 / 1.5, (0.4 / 2 + 1.5 / 2 * 0.45 / 1.5) / 0.4  # mean years in each
    expected = 5 * (0.5 * acute + 0.1 * chronic) + 6 * (0.2 * acute + 0.07 * chronic)
    assert hepatitis_b.r0(**CONSTANT) == pytest.approx(expected, rel=1e-12)


def test_equilibria_are_at_rest():
    for state in (hepatitis_b.disease_free(**CONSTANT), hepatitis_b.endemic(**CONSTANT)):
        assert np.abs(slopes(list(state.values()))).max() < 1e-12


def test_repaired_characteristic_equations_have_the_roots_of_the_jacobian():
    own = np.array([-0.1, -0.4, -0.25])  # of R, and at E0 of S and V
    free, endemic = (
        [root for root in jacobian_roots(state) if np.abs(root - own).min() > 1e-9]
        for state in (hepatitis_b.disease_free(**CONSTANT), hepatitis_b.endemic(**CONSTANT))
    )
    assert (len(free), len(endemic)) == (3, 5)
    for root in free:
        assert abs(hepatitis_b.characteristic(root, **CONSTANT)) < 1e-9
    for root in endemic:
        assert abs(hepatitis_b.characteristic(root, at="endemic", **CONSTANT)) < 1e-9


def test_transform_of_a_smooth_rate_against_quad():
    lam = -0.2 + 3j

    def integrand(a):
        lost = 0.5 * a + 3 * (a - np.log1p(a))
        return 3 * a / (1 + a) * np.exp(-lost - lam * a)

    U1 = integrate.quad(integrand, 0, 30, complex_func=True, limit=200, epsabs=1e-13)[0]
    acute_only = CONSTANT | {"gamma1": SMOOTH["gamma1"], "beta3": 0, "beta4": 0}
    expected = U1 * (5 * 0.5 + 6 * 0.2) / (1.5 + lam)
    assert hepatitis_b.characteristic(lam, **acute_only) + 1 == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    "symbols",
    [{}, SMOOTH, {"beta2": 0, "beta4": 0}, {"beta1": 0, "beta3": 0, "rho": 0}, {"p": 0}],
    ids=["defaults", "functions", "perfect vaccine", "vaccinees only", "no vaccine"],
)
def test_closed_forms_agree_with_the_engine(symbols):
    model = hepatitis_b.model(**symbols)
    assert hepatitis_b.r0(**symbols) == pytest.approx(model.r0(), rel=1e-9)
    assert abs(hepatitis_b.characteristic(model.growth_rate(), **symbols)) < 1e-8
    (endemic,) = model.endemic()
    for formula, state in (
        (hepatitis_b.disease_free(**symbols), model.disease_free()),
        (hepatitis_b.endemic(**symbols), endemic),
    ):
        assert formula == pytest.approx({name: state[name] for name in formula}, rel=1e-8)


def test_no_endemic_state_below_the_threshold():
    assert hepatitis_b.r0(p=0.2) < 1
    assert hepatitis_b.endemic(p=0.2) is None
    with pytest.raises(ValueError, match="only if R0 > 1"):
        hepatitis_b.characteristic(0.1, at="endemic", p=0.2)


def test_the_earlier_model_solves_its_equations():
    rates, t = hepatitis_b.ode_model.__kwdefaults__ | {"xi": 0}, np.linspace(0, 30, 16)
    run = hepatitis_b.ode_model().simulate({"S": 900, "I1": 5}, t, rtol=1e-8)
    reference = integrate.solve_ivp(
        lambda _, y: slopes(y, rates),
        [0, 30],
        [900, 0, 0, 5, 0, 0],
        "LSODA",
        t,
        rtol=1e-11,
        atol=1e-12,
    )
    for name, sizes in zip(["S", "V", "E", "I1", "I2", "R"], reference.y, strict=True):
        assert run[name] == pytest.approx(sizes, abs=1e-6 * sizes.max())


@pytest.mark.parametrize(
    ("symbols", "error", "message"),
    [
        ({"beta": 1}, TypeError, "no symbol 'beta'"),
        ({"mu": 0}, ValueError, "mu is 0"),
        ({"p": -1}, ValueError, "p is negative"),
        ({"rho": np.exp}, TypeError, "rho must be a number"),
        ({"beta3": float("nan")}, ValueError, "beta3.*NaN"),
        ({"xi": lambda a: 1 - a}, ValueError, "xi.*negative"),
        ({"gamma1": stats.gamma(2)}, TypeError, "give its hazard"),
        ({"beta1": lambda a: 0.01 * (a < 0.3)}, ValueError, "declare it with am.Piecewise"),
    ],
)
def test_closed_forms_refuse_bad_symbols(symbols, error, message):
    with pytest.raises(error, match=message):
        hepatitis_b.r0(**symbols)


def test_other_refusals():
    with pytest.raises(TypeError, match="beta1 must be a number"):
        hepatitis_b.ode_model(beta1=np.exp)
    with pytest.raises(ValueError, match="'disease_free' or 'endemic'"):
        hepatitis_b.characteristic(0.1, at="E0")
    with pytest.raises(ValueError, match="is a pole"):
        hepatitis_b.characteristic(-2.0, **CONSTANT)
    with pytest.raises(ValueError, match="diverge"):
        hepatitis_b.characteristic(-1.0, **SMOOTH)


def test_the_module_agrees_with_the_notebook(notebook):
    here = notebook.here
    assert {name: getattr(here, name) for name in hepatitis_b.SYMBOLS} == hepatitis_b.SYMBOLS
    assert hepatitis_b.r0() == pytest.approx(notebook.value(here, notebook.R0), rel=1e-10)
    lam, value = -0.05 + 0.4j, notebook.derived.value
    assert hepatitis_b.characteristic(lam) == pytest.approx(-value(notebook.at_E0, lam))
    at_endemic = value(notebook.left_of_5_6 - 1, lam, at=here.model.endemic()[0])
    assert hepatitis_b.characteristic(lam, at="endemic") == pytest.approx(at_endemic)
    models = hepatitis_b.model(), notebook.declare(here)
    ours, theirs = (model.simulate({"S": 500, "E": 50}, [0, 5], rtol=1e-8) for model in models)
    for name in models[0].compartments:
        assert ours[name] == pytest.approx(theirs[name], rel=1e-6)


def discrepancies(report):
    assert {row.verdict for row in report} <= {"holds", "corrected", "not applicable"}, report
    return {row.id: row.severity for row in report if row.verdict == "corrected"}


def set_aside(report):
    return {row.id for row in report if row.verdict == "not applicable"}


def test_the_default_verdicts(notebook):
    misprints = ["Equation 2.9", "Equation 3.5", "Equation 4.6", "Definition of V21", "Section 6"]
    steps = ["Equation 5.3", "Equation 5.6", "Proof of Theorem 6.2", LAST_STEP]
    expected = dict.fromkeys(misprints, "misprint") | dict.fromkeys(steps, "proof")
    assert discrepancies(notebook.report) == expected
    assert not set_aside(notebook.report)


def test_the_repaired_v2_is_the_volterra_function_of_the_ode(notebook):
    """With constant rates and exponential profiles, each class's term is value · x* g(x/x*)."""
    rates = {"Lambda": 2.0, "mu": 0.1, "p": 0.05, "rho": 0.2}
    flat = dict.fromkeys(notebook.SHAPES, ((0, 1), (1, 1)))
    c = notebook.case(dict.fromkeys(notebook.defaults, 0.5) | rates, flat)
    star = hepatitis_b.endemic(**dict.fromkeys(flat, 0.5), **rates)
    chronic = 0.5 * (star["S"] + star["V"]) / 1.1
    acute = 0.5 * (star["S"] + star["V"] + chronic) / 1.6
    expected = 0.5 * (acute + chronic) / 1.1 * star["E"] * (1 - np.log(2))
    assert notebook.V2(notebook.follow(c, "e doubled", [0, 1]))[0] == pytest.approx(
        expected, rel=1e-8
    )


@pytest.mark.parametrize(
    ("old", "new", "claim"),
    [
        ("c.beta4, V)", "c.beta4, 0)", "Proof of Theorem 6.2"),
        ("(c.mu + c.rho) * star", "(c.mu + c.p) * star", "Proof of Theorem 6.2"),
        ("M_V + c.rho * c.capacity", "M_V + c.rho * c.capacity / 4", "Equation 3.5"),
        ("np.exp(-mu * t) * (Lambda", "np.exp(-2 * mu * t) * (Lambda", "Proposition 2.1"),
        ('"I1": c.gamma1_max * M', '"I1": 0.9 * c.gamma1_max * M', "Proposition 2.2"),
        ('"E": c.beta_bar * M**2', '"E": c.beta1_max * M**2', "Proposition 2.2"),
        ("K1(λ) * K7(λ)) * K4(λ)", "K7(λ)) * K4(λ)", "Section 4"),
        ("(μ + p_) - A1 * A2 * Λ", "(μ + p_) + A1 * A2 * Λ", "Equation 4.6"),
        ("repaired = cal_A1 * S0", "repaired = A1 * S0", "Equation 5.3"),
        ("left_of_5_6 = (z + p_ * r)", "left_of_5_6 = (z + p_)", "Equation 5.6"),
        (" + V0 * c.beta4(a)", "", "Proof of Theorem 6.1"),
        ("(F2 - F2_star)", "(F2 + F2_star)", "Equation 6.5"),
        ("r.gamma2 * E - (r.mu + r.delta2", "r.gamma2 * E - (r.delta2", "Equation 1.1"),
    ],
)
def test_a_planted_error_turns_its_verdict(old, new, claim):
    assert paper_notebook.planted(PAPER, old, new, claim, skip_between=True).verdict == "failed"


def test_the_searches_can_find_something(notebook):
    """Given a false claim, that E0 is stable above the threshold too, they refute it."""
    assert not notebook.search(lambda c: -c.model.growth_rate(), 1.01, 30)


def test_the_exercise_with_no_critical_rate_runs_on(notebook, capsys):
    (cell,) = (c.source for c in paper_notebook.read(PAPER).cells if "my_shapes = " in c.source)
    exec(cell.replace(": 0.008}", ': 0.008, "rho": 0.01}'), dict(vars(notebook)))
    printed = capsys.readouterr().out
    assert "As p goes from 0 to 5" in printed and "R0 = 1 at" not in printed


def test_numerical_slips_vanish_at_the_readers_values_and_exact_ones_stay():
    report = paper_notebook.run(PAPER, p=0, rho=0, xi_max=0, budget=1)["report"]
    left = {"Equation 2.9", "Definition of V21", "Section 6", LAST_STEP}
    exact = {"Equation 4.6", "Equation 5.3", "Equation 5.6"}
    assert set(discrepancies(report)) == left | exact
    assert all(report[claim].proved for claim in exact)
    assert set_aside(report) == {"Theorem 6.1", "Proof of Theorem 6.1"}


def test_with_no_transmission_the_disease_free_proof_is_still_tested(notebook):
    silent = dict.fromkeys(notebook.BETAS, 0.0)
    report = paper_notebook.run(PAPER, until="Proof of Theorem 6.1", budget=1, **silent)["report"]
    assert report["Proof of Theorem 6.1"].verdict == "holds"


def test_below_the_threshold_the_endemic_results_are_set_aside():
    report = paper_notebook.run(PAPER, p=0.2, rho=10, budget=1)["report"]
    assert set(discrepancies(report)) == {"Equation 2.9", "Equation 3.5", "Equation 5.3"}
    endemic = {"Theorem 5.2", "Theorem 6.2", "Proof of Theorem 6.2", "Section 6", LAST_STEP}
    endemic.add("Definition of V21")
    assert set_aside(report) == endemic | {"Equation 4.6", "Equation 5.6", "Equation 6.5"}


@pytest.mark.parametrize(
    ("name", "value"), [("xi_max", -1.0), ("Lambda", 0), ("mu", 0), ("p", "fast")]
)
def test_the_notebook_refuses_bad_values_by_name(name, value):
    with pytest.raises(ValueError, match=f"{name} is {value!r}"):
        paper_notebook.run(PAPER, **{name: value})
