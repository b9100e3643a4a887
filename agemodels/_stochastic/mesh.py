"""The ages of one clock in pieces, on which the backward equation of `branching` is discretised.

The method is discontinuous Galerkin with an upwind flux, written at the Gauss nodes (Hesthaven and
Warburton, Nodal Discontinuous Galerkin Methods, 2008). It is stable however stiff a piece is. On
[-1, 1], with the value v just beyond the end, p′ at the nodes is TRANSPORT @ p + FROM_OLDER · v.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from agemodels._language.forms import Array
from agemodels._numerics.polynomials import (
    NODES,
    TERMS,
    TO_COEFFICIENTS,
    WEIGHTS,
    gauss_points,
    locate,
    with_edges,
)
from agemodels._numerics.tolerances import SAME_POINT
from agemodels._stochastic.ages import AgeDistribution, last_age, tabulate_clock
from agemodels._system.fluxes import UNIT, Flux
from agemodels._system.rates import Rate, as_hazard
from agemodels._system.system import System

_RESOLVED = 1e-8  # the last Legendre terms of p. Its error at the ends of a piece is far smaller


def _interpolation(places: Array) -> Array:
    """(..., node): from values at the nodes to those at `places` on [-1, 1]."""
    return legendre.legvander(places, TERMS - 1) @ TO_COEFFICIENTS.T


AT_START, _AT_END = _interpolation(np.array([-1.0, 1.0]))
_SLOPES = legendre.legvander(NODES, TERMS - 2) @ legendre.legder(TO_COEFFICIENTS.T)
FROM_OLDER = _AT_END / WEIGHTS  # how the value beyond the end of a piece acts on its nodes
TRANSPORT = _SLOPES - np.outer(FROM_OLDER, _AT_END)


class Entrant(NamedTuple):
    """Someone who enters a `state`, at one of some `ages`. None is age 0."""

    state: int
    ages: AgeDistribution | None = None


class ClockMesh:
    """The pieces of one clock, and the places of its unknowns.

    Each of its `states` has an unknown just above each edge, and then one at each node. The one
    above the last edge stands for all older ages.
    """

    def __init__(
        self,
        system: System,
        states: list[int],
        weights: list[Rate],
        exits: list[tuple[float, Flux]],
        oldest: float,
    ) -> None:
        rates = [as_hazard(flux.rate) for _, flux in exits if not flux.is_event] + weights
        self.states, self.rates = states, list(dict.fromkeys(rates)) or [UNIT]
        self.table = tabulate_clock(system, states, self.rates, exits, oldest)
        self.edges, self.last_age = self.table.edges, last_age(system, states[0])

    def number(self, first: int) -> int:
        """Give the unknowns the places from `first` on. Returns the next free one."""
        count, halves = len(self.edges), np.repeat(np.diff(self.edges) / 2, TERMS)
        places = first + np.arange(len(self.states) * (count + len(halves)))
        blocks = dict(zip(self.states, places.reshape(len(self.states), -1), strict=True))
        self.above = {state: block[:count] for state, block in blocks.items()}
        self.nodes = {state: block[count:].reshape(-1, TERMS) for state, block in blocks.items()}
        # The unknowns at which the rates act, and each rate there, scaled to a piece [-1, 1].
        self.points = {state: block[count - 1 :] for state, block in blocks.items()}
        values = self.table.on(self.edges).reshape(len(self.rates), len(halves)) * halves
        self.values = dict(zip(self.rates, np.c_[self.table.beyond, values], strict=True))
        return first + len(places)

    def average(self, entrant: Entrant) -> tuple[np.ndarray, Array]:
        """The unknowns, and the weights with which they give an entrant's chance."""
        above, nodes = self.above[entrant.state], self.nodes[entrant.state]
        if entrant.ages is None or not nodes.size:
            return above[:1], np.ones(1)
        density, cohorts = entrant.ages
        ages, people = cohorts.T
        if density.edges.size > 1:
            points, weights = gauss_points(with_edges(density.edges, self.edges))
            ages, people = np.append(ages, points), np.append(people, weights * density(points))
        # Those of exactly an event's age are past it, and the overdue meet their deadline.
        ages, people = ages * (1 + SAME_POINT), people / people.sum()
        older = (ages >= self.edges[-1]) & (self.edges[-1] < self.last_age)
        piece, place = locate(self.edges, ages[~older])
        weights = np.zeros(nodes.shape)
        np.add.at(weights, piece, people[~older, None] * _interpolation(place))
        return np.append(nodes, above[-1]), np.append(weights, people[older].sum())

    def refine(self, solution: Array) -> bool:
        """Split the pieces on which the solution is unresolved. Returns whether there were any."""
        series = solution[np.array(list(self.nodes.values()))] @ TO_COEFFICIENTS
        rough = np.abs(series[..., -2:]).max(axis=(0, 2)) > _RESOLVED
        cuts = self.edges[:-1][rough] + np.outer([0.25, 0.5, 0.75], np.diff(self.edges)[rough])
        count, self.edges = len(self.edges), with_edges(self.edges, cuts.ravel())
        return len(self.edges) > count
