"""Checks of the estimates behind boundedness, compactness and persistence.

No computation can show that a set is compact or that an attractor exists. The proofs rest on
inequalities, though, and those can be measured along solutions.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agemodels.checks._calculus import AgeGrid, Array
from agemodels.checks._outcome import Check, about
from agemodels.checks._wording import number


def population(run: Any, names: Iterable[str]) -> Array:
    """The sum of the named compartments over all groups, at each time."""
    return np.sum([_over_groups(run[name], 1) for name in names], axis=0)


def inherited_part(run: Any, name: str, initial: AgeGrid) -> Array:
    """The people in a compartment who were there at t = 0, at each time: the mass at ages a > t.

    `initial` covers the initial density, which must be a density and not a number.
    """
    ages = np.add.outer(run.t, initial.ages)
    density = _over_groups(run.density(name, ages.ravel()), 2).reshape(len(run.t), *ages.shape)
    return initial.integrate(np.einsum("kka->ka", density))


def l1_modulus(
    run: Any, name: str, shifts: ArrayLike, breaks: Iterable[float] = (), *, width: float
) -> Array:
    """`∫ |u(a + h) − u(a)| da` for each shift h, at the end of a run.

    u is the density of those who entered after t = 0, so it is zero from age t on. `breaks` and
    `width` are as in `AgeGrid`.
    """
    end = float(run.t[-1])
    cuts = np.array([*breaks, end])
    moduli = []
    for h in np.ravel(shifts):
        grid = AgeGrid(end, [*cuts, *(cuts - h)], width=width, growth=0.1)
        here, there = (np.array(run.final.density(name, grid.ages + s)) for s in (0.0, h))
        there[grid.ages + h >= end] = 0.0
        moduli.append(grid.integrate(_over_groups(np.abs(there - here), 1)))
    return np.array(moduli)


def equicontinuous(
    shifts: ArrayLike, moduli: ArrayLike, constant: float | None = None, *, what: str = ""
) -> Check:
    """Does the L1 modulus of continuity vanish in proportion to the shift, uniformly over runs?

    `moduli` is (runs, shifts), from `l1_modulus`; the shifts should span a factor of 100 or more.
    `constant` is the proof's bound on modulus / shift, if it gives one.
    """
    shifts = np.asarray(shifts, dtype=float)
    slopes = np.max(np.atleast_2d(moduli), axis=0) / shifts
    proportional = slopes[np.argmin(shifts)] <= 2 * slopes[np.argmax(shifts)]
    passed = proportional and (constant is None or slopes.max() <= constant)
    finding = f"a shift h in age moves it by at most {number(slopes.max(), 2)}·h in L1"
    finding += "" if constant is None else f", where the proof allows {number(constant, 2)}·h"
    finding += "" if proportional else "; the ratio grows as h shrinks"
    tried = f"\nThe shifts were h = {number(shifts.min())} to {number(shifts.max())}."
    return Check(passed and np.all(np.isfinite(slopes)), about(what, finding) + tried, slopes.max())


def persists(
    curves: Sequence[tuple[ArrayLike, ArrayLike]], level: float, *, what: str = ""
) -> Check:
    """Does each (times, values) curve stay above one positive `level` over its last quarter?"""
    pairs = [(np.asarray(t), np.asarray(values)) for t, values in curves]
    lowest = np.min([values[t >= 0.75 * t[-1]].min() for t, values in pairs])
    finding = (
        f"at least {number(lowest, 2, zero=1e-6 * level)} over the last quarter of {len(pairs)} "
        f"runs, against a floor of {number(level, 2)}"
    )
    return Check(0 < level <= lowest < np.inf, about(what, finding), lowest)


def _over_groups(values: ArrayLike, dimensions: int) -> Array:
    """Sum away a last axis of groups, if there is one after the first `dimensions` axes."""
    values = np.asarray(values)
    return values.sum(axis=-1) if values.ndim > dimensions else values
