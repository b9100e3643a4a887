"""Models that the tests of the analysis share."""

import math

import numpy as np

import agemodels as am


def sir(beta=0.5, gamma=0.1, mu=0.01, births=None, **infection):
    return am.Model(
        ["S", "I", "R"],
        [
            am.Inflow("S", mu if births is None else births),
            am.Death(mu),
            am.Infection("S", "I", by={"I": beta}, **infection),
            am.Transition("I", "R", gamma),
        ],
    )


def closed(beta=0.5, recovery=0.2, waning=None, **infection):
    flows = [am.Infection("S", "I", by={"I": beta}, **infection), am.Transition("I", "R", recovery)]
    if waning is not None:
        flows.append(am.Transition("R", "S", waning))
    return am.Model(["S", "I", "R"], flows)


def fixed_immunity(tau=20.0):
    return am.Model(["S", "I", "R"], [*sir(2, 1).flows, am.Transition("R", "S", am.Fixed(tau))])


def vaccinated_sis(beta, gamma, psi, waning, sigma, mu=0.01):
    return am.Model(
        ["S", "V", "I"],
        [
            am.Inflow("S", mu),
            am.Death(mu),
            am.Infection("S", "I", by={"I": beta}),
            am.Infection("V", "I", by={"I": beta}, susceptibility=sigma),
            am.Transition("I", "S", gamma),
            am.Transition("S", "V", psi),
            am.Transition("V", "S", waning),
        ],
    )


def backward(beta=3.5):
    return vaccinated_sis(beta, 1, 0.5, 0.01, 0.2)


def leaky_vaccine():
    return vaccinated_sis(0.6, 0.2, 0.05, 0, am.Piecewise([0, 20, math.inf], [0.1, 0.6]))


def two_strains(first=0.6, second=0.5, superinfection=0.0):
    return am.Model(
        ["S", "A", "B"],
        [
            am.Inflow("S", 0.1),
            am.Death(0.1),
            am.Infection("S", "A", by={"A": first}),
            am.Infection("S", "B", by={"B": second}),
            am.Infection("A", "B", by={"B": second}, susceptibility=superinfection),
            am.Death(0.2, of="B"),
        ],
    )


def jacobian(field, point):
    """By the complex step, which has no round-off to speak of."""
    point = np.asarray(point, dtype=complex)
    return np.array([np.imag(field(point + 1e-30j * e)) * 1e30 for e in np.eye(len(point))]).T


def assert_same_roots(found, expected, tolerance=1e-10):
    """`found` are the rightmost of `expected`, each as often as it occurs."""
    left = list(expected)
    for root in found:
        nearest = int(np.argmin(np.abs(np.array(left) - root)))
        assert abs(left.pop(nearest) - root) <= tolerance, (found, expected)
    assert np.all(np.real(left) <= found[-1].real + tolerance), (found, expected)
    assert np.all(np.diff(found.real) <= tolerance)
