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

from typing import Any

from agemodels._model.model import Model
from agemodels.papers._hepatitis_b import declaration
from agemodels.papers._hepatitis_b.declaration import SYMBOLS
from agemodels.papers._hepatitis_b.formulas import Formulas

__all__ = ["characteristic", "disease_free", "endemic", "model", "ode_model", "r0"]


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
) -> Model:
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
    return declaration.build(locals())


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
) -> Model:
    """The earlier model (1.1), which the paper credits to P. Liu (2013).

    It is `model` with constant rates and no passage from acute to chronic disease, so the closed
    forms serve it too, with ``xi=0``.
    """
    return declaration.build(declaration.constants(locals()))


def r0(**symbols: Any) -> float:
    """The basic reproduction number of Section 4, A₁S₀ + A₂V₀."""
    return Formulas(symbols).r0


def disease_free(**symbols: Any) -> dict[str, float]:
    """The size of each compartment at E₀."""
    return Formulas(symbols).sizes(0.0)


def endemic(**symbols: Any) -> dict[str, float] | None:
    """The size of each compartment at E*, or None if R0 ≤ 1.

    This solves the quadratic (4.6) with a₁ = A₁(μ + ρ) + A₂(μ + p) − A₁A₂Λ. In our copy of the
    paper the second term is A₂(μ + ρ), which does not give an equilibrium.
    """
    formulas = Formulas(symbols)
    return formulas.sizes(formulas.incidence()) if formulas.r0 > 1 else None


def characteristic(lam: complex, *, at: str = "disease_free", **symbols: Any) -> complex:
    """A function of λ that vanishes at the characteristic roots that involve infection.

    It is the left side minus the right of (5.3) for ``at="disease_free"`` and of (5.6) for
    ``at="endemic"``, both as repaired in docs/errata.md.
    """
    if at not in ("disease_free", "endemic"):
        raise ValueError(f"at is {at!r}. Give 'disease_free' or 'endemic'.")
    formulas = Formulas(symbols)
    if at == "disease_free":
        return formulas.equation_5_3(lam)
    if formulas.r0 <= 1:
        raise ValueError(f"R0 is {formulas.r0:.6g}, and there is an endemic state only if R0 > 1.")
    return formulas.equation_5_6(lam)
