"""The ODE of a model whose rates are all constant, written from its flows."""

import numpy as np
from random_models import force_of_infection

import agemodels as am


def vector_field(model, new=1):
    """Takes the sizes, by compartment and then group. New generations are multiplied by `new`."""
    names = model.compartments

    def field(x):
        n = dict(zip(names, x.reshape(len(names), -1), strict=True))
        change = {name: 0 * size for name, size in n.items()}
        for flow in model.flows:
            factor = flow.feedback(n) if flow.feedback else 1
            if isinstance(flow, am.Death | am.Move):
                for name in [flow.of] if flow.of else names:
                    change[name] += _own_change(flow, factor * n[name])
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
        return -np.asarray(flow.rate) * size
    return np.asarray(flow.rates) @ size - np.sum(flow.rates, axis=0) * size


def _people_along(flow, n):
    if isinstance(flow, am.Inflow):
        return np.asarray(flow.rate)
    if not isinstance(flow, am.Infection):
        return np.asarray(flow.rate) * n[flow.source]
    exposed = np.asarray(flow.susceptibility) * n[flow.source]
    return (flow.incidence or np.multiply)(exposed, force_of_infection(flow, n))
