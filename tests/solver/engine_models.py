"""Models and assertions that the solver's tests share."""

import numpy as np
from scipy import stats

import agemodels as am

DEATH = 1 / (70 * 365)


def gamma(shape, mean):
    return stats.gamma(shape, scale=mean / shape)


def outbreak(latent=None, infectious=None, beta=0.5):
    return am.Model(
        list("SEIR"),
        [
            am.Infection("S", "E", by={"I": beta}),
            am.Transition("E", "I", latent or gamma(2, 3)),
            am.Transition("I", "R", infectious or gamma(2, 5)),
        ],
    )


def seasons(t):
    return 1 + 0.1 * np.cos(2 * np.pi * t / 365)


def century(forcing=seasons, outside=1e-5):
    return am.Model(
        list("SEIR"),
        [
            am.Inflow("S", DEATH),
            am.Death(DEATH),
            am.Infection("S", "E", by={"I": 0.5}, forcing=forcing),
            am.Transition("S", "E", outside),
            am.Transition("E", "I", gamma(4, 8)),
            am.Transition("I", "R", gamma(4, 15)),
            am.Transition("R", "S", gamma(3, 3650)),
        ],
    )


def leaky_vaccine():
    fading = am.Piecewise([0, 20, np.inf], [0.1, 0.6])
    return am.Model(
        list("SVI"),
        [
            am.Inflow("S", 0.01),
            am.Death(0.01),
            am.Infection("S", "I", by={"I": 0.6}),
            am.Infection("V", "I", by={"I": 0.6}, susceptibility=fading),
            am.Transition("I", "S", 0.2),
            am.Transition("S", "V", 0.05),
        ],
    )


def assert_honest(run, exact, rtol, slack=2e-12):
    """The error meets rtol, and the estimate covers it, to within the reference's own `slack`."""
    for name, sizes in exact.items():
        error = np.max(np.abs(run[name] - sizes)) / np.max(sizes)
        assert error <= run.error + slack, name
        assert run[name].min() >= 0
    assert run.error <= rtol
