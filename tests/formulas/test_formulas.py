"""`Model.formulas` against formulas derived by hand."""

import itertools
import re

import numpy as np
import pytest
import sympy
from scipy import integrate, stats

import agemodels as am
from agemodels.checks import identical

Lambda, mu, beta, gamma, sigma, lam = sympy.symbols("Lambda mu beta gamma sigma lambda")
VITAL = [am.Inflow("S", 20, label=r"\Lambda"), am.Death(0.02, label=r"\mu")]
RISING = am.Table([0, 2], [1e-3, 3e-3])


def formulas(compartments, *flows):
    return am.Model(list(compartments), [*VITAL, *flows]).formulas()


def test_seir_reads_as_in_a_textbook():
    f = formulas(
        "SEI",
        am.Infection("S", "E", {"I": 1e-3}, label=r"\beta"),
        am.Transition("E", "I", 0.3, label=r"\sigma"),
        am.Transition("I", None, 0.1, label=r"\gamma"),
    )
    S, J, latent, ill = f["S^*"], f["J^*"], lam + mu + sigma, lam + mu + gamma
    assert f.r0 == Lambda * beta * sigma / (mu * (mu + sigma) * (mu + gamma))
    assert f.disease_free == {"S": Lambda / mu, "E": 0, "I": 0}
    assert f.characteristic() == (lam + mu) * (latent * ill - beta * sigma * Lambda / mu)
    assert f.characteristic(True) == (lam + mu + J) * latent * ill - beta * sigma * S * (lam + mu)
    assert f.equilibrium[0].args == (S * (mu + J), Lambda)


def test_infection_age_with_an_incidence_and_a_saturation():
    incidence, saturation = lambda S, J: S * J / (1 + J), lambda u: 2 * u / (1 + u)
    f = formulas("SI", am.Infection("S", "I", {"I": RISING}, incidence, saturation))
    K, at = f.transform("I", "beta"), (f["S^*"], f["J^*"])
    assert f.r0 == f["f_J"](Lambda / mu, 0) * f["g'"](0) * K(0)
    saturated = f.transform("I", r"\beta", endemic=True)(lam)
    by_hand = lam + mu + f["f_S"](*at) - (lam + mu) * f["f_J"](*at) * saturated
    assert identical(by_hand, f.characteristic(endemic=True))
    z = 0.1 + 0.7j
    exact = integrate.quad(lambda a: RISING(a) * np.exp(-(0.02 + z) * a), 0, 2, complex_func=True)
    tail = 3e-3 * np.exp(-(0.02 + z) * 2) / (0.02 + z)
    assert f.value(K(lam), z) == pytest.approx(exact[0] + tail, rel=1e-10)


@pytest.mark.parametrize("is_new", [False, True])
@pytest.mark.parametrize("relapse", [0.05, 0])
def test_relapse_counts_as_declared_and_a_label_outlasts_a_rate_of_0(is_new, relapse):
    f = formulas(
        "SIR",
        am.Infection("S", "I", {"I": 1e-3}, label=r"\beta"),
        am.Transition("I", "R", 0.1, label=r"\gamma"),
        am.Transition("R", "I", relapse, is_new, label=r"\sigma"),
    )
    direct, again = beta * Lambda / mu / (mu + gamma), gamma * sigma / (mu + gamma) / (mu + sigma)
    assert identical(direct + again if is_new else direct / (1 - again), f.r0)


def test_a_closed_population_with_a_delay():
    flows = [
        am.Infection("S", "I", {"I": 0.5}, among=[*"SIR"], label=r"\beta"),
        am.Transition("I", "R", 0.1, label=r"\gamma"),
        am.Transition("R", "S", am.Fixed(10)),
    ]
    f = am.Model([*"SIR"], flows).formulas()
    assert f.r0 == beta / gamma
    assert f.value(f.transform("R", "tau")(lam), 0.3j) == pytest.approx(np.exp(-3j))
    assert f.value(f.disease_free["S"], at={"S": 90, "I": 10}) == pytest.approx(100)
    with pytest.raises(ValueError, match="needs the population"):
        f.value(f.disease_free["S"])


def test_a_population_that_only_gives_birth_has_the_euler_lotka_equation():
    flows = [am.Production("N", "N", am.Piecewise([15, 45], [0.05])), am.Death(stats.lomax(1.5))]
    model = am.Model(["N"], flows)
    f = model.formulas()
    assert f.characteristic() == 1 - f["K_1"](lam)
    assert f.value(f.r0) == pytest.approx(0.1 * (16**-0.5 - 46**-0.5), rel=1e-9)


def several_hosts(links):
    """Hosts Sk with cases Ik, where Ij infects Sk for each (k, j) in `links`."""
    hosts, flows = sorted({k for k, _ in links}), [am.Death(0.5)]
    for k in hosts:
        by = {f"I{j}": 0.1 + k * k + j / (1 + k) for host, j in links if host == k}
        flows += [am.Inflow(f"S{k}", 1 + k), am.Infection(f"S{k}", f"I{k}", by)]
    return am.Model([f"{c}{k}" for c in "SI" for k in hosts], flows)


@pytest.mark.parametrize(
    ("links", "form"),
    [
        ([(0, 0), (1, 1), (1, 0)], "Max"),
        ([(0, 1), (1, 2), (2, 0)], "(1/3)"),
        ([(0, 0), (0, 1), (1, 0)], "sqrt"),
        ([(0, 0), (0, 1), (1, 0), (0, 2), (2, 0)], "sqrt"),
        (list(itertools.product(range(3), repeat=2)), "SpectralRadius(Matrix"),
    ],
)
def test_r0_of_several_types_has_a_closed_form_or_holds_the_matrix(links, form):
    model = several_hosts(links)
    f = model.formulas()
    assert form in str(f.r0) and f._repr_latex_()
    assert f.value(f.r0) == pytest.approx(model.r0(), rel=1e-12)
    assert f.value(f.next_generation) == pytest.approx(model.next_generation(), rel=1e-12)


def test_a_determinant_too_long_to_read_is_left_as_a_matrix():
    model = several_hosts(list(itertools.product(range(4), repeat=2)))
    f, [endemic] = model.formulas(), model.endemic()
    characteristic, root = f.characteristic(endemic=True), endemic.eigenvalues(8)[-1]
    assert characteristic.has(sympy.Determinant) and f._repr_latex_()
    at_root, nearby = (abs(f.value(characteristic, z, endemic)) for z in (root, 1.01 * root))
    assert at_root < 1e-8 * nearby
    assert f.value(f.equilibrium, at=endemic) == pytest.approx(0, abs=1e-9)


def test_no_two_things_share_a_name():
    f = am.Model(
        ["T", "T*", "free virus"],
        [
            am.Inflow("T", 10, label=r"\lambda"),
            am.Death(0.1, of="T", label=r"\mu"),
            am.Death(0.5, of="T*"),
            am.Death(0.5, of="free virus"),
            am.Infection("T", "T*", {"free virus": 0.01}, label="k"),
            am.Production("T*", "free virus", RISING, label="K_1(a)"),
        ],
    ).formulas()
    assert f.lam.name == "z"
    assert f.r0 == f["k"] * lam * f["K_2"](0) / (mu * f["mu_2"])


@pytest.mark.parametrize("other", [(0, r"\gamma_1"), (0.3, r"\gamma_{1}"), (am.Fixed(3), "γ_1")])
def test_two_rates_with_one_label_keep_their_own_values(other):
    exits = [am.Death(rate, of="I", label=label) for rate, label in [(0.1, r"\gamma_1"), other]]
    model = am.Model(["S", "I"], [*VITAL, am.Infection("S", "I", {"I": 1e-3}), *exits])
    f = model.formulas()
    assert f.value(f.r0) == pytest.approx(model.r0(), rel=1e-10)


@pytest.mark.parametrize(
    ("flow", "cause"),
    [
        (am.Death(1, feedback=lambda n: n["I"]), "feedback=, which Death has"),
        (am.Death(1, forcing=np.exp), "forcing=, which Death has"),
        (am.Pulse("S", None, 0.5, every=1), "Pulse"),
        (am.Transition("I", "S", 1, keep_age=True), "keep_age="),
        (
            am.Infection("S", "I", {"I": 1}, contact=np.eye(2), bands=[0, 5], keep_age=True),
            "bands=",
        ),
        (am.Infection("S", "I", {"I": 1}, lambda S, J: S * (J + 1)), "not 0 at J = 0"),
        (am.Infection("S", None, {"S": 1}), "among the healthy"),
        (am.Inflow("I", 1), "no disease-free state"),
    ],
)
def test_what_is_not_covered_is_refused_by_name(flow, cause):
    with pytest.raises(ValueError, match=cause):
        formulas("SI", am.Infection("S", "I", {"I": 1}), flow)


def test_one_group_is_covered_and_two_are_not():
    def model(n):
        infection = am.Infection("S", "I", {"I": [RISING] * n}, contact=np.full((n, n), 0.5))
        flows = [am.Inflow("S", [3] * n, label="b"), am.Death([0.1] * n, label=r"\mu"), infection]
        return am.Model(["S", "I"], flows, groups=n)

    f = model(1).formulas()
    assert f.r0 == f["c"] * f["b"] / mu * f["K_1"](0)
    assert f.value(f.r0) == pytest.approx(model(1).r0(), rel=1e-10)
    with pytest.raises(ValueError, match="several groups"):
        model(2).formulas()


def test_a_value_that_does_not_exist_is_refused():
    f = formulas("SI", am.Infection("S", "I", {"I": lambda a: 1 / (1 + a)}))
    for arguments, message in [
        ((f["S^*"],), "needs an equilibrium"),
        ((sympy.Symbol("Mu"),), "mu"),
        ((1 / lam,), "infinite"),
        ((f["K_1"](lam), -1), "diverges"),
    ]:
        with pytest.raises(ValueError, match=message):
            f.value(*arguments)


def test_the_typeset_formulas_define_every_integral_that_they_hold():
    leak = am.Infection("V", "I", {"I": RISING}, saturation=np.tanh, susceptibility=RISING)
    latex = formulas("SVI", am.Transition("S", "V", 0.1), leak)._repr_latex_()
    used = set(re.findall(r"[KGH]_\{\d+\}", latex))
    assert {name[0] for name in used} == set("KGH")
    assert used == set(re.findall(r"^([KGH]_\{\d+\})\([^=]*\) &= \\int", latex, re.M))
    assert latex.count("{") == latex.count("}")
