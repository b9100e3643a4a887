"""How a table was read from its file: a small plot and one line, as HTML.

The plot is plain SVG, so it leaves pyplot's figures alone and is the same on every machine. It
takes the colour of the text, which suits a dark page too.
"""

from __future__ import annotations

import html

import numpy as np

from agemodels._language.forms import Array, Origin, Table

_LEFT, _RIGHT, _TOP, _BOTTOM = 60, 380, 10, 100  # the plot's frame, in pixels
_MOST_POINTS = 4000
_BEYOND = 0.12  # the share of the ages by which the plot runs past the last
_WIDEST_LINEAR_RANGE = 100  # Death rates span more, and a linear scale would hide the young.


def reading_html(table: Table, origin: Origin) -> str:
    """The plot above the line."""
    line = html.escape(_line(table, origin), quote=False)
    return f'<div class="tex2jax_ignore mathjax_ignore">{_plot(table)}<br>{line}</div>'


def _line(table: Table, origin: Origin) -> str:
    ages, values = table.ages, table.values
    remarks = [origin.meaning, "then changed by arithmetic" if origin.altered else ""]
    source = ", ".join(filter(None, [f"{origin.values!r} by {origin.ages!r}", *remarks]))
    # The steps of bands begin with one that fills the ages before the first band.
    padded = table.steps and len(ages) > 2 and ages[0] == 0 and values[0] == 0
    first = ages[1] if padded else ages[0]
    before = f"{values[0]:.3g} before {first:g}, and " if first > 0 else ""
    shape = "Steps" if table.steps else "Straight lines"
    after = f"{values[-1]:.3g} continues" if values[-1] else "0"
    return (
        f"{origin.file}: {source}. {shape} from {first:g} to {ages[-1]:g}; beyond the ends, "
        f"{before}{after} from {ages[-1]:g} on."
    )


def _plot(table: Table) -> str:
    ages, values = np.array(table.ages), np.array(table.values)
    logarithmic = table.steps and 0 < _WIDEST_LINEAR_RANGE * values.min() < values.max()
    low, high = values.min() if logarithmic else 0.0, values.max()
    scale = np.log if logarithmic else np.asarray
    y = np.interp(scale(values), scale([low, high or 1.0]), [_BOTTOM, _TOP])
    x = np.interp(ages, [0, (1 + _BEYOND) * ages[-1] or 1.0], [_LEFT, _RIGHT])
    inside = (x.repeat(2)[1:], y.repeat(2)[:-1]) if table.steps else (x, y)
    dashed = 'stroke-width="2" stroke-dasharray="3 3"'
    parts = [
        _polyline([_LEFT, _LEFT, _RIGHT], [_TOP, _BOTTOM, _BOTTOM], 'stroke-opacity="0.5"'),
        _polyline([_LEFT, x[0]], y[[0, 0]], dashed),
        _polyline(*inside, 'stroke-width="2"'),
        _polyline([x[-1], _RIGHT], y[[-1, -1]], dashed),
        _text(_LEFT - 6, _TOP + 4, "end", f"{high:.3g}"),
        _text(_LEFT - 6, (_TOP + _BOTTOM) / 2 + 4, "end", "log scale" if logarithmic else ""),
        _text(_LEFT - 6, _BOTTOM + 4, "end", f"{low:.3g}"),
        _text(_LEFT, _BOTTOM + 16, "middle", "0"),
        _text(x[-1], _BOTTOM + 16, "middle", f"{ages[-1]:g}"),
    ]
    size = f'width="{_RIGHT + 10}" height="{_BOTTOM + 20}"'
    return f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-size="11">{"".join(parts)}</svg>'


def _polyline(x: Array | list[float], y: Array | list[float], style: str) -> str:
    stride = len(x) // _MOST_POINTS + 1
    points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x[::stride], y[::stride], strict=True))
    return f'<polyline points="{points}" fill="none" stroke="currentColor" {style}/>'


def _text(x: float, y: float, anchor: str, text: str) -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" fill="currentColor">{text}</text>'
