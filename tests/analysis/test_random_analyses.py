"""Seeded random models, in which any compartment may infect, be infected or feed any other."""

import numpy as np
import pytest
from scipy import stats

import agemodels as am

NAMES = ["S", "V", "E", "I", "R"]


class Draw:
    """A model with a core of S → E → I, and a few flows of any kind between any compartments."""

    def __init__(self, seed, aged=True, kept=False):
        self.random, self.aged, self.kept = np.random.default_rng(seed), aged, kept
        self.groups = 2 if self.chance(0.25) else None
        flows = [am.Death(self.number(0.1, 0.3)), am.Transition("S", "V", self.number(0.05, 0.5))]
        if self.chance(0.7):
            flows.append(am.Inflow("S", self.number(0.2, 0.6), **self.feedback()))
        else:
            flows.append(am.Production("S", "S", 2.0, feedback=lambda n: 1 / (1 + sum(n.values()))))
        flows.append(self.infection("S", "E", ["I"], self.number(0.5, 6)))
        flows += [self.transition("E", "I"), self.transition("I", "R")]
        kinds = [self.any_transition, self.any_infection, self.any_infection, self.any_production]
        kinds += [self.any_death, *[self.move] * bool(self.groups)]
        flows += [self.pick(kinds)() for _ in range(self.random.integers(2, 5))]
        self.model = am.Model(NAMES, flows, self.groups)

    def chance(self, p):
        return bool(self.random.random() < p)

    def number(self, low=0.1, high=1.5):
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def pick(self, options):
        return options[self.random.integers(len(options))]

    def rate(self, level):
        if self.aged and self.chance(0.3):
            return am.Table([0, self.pick([1, 2])], [level * self.number(0.2, 2), level])
        return level

    def feedback(self):
        name, k = self.pick(NAMES), self.number(0.3, 3)
        forms = [lambda n: 1 / (1 + k * n[name]), lambda n: (0.5 + 2 * n[name]) / (1 + n[name])]
        return {"feedback": self.pick(forms)} if self.chance(0.3) else {}

    def onward(self, source):
        """Mostly where a disease-free state survives it."""
        return self.pick([*"SVR", None] if source in "SVR" and self.chance(0.9) else [*NAMES, None])

    def transition(self, source, to):
        rate = self.rate(self.number())
        if self.aged and self.chance(0.15):
            rate = stats.gamma(self.pick([2, 3]), scale=self.number(0.3, 1))
        keep = self.kept and self.chance(0.5)
        new = not keep and self.chance(0.1)
        return am.Transition(source, to, rate, new, keep_age=keep, **self.feedback())

    def infection(self, source, to, by, level):
        options = self.feedback() | {"keep_age": self.kept and source in "SV" and self.chance(0.5)}
        if self.chance(0.25):
            options["incidence"] = lambda S, J: S * J / (1 + 0.3 * S + 0.5 * J)
        if self.chance(0.25):
            options["among"] = NAMES
        if self.groups:
            options["contact"] = self.random.uniform(0.1, 0.9, (2, 2))
        weights = {name: self.rate(level) for name in by}
        return am.Infection(source, to, weights, susceptibility=self.rate(1.0), **options)

    def any_transition(self):
        return self.transition(source := self.pick(NAMES), self.onward(source))

    def any_infection(self):
        source, by = self.pick(NAMES), self.pick(NAMES)
        to = self.onward(source) if by in "SV" else self.pick([*NAMES, None])
        return self.infection(source, to, [by], self.number(0.2, 3))

    def any_production(self):
        source = self.pick(NAMES)
        to, rate = self.onward(source) or "R", self.rate(self.number(0.01, 0.04))
        return am.Production(source, to, rate, self.chance(0.2), **self.feedback())

    def any_death(self):
        name = self.pick(NAMES)
        return am.Death(self.number(0.05, 0.5), self.pick(NAMES), feedback=lambda n: n[name])

    def move(self):
        return am.Move([[0, self.number()], [self.number(), 0]], self.pick([None, "S", "I"]))


def sizes(state):
    return np.array([state[name] for name in NAMES]).ravel()


def disease_free(model):
    """None if the model has an outside source of infection."""
    try:
        return model.disease_free()
    except ValueError as refusal:
        assert "no disease-free state" in str(refusal)
        return None


def check_thresholds(model):
    if (free := disease_free(model)) is None:
        return False
    rate = model.growth_rate()
    assert (model.r0() > 1) == (rate > 0) == (not free.stable)
    assert model.r0(at=free) == pytest.approx(model.r0(), rel=1e-7)
    assert rate < 0 or free.eigenvalues(1)[0] == pytest.approx(rate, rel=1e-7)
    return True


def check_outbreak(model):
    if (free := disease_free(model)) is None or not 0.1 < (rate := model.growth_rate()) < 3:
        return False
    groups = [(..., k) for k in range(len(model.groups))] if model.groups else [...]
    start = {
        name: [lambda a, name=name, k=k: free.density(name, a)[k] for k in groups] for name in NAMES
    }
    start = {name: given if model.groups else given[0] for name, given in start.items()}
    start |= {name: 1e-30 for name in "EIR" if not np.any(free[name])}
    run = model.simulate(start, np.array([0, 39, 40]) / max(rate, 0.4), rtol=1e-5)
    cases = np.reshape(run["I"], (3, -1)).sum(axis=1)
    assert np.log(cases[2] / cases[1]) / np.diff(run.t)[1] == pytest.approx(rate, rel=2e-3)
    return True


def check_settling(model):
    listed = [state for state in (disease_free(model), *model.endemic()) if state]
    run = model.simulate({"S": 1.0, "E": 0.3, "I": 0.3, "R": 0.1}, [0, 110, 150], rtol=1e-5)
    before, last = (np.array([run[name][k] for name in NAMES]).ravel() for k in (1, 2))
    if np.abs(last - before).max() > 1e-4 * last.max():
        return False
    nearest = min(listed, key=lambda state: np.abs(sizes(state) - last).max())
    assert sizes(nearest) == pytest.approx(last, abs=1e-3 * last.max())
    assert nearest.stable
    return True


KINDS = {"constant": (False, False), "by_age": (True, False), "kept_clocks": (True, True)}


@pytest.mark.parametrize(("kind", "count"), [("constant", 40), ("by_age", 16), ("kept_clocks", 8)])
def test_r0_growth_and_instability_go_together(kind, count):
    checked = [check_thresholds(Draw(seed, *KINDS[kind]).model) for seed in range(count)]
    assert sum(checked) >= count / 2


@pytest.mark.parametrize(("kind", "count"), [("constant", 12), ("by_age", 8), ("kept_clocks", 6)])
def test_the_growth_rate_is_that_of_a_small_outbreak(kind, count):
    checked = [check_outbreak(Draw(seed, *KINDS[kind]).model) for seed in range(count)]
    assert sum(checked) >= 2


@pytest.mark.parametrize(("kind", "count"), [("constant", 12), ("by_age", 6), ("kept_clocks", 3)])
def test_a_run_that_settles_ends_at_a_listed_equilibrium(kind, count):
    checked = [check_settling(Draw(seed, *KINDS[kind]).model) for seed in range(count)]
    assert sum(checked) >= count / 2
