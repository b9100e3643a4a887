"""The rows of a table by age as numbers, and what the user says that they mean."""

from __future__ import annotations

import itertools
import math
import re
from dataclasses import dataclass
from typing import NamedTuple

from agemodels._data import kinds
from agemodels._data.bands import FIRST_AGE_ONLY, Band, band_in, read_band, refuse_mixed_units
from agemodels._data.cells import Row, as_text
from agemodels._data.columns import AGE, Columns
from agemodels._data.sheet import Sheet
from agemodels._language.errors import unknown_name
from agemodels._language.forms import non_negative


@dataclass(frozen=True)
class Meaning:
    """What the user says of the values. See `Table.read`."""

    kind: str | None
    per: float | None
    steps: bool | None
    distribution: bool | None
    counts: bool
    oldest: float | None

    def __post_init__(self) -> None:
        if self.per is not None and not non_negative(self.per, "per"):
            raise ValueError("per is 0. Give the number of people that the values are for.")
        if self.kind is None:
            return
        if self.kind not in kinds.KINDS:
            raise ValueError(unknown_name("kind", self.kind, kinds.KINDS))
        if self.distribution or self.counts or self.steps is False:
            raise ValueError(
                f"kind={self.kind!r} is a rate in steps. Leave out steps=, counts= and "
                "distribution=."
            )
        if self.oldest is not None and self.kind != kinds.FERTILITY:
            raise ValueError(
                "a death rate continues after the last age. Leave out oldest=, and end life "
                f"there with the flow am.Death(am.Fixed({self.oldest}))."
            )


class Entries(NamedTuple):
    """The rows of a table in order of age. The value of a skipped row is NaN."""

    bands: list[Band]
    values: list[float]
    rows: list[Row]

    @property
    def ages(self) -> list[float]:
        return [band.low for band in self.bands]

    @property
    def single(self) -> bool:
        """Whether each row has one age, and not a band, except perhaps an open last one."""
        return all(band.high in (band.low, math.inf) for band in self.bands)

    @property
    def is_open(self) -> bool:
        return self.bands[-1].high == math.inf


def read_entries(sheet: Sheet, columns: Columns, meaning: Meaning, named: bool) -> Entries:
    """The ages and values of every row. If `named`, the user chose the column of ages."""
    _, rows, at, chosen = columns
    if meaning.kind in (kinds.DEATH_RATE, kinds.DEATH_CHANCE):
        # The Human Mortality Database prints a dot at ages that nobody reached.
        while len(rows) > 1 and rows[-1].cells[chosen] == ".":
            rows = rows[:-1]
    sheet.settle_decimal(row.cells[k] for row in rows for k in (at, chosen))
    found = _each_row(sheet, columns._replace(rows=rows), bool(meaning.kind or meaning.steps))
    refuse_mixed_units(sheet, rows, at)
    # A skipped row keeps its place, lest the band before it seem wider than it is.
    ages = {band.low for band, _, _ in found}
    for row in sheet.skipped:
        band = band_in(row.cells[at], sheet.decimal or ".")
        if band and band.low not in ages and min(ages) < band.low < max(ages):
            found.append((band, math.nan, row))
            ages.add(band.low)
    # Without a heading to vouch for the ages, disorder may mean that the columns are swapped.
    may_sort = named or AGE.fullmatch(columns.name(at))
    found.sort(key=lambda entry: entry[0].low if may_sort else entry[2].line)
    for (before, _, _), (band, _, row) in itertools.pairwise(found):
        if band.low <= before.low or before.high == math.inf:
            remedy = sheet.blocks() or (
                " Give each once, and put ages in the first column or name theirs with ages=."
            )
            raise sheet.fault(
                f"ages must be increasing, but {as_text(row.cells[at])!r} repeats or goes back."
                + remedy,
                row,
            )
    entries = Entries(*map(list, zip(*found, strict=True)))
    if FIRST_AGE_ONLY.fullmatch(as_text(entries.rows[-1].cells[at])):
        entries.bands[-1] = Band(entries.ages[-1], math.inf, False)
    return entries


def _each_row(sheet: Sheet, columns: Columns, stepped: bool) -> list[tuple[Band, float, Row]]:
    """Read every row, so that one error can name all the lines to skip."""
    found, faults = [], []
    for row in columns.rows:
        try:
            band = read_band(sheet, row, columns.ages, stepped)
            found.append((band, sheet.number(row, columns.values), row))
        except ValueError as fault:
            faults.append((row, fault))
    if not faults:
        return found

    def can_go(row: Row) -> bool:
        """A mistyped age would leave a hole of unknown width. 'Not stated' or a footnote not."""
        age = as_text(row.cells[columns.ages])
        is_word = re.search(r"[^\W\d]{3}", age) and not re.search(r"\d", age)
        # Steps are 0 before their first band, which would lose the deaths of infants.
        is_bridged = band_in(age) and (row.line > found[0][2].line or not stepped)
        return bool(is_bridged or is_word or row.line > found[-1][2].line)

    skippable = len(found) > 1 and all(can_go(row) for row, _ in faults)
    advice = sheet.skipping(row.line for row, _ in faults) if skippable else ""
    raise ValueError(f"{faults[0][1]}{advice}")
