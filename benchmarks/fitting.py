"""A fit to 30 made-up weekly counts with all its intervals, on `simulate` and on an ODE chain."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import integrate, stats

import agemodels as am
from benchmarks.measure import Row, duration, seconds

WEEKS = 7.0 * np.arange(31)
TRUTH, START = {"R": 1.6, "S0": 16_000, "E0": 10}, {"R": 1.5, "S0": 20_000, "E0": 5}
SIZE = 9


def by_simulate(R: float, S0: float, E0: float) -> np.ndarray:
    flows = [
        am.Infection("S", "E", by={"I": R / 5 / S0}),
        am.Transition("E", "I", stats.gamma(4, scale=8 / 4)),
        am.Transition("I", None, stats.gamma(4, scale=5 / 4)),
    ]
    run = am.Model(["S", "E", "I"], flows).simulate({"S": S0, "E": E0}, WEEKS)
    return run.counts("E", "I")


def by_odeint(R: float, S0: float, E0: float) -> np.ndarray:
    def slope(y: np.ndarray, t: float) -> list[float]:
        s, e1, e2, e3, e4, i1, i2, i3, i4, _ = y.tolist()
        new = R / 5 / S0 * s * (i1 + i2 + i3 + i4)
        latent = [new - e1 / 2, (e1 - e2) / 2, (e2 - e3) / 2, (e3 - e4) / 2]
        infectious = [e4 / 2 - 0.8 * i1, 0.8 * (i1 - i2), 0.8 * (i2 - i3), 0.8 * (i3 - i4)]
        return [-new, *latent, *infectious, e4 / 2]

    return np.diff(integrate.odeint(slope, [S0, E0, *[0] * 8], WEEKS)[:, -1])


def estimates(predict: Callable[..., np.ndarray], cases: np.ndarray) -> np.ndarray:
    """The three estimates, and the ends of the four intervals."""
    fitted = am.fit(predict, cases, START)
    ends = [fitted.interval(name) for name in [*START, "dispersion"]]
    return np.append([*fitted.values.values()], ends)


def fit() -> Iterator[Row]:
    cases = np.random.default_rng(0).negative_binomial(SIZE, SIZE / (SIZE + by_odeint(**TRUTH)))
    ours, theirs = (partial(estimates, predict, cases) for predict in (by_simulate, by_odeint))
    difference = np.abs(ours() / theirs() - 1).max()
    our_time, their_time = seconds(ours, theirs)
    yield Row(
        "a fit to 30 weeks, with four intervals",
        f"{duration(our_time)}, difference {difference:.0e}",
        f"odeint: {duration(their_time)}",
        f"{our_time / their_time:.2g}× the time",
    )
