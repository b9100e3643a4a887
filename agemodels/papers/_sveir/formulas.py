"""The paper's closed forms, by quadrature along its own equations and without the engine."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from agemodels._language.forms import Array, apply, is_number
from agemodels.papers import _toolkit as tk
from agemodels.papers._sveir.quadrature import marginal, subdivide

_FOLDS = 40.0  # integrals stop once their exponential factor is below exp(−40)
_OLDEST = 2.0**30
_MOST_PANELS = 1e5


class Stay:
    """One age-structured class, left at the rate `onward` + `mu`: χ, ϑ or ζ of equation (12)."""

    def __init__(self, name: str, onward: Any, mu: Any, *weights: Any) -> None:
        self.name, self.onward, self.mu = name, onward, mu
        self._rates = (onward, mu, *weights)
        self._cuts: dict[float, Array] = {}
        if not all(is_number(rate) or callable(rate) for rate in self._rates):
            raise TypeError(
                f"the closed forms need the rates of {name} as numbers or functions of age. For a "
                "waiting time, give its hazard, or ask the model itself, as in model.r0()."
            )

    def hazard(self, ages: Array) -> Array:
        """η, ϱ or σ."""
        return self._values(self.onward, ages) + self._values(self.mu, ages)

    def cuts(self, upper: float) -> Array:
        """Ages up to `upper` between which every rate is smooth, hidden jumps included."""
        if upper not in self._cuts:
            known = [0.0, *upper * 2.0 ** np.arange(-12, 0.1, 0.5), *tk.breakpoints(*self._rates)]
            edges = np.unique(np.clip(known, 0.0, upper))
            found = [self._refine(rate, edges) for rate in self._rates if callable(rate)]
            self._cuts[upper] = np.unique(np.concatenate([edges, *found]))
        return self._cuts[upper]

    def grid(self, root: complex = 0.0) -> tk.AgeGrid:
        """A grid that resolves exp(−λa) times the survival, until that has died away."""
        upper = 1.0
        while upper <= _OLDEST and abs(root) * upper <= _MOST_PANELS:
            coarse = tk.AgeGrid(upper, self.cuts(upper), width=upper)
            folds = coarse.cumulative(self.hazard(coarse.ages))
            spent = np.flatnonzero(folds + np.real(root) * coarse.ages >= _FOLDS)
            if spent.size:
                ages = np.append(0.0, coarse.ages[: spent[0] + 1])
                phase = np.append(0.0, folds[: spent[0] + 1]) + abs(root) * ages
                steps = np.interp(np.arange(0, phase[-1], 2.0), phase, ages)
                return tk.AgeGrid(ages[-1], [*self.cuts(upper), *steps], width=upper, order=16)
            upper *= 4
        raise ValueError(
            f"the integrals over {self.name} do not converge at λ = {root:.4g}. The real part of λ "
            f"must exceed minus the rate at which people leave {self.name} at high ages."
        )

    def transform(self, weight: Any, root: complex = 0.0) -> Any:
        """∫ weight(a) exp(−λa) π(a) da, where π is the survival."""
        if not callable(weight) and weight == 0:
            return 0.0
        grid = self.lifetime if root == 0 else self.grid(root)
        exponent = grid.cumulative(self.hazard(grid.ages)) + root * grid.ages
        return grid.integrate(self._values(weight, grid.ages) * np.exp(-exponent)).item()

    @cached_property
    def lifetime(self) -> tk.AgeGrid:
        """The grid for λ = 0."""
        return self.grid()

    def survival(self, grid: tk.AgeGrid) -> Array:
        """Equation (12), at the ages of `grid`."""
        return np.exp(-grid.cumulative(self.hazard(grid.ages)))

    @cached_property
    def mean(self) -> float:
        """The mean time spent in the class."""
        return self.transform(1.0)

    def _refine(self, rate: Any, edges: Array) -> Array:
        label = f"a rate of {self.name}"
        return subdivide(lambda ages, _: apply(rate, ages), edges[None], label, 1e-12)[1]

    def _values(self, rate: Any, ages: Array) -> Array:
        values = apply(rate, ages) if callable(rate) else np.full(ages.shape, float(rate))
        if not np.all(valid := (values >= 0) & (values < np.inf)):
            raise ValueError(
                f"a rate of {self.name} is {values[~valid][0]:g} at age {ages[~valid][0]:.6g}. "
                "It must be finite and 0 or more."
            )
        return values


@dataclass(frozen=True)
class Formulas:
    """The closed forms for one set of the keywords of `sveir.model`, under the paper's names."""

    Lambda: float
    nu: float
    mu0: float
    alpha: Any
    mu: Any
    epsilon: Any
    gamma: Any
    K0: Any
    K: Any

    def __post_init__(self) -> None:
        for name in ("Lambda", "mu0"):
            if not (is_number(value := getattr(self, name)) and value > 0):
                raise ValueError(f"the closed forms need a positive number {name}, not {value!r}.")
        if not is_number(self.nu):
            raise TypeError(f"the closed forms need a number nu, not {self.nu!r}.")

    @cached_property
    def inter(self) -> Any:
        """∫ K(a, a′) da. The closed forms take each double integral over a first."""
        return marginal(self.K)

    def beta(self, ages: Array) -> Array:
        """The whole infectivity at each infection age."""
        return tk.values_at(self.K0, ages) + tk.values_at(self.inter, ages)

    @cached_property
    def stays(self) -> dict[str, Stay]:
        """The three classes that have an age."""
        return {
            "V": Stay("V", self.alpha, self.mu),
            "E": Stay("E", self.epsilon, self.mu),
            "I": Stay("I", self.gamma, self.mu, self.K0, self.inter),
        }

    @cached_property
    def P(self) -> float:
        """The chance that protection wanes before death, equation (43)."""
        return self.stays["V"].transform(self.alpha)

    @cached_property
    def L(self) -> float:
        """The chance of surviving latency, equation (43)."""
        return self.stays["E"].transform(self.epsilon)

    @cached_property
    def J(self) -> float:
        """The chance of recovery, equation (43)."""
        return self.stays["I"].transform(self.gamma)

    @cached_property
    def S0(self) -> float:
        """Equation (37)."""
        return self.Lambda / (self.mu0 + self.nu * (1 - self.P))

    @cached_property
    def r0_parts(self) -> dict[str, float]:
        """Equation (49)."""
        rates = {"intra": self.K0, "inter": self.inter}
        return {k: self.S0 * self.L * self.stays["I"].transform(r) for k, r in rates.items()}

    @property
    def r0(self) -> float:
        """Equation (48)."""
        return sum(self.r0_parts.values())

    def received(self, ages: Array, *, swapped: bool = False) -> Array:
        """∫ K(a, a′) ζ(a′) da′ at each a: the paper's inner integral, for a smooth K.

        `swapped` puts K(a′, a) in its place, as equations (128) to (143) do.
        """
        grid = self.stays["I"].lifetime
        pairs = np.broadcast_arrays(ages[:, None], grid.ages)
        kernel = apply(self.K, *(pairs[::-1] if swapped else pairs))
        return grid.integrate(kernel * self.stays["I"].survival(grid))

    @cached_property
    def exposure(self) -> float:
        """∫ β(a) ζ(a) da: the pressure that one case exerts over its whole illness."""
        return self.stays["I"].transform(self.beta)

    @cached_property
    def generation(self) -> float:
        """The mean time from being infected to infecting someone else."""
        latent = self.stays["E"].transform(lambda a: a * tk.values_at(self.epsilon, a)) / self.L
        return latent + self.stays["I"].transform(lambda a: a * self.beta(a)) / self.exposure

    @property
    def incidence(self) -> float:
        """e*(0) of equation (46), or 0 where there is no endemic state."""
        return self.Lambda * (1 - 1 / self.r0) if self.r0 > 1 else 0.0

    def r0_slope(self, *, as_printed: bool = False) -> float:
        """∂R0/∂ν. Equation (145) has no factor L."""
        printed = -(self.S0**2) / self.Lambda * (1 - self.P) * self.exposure
        return printed if as_printed else self.L * printed

    @property
    def critical_nu(self) -> float:
        """The vaccination rate beyond which R0 < 1, from (37) and (43); 0 if none is needed."""
        return max((self.Lambda * self.L * self.exposure - self.mu0) / (1 - self.P), 0.0)

    def newcomers(self, endemic: bool) -> dict[str, float]:
        """v(0), e(0) and i(0) at E* or E⁰. Times the survival, they are the age profiles."""
        S, flow = (self.S0 / self.r0, self.incidence) if endemic else (self.S0, 0.0)
        return {"V": self.nu * S, "E": flow, "I": self.L * flow}

    def sizes(self, endemic: bool) -> dict[str, float]:
        """Equations (44) to (47), or equation (37), integrated over age."""
        inflows = self.newcomers(endemic)
        return {
            "S": self.S0 / self.r0 if endemic else self.S0,
            **{name: flow * self.stays[name].mean for name, flow in inflows.items()},
            "R": inflows["I"] * self.J / self.mu0,
        }

    def C0(self, root: complex) -> Any:
        """Equation (89)."""
        latent = self.stays["E"].transform(self.epsilon, root)
        return self.S0 * latent * self.stays["I"].transform(self.beta, root)

    def D(self, root: complex) -> Any:
        """λ + μ⁰ + ν A_λ, with A_λ of equation (97)."""
        returning = self.stays["V"].transform(self.alpha, root) if self.nu * self.P else 0.0
        return root + self.mu0 + self.nu * (1 - returning)

    @property
    def B(self) -> float:
        """The force of infection at E*, equation (97)."""
        return self.L * self.incidence * self.exposure

    def endemic_equation(self, root: complex) -> Any:
        """The left side of equation (96)."""
        if not self.r0 > 1:
            raise ValueError(f"there is no endemic state: R0 = {self.r0:.6g} is not above 1.")
        return self.D(root) * (self.C0(root) / self.r0 - 1) - self.B
