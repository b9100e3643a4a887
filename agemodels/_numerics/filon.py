"""Integrals of a polynomial times e^(−wx) on [0, 1], for any complex w.

The exponential is integrated exactly against each Legendre polynomial (Filon, Proc. R. Soc. Edinb.
49, 1928), so neither a fast oscillation nor a long piece costs accuracy.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from agemodels._language.forms import Array
from agemodels._numerics.polynomials import NODES, TERMS, TO_COEFFICIENTS, WEIGHTS

Complex = NDArray[Any]  # complex, or real where the argument is

_PLACES = (NODES + 1) / 2
_GAUSS_LIMIT = 14.0  # up to this |w|, plain Gauss quadrature is exact to round-off


def filon_weights(w: Complex) -> Complex:
    """Weights (..., TERMS) on the Gauss nodes for ∫₀¹ p(x) e^(−wx) dx, for each w (...)."""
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
    """(τ, p, q): maps nodal values of p and q on [0, 1] to those of τ → ∫ p(s + τ) q(s) ds."""
    s = (1 - _PLACES[:, None]) * _PLACES
    p, q = (
        legendre.legvander(2 * x - 1, TERMS - 1) @ TO_COEFFICIENTS.T
        for x in (s + _PLACES[:, None], s)
    )
    return np.einsum("t,s,tsp,tsq->tpq", 1 - _PLACES, WEIGHTS / 2, p, q)
