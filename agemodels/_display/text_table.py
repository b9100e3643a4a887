"""A table of text that a notebook shows as HTML and a terminal as plain text.

Both forms depend on the cells alone, so a stored notebook can be compared with a new run.
"""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest

_CELL = "text-align:left;vertical-align:top;max-width:none"
_WIDTH, _COLUMN = 100, 32


class TextTable:
    """Rows of text under `headings`.

    A cell whose text is a key of `tints` gets that background. In HTML, all but the first line of
    a cell is folded away.
    """

    def __init__(
        self,
        headings: Sequence[str],
        rows: Iterable[Sequence[str]],
        caption: str = "",
        tints: Mapping[str, str] | None = None,
    ) -> None:
        self.headings = tuple(headings)
        self.rows = [tuple(row) for row in rows]
        self.caption = caption
        self.tints = dict(tints or {})

    def __repr__(self) -> str:
        rows = [self.headings, *self.rows]
        widths = [min(max(map(len, column)), _COLUMN) for column in zip(*rows, strict=True)]
        widths[-1] = max(_WIDTH - sum(widths[:-1]) - 2 * len(widths[:-1]), _COLUMN)
        lines = [self.caption] if self.caption else []
        for row in rows:
            for parts in zip_longest(*map(_wrapped, row, widths), fillvalue=""):
                lines.append("  ".join(map(str.ljust, parts, widths)).rstrip())
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        # The classes keep MathJax 2 and 3 from reading a dollar sign or backslash as mathematics.
        lines = ['<table class="tex2jax_ignore mathjax_ignore" style="table-layout:auto;margin:0">']
        if self.caption:
            style = "caption-side:top;text-align:left;color:inherit"
            lines.append(f'<caption style="{style}">{html.escape(self.caption)}</caption>')
        lines.append(f"<thead>{self._html_row('th', self.headings)}</thead><tbody>")
        lines += [self._html_row("td", row) for row in self.rows]
        return "\n".join([*lines, "</tbody></table>"])

    def _html_row(self, tag: str, row: Sequence[str]) -> str:
        cells = []
        for text in row:
            style = f"{_CELL};white-space:{'nowrap' if len(text) <= 22 else 'normal'}"
            if text in self.tints:
                style += f";background:{self.tints[text]}"
            cells.append(f'<{tag} style="{style}">{_folded(text)}</{tag}>')
        return f"<tr>{''.join(cells)}</tr>"


def _wrapped(text: str, width: int) -> list[str]:
    return [line for part in text.split("\n") for line in textwrap.wrap(part, max(width, 1))] or [
        ""
    ]


def _folded(text: str) -> str:
    first, *rest = html.escape(text).split("\n")
    if not rest:
        return first
    summary = f'<summary style="display:list-item;cursor:pointer">{first}</summary>'
    return f"<details>{summary}{'<br>'.join(rest)}</details>"
