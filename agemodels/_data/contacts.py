"""Contact matrices: reading one, and checking it against the sizes of the groups."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from agemodels._data.sheet import Row, Sheet, as_text, is_numeric
from agemodels._language.forms import Array, non_negative
from agemodels._language.groups import Groups, is_matrix


def read_contacts(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Any:
    """Read a square contact matrix from a CSV, TSV or xlsx file.

    Row k, column j is the rate at which one person in group k meets people of group j. Some
    sources publish the transpose: see `check_reciprocity`.

    Parameters
    ----------
    path : str or path
    sheet, decimal, encoding : optional
        As in `Table.read`.

    Returns
    -------
    array or DataFrame
        A DataFrame, with its columns in the order of its rows, if the file labels the groups.
    """
    file = Sheet(path, sheet, decimal, encoding)
    across, down, rows = _without_labels(file)
    file.settle_decimal(cell for row in rows for cell in row.cells)
    matrix = np.array([[file.number(row, j) for j in range(len(row.cells))] for row in rows])
    if matrix.shape[0] != matrix.shape[1]:
        raise file.fault(
            f"a contact matrix must be square, but this has {len(matrix)} rows of "
            f"{matrix.shape[1]} numbers. Give one row and one column for each group."
        )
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


def _without_labels(file: Sheet) -> tuple[list[str], list[str], list[Row]]:
    """The labels of the columns and of the rows, empty if there are none, and the numbers."""
    rows = file.rows
    start = len(rows) - 1
    while start and any(map(is_numeric, rows[start - 1].cells)):
        start -= 1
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


def check_reciprocity(contact: Any, sizes: Any, tolerance: float = 0.25) -> float:
    """Check that group k meets group j about as often, in total, as j meets k.

    With totals T[k, j] = sizes[k] · contact[k][j], the imbalance is Σ|T − Tᵀ| / Σ(T + Tᵀ) over the
    pairs of different groups: 0 for a reciprocal matrix, and at most 1.

    Parameters
    ----------
    contact : matrix
    sizes : sequence of float
        The people in each group. pandas objects and mappings are matched by label.
    tolerance : float
        The largest imbalance to accept. Surveys are never exactly reciprocal.

    Returns
    -------
    float
        The imbalance.

    Raises
    ------
    ValueError
        If the imbalance is above `tolerance`, or more than a tenth above that of the transpose.
    """
    if not is_matrix(contact):
        raise TypeError("contact must be a matrix, with a row and a column for each group.")
    groups = Groups(len(contact))
    matrix = groups.numbers(contact, "the contact matrix")
    people = np.array(
        [non_negative(size, "a group's size") for size in groups.spread(sizes, "sizes")]
    )
    given, transposed = _imbalance(people[:, None] * matrix), _imbalance(people[:, None] * matrix.T)
    if given > max(1.1 * transposed, 1e-9):
        raise ValueError(
            f"the contact matrix looks transposed: its imbalance is {given:.2g}, against "
            f"{transposed:.2g} for its transpose. Row k must hold the contacts of one person in "
            "group k: use contact.T."
        )
    if given > non_negative(tolerance, "tolerance"):
        raise ValueError(
            f"the contact matrix is not reciprocal: its imbalance is {given:.2g} (transposed, "
            f"{transposed:.2g}), above the tolerance of {tolerance:g}. Check that the sizes are "
            "those of its groups, in the same order."
        )
    return given


def _imbalance(totals: Array) -> float:
    between = 2 * np.sum(totals - np.diag(np.diag(totals)))
    return float(np.abs(totals - totals.T).sum() / between) if between else 0.0
