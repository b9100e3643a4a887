"""The paper's closed forms, by quadrature and scalar root finding alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import interpolate, optimize, special

from agemodels._language.forms import Array
from agemodels._system.rates import as_rate
from agemodels.papers import _toolkit as tk
from agemodels.papers._svir_incidence.incidences import Incidence, peak

NODES, WEIGHTS = special.roots_sh_legendre(10)


class Stage:
    """The vaccinated or the infected: they leave at μ + `leaving` and produce `output`.

    Attributes
    ----------
    total : float
        The output of one entrant: ᾱ or β̄ of equation (2.4).
    duration : float
        The mean stay.
    highest : float
        The supremum of `output`.
    """

    def __init__(self, mu: float, leaving: Any, output: Any, names: tuple[str, str]) -> None:
        self.mu, self.leaving, self.output = mu, leaving, output
        self.breaks, self.highest = tk.breakpoints(leaving, output), peak(output, names[1])
        tails = [as_rate(leaving, names[0]).tail, as_rate(output, names[1]).tail]
        # Past `end` both rates are constant, or nobody is left, and the integrals are elementary.
        self.end = max(40 / mu if tail is None else tail[0] for tail in tails)
        self.end = self.end or 1e-3 / (mu + float(tk.values_at(leaving, 0.0)))
        self.last_leaving = float(tk.values_at(leaving, self.end))
        self.last_output = float(tk.values_at(output, self.end))
        coarser = np.full(2, np.nan)
        for panels in (16, 45, 128, 362, 1024):
            width = self.end / panels**2
            self._tabulate(tk.AgeGrid(self.end, self.breaks, width=width, growth=2 / panels))
            self.total, self.duration = self.transform(0).real, self._integral(1.0, 1.0, 0).real
            if np.allclose([self.total, self.duration], coarser, rtol=1e-11, atol=0):
                return
            coarser = np.array([self.total, self.duration])
        raise ValueError(
            f"The closed forms cannot integrate {' or '.join(dict.fromkeys(names))} accurately. "
            "Declare any jump or kink with am.Piecewise."
        )

    def _tabulate(self, grid: tk.AgeGrid) -> None:
        self.grid = grid
        lost = tk.values_at(self.leaving, grid.ages) * grid.weights
        self._lost = np.append(0.0, np.cumsum(lost.reshape(grid.edges.size - 1, -1).sum(axis=1)))
        self._hazard = self.hazard(np.append(grid.ages, self.end))
        self._output = tk.values_at(self.output, grid.ages)

    def hazard(self, ages: ArrayLike) -> Array:
        """μa + ∫₀ᵃ leaving."""
        ages, edges = np.asarray(ages, dtype=float), self.grid.edges
        panel = np.searchsorted(edges, ages, side="right") - 1
        past = ages - edges[panel]
        inside = tk.values_at(self.leaving, edges[panel][..., None] + past[..., None] * NODES)
        return self.mu * ages + self._lost[panel] + past * (inside @ WEIGHTS)

    def survival(self, ages: ArrayLike) -> Array:
        """exp(−μa) times F₁ or F₂ of equation (2.4)."""
        return np.exp(-self.hazard(ages))

    def transform(self, root: complex) -> complex:
        """The Laplace transform of output × survival."""
        return self._integral(self._output, self.last_output, root)

    def _integral(self, weight: ArrayLike, last: float, root: complex) -> complex:
        kept = np.exp(-self._hazard - root * np.append(self.grid.ages, self.end))
        beyond = last * kept[-1] / (root + self.mu + self.last_leaving) if last else 0.0
        return complex(self.grid.integrate(kept[:-1] * weight) + beyond)

    @cached_property
    def reach(self) -> float:
        """An age after which an entrant produces at most about 1e-11 of `total`."""
        last = self.end if self.last_output == 0 else np.inf
        return min(last, optimize.brentq(lambda age: self.hazard(age) - 25, 0, 26 / self.mu))

    @cached_property
    def ahead(self) -> Callable[[Array], Array]:
        """The integral of output × survival from any age up to `reach`."""
        width = min(self.duration, self.reach) / 100
        grid = tk.AgeGrid(self.reach, self.breaks, width=width, growth=0.02)
        kernel = tk.values_at(self.output, grid.ages) * self.survival(grid.ages)
        return interpolate.CubicSpline(grid.ages, grid.tail(kernel))


@dataclass(frozen=True)
class Steady:
    """An equilibrium: S, the pressure J, the incidence f(S, J), and all four sizes."""

    S: float
    J: float
    incidence: float
    sizes: dict[str, float]


class Formulas:
    """R0, the equilibria and the critical vaccination rate for one set of symbols."""

    def __init__(
        self, A: float, mu: float, psi: float, alpha: Any, gamma: Any, beta: Any, f: Any
    ) -> None:
        if not (A > 0 and mu > 0):
            raise ValueError(f"The closed forms need A and mu to be positive; got {A} and {mu}.")
        self.A, self.mu, self.psi, self.population = A, mu, psi, A / mu
        self.vaccinated = Stage(mu, alpha, alpha, ("alpha", "alpha"))
        self.infected = Stage(mu, gamma, beta, ("gamma", "beta"))
        self.alpha_bar, self.beta_bar = self.vaccinated.total, self.infected.total
        self.f = Incidence(f, self.infected.highest)
        self.turnover = mu + (1 - self.alpha_bar) * psi
        self.N_bar = A / self.turnover
        self.r0 = float(self.r0_at(psi))

    def r0_at(self, psi: ArrayLike) -> Array:
        """R0 for other vaccination rates."""
        N_bar = self.A / (self.mu + (1 - self.alpha_bar) * np.asarray(psi))
        return self.beta_bar * self.f.onset(N_bar)

    def fastest(self, population: float) -> float:
        """A bound on the rate at which S or a new outbreak can change among that many people."""
        growth = self.infected.highest * float(self.f.onset(population))
        return self.mu + self.psi + self.f.lipschitz(population) + growth

    def _steady(self, S: float, J: float) -> Steady:
        incidence = float(self.f(S, J))
        V, I = self.psi * S * self.vaccinated.duration, incidence * self.infected.duration
        R = max(incidence / self.mu - I, 0.0)
        return Steady(S, J, incidence, {"S": S, "V": V, "I": I, "R": R})

    @cached_property
    def disease_free(self) -> Steady:
        """Equation (2.5)."""
        return self._steady(self.N_bar, 0.0)

    @cached_property
    def endemic(self) -> Steady:
        """The positive solution of equations (5.3)."""

        def susceptible(J: float) -> float:
            return max(self.A - J / self.beta_bar, 0.0) / self.turnover

        J = self._balance(susceptible)
        return self._steady(susceptible(J), J)

    def _balance(self, susceptible: Callable[[float], float]) -> float:
        """The pressure J that just renews itself among `susceptible(J)` people."""
        if not self.r0 > 1:
            raise ValueError(f"There is no endemic state: R0 = {self.r0:.6g} is not above 1.")

        def surplus(J: float) -> float:
            return (self.beta_bar * float(self.f(susceptible(J), J)) / J if J else self.r0) - 1

        return optimize.brentq(surplus, 0, self.beta_bar * self.A, xtol=1e-300, maxiter=500)

    @cached_property
    def persistence_level(self) -> float:
        """The largest ε for which the comparison system (5.7) still grows at J = ε."""
        return self._balance(
            lambda J: max(self.N_bar - float(self.f(self.population, J)) / self.turnover, 0.0)
        )

    @cached_property
    def least_susceptible(self) -> float:
        """Λ of equation (2.6)."""
        return self.A / (self.mu + self.psi + self.f.lipschitz(self.population))

    @cached_property
    def critical_vaccination(self) -> float | None:
        """ψ*, from the number of susceptibles at which β̄·F(S) = 1."""

        def surplus(log_share: float) -> float:
            return self.beta_bar * float(self.f.onset(self.population * np.exp(log_share))) - 1

        if surplus(0) <= 1e-10:
            return 0.0
        fewest = next((x for x in range(-2, -30, -2) if surplus(x) < 0), None)
        if fewest is None:
            return None
        log_share = optimize.brentq(surplus, fewest, 0, xtol=1e-14)
        return float(self.mu * np.expm1(-log_share) / (1 - self.alpha_bar))

    def r0_slope(self, *, as_printed: bool = False) -> float:
        """dR0/dψ of Section 8."""
        printed = self.mu + (1 - self.alpha_bar * self.psi)
        F_slope = float(tk.slope(self.f.onset, self.N_bar, self.N_bar))
        numerator = -self.beta_bar * self.A * (1 - self.alpha_bar) * F_slope
        return numerator / (printed if as_printed else self.turnover**2)

    def characteristic(self, state: Steady) -> Callable[[complex], complex]:
        """The characteristic function of an equilibrium."""
        by_S, by_J = self.f.slopes(state.S, state.J)

        def residual(root: complex) -> complex:
            waning = root + self.mu + self.psi * (1 - self.vaccinated.transform(root))
            return waning * (1 - by_J * self.infected.transform(root)) + by_S

        return residual
