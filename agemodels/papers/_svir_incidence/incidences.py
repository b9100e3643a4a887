"""The five named incidences, and the paper's hypotheses (H1) to (H4) on any f(S, J)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import differentiate, optimize

from agemodels._language.forms import Array, apply
from agemodels._system.rates import as_rate
from agemodels.papers import _toolkit as tk

TITLES = {
    "bilinear": "bilinear",
    "saturated": "saturated",
    "standard": "standard",
    "beddington_deangelis": "Beddington–DeAngelis",
    "crowley_martin": "Crowley–Martin",
}
HYPOTHESES = {
    "(H1)": "f rises with S and with J, and is 0 when either is",
    "(H2)": "∂f/∂J at J = 0 is positive for S > 0",
    "(H3)": "f is concave in J",
    "(H4)": "f is locally Lipschitz",
}


def as_incidence(f: Any, beta: Any, a: float, b: float) -> Callable[..., Any]:
    """`f` itself if it is a function, and otherwise the incidence of that name."""
    if callable(f):
        return f
    if not isinstance(f, str) or f not in TITLES:
        raise ValueError(f"f must be a function of (S, J) or one of {', '.join(TITLES)}: {f!r}.")
    # J already holds the factor β of the textbook forms, so J/k is what they call I.
    k = peak(beta, "beta") or 1.0
    forms: dict[str, Callable[..., Any]] = {
        "bilinear": lambda S, J: S * J,
        "saturated": lambda S, J: S * J / (1 + b * J / k),
        "standard": lambda S, J: S * J / (S + J / k + 1e-300),  # 0 in an empty population
        "beddington_deangelis": lambda S, J: S * J / (1 + a * S + b * J / k),
        "crowley_martin": lambda S, J: S * J / ((1 + a * S) * (1 + b * J / k)),
    }
    return forms[f]


def peak(rate: Any, label: str) -> float:
    """The supremum of a rate over age."""
    checked = as_rate(rate, label)
    if checked.constant is not None:
        return checked.constant
    ages = np.union1d(np.geomspace(1e-4, 1e6, 2000), [0.0, *checked.breaks])
    values = checked(ages)
    k = int(np.argmax(values))
    if not checked.opaque:
        return float(values[k])
    nearby = ages[max(k - 1, 0)], ages[min(k + 1, ages.size - 1)]
    best = optimize.minimize_scalar(lambda age: -checked(np.array([age]))[0], bounds=nearby)
    return float(max(values[k], -best.fun))


class Incidence:
    """Any f(S, J), on arrays, with its slopes. `beta` is the largest pressure from one case."""

    def __init__(self, function: Callable[..., Any], beta: float) -> None:
        self.function, self.beta = function, beta or 1.0

    def __call__(self, S: ArrayLike, J: ArrayLike) -> Array:
        return apply(
            self.function, *np.broadcast_arrays(np.asarray(S, float), np.asarray(J, float))
        )

    def onset(self, S: ArrayLike) -> Array:
        """∂f/∂J at (S, 0), which Section 8 calls F(S)."""
        S = np.asarray(S, dtype=float)
        return differentiate.derivative(
            lambda J, S: self(S, J),
            np.zeros(S.shape),
            args=(S,),
            initial_step=1e-4 * self.beta * S,
            step_direction=1,
            order=4,
            maxiter=20,
            tolerances={"rtol": 1e-10},
        ).df

    def slopes(self, S: float, J: float) -> tuple[float, float]:
        """∂f/∂S and ∂f/∂J."""
        if J == 0:
            return 0.0, float(self.onset(S))
        by_S, by_J = tk.slope(lambda x: self(x, J), S, S), tk.slope(lambda x: self(S, x), J, J)
        return float(by_S), float(by_J)

    def lipschitz(self, population: float) -> float:
        """The least L with f(S, J) ≤ L·S in a population of that size: all that (2.6) needs."""
        S = population * np.geomspace(1e-12, 1, 100)
        return float(np.max(self(S, self.beta * population) / S))

    def hypotheses(self, population: float, *, strict: bool = True) -> dict[str, bool]:
        """Whether each of (H1) to (H4) is met, on a grid of S and J/β up to `population`.

        Unless `strict`, f may level off, as a saturating formula does to within round-off.
        """
        S = population * np.append(0.0, np.geomspace(1e-4, 1, 60))
        J = self.beta * S
        table = self(S[:, None], J)
        by_J = np.diff(table, axis=1)[1:] / np.diff(J)
        vanishes = not (table[0].any() or table[:, 0].any())
        steps = np.append(np.diff(table, axis=0)[:, 1:], np.diff(table, axis=1)[1:])
        rises = steps.min() > 0 if strict else steps.min() >= -1e-12 * table.max()
        # A chord from an axis that steepens without limit as it shortens betrays an infinite slope.
        steep = [
            (self(x * population, J[-1]) - table[0, -1]) / x + self(population, x * J[-1]) / x
            for x in (1e-9, 1e-12)
        ]
        flat = self(S[1:], 1e-12 * J[1:]) / 1e-12 < 0.5 * self(S[1:], 1e-9 * J[1:]) / 1e-9
        return {
            "(H1)": bool(vanishes and rises),
            "(H2)": bool(np.all(self.onset(S[1:]) > 0) and not flat.any()),
            "(H3)": bool(np.all(np.diff(by_J, axis=1) <= 1e-9 * by_J[:, :1])),
            "(H4)": bool(steep[1] <= 2 * steep[0]),
        }
