"""A multi-group SIVS model with ages of infection and of vaccination.

J. Yang, R. Xu and X. Luo (2019), Dynamical analysis of an age-structured multi-group SIVS
epidemic model, Math. Biosci. Eng. 16(2), 636–666, doi:10.3934/mbe.2019031. In group k of n::

    S_k' = b_k − S_k λ_k − (μ_k + p_k) S_k + ∫ ε_k(a) v_k da
    (∂t + ∂a) i_k = −(μ_k + γ_k(a)) i_k,        i_k(t, 0) = S_k λ_k
    (∂t + ∂a) v_k = −(μ_k + ε_k(a)) v_k,        v_k(t, 0) = p_k S_k
    R_k' = ∫ γ_k(a) i_k da − μ_k R_k,           λ_k = Σ_j ∫ β_kj(a) i_j da

The closed forms take the keywords of `model` and never call the engine. They integrate on a fixed
grid, so a rate with jumps or narrow peaks should be an `am.Piecewise` with edges there.
"""

from __future__ import annotations

import math
from typing import Any

from agemodels._language.flows import Death, Flow, Infection, Inflow, Transition
from agemodels._language.forms import Array, Fixed
from agemodels._model.model import Model
from agemodels.papers._sivs_multigroup.formulas import Formulas, cofactors
from agemodels.papers._sivs_multigroup.symbols import Symbols, y

__all__ = [
    "characteristic",
    "disease_free",
    "endemic",
    "graph_weights",
    "model",
    "next_generation",
    "ode_model",
    "one_group_model",
    "r0",
    "y",
]

_COMPARTMENTS = ("S", "I", "V", "R")


def model(
    *,
    b: Any = (20.5, 40.5),
    mu: Any = 0.01,
    p: Any = (0.21, 0.22),
    A: float = 6.0,
    B: float = 8.0,
    a_max: float = 10.0,
    contact: Any = None,
    beta: Any = None,
    gamma: Any = None,
    epsilon: Any = None,
) -> Model:
    """System (3), with compartments S, I, V and R. The defaults are those of the paper's Figure 2.

    Parameters
    ----------
    b, mu, p : number, or one a group
        Births per unit of time, and the rates of death and of vaccination. There are as many
        groups as these have entries.
    A, B : float
        Shape and scale of the default infectivity.
    a_max : float
        The infected and the vaccinated leave the model at this class age. ``inf`` is no cut-off.
    contact : number or (n, n) matrix, optional
        Multiplies β_kj. By default it is 1 for every pair.
    beta : rate, one rate an infecting group, or (n, n) rates, optional
        ``beta[k][j]`` is β_kj(a), from group j to group k. The default is ``y(a, A, B)``.
    gamma, epsilon : rate, or one a group, optional
        Recovery and waning by class age. The defaults are ``y(a, 2, 5)`` and ``y(a, 1, 1)``.
    """
    s = Symbols(**locals())
    infection = Infection("S", "I", by={"I": s.beta}, contact=s.contact)
    flows = _flows(s.b, s.mu, s.p, infection, s.gamma, s.epsilon, s.a_max)
    return Model(_COMPARTMENTS, flows, groups=s.n)


def one_group_model(
    *,
    b: float = 20.5,
    mu: float = 0.01,
    p: float = 0.21,
    A: float = 6.0,
    B: float = 8.0,
    a_max: float = 10.0,
    beta: Any = None,
    gamma: Any = None,
    epsilon: Any = None,
) -> Model:
    """System (2), without groups. The defaults are the first group of Section 8; see `model`."""
    s = Symbols(**locals(), contact=None)
    if s.n > 1:
        raise ValueError(f"one_group_model was given values for {s.n} groups. Use model instead.")
    infection = Infection("S", "I", by={"I": s.beta[0][0]})
    flows = _flows(s.b[0], s.mu[0], s.p[0], infection, s.gamma[0], s.epsilon[0], s.a_max)
    return Model(_COMPARTMENTS, flows)


def ode_model(
    *,
    b: float = 20.5,
    mu: float = 0.01,
    p: float = 0.21,
    beta: float = 5e-4,
    gamma: float = 0.1,
    epsilon: float = 0.1,
) -> Model:
    """System (1), in which every rate is constant.

    The paper gives it no values: `b`, `mu` and `p` are from Section 8, the rest are illustrative.
    """
    return one_group_model(**locals(), a_max=math.inf)


def _flows(
    b: Any, mu: Any, p: Any, infection: Infection, gamma: Any, epsilon: Any, a_max: float
) -> list[Flow]:
    flows = [
        Inflow("S", b),
        Death(mu),
        infection,
        Transition("I", "R", gamma),
        Transition("S", "V", p),
        Transition("V", "S", epsilon),
    ]
    if a_max < math.inf:
        flows += [Transition(name, None, Fixed(a_max)) for name in ("I", "V")]
    return flows


def _formulas(symbols: dict[str, Any]) -> Formulas:
    return Formulas(Symbols(**{**(model.__kwdefaults__ or {}), **symbols}))


def next_generation(**symbols: Any) -> Array:
    """The matrix K_kj S_j⁰ of (22), where K_kj = ∫ β_kj(a) π_j(a) da.

    It takes one generation's forces of infection to the next one's. `Model.next_generation` counts
    cases instead, S_k⁰ K_kj, and has the same eigenvalues.
    """
    return _formulas(symbols).next_generation


def r0(**symbols: Any) -> float:
    """The spectral radius of `next_generation`."""
    return _formulas(symbols).r0


def characteristic(z: complex, **symbols: Any) -> complex:
    """det(1 − K̂(z) S⁰), from the renewal equation (20). Its rightmost zero is the growth rate."""
    return _formulas(symbols).characteristic(z)


def disease_free(**symbols: Any) -> dict[str, Array]:
    """The size of each compartment, by group, at the disease-free equilibrium of Section 3."""
    formulas = _formulas(symbols)
    return formulas.sizes(0 * formulas.S0)


def endemic(**symbols: Any) -> dict[str, Array] | None:
    """The sizes at the endemic equilibrium (24)–(26), or None if R0 ≤ 1.

    If some groups cannot infect others there may be several. This is then the largest.
    """
    formulas = _formulas(symbols)
    return formulas.sizes(formulas.force) if formulas.r0 > 1 else None


def graph_weights(**symbols: Any) -> Array:
    """The weights κ_k of the groups in the functional of Theorem 7.5, scaled to sum to 1.

    They are the diagonal cofactors of the Laplacian matrix of θ_kj = S_k* ∫ β_kj(a) i_j*(a) da.
    """
    formulas = _formulas(symbols)
    if not formulas.irreducible:
        raise ValueError("the weights need a chain of infection from every group to every other.")
    if formulas.r0 <= 1:
        raise ValueError(f"the weights need an endemic equilibrium, but R0 = {formulas.r0:.4g}.")
    return cofactors(formulas.theta)
