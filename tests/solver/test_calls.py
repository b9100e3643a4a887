"""Calls that are natural to write, and easy to get silently wrong."""

import warnings

import numpy as np
import pytest
from scipy import interpolate, stats

import agemodels as am

DECAY = am.Model(["I"], [am.Death(0.1)])


@pytest.mark.parametrize(
    ("t", "start"),
    [([2030, 2031], 2030), (np.arange(2031, 2200), 2030), (2040, 2030), (np.arange(30, 90), 30)],
)
def test_output_times_that_look_absolute(t, start):
    with pytest.warns(am.InputWarning, match=f"counts from the start.* subtract {start}"):
        DECAY.simulate({"I": 100}, t, start=start)


def test_output_times_that_carry_on_from_an_earlier_run():
    with pytest.warns(am.InputWarning, match="subtract 50"):
        DECAY.simulate(DECAY.simulate({"I": 100}, 50).final, np.linspace(50, 100, 51))


@pytest.mark.parametrize(
    ("t", "start"),
    [([0, 1], 2030), (365, 365), (400, 365), ([10, 20, 50], 5), ([100, 200], 100), ([50, 51], 0)],
)
def test_output_times_that_count_from_the_start(t, start):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        DECAY.simulate({"I": 100}, t, start=start)


@pytest.mark.parametrize(("year", "start"), [(1, 0), (365, 0), (1e-3, 0), (1, 2030)])
def test_campaigns_of_one_day_are_seen_in_any_unit_of_time(year, start):
    """Each of the nine halves S, but for the births during it."""

    def campaigns(t):
        return float((t - start) / year >= 2 and (t - start) / year % 2 < 1 / 365)

    rate = 365 * np.log(2)
    flows = [am.Inflow("S", 0.02 / year), am.Death(0.02 / year)]
    model = am.Model(["S", "R"], [*flows, am.Transition("S", "R", rate / year, forcing=campaigns)])
    exact = 0.06
    for loss, length in [(0.02, 2)] + 9 * [(0.02 + rate, 1 / 365), (0.02, 2 - 1 / 365)]:
        exact += (0.02 / loss - exact) * -np.expm1(-loss * length)
    run = model.simulate({"S": 0.06}, 20 * year, 1e-8, start=start)
    assert run["S"][-1] == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("width", [2e-5, 2e-4, 2e-3])
def test_a_narrow_smooth_peak_of_forcing(width):
    peak = stats.norm(0.4321, width).pdf
    run = am.Model(["A"], [am.Inflow("A", 1, forcing=lambda t: 1 + peak(t))]).simulate({}, 1, 1e-9)
    assert run["A"][-1] == pytest.approx(2, abs=2e-9)


def test_an_interpolated_forcing_is_needed_only_during_the_run():
    forcing = interpolate.interp1d([5, 50, 100], [1, 2, 1])
    model = am.Model(["I"], [am.Death(0.01, forcing=forcing)])
    assert model.simulate({"I": 1}, 95, start=5)["I"][-1] == pytest.approx(np.exp(-1.425))
    with pytest.raises(ValueError, match=r"forcing of Death could not be evaluated at time 100 \("):
        model.simulate({"I": 1}, 96, start=5)


def test_an_interpolated_hazard_is_needed_only_at_ages_that_are_reached():
    model = am.Model(["I"], [am.Death(interpolate.interp1d([0, 5, 10], [0.1, 0.3, 0.2]))])
    assert model.simulate({"I": 1}, 10)["I"][-1] == pytest.approx(np.exp(-2.25))
    with pytest.raises(ValueError, match=r"rate of Death could not be evaluated at age 10 \("):
        model.simulate({"I": 1}, 11)
    forced = am.Model(["I"], [am.Death(model.flows[0].rate, forcing=lambda t: 2)])
    assert forced.simulate({"I": 1}, 10)["I"][-1] == pytest.approx(np.exp(-4.5))
    by_year = [1.0] * 100  # Nobody lives to see the end of this list.
    model = am.Model(["I"], [am.Inflow("I", 1), am.Death(lambda a: by_year[int(a)])])
    assert model.simulate({}, 500)["I"][-1] == pytest.approx(1)
