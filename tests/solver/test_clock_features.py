"""Each feature of a kept clock, alone and combined, keeps the promise of `rtol` across restarts."""

import math
import warnings
from functools import cache

import numpy as np
import pytest
from clock_reference import reference
from grid_reference import simulate_strictly, sizes, worst
from scipy import stats

import agemodels as am
from agemodels import Death, Fixed, Infection, Inflow, Move, Piecewise, Pulse, Table, Transition

TIMES = np.arange(0.5, 6.1, 0.5)
BETA = Piecewise([0, 1, 4], [0.004, 0.012])
START = {"S": Table([0, 4], [40, 0]), "V": 5, "I": Piecewise([0, 2], [lambda a: 3 - a])}
PAIR = {"groups": 2, "start": {"S": [START["S"], 30], "I": [START["I"], 0]}}
CONTACT = [[1.2, 0.3, 0.1], [0.6, 0.5, 0.2], [0.1, 0.4, 0.9]]
KEEP = {"keep_age": True}


def fading(a):
    return 1 - 0.9 * np.exp(-a / 3)


def case(*extra, groups=None, start=START, recovery=0.4, keep_age=True, **infection):
    """SIR by host age, with a compartment V that the `extra` flows may use."""
    flows = [
        Inflow("S", 8),
        Death(lambda a: 0.02 * np.exp(a / 4)),
        Infection("S", "I", **{"by": {"I": BETA}} | infection, keep_age=keep_age),
        Transition("I", "R", recovery, **KEEP),
    ]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*count them in")  # One case has bands on two clocks.
        return am.Model(list("SVIR"), [*flows, *extra], groups), start


CASES = {
    "host age": case(susceptibility=fading),
    "isolation": case(by={"I": BETA, "R": 0.002}, recovery=stats.gamma(3), keep_age=False),
    "waning": case(Transition("R", {"S": 0.7, None: 0.3}, fading, **KEEP)),
    "rebirth": case(Transition("R", "S", 0.3), am.Production("R", "V", Table([1, 3], [0, 0.2]))),
    "vaccination at an age": case(
        Transition("S", {"V": 0.6, "S": 0.4}, Fixed(1), **KEEP), start=START | {"S": 60}
    ),
    "older people are untouched": case(Transition("S", "V", Fixed(2), **KEEP)),
    "events act together": case(
        Transition("S", {"V": 0.5, "S": 0.5}, Fixed(3), **KEEP),
        Transition("V", "S", Fixed(3), **KEEP),
    ),
    "a deadline takes arrivals": case(
        Transition("S", {"V": 0.5, "S": 0.5}, Fixed(3), **KEEP), Transition("V", "I", Fixed(3))
    ),
    "a last age": case(Death(Fixed(4)), Transition("V", "S", 0.2, **KEEP)),
    "pulses": case(
        Pulse("S", "V", 0.4, at=[0, 1, 3], **KEEP),
        Pulse("V", {"S": 0.5, "R": 0.5}, 0.3, at=[3, 4]),
        Pulse("S", "R", 0.5, at=[3], feedback=lambda n: 1 / (1 + n["I"]), **KEEP),
    ),
    "pulses into a fading vaccine": case(
        Pulse("S", "V", 0.4, at=[1, 2, 5]),
        Pulse("V", None, 0.2, at=[2, 4]),
        Infection("V", "I", {"I": 0.02}, susceptibility=fading),
    ),
    "feedback and forcing": case(
        Transition("S", "V", fading, feedback=lambda n: n["I"] / (9 + n["I"]), **KEEP),
        Transition("V", "S", stats.gamma(2), forcing=Piecewise([2, math.inf], [0.5]), **KEEP),
    ),
    "saturation": case(saturation=lambda u: u / (1 + 0.1 * u), start=START | {"V": 0}),
    "bands": case(by={"I": 0.01}, contact=CONTACT, bands=[0, 1, 3], susceptibility=fading),
    "bands among": case(by={"I": fading}, contact=CONTACT, bands=[0, 1, 3], among=list("SIR")),
    "bands in infection age": case(
        by={"I": 0.6}, contact=CONTACT, bands=[0, 1, 3], among=list("SVI"), keep_age=False
    ),
    "travel": case(Move([[0, 0.3], [fading, 0]]), recovery=[0.4, stats.gamma(2)], **PAIR),
    "travel that stops": case(
        Move([[0, 0.3], [0.5, 0]], of="I", forcing=Piecewise([0, 3], [1])), keep_age=False, **PAIR
    ),
}


@cache
def expected(name):
    exact, doubt = reference(*CASES[name], TIMES)
    assert worst(exact + doubt, exact) < 5e-9, "the reference itself is too rough"
    return exact


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("rtol", [1e-3, 1e-8])
def test_feature_against_a_fine_grid(name, rtol):
    model, start = CASES[name]
    run = simulate_strictly(model, start, TIMES, rtol)
    assert worst(sizes(run, model), expected(name)) <= min(rtol, run.error + 5e-9)


@pytest.mark.parametrize("name", CASES)
def test_restarts_continue_the_solution(name):
    """One restart falls on events and pulses, and the other between them."""
    model, state = CASES[name]
    for span in (3, 0.7):
        state = simulate_strictly(model, state, span, 1e-7).final
    run = simulate_strictly(model, state, TIMES[7:] - 3.7, 1e-7)
    assert worst(sizes(run, model), expected(name)[7:]) <= 5e-7
