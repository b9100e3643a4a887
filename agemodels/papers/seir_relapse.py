"""An SEIR model with infection age, a leaky vaccine and relapse.

"Global Dynamics of an SEIR Model with the Age of Infection and Vaccination", Mathematics 9(18),
2195 (2021), doi:10.3390/math9182195. Equation numbers are the paper's. With the pressure
L = ∫ β(a) g(i(a, t)) da, its model (3) and (4) is::

    S' = A − (μ + φ) S − f(S) L
    V' = φ S − μ V − σ V L
    E' = (f(S) + σ V) L − (μ + ω) E
    ∂i/∂t + ∂i/∂a = −(μ + γ(a) + ρ(a)) i,      i(0, t) = ω E + δ R
    R' = ∫ γ(a) i da − (μ + δ) R

The closed forms take the same keywords as `model`, and never use the general engine.
"""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.optimize import brentq

import agemodels as am
from agemodels import checks

__all__ = ["characteristic", "cholera", "disease_free", "endemic", "model", "r0"]

_BETA = am.Piecewise([0, 3, 8, 14, 20], [0.15, 0.25, 0.15, 0.1])  # equation (77)


def model(
    *,
    A: float = 0.006,
    phi: float = 0.01,
    mu: float = 20 / 9008,
    delta: float = 0.125,
    gamma: Any = 0.8,
    rho: Any = 0.022,
    omega: float = 0.4,
    sigma: float = 0.15,
    beta: Any = _BETA,
    f: Callable[..., Any] | None = None,
    g: Callable[..., Any] | None = None,
    relapse_is_new: bool = True,
) -> am.Model:
    """The paper's model, with compartments S, V, E, I and R. The defaults are its example 1.

    Parameters
    ----------
    A, phi, mu, delta, omega : float
        Recruitment, and the rates of vaccination, natural death, relapse and onset, per day.
    gamma, rho, beta : number or function of the infection age
        Recovery, death from the disease, and transmission.
    sigma : float
        The susceptibility that vaccination leaves.
    f, g : function, optional
        The incidence is f(S)·∫ β(a) g(i) da. Each defaults to the identity.
    relapse_is_new : bool
        Count a relapse as a new case in R0, as equation (34) does. With False, R0 is the number
        of people whom one case infects in a lifetime. The dynamics are the same.
    """
    incidence = None if f is None else lambda S, J: f(S) * J
    return am.Model(
        ["S", "V", "E", "I", "R"],
        [
            am.Inflow("S", A),
            am.Death(mu),
            am.Transition("S", "V", phi),
            am.Infection("S", "E", by={"I": beta}, saturation=g, incidence=incidence),
            am.Infection("V", "E", by={"I": beta}, saturation=g, susceptibility=sigma),
            am.Transition("E", "I", omega),
            am.Transition("I", "R", gamma),
            am.Death(rho, of="I"),
            am.Transition("R", "I", delta, new_generation=relapse_is_new),
        ],
    )


def r0(**symbols: Any) -> float:
    """Equation (34), or with ``relapse_is_new=False`` the new infections per case."""
    p = _prepared(symbols)
    P, Q = _infection_term(p), _relapse_term(p)
    return float(P + Q if p.relapse_is_new else P / (1 - Q))


def disease_free(**symbols: Any) -> dict[str, float]:
    """The sizes at the disease-free state E1."""
    p = _prepared(symbols)
    return {"S": p.S0, "V": p.V0, "E": 0.0, "I": 0.0, "R": 0.0}


def endemic(**symbols: Any) -> dict[str, float] | None:
    """The sizes at the endemic state E2, from equations (27) to (33); None if R0 ≤ 1."""
    return _endemic(_prepared(symbols))


def characteristic(root: complex, at: str = "disease_free", **symbols: Any) -> complex:
    """F(λ) − 1 of equation (38), or with ``at="endemic"`` G(λ) − 1 of equation (44)."""
    if at not in ("disease_free", "endemic"):
        raise ValueError(f"at must be 'disease_free' or 'endemic', not {at!r}.")
    p = _prepared(symbols)
    if at == "disease_free":
        return _infection_term(p, root) + _relapse_term(p, root) - 1
    if (star := _endemic(p)) is None:
        raise ValueError(
            f"There is no endemic state, because R0 = {r0(**symbols):.6g} is at most 1."
        )
    S, V, z = star["S"], star["V"], root + p.mu
    profile = (p.omega * star["E"] + p.delta * star["R"]) * p.psi
    f, f_slope, L = _apply(p.f, S), _slope(p.f, S), _pressure(p, profile)
    front = p.omega * z * _transform(p, p.beta * _slope(p.g, profile), root)
    front /= (z + p.omega) * (z + p.phi + f_slope * L)
    bracket = (f + p.sigma * V) * (z + p.phi) + p.sigma * (f + V * f_slope) * L
    return front * bracket / (z + p.sigma * L) + _relapse_term(p, root) - 1


def _prepared(symbols: dict[str, Any]) -> SimpleNamespace:
    """The symbols with their defaults, and β, γ, ρ and ψ of (6) on a grid of ages."""
    model(**symbols)  # refuses an unknown symbol or an invalid value, in the usual words
    p = SimpleNamespace(**{**(model.__kwdefaults__ or {}), **symbols})
    if not p.mu > 0:
        raise ValueError(f"The paper's formulas need mu > 0; got {p.mu}.")
    rates = p.beta, p.gamma, p.rho
    p.grid = checks.AgeGrid(40 / p.mu, checks.breakpoints(*rates), width=1e-3, growth=0.08)
    p.beta, p.gamma, p.rho = (checks.values_at(rate, p.grid.ages) for rate in rates)
    p.log_psi = -p.grid.cumulative(p.mu + p.gamma + p.rho)
    p.psi = np.exp(p.log_psi)
    p.S0 = p.A / (p.mu + p.phi)
    p.V0 = p.phi * p.S0 / p.mu
    return p


def _apply(function: Callable[..., Any] | None, x: Any) -> Any:
    return x if function is None else checks.values_at(function, x)[()]


def _slope(function: Callable[..., Any] | None, x: Any) -> Any:
    return 1.0 if function is None else checks.slope(function, x)[()]


def _pressure(p: SimpleNamespace, profile: Any) -> float:
    return p.grid.integrate(p.beta * _apply(p.g, profile))


def _transform(p: SimpleNamespace, weight: Any, root: complex) -> Any:
    """∫ weight(a) ψ(a) exp(−λa) da, with the last rates continued beyond the grid."""
    ages, decay = p.grid.ages, p.mu + p.gamma[-1] + p.rho[-1] + root
    if weight[-1] > 0 and decay.real <= 0:
        raise ValueError(f"The integrals over age diverge at λ = {root}: take a larger one.")
    values = weight * np.exp(np.where(weight != 0, p.log_psi - root * ages, 0.0))
    beyond = 0.0
    if weight[-1] > 0:
        beyond = values[-1] * np.exp(-decay * (p.grid.edges[-1] - ages[-1])) / decay
    return p.grid.integrate(values) + beyond


def _infection_term(p: SimpleNamespace, root: complex = 0.0) -> Any:
    """The term of (34) and (38) that counts first episodes."""
    exposure = (_apply(p.f, p.S0) + p.sigma * p.V0) * _slope(p.g, 0.0)
    return p.omega / (root + p.mu + p.omega) * exposure * _transform(p, p.beta, root)


def _relapse_term(p: SimpleNamespace, root: complex = 0.0) -> Any:
    """The term of (34), (38) and (44) that counts relapses."""
    return _transform(p, p.delta * p.gamma, root) / (root + p.mu + p.delta)


def _endemic(p: SimpleNamespace) -> dict[str, float] | None:
    P, Q = _infection_term(p), _relapse_term(p)
    if P + Q <= 1:
        return None

    def given(S: float) -> tuple[float, float, float]:
        """V, E and i(0), from (27a–c) and (30)."""
        infections = (p.mu + p.phi) * (p.S0 - S)
        L = infections / _apply(p.f, S)
        V = p.phi * S / (p.mu + p.sigma * L)
        E = (infections + p.sigma * V * L) / (p.mu + p.omega)
        return V, E, p.omega * E / (1 - Q)

    def equation_33(S: float) -> float:
        if S in (0, p.S0):  # the limits at the two ends, where the formula is 0/0
            return (P + Q if S else Q) - 1
        V, _, newest = given(S)
        exposure = (_apply(p.f, S) + p.sigma * V) * _pressure(p, newest * p.psi) / newest
        return p.omega / (p.mu + p.omega) * exposure + Q - 1

    S = brentq(equation_33, 0, p.S0, xtol=1e-300, rtol=1e-15, maxiter=500)
    V, E, newest = given(S)
    I = newest * p.grid.integrate(p.psi)
    R = newest * p.grid.integrate(p.gamma * p.psi) / (p.mu + p.delta)
    return {name: float(size) for name, size in zip("SVEIR", (S, V, E, I, R), strict=True)}


_DIRECT = am.Table([0, 2, 6, 12], [0, 8e-4, 4e-4, 0])
_FROM_WATER = am.Table([0, 2, 20], [0.02, 0.004, 0])  # fresh bacteria are the most infectious
_SHEDDING = am.Table([0, 2, 12], [0, 3, 0])
_RECOVERY = am.Table([0, 4, 10], [0.05, 0.2, 0.4])
_DECAY = am.Table([0, 10], [0.1, 0.4])


def cholera(
    *,
    A: float = 2.0,
    phi: float = 0.004,
    mu: float = 0.002,
    sigma: float = 0.3,
    alpha: float = 0.5,
    k: float = 100.0,
    beta_1: Any = _DIRECT,
    beta_2: Any = _FROM_WATER,
    xi: Any = _SHEDDING,
    gamma: Any = _RECOVERY,
    rho: Any = 0.0,
    delta_p: Any = _DECAY,
    as_printed: bool = False,
) -> am.Model:
    """The earlier cholera model (1a–e), with people in S, V, I and R, and bacteria in P.

    The pressure is ∫ β₁(a) i/(1 + αi) da + ∫ β₂(b) p/(k + p) db. Cases shed at the rate ξ(a) and
    leave at θ(a) = μ + γ(a) + ρ(a), and bacteria die at δₚ(b). The paper gives no values, so the
    defaults are illustrative. I and P need densities as initial values.

    In our copy, (1b) lacks the factor 1/(1 + αi) that (2a) has, so more people leave V than
    arrive in I. ``as_printed=True`` keeps that loss, and counts it in a compartment "lost".
    """
    if not (alpha >= 0 and k > 0):
        raise ValueError(f"alpha must be 0 or more and k positive; got alpha={alpha}, k={k}.")
    routes = [
        ({"I": beta_1}, lambda i: i / (1 + alpha * i)),
        ({"P": beta_2}, lambda p: p / (k + p)),
    ]
    flows = [
        am.Inflow("S", A),
        am.Death(mu, of=["S", "V", "I", "R"]),
        am.Transition("S", "V", phi),
        *(
            am.Infection(source, "I", by=by, saturation=g, susceptibility=weight)
            for source, weight in (("S", 1), ("V", sigma))
            for by, g in routes
        ),
        am.Transition("I", "R", gamma),
        am.Death(rho, of="I"),
        am.Production("I", "P", xi),
        am.Death(delta_p, of="P"),
    ]
    if not as_printed:
        return am.Model(["S", "V", "I", "R", "P"], flows)

    def excess(i: Any) -> Any:
        return alpha * i * i / (1 + alpha * i)

    leak = am.Infection("V", "lost", {"I": beta_1}, saturation=excess, susceptibility=sigma)
    return am.Model(["S", "V", "I", "R", "P", "lost"], [*flows, leak])
