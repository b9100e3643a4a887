"""The calls of release 0.1's guide to adding a paper. New code uses `agemodels.checks`."""

from __future__ import annotations

from agemodels import Ledger, checks
from agemodels._display.text_table import TextTable
from agemodels.checks import Check, approach
from agemodels.checks import plot_convergence as convergence
from agemodels.checks._claim import Claim
from agemodels.checks._stability import Approach

__all__ = ["Report", "approach", "claim", "convergence", "converges"]


class Report(checks.Report):
    """A report that takes finished claims."""

    def add(self, *claims: Claim, hypothesis: bool = True) -> TextTable:
        """Record claims, and return them as a table."""
        return self.rows(*(self._record(claim, hypothesis).id for claim in claims))


def claim(id: str, *outcomes: Check, note: str = "") -> Claim:
    """A claim that holds if all its checks pass."""
    return Ledger("scratch").check(id, outcomes, note)


def converges(what: str, paths: Approach) -> Check:
    """Did every run head for the equilibrium called `what`?"""
    return checks.converges(paths, what=f"Towards {what}")
