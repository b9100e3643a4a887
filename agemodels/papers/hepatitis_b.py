"""Hepatitis B with age structure in the exposed, acute and chronic classes.

Li and Xu (2017), The stability analysis of an epidemic model with age-structure in the exposed and
infectious classes, Commun. Math. Biol. Neurosci. 2017:12. The model is (1.2) with (1.3)::

    S' = Λ − (μ + p) S − S F₁          F₁ = ∫ β₁ i da + ∫ β₃ j da
    V' = p S − (μ + ρ) V − V F₂        F₂ = ∫ β₂ i da + ∫ β₄ j da
    R' = ρ V + ∫ δ₁ i da + ∫ δ₂ j da − μ R

    (∂t + ∂a) e = −(μ + γ₁ + γ₂) e          e(t, 0) = S F₁ + V F₂
    (∂t + ∂a) i = −(μ + δ₁ + ε₁ + ξ) i      i(t, 0) = ∫ γ₁ e da
    (∂t + ∂a) j = −(μ + δ₂ + ε₂) j          j(t, 0) = ∫ γ₂ e da + ∫ ξ i da

The densities e, i and j are the compartments "E", "I1" and "I2". The paper gives no parameter
values. The defaults, in years, are illustrative and fitted to no data.

The closed forms take the keywords of `model`, and never call the general engine.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

import agemodels as am
from agemodels import checks

__all__ = ["characteristic", "disease_free", "endemic", "model", "ode_model", "r0"]

_CONSTANTS = {"Lambda": 12.5, "mu": 0.0125, "p": 0.05, "rho": 0.5}
# For each rate: its largest value, some class ages, and the share of that value at those ages.
_PROFILES = {
    "beta1": (0.012, (0, 0.25, 0.5, 1), (0.4, 1, 0.5, 0.1)),
    "beta2": (0.004, (0, 0.25, 0.5), (0.2, 1, 0.1)),
    "beta3": (0.005, (0, 5, 20), (1, 0.6, 0.2)),
    "beta4": (0.0015, (0, 10), (1, 0.1)),
    "gamma1": (6.0, (0, 0.25), (0, 1)),
    "gamma2": (0.5, (0, 0.5), (0, 1)),
    "delta1": (5.0, (0, 0.5), (0, 1)),
    "delta2": (0.05, (0, 10), (1, 0.4)),
    "epsilon1": (0.05, (0, 0.25, 0.5), (0.2, 1, 0.2)),
    "epsilon2": (0.04, (0, 10, 30), (0.1, 0.2, 1)),
    "xi": (1.0, (0.25, 0.5), (0, 1)),
}
SYMBOLS: dict[str, Any] = _CONSTANTS | {
    name: am.Table(ages, [height * share for share in shares])
    for name, (height, ages, shares) in _PROFILES.items()
}
# For each infected class: the rates at which people leave it, and those at which they infect.
_STAGES = {
    "E": (("gamma1", "gamma2"), ()),
    "I1": (("delta1", "epsilon1", "xi"), ("beta1", "beta2")),
    "I2": (("delta2", "epsilon2"), ("beta3", "beta4")),
}


def model(
    *,
    Lambda: float = SYMBOLS["Lambda"],
    mu: float = SYMBOLS["mu"],
    p: float = SYMBOLS["p"],
    rho: float = SYMBOLS["rho"],
    beta1: Any = SYMBOLS["beta1"],
    beta2: Any = SYMBOLS["beta2"],
    beta3: Any = SYMBOLS["beta3"],
    beta4: Any = SYMBOLS["beta4"],
    gamma1: Any = SYMBOLS["gamma1"],
    gamma2: Any = SYMBOLS["gamma2"],
    delta1: Any = SYMBOLS["delta1"],
    delta2: Any = SYMBOLS["delta2"],
    epsilon1: Any = SYMBOLS["epsilon1"],
    epsilon2: Any = SYMBOLS["epsilon2"],
    xi: Any = SYMBOLS["xi"],
) -> am.Model:
    """The model (1.2), with compartments S, V, E, I1 (acute), I2 (chronic) and R.

    From `beta1` on, each keyword is a rate by class age: a number, a function, a `Piecewise` or a
    `Table`.

    Parameters
    ----------
    Lambda, mu
        Recruitment, and the natural death rate.
    p, rho
        The rates at which susceptibles start vaccination, and vaccinees become immune.
    beta1, beta2
        The infectivity of an acute case towards susceptibles, and towards vaccinees.
    beta3, beta4
        The same for a chronic case.
    gamma1, gamma2
        The rates at which the exposed become acute cases, and chronic ones.
    delta1, delta2
        Recovery from acute and from chronic disease.
    epsilon1, epsilon2
        Death from acute and from chronic disease.
    xi
        The rate at which acute cases turn chronic.
    """
    return _declare(locals())


def ode_model(
    *,
    Lambda: float = SYMBOLS["Lambda"],
    mu: float = SYMBOLS["mu"],
    p: float = SYMBOLS["p"],
    rho: float = SYMBOLS["rho"],
    beta1: float = 0.01,
    beta2: float = 0.003,
    beta3: float = 0.003,
    beta4: float = 0.0006,
    gamma1: float = 3.0,
    gamma2: float = 0.4,
    delta1: float = 2.5,
    delta2: float = 0.03,
    epsilon1: float = 0.02,
    epsilon2: float = 0.015,
) -> am.Model:
    """The earlier model (1.1), which the paper credits to P. Liu (2013).

    It is `model` with constant rates and no passage from acute to chronic disease, so the closed
    forms serve it too, with ``xi=0``.
    """
    return _declare({name: _number(value, name) for name, value in locals().items()})


def r0(**symbols: Any) -> float:
    """The basic reproduction number of Section 4, A₁S₀ + A₂V₀."""
    return _Formulas(symbols).r0


def disease_free(**symbols: Any) -> dict[str, float]:
    """The size of each compartment at E₀."""
    return _Formulas(symbols).sizes(0.0)


def endemic(**symbols: Any) -> dict[str, float] | None:
    """The size of each compartment at E*, or None if R0 ≤ 1.

    This solves the quadratic (4.6) with a₁ = A₁(μ + ρ) + A₂(μ + p) − A₁A₂Λ. In our copy of the
    paper the second term is A₂(μ + ρ), which does not give an equilibrium.
    """
    formulas = _Formulas(symbols)
    return formulas.sizes(formulas.incidence()) if formulas.r0 > 1 else None


def characteristic(lam: complex, *, at: str = "disease_free", **symbols: Any) -> complex:
    """A function of λ that vanishes at the characteristic roots that involve infection.

    It is the left side minus the right of (5.3) for ``at="disease_free"`` and of (5.6) for
    ``at="endemic"``, both as repaired in docs/errata.md.
    """
    if at not in ("disease_free", "endemic"):
        raise ValueError(f"at is {at!r}. Give 'disease_free' or 'endemic'.")
    formulas = _Formulas(symbols)
    if at == "endemic" and formulas.r0 <= 1:
        raise ValueError(f"R0 is {formulas.r0:.6g}, and there is an endemic state only if R0 > 1.")
    return formulas.characteristic(lam, formulas.incidence() if at == "endemic" else 0.0)


def _number(value: Any, name: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 <= (number := float(value)) < math.inf:
        fault = "NaN" if math.isnan(number) else "negative" if number < 0 else "infinite"
        raise ValueError(f"{name} is {fault}. Give a finite number, 0 or more.")
    return number


def _declare(symbols: Mapping[str, Any]) -> am.Model:
    """System (1.2), or (1.1) if there is no "xi" among `symbols`."""
    s = {**symbols, **{name: _number(symbols[name], name) for name in _CONSTANTS}}
    flows = [
        am.Inflow("S", s["Lambda"]),
        am.Death(s["mu"]),
        am.Transition("S", "V", s["p"]),
        am.Transition("V", "R", s["rho"]),
        am.Infection("S", "E", by={"I1": s["beta1"], "I2": s["beta3"]}),
        am.Infection("V", "E", by={"I1": s["beta2"], "I2": s["beta4"]}),
        am.Transition("E", "I1", s["gamma1"]),
        am.Transition("E", "I2", s["gamma2"]),
        am.Transition("I1", "R", s["delta1"]),
        am.Transition("I2", "R", s["delta2"]),
        am.Death(s["epsilon1"], of="I1"),
        am.Death(s["epsilon2"], of="I2"),
    ]
    if "xi" in s:
        flows.append(am.Transition("I1", "I2", s["xi"]))
    return am.Model(["S", "V", "E", "I1", "I2", "R"], flows)


class _Formulas:
    """The closed forms of Sections 4 and 5. Symbols that are left out take their defaults."""

    def __init__(self, symbols: Mapping[str, Any]) -> None:
        if unknown := [name for name in symbols if name not in SYMBOLS]:
            raise TypeError(f"there is no symbol {unknown[0]!r}; they are {', '.join(SYMBOLS)}.")
        self.symbols = s = {**SYMBOLS, **symbols}
        self.Lambda, self.mu, self.p, self.rho = (_number(s[name], name) for name in _CONSTANTS)
        if self.mu == 0:
            raise ValueError("mu is 0, but Assumption 2 (iii) needs a positive death rate.")
        for name in _PROFILES:
            if not callable(s[name]) and not isinstance(np.asarray(s[name])[()], Real):
                raise TypeError(
                    f"the closed forms need {name} as a number or a function of age, not "
                    f"{s[name]!r}. For a waiting time, give its hazard."
                )
        self.K = self.transforms(0.0)
        self.A1, self.A2 = (float(gain) for gain in _gains(self.K))
        S0, V0 = self.uninfected(0.0)
        self.r0 = self.A1 * S0 + self.A2 * V0

    def transforms(self, lam: complex) -> dict[str, Any]:
        """∫ rate(a) B(a) exp(−λa) da under each rate's name, and for the rate 1 under a class's."""
        found: dict[str, Any] = {}
        for stage, (exits, infectivities) in _STAGES.items():
            rates = {stage: 1.0} | {name: self.symbols[name] for name in (*exits, *infectivities)}
            found |= _transforms(rates, exits, self.mu, lam)
        return found

    def uninfected(self, incidence: float) -> tuple[float, float]:
        """S and V at the equilibrium with e(0) = `incidence`."""
        S = self.Lambda / (self.mu + self.p + self.A1 * incidence)
        return S, self.p * S / (self.mu + self.rho + self.A2 * incidence)

    def sizes(self, incidence: float) -> dict[str, float]:
        """The size of each compartment at that equilibrium, by (4.3)."""
        K, (S, V) = self.K, self.uninfected(incidence)
        acute = K["gamma1"] * incidence
        entries = {"E": incidence, "I1": acute, "I2": K["gamma2"] * incidence + K["xi"] * acute}
        infected = {name: float(entry * K[name]) for name, entry in entries.items()}
        cured = acute * K["delta1"] + entries["I2"] * K["delta2"]
        return {"S": S, "V": V, **infected, "R": float(self.rho * V + cured) / self.mu}

    def incidence(self) -> float:
        """e*(0), the positive root of the repaired (4.6), for R0 > 1."""
        a0 = self.A1 * self.A2
        a1 = self.A1 * (self.mu + self.rho) + self.A2 * (self.mu + self.p) - a0 * self.Lambda
        a2 = (self.mu + self.p) * (self.mu + self.rho) * (1 - self.r0)
        root = math.sqrt(a1**2 - 4 * a0 * a2)
        # The first form loses no digits near R0 = 1, and covers a perfect vaccine, a0 = 0.
        return -2 * a2 / (a1 + root) if a1 > 0 else (root - a1) / (2 * a0)

    def characteristic(self, lam: complex, incidence: float) -> complex:
        """The repaired (5.6), left side minus right. With no incidence it is the repaired (5.3)."""
        (gain1, gain2), (S, V) = _gains(self.transforms(lam)), self.uninfected(incidence)
        if incidence > 0:
            z = lam + self.mu
            spared = (z + self.rho) / (z + self.rho + self.A2 * incidence)
            gain1 *= (z + self.p * spared) / (z + self.p + self.A1 * incidence)
            gain2 *= spared
        return complex(gain1 * S + gain2 * V - 1)


def _gains(U: Mapping[str, Any]) -> tuple[Any, Any]:
    """The infections that one infection causes, per susceptible and per vaccinee."""
    acute, chronic = U["gamma1"], U["gamma2"] + U["gamma1"] * U["xi"]
    return acute * U["beta1"] + chronic * U["beta3"], acute * U["beta2"] + chronic * U["beta4"]


def _transforms(
    rates: Mapping[str, Any], exits: tuple[str, ...], mu: float, lam: complex
) -> dict[str, Any]:
    """The transforms of one class, which people leave at `mu` and the rates named in `exits`.

    Where the rates end in constants the tail is summed exactly, which also continues the
    transforms to the left of where they converge.
    """
    breaks = checks.breakpoints(*rates.values())

    def hazard(ages: Any) -> Any:
        return mu + sum(_values(rates[name], name, ages) for name in exits)

    width = 1 / max(hazard([0.0, *breaks]).max(), 1.0)
    upper = max([1.0, *breaks])
    if not all(map(_ends_constant, rates.values())):
        for limit in 2.0 ** np.arange(40):
            grid = checks.AgeGrid(limit, breaks, width=width, growth=0.2)
            # What is left after exp(−36) does not show in double precision.
            if (gone := grid.cumulative(hazard(grid.ages) + lam.real) >= 36)[-1]:
                upper = grid.ages[np.argmax(gone)]
                break
        else:
            raise ValueError(
                f"the integrals over age diverge at Re λ = {lam.real:g}. Take λ larger."
            )
    previous = np.inf
    for finer in 2.0 ** np.arange(11):
        grid = checks.AgeGrid(upper, breaks, width=width / finer, growth=0.2 / finer)
        ages = np.append(grid.ages, upper)
        theta = hazard(ages)
        if theta[-1] + lam == 0:
            raise ValueError(f"λ = {lam:g} is a pole of the transforms. Take another value.")
        lost = np.append(grid.cumulative(theta[:-1]), grid.integrate(theta[:-1]))
        weights = np.exp(-lost - lam * ages) * np.append(grid.weights, 1 / (theta[-1] + lam))
        terms = np.array([_values(rate, name, ages) for name, rate in rates.items()]) * weights
        values = terms.sum(axis=1)
        if np.all(np.abs(values - previous) <= 1e-11 * np.abs(terms).sum(axis=1)):
            return dict(zip(rates, values, strict=True))
        previous = values
    raise ValueError(
        f"the integrals of {', '.join(list(rates)[1:])} over age do not settle at λ = {lam:g}. "
        "If one of them has a jump or a kink, declare it with am.Piecewise or am.Table."
    )


def _values(rate: Any, name: str, ages: Any) -> Any:
    with np.errstate(over="ignore"):
        values = checks.values_at(rate, ages)
    for extreme in (values.min(), values.max()):
        _number(extreme, f"{name}, at some age,")
    return values


def _ends_constant(rate: Any) -> bool:
    if isinstance(rate, am.Piecewise):
        return rate.edges[-1] < np.inf or not callable(rate.values[-1])
    return isinstance(rate, am.Table) or not callable(rate)
