"""R0, the next-generation matrix and the growth rate, against closed forms."""

import math
import pickle

import numpy as np
import pytest
from analysis_models import backward, closed, sir
from scipy import integrate, optimize, special, stats

import agemodels as am
from agemodels.papers import seir_relapse, sivs_multigroup

EVERYONE = {"S": 1.0}


def exactly(value, rel=1e-10):
    return pytest.approx(value, rel=rel, abs=0)


# Reference values here and below: SciPy on closed forms, ODE chains and delay equations.
@pytest.mark.parametrize(
    ("A", "phi", "printed", "lifetime", "growth"),
    [
        (0.006, 0.01, 1.1108096597288881, 3.3920149265820574, 0.013180812119721884),
        (0.003, 0.1, 0.9971514281410009, 0.938508732696783, -0.00032211336929701735),
    ],
)
def test_relapse_counted_either_way(A, phi, printed, lifetime, growth):
    for is_new, r0 in ((True, printed), (False, lifetime)):
        model = seir_relapse.model(A=A, phi=phi, relapse_is_new=is_new)
        assert model.r0() == exactly(r0)
        assert model.growth_rate() == exactly(growth)


@pytest.mark.parametrize(
    ("B", "a_max", "r0"),
    [(9, 10, 0.3858216881536759), (7, 10, 1.3431532721223496), (8, math.inf, 159.22007125234532)],
)
def test_multigroup_reference(B, a_max, r0):
    assert sivs_multigroup.model(B=B, a_max=a_max).r0() == exactly(r0)


def test_backward_reference():
    assert backward().r0() == exactly(0.7996953541507997)


@pytest.mark.parametrize(
    "period",
    [
        stats.gamma(0.4, scale=9),
        stats.lognorm(1.5, scale=3),
        stats.uniform(2, 5),
        stats.lomax(1.2),
        stats.weibull_min(8, scale=5),
    ],
    ids=lambda period: period.dist.name,
)
def test_r0_is_beta_times_the_mean_period(period):
    assert closed(0.7, period).r0(EVERYONE) == exactly(0.7 * period.mean())


@pytest.mark.parametrize("beta", [0.02, 0.19, 0.5, 300.0])
@pytest.mark.parametrize(
    ("period", "transform"),
    [
        (stats.gamma(2.5, scale=2), lambda z: (1 + 2 * z) ** -2.5),
        (am.Fixed(5), lambda z: math.exp(-5 * z)),
        (stats.expon(scale=5), lambda z: 1 / (1 + 5 * z)),
    ],
    ids=["gamma", "fixed", "exponential"],
)
def test_growth_rate_solves_the_euler_lotka_equation(beta, period, transform):
    z = closed(beta, period).growth_rate(EVERYONE)
    assert beta * (1 - transform(z)) / z == exactly(1)


def test_a_heavy_tail_below_threshold_has_no_malthusian_parameter():
    with pytest.warns(am.AccuracyWarning, match="no root"):
        rate = closed(0.1, stats.lognorm(1.0)).growth_rate(EVERYONE)
    assert -1e-9 < rate <= 0


def test_without_transmission_the_slowest_stage_sets_the_decline():
    flows = [am.Infection("S", "E", {"I": 0}), am.Transition("E", "I", 2), am.Death(0.3, of="I")]
    model = am.Model(["S", "E", "I"], flows)
    assert model.r0(EVERYONE) == 0
    assert model.growth_rate(EVERYONE) == exactly(-0.3)


@pytest.mark.parametrize("marked", [True, False])
def test_lotka_sharpe_population(marked):
    fertility = am.Piecewise([15, 45], [0.07])
    model = am.Model(["P"], [am.Production("P", "P", fertility, marked), am.Death(0.012)])

    def offspring(z):
        return 0.07 * (math.exp(-15 * (z + 0.012)) - math.exp(-45 * (z + 0.012))) / (z + 0.012)

    rate = optimize.brentq(lambda z: offspring(z) - 1, 0, 1, xtol=1e-16)
    assert model.r0() == exactly(offspring(0))
    assert model.growth_rate() == exactly(rate)
    assert model.disease_free().eigenvalues(1)[0] == exactly(rate)


def test_matrix_runs_from_the_infecting_group_to_the_infected_one():
    contact, sizes, recovery = np.array([[3, 1], [0.5, 2]]), np.array([100, 400]), [0.2, 0.5]
    infection = am.Infection("S", "I", {"I": 0.1}, contact=contact, among=["S", "I"])
    model = am.Model(["S", "I"], [infection, am.Transition("I", "S", recovery)], groups=2)
    expected = 0.1 * sizes[:, None] * contact / sizes / recovery
    assert model.next_generation({"S": sizes}) == exactly(expected)


def test_host_and_vector_make_two_generations():
    model = am.Model(
        ["S", "I", "M", "Y"],
        [
            am.Inflow("M", 50),
            am.Death(0.1, of=["M", "Y"]),
            am.Infection("S", "I", {"Y": 0.002}),
            am.Infection("M", "Y", {"I": 0.003}),
            am.Transition("I", "S", 0.05),
        ],
    )
    expected = [[0, 0.002 * 100 / 0.1], [0.003 * 500 / 0.05, 0]]
    assert model.next_generation({"S": 100, "M": 500}) == exactly(np.array(expected))
    assert model.disease_free({"S": 100})["M"] == exactly(500)
    with pytest.raises(ValueError, match=r"no births in 'S'.*at="):
        model.r0()


@pytest.mark.parametrize(
    ("options", "slope"),
    [
        ({"incidence": lambda S, J: S * (1 - math.exp(-3 * J))}, 3),
        ({"incidence": lambda S, J: S * math.log(1 + 1e-6 * J)}, 1e-6),
        ({"incidence": lambda S, J: S * J / (1 + S + J)}, 0.5),
        ({"incidence": lambda S, J: S * J**2}, 0),
        ({"saturation": lambda u: u / (4 + u)}, 0.25),
        ({"saturation": lambda u: 1 - np.exp(-2 * u)}, 2),
    ],
)
def test_slopes_of_users_functions(options, slope):
    assert sir(**options).r0() == exactly(slope * 0.5 / 0.11)


def test_susceptibility_by_age_weighs_the_given_density():
    model = closed(0.5, 0.2, susceptibility=lambda a: 1 - math.exp(-a / 7))
    people = integrate.quad(lambda a: (1 - math.exp(-a / 7)) * math.exp(-a * a), 0, 9)[0]
    assert model.r0({"S": lambda a: np.exp(-a * a)}) == exactly(2.5 * people)


def test_an_endemic_state_has_a_reproduction_number_of_one():
    model = sir(0.9, stats.gamma(3, scale=2), susceptibility=lambda a: special.expit(a / 9 - 2))
    assert model.r0(at=model.endemic()[0]) == exactly(1)


def test_a_model_still_pickles_after_analysis():
    model = sir(lambda a: 0.5 * math.exp(-a))
    assert model.r0() == exactly(0.5 / 1.11)
    assert pickle.loads(pickle.dumps(model)).r0() == exactly(0.5 / 1.11)


def test_a_function_is_read_afresh_by_each_new_model():
    level = [0.5]

    def beta(age):
        return level[0]

    first = sir(beta).r0()
    level[0] = 1.0
    assert sir(beta).r0() == exactly(2 * first)


@pytest.mark.parametrize(
    "method", ["r0", "next_generation", "growth_rate", "disease_free", "endemic"]
)
def test_refusals(method):
    with pytest.raises(ValueError, match=r"no births.*at="):
        getattr(closed(), method)()
    with pytest.raises(ValueError, match="forced"):
        getattr(sir(forcing=math.cos), method)()
    with pytest.raises(ValueError, match="Did you mean 'S'"):
        getattr(closed(), method)(at={"s": 1})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (closed(0.5, 0.0), "infinite"),
        (closed(0.5, stats.lomax(0.9)), "infinite"),
        (closed(incidence=lambda S, J: S * J**0.5), "infinite slope"),
        (am.Model(["S"], [am.Death(1)]), "starts a generation"),
    ],
)
def test_no_finite_r0(model, message):
    with pytest.raises(ValueError, match=message):
        model.r0(EVERYONE)


@pytest.mark.parametrize("marked", [False, True], ids=["infections", "marked transitions"])
@pytest.mark.parametrize("driver", ["S", "V"])
def test_the_healthy_may_drive_a_relapse_in_a_closed_population(marked, driver):
    def infection(source, by, rate):
        if marked:
            return am.Transition(source, "I", rate, True, feedback=lambda n: n[by])
        return am.Infection(source, "I", by={by: rate})

    moves = [am.Transition(*pair, 1) for pair in ("VS", "IR", "RS")]
    moves += [am.Transition("S", "V", 1, feedback=lambda n: 1 + n["I"])]
    infections = [infection("S", "I", 3), infection("R", driver, 0.5), infection("I", "S", 0.25)]
    model = am.Model(list("SVIR"), moves + infections)
    # With S = V = 1, a case ends by 1 + 0.25, and then relapses with the chance 0.5 / 1.5.
    assert model.r0(population={"S": 2}) == pytest.approx((3 + 0.25 + 1 / 3) / 1.25)
