"""Reading a `Table`: a column of ages or age bands, and a column of values."""

from __future__ import annotations

import itertools
import math
import re
from typing import NamedTuple

from agemodels._data.sheet import Cell, Row, Sheet, as_text, is_numeric, parse
from agemodels._language.errors import unknown_name
from agemodels._language.forms import Table

_HEADING = re.compile(r"ages?([ _]?(group|band|class))?( in \w+|_years| ?[(\[].*)?", re.I)
_UNIT = re.compile(r"^aged? |(?<=[\d+]) ?(years?|yrs?|y)\b( old)?", re.I)
_DATE = re.compile(r"\d+([-/.])\d+\1\d+( .*)?|\d+[-/. ]+[a-z]{3}\.?|[a-z]{3}[-/. ]+\d+", re.I)
_AGE = r"\d+(?:[.,]\d+)?"
_BANDS = [
    re.compile(pattern, re.I)
    for pattern in (
        rf"(?P<low>{_AGE}) ?(?:[-‐‑–—_]|to) ?(?P<high>{_AGE})",
        rf"\[(?P<low>{_AGE}) ?[,;] ?(?P<end>{_AGE}|inf) ?\)",
        rf"(?:<|under|less than) ?(?P<end>{_AGE})",
        rf"(?P<low>{_AGE}) ?(?:\+|plus|(?:and|or|&) (?:over|older|more|above|up))",
        rf"(?:>=|≥) ?(?P<low>{_AGE})",
    )
]


class _Band(NamedTuple):
    """Ages from `low` to `high`. If `loose`, as in 5-9, it may run on to `high` + 1."""

    low: float
    high: float
    loose: bool


def _band(cell: Cell, decimal: str = ".") -> _Band | None:
    if isinstance(cell, str):
        cell = _UNIT.sub("", cell)
    if (age := parse(cell, decimal)) is not None:
        return _Band(age, age, True)
    for pattern in _BANDS:
        if match := pattern.fullmatch(str(cell)):
            part = {key: float(x.replace(",", ".")) for key, x in match.groupdict().items()}
            return _Band(
                part.get("low", 0.0), part.get("high", part.get("end", math.inf)), "high" in part
            )
    return None


def read_table(sheet: Sheet, column: str | int | None, counts: bool, oldest: float | None) -> Table:
    """See `Table.read`."""
    header, rows, at = _locate(sheet)
    chosen = _choose_column(sheet, header, rows, at, column)
    if any(not is_numeric(row.cells[chosen]) and _band(row.cells[chosen]) for row in rows):
        raise sheet.fault(
            "the values hold an age band. Put ages first, or head their column 'age'."
        )
    sheet.settle_decimal(row.cells[k] for row in rows for k in (at, chosen))
    entries = [(_checked_band(sheet, row, at), sheet.number(row, chosen), row) for row in rows]
    # Without a heading to vouch for the ages, disorder may mean that the columns are swapped.
    if _HEADING.fullmatch(as_text(header.cells[at])):
        entries.sort(key=lambda entry: entry[0].low)
    for (before, _, _), (band, _, row) in itertools.pairwise(entries):
        if band.low <= before.low or before.high == math.inf:
            raise sheet.fault(
                f"ages must be increasing, but {as_text(row.cells[at])!r} repeats or goes back. "
                "Put ages in the first column, sorted, each once.",
                row,
            )
    bands, values, rows = map(list, zip(*entries, strict=True))
    ages = [band.low for band in bands]
    if not counts and oldest is None and all(b.high in (b.low, math.inf) for b in bands):
        return Table(ages, values)
    end = _end_of_bands(sheet, bands, rows)
    if oldest is not None:
        if end < math.inf or not ages[-1] < oldest < math.inf:
            raise sheet.fault("oldest= must close a last band such as 84+, above its first age.")
        end = oldest
    if counts:
        if end == math.inf:
            raise sheet.fault("the last band has no end. Give it one, as in oldest=100.", rows[-1])
        values = [x / (b - a) for x, a, b in zip(values, ages, [*ages[1:], end], strict=True)]
    if ages[0] > 0:
        ages, values = [0.0, *ages], [0.0, *values]
    if end < math.inf:
        ages, values = [*ages, end], [*values, 0.0]
    return Table(ages, values, steps=True)


def _locate(sheet: Sheet) -> tuple[Row, list[Row], int]:
    """The header, blank if there is none, the rows of data, and the position of the ages."""
    rows = sheet.rows

    def holds_data(row: Row) -> bool:
        return any(is_numeric(cell) or _band(cell) for cell in row.cells)

    for n, header in enumerate(rows):
        headed = [k for k, cell in enumerate(header.cells) if _HEADING.fullmatch(as_text(cell))]
        # A row of units may come between the header and the data.
        if headed and (starts := [m for m, r in enumerate(rows[n + 1 : n + 3]) if holds_data(r)]):
            at, start = headed[0], n + 1 + starts[0]
            break
    else:
        at = 0
        aged = (n for n, r in enumerate(rows) if _band(r.cells[0]) or is_numeric(r.cells[0]))
        if (start := next(aged, -1)) < 0:
            raise sheet.fault("found no ages. Put them in the first column, or head theirs 'age'.")
        # A row of values whose age is mistyped must not pass for a header; years and pandas' 0 may.
        while start and any(
            is_numeric(cell) and not re.fullmatch(r"(19|20)\d\d", as_text(cell))
            for cell in rows[start - 1].cells
            if rows[start - 1].cells != ["", "0"]
        ):
            start -= 1
        header = rows[start - 1] if start else Row(0, [""] * len(rows[0].cells))
    return header, rows[start:], at


def _choose_column(
    sheet: Sheet, header: Row, rows: list[Row], at: int, column: str | int | None
) -> int:
    width = len(rows[0].cells)
    names = list(map(as_text, header.cells))
    holding = [k for k in range(width) if k != at and any(is_numeric(r.cells[k]) for r in rows)]
    if header.filled and holding and not names[holding[-1]] and sheet.separator == ",":
        raise sheet.fault(
            "there are more columns than headings. If commas mark decimals or thousands, "
            "separate the columns by semicolons.",
            next(row for row in rows if row.cells[holding[-1]] != ""),
        )
    if isinstance(column, int) and 0 <= column < width and column != at:
        return column
    if column is not None:
        if names.count(str(column)) > 1:
            raise sheet.fault(f"two columns are headed {column!r}. Give column= a position.")
        if str(column) not in names or names.index(str(column)) == at:
            raise sheet.fault(unknown_name("column", column, (names[k] or str(k) for k in holding)))
        return names.index(str(column))
    holding = [k for k in holding if k > at or names[k]]  # not the row numbers of pandas or R
    if len(holding) != 1:
        choices = f"Pass column=, one of {[names[k] or k for k in holding]}."
        raise sheet.fault(
            f"{len(holding)} columns hold values. {choices if holding else 'Add one.'}"
        )
    return holding[0]


def _checked_band(sheet: Sheet, row: Row, at: int) -> _Band:
    cell = row.cells[at]
    band = _band(cell, sheet.decimal or ".")
    if band is None and _DATE.fullmatch(str(cell)):
        raise sheet.fault(
            f"the age {cell!r} is a date. Spreadsheets do that to bands such as 5-9: format the "
            "column as text and type them again.",
            row,
        )
    if band is None or not 0 <= band.low <= band.high or band.low == math.inf:
        raise sheet.fault(f"{cell!r} is not an age. Write it as 5, 5-9 or 85+.", row)
    return band


def _end_of_bands(sheet: Sheet, bands: list[_Band], rows: list[Row]) -> float:
    """Check that bands join up, as 0-4, 5-9 or as 0-5, 5-10, and find where the last one ends."""
    gap = None
    for (band, after), row in zip(itertools.pairwise(bands), rows[1:], strict=True):
        step = after.low - band.high
        if band.loose and gap is None and step in (0, 1):
            gap = step
        if step != (gap if band.loose else 0):
            raise sheet.fault(
                f"the band from {after.low:g} does not follow on from the one before. Write bands "
                "with no gap or overlap, as 0-4, 5-9 or as 0-5, 5-10.",
                row,
            )
    last = bands[-1]
    if last.loose and (gap is None or last.high + gap == last.low):
        raise sheet.fault("the end of the last band is unclear. Write it as [5, 10).", rows[-1])
    return last.high + (gap or 0) * last.loose
