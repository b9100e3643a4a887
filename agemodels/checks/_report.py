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

import numpy as np

from agemodels.checks._claim import Claim
from agemodels.checks._ledger import Ledger, write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# Set by a program that reads the verdicts from the saved ledger, and needs the notebook to end.
LENIENT_VARIABLE = "AGEMODELS_LENIENT"


class FailedClaims(AssertionError):
    """A report was finished with ``strict=True``, and one of its verdicts is "failed"."""

    def _render_traceback_(self) -> list[str]:
        """What IPython shows in place of a traceback, which would lead only to `finish`."""
        return [f"FailedClaims: {self}"]


class Report(Ledger):
    """The ledger of a paper's notebook, which also saves the figures.

    No one set of values lies on both sides of a threshold, so some claims are checked on a
    companion set or a fixed example, and recorded with ``applies=False``. Those count in the
    default run, which covers the whole paper. A run with the reader's own values speaks of those
    alone, and there they are "not applicable".

    Parameters
    ----------
    paper
        The notebook's file name, without the suffix.
    parameters
        The values in use.
    defaults
        The values for which the notebook was written. Leave out settings, such as the budget of a
        search, that do not change the model.

    Attributes
    ----------
    customised : bool
        Whether any value in use differs from its default.
    """

    def __init__(
        self, paper: str, parameters: Mapping[str, Any], defaults: Mapping[str, Any]
    ) -> None:
        super().__init__(paper, parameters)
        _file_name(paper)
        usual = Ledger(paper, defaults).parameters
        if unused := [name for name in usual if name not in self.parameters]:
            raise ValueError(f"{', '.join(unused)} has a default, but is not among the parameters")
        self.customised = any(self.parameters[name] != value for name, value in usual.items())

    def figure(self, name: str, picture: Figure | Axes) -> None:
        """Save a figure as figures/PAPER/NAME.png. The notebook shows it at the end of the cell."""
        import matplotlib.style

        name = _file_name(name)
        figure = picture.figure.figure  # type: ignore[union-attr]  # past any subfigure
        if (folder := _output_folder()) is not None:
            image = io.BytesIO()
            with matplotlib.style.context("default"):
                figure.savefig(image, format="png", dpi=100, metadata={"Software": None})
            write_atomically(folder / "figures" / self.paper / f"{name}.png", image.getvalue())

    def finish(self, *, strict: bool = False) -> Report:
        """Save the ledger as PAPER.json, and return it for the notebook to show.

        With `strict`, a "failed" verdict raises `FailedClaims` once the ledger is saved and shown,
        so that papermill or nbconvert exits with an error. `agemodels reproduce` reads the
        verdicts itself, and there nothing is raised.
        """
        if (folder := _output_folder()) is not None:
            self.write(folder / f"{self.paper}.json")
        failed = [claim.id for claim in self if claim.verdict == "failed"]
        if strict and failed and not os.environ.get(LENIENT_VARIABLE):
            from IPython import get_ipython
            from IPython.display import display

            (display if get_ipython() else print)(self)
            raise FailedClaims(f"{', '.join(failed)} failed. The ledger above has the evidence.")
        return self

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Ledger:
        """Load a saved report, which is a plain ledger."""
        return Ledger.read(path)

    def _record(self, claim: Claim, applies: bool | np.bool_ = True) -> Claim:
        counts_anyway = isinstance(applies, bool | np.bool_) and not self.customised
        return super()._record(claim, counts_anyway or applies)


def _output_folder() -> Path | None:
    folder = os.environ.get("AGEMODELS_OUTPUT")
    return Path(folder) if folder else None


def _file_name(name: str) -> str:
    if not re.fullmatch(r"[\w-]+", name, re.ASCII):
        raise ValueError(f"{name!r} names a file: use letters, digits, '_' and '-' only")
    return name
