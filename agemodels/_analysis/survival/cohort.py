"""What a cohort does over its whole stay on a clock, in a fixed environment.

The *lifetime integral* of a kernel, with the weight w on one member, is ∫ w(a) u(a) da for the
solution u of u′ = A(a) u that starts from one entrant. With w = 1 it is the mean time spent in that
member; with the hazard of an exit, the chance of leaving by it; with an infectivity, the total
infectiousness.

The rates are tabulated once (`_system.tables`). Beyond the table they are either constant, and the
rest is a Markov chain, or hardly anyone is left, and the rest is a power law.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agemodels._analysis.survival.propagators import (
    RUNNING_INTEGRAL,
    graded,
    power_law_tail,
    propagators,
)
from agemodels._language.errors import check_memory
from agemodels._language.forms import Array
from agemodels._numerics.graphs import components_in_order, reached
from agemodels._numerics.matrices import occupancy, with_one
from agemodels._numerics.polynomials import (
    TERMS,
    TO_COEFFICIENTS,
    WEIGHTS,
    Curve,
    coarsened,
    gauss_points,
    with_edges,
)
from agemodels._numerics.tolerances import ENDLESS, SAME_POINT, TINY
from agemodels._system.fluxes import UNIT
from agemodels._system.rates import FixedRate, Rate
from agemodels._system.state import Profile
from agemodels._system.tables import RateTable, tabulate_rates

# The arguments `first_hazard` and `growth` of `graded`. Quadrature over a piece bears far more than
# interpolation within it does. A mesh for one member costs little, so it is finer than it need be.
FOR_INTEGRALS, _FOR_ONE_MEMBER, _FOR_DENSITIES = (13.0, 4.0), (6.0, 2.0), (6.0, 1.25)
_MOST_ENTRIES = 4_000_000  # of the propagators that are held at once
_MOST_MESHES = 16  # that are remembered, each for environments within a factor of 8
_MANY_PIECES = 100  # in a table. With fewer, joining some costs more than it saves
# What a joined piece may miss: as a share of the value, which Gauss quadrature nearly squares; and
# as a share of a user's function's peak, or of 1.
_MISFIT, _FADED = 1e-10, 1e-18
_MEAN_STAYS = 70  # a profile goes this far into the constant tail, where it is below 1e-30
_NEGLIGIBLE_PEOPLE = 1e-24  # the share of a profile that may be left out, at its oldest ages
_ALL_ARE_OLD = 1e-6  # a profile that holds less than this share of its people has no entrants
_GREAT_AGE = 1e9  # stands for the age of those who stay for ever, if rates never settle


class Exit(NamedTuple):
    """A way out of the member `source`.

    `component` is the place of its multiplier in the clock's environment, or -1. `kept` pairs the
    members that people enter with their age, and their shares. `kernel` counts those who take it.
    """

    source: int
    rate: Rate
    component: int
    kept: tuple[tuple[int, float], ...]
    kernel: int


class Event(NamedTuple):
    """What the `Fixed` exits do at one age."""

    moved: Array  # (to, from)
    counted: Array  # (kernel, from)


class _Mesh(NamedTuple):
    edges: Array
    rates: Array  # (rate, piece, node)
    cumulative: Array | None  # for one member: (exit, piece · node + 1), the last at the last edge


class Survival:
    """The rates on a clock of `count` members. It holds no environment, so models can share it.

    Parameters
    ----------
    exits : list of Exit
        Those with a hazard.
    due : {age: list of Exit}
        Those that take everyone at that age, with the deadlines last.
    kernels : list of (member, weight)
    find_tail : bool
        See `tabulate_rates`.

    An `environment` has one value for each component that the exits name.
    """

    def __init__(
        self,
        count: int,
        exits: Sequence[Exit],
        due: Mapping[float, Sequence[Exit]],
        kernels: Sequence[tuple[int, Rate]],
        find_tail: bool,
    ) -> None:
        self.count, self.exits, self._find_tail = count, exits, find_tail
        used = [*(exit_.rate for exit_ in exits), *(weight for _, weight in kernels)]
        varying = (r for r in used if r.constant is None and not isinstance(r, FixedRate))
        self._rates = list(dict.fromkeys([UNIT, *varying]))
        row = {rate: k for k, rate in enumerate(self._rates)}
        self.kernel_member = np.array([member for member, _ in kernels])
        self._kernel_row = np.array([row.get(weight, 0) for _, weight in kernels])
        self._has_density = np.array([not isinstance(weight, FixedRate) for _, weight in kernels])
        self._exit_row = np.array([row.get(exit_.rate, 0) for exit_ in exits], dtype=int)
        self._component = np.array([exit_.component for exit_ in exits], dtype=int)
        constants = (exit_.rate.constant for exit_ in exits)
        self._coefficient = np.array([1.0 if c is None else c for c in constants])
        self._leaves = np.eye(count)[[exit_.source for exit_ in exits]]  # exit, from
        self._arrives = np.zeros((len(exits), count))  # exit, to
        for k, exit_ in enumerate(exits):
            for member, share in exit_.kept:
                self._arrives[k, member] += share
        lost = 1 - self._arrives.sum(axis=1)
        self._lost = np.where(lost > SAME_POINT / 10, lost, 0.0)
        self.events = {age: self._event(due[age], len(kernels)) for age in sorted(due)}
        self._meshes: dict[bytes, _Mesh] = {}

    def _event(self, due: Sequence[Exit], kernels: int) -> Event:
        moved, counted = np.eye(self.count), np.zeros((kernels, self.count))
        for exit_ in due:
            # A deadline takes the newcomers too. The others see people as they were.
            source = exit_.source
            taken = np.eye(self.count)[source] if exit_.kept else moved[source].copy()
            moved[source] -= taken
            for member, share in exit_.kept:
                moved[member] += share * taken
            counted[exit_.kernel] += taken
        return Event(moved.clip(0), counted)

    @cached_property
    def last_age(self) -> float:
        """The age at which an event takes everyone off the clock, or infinity."""
        deadlines = (age for age, event in self.events.items() if not event.moved.any())
        return min(deadlines, default=math.inf)

    @cached_property
    def table(self) -> RateTable:
        """The rates, at all the ages that anyone reaches."""
        certain = self._coefficient * self._lost * (self._component < 0)
        losses: list[list[tuple[float, Rate]]] = [[] for _ in range(self.count)]
        for k in np.flatnonzero(certain).tolist():
            losses[self.exits[k].source].append((certain[k], self._rates[self._exit_row[k]]))
        events = list(self.events)
        return tabulate_rates(self._rates, losses, self.last_age, 0.0, events, self._find_tail)

    @property
    def end(self) -> float:
        """The last age of the table."""
        return float(self.table.edges[-1])

    @property
    def is_cut_off(self) -> bool:
        """Whether the kernels go on beyond the table, where they are too small to tabulate."""
        return not self.table.constant_tail and self.end < self.last_age

    @cached_property
    def _peaks(self) -> Array:
        """(rate,): the largest value at any age that is reached."""
        within = self.table.on(self.table.edges).max(axis=(1, 2), initial=0.0)
        return np.maximum(within, self.table.beyond * self.table.constant_tail)

    @property
    def peak_hazards(self) -> Array:
        """(exit,): the largest hazard, for each unit of its component of the environment."""
        return self._peaks[self._exit_row] * self._coefficient

    @property
    def used_kernels(self) -> np.ndarray:
        """(kernel,): which can differ from 0."""
        return self._peaks[self._kernel_row] > 0

    def events_on(self, edges: Array) -> dict[int, Event]:
        """The events, by the edge at which they come."""
        reachable = (age for age in self.events if age <= edges[-1] * (1 + 10 * SAME_POINT))
        return {int(np.abs(edges - age).argmin()): self.events[age] for age in reachable}

    def weights(self, rates: Array) -> Array:
        """(kernel, ...): the weight of each kernel, from values (rate, ...) of the table."""
        return (rates[self._kernel_row].T * self._has_density).T

    def multipliers(self, environment: Array) -> Array:
        """(..., exit): what multiplies each exit's row of the table."""
        return with_one(environment)[..., self._component] * self._coefficient

    def hazards(self, rates: Array, environment: Array) -> Array:
        """(..., exit): the hazards, from values (rate, ...) of the table."""
        return np.moveaxis(rates[self._exit_row], 0, -1) * self.multipliers(environment)

    def moves_and_loss(self, hazards: Array, arriving: Array | None = None) -> tuple[Array, Array]:
        """The rates (..., to, from) between members, and (..., from) of leaving the clock.

        People leave at `hazards` (..., exit). They arrive at the hazards `arriving`, if given.
        """
        pairs = self._arrives[:, :, None] * self._leaves[:, None, :] * (1 - np.eye(self.count))
        if arriving is None:
            return np.tensordot(hazards, pairs, 1), (hazards * self._lost) @ self._leaves
        loss = (hazards - arriving) + arriving * self._lost
        return np.tensordot(arriving, pairs, 1), loss @ self._leaves

    def pattern(self, environment: Array) -> np.ndarray:
        """(to, from): the moves that ever happen."""
        moves = self.moves_and_loss(self.multipliers(environment))[0]
        return moves + sum(event.moved for event in self.events.values()) > 0

    def tail_occupancy(self, environment: Array) -> Array:
        """(..., to, from): the time spent in each member by those who pass the last edge."""
        return occupancy(*self.moves_and_loss(self.hazards(self.table.beyond, environment)))

    def tail_lifetimes(self, environment: Array) -> Array:
        """(..., kernel, from): the lifetime integrals of those people, from that age on."""
        times = self.tail_occupancy(environment)[..., self.kernel_member, :]
        return self.weights(self.table.beyond)[:, None] * times

    def absorbing_classes(self, environment: Array) -> int:
        """How many sets of members keep their oldest people for ever."""
        resting = np.diag(self.tail_occupancy(environment)) > ENDLESS
        moves = self.moves_and_loss(self.hazards(self.table.beyond, environment))[0]
        classes = sum(bool(resting[members[0]]) for members in components_in_order(moves > 0))
        return classes * self.table.constant_tail

    def lifetimes(self, environments: Array) -> Array:
        """(trial, kernel, from): the lifetime integrals, in `environments` (trial, component)."""
        totals = np.empty((len(environments), len(self.kernel_member), self.count))
        # Trials of about the same strength share a mesh. For one member, all do.
        strongest = environments.max(axis=1, initial=TINY)
        level = np.ceil(np.log2(strongest) / 6) * (self.count > 1)
        for alike in (np.flatnonzero(level == own) for own in set(level.tolist())):
            mesh = self._mesh(environments[alike].max(axis=0))
            entries = len(alike) * len(mesh.edges) * TERMS * self.count**2
            for part in np.array_split(alike, min(len(alike), 1 + entries // _MOST_ENTRIES)):
                totals[part] = self._lifetimes(environments[part], mesh)
        return np.maximum(totals, 0.0)

    @cached_property
    def undisturbed(self) -> Array:
        """(kernel, from): the lifetime integrals when every component of the environment is 0."""
        return self.lifetimes(np.zeros((1, self._component.max(initial=-1) + 1)))[0]

    def _lifetimes(self, environments: Array, mesh: _Mesh) -> Array:
        if mesh.cumulative is None:
            entrants = {0: np.eye(self.count)}
            totals, last_piece, left = self._integrate(
                environments, mesh.edges, mesh.rates, entrants
            )
        else:
            totals, last_piece, left = self._integrate_one_member(environments, mesh)
        if self.table.constant_tail:
            return totals + self.tail_lifetimes(environments) @ left
        if self.is_cut_off:
            weights = self.weights(mesh.rates[:, -1, [0, -1]]).T[:, None, :, None]
            integrand = weights * last_piece.swapaxes(0, 1)[:, :, self.kernel_member]
            totals += power_law_tail(mesh.edges[-2], mesh.edges[-1], integrand, totals)
        return totals

    def _integrate_one_member(self, environments: Array, mesh: _Mesh) -> tuple[Array, ...]:
        """`_integrate` in closed form: the survival is exp(−Σ multiplier · cumulative hazard)."""
        assert mesh.cumulative is not None
        survival = np.exp(-(self.multipliers(environments) * self._lost) @ mesh.cumulative)
        nodal, left = survival[:, :-1].reshape(len(survival), -1, TERMS), survival[:, -1:, None]
        weights = self.weights(mesh.rates) * gauss_points(mesh.edges)[1]
        totals = np.tensordot(nodal, weights, ([1, 2], [1, 2]))[..., None]
        for event in self.events_on(mesh.edges).values():
            totals, left = totals + event.counted @ left, event.moved @ left
        return totals, nodal[:, -1:, [0, -1]].reshape(len(nodal), -1, 1, 1), left

    def _integrate(
        self, environments: Array, edges: Array, rates: Array, entrants: Mapping[int, Array]
    ) -> tuple[Array, ...]:
        """Follow `entrants` {edge: (member, column)} to the last edge, in each environment.

        Returns the integrals (trial, kernel, column) up to there; the densities (trial, 2, member,
        column) at the first and last node of the last piece; and (trial, member, column), who is
        left.
        """
        trials = len(environments)
        piece, case, within, across = self._propagators(environments, edges, rates)
        at_edges, totals = self._march(edges, across[case], entrants)
        weights = rates * gauss_points(edges)[1]
        for row in np.unique(self._kernel_row[self._has_density]):
            kernels = np.flatnonzero((self._kernel_row == row) & self._has_density)
            pieces = np.flatnonzero(weights[row].any(axis=1))  # Most weigh only a band of ages.
            cases, place = np.unique(case[pieces], return_inverse=True)
            nodal = within[cases][:, :, self.kernel_member[kernels]]
            flat = nodal.reshape(len(cases), TERMS, len(kernels) * self.count)
            per_person = (weights[row, piece[cases], None] @ flat).reshape(-1, *nodal.shape[2:])
            parts = per_person[place.reshape(len(pieces), trials)] @ at_edges[pieces]
            totals[:, kernels] += parts.sum(axis=0)
        last_piece = within[case[-1]][:, [0, -1]] @ at_edges[-2, :, None] if len(case) else totals
        return totals, last_piece, at_edges[-1]

    def _propagators(
        self, environments: Array, edges: Array, rates: Array
    ) -> tuple[np.ndarray, np.ndarray, Array, Array]:
        """The propagators of each distinct *case*: a piece, and the hazards that act on it.

        A force on one band of ages changes nothing on the other pieces, so most trials of a
        Jacobian share most cases. Returns the piece (case,), the case (piece, trial), and the
        `within` and `across` of each case.
        """
        multipliers, rates = self.multipliers(environments), rates[self._exit_row]
        acting = rates.any(axis=2).T  # piece, exit
        distinct: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        case = np.empty((len(acting), len(multipliers)), dtype=int)
        piece: list[int] = []
        trial: list[int] = []
        for k, exits in enumerate(acting):
            if (key := exits.tobytes()) not in distinct:
                distinct[key] = _distinct_rows(multipliers[:, exits])
            examples, like = distinct[key]
            case[k] = len(piece) + like
            piece += [k] * len(examples)
            trial += examples.tolist()
        pieces = np.array(piece, dtype=int)
        scale = multipliers[trial] * np.diff(edges)[pieces, None]
        hazards = rates.transpose(1, 2, 0)[pieces] * scale[:, None]
        return pieces, case, *propagators(*self.moves_and_loss(hazards), self._order, pieces)

    @cached_property
    def _order(self) -> list[np.ndarray]:
        return components_in_order(self.moves_and_loss(np.ones(len(self.exits)))[0] > 0)

    def _march(
        self, edges: Array, across: Array, entrants: Mapping[int, Array]
    ) -> tuple[Array, Array]:
        """Carry people from edge to edge by `across` (piece, trial, to, from).

        At an edge the event comes first, so those who enter at its very age are past it. Returns
        the people (edge, trial, member, column), and what the events count (trial, kernel, column).
        """
        trials, columns = across.shape[1], next(iter(entrants.values())).shape[1]
        people = np.zeros((len(edges), trials, self.count, columns))
        counted = np.zeros((trials, len(self.kernel_member), columns))
        events = self.events_on(edges)
        for k in range(len(edges)):
            if k:
                np.matmul(across[k - 1], people[k - 1], out=people[k])
            if k in events:
                counted += events[k].counted @ people[k]
                people[k] = events[k].moved @ people[k]
            if k in entrants:
                people[k] += entrants[k]
        return people, counted

    def _mesh(self, environment: Array) -> _Mesh:
        """A mesh that suits any environment up to this one."""
        with np.errstate(divide="ignore"):
            bound = 8.0 ** np.ceil(np.log2(environment) / 3)
        if (mesh := self._meshes.get(bound.tobytes())) is None:
            if len(self._meshes) > _MOST_MESHES:
                self._meshes.clear()
            grading = _FOR_ONE_MEMBER if self._has_closed_form else FOR_INTEGRALS
            edges = self._graded(self._edges_for_integrals, bound, *grading)
            rates, cumulative = self.table.on(edges), None
            if self._has_closed_form:
                # From the very values that are integrated, so that the exits add up to 1.
                scaled = rates[self._exit_row] * np.diff(edges)[:, None]
                at_edges = np.pad(np.cumsum(scaled @ WEIGHTS / 2, axis=1), ((0, 0), (1, 0)))
                at_nodes = at_edges[:, :-1, None] + scaled @ RUNNING_INTEGRAL
                flat = at_nodes.reshape(len(scaled), scaled.shape[1] * TERMS)
                cumulative = np.minimum(np.hstack([flat, at_edges[:, -1:]]), ENDLESS)
            mesh = self._meshes[bound.tobytes()] = _Mesh(edges, rates, cumulative)
        return mesh

    @cached_property
    def _edges_for_integrals(self) -> Array:
        """The table follows a fading rate down to underflow, which only the transforms need."""
        edges = self.table.edges
        if self._has_closed_form or len(edges) < _MANY_PIECES:
            return edges
        values = self.table.on(edges)
        faded = _FADED * np.minimum(self._peaks, 1.0) * [rate.opaque for rate in self._rates]
        allowed = _MISFIT * values + faded[:, None, None]
        needed = coarsened(edges, values, lambda misfits, run: np.all(misfits <= allowed[:, run]))
        return with_edges(needed, self.table.breaks)

    @cached_property
    def _has_closed_form(self) -> bool:
        """Whether there is one member, and no event but one that ends the stay."""
        return self.count == 1 and all(age >= self.last_age for age in self.events)

    def _graded(self, edges: Array, environment: Array, *grading: float) -> Array:
        if len(edges) == 1:
            return edges
        outflow = np.moveaxis(self.hazards(self.table.on(edges), environment) @ self._leaves, -1, 0)
        finer = graded(edges, outflow, np.append(self.table.breaks, self.end), *grading)
        arrays = 6 * len(finer) + 3 * TERMS + len(self.exits) / TERMS  # of (node, to, from) each
        what = f"a clock that {self.count} states share"
        check_memory(8.0 * TERMS * self.count**2 * arrays, what, "Use fewer groups.")
        return finer

    def density_mesh(self, environment: Array) -> Array:
        """Edges up to the end of the table, between which a density is a polynomial."""
        return self._graded(self.table.edges, environment, *_FOR_DENSITIES)

    def log_survival(self, environments: Array, ages: Array) -> Array:
        """(..., *ages.shape): log π of a single member, in `environments` (..., component)."""
        multipliers = self.multipliers(environments) * self._lost
        cumulative = np.minimum(self.table.cumulative(ages)[self._exit_row], ENDLESS)
        logs = -np.tensordot(multipliers, cumulative, 1)
        return np.where((ages <= self.end) | self.table.constant_tail, logs, -math.inf)

    def follow(self, environment: Array, profiles: Sequence[Profile]) -> tuple[Array, Array]:
        """What becomes of people of any age, one profile a member, until rates are constant.

        Returns their integrals (kernel,) until then, and (member,): how many get that far. A
        density is replaced by cohorts at the nodes of a Gauss rule.
        """
        cuts = self.density_mesh(environment)
        # Whoever is older than anyone can be leaves at once, as in a simulation.
        oldest = self.end * (1 if self.end < self.last_age else 1 - 100 * SAME_POINT)
        cohorts = [profile.as_cohorts(cuts) for profile in profiles]
        edges = with_edges(cuts, np.minimum(np.concatenate(cohorts)[:, 0], oldest))
        entrants = np.zeros((len(edges), self.count, 1))
        for member, (ages, people) in enumerate(own.T for own in cohorts):
            edge = edges.searchsorted(np.minimum(ages, oldest) * (1 - SAME_POINT))
            np.add.at(entrants[:, member, 0], edge, people)
        rates = self.table.on(edges)
        by_edge = dict(enumerate(entrants))
        totals, _, left = self._integrate(environment[None], edges, rates, by_edge)
        return totals[0, :, 0].clip(0), left[0, :, 0].clip(0)

    def profiles(self, environment: Array, entries: Array, sizes: Array) -> list[Profile]:
        """The steady age profiles, from the arrivals at age 0 and the sizes, each (member,)."""
        table, entries = self.table, np.where(entries > 1 / ENDLESS, entries, 0.0)
        edges, fed = table.edges, reached(entries > 0, *np.nonzero(self.pattern(environment).T))
        if table.constant_tail and fed.any():
            stays = self.tail_occupancy(environment)[fed][:, fed].sum(axis=0)
            longest = stays[stays < ENDLESS].max(initial=0.0)
            edges = np.unique(np.append(edges, self.end + _MEAN_STAYS * longest))
        edges = self._graded(edges, environment, *_FOR_DENSITIES)
        _, case, within, across = self._propagators(environment[None], edges, table.on(edges))
        at_edges = self._march(edges, across[case], {0: entries[:, None]})[0]
        densities = np.einsum("pnij,pj->ipn", within[case[:, 0]], at_edges[:-1, 0, :, 0])
        breaks, profiles = np.append(table.breaks, self.end), []
        for size, nodal in zip(sizes, densities, strict=True):
            masses = nodal @ WEIGHTS * np.diff(edges) / 2
            if not masses.sum() > _ALL_ARE_OLD * size > 0:  # Nobody enters, and nobody leaves.
                age = min(self.end * 1.001, max(_GREAT_AGE, 2 * breaks[:-1].max(initial=0)))
                old = np.array([[age, size]])
                profiles.append(Profile(cohorts=old) if size > 0 else Profile())
                continue
            kept = edges[: np.flatnonzero(masses > _NEGLIGIBLE_PEOPLE * size)[-1] + 2]
            curve = Curve(kept, nodal[: len(kept) - 1] @ TO_COEFFICIENTS)

            def density(ages: Array, curve: Curve = curve) -> Array:
                if self._has_closed_form:
                    return entries[0] * np.exp(self.log_survival(environment, ages))
                return np.where(ages <= curve.edges[-1], np.maximum(curve(ages), 0.0), 0.0)

            inside = breaks[(breaks > 0) & (breaks <= kept[-1])]
            profiles.append(Profile(density, kept, breaks=inside))
        return profiles


def _distinct_rows(matrix: Array) -> tuple[np.ndarray, np.ndarray]:
    """One example of each distinct row, and for each row its place among those examples."""
    first: dict[bytes, int] = {}
    like = [first.setdefault(row.tobytes(), k) for k, row in enumerate(matrix)]
    examples = np.array(list(first.values()))
    return examples, examples.searchsorted(like)
