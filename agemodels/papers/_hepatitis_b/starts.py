"""Families of initial states. `capacity` is Λ/μ, the population without disease."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from agemodels._language.forms import Piecewise
from agemodels.papers._hepatitis_b.declaration import INFECTED
from agemodels.papers._hepatitis_b.formulas import Formulas


def box(people: float, youngest: float, oldest: float) -> Piecewise:
    """That many people, spread evenly between two class ages."""
    return Piecewise([youngest, oldest], [people / (oldest - youngest)])


def distant(capacity: float) -> list[dict[str, Any]]:
    """States inside and outside Υ. Each has some exposed, so every route of infection is open."""
    N = capacity
    return [
        {"S": 0.999 * N, "E": box(1e-3 * N, 0, 0.25)},
        {"E": box(N, 0, 0.25)},
        {"V": 0.9 * N, "E": box(1e-3 * N, 0, 1), "I1": box(0.05 * N, 0, 0.5)},
        {"S": 0.1 * N, "E": box(1e-3 * N, 0, 1), "I2": box(0.8 * N, 20, 40)},
        {"S": 1e-3 * N, "E": box(1e-3 * N, 0, 0.5)},
        {"S": N, "V": N, **{name: box(N, 0, 1) for name in INFECTED}},
        {"S": 3 * N, "E": box(1e-5 * N, 0, 0.25)},
        {"V": 3 * N, "E": box(0.1 * N, 2, 3), "I1": box(0.1 * N, 2, 3)},
    ]


def spikes(capacity: float, quickest: float) -> list[dict[str, Any]]:
    """States of one norm whose infected are packed into ever narrower bands of age."""
    share = capacity / 5
    return [
        {"S": share, "V": share, **{name: box(share, 0.25, 0.25 + width) for name in INFECTED}}
        for width in quickest * np.array([1, 3e-2, 1e-3])
    ]


def displaced(formulas: Formulas, incidence: float) -> dict[str, dict[str, Any]]:
    """Multiples of the equilibrium with e(0) = `incidence`, on which the functionals are finite.

    The disease-free state has no infected to multiply, so it borrows some.
    """
    S, V = formulas.uninfected(incidence)
    entries = formulas.entries(incidence or 0.1 * formulas.Lambda)

    def density(name: str, young: float, old: float) -> Callable[[Any], Any]:
        survival, stay = formulas.stages[name].survival, formulas.totals[name]["stay"]
        return lambda a: entries[name] * survival(a) * (old + (young - old) * np.exp(-a / stay))

    def state(s: float, v: float, *factors: tuple[float, float]) -> dict[str, Any]:
        pairs = zip(INFECTED, factors, strict=True)
        return {"S": s * S, "V": v * V, **{name: density(name, *pair) for name, pair in pairs}}

    same = (1.0, 1.0)
    return {
        "S raised by half": state(1.5, 1, same, same, same),
        "e doubled": state(1, 1, (2, 2), same, same),
        "few infected": state(0.5, 4, (0.1, 0.1), (0.1, 0.3), (0.3, 0.1)),
        "many infected": state(0.2, 0.1, (10, 2), (0.5, 8), (6, 3)),
    }
