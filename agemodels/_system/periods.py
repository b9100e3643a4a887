"""Forcing and pulses in time: when they act, and with which period they repeat.

A forcing is a Python function, so it can only be sampled. Sixth differences of evenly spaced
samples show where it changes suddenly, and a piecewise polynomial is then refined there.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

import numpy as np

from agemodels._language.forms import Array, is_number
from agemodels._numerics.tolerances import GOLDEN_SECTION, SAME_POINT
from agemodels._system.fluxes import Flux
from agemodels._system.rates import FunctionRate, Scan
from agemodels._system.system import System

# A burst is seen if it lasts 1/80,000 of the span, which is the widest gap between samples.
_COARSE_PIECES, _FINE_PIECES, _SAMPLES_A_PIECE = 128, 8192, 10
_SUDDEN = 1e-9  # a sixth difference, as a share of the peak, that no smooth forcing reaches
_TOO_ROUGH = 1e-9  # the share of a forcing's integral that may be in doubt

# How many samples are compared with the first period, and in which later periods. The dense ones
# look for a burst that comes only in some periods, and the late ones for a slow drift.
_COMPARED = {20_000: (1, 2, 3), 400: (*range(4, 13), 20, 37, 100)}
_SAME_VALUE = 1e-8  # of a forcing's peak, for each period: it admits a period given to ten digits
_WHOLE = 1e-9  # the relative distance from a whole number of pulses that is put down to rounding
_MOST_INTERVALS = 1000  # in a common period. With more, any two numbers would seem to have one
_MOST_PULSES = 1_000_000  # of one flow in a run: each stops it, and is listed in advance


def scan_forcing(forcing: FunctionRate, start: float, span: float) -> Scan:
    """A forcing from `start` to `start + span`, with its jumps. An invalid one is an error."""
    grid = _sampling_grid(forcing, start, span) if forcing.opaque else [start, start + span]
    scan = forcing.scan_on(np.array(grid))
    if fault := scan.negative or scan.undefined:
        raise forcing.refuse(fault, "time")
    if scan.error > _TOO_ROUGH:
        raise ValueError(f"{forcing.label} cannot be integrated: it is too rough in time.")
    return scan


def _sampling_grid(forcing: FunctionRate, start: float, span: float) -> Array:
    """The edges of pieces that are short wherever evenly spaced samples show a sudden change."""
    samples = _FINE_PIECES * _SAMPLES_A_PIECE
    first = start + (1 - GOLDEN_SECTION) * span / samples
    times = np.linspace(first, start + span, samples, endpoint=False)
    # In parts, since a function that fails at one time is called point by point for that part.
    values = np.concatenate([forcing.raw(part) for part in times.reshape(16, -1)])
    peak = np.abs(values).max(initial=0.0, where=np.isfinite(values))
    with np.errstate(all="ignore"):
        sudden = np.flatnonzero(~(np.abs(np.diff(values, 6)) <= _SUDDEN * peak))
    kept = np.arange(_FINE_PIECES + 3) % (_FINE_PIECES // _COARSE_PIECES) == 0
    kept[(sudden // _SAMPLES_A_PIECE)[:, None] + np.arange(3)] = True
    # An unround grid, on which no jump lies.
    inner = (np.flatnonzero(kept[1:_FINE_PIECES]) + 1 - 0.0123457) / _FINE_PIECES
    return start + span * np.concatenate([[0.0], inner, [1.0]])


def pulse_times(system: System, start: float, span: float) -> list[tuple[float, list[list[Flux]]]]:
    """Each time since `start` at which pulses come, with the fluxes of each, in order."""
    flows: dict[int, list[Flux]] = {}
    for flux in system.pulses:
        flows.setdefault(flux.flow, []).append(flux)
    events = []
    for flow, fluxes in flows.items():
        schedule = fluxes[0].schedule
        assert schedule is not None
        if schedule.every and (count := span / schedule.every) > _MOST_PULSES:
            raise ValueError(
                f"{system.names[flow]} would come {count:.3g} times, and the limit is "
                f"{_MOST_PULSES:,}. Pulses that often act as a Transition does: use one."
            )
        events += [(time, flow) for time in schedule.between(start, start + span).tolist()]
    # Times that round-off alone tells apart, such as 3 × 0.1 and 0.3, are one.
    together: list[tuple[float, list[int]]] = []
    for time, flow in sorted(events):
        if not together or time > together[-1][0] * (1 + SAME_POINT):
            together.append((time, []))
        together[-1][1].append(flow)
    return [
        (time - start if time > start * (1 + SAME_POINT) else 0.0, [flows[k] for k in sorted(due)])
        for time, due in together
    ]


def pulse_shares(system: System, fluxes: list[Flux], time: float, sizes: Array) -> list[float]:
    """The share that one pulse takes in each group, with its forcing and feedback.

    For an import it is the number of people.
    """
    forcings = {rate: rate.at_time(time) for rate in {x.forcing for x in fluxes} if rate}
    feedbacks = {f: f(sizes) for f in {x.feedback.function for x in fluxes if x.feedback}}
    shares = []
    for flux in fluxes:
        share = (flux.rate.constant or 0.0) * (forcings[flux.forcing] if flux.forcing else 1.0)
        if flux.feedback:
            share *= float(feedbacks[flux.feedback.function][flux.feedback.group])
        if not flux.is_import and share > 1 + 10 * SAME_POINT:
            factors = " and ".join(k for k in ("forcing", "feedback") if getattr(flux, k))
            raise ValueError(
                f"{system.names[flux.flow]} would take a share of {share:.6g} of "
                f"{system.describe(flux.source)} at time {time:.6g}. With its {factors}, the "
                "share must stay between 0 and 1."
            )
        shares.append(share if flux.is_import else min(share, 1.0))
    return shares


def checked_period(system: System, period: Any) -> float:
    """`period` as a number, if every forcing and every pulse repeats with it."""
    if isinstance(period, bool) or not is_number(period):
        raise TypeError(f"period must be a number, such as 365, not {period!r}.")
    if not 0 < period < math.inf:
        raise ValueError(f"period is {period:g}. It must be positive and finite.")
    for name, every in _intervals(system):
        if not _is_whole(period / every):
            raise ValueError(
                f"{name} comes every {every:.10g}, so it does not have the period "
                f"{period:.10g}. The period must be a whole multiple of that, and of any forcing's."
            )
    for forcing in dict.fromkeys(flux.forcing for flux in system.fluxes + system.pulses):
        if isinstance(forcing, FunctionRate):
            _check_forcing(forcing, float(period))
    return float(period)


def common_period(system: System) -> float:
    """The shortest time after which all of a model's pulses repeat."""
    intervals = sorted(_intervals(system), key=lambda pair: -pair[1])
    (rarest, longest), count = intervals[0], 1
    for name, every in intervals[1:]:
        count *= Fraction(count * longest / every).limit_denominator(_MOST_INTERVALS).denominator
        if count > _MOST_INTERVALS or not _is_whole(count * longest / every):
            raise ValueError(
                f"{rarest} comes every {longest:.10g} and {name} every {every:.10g}, so the pulses "
                f"have no common period of up to {_MOST_INTERVALS * longest:.6g}. Make the "
                "intervals whole multiples of one time, such as 1/3 for 0.333."
            )
    return count * longest


def _intervals(system: System) -> list[tuple[str, float]]:
    """The name of each `Pulse`, and the time from one to the next."""
    schedules = {flux.flow: flux.schedule for flux in system.pulses}
    intervals = []
    for flow, schedule in schedules.items():
        if schedule is None or schedule.every is None:
            raise ValueError(
                f"{system.names[flow]} comes only at the times at=, so it has no period. Give it "
                "every=, or simulate it."
            )
        intervals.append((system.names[flow], schedule.every))
    return intervals


def _is_whole(count: float) -> bool:
    return abs(count - round(count)) <= _WHOLE * count


def _check_forcing(forcing: FunctionRate, period: float) -> None:
    edges = np.concatenate([[0.0], forcing.breaks, forcing.breaks[-1:] + period])
    declared = edges[:-1] + GOLDEN_SECTION * np.diff(edges)
    sampled = [
        period * np.add.outer(later, (np.arange(count) + GOLDEN_SECTION) / count).ravel()
        for count, later in _COMPARED.items()
    ]
    times = np.concatenate([*sampled, declared, declared + period])
    first, later = forcing.raw(times % period), forcing.raw(times)
    if (invalid := ~np.isfinite(first)).any():
        raise forcing.refuse((times[invalid][0] % period, first[invalid][0]), "time")
    allowed = _SAME_VALUE * np.abs(first).max() * np.maximum(times / period, 1.0)
    if (wrong := ~(np.abs(later - first) <= allowed)).any():
        k = int(wrong.argmax())
        raise ValueError(
            f"{forcing.label} does not have the period {period:.10g}: it is {first[k]:.8g} at time "
            f"{times[k] % period:.6g}, and {later[k]:.8g} at time {times[k]:.6g}. Give its true "
            "period. To repeat one season, write lambda t: season(t % period)."
        )
