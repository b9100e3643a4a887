"""Global error control: solve twice, differently, and tighten until the two agree.

A bound on each step's error says little about the error of a run, which waves can magnify. So the
second pass has more stages and a tighter tolerance, and its distance from the first is the
estimate.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from agemodels._language.errors import warn_of_accuracy
from agemodels._language.forms import Array
from agemodels._numerics.progress import Meter, showing_progress
from agemodels._numerics.tolerances import FOREVER, GOLDEN_SECTION, SAME_STOP
from agemodels._solver.march import March
from agemodels._solver.problem import Problem
from agemodels._solver.solution import Solution
from agemodels._solver.workspace import FIRST_FLOOR, Settings

_TIGHTEST, _LOOSEST = 2e-14, 1e-4  # local tolerances: round-off, and where the estimate holds
_FIRST_TIGHTENING = 0.03  # the second pass must be clearly the better, for the gap to bound it
_MOST_PASSES = 7
_NEGLIGIBLE_SHARE = 1e-3  # of rtol, that forgotten cells may take; each pass forgets that much less
_FIRST_NEGLIGIBLE, _LATER_NEGLIGIBLE = 1e-9, 1e-14  # and at most these shares of any integral
_LOST = 1e-270  # infection below this is about to underflow
_ROUNDING = 2e-13  # kernels are tabulated to this, and both passes share them
_WORTH_REFINING = 1e-12  # a smaller error is round-off, which a further pass would only chase
_FIRST_STAGES, _LATER_STAGES = 8, (10, 11)  # Two passes of one order could share their error.
_RECOVERED = 1.05  # susceptibles who rise by this factor may let a lost infection return
_PROBES = 64  # times at which the passes are compared, besides the outputs
_TIGHTENING = 1e-3, 0.1  # the most and the least by which a further pass cuts the tolerance


class Result(NamedTuple):
    """The finer solution, the output times that it reaches, its sizes there, and their error."""

    solution: Solution
    times: Array
    sizes: Array
    error: float


def solve(problem: Problem, times: Array, rtol: float) -> Result:
    """Solve to `rtol`, or as near to it as round-off allows."""
    with showing_progress("simulate", problem.span) as meter:
        result, worst = _refine(problem, times, rtol, meter)
    if result.error > rtol:
        name, scale = "the time at which until= stops it", "the run"
        if worst < problem.system.size:
            name, scale = problem.system.describe(worst), "its peak"
        warn_of_accuracy(
            f"rtol={rtol:g} is out of reach: the error of {name} is estimated at "
            f"{result.error:.1e} of {scale}. See run.error."
        )
    _warn_of_underflow(result.solution)
    return result


def _refine(problem: Problem, times: Array, rtol: float, meter: Meter) -> tuple[Result, int]:
    passes = 0

    def one_pass(settings: Settings) -> Solution:
        nonlocal passes
        passes += 1
        return March(problem, settings).run(lambda now: meter.move_to(now, f", pass {passes}"))

    shared = _ROUNDING + problem.error
    negligible = min(_FIRST_NEGLIGIBLE, _NEGLIGIBLE_SHARE * rtol)
    tolerance = max(min(3 * rtol, _LOOSEST), 10 * _TIGHTEST)
    settings = Settings(_FIRST_STAGES, tolerance, FIRST_FLOOR, negligible)
    before = one_pass(settings)
    tighten, previous, floor = _FIRST_TIGHTENING, math.inf, settings.floor
    while True:
        settings = Settings(
            _LATER_STAGES[passes % 2 == 0],
            max(settings.tolerance * tighten, _TIGHTEST),
            floor,
            min(settings.negligible * _NEGLIGIBLE_SHARE, _LATER_NEGLIGIBLE),
        )
        solution = one_pass(settings)
        end = solution.edges[-1]
        reached = times
        if solution.stopped:
            reached = np.append(times[times < end * (1 - SAME_STOP)], end)
        sizes, errors = _compare(solution, before, reached)
        error = float(errors.max()) + shared
        exhausted = error < 2 * shared or (settings.tolerance == _TIGHTEST and error > previous / 2)
        if error <= max(rtol, _WORTH_REFINING) or exhausted or passes == _MOST_PASSES:
            return Result(solution, reached, np.maximum(sizes, 0.0), error), int(errors.argmax())
        tighten = float(np.clip(rtol / error, *_TIGHTENING))
        # Steps ignore a state far below the floor, and so may have missed the one at fault.
        share = float(solution.peaks[errors[:-1].argmax()] / max(solution.peaks.max(), _LOST))
        before, previous, floor = solution, error, min(floor**2, FIRST_FLOOR * share or 1.0)


def _compare(solution: Solution, before: Solution, times: Array) -> tuple[Array, Array]:
    """The sizes (time, state), and the relative gaps (state + 1,): last, that between the ends."""
    earlier, later = sorted([solution.edges[-1], before.edges[-1]])
    # Unround probes stay clear of the jumps at round times.
    probes = np.append(times, earlier * (np.arange(_PROBES) + GOLDEN_SECTION) / _PROBES)
    sizes = solution.sizes(probes)
    # What clipping at 0 will remove is error too.
    gaps = np.maximum(np.abs(sizes - before.sizes(probes)), -sizes).max(axis=0)
    errors = gaps / np.maximum(solution.peaks, np.maximum(gaps, _LOST))
    return sizes[: len(times)], np.append(errors, 1 - earlier / later)


def _warn_of_underflow(solution: Solution) -> None:
    """An infection too rare for floating point is lost, which matters if it would come back."""
    problem, record = solution.problem, solution.record
    infected = problem.network.states["infected"]
    lost = np.flatnonzero(record.sizes[:, infected, -1].max(axis=1, initial=0.0) < _LOST)
    carriers = [own.state for own in problem.system.infectivities]
    if not (lost.size and solution.peaks[infected].any() and solution.peaks[carriers].any()):
        return
    # Only infection that faded away counts, not one that ended with a fixed stay.
    step = lost[0]
    if not 0 < record.sizes[max(step - 1, 0), infected, -1].max() < 1 / FOREVER:
        return
    sources = sorted({flux.source for flux in problem.fluxes if flux.is_infection})
    then, later = record.sizes[step, sources, -1], record.sizes[step:, sources, -1].max(axis=0)
    if problem.system.forced or np.any(later > _RECOVERED * then):
        warn_of_accuracy(
            f"infection falls below 1e-270 at time {record.times[step, 1]:.6g}, beyond the range "
            "of floating point. If it would return later, this run does not show it."
        )
