"""Figures that several papers need. Each draws on `ax`, or on a new figure, and returns the Axes.

They take arrays, so the paper decides what is computed. `unit` is its unit of time, singular.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from agemodels._display.style import BLACK, COLOUR_MAP, COLOURS, GREY, VERMILION, new_axes
from agemodels.checks._stability import Approach

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Curves = Sequence[tuple[ArrayLike, ArrayLike]]


def legend_above(ax: Axes, columns: int = 3) -> None:
    """Put the legend over the plot, where no parameter value can move data under it."""
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize="small"
    )


def plot_threshold(
    values: ArrayLike,
    r0: ArrayLike,
    endemic: ArrayLike,
    *,
    xlabel: str,
    ylabel: str,
    here: float | None = None,
    stable: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """The equilibria against a parameter, for a forward bifurcation at R0 = 1.

    `endemic` is the endemic level at each of `values`, 0 or NaN where there is none; `here` is
    the value in use. The line styles show stability as the threshold theorems state it; pass
    `stable=False` if they do not cover the endemic branch.
    """
    ax = new_axes(ax)
    x, excess, level = (np.asarray(v, dtype=float) for v in (values, r0, endemic))
    excess = excess - 1
    # Each crossing becomes a point of its own, so that the branches meet.
    k = np.flatnonzero(excess[:-1] * excess[1:] < 0)
    crossings = x[k] - excess[k] * (x[k + 1] - x[k]) / (excess[k + 1] - excess[k])
    x = np.insert(x, k + 1, crossings)
    excess, level = np.insert(excess, k + 1, 0.0), np.insert(np.nan_to_num(level), k + 1, 0.0)
    for shown, y, style, colour, label in (
        (excess <= 0, 0 * x, "-", COLOURS[0], "disease-free, stable"),
        (excess >= 0, 0 * x, "--", COLOURS[0], "disease-free, unstable"),
        (excess >= 0, level, "-", VERMILION, "endemic, stable" if stable else "endemic"),
    ):
        if shown.any():
            ax.plot(x, np.where(shown, y, np.nan), style, color=colour, linewidth=2, label=label)
    if np.any(excess == 0):
        ax.plot(x[excess == 0], level[excess == 0], "o", color=BLACK, label="$R_0 = 1$")
    if here is not None:
        ax.axvline(here, color=GREY, linestyle=":", label="value in use")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    legend_above(ax)
    return ax


def plot_spectrum(
    roots: Mapping[str, ArrayLike],
    *,
    unit: str,
    linear_within: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Labelled sets of characteristic roots, with the unstable half-plane shaded.

    With `linear_within`, both axes are logarithmic beyond that distance from zero.
    """
    ax = new_axes(ax)
    for k, (label, values) in enumerate(roots.items()):
        z = np.ravel(values).astype(complex)
        z = np.concatenate([z, z.conj()])
        colour, marker = COLOURS[k % len(COLOURS)], "os^Dv"[k % 5]
        ax.plot(z.real, z.imag, marker, color=colour, fillstyle="none", markersize=8, label=label)
    ax.axvline(0, color=BLACK, linewidth=0.8)
    scale = ""
    if linear_within is not None:
        ax.set_xscale("symlog", linthresh=linear_within)
        ax.set_yscale("symlog", linthresh=linear_within)
        scale = ", symmetric log scale"
    ax.margins(0.1)
    if linear_within is not None and ax.get_ylim()[1] < linear_within:
        ax.set_ylim(-linear_within, linear_within)  # or the axis has no round number to mark
    left, right = ax.get_xlim()
    right = max(right, linear_within or -0.1 * left)
    ax.axvspan(0, right, color=VERMILION, alpha=0.08, linewidth=0, label="unstable half-plane")
    ax.set(
        xlim=(left, right), xlabel=f"Re λ (per {unit}{scale})", ylabel=f"Im λ (per {unit}{scale})"
    )
    legend_above(ax, 2)
    return ax


def plot_density(
    t: ArrayLike,
    ages: ArrayLike,
    density: ArrayLike,
    *,
    label: str,
    unit: str,
    age: str = "age",
    decades: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A (time, age) density as a heat map; logarithmic over that many `decades` if given."""
    from matplotlib.colors import LogNorm

    ax = new_axes(ax)
    density, norm = np.asarray(density, dtype=float).T, None
    if decades is not None and (peak := density.max()) > 0:
        norm = LogNorm(peak * 10.0**-decades, peak)
        density = np.maximum(density, peak * 10.0**-decades)
    t, ages = np.asarray(t), np.asarray(ages)
    mesh = ax.pcolormesh(t, ages, density, cmap=COLOUR_MAP, norm=norm, shading="nearest")
    ax.figure.colorbar(mesh, ax=ax, label=label, extend="neither" if norm is None else "min")
    ax.set(xlim=(t[0], t[-1]), ylim=(ages[0], ages[-1]))
    ax.set(xlabel=f"time ({unit}s)", ylabel=f"{age} ({unit}s)")
    ax.grid(False)
    return ax


def plot_functionals(
    functionals: Mapping[str, Curves],
    *,
    unit: str,
    ylabel: str = "functional / its initial value",
    log_time: bool = False,
    decades: float | None = 8,
    ax: Axes | None = None,
) -> Axes:
    """Labelled functionals, each along several (times, values) runs, relative to their start.

    `decades=None` gives a linear axis, on which a small rise shows best.
    """
    ax = new_axes(ax)
    for k, (label, curves) in enumerate(functionals.items()):
        colour, style = COLOURS[k % len(COLOURS)], ("-", "--", ":")[k % 3]
        for j, (t, curve) in enumerate(curves):
            values = np.asarray(curve, dtype=float)
            ax.plot(t, values / values[0], style, color=colour, label=None if j else label)
    _decay_axes(ax, unit, ylabel, log_time, decades)
    return ax


def plot_convergence(
    paths: Approach, *, target: str, unit: str, log_time: bool = True, ax: Axes | None = None
) -> Axes:
    """The distance of each run of `approach` from the equilibrium called `target`.

    Runs that arrive are drawn against the tolerance. Those at or near R0 = 1, which are judged by
    their trend, are drawn against the slope of 1/t.
    """
    ax = new_axes(ax)
    for k, (t, distance) in enumerate(paths.curves):
        ax.plot(t, distance, "-", color=COLOURS[0], alpha=0.7, label=None if k else "one run")
    outcomes = zip(paths.curves, paths.outcomes, strict=True)
    if closing := [(t[-1], gaps[-1]) for (t, gaps), outcome in outcomes if outcome == "closing"]:
        end, gap = max(closing, key=lambda point: point[1])
        times = np.geomspace(end / 30, end, 20)
        ax.plot(times, 2 * gap * end / times, "--", color=GREY, label="slope of 1/t")
    if set(paths.outcomes) & {"arrived", "astray"} and not closing:
        ax.axhline(paths.tolerance, color=GREY, linestyle=":", label="tolerance")
    decades = 2 - np.log10(paths.tolerance)
    _decay_axes(ax, unit, f"relative distance from {target}", log_time, decades)
    return ax


def _decay_axes(ax: Axes, unit: str, ylabel: str, log_time: bool, decades: float | None) -> None:
    if log_time:
        ax.set_xscale("log", nonpositive="mask")
    if decades is not None:
        ax.set_yscale("log", nonpositive="mask")
        ax.set_ylim(max(ax.get_ylim()[0], 10.0**-decades), 2 * ax.dataLim.y1)
    ax.set(xlabel=f"time ({unit}s)", ylabel=ylabel)
    legend_above(ax)
