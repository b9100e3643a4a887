"""Integrals over age and slopes, for the papers' own formulas.

Nothing here uses the engine, so a closed form built from it is an independent check.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, NDArray
from scipy import differentiate, special

Array = NDArray[Any]


def volterra(x: ArrayLike, star: ArrayLike = 1.0) -> Array:
    """star · h(x / star) with h(z) = z − 1 − ln z. It is x where star = 0, and never divides."""
    return special.kl_div(star, x)


def values_at(rate: Any, ages: ArrayLike) -> Array:
    """A number, or a function that may take only scalars, at each of `ages`."""
    ages = np.asarray(ages, dtype=float)
    if not callable(rate):
        return np.full(ages.shape, float(rate))
    try:
        values = np.asarray(rate(ages), dtype=float)
        if values.shape == ages.shape:
            return values
    except (TypeError, ValueError):
        pass  # written with `if` or `math`; a real mistake is raised again just below
    return np.vectorize(rate, otypes=[float])(ages)


def breakpoints(*rates: Any) -> list[float]:
    """The finite ages at which any `Piecewise` or `Table` among `rates` changes its formula."""
    ages = (age for rate in rates for age in getattr(rate, "edges", getattr(rate, "ages", ())))
    return sorted({float(age) for age in ages if np.isfinite(age)})


def slope(function: Callable[..., Any], x: ArrayLike, scale: float = 1.0) -> Array:
    """The derivative from the right, so that it exists at 0. `scale` is a typical size of x."""
    x = np.asarray(x, dtype=float)
    step = 1e-2 * np.where(x > 0, np.maximum(x, 1e-3 * scale), scale)
    # In units of the function's size, `atol` ends the refinement before round-off takes over.
    size = np.abs(values_at(function, x + step))
    size = np.where(size > 0, size, 1.0)
    result = differentiate.derivative(
        lambda u, x, step, size: values_at(function, x + u * step) / size,
        np.zeros(x.shape),
        args=(x, step, size),
        initial_step=1.0,
        step_direction=1,
        order=6,
        maxiter=24,
        tolerances={"rtol": 1e-10, "atol": 1e-12},
    )
    return result.df * size / step


class AgeGrid:
    """Gauss–Legendre quadrature on [0, upper], in panels that end where the integrand jumps.

    Parameters
    ----------
    upper
        The last age.
    breaks
        Ages at which a rate jumps or has a kink.
    width, growth
        A panel that starts at age a is at most ``width + growth * a`` wide. A width of about
        2 / (the fastest rate) reaches round-off, and growth 0.2 does for a decaying integrand.
    times, offsets
        A solution jumps along a = t, and along a = t + c for each break c of its initial density.
        Give the output times and those c, and one grid serves the whole run.
    order
        Nodes in a panel.

    Attributes
    ----------
    ages, weights : (n,) arrays
        The methods take values at these ages along `axis`.
    """

    def __init__(
        self,
        upper: float,
        breaks: Iterable[float] = (),
        *,
        width: float,
        growth: float = 0.0,
        times: ArrayLike = (),
        offsets: Iterable[float] = (),
        order: int = 10,
    ) -> None:
        if not (0 < upper < np.inf and width > 0 and growth >= 0):
            raise ValueError(
                f"need 0 < upper < inf, width > 0 and growth >= 0; got {upper}, {width}, {growth}"
            )
        moving = np.add.outer(np.ravel(times), [0.0, *offsets]).ravel()
        cuts = np.unique(np.clip([0.0, upper, *breaks, *moving], 0.0, upper))
        pieces = [_divide(start, stop, width, growth) for start, stop in pairwise(cuts)]
        self.edges = np.concatenate([*pieces, [upper]])
        nodes, self._unit_weights = legendre.leggauss(order)
        self._half = np.diff(self.edges) / 2
        self.ages = (self.edges[:-1, None] + self._half[:, None] * (nodes + 1)).ravel()
        self.weights = np.outer(self._half, self._unit_weights).ravel()
        # Row k integrates the interpolating polynomial from the start of a panel to its node k.
        basis = np.linalg.inv(legendre.legvander(nodes, order - 1))
        self._partial = legendre.legvander(nodes, order) @ legendre.legint(basis, lbnd=-1)

    def integrate(self, values: ArrayLike, axis: int = -1) -> Any:
        """The integral from 0 to `upper`."""
        return np.moveaxis(np.asarray(values), axis, -1) @ self.weights

    def cumulative(self, values: ArrayLike, axis: int = -1) -> Array:
        """The integral from 0 to each age. Survival is ``exp(-grid.cumulative(hazard))``."""
        values = np.moveaxis(np.asarray(values), axis, -1)
        partial, whole = self._by_panel(values)
        before = np.cumsum(whole, axis=-1) - whole
        return np.moveaxis((before[..., None] + partial).reshape(values.shape), -1, axis)

    def tail(self, values: ArrayLike, axis: int = -1) -> Array:
        """The integral from each age to `upper`."""
        return self.remaining(values, np.zeros(np.shape(values)), axis)

    def remaining(self, source: ArrayLike, hazard: ArrayLike, axis: int = -1) -> Array:
        """What someone of age a has yet to produce: ∫ₐ source(u) exp(−∫ₐᵘ hazard) du, to `upper`.

        This is the reproductive value. It never divides by the survival, which may underflow.
        """
        source, hazard = (np.moveaxis(x, axis, -1) for x in np.broadcast_arrays(source, hazard))
        lost, lost_in_panel = self._by_panel(hazard)
        partial, whole = self._by_panel(source * np.exp(-lost).reshape(source.shape))
        later = np.zeros_like(whole)  # produced after each panel, seen from that panel's start
        for k in reversed(range(whole.shape[-1] - 1)):
            later[..., k] = np.exp(-lost_in_panel[..., k]) * (whole[..., k + 1] + later[..., k + 1])
        result = np.exp(lost) * (whole[..., None] - partial + later[..., None])
        return np.moveaxis(result.reshape(source.shape), -1, axis)

    def _by_panel(self, values: Array) -> tuple[Array, Array]:
        """Integrals from each panel's start: to its nodes, and to its end."""
        scaled = values.reshape(*values.shape[:-1], self._half.size, -1) * self._half[:, None]
        return scaled @ self._partial.T, scaled @ self._unit_weights


def _divide(start: float, stop: float, width: float, growth: float) -> Array:
    """The left edges of the panels that cover [start, stop]."""
    if growth == 0:
        return np.linspace(start, stop, int(np.ceil((stop - start) / width)), endpoint=False)
    shift = width / growth
    count = max(int(np.ceil(np.log((stop + shift) / (start + shift)) / np.log1p(growth))), 1)
    inner = np.geomspace(start + shift, stop + shift, count, endpoint=False)[1:] - shift
    return np.concatenate([[start], inner])
