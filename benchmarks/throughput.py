"""Warm calls, with model construction and error estimation included, beside their baselines."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec

import numpy as np

import agemodels as am
from agemodels.papers import seir_relapse
from benchmarks import baselines, problems
from benchmarks.measure import Call, Row, duration, error, loosest, peak_bytes, seconds


def race(
    problem: str, ours: Call, name: str, theirs: Call, reference: np.ndarray, allowed: float,
    target: float | None = None,
) -> Row:  # fmt: skip
    our_error, their_error = error(problems.sizes(ours()), reference), error(theirs(), reference)
    our_time, their_time = seconds(ours, theirs)
    ratio = their_time / our_time
    return Row(
        problem,
        f"{duration(our_time)}, error {our_error:.0e}",
        f"{name}: {duration(their_time)}, error {their_error:.0e}",
        f"{ratio:.2g}× faster" if ratio >= 1 else f"{1 / ratio:.2g}× slower",
        "" if target is None else "no slower" if target == 1 else f"{target:g}× faster",
        None if target is None else ratio >= target and our_error <= allowed,
    )


def relapse() -> Iterator[Row]:
    ours, reference = partial(problems.relapse, 1e-8), baselines.relapse_by_delays()
    euler = baselines.relapse_by_euler
    yield race("`seir_relapse`, 1e-8", ours, "Euler in numba", euler, reference, 1e-8, 40)


def outbreak() -> Iterator[Row]:
    ours, reference = partial(problems.outbreak, 1e-8), baselines.outbreak(1e-13, "DOP853")
    for method, target in (("LSODA", 1), ("odeint", None)):
        theirs = loosest(partial(baselines.outbreak, method=method), reference, 1e-8)
        yield race("`outbreak`, 1e-8", ours, method, theirs, reference, 1e-8, target)
    if find_spec("epipack"):
        yield race(
            "`outbreak`, 1e-8", ours, "epipack", baselines.outbreak_in_epipack, reference, 1e-8
        )


def short_runs() -> Iterator[Row]:
    """As in a fit: a new model each time, in which only the transmission rate has changed."""
    trials = itertools.count()
    # Building a SciPy distribution is slow, and no part of a run.
    stays = [problems.outbreak_stays(1 + k * 1e-6) for k in range(200)]

    def run(new_stays: bool) -> am.Run:
        trial = next(trials)
        own = stays[trial % len(stays) if new_stays else 0]
        return problems.outbreak(1e-6, beta=0.5 + trial * 1e-6, stays=own)

    reused, afresh = seconds(partial(run, False), partial(run, True))
    cells = (
        duration(reused),
        f"with new stays: {duration(afresh)}",
        f"{reused / afresh:.2g}× the time",
    )
    yield Row("`outbreak`, a new transmission rate, 1e-6", *cells)


def century() -> Iterator[Row]:
    ours, reference = partial(problems.century, 1e-6), baselines.century(1e-12, "odeint")
    for method, target in (("LSODA", 1), ("odeint", 1)):
        theirs = loosest(partial(baselines.century, method=method), reference, 1e-6)
        yield race("`century`, 1e-6", ours, method, theirs, reference, 1e-6, target)

    # No chain has fractional shapes, so this one reference is our own, at a far tighter tolerance.
    fractional = partial(problems.century, shapes=problems.FRACTIONAL_SHAPES)
    longer = partial(problems.century, centuries=10)
    for label, solve, exact, most in (
        ("fractional shapes", fractional, problems.sizes(fractional(1e-11)), 1.5),
        ("ten times as long", longer, baselines.century(1e-12, "odeint", 10), 15),
    ):
        variant = partial(solve, 1e-6)
        found, (its_time, base) = error(problems.sizes(variant()), exact), seconds(variant, ours)
        cells = f"{duration(its_time)}, error {found:.0e}", f"ours: {duration(base)}"
        ratio, met = f"{its_time / base:.2g}× the time", its_time <= most * base and found <= 1e-6
        yield Row(f"`century`, {label}", *cells, ratio, f"at most {most:g}×", met)
    more, less = peak_bytes(partial(longer, 1e-6)) / 2**20, peak_bytes(ours) / 2**20
    cells = f"{more:.3g} MiB", f"ours: {less:.3g} MiB", f"{more / less:.2g}× the memory"
    yield Row("`century`, ten times as long", *cells, "at most 10×", more <= 10 * less)


def groups() -> Iterator[Row]:
    for count, target in ((16, 1), (160, None)):
        chain = partial(baselines.outbreak_in_groups, groups=count)
        reference = chain(1e-13, method="DOP853")
        methods = ("RK45", "DOP853", "LSODA")
        calls = [loosest(partial(chain, method=method), reference, 1e-6) for method in methods]
        best = int(np.argmin(seconds(*calls, budget=1)))
        ours, problem = partial(problems.outbreak, 1e-6, count), f"`outbreak`, {count} groups, 1e-6"
        yield race(problem, ours, methods[best], calls[best], reference, 1e-6, target)


def pulses() -> Iterator[Row]:
    ours, reference = partial(problems.pulses, 1e-6), baselines.pulses(1e-12)
    theirs = loosest(baselines.pulses, reference, 1e-6)
    yield race("`pulses`, 1e-6", ours, "odeint", theirs, reference, 1e-6)


def feedback() -> Iterator[Row]:
    ours, reference = partial(problems.rabies, 1e-6), baselines.rabies(1e-13, "DOP853")
    theirs = loosest(baselines.rabies, reference, 1e-6)
    yield race("`rabies`, 1e-6", ours, "LSODA", theirs, reference, 1e-6)


def delay() -> Iterator[Row]:
    ours = partial(problems.delayed_caution, 1e-6)
    reference = baselines.delayed_caution(1e-13, "DOP853")
    reached = error(problems.sizes(ours()), reference)
    for method in ("LSODA", "DOP853"):
        theirs = loosest(partial(baselines.delayed_caution, method=method), reference, reached)
        name = f"steps by {method}"
        yield race("`delayed_caution`, 1e-6", ours, name, theirs, reference, 1e-6, 1)


def r0_grid() -> Iterator[Row]:
    grids = {"A": np.linspace(0.001, 0.01, 55), "phi": np.linspace(0, 0.2, 55)}
    start = time.perf_counter()
    found = am.sweep(seir_relapse.model, am.Model.r0, progress=False, **grids)
    each = (time.perf_counter() - start) / found.size
    exact = [[seir_relapse.r0(A=A, phi=phi) for phi in grids["phi"][::9]] for A in grids["A"][::9]]
    worst = np.abs(found[::9, ::9] / exact - 1).max()
    ours = f"{duration(each)} a point, error {worst:.0e}"
    yield Row("R0 on a 55 × 55 grid", ours, "", "", "under 1 ms", each < 1e-3 and worst <= 1e-10)


def two_processes() -> Iterator[Row]:
    sweep = partial(
        am.sweep, problems.century_model, problems.infectious_at_the_end, progress=False
    )
    betas, times, results = np.linspace(0.4, 0.6, 60), [], []
    for workers in (1, 2):
        with ProcessPoolExecutor(workers) as pool:
            sweep(executor=pool, beta=betas[:8])
            start = time.perf_counter()
            results.append(sweep(executor=pool, beta=betas))
            times.append(time.perf_counter() - start)
    ratio = times[0] / times[1]
    cells = duration(times[1]), f"one process: {duration(times[0])}", f"{ratio:.2g}× faster"
    met = ratio >= 1.6 and np.allclose(*results, rtol=1e-9, atol=0)
    yield Row("60 `century` runs, two processes", *cells, "1.6× faster", met)
