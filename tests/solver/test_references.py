"""The solver against reference values, ODE chains and the final-size law."""

import json
from pathlib import Path

import numpy as np
import pytest
from engine_models import (
    DEATH,
    assert_honest,
    century,
    gamma,
    leaky_vaccine,
    outbreak,
)
from internals import solve_in_equal_steps
from ode_reference import solve_ode
from scipy import optimize, stats

import agemodels as am
from agemodels.papers import seir_relapse

REFERENCES = json.loads(Path(__file__).with_name("trajectories.json").read_text())
SEEDED = {"S": 0.999, "E": 0.001}
RELAPSING = {"S": 2.5, "V": 0.0002, "E": 0.2, "R": 0.3, "I": am.Piecewise([0, 100], [0.2])}
PROBLEMS = {
    "relapse_1": (seir_relapse.model, RELAPSING),
    "relapse_2": (lambda: seir_relapse.model(A=0.003, phi=0.1), RELAPSING),
    "outbreak": (outbreak, SEEDED),
    "century": (century, SEEDED),
    "leaky_vaccine": (leaky_vaccine, {"S": 0.99, "I": 0.01}),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_reference_trajectories(name):
    build, initial = PROBLEMS[name]
    reference = dict(REFERENCES[name])
    run = build().simulate(initial, reference.pop("t"), rtol=1e-8)
    for compartment, sizes in reference.items():
        assert np.abs(run[compartment] - sizes).max() <= 1e-8 * max(sizes)


def outbreak_chain(times):
    def slope(t, y):
        flows = np.array([0.5 * y[0] * (y[3] + y[4]), *(y[1:5] * [2 / 3, 2 / 3, 0.4, 0.4])])
        return np.append(0, flows) - np.append(flows, 0)

    y = solve_ode(slope, [0.999, 0.001, 0, 0, 0, 0], times)
    return {"S": y[0], "E": y[1] + y[2], "I": y[3] + y[4], "R": y[5]}


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-6, 1e-8, 1e-10])
def test_rtol_holds_between_steps(rtol):
    times = np.sort(np.random.default_rng(0).uniform(0, 150, 400))
    assert_honest(outbreak().simulate(SEEDED, times, rtol), outbreak_chain(times), rtol)


@pytest.mark.parametrize("stages", [4, 6])
def test_fitted_order(stages):
    """On a uniform mesh, the error between steps falls as the step to the power stages + 1."""
    times = np.linspace(0, 60, 977)
    exact = np.column_stack(list(outbreak_chain(times).values()))
    steps, errors = [], []
    for count in (40, 60, 90, 135):
        step, sizes = solve_in_equal_steps(outbreak(), SEEDED, times, count, stages)
        steps.append(step)
        errors.append(np.abs(sizes - exact).max())
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] > stages


@pytest.mark.parametrize(
    "stay",
    [gamma(0.4, 5), gamma(7.5, 5), stats.uniform(2, 6), am.Fixed(5), stats.expon(scale=5)],
    ids=["singular", "peaked", "uniform", "fixed", "exponential"],
)
def test_final_size_depends_on_the_mean_alone(stay):
    run = outbreak(infectious=stay).simulate(SEEDED, [0, 700], rtol=1e-9)
    escaped = optimize.brentq(lambda s: s - 0.999 * np.exp(-2.5 * (1 - s)), 0, 0.9, xtol=1e-15)
    assert run["S"][-1] == pytest.approx(escaped, abs=1e-9)


def test_second_wave_after_a_trough_of_1e_minus_38():
    rates = np.repeat([4 / 8, 4 / 15, 3 / 3650], [4, 4, 3])

    def slope(t, y):
        flows = np.append(0.5 * y[0] * y[5:9].sum(), rates * y[1:])
        return np.roll(flows, 1) - flows - DEATH * y + DEATH * np.eye(12)[0]

    times = np.linspace(0, 4000, 801)
    y = solve_ode(slope, [0.999, 0.001, *np.zeros(10)], times, atol=1e-70)
    exact = {"S": y[0], "E": y[1:5].sum(0), "I": y[5:9].sum(0), "R": y[9:].sum(0)}
    assert exact["I"][1:].min() < 1e-35 and exact["I"][200:].max() > 0.01
    assert_honest(century(None, 0).simulate(SEEDED, times), exact, 1e-6, slack=1e-10)


@pytest.mark.parametrize("population", [1, 1e9])
def test_one_case_in_any_population(population):
    def slope(t, y):
        flows = np.array([0.5 / population * y[0] * (y[3] + y[4]), *(0.5 * y[1:5])])
        return np.append(0, flows) - np.append(flows, 0)

    times = np.linspace(0, 400, 101)
    y = solve_ode(slope, [population, 1, 0, 0, 0, 0], times)
    model = outbreak(gamma(2, 4), gamma(2, 4), 0.5 / population)
    run = model.simulate({"S": population, "E": 1}, times)
    assert_honest(run, {"S": y[0], "I": y[3] + y[4], "R": y[5]}, 1e-6)


def test_rates_a_million_fold_apart():
    def slope(t, y):
        flows = np.array([2 * y[0] * y[3], 2e3 * y[1], 2e3 * y[2], y[3], 1e-3 * y[4]])
        swap = 1e3 * (y[0] - y[5])
        return np.append(np.roll(flows, 1) - flows - swap * np.eye(5)[0], swap)

    model = am.Model(
        list("SEIRH"),
        [
            am.Infection("S", "E", by={"I": 2}),
            am.Transition("E", "I", gamma(2, 1e-3)),
            am.Transition("I", "R", 1),
            am.Transition("R", "S", 1e-3),
            am.Transition("S", "H", 1e3),
            am.Transition("H", "S", 1e3),
        ],
    )
    times = np.linspace(0, 200, 101)
    y = solve_ode(slope, [2, 0, 0, 0.01, 0, 0], times, "LSODA", atol=1e-30)
    run = model.simulate({"S": 2, "I": 0.01}, times)
    assert_honest(run, {"S": y[0], "I": y[3], "R": y[4], "H": y[5]}, 1e-6, slack=1e-10)
