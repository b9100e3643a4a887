"""A CSV, TSV or xlsx file as rows of cells, however it was saved."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

from agemodels._data.blocks import TOTAL, names_of, possible_blocks, stacked, table_alone
from agemodels._data.cells import (
    Cell,
    Row,
    as_text,
    count_numbers,
    counts_up,
    is_numeric,
    parse,
    tidy,
)
from agemodels._data.workbook import read_sheets, uncomputed_formulas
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
_MOST_BLOCKS_LISTED = 12


class Sheet:
    """One block of a file. See `Table.read` for the arguments.

    Attributes
    ----------
    rows : list of Row
        All of one length, without blanks, titles, units, totals and notes.
    skipped : list of Row
        Those that `skip` left out, with the same columns.
    whole : list of Row
        Every row of the file, with its titles and notes.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        sheet: str | int | None,
        block: str | int | None,
        skip: int | Iterable[int],
        where: Mapping[str, Any] | None,
        decimal: str | None,
        encoding: str | None,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be the name of a file, not a {type(path).__name__}.")
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
        if not isinstance(where, Mapping | None):
            raise TypeError(
                f"where must map headings to values, as {{'Year': 2020}}, not {where!r}."
            )
        self.skip = list(skip) if isinstance(skip, Iterable) else [skip]
        if not all(isinstance(line, Integral) and line > 0 for line in self.skip):
            raise ValueError(f"skip must list numbers of lines, counted from 1, not {skip!r}.")
        self.path, self.decimal, self.separator = Path(path).expanduser(), decimal, ""
        self.where: dict[Any, Any] = dict(where or {})
        self.block = block
        self._formulas: Counter[int] = Counter()
        self.whole = self._read(sheet, encoding)
        self._refuse_lost_formulas()
        chosen = self.whole if block is None or not self.whole else self._chosen_block(block)
        rows = table_alone([row for row in chosen if row.line not in self.skip])
        if not count_numbers(rows):
            raise self.fault(
                "found no table of numbers. It needs two columns or more, separated by commas, "
                "semicolons or tabs."
            )
        # where= picks its rows from the whole file, whatever stands between them.
        if block is None and not where and len(blocks := stacked(rows)) > 1:
            raise self.fault(f"a second block of numbers begins.{self.blocks()}", blocks[1][0])
        self._used = sorted({k for row in rows for k, cell in enumerate(row.cells) if cell != ""})
        self.rows = list(map(self._used_cells, rows))
        self.skipped = [self._used_cells(row) for row in chosen if row.line in self.skip]

    def fault(self, problem: str, row: Row | None = None) -> ValueError:
        """An error that names the file and the line."""
        if self._formulas and (row is None or row.line in self._formulas):
            problem += (
                " Formulas that have no stored value count as blank: open the workbook in a "
                "spreadsheet program, and save it."
            )
        return ValueError(f"{self.path.name}{f', line {row.line}' if row else ''}: {problem}")

    def doubt(self, problem: str) -> None:
        """Warn, in the name of the file."""
        warn_of_input(f"{self.path.name}: {problem}")

    def blocks(self) -> str:
        """How to choose a block, to end a message. Empty if there is no choice."""
        if self.block is not None or len(blocks := possible_blocks(self.whole)) < 2:
            return ""
        choices = [
            f"block={k} ({name!r})" if name else f"block={k}"
            for k, name in enumerate(names_of(blocks))
        ]
        listed = ", ".join(choices[:_MOST_BLOCKS_LISTED])
        return f" Choose one of the file's {len(blocks)} blocks, in reading order: {listed}."

    def skipping(self, lines: Iterable[int]) -> str:
        """How to leave out some more lines, to end a message."""
        return f" To go without such rows, pass skip={sorted({*map(int, self.skip), *lines})}."

    def column(self, header: Row, name: str | int) -> int:
        """The position of a column that is given by its heading, or by that position."""
        names = list(map(as_text, header.cells))
        if isinstance(name, int) and 0 <= name < len(names):
            if names[name] and self._used[name] - self._used[0] != name:
                self._doubt_position(name, names)
            return name
        found = [k for k, heading in enumerate(names) if heading == str(name)]
        if len(found) > 1:
            remedy = self.blocks() or f" Give the position of one instead: {found}."
            raise self.fault(f"{len(found)} columns are headed {name!r}.{remedy}")
        if not found:
            raise self.fault(
                unknown_name("column", name, (x or str(k) for k, x in enumerate(names)))
            )
        return found[0]

    def _doubt_position(self, position: int, names: list[str]) -> None:
        is_unique = names.count(names[position]) == 1
        if is_unique or self.blocks():
            self.doubt(
                f"position {position} is the column {names[position]!r}, as empty columns are not "
                f"counted. Give the heading instead.{'' if is_unique else self.blocks()}"
            )

    def select(self, header: Row, rows: list[Row]) -> list[Row]:
        """The rows that `where` asks for, with the cells that it went by left blank."""
        for name, value in self.where.items():
            k = self.column(header, name)
            # pandas writes the year 2020 as 2020.0, if its column has a gap.
            held = [as_text(row.cells[k]).removesuffix(".0") for row in rows]
            wanted = (as_text(value) if isinstance(value, float) else str(value)).removesuffix(".0")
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
                f"one, as in where={self.where | first}."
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

    def _used_cells(self, row: Row) -> Row:
        return Row(row.line, [row.cells[k] if k < len(row.cells) else "" for k in self._used])

    def _chosen_block(self, block: str | int) -> list[Row]:
        blocks = possible_blocks(self.whole)
        names = names_of(blocks)
        if isinstance(block, Integral) and 0 <= block < len(blocks):
            return blocks[block]
        if not block or str(block) not in names:
            raise self.fault(
                unknown_name("block", block, (x or str(k) for k, x in enumerate(names)))
            )
        return blocks[names.index(str(block))]

    def _refuse_lost_formulas(self) -> None:
        """A row of formulas without values would pass for an empty row, or for a note."""
        if not self._formulas:
            return
        kept = [row.line for row in table_alone(self.whole)]
        totals = [row.line for row in self.whole if TOTAL.fullmatch(as_text(row.filled[0]))]
        lost = sorted(self._formulas.keys() - {*kept, *totals, *self.skip})
        # One formula above the table is part of its title.
        lost = [n for n in lost if self._formulas[n] > 1 or n > min(kept, default=0)]
        if lost:
            raise self.fault(
                "this row holds formulas. If it is no part of the table, give its line to skip=.",
                Row(lost[0], []),
            )

    def _read(self, sheet: str | int | None, encoding: str | None) -> list[Row]:
        content = self._content()
        if content.startswith(b"PK\x03\x04"):
            return tidy(self._workbook(content, sheet))
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise self.fault("this is an xls or a locked workbook. Save it as xlsx or CSV.")
        if sheet is not None:
            raise self.fault("this is a text file, which has no sheets. Leave out sheet=.")
        return self._split(self._decode(content, encoding))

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
                return tidy(Row(reader.line_num, list(cells)) for cells in reader)
            except csv.Error as fault:
                raise self.fault(f"{fault}. Look for a quotation mark left open.") from None

        scores = {mark: count_numbers(cut(text[:50_000], mark)) for mark in "\t;|, "}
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
        try:
            pages = read_sheets(content, _MOST_UNPACKED_BYTES)
        except Exception as fault:  # A damaged archive fails in many ways.
            raise self.fault(f"cannot be read as xlsx ({fault}). Save it again.") from None
        names = list(pages)
        if sheet is None:
            names = [name for name in names if count_numbers(pages[name]) > 1] or names[:1]
            if len(names) > 1:
                raise self.fault(f"several sheets hold numbers. Pass sheet=, one of {names}.")
            sheet = names[0]
        elif isinstance(sheet, int) and 0 <= sheet < len(names):
            sheet = names[sheet]
        if str(sheet) not in pages:
            raise self.fault(unknown_name("sheet", sheet, names))
        self._formulas = uncomputed_formulas(content, str(sheet))
        return pages[str(sheet)]
