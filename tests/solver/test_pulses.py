"""People who move in an instant, and the running totals that count them."""

import numpy as np
import pytest
from internals import steps_taken
from scipy import integrate, linalg, stats

import agemodels as am


def vaccinated_in_pulses(protection):
    flows = [
        am.Inflow("S", 0.02),
        am.Death(0.02),
        am.Infection("S", "I", by={"I": 15}),
        am.Transition("I", "R", 10),
        am.Transition("V", "S", protection),
        am.Pulse("S", "V", 0.4, every=1),
    ]
    return am.Model(list("SIRV"), flows)


def test_waning_protection_matches_its_erlang_chain():
    run = vaccinated_in_pulses(stats.gamma(3)).simulate({"S": 0.9, "I": 0.01}, [1, 3, 5], 1e-9)
    assert run["S"] == pytest.approx([0.56478861687, 0.28185823610, 0.29044646795], rel=1e-8)
    assert run["V"] == pytest.approx([0, 0.26874186507, 0.27777474005], rel=1e-8)
    expected = [0.034128008591, 3.1538842644e-07, 5.4769113011e-13]
    assert run["I"] == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("protection", [stats.gamma(3), am.Fixed(2), am.Fixed(1.5), 0.3])
@pytest.mark.parametrize("pause", [3, 3.25])
def test_a_restart_neither_skips_nor_repeats_a_pulse(protection, pause):
    model, initial = vaccinated_in_pulses(protection), {"S": 0.9, "I": 0.01}
    whole = model.simulate(initial, 7, 1e-9).final
    parts = model.simulate(model.simulate(initial, pause, 1e-9).final, 7 - pause, 1e-9).final
    assert [parts[name] for name in "SRV"] == pytest.approx([whole[c] for c in "SRV"], abs=1e-8)


def test_an_output_at_a_pulse_is_the_state_before_it():
    model = am.Model(["A", "B"], [am.Pulse("A", "B", 0.5, every=0.1), am.Death(1, of="A")])
    for start in (0, 2030):
        run = model.simulate({"A": 1}, np.linspace(0, 1, 11), start=start)
        pulses = np.arange(11) if start else np.maximum(np.arange(11) - 1, 0)
        assert run["A"] == pytest.approx(0.5**pulses * np.exp(-run.t), rel=1e-9)
        assert run.cumulative("A", "B") == pytest.approx(run["B"], abs=1e-14)
        assert run.flow("A", None)[1:] == pytest.approx(run["A"][1:], rel=1e-8)


def test_pulses_at_one_time_act_in_the_order_listed():
    first, second = am.Pulse("A", "B", 0.5, every=0.1), am.Pulse("B", None, 0.2, at=[0.3])
    for flows, left in (([first, second], 0.875 * 0.8), ([second, first], 0.75 * 0.8 + 0.125)):
        run = am.Model(["A", "B"], flows).simulate({"A": 1}, 0.35)
        assert run["B"][-1] == pytest.approx(left, rel=1e-14)
        assert run.cumulative("B", None)[-1] == pytest.approx(0.875 - left, rel=1e-13)


def test_pulses_out_of_ages_thin_the_density():
    stay = stats.gamma(2.5)
    flows = [am.Inflow("A", 1), am.Death(stay), am.Pulse("A", None, 0.25, every=1)]
    model = am.Model(["A"], [*flows, am.Pulse("A", None, 1, at=0.5)])
    run = model.simulate({"A": lambda a: np.exp(-a)}, [3, 3.5], 1e-9)

    def density(a):
        return stay.sf(a) * 0.75 ** (3 - np.floor(3.5 - a)) * (a < 3)

    ages = np.array([0.2, 0.7, 1.7, 2.9, 3.2, 5])
    assert run.density("A", ages)[1] == pytest.approx(density(ages), abs=1e-9)
    assert run.final.density("A", ages) == pytest.approx(density(ages), abs=1e-9)
    assert run.density("A", [0.7])[0] == pytest.approx(stay.sf(0.7))
    assert run["A"][1] == pytest.approx(integrate.quad(density, 0, 3, points=[0.5, 1.5, 2.5])[0])


def test_a_thousand_pulses_in_groups_match_matrix_exponentials():
    shares, count = [0.1, 0.3], 1000
    flows = [
        am.Pulse("S", "V", shares, every=0.25),
        am.Pulse("V", "S", 0.05, every=0.25),
        am.Transition("V", "S", stats.gamma(2, scale=2)),
    ]
    run = am.Model(["S", "V"], flows, 2).simulate({"S": 1}, [0.25 * (count + 1)], 1e-8)
    waning = linalg.expm(0.125 * np.array([[0, 0, 1], [0, -1, 0], [0, 1, -1]]))
    back = np.array([[1, 0.05, 0.05], [0, 0.95, 0], [0, 0, 0.95]])
    for group, share in enumerate(shares):
        period = waning @ back @ [[1 - share, 0, 0], [share, 1, 0], [0, 0, 1]]
        exact = np.linalg.matrix_power(period, count)[0, 0]
        assert run["S"][0, group] == pytest.approx(exact, abs=1e-8)
    assert steps_taken(run) + 1 < 1.2 * count


def test_forcing_and_feedback_scale_the_share():
    pulse = am.Pulse("A", "B", 0.1, every=1, forcing=lambda t: t, feedback=lambda n: n["A"] / 2)
    run = am.Model(["A", "B"], [pulse], 2).simulate({"A": [1, 2]}, 2.5)
    assert run["A"][-1] == pytest.approx([0.95 * (1 - 0.095), 1.8 * (1 - 0.18)], rel=1e-14)
    with pytest.raises(ValueError, match=r"Pulse\('A', 'B'\) would take a share of 1.5 .* time 1"):
        am.Model(["A", "B"], [pulse]).simulate({"A": 30}, 2.5)


def test_too_many_pulses_are_refused_at_once():
    with pytest.raises(ValueError, match=r"would come 1e\+12 times"):
        am.Model(["A"], [am.Pulse("A", None, 0.1, every=1e-9)]).simulate({"A": 1}, 1000)


def test_cumulative_counts_balance_every_compartment():
    flows = [
        am.Inflow("S", [0.1, 0.2]),
        am.Death(0.05),
        am.Infection("S", "I", by={"I": 0.7}),
        am.Transition("I", {"R": 0.9, None: 0.1}, am.Fixed(2)),
        am.Pulse("S", "I", 0.1, at=[0, 2, 3]),
        am.Pulse("R", "S", 0.5, every=2),
    ]
    initial = {"S": 1.0, "I": 0.1, "R": 0.0}
    run = am.Model(list("SIR"), flows, 2).simulate(initial, np.arange(0, 8.1, 0.5), 1e-9)
    for name, before, after in ("SRI", "ISR", "RIS"):
        gained = run.cumulative(before, name) + (run.cumulative(None, "S") if name == "S" else 0)
        lost = run.cumulative(name, after) + run.cumulative(name, None)
        assert run[name] == pytest.approx(initial[name] + gained - lost, abs=1e-9)
    assert run.cumulative(None, "S") == pytest.approx(np.outer(run.t, [0.1, 0.2]))
    with pytest.raises(ValueError, match="no flow from 'S' to 'R'"):
        run.cumulative("S", "R")


def test_cumulative_counts_a_cohort_that_ends_its_stay():
    model = am.Model(["A", "B"], [am.Transition("A", "B", am.Fixed(2)), am.Death(0.1)])
    run = model.simulate({"A": 5}, [0, 1, 2, 3])
    assert run.cumulative("A", "B") == pytest.approx(5 * np.exp(-0.2) * np.array([0, 0, 1, 1]))
