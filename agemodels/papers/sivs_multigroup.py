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
import numbers
from collections.abc import Mapping
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special
from scipy.sparse import csgraph

from agemodels import Death, Fixed, Infection, Inflow, Model, Transition, checks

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

Array = NDArray[np.float64]


def y(a: ArrayLike, A: float, B: float) -> Any:
    """The gamma density of shape A and scale B, which Section 8 uses as a rate by age."""
    x = np.asarray(a, dtype=float) / B
    return np.exp(special.xlogy(A - 1, x) - x - special.gammaln(A)) / B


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
    return _Symbols(locals()).model(grouped=True)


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
    s = _Symbols({**locals(), "contact": None})
    if s.n > 1:
        raise ValueError(f"one_group_model was given values for {s.n} groups. Use model instead.")
    return s.model(grouped=False)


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


def next_generation(**symbols: Any) -> Array:
    """The matrix K_kj S_j⁰ of (22), where K_kj = ∫ β_kj(a) π_j(a) da.

    It takes one generation's forces of infection to the next one's. `Model.next_generation` counts
    cases instead, S_k⁰ K_kj, and has the same eigenvalues.
    """
    return _Formulas(symbols).transform(0.0)


def r0(**symbols: Any) -> float:
    """The spectral radius of `next_generation`."""
    return _Formulas(symbols).r0


def characteristic(z: complex, **symbols: Any) -> complex:
    """det(1 − K̂(z) S⁰), from the renewal equation (20). Its rightmost zero is the growth rate."""
    formulas = _Formulas(symbols)
    return np.linalg.det(np.eye(formulas.n) - formulas.transform(z))


def disease_free(**symbols: Any) -> dict[str, Array]:
    """The size of each compartment, by group, at the disease-free equilibrium of Section 3."""
    formulas = _Formulas(symbols)
    return formulas.sizes(0 * formulas.S0)


def endemic(**symbols: Any) -> dict[str, Array] | None:
    """The sizes at the endemic equilibrium (24)–(26), or None if R0 ≤ 1.

    If some groups cannot infect others there may be several. This is then the largest.
    """
    formulas = _Formulas(symbols)
    return formulas.sizes(formulas.force()) if formulas.r0 > 1 else None


def graph_weights(**symbols: Any) -> Array:
    """The weights κ_k of the groups in the functional of Theorem 7.5, scaled to sum to 1.

    They are the diagonal cofactors of the Laplacian matrix of θ_kj = S_k* ∫ β_kj(a) i_j*(a) da.
    """
    formulas = _Formulas(symbols)
    parts, _ = csgraph.connected_components(formulas.K > 0, connection="strong")
    if parts > 1 or formulas.r0 == 0:
        raise ValueError("the weights need a chain of infection from every group to every other.")
    if formulas.r0 <= 1:
        raise ValueError(f"the weights need an endemic equilibrium, but R0 = {formulas.r0:.4g}.")
    force = formulas.force()
    S = formulas.sizes(force)["S"]
    theta = S[:, None] * formulas.K * S * force
    np.fill_diagonal(theta, 0.0)
    laplacian = np.diag(theta.sum(axis=1)) - theta.T
    minors = (np.delete(np.delete(laplacian, k, 0), k, 1) for k in range(formulas.n))
    # With many groups the determinants themselves overflow.
    return special.softmax([np.linalg.slogdet(minor).logabsdet for minor in minors])


class _Symbols:
    """The keywords of `model`, checked, with one entry a group or a pair of groups."""

    def __init__(self, given: dict[str, Any]) -> None:
        if unknown := given.keys() - (model.__kwdefaults__ or {}).keys():
            raise TypeError(f"{', '.join(sorted(unknown))} is not a keyword of model.")
        given = {**(model.__kwdefaults__ or {}), **given}
        self._labels: list[str] = []
        names = "b", "mu", "p", "contact", "beta", "gamma", "epsilon"
        self.n = n = next((len(given[name]) for name in names if _is_listed(given[name])), 1)
        if not n:
            raise ValueError("there are no groups. Give b one birth rate for each group.")
        A, B = _number(given["A"], "A"), _number(given["B"], "B")
        if A < 1:
            raise ValueError(f"A is {A}, so β is unbounded at age 0. Give a shape of 1 or more.")
        self.a_max = math.inf if given["a_max"] == math.inf else _number(given["a_max"], "a_max")
        shapes = {"beta": (A, B), "gamma": (2, 5), "epsilon": (1, 1)}
        usual = {name: partial(y, A=A, B=B) for name, (A, B) in shapes.items()} | {"contact": 1.0}
        given |= {name: value for name, value in usual.items() if given[name] is None}
        self.b, self.mu, self.p = (np.array(self._row(given[name], name)) for name in names[:3])
        self.gamma, self.epsilon = (self._row(given[name], name) for name in names[5:])
        self.beta = self._matrix(given["beta"], "beta")
        self.contact = np.array(self._matrix(given["contact"], "contact"))

    def _spread(self, value: Any, name: str) -> list[Any]:
        if not _is_listed(value):
            return [value] * self.n
        if len(value) != self.n:
            raise ValueError(f"{name} has the wrong shape: {len(value)} entries, {self.n} groups.")
        if hasattr(value, "columns"):
            value = value.iloc[:, 0] if value.shape[1] == 1 else value.T
        if not hasattr(value, "items"):
            return list(value)
        # The first labelled input sets the order of the groups, unless its labels are 0, 1, ...
        entries = {str(label): entry for label, entry in value.items()}
        order = [str(k) for k in range(self.n)]
        if set(entries) != set(order):
            order = self._labels = self._labels or list(entries)
        if set(entries) != set(order) or len(entries) != self.n:
            raise ValueError(f"{name} must have one entry for each of the groups {order}.")
        return [entries[label] for label in order]

    def _row(self, value: Any, name: str) -> list[Any]:
        entries = self._spread(value, name)
        if any(map(_is_listed, entries)):
            raise ValueError(f"{name} has the wrong shape. Give one entry for each group.")
        if name not in ("beta", "gamma", "epsilon"):
            return [_number(entry, name) for entry in entries]
        if any(hasattr(entry, "support") for entry in entries):
            raise TypeError(f"{name} is a distribution. Give a rate by age, such as its .pdf.")
        return [entry if callable(entry) else _number(entry, name) for entry in entries]

    def _matrix(self, value: Any, name: str) -> list[list[Any]]:
        rows = self._spread(value, name)
        if all(map(_is_listed, rows)):
            return [self._row(row, name) for row in rows]
        if name == "contact" and _is_listed(value):
            raise ValueError(f"contact has the wrong shape. Give {self.n} rows of {self.n}.")
        return [self._row(rows, name)] * self.n

    def model(self, *, grouped: bool) -> Model:
        values: list[Any] = [self.b, self.mu, self.p, self.gamma, self.epsilon]
        b, mu, p, gamma, epsilon = values if grouped else [value[0] for value in values]
        beta, contact = (self.beta, self.contact) if grouped else (self.beta[0][0], None)
        flows = [
            Inflow("S", b, label="b"),
            Death(mu, label=r"\mu"),
            Infection("S", "I", by={"I": beta}, contact=contact, label=r"\beta(a)"),
            Transition("I", "R", gamma, label=r"\gamma(a)"),
            Transition("S", "V", p, label="p"),
            Transition("V", "S", epsilon, label=r"\epsilon(a)"),
        ]
        if self.a_max < math.inf:
            flows += [Transition(name, None, Fixed(self.a_max)) for name in "IV"]
        return Model(("S", "I", "V", "R"), flows, groups=self.n if grouped else None)


def _is_listed(value: Any) -> bool:
    return isinstance(value, list | tuple | range | Mapping) or getattr(value, "ndim", 0) > 0


def _number(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real | np.ndarray):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number, positive = float(value), name in ("b", "mu", "A", "B", "a_max")
    if not 0 <= number < math.inf or (positive and number == 0):
        fault = "negative" if number < 0 else "NaN" if math.isnan(number) else f"{number:g}"
        least = "above 0" if positive else "0 or more"
        raise ValueError(f"{name} is {fault}. Give a finite number, {least}.")
    return number


class _Formulas(_Symbols):
    """Sections 3 and 4 by quadrature. Age is the last axis, and in [k, j] group j infects k."""

    def __init__(self, given: dict[str, Any]) -> None:
        super().__init__(given)
        oldest = min(self.a_max, 40 / self.mu.min())  # death alone leaves exp(-40) of a cohort
        breaks = checks.breakpoints(*self.gamma, *self.epsilon, *chain(*self.beta))
        # Panels start very narrow, because y(a, A, B) is not smooth at 0 unless A is whole.
        self.grid = grid = checks.AgeGrid(oldest, breaks, width=1e-9, growth=0.08)
        gamma, epsilon = self._sample(self.gamma, "gamma"), self._sample(self.epsilon, "epsilon")
        beta = self.contact[..., None] * [self._sample(row, "beta") for row in self.beta]
        pi, pi1 = np.exp(-np.outer(self.mu, grid.ages) - grid.cumulative([gamma, epsilon]))
        self.infecting = beta * pi
        self.K = grid.integrate(self.infecting)
        self.infected_for, self.protected_for, self.recovers, K1 = grid.integrate(
            [pi, pi1, gamma * pi, epsilon * pi1]
        )
        self.net_loss = self.mu + self.p * (1 - K1)
        self.S0 = self.b / self.net_loss
        self.r0 = float(np.abs(np.linalg.eigvals(self.K * self.S0)).max())

    def _sample(self, rates: list[Any], name: str) -> Array:
        values = np.array([checks.values_at(rate, self.grid.ages) for rate in rates])
        if not np.all(np.isfinite(values) & (values >= 0)):
            raise ValueError(f"{name} must be finite and 0 or more at every age.")
        return values

    def transform(self, z: complex) -> Array:
        """S_j⁰ ∫ exp(−za) β_kj(a) π_j(a) da."""
        return self.grid.integrate(self.infecting * np.exp(-z * self.grid.ages)) * self.S0

    def force(self) -> Array:
        """λ*, the largest fixed point of (27). H is concave, so Newton's method descends to it."""
        force = self.K @ self.b
        for _ in range(200):
            S = self.b / (self.net_loss + force)
            slope = self.K * S * self.net_loss / (self.net_loss + force)
            step = np.linalg.solve(np.eye(self.n) - slope, force - self.K @ (S * force))
            if step.max() <= 1e-15 * force.max():
                break
            force = np.maximum(force - step, 0.0)
        return force

    def sizes(self, force: Array) -> dict[str, Array]:
        """Each compartment's size at the equilibrium with this force of infection."""
        S = self.b / (self.net_loss + force)
        return {
            "S": S,
            "I": S * force * self.infected_for,
            "V": S * self.p * self.protected_for,
            "R": S * force * self.recovers / self.mu,
        }
