"""Checks of local and global stability: roots, convergence from afar, and Lyapunov functionals."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agemodels.checks._calculus import Array
from agemodels.checks._outcome import Check, about, passes
from agemodels.checks._wording import number, within

# A root closer than this to the imaginary axis is on it, as far as the arithmetic can tell.
NEUTRAL = 1e-10


def stability_margin(roots: ArrayLike) -> float:
    """The least `−Re z / |z|` among `roots`: from −1 to 1, and negative if one of them grows.

    It does not depend on the unit of time, so that a search cannot gain by slowing a model down.
    """
    z = np.ravel(roots).astype(complex)
    if not z.size:
        raise ValueError("there is no root from which to take a margin of stability.")
    return float(np.min(-z.real / np.maximum(np.abs(z), 1e-300)))


def local_stability(roots: ArrayLike, *, stable: bool = True, what: str = "") -> Check:
    """Is the rightmost of `roots` on the side of the imaginary axis that a theorem predicts?"""
    roots = np.ravel(roots).astype(complex)
    if not roots.size or not np.all(np.isfinite(roots)):
        return Check(False, about(what, "no rightmost root was found"))
    root = roots[np.argmax(roots.real)]
    side = 0 if abs(root.real) <= NEUTRAL else int(np.sign(root.real))
    shown = number(complex(root.real, abs(root.imag)), zero=NEUTRAL)
    meaning = {-1: "stable", 0: "neutral", 1: "unstable"}[side]
    finding = about(what, f"the rightmost root is {shown}, {meaning}")
    return Check(side == (-1 if stable else 1), finding, root.real)


def solves(
    residual: Callable[[complex], complex],
    roots: ArrayLike,
    rtol: float = 1e-7,
    *,
    floor: float = 1e-3,
    what: str = "",
) -> Check:
    """Do computed `roots` solve a paper's characteristic equation, residual(λ) = 0?

    The measure is the length of a Newton step from each root, relative to `|λ|` or to `floor`, so
    it does not depend on how the equation is scaled.
    """
    roots = np.ravel(roots).astype(complex)
    if not roots.size:
        return Check(False, about(what, "there is no root to try"))
    steps = []
    with np.errstate(all="ignore"):
        for root in roots:
            scale = max(abs(root), floor)
            here, right, left = (residual(root + k * 1e-6 * scale) for k in (0, 1, -1))
            # Next to a pole Newton's step is short too, but the function is far from straight.
            straight = abs(right - 2 * here + left) <= 0.1 * abs(right - left)
            steps.append(np.abs(here) * 2e-6 / np.abs(right - left) if straight else np.inf)
    error = float(np.max(steps))
    count = "the computed root" if roots.size == 1 else f"{roots.size} computed roots"
    return Check(passes(error, rtol), about(what, f"at {count}, {within(error, rtol)}"), error)


def output_times(horizon: float, first: float | None = None, count: int = 60) -> Array:
    """0, then times in geometric progression: a fast start and a slow end are both resolved."""
    return np.concatenate([[0.0], np.geomspace(first or 1e-4 * horizon, horizon, count)])


@dataclass(frozen=True)
class Approach:
    """Runs from several initial states, and how far each is from an equilibrium over time.

    A distance is the largest difference in the size of a compartment, relative to its size at
    the equilibrium or to 1% of the population there, whichever is larger.
    """

    runs: list[Any]
    distances: list[Array]
    outcomes: list[str]
    tolerance: float

    @property
    def curves(self) -> list[tuple[Array, Array]]:
        """(times, distances) for each run."""
        return [(run.t, d) for run, d in zip(self.runs, self.distances, strict=True)]


def approach(
    model: Any,
    target: Any,
    starts: Iterable[Any],
    *,
    longest: float,
    saddle: Any = None,
    rate: float | None = None,
    tolerance: float = 1e-4,
    rtol: float = 1e-8,
) -> Approach:
    """Follow each of `starts` until it is within `tolerance` of the equilibrium `target`.

    The horizon comes from the decay `rate` (by default that of the rightmost root), and is
    extended for a run that needs it, up to `longest`. At or near R0 = 1 the approach is too slow
    for any horizon, like 1/t. A run then counts as "closing" if its distance shows no sign of
    levelling off, or as "lingering" if it sits beside `saddle`, the unstable disease-free state,
    which it must leave but has not had the time to.
    """
    if rate is None:
        rate = -float(np.real(target.eigenvalues(1)[0]))
    needed = 1.5 * np.log(100 / tolerance) / max(abs(rate), NEUTRAL)
    too_slow = rate >= -NEUTRAL and needed > longest
    escape = 0.0 if saddle is None else float(np.real(saddle.eigenvalues(1)[0]))

    def sizes(state: Any, rows: int = 1) -> Array:
        return np.hstack([np.reshape(state[name], (rows, -1)) for name in model.compartments])

    centre = sizes(target)
    scale = np.maximum(centre, 0.01 * centre.sum())

    def distance(run: Any, state: Any) -> Array:
        return np.max(np.abs(sizes(run, len(run.t)) - sizes(state)) / scale, axis=1)

    runs, distances, outcomes = [], [], []
    for start in starts:
        horizon = min(float(number(needed, 1)), longest)
        while True:
            t = np.union1d(output_times(horizon), np.linspace(0, horizon, 65))
            run = model.simulate(start, t, rtol=rtol)
            gaps = distance(run, target)
            # The largest over a stretch of time, so that a passing oscillation does not count.
            late = gaps[t >= 0.875 * horizon].max()
            if late <= tolerance or horizon >= longest:
                break
            horizon = min(3 * horizon, longest)
        if late <= tolerance:
            outcome = "arrived"
        elif too_slow and _is_closing(t / horizon, gaps):
            outcome = "closing"
        elif too_slow and escape > 0 and distance(run, saddle)[-1] <= 1.05 * gaps[-1] <= 1.1:
            outcome = "lingering"
        else:
            outcome = "astray"
        runs.append(run)
        distances.append(gaps)
        outcomes.append(outcome)
    return Approach(runs, distances, outcomes, tolerance)


def _is_closing(progress: Array, gaps: Array) -> bool:
    """Is the distance on its way to 0, rather than levelling off? `progress` runs from 0 to 1."""
    quarter, half, end = (
        gaps[(progress >= 0.874 * part) & (progress <= 1.001 * part)].max()
        for part in (0.25, 0.5, 1)
    )
    # A distance C/(t + t0) may fall very little, but its reciprocal grows in a straight line.
    earlier, later = 1 / half - 1 / quarter, 1 / end - 1 / half
    return bool(end <= 0.75 * half or later >= 1.5 * earlier > 1e-4 / end)


def converges(paths: Approach, *, what: str = "") -> Check:
    """Did every run of `approach` head for its equilibrium?"""
    if not paths.runs:
        return Check(False, about(what, "no initial state was followed"))
    phrases = {
        "astray": "did not approach it",
        "arrived": f"ended within {number(paths.tolerance)} of it",
        "closing": "were still closing in, as 1/t does or faster",
        "lingering": "had not had the time to leave the unstable disease-free state",
    }
    counts = [(paths.outcomes.count(outcome), phrase) for outcome, phrase in phrases.items()]
    summary = "; ".join(f"{count} {phrase}" for count, phrase in counts if count)
    farthest = number(max(distance[0] for distance in paths.distances), 2)
    return Check(
        "astray" not in paths.outcomes,
        about(what, f"of {len(paths.runs)} runs, {summary}")
        + f"\nThey began at relative distances of up to {farthest} from the equilibrium.",
        float(max(distance[-1] for distance in paths.distances)),
    )


def non_increasing(
    curves: Sequence[ArrayLike], rtol: float = 1e-6, *, floor: float = 1e-9, what: str = ""
) -> Check:
    """Does a functional never rise? `curves` holds its values along each of several runs.

    Each value is compared with the lowest before it, so slow rises add up. Numerical error is
    allowed `rtol` of that lowest value plus `floor` of the run's largest.
    """
    series = [np.asarray(curve, dtype=float) for curve in curves]
    if not series or any(v.ndim != 1 or v.size < 2 or not np.all(np.isfinite(v)) for v in series):
        return Check(False, about(what, "not finite along every run"))
    rises = []
    for values in series:
        lowest, peak = np.minimum.accumulate(values), np.abs(values).max()
        if np.any(values - lowest > rtol * np.abs(lowest) + floor * peak):
            rises.append(np.max(values - lowest) / peak)
    runs = f"{len(series)} run{'s' * (len(series) > 1)}"
    if rises:
        finding = (
            f"rises along {len(rises)} of {runs}, by {number(100 * max(rises), 2)}% of its peak"
        )
        return Check(False, about(what, finding), max(rises))
    return Check(True, about(what, f"never rises along {runs}"), 0.0)
