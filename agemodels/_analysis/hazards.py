"""A waiting time as a plain rate, for a feedback to scale or a kept clock to read at any age."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from agemodels._language.forms import Array
from agemodels._system.rates import Rate, WaitingTime

_DEEPEST = 1e5  # e-folds of survival; beyond them, density over survival is mostly round-off
_NEAREST = 1e-10  # to the end of a bounded support, as a share of it


class Hazard(Rate):
    """The hazard of a distribution, held constant from the age at which it can no longer be had.

    Those who reach the end of a bounded support then leave within 1e-10 of its length.
    """

    def __init__(self, wait: WaitingTime) -> None:
        self.label, self.wait, self.held_from = wait.label, wait, _last_reliable_age(wait)
        self.breaks = wait.breaks[wait.breaks < self.held_from]
        if self.held_from < math.inf:
            self.tail = self.held_from, float(wait(np.array([self.held_from]))[0])
            self.breaks = np.append(self.breaks, self.held_from)

    def __call__(self, ages: Array) -> Array:
        return self.wait(np.minimum(ages, self.held_from))

    def cumulative(self, ages: Array) -> Array:
        inside = np.minimum(ages, self.held_from)
        return self.wait.cumulative(inside) + (self.tail[1] * (ages - inside) if self.tail else 0)


def _last_reliable_age(wait: WaitingTime) -> float:
    if wait.end < math.inf:
        ages = wait.end * (1 - np.geomspace(0.5, _NEAREST, 34))
    else:
        ages = 2.0 ** np.arange(-40, 100, 0.25)
    beyond = ~(wait.cumulative(ages) < _DEEPEST)
    if beyond.any():
        return float(ages[max(int(beyond.argmax()) - 1, 0)])
    return float(ages[-1]) if wait.end < math.inf else math.inf


@lru_cache(maxsize=64)
def as_hazard(rate: Rate) -> Rate:
    """The same rate, finite at every age."""
    return Hazard(rate) if isinstance(rate, WaitingTime) else rate
