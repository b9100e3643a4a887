"""The rightmost zeros of det M(z), with their number checked by the argument principle.

Far from the origin the feedback through the kernels is too weak for a root, so those on the right
of any line lie in a rectangle. The winding of det M round it counts them. Newton's method then
finds them, and the rectangle is split until it has found as many as were counted (Delves and
Lyness, Math. Comp. 21, 1967). Distances are relative to |z| plus the model's slowest rate.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from agemodels._analysis.spectrum.characteristic import CharacteristicMatrix
from agemodels._language.errors import check_memory, warn_of_accuracy
from agemodels._language.forms import Array
from agemodels._numerics.filon import Complex
from agemodels._numerics.matrices import solve_each
from agemodels._numerics.polynomials import TERMS
from agemodels._numerics.tolerances import TINY

_MOST_SAMPLES = 30_000  # on one contour: enough for some thousands of roots
_MOST_SPLITS = 200
_MOST_ENTRIES = 300_000  # of the arrays that are evaluated at once
_MOST_PIECES_AT_ONCE = 300  # With more, a `Transfer` divides its own work.
_CLEAR_OF_AXIS = 1e-7  # with a heavy tail, the transforms stop at the imaginary axis
_NUDGE = 1e-7  # the step of a finite difference: the square root of round-off
# A Newton step this short is the last, or is if it stops shrinking.
_CONVERGED, _STALLED = 1e-11, 1e-7
_SAME_ROOT = 1e-9  # the least radius of the circle on which a multiplicity is counted
_WEAK_FEEDBACK = (0.7, 0.97, 0.9999)  # the later ones for loops of fixed delays, which never fade
# Unround numbers keep contours off the roots that equal a rate of the model.
_UNROUND, _NEAR_1, _NEAR_HALF = 0.3719, 1.013, (0.47, 0.58)
_OCTAVES_BEYOND = 24  # the fastest rate, up to which the feedback is examined
_MOST_MOVES = 60  # of the left side of the rectangle. Each quadruples or halves a distance
_MOST_SPARE_ROOTS = 12  # beyond those asked for: to locate these costs less than to count again
_NARROW = 0.01  # a relative gap between two lines that is not worth another count
_MOST_MISS = 0.3  # radians by which a turn of det M may differ from what its slopes predict
_MOST_TURN = 2.5  # radians. Between two neighbouring roots of a delay, det M turns by π or more
_MOST_NEWTON_STEPS = 30
# How near a multiplicity must come to a whole number: from Newton's steps, and from a winding.
_WHOLE_ESTIMATE, _WHOLE_WINDING = 0.2, 0.3


class Rectangle(NamedTuple):
    """A rectangle in the complex plane."""

    left: float
    right: float
    bottom: float
    top: float

    def holds(self, z: Complex) -> np.ndarray:
        """Which points lie inside."""
        across = (z.real > self.left) & (z.real < self.right)
        return across & (z.imag > self.bottom) & (z.imag < self.top)


class RootCount(NamedTuple):
    """The number of roots in a box, and the points of its boundary that were sampled."""

    box: Rectangle
    number: int
    samples: Complex


class Spectrum:
    """The characteristic roots of one equilibrium. `slow` and `fast` are the model's rates."""

    def __init__(self, matrix: CharacteristicMatrix, slow: float, fast: float) -> None:
        blocks = matrix.blocks()
        plain = [np.linalg.eigvals(b.jacobian()) for b in blocks if not b.delays]
        self._plain = np.concatenate([np.empty(0, dtype=complex), *plain])
        self._searches = [_BlockRoots(block, slow, fast) for block in blocks if block.delays]
        self.abscissa = max((block.abscissa for block in blocks), default=-math.inf)
        self._margin = _CLEAR_OF_AXIS * slow
        self._floor = self.abscissa if self.abscissa < -self._margin else self._margin

    @property
    def all_found(self) -> bool:
        """Whether every root that has been counted has been located."""
        return all(search.all_found for search in self._searches)

    @property
    def none_hidden(self) -> bool:
        """Whether the searches so far have accounted for the whole right half-plane."""
        return self.all_found and all(s.complete_to <= self._margin for s in self._searches)

    def rightmost(self, count: int, floor: float = -math.inf) -> Complex:
        """Up to `count` roots on the right of `floor`, rightmost first."""
        leftmost = min(max(floor, self.abscissa), -TINY) * (1 + _SAME_ROOT)
        roots = self._plain[self._plain.real > leftmost]
        floor = max(floor, self._floor)
        for search in self._searches:
            if len(roots) >= count:
                nth = np.sort(roots.real)[-count]
                floor = max(floor, nth - _NARROW * _UNROUND * (abs(nth) + search.slow))
            found, complete_to = search.rightmost(count, floor)
            roots = np.concatenate([roots, found])
            roots = roots[roots.real > complete_to] if complete_to > floor else roots
        return rightmost_first(roots)[:count]


def rightmost_first(roots: Complex) -> Complex:
    """Sort by real part, with each upper root just before its conjugate."""
    return roots[np.lexsort((-roots.imag, np.abs(roots.imag), -roots.real))]


class _BlockRoots:
    """The roots of one block with delays. All right of `complete_to` have been counted."""

    def __init__(self, block: CharacteristicMatrix, slow: float, fast: float) -> None:
        self.block, self.slow = block, slow
        self.known = np.empty(0, dtype=complex)  # each as often as its multiplicity
        self.complete_to, self.all_found = math.inf, True
        fast = max(fast, float(np.abs(np.diag(block.constant))[block.dynamic].max(initial=0.0)))
        octaves = np.arange(-1, math.log2(fast / slow) + _OCTAVES_BEYOND, 0.5)
        self._radii = slow * _NEAR_1 * 2.0**octaves
        pieces = max(term.transfer.pieces for term in block.delays)
        entries = len(block.constant) ** 2 + TERMS * min(pieces, _MOST_PIECES_AT_ONCE)
        needed = 64.0 * len(self._radii) * len(block.constant) ** 2
        check_memory(needed, "the search for characteristic roots", "Use fewer groups.")
        self._batch = max(1, _MOST_ENTRIES // entries)

    def rightmost(self, count: int, floor: float) -> tuple[Complex, float]:
        """All roots right of a line, and that line: `floor`, unless `count` are found sooner."""
        if self.complete_to > floor and np.sum(self.known.real > self.complete_to) < count:
            with np.errstate(all="ignore"):
                counted = self._enclose(count, floor)
                found = counted is not None and self._locate(counted)
            if counted is None:
                raise ValueError(
                    "the characteristic roots cannot be counted: they crowd along a vertical line, "
                    "as they do when a loop of flows consists of Fixed durations alone."
                )
            self.complete_to, self.all_found = counted.box.left, found
            if not found or (counted.number < count and counted.box.left > floor):
                self._warn(counted, found)
        return self.known[self.known.real > max(self.complete_to, floor)], self.complete_to

    def _warn(self, counted: RootCount, found: bool) -> None:
        located = int(counted.box.holds(self.known).sum())
        problem = (
            "further left they are too crowded to count"
            if found
            else f"the argument principle counts {counted.number}, so some are missing"
        )
        message = f"{located} roots were found right of {counted.box.left:.4g}; {problem}."
        warn_of_accuracy(message)

    def _enclose(self, count: int, floor: float) -> RootCount | None:
        """Move a line to the left until it has `count` roots on its right, and not many more."""
        right = self._weak_beyond(self._radii + 0j)
        if right is None:
            return None
        right = max(right, 2 * floor)
        # `near` has too few roots on its right, and `far` enough, or too many to count.
        best, near, far, height = None, right, None, math.inf
        left = max(floor, -_UNROUND * self.slow)
        for _ in range(_MOST_MOVES):
            top = self._weak_beyond(left + 1j * self._radii)
            # A delay makes the roots multiply fast towards the left: do not overshoot.
            if top is not None and top > 4 * height and near - left > 2 * _NARROW * abs(near):
                left = (left + near) / 2
                continue
            counted = None if top is None else self._count_roots(Rectangle(left, right, -top, top))
            if counted is not None and counted.number < count:
                near, height = left, counted.box.top
                best = counted if best is None or best.number < count else best
            else:
                far, best = left, counted or best
            if left == floor and near == floor:
                break
            if far is None:
                left = max(floor, 4 * left)
                continue
            if best is not None and count <= best.number <= count + _MOST_SPARE_ROOTS:
                break
            if near - far < _NARROW * max(abs(far), _NARROW * self.slow):
                break
            left = float(self._between(far, near, _NEAR_HALF[0]))
        return best

    def _between(self, low: float, high: float, share: float | Array) -> Array:
        """Interpolate evenly near 0 and geometrically away from it."""
        unit = self.slow / 4
        start, end = np.arcsinh(np.array([low, high]) / unit)
        return unit * np.sinh(start + share * (end - start))

    def _weak_beyond(self, ray: Complex) -> float | None:
        """The radius along a ray from which the feedback is too weak for a root."""
        block, size = self.block, len(self.block.constant)
        parts = np.array_split(ray, 1 + len(ray) // self._batch)
        feedback = np.concatenate([block(part) for part in parts if part.size])
        own = np.where(block.dynamic, ray[:, None] + np.diag(block.constant).clip(0), 1.0)
        feedback[:, np.arange(size), np.arange(size)] -= own
        strength = np.abs(feedback) / np.where(block.dynamic, self._radii[:, None], 1.0)[..., None]
        envelope = np.maximum.accumulate(strength[::-1])[::-1]
        # A non-negative A has spectral radius below 1 just if (1 − A) v = 1 gives v > 0.
        for limit in _WEAK_FEEDBACK:
            solutions = solve_each(np.eye(size) - envelope / limit, np.ones((size, 1)))
            if (weak := (solutions > 0).all(axis=(1, 2))).any():
                return float(self._radii[weak.argmax()])
        return None

    def _logarithm(self, z: Complex) -> tuple[Complex, Complex]:
        """log det M and its derivative."""
        if len(z) > self._batch:
            parts = [self._logarithm(part) for part in np.array_split(z, 2)]
            return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])
        step = _NUDGE * (np.abs(z) + self.slow)
        here, there = np.split(self.block(np.concatenate([z, z + step])), 2)
        sign, size = np.linalg.slogdet(here)
        regular = np.isfinite(size)
        slopes = np.full(len(z), math.inf, dtype=complex)
        ratio = np.linalg.solve(here[regular], (there - here)[regular])
        slopes[regular] = np.trace(ratio, axis1=1, axis2=2) / step[regular]
        return size + 1j * np.angle(sign), slopes

    def _count_roots(self, box: Rectangle) -> RootCount | None:
        """Follow the argument of det M round a box. None if it cannot be followed."""
        mirrored = box.bottom == -box.top  # then the upper half turns half as far
        low = 0.0 if mirrored else box.bottom
        across, up = self._spread(box.left, box.right), self._spread(low, box.top)
        sides = [box.right + 1j * up, across[-2::-1] + 1j * box.top, box.left + 1j * up[-2::-1]]
        z = np.concatenate(sides if mirrored else [*sides, across[1:] + 1j * low])
        logs, slopes = self._logarithm(z)
        while len(z) < _MOST_SAMPLES and np.isfinite(slopes).all():
            # The slopes predict each change of log det M, which tells how many turns it hides.
            steps = np.diff(z)
            expected = steps * (slopes[1:] + slopes[:-1]) / 2
            miss = np.diff(logs) - expected
            miss -= 2j * math.pi * np.round(miss.imag / (2 * math.pi))
            roughness = np.maximum(np.abs(steps * np.diff(slopes)), np.abs(miss) / _MOST_MISS)
            # A step over whole periods of a delay would look smooth. So the turning that the
            # differential equations cannot explain, each by about 1/z, must be small in a step.
            by_delays = np.abs(slopes) - self.block.dynamic.sum() / (np.abs(z) + self.slow)
            turn = np.abs(steps) * np.minimum(by_delays[1:], by_delays[:-1])
            rough = np.flatnonzero((roughness > 1) | (turn > _MOST_TURN))
            if not rough.size:
                turns = (expected + miss).imag.sum() / (math.pi if mirrored else 2 * math.pi)
                return RootCount(box, round(turns), z) if turns > -0.5 else None
            if np.any(np.abs(steps[rough]) < _CONVERGED * (np.abs(z[rough]) + self.slow)):
                break
            places = np.repeat(rough, 2)
            extra = z[places] + steps[places] * np.tile([1 / 3, 2 / 3], len(rough))
            pairs = zip((z, logs, slopes), (extra, *self._logarithm(extra)), strict=True)
            z, logs, slopes = (np.insert(old, places + 1, new) for old, new in pairs)
        return None

    def _spread(self, low: float, high: float) -> Array:
        span = math.asinh(4 * high / self.slow) - math.asinh(4 * low / self.slow)
        points = self._between(low, high, np.linspace(0, 1, 5 + int(4 * span)))
        points[[0, -1]] = low, high
        return points

    def _locate(self, whole: RootCount) -> bool:
        """Find every root that was counted."""
        pending = [whole]
        for _ in range(_MOST_SPLITS):
            if not pending or self._missing(whole) <= 0:
                break
            counted = pending.pop()
            self._newton(counted, whole.box)
            if self._missing(counted) > 0:
                pending += self._halves(counted.box)
        return self._missing(whole) == 0

    def _missing(self, counted: RootCount) -> int:
        return counted.number - int(counted.box.holds(self.known).sum())

    def _halves(self, box: Rectangle) -> list[RootCount]:
        for share in _NEAR_HALF:
            if box.right - box.left > box.top - box.bottom:
                cut = float(self._between(box.left, box.right, share))
                parts = [box._replace(right=cut), box._replace(left=cut)]
            elif box.bottom == -box.top:  # the roots below the axis mirror those above
                cut = float(self._between(0.0, box.top, share + 0.2))
                parts = [box._replace(bottom=-cut, top=cut), box._replace(bottom=cut)]
            else:
                cut = float(self._between(box.bottom, box.top, share))
                parts = [box._replace(top=cut), box._replace(bottom=cut)]
            counts = [counted for counted in map(self._count_roots, parts) if counted is not None]
            if len(counts) == 2:
                return [counted for counted in counts if self._missing(counted) > 0]
        return []

    def _newton(self, counted: RootCount, allowed: Rectangle) -> None:
        """Iterate from points near the boundary of a box, with the known roots divided out."""
        box, samples = counted.box, counted.samples
        # Complex roots crowd near the left side, and real ones lie across the middle.
        left_side = samples[samples.real == box.left]
        picks = np.linspace(0, len(left_side) - 1, 12 + 2 * self._missing(counted)).astype(int)
        inside = self._between(box.left, box.right, np.linspace(0.03, 0.9, 8))
        level = (box.bottom + box.top) / 2 + 0.01 * np.minimum(np.abs(inside), box.top - box.bottom)
        z = np.concatenate([np.unique(left_side[picks]), inside + 1j * level])
        before = last_ratio = np.full(len(z), np.nan + 0j)
        for _ in range(_MOST_NEWTON_STEPS):
            if not z.size or self._missing(counted) <= 0:
                return
            slopes = self._logarithm(z)[1]
            ratio = 1 / (slopes - (1 / (z[:, None] - self.known)).sum(axis=1))
            ratio[np.isinf(slopes)] = 0.0
            # Near a root of multiplicity k, the ratio f/f′ has the slope 1/k.
            estimate = (z - before) / (ratio - last_ratio)
            order = np.round(estimate.real)
            is_multiple = (order > 1) & (np.abs(estimate - order) < _WHOLE_ESTIMATE)
            step = ratio * np.where(is_multiple, order, 1)
            scale = np.abs(z) + self.slow
            stalled = (np.abs(step) < _STALLED * scale) & (np.abs(step) > 0.9 * np.abs(z - before))
            done = stalled | (np.abs(step) < _CONVERGED * scale)
            before, last_ratio, z = z, ratio, z - step
            for root, doubt in zip(z[done], np.abs(step[done]), strict=True):
                self._accept(root, max(_SAME_ROOT * (abs(root) + self.slow), 30 * doubt))
            z = np.maximum(z.real, allowed.left) + 1j * z.imag
            going = ~done & (np.abs(z) < 2 * (allowed.top + allowed.right - allowed.left))
            z, before, last_ratio = z[going], before[going], last_ratio[going]

    def _accept(self, root: complex, radius: float) -> None:
        """Record a root as often as det M winds round a small circle about it."""
        if np.any(np.abs(self.known - root) < 2 * radius) or root.real < self.block.abscissa:
            return
        root = complex(root.real) if abs(root.imag) < radius else root
        circle = radius * np.array([1, 1j, -1, -1j])
        winding = np.mean(self._logarithm(root + circle)[1] * circle)
        if np.isfinite(winding) and abs(winding - (order := round(winding.real))) < _WHOLE_WINDING:
            pair = [root, root.conjugate()] if root.imag else [root]
            self.known = np.append(self.known, pair * max(order, 0))
