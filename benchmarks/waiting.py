"""How long a user waits: for the first result, for a new process, and for a slider."""

from __future__ import annotations

import io
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

import matplotlib.pyplot as plt

from benchmarks import problems
from benchmarks.measure import Row, duration, seconds

_FIRST_RUN = """
import agemodels as am
flows = [am.Infection("S", "I", by={"I": am.Piecewise([1, 5], [1])}), am.Transition("I", "R", 0.1)]
am.Model(["S", "I", "R"], flows).simulate({"S": 0.99, "I": 0.01}, 100)
"""


def _limit(problem: str, value: float, limit: float) -> Row:
    return Row(problem, duration(value), "", "", f"under {duration(limit)}", value < limit)


def start_up() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        for problem, limit in (("first `simulate`, compiling", 45), ("in a new process", 3)):
            start = time.perf_counter()
            subprocess.run([sys.executable, "-c", _FIRST_RUN], env=environment, check=True)
            yield _limit(problem, time.perf_counter() - start, limit)


def slider() -> Iterator[Row]:
    def redraw() -> None:
        problems.outbreak(1e-6).plot()
        plt.savefig(io.BytesIO(), format="png")
        plt.close()

    yield _limit("a slider: build, simulate, draw", seconds(redraw)[0], 0.3)


def memory() -> Iterator[Row]:
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20
    yield Row("peak memory of all the above", f"{peak:.0f} MiB", "", "", "under 1 GiB", peak < 1024)
