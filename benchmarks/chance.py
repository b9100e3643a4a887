"""Random runs of SIR with a gamma stay, beside a loop written for that one model and beside EoN."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import numba
import numpy as np
from scipy import stats

import agemodels as am
from benchmarks.measure import Call, Row, duration, peak_bytes, seconds

BETA, SHAPE, SCALE, FIRST_CASES = 0.5, 2.5, 2.0, 10
DAYS = np.arange(151.0)
SAME_ATTACK_RATE = 0.01  # several standard errors in each of these problems


def ours(people: int, runs: int = 1) -> float:
    """Like each baseline, it returns the mean share who have recovered by the end."""
    flows = [
        am.Infection("S", "I", by={"I": BETA / people}),
        am.Transition("I", "R", stats.gamma(SHAPE, scale=SCALE)),
    ]
    start = {"S": people - FIRST_CASES, "I": FIRST_CASES}
    return am.Model(["S", "I", "R"], flows).sample(start, DAYS, runs, 0)["R"][:, -1].mean() / people


@numba.njit
def _one_run(people: int, random: np.random.Generator) -> np.ndarray:
    """(day, compartment). Recoveries wait in a heap, and infections come at the current rate."""
    recoveries = [random.gamma(SHAPE, SCALE) for _ in range(FIRST_CASES)]
    heapq.heapify(recoveries)
    susceptible, now, day = people - FIRST_CASES, 0.0, 0
    sizes = np.zeros((len(DAYS), 3))
    while day < len(DAYS):
        ill = len(recoveries)
        rate = BETA / people * susceptible * ill
        infection = now + random.standard_exponential() / rate if rate else math.inf
        now = min(infection, recoveries[0] if ill else math.inf)
        while day < len(DAYS) and DAYS[day] < now:
            sizes[day] = susceptible, ill, people - susceptible - ill
            day += 1
        if now < infection:
            heapq.heappop(recoveries)
        elif rate:
            susceptible -= 1
            heapq.heappush(recoveries, now + random.gamma(SHAPE, SCALE))
    return sizes


def bare_loop(people: int, runs: int = 1) -> float:
    random = np.random.default_rng(0)
    return float(np.mean([_one_run(people, random)[-1, 2] for _ in range(runs)])) / people


def in_eon(people: int, runs: int) -> float:
    """On a complete graph. To spare EoN work, a case's contacts are drawn in one NumPy call."""
    import EoN
    import networkx

    graph, random = networkx.complete_graph(people), np.random.default_rng(0)
    rate = BETA / people

    def delays(case: int, susceptibles: list[int]) -> tuple[dict[int, float], float]:
        stay = random.gamma(SHAPE, SCALE)
        waits = random.exponential(1 / rate, len(susceptibles))
        return {susceptibles[k]: waits[k] for k in np.flatnonzero(waits < stay)}, stay

    options = {"trans_and_rec_time_fxn": delays, "initial_infecteds": list(range(FIRST_CASES))}
    recovered = [EoN.fast_nonMarkov_SIR(graph, **options)[3][-1] for _ in range(runs)]
    return float(np.mean(recovered)) / people


def _race(problem: str, mine: Call, name: str, theirs: Call, limit: float | None = None) -> Row:
    if abs(mine() - theirs()) > SAME_ATTACK_RATE:
        raise RuntimeError(f"{name} gives another final size for {problem}.")
    our_time, their_time = seconds(mine, theirs)
    ratio = our_time / their_time
    return Row(
        problem,
        duration(our_time),
        f"{name}: {duration(their_time)}",
        f"{ratio:.2g}× the time" if ratio >= 1 else f"{1 / ratio:.2g}× faster",
        "" if limit is None else f"at most {limit:g}× the time",
        None if limit is None else ratio <= limit,
    )


def chance() -> Iterator[Row]:
    million, tenth = partial(ours, 10**6), partial(ours, 10**5)
    yield _race("one run, a million people", million, "a bare loop", partial(bare_loop, 10**6), 4)
    yield _race("one run, a million people", million, "ours, a tenth as many", tenth)
    large, small = peak_bytes(million) / 2**20, peak_bytes(tenth) / 2**20
    cells = f"{large:.3g} MiB", f"ours, a tenth as many: {small:.3g} MiB"
    yield Row("one run, a million people", *cells, f"{large / small:.2g}× the memory")
    problem, many = "1,000 runs, 500 people", partial(ours, 500, 1000)
    yield _race(problem, many, "a bare loop", partial(bare_loop, 500, 1000))
    if find_spec("EoN"):
        yield _race(problem, many, "EoN", partial(in_eon, 500, 1000))
