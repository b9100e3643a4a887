"""The parts of a flattened model.

A *state* is one compartment in one group, numbered ``compartment * groups + group``. A *flux* is
one flow out of (or into) one state. A *reading* is an age integral ∫ weight(a) g(u(t, a)) da over
one state, from which infection pressures are summed.
"""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import numpy as np

from agemodels._language.forms import Array
from agemodels._system.functions import Feedback, UserFunction
from agemodels._system.rates import Rate

UNIT = Rate(1.0, "size")
Targets = tuple[tuple[int, float], ...]


class Reading(NamedTuple):
    """∫ weight(a) saturation(u(t, a)) da over `state`. Constant weights are stored as `UNIT`."""

    state: int
    weight: Rate
    saturation: UserFunction | None


class Pressure(NamedTuple):
    """J = Σ_i weights[i] · reading[readings[i]] / size of crowd[crowds[i]]; crowd -1 is 1."""

    readings: np.ndarray
    weights: Array
    crowds: np.ndarray


class Factor(NamedTuple):
    """The entry of a feedback's result that multiplies one flux."""

    function: Feedback
    group: int


class Schedule(NamedTuple):
    """When a pulse comes: at the multiples of `every`, or else at the times `at`."""

    every: float | None
    at: tuple[float, ...] = ()

    def between(self, start: float, end: float) -> Array:
        """The times from `start` up to but not including `end`, both as far as round-off tells."""
        if self.every is None:
            times = np.array(self.at)
        else:
            first = max(math.floor(start / self.every), 1)
            times = self.every * np.arange(first, math.ceil(end / self.every) + 1)
        return times[(times >= start * (1 - 1e-13)) & (times < end * (1 - 1e-13))]


class Flux(NamedTuple):
    """One flow in one group.

    `rate` is the constant of an inflow, the hazard of a transition (deaths have no `targets`), the
    per-person rate of a production, or the susceptibility of an infection. `source` is -1 for an
    inflow. `targets` pairs states with shares; what they lack of 1 leaves the model. `flow` is the
    index of the declaration. With `keep_age`, people arrive at the age that they had; a `Move` is
    such a transition. The rate of a pulse is the share that it takes, at the times of `schedule`.
    """

    kind: Literal["inflow", "transition", "production", "infection", "pulse"]
    flow: int
    source: int
    targets: Targets
    rate: Rate
    forcing: Rate | None = None
    new_generation: bool = False
    pressure: Pressure | None = None
    incidence: UserFunction | None = None
    feedback: Factor | None = None
    keep_age: bool = False
    schedule: Schedule | None = None
