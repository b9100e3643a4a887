"""The flow diagram of a model. Arrows carry the numbers and symbols of its equations."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch, Patch, Polygon
from matplotlib.textpath import text_to_path

from agemodels._display.equations import Equations
from agemodels._display.layout import Box, Points, grid_positions, label_boxes, routes
from agemodels._display.notation import printable
from agemodels._display.style import BLUE, GREEN, GREY, ORANGE, PURPLE, VERMILION, new_figure
from agemodels._display.terms import destinations, listed, product
from agemodels._language.flows import Death, Flow, Infection, Inflow, Move, Production, Pulse
from agemodels._system.system import System

_NAME_SIZE, _LABEL_SIZE, _LEGEND_HEIGHT, _WIDEST = 13, 10, 0.4, 10.0
_MATH = "stix"  # In the default font an italic gamma looks like a y.
_BY = "\0"  # marks a compartment that infects, among the formulas on an arrow
_KEPT = "same age"
_KINDS: dict[type, str] = {Infection: "infection", Production: "production", Pulse: "pulse"}
_LINES: dict[str, dict[str, Any]] = {
    "infection": {"color": VERMILION, "linestyle": "-"},
    "transition": {"color": BLUE, "linestyle": "-"},
    "pulse": {"color": PURPLE, "linestyle": ":"},
    "between groups": {"color": ORANGE, "linestyle": "-."},
    "production": {"color": GREEN, "linestyle": "--"},
    "entry or exit": {"color": GREY, "linestyle": "-"},
    "is read by": {"color": GREY, "linestyle": ":"},
}
_INFECTIOUS, _OTHER = "#FBE3D0", "#EEF3F7"


class Arrow(NamedTuple):
    """All the flows of one kind between two compartments; None is the outside."""

    source: str | None
    target: str | None
    kind: str
    label: str


def arrows_of(system: System, flows: Sequence[Flow]) -> list[Arrow]:
    """The arrows of a model, without those whose rate is 0."""
    equations = Equations.of(system, flows)
    terms: dict[tuple[str | None, str | None, str], list[str]] = {}
    flow: Any
    for index, flow in enumerate(flows):
        if equations.rates.get(index, "0") == "0":
            continue
        rate = _typeset(flow.label, system.names[index]) if flow.label else equations.rates[index]
        if isinstance(flow, Death | Move):
            for name in system.compartments if flow.of is None else listed(flow.of):
                if isinstance(flow, Move):
                    terms.setdefault((name, name, "between groups"), []).append(rate)
                else:
                    terms.setdefault((name, None, "entry or exit"), []).append(rate)
            continue
        source = None if isinstance(flow, Inflow) else flow.source
        for target, share in destinations(flow.to).items():
            kept = getattr(flow, "keep_age", False) and target is not None
            if source == target and (kept or source is None):
                continue
            kind, factor = _KINDS.get(type(flow), "transition"), equations.share(share)
            if isinstance(flow, Infection) and not flow.label:
                labels = [_BY + name for name in flow.by]
                if flow.feedback is not None:
                    labels.append(equations.factors[index])
            elif rate.startswith("a =") and factor != "1":
                labels = [rf"{factor}\ \mathrm{{at}}\ {rate}"]
            else:
                labels = [product(factor, rate)]
            labels += [_KEPT] if kept else []
            if kind == "transition" and None in (source, target):
                kind = "entry or exit"
            if kind != "production" or target is not None:
                terms.setdefault((source, target, kind), []).extend(labels)
    for quantity, reads in equations.readings.items():
        terms |= {(name, quantity, "is read by"): [how] for name, how in reads.items()}
    return [Arrow(*key, _label(parts)) for key, parts in terms.items()]


def _typeset(label: str, flow: str) -> str:
    """The user's label as mathematics, refused now if it could not be drawn later."""
    formula = label.strip().removeprefix("$").removesuffix("$")
    try:
        _half_size(f"${formula}$", _LABEL_SIZE, True)
    except ValueError as fault:
        raise ValueError(
            f"the label {label!r} of {flow} cannot be typeset. Write LaTeX in a raw string, as in "
            f"label=r'\\beta(a)'.{fault}"
        ) from None
    return formula


def _label(parts: list[str]) -> str:
    """A line for each formula, then the compartments that infect, as plain text."""
    carriers = dict.fromkeys(part.removeprefix(_BY) for part in parts if part.startswith(_BY))
    terms = [part for part in parts if not part.startswith(_BY) and part != _KEPT]
    signs = ["" if not k or "=" in terms[k] + terms[k - 1] else "+" for k in range(len(terms))]
    lines = [f"${sign}{term}$" for sign, term in zip(signs, terms, strict=True)]
    if carriers:
        lines += textwrap.wrap(printable(f"by {', '.join(carriers)}").replace("$", r"\$"), 14)
    return "\n".join(lines + [_KEPT] * (_KEPT in parts))


def _half_size(label: str, size: float, is_label: bool) -> complex:
    font, lines = FontProperties(size=size, math_fontfamily=_MATH), label.split("\n")
    measure = text_to_path.get_text_width_height_descent
    widths = [measure(line, font, is_label and line.startswith("$"))[0] for line in lines]
    return complex(max(widths) + 2, 1.3 * size * len(lines)) / 144


def draw(system: System, flows: Sequence[Flow], ax: Axes | None) -> Axes:
    """Draw the diagram on `ax`, or on a new figure of the size that it needs."""
    names, arrows = list(system.row_of), arrows_of(system, flows)
    titles = [textwrap.fill(printable(name), 14) for name in names]
    sizes = np.array([_half_size(title, _NAME_SIZE, False) for title in titles])
    half = complex(max(sizes.real.max() + 0.1, 0.3), sizes.imag.max() + 0.12)
    halves = [_half_size(arrow.label, _LABEL_SIZE, True) for arrow in arrows]
    position: dict[str | None, int] = {name: k for k, name in enumerate(names)}
    ends = [(position.get(arrow.source), position.get(arrow.target)) for arrow in arrows]
    cells = grid_positions(len(names), [(a, b) for a, b in ends if a is not None and b is not None])
    across = 2 * half.real + max([1.05, *(2 * size.real + 0.4 for size in halves)])
    down = 2 * half.imag + 1.0
    boxes = [Box(complex(cell.real * across, cell.imag * down), half) for cell in cells]
    curves = routes(boxes, ends)
    labels = label_boxes(boxes, curves, halves, [(b is None) - (a is None) for a, b in ends])

    corners = [box.centre + sign * box.half for box in boxes + labels for sign in (1, -1)]
    ax, scale = _frame(ax, np.concatenate([corners, *curves]))
    plain: dict[str, Any] = {"ha": "center", "va": "center", "usetex": False, "parse_math": False}
    infections = [flow for flow in flows if isinstance(flow, Infection) and flow.to is not None]
    infectious = {name for flow in infections for name in flow.by}
    for name, title, box in zip(names, titles, boxes, strict=True):
        corner, fill = box.centre - half, _INFECTIOUS if name in infectious else _OTHER
        shape = ((corner.real, corner.imag), 2 * half.real, 2 * half.imag)
        look: dict[str, Any] = (
            {"fc": "none", "ls": ":"} if name in system.quantities else {"fc": fill}
        )
        ax.add_patch(FancyBboxPatch(*shape, "round,pad=0,rounding_size=0.07", ec="0.2", **look))
        ax.text(box.centre.real, box.centre.imag, title, size=_NAME_SIZE * scale, **plain)
    for arrow, curve, box in zip(arrows, curves, labels, strict=True):
        line = _LINES[arrow.kind]
        _draw_arrow(ax, curve, scale, line)
        style = plain.copy()
        style.update(parse_math=True, color=line["color"], math_fontfamily=_MATH)
        ax.text(box.centre.real, box.centre.imag, arrow.label, size=_LABEL_SIZE * scale, **style)
    _add_legend(ax, {arrow.kind for arrow in arrows}, system.groups.labels, scale)
    return ax


def _frame(ax: Axes | None, points: Points) -> tuple[Axes, float]:
    """Axes that hold `points` and the legend, and the factor by which all must shrink to fit."""
    middle = (points.real.min() + points.real.max()) / 2
    width = max(np.ptp(points.real) + 0.2, 6.2)
    bottom, top = points.imag.min() - _LEGEND_HEIGHT, points.imag.max() + 0.1
    if ax is None:
        shrink = min(_WIDEST / width, 1)
        ax = new_figure(size=(width * shrink, (top - bottom) * shrink))[1][0]
        ax.figure.set_layout_engine("none")  # type: ignore[union-attr]
        ax.set_position((0, 0, 1, 1))
    pixels = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    room = np.array(pixels.size) / ax.figure.dpi
    ax.set(xlim=(middle - width / 2, middle + width / 2), ylim=(bottom, top), aspect="equal")
    ax.set_axis_off()
    return ax, min(room[0] / width, room[1] / (top - bottom), 1.3)


def _draw_arrow(ax: Axes, curve: Points, scale: float, line: dict[str, Any]) -> None:
    shaft = curve[: np.flatnonzero(abs(curve - curve[-1]) > 0.08)[-1] + 1]
    back = (shaft[-1] - curve[-1]) / abs(shaft[-1] - curve[-1])
    head = curve[-1] + back * np.array([0, 0.12 + 0.042j, 0.12 - 0.042j])
    ax.plot(shaft.real, shaft.imag, linewidth=1.4 * scale, marker="", **line)
    ax.add_patch(Polygon(np.column_stack([head.real, head.imag]), color=line["color"], lw=0))


def _add_legend(ax: Axes, kinds: set[str], groups: Sequence[Any] | None, scale: float) -> None:
    keys: list[Any] = [Line2D([], [], label=k, **line) for k, line in _LINES.items() if k in kinds]
    if "infection" in kinds:
        keys.append(Patch(fc=_INFECTIOUS, ec="0.2", label="infectious"))
    if groups is not None and len(groups) > 1:
        keys.append(Patch(visible=False, label=f"in {len(groups)} groups"))
    if keys:
        spacing: dict[str, Any] = {"columnspacing": 1.2, "handlelength": 1.6, "borderaxespad": 0}
        size = 8 * scale * min(6 / len(keys), 1)
        ax.legend(
            handles=keys, loc="lower center", ncols=8, frameon=False, fontsize=size, **spacing
        )
