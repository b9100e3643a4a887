"""How the channels of a shared clock respond to arrivals that vary like e^(zt).

Arrivals q(s) at the ages s change the density by δu(a) = ∫₀ᵃ U(a, s) q(s) e^(−z(a − s)) ds, where U
solves the equation of `ageing`. On pieces short enough for U(a, s) = U(a) U(s)⁻¹ to be a product of
polynomials, Filon's weights integrate this exactly for any z.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agemodels._analysis.ageing import AT_END, DEPTH, propagators
from agemodels._analysis.clock import Clock, Event
from agemodels._analysis.laplace import MOST_MAGNIFICATION, Complex, correlation, filon_weights
from agemodels._language.errors import check_memory
from agemodels._language.forms import Array
from agemodels._numerics.graphs import closure, components_in_order
from agemodels._numerics.polynomials import TERMS, WEIGHTS, gauss_points, with_edges
from agemodels._system.rates import Rate
from agemodels._system.state import Profile

_FOLDS_PER_PIECE = 6.05
_DEPTHS = (DEPTH, 200.0, 80.0, 40.0)  # e-folds for which a state is followed, as cost allows
_AFFORDABLE_PIECES = 600
_MOST_CELLS = 2_000_000


class Source(NamedTuple):
    """Arrivals at each age: `rate` times a `profile`, times a change in each member."""

    column: int
    profile: Profile
    rate: Rate
    change: Array


class _Mesh(NamedTuple):
    """All that does not depend on z. Only the members that matter are in it."""

    widths: Array  # the distinct ones
    kind: np.ndarray  # of each piece, its place in `widths`
    steps: Array  # piece, to, from
    gained: Array  # piece, member · column, node: what arrives that long before the piece ends
    kernels: list[tuple[slice, Array]]  # for each channel, its pieces and (piece, from, node)
    same_piece: Array  # width · lag, channel · column
    cohorts: dict[int, Array]  # at an edge: member, column
    events: dict[int, Event]
    cut_at: np.ndarray  # the edge at which each member is given up, or -1
    crosses: bool  # the last edge is that of the clock's table, after which rates are constant
    oldest: float


@dataclass(frozen=True, eq=False)
class ClockResponse:
    """The response of a clock's *outputs* to each of some `columns` of `sources`.

    The outputs are its channels, up to the last edge of its table, and then the flow of each member
    across that edge; only those in `wanted` are computed. `strengths` are those of its ways, of
    which `passing` arrives. People outside `members` are not followed.
    """

    clock: Clock
    strengths: Array
    passing: Array
    members: np.ndarray
    sources: Sequence[Source]
    columns: int
    wanted: np.ndarray

    @cached_property
    def _paths(self) -> np.ndarray:
        return closure(self.clock.pattern(self.passing) & self.members & self.members[:, None])

    @cached_property
    def _seen_from(self) -> np.ndarray:
        """(wanted output, member): whose people ever show in it."""
        clock = self.clock
        seen = np.eye(clock.count)[np.append(clock.member, np.arange(clock.count))]
        seen[len(clock.member) :] *= clock.table.constant_tail
        seen[: len(clock.member)] += sum(event.counted for event in clock.events.values())
        return (seen[self.wanted] * self.members) @ self._paths > 0

    @cached_property
    def _entered(self) -> np.ndarray:
        entered = np.zeros((self.clock.count, self.columns), dtype=bool)
        for source in self.sources:
            entered[:, source.column] |= (source.change != 0) & self.members
        return entered

    @property
    def reaches(self) -> np.ndarray:
        """(wanted output, column): which responses can differ from 0."""
        return self._seen_from @ self._entered

    def only(self, outputs: np.ndarray, columns: np.ndarray) -> ClockResponse:
        """The same for those of the wanted outputs and of the columns that two masks select."""
        place = np.cumsum(columns) - 1
        sources = [s._replace(column=place[s.column]) for s in self.sources if columns[s.column]]
        return replace(
            self, sources=sources, columns=int(columns.sum()), wanted=self.wanted[outputs]
        )

    @property
    def pieces(self) -> int:
        """A measure of the cost for each z."""
        return len(self._mesh.kind)

    @property
    def oldest(self) -> float:
        """The last age that is followed."""
        return self._mesh.oldest

    @cached_property
    def _kept(self) -> np.ndarray:
        return np.flatnonzero(
            self._seen_from.any(axis=0) & (self._paths @ self._entered).any(axis=1)
        )

    @cached_property
    def _channels(self) -> np.ndarray:
        return self.wanted[self.wanted < len(self.clock.member)]

    def _generator(self, rates: Array) -> Array:
        rates = np.moveaxis(rates[self.clock.way_row], 0, -1)
        matrix = self.clock.generator(rates * self.strengths, rates * self.passing)
        return matrix[..., self._kept[:, None], self._kept]

    def _arrivals(self, edges: Array) -> tuple[Array, dict[int, Array]]:
        """The sources at the nodes (piece, node, member, column), and the cohorts at the edges."""
        nodes, kept = gauss_points(edges)[0], self._kept
        spread = np.zeros((*nodes.shape, len(kept), self.columns))
        cohorts: dict[int, Array] = {}
        densities: dict[int, Array] = {}
        for column, profile, rate, change in self.sources:
            if len(profile.edges) > 1:
                if id(profile) not in densities:
                    inside = (nodes < profile.edges[-1]).ravel()
                    density = np.zeros(nodes.size)
                    density[inside] = profile.density(nodes.ravel()[inside])
                    densities[id(profile)] = density.reshape(nodes.shape)
                spread[..., column] += (densities[id(profile)] * rate(nodes))[..., None] * change[
                    kept
                ]
            for age, people in profile.cohorts[profile.cohorts[:, 0] <= edges[-1]]:
                edge, size = int(np.abs(edges - age).argmin()), people * rate(np.array([age]))[0]
                cohorts.setdefault(edge, np.zeros(spread.shape[2:]))[:, column] += (
                    size * change[kept]
                )
        return spread, cohorts

    def _plan(self) -> tuple[Array, Array]:
        """Edges that resolve every member while it matters, and the age up to which each does."""
        clock, table = self.clock, self.clock.table
        profiles = {id(s.profile): s.profile for s in self.sources}.values()
        given = [np.append(p.edges, p.cohorts[:, 0]) for p in profiles]
        edges = with_edges(table.edges, np.concatenate([[], *given]))
        rates = table.on(edges)
        matrix, (spread, cohorts) = self._generator(rates), self._arrivals(edges)
        fed = edges[1:, None] * spread.any(axis=(1, 3))
        fed = np.vstack([fed, *(edges[k] * c.any(axis=1) for k, c in cohorts.items())])
        felt = (rates[clock.channel_row[self._channels]] > 1e-280).any(axis=(0, 2))
        crossing = table.constant_tail and len(self._channels) < len(self.wanted)
        needed = edges[-1] if crossing else edges[1:][felt].max(initial=0.0)
        for depth in _DEPTHS:
            until = self._followed_until(edges, matrix, fed.max(axis=0, initial=0.0), depth)
            end = min(until.max(initial=0.0), needed)
            coarse = with_edges(np.append(edges[edges < end * (1 - 1e-13)], end), until)
            parent = np.searchsorted(edges, (coarse[:-1] + coarse[1:]) / 2) - 1
            outflow = -np.diagonal(matrix, axis1=2, axis2=3).min(axis=1)[parent]
            fastest = (outflow * (coarse[:-1, None] < until * (1 - 1e-13))).max(axis=1, initial=0.0)
            counts = np.ceil(fastest * np.diff(coarse) / _FOLDS_PER_PIECE).clip(1)
            if counts.sum() <= len(coarse) + _AFFORDABLE_PIECES:
                break
        members = len(self._kept)
        check_memory(
            24.0 * counts.sum() * TERMS * members * (2 * members + self.columns + len(self.wanted)),
            "a shared clock with so many states, or such fast rates over such long ages,",
            "Use fewer groups, or end all lives with Death(Fixed(age)).",
        )
        marks = np.append(0.0, np.cumsum(counts))
        return np.interp(np.arange(marks[-1] + 1), marks, coarse), until

    def _followed_until(self, edges: Array, matrix: Array, fed: Array, depth: float) -> Array:
        """The age by which each member has lost `depth` e-folds since it was last fed."""
        kept, until = self._kept, np.zeros(len(self._kept))
        last_move = (edges[1:, None, None] * (matrix > 0).any(axis=1)).max(axis=0, initial=0.0)
        for age, event in self.clock.events.items():
            moved = (event.moved - np.eye(self.clock.count))[np.ix_(kept, kept)] > 0
            last_move = np.maximum(last_move, age * moved)
        for loop in components_in_order(last_move > 0):
            start = max(fed[loop].max(), np.minimum(last_move[loop], until).max())
            loss = -matrix[..., loop[:, None], loop].sum(axis=2).max(axis=2).clip(max=0)
            lost = np.minimum(loss @ WEIGHTS * np.diff(edges) / 2, 1e200) * (edges[1:] > start)
            folds = np.append(0.0, np.cumsum(lost))
            until[loop] = np.interp(np.interp(start, edges, folds) + depth, folds, edges)
        return until

    @cached_property
    def _mesh(self) -> _Mesh:
        clock, kept, (edges, until) = self.clock, self._kept, self._plan()
        width, rates = np.diff(edges), clock.table.on(edges)
        alive = edges[:-1, None] < until * (1 - 1e-13)
        both = (alive[:, :, None] & alive[:, None, :])[:, None]
        changes = self._generator(rates) * width[:, None, None, None] * both
        within = propagators(changes, components_in_order(np.abs(changes).sum(axis=(0, 1)) > 0))
        spread, cohorts = self._arrivals(edges)
        pulled = np.linalg.inv(within) @ spread  # the arrivals, traced back to the piece's start
        within *= both
        steps = np.tensordot(AT_END, within, (0, 1))
        gained = (steps[:, None] @ pulled)[:, ::-1].reshape(
            len(width), TERMS, len(kept) * self.columns
        )
        _, first, kind = np.unique(np.log(width).round(12), return_index=True, return_inverse=True)
        same_piece = np.zeros((len(first), TERMS, len(self._channels), self.columns))
        kernels = []
        for k, channel in enumerate(self._channels):
            place = np.flatnonzero(kept == clock.member[channel])
            weight = rates[clock.channel_row[channel]] * clock.flowing[channel]
            held = np.flatnonzero(weight.any(axis=1)) if place.size else place
            span = slice(held[0], held[-1] + 1) if held.size else slice(0, 0)
            kernel = weight[span, :, None] * within[span, :, place].sum(axis=2)  # piece, node, from
            kernels.append((span, kernel.swapaxes(1, 2)))
            paired = np.einsum("tab,pam->ptbm", correlation(), kernel, optimize=True)
            lagged = np.einsum("ptbm,pbmc->ptc", paired, pulled[span], optimize=True)
            np.add.at(same_piece[:, :, k], kind[span], lagged * width[span, None, None])
        events = {
            edge: Event(moved[np.ix_(kept, kept)], counted[np.ix_(self._channels, kept)])
            for edge, (moved, counted) in clock.events_on(edges).items()
        }
        at_end = edges[-1] >= clock.table.edges[-1] * (1 - 1e-13)
        ends = at_end and (
            clock.table.constant_tail
            or (len(width) in events and not events[len(width)].moved.any())
        )
        given_up = (until < edges[-1]) | (until <= edges[-1]) & ~ends
        cut_at = np.where(given_up, alive.sum(axis=0), -1)
        return _Mesh(
            width[first], kind, steps, gained.swapaxes(1, 2), kernels,
            same_piece.reshape(len(first) * TERMS, len(self._channels) * self.columns), cohorts,
            events, cut_at, at_end and clock.table.constant_tail, float(edges[-1]),
        )  # fmt: skip

    def __call__(self, z: Complex) -> Complex:
        """(z, wanted output, column)."""
        cells = (self.pieces + 1) * len(self._kept) * self.columns + self.pieces * TERMS
        parts = np.array_split(z, min(len(z), 1 + len(z) * cells // _MOST_CELLS))
        return np.concatenate([self._respond(part)[0] for part in parts])

    def _respond(self, z: Complex) -> tuple[Complex, Complex]:
        """The outputs, and δu at the edges as (edge, member, column, z)."""
        mesh, members, channels = self._mesh, len(self._kept), len(self._channels)
        weights = (
            filon_weights(mesh.widths[:, None] * z).swapaxes(1, 2) * mesh.widths[:, None, None]
        )
        outputs = np.zeros((len(self.wanted), self.columns, len(z)), dtype=z.dtype)
        lagged = _times(mesh.same_piece.T, weights.reshape(-1, len(z)))
        outputs[:channels] = lagged.reshape(channels, self.columns, len(z))
        weights, turned = weights[mesh.kind], np.exp(-mesh.widths[:, None] * z)
        carried = np.zeros((len(mesh.kind) + 1, members, self.columns, len(z)), dtype=z.dtype)
        carried[1:] = _times(mesh.gained, weights).reshape(carried[1:].shape)
        rows = carried.reshape(len(carried), members, self.columns * len(z))
        for k, here in enumerate(carried):
            if k:
                here += (
                    _times(mesh.steps[k - 1], rows[k - 1]).reshape(here.shape)
                    * turned[mesh.kind[k - 1]]
                )
            if k in mesh.events:
                outputs[:channels] += np.tensordot(mesh.events[k].counted, here, 1)
                here[...] = np.tensordot(mesh.events[k].moved, here, 1)
            if k in mesh.cohorts:
                here += mesh.cohorts[k][..., None]
        for k, (span, kernel) in enumerate(mesh.kernels):
            outputs[k] += np.einsum("pmz,pmcz->cz", _times(kernel, weights[span]), carried[span])
        if mesh.crosses:
            crossing = self.wanted[channels:, None] - len(self.clock.member) == self._kept
            outputs[channels:] = np.tensordot(crossing, carried[-1], 1)
        return outputs.transpose(2, 0, 1), carried

    def abscissa(self, oscillating: bool = True) -> float:
        """The real part left of which the response is magnified too far, or depends on a cut."""
        mesh = self._mesh
        if not len(mesh.kind):
            return -math.inf
        cut, most = np.flatnonzero(mesh.cut_at >= 0), MOST_MAGNIFICATION if oscillating else 600.0
        positive = [s._replace(change=np.abs(s.change)) for s in self.sources]
        bound = (
            self
            if all(s.change.min() >= 0 for s in self.sources)
            else replace(self, sources=positive)
        )
        merged = replace(bound, sources=[s._replace(column=0) for s in bound.sources], columns=1)
        level = np.abs(merged._respond(np.zeros(1))[0][0, :, 0])

        def last_sound(rates: Array) -> int:
            with np.errstate(all="ignore"):
                outputs, carried = (np.abs(part) for part in merged._respond(-rates))
                sound = np.all(
                    outputs[:, level > 0, 0] <= level[level > 0] * math.exp(most), axis=1
                )
                left, peak = carried[mesh.cut_at[cut], cut, 0], carried[:, cut, 0].max(axis=0)
                sound &= np.all(left <= 1e-12 * peak, axis=0) & np.isfinite(carried).all(
                    axis=(0, 1, 2)
                )
            return int(np.append(sound, False).argmin()) - 1

        rates = np.geomspace(
            0.01 / mesh.oldest, max(1e3 / mesh.widths.min(), 1e5 / mesh.oldest), 24
        )
        for _ in range(3):
            if (k := last_sound(rates)) < 0 or k == len(rates) - 1:
                return -float(rates[-1]) if k > 0 else 0.0
            found, rates = float(rates[k]), np.geomspace(rates[k], rates[k + 1], 12)
        return -found


def _times(real: Array, other: Complex) -> Complex:
    """A real matrix times a complex one, without making the first complex."""
    return (real @ np.ascontiguousarray(other).view(float)).view(other.dtype)
