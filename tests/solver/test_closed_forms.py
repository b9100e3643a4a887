"""Linear models, whose solutions are integrals of the survival function."""

import numpy as np
import pytest
from engine_models import assert_honest, gamma
from scipy import integrate, stats

import agemodels as am

TIMES = np.append([0, 1e-3], np.linspace(0.37, 40, 23))
STEPS = am.Piecewise([0, 2.3, 7.1, np.inf], [0.05, 0.9, 0.2])


def steps_survival(a):
    return np.exp(
        -(0.05 * np.minimum(a, 2.3) + 0.9 * np.clip(a - 2.3, 0, 4.8) + 0.2 * np.maximum(a - 7.1, 0))
    )


def law(distribution, *breaks):
    return distribution, distribution.sf, breaks


STAYS = {
    "steps": (STEPS, steps_survival, (2.3, 7.1)),
    "hidden steps": (lambda a: float(STEPS(a)), steps_survival, (2.3, 7.1)),
    "ramp": (lambda a: 0.1 * a, lambda a: np.exp(-0.05 * a * a), ()),
    "heavy tail": law(stats.lognorm(1.5, scale=3)),
    "no mean": law(stats.lomax(0.8)),
    "bounded": law(stats.uniform(3, 6.5), 3, 9.5),
    "singular": law(gamma(0.5, 4)),
    "very singular": law(gamma(0.07, 3)),
    "narrow": law(gamma(400, 6), 5, 6, 7),
    "fixed": (am.Fixed(6.3), lambda a: 1.0 * (a < 6.3), (6.3,)),
}


def integral(function, end, breaks):
    edges = np.array([0, *sorted(b for b in {*breaks, 1} if 0 < b < end), end])
    return integrate.tanhsinh(
        function, edges[:-1], edges[1:], rtol=1e-13, minlevel=5
    ).integral.sum()


def passage(stay, *more):
    return am.Model(["A", "B"], [am.Transition("A", "B", stay), *more])


@pytest.mark.parametrize("rtol", [1e-5, 1e-9])
@pytest.mark.parametrize("name", STAYS)
def test_a_cohort_follows_the_survival_function(name, rtol):
    stay, survival, _ = STAYS[name]
    left = 5 * np.array([survival(t) for t in TIMES])
    assert_honest(passage(stay).simulate({"A": 5}, TIMES, rtol), {"A": left, "B": 5 - left}, rtol)


@pytest.mark.parametrize("name", STAYS)
def test_an_inflow_and_initial_data_that_do_not_match_it(name):
    stay, survival, breaks = STAYS[name]
    times = TIMES[::3]
    run = passage(stay, am.Inflow("A", 2)).simulate({"A": am.Piecewise([0, 4], [7])}, times, 1e-8)
    inside = np.array(
        [
            2 * integral(survival, t, breaks)
            + 7
            * integral(
                lambda a, t=t: survival(a + t) / survival(a), 4, [*breaks, *(b - t for b in breaks)]
            )
            for t in times
        ]
    )
    assert_honest(run, {"A": inside, "B": 28 + 2 * times - inside}, 1e-8, slack=2e-11)


def test_singular_stays_in_a_row_add_their_shapes():
    shapes = {"A": 0.3, "B": 0.5, "C": 1.7}
    flows = [am.Transition(c, chr(ord(c) + 1), stats.gamma(k, scale=3)) for c, k in shapes.items()]
    run = am.Model(list("ABCD"), flows).simulate({"A": 1}, TIMES, 1e-8)
    passed = [stats.gamma(k, scale=3).cdf(TIMES) for k in (0.3, 0.8, 2.5)]
    assert_honest(run, {"C": passed[1] - passed[2], "D": passed[2]}, 1e-8)


def test_a_cohort_goes_round_a_loop_of_fixed_stays():
    flows = [am.Transition("A", "B", am.Fixed(0.7)), am.Transition("B", "A", am.Fixed(2.3))]
    times = np.arange(31.0)
    run = am.Model(["A", "B"], [*flows, am.Death(0.1)]).simulate({"A": 1}, times)
    alive = np.exp(-0.1 * times)
    assert_honest(run, {"A": alive * (times % 3 == 0), "B": alive * (times % 3 > 0)}, 1e-6)


def test_competing_exits_share_by_their_hazards():
    first, second = stats.weibull_min(2, scale=4), stats.uniform(1, 5)
    model = am.Model(list("ABC"), [am.Transition("A", "B", first), am.Transition("A", "C", second)])
    run = model.simulate({"A": 1}, TIMES[:8], 1e-9)
    by_first = [integral(lambda a: first.pdf(a) * second.sf(a), t, (1, 6)) for t in run.t]
    assert_honest(run, {"A": first.sf(run.t) * second.sf(run.t), "B": by_first}, 1e-9)


@pytest.mark.parametrize("name", ["steps", "bounded", "singular", "ramp", "heavy tail"])
def test_constant_forcing_raises_survival_to_a_power(name):
    stay, survival, breaks = STAYS[name]
    forced = am.Transition("A", "B", stay, forcing=lambda t: 1.5)
    times = TIMES[:10]
    run = am.Model(["A", "B"], [forced, am.Inflow("A", 2)]).simulate({"A": 5}, times)
    inside = np.array(
        [
            5 * survival(t) ** 1.5 + 2 * integral(lambda a: survival(a) ** 1.5, t, breaks)
            for t in times
        ]
    )
    assert_honest(run, {"A": inside, "B": 5 + 2 * times - inside}, 1e-6, slack=1e-10)


def test_a_forced_hazard_whose_breaks_fall_on_each_others_steps():
    rate = am.Piecewise([0, 1, 2, 3, np.inf], [0.1, 0.3, 0.2, 0.4])
    initial, times = {"A": am.Piecewise([0, 5], [1])}, np.arange(9.0)
    forced = am.Transition("A", "B", rate, forcing=lambda t: 1.0)
    run = am.Model(["A", "B"], [forced, am.Inflow("A", 1)]).simulate(initial, times)
    plain = passage(rate, am.Inflow("A", 1)).simulate(initial, times, 1e-10)
    assert_honest(run, {"A": plain["A"], "B": plain["B"]}, 1e-6, slack=1e-10)


def test_an_old_initial_density_under_a_fast_constant_tail():
    rate = am.Piecewise([0, 1, np.inf], [0, 20])
    run = passage(rate).simulate({"A": lambda a: np.exp(-a / 1e4)}, [0, 0.1, 0.5], 1e-9)
    young = [
        integral(lambda a, t=t: np.exp(-a / 1e4 - 20 * np.maximum(a + t - 1, 0)), 1, [1 - t])
        for t in run.t
    ]
    assert_honest(run, {"A": young + 1e4 * np.exp(-1e-4 - 20 * run.t)}, 1e-9)


def test_people_older_than_a_fixed_stay_leave_at_once_with_a_warning():
    with pytest.warns(am.AccuracyWarning, match="older than 6"):
        run = passage(am.Fixed(6)).simulate({"A": am.Piecewise([0, 10], [1])}, [0, 1, 7])
    assert run["A"] == pytest.approx([6, 5, 0], abs=1e-10)
    assert run["B"] == pytest.approx([4, 5, 10], abs=1e-10)


def test_a_short_pulse_hidden_in_a_forcing_is_not_stepped_over():
    pulse = am.Inflow("A", 1, forcing=lambda t: 50.0 if 700.2 < t < 701.2 else 0.0)
    run = am.Model(["A"], [pulse]).simulate({}, [700, 700.7, 2000])
    assert run["A"] == pytest.approx([0, 25, 50], abs=1e-9)


def test_densities_and_flows_follow_characteristics():
    stay, ages = gamma(2.5, 6), np.array([0.5, 3.1, 8.2, 13.0])
    model = passage(stay, am.Inflow("A", 2), am.Death(0.05, forcing=lambda t: t))
    run = model.simulate({"A": lambda a: np.exp(-a)}, [0, 2, 10], 1e-9)
    t, born = run.t[:, None], run.t[:, None] - ages
    entered = np.where(born > 0, 2, np.exp(born) / stay.sf(-born))
    exact = entered * stay.sf(ages) * np.exp(-0.025 * (t**2 - np.maximum(born, 0) ** 2))
    assert run.density("A", ages) == pytest.approx(exact, rel=1e-7)
    assert run.final.density("A", ages) == pytest.approx(exact[-1], rel=1e-7)
    assert run.flow("A", None) == pytest.approx(0.05 * run.t * run["A"], abs=1e-7)
    assert run.flow(None, "A") == pytest.approx([2, 2, 2])
    filling = passage(stay, am.Inflow("A", 2)).simulate({}, TIMES[2:], 1e-9)
    assert filling.flow("A", "B") == pytest.approx(2 * stay.cdf(filling.t), abs=1e-7)


def test_a_very_rare_strain_grows_at_its_own_rate_beside_a_resident():
    flows = [am.Inflow("S", 1), am.Death(1)]
    flows += [am.Infection("S", name, by={name: beta}) for name, beta in (("A", 2), ("B", 4))]
    run = am.Model(["S", "A", "B"], flows).simulate({"S": 0.5, "A": 0.5, "B": 1e-80}, TIMES)
    assert_honest(run, {"B": 1e-80 * np.exp(TIMES)}, 1e-6)
