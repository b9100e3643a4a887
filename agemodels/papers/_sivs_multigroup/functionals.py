"""The Lyapunov functionals of Section 7 and their derivatives, along a run."""

from __future__ import annotations

from typing import Any

import numpy as np

from agemodels._language.forms import Array
from agemodels.papers import _toolkit as tk
from agemodels.papers._sivs_multigroup.formulas import Formulas, Rates

# Ages that fewer than this share of a cohort reach are left out of every integral.
_RARE = 1e-10


class Trace:
    """A run with its densities sampled for quadrature over age.

    Each density is held divided by its survival function. That ratio is constant along
    characteristics, and at an equilibrium it is the inflow, whatever the age.

    Attributes
    ----------
    S : (times, n) array
    ratio : {"I": i / π, "V": v / π¹}, each (times, n, ages)
    infecting : (n, n, ages) array
        β_kj(a) π_j(a).
    waning : (n, ages) array
        ε_k(a) π¹_k(a).
    """

    def __init__(self, formulas: Formulas, run: Any, span: float) -> None:
        self.formulas, self.run, self.t, self.S = formulas, run, run.t, run["S"]
        # The first moments of a run are the most violent, and they are found just below a = t.
        fastest = span * np.max(run.flow("S", "I")[0] / self.S[0])
        scales = np.arange(-1, np.log(max(1e3, 2 * fastest)) / np.log(4) + 0.5)
        entered = [*(span * 0.25**scales), formulas.oldest, *formulas.breaks]
        self.grid = tk.AgeGrid(
            formulas.oldest,
            [*formulas.breaks, *(span * np.geomspace(1e-4, 0.03, 5))],
            width=span / 20,
            growth=0.2,
            times=run.t,
            offsets=np.negative(entered),
            order=6,
        )
        rates = Rates(formulas.symbols, self.grid)
        self.survival, self.ratio = {}, {}
        for name, pi in rates.survival.items():
            self.survival[name] = np.where(pi > _RARE, pi, 0.0)
            reached = np.any(pi > _RARE, axis=0)
            density = np.ones((len(run.t), *pi.shape))
            density[..., reached] = run.density(name, self.grid.ages[reached]).transpose(0, 2, 1)
            self.ratio[name] = np.where(pi > _RARE, density / np.maximum(pi, _RARE), 1.0)
        self.infecting = rates.beta * self.survival["I"]
        self.waning = rates.epsilon * self.survival["V"]

    def _pairs(self, kernel: Array, values: Array) -> Array:
        """Σ_j ∫ kernel_kj(a) values_j(t, a) da, as (times, k)."""
        return np.tensordot(values, kernel * self.grid.weights, axes=([1, 2], [1, 2]))

    @property
    def force(self) -> Array:
        """λ_k(t), as (times, n)."""
        return self._pairs(self.infecting, self.ratio["I"])

    def log_integral(self, name: str, inflow: Array) -> Array:
        """∫ h*(a) |ln(h / h*)| da of Lemmas 7.1 and 7.3, where h* has this inflow."""
        with np.errstate(divide="ignore"):
            logs = np.abs(np.log(self.ratio[name][:, inflow > 0] / inflow[inflow > 0, None]))
        result = np.zeros(self.S.shape)
        result[:, inflow > 0] = self.grid.integrate(logs * self.survival[name][inflow > 0])
        return result * inflow

    def _uninfected(self, S: Array) -> Array:
        """S* g(S / S*) + ∫ δ(a) g(v / v*) da for each group, which both theorems use."""
        gaps = tk.volterra(self.ratio["V"], (self.formulas.symbols.p * S)[:, None])
        return tk.volterra(self.S, S) + self.grid.integrate(self.grid.tail(self.waning) * gaps)

    def _uninfected_slope(self, S: Array, printed: bool) -> Array:
        """The terms of (48) and (62) that do not involve infection."""
        x, f = self.S / S, self.formulas
        gaps = tk.volterra(self.ratio["V"] / x[..., None], (f.symbols.p * S)[:, None])
        factor = -1.0 if printed else S
        return factor * f.net_loss * (2 - x - 1 / x) - self.grid.integrate(self.waning * gaps)

    def disease_free(self) -> Array:
        """V_j of Theorem 7.2, as (times, j)."""
        infected = self._pairs(self.grid.tail(self.infecting), self.ratio["I"])
        return self._uninfected(self.formulas.S0) @ self.formulas.K.T + infected

    def disease_free_slope(self, *, printed: bool = False) -> Array:
        """dV_j/dt by (48), as (times, j)."""
        f = self.formulas
        if printed:
            infection = self._pairs(
                (f.next_generation[..., None] - 1) * self.infecting, self.ratio["I"]
            )
        else:
            infection = self.force @ f.next_generation.T - self.force
        return self._uninfected_slope(f.S0, printed) @ f.K.T + infection

    def endemic(self, *, with_S: bool = True, by_source: bool = True) -> Array:
        """The bracket of each group in the functional of Theorem 7.5, as (times, n).

        As printed it has neither option: the infected term lacks the factor S_j*, and measures
        i_j, the group that is infected, where it should measure i_k, the source.
        """
        at = self.formulas.inflows(self.formulas.force)
        weights = self.grid.tail(self.infecting) * at["I"][:, None]
        gaps = tk.volterra(self.ratio["I"] / at["I"][:, None])
        if by_source:
            infected = self._pairs(weights, gaps)
        else:
            infected = self.grid.integrate(weights.sum(axis=1) * gaps)
        return self._uninfected(at["S"]) + (at["S"] if with_S else 1.0) * infected

    def endemic_slope(self, *, printed: bool = False) -> Array:
        """The bracket of each group in (62), less the terms that the weights cancel."""
        f = self.formulas
        at = f.inflows(f.force)
        sources = self.ratio["I"] / at["I"][:, None]
        # i_k(t, a) S_j i_j*(0) / (i_k*(a) S_j* i_j(t, 0)), as (times, j, k, ages)
        mismatch = sources[:, None] * (f.force / self.force)[..., None, None]
        gaps = tk.volterra(at["S"] / self.S)[..., None, None] + tk.volterra(mismatch)
        infection = at["S"] * (self.grid.integrate(self.infecting * gaps) @ at["I"])
        return self._uninfected_slope(at["S"], printed) - infection

    def transport(self) -> tuple[Array, Array, Array]:
        """For one group: V₁ of Lemma 7.4, and its derivative by (54) and by (58)."""
        f = self.formulas
        inflow = f.inflows(f.force)["I"][0]
        gaps = tk.volterra(self.ratio["I"][:, 0] / inflow)
        change = tk.volterra(self.S * self.force / inflow) - gaps
        eta_f = inflow * self.infecting[0, 0]
        M = self.grid.tail(eta_f)
        integrands = M * gaps, M * inflow * self.survival["I"][0] * change, eta_f * change
        value, by_54, by_58 = (self.grid.integrate(values) for values in integrands)
        return value, by_54, by_58
