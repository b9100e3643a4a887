"""Pictures of a spectrum and of a bifurcation diagram."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from agemodels._analysis.laplace import Complex
from agemodels._display import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from agemodels._model.equilibrium import Equilibrium
    from agemodels._studies.bifurcation import Bifurcation

_MARKS = {"transcritical": ("o", "transcritical"), "fold": ("s", "fold"), "hopf": ("D", "Hopf")}


def spectrum(roots: Complex, growing: Complex, abscissa: float, ax: Axes | None) -> Axes:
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


def diagram(result: Bifurcation, compartment: str | None, ax: Axes | None) -> Axes:
    """Draw the branches of a bifurcation diagram, and mark its points."""

    def height(equilibrium: Equilibrium) -> float:
        return equilibrium._infected if compartment is None else np.sum(equilibrium[compartment])

    ax = style.new_axes(ax)
    for branch in result.branches:
        heights, start = [height(equilibrium) for equilibrium in branch.equilibria], 0
        # Stability changes only at a bifurcation point, which itself counts as unstable.
        for stable, segments in itertools.groupby(branch.stable[:-1] | branch.stable[1:]):
            part = slice(start, (start := start + len(list(segments))) + 1)
            look = ("stable", style.BLUE, "-") if stable else ("unstable", style.VERMILION, "--")
            ax.plot(branch.values[part], heights[part], look[2], color=look[1], label=look[0])
    for point in result.points:
        marker, label = _MARKS[point.kind]
        where = point.value, height(point.equilibrium)
        ax.plot(*where, marker=marker, linestyle="none", color=style.BLACK, label=label)
    ax.set_xlabel(result.name, parse_math=False)
    ax.set_ylabel(f"{compartment or 'infected'} at equilibrium", parse_math=False)
    handles = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    ax.legend(handles.values(), handles.keys())
    return ax
