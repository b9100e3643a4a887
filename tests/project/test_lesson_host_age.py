"""Lesson 11: its formulas against the package, and what it says about its pictures."""

import numpy as np
import pytest
from lessons import lesson, screen
from scipy import optimize


@pytest.fixture(scope="module")
def taught():
    return lesson(11)


def curves(figure):
    return [line.get_xydata().T for line in figure.axes[0].lines]


@pytest.mark.parametrize(("p", "v"), [(0, 1), (0.6, 1), (0.9, 1), (0.6, 14)])
def test_the_force_of_infection_solves_the_equation_without_approximation(taught, p, v):
    """The lesson neglects death during infection. Here a case at age a has 75 - a years left."""

    def surplus(lam):
        def spent(start, stop):
            whole = (np.exp(-lam * start) - np.exp(-lam * stop)) / lam
            lost = [np.exp(-lam * a - 26 * (75 - a)) / (26 - lam) for a in (start, stop)]
            return whole - lost[1] + lost[0]

        return 12 / 75 * (spent(0, v) + (1 - p) * spent(v, 75)) - 1

    exact = optimize.brentq(surplus, 1e-6, 1, xtol=1e-14)
    (state,) = taught.build(p, v).endemic()
    assert 12 * 26 * state["I"] == pytest.approx(exact, rel=1e-7)
    assert taught.force(p, v) == pytest.approx(exact, abs=2e-5)


def test_the_mean_age_is_equation_2_and_vaccination_doubles_it(taught):
    lam = taught.force(0)
    mean = taught.mean_age(taught.before)
    assert mean == pytest.approx(1 / lam - 75 / np.expm1(75 * lam), rel=1e-5)
    assert taught.mean_age(taught.after) / mean == pytest.approx(2, abs=0.05)


def test_the_lines_have_the_slope_of_the_force_and_cross_near_19(taught):
    (ages, before), (_, after) = curves(taught.figures[0])
    for cases, p in ((before, 0), (after, 0.6)):
        slope = np.polyfit(ages[ages > 2], np.log(cases[ages > 2]), 1)[0]
        assert slope == pytest.approx(-taught.force(p), rel=1e-4)
    assert ages[after < before].max() == pytest.approx(19, abs=0.5)


def test_the_second_line_vanishes_at_the_critical_coverage(taught):
    with screen() as figures:
        taught.show_cases(0.92)
        taught.show_cases(0.94)
    assert [len(curves(figure)) for figure in figures] == [2, 1]


def test_partial_coverage_raises_the_risk_to_adults(taught):
    (coverage, risk), (dots, computed), _ = curves(taught.figures[1])
    assert computed == pytest.approx([taught.risk_formula(p) for p in dots], abs=1e-4)
    assert np.all(risk[(coverage > 0) & (coverage <= 0.75)] > risk[0])
    assert np.all(risk[coverage > 0.78] < risk[0])
    assert taught.risk_formula(0.6, 14) / risk[0] == pytest.approx(0.5, abs=0.05)


def test_a_honeymoon_comes_before_the_epidemics_among_adults(taught):
    (years, everyone), (_, adults), _ = curves(taught.figures[2])
    for cases in (everyone, adults):
        assert cases[years <= 3].min() == pytest.approx(0.2, abs=0.03)
    later = years > 2
    assert years[later][everyone[later].argmax()] == pytest.approx(5, abs=0.5)
    assert everyone[1:].max() < 1
    assert years[adults.argmax()] == pytest.approx(15, abs=0.5)
    assert adults.max() == pytest.approx(2, abs=0.15)


def test_the_invented_contacts_are_reciprocal(taught):
    meetings = np.diff(taught.edges)[:, None] * taught.contacts
    assert meetings == pytest.approx(meetings.T)


def test_the_bands_agree_with_a_model_of_instant_infections(taught):
    widths, forces = np.diff(taught.edges), np.full(4, 0.1)
    for _ in range(200):
        escaped = np.exp(-np.cumsum([0, *(forces * widths)]))
        exerted = 365 * taught.q / 26 * taught.contacts @ (-np.diff(escaped) / widths)
        forces = (forces + exerted) / 2
    _, (ages, susceptible) = curves(taught.figures[3])
    expected = np.exp(np.interp(ages, taught.edges, np.log(escaped)))
    assert susceptible == pytest.approx(expected, abs=5e-3)  # two weeks of ageing are left out
    assert forces.argmax() == 1
    assert forces[2] < forces[1] / 4


def test_the_same_mean_age_hides_a_smaller_r0_but_not_the_risk(taught):
    school = taught.school
    assert taught.mean_age(school) == pytest.approx(taught.mean_age(taught.before), abs=0.01)
    assert taught.banded().r0() == pytest.approx(taught.by_matrix, rel=5e-3)
    assert taught.by_matrix == pytest.approx(5, abs=0.1)
    (vaccinated,) = taught.banded(0.6).endemic()
    assert taught.adult_risk(vaccinated) / taught.adult_risk(school) == pytest.approx(1.5, abs=0.1)
