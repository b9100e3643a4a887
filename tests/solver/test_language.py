"""Each feature of the language, alone and combined, keeps the promise of `rtol`."""

import math
from functools import cache

import numpy as np
import pytest
from grid_reference import reference, simulate_strictly, sizes, worst
from numpy.testing import assert_allclose
from ode_reference import solve_ode
from scipy import special, stats

import agemodels as am
from agemodels import Death, Fixed, Infection, Inflow, Piecewise, Production, Table, Transition

TIMES = np.arange(0.5, 9)
BETA = Piecewise([0, 1, 4], [0.004, 0.012])
SEED = Piecewise([0, 2], [lambda a: 3 - a])
START = {"S": 70, "V": Table([0, 3], [15, 0]), "I": SEED}
CONTACT = [[1.2, 0.3], [0.6, 0.5]]
LOCKDOWN = Piecewise([0, 3, 6, math.inf], [1, 0.2, 0.7])


def seasons(t):
    return 1 + 0.5 * math.sin(t)


def fading(a):
    return 1 - 0.9 * math.exp(-a / 3)


def saturating(s, j):
    return s * j / (1 + 2 * j) if j > 0 else 0


def crowding(u):
    return u / math.sqrt(1 + 0.05 * u)


def case(*extra, groups=None, start=START, recovery=0.25, to="R", waning=0.1, **infection):
    """An SVIR model with one or more features switched on, and its initial state."""
    flows = [
        Inflow("S", 2),
        Death(0.02),
        Transition("S", "V", 0.1),
        Transition("V", "S", waning),
        Infection("S", "I", **{"by": {"I": BETA}} | infection),
        Transition("I", to, recovery),
    ]
    return am.Model(list("SVIR"), [*flows, *extra], groups), start


PAIR = {"groups": 2, "start": {"S": [70, 40], "V": [0, START["V"]], "I": [SEED, 0]}}
CASES = {
    "piecewise": case(),
    "table and function": case(by={"I": Table([0, 2, 5], [0, 0.02, 0.001])}, waning=fading),
    "steps": case(recovery=Table([0, 2, 3], [0.1, 0.6, 0.3], steps=True)),
    "hidden jump": case(by={"I": lambda a: 0.012 if 1 <= a < 4 else 0.002}),
    "competing waits": case(Death(stats.weibull_min(2, scale=8), "I"), recovery=stats.gamma(3)),
    "shares": case(to={"R": 0.5, "S": 0.3, None: 0.2}),
    "fixed": case(Transition("R", "S", Fixed(2)), recovery=Fixed(3)),
    "fixed cohorts": case(
        Transition("R", "I", Fixed(2)),
        recovery=Fixed(3),
        to={"R": 0.4, "V": 0.6},
        start={"S": 90, "I": 5},
    ),
    "age cut-off": case(Transition("I", None, Fixed(3))),
    "clock reset": case(Transition("V", "V", 0.3), waning=stats.gamma(3)),
    "shedding": case(Production("I", "R", fading), by={"I": BETA, "R": 0.002}),
    "births": case(Production("V", {"S": 0.7, "V": 0.3}, Piecewise([1, 3], [0.4]))),
    "incidence": case(incidence=saturating),
    "outside infection": case(incidence=lambda s, j: s * (j + 0.01), start={"S": 90}),
    "saturation": case(saturation=crowding),
    "leaky vaccine": case(Infection("V", "I", {"I": BETA}, susceptibility=fading)),
    "susceptibility step": case(susceptibility=Piecewise([2, math.inf], [1])),
    "susceptibility and incidence": case(susceptibility=fading, incidence=saturating),
    "among": case(Death(0.2, "I"), by={"I": 0.8}, among=["S", "V", "I"]),
    "seasons": case(Inflow("V", 3, forcing=seasons), forcing=seasons),
    "lockdown": case(forcing=LOCKDOWN),
    "hidden lockdown": case(forcing=lambda t: 0.2 if t >= 3 else 1),
    "forced hazards": case(
        Transition("I", "V", stats.gamma(2, scale=3), forcing=seasons),
        Death(0.1, forcing=LOCKDOWN),
        Production("I", "S", fading, forcing=LOCKDOWN),
    ),
    "contact": case(contact=CONTACT, recovery=[0.2, stats.gamma(3)], **PAIR),
    "contact among": case(by={"I": [0.5, fading]}, contact=CONTACT, among=list("SVIR"), **PAIR),
    "matrix": case(by={"I": [[BETA, 0.003], [Table([0, 4], [0.01, 0]), 0]]}, **PAIR),
    "everything": case(
        Infection(
            "V", "I", {"I": BETA, "R": 0.001}, susceptibility=[fading, 0.3], forcing=LOCKDOWN
        ),
        Transition("R", "S", [Fixed(2), Fixed(3)]),
        Production("R", "V", Piecewise([1, 2], [0.3]), forcing=seasons),
        by={"I": [Piecewise([0, 1, 4], [0.5, 1.5]), fading]},
        incidence=[saturating, None],
        saturation=crowding,
        susceptibility=fading,
        contact=CONTACT,
        among=list("SVIR"),
        forcing=[seasons, LOCKDOWN],
        recovery=stats.gamma(3),
        to={"R": [0.7, 0.5], "V": [0.3, 0.4], None: [0, 0.1]},
        waning=stats.weibull_min(2, scale=5),
        **PAIR,
    ),
}


@cache
def expected(name):
    exact, doubt = reference(*CASES[name], TIMES)
    assert worst(exact + doubt, exact) < 3e-10, "the reference itself is too rough"
    return exact


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
def test_feature_against_a_fine_grid(name, rtol):
    model, start = CASES[name]
    run = simulate_strictly(model, start, TIMES, rtol)
    assert worst(sizes(run, model), expected(name)) <= rtol


@pytest.mark.parametrize("name", ["fixed cohorts", "saturation", "forced hazards", "everything"])
def test_a_restart_continues_the_solution(name):
    model, start = CASES[name]
    halfway = simulate_strictly(model, start, 3.7, 1e-7).final
    run = simulate_strictly(model, halfway, TIMES[4:] - 3.7, 1e-7)
    assert worst(sizes(run, model), expected(name)[4:]) <= 1e-6


def test_forced_groups_with_gamma_stages_reduce_to_odes():
    """gamma(2) is two stages in a row, and the weight exp(-a) a copy of them that decays."""
    contact, times = np.array(CONTACT), np.linspace(0, 60, 38)

    def derivative(t, y):
        s, first, second, fresh_first, fresh_second, r = y.reshape(6, 2)
        pressure = contact @ (3 * (fresh_first + fresh_second) / (s + first + second + r))
        new = seasons(t) * s * pressure / (1 + 2 * pressure)
        stages = [new - first / 2, (first - second) / 2]
        copies = [new - 1.5 * fresh_first, fresh_first / 2 - 1.5 * fresh_second]
        return np.ravel([0.1 * r - new, *stages, *copies, 0.4 * second - 0.1 * r])

    by = {"I": lambda a: 3 * math.exp(-a)}
    flows = [
        Infection("S", "I", by, saturating, contact=contact, among=list("SIR"), forcing=seasons),
        Transition("I", {"R": 0.8, None: 0.2}, stats.gamma(2, scale=2)),
        Transition("R", "S", 0.1),
    ]
    model = am.Model(list("SIR"), flows, 2)
    y = solve_ode(derivative, [99, 50, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0], times).T.reshape(-1, 6, 2)
    run = simulate_strictly(model, {"S": [99, 50], "I": [1, 0]}, times, 1e-9)
    assert worst(sizes(run, model), np.stack([y[:, 0], y[:, 1] + y[:, 2], y[:, 5]], 1)) <= 1e-9


def test_fixed_durations_that_fit_no_grid():
    """A cohort passes through A and B, and all who are fed into A follow it."""
    flows = [
        Inflow("A", 2),
        Transition("A", "B", Fixed(math.pi)),
        Transition("B", "C", Fixed(2**0.5)),
    ]
    model, t = am.Model(list("ABC"), flows), np.linspace(0, 10, 57)
    past = [(t >= age) * (7 + 2 * (t - age)) for age in (0, math.pi, math.pi + 2**0.5)]
    run = simulate_strictly(model, {"A": 7}, t, 1e-9)
    assert worst(sizes(run, model)[..., 0], -np.diff([*past, 0 * t], axis=0).T) <= 1e-9


def test_births_from_a_cohort_follow_the_renewal_series():
    """Each of n generations adds a gamma(2n) delay, and so the births up to t are a known sum."""
    model = am.Model(["N"], [Production("N", "N", lambda a: 1.5 * stats.gamma(2).pdf(a))])
    t, n = np.linspace(0, 15, 23), np.arange(1, 80)[:, None]
    exact = 1 + np.sum(1.5**n * special.gammainc(2 * n, t), axis=0)
    assert worst(simulate_strictly(model, {"N": 1}, t, 1e-9)["N"], exact) <= 1e-9


def test_forcing_that_starts_between_steps_scales_a_hazard_by_age():
    """From the time e, the hazard 2a/9 of a cohort is tripled."""
    forcing = Piecewise([0, math.e, math.inf], [1, 3])
    model = am.Model(["A"], [Death(stats.weibull_min(2, scale=3), forcing=forcing)])
    t = np.linspace(0, 6, 20)
    exact = np.exp(-(t**2 + 2 * np.maximum(t**2 - math.e**2, 0)) / 9)
    assert worst(simulate_strictly(model, {"A": 1}, t, 1e-9)["A"], exact) <= 1e-9


def test_a_short_campaign_in_a_long_run_is_not_stepped_over():
    campaign = Transition("S", "V", 2, forcing=Piecewise([700.3, 700.8], [1]))
    run = simulate_strictly(am.Model(["S", "V"], [campaign]), {"S": 1}, 2000)
    assert run["S"][-1] == pytest.approx(math.exp(-1), abs=1e-6)


def sir(beta, recovery=0.25):
    return am.Model(list("SIR"), [Infection("S", "I", {"I": beta}), Transition("I", "R", recovery)])


@pytest.mark.parametrize("people", [1, 1e9])
@pytest.mark.parametrize("r0", [1, 2.5])
def test_any_population_obeys_the_final_size_law(people, r0):
    model = sir(r0 / 4 / people, stats.gamma(4))
    run = simulate_strictly(model, {"S": 0.99 * people, "I": 0.01 * people}, 700)
    escaped = -special.lambertw(-0.99 * r0 * math.exp(-r0)).real / r0
    assert run["S"][-1] / people == pytest.approx(escaped, abs=1e-6)


def test_no_infection_arises_from_nothing():
    run = simulate_strictly(sir(Piecewise([1, 5], [0.1])), {"S": 1000}, 500)
    assert not run["I"].any()
    assert_allclose(run["S"], 1000, rtol=1e-12)


def test_rates_a_million_fold_apart():
    def derivative(t, y):
        s, e, i = y
        return [1 - 0.002 * s * i - 0.001 * s, 0.002 * s * i - 1000 * e, 1000 * e - 0.25 * i]

    flows = [
        Inflow("S", 1),
        Death(0.001, "S"),
        Infection("S", "E", {"I": 0.002}),
        Transition("E", "I", 1000),
        Transition("I", None, 0.25),
    ]
    model, times = am.Model(list("SEI"), flows), np.linspace(0, 100, 101)
    run = simulate_strictly(model, {"S": 300, "I": 1}, times)
    assert (
        worst(sizes(run, model)[..., 0], solve_ode(derivative, [300, 0, 1], times, "LSODA").T)
        <= 1e-6
    )


def test_a_second_wave_rises_from_a_deep_trough():
    def derivative(t, y):
        s, log_i = y
        return [2e-4 * (1 - s) - 2 * s * math.exp(min(log_i, 0)), 2 * s - 0.25 - 2e-4]

    flows = [Inflow("S", 2e-4), Death(2e-4), Infection("S", "I", {"I": 2}), Death(0.25, "I")]
    times = np.linspace(0, 1600, 1601)
    s, log_i = solve_ode(derivative, [1, math.log(1e-6)], times)
    assert log_i.min() < math.log(1e-35) and log_i[1000:].max() > math.log(1e-2)
    model = am.Model(["S", "I"], flows)
    run = simulate_strictly(model, {"S": 1, "I": 1e-6}, times)
    assert worst(sizes(run, model)[..., 0], np.column_stack([s, np.exp(log_i)])) <= 1e-6
