"""Pictures of a spectrum and of a bifurcation diagram."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from agemodels._display import style
from agemodels._language.forms import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKS = {"transcritical": ("o", "transcritical"), "fold": ("s", "fold"), "hopf": ("D", "Hopf")}


def spectrum(roots: np.ndarray, growing: np.ndarray, abscissa: float, ax: Axes | None) -> Axes:
    """Mark `roots`, and among them the `growing` ones. Shade beyond `abscissa`."""
    ax = style.new_axes(ax)
    ax.axvline(0, color=style.GREY, linewidth=1)
    for chosen, colour, marker, label in (
        (growing, style.VERMILION, "D", "growing"),
        (roots[len(growing) :], style.BLUE, "o", "not growing"),
    ):
        if chosen.size:
            ax.scatter(chosen.real, chosen.imag, c=colour, marker=marker, label=label, zorder=3)
    left, right = ax.get_xlim()
    if abscissa > -np.inf:
        left = min(left, abscissa - (right - abscissa) / 10)
        ax.axvspan(left, abscissa, color="0.88", label="out of reach")
        ax.set_xlim(left, right)
    ax.set(xlabel="real part: growth rate", ylabel="imaginary part: angular frequency")
    ax.legend()
    return ax


def diagram(
    branches: Sequence[tuple[Array, Array, np.ndarray]],
    points: Sequence[tuple[str, float, float]],
    parameter: str,
    quantity: str,
    ax: Axes | None,
) -> Axes:
    """Draw `branches`, each (values, heights, stable), and mark `points` (kind, value, height)."""
    ax = style.new_axes(ax)
    for values, heights, stability in branches:
        start = 0
        # Stability changes only at a bifurcation point, which itself counts as unstable.
        for stable, segments in itertools.groupby(stability[:-1] | stability[1:]):
            part = slice(start, (start := start + len(list(segments))) + 1)
            look = ("stable", style.BLUE, "-") if stable else ("unstable", style.VERMILION, "--")
            ax.plot(values[part], heights[part], look[2], color=look[1], label=look[0])
    for kind, *where in points:
        marker, label = _MARKS[kind]
        ax.plot(*where, marker=marker, linestyle="none", color=style.BLACK, label=label)
    ax.set_xlabel(parameter, parse_math=False)
    ax.set_ylabel(f"{quantity} at equilibrium", parse_math=False)
    handles = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    ax.legend(handles.values(), handles.keys())
    return ax
