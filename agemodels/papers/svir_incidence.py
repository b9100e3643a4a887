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
from numbers import Real
from typing import Any

import numpy as np
from scipy import optimize

import agemodels as am
from agemodels import checks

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
        if not _is_number(value):
            raise TypeError(f"{name} must be a number, not {value!r}.")
        if not 0 <= value < np.inf:
            raise ValueError(f"{name} is negative or not finite: {value}.")
    return am.Model(
        ["S", "V", "I", "R"],
        [
            am.Inflow("S", A),
            am.Death(mu),
            am.Transition("S", "V", psi),
            am.Transition("V", "S", alpha),
            am.Infection("S", "I", by={"I": beta}, incidence=_incidence(f, beta, a, b)),
            am.Transition("I", "R", gamma),
        ],
    )


def r0(**symbols: Any) -> float:
    """The reproduction number of Section 2: β̄ times ∂f/∂J at the disease-free state."""
    return _Formulas(symbols, "(H4)").r0()


def disease_free(**symbols: Any) -> dict[str, float]:
    """The sizes at the disease-free state, from equation (2.5)."""
    formulas = _Formulas(symbols)
    return formulas.sizes(formulas.N_bar, 0.0)


def endemic(**symbols: Any) -> dict[str, float] | None:
    """The sizes at the endemic state, from equations (5.1) and (5.3); None if R0 ≤ 1."""
    formulas = _Formulas(symbols, "(H1)", "(H3)", "(H4)")
    return formulas.sizes(*formulas.endemic()) if formulas.r0() > 1 else None


def critical_vaccination(**symbols: Any) -> float | None:
    """The least vaccination rate ψ for which R0 ≤ 1, as in Section 8.

    It is 0 if the disease dies out unaided, and None if no rate is enough. With the standard
    incidence these are the only two answers, because R0 does not depend on ψ.
    """
    p = _Formulas(symbols, "(H1)", "(H4)")

    def surplus(log_share: float) -> float:
        return p.beta_bar * p.onset(p.population * np.exp(log_share)) - 1

    if surplus(0) <= 1e-10:
        return 0.0
    fewest = next((x for x in range(-2, -30, -2) if surplus(x) < 0), None)
    if fewest is None:
        return None
    log_share = optimize.brentq(surplus, fewest, 0, xtol=1e-14)
    return float(p.mu * np.expm1(-log_share) / (1 - p.alpha_bar))


def characteristic(root: complex, at: str = "disease_free", **symbols: Any) -> complex:
    """A function of λ that is 0 at the characteristic roots of an equilibrium.

    The paper needs none. Linearising (2.1) at "disease_free" or "endemic" gives
    (λ + μ + ψ − ψ α̂(λ)) (1 − β̂(λ) ∂f/∂J) + ∂f/∂S, where α̂ and β̂ are ᾱ and β̄ of equation (2.4)
    with μ + λ in place of μ.
    """
    if at == "disease_free":
        p = _Formulas(symbols, "(H4)")
        by_S, by_J = 0.0, p.onset(p.N_bar)
    elif at == "endemic":
        p = _Formulas(symbols, "(H1)", "(H3)", "(H4)")
        S, J = p.endemic()
        by_S = float(checks.slope(lambda x: p.f(x, J), S, S))
        by_J = float(checks.slope(lambda x: p.f(S, x), J, J))
    else:
        raise ValueError(f"at must be 'disease_free' or 'endemic', not {at!r}.")
    waning = root + p.mu + p.psi * (1 - p.vaccinated.transform(root))
    return complex(waning * (1 - by_J * p.infected.transform(root)) + by_S)


def _incidence(f: Any, beta: Any, a: float, b: float) -> Callable[..., Any]:
    """`f` itself if it is a function, and otherwise the incidence of that name."""
    if callable(f):
        return f
    k = _peak(beta)  # J already holds the factor β of the textbook forms, so J/k is their I
    forms: dict[str, Callable[..., Any]] = {
        "bilinear": lambda S, J: S * J,
        "saturated": lambda S, J: S * J / (1 + b * J / k),
        "standard": lambda S, J: S * J / (S + J / k + 1e-300),  # 0 in an empty population
        "beddington_deangelis": lambda S, J: S * J / (1 + a * S + b * J / k),
        "crowley_martin": lambda S, J: S * J / ((1 + a * S) * (1 + b * J / k)),
    }
    if not isinstance(f, str) or f not in forms:
        raise ValueError(f"f must be a function of (S, J) or one of {', '.join(forms)}: {f!r}.")
    return forms[f]


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) or (isinstance(value, np.ndarray) and value.ndim == 0)


def _peak(beta: Any) -> float:
    """The supremum of β over age; 1 if that is 0, or if β is no rate, which `am.Model` refuses."""
    if not callable(beta):
        return float(beta) if _is_number(beta) and beta else 1.0
    ages = np.union1d(np.geomspace(1e-4, 1e6, 2000), [0.0, *checks.breakpoints(beta)])
    with np.errstate(all="ignore"):
        values = checks.values_at(beta, ages)
    k = int(np.nanargmax(values))
    nearby = ages[max(k - 1, 0)], ages[min(k + 1, ages.size - 1)]
    best = optimize.minimize_scalar(lambda x: -checks.values_at(beta, [x])[0], bounds=nearby)
    return float(max(values[k], -best.fun)) or 1.0


class _Stage:
    """The vaccinated or the infected, who leave at μ + `leaving` and produce `output`."""

    def __init__(self, mu: float, leaving: Any, output: Any, names: str) -> None:
        if not all(callable(rate) or _is_number(rate) for rate in (leaving, output)):
            raise TypeError(f"The closed forms need {names} as a rate, not as a distribution.")
        # Past `end` both rates are constant, or nobody is left, and the integrals are elementary.
        end = max(_constant_from(leaving, 40 / mu), _constant_from(output, 40 / mu))
        self.last_loss = mu + float(checks.values_at(leaving, end))
        self.last_output, end = float(checks.values_at(output, end)), end or 1e-3 / self.last_loss
        breaks, coarser = checks.breakpoints(leaving, output), [np.nan, np.nan]
        for panels in (16, 45, 128, 362, 1024):
            grid = self.grid = checks.AgeGrid(end, breaks, width=end / panels**2, growth=2 / panels)
            self.loss = mu + checks.values_at(leaving, grid.ages)
            self.output = checks.values_at(output, grid.ages)
            self.total, self.stay = float(self.transform(0).real), float(self._mean(1, 1, 0).real)
            if np.allclose([self.total, self.stay], coarser, rtol=1e-11, atol=0):
                return
            coarser = [self.total, self.stay]
        raise ValueError(
            f"The closed forms cannot integrate {names} accurately. "
            "Declare any jump or kink with am.Piecewise."
        )

    def transform(self, root: complex) -> complex:
        """The Laplace transform of output × survival. At 0 it is ᾱ or β̄ of equation (2.4)."""
        return self._mean(self.output, self.last_output, root)

    def _mean(self, weight: Any, last: float, root: complex) -> complex:
        grid, loss = self.grid, self.loss + root
        beyond = last * np.exp(-grid.integrate(loss)) / (self.last_loss + root) if last else 0.0
        return complex(grid.integrate(weight * np.exp(-grid.cumulative(loss))) + beyond)


def _constant_from(rate: Any, otherwise: float) -> float:
    """The age from which a rate is known to be constant."""
    endless = isinstance(rate, am.Piecewise) and rate.edges[-1] == np.inf
    if endless and callable(rate.values[-1]):
        return otherwise
    return max(checks.breakpoints(rate), default=otherwise if callable(rate) else 0.0)


class _Formulas:
    """The paper's quantities for one set of symbols, whose f must meet the hypotheses `needed`."""

    def __init__(self, symbols: dict[str, Any], *needed: str) -> None:
        model(**symbols)  # refuses an unknown symbol or an invalid value, in the usual words
        s = {**(model.__kwdefaults__ or {}), **symbols}
        self.A, self.mu, self.psi, self.peak = s["A"], s["mu"], s["psi"], _peak(s["beta"])
        if not (self.A > 0 and self.mu > 0):
            raise ValueError("The closed forms need A and mu to be positive.")
        self.f = np.vectorize(_incidence(s["f"], s["beta"], s["a"], s["b"]), otypes=[float])
        self.vaccinated = _Stage(self.mu, s["alpha"], s["alpha"], "alpha")
        self.infected = _Stage(self.mu, s["gamma"], s["beta"], "gamma or beta")
        self.alpha_bar, self.beta_bar = self.vaccinated.total, self.infected.total
        self.turnover = self.mu + (1 - self.alpha_bar) * self.psi
        self.population, self.N_bar = self.A / self.mu, self.A / self.turnover
        if needed and (broken := [text for text in self._broken() if text.startswith(needed)]):
            raise ValueError(
                f"This closed form needs the hypothesis {' and '.join(broken)}, which this f does "
                "not meet. Analyse model(...) itself instead."
            )

    def _broken(self) -> list[str]:
        """The hypotheses that f breaks on a grid. It may level off, as round-off makes it do."""
        N, most = self.population, self.peak * self.population
        shares = np.append(0.0, np.geomspace(1e-4, 1, 60))
        table, empty = self.f(N * shares[1:, None], most * shares), self.f(0.0, most * shares[1:])
        by_J = np.diff(table) / np.diff(shares)
        rises = min(np.diff(table).min(), np.diff(table, axis=0).min()) >= -1e-12 * table.max()
        # A chord from an axis that steepens without limit as it shortens betrays an infinite slope.
        chords = [
            (self.f(x * N, most) - empty[-1] + self.f(N, x * most)) / x for x in (1e-9, 1e-12)
        ]
        met = {
            "(H1) that f rises with S and with J, and is 0 when either is": (
                rises and not (empty.any() or table[:, 0].any())
            ),
            "(H3) that f is concave in J": np.all(np.diff(by_J) <= 1e-9 * by_J[:, :1]),
            "(H4) that f is locally Lipschitz": chords[1] <= 2 * chords[0],
        }
        return [text for text, holds in met.items() if not holds]

    def onset(self, S: float) -> float:
        """∂f/∂J at (S, 0), which Section 8 calls F(S)."""
        return float(checks.slope(lambda J: self.f(S, J), 0.0, 1e-2 * self.peak * S))

    def r0(self) -> float:
        return self.beta_bar * self.onset(self.N_bar)

    def endemic(self) -> tuple[float, float]:
        """S* and J*, the positive solution of equations (5.3)."""
        if not (r0 := self.r0()) > 1:
            raise ValueError(f"There is no endemic state: R0 = {r0:.6g} is not above 1.")

        def susceptible(J: float) -> float:
            return max(self.A - J / self.beta_bar, 0.0) / self.turnover

        def surplus(J: float) -> float:
            return (self.beta_bar * float(self.f(susceptible(J), J)) / J if J else r0) - 1

        J = optimize.brentq(surplus, 0, self.beta_bar * self.A, xtol=1e-300, maxiter=500)
        return susceptible(J), J

    def sizes(self, S: float, J: float) -> dict[str, float]:
        """The steady sizes that go with S and J, by equation (5.1)."""
        incidence = float(self.f(S, J))
        V, I = self.psi * S * self.vaccinated.stay, incidence * self.infected.stay
        return {"S": S, "V": V, "I": I, "R": max(incidence / self.mu - I, 0.0)}
