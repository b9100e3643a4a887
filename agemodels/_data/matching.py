"""Matching a contact matrix whose labels are ages to the `bands` of an `Infection`."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agemodels._data.bands import Band, band_in, unit_in
from agemodels._data.cells import counts_up
from agemodels._language.forms import Array
from agemodels._language.groups import Groups

_PER_YEAR = {"y": 1.0, "m": 12.0, "w": 365.25 / 7, "d": 365.25, "h": 365.25 * 24}
# Labels are mostly in years, whatever the unit of the model. The last two are minutes and seconds.
_CONVERSIONS = [*_PER_YEAR.values(), 1 / 12, 365.25 * 24 * 60, 365.25 * 24 * 3600]
_CALENDAR_SLACK = 0.015  # People count 360 to 366 days to the year.
_ROUND_OFF = 1e-9
_R_HEADING = re.compile(r"X(\d+)\.(\d*)")  # R makes X0.4 of 0-4, and X75. of 75+


def matched_to_bands(contact: Any, edges: Array, label: str) -> Array:
    """The (n, n) numbers of `contact`, in the order of the bands between the n + 1 `edges`.

    Labels that are not ages, and plain row numbers, say nothing about the bands.
    """
    groups = Groups(len(edges) - 1)
    matrix = groups.numbers(contact, label)
    bands = [band for name in groups.names if (band := _band_in_label(name))]
    if len(bands) < len(matrix):
        return matrix
    order = sorted(range(len(bands)), key=lambda k: bands[k].low / _per_year(groups.names[k]))
    bands, names = [bands[k] for k in order], [groups.names[k] for k in order]
    units = np.array(list(map(_per_year, names)))
    fitting = (
        _fit(bands, factor / units, edges, _ROUND_OFF if all(units == factor) else _CALENDAR_SLACK)
        for factor in _CONVERSIONS
    )
    if not counts_up(names, 1) and not any(fitting):
        starts = ", ".join(f"{band.low / x:g}" for band, x in zip(bands, units, strict=True))
        given = ", ".join(f"{edge:g}" for edge in edges if edge < math.inf)
        raise ValueError(
            f"{label} is labelled {', '.join(names)}, which does not match bands=[{given}]. Pass "
            f"bands=[{starts}], times the model's units in a year, and see that the labels leave "
            "no gap. To go by position and ignore the labels, pass contact.to_numpy()."
        )
    return matrix[np.ix_(order, order)]


def _band_in_label(name: str) -> Band | None:
    if match := _R_HEADING.fullmatch(name):
        name = f"{match[1]}-{match[2]}" if match[2] else f"{match[1]}+"
    return band_in(name)


def _per_year(name: str) -> float:
    return _PER_YEAR[(unit_in(name) or "y")[0].lower()]


def _fit(bands: list[Band], scales: Array, edges: Array, slack: float) -> bool:
    """Whether the n labels, each times its scale, are the bands between the n + 1 edges."""

    def at(ages: Array, targets: Array) -> NDArray[np.bool_]:
        return np.isclose(ages * scales, targets, rtol=slack, atol=0) | (targets == math.inf)

    low, high, loose = np.array(bands, dtype=float).T
    starts, ends = edges[:-1], edges[1:]
    # 5-9 may end at 9 or at 10, and 75+ anywhere.
    ending = at(high, ends) | at(high + loose, ends) | (high == math.inf)
    single = low == high
    if (at(low, starts) & (ending | single)).all():
        return True
    # A band that is named by one age may also be named by its end or its middle.
    middle = at(low, (starts + ends) / 2) | at(low + 0.5, (starts + ends) / 2)
    return bool(single.all() and (ending.all() or middle.all()))
