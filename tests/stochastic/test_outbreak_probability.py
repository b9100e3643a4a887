"""The chance of an outbreak, against generating functions and against the runs that take off."""

import numpy as np
import pytest
from random_models import Draw
from scipy import integrate, optimize, stats

import agemodels as am

ONE_CASE, EVERYONE = {"I": 1}, {"S": 1}


def sir(infectivity, stay, *flows, **options):
    core = [am.Infection("S", "I", {"I": infectivity}, **options), am.Transition("I", "R", stay)]
    return am.Model(["S", "I", "R"], [*core, *flows])


def survival(generating):
    """1 minus the smallest fixed point of a generating function."""
    return optimize.brentq(lambda p: 1 - generating(1 - p) - p, 1e-7, 1, xtol=1e-15)


@pytest.mark.parametrize("unit", [1, 1e-4, 1e6])
@pytest.mark.parametrize(
    ("shape", "chance"), [(0.2, 0.2440417741), (1, 0.6), (2.5, 0.7548776662), (None, 0.8926447536)]
)
def test_one_case_with_r0_of_two_and_a_half(shape, chance, unit):
    stay = stats.gamma(shape, scale=5 * unit / shape) if shape else am.Fixed(5 * unit)
    model = sir(0.5 / unit, stay)
    assert model.outbreak_probability(ONE_CASE, at=EVERYONE) == pytest.approx(chance, abs=1e-9)
    three = model.outbreak_probability({"I": 3}, population=EVERYONE)
    assert three == pytest.approx(1 - (1 - chance) ** 3, abs=1e-9)


@pytest.mark.parametrize(
    ("infectivity", "stay", "generating"),
    [
        (2, stats.gamma(0.01, scale=100), lambda s: (1 + 200 * (1 - s)) ** -0.01),
        (2, stats.uniform(0, 2), lambda s: (1 - np.exp(4 * (s - 1)) + 1e-300) / (4 - 4 * s)),
        (1, stats.levy(), lambda s: np.exp(-np.sqrt(2 - 2 * s))),  # R0 is infinite
        (lambda a: 2 * stats.gamma.pdf(a, 0.5), 0, lambda s: np.exp(2 * (s - 1))),
        (lambda a: 2 / (1 + a) ** 2, 0, lambda s: np.exp(2 * (s - 1))),
        (am.Table([1, 2, 5], [0, 1, 0]), 0, lambda s: np.exp(2 * (s - 1))),
        (lambda a: 3 * a, stats.rayleigh(), lambda s: 1 / (4 - 3 * s)),
        (1, 0, lambda s: 0),
    ],
)
def test_every_form_of_rate(infectivity, stay, generating):
    found = sir(infectivity, stay).outbreak_probability(ONE_CASE, at=EVERYONE)
    assert found == pytest.approx(survival(generating), abs=1e-9)


@pytest.mark.parametrize("r0", [0, 0.5, 1, 1 + 1e-6, 1e4])
@pytest.mark.parametrize("stay", [1, stats.expon()])
def test_near_and_far_from_the_threshold(r0, stay):
    found = sir(r0, stay).outbreak_probability(ONE_CASE, at=EVERYONE)
    assert found == pytest.approx(1 - 1 / max(r0, 1), rel=1e-5, abs=0)


def test_first_cases_have_their_ages():
    model, chance = sir(0.5, am.Fixed(5)), 0.8926447536
    each = integrate.quad(lambda a: -np.expm1(-0.5 * (5 - a) * chance) / 2, 3, 5)[0]
    found = model.outbreak_probability({"I": am.Piecewise([3, 5], [1])}, at=EVERYONE)
    assert found == pytest.approx(1 - (1 - each) ** 2, abs=1e-9)


def test_a_case_that_comes_by_a_state_that_is_not_infected():
    flows = [*sir(2, 1).flows, am.Transition("T", {"I": 0.3, "R": 0.7}, am.Fixed(2))]
    model = am.Model(["S", "T", "I", "R"], flows)
    assert model.outbreak_probability({"T": 1}, at=EVERYONE) == pytest.approx(0.15)
    assert model.outbreak_probability({"R": 1}, at=EVERYONE) == 0


def test_contagion_by_a_feedback_or_an_incidence_and_births():
    by_feedback = am.Transition("S", "I", 4, True, feedback=lambda n: n["I"] / (1 + n["I"]))
    for model in (
        am.Model(["S", "I"], [by_feedback, am.Transition("I", "S", 1)]),
        sir(2, 1, incidence=lambda S, J: 2 * S * J / (1 + J)),
    ):
        assert model.outbreak_probability(ONE_CASE, population=EVERYONE) == pytest.approx(0.75)
    births = am.Model(["A"], [am.Production("A", "A", 4), am.Death(1)])
    assert births.outbreak_probability({"A": 1}) == pytest.approx(0.75)


def test_isolation_at_an_age_on_a_kept_clock():
    flows = [
        am.Infection("S", "I", {"I": 1, "Q": 0.1}),
        am.Transition("I", {"I": 0.4, "Q": 0.6}, am.Fixed(1), keep_age=True),
        am.Death(am.Fixed(4), of=["I", "Q"]),
    ]
    found = am.Model(["S", "I", "Q"], flows).outbreak_probability(ONE_CASE, at=EVERYONE)
    expected = survival(lambda s: 0.4 * np.exp(4 * (s - 1)) + 0.6 * np.exp(1.3 * (s - 1)))
    assert found == pytest.approx(expected, abs=1e-9)


def test_cases_who_keep_the_age_of_the_host():
    """Hosts die at 10, and recover quickly, so the chance falls only in their last weeks."""
    flows = [
        am.Inflow("S", 0.1),
        am.Death(am.Fixed(10)),
        am.Infection("S", "I", {"I": 100}, susceptibility=lambda a: a / 5, keep_age=True),
        am.Transition("I", None, 25),
    ]

    def at_age(age, chance):
        return 4 * chance / (1 + 4 * chance) * -np.expm1(-(25 + 100 * chance) * (10 - age))

    def generating(s):
        return 1 - integrate.quad(lambda a: a / 50 * at_age(a, 1 - s), 0, 10, points=[9, 9.9])[0]

    found = am.Model(["S", "I"], flows).outbreak_probability(ONE_CASE)
    assert found == pytest.approx(at_age(0, survival(generating)), abs=1e-9)


def vector_borne():
    flows = [
        am.Infection("S", "I", {"W": 0.06}, among=["S", "I", "R"]),
        am.Infection("M", "E", {"I": 0.2}, among=["S", "I", "R"]),
        am.Transition("I", "R", stats.gamma(3, scale=2)),
        am.Transition("E", "W", am.Fixed(5)),
        am.Death(0.1, of=["E", "W"]),
    ]
    return am.Model(list("SIRMEW"), flows)


def test_a_vector():
    def host(s):  # from the chance that the line of an infected vector ends
        return (1 + 2 * (1 - s)) ** -3

    def vector(s):
        return 1 - np.exp(-0.5) + np.exp(-0.5) / (1 + 0.6 * (1 - s))

    chance, people = survival(lambda s: host(vector(s))), {"S": 1000, "M": 5000}
    for cases, expected in (({"I": 1}, chance), ({"E": 1}, 1 - vector(1 - chance))):
        found = vector_borne().outbreak_probability(cases, at=people)
        assert found == pytest.approx(expected, abs=1e-9)


def two_towns():
    flows = [
        am.Infection("S", "I", {"I": am.Table([0, 2], [0, 5e-4])}, contact=[[2, 0.2], [0.5, 0.4]]),
        am.Move([[0, 0.3], [am.Piecewise([1, 3], [0.2]), 0]], of="I"),
        am.Transition("I", "R", [stats.weibull_min(2, scale=4), 0.3]),
    ]
    return am.Model(["S", "I", "R"], flows, groups=2)


@pytest.mark.parametrize(
    ("model", "people", "cases"),
    [
        (vector_borne(), {"S": 500, "M": 3000}, {"I": 1}),
        (two_towns(), {"S": [1000, 1200]}, {"I": [0, 1]}),
        (two_towns(), {"S": [1000, 1200]}, {"I": [am.Piecewise([2, 4], [1]), 0]}),
    ],
)
def test_it_is_the_share_of_runs_that_take_off(model, people, cases):
    runs = model.sample(people | cases, [1000], runs=2500, seed=0)
    share = np.mean(runs["R"].reshape(2500, -1).sum(axis=1) > 60)
    assert share == pytest.approx(model.outbreak_probability(cases, at=people), abs=0.03)


def test_random_models_have_outbreaks_just_when_r0_is_above_one():
    found = []
    for seed in range(16):
        draw = Draw(seed, seasons=False, campaigns=False, quantities=False)
        try:
            r0 = draw.model.r0(**draw.setting)
            found.append((r0, draw.model.outbreak_probability({"E": 1}, **draw.setting)))
        except ValueError as refusal:
            assert "could not be computed" not in str(refusal)
    r0, chance = np.transpose(found)
    assert ((chance > 0) == (r0 > 1)).all() and min(sum(r0 > 1), sum(r0 < 1)) >= 3


@pytest.mark.parametrize(
    ("model", "cases", "message"),
    [
        (sir(2, 1), {"I": 0.01}, "whole people"),
        (sir(2, 1), {"S": 99, "I": 1}, "'S', but those people are not infected"),
        (sir(2, 1, saturation=np.tanh), ONE_CASE, "saturation of Infection"),
        (sir(2, 1, am.Pulse("S", "R", 0.5, every=1)), ONE_CASE, r"Pulse\('S', 'R'\) changes with"),
    ],
)
def test_refusals_name_their_cause(model, cases, message):
    with pytest.raises(ValueError, match=message):
        model.outbreak_probability(cases, at=EVERYONE)
