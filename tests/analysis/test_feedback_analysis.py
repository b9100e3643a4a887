"""Analyses of models whose rates depend on the state.

Reference values are from closed forms and complex-step Jacobians of the models named.
"""

import math
from dataclasses import replace

import numpy as np
import pytest
from analysis_models import assert_same_roots, jacobian, sir
from scipy import optimize, stats

import agemodels as am


def exactly(value, rel=1e-9):
    return pytest.approx(value, rel=rel, abs=0)


def points_of(diagram):
    return [point.kind for point in diagram.points], [point.value for point in diagram.points]


def test_absorbed_virus_after_nelson_2004():
    flows = [am.Inflow("T", 10), am.Death(0.01, of="T"), am.Death(0.4, of="I"), am.Death(3, of="V")]
    flows += [am.Infection("T", "I", {"V": 2.4e-5}), am.Infection("V", None, {"T": 2.4e-5})]
    flows.append(am.Production("I", "V", lambda a: 500 * (1 - np.exp(-a))))
    model = am.Model(["T", "I", "V"], flows)
    assert [model.r0(), model.disease_free()["T"]] == exactly([7.086167800453516, 1000])
    assert model.growth_rate() == exactly(0.9155071718800957)
    (state,) = model.endemic()
    assert [state["T"], state["V"]] == exactly([140.15697581291047, 2556.1904761904757])


def saturated_treatment(beta=0.01, groups=None, contact=None):
    def incidence(S, I):
        return beta * S * I / (1 + 0.01 * I)

    flows = [
        am.Inflow("S", 16),
        am.Death(0.1),
        am.Death(0.2, of="I"),
        am.Transition("I", "R", 0.12),
    ]
    flows.append(am.Infection("S", "I", {"I": 1}, incidence, contact=contact))
    flows.append(am.Transition("I", "R", 2.0, feedback=lambda n: 1 / (1 + 0.5 * n["I"])))
    return am.Model(["S", "I", "R"], flows, groups)


def test_saturated_treatment_after_zhang_and_liu_2008():
    model = saturated_treatment()
    assert [model.r0(), model.growth_rate()] == exactly([0.6611570247933884, -0.82])
    low, high = model.endemic()
    assert [low["I"], high["I"]] == exactly([3.317661993421668, 10.699654023894348])
    assert low.eigenvalues(2) == exactly([0.35720276198924944, -0.05765507988322233])
    root = high.eigenvalues(1)[0]
    assert [root.real, root.imag] == exactly([-0.0011633553521942213, 0.16110619554578717])
    kinds, values = points_of(am.bifurcation(saturated_treatment, "beta", (0.005, 0.02)))
    assert kinds == ["fold", "hopf", "transcritical"]
    assert values == exactly([0.009288335061913736, 0.009976185581366922, 0.015125])


def test_a_feedback_acts_in_each_group():
    found = saturated_treatment(groups=3, contact=np.full((3, 3), 1 / 3)).endemic()
    even = [state["I"][0] for state in found if np.ptp(state["I"]) < 1e-8]
    assert even == exactly([3.317661993421668, 10.699654023894348])


def rabies(K=2.0, groups=None, contact=None):
    flows = [am.Production("X", "X", 1.0), am.Death(0.5), am.Death(73, of="Y")]
    flows += [am.Infection("X", "I", {"Y": 79.69}, contact=contact), am.Transition("I", "Y", 13)]
    flows.append(am.Death(0.5 / K, feedback=lambda n: n["X"] + n["I"] + n["Y"]))
    return am.Model(["X", "I", "Y"], flows, groups)


def test_rabies_after_anderson_1981():
    model = rabies()
    assert [model.r0(), model.disease_free()["X"]] == exactly([1.9999420849420848, 2])
    (state,) = model.endemic()
    expected = [0.9788486669273548, 0.017801097598476874, 0.0031378228529965234]
    assert [state[name] for name in "XIY"] == exactly(expected)
    assert state.eigenvalues(1)[0] == exactly(complex(-0.10838301679946735, 1.6983470338950148))
    assert am.threshold(rabies, "K", (0.5, 12)) == exactly(1.0000289583675204)
    diagram = am.bifurcation(rabies, "K", (0.5, 12))
    assert [branch.kind for branch in diagram.branches] == ["disease-free", "endemic"]
    assert points_of(diagram) == (
        ["transcritical", "hopf"],
        exactly([1.0000289583675204, 8.611807500300628]),
    )
    assert diagram.points[1].frequency == exactly(2.248540031388112)


def test_hosts_that_renew_themselves_in_many_groups():
    model = rabies(groups=8, contact=np.full((8, 8), 1 / 8))
    assert model.r0() == exactly(1.9999420849420848)
    with pytest.warns(am.AccuracyWarning, match="combinations"):
        (state,) = model.endemic()
    assert state["X"] == exactly(np.full(8, 0.9788486669273548))


def blowflies(P=10.0):
    eggs = am.Production("N", "J", P, feedback=lambda n: math.exp(-n["N"] / 300))
    return am.Model(["J", "N"], [eggs, am.Transition("J", "N", am.Fixed(12)), am.Death(0.25, "N")])


def test_blowflies_after_gurney_1980():
    model = blowflies()
    assert model.r0() == exactly(40)
    assert model.endemic()[0]["N"] == exactly(1106.663836234181)
    diagram = am.bifurcation(blowflies, "P", (0.1, 4))
    assert points_of(diagram) == (["transcritical", "hopf"], exactly([0.25, 2.4744012979715286]))
    assert diagram.points[1].frequency == exactly(0.2046369885732867)


@pytest.mark.parametrize("K", [1e-3, 1e9])
@pytest.mark.parametrize("kind", ["inflow", "production", "clipped"])
def test_logistic_growth_however_it_is_written(kind, K):
    births = {
        "inflow": am.Inflow("S", 2, feedback=lambda n: n["S"] * (1 - n["S"] / K)),
        "production": am.Production("S", "S", 2, feedback=lambda n: 1 - n["S"] / K),
        "clipped": am.Production("S", "S", 2, feedback=lambda n: max(0, 1 - n["S"] / K)),
    }[kind]
    model = am.Model(["S", "I"], [births, am.Death(1), am.Infection("S", "I", {"I": 8 / K})])
    assert [model.r0(), model.disease_free()["S"]] == exactly([4, K / 2])
    (state,) = model.endemic()
    assert [state["S"], state["I"]] == exactly([K / 8, 0.75 * K / 8])


def test_an_allee_effect_leaves_the_choice_to_the_population():
    flows = [am.Production("S", "S", 1, feedback=lambda n: 5 * n["S"] / (4 + n["S"] ** 2))]
    model = am.Model(["S", "I"], [*flows, am.Death(1), am.Infection("S", "I", {"I": 0.5})])
    assert model.r0() == exactly(2)
    assert model.disease_free(population={"S": 1.1})["S"] == exactly(4)
    assert model.disease_free(population={"S": 0.9})["S"] == 0


def test_two_lasting_disease_free_states_are_not_chosen_between():
    recruits = am.Inflow("S", 1, feedback=lambda n: 1 + 9 * (n["S"] > 5))
    model = am.Model(["S", "I"], [recruits, am.Death(1), am.Infection("S", "I", {"I": 0.5})])
    with pytest.raises(ValueError, match=r"2 disease-free states.*population="):
        model.r0()
    assert [model.r0(population={"S": size}) for size in (0.5, 20)] == exactly([0.5, 5])


def test_an_inflow_that_replaces_deaths_keeps_the_population():
    births = am.Inflow("S", 0.01, feedback=lambda n: sum(n.values()))
    model = am.Model(["S", "I", "R"], [births, *sir(0.005).flows[1:]])
    with pytest.raises(ValueError, match="population="):
        model.r0()
    assert model.r0(population={"S": 90, "R": 10}) == exactly(0.5 / 0.11)
    (state,) = model.endemic(population={"S": 100})
    assert state["I"] == exactly((0.5 / 0.11 - 1) / 0.5)
    assert state.stable


@pytest.mark.parametrize("marked", [False, True])
def test_a_feedback_may_be_a_route_of_infection(marked):
    route = am.Transition("S", "I", 0.2, new_generation=marked, feedback=lambda n: n["W"])
    flows = [*sir(0.05).flows, route, am.Production("I", "W", 0.1), am.Death(0.39, of="W")]
    model = am.Model(["S", "I", "R", "W"], flows)
    assert model.r0() == exactly(0.1 / 0.11 if marked else 0.05 / 0.06)
    rate = np.linalg.eigvals([[-0.06, 0.2], [0.1, -0.4]]).max()
    assert [model.growth_rate(), model.disease_free().eigenvalues(1)[0]] == exactly([rate, rate])


def test_a_feedback_that_reads_more_beyond_a_threshold():
    def effort(n):
        return n["R"] if 0.05 < n["I"] < 0.06 else 0.0

    flows = [*sir().flows, am.Transition("I", "T", 0.05, feedback=effort)]
    found = am.Model(["S", "I", "R", "T"], flows).endemic()
    I = optimize.brentq(lambda I: 0.005 / (0.01 + 0.5 * I) - 0.11 - 0.5 * I, 0, 1, xtol=1e-15)
    assert [state["I"] for state in found] == exactly([I, 0.01 * (0.5 / 0.11 - 1) / 0.5])


def test_a_feedback_scales_the_hazard_of_a_waiting_time():
    # A Weibull hazard times φ is a Weibull hazard again.
    recovery = stats.weibull_min(2.5, scale=4)
    treated = am.Transition("I", "S", recovery, feedback=lambda n: 2 / (1 + 30 * n["I"]))
    model = am.Model(["S", "I"], [treated, am.Infection("S", "I", {"I": 0.5})])

    def reproduction(I):
        return 0.5 * (1 - I) * recovery.mean() * (2 / (1 + 30 * I)) ** -0.4

    assert model.r0(population={"S": 1}) == exactly(reproduction(0))
    (state,) = model.endemic(population={"S": 1})
    assert reproduction(state["I"]) == exactly(1)


@pytest.mark.parametrize("factor", [0.3, 2.0])
def test_a_feedback_on_a_bounded_waiting_time(factor):
    treated = am.Transition("I", "S", stats.uniform(2, 3), feedback=lambda n: factor)
    model = am.Model(["S", "I"], [treated, am.Infection("S", "I", {"I": 0.5})])
    mean = 2 + 3 / (1 + factor)
    assert model.r0(at={"S": 1}) == exactly(0.5 * mean)
    assert model.endemic(population={"S": 1})[0]["S"] == exactly(2 / mean, 1e-8)


def test_roots_under_a_feedback_on_a_rate_by_age():
    def build(*flows):
        return am.Model(["S", "I", "J"], [*sir(0.9).flows[:2], *flows])

    def caution(n):
        return 1 / (1 + 20 * n["I"] + 20 * n["J"])

    infection = am.Infection("S", "I", {"I": 0.9, "J": 0.9}, feedback=lambda n: caution(n) ** 0.1)
    by_age = am.Transition("I", "S", am.Piecewise([3, math.inf], [2.0]), feedback=caution)
    in_stages = am.Transition("I", "J", am.Fixed(3)), am.Transition("J", "S", 2.0, feedback=caution)
    (ours,), (theirs,) = build(infection, by_age).endemic(), build(infection, *in_stages).endemic()
    assert_same_roots(ours.eigenvalues(6)[1:], theirs.eigenvalues(5), 1e-9)


def test_predators_and_prey():
    flows = [am.Production("X", "X", 1), am.Death(0.1, "X", feedback=lambda n: n["X"])]
    flows += [am.Death(1, "X", feedback=lambda n: n["Y"]), am.Death(1, "Y")]
    flows.append(am.Production("Y", "Y", 0.5, feedback=lambda n: n["X"]))
    both, alone = am.Model(["X", "Y"], flows).endemic()
    assert [both["X"], both["Y"], alone["X"], alone["Y"]] == exactly([2, 0.8, 10, 0])
    field = jacobian(lambda x: x * [1 - 0.1 * x[0] - x[1], 0.5 * x[0] - 1], [2, 0.8])
    assert_same_roots(both.eigenvalues(2), np.linalg.eigvals(field))
    assert [both.stable, alone.stable] == [True, False]


@pytest.mark.parametrize("births", [am.Inflow("S", 1), am.Production("S", "S", 1)])
@pytest.mark.parametrize(
    ("feedback", "word"),
    [
        (lambda n: -n["S"] - 1, "negative"),
        (lambda n: math.nan, "NaN"),
        (lambda n: n["X"], "unknown compartment 'X'"),
    ],
)
def test_an_invalid_feedback_is_named_on_any_flow(births, feedback, word):
    flows = [births, am.Death(1, feedback=lambda n: n["S"]), *sir().flows[2:]]
    flows.append(am.Move([[0, 1], [1, 0]]))
    for k, flow in enumerate(flows):
        faulty = [*flows[:k], replace(flow, feedback=feedback), *flows[k + 1 :]]
        for method in ("r0", "growth_rate", "disease_free", "endemic"):
            with pytest.raises(ValueError, match=rf"feedback of {type(flow).__name__}.*{word}"):
                getattr(am.Model(["S", "I", "R"], faulty, groups=2), method)()


def test_a_feedback_that_turns_negative_before_the_equilibrium_is_named():
    flows = [*sir().flows, am.Transition("I", "S", 0.1, feedback=lambda n: 1 - 1e3 * n["I"])]
    with pytest.raises(ValueError, match=r"feedback of Transition.*negative"):
        am.Model(["S", "I", "R"], flows).endemic()


@pytest.mark.parametrize(
    ("flow", "reason"),
    [
        (am.Death(0.1, "I", feedback=lambda n: n["I"]), "Death.* has a feedback"),
        (am.Transition("I", "R", 0.1, keep_age=True), r"Transition\('I', 'R'\).* keeps the age"),
        (am.Move([[0, 1], [1, 0]]), "Move.* keeps the age"),
    ],
)
def test_the_lyapunov_functional_says_where_it_does_not_apply(flow, reason):
    model = am.Model(["S", "I", "R"], [*sir().flows, flow], groups=2)
    with pytest.raises(ValueError, match=f"does not apply.*{reason}"):
        model.disease_free().lyapunov(model.simulate({"S": 1, "I": 0.1}, 1))


def crowded(*flows):
    """Without disease, S = 1."""
    births = am.Production("S", "S", 2, feedback=lambda n: 1 / (1 + n["S"]))
    return am.Model(["S", "I", "R"], [births, am.Death(1), am.Transition("I", "R", 1), *flows])


def test_hosts_who_renew_themselves_may_keep_their_age():
    level = am.Piecewise([0, 7, math.inf], [1, 1 + 1e-15])  # constant, but solved along the clock
    model = crowded(am.Infection("S", "I", {"I": 20}, susceptibility=level, keep_age=True))
    assert [model.disease_free()["S"], model.r0(), model.growth_rate()] == exactly([1, 10, 18])


def test_a_few_births_among_the_recovered_do_not_make_them_the_hosts():
    cure = am.Infection("R", "S", {"S": 1})
    model = crowded(am.Infection("S", "I", {"I": 3}), cure, am.Production("R", "R", 0.1))
    assert [model.r0(), model.growth_rate()] == exactly([1.5, 1])


def test_a_reservoir_that_cannot_last_is_no_outside_source():
    reservoir = am.Production("W", "W", 0.5), am.Production("W", "I", 1)
    model = am.Model(list("SIRW"), [*crowded(am.Infection("S", "I", {"I": 3})).flows, *reservoir])
    assert [model.r0(), model.disease_free()["W"]] == exactly([1.5, 0])


def test_hosts_who_bring_about_cases_on_their_own_have_no_disease_free_state():
    model = crowded(am.Infection("S", "I", {"I": 3, "S": 0.1}), am.Infection("I", "S", {"S": 1}))
    with pytest.raises(ValueError, match="no disease-free state"):
        model.r0()
