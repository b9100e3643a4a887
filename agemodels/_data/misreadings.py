"""Warnings for a table that was read as documented, but probably not as it was meant."""

from __future__ import annotations

import itertools
import math
import re

import numpy as np

from agemodels._data import kinds
from agemodels._data.cells import as_text
from agemodels._data.columns import Columns
from agemodels._data.entries import Entries, Meaning
from agemodels._data.sheet import Sheet
from agemodels._language.forms import Table

_MORTALITY = re.compile(r"death|mortal", re.I)
# Such a heading leaves it to the title to say what the values are.
_VAGUE = re.compile(r"(fe)?males?|(wo)?men|total|both.*|value|rate|\d{4}", re.I)
_SUM_SLACK = 0.011  # Chances that are printed to two places miss a sum of 1 by this much.
_NOTICEABLE = 0.02  # the share by which an integral must differ from a sum, to be worth a warning
_ROUND_OFF = 1e-9


def doubt_mean(sheet: Sheet, ages: list[float], edges: list[float], chances: list[float]) -> None:
    given, spread = np.dot(chances, ages), np.dot(chances, np.add(edges[:-1], edges[1:]) / 2)
    if not math.isclose(given, spread, rel_tol=_ROUND_OFF):
        sheet.doubt(
            f"the chances have the mean {given:.5g}, but their density has the mean {spread:.5g}, "
            "as a chance cannot be spread evenly around age 0, or between uneven ages. Pass "
            "steps=False to accept that, or steps=True if each runs from its age to the next."
        )


def unstated_kind(sheet: Sheet, columns: Columns, entries: Entries, meaning: Meaning) -> str:
    """A warning for a demographer's table that was not read as a demographer means it."""
    heading, ages = columns.name(columns.values), entries.ages
    above = (row.filled for row in sheet.whole if row.line < columns.header.line)
    title = " ".join(map(as_text, itertools.chain(*above))) if _VAGUE.fullmatch(heading) else ""
    named = kinds.kinds_named(f"{heading} {title}")
    interpolated = entries.single and meaning.steps is None and meaning.oldest is None
    # A "death rate" by day of illness is no life table.
    by_day = re.search("hour|day|week", columns.name(columns.ages), re.I)
    if meaning.counts or meaning.distribution:
        return ""
    if named and not (by_day and named == [kinds.DEATH_RATE] and _MORTALITY.search(heading)):
        faults = []
        if named[0] == kinds.DEATH_CHANCE:
            faults.append("its chances were taken as rates")
        if interpolated:
            faults.append("it was interpolated, and not held in steps as by steps=True")
        if named[0] == kinds.FERTILITY and any(_continuing(entries, meaning)):
            faults.append("its end values continue")
        if meaning.per is None and kinds.people_named(f"{heading} {title}"):
            faults.append("its values were taken as for one person")
        advice = f"{heading!r} looks like a table of {named[0]}, but {', and '.join(faults)}."
        return f"{advice} Pass kind={named[0]!r}." if faults else ""
    # 0, 1, 5, 10, ... says enough. Plain multiples of 5 could as well be points on a curve.
    fives = len(ages) > 3 and all(age % 5 == 0 or age == 1 for age in ages)
    other_sign = ages[:3] == [0, 1, 5] or entries.is_open or _MORTALITY.search(heading)
    if interpolated and fives and other_sign:
        return (
            f"the ages {ages[0]:g}, {ages[1]:g}, {ages[2]:g}, ... look like the lower limits of "
            "bands, but the values were interpolated. Pass steps=True to hold each through its "
            "band (for a life table, kind='death rate'), or steps=False to interpolate."
        )
    return ""


def _continuing(entries: Entries, meaning: Meaning) -> tuple[float, float]:
    """The values that a table without a kind has before its first age and after its last."""
    endless = meaning.oldest is None and (entries.single or entries.is_open)
    early = entries.single and meaning.oldest is None and entries.ages[0] > 0
    return entries.values[0] * early, entries.values[-1] * endless


def unstated_distribution(table: Table, entries: Entries, meaning: Meaning) -> str:
    total = float(np.nansum(entries.values))
    if meaning.distribution is not None or meaning.counts or len(entries.values) < 3:
        return ""
    if min(abs(total - 1), abs(total / 100 - 1)) > _SUM_SLACK:
        return ""
    edges = np.union1d(0.0, table.ages)
    integral = table((edges[1:] + edges[:-1]) / 2) @ np.diff(edges)
    if table.values[-1] == 0 and abs(integral / total - 1) <= _NOTICEABLE:
        return ""
    return (
        f"the values sum to {total:.3g}, like the chances in a distribution, but as a "
        "rate their integral over age is not that (the end values of single ages continue). "
        "Pass distribution=True to get their density, or distribution=False for a rate."
    )
