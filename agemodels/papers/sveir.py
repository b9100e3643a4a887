"""An SVEIR model with vaccination, latency and infection ages.

M'pika Massoukou, Oukouomi Noutchie and Guiem (2018), "Global Dynamics of an SVEIR Model with
Age-Dependent Vaccination, Infection, and Latency". Equation numbers are the paper's. With the
force of infection F = ∫ (K₀(a) i(a, t) + ∫ K(a, a′) i(a′, t) da′) da, its model (4) and (5) is::

    S' = Λ − (ν + μ⁰) S + ∫ α(a) v da − S F
    ∂v/∂t + ∂v/∂a = −(α(a) + μ(a)) v,      v(0, t) = ν S
    ∂e/∂t + ∂e/∂a = −(ε(a) + μ(a)) e,      e(0, t) = S F
    ∂i/∂t + ∂i/∂a = −(γ(a) + μ(a)) i,      i(0, t) = ∫ ε(a) e da
    R' = ∫ γ(a) i da − μ⁰ R

The paper gives no values. The defaults are illustrative: a slow infection, with time in years and
the population in millions. The closed forms take the same keywords as `model`, and never use the
general engine.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

import agemodels as am
from agemodels import checks

__all__ = ["characteristic", "disease_free", "endemic", "model", "r0", "r0_parts"]


def _ramp(start: float, end: float, age: float, a: Any) -> Any:
    return start - (end - start) * np.expm1(-np.square(np.divide(a, age)))


def _hump(peak: float, age: float, a: Any) -> Any:
    x = np.divide(a, age)
    return peak * x * x * np.exp(2 - 2 * x)


_RIDGE_TOTAL = partial(_hump, 0.6, 2.5)


def _ridge(a: Any, a_prime: Any) -> Any:
    """The default K: a hump in a′, spread over a by a gamma density that moves with a′."""
    scale = np.add(2.5, a_prime) / 4
    x = np.divide(a, scale)
    return _RIDGE_TOTAL(a_prime) * x**3 * np.exp(-x) / (6 * scale)


_DEFAULT: dict[str, Any] = {
    "Lambda": 0.02,
    "nu": 0.015,
    "mu0": 0.02,
    "alpha": partial(_ramp, 0.0, 0.1, 10.0),
    "mu": partial(_ramp, 0.02, 0.03, 40.0),
    "epsilon": partial(_ramp, 0.0, 0.5, 1.5),
    "gamma": partial(_ramp, 0.0, 0.5, 3.0),
    "K0": partial(_hump, 1.0, 1.0),
    "K": _ridge,
}


def model(
    *,
    Lambda: float = _DEFAULT["Lambda"],
    nu: float = _DEFAULT["nu"],
    mu0: float = _DEFAULT["mu0"],
    alpha: Any = _DEFAULT["alpha"],
    mu: Any = _DEFAULT["mu"],
    epsilon: Any = _DEFAULT["epsilon"],
    gamma: Any = _DEFAULT["gamma"],
    K0: Any = _DEFAULT["K0"],
    K: Any = _DEFAULT["K"],
) -> am.Model:
    """The paper's model, with compartments S, V, E, I and R.

    Parameters
    ----------
    Lambda, nu, mu0 : float
        Recruitment, the vaccination rate, and the death rate in S and R.
    alpha, epsilon, gamma : number or function of age
        The rates of waning in V, of onset in E and of recovery in I.
    mu : number or function of age
        The death rate in V, E and I, by the age in each.
    K0 : number or function of the infection age
        Transmission within a cohort.
    K : function (a, a_prime), or 0
        Transmission between cohorts, from cases of infection age ``a_prime``. Susceptibles have
        no age here, so K acts only through its integral over ``a``, which must be finite. That is
        found by adaptive quadrature: kinks and jumps are located, but away from the diagonal a
        spike narrower than a fifth of its age may be missed. Write K with NumPy: one that
        takes only scalars works, but costs tens of seconds a model.
    """
    return am.Model(
        ["S", "V", "E", "I", "R"],
        [
            am.Inflow("S", Lambda, label=r"\Lambda"),
            am.Death(mu0, of=["S", "R"], label=r"\mu^0"),
            am.Death(mu, of=["V", "E", "I"], label=r"\mu(a)"),
            am.Transition("S", "V", nu, label=r"\nu"),
            am.Transition("V", "S", alpha, label=r"\alpha(a)"),
            am.Infection("S", "E", by={"I": K0}, label="K_0"),
            am.Infection("S", "E", by={"I": _marginal(K)}, label="K"),
            am.Transition("E", "I", epsilon, label=r"\varepsilon(a)"),
            am.Transition("I", "R", gamma, label=r"\gamma(a)"),
        ],
    )


def r0(**symbols: Any) -> float:
    """The basic reproduction number, equation (43)."""
    return _Formulas(symbols).r0


def r0_parts(**symbols: Any) -> dict[str, float]:
    """R0 split as in equation (49): ``"intra"`` is due to K0, and ``"inter"`` to K."""
    return _Formulas(symbols).parts


def disease_free(**symbols: Any) -> dict[str, float]:
    """The sizes at the disease-free state E⁰, from equation (37)."""
    p = _Formulas(symbols)
    return p.sizes(p.S0, 0.0)


def endemic(**symbols: Any) -> dict[str, float] | None:
    """The sizes at the endemic state, from equations (44) to (47); None if R0 ≤ 1."""
    p = _Formulas(symbols)
    return p.sizes(p.S0 / p.r0, p.Lambda * (1 - 1 / p.r0)) if p.r0 > 1 else None


def characteristic(root: complex, at: str = "disease_free", **symbols: Any) -> complex:
    """C⁰(λ) − 1 of equation (88), or with ``at="endemic"`` the left side of equation (96)."""
    if at not in ("disease_free", "endemic"):
        raise ValueError(f"at must be 'disease_free' or 'endemic', not {at!r}.")
    p = _Formulas(symbols)
    if at == "endemic" and not p.r0 > 1:
        raise ValueError(f"there is no endemic state: R0 = {p.r0:.6g} is not above 1.")
    exposure = sum(p.integral("I", rate, root) for rate in p.infectivity.values())
    C0 = p.S0 * p.integral("E", p.onward["E"], root) * exposure
    if at == "disease_free":
        return C0 - 1
    returning = p.integral("V", p.onward["V"], root) if p.nu * p.P else 0.0
    B = p.Lambda * (p.r0 - 1) / p.S0
    return (root + p.mu0 + p.nu * (1 - returning)) * (C0 / p.r0 - 1) - B


class _Formulas:
    """The quantities of equations (37) and (43), under the paper's names."""

    def __init__(self, symbols: dict[str, Any]) -> None:
        model(**symbols)  # refuses an unknown symbol or an invalid value
        s = {**_DEFAULT, **symbols}
        for name in ("Lambda", "mu0"):
            if not (_is_number(s[name]) and s[name] > 0):
                raise ValueError(f"the closed forms need a positive number {name}: {s[name]!r}.")
        if not _is_number(s["nu"]):
            raise TypeError(f"the closed forms need a number nu, not {s['nu']!r}.")
        for name in ("alpha", "mu", "epsilon", "gamma", "K0"):
            if not (_is_number(s[name]) or callable(s[name])):
                raise TypeError(
                    f"the closed forms need {name} as a number or a function of age. For a "
                    "waiting time, give its hazard, or ask the model itself, as in model.r0()."
                )
        self.Lambda, self.nu, self.mu0, self.mu = s["Lambda"], s["nu"], s["mu0"], s["mu"]
        self.onward = {"V": s["alpha"], "E": s["epsilon"], "I": s["gamma"]}
        self.infectivity = {"intra": s["K0"], "inter": _marginal(s["K"])}
        self.P, self.L = (self.integral(name, self.onward[name]) for name in "VE")
        self.S0 = self.Lambda / (self.mu0 + self.nu * (1 - self.P))
        self.parts = {
            part: self.S0 * self.L * self.integral("I", rate)
            for part, rate in self.infectivity.items()
        }
        self.r0 = sum(self.parts.values())

    def sizes(self, S: float, incidence: float) -> dict[str, float]:
        inflows = {"V": self.nu * S, "E": incidence, "I": self.L * incidence}
        aged = {name: inflow * self.integral(name, 1.0) for name, inflow in inflows.items()}
        return {"S": S, **aged, "R": inflows["I"] * self.integral("I", self.onward["I"]) / self.mu0}

    def integral(self, name: str, weight: Any, root: complex = 0.0) -> Any:
        """∫ weight(a) exp(−λa) da against χ, ϑ or ζ, until that has fallen to exp(−40)."""
        if not callable(weight) and weight == 0:
            return 0.0

        def lost(grid: checks.AgeGrid) -> Any:
            return grid.cumulative(sum(_rate(r, grid.ages, name) for r in exits))

        exits, upper = (self.onward[name], self.mu), 1.0
        while upper <= 2.0**30 and abs(root) * upper <= 1e5:
            coarse = checks.AgeGrid(upper, _cuts(exits, upper, name), width=upper)
            ages, folds = np.append(0.0, coarse.ages), np.append(0.0, lost(coarse))
            if last := np.argmax(folds + np.real(root) * ages >= 40):
                change = folds + abs(root) * ages
                steps = np.interp(np.arange(0, change[last], 2.0), change, ages)
                breaks = [*coarse.edges, *_cuts([weight], upper, name), *steps]
                grid = checks.AgeGrid(ages[last], breaks, width=upper, order=16)
                discount = np.exp(-lost(grid) - root * grid.ages)
                return grid.integrate(_rate(weight, grid.ages, name) * discount).item()
            upper *= 4
        raise ValueError(
            f"the integrals over {name} do not converge at λ = {root:.4g}. The real part of λ "
            f"must exceed minus the rate at which people leave {name} at high ages."
        )


def _is_number(value: Any) -> bool:
    return isinstance(value[()] if isinstance(value, np.ndarray) else value, numbers.Real)


def _evaluate(function: Callable[..., Any], *ages: Any) -> Any:
    """A function on arrays, even if it takes only scalars. An overflow gives infinity."""

    def at_point(*point: float) -> float:
        try:
            return float(function(*point))
        except OverflowError:
            return np.inf
        except ZeroDivisionError:
            return np.nan

    if isinstance(function, np.vectorize):
        function = function.pyfunc  # It would round every value down if the first were an int.
    arrays = np.broadcast_arrays(*ages)
    with np.errstate(all="ignore"):
        try:
            return np.asarray(function(*(x.flatten() for x in arrays)), float).reshape(
                arrays[0].shape
            )
        except Exception:  # A real fault is raised again by the scalar calls.
            return np.vectorize(at_point, otypes=[float])(*arrays)


def _rate(rate: Any, ages: Any, name: str) -> Any:
    values = _evaluate(rate, ages) if callable(rate) else np.full(ages.shape, float(rate))
    if not np.all(valid := (values >= 0) & (values < np.inf)):
        raise ValueError(
            f"a rate of {name} is {values[~valid][0]:g} at age {ages[~valid][0]:.6g}. "
            "It must be finite and 0 or more."
        )
    return values


def _cuts(rates: Any, upper: float, name: str) -> Any:
    """Ages up to `upper` between which the rates are smooth, undeclared jumps included."""
    known = [0.0, *upper * 2.0 ** np.arange(-12, 0.1, 0.5), *checks.breakpoints(*rates)]
    found = [edges := np.unique(np.clip(known, 0.0, upper))]
    for rate in filter(callable, rates):
        values = partial(lambda rate, ages, _: _evaluate(rate, ages), rate)
        found.append(_subdivide(values, edges[None], f"a rate of {name}", 1e-12)[1])
    return np.concatenate(found)


# Clenshaw–Curtis nodes include both ends of a panel, so a jump cannot hide beside an edge.
_NODES = chebyshev.chebpts2(25)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _NODES.size - 1)).T
_WEIGHTS = _TO_SERIES @ chebyshev.chebval(1.0, chebyshev.chebint(np.eye(_NODES.size), lbnd=-1)) / 2
_FRACTIONS = np.clip((_NODES + 1) / 2, 1e-14, 1 - 1e-14)
_PROBES = 2.0 ** np.concatenate([np.arange(-8, 16, 0.25), np.arange(16, 65)])
_BESIDE_DIAGONAL = np.concatenate([-(8.0 ** np.arange(-2, 2)), [0], 8.0 ** np.arange(-2, 2)])


def _subdivide(integrand: Callable[..., Any], edges: Any, label: str, rtol: float) -> Any:
    """The integral of `integrand(points, rows)` over each row of `edges`, and the cuts it took.

    The kinks of a kernel move with a′, so each of thousands of integrals needs its own panels.
    SciPy's vector-valued routines share one set, and a loop over `quad` is too slow.
    """
    count, used = len(edges), edges[:, 1:] > edges[:, :-1]
    low, high, rows = edges[:, :-1][used], edges[:, 1:][used], np.nonzero(used)[0]
    totals, cuts = np.zeros(count), [np.empty(0)]
    while low.size:
        if low.size > 400_000 or len(cuts) > 200:
            raise ValueError(f"{label} is too rough or too singular to integrate. Smooth it.")
        width = high - low
        values = integrand(low[:, None] + width[:, None] * _FRACTIONS, rows)
        values = np.where(np.isfinite(values), values, np.nan)
        parts = width * (values @ _WEIGHTS)
        errors = width * np.abs(values @ _TO_SERIES[:, -3:]).max(axis=1)
        allowed = rtol * (totals + np.bincount(rows, parts, count))[rows]
        # The second term is what rounding the ages does; it also ends the hunt for a jump.
        split = errors > allowed + 1e-15 * high * np.ptp(values, axis=1) + 1e-290
        totals += np.bincount(rows[~split], parts[~split], count)
        cuts.append(middle := (low + high)[split] / 2)
        low, high = np.append(low[split], middle), np.append(middle, high[split])
        rows = np.tile(rows[split], 2)
    return totals, np.concatenate(cuts)


def _marginal(K: Any) -> Any:
    """∫ K(a, a′) da as a rate in a′. A kernel that cannot be integrated is refused."""
    if K is _ridge:
        return _RIDGE_TOTAL
    if not _is_number(K):
        _over_first_age(K, np.geomspace(0.01, 100, 9))  # reports most mistakes at once
        return partial(_over_first_age, K)
    if K != 0:
        raise ValueError(
            f"K = {K} {'is negative' if K < 0 else 'has no finite integral over a'}. Give 0, or a "
            "function of two ages that falls to 0 as the first grows; a constant belongs in K0."
        )
    return 0.0


def _over_first_age(K: Callable[..., Any], a_prime: Any) -> Any:
    def kernel(a: Any, ages: Any) -> Any:
        try:
            values = _evaluate(K, a, ages)
        except TypeError as fault:
            raise TypeError(f"K must take two ages and return a number: {fault}") from fault
        if np.any(wrong := values < 0):
            a, ages = (x[wrong][0] for x in np.broadcast_arrays(a, ages))
            raise ValueError(f"K(a, a′) is negative at a = {a:.6g}, a′ = {ages:.6g}.")
        return values

    def totals(ages: Any) -> Any:
        # A coarse look finds where K has died away. An overflow further out does no harm.
        mass = np.nan_to_num(kernel(_PROBES, ages), posinf=0.0) * _PROBES
        matters = mass > 1e-16 * mass.max(axis=1, keepdims=True)
        if matters[:, -1].any():
            raise ValueError(
                f"K(a, a′) has no finite integral over a at a′ = {ages[matters[:, -1]][0, 0]:.6g}. "
                "Let it fall to 0 as its first argument grows."
            )
        reach = np.maximum(2 * np.max(matters * _PROBES, axis=1, keepdims=True), 1.5 * ages + 1)
        octaves = np.append(0.0, 2.0 ** np.arange(-4, np.log2(reach.max(initial=1.0)) + 1))
        edges = np.hstack([np.tile(octaves, (ages.size, 1)), ages + _BESIDE_DIAGONAL])
        edges = np.clip(np.sort(edges, axis=1), 0.0, reach)
        return _subdivide(lambda a, rows: kernel(a, ages[rows]), edges, "K", 1e-13)[0]

    column = np.asarray(a_prime, dtype=float).reshape(-1, 1)
    batches = np.array_split(column, 1 + column.size // 256)
    return np.concatenate([totals(batch) for batch in batches]).reshape(np.shape(a_prime))[()]
