"""The instantaneous reproduction number along a run, beside the run itself."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import stats

import agemodels as am
from benchmarks.measure import Row, duration, seconds


def rt() -> Iterator[Row]:
    lockdown = am.Piecewise([0, 50, 80, np.inf], [1, 0.2, 1])
    for name, forcing in (("no forcing", None), ("a lockdown", lockdown)):
        flows = [
            am.Infection("S", "E", by={"I": 0.5e-6}, forcing=forcing),
            am.Transition("E", "I", stats.gamma(2, scale=3 / 2)),
            am.Transition("I", "R", stats.gamma(3, scale=5 / 3)),
        ]
        run = partial(am.Model(list("SEIR"), flows).simulate, {"S": 1e6, "E": 10}, np.arange(120))
        rt_time, run_time = seconds(run().rt, run)
        yield Row(
            f"`rt` at 120 times, with {name}",
            duration(rt_time),
            f"one run: {duration(run_time)}",
            f"{rt_time / run_time:.2g}× the time",
            "at most ten runs' time",
            rt_time <= 10 * run_time,
        )
