"""Rows of cells, and the numbers and words in them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

_CLEAN = str.maketrans({"\u2212": "-", **dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a")})
_NUMBER = {
    point: re.compile(
        rf"(?P<sign>[+-]?)(?=\{point}?\d)"
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<gap>[{gap} '’])\d{{3}}(?:(?P=gap)\d{{3}})*)"
        rf"(?:\{point}(?P<fraction>\d*))?(?P<power>[eE][+-]?\d+)?(?P<percent> ?%)?"
    )
    for point, gap in (".,", ",.")
}

Cell = str | float
"""Text, which is empty for a blank, or a number that a workbook stored as a number."""


class Row(NamedTuple):
    """The cells on one line of the file. Lines count from 1."""

    line: int
    cells: list[Cell]

    @property
    def filled(self) -> list[Cell]:
        """The cells that are not blank."""
        return [cell for cell in self.cells if cell != ""]


def parse(cell: Cell, decimal: str) -> float | None:
    """The number in a cell, given its decimal mark, or None."""
    if isinstance(cell, float):
        return cell
    if not (match := _NUMBER[decimal].fullmatch(cell)):
        return None
    whole = match["whole"].replace(match["gap"] or " ", "")
    value = float(f"{match['sign']}{whole}.{match['fraction'] or 0}{match['power'] or ''}")
    return value / 100 if match["percent"] else value


def is_numeric(cell: Cell) -> bool:
    """Whether a cell holds a number, with either decimal mark."""
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def as_text(cell: Cell) -> str:
    """A cell as a label."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def counts_up(cells: Sequence[Cell], *firsts: int) -> bool:
    """Whether the cells are row numbers that begin at one of `firsts`."""
    numbers = list(map(as_text, cells))
    return any(numbers == [str(first + k) for k in range(len(cells))] for first in firsts)


def value_columns(rows: Sequence[Row]) -> list[int]:
    """The columns that are at least half numbers. The others hold labels or notes."""
    columns = enumerate(zip(*(row.cells for row in rows), strict=True))
    return [k for k, cells in columns if 2 * sum(map(is_numeric, cells)) >= len(cells)]


def words(heading: str) -> list[str]:
    """The words of a heading, in lower case: age and start in AgeStart or in age_start."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower())


def _trim(cell: Cell) -> Cell:
    if isinstance(cell, float):
        return cell
    return " ".join(unicodedata.normalize("NFC", cell).translate(_CLEAN).split())


def tidy(rows: Iterable[Row]) -> list[Row]:
    """Trim each cell, and drop blank lines and comments."""
    trimmed = (Row(line, list(map(_trim, cells))) for line, cells in rows)
    return [row for row in trimmed if row.filled and not re.match("#( |$)", as_text(row.cells[0]))]


def count_numbers(rows: Sequence[Row]) -> int:
    """The numbers in rows of two cells or more."""
    return sum(sum(map(is_numeric, row.cells)) for row in rows if len(row.filled) > 1)
