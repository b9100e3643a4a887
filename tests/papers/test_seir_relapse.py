"""The module against reference values, and the notebook against the module and planted errors."""

import numpy as np
import paper_notebook
import pytest
from scipy.integrate import solve_ivp

import agemodels as am
from agemodels import checks
from agemodels.papers import seir_relapse

PAPER = "seir_relapse"
# Computed with SciPy from closed forms, and from the delay equations that the step function β
# gives (DOP853, rtol 1e-13). Good to about 1e-9.
EXAMPLES = [
    ({}, 1.1108096597288881, 3.3920149265820574, 0.013180812119721884),
    ({"A": 0.003, "phi": 0.1}, 0.9971514281410009, 0.938508732696783, -0.00032211336929701735),
]
ENDEMIC = [
    0.18802672876033988,
    0.3634234120031313,
    0.011873205228728907,
    0.12438584203074593,
    0.7821763804627988,
]
DAY_100 = [0.019354786369, 0.0037339062454, 0.01453065397, 1.8515665294, 12.092497959]
PAPER_START = {"S": 2.5, "V": 0.0002, "E": 0.2, "I": am.Piecewise([0, 100], [0.2]), "R": 0.3}


def sizes(state):
    return np.array([state[name] for name in "SVEIR"])


@pytest.mark.parametrize(("symbols", "per_episode", "per_case", "growth"), EXAMPLES)
def test_both_reproduction_numbers_and_the_growth_rate(symbols, per_episode, per_case, growth):
    for relapse_is_new, expected in ((True, per_episode), (False, per_case)):
        chosen = {**symbols, "relapse_is_new": relapse_is_new}
        assert seir_relapse.r0(**chosen) == pytest.approx(expected, rel=1e-12)
        assert seir_relapse.model(**chosen).r0() == pytest.approx(expected, rel=1e-10)
    assert abs(seir_relapse.characteristic(growth, **symbols)) < 1e-12


def test_equilibria():
    free = [0.4909883720930233, 2.211411627906977, 0, 0, 0]
    assert sizes(seir_relapse.disease_free()) == pytest.approx(free, rel=1e-12)
    assert sizes(seir_relapse.endemic()) == pytest.approx(ENDEMIC, rel=1e-12)
    assert seir_relapse.endemic(A=0.003, phi=0.1) is None


def test_the_default_model_is_example_1():
    run = seir_relapse.model().simulate(PAPER_START, 100, rtol=1e-8)
    assert sizes(run.final) == pytest.approx(DAY_100, abs=2e-7)


def test_the_counterexample_to_theorem_4_shows_in_a_plain_ode():
    """With constant rates the model is an ODE, which owes nothing to the engine."""
    A, phi, sigma, delta, beta, mu = 1000.0, 0.03, 2e-4, 1e-4, 0.1575, 20 / 9008

    def f(S):
        return S / (1 + 0.21 * S)

    def rates(t, y):
        S, V, E, I, R = y
        return [
            A - (mu + phi) * S - f(S) * beta * I,
            phi * S - mu * V - sigma * V * beta * I,
            (f(S) + sigma * V) * beta * I - (mu + 0.4) * E,
            0.4 * E + delta * R - (mu + 0.822) * I,
            0.8 * I - (mu + delta) * R,
        ]

    symbols = {"A": A, "phi": phi, "sigma": sigma, "delta": delta, "beta": beta, "f": f}
    star = sizes(seir_relapse.endemic(**symbols))
    assert rates(0, star) == pytest.approx([0] * 5, abs=1e-9)
    jacobian = np.transpose([np.imag(rates(0, star + 1e-20j * e)) / 1e-20 for e in np.eye(5)])
    root = max(np.linalg.eigvals(jacobian), key=np.real)
    assert root.real > 1e-3
    assert abs(seir_relapse.characteristic(root, "endemic", **symbols)) < 1e-8
    I = solve_ivp(rates, (0, 1500), star * [1, 1, 1.01, 1, 1], t_eval=range(1500), rtol=1e-8).y[3]
    assert np.ptp(I[-200:]) > 10 * np.ptp(I[100:300])


def test_cholera_without_saturation_or_age_is_an_ode():
    constants = {"beta_1": 3e-4, "beta_2": 1e6, "xi": 2.0, "gamma": 0.2, "delta_p": 0.3}
    model = seir_relapse.cholera(alpha=0.0, k=1e11, **constants)

    def rates(t, y):
        S, V, I, P = y
        pressure = 3e-4 * I + 1e-5 * P
        return [
            2 - 0.006 * S - S * pressure,
            0.004 * S - 0.002 * V - 0.3 * V * pressure,
            (S + 0.3 * V) * pressure - 0.202 * I,
            2 * I - 0.3 * P,
        ]

    expected = solve_ivp(rates, (0, 60), [900, 90, 10, 0], rtol=1e-10, atol=1e-10).y[:, -1]
    run = model.simulate({"S": 900, "V": 90, "I": am.Piecewise([0, 5], [2])}, 60)
    assert [run[name][-1] for name in "SVIP"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: seir_relapse.r0(psi=0.1), TypeError, "psi"),
        (lambda: seir_relapse.r0(phi=-0.1), ValueError, "negative"),
        (lambda: seir_relapse.r0(mu=0.0), ValueError, "mu > 0"),
        (lambda: seir_relapse.characteristic(-1.0), ValueError, "diverge"),
        (lambda: seir_relapse.characteristic(0.0, "endemic", A=1e-4), ValueError, "no endemic"),
        (lambda: paper_notebook.run(PAPER, omega=0.0), ValueError, "omega must be positive"),
        (lambda: paper_notebook.run(PAPER, beta=[0.1]), ValueError, "one entry more"),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.fixture
def notebook():
    return paper_notebook.default_run(PAPER)


def discrepancies(report):
    faulty = (claim for claim in report if claim.verdict not in ("holds", "not applicable"))
    return {claim.id: (claim.verdict, claim.severity) for claim in faulty}


def test_the_verdicts_do_not_need_a_lucky_search(notebook):
    assert not notebook["search"].found
    assert notebook["report"].tally()["not applicable"] == 0
    assert discrepancies(notebook["report"]) == {
        "Theorem 4": ("corrected", "result"),
        "Proposition 4": ("corrected", "result"),
        "Equation 36": ("corrected", "proof"),
        "Equation 46": ("corrected", "proof"),
        "Proof of Theorem 6, last step": ("corrected", "proof"),
        "Figure 1": ("corrected", "example"),
        "Section 5": ("corrected", "example"),
        "Equation 1b": ("corrected", "misprint"),
    }


def test_the_module_agrees_with_the_notebook(notebook):
    names = ["A", "phi", "mu", "delta", "gamma", "rho", "omega", "sigma", "beta", "f", "g"]
    z = 0.02 + 0.1j
    for p in [notebook[name] for name in ("example_1", "general", "covered", "counter")]:
        symbols = {name: getattr(p, name) for name in names}
        G = notebook["linearise"](p)[0](z)
        if p is notebook["general"]:
            F = notebook["derived"].value(notebook["F_38"], z)
            assert seir_relapse.characteristic(z, **symbols) == pytest.approx(F - 1, rel=1e-8)
        assert seir_relapse.characteristic(z, "endemic", **symbols) == pytest.approx(
            G - 1, rel=1e-7
        )
        assert sizes(seir_relapse.endemic(**symbols)) == pytest.approx(
            sizes(notebook["endemic"](p))
        )
        models = seir_relapse.model(**symbols), notebook["build"](p)
        ours, theirs = (sizes(model.simulate(PAPER_START, 5).final) for model in models)
        assert ours == pytest.approx(theirs, rel=1e-4)


@pytest.mark.parametrize("form", ["as printed", "repaired"])
def test_the_cholera_model_agrees_with_the_notebook(notebook, form):
    run = seir_relapse.cholera(as_printed=form == "as printed").simulate(notebook["arrival"], 200)
    for name in "SVIRP":
        assert run[name] == pytest.approx(notebook["epidemics"][form][name], rel=1e-5)


def test_the_cholera_r0_is_the_sum_of_two_routes():
    p = seir_relapse.cholera.__kwdefaults__
    rates = [p[name] for name in ("beta_1", "beta_2", "xi", "gamma", "delta_p")]
    grid = checks.AgeGrid(20, checks.breakpoints(*rates), width=1)
    beta_1, beta_2, xi, gamma, delta_p = (rate(grid.ages) for rate in rates)
    people, bacteria = np.exp(-grid.cumulative([p["mu"] + gamma, delta_p]))
    water = grid.integrate(xi * people) * grid.integrate(beta_2 * bacteria) / p["k"]
    exposed = p["A"] / (p["mu"] + p["phi"]) * (1 + p["sigma"] * p["phi"] / p["mu"])
    expected = exposed * (grid.integrate(beta_1 * people) + water)
    assert seir_relapse.cholera().r0() == pytest.approx(expected, rel=1e-8)


@pytest.fixture
def cycle_found_once(notebook, monkeypatch):
    """The counterexample's cycle takes seconds, and neither a verdict nor `-p` touches it."""
    cycle = notebook["cycle"]
    monkeypatch.setattr(am.Model, "cycle", lambda model, run: cycle)


def test_the_counterexample_against_values_computed_without_the_package(notebook):
    assert notebook["counter_model"].r0() == pytest.approx(16.996108, abs=1e-6)
    root = notebook["counter_roots"][0]
    assert (root.real, abs(root.imag)) == pytest.approx((0.00387434, 0.05901680), abs=1e-8)
    cycle = notebook["cycle"]
    assert cycle.period == pytest.approx(98.906, abs=5e-4)
    assert (notebook["fewest"], notebook["most"]) == pytest.approx((1098.83, 1453.57), abs=0.005)


def test_the_cycle_attracts_at_the_pace_of_its_largest_multiplier(notebook):
    model, cycle = notebook["counter_model"], notebook["cycle"]
    start = {name: cycle.run[name][0] for name in "SVER"}
    start["I"] = lambda ages: cycle.run.final.density("I", ages)
    start["R"] += 100
    run = model.simulate(start, cycle.period * np.array([10, 11]), rtol=1e-8)
    excess = sum(run[name] - cycle.run[name][0] for name in "SVEIR")
    assert cycle.stable
    assert cycle.multipliers(1) == pytest.approx([excess[1] / excess[0]], abs=0.005)


def test_the_search_refutes_theorem_4_with_the_papers_own_beta(notebook):
    def margin(k_f, **rates):
        states = seir_relapse.model(f=lambda S: S / (1 + k_f * S), **rates).endemic()
        return checks.stability_margin(states[0].eigenvalues(6)) if states else None

    found = checks.counterexample(margin, notebook["box"], budget=400, seed=0)
    assert found.found
    rates = dict(found.parameters)
    k = rates.pop("k_f")
    S = seir_relapse.endemic(f=lambda S: S / (1 + k * S), **rates)["S"]
    assert 1 / (1 + k * S) ** 2 < rates["sigma"]


@pytest.mark.parametrize(
    ("claim", "old", "new"),
    [
        ("Proposition 1", "np.exp(-p.mu * t)", "np.exp(-0.99 * p.mu * t)"),
        ("Proposition 4", "+ steepest(rate)) * M", "+ steepest(rate)) * M / 10"),
        ("Proposition 4", ".max() + p.omega + p.delta", ".max()"),
        ("Theorem 1", "return M * ((inflow", "return M / 10000 * ((inflow"),
        ("Theorem 1", "return M * ((inflow", "return M / 10 * ((inflow"),
        ("Theorem 1", "np.exp(-p.mu * run.t[1:])", "np.exp(-1.01 * p.mu * run.t[1:])"),
        ("Equation 34", "δ / (λ + μ + δ)", "δ / (λ + δ)"),
        ("Equation 34", """ * derived["g'"](0)""", ""),
        ("Equation 27", "(p.mu + p.sigma * L)\n", "(p.mu + L)\n"),
        ("Equation 36", "c * S * V.diff(S, 2)", "2 * c * S * V.diff(S, 2)"),
        ("Equation 38", "ω / (λ + μ + ω)", "ω / (μ + ω)"),
        ("Equation 44", '"beta", endemic=True)', '"beta")'),
        ("Cross-check", ' * checks.slope(p.g, star["i0"] * p.psi)', ""),
        ("Equation 44", "(f + V * df) * L", "f * L"),
        ("Theorem 4", "(f + V * df) * L", "V * df * L"),
        ("Theorem 6", "(p.mu + p.delta) * L2 + L3", "(p.mu + p.delta) * L2"),
        ("Proof of Theorem 6", "(p.delta / (p.mu + p.delta) * L2", "(L2"),
        ("Proof of Theorem 6", " - h(S / V)", ""),
        ("Section 5, Euler's method", "(p.mu + p.gamma + p.rho)) * i", "(p.mu + p.gamma)) * i"),
        ("Figure 3", "border[0] / example_1.sigma", "border[0] / example_1.sigma**2"),
    ],
)
@pytest.mark.usefixtures("cycle_found_once")
def test_an_error_planted_in_the_notebook_turns_its_verdict(claim, old, new):
    direct = claim != "Theorem 4"  # whose evidence is gathered in the cells between
    assert paper_notebook.planted(PAPER, old, new, claim, skip_between=direct).verdict == "failed"


def test_theorem_4_is_disproved_and_the_enclosures_hold_the_reference_root(notebook):
    assert notebook["report"]["Theorem 4"].proved
    assert abs(notebook["guess"] - (0.00387434 + 0.05901680j)) < notebook["radius"]
    r0 = notebook["left_of_33"](notebook["exact"].A / (20 / 9008 + 0.03))
    assert float(r0.a) == pytest.approx(16.996108, abs=1e-6)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("complex(np.round(counter_roots[0], 6))", "complex(np.round(counter_roots[0], 6)) + 2e-5"),
        ('iv.mpf(["-1e-5", "1e-5"])', 'iv.mpf(["1e-5", "2e-5"])'),
        ('k=iv.mpf("0.21")', 'k=iv.mpf("0.210001")'),
    ],
    ids=["a circle beside the root", "an interval beside the equilibrium", "another model"],
)
@pytest.mark.usefixtures("cycle_found_once")
def test_an_enclosure_that_misses_proves_nothing(old, new):
    row = paper_notebook.planted(PAPER, old, new, "Theorem 4")
    assert (row.verdict, row.proved) == ("failed", False)


def test_figure_1_follows_the_printed_numbers():
    old = '0.41, "E": 0.0116, "i(0)": 0.1, "decay of i": 0.82, "R": 0.7647'
    new = '0.36, "E": 0.0119, "i(0)": 0.1, "decay of i": 0.82, "R": 0.7822'
    assert paper_notebook.planted(PAPER, old, new, "Figure 1").verdict == "holds"


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (
            {"A": 1000.0, "phi": 0.03, "sigma": 2e-4, "delta": 1e-4, "f_saturation": 0.21},
            {"Theorem 4": "corrected", "Equation 46": "corrected", "Theorem 6": "not applicable"},
        ),
        ({"phi": 0.0}, {"Theorem 4": "holds", "Equation 44": "holds", "Theorem 6": "holds"}),
        ({"delta": 0.0125}, {"Theorem 4": "not applicable", "Theorem 5": "holds"}),
        ({"gamma": 0.0, "rho": 0.0}, {"Theorem 4": "holds", "Theorem 5": "not applicable"}),
    ],
)
@pytest.mark.usefixtures("cycle_found_once")
def test_verdicts_speak_of_the_readers_values(values, expected):
    report = paper_notebook.run(PAPER, until="Proof of Theorem 6", budget=8, **values)["report"]
    assert {claim: report[claim].verdict for claim in expected} == expected
    assert report.tally()["failed"] == 0
