"""Integrals ∫ w(a) g(b π(a)) da of a saturation g, over the steady density of one state.

g is the user's, and may have corners, as min(u, K) has. They fall at other ages for each inflow b,
so the quadrature is adaptive.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import legvander

from agemodels._analysis.derivatives import slope, slope_at_zero
from agemodels._analysis.survival.cohort import Survival
from agemodels._language.forms import Array
from agemodels._numerics.polynomials import (
    NODES,
    TERMS,
    TO_COEFFICIENTS,
    WEIGHTS,
    fit_with_breaks,
    gauss_points,
    with_edges,
)
from agemodels._numerics.tolerances import DEEPEST_HAZARD
from agemodels._system.functions import UserFunction

_TOLERANCE = 1e-12  # of a piece's misfit, as a share of the whole integral
_MOST_HALVINGS = 24  # the error at a corner falls fourfold with each
_MOST_ROUGH_PIECES = 32  # with more, the cause is round-off in g, and halving would never end
_NOISE = 1e-13  # in g, as a share of its value at age 0
_THINNEST_DENSITY = 1e-12  # as a share of the inflow. Below it, the slope of g is that at 0
_NEAR_CORNER = 1e-3  # relative. Edges this near a corner only served the fit to find it
_BESIDE_CORNER = 1e-6  # the relative step of the secants on either side

# These act on values at the Gauss nodes of a piece.
_HALVES = TO_COEFFICIENTS @ legvander(np.append(NODES - 1, NODES + 1) / 2, TERMS - 1).T
_WITH_ENDS = np.hstack([np.eye(TERMS), TO_COEFFICIENTS @ legvander([-1.0, 1.0], TERMS - 1).T])


def saturated_integrals(
    survival: Survival, kernel: int, environments: Array, entries: Array, saturation: UserFunction
) -> Array:
    """(trial,): the integral for `environments` (trial, component) and inflows b (trial,)."""
    edges, trials = survival.density_mesh(environments.max(axis=0)), len(entries)
    weight = survival.weights(survival.table.on(edges))[kernel] * np.diff(edges)[:, None]
    logs = survival.log_survival(environments, gauss_points(edges)[0])
    owner, piece = np.nonzero((logs[..., 0] > -DEEPEST_HAZARD) & weight.any(axis=1))
    # log π is smoother than π, so that is what is interpolated onto the halves of a piece.
    nodal = np.array([logs[owner, piece].clip(-10 * DEEPEST_HAZARD), weight[piece]])
    totals = np.zeros(trials)
    for halvings in range(_MOST_HALVINGS + 1):
        log, factor = nodal @ _WITH_ENDS
        values = saturation(entries[owner, None] * np.exp(log.clip(max=0))) * factor
        masses = values[:, :TERMS] @ WEIGHTS / 2
        misfit = np.abs(values[:, :TERMS] @ _WITH_ENDS[:, TERMS:] - values[:, TERMS:]).max(axis=1)
        rough = misfit > _TOLERANCE * (totals + np.bincount(owner, masses, trials))[owner]
        rough &= np.bincount(owner, rough, trials)[owner] <= _MOST_ROUGH_PIECES
        rough &= halvings < _MOST_HALVINGS
        totals += np.bincount(owner, masses * ~rough, trials)
        if not rough.any():
            break
        owner, nodal = np.repeat(owner[rough], 2), (nodal[:, rough] @ _HALVES).reshape(2, -1, TERMS)
        nodal[1] /= 2
    return totals


def linearised_saturation(
    survival: Survival, environment: Array, entry: float, saturation: UserFunction
) -> tuple[Callable[[Array], Array], Array]:
    """g′(b π(a)) as a function of age, and the edges between which it is smooth."""
    if not entry > 0:
        at_zero = slope_at_zero(saturation, saturation.label)
        return lambda ages: np.full(ages.shape, at_zero), np.empty(0)

    def density(ages: Array) -> Array:
        return entry * np.exp(survival.log_survival(environment, ages))

    def slopes(ages: Array) -> Array:
        return slope(saturation, np.maximum(density(ages), _THINNEST_DENSITY * entry))

    edges = survival.density_mesh(environment)
    edges = edges[: 1 + np.sum(density(edges[:-1]) > _THINNEST_DENSITY**2 * entry)]
    noise = _NOISE * float(saturation(np.array([entry]))[0])
    fitted, corners = fit_with_breaks(
        lambda ages: (saturation(density(ages))[None], noise), edges, np.empty(0)
    )
    if not corners.size:
        return slopes, fitted.edges
    # A fit sees a corner only roughly. It is where the tangents from either side meet.
    steps = _BESIDE_CORNER * corners
    a, b, c, d = saturation(density(corners + np.outer([-2, -1, 1, 2], steps)))
    with np.errstate(all="ignore"):
        shifts = ((2 * c - d) - (2 * b - a)) / ((b - a) - (d - c))
    corners = corners + steps * np.where(np.abs(shifts) < 1, shifts, 0.0)
    apart = np.abs(fitted.edges[:, None] / corners - 1).min(axis=1) > _NEAR_CORNER
    return slopes, with_edges(edges, np.append(fitted.edges[apart], corners))
