"""Seeded property tests on models drawn at random from the whole language."""

import math
from dataclasses import replace

import numpy as np
from grid_reference import reference, simulate_strictly, sizes, worst
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import agemodels as am

NAMES = ["S", "A", "B", "C"]
TIMES = np.arange(0.5, 8)
RTOL = 1e-6


def examples(count):
    # Hypothesis draws only a seed: its own floats repeat, and shrinking a simulation is slow.
    fixed = settings(
        max_examples=count,
        derandomize=True,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    # It mixes constants from the source into integers, so an edit there would change the models.
    bits = st.tuples(*[st.booleans()] * 24)
    seeds = bits.map(lambda drawn: sum(bit << k for k, bit in enumerate(drawn)))
    return lambda test: fixed(given(seeds)(test))


class Draw:
    """A random model of S, A, B, C and its start. With `whole`, all breaks are whole numbers."""

    def __init__(self, seed, whole=True, closed=False, forced=True, nonlinear=True):
        self.random = random = np.random.default_rng(seed)
        self.whole, self.forced, self.groups = whole, forced, self.pick(None, None, 2)
        flows = [] if closed else [am.Inflow("S", random.uniform(1, 5), forcing=self.forcing())]
        flows += [] if closed else [am.Death(random.uniform(0.03, 0.1))]
        among = self.pick(None, NAMES)
        options = {"among": among, "forcing": self.forcing()}
        if nonlinear:
            options["incidence"] = self.pick(None, lambda s, j: s * j / (1 + j))
            options["saturation"] = self.pick(None, None, None, lambda u: u / (1 + 0.02 * u))
        if self.groups:
            options["contact"] = random.uniform(0.1, 1, (2, 2)).tolist()
        by = {
            name: self.each(self.profile, 1.5 if among else 0.015) for name in self.pick("A", "AB")
        }
        susceptibility = self.pick(1, 1, self.profile(1))
        flows.append(am.Infection("S", "A", by, susceptibility=susceptibility, **options))
        for source, usual in zip("ABC", "BCS", strict=True):
            share, other = random.uniform(), self.pick("C", "S", *[None] * (not closed))
            to = usual if other == usual else self.pick(usual, {usual: share, other: 1 - share})
            if random.uniform() < 0.25:
                flows.append(am.Transition(source, to, am.Fixed(self.age(2, 5) + 2)))
            else:
                flows.append(
                    am.Transition(source, to, self.each(self.hazard), forcing=self.forcing())
                )
        if not closed and random.uniform() < 0.4:
            flows.append(am.Production("A", "B", self.profile(0.3)))
        self.model = am.Model(NAMES, flows, self.groups)
        density = am.Piecewise([0, self.age(1, 4)], [lambda a: 4 * math.exp(-a)])
        self.start = {
            "S": self.each(lambda: self.pick(80, am.Table([0, 4], [40, 0]))),
            "A": density if options.get("saturation") else self.pick(density, 3),
            "C": self.pick(0, 10),
        }

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def each(self, make, *arguments):
        if self.groups and self.pick(True, False):
            return [make(*arguments) for _ in range(self.groups)]
        return make(*arguments)

    def age(self, low, high):
        return (
            int(self.random.integers(low, high)) if self.whole else self.random.uniform(low, high)
        )

    def profile(self, scale):
        x, y = scale * self.random.uniform(0.2, 1, 2)
        early, late = self.age(1, 3), self.age(3, 6)
        return self.pick(
            x,
            am.Piecewise([0, early, late], [x, y]),
            am.Table([0, early, late], [0, x, y / 4]),
            lambda a: x * a * math.exp(1 - a),
            lambda a: x if a < early else y,
        )

    def hazard(self):
        scale = self.random.uniform(1, 2)
        shape = self.pick(2, 3) if self.whole else self.random.uniform(0.7, 4)
        waits = stats.gamma(shape, scale=scale), stats.weibull_min(shape, scale=4 * scale)
        return self.pick(self.profile(0.7), self.profile(0.7), *waits)

    def forcing(self):
        lockdown = am.Piecewise([0, self.age(1, 6), math.inf], [1, 0.3])
        forcing = self.pick(*[None] * 6, lockdown, lambda t: 1 + 0.4 * math.cos(t))
        return forcing if self.forced else None

    def solve(self, start=None, times=TIMES):
        return simulate_strictly(self.model, self.start if start is None else start, times, RTOL)


@examples(16)
def test_rtol_is_kept(seed):
    draw = Draw(seed)
    exact, doubt = reference(draw.model, draw.start, TIMES)
    assert worst(exact + doubt, exact) < RTOL / 5, "the reference itself is too rough"
    assert worst(sizes(draw.solve(), draw.model), exact) <= RTOL


@examples(10)
def test_a_closed_population_keeps_its_people(seed):
    draw = Draw(seed, whole=False, closed=True)
    found = sizes(draw.solve(times=np.linspace(0, 9, 31)), draw.model)
    assert found.min() >= 0
    assert_allclose(found.sum(axis=1) / found[0].sum(axis=0), 1, rtol=RTOL)


@examples(6)
def test_a_restart_continues_the_solution(seed):
    draw = Draw(seed, whole=False)
    first = draw.solve(times=TIMES[:4])
    both = [sizes(run, draw.model) for run in (first, draw.solve(first.final, TIMES[4:] - 3.5))]
    assert worst(np.concatenate(both), sizes(draw.solve(), draw.model)) <= 2 * RTOL


@examples(8)
def test_order_of_declaration_and_splitting_a_flow_change_nothing(seed):
    draw = Draw(seed, whole=False, forced=False, nonlinear=False)
    inflow, death, infection, *rest = draw.model.flows
    halves = [replace(infection, forcing=0.5), replace(death, rate=death.rate / 2)] * 2
    other = am.Model(NAMES[::-1], [*rest[::-1], *halves, inflow], draw.groups)
    run = simulate_strictly(other, draw.start, TIMES, RTOL)
    assert worst(sizes(run, draw.model), sizes(draw.solve(), draw.model)) <= 2 * RTOL


@examples(8)
def test_simulation_rests_at_every_equilibrium(seed):
    draw = Draw(seed, whole=False, forced=False)
    for equilibrium in [draw.model.disease_free(), *draw.model.endemic()]:
        found = sizes(draw.solve(equilibrium, TIMES[:4]), draw.model)
        exact = np.reshape([equilibrium[name] for name in NAMES], (1, 4, -1))
        assert worst(found, exact) <= RTOL
