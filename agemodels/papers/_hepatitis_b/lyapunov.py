"""The functionals V₁ and V₂ of Section 6, evaluated along runs.

Both are sums of Volterra terms. The paper writes those of V₂ as q(a)·g(u/u*); here they are
w(a)·u*(a)·g(u/u*) with w = q/u*, which is the same and stays finite where u* underflows. Where
u* = 0 such a term is w(a)·u, the form that V₁ has.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from agemodels._language.forms import Array
from agemodels.papers import _toolkit as tk
from agemodels.papers._hepatitis_b.formulas import Formulas


class Functional:
    """The terms of V₁ (`incidence` = 0) or V₂ (`incidence` = e*(0)) at the times of one run.

    The run's initial densities must be bounded multiples of the survival functions.
    """

    def __init__(self, formulas: Formulas, incidence: float, run: Any) -> None:
        self.t, K = run.t, formulas.K
        S, V = formulas.uninfected(incidence)
        self._stars = {"S": S, "V": V}
        self._uninfected = {
            name: tk.volterra(run[name], star) for name, star in self._stars.items()
        }
        # New infections that are due to one acute case while acute, and to one chronic case.
        acute, chronic = K[3] * S + K[5] * V, K[4] * S + K[6] * V
        weights = {
            "E": {"gamma1": 1.0, "gamma2": chronic},
            "I1": {"beta1": S, "beta2": V, "xi": chronic},
            "I2": {"beta3": S, "beta4": V},
        }
        terms: dict[str, Array] = {}
        for name, entry in formulas.entries(incidence).items():
            terms |= _age_terms(formulas, name, entry, weights[name], run)
        self._q1 = terms.pop("gamma1")
        self._q1_weight, self._q1_missing = acute, K[7] * chronic
        self._rest = np.sum(list(terms.values()), axis=0)

    def values(self, *, weighted: bool = True, via_chronic: bool = True) -> Array:
        """V₁, or the repaired V₂. With both options off it is V₂ as printed.

        `weighted` multiplies the two terms of V₂₁ by S* and V*. `via_chronic` adds
        K₇(K₄S* + K₆V*) to the weight of q₁.
        """
        uninfected = sum(
            term if weighted or not self._stars[name] else term / self._stars[name]
            for name, term in self._uninfected.items()
        )
        weight = self._q1_weight + (self._q1_missing if via_chronic else 0.0)
        return uninfected + weight * self._q1 + self._rest


def _age_terms(
    formulas: Formulas, name: str, entry: float, weights: Mapping[str, float], run: Any
) -> dict[str, Array]:
    """weight · ∫ w(a) u* g(u/u*) da for each rate of one class, with w(a) = ∫ₐ rate·B / B(a)."""
    stage = formulas.stages[name]
    quickest = min(1 / other.fastest for other in formulas.stages.values())
    # The start of the run, where the inflow changes fastest, lies just short of the age a = t.
    behind = -np.geomspace(quickest / 2, run.t[-1] / 2, 8)
    grid = stage.grid(stage.reach(), times=run.t, offsets=behind, order=8)
    gaps = tk.volterra(run.density(name, grid.ages), entry * stage.survival(grid.ages))
    hazard = stage.hazard(grid.ages)
    return {
        rate: weight * grid.integrate(grid.remaining(stage.rate(rate, grid.ages), hazard) * gaps)
        for rate, weight in weights.items()
    }


def dissipation(formulas: Formulas, run: Any) -> Array:
    """dV₁/dt as the proof of Theorem 6.1 states it, at the times of a run."""
    S0, V0 = formulas.uninfected(0.0)
    s, infections = run["S"] / S0, run.flow("S", "E") + run.flow("V", "E")
    slope = formulas.mu * S0 * (2 - s - 1 / s) + (formulas.r0 - 1) * infections
    if V0 > 0:
        v = run["V"] / V0
        slope += formulas.p * S0 * (3 - v - 1 / s - s / v)
    return slope
