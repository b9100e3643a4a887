"""The chance of an outbreak: that the branching process of the first cases never dies out.

While cases are few they do not affect each other. Let p(a) be the chance that the line of someone
of age a in some state lasts for ever. Asking what happens in the next instant gives

    −p′(a) = Σ exits h(a) [p(where the exit leads) − p(a)] + Σ births b(a) p(child) [1 − p(a)],

the backward equation of a general branching process (Jagers, Branching Processes with Biological
Applications, 1975). Where the rates no longer change with age, p′ = 0.

On pieces of age (`mesh`) that is one sparse system, L u + (1 − u) B u = 0. The chance is its
largest solution, to which Newton's method descends from u = 1 (Esparza, Kiefer and Luttenberger,
SIAM J. Comput. 39, 2010). Pieces are split until p is resolved on each.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from agemodels._language.forms import Array
from agemodels._numerics.graphs import descendants
from agemodels._numerics.matrices import with_one
from agemodels._numerics.progress import tick
from agemodels._numerics.tolerances import SAME_POINT
from agemodels._stochastic.ages import AgeDistribution, warn_of_overdue
from agemodels._stochastic.mesh import AT_START, FROM_OLDER, TRANSPORT, ClockMesh, Entrant
from agemodels._system.fluxes import Flux
from agemodels._system.rates import Rate, as_hazard
from agemodels._system.state import Profile, State
from agemodels._system.system import System

_MOST_SPLITS = 20  # into four, after which a piece is 1e-12 of what it was
_LAST_STEP = 1e-11  # of Newton's method
_MOST_STEPS = 60  # at R0 = 1 each step only halves p
_NO_CHANCE = 1e-8  # less is what that halving leaves, or the error of a state with R0 = 1
_LEAK = 1e-14  # of every hazard: a stay that never ends would make the system singular


class Background(NamedTuple):
    """The population that the first cases meet, as the linearisation for R0 sees it.

    Attributes
    ----------
    infected, occupied : (state,)
        Masks of the states that hold cases, and of those that hold the population.
    leaving, arriving : (component,)
        The environment in which cases leave their states, and that in which they arrive in others.
    kernels : list of (state, weight)
    sensitivity : (component, kernel)
        What one case adds to the environment, for each unit of a weight.
    exposures : list of (flux, target, exposure)
        The people that a flux brings to a state, for each unit of its component.
    """

    infected: np.ndarray
    occupied: np.ndarray
    profile: Callable[[int], Profile]
    leaving: Array
    arriving: Array
    kernels: Sequence[tuple[int, Rate]]
    sensitivity: Array
    exposures: Sequence[tuple[int, int, float]]


class SparseMatrix:
    """Collects the entries of a matrix. Those in one place add up."""

    def __init__(self) -> None:
        self._parts = [[np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty(0)]]

    def add(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        """The three arguments are broadcast together."""
        self._parts.append([part.ravel() for part in np.broadcast_arrays(rows, columns, values)])

    def array(self, size: int) -> sparse.csr_array:
        rows, columns, values = map(np.concatenate, zip(*self._parts, strict=True))
        kept = values != 0
        return sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=(size, size))


class BranchingProcess:
    """The backward equation, for the states that the `first` cases and their lines can be in.

    Attributes
    ----------
    children : list of Entrant
        The types of those whom cases infect through the environment.
    births : (child, kernel)
        How many of each a case infects, for each unit of a kernel's weight.
    """

    def __init__(self, system: System, background: Background, first: list[Entrant]) -> None:
        self.system, self.background, self.first = system, background, first
        self.followed = self._followed_states()
        self.children, self.births = self._children()
        self.kernels = [
            k
            for k in np.flatnonzero(self.births.any(axis=0)).tolist()
            if background.kernels[k][0] in self.followed
        ]
        clocks: dict[int, list[int]] = {}
        for state in sorted(self.followed):
            clocks.setdefault((system.stays[state].clock or [state])[0], []).append(state)
        self.meshes = [self._mesh(states) for states in clocks.values()]
        self.mesh_of = {state: mesh for mesh in self.meshes for state in mesh.states}

    def chances(self) -> Array:
        """(first case,): the chance that the line of each lasts for ever."""
        for _ in range(_MOST_SPLITS):
            solution, converged = _largest_solution(*self._equations())
            averages = [self.mesh_of[case.state].average(case) for case in self.first]
            if not sum(mesh.refine(solution) for mesh in self.meshes):
                if not converged:
                    break
                found = np.array([solution[places] @ weights for places, weights in averages])
                return np.where(found > _NO_CHANCE, np.minimum(found, 1.0), 0.0)
        raise ValueError(
            "the chance of an outbreak could not be computed: the rates in "
            f"{self.system.compartments_of(sorted(self.followed))} span too many scales of age. "
            "Estimate it with sample."
        )

    def _followed_states(self) -> set[int]:
        """The infected states, and the empty ones by which a first case may come to them."""
        system, infected = self.system, set(np.flatnonzero(self.background.infected).tolist())
        others = {case.state for case in self.first} - infected
        occupied = set(np.flatnonzero(self.background.occupied).tolist())
        if others & occupied:
            raise ValueError(
                f"cases lists {system.compartments_of(sorted(others & occupied))}, but those "
                "people are not infected. List the first cases alone, as in {'I': 1}, and give the "
                "others as population= or at=."
            )
        edges = [(f.source, to) for f in system.fluxes for to, _ in f.targets] if others else []
        return infected | descendants(others, edges, infected | occupied)

    def _children(self) -> tuple[list[Entrant], Array]:
        system, background = self.system, self.background
        children, births = [], []
        for f, target, exposure in background.exposures:
            flux, component = system.fluxes[f], system.component_of[f]
            if component >= 0 and exposure > 0 and target in self.followed:
                ages = None
                if flux.keep_age and system.stays[target].aged:
                    ages = AgeDistribution.of(background.profile(flux.source), as_hazard(flux.rate))
                children.append(Entrant(target, ages))
                births.append(exposure * background.sensitivity[component].clip(0))
        return children, np.reshape(births, (len(children), len(background.kernels)))

    def _fluxes_from(self, state: int) -> list[tuple[Flux, float, float]]:
        """Each flux out of a state, with the factors at which people leave and arrive by it."""
        leaving, arriving = with_one(self.background.leaving), with_one(self.background.arriving)
        pairs = zip(self.system.fluxes, self.system.component_of, strict=True)
        return [(f, leaving[k], arriving[k]) for f, k in pairs if f.source == state and leaving[k]]

    def _mesh(self, states: list[int]) -> ClockMesh:
        fluxes = [(factor, f) for state in states for f, factor, _ in self._fluxes_from(state)]
        kernels = [self.background.kernels[k] for k in self.kernels]
        weights = [weight for state, weight in kernels if state in states]
        weights += [flux.rate for _, flux in fluxes if flux.is_production]
        entrants = [each for each in self.children + self.first if each.state in states]
        oldest = max((each.ages.oldest for each in entrants if each.ages), default=0.0)
        exits = [(factor, flux) for factor, flux in fluxes if flux.moves_people]
        return ClockMesh(self.system, states, weights, exits, oldest)

    # The equations.

    def _equations(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """L and B. After those of the meshes come unknowns for each child and each kernel."""
        size, linear, births = 0, SparseMatrix(), SparseMatrix()
        for mesh in self.meshes:
            size = mesh.number(size)
        for state in self.followed:
            self._add_ageing(state, linear)
            self._add_fluxes(state, linear, births)
        means = size + np.arange(len(self.children) + len(self.kernels))
        children, kernels = np.split(means, [len(self.children)])
        for place, child in zip(children, self.children, strict=True):
            linear.add(place, *self.mesh_of[child.state].average(child))
        # That of a kernel is the mean chance of the children that it causes.
        for k, place in zip(self.kernels, kernels, strict=True):
            (state, weight), total = self.background.kernels[k], self.births[:, k].sum()
            mesh = self.mesh_of[state]
            linear.add(place, children, self.births[:, k] / total)
            births.add(mesh.points[state], place, total * mesh.values[weight])
        linear.add(means, means, -1.0)
        return linear.array(size + len(means)), births.array(size + len(means))

    def _add_ageing(self, state: int, linear: SparseMatrix) -> None:
        """The derivative in age, which joins each piece to the next, across any event."""
        mesh = self.mesh_of[state]
        above, nodes = mesh.above[state], mesh.nodes[state]
        linear.add(nodes[:, :, None], nodes[:, None, :], TRANSPORT)
        linear.add(above[:-1, None], nodes, AT_START)
        linear.add(above[:-1], above[:-1], -1.0)
        plain = np.ones(len(nodes), dtype=bool)
        for age, (kept, deadlines) in self.system.events(mesh.states).by_age.items():
            for piece in np.flatnonzero(np.isclose(mesh.edges[1:], age, 10 * SAME_POINT, 0))[:1]:
                plain[piece] = False
                for place, share in self._after_events(state, piece + 1, kept, deadlines):
                    linear.add(nodes[piece], place, share * FROM_OLDER)
        linear.add(nodes[plain], above[1:][plain, None], FROM_OLDER)
        if not mesh.table.constant_tail:  # Nobody is followed for long beyond the table.
            linear.add(above[-1], above[-1], -1 / mesh.edges[-1])

    def _after_events(
        self, state: int, edge: int, kept: list[int], deadlines: list[int]
    ) -> list[tuple[int, float]]:
        """The unknowns at which someone may be after the events at an edge, with their chances."""
        for flux in (self.system.fluxes[f] for f in kept + deadlines):
            if flux.source == state:
                edge, deadlines = (edge, deadlines) if flux.keep_age else (0, [])
                return [
                    (place, share * chance)
                    for target, share in flux.targets
                    if target in self.followed
                    for place, chance in self._after_events(target, edge, [], deadlines)
                ]
        return [(self.mesh_of[state].above[state][edge], 1.0)]

    def _add_fluxes(self, state: int, linear: SparseMatrix, births: SparseMatrix) -> None:
        mesh = self.mesh_of[state]
        points = mesh.points[state]
        for flux, leaving, arriving in self._fluxes_from(state):
            if flux.is_event:
                continue
            rate = mesh.values[as_hazard(flux.rate)]
            if flux.moves_people:
                linear.add(points, points, -leaving * (1 + _LEAK) * rate)
            for target, share in flux.targets:
                if target in self.followed:
                    there = self.mesh_of[target]
                    places = there.points[target] if flux.keep_age else there.above[target][0]
                    matrix = linear if flux.moves_people else births
                    matrix.add(points, places, arriving * share * rate)


def _largest_solution(linear: sparse.csr_array, births: sparse.csr_array) -> tuple[Array, bool]:
    """Of L u + (1 − u) B u = 0, and whether Newton's method has converged to it."""
    solution, live = np.zeros(linear.shape[0]), _leading_to_renewal(linear, births)
    linear, births, chances = linear[live][:, live], births[live][:, live], np.ones(len(live))
    error = float(len(live))
    for _ in range(_MOST_STEPS):
        if not _LAST_STEP < error < math.inf:
            break
        tick()
        fertility = births @ chances
        slopes = linear + sparse.diags_array(1 - chances) @ births - sparse.diags_array(fertility)
        scale = sparse.diags_array(1 / abs(slopes).sum(axis=1))
        residual = linear @ chances + (1 - chances) * fertility
        step = splu((scale @ slopes).tocsc()).solve(scale @ residual)
        chances, error = chances - step, np.abs(step).max()
    solution[live] = chances
    return solution, error <= _LAST_STEP


def _leading_to_renewal(linear: sparse.csr_array, births: sparse.csr_array) -> np.ndarray:
    """The unknowns that depend on a cycle with a birth in it. Other lines all come to an end."""
    graph = abs(linear) + births
    labels = csgraph.connected_components(graph, connection="strong")[1]
    parents, children = births.nonzero()
    renewing = np.unique(parents[labels[parents] == labels[children]])
    if not renewing.size:
        return renewing
    steps = csgraph.dijkstra(graph.T, indices=renewing, unweighted=True, min_only=True)
    return np.flatnonzero(steps < math.inf)


def outbreak_probability(
    system: System, background: Background, cases: State, counts: Array
) -> float:
    """The chance that the line of any of `counts` (state,) people, aged as in `cases`, lasts."""
    states = np.flatnonzero(counts).tolist()
    ages = {state: AgeDistribution.of(cases._profile(state)) for state in states}
    for state, own in ages.items():
        warn_of_overdue(system, state, own.oldest)
    first = [Entrant(state, own if own.oldest else None) for state, own in ages.items()]
    chances = BranchingProcess(system, background, first).chances()
    with np.errstate(divide="ignore"):
        return abs(float(np.expm1(counts[states] @ np.log1p(-chances))))
