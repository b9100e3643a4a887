"""The steps of one pass, and sizes and fluxes at any time between them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from agemodels._language.forms import Array
from agemodels._solver.arrays import Record, Rule, Scratch
from agemodels._solver.layout import Layout
from agemodels._system.curves import Curve, locate

_MEMORY_LIMIT = 2 * 2**30


def check_memory(needed: float, what: str, advice: str) -> None:
    """Refuse a request for too many bytes, before they are allocated."""
    if needed > _MEMORY_LIMIT:
        raise ValueError(
            f"{what} would need {needed / 2**30:.3g} GiB of memory, and the limit is "
            f"{_MEMORY_LIMIT / 2**30:g} GiB. {advice}"
        )


class Jump(NamedTuple):
    """A cohort that arrives all at once."""

    time: float
    state: int
    people: float


@dataclass
class Solution:
    """Where a size jumps, it takes the later value; `last` holds the sizes at the very end."""

    layout: Layout
    rule: Rule
    scratch: Scratch
    record: Record
    jumps: list[Jump]
    last: Array

    @cached_property
    def edges(self) -> Array:
        """The times at which steps begin and end."""
        return np.append(0.0, self.record.times[:, 1])

    @cached_property
    def peaks(self) -> Array:
        """The largest size of each state."""
        return np.maximum(self.record.sizes.max(axis=0).max(axis=1), self.last)

    def sizes(self, times: Array) -> Array:
        """The size of every state: (times, states)."""
        sizes = np.empty((len(times), len(self.last)))
        chunk = max(1, 50_000 // len(self.last))
        for first in range(0, len(times), chunk):
            part = times[first : first + chunk]
            # An output that round-off alone puts before a jump belongs after it.
            step = locate(self.edges, part * (1 + 4e-15))[0]
            start, end = self.record.times[step].T
            place = np.maximum(2 * (part - start) / (end - start) - 1, -1.0)
            basis = legendre.legvander(place, len(self.rule.integrate)) @ self.rule.interpolate
            basis[place == -1] = np.eye(1, basis.shape[1])
            sizes[first : first + chunk] = np.einsum("tsn,tn->ts", self.record.sizes[step], basis)
        sizes[times >= self.edges[-1]] = self.last
        return sizes

    def curve(self, stage_values: Array) -> Curve:
        """The function of time with these (steps, stages) values."""
        return Curve(self.edges, stage_values @ self.rule.to_series.T)

    def shares(self, target: int | None, source: int | None = None) -> dict[int, float]:
        """The share of each flux from `source`, or from any, that enters `target` or leaves."""
        found = {}
        for f, flux in enumerate(self.layout.fluxes):
            if source is None or flux.source == source:
                shares = dict(flux.targets)
                leaving = 1 - sum(shares.values())
                if target is None and leaving > 1e-12:
                    found[f] = leaving
                elif target in shares:
                    found[f] = shares[target]
        return found

    def flux_into(self, target: int | None, source: int | None = None) -> Curve:
        """Those shares of the fluxes together, as a function of time."""
        shares = self.shares(target, source)
        return self.curve(np.array(list(shares.values())) @ self.record.flux[:, list(shares)])
