"""Seeded random models, and for those with constant rates their ODE, written from the flows."""

import numpy as np
from scipy import stats

import agemodels as am

NAMES = ["S", "V", "E", "I", "R"]


class Draw:
    """A core of S → E → I, and a few flows of any kind between any compartments.

    Its hosts are recruited, or renew themselves, or are a closed `population`. Rates vary with age
    if `aged`, and flows may keep the clock if `kept`. A share `wild` of the flows from the healthy
    go anywhere, which often leaves no disease-free state. `boost` multiplies the core's infection.
    """

    def __init__(self, seed, aged=False, kept=False, wild=0.05, boost=1):
        self.random, self.aged, self.kept, self.wild = np.random.default_rng(seed), aged, kept, wild
        self.groups = 2 if self.chance(0.2) else None
        self.closed = self.chance(0.15)
        flows = [*self.demography(), am.Transition("S", "V", self.number(0.05, 0.5))]
        flows.append(self.infection("S", "E", ["I"], boost * self.number(0.5, 6)))
        flows += [self.transition("E", "I"), self.transition("I", "R")]
        kinds = [self.any_transition, self.any_infection, self.any_infection]
        kinds += [self.any_production, self.any_death] * (not self.closed)
        kinds += [self.move] * 2 * bool(self.groups)
        flows += [self.pick(kinds)() for _ in range(self.random.integers(2, 6))]
        self.model = am.Model(NAMES, flows, self.groups)
        self.start = {"S": 1.0, "E": 0.3, "I": 0.3, "R": 0.1}
        self.population = self.start if self.closed else None

    def chance(self, p):
        return bool(self.random.random() < p)

    def number(self, low=0.1, high=1.5):
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def pick(self, options):
        return options[self.random.integers(len(options))]

    def demography(self):
        if self.closed:
            return [am.Transition(name, "S", self.number(0.2, 0.5)) for name in "VR"]
        if self.chance(0.7):
            births = am.Inflow("S", self.number(0.2, 0.6), **self.feedback())
        else:
            births = am.Production("S", "S", 2.0, feedback=lambda n: 1 / (1 + sum(n.values())))
        return [births, am.Death(self.number(0.1, 0.3))]

    def rate(self, level):
        if self.aged and self.chance(0.3):
            return am.Table([0, self.pick([1, 2])], [level * self.number(0.2, 2), level])
        return level

    def feedback(self):
        name, k = self.pick(NAMES), self.number(0.3, 3)
        forms = [lambda n: 1 / (1 + k * n[name]), lambda n: (0.5 + 2 * n[name]) / (1 + n[name])]
        return {"feedback": self.pick(forms)} if self.chance(0.25) else {}

    def onward(self, healthy):
        options = [*"SVR"] if healthy and not self.chance(self.wild) else NAMES
        first, second = (self.pick(options + [None] * (not self.closed)) for _ in range(2))
        return {first: 0.7, second: 0.3} if first != second and self.chance(0.2) else first

    def transition(self, source, to):
        rate = self.rate(self.number())
        if self.aged and self.chance(0.15):
            rate = stats.gamma(self.pick([2, 3]), scale=self.number(0.3, 1))
        keep = self.kept and to is not None and self.chance(0.5)
        new = not keep and source in "EI" and to is not None and self.chance(0.1)
        return am.Transition(source, to, rate, new, keep_age=keep, **self.feedback())

    def infection(self, source, to, by, level):
        options = self.feedback()
        options["keep_age"] = self.kept and to is not None and source in "SV" and self.chance(0.5)
        if self.chance(0.25):
            options["incidence"] = lambda S, J: S * J / (1 + 0.3 * S + 0.5 * J)
        if self.chance(0.25):
            options["among"] = NAMES
        if self.groups:
            options["contact"] = self.random.uniform(0.1, 0.9, (2, 2))
        weights = {name: self.rate(level) for name in by}
        return am.Infection(source, to, weights, susceptibility=self.rate(1.0), **options)

    def any_transition(self):
        source = self.pick(NAMES)
        return self.transition(source, self.onward(source in "SV"))

    def any_infection(self):
        source, by = self.pick(NAMES), {self.pick(NAMES) for _ in range(self.pick([1, 1, 2]))}
        to = self.onward(source in "SV" and not by.isdisjoint("SV"))
        return self.infection(source, to, sorted(by), self.number(0.2, 3))

    def any_production(self):
        source = self.pick(NAMES)
        to, rate = self.onward(source in "SV"), self.rate(self.number(0.01, 0.04))
        to = to if isinstance(to, str) else "R"
        return am.Production(source, to, rate, self.chance(0.2), **self.feedback())

    def any_death(self):
        name = self.pick(NAMES)
        return am.Death(self.number(0.05, 0.5), self.pick(NAMES), feedback=lambda n: n[name])

    def move(self):
        return am.Move([[0, self.number()], [self.number(), 0]], self.pick([None, "S", "I"]))


def sizes(model, state):
    return np.array([state[name] for name in model.compartments]).ravel()


def vector_field(model, new=1):
    """The ODE of a model whose rates are all numbers, with new generations multiplied by `new`."""
    names = model.compartments

    def field(x):
        n = dict(zip(names, x.reshape(len(names), -1), strict=True))
        change = {name: 0 * size for name, size in n.items()}
        for flow in model.flows:
            factor = flow.feedback(n) if flow.feedback else 1
            if isinstance(flow, am.Death | am.Move):
                for name in [flow.of] if flow.of else names:
                    change[name] += factor * _own_change(flow, n[name])
                continue
            people = factor * _people_along(flow, n)
            if isinstance(flow, am.Transition | am.Infection):
                change[flow.source] -= people
            if isinstance(flow, am.Infection) or getattr(flow, "new_generation", False):
                people = new * people
            for to, share in flow.to.items() if hasattr(flow.to, "items") else [(flow.to, 1)]:
                if to is not None:
                    change[to] += share * people
        return np.concatenate(list(change.values()))

    return field


def _own_change(flow, size):
    if isinstance(flow, am.Death):
        return -flow.rate * size
    return np.asarray(flow.rates) @ size - np.sum(flow.rates, axis=0) * size


def _people_along(flow, n):
    if isinstance(flow, am.Inflow):
        return flow.rate
    if not isinstance(flow, am.Infection):
        return flow.rate * n[flow.source]
    pressure = sum(rate * n[name] for name, rate in flow.by.items())
    if flow.among:
        pressure = pressure / (sum(n[name] for name in flow.among) + 1e-200)
    if flow.contact is not None:
        pressure = np.asarray(flow.contact) @ pressure
    return (flow.incidence or np.multiply)(flow.susceptibility * n[flow.source], pressure)
