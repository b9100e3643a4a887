"""Pictures of a run."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

from agemodels._display.style import COLOUR_MAP, new_axes
from agemodels._language.forms import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
