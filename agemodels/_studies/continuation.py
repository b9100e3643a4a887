"""Follow an equilibrium as a parameter varies, round folds, by pseudo-arclength steps.

A place on a branch is the unknowns of its `Balance` over _STRETCH, and then q, which runs from 0 to
1 across the bracket.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from agemodels._analysis.equilibria.balance import Balance
from agemodels._analysis.equilibria.closed import People
from agemodels._analysis.equilibria.steady import SteadyState
from agemodels._analysis.network import Network
from agemodels._language.forms import Array
from agemodels._model.equilibrium import Equilibrium
from agemodels._system.state import State

_STRETCH = 16.0
_LONGEST_STEP = 0.04
_SHORTEST_STEP = 1e-7
_SHARPEST_TURN = 0.25  # radians a step
_FADED = 12.0 / _STRETCH  # a force this many e-folds below its peak has met another branch
_STALLED = 1e-3  # of the way to the nearer end of the bracket, for each e-fold of a size
_MOST_STEPS = 2000
_NUDGE = 1e-7


class Place(NamedTuple):
    """A point of a branch, its tangent, and the Jacobian of the equations there."""

    y: Array
    tangent: Array
    slopes: Array


class Path:
    """The branch through `seed`, which lies at `q`. Its `places` are in order along it.

    `problem` gives the network and the people at each q.
    """

    def __init__(
        self, problem: Callable[[float], tuple[Network, State | None]], q: float, seed: SteadyState
    ) -> None:
        @lru_cache(maxsize=8)
        def balance(q: float) -> Balance:
            network, people = problem(q)
            return Balance(
                network, seed.balance.support, People.of(network, people), like=seed.balance
            )

        self.balance, self.seed, self.complete = balance, seed, True
        forces, births, sizes = balance(q).counts
        self._telling = slice(forces + births or sizes)  # unknowns whose fading ends a branch
        start = self._coordinates(q, seed)
        first = self._place(start, np.eye(len(start))[-1])
        onward, looped = self._follow(first)
        back = [] if looped else self._follow(first._replace(tangent=-first.tangent))[0]
        self.places = [*(p._replace(tangent=-p.tangent) for p in back[::-1]), first, *onward]

    def _coordinates(self, q: float, state: SteadyState) -> Array:
        logs = self.balance(q).pack(state.environment, state.entries, state.sizes)
        return np.append(logs / _STRETCH, q)

    def passes(self, q: float, state: SteadyState) -> bool:
        """Whether an equilibrium lies on this branch."""
        ours, theirs = self.seed.balance, state.balance
        if np.any(ours.unknown_forces != theirs.unknown_forces) or np.any(
            ours.support.occupied != theirs.support.occupied
        ):
            return False
        line = np.array([place.y for place in self.places])
        return _distance(self._coordinates(q, state), line) < 0.06 * _LONGEST_STEP

    def equilibrium(self, y: Array) -> Equilibrium:
        """The equilibrium at a place."""
        steady = SteadyState(self.balance(y[-1]), _STRETCH * y[:-1])
        steady.network.coupling.factors(steady.sizes)  # An invalid feedback raises its error.
        return Equilibrium(steady)

    def between(self, first: Place, second: Place, share: float) -> Array:
        """The place on the branch that lies across from a point of a chord."""
        chord = second.y - first.y
        y = self._correct(first.y + share * chord, chord, (first, second)[share > 0.5].slopes)
        if y is None:
            raise ArithmeticError("a branch of equilibria was lost. Try a narrower bracket.")
        return y

    def _excess(self, logs: Array, q: float) -> Array:
        return self.balance(q).residual(_STRETCH * logs[None])[0]

    def _place(self, y: Array, heading: Array) -> Place:
        values = self._excess(y[:-1] + _NUDGE * np.eye(len(y), len(y) - 1, -1), y[-1])
        inward = math.copysign(_NUDGE * min(1.0, 1e-3 + 100 * y[-1]), 0.5 - y[-1])
        by_q = (self._excess(y[None, :-1], y[-1] + inward)[0] - values[0]) / inward
        slopes = np.column_stack([(values[1:] - values[0]).T / _NUDGE, by_q])
        tangent = np.linalg.svd(np.nan_to_num(slopes))[2][-1]
        return Place(y, tangent * math.copysign(1, tangent @ heading), slopes)

    def _correct(self, y: Array, normal: Array, slopes: Array) -> Array | None:
        """Broyden's method within a hyperplane: each new q costs a model, so Jacobians are dear."""
        step, before = None, None
        for _ in range(16):
            excess = self._excess(y[None, :-1], y[-1])[0]
            if not np.all(np.abs(excess) < 50):
                return None
            if step is not None:
                slopes = slopes + np.outer(excess - before - slopes @ step, step) / (step @ step)
            matrix = np.vstack([slopes, normal])
            step, before = np.linalg.lstsq(matrix, np.append(-excess, 0.0), 1e-15)[0], excess
            y = y + step
            if not -1e-13 <= y[-1] <= 1 + 1e-13 or np.abs(step).max() > 2 * _LONGEST_STEP:
                return None
            y[-1] = min(max(y[-1], 0.0), 1.0)
            if np.abs(excess).max(initial=0) < 1e-13 or np.abs(step).max() < 1e-11:
                return y
        return y if np.abs(excess).max(initial=0) < 1e-9 else None

    def _has_faded(self, place: Place, peak: Array) -> bool:
        """Whether the branch has met one on which some compartments are empty.

        A size that a feedback reads may also just get small as the parameter moves on. It has met
        such a branch only if the parameter has come to a halt, inside the bracket.
        """
        y, tangent, _ = place
        fading = (y[:-1] < peak - _FADED) & (tangent[:-1] < 0)
        halted = abs(tangent[-1]) < _STALLED * min(y[-1], 1 - y[-1]) * _STRETCH * -tangent[:-1]
        return bool(fading[self._telling].any() or np.any(fading & halted))

    def _follow(self, start: Place) -> tuple[list[Place], bool]:
        """The places onward from `start`, and whether they lead back to it."""
        places, length, peak = [start], _LONGEST_STEP / 2, start.y[:-1]
        while length > _SHORTEST_STEP and len(places) < _MOST_STEPS:
            y, tangent, slopes = places[-1]
            edge = float(tangent[-1] > 0)
            if y[-1] == edge or self._has_faded(places[-1], peak):
                return places[1:], False
            guess, normal = y + length * tangent, tangent
            if not 0 <= guess[-1] <= 1:
                guess, normal = y + tangent * (edge - y[-1]) / tangent[-1], np.eye(len(y))[-1]
            found = self._correct(guess, normal, slopes)
            if found is not None and normal is not tangent:
                found[-1] = edge
            place = None if found is None else self._place(found, tangent)
            if place is None or not place.tangent @ tangent > math.cos(_SHARPEST_TURN):
                length /= 2
                continue
            if len(places) > 8 and _distance(start.y, np.array([y, place.y])) < 0.06 * length:
                return [*places[1:], start], True
            places.append(place)
            length, peak = min(1.5 * length, _LONGEST_STEP), np.maximum(peak, place.y[:-1])
        self.complete &= min(places[-1].y[-1], 1 - places[-1].y[-1]) < 1e-4
        return places[1:], False


def _distance(point: Array, line: Array) -> float:
    """From a point to a polygonal line."""
    chords = np.diff(line, axis=0, append=line[-1:])
    share = np.sum((point - line) * chords, axis=1) / np.maximum(np.sum(chords**2, axis=1), 1e-300)
    return float(np.linalg.norm(line + share.clip(0, 1)[:, None] * chords - point, axis=1).min())
