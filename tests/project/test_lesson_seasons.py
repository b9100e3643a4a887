"""Lesson 12: its formulas against the package, and what it says about its pictures."""

import numpy as np
import pytest
from lessons import lesson, screen
from ode_reference import solve_ode
from scipy import linalg, signal


@pytest.fixture(scope="module")
def taught():
    return lesson(12)


def curves(figure):
    return [line.get_xydata().T for line in figure.axes[0].lines]


def test_the_average_grows_and_the_seasons_decay_at_the_computed_rates(taught):
    yearly = [cases[-1] / cases[-74] for _, cases in curves(taught.figures[0])]
    assert yearly[0] > 1 > yearly[1]
    assert yearly[1] == pytest.approx(np.exp(365 * taught.rate), rel=1e-4)


def test_the_average_errs_both_ways_and_most_at_a_generation_of_one_year(taught):
    r0 = np.array(taught.by_latent)
    assert 1.2 * 0.8 < r0.min() < 1 and r0.max() > 1.4
    assert taught.latents[r0.argmax()] == 360
    assert r0[0] == pytest.approx(1.2, abs=0.04)


@pytest.mark.parametrize("latent", [20, 180, 355])
def test_equation_2_is_the_limit_of_weak_seasons(taught, latent):
    r0 = taught.seasonal(0.01, latent).r0({"S": 1}, period=365)
    assert (r0 / 1.2 - 1) / 0.01**2 == pytest.approx(taught.correction(latent), rel=1e-3)


def test_the_multipliers_start_at_the_root_and_leave_the_circle_at_minus_one(taught):
    """The amplitude comes from Newton shooting on the ODEs, with their variational equations."""
    assert taught.doubling == pytest.approx(0.05454971775924288, abs=2e-6)
    assert taught.pairs[0, 0] == pytest.approx(np.exp(taught.root), abs=0.01)
    outside = np.abs(taught.pairs) > 1
    assert np.array_equal(outside[:, 0], taught.amplitudes > taught.doubling)
    assert not outside[:, 1].any() and not taught.pairs[outside].imag.any()


def test_both_cycles_solve_the_odes_and_the_run_settles_on_the_longer(taught):
    def slopes(t, state):
        S, I = state
        new = taught.beta * (1 + 0.1 * np.sin(2 * np.pi * t)) * S * I
        return 0.02 * (1 - S) - new, new - (taught.gamma + 0.02) * I

    for cycle in (taught.biennial, taught.yearly):
        start = cycle.run["S"][0], cycle.run["I"][0]
        end = solve_ode(slopes, start, [cycle.period], atol=0)[:, -1]
        assert end == pytest.approx(start, rel=1e-6)
    assert taught.biennial.stable and not taught.yearly.stable
    assert taught.run["I"][-1] == pytest.approx(taught.biennial.run["I"][0], rel=0.02)
    assert [line.get_linestyle() for line in taught.figures[3].axes[0].lines] == ["-", "--"]


@pytest.mark.parametrize(("births", "alternates"), [(20, True), (40, False)])
def test_a_baby_boom_makes_the_epidemics_annual(taught, births, alternates):
    with screen() as figures:
        taught.explore(0.1, births)
    ((_, cases),) = curves(figures[0])
    peaks = cases[signal.find_peaks(cases)[0]]
    assert len(peaks) == 10 and (peaks.max() > 1.01 * peaks.min()) == alternates
    assert 0.02 < taught.boom < 0.04 and taught.ring < 1.8


def test_equation_3_and_the_intervals(taught):
    _, (intervals, lifelong), (_, waning), _ = curves(taught.figures[4])
    assert lifelong == pytest.approx(taught.formula(intervals), rel=1e-7)
    assert lifelong == pytest.approx(17 * 0.02 * intervals * (1 / 0.8 - 1 / 2), rel=0.07)
    assert np.all(waning > 2 * lifelong)
    assert taught.longest > 4 and 1 < taught.with_waning < taught.longest / 2


def test_the_solutions(taught):
    def year(r0):
        stages = 0.04 * (np.eye(4, k=-1) - np.eye(4))
        infection = np.outer(np.eye(4)[0], np.full(4, 0.024 / r0))
        return linalg.expm(182.5 * stages) @ linalg.expm(182.5 * (stages + infection))

    assert taught.by_shape["exponential"] == pytest.approx(1.2, rel=1e-7)
    assert np.abs(np.linalg.eigvals(year(taught.by_shape["gamma"]))).max() == pytest.approx(1)
    assert min(taught.by_lead, key=taught.by_lead.get) == 3
    assert taught.by_lead[3] < 1 < taught.by_lead[0]
