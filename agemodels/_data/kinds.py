"""Demographers' tables: their headings, their units, and the rates that they stand for.

Each value belongs to the ages from its own to the next. Over n years, a chance q of dying is given
by the constant rate −log(1 − q) / n, so survival to every edge is that of the table.
"""

from __future__ import annotations

import math
import re
import statistics

from agemodels._data.cells import Row, as_text
from agemodels._data.sheet import Sheet

DEATH_RATE, DEATH_CHANCE, FERTILITY = KINDS = ("death rate", "death chance", "fertility")

_SYMBOL = r"(?<![a-z])(?:{})(?![a-z])"
_HEADINGS = {
    DEATH_CHANCE: _SYMBOL.format(r"n?_?q[_(]?x")
    + r"|(prob(ability|\.)?|chance)[ _](of[ _])?(dying|death)|(death|mortality)[ _](prob|chance)",
    DEATH_RATE: _SYMBOL.format(r"n?_?m[_(]?x|asdr|asmr") + r"|(death|mortality)[ _.]?rate",
    FERTILITY: _SYMBOL.format(r"asfr|n?_?f[_(]?x") + r"|fertility|birth[ _.]?rate",
}
_OTHER_LIFE_TABLE_COLUMN = re.compile(r"n?[ldetpa]\(?x(,n)?\)?", re.I)
_PER = re.compile(
    r"(?:(?<![a-z])per|/)[ _]?(?P<number>10{0,2}(?:[,. '’]?000)+|100)(?![\d,.]\d|\d)"
    r"|per[ _]?(?P<word>cent|thousand|mille|100k)|(?<![\d ])[ (\[]*(?P<sign>[%‰])",
    re.I,
)
_PEOPLE = {"cent": 1e2, "%": 1e2, "thousand": 1e3, "mille": 1e3, "‰": 1e3, "100k": 1e5}
# Among the few people past 105, a year's death rate can reach 6 or so.
_HIGHEST_DEATH_RATE = 10


def kinds_named(text: str) -> list[str]:
    """The kinds of table that a heading or a title speaks of."""
    return [kind for kind, pattern in _HEADINGS.items() if re.search(pattern, text, re.I)]


def doubt_kind(sheet: Sheet, heading: str, kind: str) -> None:
    """Warn if the heading says that the values are not of the `kind` that was given."""
    named = kinds_named(heading)
    if kind == FERTILITY and heading.lower() == "mx":
        return  # as ecologists write fecundity
    if named and kind not in named:
        sheet.doubt(
            f"the column {heading!r} was read as {kind}, but its heading says otherwise. Pass "
            f"kind={named[0]!r}, or another column."
        )
    elif _OTHER_LIFE_TABLE_COLUMN.fullmatch(heading):
        sheet.doubt(
            f"the column {heading!r} was read as {kind}. In a life table, the death rate is mx "
            "and the death chance is qx."
        )


def people_named(text: str) -> set[float]:
    """The numbers of people that a text gives rates for, as 1000 in 'births per 1,000 women'."""
    return {
        float(re.sub(r"\D", "", match["number"]))
        if match["number"]
        else _PEOPLE[(match["word"] or match["sign"]).lower()]
        for match in _PER.finditer(text)
    }


def people_meant(sheet: Sheet, header: Row, heading: str, values: list[float], kind: str) -> float:
    """How many people the `values` are for, from their heading or from the text around them."""
    if len(stated := people_named(heading)) == 1:
        return stated.pop()
    if kind == DEATH_RATE:
        too_high = statistics.median(values) > 1 or max(values) > _HIGHEST_DEATH_RATE
    else:
        too_high = max(values) > 1
    lines = (",".join(map(as_text, row.filled)) for row in sheet.whole if row.line != header.line)
    stated |= people_named("\n".join(lines))
    if too_high and len(stated) == 1:
        return stated.pop()
    if too_high or stated:
        likely = max(stated, default=1000)
        why = f"reach {max(values):g}" if too_high else f"stand by a note on rates per {likely:.0f}"
        as_written = "" if kind == DEATH_CHANCE and too_high else ", or per=1 if they are for one"
        raise sheet.fault(
            f"the values {why}. Say how many people they are for, as in per={likely:.0f}"
            f"{as_written}."
        )
    return 1.0


def rates_of_chances(
    sheet: Sheet, edges: list[float], chances: list[float], rows: list[Row]
) -> list[float]:
    """The n death rates that give the n `chances` between the n + 1 `edges`. NaN stays NaN."""
    rates: list[float] = []
    for k, (chance, row) in enumerate(zip(chances, rows, strict=True)):
        if chance > 1 or (chance == 1 and any(later < 1 for later in chances[k:])):
            raise sheet.fault(
                f"the chance of dying is {chance:g}. It must be below 1, or 1 at the last age.", row
            )
        if chance == 1:
            return rates + [_closing_rate(edges[: k + 1], rates)] * (len(chances) - k)
        rates.append(-math.log1p(-chance) / (edges[k + 1] - edges[k]))
    return rates


def _closing_rate(edges: list[float], rates: list[float]) -> float:
    """A rate for the last band, of which a chance of 1 says nothing.

    It is 1 / e, for the life expectancy e under Gompertz's law μ exp(b t), drawn through the two
    bands before. Then e = U(1, 1, μ / b) / b, with Tricomi's function U.
    """
    from scipy.special import hyperu  # slow to import

    if len(rates) < 2 or not 0 < rates[-2] < rates[-1]:
        return next((rate for rate in reversed(rates) if rate > 0), 0.0)
    slope = math.log(rates[-1] / rates[-2]) / ((edges[-1] - edges[-3]) / 2)
    at_edge = rates[-1] * math.exp(slope * (edges[-1] - edges[-2]) / 2)
    return slope / float(hyperu(1, 1, at_edge / slope))
