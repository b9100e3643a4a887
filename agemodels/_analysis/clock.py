"""What one entrant adds up to on a clock that several states share: the matrix form of `Stay`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agemodels._analysis.ageing import AT_END, OLDEST_AGE, graded, propagators
from agemodels._language.errors import check_memory
from agemodels._language.forms import Array
from agemodels._numerics.graphs import components_in_order, reached
from agemodels._numerics.matrices import occupancy, with_one
from agemodels._numerics.polynomials import TERMS, TO_COEFFICIENTS, WEIGHTS, Curve
from agemodels._numerics.tolerances import ENDLESS, FOREVER
from agemodels._system.fluxes import UNIT
from agemodels._system.rates import FixedRate, Rate
from agemodels._system.state import Profile
from agemodels._system.tables import RateTable, tabulate_rates

_MOST_CELLS = 4_000_000


class Way(NamedTuple):
    """An exit from a member, with its dial or -1, and the shares that `stay` on the clock."""

    source: int
    rate: Rate
    dial: int
    stay: tuple[tuple[int, float], ...]


class Event(NamedTuple):
    """What `Fixed` exits do at one age: (to, from) for the members, and (channel, from)."""

    moved: Array
    counted: Array


class Clock:
    """The `states` that share a clock. Within it they are *members*, numbered from 0.

    `weights` gives the member and the weight of each of the `channels`. `dials` are those that it
    feels, in the order in which its methods take their values.
    """

    def __init__(
        self,
        states: np.ndarray,
        channels: np.ndarray,
        ways: Sequence[Way],
        weights: Sequence[tuple[int, Rate | None]],
    ) -> None:
        self.states, self.channels, self.count = states, channels, len(states)
        self._weights = weights
        self._fixed = [way for way in ways if isinstance(way.rate, FixedRate)]
        self.ways = ways = [way for way in ways if not isinstance(way.rate, FixedRate)]
        self.dials = sorted({way.dial for way in ways} - {-1})
        varying = [*(way.rate for way in ways), *(weight for _, weight in weights)]
        self._rates = list(dict.fromkeys([UNIT, *(r for r in varying if r and _varies(r))]))
        row = {rate: k for k, rate in enumerate(self._rates)}
        self.member = np.array([member for member, _ in weights])
        self.channel_row = np.array([row.get(weight or UNIT, 0) for _, weight in weights])
        self.flowing = np.array([not isinstance(weight, FixedRate) for _, weight in weights])
        self.way_row = np.array([row.get(way.rate, 0) for way in ways], dtype=int)
        self._gain = np.array([1.0 if _varies(w.rate) else w.rate.constant for w in ways], float)
        self._dial = np.array([self.dials.index(w.dial) if w.dial >= 0 else -1 for w in ways], int)
        self.leaves = np.eye(self.count)[[way.source for way in ways]]  # way, from
        self.arrives = np.zeros((len(ways), self.count))  # way, to
        for k, way in enumerate(ways):
            for member, share in way.stay:
                self.arrives[k, member] += share
        lost = 1 - self.arrives.sum(axis=1)
        self._lost = np.where(lost > 1e-14, lost, 0.0)
        self._meshes: dict[bytes, tuple[Array, Array]] = {}

    @cached_property
    def events(self) -> dict[float, Event]:
        """Moves that keep the age act together. A deadline then takes the newcomers too."""
        events = {}
        for age in sorted({way.rate.end for way in self._fixed}):
            due = [way for way in self._fixed if way.rate.end == age]
            moved, counted = np.eye(self.count), np.zeros((len(self.channels), self.count))
            for way in sorted(due, key=lambda way: not way.stay):
                taken = np.eye(self.count)[way.source] if way.stay else moved[way.source].copy()
                moved[way.source] -= taken
                for member, share in way.stay:
                    moved[member] += share * taken
                counted[self._weights.index((way.source, way.rate))] = taken
            events[age] = Event(moved.clip(0), counted)
        return events

    @cached_property
    def table(self) -> RateTable:
        """The rates, at all the ages that anyone reaches."""
        end = min((age for age, e in self.events.items() if not e.moved.any()), default=math.inf)
        plain = self.strengths(np.zeros(len(self.dials))) * self._lost
        losses: list[list[tuple[float, Rate]]] = [[] for _ in range(self.count)]
        for k in np.flatnonzero(plain):
            losses[self.ways[k].source].append((plain[k], self._rates[self.way_row[k]]))
        return tabulate_rates(self._rates, losses, end, events=list(self.events))

    @cached_property
    def _peaks(self) -> Array:
        """The largest value of each rate at any age that is reached."""
        table = self.table
        within = table.on(table.edges).max(axis=(1, 2), initial=0.0)
        return np.maximum(within, table.beyond * table.constant_tail)

    @property
    def peaks(self) -> Array:
        """The largest rate of each way, without its dial."""
        return self._peaks[self.way_row] * self._gain

    @property
    def used(self) -> np.ndarray:
        """Which channels can differ from 0."""
        return self._peaks[self.channel_row] > 0

    def events_on(self, edges: Array) -> dict[int, Event]:
        """The events by the edge at which they happen."""
        nearest = {
            int(np.abs(edges - age).argmin()): age
            for age in self.events
            if age <= edges[-1] * (1 + 1e-12)
        }
        return {edge: self.events[age] for edge, age in nearest.items()}

    def strengths(self, dials: Array) -> Array:
        """What multiplies the rate of each way."""
        return with_one(dials)[..., self._dial] * self._gain

    def moves(self, hazards: Array) -> Array:
        """(..., to, from): the rates between members, from the hazard (..., way) of each way."""
        pairs = self.arrives[:, :, None] * self.leaves[:, None, :]
        return np.tensordot(hazards, pairs, 1)

    def generator(self, hazards: Array, passing: Array | None = None) -> Array:
        """A, of u′ = A u. Arrivals are those of the hazards `passing`, if they are given."""
        matrix, members = self.moves(hazards if passing is None else passing), np.arange(self.count)
        matrix[..., members, members] -= hazards @ self.leaves
        return matrix

    def pattern(self, strengths: Array) -> np.ndarray:
        """(to, from): the moves that ever happen."""
        return self.moves(strengths) + sum(event.moved for event in self.events.values()) > 0

    @cached_property
    def _order(self) -> list[np.ndarray]:
        return components_in_order(self.moves(np.ones(len(self._gain))) > 0)

    def final_stays(self, dials: Array) -> Array:
        """(..., to, from): the time spent in each member once the rates are constant."""
        hazards = self.strengths(dials) * self.table.beyond[self.way_row]
        return occupancy(self.moves(hazards), (hazards * self._lost) @ self.leaves)

    def resting_sets(self, dials: Array) -> int:
        """How many sets of members keep their oldest people for ever."""
        resting = np.diag(self.final_stays(dials)) > ENDLESS
        moves = self.moves(self.strengths(dials) * self.table.beyond[self.way_row]) > 0
        return self.table.constant_tail * sum(
            bool(resting[loop[0]]) for loop in components_in_order(moves)
        )

    def _mesh(self, dials: Array) -> tuple[Array, Array]:
        """Edges that suit dials up to these, and the rates (rate, piece, node) between them."""
        with np.errstate(divide="ignore"):
            bound = 8.0 ** np.ceil(np.log2(dials) / 3)
        if (key := bound.tobytes()) not in self._meshes:
            if len(self._meshes) > 16:
                self._meshes.clear()
            edges = self._graded(self.table.edges, bound, 13.0, 4.0)
            self._meshes[key] = edges, self.table.on(edges)
        return self._meshes[key]

    def _graded(self, edges: Array, dials: Array, folds: float, growth: float) -> Array:
        if len(edges) == 1:
            return edges
        rates = self.table.on(edges)[self.way_row]
        outflow = np.tensordot(self.leaves.T * self.strengths(dials), rates, 1)
        finer = graded(
            edges, outflow, np.append(self.table.breaks, self.table.edges[-1]), folds, growth
        )
        needed = 8.0 * TERMS * self.count**2 * (6 * len(finer) + 3 * TERMS + len(self.ways) / TERMS)
        check_memory(needed, f"a clock that {self.count} states share", "Use fewer groups.")
        return finer

    def integrals(self, dials: Array) -> Array:
        """(trial, channel · entry): the channels of an entrant to each member."""
        totals = np.empty((len(dials), len(self.channels), self.count))
        strongest = np.ceil(np.log2(dials.max(axis=1, initial=1e-300)) / 6)
        for level in np.unique(strongest):
            alike = np.flatnonzero(strongest == level)
            edges, rates = self._mesh(dials[alike].max(axis=0))
            cells = len(edges) * self.count * TERMS * self.count
            for part in np.array_split(
                alike, min(len(alike), 1 + len(alike) * cells // _MOST_CELLS)
            ):
                totals[part] = self._integrals(dials[part], edges, rates)
        return np.maximum(totals, 0.0).reshape(len(dials), -1)

    def _integrals(self, dials: Array, edges: Array, rates: Array) -> Array:
        piece, case, within, starts, totals = self._march(dials, edges, rates)
        weights = rates * (np.diff(edges)[:, None] * WEIGHTS / 2)
        last = np.zeros(totals.shape)
        for row in np.unique(self.channel_row[self.flowing]):  # most weigh only a band of ages
            own = np.flatnonzero((self.channel_row == row) & self.flowing)
            held = np.flatnonzero(weights[row].any(axis=1))
            cases, place = np.unique(case[held], return_inverse=True)
            nodal = within[cases][:, :, self.member[own]].reshape(
                len(cases), TERMS, len(own) * self.count
            )
            masses = (weights[row, piece[cases], None] @ nodal).reshape(-1, len(own), self.count)
            parts = masses[place.reshape(len(held), len(dials))] @ starts[held]
            totals[:, own] += parts.sum(axis=0)
            last[:, own] = parts[held == len(case) - 1].sum(axis=0)
        beyond = (self.table.beyond[self.channel_row] * self.flowing)[:, None]
        if self.table.constant_tail:
            return totals + beyond * (self.final_stays(dials) @ starts[-1])[:, self.member]
        if edges[-1] == OLDEST_AGE:  # an integral that is still growing there has no end
            totals += (last > 1e-9 * totals) * FOREVER * beyond * starts[-1][:, self.member]
        return totals

    def _march(self, dials: Array, edges: Array, rates: Array) -> tuple[np.ndarray, ...]:
        """Follow an entrant to each member through the pieces, for each row of `dials`.

        Rows whose dials are the same on a piece share one *case*. Returns the piece of each case,
        the case of each (piece, row), the propagators of the cases, where the entrants are at each
        (edge, row), and what the events count.
        """
        rates, strengths = rates[self.way_row], self.strengths(dials)
        salts = np.random.default_rng(0).integers(0, 2**63, len(self._gain) + 1, np.uint64) * 2 + 1
        bits = strengths.view(np.uint64)
        keys = (rates.any(axis=2).T * salts[1:]) @ (bits ^ bits >> 32).T
        keys += np.arange(len(keys), dtype=np.uint64)[:, None] * salts[:1]
        _, first, case = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        (piece, row), case = np.divmod(first, len(dials)), case.reshape(keys.shape)
        hazards = (
            rates.transpose(1, 2, 0)[piece]
            * (strengths[row] * np.diff(edges)[piece, None])[:, None]
        )
        within = propagators(self.generator(hazards), self._order, piece)
        steps, events = np.tensordot(AT_END, within, (0, 1))[case], self.events_on(edges)
        starts = np.empty((len(edges), len(dials), self.count, self.count))
        starts[0], counted = (
            np.eye(self.count),
            np.zeros((len(dials), len(self.channels), self.count)),
        )
        for k in range(len(edges)):
            if k:
                np.matmul(steps[k - 1], starts[k - 1], out=starts[k])
            if k in events:
                counted += events[k].counted @ starts[k]
                starts[k] = events[k].moved @ starts[k]
        return piece, case, within, starts, counted

    def profiles(self, dials: Array, entries: Array, sizes: Array) -> list[Profile]:
        """The steady age profile of each member, from its arrivals at age 0."""
        table, entries = self.table, np.where(entries > 1 / ENDLESS, entries, 0.0)
        edges, strengths = table.edges, self.strengths(dials)
        held = reached(entries > 0, *np.nonzero(self.pattern(strengths).T))
        if table.constant_tail and held.any():
            longest = self.final_stays(dials)[held][:, held].sum(axis=0)
            edges = np.append(edges, edges[-1] + 70 * longest[longest < ENDLESS].max(initial=0.0))
        edges = self._graded(np.unique(edges), dials, 6.0, 1.25)
        _, case, within, starts, _ = self._march(dials[None], edges, table.on(edges))
        values = np.einsum("pnij,pj->ipn", within[case[:, 0]], starts[:-1, 0] @ entries)
        breaks, profiles = np.append(table.breaks, table.edges[-1]), []
        for size, density in zip(sizes, values, strict=True):
            masses = density @ WEIGHTS * np.diff(edges) / 2
            if masses.sum() > 1e-6 * size > 0:
                kept = edges[: np.flatnonzero(masses > 1e-24 * size)[-1] + 2]
                curve = _Density(kept, density[: len(kept) - 1] @ TO_COEFFICIENTS)
                profiles.append(
                    Profile(curve, kept, breaks=breaks[(breaks > 0) & (breaks <= kept[-1])])
                )
            else:  # nobody enters and nobody leaves, so all are old
                old = np.array([[min(table.edges[-1] * 1.001, 1e9), size]])
                profiles.append(Profile(cohorts=old) if size > 0 else Profile())
        return profiles


class _Density(Curve):
    def __call__(self, points: Array) -> Array:
        return np.where(points <= self.edges[-1], np.maximum(super().__call__(points), 0.0), 0.0)


def _varies(rate: Rate | None) -> bool:
    return rate is not None and rate.constant is None and not isinstance(rate, FixedRate)
