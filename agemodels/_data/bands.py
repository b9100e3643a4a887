"""Ages and age bands, as people write them."""

from __future__ import annotations

import itertools
import math
import re
from typing import NamedTuple

from agemodels._data.cells import Cell, Row, as_text, parse
from agemodels._data.sheet import Sheet

_UNIT = re.compile(
    r"^aged? |(?:^|(?<=[\d+)]) ?)(years?|yrs?|y|months?|mo|weeks?|wks?|w|days?|d|hours?|h)\b"
    r"(?: old)?",
    re.I,
)
_DATE = re.compile(r"\d+([-/.])\d+\1\d+([ T].*)?|\d+[-/. ]+[a-z]{3}\.?|[a-z]{3}[-/. ]+\d+", re.I)
_AGE = r"\d+(?:[.,]\d+)?"
FIRST_AGE_ONLY = re.compile(rf"({_AGE}) ?[-–]")
_BANDS = [
    re.compile(pattern, re.I)
    for pattern in (
        rf"(?P<low>{_AGE}) ?(?:[-‐‑–—_]|to) ?(?P<high>{_AGE})",
        rf"\[(?P<low>{_AGE}) ?[,;] ?(?P<end>{_AGE}|inf) ?\)",
        rf"(?:<|under|less than) ?(?P<end>{_AGE})",
        rf"(?:<=|≤) ?(?P<high>{_AGE})",
        rf"(?P<high>{_AGE}) (?:and|or|&) (?:under|younger|less|below)",
        rf"(?P<low>{_AGE}) ?(?:\+|plus|(?:and|or|&) (?:over|older|more|above|up))",
        rf"(?:>=|≥) ?(?P<low>{_AGE})",
    )
]


class Band(NamedTuple):
    """Ages from `low` to `high`. If `loose`, as in 5-9, it may run on to `high` + 1."""

    low: float
    high: float
    loose: bool


def band_in(cell: Cell, decimal: str = ".") -> Band | None:
    """The age or the band in a cell, whatever its unit."""
    if isinstance(cell, str):
        cell = _UNIT.sub("", cell).strip()
    if (age := parse(cell, decimal)) is not None:
        return Band(age, age, True)
    for pattern in _BANDS:
        if match := pattern.fullmatch(str(cell)):
            part = {key: float(x.replace(",", ".")) for key, x in match.groupdict().items()}
            return Band(
                part.get("low", 0.0), part.get("high", part.get("end", math.inf)), "high" in part
            )
    return None


def unit_in(cell: Cell) -> str:
    """The unit of time that a cell names, as it is written, or the empty string."""
    return next((unit for unit in _UNIT.findall(as_text(cell)) if unit), "")


def is_date(cell: Cell) -> bool:
    """Whether a cell holds a date, and not an age."""
    return band_in(cell) is None and bool(_DATE.fullmatch(as_text(cell)))


def read_band(sheet: Sheet, row: Row, at: int, stepped: bool) -> Band:
    """The age in column `at`. If the table is `stepped`, 12- names a band by its first age."""
    cell = row.cells[at]
    if is_date(cell):
        raise sheet.fault(
            f"the age {cell!r} is a date. Spreadsheets do that to bands such as 5-9: format "
            "the column as text and type them again. For true dates, read the file with pandas "
            "and give am.Table the days, (dates - dates[0]) / np.timedelta64(1, 'D').",
            row,
        )
    if dashed := FIRST_AGE_ONLY.fullmatch(as_text(cell)):
        if not stepped:
            raise sheet.fault(
                f"{cell!r} names a band by one age. Say what the table is, as in "
                "kind='fertility', or pass steps=True to hold each value until the next age.",
                row,
            )
        cell = dashed[1]
    band = band_in(cell, sheet.decimal or ".")
    if band is None or not 0 <= band.low <= band.high or band.low == math.inf:
        raise sheet.fault(f"{cell!r} is not an age. Write it as 5, 5-9 or 85+.", row)
    return band


def refuse_mixed_units(sheet: Sheet, rows: list[Row], at: int) -> None:
    """The ages in column `at` must all have one unit."""
    units: dict[str, str] = {}
    for row in rows:
        units.update({x[0].lower(): x for x in _UNIT.findall(as_text(row.cells[at])) if x})
        if len(units) > 1:
            raise sheet.fault(f"the ages mix {' and '.join(units.values())}. Use one unit.", row)


def end_of_bands(sheet: Sheet, bands: list[Band], rows: list[Row]) -> float:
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
