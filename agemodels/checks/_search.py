"""The search for a case that meets a theorem's hypotheses and breaks its conclusion.

Each parameter is placed by its quantile, so the search runs in a unit cube whatever the scales. A
scrambled Sobol sequence covers the cube, and Nelder–Mead then descends from the smallest margins.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from agemodels._language.errors import AccuracyWarning
from agemodels._language.forms import Array, is_number
from agemodels._numerics.progress import progress_bar, showing_progress
from agemodels.checks._outcome import Check
from agemodels.checks._wording import number

_EDGE = 1e-9  # The quantiles 0 and 1 may be infinite.
_SAMPLED_SHARE = 0.15  # Failures tend to lie in narrow valleys, which only a descent reaches.
_FIRST_STEP = 0.25
_TRIES_A_DESCENT = 25  # for each parameter
_THOROUGH = 1000  # Fewer tries can easily miss a failure that fills a thousandth of the box.


@dataclass(frozen=True, repr=False)
class Search:
    """What `counterexample` found.

    Attributes
    ----------
    found : bool
        Whether some margin was negative.
    parameters, margin : dict and float
        The counterexample, or else the closest call. None if no point could be judged.
    tries : int
        The calls of the margin.
    outside : int
        How many of those were outside the hypotheses.
    errors : list of (parameters, message)
        The points at which it raised, gave NaN or warned of its accuracy.
    """

    found: bool
    parameters: dict[str, Any] | None
    margin: float | None
    tries: int
    outside: int
    errors: list[tuple[dict[str, Any], str]]

    @property
    def check(self) -> Check:
        """For a ledger: passes if nothing was found, and more points were judged than raised."""
        judged = self.tries - self.outside - len(self.errors)
        if self.parameters is None or self.margin is None:
            line = f"None of {self.tries} tries could be judged."
        elif self.found:
            values = (
                f"{k} = {number(v) if is_number(v) else v}" for k, v in self.parameters.items()
            )
            line = (
                f"A counterexample, with the margin {number(self.margin, 2)}: {', '.join(values)}."
            )
        elif self.tries < _THOROUGH:
            line = f"No counterexample in a spot check of {self.tries} tries."
        else:
            line = f"No counterexample in {self.tries} tries, of which {judged} could be judged."
        if self.errors:
            line += f" {len(self.errors)} raised an error.\nThe first: {self.errors[0][1]}"
        passed = not self.found and judged > len(self.errors)
        return Check(passed, line, math.nan if self.margin is None else self.margin)

    def __bool__(self) -> bool:
        return self.found

    def __repr__(self) -> str:
        return self.check.evidence


class _Finished(Exception):
    """A counterexample was found, or the budget is spent."""


class _Trials:
    """The margin as a function on the unit cube, with a record of every call."""

    def __init__(self, margin: Callable[..., Any], box: Mapping[str, Any], budget: int) -> None:
        self.margin, self.budget = margin, budget
        self.quantiles = {name: _quantiles(name, entry) for name, entry in box.items()}
        self.margins: dict[tuple[float, ...], float] = {}
        self.errors: list[tuple[dict[str, Any], str]] = []
        self.outside = 0
        self.bar = progress_bar(total=budget, desc="counterexample")

    def parameters(self, point: tuple[float, ...]) -> dict[str, Any]:
        pairs = zip(self.quantiles.items(), point, strict=True)
        return {name: np.asarray(quantile(u)).item() for (name, quantile), u in pairs}

    def __call__(self, place: Array) -> float:
        point = tuple(np.clip(place, _EDGE, 1 - _EDGE).tolist())
        if point not in self.margins:
            self.margins[point] = self._judge(self.parameters(point))
            self.bar.update()
            if self.margins[point] < 0 or len(self.margins) == self.budget:
                raise _Finished
        return min(self.margins[point], 1e300)

    def _judge(self, parameters: dict[str, Any]) -> float:
        """The margin, or infinity where there is none."""
        try:
            with warnings.catch_warnings():
                # A doubtful number must not refute a theorem.
                warnings.simplefilter("error", AccuracyWarning)
                value = self.margin(**parameters)
            if value is not None and math.isnan(value):
                raise ValueError("the margin is NaN")
        except Exception as fault:
            self.errors.append((parameters, f"{type(fault).__name__}: {fault}"))
            return math.inf
        if isinstance(value, bool | np.bool_):
            raise TypeError("margin must return a number, negative where the claim is false.")
        self.outside += value is None
        return math.inf if value is None else float(value)


def counterexample(
    margin: Callable[..., float | None],
    distributions: Mapping[str, Any],
    budget: int = 400,
    seed: int = 0,
) -> Search:
    """Search for parameters at which a claim is false. Finding none is evidence, not proof.

    Parameters
    ----------
    margin
        ``margin(**parameters)`` is negative where the claim is false, and None where its
        hypotheses are not met. The search does best if it falls steadily towards a failure.
    distributions
        A SciPy distribution for each parameter, such as ``stats.loguniform(1e-3, 10)``.
    budget
        The most calls of `margin`. The search stops at the first counterexample.
    seed
        The same seed gives the same search.
    """
    if not callable(margin):
        raise TypeError(f"margin must be a function of the parameters, not {margin!r}.")
    if not isinstance(distributions, Mapping) or not distributions:
        raise TypeError("distributions must map each parameter's name to a SciPy distribution.")
    if isinstance(budget, bool) or not is_number(budget) or not budget >= 1 or budget % 1:
        raise ValueError(f"budget is {budget!r}. Give a whole number of tries, 1 or more.")
    trials = _Trials(margin, distributions, int(budget))
    with trials.bar, showing_progress(None), contextlib.suppress(_Finished):
        _explore(trials, seed)
    best = min(trials.margins, key=trials.margins.__getitem__)
    counts = len(trials.margins), trials.outside, trials.errors
    if (least := trials.margins[best]) == math.inf:
        return Search(False, None, None, *counts)
    return Search(least < 0, trials.parameters(best), least, *counts)


def _explore(trials: _Trials, seed: int) -> None:
    """Sample and descend in turn, until `trials` has had enough."""
    from scipy import optimize
    from scipy.stats import qmc  # slow to import

    size = len(trials.quantiles)
    sobol = qmc.Sobol(size, rng=np.random.default_rng(seed))
    batch = 2 ** round(math.log2(max(_SAMPLED_SHARE * trials.budget, 1)))
    while True:
        points = sobol.random(batch)
        margins = np.array([trials(point) for point in points])
        levels, first, counts = np.unique(margins, return_index=True, return_counts=True)
        # Points that share a margin lie on a plateau, where new samples do more than a descent.
        starts = points[first[(counts == 1) & (levels < 1e300)]]
        for start in starts[: max(batch // 16, 1)]:
            inwards = np.where(start < 0.5, _FIRST_STEP, -_FIRST_STEP)
            options = {
                "initial_simplex": np.vstack([start, start + np.diag(inwards)]),
                "maxfev": _TRIES_A_DESCENT * size,
                "xatol": 1e-3,
                "fatol": math.inf,
            }
            bounds = [(0, 1)] * size
            optimize.minimize(trials, start, method="Nelder-Mead", bounds=bounds, options=options)


def _quantiles(name: str, distribution: Any) -> Callable[[float], Any]:
    quantiles = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    if quantiles is None:
        raise TypeError(
            f"{name!r} is given as {distribution!r}. Give a SciPy distribution, such as "
            "stats.loguniform(1e-3, 10), and keep fixed values inside the margin."
        )
    if not np.isfinite(quantiles(0.5)):
        raise ValueError(f"the distribution of {name!r} has no median. Check its arguments.")
    return quantiles
