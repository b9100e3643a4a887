"""Radau collocation: its nodes, and the matrices that act on values there.

See Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.5.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from agemodels._language.forms import Array
from agemodels._numerics.tolerances import FOREVER


class RadauRule(NamedTuple):
    """Radau collocation on [0, 1]."""

    nodes: Array  # (stages + 1,), from 0 to 1
    integrate: Array  # (stages, stages): values at the stages to their running integral
    differentiate: Array  # its inverse
    to_series: Array  # (stages, stages): values at the stages to Legendre coefficients
    interpolate: Array  # (stages + 1, stages + 1): values at all nodes to Legendre coefficients
    barycentric: Array  # (stages + 1,): the weights of the barycentric formula on all nodes

    def lagrange(self, places: Array) -> Array:
        """(place, node): the Lagrange polynomials (Berrut and Trefethen, SIAM Review 46, 2004)."""
        gaps = places[:, None] - self.nodes
        gaps[gaps == 0] = 1 / FOREVER  # On a node, its own term swamps the others.
        terms = self.barycentric / gaps
        return terms / terms.sum(axis=1, keepdims=True)


@cache
def radau(stages: int) -> RadauRule:
    """The rule whose last node is the end of the step, which keeps stiff decay stable."""
    defining = np.append(np.zeros(stages - 1), [-1.0, 1.0])
    places = np.sort(legendre.legroots(defining).real)
    places -= legendre.legval(places, defining) / legendre.legval(places, legendre.legder(defining))
    places[-1] = 1.0
    to_series = np.linalg.inv(legendre.legvander(places, stages - 1))
    running = legendre.legint(np.eye(stages), lbnd=-1) / 2
    integrate = legendre.legvander(places, stages) @ running @ to_series
    places = np.append(-1.0, places)
    interpolate = np.linalg.inv(legendre.legvander(places, stages))
    barycentric = 1 / (places[:, None] - places + np.eye(stages + 1)).prod(axis=1)
    nodes, differentiate = (places + 1) / 2, np.linalg.inv(integrate).astype(float)
    return RadauRule(nodes, integrate, differentiate, to_series, interpolate, barycentric)
