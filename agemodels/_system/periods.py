"""Whether a model's forcing and pulses repeat with a given period."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from agemodels._language.forms import is_number
from agemodels._system.fluxes import Schedule
from agemodels._system.rates import FunctionRate
from agemodels._system.system import System

# Unround phases stay clear of the jumps at round times.
_PHASES = (np.arange(400) + 0.618034) / 400
_LATER_PERIODS = (*range(1, 13), 20, 37, 100)


def checked_period(system: System, period: Any) -> float:
    """`period` as a number, if every forcing and every pulse repeats with it.

    A forcing is sampled: in the first dozen periods, in a few later ones, and between its breaks.
    """
    if isinstance(period, bool) or not is_number(period):
        raise TypeError(f"period must be a number, such as 365, not {period!r}.")
    if not 0 < period < math.inf:
        raise ValueError(f"period is {period:g}. It must be positive and finite.")
    for flux in system.pulses:
        assert flux.schedule is not None
        _check_schedule(flux.schedule, float(period), system.names[flux.flow])
    for forcing in dict.fromkeys(flux.forcing for flux in system.fluxes + system.pulses):
        if isinstance(forcing, FunctionRate):
            _check_forcing(forcing, float(period))
    return float(period)


def _check_schedule(schedule: Schedule, period: float, name: str) -> None:
    if schedule.every is None:
        raise ValueError(
            f"{name} comes only at the times at=, so it has no period. Give it every=, or "
            "simulate it."
        )
    count = period / schedule.every
    if abs(count - round(count)) > 1e-9 * count:
        raise ValueError(
            f"{name} comes every {schedule.every:.10g}, so it does not have the period "
            f"{period:.10g}. The period must be a whole multiple of that, and of any forcing's."
        )


def _check_forcing(forcing: FunctionRate, period: float) -> None:
    edges = np.concatenate([[0.0], forcing.breaks, forcing.breaks[-1:] + period])
    declared = edges[:-1] + 0.618034 * np.diff(edges)
    sampled = period * np.add.outer(_LATER_PERIODS, _PHASES).ravel()
    times = np.concatenate([sampled, declared, declared + period])
    first, later = forcing.raw(times % period), forcing.raw(times)
    if (invalid := ~np.isfinite(first)).any():
        raise forcing.refuse((times[invalid][0] % period, first[invalid][0]), "time")
    allowed = 1e-8 * np.abs(first).max() * np.maximum(times / period, 1.0)
    if (wrong := ~(np.abs(later - first) <= allowed)).any():
        k = int(wrong.argmax())
        raise ValueError(
            f"{forcing.label} does not have the period {period:.10g}: it is {first[k]:.8g} at time "
            f"{times[k] % period:.6g}, and {later[k]:.8g} at time {times[k]:.6g}. Give its true "
            "period. To repeat one season, write lambda t: season(t % period)."
        )
