"""Thresholds, elasticities and bifurcation diagrams."""

import math

import numpy as np
import pytest
from analysis_models import backward, closed, fixed_immunity, sir, two_strains
from matplotlib.figure import Figure
from scipy import optimize

import agemodels as am
from agemodels.papers import sivs_multigroup


def test_threshold_reference():
    found = am.threshold(sivs_multigroup.model, "B", (5, 9))
    assert found == pytest.approx(7.437525092172498, rel=1e-10)


def test_threshold_of_a_closed_model_and_at_the_end_of_the_bracket():
    assert am.threshold(closed, "beta", (1, 0), at={"S": 1e9}) == pytest.approx(2e-10, 1e-10, 0)
    assert am.threshold(closed, "recovery", (0, 9), at={"S": 1}) == pytest.approx(0.5)
    assert am.threshold(sir, "beta", (0.11, 1)) == pytest.approx(0.11)


@pytest.mark.parametrize(
    ("build", "name", "bracket", "message"),
    [
        (sir, "beta", (0.2, 1), "no crossing.*above 1"),
        (backward, "bta", (0, 1), "Did you mean 'beta'"),
        (sir, "beta", (0, math.inf), "two finite numbers"),
        (lambda x: sir(0.2 * math.sin(x)), "x", (0, 3), "more than once"),
        (lambda x: sir(0.2 * (x > 0.3)), "x", (0, 1), "jumps over 1"),
    ],
)
def test_threshold_refusals(build, name, bracket, message):
    with pytest.raises(ValueError, match=message):
        am.threshold(build, name, bracket)


def test_a_model_is_not_a_builder():
    with pytest.raises(TypeError, match="function that returns a Model"):
        am.threshold(sir(), "beta", (0, 1))


def test_elasticities_of_r0_and_of_another_measure():
    assert am.sensitivity(sir) == pytest.approx({"beta": 1, "gamma": -10 / 11, "mu": -1 / 11}, 1e-9)
    found = am.sensitivity(sir, lambda model: model.endemic()[0]["S"], gamma=0.19)
    assert found == pytest.approx({"beta": -1, "gamma": 0.95, "mu": 0.05}, 1e-9)


def test_elasticities_at_the_edge_of_what_is_valid():
    def build(share=1.0, stages=2, idle=0.0, label="x", beta=3):
        entry = {"I": share, None: 1 - share}
        exits = [am.Transition("I", "S", 0.5 + idle) for _ in range(stages)]
        return am.Model(["S", "I"], [am.Infection("S", entry, {"I": beta}), *exits])

    assert am.sensitivity(build, at={"S": 1}) == pytest.approx({"share": 1, "idle": 0, "beta": 1})
    with pytest.raises(ValueError, match="no relative change"):
        am.sensitivity(build, at={"S": 0})


def discriminant(beta):
    """Of the quadratic in the force of infection that the `backward` model's states solve."""
    force = np.polynomial.Polynomial([0, 1])
    leaving_v = 0.02 + 0.2 * force
    exposed = leaving_v + 0.2 * 0.5
    c, b, a = (beta * exposed - (leaving_v + 0.5) * 1.01 - force * exposed).coef
    return b * b - 4 * a * c


def test_backward_bifurcation():
    diagram = am.bifurcation(backward, "beta", (2, 5))
    assert [point.kind for point in diagram.points] == ["fold", "transcritical"]
    expected = optimize.brentq(discriminant, 2, 4, xtol=1e-14), 3.5 / 0.7996953541507997
    assert [point.value for point in diagram.points] == pytest.approx(expected, rel=1e-10)
    free, endemic = diagram.branches
    assert np.array_equal(free.stable, free.values < diagram.points[1].value)
    assert np.array_equal(endemic.stable, endemic["I"] > diagram.points[0].equilibrium["I"])
    ax = diagram.plot("I", Figure().subplots())
    assert [line.get_linestyle() for line in ax.lines].count("--") == 2


def test_hopf_reference():
    (hopf,) = am.bifurcation(fixed_immunity, "tau", (1, 20)).points
    assert hopf.kind == "hopf"
    assert hopf.value == pytest.approx(8.316069332573347, rel=1e-9)
    assert hopf.frequency == pytest.approx(0.4445001779859121, rel=1e-9)


def test_a_wide_bracket_from_zero():
    diagram = am.bifurcation(backward, "beta", (0, 1000))
    assert [point.kind for point in diagram.points] == ["fold", "transcritical"]
    assert len(diagram.branches) == 2


def test_strains_invade_each_other():
    diagram = am.bifurcation(lambda b: two_strains(0.6, b, superinfection=2), "b", (0.05, 1.5))
    assert [point.value for point in diagram.points] == pytest.approx([9 / 55, 0.3, 0.6], rel=1e-9)
    assert {point.kind for point in diagram.points} == {"transcritical"}


def test_a_fold_and_a_hopf_point_without_any_threshold():
    diagram = am.bifurcation(lambda b: sir(b, incidence=lambda S, J: S * J**2), "b", (1, 5))
    fold, hopf = diagram.points
    # The trace of the Jacobian in S and I is 0.11 − 0.01 − (bI)², and 0 at a Hopf point.
    assert (hopf.kind, hopf.value * hopf.equilibrium["I"]) == ("hopf", pytest.approx(0.1**0.5))
    assert (fold.kind, fold.value) == ("fold", pytest.approx(math.sqrt(4 * 11 * 0.11), rel=1e-10))
