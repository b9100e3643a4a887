"""A CSV, TSV or xlsx file as rows of cells, however it was saved."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import math
import os
import re
import unicodedata
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from agemodels._language.errors import unknown_name, warn_of_input
from agemodels._language.forms import describe_bad

_MOST_BYTES = 50_000_000
_MOST_UNPACKED_BYTES = 10 * _MOST_BYTES
_MARKS = [  # UTF-32 comes first, as its mark begins with that of UTF-16.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_CLEAN = str.maketrans({"\u2212": "-", **dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a")})
TOTAL = re.compile(r"(grand |row |column )?totals?:?|sum|all( ages| groups)?", re.I)
_NOTE = re.compile(r"(sources?|notes?) ?:.*", re.I)
_UNIT = re.compile(
    r"[-–%]?|[(\[].*[)\]]|units?|.*(\bper |/ ?)(unit|day|week|month|year|person|\d).*"
    r"|(in )?(days|weeks|months|years)",
    re.I,
)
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


class Sheet:
    """The rows of a file, all of one length, without blanks, titles, units, totals and notes."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        sheet: str | int | None,
        decimal: str | None,
        encoding: str | None,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be the name of a file, not a {type(path).__name__}.")
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
        self.path, self.decimal, self.separator = Path(path).expanduser(), decimal, ""
        content = self._content()
        if content.startswith(b"PK\x03\x04"):
            rows = _tidy(self._workbook(content, sheet))
        elif content.startswith(b"\xd0\xcf\x11\xe0"):
            raise self.fault("this is an xls or a locked workbook. Save it as xlsx or CSV.")
        elif sheet is not None:
            raise self.fault("this is a text file, which has no sheets. Leave out sheet=.")
        else:
            rows = self._split(self._decode(content, encoding))
        rows = _table_alone(rows)
        if not _count_numbers(rows):
            raise self.fault(
                "found no table of numbers. It needs two columns or more, separated by commas, "
                "semicolons or tabs."
            )
        used = sorted({k for row in rows for k, cell in enumerate(row.cells) if cell != ""})
        self.rows = [
            Row(line, [cells[k] if k < len(cells) else "" for k in used]) for line, cells in rows
        ]

    def fault(self, problem: str, row: Row | None = None) -> ValueError:
        """An error that names the file and the line."""
        return ValueError(f"{self.path.name}{f', line {row.line}' if row else ''}: {problem}")

    def doubt(self, problem: str) -> None:
        """Warn, in the name of the file."""
        warn_of_input(f"{self.path.name}: {problem}")

    def column(self, header: Row, name: str | int) -> int:
        """The position of a column that is given by its heading, or by that position."""
        names = list(map(as_text, header.cells))
        if isinstance(name, int) and 0 <= name < len(names):
            return name
        if names.count(str(name)) > 1:
            raise self.fault(f"two columns are headed {name!r}. Give its position instead.")
        if str(name) not in names:
            raise self.fault(
                unknown_name("column", name, (x or str(k) for k, x in enumerate(names)))
            )
        return names.index(str(name))

    def select(self, header: Row, rows: list[Row], where: Mapping[str, Any] | None) -> list[Row]:
        """The rows that `where` asks for, with the cells that it went by left blank."""
        if not isinstance(where, Mapping | None):
            raise TypeError(
                f"where must map headings to values, as {{'Year': 2020}}, not {where!r}."
            )
        for name, value in (where or {}).items():
            k = self.column(header, name)
            held = [as_text(row.cells[k]) for row in rows]
            wanted = as_text(value) if isinstance(value, float) else str(value)
            if wanted not in held:
                raise self.fault(unknown_name(str(name), wanted, dict.fromkeys(held)))
            kept = itertools.compress(rows, (text == wanted for text in held))
            rows = [Row(line, [*cells[:k], "", *cells[k + 1 :]]) for line, cells in kept]
        return rows

    def refuse_several_tables(self, header: Row, rows: list[Row], keys: Sequence[int]) -> None:
        """If the `keys` columns repeat, name the columns that tell the repeats apart."""

        def count(*columns: int) -> int:
            return len({tuple(row.cells[k] for k in columns) for row in rows})

        entries = count(*keys)
        splitting = [
            k
            for k in range(len(header.cells))
            if k not in keys and 1 < count(k) <= len(rows) / 2 and count(k, *keys) > 1.5 * entries
        ]
        chosen: list[int] = []
        for k in sorted(splitting, key=count):
            if count(k, *chosen, *keys) > count(*chosen, *keys):
                chosen.append(k)
        if chosen:
            first = {as_text(header.cells[k]) or k: as_text(rows[0].cells[k]) for k in chosen}
            raise self.fault(
                f"this holds several tables, one for each {' and '.join(map(str, first))}. Choose "
                f"one, as in where={first}."
            )

    def settle_decimal(self, cells: Iterable[Cell]) -> None:
        """Choose the decimal mark from all the `cells` that are to be numbers."""
        if self.decimal:
            return
        readings = [(cell, parse(cell, "."), parse(cell, ",")) for cell in cells]
        points = [cell for cell, point, comma in readings if comma is None and point is not None]
        commas = [cell for cell, point, comma in readings if point is None and comma is not None]
        if points and commas:
            raise self.fault(
                f"{points[0]!r} and {commas[0]!r} have different decimal marks. Use one throughout."
            )
        self.decimal = "," if commas or (self.separator == ";" and not points) else "."
        if points or commas:
            return
        for cell, point, comma in readings:
            # With no other evidence, 1.234 or 1,234 is a decimal only where that is the custom.
            if point != comma and self.decimal not in str(cell):
                raise self.fault(
                    f"{cell!r} is ambiguous: it is {point:g} with decimal='.' and {comma:g} with "
                    "decimal=','. Pass the one that is meant."
                )

    def number(self, row: Row, column: int) -> float:
        """The number in a cell, which must be finite and not negative."""
        cell = row.cells[column]
        value = parse(cell, self.decimal or ".")
        if cell == "":
            raise self.fault("a value is missing. Fill it in; a blank is not taken as 0.", row)
        if value is None:
            raise self.fault(f"{cell!r} is not a number. Correct it.", row)
        if not 0 <= value < math.inf:
            raise self.fault(f"a value is {describe_bad(value)}. Give 0 or more.", row)
        return value

    def _content(self) -> bytes:
        if (size := self.path.stat().st_size) <= _MOST_BYTES:
            with self.path.open("rb") as file:
                size = len(content := file.read(_MOST_BYTES + 1))  # a pipe declares no size
        if size > _MOST_BYTES:
            raise self.fault("the file is above the limit of 50 MB. Save the table by itself.")
        return content

    def _decode(self, content: bytes, encoding: str | None) -> str:
        known = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
        if known is None and 4 * content.count(0) > len(content):
            known = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
        # Digits are the same in every Windows code page, so a wrong guess can only garble a label.
        for name in [known] if known else ["utf-8", "cp1252", "latin-1"]:
            try:
                text = content.decode(name)
            except UnicodeError:
                continue
            if "\0" not in text:
                return text
        raise self.fault(f"this is not {known or 'plain'} text. Save it as CSV, or pass encoding=.")

    def _split(self, text: str) -> list[Row]:
        """Cut lines into cells, at the separator that uncovers the most numbers."""

        def cut(part: str, separator: str) -> list[Row]:
            lines = io.StringIO(part, newline=None)
            reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
            try:
                return _tidy(Row(reader.line_num, list(cells)) for cells in reader)
            except csv.Error as fault:
                raise self.fault(f"{fault}. Look for a quotation mark left open.") from None

        scores = {mark: _count_numbers(cut(text[:50_000], mark)) for mark in "\t;|, "}
        scores[" "] //= 2  # Spaces also part the words of a title and the thousands of a number.
        self.separator = max(scores, key=lambda mark: scores[mark])
        rows = cut(text, self.separator)
        # A quotation that never ends would swallow the rest of the table.
        if text.count('"') % 2 and cut(text + "\n0", self.separator)[-1].cells != ["0"]:
            raise self.fault("a quotation mark is left open. Close it.")
        # R's write.table gives its row numbers no heading, not even a blank one.
        head, body = rows[:1], rows[1:]
        if (
            body
            and all(len(row.cells) == len(head[0].cells) + 1 for row in body)
            and any(is_numeric(row.cells[-1]) for row in body)
            and not any(map(is_numeric, head[0].cells))
            and (
                len(re.findall(r'(?:^|[\r\n])"\d+"', text)) == len(body)
                or (self.separator != "," and counts_up([row.cells[0] for row in body], 1))
            )
        ):
            head[0].cells.insert(0, "")
        return rows

    def _workbook(self, content: bytes, sheet: str | int | None) -> list[Row]:
        import pandas as pd  # slow to import

        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if sum(part.file_size for part in archive.infolist()) > _MOST_UNPACKED_BYTES:
                    raise ValueError("it unpacks to more than the limit of 500 MB")
            frames = pd.read_excel(
                io.BytesIO(content), None, header=None, dtype=object, na_filter=False
            )
        except Exception as fault:  # A damaged archive fails in many ways.
            raise self.fault(f"cannot be read as xlsx ({fault}). Save it again.") from None
        pages = {
            str(name): [
                Row(line, list(map(_workbook_cell, cells)))
                for line, cells in enumerate(frame.to_numpy().tolist(), start=1)
            ]
            for name, frame in frames.items()
        }
        names = list(pages)
        if sheet is None:
            names = [name for name in names if _count_numbers(pages[name]) > 1] or names[:1]
            if len(names) > 1:
                raise self.fault(f"several sheets hold numbers. Pass sheet=, one of {names}.")
            return pages[names[0]]
        if isinstance(sheet, int) and 0 <= sheet < len(names):
            return pages[names[sheet]]
        if str(sheet) not in pages:
            raise self.fault(unknown_name("sheet", sheet, names))
        return pages[str(sheet)]


def _workbook_cell(value: Any) -> Cell:
    if isinstance(value, float) and math.isnan(value):
        return "#ERROR"  # pandas reads every failed formula as NaN.
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return float(value) if is_number else str(value)


def _trim(cell: Cell) -> Cell:
    if isinstance(cell, float):
        return cell
    return " ".join(unicodedata.normalize("NFC", cell).translate(_CLEAN).split())


def _tidy(rows: Iterable[Row]) -> list[Row]:
    """Trim each cell, and drop blank lines and comments."""
    trimmed = (Row(line, list(map(_trim, cells))) for line, cells in rows)
    return [row for row in trimmed if row.filled and not re.match("#( |$)", as_text(row.cells[0]))]


def _count_numbers(rows: Sequence[Row]) -> int:
    return sum(sum(map(is_numeric, row.cells)) for row in rows if len(row.filled) > 1)


def _is_title(row: Row) -> bool:
    return len(row.filled) == 1 and not re.fullmatch(r"[\W\d]+", as_text(row.filled[0]))


def _is_note(row: Row) -> bool:
    """A row that starts with an age is no note, even if it lacks its value."""
    first = as_text(row.filled[0])
    is_data = any(map(is_numeric, row.cells)) or re.search(r"^\W?\d|\d\+", first)
    return bool(_NOTE.fullmatch(first)) or not is_data


def _table_alone(rows: list[Row]) -> list[Row]:
    """Without the title above it, a row of units, its total and the notes below it."""
    totals = [
        row
        for row in rows
        if TOTAL.fullmatch(as_text(row.filled[0])) and any(map(is_numeric, row.cells))
    ]
    # Many such rows are a table of their own, such as that for both sexes.
    rows = [row for row in rows if len(totals) > 2 or row not in totals]
    while rows and _is_note(rows[-1]):
        rows.pop()
    rows = list(itertools.dropwhile(_is_title, rows))
    for n, row in enumerate(rows[1:3], start=1):
        units = [as_text(cell) for cell in row.cells[1:]]
        if _is_note(row) and any(units) and all(map(_UNIT.fullmatch, units)):
            return rows[:n] + rows[n + 1 :]
    return rows
