"""Reading a `Table`: what a column of ages and a column of values mean."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from agemodels._data.bands import end_of_bands, read_bands
from agemodels._data.columns import AGE, find_columns
from agemodels._data.sheet import Sheet, as_text
from agemodels._language.forms import Origin, Table

_MORTALITY = re.compile(r"n?m\(?x|death|mortal", re.I)


def read_table(
    sheet: Sheet, column: str | int | None, age_column: str | int | None,
    where: Mapping[str, Any] | None, steps: bool | None, distribution: bool | None, counts: bool,
    oldest: float | None,
) -> Table:  # fmt: skip
    """See `Table.read`."""
    header, rows, at, chosen = find_columns(sheet, column, age_column, where)
    heading = as_text(header.cells[chosen])
    sheet.settle_decimal(row.cells[k] for row in rows for k in (at, chosen))
    found = zip(read_bands(sheet, rows, at), rows, strict=True)
    entries = [(band, sheet.number(row, chosen), row) for band, row in found]
    # Without a heading to vouch for the ages, disorder may mean that the columns are swapped.
    if age_column is not None or AGE.fullmatch(as_text(header.cells[at])):
        entries.sort(key=lambda entry: entry[0].low)
    for (before, _, _), (band, _, row) in itertools.pairwise(entries):
        if band.low <= before.low or before.high == math.inf:
            raise sheet.fault(
                f"ages must be increasing, but {as_text(row.cells[at])!r} repeats or goes back. "
                "Give each once, and put ages in the first column or name theirs with ages=.",
                row,
            )
    bands, values, rows = map(list, zip(*entries, strict=True))
    ages, is_open = [band.low for band in bands], bands[-1].high == math.inf
    single = all(band.high in (band.low, math.inf) for band in bands)
    if distribution and not sum(values):
        raise sheet.fault("the values are all 0, so they are no distribution.")
    if distribution:
        values, counts = [value / math.fsum(values) for value in values], True
    if single and not counts and oldest is None:
        table = Table(ages, values, steps=bool(steps))
        if steps is None and _look_like_limits(ages, is_open or bool(_MORTALITY.search(heading))):
            sheet.doubt(
                f"the ages {ages[0]:g}, {ages[1]:g}, {ages[2]:g}, ... look like the lower limits "
                "of bands, as in an abridged life table, but the values were interpolated. Pass "
                "steps=True to hold each through its band, or steps=False to interpolate."
            )
    else:
        if single and steps:
            end = math.inf
        elif single and distribution and not is_open and oldest is None:
            ages, end = _around(ages)
        else:
            end = end_of_bands(sheet, bands, rows)
        if oldest is not None:
            if end < math.inf or not ages[-1] < oldest < math.inf:
                raise sheet.fault(
                    "oldest= must close a last band such as 84+, above its first age."
                )
            end = oldest
        if counts and end == math.inf:
            raise sheet.fault("the last band has no end. Give it one, as in oldest=100.", rows[-1])
        table = _banded(ages, end, values, counts)
    if distribution is None and not counts and _is_misread_distribution(table, values):
        sheet.doubt(
            f"the values sum to {sum(values):.3g}, like the chances in a distribution, but as a "
            "rate their integral over age is not that (the end values of single ages continue). "
            "Pass distribution=True to get their density, or distribution=False for a rate."
        )
    return table._from(Origin(sheet.path.name, "", heading, distribution=bool(distribution)))


def _banded(ages: list[float], end: float, values: list[float], counts: bool) -> Table:
    if counts:
        values = [x / (b - a) for x, a, b in zip(values, ages, [*ages[1:], end], strict=True)]
    if ages[0] > 0:
        ages, values = [0.0, *ages], [0.0, *values]
    if end < math.inf:
        ages, values = [*ages, end], [*values, 0.0]
    return Table(ages, values, steps=True)


def _around(ages: list[float]) -> tuple[list[float], float]:
    """Bands centred on single ages, so that a distribution keeps its mean."""
    gaps = np.diff(ages).tolist() or [1.0]
    middles = [(a + b) / 2 for a, b in itertools.pairwise(ages)]
    return [max(ages[0] - gaps[0] / 2, 0.0), *middles], ages[-1] + gaps[-1] / 2


def _look_like_limits(ages: list[float], other_sign: bool) -> bool:
    """0, 1, 5, 10, ... says enough. Plain multiples of 5 could as well be points on a curve."""
    fives = len(ages) > 3 and all(age % 5 == 0 or age == 1 for age in ages)
    return fives and (ages[:3] == [0, 1, 5] or other_sign)


def _is_misread_distribution(table: Table, values: list[float]) -> bool:
    total = sum(values)
    if len(values) < 3 or min(abs(total - 1), abs(total / 100 - 1)) > 0.011:
        return False
    edges = np.union1d(0.0, table.ages)
    integral = table((edges[1:] + edges[:-1]) / 2) @ np.diff(edges)
    return table.values[-1] > 0 or abs(integral / total - 1) > 0.02
