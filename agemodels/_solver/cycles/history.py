"""What the sizes in a solution show: when they recur, which are fading, and where they peak."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from agemodels._language.forms import Array
from agemodels._numerics.tolerances import TINY
from agemodels._solver.solution import Solution

_CANDIDATES = 16  # returns that are tried as periods
# Mismatches, as shares of the range: as good as any smaller one; roughly periodic; and no fit.
_GOOD_FIT, _ROUGH_FIT, _NO_FIT = 1e-3, 0.1, 0.5
_NEAR_ORBIT = 0.03  # of the range: a distance that a plot hardly shows
_FAST = 0.2  # of the greatest speed: from here on, the sizes tell the time well
_MOST_SAMPLES = 40_000  # of the past, in which returns are sought
_FALLING = 1 - 1e-6  # a peak that keeps more of its height is steady, to the accuracy of a run
_GONE = 1e-250  # a size this near to underflow has no trend to read
_CLEAR_OF_JUMPS = 1e-4 * np.pi  # an unround share of the period
_BESIDE_JUMP = 1e-9  # of the period: too far for round-off to put a time on the other side
_SAME_SHAPE, _SAME_SIZE = 1e-5, 1e-8  # of the range and of the peak: the accuracy of an orbit
_CONSTANT = 1e-9  # a relative range that is the solver's error alone


def sample_times(solution: Solution, first: float, last: float) -> Array:
    """Times from `first` to `last` that resolve the solution: several in each of its steps."""
    edges = solution.edges
    edges = np.concatenate([[first], edges[(edges > first) & (edges < last)], [last]])
    return np.interp(np.arange(8 * len(edges) - 7) / 8, np.arange(len(edges)), edges)


def extremes(solution: Solution, first: float, last: float) -> tuple[Array, Array]:
    """Roughly the least and the greatest size of each state between two times."""
    sizes = solution.sizes(sample_times(solution, first, last))
    return sizes.min(axis=0), sizes.max(axis=0)


def relative_range(solution: Solution, first: float, last: float) -> float:
    """The widest range of any size between two times, as a share of its peak since time 0."""
    low, high = extremes(solution, first, last)
    return float(np.max((high - low) / np.maximum(solution.peaks, TINY)))


class Recurrence:
    """Compares the end of a run, at time `end`, with its past."""

    def __init__(self, solution: Solution, end: float) -> None:
        self.solution, self.end = solution, end
        self.scale = np.maximum(extremes(solution, end / 2, end)[1], TINY)

    def _at(self, times: Array) -> Array:
        sizes: Array = self.solution.sizes(times) / self.scale
        return sizes

    def mismatch(self, period: float, over: float = 0.0) -> float:
        """How much the last period, or time `over`, differs from a period before, by its range."""
        times = sample_times(self.solution, max(self.end - max(period, over), 0.0), self.end)
        sizes, shared = self._at(times), times >= min(period, self.end)
        gap = np.abs(sizes[shared] - self._at(np.maximum(times[shared] - period, 0.0))).max()
        return float(gap / max(np.ptp(sizes, axis=0).max(), TINY))

    def keeps_repeating(self, period: float) -> bool:
        """Whether all the last quarter of the run roughly has this period."""
        return period <= self.end / 2 and self.mismatch(period, self.end / 4) < _ROUGH_FIT

    def ends_near(self, orbit: Solution) -> bool:
        """Whether the run spends its last period close to an orbit."""
        period = orbit.problem.span
        ours = self._at(np.linspace(self.end - period, self.end, 50))
        theirs = orbit.sizes(np.linspace(0.0, period, 2000)) / self.scale
        gaps, _ = KDTree(theirs).query(ours, p=np.inf)
        return bool(gaps.max() < _NEAR_ORBIT * np.ptp(ours, axis=0).max())

    def returns(self) -> list[float]:
        """Likely periods, shortest first.

        A run may end in a long lull, where the sizes hardly tell the time, so the returns to a
        recent moment of fast change count too.
        """
        times = sample_times(self.solution, self.end / 2, self.end)
        speeds = np.abs(np.diff(self._at(times), axis=0)).max(axis=1) / np.diff(times)
        changing = times[np.flatnonzero(speeds >= _FAST * speeds.max())[-1]]
        return sorted(self._returns_to(self.end) + self._returns_to(changing))

    def _returns_to(self, moment: float) -> list[float]:
        """How long before `moment` the sizes came closest to their values then."""
        times = sample_times(self.solution, 0.0, moment)[::-1][:_MOST_SAMPLES]
        offsets = self._at(times) - self._at(times[:1])
        # The point of each chord between two samples that is nearest to the sizes at `moment`
        chords = np.diff(offsets, axis=0)
        along = -(offsets[:-1] * chords).sum(axis=1) / np.maximum((chords**2).sum(axis=1), TINY)
        along = np.clip(along, 0.0, 1.0)
        gaps = np.linalg.norm(offsets[:-1] + along[:, None] * chords, axis=1)
        beside = np.concatenate([[0.0], gaps, [np.inf]])
        nearest = (gaps < beside[:-2]) & (gaps <= beside[2:])
        nearest &= gaps < 0.5 * np.maximum.accumulate(gaps)
        ago = moment - (times[:-1] + along * np.diff(times))
        return list(map(float, ago[nearest][:_CANDIDATES]))

    def best(self, periods: list[float]) -> float | None:
        """The shortest of `periods` that fits about as well as any, unless none fits."""
        # A period with little of the run before it may fit by chance.
        tested = [period for period in periods if period <= 0.75 * self.end]
        for choice in (tested, periods):
            gaps = [self.mismatch(period) for period in choice]
            if min(gaps, default=1.0) < _NO_FIT:
                enough = min(max(3 * min(gaps), _GOOD_FIT), _NO_FIT)
                return next(p for p, gap in zip(choice, gaps, strict=True) if gap <= enough)
        return None

    def fading(self, period: float, below: float) -> set[int]:
        """The states whose peak fell in the last period, to under a share `below` of the run's."""
        if self.end < 2 * period:
            before, now = self.solution.sizes(np.array([max(self.end - period, 0.0), self.end]))
        else:
            spans = (self.end - period * np.array([k + 1, k]) for k in (1, 0))
            before, now = (extremes(self.solution, *span)[1] for span in spans)
        falling = (now < before * _FALLING) | (now < _GONE)
        return set(np.flatnonzero(falling & (now < below * self.solution.peaks)).tolist())


def repeats(orbit: Solution, most: int) -> int:
    """How many times an orbit goes round a shorter one, up to `most`."""
    period = orbit.problem.span
    low, high = extremes(orbit, 0.0, period)
    times = sample_times(orbit, 0.0, period / 2) + _CLEAR_OF_JUMPS * period
    for count in range(most, 1, -1):
        gaps = np.abs(orbit.sizes(times) - orbit.sizes((times + period / count) % period))
        if np.all(gaps <= _SAME_SHAPE * (high - low) + _SAME_SIZE * high):
            return count
    return 1


def turning_times(orbit: Solution) -> Array:
    """The times at which each size is least and greatest, with both sides of any jump there."""
    span = orbit.problem.span
    low, high = extremes(orbit, 0.0, span)
    varying = np.flatnonzero(high - low > _CONSTANT * high).tolist()
    times = np.array([orbit.peak(state, sign)[0] for state in varying for sign in (-1, 1)])
    jumps = np.intersect1d(times, [jump.time for jump in orbit.log.jumps])
    sides = np.add.outer(jumps, [-_BESIDE_JUMP * span, _BESIDE_JUMP * span])
    return np.append(times, sides).clip(0.0, span)
