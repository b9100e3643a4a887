"""A table of text for other programs: Markdown, LaTeX, and a console that lacks Greek.

Whatever the cells hold stays text: nothing in them is read as markup or mathematics.
"""

from __future__ import annotations

import html
import re
import unicodedata
from collections.abc import Sequence

from agemodels._display.text_table import TextTable

# Each sign in ASCII, and in the mathematics of LaTeX without any package.
_SIGNS = {
    "−": ("-", "-"),
    "±": ("+-", r"\pm"),
    "×": ("x", r"\times"),
    "·": ("*", r"\cdot"),
    "∗": ("*", "*"),
    "≤": ("<=", r"\le"),
    "≥": (">=", r"\ge"),
    "≠": ("!=", r"\ne"),
    "≈": ("~", r"\approx"),
    "≡": ("==", r"\equiv"),
    "→": ("->", r"\to"),
    "⇒": ("=>", r"\Rightarrow"),
    "∈": ("in", r"\in"),
    "∞": ("inf", r"\infty"),
    "∂": ("d", r"\partial"),
    "∫": ("int ", r"\int"),
    "∑": ("sum ", r"\sum"),
    "√": ("sqrt ", r"\surd"),
    "‖": ("||", r"\|"),
    "′": ("'", "{}'"),
    "″": ("''", "{}''"),
    "<": ("<", "<"),
    ">": (">", ">"),
    "|": ("|", "|"),
}
_ACCENTS = {
    "\u0302": ("hat", r"\^"),
    "\u0303": ("tilde", r"\~"),
    "\u0304": ("bar", r"\="),
    "\u0307": ("dot", r"\."),
    "\u0300": ("grave", r"\`"),
    "\u0301": ("acute", r"\'"),
    "\u0308": ("ddot", r"\""),
    "\u030c": ("check", r"\v"),
}
_LATEX_TEXT = (
    {sign: rf"\{sign}" for sign in "#$%&_{}"}
    # In braces, these join neither a ligature nor the command before them.
    | {sign: f"{{{sign}}}" for sign in "[]*`'"}
    | {"-": "-{}", '"': r"\texttt{\char34}", "\n": r"\newline{}", "\t": " ", "\r": " "}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
)
# LaTeX has no command for the Greek letters that look like Latin ones.
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
# The share of the line that each column takes, by the number of columns.
_WIDTHS = {3: (0.2, 0.2, 0.6), 4: (0.16, 0.29, 0.15, 0.4)}


def markdown(table: TextTable) -> str:
    """The caption, and the table with pipes."""
    head, *rows = ([_markdown_text(text) for text in row] for row in (table.headings, *table.rows))
    lines = [f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows)]
    return "\n".join([_markdown_text(table.caption), "", *lines, ""])


def _markdown_text(text: str) -> str:
    text = re.sub(r"[\\`*_\[\]|$~^@#]", r"\\\g<0>", html.escape(text, quote=False))
    return "<br>".join(text.splitlines())


def latex(table: TextTable) -> str:
    """A ``longtable``, which may run over several pages."""

    def line(row: Sequence[str]) -> str:
        return " & ".join(rf"\raggedright{{}}{_latex_text(x)}" for x in row) + r" \tabularnewline"

    widths = _WIDTHS[len(table.headings)]
    columns = "".join(rf"p{{\dimexpr{width}\linewidth-2\tabcolsep}}" for width in widths)
    lines = [
        r"% Needs \usepackage{longtable}",
        rf"\begin{{longtable}}{{{columns}}}",
        rf"\caption*{{{_latex_text(table.caption)}}} \tabularnewline \hline",
        line(table.headings) + r" \hline \endhead",
        *(line(row) + r" \hline" for row in table.rows),
        r"\end{longtable}",
    ]
    return "\n".join([*lines, ""])


def _latex_text(text: str) -> str:
    pieces: list[str] = []
    for composed in text:
        for letter in _parts(composed):
            if letter in _ACCENTS and pieces:
                pieces[-1] = _accented(pieces[-1], *_ACCENTS[letter])
            else:
                pieces.append(_latex_letter(letter))
    return re.sub(r"-\{\}(?!-)", "-", "".join(pieces))


def _accented(base: str, in_mathematics: str, in_text: str) -> str:
    if base.isalpha():
        return f"{in_text}{{{base}}}"
    return rf"\ensuremath{{\{in_mathematics}{{\mbox{{{base}}}}}}}"


def _latex_letter(letter: str) -> str:
    if letter in _SIGNS:
        return rf"\ensuremath{{{_SIGNS[letter][1]}}}"
    if letter in _LATEX_TEXT or letter in _LIKE_LATIN:
        return _LATEX_TEXT.get(letter) or _LIKE_LATIN[letter]
    if name := _greek_name(letter):
        return rf"\ensuremath{{\{name}}}"
    if (plain := unicodedata.normalize("NFKC", letter)) != letter:
        kind = unicodedata.decomposition(letter).split()[0]
        command = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}.get(kind, "")
        return f"{command}{{{_latex_text(plain)}}}"
    if letter.isprintable() and (letter.isascii() or letter in "ßæÆøØçÇåÅłŁ§°–—‘’“”"):
        return letter
    return f"(U+{ord(letter):04X})"  # pdfLaTeX would stop at it


def for_windows(text: str) -> str:
    """Text that cp1252 can encode, with the other letters and signs spelt out."""
    return "".join(map(_spelt_out, text))


def _spelt_out(letter: str) -> str:
    if letter.encode("cp1252", "ignore"):
        return letter
    if letter in _SIGNS:
        return _SIGNS[letter][0]
    if letter in _ACCENTS:
        return f"_{_ACCENTS[letter][0]}"
    if unicodedata.decomposition(letter).startswith("<super>"):
        return "^" + for_windows(unicodedata.normalize("NFKC", letter))
    if (plain := _parts(unicodedata.normalize("NFKC", letter))) != letter:
        return for_windows(plain)
    return _greek_name(letter) or letter.encode("ascii", "backslashreplace").decode()


def _parts(letter: str) -> str:
    """A letter and then its accents, if those are all known."""
    parts = unicodedata.normalize("NFD", letter)
    return parts if all(mark in _ACCENTS for mark in parts[1:]) else letter


def _greek_name(letter: str) -> str | None:
    found = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, ""))
    if not found or not "Α" <= letter <= "ω":
        return None
    name = found[2].lower().replace("lamda", "lambda")
    return name if found[1] == "SMALL" else name.capitalize()
