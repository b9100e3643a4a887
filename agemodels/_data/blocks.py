"""Telling the blocks of numbers in a file from each other, and from the text around them."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable

from agemodels._data.cells import Row, as_text, is_numeric

TOTAL = re.compile(r"(grand |row |column )?totals?:?|sum|all( ages| groups)?", re.I)
_NOTE = re.compile(r"(sources?|notes?) ?:.*", re.I)
_UNIT = re.compile(
    r"[-–%]?|[(\[].*[)\]]|units?|.*(\bper |/ ?)(unit|day|week|month|year|person|\d).*"
    r"|(in )?(days|weeks|months|years)",
    re.I,
)
_YEARS = re.compile(r"(19|20)\d\d([-–/]\d+)?")
_MISSING = re.compile(r"n/?a|nan|null|none|[.:?–-]+|#.+", re.I)


def _is_title(row: Row) -> bool:
    return len(row.filled) == 1 and not re.fullmatch(r"[\W\d]+", as_text(row.filled[0]))


def _is_note(row: Row) -> bool:
    """A row that starts with an age is no note, even if it lacks its value."""
    first = as_text(row.filled[0])
    is_data = any(map(is_numeric, row.cells)) or re.search(r"^\W?\d|\d\+", first)
    return bool(_NOTE.fullmatch(first)) or not is_data


def table_alone(rows: list[Row]) -> list[Row]:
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


def _is_heading(row: Row) -> bool:
    """Words alone. A group's name followed by NA is a row of data."""
    missing = row.filled[1:] and all(_MISSING.fullmatch(as_text(x)) for x in row.filled[1:])
    return _is_note(row) and not missing


def _alike(above: Row, below: Row) -> bool:
    """Whether two rows are as two lines of one table, and not as those of a title."""

    def is_data(row: Row) -> bool:
        figures = [x for x in row.filled if is_numeric(x) or re.match(r"\W?\d", as_text(x))]
        return len(figures) > 1 or len(row.filled) > 2

    def shape(row: Row) -> list[bool]:
        return list(map(is_numeric, row.filled[1:]))

    return is_data(above) and is_data(below) and shape(above) == shape(below) and any(shape(above))


def start_of_numbers(rows: list[Row]) -> int:
    """The first row of the first block that has numbers, which may be its headings."""
    pairs = enumerate(itertools.pairwise(rows))
    start = next((n for n, pair in pairs if _alike(*pair)), len(rows) - 1)
    while start and any(map(is_numeric, rows[start - 1].cells)):
        start -= 1
    return start


def _cut(rows: list[Row], parted: Callable[[list[Row], Row], bool]) -> list[list[Row]]:
    """Start a new block where a row is `parted` from the block above. Each holds a table."""
    blocks: list[list[Row]] = [[]]
    has_table = False
    for row in rows:
        if has_table and parted(blocks[-1], row):
            blocks.append([])
            has_table = False
        has_table = has_table or bool(blocks[-1] and _alike(blocks[-1][-1], row))
        blocks[-1].append(row)
    if not has_table and len(blocks) > 1:
        blocks[-2:] = [blocks[-2] + blocks[-1]]
    return blocks


def stacked(rows: list[Row]) -> list[list[Row]]:
    """The blocks that have a line of text between them, and so cannot be one table."""
    blocks = _cut(rows, lambda _, row: _is_heading(row))
    for above, below in itertools.pairwise(blocks):
        # A year alone is a number, but it is the title of what follows.
        if _YEARS.fullmatch(",".join(map(as_text, above[-1].filled))):
            below.insert(0, above.pop())
    return blocks


def possible_blocks(rows: list[Row]) -> list[list[Row]]:
    """Also those parted by an empty line or column, or by a repeat of numeric headings."""

    def parted(block: list[Row], row: Row) -> bool:
        repeat = row.cells[1:] == block[0].cells[1:] != block[1].cells[1:]
        return repeat or row.line > block[-1].line + 1

    blocks = stacked(rows)
    if len(blocks) == 1:
        blocks = _cut(rows, parted)
    headings = [row for row in itertools.takewhile(_is_note, rows) if not _is_title(row)]
    return [part for block in blocks for part in _side_by_side(_headed(block, headings))]


def _headed(block: list[Row], headings: list[Row]) -> list[Row]:
    """The block with its titles first, and with the file's `headings` if it has none."""
    text = list(itertools.takewhile(_is_note, block))
    own = [row for row in text if not _is_title(row)]
    return [*filter(_is_title, text), *(own or headings), *block[len(text) :]]


def _side_by_side(rows: list[Row]) -> list[list[Row]]:
    """Cut at empty columns, if each part has ages or labels of its own."""
    body = [row for row in rows if not _is_note(row)]
    used = {k for row in body for k, cell in enumerate(row.cells) if cell != ""}
    starts = sorted(k for k in used if k - 1 not in used)
    ends = sorted(k + 1 for k in used if k + 1 not in used)
    spans = list(zip(starts, ends, strict=True))
    if len(spans) < 2 or any(end - start < 2 for start, end in spans):
        return [rows]
    parts = [[Row(line, cells[start:end]) for line, cells in rows] for start, end in spans]
    parts = [[row for row in part if row.filled] for part in parts]
    firsts = [{row.cells[0] for row in part} - {""} for part in parts]
    is_bare = all(is_numeric(cell) for row in rows for cell in row.filled)
    return parts if is_bare or set.intersection(*firsts) else [rows]


def names_of(blocks: list[list[Row]]) -> list[str]:
    """For each block, the first text above its numbers that no other has, or an empty string."""
    texts = [
        [as_text(x) for row in block[: start_of_numbers(block)] for x in row.filled]
        for block in blocks
    ]
    own = [[x for x in text if sum(x in other for other in texts) == 1] for text in texts]
    # The title of the whole file stands above that of its first block.
    count = max(min(map(len, own)), 1)
    return [names[-count] if names else "" for names in own]
