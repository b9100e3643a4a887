"""Lesson 10: its formulas against the package, and what it says about its pictures."""

import numpy as np
import pytest
from lessons import lesson, screen
from matplotlib.colors import to_hex
from ode_reference import solve_ode
from scipy import integrate, signal


@pytest.fixture(scope="module")
def taught():
    return lesson(10)


def curves(figure):
    return [line.get_xydata().T for line in figure.axes[0].lines]


def test_the_backward_branch_is_equation_2(taught):
    (branch,) = (b for b in taught.small.branches if b.kind == "endemic")
    assert branch.values == pytest.approx(taught.beta_at(branch["I"], 0.004), rel=1e-7)
    fold, threshold = taught.small.points
    assert (fold.kind, threshold.kind) == ("fold", "transcritical")
    assert fold.value == pytest.approx(1 / (0.8 - 0.028 / 0.2), rel=1e-7)
    assert fold.value / threshold.value == pytest.approx(0.5, abs=0.01)


def test_below_threshold_few_cases_die_out_and_many_stay(taught):
    model = taught.clinic(2.4, 0.004)
    few, many = (model.simulate({"S": 1, "I": cases}, 100)["I"][-1] for cases in (1e-3, 1e-2))
    assert few < 1e-9
    assert taught.beta_at(many, 0.004) == pytest.approx(2.4, rel=1e-4)


@pytest.mark.parametrize(
    ("treatment", "total"),
    [
        (2.0, lambda a: 2 * a),
        (lambda a: 6 * a, lambda a: 3 * a**2),
        (lambda a: 4 * np.exp(-a), lambda a: 4 - 4 * np.exp(-a)),
    ],
    ids=["constant", "rising", "falling"],
)
def test_condition_3_holds_for_any_rate_of_treatment(taught, treatment, total):
    critical = taught.mu * integrate.quad(lambda a: total(a) * np.exp(-a - total(a)), 0, 50)[0]
    beta = (1 - 1e-6) / integrate.quad(lambda a: np.exp(-a - total(a)), 0, 50)[0]
    counts = [len(taught.clinic(beta, f * critical, treatment).endemic()) for f in (0.98, 1.02)]
    assert counts == [2, 0]


def test_only_early_treatment_bends_backwards_at_the_same_r0(taught):
    assert taught.clinic(3, 0.02, taught.late).r0() == pytest.approx(1, rel=1e-9)
    assert (1 - np.exp(-taught.d)) / (1 / 3) > 0.75  # the infectious time before diagnosis
    early, late, *dots, _ = taught.figures[1].axes[0].lines
    for curve, formula, left in ((early, taught.beta_at, 4), (late, taught.late_beta_at, 0)):
        r0, cases = np.array([d.get_xydata()[0] for d in dots if _same_colour(d, curve)]).T
        assert formula(cases, 0.02) == pytest.approx(3 * r0, rel=1e-7)
        assert (np.sum(r0 < 1), np.sum(r0 > 1)) == (left, 3)


def _same_colour(first, second):
    return to_hex(first.get_color()) == to_hex(second.get_color())


def test_the_clinic_makes_lasting_waves_as_its_ode_does(taught):
    assert taught.hopf.value == pytest.approx(taught.by_hand, rel=1e-7)

    def slopes(t, state):
        S, I = state
        return 0.2 * (1 - S) - 3.5 * S * I, 3.5 * S * I - I - 2 * I / (1 + I / 0.04)

    (times, cases), _ = curves(taught.figures[2])
    assert cases == pytest.approx(solve_ode(slopes, (0.6, 0.05), times)[1], abs=1e-5)
    peaks = cases[signal.find_peaks(cases)[0]]
    assert peaks[-1] == pytest.approx(peaks[-2], rel=0.01)
    assert taught.figures[2].axes[0].lines[1].get_linestyle() == "--"


@pytest.mark.parametrize("capacity", [0.01, 0.2])
def test_the_waves_die_out_at_either_end_of_the_slider(taught, capacity):
    with screen() as figures:
        taught.show_course(3.5, capacity)
    (times, cases), (_, level) = curves(figures[0])
    assert cases[times > 90] == pytest.approx(level[0], rel=0.05)
    assert figures[0].axes[0].lines[1].get_linestyle() == "-"


def test_fixed_stays_keep_the_waves_that_exponential_stays_lose(taught):
    assert taught.onset.value == pytest.approx(np.pi**2 / (2 * np.log(2)), rel=1e-7)
    assert taught.onset.frequency == pytest.approx(np.pi / taught.onset.value, rel=1e-7)
    (times, fixed), (_, exponential) = curves(taught.figures[3])
    assert exponential[times > 120] == pytest.approx(100 * np.log(2), abs=0.1)
    peaks = fixed[signal.find_peaks(fixed)[0]]
    assert peaks[-1] == pytest.approx(peaks[-2], rel=0.01)
    assert np.ptp(fixed[times > 120]) > 80
