"""Timing, errors and memory."""

from __future__ import annotations

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

Call = Callable[[], Any]


class Row(NamedTuple):
    """One line of the table. A `target` that is not `met` is reported below it."""

    problem: str
    ours: str
    baseline: str
    result: str
    target: str = ""
    met: bool | None = None

    def markdown(self) -> str:
        return f"| {' | '.join(self[:4])} |"


def seconds(*calls: Call, budget: float = 2.0) -> list[float]:
    """The best warm time of each call. They take turns, so that a busy moment slows them all."""
    for call in calls:
        call()
    best, rounds, end = [np.inf] * len(calls), 0, time.perf_counter() + budget
    while rounds < 3 or time.perf_counter() < end:
        for k, call in enumerate(calls):
            start = time.perf_counter()
            call()
            best[k] = min(best[k], time.perf_counter() - start)
        rounds += 1
    return best


def error(sizes: np.ndarray, reference: np.ndarray) -> float:
    """The largest error in any compartment, relative to its peak."""
    return float((np.abs(sizes - reference).max(axis=0) / reference.max(axis=0)).max())


def loosest(solve: Callable[[float], np.ndarray], reference: np.ndarray, allowed: float) -> Call:
    """A baseline at the loosest tolerance, in half decades, that keeps its error as allowed."""
    for rtol in allowed * 10.0 ** np.arange(2, -5, -0.5):
        if error(solve(rtol), reference) <= allowed:
            return partial(solve, rtol)
    raise RuntimeError(f"the baseline never reaches an error of {allowed:g}.")


def peak_bytes(call: Call) -> int:
    """The most memory that a call holds at once, beyond what was in use before it."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def duration(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{1e3 * value:.3g} ms"
