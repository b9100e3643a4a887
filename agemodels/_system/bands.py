"""Contacts by age band, written as rates that are confined to one band each.

Band k feels the pressure J_k = Σ_j contact[k][j] ∫ by(a) u(t, a) da / N_j, in which the integral
and the denominator N_j both run over band j. So each band is an ordinary infection, whose
susceptibility is 0 outside it.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from agemodels._data.matching import matched_to_bands
from agemodels._language.forms import Array, Piecewise, increasing
from agemodels._language.groups import is_matrix
from agemodels._system.rates import FunctionRate, Rate

Band = tuple[float, float]
EVERY_AGE: Band = (0.0, math.inf)


def checked_bands(edges: Any, contact: Any, name: str) -> tuple[list[Band], Array]:
    """The ages that each band spans, and the matrix of contacts between the bands."""
    ages = increasing(edges, f"the bands of {name}")
    if ages[0] < 0:
        raise ValueError(f"the bands of {name} start at a negative age. Ages start at 0.")
    if not is_matrix(contact):
        raise ValueError(f"{name} has bands, so it needs contact=, a matrix with a row a band.")
    count = len(contact)
    if len(ages) == count and ages[-1] < math.inf:
        ages = np.append(ages, math.inf)
    if len(ages) != count + 1:
        raise ValueError(
            f"the contact matrix of {name} has {count} rows, but bands has {len(ages)} ages. Give "
            f"the {count} ages at which the bands start, or all {count + 1} of their edges."
        )
    matrix = matched_to_bands(contact, ages, f"the contact matrix of {name}")
    return list(zip(ages[:-1].tolist(), ages[1:].tolist(), strict=True)), matrix


def confined(rate: Rate, band: Band) -> Rate:
    """The rate within the band, and 0 at other ages."""
    if band == EVERY_AGE or rate.constant == 0:
        return rate
    inside = rate.function if isinstance(rate, FunctionRate) else rate.constant
    return FunctionRate(Piecewise(band, [inside]), rate.label)
