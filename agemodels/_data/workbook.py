"""The sheets of an xlsx workbook, as rows of cells."""

from __future__ import annotations

import io
import math
import zipfile
from collections import Counter
from typing import Any

from agemodels._data.cells import Cell, Row


def read_sheets(content: bytes, most_bytes: int) -> dict[str, list[Row]]:
    """Each sheet by its name, unless the whole unpacks to more than `most_bytes`."""
    import pandas as pd  # slow to import

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > most_bytes:
            raise ValueError(f"it unpacks to more than the limit of {most_bytes / 1e6:g} MB")
    frames = pd.read_excel(io.BytesIO(content), None, header=None, dtype=object, na_filter=False)
    return {
        str(name): [
            Row(line, list(map(_cell, cells)))
            for line, cells in enumerate(frame.to_numpy().tolist(), start=1)
        ]
        for name, frame in frames.items()
    }


def _cell(value: Any) -> Cell:
    if isinstance(value, float) and math.isnan(value):
        return "#ERROR"  # pandas reads every failed formula as NaN.
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return float(value) if is_number else str(value)


def uncomputed_formulas(content: bytes, sheet: str) -> Counter[int]:
    """By line, the formulas with no stored value, which pandas takes as blank."""
    import openpyxl  # slow to import

    def cells(stored: bool) -> list[Any]:
        page = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=stored)[sheet]
        page.reset_dimensions()  # Some programs declare too few rows.
        return [cell for row in page.iter_rows() for cell in row]

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return Counter()  # another format, for which pandas has found a reader
    return Counter(
        written.row
        for written, stored in zip(cells(False), cells(True), strict=True)
        # A formula that gave the empty string has the type "str".
        if written.data_type == "f" and stored.value is None and stored.data_type == "n"
    )
