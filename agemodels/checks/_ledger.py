"""The claims ledger: what a paper states, and what a computation made of each statement."""

from __future__ import annotations

import json
import os
import platform
import uuid
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from agemodels._display.text_table import TextTable
from agemodels.checks._claim import VERDICTS, Claim, check_severity, claims_table
from agemodels.checks._export import for_windows, latex, markdown
from agemodels.checks._outcome import Check, Outcome, as_check

FORMAT = 3
_LIBRARIES = ("agemodels", "numpy", "scipy", "numba", "sympy", "mpmath")


class Ledger:
    """The claims of one paper, each with a computed verdict and its evidence.

    ==============  ==========================================================
    holds           The check passed
    corrected       The printed form failed and a repaired form passed
    not reproduced  The printed form failed and no repair is known
    not applicable  These parameters do not meet the hypothesis
    failed          A check that should pass did not
    ==============  ==========================================================

    A notebook shows a ledger as a table. Iterating gives its claims, and ``ledger[id]`` one of
    them; each has an `id`, a `verdict`, `evidence`, a `statement` and a `severity`. Its `proved`
    is True if the claim as printed was proved or disproved, and False after a numerical test.
    Recording a claim returns its row, and replaces an earlier one with the same id.

    Parameters
    ----------
    paper
        A short name.
    parameters
        The values in use: numbers, text, and lists or mappings of those.

    Attributes
    ----------
    versions : dict
        The versions of Python, agemodels and the numerical libraries that reached the verdicts.
        It is empty for a file in format 1 or 2, which did not record them.

    Examples
    --------
    >>> ledger = Ledger("my_paper", {"beta": 0.5})
    >>> row = ledger.check("Equation 3", 2.5 - 0.5 / 0.2, "R0 is beta / gamma.", tolerance=1e-10)
    >>> row.verdict
    'holds'
    """

    def __init__(self, paper: str, parameters: Mapping[str, Any] | None = None) -> None:
        if not isinstance(paper, str) or not paper.strip():
            raise TypeError(f"a ledger needs the paper's name as text, got {paper!r}")
        if not isinstance(parameters, Mapping | None):
            raise TypeError(f"parameters must map names to values, got {parameters!r}")
        self.paper = paper
        self.parameters = {str(k): _as_json(k, value) for k, value in (parameters or {}).items()}
        self.versions = _versions()
        self._claims: dict[str, Claim] = {}

    def check(
        self,
        id: str,
        outcome: Outcome,
        evidence: str = "",
        *,
        tolerance: float | None = None,
        statement: str | None = None,
        applies: bool | np.bool_ = True,
    ) -> Claim:
        """Record a claim that should pass: it "holds" or has "failed".

        Parameters
        ----------
        id
            The claim's name in the paper, such as "Theorem 2".
        outcome
            What a function of `agemodels.checks` returns, or a list of those, which must all pass.
            Or True or False, or a measured error when `tolerance` is given.
        evidence
            What was found. It follows the checks' own evidence, if they have any.
        statement
            What the paper claims, in one line.
        applies
            False if the outcome comes from other values than the ledger's own, which makes the
            claim "not applicable" unless it failed.
        """
        check = as_check(outcome, tolerance)
        verdict = "holds" if check else "failed"
        found = _lines(check.evidence, evidence) or f"The check {_result(check)}."
        proved = bool(check and check.proved)
        return self._record(Claim(id, verdict, found, statement, proved=proved), applies)

    def erratum(
        self,
        id: str,
        evidence: str = "",
        *,
        printed: Outcome,
        repaired: Outcome | None = None,
        tolerance: float | None = None,
        statement: str | None = None,
        severity: str | None = None,
        applies: bool | np.bool_ = True,
    ) -> Claim:
        """Record a doubtful claim from the outcomes of its printed and repaired forms.

        It "holds" if the printed form passes. Otherwise it is "corrected" if the repair passes,
        has "failed" if the repair does not, and is "not reproduced" if no repair is given.

        `severity` is kept if there is a discrepancy: "result" (false as stated), "proof" (a step
        is wrong), "example" (a figure or a quoted number) or "misprint". For the rest, see `check`.
        """
        check_severity(id, severity)
        forms = {"As printed": as_check(printed, tolerance)}
        if repaired is not None:
            forms["Repaired"] = as_check(repaired, tolerance)
        if forms["As printed"]:
            verdict, severity = "holds", None
            forms.pop("Repaired", None)
        elif repaired is None:
            verdict = "not reproduced"
        else:
            verdict = "corrected" if forms["Repaired"] else "failed"
        proved = verdict != "failed" and bool(forms["As printed"].proved)
        if proved and verdict == "corrected" and not forms["Repaired"].proved:
            forms["Repaired (tested, not proved)"] = forms.pop("Repaired")
        parts = {form: c.evidence.partition("\n") for form, c in forms.items() if c.evidence}
        found = _lines(
            " ".join(f"{form}: {first}" for form, (first, _, _) in parts.items()),
            *(f"{form}: {rest}" for form, (_, _, rest) in parts.items() if rest),
            evidence,
        )
        found = found or " ".join(f"{form}: {_result(c)}." for form, c in forms.items())
        return self._record(Claim(id, verdict, found, statement, severity, proved), applies)

    def not_applicable(self, id: str, reason: str, *, statement: str | None = None) -> Claim:
        """Record a claim whose hypothesis these parameters do not meet."""
        return self._record(Claim(id, "not applicable", reason, statement))

    def rows(self, *ids: str) -> TextTable:
        """Some of the claims, as a table."""
        return claims_table([self[id] for id in ids])

    def tally(self) -> dict[str, int]:
        """The number of claims with each of the five verdicts."""
        return {verdict: sum(c.verdict == verdict for c in self) for verdict in VERDICTS}

    def write(self, path: str | os.PathLike[str]) -> None:
        """Save as JSON. An earlier file is replaced only once the new one is complete."""
        content = {
            "format": FORMAT,
            "paper": self.paper,
            "parameters": self.parameters,
            "versions": self.versions,
            "claims": [asdict(claim) for claim in self],
        }
        # ASCII with escapes reads the same whatever encoding a reader assumes.
        write_atomically(Path(path), (json.dumps(content, indent=1) + "\n").encode("ascii"))

    def to_markdown(self, path: str | os.PathLike[str] | None = None) -> str:
        """The ledger as a Markdown table, which is also saved in UTF-8 if `path` is given."""
        return _saved(markdown(self._table()), path)

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """The ledger as a LaTeX ``longtable``, which is also saved in UTF-8 if `path` is given."""
        return _saved(latex(self._table()), path)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Ledger:
        """Load a file that `write` made, in this release or an earlier one."""
        try:
            content = json.loads(Path(path).read_bytes(), object_pairs_hook=_unique_keys)
            version = _field(content, "format", int)
            if version <= FORMAT:
                return cls._from_json(content)
        except (ValueError, TypeError, RecursionError) as error:
            raise ValueError(
                f"{path} is not a readable ledger: {error}. Restore the file, or run the "
                "notebook that wrote it again."
            ) from error
        raise ValueError(
            f"{path} is a ledger in format {version}, and this release reads format {FORMAT} "
            "and earlier. Upgrade agemodels to open it."
        )

    @classmethod
    def _from_json(cls, content: dict[str, Any]) -> Ledger:
        if content["format"] < 1:
            raise ValueError(f"there is no format {content['format']}")
        ledger = cls(_field(content, "paper", str), _field(content, "parameters", dict))
        versions = _field(content, "versions", dict) if content["format"] > 2 else {}
        ledger.versions = {name: _field(versions, name, str) for name in versions}
        for row in _field(content, "claims", list):
            entries = [_field(row, key, str) for key in ("id", "verdict", "evidence")]
            if content["format"] > 1:
                entries += [_field(row, key, str, type(None)) for key in ("statement", "severity")]
            if content["format"] > 2:
                entries.append(_field(row, "proved", bool))
            if entries[0] in ledger:
                raise ValueError(f"{entries[0]!r} is in the ledger already")
            ledger._record(Claim(*entries))
        return ledger

    def _record(self, claim: Claim, applies: bool | np.bool_ = True) -> Claim:
        if not isinstance(applies, bool | np.bool_):
            raise TypeError(f"applies must be True or False, not {applies!r}")
        if not applies and claim.verdict not in ("failed", "not applicable"):
            reason = (
                "The values in use are not those that this claim is about.\n"
                f"On values that are, the verdict is '{claim.verdict}'. {claim.evidence}"
            )
            claim = Claim(claim.id, "not applicable", reason, claim.statement)
        self._claims[claim.id] = claim
        return claim

    def __iter__(self) -> Iterator[Claim]:
        return iter(self._claims.values())

    def __len__(self) -> int:
        return len(self._claims)

    def __contains__(self, id: object) -> bool:
        return id in self._claims

    def __getitem__(self, id: str) -> Claim:
        if id not in self._claims:
            raise KeyError(f"no claim {id!r}; this ledger has {list(self._claims)}")
        return self._claims[id]

    def _table(self) -> TextTable:
        counts = ", ".join(f"{verdict} {n}" for verdict, n in self.tally().items() if n)
        if proofs := sum(claim.proved for claim in self):
            counts += f"; {proofs} proved"
        return claims_table(self, f"Ledger of {self.paper}: {counts or 'no claims yet'}")

    def __repr__(self) -> str:
        return repr(self._table())

    def __str__(self) -> str:
        # Output that is redirected on Windows is in cp1252, where a Greek letter would stop print.
        table = self._table()
        rows = [[for_windows(text) for text in row] for row in table.rows]
        return repr(TextTable(table.headings, rows, for_windows(table.caption)))

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def _saved(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        write_atomically(Path(path), text.encode())
    return text


def _result(check: Check) -> str:
    return "passed" if check else "did not pass"


def _lines(*parts: str) -> str:
    for part in parts:
        if not isinstance(part, str):
            raise TypeError(f"a claim's evidence must be text, not {part!r}")
    return "\n".join(filter(None, parts))


def write_atomically(path: Path, content: bytes) -> None:
    """Write a file so that a failure or an interruption leaves the earlier one whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _as_json(name: object, value: Any) -> Any:
    """A copy of a parameter made of JSON's own types."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _as_json(name, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(name, item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)  # JSON has no infinity
    if isinstance(value, str | int | float | None):
        return value
    raise TypeError(
        f"parameter {name!r} cannot be stored in a ledger, because it is or holds a "
        f"{type(value).__name__}: give numbers, or describe it in text"
    )


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        raise ValueError(f"a key is repeated among {[key for key, _ in pairs]}")
    return record


def _field(record: Any, key: str, *kinds: type) -> Any:
    if not isinstance(record, dict) or key not in record:
        raise ValueError(f"the entry {key!r} is missing")
    if type(record[key]) not in kinds:
        raise ValueError(f"{key!r} should be of type {kinds[0].__name__}, not {record[key]!r}")
    return record[key]
