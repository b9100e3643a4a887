"""Conservation, restarts, refusals and the methods of a run."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from engine_models import century, gamma, leaky_vaccine, outbreak
from hypothesis import given, settings
from hypothesis import strategies as st
from internals import steps
from scipy import integrate, stats

import agemodels as am

SEEDED = {"S": 0.999, "E": 0.001}


def sirs(infectious, immune, **options):
    return am.Model(
        list("SIR"),
        [
            am.Infection("S", "I", by={"I": 0.6}, **options),
            am.Transition("I", "R", infectious),
            am.Transition("R", "S", immune),
        ],
    )


def test_a_closed_population_does_not_drift_even_at_a_loose_tolerance():
    model = sirs(
        gamma(2.5, 5), stats.lognorm(0.5, scale=40), forcing=lambda t: 1 + np.sin(t / 9) / 3
    )
    run = model.simulate({"S": 0.9, "I": 0.1}, 20_000, rtol=1e-3)
    assert np.abs(run.to_pandas().sum(axis=1) - 1).max() < 1e-10


@pytest.mark.parametrize(
    ("infectious", "immune"),
    [
        (am.Fixed(6.3), am.Fixed(9.1)),
        (0.2, am.Fixed(40)),
        (stats.uniform(1, 6), stats.uniform(5, 20)),
        (0.2, am.Table(np.arange(60), 0.05 + 0.04 * np.sin(np.arange(60) / 9))),
    ],
)
def test_long_steps_over_breaks_in_age_lose_nobody(infectious, immune):
    run = sirs(infectious, immune).simulate({"S": 0.9, "I": 0.1}, 8000, rtol=1e-3)
    assert np.abs(run.to_pandas().sum(axis=1) - 1).max() < 1e-10


@pytest.mark.parametrize("infectious", [stats.uniform(1, 4), stats.gamma(0.5, loc=1, scale=8)])
def test_an_infinite_flow_is_followed_over_a_break_in_age(infectious):
    latent = gamma(0.22, 4)
    flows = [am.Transition("E", "I", latent), am.Transition("I", "R", infectious)]
    run = am.Model(list("EIR"), flows).simulate({"E": 1}, [3], rtol=1e-8)
    expected, _ = integrate.quad(
        lambda share: latent.cdf(3 - infectious.ppf(share)), 0, infectious.cdf(3), epsabs=1e-10
    )
    assert run["R"][-1] == pytest.approx(expected, rel=1e-8)


means = st.floats(1.5, 20)
stays = st.one_of(
    means.map(lambda mean: 1 / mean),
    means.map(am.Fixed),
    st.builds(gamma, st.floats(0.4, 12), means),
    st.builds(stats.uniform, st.floats(0.5, 5), means),
    st.builds(lambda shape, mean: stats.lognorm(shape, scale=mean), st.floats(0.2, 1.5), means),
    means.map(lambda age: am.Piecewise([0, age, np.inf], [0.02, 0.4])),
)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(stays, stays, st.floats(0.5, 50))
def test_random_stays_conserve_people_and_restart(infectious, immune, pause):
    model, initial = sirs(infectious, immune), {"S": 0.97, "I": 0.03}
    later = np.array([0, 1.2345, 27.891])
    whole = model.simulate(initial, pause + later, 1e-8).to_pandas().to_numpy()
    rest = model.simulate(model.simulate(initial, pause, 1e-8).final, later, 1e-8)
    assert whole.sum(axis=1) == pytest.approx(1, abs=1e-10)
    assert rest.to_pandas().to_numpy() == pytest.approx(whole, abs=2e-8)


@pytest.mark.parametrize(
    ("model", "initial"),
    [
        (century(), SEEDED),
        (leaky_vaccine(), {"S": 0.9, "V": 0.09, "I": 0.01}),
        (
            sirs(gamma(3, 5), am.Fixed(20), saturation=lambda u: u / (1 + 9 * u)),
            {"S": 0.9, "I": am.Piecewise([0, 2], [0.05])},
        ),
    ],
    ids=["forced", "fading vaccine", "saturated"],
)
def test_restarts_continue_the_solution_and_the_clock(model, initial):
    whole, state = model.simulate(initial, 90, 1e-8).final, initial
    for span in (13, 30, 47):
        state = model.simulate(state, span, 1e-8).final
    assert state.time == 90
    for name in model.compartments:
        assert state[name] == pytest.approx(whole[name], abs=2e-8)
        assert state.density(name, [1, 25]) == pytest.approx(whole.density(name, [1, 25]), abs=1e-7)


def test_a_restart_may_change_the_model():
    flows = [am.Inflow("A", 1), am.Death(0.1)]
    filled = am.Model(["A"], flows).simulate({}, 10).final
    run = am.Model(["A"], [am.Death(am.Fixed(12))]).simulate(filled, [5])
    assert run["A"] == pytest.approx(10 * (1 - np.exp(-0.7)), rel=1e-8)


def test_a_long_chain_of_restarts_needs_no_deep_recursion():
    model, state = am.Model(["A"], [am.Inflow("A", 1), am.Death(0.01)]), {}
    for _ in range(400):
        state = model.simulate(state, [0.25]).final
    assert state.density("A", 90.1) == pytest.approx(np.exp(-0.901), rel=1e-8)


def test_no_initial_infection_stays_none():
    run = outbreak().simulate({"S": 1}, 100)
    assert np.ptp(run["S"]) < 1e-14
    assert not run["I"].any()


def test_an_unreachable_tolerance_is_reported():
    with pytest.warns(am.AccuracyWarning, match="out of reach"):
        assert outbreak().simulate(SEEDED, 30, rtol=1e-16).error > 1e-16


@pytest.mark.parametrize("seed", range(20))
def test_round_off_never_stalls_the_steps(seed):
    shape, mean, beta = np.random.default_rng(seed).uniform([0.3, 2, 0.3], [1, 8, 1])
    latent = stats.lognorm(shape, scale=mean) if seed % 2 else gamma(round(4 * shape), mean)
    flows = [
        am.Infection("S", "E", by={"I": beta}),
        am.Transition("E", "I", latent),
        am.Transition("I", "R", gamma(3, 5)),
    ]
    with pytest.warns(am.AccuracyWarning, match="out of reach"):
        run = am.Model(list("SEIR"), flows).simulate(SEEDED, [20_000], rtol=1e-16)
    left = run["S"][-1]
    assert left == pytest.approx(0.999 * np.exp(-5 * beta * (1 - left)), abs=1e-11)


@pytest.mark.parametrize("shape", [0.1, 0.3, 0.5, 0.8])
def test_an_infinite_flow_is_followed_through_a_fixed_stay(shape):
    wait, times = gamma(shape, 4), np.array([5, 7.6, 9, 30])
    flows = [am.Transition("A", "B", wait), am.Transition("B", "C", am.Fixed(7.5))]
    run = am.Model(list("ABC"), flows).simulate({"A": 1}, times, rtol=1e-11)
    assert run["C"] == pytest.approx(wait.cdf(times - 7.5), abs=1e-11)


@pytest.mark.parametrize(
    "model",
    [
        am.Model(["A"], [am.Production("A", "A", 5)]),
        am.Model(["A", "S"], [am.Production("A", "S", 9), am.Infection("S", "A", by={"A": 1})]),
    ],
)
def test_a_solution_that_blows_up_is_refused(model):
    with pytest.raises(ValueError, match="blows up"):
        model.simulate({"A": 1}, 500)


@pytest.mark.parametrize(
    ("t", "rtol", "message"),
    [
        ([0, 2, 1], 1e-6, "increasing"),
        (-1, 1e-6, "above 0"),
        ([-1, 2], 1e-6, "0 or more"),
        (range(10**10), 1e-6, "limit is 2 GiB"),
        (10, 0, "rtol"),
    ],
)
def test_bad_requests(t, rtol, message):
    with pytest.raises(ValueError, match=message):
        outbreak().simulate(SEEDED, t, rtol)


def test_an_interrupt_inside_an_incidence_stops_the_run():
    calls = []

    def incidence(S, J):
        calls.append(None)
        if len(calls) == 20:
            raise KeyboardInterrupt
        return S * J

    model = sirs(gamma(2, 5), 0.1, incidence=incidence)
    with pytest.raises(KeyboardInterrupt):
        model.simulate({"S": 1, "I": 0.1}, 100)
    assert model.simulate({"S": 1, "I": 0.1}, 100).error < 1e-6


def test_new_values_and_functions_compile_nothing():
    for k in (1, 2.5):
        model = sirs(gamma(k + 1, 5), 0.1 * k, incidence=lambda S, J, k=k: S * J / (1 + k * J))
        model.simulate({"S": 1, "I": 0.1}, 10 * k)
    am.Model(["A"], [], groups=3).simulate({"A": 1}, 1)
    assert len(steps.advance.dispatcher.signatures) == 1


def test_a_pressure_shared_among_nobody_is_refused():
    with pytest.raises(ValueError, match="among= start empty"):
        sirs(0.2, 0.1, among=["R"]).simulate({"S": 10, "I": 1}, 5)


def test_a_cohort_cannot_be_saturated_unless_linearly():
    with pytest.raises(ValueError, match="give a density"):
        sirs(0.2, 0.1, saturation=np.tanh).simulate({"S": 1, "I": 0.1}, 10)
    linear, plain = (
        sirs(0.2, 0.1, saturation=g).simulate({"S": 1, "I": 0.1}, 30) for g in (lambda u: u, None)
    )
    assert linear["I"] == pytest.approx(plain["I"], abs=1e-6)


def test_a_saturated_infection_can_start_under_a_singular_hazard():
    stay, initial = stats.weibull_min(1.14, scale=6.6), {"S": am.Table([0, 4], [40, 0])}
    initial["I"] = am.Piecewise([0, 2], [lambda a: 4 * np.exp(-a)])
    options = {"saturation": lambda u: u / (1 + u), "susceptibility": am.Table([0, 1.7], [0, 0.1])}
    run = sirs(stay, 0, **options).simulate(initial, 8)
    assert run.to_pandas().sum(axis=1).to_numpy() == pytest.approx(84 - 4 * np.exp(-2), rel=1e-9)


def test_a_run_tabulates_plots_and_pickles():
    flows = [am.Inflow("$A", [1, 2]), am.Death(gamma(2, 3))]
    run = am.Model(["$A"], flows, groups=["x", "y"]).simulate({}, 60)
    assert run.to_pandas()["$A", "y"].iloc[-1] == pytest.approx(6)
    assert run.density("$A", [0, 1, 2]).shape == (len(run.t), 3, 2)
    assert len(run.plot().lines) == 2
    image = run.plot_density("$A")
    image.figure.canvas.draw()
    assert 8 < image.get_ylim()[1] < 12
    plt.close("all")
    with pytest.raises(ValueError, match="no flow"):
        run.flow("$A", "$A")
    seasonal = century(lambda t: 1 + t / 99).simulate(SEEDED, 5)
    copy = pickle.loads(pickle.dumps(seasonal))
    assert copy.final.density("E", 1) == pytest.approx(seasonal.final.density("E", 1))
    assert pickle.loads(pickle.dumps(seasonal.final))["I"] == seasonal["I"][-1]
