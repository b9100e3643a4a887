"""An SVIR model with ages of vaccination and of infection, and any incidence f(S, J).

I. Boudjema and T. M. Touaoula (2018), "Global Stability of an Infection and Vaccination
Age-Structured Model with General Nonlinear Incidence". Equation numbers are the paper's. With the
pressure J = ∫ β(a) i(t, a) da, its model (2.1) to (2.3) is::

    S' = A − (μ + ψ) S − f(S, J) + ∫ α(b) v db
    ∂v/∂t + ∂v/∂b = −(μ + α(b)) v,      v(t, 0) = ψ S
    ∂i/∂t + ∂i/∂a = −(μ + γ(a)) i,      i(t, 0) = f(S, J)
    R' = ∫ γ(a) i da − μ R

The closed forms take the same keywords as `model`, and never use the general engine. They refuse
an f that breaks a hypothesis they rest on, and need the jumps of a rate declared with `Piecewise`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

import agemodels as am
from agemodels._language.forms import non_negative
from agemodels.papers._svir_incidence.formulas import Formulas
from agemodels.papers._svir_incidence.incidences import HYPOTHESES, as_incidence

__all__ = ["characteristic", "critical_vaccination", "disease_free", "endemic", "model", "r0"]

_ALPHA = am.Piecewise(
    [15, 30, 100], [lambda b: 0.66 * (b - 15) ** 2 * np.exp(-0.6 * (b - 15)), 0.0185]
)


def model(
    *,
    A: float = 20.0,
    mu: float = 0.02,
    psi: float = 0.09,
    alpha: Any = _ALPHA,
    gamma: Any = 0.01,
    beta: Any = 0.075,
    f: str | Callable[..., Any] = "standard",
    a: float = 0.005,
    b: float = 0.01,
) -> am.Model:
    """The paper's model, with compartments S, V, I and R. The defaults are those of its Figure 2.

    The paper gives no values for `beta`, `a` and `b`, so those defaults are illustrative.

    Parameters
    ----------
    A, mu, psi : float
        Recruitment, and the rates of death and of vaccination.
    alpha : number or function of the vaccination age
        The rate at which protection is lost.
    gamma, beta : number or function of the infection age
        Recovery and transmission.
    f : function (S, J), or a name
        The incidence. With a constant β, so that J = βI, the names stand for::

            "bilinear"              βSI
            "saturated"             βSI / (1 + bI)
            "standard"              βSI / (S + I)
            "beddington_deangelis"  βSI / (1 + aS + bI)
            "crowley_martin"        βSI / ((1 + aS)(1 + bI))

        If β varies with age, β in these forms is its peak and I is J/β.
    a, b : float
        The saturation constants of the named incidences.
    """
    for name, value in (("A", A), ("mu", mu), ("psi", psi), ("a", a), ("b", b)):
        non_negative(value, name)
    return am.Model(
        ["S", "V", "I", "R"],
        [
            am.Inflow("S", A),
            am.Death(mu),
            am.Transition("S", "V", psi),
            am.Transition("V", "S", alpha),
            am.Infection("S", "I", by={"I": beta}, incidence=as_incidence(f, beta, a, b)),
            am.Transition("I", "R", gamma),
        ],
    )


def r0(**symbols: Any) -> float:
    """The reproduction number of Section 2: β̄ times ∂f/∂J at the disease-free state."""
    return _formulas("(H4)", **symbols).r0


def disease_free(**symbols: Any) -> dict[str, float]:
    """The sizes at the disease-free state, from equation (2.5)."""
    return _formulas(**symbols).disease_free.sizes


def endemic(**symbols: Any) -> dict[str, float] | None:
    """The sizes at the endemic state, from equations (5.1) and (5.3); None if R0 ≤ 1."""
    formulas = _formulas("(H1)", "(H3)", "(H4)", **symbols)
    return formulas.endemic.sizes if formulas.r0 > 1 else None


def critical_vaccination(**symbols: Any) -> float | None:
    """The least vaccination rate ψ for which R0 ≤ 1, as in Section 8.

    It is 0 if the disease dies out unaided, and None if no rate is enough. With the standard
    incidence these are the only two answers, because R0 does not depend on ψ.
    """
    return _formulas("(H1)", "(H4)", **symbols).critical_vaccination


def characteristic(root: complex, at: str = "disease_free", **symbols: Any) -> complex:
    """A function of λ that is 0 at the characteristic roots of an equilibrium.

    The paper needs none. Linearising (2.1) at "disease_free" or "endemic" gives
    (λ + μ + ψ − ψ α̂(λ)) (1 − β̂(λ) ∂f/∂J) + ∂f/∂S, where α̂ and β̂ are ᾱ and β̄ of equation (2.4)
    with μ + λ in place of μ.
    """
    if at not in ("disease_free", "endemic"):
        raise ValueError(f"at must be 'disease_free' or 'endemic', not {at!r}.")
    formulas = _formulas(*(("(H1)", "(H3)") if at == "endemic" else ()), "(H4)", **symbols)
    return formulas.characteristic(getattr(formulas, at))(root)


def _formulas(*needed: str, **symbols: Any) -> Formulas:
    model(**symbols)  # refuses an unknown symbol or an invalid value, in the usual words
    values = {**(model.__kwdefaults__ or {}), **symbols}
    f = as_incidence(values.pop("f"), values["beta"], values.pop("a"), values.pop("b"))
    formulas = Formulas(f=f, **values)
    met = formulas.f.hypotheses(formulas.population, strict=False) if needed else {}
    if broken := [f"{label} that {HYPOTHESES[label]}" for label in needed if not met[label]]:
        raise ValueError(
            f"This closed form needs the hypothesis {' and '.join(broken)}, which this f does not "
            "meet. Analyse model(...) itself instead."
        )
    return formulas
