"""Equilibria, against reference values, closed forms and the solver."""

import itertools
import math

import numpy as np
import pytest
from analysis_models import backward, closed, leaky_vaccine, sir, two_strains
from scipy import integrate, optimize, stats

import agemodels as am
from agemodels.papers import seir_relapse, sivs_multigroup, svir_incidence


def sizes(equilibrium, names):
    return np.array([equilibrium[name] for name in names])


def exactly(value, rel=1e-10):
    return pytest.approx(value, rel=rel, abs=0)


def test_seir_relapse_reference():
    model = seir_relapse.model()
    assert sizes(model.disease_free(), "SVI") == exactly([0.4909883720930233, 2.211411627906977, 0])
    (endemic,) = model.endemic()
    assert sizes(endemic, "SVE") == exactly(
        [0.18802672876033988, 0.3634234120031313, 0.011873205228728907]
    )
    assert sizes(endemic, "IR") == exactly([0.12438584203074593, 0.7821763804627988])
    assert endemic.density("I", 0) == exactly(0.10252132964934142)
    assert seir_relapse.model(A=0.003, phi=0.1).endemic() == []


def test_disease_free_references():
    assert svir_incidence.model(psi=0.4).disease_free()["S"] == exactly(146.47221317322712)
    assert svir_incidence.model(psi=0.09).disease_free()["S"] == exactly(432.689232493618)
    expected = [232.24937672246926, 440.2451474801188]
    assert sivs_multigroup.model().disease_free()["S"] == exactly(expected)


def test_backward_reference():
    model = backward()
    low, high = model.endemic()
    assert [low["I"], high["I"]] == exactly([0.09690689069233309, 0.44309310930766715])
    assert [model.disease_free().stable, low.stable, high.stable] == [True, False, True]


def test_leaky_vaccine_reference():
    (endemic,) = leaky_vaccine().endemic()
    assert sizes(endemic, "SVI") == exactly([0.30242255197, 0.2583912504, 0.43918619763], 1e-8)


def test_two_states_are_told_apart_next_to_the_fold():
    fold = 3.2525340807103795  # checked against the discriminant in test_bifurcation.py
    assert len(backward(fold * (1 + 1e-9)).endemic()) == 2
    assert backward(fold * (1 - 1e-9)).endemic() == []


def test_century_without_seasons_has_one_state_and_no_disease_free_one():
    mu, stages = 1 / (70 * 365), {"E": (4, 8), "I": (4, 15), "R": (3, 3650)}
    flows = [am.Inflow("S", mu), am.Death(mu), am.Infection("S", "E", {"I": 0.5})]
    flows.append(am.Transition("S", "E", 1e-5))
    for (name, (shape, mean)), to in zip(stages.items(), "IRS", strict=True):
        flows.append(am.Transition(name, to, stats.gamma(shape, scale=mean / shape)))
    model = am.Model(["S", "E", "I", "R"], flows)
    E, I, R = (math.exp(-k * math.log1p(mu * mean / k)) for k, mean in stages.values())

    def surplus(cases):
        susceptible = 1 - cases * (1 - E * I * R) / mu
        return susceptible * (1e-5 + 0.5 * cases * E * (1 - I) / mu) - cases

    cases = optimize.brentq(surplus, 0, 1, xtol=1e-20)
    (endemic,) = model.endemic()
    assert endemic["I"] == exactly(cases * E * (1 - I) / mu)
    assert model.r0(at={"S": 1}) == exactly(0.5 * E * (1 - I) / mu)
    with pytest.raises(ValueError, match="no disease-free state"):
        model.disease_free()


def test_a_convex_incidence_has_two_states_though_r0_is_zero():
    found = sir(30, incidence=lambda S, J: S * J**2).endemic()
    expected = np.sort(np.roots([900 * 11, -900, 0.11]))  # 900 (1 − 11 I) I = 0.11
    assert [state["I"] for state in found] == exactly(expected)


def test_strains_alone_and_together():
    alone_b, together, alone_a = two_strains(0.6, 0.4, superinfection=2).endemic()
    assert sizes(alone_a, "SAB") == exactly([1 / 6, 5 / 6, 0])
    assert sizes(alone_b, "SAB") == exactly([0.75, 0, 1 / 12])
    assert sizes(together, "SAB") == exactly([4 / 11, 17 / 88, 13 / 88])
    assert [alone_a.stable, alone_b.stable, together.stable] == [False, False, True]


def test_barely_coupled_bistable_groups_have_every_combination():
    contact = [[1, 1e-7], [1e-7, 1]]
    flows = [
        am.Infection(f.source, f.to, f.by, susceptibility=f.susceptibility, contact=contact)
        if isinstance(f, am.Infection)
        else f
        for f in backward().flows
    ]
    found = am.Model(["S", "V", "I"], flows, groups=2).endemic()
    levels = sorted(tuple(state["I"].round(3)) for state in found)
    assert levels == list(itertools.product([0, 0.097, 0.443], repeat=2))[1:]


def test_many_groups_that_never_meet():
    beta = np.linspace(0.05, 0.8, 12)
    flows = [am.Inflow("S", 0.1), am.Death(0.1), am.Infection("S", "I", {"I": beta})]
    with pytest.warns(am.AccuracyWarning, match="combinations"):
        (state,) = am.Model(["S", "I"], flows, groups=12).endemic()
    assert state["S"] == exactly(np.minimum(0.1 / beta, 1))


@pytest.mark.parametrize("immigration", [0, 1e-9, 0.01])
def test_disease_checks_a_population_that_outgrows_its_deaths(immigration):
    flows = [*sir(births=immigration).flows, am.Production("S", "S", 0.02)]
    model = am.Model(["S", "I", "R"], flows)
    (endemic,) = model.endemic()
    assert sizes(endemic, "SI") == exactly([0.22, (immigration + 0.01 * 0.22) / 0.11])
    assert model.r0(at={"S": 1}) == exactly(0.5 / 0.11)
    for analysis in (model.r0, model.disease_free):
        with pytest.raises(ValueError, match=r"nothing checks them.*at="):
            analysis()


def test_a_closed_population_keeps_its_size():
    model = closed(0.001, 0.2, waning=stats.gamma(3, scale=10))
    (endemic,) = model.endemic(at={"S": 990, "I": 10})
    assert sizes(endemic, "SIR") == exactly([200, 800 / 7, 4800 / 7])
    assert sizes(model.disease_free(at={"S": 400, "R": 600}), "SIR") == exactly([1000, 0, 0])
    assert endemic.stable
    assert closed().endemic(at={"S": 1}) == []


def test_births_in_proportion_to_the_population():
    births = [am.Production(name, "S", 0.01) for name in "SIR"]
    model = am.Model(["S", "I", "R"], [*sir().flows[1:], *births])
    assert model.endemic(at={"S": 1})[0]["I"] == exactly(0.01 * (0.5 / 0.11 - 1) / 0.5)


def test_crowding_shapes_the_disease_free_state():
    model = am.Model(
        ["S", "I", "R"], [*sir(births=1).flows, am.Infection("S", {None: 1}, {"S": 0.1})]
    )
    people = max(np.roots([0.1, 0.01, -1]))
    assert model.disease_free()["S"] == exactly(people)
    assert model.r0() == exactly(0.5 * people / 0.11)


@pytest.mark.parametrize(
    "saturation", [lambda u: u / (1 + 300 * u), lambda u: min(u, 0.002)], ids=["smooth", "kinked"]
)
def test_saturation_acts_on_the_density(saturation):
    def surplus(cases):
        kink = max(math.log(cases / 0.002) / 0.11, 0.1)
        pressure = integrate.quad(
            lambda a: 0.5 * saturation(cases * math.exp(-0.11 * a)), 0, 400, points=[kink], epsabs=0
        )[0]
        return (1 - cases / 0.01) * pressure - cases

    (endemic,) = sir(saturation=saturation).endemic()
    assert endemic.density("I", 0) == exactly(optimize.brentq(surplus, 1e-6, 0.01, xtol=1e-17))


@pytest.mark.parametrize("population", [1.0, 1e9])
@pytest.mark.parametrize("recovery", [0.1, 1e4])
def test_scales_far_apart(population, recovery):
    exit_rate = recovery + 0.01
    model = sir(3 * exit_rate / population, recovery, births=0.01 * population)
    (endemic,) = model.endemic()
    assert model.r0() == exactly(3)
    assert model.growth_rate() == exactly(2 * exit_rate)
    assert sizes(endemic, "SI") / population == exactly([1 / 3, 0.02 / 3 / exit_rate])
    pair = np.roots([1, 0.03, 0.02 * exit_rate])
    assert endemic.eigenvalues(3) == exactly([-0.01, *sorted(pair, key=lambda z: -z.imag)])


@pytest.mark.parametrize("recovery", [0.1, stats.gamma(3, scale=2)], ids=["constant", "gamma"])
def test_r0_of_exactly_one(recovery):
    critical = 1 / sir(1.0, recovery).r0()
    model = sir(critical, recovery)
    assert model.endemic() == []
    assert abs(model.growth_rate()) < 1e-14
    assert abs(model.disease_free().eigenvalues(1)[0]) < 1e-13
    assert not model.disease_free().stable
    assert sir(critical * (1 - 1e-8), recovery).disease_free().stable
    (barely,) = sir(critical * (1 + 1e-8), recovery).endemic()
    assert 1 - barely["S"] == pytest.approx(1e-8, rel=1e-6)
    assert barely.stable


@pytest.mark.parametrize(
    "model",
    [leaky_vaccine(), sivs_multigroup.model(B=7), sir(0.9, stats.lognorm(0.8, scale=4))],
    ids=["leaky", "groups", "lognormal"],
)
def test_a_simulation_stays_at_an_equilibrium(model):
    for state in (model.disease_free(), *model.endemic()):
        run = model.simulate(state, [0, 10, 30], rtol=1e-8)
        for name in model.compartments:
            assert run[name][-1] == pytest.approx(state[name], rel=1e-7)


def test_a_tally_has_no_equilibrium_but_leaves_r0_alone():
    model = am.Model(
        ["S", "I", "D"],
        [am.Inflow("S", 1), am.Infection("S", "I", {"I": 0.1})]
        + [am.Transition(name, "D", 0.2) for name in "SI"],
    )
    assert model.r0() == exactly(2.5)
    with pytest.raises(ValueError, match="'D' grows without bound"):
        model.endemic()


def test_a_closed_population_has_its_endemic_state_when_a_feedback_infects():
    contagion = am.Transition("S", "I", 3, new_generation=True, feedback=lambda n: n["I"])
    (state,) = am.Model(["S", "I"], [contagion, am.Transition("I", "S", 1)]).endemic({"S": 1})
    assert (state["S"], state["I"]) == pytest.approx((1 / 3, 2 / 3))
    assert state.stable
    # Without a way back, the epidemic burns out.
    once = am.Model(["S", "I", "R"], [contagion, am.Transition("I", "R", 1)])
    assert once.endemic({"S": 1, "I": 0.1}) == []
