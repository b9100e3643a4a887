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
    assert [point.branch for point in diagram.points] == [endemic, free]
    assert all(point.changes_stability for point in diagram.points)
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


def immune_response(c=0.05, beta=2e-4, growth="by the infected"):
    """Cells x, infected cells y, virus v and killer cells z, after Nowak and Bangham (1996)."""
    ways = {
        "by the infected": am.Production("y", "z", c, feedback=lambda n: n["z"]),
        "by themselves": am.Production("z", "z", c, feedback=lambda n: n["y"]),
        "from outside": am.Inflow("z", c, feedback=lambda n: n["y"] * n["z"]),
    }
    flows = [
        am.Inflow("x", 10),
        am.Infection("x", "y", by={"v": beta}),
        am.Production("y", "v", 50),
        am.Death(1, of="y", feedback=lambda n: n["z"]),
        ways[growth],
        *(am.Death(rate, of=name) for name, rate in zip("xyvz", (0.01, 0.5, 3, 0.2), strict=True)),
    ]
    return am.Model(list("xyvz"), flows)


@pytest.mark.parametrize(
    ("growth", "bracket"),
    [("by the infected", (0.005, 0.1)), ("by themselves", (0, 1000)), ("from outside", (0, 0.1))],
)
def test_a_population_that_renews_itself_by_a_feedback_sets_in_at_one_point(growth, bracket):
    diagram = am.bifurcation(immune_response, "c", bracket, growth=growth)
    (point,) = diagram.points
    # Without z, y is 17. So z grows if 17 c exceeds its death rate.
    assert (point.kind, point.value) == ("transcritical", pytest.approx(0.2 / 17, rel=1e-8))
    assert (point.branch.kind, point.empty, point.changes_stability) == ("endemic", ("z",), True)
    (with_z,) = [branch for branch in diagram.branches if not branch.empty]
    assert with_z.values.min() == point.value
    assert with_z["z"].min() == 0


def test_hosts_become_viable_and_then_dense_enough_for_the_disease():
    def foxes(births):
        crowding = am.Death(0.25, feedback=lambda n: n["S"] + n["I"])
        infection = am.Infection("S", "I", by={"I": 2})
        return am.Model(
            list("SI"), [am.Production("S", "S", births), am.Death(0.5), crowding, infection]
        )

    viable, invaded = am.bifurcation(foxes, "births", (0.1, 2)).points
    assert [viable.value, invaded.value] == pytest.approx([1 / 2, 4 / 7], rel=1e-8)
    assert (viable.empty, invaded.empty) == (("S", "I"), ("I",))


def with_a_rival(tau=20.0, rival=6.0):
    """A second strain J invades both states without it if `rival` exceeds 1.01 and 2."""
    second = [am.Infection("S", "J", by={"J": rival}), am.Death(1, of="J")]
    return am.Model(list("SIRJ"), [*fixed_immunity(tau).flows, *second])


@pytest.mark.parametrize(("rival", "matters"), [(0.5, True), (6, False)])
def test_a_hopf_point_says_whether_its_branch_was_stable(rival, matters):
    diagram = am.bifurcation(with_a_rival, "tau", (6, 10), rival=rival)
    (hopf,) = diagram.points
    assert (hopf.changes_stability, hopf.empty) == (matters, ("J",))
    assert hopf.branch in diagram.branches
    assert hopf.branch.stable.any() == matters
    printed = "hopf at 8.31607 (frequency 0.4445), on the endemic branch with J empty: "
    assert repr(hopf) == printed + ("stability changes" if matters else "unstable on both sides")
    assert repr(hopf) in str(diagram)
    mark = diagram.plot("I", Figure().subplots()).lines[-1]
    assert (mark.get_markerfacecolor() == "white") == (not matters)
    assert mark.get_label().startswith("Hopf, endemic with J empty")


def test_only_the_first_threshold_of_the_disease_free_state_changes_its_stability():
    def towns(beta):
        flows = [am.Inflow("S", 0.01), am.Death(0.01), am.Transition("I", "R", 0.1)]
        flows += [am.Infection("S", "I", by={"I": [beta, beta / 2]})]
        return am.Model(list("SIR"), flows, groups=["town", "farm"])

    points = am.bifurcation(towns, "beta", (0.05, 0.3)).points
    free = [point for point in points if point.branch.kind == "disease-free"]
    assert [point.value for point in free] == pytest.approx([0.11, 0.22])
    assert [point.changes_stability for point in free] == [True, False]
    (other,) = [point for point in points if point.branch.kind == "endemic"]
    assert (other.empty, other.changes_stability) == (("I[farm]", "R[farm]"), True)


def test_other_parameters_are_keywords():
    assert am.threshold(sir, "beta", (0, 1), gamma=0.3, mu=0.1) == pytest.approx(0.4)

    def town(beta, population):
        return sir(beta, births=0.01 * population)

    assert am.threshold(town, "beta", (0, 1), population=10) == pytest.approx(0.011)
    for study in (am.threshold, am.bifurcation):
        with pytest.raises(ValueError, match="Did you mean 'beta'"):
            study(immune_response, "c", (0, 1), bta=0.3)
        with pytest.raises(ValueError, match="beta is the parameter to vary"):
            study(sir, "beta", (0, 1), beta=0.3)


def test_a_fold_and_a_hopf_point_without_any_threshold():
    diagram = am.bifurcation(lambda b: sir(b, incidence=lambda S, J: S * J**2), "b", (1, 5))
    fold, hopf = diagram.points
    # The trace of the Jacobian in S and I is 0.11 − 0.01 − (bI)², and 0 at a Hopf point.
    assert (hopf.kind, hopf.value * hopf.equilibrium["I"]) == ("hopf", pytest.approx(0.1**0.5))
    assert (fold.kind, fold.value) == ("fold", pytest.approx(math.sqrt(4 * 11 * 0.11), rel=1e-10))
