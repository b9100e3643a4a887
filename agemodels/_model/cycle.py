"""`Cycle`: a periodic orbit, with its Floquet multipliers and stability."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np

from agemodels._language.errors import warn_of_accuracy
from agemodels._language.forms import Array
from agemodels._model.run import Run, simulate
from agemodels._numerics.progress import showing_progress, tick
from agemodels._system.periods import checked_period, common_period
from agemodels._system.starting import as_state
from agemodels._system.state import Portable
from agemodels._system.system import System

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from agemodels._solver.cycles.period_map import PeriodMap

_PHASES = np.arange(1201) / 1200
_TRUSTED = 1e-5  # the error in a multiplier, or in a larger one than 1 its relative error
_NEUTRAL = 1e-7


class Cycle(Portable):
    """A periodic orbit, stable or not.

    Attributes
    ----------
    period : float
    run : Run
        One period. Under forcing or pulses it starts at the time at which the given run ended. Its
        times are evenly spaced, with those added at which a size is least or greatest.
    """

    def __init__(self, orbit: PeriodMap) -> None:
        from agemodels._solver.cycles.history import turning_times
        from agemodels._solver.cycles.tail_profile import OnOrbit

        self._orbit, self.period = orbit, float(orbit.period)
        times = np.union1d(self.period * _PHASES, turning_times(orbit.solution))
        self.run = simulate(orbit.system, OnOrbit(orbit), times, 1e-8, None)
        self._asked, self._known = 0, (np.empty(0), np.empty(0))  # multipliers, and their errors

    def multipliers(self, n: int = 4) -> np.ndarray:
        """The `n` largest Floquet multipliers, largest first: a period's factors of growth.

        The trivial 1 of an unforced cycle, and that of each closed population, are left out. Fewer
        than `n` are returned if there are no more, or if the next cannot be had to 1e-5.
        """
        if isinstance(n, bool) or not isinstance(n, int | np.integer) or not 0 < n <= 100:
            raise ValueError(
                f"n, the number of multipliers, must be a whole number from 1 to 100: {n!r}."
            )
        values, errors = self._multipliers(int(n))
        trusted = np.logical_and.accumulate(errors <= _TRUSTED * np.maximum(np.abs(values), 1.0))
        if values.size and not trusted[0]:
            warn_of_accuracy(
                f"the largest multiplier has a modulus of about {abs(values[0]):.2g}, but cannot "
                "be located accurately, so none is returned. This happens where disturbances fade "
                "faster than the oldest people leave a compartment."
            )
        return values[trusted][:n]

    @cached_property
    def stable(self) -> bool:
        """Whether every multiplier lies inside the unit circle. With one on it, this is False."""
        values, errors = self._multipliers(1)
        if not values.size:
            return True
        margin = 1 - abs(values[0])
        if errors[0] > max(abs(margin), _TRUSTED):
            raise ValueError("stability is undecided: the multipliers are uncertain. Simulate it.")
        return bool(margin > max(errors[0], _NEUTRAL))

    def _multipliers(self, count: int) -> tuple[np.ndarray, Array]:
        from agemodels._solver.cycles.floquet import multipliers

        if count > self._asked:
            with showing_progress("multipliers"):
                self._known = multipliers(self._orbit, count, tick)
            self._asked = count
        return self._known

    def plot(self, names: str | Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
        """Plot the sizes over one period, as `Run.plot` does."""
        ax = self.run.plot(names, ax)
        ax.set(xlabel="time within the cycle", xlim=(0, self.period))
        return ax

    def __repr__(self) -> str:
        return f"<Cycle of {', '.join(self._orbit.system.compartments)}: period {self.period:.6g}>"


def find_cycle(system: System, run: Run, period: float | None) -> Cycle:
    """Check the request, and look for the orbit."""
    # The solver imports numba, which takes a while.
    from agemodels._solver.cycles.history import Recurrence
    from agemodels._solver.cycles.search import find_orbit

    if not isinstance(run, Run):
        raise TypeError(f"run must be the result of model.simulate, not {type(run).__name__}.")
    theirs = run._system
    if (theirs.compartments, theirs.groups.labels) != (system.compartments, system.groups.labels):
        raise ValueError("run comes from a model with other compartments or groups.")
    forced = [f for f in system.fluxes + system.pulses if f.forcing and f.forcing.constant is None]
    unit = None  # of which the period must be a multiple
    if period is not None:
        period = checked_period(system, period)
        unit = period if forced or system.pulses else None
    elif forced:
        raise ValueError(
            f"{system.names[forced[0].flow]} is forced, so pass period=: the period of the "
            "forcing, or a multiple of it, as in model.cycle(run, period=365)."
        )
    elif system.pulses:
        unit = common_period(system)
    past, end = Recurrence(run._solution, float(run.t[-1])), as_state(system, run.final)
    cycle_of = cache(Cycle)
    return cycle_of(find_orbit(past, end, period, unit, lambda orbit: cycle_of(orbit).stable))
