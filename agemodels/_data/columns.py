"""Finding, in a file, the rows of a table by age, and its columns of ages and of values."""

from __future__ import annotations

import itertools
import re
from typing import Any, NamedTuple

from agemodels._data.bands import Band, band_in, is_date
from agemodels._data.blocks import start_of_numbers
from agemodels._data.cells import Row, as_text, counts_up, is_numeric, value_columns, words
from agemodels._data.kinds import kinds_named
from agemodels._data.sheet import Sheet

AGE = re.compile(r"ages?([ _.]?(group|band|class))?( in \w+|_years| ?[(\[].*)?", re.I)
_TIME = re.compile(r"[atx]|tau|(.* )?(age|time|hour|day|week|month|year|delay|lag)s?( .*)?")
_RATE = re.compile(r"(\bper|_per|/)[ _]?(hour|day|week|month|year)|rate", re.I)
_CALENDAR_YEARS = range(1700, 2200)
_ROW_NUMBERS = re.compile(r"|unnamed: 0|index|id|row|no\.?|#|\.\.\.1|(?-i:X)", re.I)


class Columns(NamedTuple):
    """A table in a file. The header is blank if there is none."""

    header: Row
    rows: list[Row]
    ages: int
    values: int

    def name(self, k: int) -> str:
        """The heading of a column, or else its position."""
        return as_text(self.header.cells[k]) or f"column {k}"


def find_columns(
    sheet: Sheet, column: str | int | None, ages: str | int | None, kind: str | None
) -> Columns:
    """See `Table.read` for the arguments."""
    header, rows = _header_and_rows(sheet, {str(x) for x in (column, ages) if isinstance(x, str)})
    rows = sheet.select(header, rows)
    _refuse_lying_in_rows(sheet, header, rows, column)
    chosen = None if column is None else sheet.column(header, column)
    at = _age_column(sheet, header, rows, chosen) if ages is None else sheet.column(header, ages)
    sheet.refuse_several_tables(header, rows, [at])
    names = list(map(as_text, header.cells))
    holding = [k for k in value_columns(rows) if k != at]
    holding = holding or [k for k in range(len(names)) if k != at and rows[0].cells[k] != ""]
    unheaded = header.filled and holding and holding[-1] > at and not names[holding[-1]]
    if unheaded and sheet.separator == ",":
        raise sheet.fault(
            "there are more columns than headings. If commas mark decimals or thousands, "
            "separate the columns by semicolons.",
            next(row for row in rows if row.cells[holding[-1]] != ""),
        )
    if chosen == at:
        raise sheet.fault(f"the column {column!r} holds the ages. Name theirs with ages=.")
    if chosen is None:
        holding = [k for k in holding if k > at or not _ROW_NUMBERS.fullmatch(names[k])]
        holding = [k for k in holding if k > at or not _is_date_of_table(rows, k)] or holding
        holding = [k for k in holding if kind in kinds_named(names[k])] or holding
        if not holding:
            raise sheet.fault("0 columns hold values. Add one.")
        if len(holding) > 1:
            choices = [names[k] if names[k] and names.count(names[k]) == 1 else k for k in holding]
            repeated = names.count(names[at]) > 1 and sheet.blocks()
            remedy = repeated or f" Pass column=, one of {choices}."
            raise sheet.fault(f"{len(holding)} columns hold values.{remedy}")
        chosen = holding[0]
    return Columns(header, rows, at, chosen)


def _header_and_rows(sheet: Sheet, named: set[str]) -> tuple[Row, list[Row]]:
    rows = sheet.rows

    def holds_data(row: Row) -> bool:
        return any(is_numeric(cell) or band_in(cell) for cell in row.cells)

    def is_aged(row: Row) -> bool:
        return bool(band_in(row.cells[0]) or is_numeric(row.cells[0]) or is_date(row.cells[0]))

    for n, header in enumerate(rows):
        headed = any(AGE.fullmatch(x) or x in named for x in map(as_text, header.cells))
        # A row of units may come between the header and the data.
        if headed and (starts := [m for m, r in enumerate(rows[n + 1 : n + 3]) if holds_data(r)]):
            return header, rows[n + 1 + starts[0] :]
    start = next((n for n, row in enumerate(rows) if is_aged(row)), start_of_numbers(rows))
    # A row of values whose age is mistyped must not pass for a header; years and pandas' 0 may.
    while start and any(
        is_numeric(cell) and not re.fullmatch(r"(19|20)\d\d", as_text(cell))
        for cell in rows[start - 1].cells
        if rows[start - 1].cells != ["", "0"]
    ):
        start -= 1
    return rows[start - 1] if start else Row(0, [""] * len(rows[0].cells)), rows[start:]


def _rising(cells: Any) -> list[Band]:
    """The cells as ages, if each is one and each is above the last."""
    bands = [band for cell in cells if (band := band_in(cell) or band_in(cell, ","))]
    ordered = all(a.low < b.low for a, b in itertools.pairwise(bands))
    return bands if ordered and len(bands) == len(cells) else []


def _is_date_of_table(rows: list[Row], k: int) -> bool:
    """Whether a column repeats calendar years or periods, and so says which table a row is of."""
    cells = {row.cells[k] for row in rows}
    years = ((band := band_in(cell)) and band.low in _CALENDAR_YEARS for cell in cells)
    return len(cells) < len(rows) and all(years)


def _refuse_lying_in_rows(sheet: Sheet, header: Row, rows: list[Row], column: object) -> None:
    top = header if header.filled and len(rows) == 1 else rows[0]
    alone = len(rows) == 1 and not header.filled and len(top.filled) > 2
    across = len(rows) <= 2 and column is None and len(_rising(top.cells[1:])) > 2
    if alone or (across and (top is header or not header.filled)):
        raise sheet.fault(
            "the table lies in a row. Give each age a line of its own, with the age and then the "
            "value, or pass the numbers to am.Table(ages, values)."
        )


def _age_column(sheet: Sheet, header: Row, rows: list[Row], chosen: int | None) -> int:
    """The column headed 'age', or else the first, unless another is plainly the one."""
    names = list(map(as_text, header.cells))
    if headed := [k for k, name in enumerate(names) if AGE.fullmatch(name)]:
        # Tables that stand side by side each have their own ages.
        before = [k for k in headed if names[k] == names[headed[0]] and k < (chosen or 0)]
        return max(before, default=headed[0])
    columns = list(zip(*(row.cells for row in rows), strict=True))
    aged = [k for k, cells in enumerate(columns) if any(is_numeric(c) or band_in(c) for c in cells)]
    if len(undated := [k for k in aged if not _is_date_of_table(rows, k)]) > 1:
        aged = undated
    if any(map(is_date, columns[0])):
        first = 0
    elif aged and (aged[0] == 0 or len(aged) > 1):
        first = aged[0]
    else:
        raise sheet.fault("found no ages. Put them in the first column, or head theirs 'age'.")

    def is_clock(k: int) -> bool:
        banded = any(band_in(cell) and not is_numeric(cell) for cell in columns[k])
        timed = _TIME.fullmatch(" ".join(words(names[k])) if names[k][2:] else names[k].lower())
        return banded or bool(timed and not _RATE.search(names[k]))

    others = [k for k in aged if k not in (first, chosen)]
    clocks = [k for k in others if is_clock(k)]
    clocks = [k for k in clocks if _rising(columns[k])] or clocks
    numbered = _ROW_NUMBERS.fullmatch(names[first]) and len(aged) > 2
    if first == chosen and len(others) == 1:
        return others[0]
    if clocks and (first == chosen or not _rising(columns[first])):
        return clocks[0]
    if clocks and _rising(columns[clocks[0]]):
        if numbered or not all(map(is_numeric, columns[clocks[0]])):
            return clocks[0]
        rivals = [] if is_clock(first) else clocks
    else:
        numbered = numbered and counts_up(columns[first], 0, 1)
        rivals = [k for k in others if numbered and _could_be_ages(_rising(columns[k]))]
    if rivals:
        own, rival = (names[k] or k for k in (first, rivals[0]))
        sheet.doubt(
            f"the ages were taken from column {own!r}, but they may be in column {rival!r}, with "
            f"row numbers or values before it. Say which, with ages={rival!r} or ages={own!r}."
        )
    return first


def _could_be_ages(bands: list[Band]) -> bool:
    return len(bands) > 1 and (bands[0].low == 0 or all(band.low % 1 == 0 for band in bands))
