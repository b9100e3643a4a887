"""Analyses with `keep_age` and `Move`.

Reference values are from quadrature, an ODE in age, and an exact Erlang chain.
"""

import math

import numpy as np
import pytest
from analysis_models import assert_same_roots, jacobian, sir
from scipy import integrate, optimize, stats

import agemodels as am


def exactly(value, rel=1e-9):
    return pytest.approx(value, rel=rel, abs=0)


def test_leaky_isolation_after_fraser_2004():
    generation = stats.weibull_min(2.826027, scale=5.665302).pdf
    by = {"I": lambda a: 2 * generation(a), "Q": lambda a: 0.6 * generation(a)}
    onset = am.Transition("I", "Q", stats.lognorm(0.418, scale=math.exp(1.621)), keep_age=True)
    model = am.Model(["S", "I", "Q"], [am.Infection("S", "I", by), onset])
    for where in ({"at": {"S": 1}}, {"population": {"S": 1}}):
        assert model.r0(**where) == exactly(1.3498050212749302)
        assert model.growth_rate(**where) == exactly(0.06849347902547674)
    assert model.endemic(population={"S": 0.9, "I": 0.1}) == []
    assert model.disease_free(population={"S": 0.9, "I": 0.1})["Q"] == exactly(0.1)


def host_age(p=0.6):
    phi, sigma = (am.Piecewise([0, 15, math.inf], pair) for pair in ([120, 40], [1, 0.5]))
    return am.Model(
        ["S", "V", "I", "R"],
        [
            am.Inflow("S", 1 / 75),
            am.Death(am.Fixed(75)),
            am.Transition("S", {"V": p, "S": 1 - p}, am.Fixed(1), keep_age=True),
            am.Infection("S", "I", {"I": phi}, susceptibility=sigma, keep_age=True),
            am.Transition("I", "R", 5.0, keep_age=True),
        ],
    )


def test_host_age_after_anderson_and_may_1991():
    model, force = host_age(), 0.1433386265963303
    assert [model.r0(), model.growth_rate()] == exactly([3.370666666666678, 11.928494934996696])
    assert model.disease_free().eigenvalues(1)[0] == exactly(11.928494934996696)
    (state,) = model.endemic()
    assert [state["S"], state["I"]] == exactly([0.048877216336603815, 0.0012786196868119599])
    expected = np.exp(-force * np.array([0.5, 10, 20])) * [1, 0.4, 0.4] / 75
    assert state.density("S", [0.5, 10, 25]) == exactly(expected)
    assert model.r0(at=state) == exactly(1)
    root = complex(-0.09098873539186296, 0.7749411943298967)
    assert np.abs(state.eigenvalues(4) - root).min() < 1e-9
    assert state.stable


def test_the_threshold_of_vaccination_at_one_age():
    critical = am.threshold(host_age, "p", (0, 1))
    assert host_age(critical + 0.01).growth_rate() < 0 < host_age(critical - 0.01).growth_rate()
    (point,) = am.bifurcation(host_age, "p", (0.85, 1)).points
    assert (point.kind, point.value) == ("transcritical", exactly(critical))


RATES, BETA, BIRTHS = np.array([[0, 0.02], [0.05, 0]]), np.array([6e-4, 1e-4]), np.array([10, 5])


def travel(recovery):
    flows = [am.Inflow("S", BIRTHS), am.Death(0.01), am.Move(RATES), am.Death(recovery, of="I")]
    return am.Model(["S", "I"], [*flows, am.Infection("S", "I", {"I": BETA})], groups=2)


@pytest.mark.parametrize("recovery", [0.2, stats.gamma(1, scale=5)], ids=["rate", "distribution"])
def test_travel_reference(recovery):
    model = travel(recovery)
    assert model.disease_free()["S"] == exactly([500, 1000])
    assert model.r0() == exactly(1.1851480906859484)
    assert model.endemic()[0]["I"] == exactly([7.643377006614769, 2.657525782667075])


@pytest.mark.parametrize("stages", [2, 4])
def test_travel_matches_an_erlang_chain(stages):
    model, moves = travel(stats.gamma(stages, scale=5 / stages)), RATES - np.diag(RATES.sum(axis=0))

    def field(x):
        x = x.reshape(-1, 2)
        out = stages / 5 * x
        out[0] = BETA * x[0] * x[1:].sum(axis=0)
        change = x @ moves.T - 0.01 * x - out
        change += np.vstack([BIRTHS, out[:-1]])
        return change.ravel()

    linear = jacobian(field, [500, 1000] + [0] * 2 * stages)[2:, 2:]
    new = np.zeros(linear.shape)
    new[:2] = np.tile(np.diag(BETA * [500, 1000]), stages)
    assert model.next_generation() == exactly((new @ np.linalg.inv(new - linear))[:2, :2])
    assert model.growth_rate() == exactly(np.linalg.eigvals(linear).real.max())
    (state,) = model.endemic()
    x = optimize.fsolve(field, [*state["S"], *np.tile(state["I"] / stages, stages)], xtol=1e-12)
    assert state["I"] == exactly(x[2:].reshape(-1, 2).sum(axis=0))
    assert_same_roots(state.eigenvalues(4), np.linalg.eigvals(jacobian(field, x)), 1e-9)


def test_a_closed_population_spreads_over_its_patches():
    flows = [am.Move(RATES), am.Infection("S", "I", {"I": 0.001}), am.Transition("I", "S", 0.1)]
    model = am.Model(["S", "I"], flows, groups=2)
    assert model.disease_free(population={"S": [700, 0]})["S"] == exactly([200, 500])
    (state,) = model.endemic(population={"S": [700, 0]})
    assert state["S"] + state["I"] == exactly([200, 500])
    assert state.stable


@pytest.mark.parametrize("keep_age", [False, True])
def test_a_closed_population_is_counted_once_if_only_the_young_move_on(keep_age):
    flows = [am.Transition("S", "V", am.Piecewise([0, 5], [0.1])), am.Transition("V", "R", 1)]
    flows += [am.Infection("S", "I", {"I": 2}, keep_age=keep_age), am.Transition("I", "R", 1)]
    model, spared = am.Model(["S", "V", "I", "R"], flows), math.exp(-0.5)
    state = model.disease_free(population={"S": 1})
    assert [state["S"], state["R"]] == exactly([spared, 1 - spared])
    assert model.r0(population={"S": 1}) == exactly(2 * spared)


GOMPERTZ = stats.gompertz(0.002, scale=12)


@pytest.mark.parametrize(
    ("death", "survival"),
    [
        (lambda a: 0.002 / 12 * np.exp(a / 12), GOMPERTZ.sf),
        (GOMPERTZ, GOMPERTZ.sf),
        (stats.uniform(50, 40), stats.uniform(50, 40).sf),
        (0.02, stats.expon(scale=50).sf),
    ],
    ids=["hazard", "distribution", "bounded", "constant"],
)
def test_one_life_table_fixes_the_ages_however_people_move(death, survival):
    flows = [am.Inflow("S", [2, 1]), am.Death(death), am.Move(RATES)]
    flows.append(am.Infection("S", "I", {"I": 0.05}, keep_age=True))
    # A feedback makes the search dear, so only the hazards get one.
    beds = None if hasattr(death, "sf") else lambda n: 1 / (1 + n["I"] / 99)
    flows.append(am.Transition("I", "R", 0.5, keep_age=True, feedback=beds))
    flows.append(am.Transition("R", "S", am.Table([0, 30], [0.1, 0.02]), keep_age=True))
    (state,) = am.Model(["S", "I", "R"], flows, groups=2).endemic()
    ages, lifetime = (
        np.array([0.3, 20, 61, 85]),
        integrate.quad(survival, 0, 2000, points=[50, 90, 150])[0],
    )
    assert sum(state[name].sum() for name in "SIR") == exactly(3 * lifetime)
    assert sum(state.density(name, ages).sum(axis=1) for name in "SIR") == exactly(
        3 * survival(ages)
    )


def test_rates_that_ignore_age_ignore_the_clock():
    # The weight is constant, but nothing says so: the model is solved along the clock.
    level = am.Piecewise([0, 7, math.inf], [0.5, 0.5 + 1e-15])
    flows = [*sir().flows[:2], am.Infection("S", "I", {"I": level}, keep_age=True)]
    model = am.Model(["S", "I", "R"], [*flows, am.Transition("I", "R", 0.1, keep_age=True)])
    assert [model.r0(), model.growth_rate()] == exactly([0.5 / 0.11, 0.39])
    assert model.r0(at={"S": lambda a: np.exp(-a / 9)}) == exactly(4.5 / 0.11)
    for ours, theirs in (
        (model.disease_free(), sir().disease_free()),
        (*model.endemic(), *sir().endemic()),
    ):
        assert_same_roots(ours.eigenvalues(3), theirs.eigenvalues(3), 1e-9)


def test_bands_of_age_match_compartments_in_a_row():
    contact, edges = np.array([[9.0, 2.0], [3.0, 4.0]]), [0, 10, 40]
    flows = [am.Inflow("S", 1), am.Death(am.Fixed(40)), am.Transition("I", "S", 1.5, keep_age=True)]
    flows.append(
        am.Infection(
            "S", "I", {"I": 0.3}, contact=contact, bands=edges, among=["S", "I"], keep_age=True
        )
    )
    model = am.Model(["S", "I"], flows)

    def infected(forces, z=0.0, linear=False):
        """The share infected in each band, from the closed form of i′ = λ (1 − i) − (γ + z) i."""
        start, shares = 0.0, []
        for force, width in zip(forces, np.diff(edges), strict=True):
            rate = 1.5 + z + (0 if linear else force)
            level, decay = force / rate, math.exp(-rate * width)
            shares.append(level + (start - level) * (1 - decay) / rate / width)
            start = level + (start - level) * decay
        return np.array(shares)

    def radius(z):
        return np.linalg.eigvals([0.3 * contact @ infected(e, z, True) for e in np.eye(2)]).max()

    assert model.r0() == exactly(radius(0))
    assert radius(model.growth_rate()) == exactly(1)
    forces = optimize.fsolve(lambda x: 0.3 * contact @ infected(x) - x, [3, 3], xtol=1e-13)
    (state,) = model.endemic()
    assert state["I"] == exactly(infected(forces) @ np.diff(edges))
    assert state.stable


def test_what_cannot_be_analysed_is_refused_by_name():
    flows = [*sir(am.Table([0, 5], [0, 1])).flows]
    relapse = am.Transition("R", "I", 0.01, new_generation=True, keep_age=True)
    with pytest.raises(ValueError, match=r"Transition\('R', 'I'\) keeps the age.*growth_rate"):
        am.Model(["S", "I", "R"], [*flows, relapse]).r0()
    with pytest.raises(ValueError, match=r"saturation.*keep_age"):
        am.Model(["S", "I", "R"], [*sir(saturation=np.tanh).flows, relapse]).r0()


@pytest.mark.parametrize("day", [1, 86400, 1 / 365])
def test_an_infectivity_that_fades_for_ever_beside_slow_deaths(day):
    """∫ a exp(−ca) da = 1/c², and isolation takes a case out of I at any age."""

    def infectivity(a):
        return a / day**2 * np.exp(-a / day)

    flows = [am.Infection("S", "I", {"I": infectivity, "Q": lambda a: infectivity(a) / 4})]
    flows += [am.Transition("I", "Q", 0.5 / day, keep_age=True), am.Death(1e-4 / day, ["I", "Q"])]
    anywhere, at_large = 1 / 1.0001**2, 1 / 1.5001**2
    r0 = am.Model(["S", "I", "Q"], flows).r0(at={"S": 1})
    assert r0 == exactly(at_large + (anywhere - at_large) / 4)
