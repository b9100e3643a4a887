"""Pictures of a run."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from agemodels._display.style import COLOUR_MAP, COLOURS, GREY, new_axes
from agemodels._language.forms import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RUNS_DRAWN = 5  # more would hide each other


def _text(name: object) -> str:
    """A label that Matplotlib neither reads as mathematics nor hides for its underscore."""
    text = str(name).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def plot_sizes(
    t: Array, sizes: Mapping[str, Array], groups: Sequence[Hashable] | None, ax: Axes | None
) -> Axes:
    """A line for each compartment, or for each group of a single compartment."""
    if groups is None:
        lines = sizes
    elif len(sizes) == 1:
        lines = {f"{c}, {g}": sizes[c][:, k] for c in sizes for k, g in enumerate(groups)}
    else:
        lines = {name: values.sum(axis=-1) for name, values in sizes.items()}
    ax = new_axes(ax)
    for label, values in lines.items():
        ax.plot(t, values, label=_text(label))
    ax.set(xlabel="time", ylabel="size")
    if len(lines) <= 24:
        ax.legend(frameon=False, ncols=1 + (len(lines) - 1) // 8)
    return ax


def plot_samples(
    t: Array, sizes: Mapping[str, np.ndarray], solution: Mapping[str, Array], ax: Axes | None
) -> Axes:
    """For each compartment, `sizes` (run, time[, group]) and the `solution` (time[, group])."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    ax, keys = new_axes(ax), []
    thin: dict[str, Any] = {"linewidth": 0.7, "alpha": 0.7, "linestyle": "-"}
    thick: dict[str, Any] = {"linewidth": 2.2, "linestyle": "--"}
    for k, (name, values) in enumerate(sizes.items()):
        colour = COLOURS[k % len(COLOURS)]
        totals = values.reshape(len(values), len(t), -1).sum(axis=-1)
        low, high = np.quantile(totals, [0.05, 0.95], axis=0)
        ax.fill_between(t, low, high, color=colour, alpha=0.15, linewidth=0)
        ax.plot(t, totals[:_RUNS_DRAWN].T, color=colour, **thin)
        expected = solution[name].reshape(len(t), -1).sum(axis=-1)
        ax.plot(t, expected, color=colour, label=_text(name), **thick)
        keys.append(Line2D([], [], color=colour, linewidth=2.2, label=_text(name)))
    kinds = [
        Line2D([], [], color=GREY, label="single runs", **thin),
        Patch(color=GREY, alpha=0.15, linewidth=0, label="90% of runs"),
        Line2D([], [], color=GREY, label="deterministic", **thick),
    ]
    ax.set(xlabel="time", ylabel="people")
    ax.legend(handles=[*keys, *kinds], frameon=False, ncols=1 + len(keys) // 8)
    return ax


def plot_density(
    t: Array, ages: Array, density: Array, name: str, age_is_kept: bool, ax: Axes | None
) -> Axes:
    """Time runs across and age up, so that a cohort moves along a diagonal."""
    ax = new_axes(ax)
    mesh = ax.pcolormesh(t, ages, density.T, cmap=COLOUR_MAP, shading="nearest", vmin=0)
    mesh.set_rasterized(True)
    ax.figure.colorbar(mesh, ax=ax, label=f"density of {_text(name)} per unit of age")
    ax.set(xlabel="time", ylabel="age" if age_is_kept else f"time since entering {_text(name)}")
    ax.set(xlim=(t[0], t[-1] or None), ylim=(ages[0], ages[-1] or None))
    ax.grid(False)
    return ax
