"""Pictures of a spectrum and of a bifurcation diagram."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from agemodels._display import style
from agemodels._language.forms import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKS = {"transcritical": ("o", "transcritical"), "fold": ("s", "fold"), "hopf": ("D", "Hopf")}
_BRANCH_COLOURS = (style.BLACK, style.GREEN, style.PURPLE, style.ORANGE, style.SKY)


class Mark(NamedTuple):
    """A bifurcation point at a `place`, (value, height), on the branch that `branch` describes."""

    kind: str
    place: tuple[float, float]
    branch: str
    changes_stability: bool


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
    points: Sequence[Mark],
    parameter: str,
    quantity: str,
    ax: Axes | None,
) -> Axes:
    """Draw `branches`, each (values, heights, stable), and mark `points`."""
    ax = style.new_axes(ax)
    for values, heights, stability in branches:
        start = 0
        # Stability changes only at a bifurcation point, which itself counts as unstable.
        for stable, segments in itertools.groupby(stability[:-1] | stability[1:]):
            part = slice(start, (start := start + len(list(segments))) + 1)
            look = ("stable", style.BLUE, "-") if stable else ("unstable", style.VERMILION, "--")
            # Where branches coincide, as at 0, the stable one must show.
            options: dict[str, Any] = {
                "color": look[1],
                "label": look[0],
                "zorder": 2 if stable else 1.9,
            }
            ax.plot(values[part], heights[part], look[2], **options)
    described = dict.fromkeys(point.branch for point in points)
    colours = dict(zip(described, itertools.cycle(_BRANCH_COLOURS), strict=False))
    for kind, place, branch, changes_stability in points:
        marker, name = _MARKS[kind]
        ax.plot(
            *place,
            marker=marker,
            linestyle="none",
            color=colours[branch],
            markerfacecolor=colours[branch] if changes_stability else "white",
            label=f"{name}, {branch}{'' if changes_stability else ' (stays unstable)'}",
        )
    ax.set_xlabel(parameter, parse_math=False)
    ax.set_ylabel(f"{quantity} at equilibrium", parse_math=False)
    handles = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    legend = ax.legend(handles.values(), handles.keys(), fontsize="small")
    for text in legend.get_texts():
        text.set_parse_math(False)  # Compartments may have any name.
    return ax
