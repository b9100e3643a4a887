"""The one figure style. It is set on each Axes, so Matplotlib's global settings stay the user's."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The Okabe-Ito palette, which readers with any common colour-vision deficiency can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, BLACK, YELLOW = "#CC79A7", "#56B4E9", "#000000", "#F0E442"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK, YELLOW)
GREY = "#666666"
COLOUR_MAP = "viridis"


def new_axes(ax: Axes | None = None) -> Axes:
    """Return `ax` untouched, or the styled Axes of a new figure."""
    return ax if ax is not None else new_figure()[1][0]


def new_figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] | None = None, **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure and its styled panels, row by row. `options` go to `pyplot.subplots`."""
    import matplotlib.pyplot as plt  # slow to import, and most calls to the package never plot

    if size is None:
        size = (7.0, 4.0) if rows * columns == 1 else (min(5.0 * columns, 11.0), 0.5 + 3.2 * rows)
    figure, grid = plt.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **options
    )
    panels = list(grid.flat)
    for ax in panels:
        # Once the colours run out they come round again, dashed and then dotted.
        dashes = [dash for dash in ("-", "--", ":") for _ in COLOURS]
        ax.set_prop_cycle(color=COLOURS * 3, linestyle=dashes)
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.92", linewidth=0.8)
        ax.set_axisbelow(True)
    return figure, panels
