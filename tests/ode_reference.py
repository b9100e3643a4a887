"""ODEs as references: their solution by SciPy, and that of a model whose rates are constant."""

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


def force_of_infection(flow, n):
    """J, of an infection whose infectivities are constant."""
    force = sum(np.asarray(rate) * n[name] for name, rate in flow.by.items())
    if flow.among:
        force = force / (sum(n[name] for name in flow.among) + 1e-200)
    return force if flow.contact is None else np.asarray(flow.contact) @ force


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
