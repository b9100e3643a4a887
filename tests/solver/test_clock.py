"""The kept clock against references, ODE reductions, closed forms and what must stay the same."""

import math
import pickle

import numpy as np
import pytest
from engine_models import assert_honest, gamma
from grid_reference import simulate_strictly
from internals import follows_cohorts, steps_and_last_cells, steps_taken
from numpy.testing import assert_allclose
from ode_reference import solve_ode
from scipy import stats

import agemodels as am
from agemodels import Death, Fixed, Infection, Inflow, Move, Piecewise, Pulse, Transition

KEEP = {"keep_age": True}


def test_isolation_keeps_the_age_of_infection():
    """After Fraser et al. 2004. The values are from a renewal equation, with extrapolation."""
    profile, onset = stats.weibull_min(2.826027, scale=5.665302), math.exp(1.621)
    by = {"I": lambda a: 2 * profile.pdf(a), "Q": lambda a: 0.6 * profile.pdf(a)}
    isolation = Transition("I", "Q", stats.lognorm(0.418, scale=onset), **KEEP)
    model = am.Model(list("SIQ"), [Infection("S", "I", by), isolation])
    run = simulate_strictly(model, {"S": 0.999, "I": 0.001}, [60, 600])
    assert_allclose(run["S"], [0.8515183524, 0.5290151367], rtol=1e-7)
    assert run["Q"][0] == pytest.approx(0.1122473501, rel=1e-7)


def test_sir_by_host_age():
    """After Anderson and May 1991. The values are from cohorts on a grid, with extrapolation."""
    ages = [0, 15, math.inf]
    by, susceptibility = {"I": Piecewise(ages, [120, 40])}, Piecewise(ages, [1, 0.5])
    flows = [
        Inflow("S", 1 / 75),
        Death(Fixed(75)),
        Transition("S", {"V": 0.6, "S": 0.4}, Fixed(1), **KEEP),
        Infection("S", "I", by, susceptibility=susceptibility, **KEEP),
        Transition("I", "R", 5, **KEEP),
    ]
    parts = [lambda a, share=share: share * np.exp(-0.1 * a) / 75 for share in (1, 0.4)]
    start = {"S": Piecewise([0, 1, 75], parts), "I": Piecewise([0, 10], [1e-5])}
    run = simulate_strictly(am.Model(list("SIRV"), flows), start, [1, 5, 10])
    assert_allclose(run["S"], [0.06529981485, 0.04385581357, 0.05654538623], rtol=1e-7)
    assert_allclose(run["I"], [4.140858503e-4, 1.124812153e-3, 1.340220093e-3], rtol=1e-7)


def patches(recovery, speed=1):
    flows = [
        Inflow("S", [10, 5]),
        Death(0.01),
        Infection("S", "I", {"I": [6e-4, 1e-4]}),
        Transition("I", None, recovery),
        Move([[0, 0.02 * speed], [0.05 * speed, 0]]),
    ]
    return am.Model(["S", "I"], flows, 2)


@pytest.mark.parametrize(("stages", "speed"), [(1, 1), (3, 1), (3, 400)])
def test_travel_is_an_erlang_chain(stages, speed):
    moves, times = speed * np.array([[-0.05, 0.02], [0.05, -0.02]]), np.linspace(0, 150, 16)

    def slope(t, y):
        people = y.reshape(-1, 2)
        new, onward = [6e-4, 1e-4] * people[0] * people[1:].sum(axis=0), stages / 5 * people[1:]
        change = np.vstack([[10, 5] - new, np.vstack([new, onward[:-1]]) - onward])
        return (change + people @ moves.T - 0.01 * people).ravel()

    y = solve_ode(slope, [500, 1000, 1] + [0] * (2 * stages - 1), times).reshape(-1, 2, len(times))
    model = patches(gamma(stages, 5), speed)
    run = simulate_strictly(model, {"S": [500, 1000], "I": [1, 0]}, times, 1e-7)
    assert_honest(run, {"S": y[0].T, "I": y[1:].sum(axis=0).T}, 1e-7, slack=1e-11)


def test_travel_with_a_waiting_time_meets_the_reference():
    run = simulate_strictly(patches(gamma(1, 5)), {"S": [500, 1000], "I": [1, 0]}, 50)
    assert_allclose(run["I"][-1], [7.152446068, 2.162458991], rtol=1e-7)


def test_travel_at_constant_rates_is_an_ode_and_still_has_ages():
    model, ages = patches(0.2), np.array([0.5, 3, 20])
    run = simulate_strictly(model, {"S": [500, 1000], "I": [1, 0]}, [50, *(50 - ages)][::-1])
    assert not follows_cohorts(run)
    assert_allclose(run["I"][-1], [7.152446068, 2.162458991], rtol=1e-7)
    # A case is in the other patch with the chance of a chain with two states.
    new = run.flow("S", "I")[-2::-1]
    settled = new.sum(axis=1, keepdims=True) * [2 / 7, 5 / 7]
    exact = np.exp(-0.21 * ages[:, None]) * (
        settled + (new - settled) * np.exp(-0.07 * ages[:, None])
    )
    assert_allclose(run.density("I", ages)[-1], exact, rtol=1e-6)


LIFE = am.Table([0, 1, 40, 60, 90], [0.05, 0.001, 0.004, 0.02, 0.3])


@pytest.mark.parametrize(
    "moves",
    [
        [Transition("A", "B", 0.3, **KEEP), Transition("B", "A", gamma(2, 30), **KEEP)],
        [Transition("A", {"A": 0.3, "B": 0.7}, Fixed(math.e), **KEEP)],
        [Infection("A", "B", {"B": 3}, among=["A", "B"], **KEEP), Transition("B", "A", 1, **KEEP)],
        [Pulse("A", "B", 0.5, every=7, **KEEP), Transition("B", "A", 0.1, **KEEP)],
        [Transition("A", "B", stats.weibull_min(0.6, scale=20), **KEEP)],
        [Transition("A", "B", stats.uniform(10, 15), **KEEP)],
    ],
    ids=["hazards", "event", "infection", "pulses", "singular", "bounded"],
)
def test_moves_within_a_life_table_change_neither_size_nor_ages(moves):
    common, ages = [Inflow("A", 100), Death(LIFE)], np.linspace(0.25, 99, 40)
    start = {"A": Piecewise([0, 10], [50]), "B": 20}
    alone, run = (
        simulate_strictly(am.Model(["A", "B"], flows), start, [13, 40])
        for flows in (common, common + moves)
    )
    assert run["B"][-1] > 20 * alone["B"][-1]
    assert_allclose(run["A"] + run["B"], alone["A"] + alone["B"], rtol=1e-7)
    ours, theirs = (r.density("A", ages) + r.density("B", ages) for r in (run, alone))
    assert_allclose(ours, theirs, rtol=1e-6)


def test_a_closed_population_keeps_its_people_at_a_loose_tolerance():
    flows = [
        Infection("S", "I", {"I": 2}, susceptibility=lambda a: 1 / (1 + a / 20), **KEEP),
        Transition("I", "R", Piecewise([0, 7, math.inf], [0.5, 0.3]), **KEEP),
        Transition("R", "S", 0.05, **KEEP),
        Transition("R", "S", Fixed(30)),
        Move([[0, 0.3], [0.1, 0]]),
    ]
    start = {"S": [Piecewise([0, 20], [0.04]), 0.19], "I": [0.01, 0]}
    run = simulate_strictly(am.Model(list("SIR"), flows, 2), start, 150, 1e-3)
    assert_allclose(sum(run[name] for name in "SIR").sum(axis=1), 1, rtol=1e-9)


def test_flows_and_totals_count_events_at_an_age():
    flows = [Inflow("S", 2), Death(0.1), Transition("S", {"V": 0.6, "S": 0.4}, Fixed(1), **KEEP)]
    t = np.array([0.5, 1, 4])
    run = simulate_strictly(am.Model(["S", "V"], flows), {"S": 5}, t, 1e-9)
    share = 0.6 * math.exp(-0.1) * (t >= 1)
    assert_allclose(run.flow("S", "V")[[0, 2]], 2 * share[[0, 2]], atol=1e-8)
    assert_allclose(run.cumulative("S", "V"), share * (5 + 2 * (t - 1)), atol=1e-8)
    copy = pickle.loads(pickle.dumps(run))
    assert_allclose(copy.density("V", [0.5, 2])[-1], [0, 1.2 * math.exp(-0.2)], atol=1e-8)


@pytest.mark.parametrize("age", [1, 0.1 + 0.2, 3.15e7])
@pytest.mark.parametrize("older", ["a density", "a cohort"])
def test_people_of_one_age_pass_each_event_although_others_are_older(age, older):
    doses = [
        Transition("S", {"V": 0.6, "S": 0.4}, Fixed(age), **KEEP),
        Transition("V", {"W": 0.5, "V": 0.5}, Fixed(2 * age), **KEEP),
    ]
    if older == "a density":
        model, wait = am.Model(list("SVW"), doses), 0
        start = {"S": 100, "W": Piecewise([5 * age, 10 * age], [1 / age])}
    else:
        wait = 5 * age
        model = am.Model(list("BSVW"), [*doses, Transition("B", "S", Fixed(wait))])
        start = {"B": 100, "W": 5}
    run = simulate_strictly(model, start, wait + age * np.array([0.5, 1.5, 3]))
    assert_allclose([run[name] for name in "SVW"], [[100, 40, 40], [0, 60, 30], [5, 5, 35]])


def test_initial_people_beyond_the_last_age_leave_with_a_warning():
    model = am.Model(["A", "B"], [Transition("A", "B", 0.2, **KEEP), Death(Fixed(5))])
    with pytest.warns(am.AccuracyWarning, match="'A' has 3 people older than 5"):
        run = model.simulate({"A": Piecewise([0, 8], [1])}, [0, 2, 6])
    assert_allclose(run["A"] + run["B"], [5, 3, 0], atol=1e-9)


def test_initial_people_may_not_arrive_beyond_a_bounded_distribution():
    flows = [
        Transition("I", "Q", 0.3, **KEEP),
        Death(stats.uniform(2, 6), "Q"),
        Death(Fixed(7), "I"),
    ]
    with pytest.raises(ValueError, match="could arrive in 'Q' older than 8"):
        am.Model(["I", "Q"], flows).simulate({"I": Piecewise([0, 9], [1])}, 3)


def test_a_cohort_may_not_reach_a_saturation_by_keeping_its_age():
    flows = [Infection("S", "E", {"I": 1}, saturation=np.tanh), Transition("E", "I", 1, **KEEP)]
    with pytest.raises(ValueError, match="density of 'I'.*initial number for 'E'"):
        am.Model(list("SEI"), flows).simulate({"S": 1, "E": 0.1}, 3)


def test_a_second_wave_rises_from_a_deep_trough_on_a_kept_clock():
    """The jump at age 1 is too small to matter, but has the cohorts followed."""

    def slope(t, y):
        return [2e-4 * (1 - y[0]) - 2 * y[0] * math.exp(min(y[1], 0)), 2 * y[0] - 0.25 - 2e-4]

    times = np.linspace(0, 1600, 401)
    s, log_i = solve_ode(slope, [1, math.log(1e-6)], times)
    assert log_i.min() < math.log(1e-35)
    by = {"I": Piecewise([0, 1, math.inf], [2, 2 + 1e-13])}
    flows = [Inflow("S", 2e-4), Death(2e-4), Infection("S", "I", by, **KEEP), Death(0.25, "I")]
    run = simulate_strictly(am.Model(["S", "I"], flows), {"S": 1, "I": 1e-6}, times)
    assert_honest(run, {"S": s, "I": np.exp(log_i)}, 1e-6, slack=1e-9)


def test_bands_that_start_empty_add_no_pressure():
    """With equal contacts within one band at a time, a single cohort mixes as in an ODE."""
    bands = {"contact": np.eye(3) + 0.3, "bands": [0, 2, 5], "among": list("SIR")}
    flows = [Infection("S", "I", {"I": 1}, **bands, **KEEP), Transition("I", "R", 0.4, **KEEP)]
    times = np.linspace(0, 12, 25)
    s, i = solve_ode(
        lambda t, y: [-1.3 * y[0] * y[1], (1.3 * y[0] - 0.4) * y[1]], [0.99, 0.01], times
    )
    run = simulate_strictly(am.Model(list("SIR"), flows), {"S": 0.99, "I": 0.01}, times)
    assert_honest(run, {"S": s, "I": i}, 1e-6)


@pytest.mark.parametrize("rtol", [1e-4, 1e-9])
def test_steps_outgrow_the_time_that_a_case_lasts(rtol):
    """Infectivity a·exp(−a/2) makes an ODE. Quadrature must not keep the steps short."""

    def slope(t, y):
        s, i, q, i0, i1, q0, q1 = y
        new = s * (0.9 * i1 + 0.2 * q1)
        sizes = [0.01 * (1 - s) - new, new - 0.41 * i, 0.3 * i - 0.11 * q]
        return [
            *sizes,
            new - 0.91 * i0,
            i0 - 0.91 * i1,
            0.3 * i0 - 0.61 * q0,
            q0 + 0.3 * i1 - 0.61 * q1,
        ]

    by = {"I": lambda a: 0.9 * a * np.exp(-a / 2), "Q": lambda a: 0.2 * a * np.exp(-a / 2)}
    flows = [Inflow("S", 0.01), Death(0.01), Death(0.1, ["I", "Q"]), Infection("S", "I", by)]
    model = am.Model(list("SIQ"), [*flows, Transition("I", "Q", 0.3, **KEEP)])
    times = np.linspace(0, 3000, 101)
    exact = solve_ode(slope, [1, 1e-3, 0, 1e-3, 0, 0, 0], times)
    run = simulate_strictly(model, {"S": 1, "I": 1e-3}, times, rtol)
    assert_honest(run, dict(zip("SIQ", exact, strict=False)), rtol, slack=1e-10)
    assert steps_taken(run) < 199


@pytest.mark.parametrize("season", [0, 0.5], ids=["steady", "forced"])
@pytest.mark.parametrize("slope", [0, 0.01], ids=["level", "rising"])
def test_a_fast_loss_on_a_slow_clock(season, slope):
    """Each way of solving a stiff member. Death rises with age, so one cohort makes an ODE."""

    def recovery(t):
        return 40 * (1 + season * np.sin(t))

    def field(t, y):
        s, i, _ = y
        return np.array([-2 * s, 2 * s - recovery(t) * i, recovery(t) * i]) - slope * t * y

    flows = [
        Death(am.Table([0, 10, 11], [0, 10 * slope, 1])),
        Transition("S", "I", 2, **KEEP),
        Transition("I", "R", 1 if season else 40, forcing=recovery if season else None, **KEEP),
    ]
    times = np.linspace(0, 8, 33)
    run = simulate_strictly(am.Model(list("SIR"), flows), {"S": 1}, times, 1e-8)
    exact = solve_ode(field, [1, 0, 0], times)
    assert_honest(run, dict(zip("SIR", exact, strict=True)), 1e-8, slack=1e-11)


def test_the_cells_of_a_fading_vaccine_stay_few():
    """Otherwise the cost of a run would grow as the square of its length."""
    flows = [
        Inflow("V", 1, forcing=lambda t: 1 + np.sin(t)),
        Transition(
            "V", None, lambda a: 1e-3 * (1 - np.exp(-a / 5)), forcing=lambda t: 2 + np.cos(t)
        ),
    ]
    steps, cells = steps_and_last_cells(am.Model(["V"], flows), 2000.0)
    assert steps > 300
    assert cells < 30
