"""The parts of a flattened model.

A *state* is one compartment in one group, numbered ``compartment * groups + group``. A *flux* is
one flow out of (or into) one state.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Container, Iterator
from typing import Literal, NamedTuple

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.tolerances import SAME_POINT
from agemodels._system.functions import Feedback, UserFunction
from agemodels._system.rates import FixedRate, Rate

UNIT = Rate(1.0, "size")
"""The weight under which an age integral is the size."""

Targets = Collection[tuple[int, float]]
"""Pairs of a state and the share of a flux that enters it."""


class TargetArrays(Collection[tuple[int, float]]):
    """`Targets` in two arrays (target,). A `Move` between many groups has millions of them."""

    def __init__(self, states: np.ndarray, shares: Array) -> None:
        self.states, self.shares = states, shares

    def __iter__(self) -> Iterator[tuple[int, float]]:
        return zip(self.states.tolist(), self.shares.tolist(), strict=True)

    def __len__(self) -> int:
        return len(self.states)

    def __contains__(self, pair: object) -> bool:
        return pair in list(self)


class Infectivity(NamedTuple):
    """∫ weight(a) saturation(u(t, a)) da over `state`. Its value is the state's *infectiousness*.

    A constant weight is stored as `UNIT`, and its value goes into the `Pressure`.
    """

    state: int
    weight: Rate
    saturation: UserFunction | None


class Denominator(NamedTuple):
    """Σ ∫ weight(a) u(t, a) da over the `states` in `among`. The weight is 1 within a band."""

    states: tuple[int, ...]
    weight: Rate


class Pressure(NamedTuple):
    """J = Σ weight · infectivity / denominator. Each array is (term,).

    `infectivities` and `denominators` index the lists of the `System`. The denominator -1 is 1.
    """

    infectivities: np.ndarray
    weights: Array
    denominators: np.ndarray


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
        return times[(times >= start * (1 - SAME_POINT)) & (times < end * (1 - SAME_POINT))]


class Leg(NamedTuple):
    """A share of a flux that goes from one state to another, or with None leaves the model."""

    source: int
    target: int | None
    share: float


class Flux(NamedTuple):
    """One flow in one group.

    Attributes
    ----------
    flow : int
        The index of the declaration.
    source : int
        -1 for an inflow, or a pulse from outside.
    targets : Targets
        What their shares lack of 1 leaves the model. A death has none.
    rate : Rate
        The constant of an inflow, the hazard of a transition, the rate per person of a production,
        the susceptibility of an infection, the share or the number that a pulse takes, or the
        weight of a reading (see `quantities`).
    keep_age : bool
        People arrive at the age that they had. A `Move` is such a transition.
    legs : tuple of Leg
        The moves as they were declared, if it has been led past a stay of length 0.
    """

    kind: Literal["inflow", "transition", "production", "infection", "pulse", "reading"]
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
    legs: tuple[Leg, ...] = ()

    @property
    def is_inflow(self) -> bool:
        return self.kind == "inflow"

    @property
    def is_production(self) -> bool:
        return self.kind == "production"

    @property
    def is_infection(self) -> bool:
        return self.kind == "infection"

    @property
    def is_pulse(self) -> bool:
        return self.kind == "pulse"

    @property
    def is_reading(self) -> bool:
        return self.kind == "reading"

    @property
    def is_import(self) -> bool:
        """Whether it is a pulse from outside."""
        return self.is_pulse and self.source < 0

    @property
    def is_event(self) -> bool:
        """Whether it takes everyone who reaches one age, the `end` of its rate."""
        return isinstance(self.rate, FixedRate)

    @property
    def moves_people(self) -> bool:
        """Whether its source loses those whom it brings."""
        return self.kind in ("transition", "infection", "pulse") and self.source >= 0

    @property
    def is_modulated(self) -> bool:
        """Whether the environment multiplies its rate: a force, a feedback or a forcing."""
        return self.is_infection or self.feedback is not None or self.forcing is not None

    @property
    def may_act(self) -> bool:
        """Whether its rate is not 0. An infection counts even so: it still has a force."""
        return self.rate.constant != 0 or self.is_infection

    @property
    def kept_targets(self) -> Targets:
        """Where people arrive with their age."""
        return self.targets if self.keep_age else ()

    @property
    def coefficient(self) -> float:
        """A constant rate, which multiplies the size. A rate by age is inside its integral: 1."""
        return 1.0 if self.rate.constant is None else self.rate.constant

    def share_into(self, target: int | None) -> float:
        """The share that enters `target`, or with None that leaves the model."""
        if target is not None:
            return sum(share for state, share in self.targets if state == target)
        leaving = 1 - sum(share for _, share in self.targets)
        return leaving if leaving > 10 * SAME_POINT else 0.0

    def share_between(self, sources: Container[int], target: int | None) -> float:
        """The share that goes from one of the `sources` to `target`, as the flows were declared."""
        if self.legs:
            return sum(x.share for x in self.legs if x.source in sources and x.target == target)
        return self.share_into(target) if self.source in sources else 0.0
