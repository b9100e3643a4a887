"""The transfer function of a clock: how its integrals respond to arrivals that vary like e^(zt).

Arrivals q(s) at the ages s change the density by

    δu(a) = ∫₀ᵃ U(a, s) q(s) e^(−z(a − s)) ds,

where U is the propagator of u′ = A u. For arrivals at age 0, the response of an integral is the
Laplace transform of its kernel. On a short piece, U(a, s) = U(a) U(s)⁻¹ is a product of
polynomials, which Filon's weights integrate exactly for any z. So δu is carried from edge to edge,
and each integral has two parts: from those who were there at the start of a piece, and from those
who arrive within it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agemodels._analysis.survival.cohort import FOR_INTEGRALS, Event, Survival
from agemodels._analysis.survival.propagators import graded, power_law_tail, propagators
from agemodels._language.errors import MemoryRefusal, check_memory
from agemodels._language.forms import Array
from agemodels._numerics.filon import Complex, correlation, filon_weights
from agemodels._numerics.graphs import closure, components_in_order
from agemodels._numerics.matrices import occupancy
from agemodels._numerics.polynomials import TERMS, WEIGHTS, gauss_points, subdivided, with_edges
from agemodels._numerics.tolerances import DEEPEST_HAZARD, FOREVER, SAME_POINT
from agemodels._system.fluxes import UNIT
from agemodels._system.rates import Rate
from agemodels._system.state import Profile

_HAZARD_PER_PIECE = 6.05  # a polynomial follows a fall by exp(−6) to 12 digits
# The cumulative hazards for which a member is followed: the first that the pieces can afford.
_DEPTHS = (DEEPEST_HAZARD, 200.0, 80.0, 40.0)
_AFFORDABLE_PIECES = 600
_MOST_ENTRIES = 2_000_000  # of the arrays that are held for several z at once
_FADED = 1e-280  # a weight below this is about to underflow
# Left of the imaginary axis, e^(−za) magnifies old ages. These are logarithms of the most that is
# allowed: beyond the first, a table's round-off would give false roots; beyond the second,
# overflow.
_MOST_MAGNIFICATION, _MOST_REAL_MAGNIFICATION = 18.0, 600.0
# Of its peak: what a magnified integrand may still be where it is cut off.
_NEGLIGIBLE_AT_CUT = 1e-12

NEWBORN = Profile(cohorts=np.array([[0.0, 1.0]]))


class Source(NamedTuple):
    """Arrivals for one `column`: `rate` times a `profile`, times a `change` (member,)."""

    column: int
    profile: Profile
    rate: Rate
    change: Array


def entrant(column: int, member: int, count: int) -> Source:
    """One arrival at age 0, in one of `count` members."""
    return Source(column, NEWBORN, UNIT, np.eye(count)[member])


class Tail(NamedTuple):
    """Beyond the table, x′ = (moves − outflow) x + arrivals + those who cross its end."""

    moves: Array  # (to, from)
    loss: Array  # (from,), other than by the moves
    arrivals: Array  # (member, column)
    weights: Array  # (kernel, member)


class _Pieces(NamedTuple):
    """All that does not depend on z. Only the members that matter are in it."""

    edges: Array
    widths: Array  # the distinct ones
    kind: np.ndarray  # (piece,): its place in `widths`
    across: Array  # (piece, to, from)
    gained: Array | None  # (piece, member · column, node): what arrives that long before the end
    kernels: list[tuple[slice, Array]]  # for each kernel, its pieces and (piece, from, node)
    same_piece: Array | None  # (width · lag, kernel · column): from those who arrive within a piece
    cohorts: dict[int, Array]  # at an edge: (member, column)
    events: dict[int, Event]
    cut_at: np.ndarray  # (member,): the edge at which it is given up, or -1
    reaches_tail: bool


@dataclass(frozen=True, eq=False)
class Transfer:
    """The response of a clock's *outputs* to each of some `columns` of `sources`.

    The outputs are its kernels, up to the last edge of its table, and then the flow of each member
    across that edge.

    Attributes
    ----------
    leaving, arriving : (component,)
        The environments in which people leave members, and arrive in others.
    members : (member,)
        A mask. People in the others are not followed.
    wanted : (output,)
        The numbers of the outputs that are computed.
    saturations : {kernel: (function of age, edges)}
        A further factor of a kernel's weight, and the edges between which it is smooth.
    """

    survival: Survival
    leaving: Array
    arriving: Array
    members: np.ndarray
    sources: Sequence[Source]
    columns: int
    wanted: np.ndarray
    saturations: Mapping[int, tuple[Callable[[Array], Array], Array]] = field(default_factory=dict)

    def __call__(self, z: Complex) -> Complex:
        """(z, wanted output, column)."""
        if np.isrealobj(z) and not self._is_affordable:
            crossing = self.wanted[len(self._kernels) :] - len(self.survival.kernel_member)
            found = map(self._at_real, z.tolist())
            return np.array([np.vstack([totals, left[crossing]]) for totals, left in found])
        entries = len(z) * (self.pieces + 1) * (len(self._kept) * self.columns + TERMS)
        parts = np.array_split(z, min(len(z), 1 + entries // _MOST_ENTRIES))
        return np.concatenate([self._respond(part)[0] for part in parts])

    @property
    def reaches(self) -> np.ndarray:
        """(wanted output, column): which responses can differ from 0."""
        return self._seen_from @ self._entered

    def only(self, outputs: np.ndarray, columns: np.ndarray) -> Transfer:
        """The same for the wanted outputs and the columns that two masks select."""
        if (key := outputs.tobytes() + columns.tobytes()) not in self._narrowed:
            place = np.cumsum(columns) - 1
            kept = [s._replace(column=place[s.column]) for s in self.sources if columns[s.column]]
            self._narrowed[key] = replace(
                self, sources=kept, columns=int(columns.sum()), wanted=self.wanted[outputs]
            )
        return self._narrowed[key]

    @property
    def pieces(self) -> int:
        """A measure of the cost for each z."""
        return len(self._pieces.kind)

    @property
    def oldest(self) -> float:
        """The last age that is followed."""
        return float(self._pieces.edges[-1])

    def tail(self) -> Tail:
        """The equations beyond the table, for the followed members alone."""
        survival, members = self.survival, np.flatnonzero(self.members)
        arrivals = np.zeros((survival.count, self.columns))
        for column, profile, rate, change in self.sources:
            arrivals[:, column] += change * profile.integral(rate, start=survival.end)
        moves, loss = self._moves_and_loss(survival.table.beyond, members)
        owners = np.eye(survival.count)[survival.kernel_member][:, members]
        weights = survival.weights(survival.table.beyond)[:, None] * owners
        return Tail(moves, loss, arrivals[members], weights)

    def lifetimes(self, kernels: np.ndarray) -> Array:
        """(kernel, column): at z = 0 and over all ages, for the kernels that a mask selects."""
        constant_tail = self.survival.table.constant_tail
        outputs = np.append(kernels, self.members & constant_tail)
        totals, left = self.only(outputs, np.ones(self.columns, dtype=bool))._at_real(0.0)
        if not constant_tail:
            return totals
        moves, loss, arrivals, weights = self.tail()
        return totals + weights[kernels] @ occupancy(moves, loss) @ (left[self.members] + arrivals)

    def _at_real(self, z: float) -> tuple[Array, Array]:
        """For z ≥ 0: the integrals (kernel, column), and who is left (member, column) at the end.

        Such a z is one more loss. Nothing oscillates, so pieces may be far longer than a stay in a
        fast member.
        """
        survival, table, kept = self.survival, self.survival.table, self._kept
        edges, left = self._given_edges(), np.zeros((survival.count, self.columns))
        if len(edges) > 1 and kept.size:
            moves, loss = self._moves_and_loss(table.on(edges), kept)
            jumps = [np.append(s.profile.breaks, s.profile.cohorts[:, 0]) for s in self.sources]
            outflow = np.moveaxis(z + loss + moves.sum(axis=2), -1, 0)
            edges = graded(edges, outflow, np.concatenate([table.breaks, *jumps]), *FOR_INTEGRALS)
        rates, width = table.on(edges), np.diff(edges)[:, None]
        moves, loss = self._moves_and_loss(rates * width, kept)
        spread, cohorts = self._arrivals(edges)
        loss = loss + z * width[..., None]
        order = components_in_order(moves.sum(axis=(0, 1)) > 0)
        within, across = propagators(moves, loss, order, arrivals=spread * width[..., None, None])

        # The last rows stand for the arrivals, and stay as they are.
        people = np.zeros((len(edges), len(kept) + self.columns, self.columns))
        people[:, len(kept) :] = np.eye(self.columns)
        totals, events = np.zeros((len(self._kernels), self.columns)), self._events_on(edges)
        for k, here in enumerate(people[:, : len(kept)]):
            if k:
                here += across[k - 1] @ people[k - 1]
            if k in events:
                totals += events[k].counted @ here
                here[...] = events[k].moved @ here
            here += cohorts.get(k, 0.0)
        left[kept], densities = people[-1, : len(kept)], within @ people[:-1, None]
        weights = survival.weights(rates)[self._kernels]
        owners = survival.kernel_member[self._kernels, None] == kept
        for total, weight, owner in zip(totals, weights, owners, strict=True):
            integrand = weight[..., None] * densities[:, :, owner].sum(axis=2)
            total += np.tensordot(gauss_points(edges)[1], integrand, 2)
            if survival.is_cut_off:
                total += power_law_tail(edges[-2], edges[-1], integrand[-1, [0, -1]], total)
        return totals, left

    @cached_property
    def _narrowed(self) -> dict[bytes, Transfer]:
        return {}

    @cached_property
    def _paths(self) -> np.ndarray:
        """(to, from): which followed members lead to which."""
        return closure(self.survival.pattern(self.arriving) & self.members & self.members[:, None])

    @cached_property
    def _seen_from(self) -> np.ndarray:
        """(wanted output, member): whose people ever show in it."""
        survival, identity = self.survival, np.eye(self.survival.count)
        weighed = np.count_nonzero(survival.weights(survival.table.series), axis=(1, 2)) > 0
        kernels = identity[survival.kernel_member] * weighed[:, None]
        kernels += sum(event.counted for event in survival.events.values())
        seen = np.vstack([kernels, identity * survival.table.constant_tail])
        return (seen[self.wanted] * self.members) @ self._paths > 0

    @cached_property
    def _entered(self) -> np.ndarray:
        """(member, column): where the sources put people, or take them."""
        entered = np.zeros((self.survival.count, self.columns), dtype=bool)
        for source in self.sources:
            entered[:, source.column] |= (source.change != 0) & self.members
        return entered

    @cached_property
    def _kept(self) -> np.ndarray:
        """The members that lie between a source and a wanted output."""
        fed = (self._paths @ self._entered).any(axis=1)
        return np.flatnonzero(self._seen_from.any(axis=0) & fed)

    @cached_property
    def _kernels(self) -> np.ndarray:
        return self.wanted[self.wanted < len(self.survival.kernel_member)]

    def _moves_and_loss(self, rates: Array, members: np.ndarray) -> tuple[Array, Array]:
        """Among some `members`, from values (rate, ...). A move to any other is a loss."""
        hazards = (self.survival.hazards(rates, own) for own in (self.leaving, self.arriving))
        moves, loss = self.survival.moves_and_loss(*hazards)
        loss = loss + np.delete(moves, members, axis=-2).sum(axis=-2)
        return moves[..., members[:, None], members], loss[..., members]

    def _arrivals(self, edges: Array) -> tuple[Array, dict[int, Array]]:
        """The sources at the nodes (piece, node, member, column), and the cohorts at the edges."""
        nodes, kept = gauss_points(edges)[0], self._kept
        spread = np.zeros((*nodes.shape, len(kept), self.columns))
        cohorts: dict[int, Array] = {}
        densities: dict[int, Array] = {}
        for column, profile, rate, change in self.sources:
            if profile.edges.size:
                if id(profile) not in densities:
                    densities[id(profile)] = profile.density_at(nodes)
                arriving = densities[id(profile)] * rate(nodes)
                spread[..., column] += arriving[..., None] * change[kept]
            for age, people in profile.cohorts[profile.cohorts[:, 0] <= edges[-1]]:
                edge, size = int(np.abs(edges - age).argmin()), people * rate(np.array([age]))[0]
                at_edge = cohorts.setdefault(edge, np.zeros(spread.shape[2:]))
                at_edge[:, column] += size * change[kept]
        return spread, cohorts

    def _given_edges(self) -> Array:
        """Those of the table, of the sources' profiles, and of the saturations."""
        profiles = {id(source.profile): source.profile for source in self.sources}.values()
        given = [np.append(profile.edges, profile.cohorts[:, 0]) for profile in profiles]
        given += [edges for _, edges in self.saturations.values()]
        return with_edges(self.survival.table.edges, np.concatenate([[], *given]))

    def _events_on(self, edges: Array) -> dict[int, Event]:
        """The events by their edge, for the members and kernels that matter."""
        kept = self._kept
        return {
            edge: Event(moved[np.ix_(kept, kept)], counted[np.ix_(self._kernels, kept)])
            for edge, (moved, counted) in self.survival.events_on(edges).items()
        }

    def _choose_edges(self) -> tuple[Array, Array]:
        """Edges that resolve every member while it matters, and (member,): until when it does."""
        survival, table, edges = self.survival, self.survival.table, self._given_edges()
        rates = table.on(edges)
        moves, loss = self._moves_and_loss(rates, self._kept)
        spread, cohorts = self._arrivals(edges)
        fed = [*(edges[1:, None] * spread.any(axis=(1, 3))), np.zeros(len(self._kept))]
        last_fed = np.max([*fed, *(edges[k] * c.any(axis=1) for k, c in cohorts.items())], axis=0)
        weighed = (survival.weights(rates)[self._kernels] > _FADED).any(axis=(0, 2))
        counted = [a for a, event in survival.events.items() if event.counted[self._kernels].any()]
        needed = min(max([edges[1:][weighed].max(initial=0.0), *counted]), edges[-1])
        if table.constant_tail and len(self._kernels) < len(self.wanted):
            needed = edges[-1]
        outflow = (loss + moves.sum(axis=2)).max(axis=1)  # piece, member
        for depth in _DEPTHS:
            until = self._followed_until(edges, moves, loss, last_fed, depth)
            end = min(until.max(initial=0.0), needed)
            coarse = with_edges(np.append(edges[edges < end * (1 - SAME_POINT)], end), until)
            parent = np.searchsorted(edges, (coarse[:-1] + coarse[1:]) / 2) - 1
            followed = coarse[:-1, None] < until * (1 - SAME_POINT)
            fastest = (outflow[parent] * followed).max(axis=1, initial=0.0)
            counts = np.ceil(fastest * np.diff(coarse) / _HAZARD_PER_PIECE).clip(1)
            if counts.sum() <= len(coarse) + _AFFORDABLE_PIECES:
                break
        members = len(self._kept)
        check_memory(
            24.0 * counts.sum() * TERMS * members * (2 * members + self.columns + len(self.wanted)),
            "a shared clock with so many states, or such fast rates over such long ages,",
            "Use fewer groups, or end all lives with Death(Fixed(age)).",
        )
        return subdivided(coarse, counts), until

    def _followed_until(
        self, edges: Array, moves: Array, loss: Array, last_fed: Array, depth: float
    ) -> Array:
        """(member,): the age by which it has met the cumulative hazard `depth` since last fed."""
        kept, until = self._kept, np.zeros(len(self._kept))
        last_move = (edges[1:, None, None] * moves.any(axis=1)).max(axis=0, initial=0.0)
        for age, event in self.survival.events.items():
            moved = (event.moved - np.eye(self.survival.count))[np.ix_(kept, kept)] > 0
            last_move = np.maximum(last_move, age * moved)
        for members in components_in_order(last_move > 0):
            start = max(last_fed[members].max(), np.minimum(last_move[members], until).max())
            onward = np.delete(moves[..., members], members, axis=2).sum(axis=2)
            least = (loss[..., members] + onward).min(axis=2).clip(0)
            decay = least @ WEIGHTS / 2
            if len(members) > 1 and decay @ np.diff(edges) < depth:
                # The safest member may be one that everybody soon leaves.
                inner = moves[:, :, members[:, None], members]
                decay = np.maximum(decay, _joint_decay(inner, loss[..., members] + onward))
            gains = np.minimum(decay * np.diff(edges), FOREVER) * (edges[1:] > start)
            hazard = np.append(0.0, np.cumsum(gains))
            until[members] = np.interp(np.interp(start, edges, hazard) + depth, hazard, edges)
        return until

    @cached_property
    def _pieces(self) -> _Pieces:
        survival, kept, (edges, until) = self.survival, self._kept, self._choose_edges()
        width, rates = np.diff(edges), survival.table.on(edges)
        followed = edges[:-1, None] < until * (1 - SAME_POINT)
        pairs = (followed[:, :, None] & followed[:, None, :])[:, None]
        moves, loss = self._moves_and_loss(rates * width[:, None], kept)
        loss = (loss + (moves * ~pairs).sum(axis=2)) * followed[:, None]
        moves *= pairs
        within, across = propagators(moves, loss, components_in_order(moves.sum(axis=(0, 1)) > 0))
        spread, cohorts = self._arrivals(edges)
        # The arrivals, traced back to the start of their piece
        traced = np.linalg.inv(within) @ spread if spread.any() else None
        within, across = within * pairs, across * pairs[:, 0]

        weights = survival.weights(rates)
        for kernel, (slopes, _) in self.saturations.items():
            weights[kernel] *= slopes(gauss_points(edges)[0])
        kernels = []
        for kernel in self._kernels:
            place = np.flatnonzero(kept == survival.kernel_member[kernel])
            held = np.flatnonzero(weights[kernel].any(axis=1)) if place.size else place
            span = slice(held[0], held[-1] + 1) if held.size else slice(0, 0)
            nodal = weights[kernel, span, :, None] * within[span, :, place].sum(axis=2)
            kernels.append((span, nodal.swapaxes(1, 2)))

        # Pieces of one width share their Filon weights.
        _, first, kind = np.unique(np.log(width).round(12), return_index=True, return_inverse=True)
        gained = same_piece = None
        if traced is not None:
            at_end = (across[:, None] @ traced)[:, ::-1]
            gained = at_end.reshape(len(width), TERMS, -1).swapaxes(1, 2)
            by_width = np.zeros((len(first), TERMS, len(kernels), self.columns))
            for k, (span, nodal) in enumerate(kernels):
                paired = np.einsum("tab,pma->ptbm", correlation(), nodal, optimize=True)
                lagged = np.einsum("ptbm,pbmc->ptc", paired, traced[span], optimize=True)
                np.add.at(by_width[:, :, k], kind[span], lagged * width[span, None, None])
            same_piece = by_width.reshape(len(first) * TERMS, len(kernels) * self.columns)

        events = self._events_on(edges)
        whole_table = edges[-1] >= survival.end * (1 - SAME_POINT)
        reaches_tail = whole_table and survival.table.constant_tail
        emptied = whole_table and len(width) in events and not events[len(width)].moved.any()
        given_up = until < edges[-1] if reaches_tail or emptied else until <= edges[-1]
        cut_at = np.where(given_up, followed.sum(axis=0), -1)
        return _Pieces(
            edges, width[first], kind, across, gained, kernels, same_piece, cohorts, events, cut_at,
            reaches_tail,
        )  # fmt: skip

    def _respond(self, z: Complex) -> tuple[Complex, Complex]:
        """The outputs (z, output, column), and δu at the edges (edge, member, column, z)."""
        pieces, kernels = self._pieces, len(self._kernels)
        widths = pieces.widths[:, None]
        weights = np.ascontiguousarray(filon_weights(widths * z).swapaxes(1, 2))  # width, node, z
        weights *= widths[:, None]
        outputs = np.zeros((len(self.wanted), self.columns, len(z)), dtype=z.dtype)
        carried = np.zeros((len(pieces.edges), len(self._kept), *outputs.shape[1:]), dtype=z.dtype)
        if pieces.same_piece is not None:
            lagged = _times(pieces.same_piece.T, weights.reshape(-1, len(z)))
            outputs[:kernels] = lagged.reshape(kernels, self.columns, len(z))
        weights = weights[pieces.kind]
        if pieces.gained is not None:
            carried[1:] = _times(pieces.gained, weights).reshape(carried[1:].shape)
        outputs[:kernels] += self._carry(carried, np.exp(-widths * z)[pieces.kind])
        for k, (span, kernel) in enumerate(pieces.kernels):
            outputs[k] += np.einsum("pmz,pmcz->cz", _times(kernel, weights[span]), carried[span])
        if pieces.reaches_tail:
            members = self.wanted[kernels:, None] - len(self.survival.kernel_member)
            outputs[kernels:] = np.tensordot(members == self._kept, carried[-1], 1)
        return outputs.transpose(2, 0, 1), carried

    def _carry(self, carried: Complex, delays: Complex) -> Complex | float:
        """Add to `carried` those who come from earlier edges. Returns what the events count.

        `delays` (piece, z) is e^(−z · width).
        """
        pieces, first = self._pieces, 0
        counted: Complex | float = 0.0
        alone = len(self._kept) == 1 and pieces.gained is None and set(pieces.cohorts) == {0}
        if alone and (first := max(min([len(delays), *pieces.events]) - 1, 0)):
            # For entrants to one member, the recurrence is a running product.
            carried[0] = pieces.cohorts[0][..., None]
            steps = pieces.across[:first, 0] * delays[:first]
            carried[1 : first + 1] = carried[0] * np.cumprod(steps, axis=0)[:, None, None]
            first += 1
        rows = carried.reshape(*carried.shape[:2], math.prod(carried.shape[2:]))
        for k in range(first, len(carried)):
            here = carried[k]
            if k:
                across = _times(pieces.across[k - 1], rows[k - 1])
                here += across.reshape(here.shape) * delays[k - 1]
            if k in pieces.events:
                counted = counted + np.tensordot(pieces.events[k].counted, here, 1)
                here[...] = np.tensordot(pieces.events[k].moved, here, 1)
            if k in pieces.cohorts:
                here += pieces.cohorts[k][..., None]
        return counted

    @cached_property
    def abscissa(self) -> float:
        """The real part left of which the response is magnified too far, or depends on a cut."""
        return self._abscissa(_MOST_MAGNIFICATION)

    @cached_property
    def real_abscissa(self) -> float:
        """The same on the real axis, where nothing cancels and so round-off does no harm."""
        return self._abscissa(_MOST_REAL_MAGNIFICATION) if self._is_affordable else 0.0

    @cached_property
    def _is_affordable(self) -> bool:
        """Whether short pieces fit in memory. With a heavy tail and a fast member they do not."""
        try:
            return self.pieces >= 0
        except MemoryRefusal:
            return False

    def _abscissa(self, most: float) -> float:
        """Try ever faster rates of decline on one column that bounds them all."""
        pieces = self._pieces
        if not self.pieces:
            return -math.inf
        bound = self
        if self.columns > 1 or any(source.change.min() < 0 for source in self.sources):
            sources = [s._replace(column=0, change=np.abs(s.change)) for s in self.sources]
            bound = replace(self, sources=sources, columns=1)
        cut, level = np.flatnonzero(pieces.cut_at >= 0), np.abs(bound(np.zeros(1))[0, :, 0])

        def last_sound(rates: Array) -> int:
            with np.errstate(all="ignore"):
                outputs, carried = (np.abs(part) for part in bound._respond(-rates))
                magnified = outputs[:, level > 0, 0] / level[level > 0]
                # A density times its age is about the number of people of that order of age.
                people = carried[:, cut, 0] * bound._pieces.edges[:, None, None]
                left, peak = people[pieces.cut_at[cut], np.arange(len(cut))], people.max(axis=0)
            sound = np.all(magnified <= math.exp(most), axis=1)
            sound &= np.all(left <= _NEGLIGIBLE_AT_CUT * peak, axis=0)
            sound &= np.isfinite(carried).all(axis=(0, 1, 2))
            for span, kernel in bound._pieces.kernels:
                # A weight that underflows is cut off too, however many people are left.
                if len(kernel) and 0 < np.abs(kernel[-1]).max() < math.sqrt(_FADED):
                    terms = np.einsum("pm,pmz->pz", np.abs(kernel).max(axis=2), carried[span, :, 0])
                    sound &= terms[-1] <= _NEGLIGIBLE_AT_CUT * terms.max(axis=0)
            return int(np.append(sound, False).argmin()) - 1

        # From a rate that hardly shows over a whole life, to one that overflows on any piece
        fastest = max(1e3 / pieces.widths.min(), 1e5 / self.oldest)
        rates = np.geomspace(0.01 / self.oldest, fastest, 24)
        for _ in range(4):
            if (k := last_sound(rates)) < 0 or k == len(rates) - 1:
                return -float(rates[k]) if k > 0 else 0.0
            found, rates = float(rates[k]), np.geomspace(rates[k], rates[k + 1], 12)
        return -found


class WholeTransfer:
    """A `transfer` over all ages, for the kernels that a mask selects.

    The constant tail adds a rational function of z, whose rightmost `pole` is -inf if there is
    none.
    """

    def __init__(self, transfer: Transfer, kernels: np.ndarray) -> None:
        moves, loss, arrivals, weights = transfer.tail()
        seen = closure(moves > 0)[weights[kernels].any(axis=0)].any(axis=0)
        old = seen & transfer.survival.table.constant_tail
        self._generator = (moves - np.diag(loss + moves.sum(axis=0)))[np.ix_(old, old)]
        self._arrivals, self._weights = arrivals[old], weights[np.ix_(kernels, old)]
        crossing = np.isin(np.arange(len(transfer.members)), np.flatnonzero(transfer.members)[old])
        self.young = transfer.only(np.append(kernels, crossing), np.ones(transfer.columns, bool))
        self.pole = float(np.linalg.eigvals(self._generator).real.max(initial=-math.inf))

    def __call__(self, z: Complex) -> Complex:
        """(z, kernel, column)."""
        totals, crossing = np.split(self.young(z), [len(self._weights)], axis=1)
        shifted = z[:, None, None] * np.eye(len(self._generator)) - self._generator
        return totals + self._weights @ np.linalg.solve(shifted, crossing + self._arrivals)


def _joint_decay(moves: Array, loss: Array) -> Array:
    """(piece,): a rate at which members empty together, from their rates (piece, node, ...).

    It is 1 over the longest mean time that anyone still spends among them, at a piece's mean rates.
    """
    moves, loss = (np.tensordot(WEIGHTS / 2, rates, (0, 1)) for rates in (moves, loss))
    return 1 / occupancy(moves, loss).sum(axis=1).max(axis=1)


def _times(real: Array, other: Complex) -> Complex:
    """A real matrix times a complex one, without making the first complex."""
    return (real @ np.ascontiguousarray(other).view(float)).view(other.dtype)
