"""A fit as a table and as a picture."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from agemodels._display.style import new_axes
from agemodels._display.text_table import TextTable
from agemodels._language.forms import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def estimates_table(
    rows: list[tuple[str, float, float, float]], noise: str, log_likelihood: float, aic: float,
    problems: list[str],
) -> TextTable:  # fmt: skip
    """Each row has a name, an estimate and the two ends of its interval."""
    cells = []
    for name, *numbers in rows:
        estimate, low, high = (_rounded(x, numbers[2] - numbers[1]) for x in numbers)
        cells.append((name, estimate, f"{low} to {high}"))
    caption = f"{noise.capitalize()} noise: log-likelihood {log_likelihood:.1f}, AIC {aic:.1f}."
    caption = " ".join([caption, *(f"Warning: {problem}" for problem in problems)])
    return TextTable(("parameter", "estimate", "95% interval"), cells, caption)


def _rounded(value: float, width: float) -> str:
    """With the digits that an interval of this `width` supports, and at least two."""
    digits = 2
    if 0 < width < abs(value) * 10 < math.inf:
        digits = max(digits + math.floor(math.log10(abs(value))) - math.floor(math.log10(width)), 2)
    text = f"{value:#.{digits}g}" if value else "0"
    return f"{float(text):.0f}" if 10 ** (digits - 1) <= abs(float(text)) < 1e6 else text


def plot_fit(
    given: Any, observed: Array, expected: Array, band: tuple[Array, Array], t: Any, ax: Axes | None
) -> Axes:
    """Time runs down the rows of a pandas object as `given`, or else along the longest axis."""
    is_pandas = hasattr(given, "iloc")
    label = "observation" if t is None else "time"
    if t is None and is_pandas:
        index = given.index
        t, label = getattr(index, "to_timestamp", lambda: index)(), index.name or label
    length = max(observed.shape) if t is None else len(t)
    if length not in observed.shape:
        raise ValueError(f"t has {length} times, but observed has the shape {observed.shape}.")
    t, axis = np.arange(length) if t is None else np.asarray(t), observed.shape.index(length)
    series = [np.moveaxis(x, axis, -1).reshape(-1, length) for x in (observed, expected, *band)]
    names = getattr(given, "columns", [f"series {k}" for k in range(len(series[0]))])
    ax, alone = new_axes(ax), len(names) == 1
    for name, points, curve, low, high in zip(names, *series, strict=True):
        colour = ax.plot(t, curve, label="fitted" if alone else str(name))[0].get_color()
        ax.fill_between(t, low, high, color=colour, alpha=0.2, lw=0, label="95% band" * alone)
        ax.plot(t, points, "o", color="black" if alone else colour, ms=4, label="observed" * alone)
    ax.set_xlabel(label)
    ax.legend()
    return ax
