"""The growth of a rare infection in a periodic random model, from the monodromy of its ODE."""

from functools import cached_property, partial

import numpy as np
from numpy.polynomial import chebyshev
from ode_reference import Chains
from random_models import INFECTED, PERIOD
from scipy import integrate

STARTS = range(PERIOD)  # Forcing jumps, and pulses come, only at whole times.
NODES = chebyshev.chebpts1(20)
NUDGE = 1e-13


def through_a_unit(slope, start, x):
    span = start + NUDGE, start + 1 - NUDGE
    return integrate.solve_ivp(slope, span, x, "DOP853", dense_output=True, rtol=1e-11, atol=1e-16)


class RareInfection:
    """Among hosts who have settled into their cycle, from one susceptible in each group."""

    def __init__(self, model):
        self.chains = chains = Chains(model)
        self.cases = np.isin(chains.names, INFECTED)
        self.first_hosts = 1.0 * (np.arange(len(chains.names)) < chains.groups)

    def can_be_absent(self):
        return not self.through_a_period(self.first_hosts)[0][self.cases].any()

    def through_a_period(self, x):
        runs = []
        for start in STARTS:
            runs.append(through_a_unit(self.chains.slope, start, x))
            x = self.chains.after_pulses(start + 1, runs[-1].y[:, -1])
        return x, runs

    @cached_property
    def cycle(self):
        """By Anderson's method, which keeps the size of a closed population."""
        x, ends, misses = self.first_hosts, [], []
        for _ in range(40):
            end, runs = self.through_a_period(x)
            if np.abs(end - x).max() < 1e-11:
                return runs
            ends, misses = [*ends[-8:], end], [*misses[-8:], end - x]
            weights = np.linalg.lstsq(np.diff(misses, axis=0).T, end - x)[0]
            # From afar, it could as well lead to extinction.
            x = end - weights @ np.diff(ends, axis=0) * (np.abs(end - x).max() < 0.05)
        raise AssertionError("the hosts did not settle")

    def jacobian(self, function, x):
        """Among the cases, by the complex step."""
        steps = 1e-30j * np.eye(len(x))[self.cases]
        return np.transpose([function(x + step).imag[self.cases] for step in steps]) * 1e30

    def exponent(self, divisor=1.0):
        """The growth rate, with new cases divided by `divisor`."""
        count = self.cases.sum()
        monodromy, new = np.eye(count), 1 / divisor
        for start, run in zip(STARTS, self.cycle, strict=True):
            times = start + (NODES + 1) / 2
            slopes = [
                self.jacobian(partial(self.chains.slope, t, new=new), run.sol(t)) for t in times
            ]
            series = chebyshev.chebfit(NODES, np.reshape(slopes, (len(NODES), -1)), len(NODES) - 1)

            def slope(t, y, series=series):
                matrix = chebyshev.chebval(2 * t - 1, series).reshape(count, count)
                return (matrix @ y.reshape(count, count)).ravel()

            monodromy = through_a_unit(slope, 0, monodromy.ravel()).y[:, -1].reshape(count, count)
            pulses = self.jacobian(partial(self.chains.after_pulses, start + 1), run.y[:, -1])
            monodromy = pulses @ monodromy
        # The recovered may fade more slowly than the cases, and count only if they lead to some.
        counted = self.chains.names[self.cases] != "R"
        counted |= monodromy[counted][:, ~counted].any() or any(
            map(_is_caught_from_r, self.chains.model.flows)
        )
        return np.log(np.abs(np.linalg.eigvals(monodromy[counted][:, counted])).max()) / PERIOD


def _is_caught_from_r(flow):
    to = getattr(flow, "to", None)
    return "R" in getattr(flow, "by", ()) and any(name in (to or ()) for name in INFECTED)
