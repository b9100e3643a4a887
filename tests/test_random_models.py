"""Properties of the models of `random_models`.

Each is tried on a few seeds. To try seeds 100 to 299, of all properties or of some:

    SEEDS=100:300 pytest tests/test_random_models.py -k "simulation or outbreak"

Add ALL_MODELS=1 to include those whose equilibria can take a minute. A failure prints
the `Draw(...)` that builds its model again.
"""

import contextlib
import os
import zlib
from dataclasses import replace

import numpy as np
import pytest
from analysis_models import jacobian
from clock_reference import STEPS_A_UNIT, reference
from grid_reference import worst
from ode_reference import vector_field
from random_models import HEALTHY, NAMES, PERIOD, Draw, Writing

import agemodels as am

pytestmark = pytest.mark.filterwarnings(
    # Random flows do restart the clock of age bands.
    "ignore:.*count them in:agemodels.InputWarning",
)

RTOL = 1e-6
TIMES = np.arange(0.5, 6)  # never at a pulse or an event
ATTEMPTS = 60  # models that may miss the premise of a property, before that is a failure

STEADY = {"seasons": False, "campaigns": False}
PERIODIC = {"seasons": True, "campaigns": False}
ODE = STEADY | {"ages": False}

WEEK = 7 * 86400
WRITINGS = {
    "in seconds": Writing(time=WEEK),
    "in years": Writing(time=1 / 52),
    "billions": Writing(people=3e9),
    "millionths": Writing(people=1e-6),
    "backwards": Writing(backwards=True),
    "marked transitions": Writing(infection_as_transition=True),
    "incidence as feedback": Writing(incidence_as_feedback=True),
    "harmless keep_age": Writing(keep_age=True),
    "a clock that no rate reads": Writing(keep_age=True, constants_as_tables=True),
    "forcing of 1": Writing(forcing_of_one=True),
    "sizes as totals": Writing(sizes_as_totals=True),
}

# What the manual says is refused. Any other error fails the test.
REFUSALS = [
    "all have one age have no density",
    "With period=, forcing and pulses may scale the new cases there",
    "keeps the age of people who are infected already and also starts a generation",
    "which weighs people by their age, just as some of them move",
    "come at ever new times of the period",
    "cannot be analysed together with keep_age or Move",
    "shares that depend on the season in which they start",
    "too old ever to leave it, though others pass through with the seasons",
    "The growth rate returned is an upper bound",  # a warning: a heavy tail outlasts each root
]


class PremiseFails(Exception):
    """The property says nothing of this model."""


def require(premise):
    if not premise:
        raise PremiseFails


def seeds(count):
    first, last = map(int, os.environ.get("SEEDS", f"0:{count}").split(":"))
    return pytest.mark.parametrize("seed", range(first, last), indirect=True)


@pytest.fixture
def seed(request):
    """Made from the test's full name, so that no two tests try the same model."""
    return zlib.crc32(request.node.name.encode())


def hold(check, seed, **features):
    """Check the first model of a seed that meets the premise."""
    for attempt in range(ATTEMPTS):
        draw = Draw([seed, attempt], **features)
        try:
            return check(draw)
        except PremiseFails:
            continue
        except Exception as error:
            error.add_note(repr(draw))
            if not is_rightly_refused(draw, str(error)):
                raise
    pytest.fail("no model met the premise")


def is_rightly_refused(draw, message):
    if "even when nobody is infectious" in message:
        return simulated(draw, [20], {"S": 1}, 1e-3)[0, len(HEALTHY) :].any()
    return any(refusal in message for refusal in REFUSALS)


def simulated(draw, times=TIMES, start=None, rtol=RTOL):
    start = draw.start if start is None else start
    return draw.sizes(draw.model.simulate(start, np.multiply(times, draw.writing.time), rtol))


def thresholds(draw):
    """R0, and the growth rate in the plain unit."""
    model = draw.model
    return model.r0(**draw.setting), model.growth_rate(**draw.setting) * draw.writing.time


def equilibria(draw):
    on_a_clock = draw.has["ages"] and (draw.has["clocks"] or draw.groups)
    on_a_clock = on_a_clock or draw.writing.constants_as_tables
    many_unknowns = draw.groups or any(flow.feedback for flow in draw.model.flows)
    require(not (on_a_clock and many_unknowns) or os.environ.get("ALL_MODELS"))
    return draw.model.endemic(population=draw.population)


def rewritten(draw, name):
    """The same model in another writing, if that changes anything."""
    other = draw.as_written(writing := WRITINGS[name])
    require(other.rewritten or replace(writing, time=1, people=1, backwards=False) == Writing())
    return other


# No result depends on the way in which a model is written.


@pytest.mark.parametrize("writing", WRITINGS)
@seeds(4)
def test_a_simulation_is_the_same(seed, writing):
    def check(draw):
        assert worst(simulated(rewritten(draw, writing)), simulated(draw)) <= 2 * RTOL

    hold(check, seed)


@pytest.mark.parametrize("writing", WRITINGS)
@seeds(2)
def test_r0_and_the_growth_rate_are_the_same(seed, writing):
    def check(draw):
        found = thresholds(rewritten(draw, writing))
        assert found == pytest.approx(thresholds(draw), rel=2e-6, abs=2e-7)

    hold(check, seed, campaigns=False)


@pytest.mark.parametrize("writing", [name for name in WRITINGS if name != "forcing of 1"])
@seeds(1)
def test_the_equilibria_are_the_same(seed, writing):
    def check(draw):
        other = rewritten(draw, writing)
        ours, theirs = equilibria(draw), equilibria(other)
        assert len(ours) == len(theirs)
        require(ours)
        for state in ours:
            twin = min(theirs, key=lambda x: np.abs(other.sizes(x) - draw.sizes(state)).max())
            assert other.sizes(twin) == pytest.approx(draw.sizes(state), rel=1e-6, abs=1e-9)
            assert twin.stable == state.stable
            assert other.model.r0(at=twin) == pytest.approx(draw.model.r0(at=state))

    hold(check, seed, **STEADY)


# R0, the growth rate, stability and a small outbreak tell the same story.


@seeds(10)
def test_r0_growth_and_instability_go_together(seed):
    def check(draw):
        free = draw.model.disease_free(population=draw.population)
        r0, rate = thresholds(draw)
        assert (r0 > 1) == (rate > 0) == (not free.stable)
        assert draw.model.r0(at=free) == pytest.approx(r0, rel=1e-7)
        assert draw.model.r0(population=free if draw.closed else None) == pytest.approx(r0, 1e-7)
        assert rate < 0 or free.eigenvalues(1)[0] == pytest.approx(rate, rel=1e-7)

    hold(check, seed, **STEADY)


@seeds(15)
def test_r0_and_the_growth_rate_are_those_of_the_ode(seed):
    """As in van den Driessche and Watmough (2002)."""

    def check(draw):
        model = draw.model
        x = draw.sizes(model.disease_free(population=draw.population)).ravel()
        assert vector_field(model)(x) == pytest.approx(0, abs=1e-9)
        whole, old = (jacobian(vector_field(model, k), x)[x == 0][:, x == 0] for k in (1, 0))
        r0, rate = thresholds(draw)
        assert r0 == pytest.approx(max(abs(np.linalg.eigvals(np.linalg.solve(old, old - whole)))))
        assert min(abs(np.linalg.eigvals(whole) - rate)) < 1e-7

    hold(check, seed, **ODE)


@pytest.mark.parametrize("features", [STEADY, PERIODIC], ids=["steady", "periodic"])
@seeds(4)
def test_a_small_outbreak_grows_at_the_growth_rate(seed, features):
    def check(draw):
        r0, rate = thresholds(draw)
        assert (r0 > 1) == (rate > 0)
        require(abs(rate) > 0.03)
        everyone = simulated(draw, [0, 0.5])[0].sum(axis=0)
        healthy = {"S": everyone if draw.groups else everyone[0]}
        # Under a saturation, only a density of cases can be followed.
        few = am.Piecewise([0, 1], [1e-100])
        empty = ~simulated(draw, [2 * PERIOD], healthy, 1e-3)[0].any(axis=1)
        start = healthy | {name: few for name, none in zip(NAMES, empty, strict=True) if none}
        times = PERIOD * np.array([0, 20, 25, 30])
        cases = simulated(draw, times, start, 1e-4)[1:, empty].sum(axis=(1, 2))
        earlier, later = np.diff(np.log(cases)) / np.diff(times[1:])
        require(cases[-1] < 1e-8 and abs(later - earlier) < 1e-3)
        # Those who no longer infect may fade more slowly than the cases do.
        assert later == pytest.approx(rate, abs=2e-3) if rate > 0 else rate - 0.02 < later < 0

    hold(check, seed, **features)


@seeds(4)
def test_the_seasonal_growth_rate_is_that_of_a_run_to_six_digits(seed):
    """Most flows are forced, so that seasons meet ages, pulses and each other in one stay."""

    def check(draw):
        population = {"S": 1} if draw.closed else None
        empty = ~simulated(draw, [2 * PERIOD], {"S": 1}, 1e-3)[0, :, 0].astype(bool)
        require(empty.any())
        few = {name: am.Piecewise([0, 1], [1e-100]) for name in np.compress(empty, NAMES).tolist()}
        cases = simulated(draw, [50, 60, 70], {"S": 1} | few)[:, empty, 0]
        require(cases.min() > 0 and cases.max() < 1e-10)
        earlier, later = np.diff(np.log(cases.sum(axis=1))) / 10
        # Those who no longer infect fade at 0.2 or faster.
        require(later > -0.15 and abs(later - earlier) < 1e-7)
        rate = draw.model.growth_rate(period=PERIOD, population=population)
        assert rate == pytest.approx(later, abs=1e-6)

    hold(check, seed, **PERIODIC, ages=True, clocks=False, groups=False, forced_share=0.7)


# Equilibria.


@seeds(5)
def test_each_case_causes_one_more_at_an_endemic_equilibrium(seed):
    def check(draw):
        draw.model.disease_free(population=draw.population)  # No infection comes from outside.
        # A strain that is absent might invade.
        states = [state for state in equilibria(draw) if draw.sizes(state).all()]
        require(states)
        assert [draw.model.r0(at=state) for state in states] == pytest.approx([1] * len(states))

    hold(check, seed, **STEADY)


@seeds(4)
def test_a_run_rests_at_each_equilibrium_and_settles_at_no_other(seed):
    def check(draw):
        listed = equilibria(draw)
        with contextlib.suppress(ValueError):
            listed.append(draw.model.disease_free(population=draw.population))
        for state in listed:
            assert worst(simulated(draw, TIMES[:3], state), draw.sizes(state)[None]) <= 2 * RTOL
        before, last = simulated(draw, [100, 140], rtol=1e-4)
        require(np.abs(last - before).max() < 1e-4 * last.max())
        nearest = min(listed, key=lambda state: np.abs(draw.sizes(state) - last).max())
        assert draw.sizes(nearest) == pytest.approx(last, abs=1e-3 * last.max())
        assert nearest.stable

    hold(check, seed, **STEADY)


# Simulation.


@seeds(10)
def test_rtol_is_kept_against_a_grid(seed):
    def check(draw):
        found = simulated(draw, TIMES[:4])
        exact, doubt = reference(draw.model, draw.start, TIMES[:4], STEPS_A_UNIT[:7])
        require(worst(exact + doubt, exact) < RTOL / 5)
        assert worst(found, exact) <= RTOL

    hold(check, seed, off_grid=False)


@seeds(8)
def test_a_closed_population_keeps_its_people(seed):
    def check(draw):
        require(draw.closed)
        found = simulated(draw, np.linspace(0, 9, 31))
        assert found.min() >= 0
        assert found.sum(axis=(1, 2)) == pytest.approx(found[0].sum(), rel=RTOL)

    hold(check, seed)


@seeds(8)
def test_a_restart_continues_the_solution(seed):
    def check(draw):
        pause = draw.pick([2, 2.2])  # at pulses and events, or between them
        state = draw.model.simulate(draw.start, pause, RTOL).final
        whole = simulated(draw)
        # Another model must take over the past that a memory holds.
        heir = draw.pick([draw, draw.as_written(draw.writing)])
        resumed = simulated(heir, [0, *(TIMES[2:] - pause)], state)[1:]
        assert worst(np.concatenate([whole[:2], resumed]), whole) <= 2 * RTOL

    hold(check, seed)


@seeds(6)
def test_a_stopped_run_is_the_first_part_of_the_whole(seed):
    def check(draw):
        whole = simulated(draw)
        first, last = whole[[0, -1], NAMES.index("R")].sum(axis=1)
        require(abs(last - first) > 0.01)

        def halfway(n):
            return (np.sum(n["R"]) - (first + last) / 2) * (last - first)

        run = draw.model.simulate(draw.start, TIMES, RTOL, until=halfway)
        assert run.stopped and halfway(run.final) >= 0 and run.t[-1] < TIMES[-1]
        rest = simulated(draw, [0, *(TIMES[len(run.t) - 1 :] - run.t[-1])], run.final)[1:]
        assert worst(np.concatenate([draw.sizes(run)[:-1], rest]), whole) <= 2 * RTOL

    hold(check, seed)


@seeds(6)
def test_the_generation_interval_is_a_density(seed):
    def check(draw):
        at = draw.model.simulate(draw.start, 2.2).final
        require(draw.model.r0(at) > 0)
        ages = np.linspace(0, 9, 20_001) ** 2
        density = draw.model.generation_interval((ages[1:] + ages[:-1]) / 2, at)
        assert density @ np.diff(ages) == pytest.approx(
            1, abs=1e-3
        )  # The midpoint rule errs at jumps.

    hold(check, seed)


@pytest.mark.parametrize("writing", ["in seconds", "billions", "backwards"])
@seeds(2)
def test_r0_and_the_growth_rate_with_memories_and_totals(seed, writing):
    def check(draw):
        assert thresholds(rewritten(draw, writing)) == pytest.approx(thresholds(draw), rel=1e-6)

    hold(check, seed, quantities=True, campaigns=False, clocks=False)


def test_the_models_hold_every_kind_of_flow():
    flows = [flow for seed in range(100) for flow in Draw(seed).model.flows]
    kinds = set(am.Inflow.__base__.__subclasses__())
    assert {type(flow) for flow in flows} == kinds
    kinds -= {am.Memory, am.Total}
    assert {type(flow) for flow in flows if flow.feedback} == kinds
    assert {type(flow) for flow in flows if flow.forcing} == kinds
    assert any(isinstance(flow, am.Pulse) and flow.source is None for flow in flows)
    infections = [flow for flow in flows if isinstance(flow, am.Infection)]
    for option in ("incidence", "saturation", "contact", "among", "bands", "keep_age"):
        assert any(np.any(getattr(flow, option)) for flow in infections), option
    assert {name for flow in infections for name in flow.by} == set(NAMES)
    assert {flow.source for flow in infections} == set(NAMES)


def test_every_two_features_meet():
    drawn = np.array([list(Draw(seed).has.values()) for seed in range(100)])
    assert (drawn.T @ drawn).all()
