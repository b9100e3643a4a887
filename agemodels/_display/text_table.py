"""A table of text that a notebook shows as HTML and a terminal as plain text.

Both forms depend on the cells alone, so a stored notebook can be compared with a new run.
"""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterable, Mapping, Sequence

_CELL = "text-align:left;vertical-align:top;max-width:none"
_WIDTH = 100


class TextTable:
    """Rows of text under `headings`. A cell whose text is a key of `tints` gets that background."""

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
        widths = [max(len(row[k]) for row in rows) + 2 for k in range(len(self.headings) - 1)]
        lines = [self.caption] if self.caption else []
        for *first, last in rows:
            start = "".join(cell.ljust(width) for cell, width in zip(first, widths, strict=True))
            wrapped = textwrap.wrap(last, max(_WIDTH - len(start), 40)) or [""]
            lines.append((start + wrapped[0]).rstrip())
            lines += [" " * len(start) + line for line in wrapped[1:]]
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
            style = f"{_CELL};white-space:{'nowrap' if len(text) <= 20 else 'normal'}"
            if text in self.tints:
                style += f";background:{self.tints[text]}"
            cells.append(f'<{tag} style="{style}">{html.escape(text)}</{tag}>')
        return f"<tr>{''.join(cells)}</tr>"
