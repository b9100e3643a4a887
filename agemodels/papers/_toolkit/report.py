"""What a paper's notebook leaves behind: its figures and its ledger.

Both go under the folder named by the environment variable AGEMODELS_OUTPUT, which
`agemodels reproduce` sets. Without it nothing is written, so trying things out in a notebook
never overwrites the committed figures.
"""

from __future__ import annotations

import io
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agemodels._display.text_table import TextTable
from agemodels.checks._ledger import Claim, Ledger, claims_table, write_atomically
from agemodels.checks._outcome import passes

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Report:
    """Collects the claims and figures of one run of a paper's notebook.

    `parameters` are the values in use and `defaults` those of the committed notebook.
    """

    def __init__(
        self, paper: str, parameters: Mapping[str, Any], defaults: Mapping[str, Any]
    ) -> None:
        self.paper = _file_name(paper)
        self.parameters = Ledger(paper, parameters).parameters
        self.customised = self.parameters != Ledger(paper, defaults).parameters
        self._claims: dict[str, Claim] = {}

    def add(self, *claims: Claim, hypothesis: bool | np.bool_ = True) -> TextTable:
        """Record claims, and return them as a table. Running a cell again replaces its claims.

        No one set of parameters lies on both sides of a threshold, so a theorem about the other
        side is checked on a companion set, with `hypothesis` false. That counts in the default
        run, which covers the whole paper. A run with the reader's own parameters speaks of those
        alone: the theorem is then "not applicable", unless its check failed.
        """
        if self.customised and not passes(hypothesis):
            claims = tuple(_set_aside(claim) for claim in claims)
        self._claims.update({claim.id: claim for claim in claims})
        return claims_table(claims)

    def figure(self, name: str, picture: Figure | Axes) -> None:
        """Save a figure as figures/PAPER/NAME.png. The notebook shows it at the end of the cell."""
        import matplotlib.style

        name = _file_name(name)
        figure = picture.get_figure(root=True)
        if figure is None:
            raise ValueError(f"the axes given for {name!r} belong to no figure")
        if (folder := _output_folder()) is not None:
            image = io.BytesIO()
            with matplotlib.style.context("default"):
                figure.savefig(image, format="png", dpi=100, metadata={"Software": None})
            write_atomically(folder / "figures" / self.paper / f"{name}.png", image.getvalue())

    def finish(self) -> Ledger:
        """Save the ledger as PAPER.json, and return it."""
        ledger = Ledger(self.paper, self.parameters)
        ledger._claims = dict(self._claims)
        if (folder := _output_folder()) is not None:
            ledger.write(folder / f"{self.paper}.json")
        return ledger


def _set_aside(claim: Claim) -> Claim:
    if claim.verdict in ("failed", "not applicable"):
        return claim
    reason = "The parameters in use do not meet the hypothesis. On a companion set that does:"
    return Claim(claim.id, "not applicable", f"{reason} {claim.evidence}")


def _output_folder() -> Path | None:
    folder = os.environ.get("AGEMODELS_OUTPUT")
    return Path(folder) if folder else None


def _file_name(name: str) -> str:
    if not re.fullmatch(r"[\w-]+", name, re.ASCII):
        raise ValueError(f"{name!r} names a file: use letters, digits, '_' and '-' only")
    return name
