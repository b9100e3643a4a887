"""Laplace transforms of the kernels of one compartment, at any complex argument.

A kernel is a polynomial on each piece, and a polynomial times e^(−za) is integrated exactly
(Filon's idea), so neither a fast oscillation nor a long piece costs accuracy.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from agemodels._language.forms import Array
from agemodels._numerics.polynomials import NODES, TERMS, TO_COEFFICIENTS, WEIGHTS

Complex = NDArray[Any]  # complex, or real where the argument is

_PLACES = (NODES + 1) / 2
_GAUSS_LIMIT = 14.0  # up to this |w|, plain Gauss quadrature is exact to round-off
_NEGLIGIBLE_FOLDS = 33.0
MOST_MAGNIFICATION = 18.0  # in e-folds; more would turn a table's round-off into false roots


def filon_weights(w: Complex) -> Complex:
    """Weights (..., TERMS) on the Gauss nodes for ∫₀¹ p(x) e^(−wx) dx."""
    weights = np.empty((*w.shape, TERMS), dtype=w.dtype)
    gentle = np.abs(w) <= _GAUSS_LIMIT
    weights[gentle] = np.exp(-w[gentle][:, None] * _PLACES) * (WEIGHTS / 2)
    if not gentle.all():
        inverse, far = 1 / w[~gentle], np.exp(-w[~gentle])
        # The moments of the Legendre polynomials obey the recurrence of the Bessel functions.
        moments = [(1 - far) * inverse, (2 * (1 - far) * inverse - 1 - far) * inverse]
        for k in range(1, TERMS - 1):
            moments.append(moments[k - 1] + (4 * k + 2) * inverse * moments[k])
        weights[~gentle] = (TO_COEFFICIENTS @ np.array(moments)).T
    return weights


@cache
def correlation() -> Array:
    """Maps nodal values of p and q on [0, 1] to those of τ → ∫ p(s + τ) q(s) ds."""
    s = (1 - _PLACES[:, None]) * _PLACES
    p, q = (
        legendre.legvander(2 * x - 1, TERMS - 1) @ TO_COEFFICIENTS.T
        for x in (s + _PLACES[:, None], s)
    )
    return np.einsum("t,s,tsp,tsq->tpq", 1 - _PLACES, WEIGHTS / 2, p, q)


@dataclass(frozen=True)
class Tables:
    """The kernels k(a) = w(a) π(a) of one state, under steady forces of infection.

    Attributes
    ----------
    edges, log_survival : (n + 1,)
    values : (channel, n, TERMS)
        Each kernel at the Gauss nodes, divided by π at the start of the piece.
    risks : (risk, n, TERMS)
        The susceptibility σ of each infection that acts on the state.
    atoms : (channel,)
        1 for the exit that takes everyone who reaches the last edge.
    decay : float or None
        The total hazard beyond the last edge, if all rates are constant there.
    beyond, risks_beyond : (channel,), (risk,)
        w and σ beyond the last edge; 0 without `decay`.
    cut : bool
        The kernels go on beyond the last edge, where they are too small to tabulate.
    """

    edges: Array
    log_survival: Array
    values: Array
    risks: Array
    atoms: Array
    decay: float | None
    beyond: Array
    risks_beyond: Array
    cut: bool

    def only(self, channels: Sequence[int] | np.ndarray) -> Tables:
        """The same tables with fewer channels."""
        if (key := tuple(channels)) not in self._narrowed:
            parts = {name: getattr(self, name)[channels] for name in ("values", "atoms", "beyond")}
            self._narrowed[key] = replace(self, **parts)
        return self._narrowed[key]

    @cached_property
    def _narrowed(self) -> dict[tuple[int, ...], Tables]:
        return {}

    @cached_property
    def log_masses(self) -> Array:
        """The logarithm of each kernel's integral over each piece."""
        with np.errstate(divide="ignore"):
            masses = np.abs(self.values) @ WEIGHTS * np.diff(self.edges) / 2
            return np.log(masses) + self.log_survival[:-1]

    def pieces_needed(self, real_part: float) -> int:
        """How many pieces matter to a transform whose argument lies right of `real_part`."""
        if not self.cut:
            return len(self.edges) - 1
        tilted = self.log_masses - min(real_part, 0.0) * self.edges[1:]
        matters = tilted > tilted.max(axis=1, keepdims=True) - _NEGLIGIBLE_FOLDS - 5
        return int(np.flatnonzero(matters.any(axis=0)).max(initial=0)) + 1

    def abscissa(self, oscillating: bool = True) -> float:
        """The real part left of which the tables no longer determine the transforms."""
        limit = -math.inf
        for masses in self.log_masses:
            held = np.flatnonzero(masses > -math.inf)
            if not held.size:
                continue
            masses, ages = masses[held], self.edges[1:][held]
            faded = held[-1] == len(self.edges) - 2 or masses[-1] < masses.max() - 100
            if self.cut and faded and held.size > 1:
                # The last piece must stay negligible beside some earlier one.
                needed = (masses[-1] - masses[:-1] + _NEGLIGIBLE_FOLDS) / (ages[-1] - ages[:-1])
                limit = max(limit, needed.min())
            most = MOST_MAGNIFICATION if oscillating else 600.0
            limit = max(limit, ((masses - masses.max() - most) / ages).max())
        return float(limit)

    def transform(self, z: Complex, exposed: bool = False) -> tuple[Complex, Complex]:
        """The response of each channel to a wave e^(zt), from the ages up to the last edge.

        Returns `entry` (z, channel + 1), the transforms ∫ k(a) e^(−za) da, and `exposure`
        (z, risk, channel + 1), the integrals ∫ k(a) ∫₀ᵃ σ(s) e^(−z(a − s)) ds da, which are left
        at 0 unless `exposed`. The added channel is the flow across the last edge.
        """
        count = self.pieces_needed(float(z.real.min()))
        width, values = np.diff(self.edges[: count + 1]), self.values[:, :count]
        entry = np.zeros((len(z), len(values) + 1), dtype=z.dtype)
        exposure = np.zeros((len(z), len(self.risks), len(values) + 1), dtype=z.dtype)
        weights = filon_weights(width[:, None] * z) * width[:, None, None]  # piece, z, node
        within = weights @ values.transpose(1, 2, 0)  # piece, z, channel
        reached = np.exp(self.log_survival[: count + 1, None] - self.edges[: count + 1, None] * z)
        entry[:, :-1] = np.einsum("pz,pzc->zc", reached[:-1], within)
        entry[:, -1] = 0.0 if self.cut else reached[-1]
        if exposed and count:
            survival = np.exp(self.log_survival[: count + 1])
            risks = self.risks[:, :count] * survival[1:, None]
            gained = weights @ risks[..., ::-1].transpose(1, 2, 0)  # piece, z, risk
            kept = np.exp(np.diff(self.log_survival[: count + 1])[:, None] - width[:, None] * z)
            carried = np.zeros((count + 1, *gained.shape[1:]), dtype=z.dtype)
            for piece in range(count):
                carried[piece + 1] = carried[piece] * kept[piece, :, None] + gained[piece]
            exposure[..., :-1] = np.einsum("pzr,pzc->zrc", carried[:-1], within)
            exposure[..., :-1] += np.tensordot(weights, self._same_piece[:count], ([0, 2], [0, 1]))
            exposure[..., -1] = 0.0 if self.cut else carried[-1]
        entry[:, :-1] += entry[:, -1:] * self.atoms
        exposure[..., :-1] += exposure[..., -1:] * self.atoms
        return entry, exposure

    @cached_property
    def _same_piece(self) -> Array:
        """(piece, lag, risk, channel): the part of the exposure in which s and a share a piece."""
        scale = np.exp(self.log_survival[:-1]) * np.diff(self.edges)
        lagged = np.tensordot(self.values * scale[:, None], correlation(), (2, 1))
        return np.einsum("cntq,rnq->ntrc", lagged, self.risks)
