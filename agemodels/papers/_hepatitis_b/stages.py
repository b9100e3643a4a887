"""One infected class: its hazard θ(a), its survival B(a), and the integrals built on them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import interpolate

from agemodels._language.forms import Array, Piecewise, Table, is_number, non_negative
from agemodels.papers import _toolkit as tk

# Once exp(−this) of a cohort is left, the rest does not show in double precision.
FORGOTTEN = 36.0


class Stage:
    """People who die at the rate `mu`, leave at the rates `exits` and infect at `infectivities`."""

    def __init__(
        self, mu: float, exits: Mapping[str, Any], infectivities: Mapping[str, Any]
    ) -> None:
        self.mu, self.exits, self.rates = mu, tuple(exits), {**exits, **infectivities}
        for name, rate in self.rates.items():
            if not callable(rate) and not is_number(rate):
                raise TypeError(
                    f"the closed forms need {name} as a number or a function of age, not {rate!r}. "
                    "For a waiting time, give its hazard."
                )
        self.breaks = tk.breakpoints(*self.rates.values())
        self._tables: dict[tuple[float, float], tuple[Any, ...]] = {}

    def rate(self, name: str, ages: Any) -> Array:
        """One of the rates at `ages`."""
        with np.errstate(over="ignore"):
            values = tk.values_at(self.rates[name], ages)
        for extreme in (values.min(), values.max()):
            non_negative(extreme, f"{name}, at some age,")
        return values

    def hazard(self, ages: Any) -> Array:
        """θ(a)."""
        return self.mu + np.sum([self.rate(name, ages) for name in self.exits], axis=0)

    @cached_property
    def fastest(self) -> float:
        """The largest hazard at age 0 or at a break; for a `Table` that is its bound."""
        return float(self.hazard([0.0, *self.breaks]).max())

    def grid(self, upper: float, refinement: float = 1.0, **options: Any) -> tk.AgeGrid:
        """A quadrature rule with narrow panels at young ages, where the survival is largest."""
        width = min(1 / self.fastest, 1.0) / refinement
        return tk.AgeGrid(upper, self.breaks, width=width, growth=0.2 / refinement, **options)

    def reach(self, discount: float = 0.0) -> float:
        """An age beyond which B(a)·exp(−discount·a) is negligible."""
        for upper in 2.0 ** np.arange(40):
            grid = self.grid(upper)
            enough = grid.cumulative(self.hazard(grid.ages) + discount) >= FORGOTTEN
            if enough[-1]:
                return float(grid.ages[np.argmax(enough)])
        raise ValueError(f"the integrals over age diverge at Re λ = {discount:g}. Take λ larger.")

    def transforms(self, lam: complex = 0.0) -> dict[str, Any]:
        """∫ rate(a) B(a) exp(−λa) da for each rate, and under "stay" for the rate 1.

        Where the rates end in constants the tail is summed exactly, which also continues the
        transforms to the left of where they converge.
        """
        settled = all(map(_ends_constant, self.rates.values()))
        upper = max([1.0, *self.breaks]) if settled else self.reach(np.real(lam))
        previous = np.inf
        for refinement in 2.0 ** np.arange(11):
            ages, weights, rates, lost, last_hazard = self._tabulated(upper, refinement)
            if last_hazard + lam == 0:
                raise ValueError(f"λ = {lam:g} is a pole of the transforms. Take another value.")
            terms = rates * np.exp(-lost - lam * ages) * np.append(weights, 1 / (last_hazard + lam))
            values = terms.sum(axis=1)
            if np.all(np.abs(values - previous) <= 1e-11 * np.abs(terms).sum(axis=1)):
                return dict(zip(("stay", *self.rates), values, strict=True))
            previous = values
        raise ValueError(
            f"the integrals of {', '.join(self.rates)} over age do not settle at λ = {lam:g}. "
            "If one of them has a jump or a kink, declare it with am.Piecewise or am.Table."
        )

    def _tabulated(self, upper: float, refinement: float) -> tuple[Any, ...]:
        """All of a transform that is free of λ, at the nodes of a grid and at `upper`."""
        if (upper, refinement) not in self._tables:
            grid = self.grid(upper, refinement)
            ages = np.append(grid.ages, upper)
            rates = np.array([np.ones(ages.shape), *(self.rate(name, ages) for name in self.rates)])
            hazard = self.hazard(ages)
            lost = np.append(grid.cumulative(hazard[:-1]), grid.integrate(hazard[:-1]))
            self._tables[upper, refinement] = ages, grid.weights, rates, lost, hazard[-1]
        return self._tables[upper, refinement]

    @cached_property
    def survival(self) -> Callable[[Any], Array]:
        """B(a) as a function. It is exact for numbers and tables, which the notebook uses."""
        knots = np.unique([0.0, *self.breaks, 1 + max([0.0, *self.breaks])])
        lost = interpolate.make_interp_spline(knots, self.hazard(knots), k=1).antiderivative()
        last, final = knots[-1], float(self.hazard(knots[-1]))
        return lambda a: np.exp(-lost(np.minimum(a, last)) - final * np.maximum(a - last, 0.0))


def _ends_constant(rate: Any) -> bool:
    if isinstance(rate, Piecewise):
        return rate.edges[-1] < np.inf or not callable(rate.values[-1])
    return isinstance(rate, Table) or not callable(rate)
