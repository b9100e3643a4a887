"""`until=`: the first time at which a function of the sizes rises from below 0 to 0 or more.

The function is read at the nodes of each accepted step, and where the polynomial through those
values turns, so that a peak which barely passes a threshold is seen. The crossing is then found by
bisection on the step's own polynomials.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial import legendre

from agemodels._language.forms import Array
from agemodels._numerics.polynomials import turning_places
from agemodels._numerics.radau import RadauRule
from agemodels._numerics.tolerances import ROUND_OFF, SAME_POINT
from agemodels._solver.arrays import StepRecord
from agemodels._system.functions import Feedback
from agemodels._system.system import System

# A run that a jump stops goes this far beyond it, relatively. Otherwise its last output would be
# the state before a pulse, and a run that carries on would apply that pulse again.
_PAST_A_JUMP = 4 * SAME_POINT


def stopping_rule(system: System, until: Any) -> Feedback:
    """The user's function, checked. It reads the sizes as a feedback does."""
    if not callable(until):
        raise TypeError(
            "until must be a function of the sizes, such as lambda n: n['I'] - 1000. The time at "
            "which to end goes in t."
        )

    def signed(sizes: Any) -> Any:
        value = until(sizes)
        if np.ndim(value) and np.size(value) > 1:
            raise TypeError("it must return one number, so use .sum() or .max() over the groups")
        return (1.0 if value else -1.0) if isinstance(value, bool | np.bool_) else value

    return Feedback(signed, "until", system.rows, system.compartments, system.groups)


class Crossing:
    """Follows the function through one pass, from the `initial` (state,) sizes at time `start`."""

    def __init__(self, until: Feedback, rule: RadauRule, initial: Array, start: float) -> None:
        self._until, self._rule, self._start = until, rule, start
        self._was_below = bool(self._values(initial[None])[0] < 0)

    def ends(self, step: StepRecord) -> bool:
        """Whether it comes in a record of one step. If so, the step is cut short there."""
        sizes, places = step.sizes[0].T, self._rule.nodes
        values = self._values(sizes)
        if np.isfinite(values).all():
            series = self._rule.interpolate @ values
            if abs(series[0]) <= np.abs(series[1:]).sum():  # Otherwise it keeps its sign.
                places = np.union1d(places, (turning_places(series) + 1) / 2)
                values = self._values(self._rule.lagrange(places) @ sizes)
        below = np.append(self._was_below, values < 0)
        began, ended = step.times[0]
        if began == 0:
            # The sizes are summed anew from the ages. In a run that carries on from a crossing,
            # the round-off in that must not make another.
            below[1] = below[0]
        self._was_below = bool(below[-1])
        if not (rises := np.flatnonzero(below[:-1] & ~below[1:])).size:
            return False
        low, high = places[max(rises[0] - 1, 0)], places[rises[0]]
        while high - low > ROUND_OFF:
            middle = (low + high) / 2
            value = self._values(self._rule.lagrange(np.array([middle])) @ sizes)[0]
            low, high = (middle, high) if value < 0 else (low, middle)
        least = _PAST_A_JUMP * ((self._start + began) / (ended - began) or 1.0)
        self._shorten(step, min(max(high, least), 1.0))
        return True

    def _values(self, sizes: Array) -> Array:
        """(place,), from sizes (place, state)."""
        values = self._until.raw(sizes)[:, 0]
        if np.isnan(values).any():
            where = self._until._at_sizes(sizes[np.isnan(values)][0])
            raise ValueError(f"until is NaN{where}. It must be a number throughout the run.")
        return values

    def _shorten(self, step: StepRecord, share: float) -> None:
        """Keep the same polynomials, on the first `share` of the step."""
        rule, places = self._rule, share * self._rule.nodes
        step.times[0, 1] = step.times[0, 0] + share * np.ptp(step.times)
        # The last place goes by itself, as in the bisection, to be rounded to the same side of 0.
        last = rule.lagrange(places[-1:]) @ step.sizes[0].T
        step.sizes[0] = np.vstack([rule.lagrange(places[:-1]) @ step.sizes[0].T, last]).T
        at_stages = legendre.legvander(2 * places[1:] - 1, len(places) - 2) @ rule.to_series
        step.flux[0], step.hazard[0] = step.flux[0] @ at_stages.T, step.hazard[0] @ at_stages.T
