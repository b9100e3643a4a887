"""Reading a `Table`: what a column of ages and a column of values mean."""

from __future__ import annotations

import itertools
import math
import re

import numpy as np

from agemodels._data import kinds
from agemodels._data.bands import end_of_bands
from agemodels._data.cells import as_text
from agemodels._data.columns import Columns, find_columns
from agemodels._data.entries import Entries, Meaning, read_entries
from agemodels._data.misreadings import doubt_mean, unstated_distribution, unstated_kind
from agemodels._data.sheet import Sheet
from agemodels._language.forms import Origin, Table


def read_table(
    sheet: Sheet, column: str | int | None, age_column: str | int | None, meaning: Meaning
) -> Table:
    """See `Table.read`."""
    columns = find_columns(sheet, column, age_column, meaning.kind)
    entries = read_entries(sheet, columns, meaning, named=age_column is not None)
    per = meaning.per or _people(sheet, columns, entries, meaning.kind)
    entries = entries._replace(values=[value / per for value in entries.values])
    if meaning.kind:
        kinds.doubt_kind(sheet, columns.name(columns.values), meaning.kind)
        table = _demographic(sheet, entries, meaning, columns.ages)
    else:
        table = _as_written(sheet, entries, meaning)
        doubt = unstated_kind(sheet, columns, entries, meaning)
        if doubt := doubt or unstated_distribution(table, entries, meaning):
            sheet.doubt(doubt)
    origin = Origin(
        sheet.path.name,
        columns.name(columns.ages),
        columns.name(columns.values),
        _in_words(sheet, meaning, per, entries),
        distribution=bool(meaning.distribution),
    )
    return table._from(origin)


def _people(sheet: Sheet, columns: Columns, entries: Entries, kind: str | None) -> float:
    """The number of people that the values are for. A cell such as 5% is already for one."""
    if not kind or any("%" in as_text(row.cells[columns.values]) for row in entries.rows):
        return 1.0
    values = [value for value in entries.values if not math.isnan(value)]
    return kinds.people_meant(sheet, columns.header, columns.name(columns.values), values, kind)


def _demographic(sheet: Sheet, entries: Entries, meaning: Meaning, at: int) -> Table:
    """The rate that a life table or a fertility table stands for."""
    ages, values = entries.ages, entries.values
    end = math.inf if entries.single else end_of_bands(sheet, entries.bands, entries.rows)
    end = _closed_by_oldest(sheet, ages, end, meaning.oldest)
    if end == math.inf and (len(ages) > 1 or meaning.kind != kinds.DEATH_RATE):
        end = _as_wide_as_before(sheet, ages)
    if meaning.kind == kinds.FERTILITY:
        # The rate for mothers "under 20" is reckoned on the women of 15 to 19.
        if len(ages) > 1 and not re.search(r"(?<!\d)0", as_text(entries.rows[0].cells[at])):
            ages[0] = ages[0] or max(2 * ages[1] - [*ages, end][2], 0.0)
        return _in_steps(ages, end, _held(values))
    if meaning.kind == kinds.DEATH_CHANCE:
        values = kinds.rates_of_chances(sheet, [*ages, end], values, entries.rows)
    values = _held(values)
    if not any(values):
        raise sheet.fault("no age has a death rate above 0, so nobody would die.")
    if not values[-1] and end < math.inf:  # as when the last few people outlived the year
        ages, values = [*ages, end], [*values, next(filter(None, reversed(values)))]
    return _in_steps(ages, math.inf, values)


def _as_written(sheet: Sheet, entries: Entries, meaning: Meaning) -> Table:
    """Lines between single ages, or steps over bands."""
    ages, values = entries.ages, entries.values
    counts = meaning.counts or meaning.distribution
    if entries.single and not counts and meaning.oldest is None:
        known = [k for k, value in enumerate(values) if not math.isnan(value)]
        return Table(np.take(ages, known), np.take(values, known), steps=bool(meaning.steps))
    values = np.nan_to_num(values).tolist() if counts else _held(values)
    if meaning.distribution:
        if not sum(values):
            raise sheet.fault("the values are all 0, so they are no distribution.")
        values = (np.array(values) / math.fsum(values)).tolist()
    by_day = entries.single and meaning.distribution and not entries.is_open
    if by_day and meaning.oldest is None and meaning.steps:
        end = _as_wide_as_before(sheet, ages)
    elif by_day and meaning.oldest is None:
        ages, end = _around(ages)
        if meaning.steps is None:
            doubt_mean(sheet, entries.ages, [*ages, end], values)
    elif entries.single and meaning.steps:
        end = math.inf
    else:
        end = end_of_bands(sheet, entries.bands, entries.rows)
    end = _closed_by_oldest(sheet, ages, end, meaning.oldest)
    if counts and end == math.inf:
        raise sheet.fault(
            "the last band has no end. Give it one, as in oldest=100.", entries.rows[-1]
        )
    if counts:
        values = (values / np.diff([*ages, end])).tolist()
    return _in_steps(ages, end, values)


def _in_steps(ages: list[float], end: float, values: list[float]) -> Table:
    """Each value from its age to the next, the last up to `end`, and 0 outside."""
    if ages[0] > 0:
        ages, values = [0.0, *ages], [0.0, *values]
    if end < math.inf:
        ages, values = [*ages, end], [*values, 0.0]
    return Table(ages, values, steps=True)


def _held(values: list[float]) -> list[float]:
    """A skipped band has the rate of the one before."""
    held = values[:1]
    for value in values[1:]:
        held.append(held[-1] if math.isnan(value) else value)
    return held


def _as_wide_as_before(sheet: Sheet, ages: list[float]) -> float:
    if len(ages) < 2:
        raise sheet.fault("the end of the only band is unclear. Write it as [5, 10).")
    return 2 * ages[-1] - ages[-2]


def _closed_by_oldest(sheet: Sheet, ages: list[float], end: float, oldest: float | None) -> float:
    if oldest is not None and (end < math.inf or not ages[-1] < oldest < math.inf):
        raise sheet.fault("oldest= must close a last band such as 84+, above its first age.")
    return end if oldest is None else oldest


def _around(ages: list[float]) -> tuple[list[float], float]:
    """Bands centred on single ages, so that a distribution keeps its mean."""
    gaps = np.diff(ages).tolist() or [1.0]
    middles = [(a + b) / 2 for a, b in itertools.pairwise(ages)]
    return [max(ages[0] - gaps[0] / 2, 0.0), *middles], ages[-1] + gaps[-1] / 2


def _in_words(sheet: Sheet, meaning: Meaning, per: float, entries: Entries) -> str:
    """What was chosen and what was done, for the line under the table's picture."""
    extrapolated = meaning.kind == kinds.DEATH_CHANCE and entries.values[-1] == 1
    remarks = {
        f"block {sheet.block!r}": sheet.block is not None,
        ", ".join(f"{name} = {value}" for name, value in sheet.where.items()): sheet.where,
        f"without lines {sheet.skip}": sheet.skip,
        f"read as {meaning.kind}": meaning.kind,
        f"divided by {per:g}": per != 1,
        "turned into a rate": meaning.kind == kinds.DEATH_CHANCE,
        "whose last value is extrapolated": extrapolated,
        "as a distribution": meaning.distribution,
        "as counts, divided by the width of each band": meaning.counts,
    }
    return ", ".join(remark for remark, applies in remarks.items() if applies)
