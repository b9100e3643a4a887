"""Numbers and tables as text that is the same on every machine.

Stored notebooks are compared with fresh runs character by character. So results get few digits,
and an error at the level of round-off is reported by its bound, never by its own digits.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from agemodels._display.text_table import TextTable
from agemodels.checks._claim import TINTS
from agemodels.checks._outcome import passes


def number(value: complex, digits: int = 4, *, zero: float = 0.0) -> str:
    """`value` to a few significant digits; "0" if it is no larger than `zero`."""
    value = complex(value)
    if abs(value.imag) > max(zero, 1e-9 * abs(value)):
        sign = "+" if value.imag > 0 else "-"
        return f"{number(value.real, digits, zero=zero)} {sign} {number(abs(value.imag), digits)}i"
    if abs(value.real) <= zero:
        return "0"
    # Rounding twice settles ties: 0.125 with round-off on either side gives the same text.
    rounded = float(f"{float(f'{value.real:.{digits + 4}g}'):.{digits}g}")
    if 1e-4 <= abs(rounded) < 1e6:
        return np.format_float_positional(rounded, trim="-")
    return np.format_float_scientific(rounded, trim="-", exp_digits=1).replace("e+", "e")


def numbers(values: ArrayLike, digits: int = 4, *, zero: float = 0.0) -> str:
    """One number, or several in parentheses."""
    flat = np.ravel(values)
    text = ", ".join(number(value, digits, zero=zero) for value in flat)
    return text if flat.size == 1 else f"({text})"


def within(error: float, tolerance: float) -> str:
    """The tolerance if the error meets it, otherwise the error too."""
    if passes(error, tolerance):
        return f"within {number(tolerance, 2)}"
    return f"off by {number(error, 2)} where {number(tolerance, 2)} is allowed"


def table(
    headings: Sequence[str], rows: Iterable[Sequence[object]], caption: str = "", digits: int = 4
) -> TextTable:
    """A table for a notebook. Cells are text, numbers or arrays."""

    def cell(value: object) -> str:
        return value if isinstance(value, str) else numbers(np.asarray(value), digits)

    return TextTable(headings, [[cell(value) for value in row] for row in rows], caption)


def assumptions(rows: Iterable[tuple[str, bool | np.bool_, str]]) -> TextTable:
    """The paper's assumptions, each as (label, whether these parameters meet it, what it asks)."""
    return TextTable(
        ("assumption", "here", "what it asks, and what was found"),
        [(label, "met" if passes(met) else "not met", note) for label, met, note in rows],
        tints={"met": TINTS["holds"], "not met": TINTS["not reproduced"]},
    )
