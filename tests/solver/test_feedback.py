"""Flows that depend on the population. Quoted values are from DOP853 on ODE or delay equations."""

import numpy as np
import pytest
from internals import steps_taken
from ode_reference import solve_ode
from scipy import stats

import agemodels as am


def test_virus_is_absorbed_by_the_cells_that_it_infects():
    flows = [
        am.Inflow("T", 10),
        am.Death(0.01, of="T"),
        am.Death(0.4, of="I"),
        am.Death(3, of="V"),
        am.Infection("T", "I", by={"V": 2.4e-5}),
        am.Infection("V", None, by={"T": 2.4e-5}),
        am.Production("I", "V", lambda a: 500 * (1 - np.exp(-a))),
    ]
    run = am.Model(list("TIV"), flows).simulate({"T": 1000, "V": 1e-3}, [10, 20, 50], 1e-9)
    assert run["T"] == pytest.approx([999.95692444, 691.45751338, 160.19843843], rel=2e-8)
    assert run["I"] == pytest.approx([0.030305850322, 206.24299479, 4.9408222118], rel=2e-8)
    assert run["V"] == pytest.approx([1.6611755688, 12944.826392, 568.08377662], rel=2e-8)


def test_saturated_treatment():
    flows = [
        am.Inflow("S", 16),
        am.Death(0.1),
        am.Death(0.2, of="I"),
        am.Infection("S", "I", by={"I": 0.01}, feedback=lambda n: 1 / (1 + 0.01 * n["I"])),
        am.Transition("I", "R", 0.12),
        am.Transition("I", "R", 2.0, feedback=lambda n: 1 / (1 + 0.5 * n["I"])),
    ]
    run = am.Model(list("SIR"), flows).simulate({"S": 100, "I": 20}, [5, 20, 50], 1e-9)
    assert run["S"] == pytest.approx([62.095436138, 90.055035802, 156.08467183], rel=2e-8)
    assert run["I"][:2] == pytest.approx([26.003432492, 3.6727423038], rel=2e-8)
    assert run["I"][2] == pytest.approx(2.2118717148e-12, rel=1e-7, abs=0)


def test_rabies_in_crowded_foxes():
    flows = [
        am.Production("X", "X", 1.0),
        am.Death(0.5),
        am.Death(0.25, feedback=lambda n: n["X"] + n["I"] + n["Y"]),
        am.Death(73, of="Y"),
        am.Infection("X", "I", by={"Y": 79.69}),
        am.Transition("I", "Y", 13),
    ]
    final = am.Model(list("XIY"), flows).simulate({"X": 2, "Y": 0.01}, 10, 1e-9).final
    expected = [1.2288601287819, 0.0020269391951715, 0.00034403436000026]
    assert [final[name] for name in "XIY"] == pytest.approx(expected, rel=2e-8, abs=0)


def test_blowflies():
    flows = [
        am.Production("N", "J", 10, feedback=lambda n: np.exp(-n["N"] / 300)),
        am.Transition("J", "N", am.Fixed(12)),
        am.Death(0.25, of="N"),
    ]
    run = am.Model(["J", "N"], flows).simulate({"N": 100}, [60, 120], 1e-9)
    assert run["N"] == pytest.approx([1802.7702103110, 1746.5593405394], rel=2e-8)


@pytest.mark.parametrize("rtol", [1e-4, 1e-9])
def test_feedback_on_every_kind_of_flow_in_groups(rtol):
    """Crowding thins a gamma stay, which is a chain of two stages."""
    flows = [
        am.Inflow("S", [1, 2], feedback=lambda n: 1 / (1 + n["R"].sum())),
        am.Death(0.02, feedback=lambda n: n["S"] + n["I"]),
        am.Infection("S", "I", by={"I": 0.8}, feedback=lambda n: np.exp(-n["I"][::-1] / 5)),
        am.Transition("I", "R", stats.gamma(2)),
        am.Transition("R", "S", 0.3, forcing=lambda t: 1 + np.sin(t), feedback=lambda n: n["I"][0]),
    ]

    def slopes(t, y):
        s, early, late, r = y.reshape(4, 2)
        i = early + late
        death, cases = 0.02 * (s + i), 0.8 * s * i * np.exp(-i[::-1] / 5)
        back = 0.3 * (1 + np.sin(t)) * i[0] * r
        births = np.array([1, 2]) / (1 + r.sum())
        gains = [births - cases + back, cases - early, early - late, late - back]
        return (gains - death * y.reshape(4, 2)).ravel()

    times = np.linspace(0, 30, 61)
    s, early, late, r = solve_ode(slopes, [3, 4, 0.1, 0.2, 0, 0, 0, 0], times).reshape(4, 2, -1)
    run = am.Model(list("SIR"), flows, 2).simulate({"S": [3, 4], "I": [0.1, 0.2]}, times, rtol)
    for name, exact in {"S": s, "I": early + late, "R": r}.items():
        assert np.abs(run[name] - exact.T).max() <= max(run.error, 2e-11) * exact.max()
    assert run.error <= rtol


def test_feedback_scales_the_hazard_of_a_waiting_time():
    """For a cohort under the hazard 2a, times its own size: n′ = −2t n², so n = 1 / (1 + t²)."""
    flows = [am.Death(stats.weibull_min(2), feedback=lambda n: n["A"])]
    run = am.Model(["A"], flows).simulate({"A": 1}, np.linspace(0, 3, 7), 1e-9)
    assert run["A"] == pytest.approx(1 / (1 + run.t**2), abs=1e-9)


@pytest.mark.parametrize("rtol", [1e-3, 1e-10])
def test_a_feedback_that_fades_into_round_off(rtol):
    flows = [am.Production("N", "N", 1, feedback=lambda n: 1 - n["N"] / 1000)]
    run = am.Model(["N"], flows).simulate({"N": 10}, 5000, rtol)
    assert run["N"] == pytest.approx(1000 / (1 + 99 * np.exp(-run.t)), abs=1000 * rtol)
    assert steps_taken(run) < 99


def test_a_feedback_that_switches_once():
    flows = [am.Inflow("A", 1), am.Transition("A", "B", 0.1, feedback=lambda n: n["A"] > 2)]
    run = am.Model(["A", "B"], flows).simulate({}, [1, 5], 1e-8)
    assert run["A"] == pytest.approx([1, 10 - 8 * np.exp(-0.3)], rel=1e-8)


@pytest.mark.parametrize(
    ("feedback", "message"),
    [
        (lambda n: 2 - n["B"], r"feedback of Transition\('A', 'C'\) is negative"),
        (lambda n: np.sqrt(2 - n["B"]), r"feedback of Transition\('A', 'C'\) is NaN"),
        (lambda n: 1.0 if n["B"] < 2 or n["B"] > 1e3 else n["b"], "unknown compartment 'b'"),
        (lambda n: 100.0 * (n["A"] > 2), r"back and forth. Check the feedback of Transition"),
    ],
)
def test_a_bad_feedback_is_named(feedback, message):
    flows = [am.Inflow("A", 1), am.Inflow("B", 1), am.Transition("A", "C", 1, feedback=feedback)]
    with pytest.raises(ValueError, match=message):
        am.Model(list("ABC"), flows).simulate({}, 5)
