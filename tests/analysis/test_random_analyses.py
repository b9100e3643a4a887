"""Properties of seeded random models, in which any compartment may infect or feed any other.

Each check returns whether the model met its premise, and each test asks that most of them do.
"""

import itertools
import re
from dataclasses import replace

import numpy as np
import pytest
from analysis_models import jacobian
from random_models import NAMES, Draw, sizes, vector_field

import agemodels as am

SEEDS = range(5, 100)
KINDS = {"constant": {}, "by_age": {"aged": True}, "kept_clocks": {"aged": True, "kept": True}}


def disease_free(draw):
    """None if the model is refused for an outside source of infection, which a run then shows."""
    try:
        return draw.model.disease_free(population=draw.population)
    except ValueError as refusal:
        (name,) = re.search(r"no disease-free state: people enter '(\w)'", str(refusal)).groups()
    assert np.any(draw.model.simulate({"S": 1.0}, [2], rtol=1e-3)[name] > 0)
    return None


def check_thresholds(seed, **kind):
    draw = Draw(seed, **kind)
    if (free := disease_free(draw)) is None:
        return False
    model, people = draw.model, {"population": draw.population}
    if draw.closed:
        assert sizes(model, free).sum() == pytest.approx(1.7 * (draw.groups or 1))
    r0, rate = model.r0(**people), model.growth_rate(**people)
    assert (r0 > 1) == (rate > 0) == (not free.stable)
    assert model.r0(at=free) == pytest.approx(r0, rel=1e-7)
    assert rate < 0 or free.eigenvalues(1)[0] == pytest.approx(rate, rel=1e-7)
    if not draw.aged:  # then the ODE gives both, as in van den Driessche and Watmough (2002)
        x = sizes(model, free)
        assert vector_field(model)(x) == pytest.approx(0, abs=1e-9)
        whole, old = (jacobian(vector_field(model, k), x)[x == 0][:, x == 0] for k in (1, 0))
        assert r0 == pytest.approx(max(abs(np.linalg.eigvals(np.linalg.solve(old, old - whole)))))
        assert min(abs(np.linalg.eigvals(whole) - rate)) < 1e-7
    return True


def check_outbreak(seed, **kind):
    if (free := disease_free(draw := Draw(seed, **kind))) is None:
        return False
    for boost in 2.0 ** np.arange(12):
        model = Draw(seed, boost=boost, **kind).model
        if (rate := model.growth_rate(population=draw.population)) > 0.2:
            break

    def ages_of(name):
        if model.groups:
            return [lambda a, k=k: free.density(name, a)[..., k] for k in (0, 1)]
        return lambda a: free.density(name, a)

    empty = [name for name in NAMES if not np.any(free[name])]
    start = {name: 1e-30 if name in empty else ages_of(name) for name in NAMES}
    run = model.simulate(start, np.array([0, 39, 40]) / max(rate, 0.6), rtol=1e-4)
    cases = sum(np.reshape(run[name], (3, -1)).sum(axis=1) for name in empty)
    assert np.log(cases[2] / cases[1]) / np.diff(run.t)[1] == pytest.approx(rate, rel=1e-3)
    return True


def check_settling(seed, **kind):
    model = (draw := Draw(seed, **kind)).model
    listed = model.endemic(population=draw.population)
    for state in listed * (not draw.aged):
        assert vector_field(model)(sizes(model, state)) == pytest.approx(0, abs=1e-9)
    listed += filter(None, [disease_free(draw)])
    run = model.simulate(draw.start, [0, 150, 200], rtol=1e-5)
    before, last = (np.array([run[name][k] for name in NAMES]).ravel() for k in (1, 2))
    if np.abs(last - before).max() > 1e-4 * last.max():
        return False
    nearest = min(listed, key=lambda state: np.abs(sizes(model, state) - last).max())
    assert sizes(model, nearest) == pytest.approx(last, abs=1e-3 * last.max())
    assert nearest.stable
    return True


def check_clock(seed):
    """Constant rates, declared as varying with a kept age, must give the results of the ODE."""
    draw = Draw(seed)
    if disease_free(draw) is None:
        return False

    def on_the_clock(flow):
        if isinstance(flow, am.Infection):
            keep = flow.to is not None and flow.source in "SV"
            level = am.Piecewise([0, 2, np.inf], [1, 1 + 1e-15])
            return replace(flow, susceptibility=level, keep_age=keep)
        if isinstance(flow, am.Transition) and flow.to is not None and not flow.new_generation:
            return replace(flow, keep_age=draw.chance(0.7))
        return flow

    aged = am.Model(NAMES, map(on_the_clock, draw.model.flows), draw.groups)
    for method in (am.Model.r0, am.Model.growth_rate):
        ours, theirs = (method(model, population=draw.population) for model in (aged, draw.model))
        assert ours == pytest.approx(theirs, rel=1e-8)
    return True


def holds(check, kind, count):
    """Whether `count` models pass a check, before as many have been skipped."""
    passed = (seed for seed in SEEDS[: 2 * count - 1] if check(seed, **KINDS[kind]))
    return len(list(itertools.islice(passed, count))) == count


@pytest.mark.parametrize(("kind", "count"), [("constant", 24), ("by_age", 8), ("kept_clocks", 6)])
def test_r0_growth_and_instability_go_together(kind, count):
    assert holds(check_thresholds, kind, count)


@pytest.mark.parametrize(("kind", "count"), [("constant", 6), ("by_age", 4), ("kept_clocks", 4)])
def test_the_growth_rate_is_that_of_a_small_outbreak(kind, count):
    assert holds(check_outbreak, kind, count)


@pytest.mark.parametrize(("kind", "count"), [("constant", 6), ("by_age", 3), ("kept_clocks", 4)])
def test_a_run_that_settles_ends_at_a_listed_equilibrium(kind, count):
    assert holds(check_settling, kind, count)


def test_a_clock_that_no_rate_reads_changes_nothing():
    assert holds(check_clock, "constant", 10)


def test_the_models_hold_every_kind_of_flow():
    flows = [flow for seed in SEEDS[:24] for flow in Draw(seed).model.flows]
    kinds = {am.Inflow, am.Death, am.Transition, am.Production, am.Infection}
    assert {type(flow) for flow in flows} == kinds | {am.Move}
    assert {type(flow) for flow in flows if flow.feedback} == kinds
    infections = [flow for flow in flows if isinstance(flow, am.Infection)]
    assert {name for flow in infections for name in flow.by} == set(NAMES)
    assert {flow.source for flow in infections} == set(NAMES)
    assert {flow.to for flow in infections if not isinstance(flow.to, dict)} == {*NAMES, None}
