"""Reading a contact matrix, square or with a line for each pair of groups."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from agemodels._data.blocks import TOTAL, start_of_numbers
from agemodels._data.cells import Row, as_text, counts_up, is_numeric, value_columns, words
from agemodels._data.sheet import Sheet

# Words that tell the two columns of groups apart. The first pair decides in contact_from.
_PERSON_AND_CONTACT = [
    ("from", "to"),
    (
        "participant|part|respondent|contactor|contacter|contacting|ego|source|row",
        "contacts?|con?tactee|contacted|cnt|cont|alter|target|col|column",
    ),
]


def read_contacts(
    path: str | os.PathLike[str],
    *,
    column: str | int | None = None,
    where: Mapping[str, Any] | None = None,
    person: str | int | None = None,
    block: str | int | None = None,
    skip: int | Iterable[int] = (),
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Any:
    """Read a contact matrix from a CSV, TSV or xlsx file.

    Row k, column j is the rate at which one person in group k meets people of group j. Some
    sources publish the transpose: see `check_reciprocity`.

    The file holds the square matrix, or a line for each pair of groups: the person's group, then
    that of their contacts, unless headings such as "to" and "from" say otherwise.

    Parameters
    ----------
    path : str or path
    column, where : optional
        As in `Table.read`, for a file with a line for each pair.
    person : str or int, optional
        In such a file, the heading or the position of the person's own group.
    block, skip, sheet, decimal, encoding : optional
        As in `Table.read`.

    Returns
    -------
    array or DataFrame
        A DataFrame, with its columns in the order of its rows, if the file labels the groups.
    """
    file = Sheet(
        path, sheet=sheet, block=block, skip=skip, where=where, decimal=decimal, encoding=encoding
    )
    if not (found := _from_pairs(file, column, person)):
        if (column, where, person) != (None, None, None):
            raise file.fault(
                "column=, where= and person= are for a file with a line for each pair of groups."
                + file.blocks()
            )
        found = _without_labels(_labels_first(file.rows))
    across, down, rows = found
    file.settle_decimal(cell for row in rows for cell in row.cells)
    height, width = len(rows), len(rows[0].cells)
    if height != width:
        remedy = file.blocks() or (
            " Give one row and one column for each group, or a line for each pair, with the groups "
            "spelt alike in its two columns of labels. skip= leaves out lines, by their numbers."
        )
        raise file.fault(
            f"a contact matrix must be square, but this has {height} rows of {width} numbers."
            + remedy
        )
    matrix = np.array([[file.number(row, j) for j in range(width)] for row in rows])
    for labels in (across, down):
        for label in labels:
            if not label or labels.count(label) > 1:
                raise file.fault(f"duplicate or blank label {label!r}. Give each group its own.")
    keys: list[Callable[[str], str]] = [str, str.casefold, _as_in_r]
    for key in keys:
        position = {key(label): j for j, label in enumerate(across)}
        if sorted(position) == sorted(map(key, down)) and down:
            matrix, across = matrix[:, [position[key(label)] for label in down]], []
            break
    if across and counts_up(down, 1):
        down = []  # R's row numbers
    across, down = _unless_automatic(across), _unless_automatic(down)
    if not (labels := down or across):
        return matrix
    if across and down:
        raise file.fault(
            f"the labels of the rows, {down}, differ from those of the columns, {across}. "
            "Make them the same."
        )
    import pandas as pd  # slow to import

    return pd.DataFrame(matrix, index=labels, columns=labels)


def _from_pairs(
    file: Sheet, column: str | int | None, own: str | int | None
) -> tuple[list[str], list[str], list[Row]] | None:
    """As `_without_labels`, if two columns hold the same labels, each several times."""
    start = next(n for n, row in enumerate(file.rows) if any(map(is_numeric, row.cells)))
    firsts = [row.cells[0] for row in file.rows]
    while start and firsts[start - 1] and firsts[start - 1] in firsts[start:]:
        start -= 1  # a line whose value is mistyped is no header
    header = file.rows[start - 1] if start else Row(0, [""] * len(file.rows[0].cells))
    rows, names = file.rows[start:], list(map(as_text, header.cells))
    numeric = value_columns(rows)
    labels = [{as_text(row.cells[k]) for row in rows} for k in range(len(names))]
    for person, contact in itertools.combinations(range(len(names)), 2):
        groups = labels[person]
        if person in numeric:  # Numbers may agree by chance in a matrix, which is not this tall.
            paired = groups == labels[contact] and len(rows) >= len(groups) ** 2 > len(numeric)
        else:
            paired = len(groups & labels[contact] - {""}) > 1 and len(groups) < len(rows)
        if paired and len(groups) > 1:
            break
    else:
        return None
    if _contact_comes_first(file, header, person, contact, own):
        person, contact = contact, person
    rows = file.select(header, rows)
    file.refuse_several_tables(header, rows, [person, contact])
    holding = [k for k in value_columns(rows) if k not in (person, contact) and (k or names[k])]
    if column is None and len(holding) != 1:
        choices = [names[k] or k for k in holding]
        repeated = names.count(names[person]) > 1 and file.blocks()
        remedy = repeated or f" Pass column=, one of {choices}."
        raise file.fault(f"{len(holding)} columns hold values.{remedy}")
    chosen = holding[0] if column is None else file.column(header, column)
    file.settle_decimal(row.cells[chosen] for row in rows)
    rates: dict[tuple[str, ...], float] = {}
    for row in rows:
        pair = as_text(row.cells[person]), as_text(row.cells[contact])
        if pair in rates:
            raise file.fault(f"the pair {pair} is given twice.{file.blocks() or ' Keep one.'}", row)
        rates[pair] = file.number(row, chosen)
    order = list(dict.fromkeys(label for pair in rates for label in pair))
    order = [group for group in order if not TOTAL.fullmatch(group)]
    for missing in itertools.product(order, order):
        if missing not in rates:
            raise file.fault(f"the pair {missing} is missing. Add it, or mend a misspelt label.")
    return order, order, [Row(0, [rates[k, j] for j in order]) for k in order]


def _contact_comes_first(
    file: Sheet, header: Row, first: int, second: int, own: str | int | None
) -> bool:
    """Whether the person's `own` group is in the `second` of the two columns of groups."""
    names = [as_text(header.cells[k]) or k for k in (first, second)]
    if own is not None:
        if (chosen := file.column(header, own)) not in (first, second):
            raise file.fault(f"person= must be one of the two columns of groups, {names}.")
        return chosen == second

    def says(k: int, pattern: str) -> bool:
        return any(re.fullmatch(pattern, word) for word in words(as_text(header.cells[k])))

    for person, contact in _PERSON_AND_CONTACT:
        in_order = says(first, person) + says(second, contact)
        swapped = says(second, person) + says(first, contact)
        if swapped > in_order:
            file.doubt(
                f"by the headings, {names[1]!r} is the person's group and {names[0]!r} that of "
                "their contacts, and so it was read, though the person usually comes first. Pass "
                f"person={names[1]!r} to confirm it, or person={names[0]!r} for the transpose."
            )
        if swapped != in_order:
            return swapped > in_order
    return False


def _labels_first(rows: list[Row]) -> list[Row]:
    """Move a column of labels to the left, and drop columns of totals, notes and row numbers."""
    start = start_of_numbers(rows)
    columns = [list(map(as_text, cells)) for cells in zip(*(r.cells for r in rows), strict=True)]
    # Headings that are numbers make the header look like the first row of the matrix.
    head = start - 1 if start and not any(TOTAL.fullmatch(c[start]) for c in columns) else start
    kept = [k for k, cells in enumerate(columns) if not (k and TOTAL.fullmatch(cells[head]))]
    texts = [k for k in kept if not any(map(is_numeric, columns[k][start:]))]
    numbers = [k for k in kept if k not in texts]
    headings = {columns[k][head].casefold() for k in numbers}
    matching = [k for k in texts if {x.casefold() for x in columns[k][head + 1 :]} <= headings]
    labels = (matching or [k for k in texts if k == 0])[:1]
    if labels and numbers and not columns[numbers[0]][head] and numbers[0] < labels[0]:
        numbers = numbers[1:]
    return [Row(line, [cells[k] for k in labels + numbers]) for line, cells in rows]


def _without_labels(rows: list[Row]) -> tuple[list[str], list[str], list[Row]]:
    """The labels of the columns and of the rows, empty if there are none, and the numbers."""
    start = start_of_numbers(rows)
    width = max(k + 1 for row in rows[start:] for k, cell in enumerate(row.cells) if cell != "")
    while rows[start + 1 :] and len(rows[start].filled) < width - 1:
        start += 1  # past a title with a year in it
    body = [Row(line, cells[:width]) for line, cells in rows[start:]]
    top, side = list(map(as_text, body[0].cells)), [as_text(row.cells[0]) for row in body[1:]]
    # Labels may be numbers themselves. They then repeat down the side, or make a row too many.
    repeated = sorted(top[1:]) == sorted(side) and not re.search("[.,]", "".join(side))
    counting = top == [str(k) for k in range(width)]
    if side and (
        (repeated and not is_numeric(top[0]))
        or top == [*side, ""]
        or (len(side) == width and (counting or not all(map(is_numeric, top))))
    ):
        header = body.pop(0)
    else:
        header = rows[start - 1] if start else Row(0, [])
    across = list(map(as_text, header.filled))
    down = [as_text(row.cells[0]) for row in body]
    if not any(map(is_numeric, down)) or (
        len(body) == width - 1 and (len(across) >= len(body) or not all(map(is_numeric, down)))
    ):
        body = [Row(line, cells[1:]) for line, cells in body]
    else:
        down = []
    across = across[-len(body) :] if len(across) >= len(body) else []
    return across, down, body


def _unless_automatic(labels: list[str]) -> list[str]:
    """Drop the labels that pandas and R make up: 0, 1, 2, ... and V1, V2, V3, ..."""
    series = (("", 0), ("V", 1), ("X", 1))
    made_up = ([f"{letter}{k + first}" for k in range(len(labels))] for letter, first in series)
    return [] if labels in made_up else labels


def _as_in_r(label: str) -> str:
    """R writes the heading 0-4 as X0.4."""
    return re.sub(r"\W", ".", label).removeprefix("X")
