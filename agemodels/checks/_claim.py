"""One row of a ledger, and rows as a table."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from agemodels._display.text_table import TextTable

VERDICTS = ("holds", "corrected", "not reproduced", "not applicable", "failed")
SEVERITIES = ("result", "proof", "example", "misprint")
# Translucent, so that the text stays readable in light and dark themes.
TINTS = dict(
    zip(VERDICTS, ("#009E7333", "#56B4E944", "#E69F0044", "#88888822", "#D55E0077"), strict=True)
)
# A false result must stand out among the misprints.
_SEVERITY_TINTS = dict(
    zip(SEVERITIES, ("#CC79A799", "#E69F0055", "#56B4E944", "#56B4E922"), strict=True)
)


@dataclass(frozen=True)
class Claim:
    """What a paper states, and what a computation made of it.

    The first line of `evidence` has the number that decided the verdict. `severity` says how much
    a discrepancy matters, and is None where there is none. `proved` says that exact algebra or
    interval arithmetic settled the claim as printed, one way or the other. If its repair was only
    tested, the evidence says so.
    """

    id: str
    verdict: str
    evidence: str
    statement: str | None = None
    severity: str | None = None
    proved: bool = False

    def __post_init__(self) -> None:
        for field in ("id", "evidence", *(() if self.statement is None else ("statement",))):
            text = getattr(self, field)
            if not isinstance(text, str):
                raise TypeError(f"a claim's {field} must be text, not {text!r}")
            if not text.strip():
                raise ValueError(f"the {field} of claim {self.id!r} is empty: give some text")
        if self.verdict not in VERDICTS:
            raise ValueError(
                f"{self.id!r} has the verdict {self.verdict!r}; use one of {', '.join(VERDICTS)}"
            )
        check_severity(self.id, self.severity)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(claims_table([self])))

    def _repr_html_(self) -> str:
        return claims_table([self])._repr_html_()


def check_severity(id: str, severity: object) -> None:
    """Refuse anything but None and the four severities."""
    if severity is not None and severity not in SEVERITIES:
        raise ValueError(
            f"{id!r} has the severity {severity!r}; use one of {', '.join(SEVERITIES)}"
        )


def claims_table(claims: Iterable[Claim], caption: str = "") -> TextTable:
    """Claims as a table, one to a row."""
    headings, rows, tints = ["claim", "what it states", "verdict", "evidence"], [], {}
    for claim in claims:
        verdict, tint = claim.verdict, TINTS[claim.verdict]
        if claim.severity:
            verdict += f" ({claim.severity})"
            if claim.verdict != "failed":
                tint = _SEVERITY_TINTS[claim.severity]
        if claim.proved:
            verdict += ", proved"
        tints[verdict] = tint
        rows.append([claim.id, claim.statement or "", verdict, claim.evidence])
    if not any(row[1] for row in rows):
        for row in (headings, *rows):
            del row[1]
    return TextTable(headings, rows, caption, tints)
