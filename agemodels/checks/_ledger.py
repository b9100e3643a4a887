"""The claims ledger: what a paper states, and what a computation made of each statement."""

from __future__ import annotations

import json
import numbers
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from agemodels._display.text_table import TextTable

FORMAT = 1
VERDICTS = ("holds", "corrected", "not reproduced", "not applicable", "failed")
# Translucent, so that the text stays readable in light and dark themes.
TINTS = dict(
    zip(VERDICTS, ("#009E7333", "#56B4E944", "#E69F0044", "#88888822", "#D55E0077"), strict=True)
)

Outcome = bool | np.bool_ | float


@dataclass(frozen=True)
class Claim:
    """One row of a ledger."""

    id: str
    verdict: str
    evidence: str

    def __post_init__(self) -> None:
        for field in ("id", "evidence"):
            text = getattr(self, field)
            if not isinstance(text, str):
                raise TypeError(f"a claim's {field} must be text, not {text!r}")
            if not text.strip():
                raise ValueError(f"the {field} of claim {self.id!r} is empty: give some text")
        if self.verdict not in VERDICTS:
            raise ValueError(
                f"{self.id!r} has the verdict {self.verdict!r}; use one of {', '.join(VERDICTS)}"
            )


def passes(outcome: Outcome, tolerance: float | None = None) -> bool:
    """Read a check's outcome: a boolean, or an error with its tolerance. NaN never passes."""
    is_boolean = isinstance(outcome, bool | np.bool_)
    if tolerance is None and is_boolean:
        return bool(outcome)
    # Truthiness is no guide: NaN and any non-zero error are true.
    if tolerance is None or is_boolean or not isinstance(outcome, numbers.Real):
        raise TypeError(
            "the outcome of a check is either True or False, or one measured error together with "
            f"tolerance=; got {outcome!r} with tolerance={tolerance!r}"
        )
    if not 0 <= tolerance < np.inf:
        raise ValueError(f"tolerance must be finite and not negative, got {tolerance!r}")
    return bool(abs(outcome) <= tolerance)


def verdict_on_erratum(printed: bool, repaired: bool | None) -> str:
    """The verdict from whether the printed form and its repair (None: there is none) passed."""
    if printed:
        return "holds"
    if repaired is None:
        return "not reproduced"
    return "corrected" if repaired else "failed"


class Ledger:
    """The claims of one paper, each with a computed verdict and its evidence.

    ==============  ==========================================================
    holds           The numerical check passed: evidence, not proof
    corrected       The printed form failed and a repaired form passed
    not reproduced  The printed form failed and no repair is known
    not applicable  These parameters do not meet the hypothesis
    failed          A check that should pass did not
    ==============  ==========================================================

    A notebook shows a ledger as a table. Iterating gives its claims, and ``ledger[id]`` one of
    them; each has an `id`, a `verdict` and `evidence`.

    Parameters
    ----------
    paper
        A short name.
    parameters
        The values in use: numbers, text, and lists or mappings of those.

    Examples
    --------
    >>> ledger = Ledger("my_paper", {"beta": 0.5})
    >>> ledger.check("Equation 3", 2.5 - 0.5 / 0.2, "R0 is beta / gamma.", tolerance=1e-10)
    >>> ledger["Equation 3"].verdict
    'holds'
    """

    def __init__(self, paper: str, parameters: Mapping[str, Any] | None = None) -> None:
        if not isinstance(paper, str) or not paper.strip():
            raise TypeError(f"a ledger needs the paper's name as text, got {paper!r}")
        if not isinstance(parameters, Mapping | None):
            raise TypeError(f"parameters must map names to values, got {parameters!r}")
        self.paper = paper
        self.parameters = {str(k): _as_json(k, value) for k, value in (parameters or {}).items()}
        self._claims: dict[str, Claim] = {}

    def check(
        self, id: str, outcome: Outcome, evidence: str, *, tolerance: float | None = None
    ) -> None:
        """Record a claim that should pass: it "holds" or has "failed".

        `outcome` is True or False, or a measured error when `tolerance` is given.
        """
        self._add([Claim(id, "holds" if passes(outcome, tolerance) else "failed", evidence)])

    def erratum(
        self,
        id: str,
        evidence: str,
        *,
        printed: Outcome,
        repaired: Outcome | None = None,
        tolerance: float | None = None,
    ) -> None:
        """Record a doubtful claim from the outcomes of its printed and repaired forms.

        It "holds" if the printed form passes. Otherwise it is "corrected" if the repair passes,
        has "failed" if the repair does not, and is "not reproduced" if no repair is given.
        """
        repair = None if repaired is None else passes(repaired, tolerance)
        self._add([Claim(id, verdict_on_erratum(passes(printed, tolerance), repair), evidence)])

    def not_applicable(self, id: str, reason: str) -> None:
        """Record a claim whose hypothesis these parameters do not meet."""
        self._add([Claim(id, "not applicable", reason)])

    def tally(self) -> dict[str, int]:
        """The number of claims with each of the five verdicts."""
        return {verdict: sum(c.verdict == verdict for c in self) for verdict in VERDICTS}

    def write(self, path: str | os.PathLike[str]) -> None:
        """Save as JSON. An earlier file is replaced only once the new one is complete."""
        content = {
            "format": FORMAT,
            "paper": self.paper,
            "parameters": self.parameters,
            "claims": [asdict(claim) for claim in self],
        }
        # ASCII with escapes reads the same whatever encoding a reader assumes.
        write_atomically(Path(path), (json.dumps(content, indent=1) + "\n").encode("ascii"))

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
        ledger._add(
            Claim(*(_field(row, key, str) for key in ("id", "verdict", "evidence")))
            for row in _field(content, "claims", list)
        )
        return ledger

    def _add(self, claims: Iterable[Claim]) -> None:
        for claim in claims:
            if claim.id in self._claims:
                raise ValueError(
                    f"{claim.id!r} is in the ledger already: give each claim its own id, or "
                    "start a new Ledger to check it again"
                )
            self._claims[claim.id] = claim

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
        return claims_table(self, f"Ledger of {self.paper}: {counts or 'no claims yet'}")

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()


def claims_table(claims: Iterable[Claim], caption: str = "") -> TextTable:
    """Claims as a table, one to a row."""
    rows = [(claim.id, claim.verdict, claim.evidence) for claim in claims]
    return TextTable(("claim", "verdict", "evidence"), rows, caption, TINTS)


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


def _field(record: Any, key: str, kind: type) -> Any:
    if not isinstance(record, dict) or key not in record:
        raise ValueError(f"the entry {key!r} is missing")
    if type(record[key]) is not kind:
        raise ValueError(f"{key!r} should be of type {kind.__name__}, not {record[key]!r}")
    return record[key]
