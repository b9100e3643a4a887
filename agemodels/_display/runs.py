"""Pictures of a run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from agemodels._display.style import COLOUR_MAP, new_axes
from agemodels._language.forms import Array, increasing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from agemodels._model.run import Run


def _text(name: object) -> str:
    """A label that Matplotlib neither reads as mathematics nor hides for its underscore."""
    text = str(name).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def _total(run: Run, values: Array) -> Array:
    return values if run._system.groups.labels is None else values.sum(axis=-1)


def plot_sizes(run: Run, names: str | Sequence[str] | None, ax: Axes | None) -> Axes:
    """A line for each compartment, or for each group of a single compartment."""
    names = run._system.compartments if names is None else names
    chosen = [names] if isinstance(names, str) else list(names)
    labels = run._system.groups.labels
    if len(chosen) == 1 and labels is not None:
        lines = {f"{chosen[0]}, {g}": run[chosen[0]][:, k] for k, g in enumerate(labels)}
    else:
        lines = {name: _total(run, run[name]) for name in chosen}
    ax = new_axes(ax)
    for label, sizes in lines.items():
        ax.plot(run.t, sizes, label=_text(label))
    ax.set(xlabel="time", ylabel="size")
    if len(lines) <= 24:
        ax.legend(frameon=False, ncols=1 + (len(lines) - 1) // 8)
    return ax


def plot_density(run: Run, name: str, ages: ArrayLike | None, ax: Axes | None) -> Axes:
    """Time runs across and age up, so that a cohort moves along a diagonal."""
    points = _lived_ages(run, name) if ages is None else increasing(ages, "ages")
    values = _total(run, run.density(name, points))
    ax = new_axes(ax)
    mesh = ax.pcolormesh(run.t, points, values.T, cmap=COLOUR_MAP, shading="nearest", vmin=0)
    mesh.set_rasterized(True)
    ax.figure.colorbar(mesh, ax=ax, label=f"density of {_text(name)} per unit of age")
    ax.set(xlabel="time", ylabel=f"time since entering {_text(name)}")
    ax.set(xlim=(run.t[0], run.t[-1] or None), ylim=(points[0], points[-1] or None))
    ax.grid(False)
    return ax


def _lived_ages(run: Run, name: str) -> Array:
    """Ages that hold all but the oldest hundredth of the time lived in a compartment."""
    initial = run._solution.layout.initial
    ends = [initial._profile(s).edges.max(initial=0.0) for s in run._system.states(name)]
    oldest = run._solution.edges[-1] + max(ends)
    trial = oldest * np.geomspace(1e-6, 1, 100)
    lived = np.cumsum(_total(run, run.density(name, trial)).sum(axis=0) * trial)
    if lived[-1] > 0:
        oldest = trial[min(np.searchsorted(lived, 0.99 * lived[-1]) + 1, len(trial) - 1)]
    return np.linspace(0.0, oldest, 200)
