"""How long a periodic orbit takes, with the run that leads to it and its multipliers."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import stats

import agemodels as am
from benchmarks.measure import Row, duration, seconds

LIMIT = 10.0


def measles() -> am.Model:
    def season(t: np.ndarray) -> np.ndarray:
        return 1 + 0.1 * np.sin(2 * np.pi * t / 365)

    mu = 1 / (50 * 365)
    flows = [
        am.Inflow("S", mu),
        am.Death(mu),
        am.Infection("S", "I", by={"I": 17 / 13}, forcing=season),
        am.Transition("I", None, 1 / 13),
    ]
    return am.Model(["S", "I"], flows)


def blowflies() -> am.Model:
    flows = [
        am.Production("N", "J", 10, feedback=lambda n: np.exp(-n["N"] / 300)),
        am.Transition("J", "N", am.Fixed(12)),
        am.Death(0.25, of="N"),
    ]
    return am.Model(["J", "N"], flows)


def campaigns() -> am.Model:
    flows = [
        am.Inflow("S", 0.02),
        am.Death(0.02),
        am.Infection("S", "I", by={"I": 15}),
        am.Transition("I", None, 10),
        am.Pulse("S", "V", 0.4, every=1),
        am.Transition("V", "S", stats.gamma(3)),
    ]
    return am.Model(["S", "I", "V"], flows)


def _solve(model: am.Model, start: dict[str, float], end: float, period: float | None) -> None:
    model.cycle(model.simulate(start, end), period=period).multipliers(2)


def cycles() -> Iterator[Row]:
    start = {"S": 1 / 17, "I": 1e-4}
    problems = {
        "measles, two years": (measles(), start, 60 * 365, 730),
        "measles, one year, unstable": (measles(), start, 60 * 365, 365),
        "blowflies": (blowflies(), {"N": 100.0}, 600, None),
        "pulses with waning": (campaigns(), {"S": 0.9, "I": 0.01}, 40, None),
    }
    for name, problem in problems.items():
        (time,) = seconds(partial(_solve, *problem), budget=0.0)
        title = f"a cycle and its multipliers: {name}"
        yield Row(title, duration(time), "", "", f"under {duration(LIMIT)}", time < LIMIT)
