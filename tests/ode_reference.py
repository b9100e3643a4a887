"""ODEs as references: their solution by SciPy, and that of a model that is one."""

from functools import partial

import numpy as np
from scipy import integrate

import agemodels as am


def solve_ode(slope, start, times, method="DOP853", atol=1e-16):
    """(unknown, time), from time 0."""
    solution = integrate.solve_ivp(
        slope, (0, times[-1]), start, method, times, rtol=1e-13, atol=atol
    )
    assert solution.success
    return solution.y


def vector_field(model, new=1):
    """Takes the sizes, by compartment and then group. New generations are multiplied by `new`."""
    return partial(Chains(model).slope, 0, new=new)


class Chains:
    """The ODE of a model whose rates are constant, but for one Erlang wait in a compartment.

    The unknowns go by compartment, stage and group. A `Memory` must have no delay.
    """

    def __init__(self, model):
        self.model, self.groups = model, len(model.groups or [0])
        self.waits = {f.source: f for f in model.flows if hasattr(getattr(f, "rate", 0), "sf")}
        stages = dict.fromkeys(model.compartments, 1)
        stages |= {name: flow.rate.args[0] for name, flow in self.waits.items()}
        self.names = np.repeat(list(stages), self.groups * np.array(list(stages.values())))
        first = {name: np.argmax(self.names == name) for name in stages}
        self.places = {name: slice(k, k + stages[name] * self.groups) for name, k in first.items()}

    def by_name(self, x):
        """Views (stage, group) of each compartment."""
        return {name: x[place].reshape(-1, self.groups) for name, place in self.places.items()}

    def sizes(self, people):
        n = {name: stages.sum(axis=0) for name, stages in people.items()}
        for flow in self.model.flows:
            if isinstance(flow, am.Total):
                n[flow.name] = sum(np.asarray(q) * n[name] for name, q in flow.weights.items())
        return n | {f.name: n[f.of] for f in self.model.flows if isinstance(f, am.Memory)}

    def slope(self, t, x, new=1):
        slope = 0 * x
        people, change = self.by_name(x), self.by_name(slope)
        n = self.sizes(people)
        for flow in self.model.flows:
            if isinstance(flow, am.Pulse | am.Total | am.Memory):
                continue
            factor = _factor(flow, t, n)
            if isinstance(flow, am.Death | am.Move):
                for name in [flow.of] if flow.of else people:
                    change[name] += _own_change(flow, factor * people[name])
                continue
            if isinstance(flow, am.Inflow):
                arriving = factor * np.asarray(flow.rate)
            elif self.waits.get(flow.source) is flow:
                onward = people[flow.source] / flow.rate.kwds["scale"]
                change[flow.source] -= onward
                change[flow.source][1:] += onward[:-1]
                arriving = onward[-1]
            else:
                leaving = factor * _per_head(flow, n) * people[flow.source]
                change[flow.source] -= leaving * (not isinstance(flow, am.Production))
                arriving = leaving.sum(axis=0)
            is_new = isinstance(flow, am.Infection) or getattr(flow, "new_generation", False)
            _deliver(change, flow.to, arriving * (new if is_new else 1))
        return slope

    def after_pulses(self, t, x):
        people = self.by_name(x := x.copy())
        for flow in self.model.flows:
            if isinstance(flow, am.Pulse) and t % flow.every == 0:
                share = np.asarray(flow.share) * _factor(flow, t, self.sizes(people))
                taken = share * people[flow.source]
                people[flow.source] -= taken
                _deliver(people, flow.to, taken.sum(axis=0))
        return x


def force_of_infection(flow, n):
    """J, of an infection whose infectivities are constant."""
    force = sum(np.asarray(rate) * n[name] for name, rate in flow.by.items())
    if flow.among:
        force = force / (sum(n[name] for name in flow.among) + 1e-200)
    return force if flow.contact is None else np.asarray(flow.contact) @ force


def _factor(flow, t, n):
    return (flow.forcing(t) if flow.forcing else 1) * (flow.feedback(n) if flow.feedback else 1)


def _deliver(people, to, arriving):
    for name, share in to.items() if hasattr(to, "items") else [(to, 1)]:
        if name is not None:
            people[name][0] += share * arriving


def _own_change(flow, people):
    if isinstance(flow, am.Death):
        return -np.asarray(flow.rate) * people
    return people @ np.transpose(flow.rates) - np.sum(flow.rates, axis=0) * people


def _per_head(flow, n):
    if not isinstance(flow, am.Infection):
        return np.asarray(flow.rate)
    susceptibility, force = np.asarray(flow.susceptibility), force_of_infection(flow, n)
    if not flow.incidence:
        return susceptibility * force
    exposed = susceptibility * n[flow.source] + 1e-100  # stands for the limit at 0
    return susceptibility * flow.incidence(exposed, force) / exposed
