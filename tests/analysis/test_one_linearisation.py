"""Models in which an infection acts on, or through, compartments that play another part too."""

import numpy as np
import pytest
from analysis_models import assert_same_roots, closed, jacobian, sir, two_strains
from internals import show_progress

import agemodels as am


def exactly(value, rel=1e-10):
    return pytest.approx(value, rel=rel, abs=0)


def within_host(*uptake, recovery=0.0):
    flows = [am.Inflow("T", 1), am.Death(1), am.Production("I", "V", 3), *uptake]
    return am.Model(["T", "I", "V", "D"], [*flows, am.Transition("I", "T", recovery)])


@pytest.mark.parametrize("to", ["D", None])
@pytest.mark.parametrize("recovery", [0.0, 0.5])
def test_what_an_infection_takes_from_the_infected_is_a_loss(to, recovery):
    uptake = am.Infection("T", "I", by={"V": 1}), am.Infection("V", to, by={"T": 4})
    model = within_host(*uptake, recovery=recovery)
    rate = np.linalg.eigvals([[-1 - recovery, 1], [3, -5]]).max()
    for where in ({}, {"at": {"T": 1}}, {"at": {"T": 1, "V": 1e-3, "I": 1e-3}}):
        assert model.r0(**where) == exactly(0.6 / (1 + recovery))
        assert model.growth_rate(**where) == exactly(rate)
    assert model.disease_free().eigenvalues(1)[0] == exactly(rate)


def test_the_victim_of_an_infection_may_be_what_carries_it():
    model = within_host(am.Infection("V", "I", by={"T": 4}), am.Infection("T", None, by={"V": 4}))
    assert model.r0() == exactly(3 * 4 / 5)
    assert model.growth_rate() == exactly(np.linalg.eigvals([[-1, 4], [3, -5]]).max())
    (endemic,) = model.endemic()
    assert endemic["T"] == exactly(1 / 8)


def test_a_resident_strain_takes_cases_from_an_invader():
    model = am.Model(
        ["S", "A", "B"],
        [
            am.Inflow("S", 1),
            am.Death(1),
            am.Death(1, of="B"),
            am.Infection("S", "A", by={"A": 3}),
            am.Infection("S", "B", by={"B": 4}),
            am.Infection("A", "B", by={"B": 4}),
        ],
    )
    resident = next(state for state in model.endemic() if state["A"] == 0)
    assert np.diag(model.next_generation(at=resident)) == exactly([0.75, 1])
    assert [resident["S"], resident["B"]] == exactly([0.5, 0.25])
    assert np.abs(resident.eigenvalues(3) + 0.5).min() < 1e-12


def test_each_case_counts_once_where_strains_coexist():
    model = two_strains(0.6, 0.4, superinfection=2)
    assert model.r0(at=model.endemic()[1]) == exactly(1)


def test_an_invader_may_need_the_resident():
    flows = [am.Inflow("S", 1), am.Death(1), am.Infection("S", "B", {"B": 2})]
    flows += [am.Infection("S", "A", {"A": 0.4, "C": 6}), am.Infection("A", "C", {"B": 2})]
    model = am.Model(["S", "A", "B", "C"], flows)
    resident = next(state for state in model.endemic() if state["A"] == 0)
    rate = np.linalg.eigvals([[0.2 - 2, 3], [1, -1]]).max()
    assert model.growth_rate(at=resident) == exactly(rate)
    assert resident.eigenvalues(1)[0] == exactly(rate)
    assert model.r0(at=resident) > 1


@pytest.mark.parametrize("recovered", [0, 1e-12])
def test_a_reinfection_is_not_put_down_to_the_first_infection(recovered):
    model = am.Model(["S", "I", "R"], [*closed().flows, am.Infection("R", "I", {"I": 0.1})])
    state = {"S": 0.99, "I": 0.01, "R": recovered}
    assert [model.r0(at=state), model.growth_rate(at=state)] == exactly([2.475, 0.295])


@pytest.mark.parametrize(
    ("again", "infectious"),
    [(am.Transition("R", "I", 0.05), 0.2), (am.Infection("R", "I", {"I": 0.8}), 0.75)],
)
def test_a_disease_may_outlast_the_susceptibles_of_a_closed_population(again, infectious):
    model = am.Model(["S", "I", "R"], [*closed().flows, again])
    (state,) = model.endemic(population={"S": 1})
    assert [state[name] for name in "SIR"] == pytest.approx([0, infectious, 1 - infectious])
    assert state.stable


def test_an_empty_loop_that_nobody_leaves_is_no_instability():
    boosting = am.Transition("R", "W", 1), am.Transition("W", "R", 1)
    model = am.Model(["S", "I", "R", "W"], [*closed().flows, *boosting])
    assert [model.disease_free(population={"S": S}).stable for S in (0.3, 0.5)] == [True, False]


def test_an_incidence_that_needs_no_pressure():
    treated = am.Infection("I", "R", by={"I": 1}, incidence=lambda I, J: 2 * I / (1 + I / 2))
    flows = [am.Inflow("S", 16), am.Death(0.1), am.Death(0.32, of="I"), treated]
    model = am.Model(["S", "I", "R"], [*flows, am.Infection("S", "I", by={"I": 0.01})])
    I = np.polynomial.Polynomial([0, 1])
    balance = 0.16 * (1 + I / 2) - (0.42 * (1 + I / 2) + 2) * (0.1 + 0.01 * I)
    assert [state["I"] for state in model.endemic()] == exactly(np.sort(balance.roots()))
    assert model.r0() == exactly(1.6 / 2.42)


def vaccinating(beta=2.0):
    flows = [am.Transition("S", "V", 1), am.Transition("V", "S", 1), am.Transition("I", "S", 1)]
    return am.Model(["S", "V", "I"], [*flows, am.Infection("S", "I", by={"I": beta})])


def test_a_population_settles_first_in_every_analysis():
    people, model = {"population": {"S": 0.9, "I": 0.1}}, vaccinating(3)
    assert model.r0(**people) == exactly(1.5)
    assert model.next_generation(**people) == exactly(np.array([[1.5]]))
    assert model.growth_rate(**people) == exactly(0.5)
    assert model.disease_free(**people)["V"] == exactly(0.5)
    assert model.endemic(**people)[0]["I"] == exactly(1 / 3)
    assert am.threshold(vaccinating, "beta", (0, 5), **people) == exactly(2)
    assert am.sensitivity(vaccinating, **people) == exactly({"beta": 1}, 1e-8)
    assert am.sensitivity(vaccinating, "growth_rate", beta=3, **people) == exactly(
        {"beta": 3}, 1e-8
    )
    assert am.bifurcation(vaccinating, "beta", (0, 5), **people).points[0].value == exactly(2)


def test_at_is_an_exact_state_for_r0_and_a_head_count_for_equilibria():
    assert am.threshold(vaccinating, "beta", (0, 5), at={"S": 1}) == exactly(1)
    assert vaccinating(3).endemic(at={"S": 1})[0]["I"] == exactly(1 / 3)
    with pytest.raises(ValueError, match="population="):
        vaccinating().r0()
    with pytest.raises(TypeError, match="not both"):
        vaccinating().r0(at={"S": 1}, population={"S": 1})
    with pytest.raises(ValueError, match=r"population.*Did you mean 'S'"):
        closed().r0(population={"s": 1})


def test_a_builder_keeps_its_own_parameter_called_population():
    found = am.sensitivity(lambda population=1: sir(births=0.01 * population), population=50.0)
    assert found == exactly({"population": 1}, 1e-8)


def test_an_infection_may_check_a_population_that_has_no_disease():
    flows = [am.Production("P", "P", 2), am.Death(1), am.Infection("P", "D", by={"P": 1})]
    (state,) = am.Model(["P", "D"], flows).endemic()
    assert [state["P"], state["D"]] == exactly([1, 1])
    assert state.stable


def test_crowding_by_infection_leaves_births_to_count_the_generations():
    flows = [am.Production("P", "P", 2), am.Death(1), am.Infection("P", None, by={"P": 0.01})]
    model = am.Model(["P"], flows)
    assert model.r0() == exactly(2)
    assert model.endemic()[0]["P"] == exactly(100)


def test_disease_regulates_hosts_who_all_give_birth():
    births = [am.Production(name, "S", 3.0) for name in "SIR"]
    flows = [am.Death(1.0), am.Death(9.0, of="I"), am.Transition("I", "R", 2.0), *births]
    model = am.Model(list("SIR"), [*flows, am.Infection("S", "I", {"I": 1e-4})])

    def field(x):
        S, I, R = x
        return np.array([3 * x.sum() - S - 1e-4 * S * I, 1e-4 * S * I - 12 * I, 2 * I - R])

    (state,) = model.endemic()
    x = np.array([state[name] for name in "SIR"])
    assert x == exactly([12e4, 8e4, 16e4])
    assert_same_roots(state.eigenvalues(3), np.linalg.eigvals(jacobian(field, x)))


def test_an_analysis_beyond_the_memory_limit_is_refused():
    model = am.Model(["S", "I", "R"], sir().flows, groups=2000)
    with pytest.raises(ValueError, match="GiB of memory"):
        model.r0()


def test_a_hundred_identical_groups_are_one_population():
    flows = [f for f in sir().flows if not isinstance(f, am.Infection)]
    flows.append(am.Infection("S", "I", {"I": 0.5}, contact=np.full((100, 100), 0.01)))
    (state,) = am.Model(["S", "I", "R"], flows, groups=100).endemic()
    assert state["I"] == exactly(np.full(100, 0.01 * (0.5 / 0.11 - 1) / 0.5))


def test_a_long_analysis_shows_progress(monkeypatch, capsys):
    show_progress(monkeypatch, at_once=False)
    sir().endemic()
    assert capsys.readouterr().err == ""
    show_progress(monkeypatch)
    sir().endemic()
    assert "endemic" in capsys.readouterr().err
    am.bifurcation(sir, "beta", (0.01, 0.1), progress=False)
    assert capsys.readouterr().err == ""


def test_only_the_outermost_task_shows_a_bar(monkeypatch, capsys):
    show_progress(monkeypatch)

    def measure(model):
        am.sweep(sir, "r0", beta=[1, 2, 3])
        return model.simulate(model.endemic()[0], 1)["I"][-1]

    measure(sir())
    alone = capsys.readouterr().err
    am.sensitivity(lambda beta=0.5: sir(beta), measure)
    nested = capsys.readouterr().err
    for inner in ("0/3", "endemic", "simulate"):
        assert inner in alone and inner not in nested
    assert "sensitivity" in nested
