"""The Lyapunov functionals of Section 6, as printed and repaired, along a run.

All have the form S°G(S/S°) + Σ ∫ w(a) u°(a) G(u/u°) da over u = v, e and i, where ° marks an
equilibrium and u°G(u/u°) means u if u° = 0. They differ in the weights w, and in a term for R.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from agemodels._language.forms import Array
from agemodels.papers import _toolkit as tk
from agemodels.papers._sveir.formulas import Formulas

# Further out the engine rounds densities to 0, and their logarithm would be infinite.
_LEAST_SURVIVAL = 1e-11
# The weight of E or I on a grid, for a population of susceptibles of 1.
Weight = Callable[[Formulas, str, tk.AgeGrid], Array]


def reproductive_value(p: Formulas, name: str, grid: tk.AgeGrid) -> Array:
    """The infections that someone of each age has yet to cause: the repaired φ and ω."""
    source = p.beta(grid.ages) if name == "I" else p.exposure * tk.values_at(p.epsilon, grid.ages)
    return grid.remaining(source, p.stays[name].hazard(grid.ages))


def from_age_0(p: Formulas, name: str, grid: tk.AgeGrid) -> Array:
    """(117) and (118) as printed. With the lower limit 0, each is its value at 0 over ζ or ϑ."""
    return p.exposure * (1.0 if name == "I" else p.L) / p.stays[name].survival(grid)


def from_age_a(p: Formulas, name: str, grid: tk.AgeGrid) -> Array:
    """(117) and (118) with the lower limit a and no other change, so still resting on (111)."""
    if name == "E":
        return reproductive_value(p, name, grid)
    zeta = p.stays["I"].survival(grid)
    return grid.tail(tk.values_at(p.K0, grid.ages) * zeta + p.received(grid.ages)) / zeta


def functional(
    p: Formulas,
    run: Any,
    *,
    endemic: bool,
    weight: Weight | None = reproductive_value,
    jumps: Iterable[float] = (),
) -> Array:
    """The functional about E* or E⁰ at each time, without R. `weight=None` weighs all ages by 1.

    `jumps` are the ages at which an initial density jumps.
    """
    S = p.sizes(endemic)["S"]
    total = tk.volterra(run["S"], S)
    # Those who entered just after t = 0 record the fast start of the run, and need fine panels.
    force = np.max(run.flow("S", "E") / run["S"])
    slowest = max(p.stays[name].mean for name in "EI")
    fastest = min(1 / (force + p.nu + p.mu0), *(p.stays[name].mean for name in "EI"))
    offsets = [*jumps, *-np.exp(np.arange(np.log(fastest / 3), np.log(10 * slowest), 1.2))]
    for name, inflow in p.newcomers(endemic).items():
        stay = p.stays[name]
        life = stay.lifetime
        oldest = life.ages[stay.survival(life) > _LEAST_SURVIVAL][-1]
        grid = tk.AgeGrid(oldest, life.edges, width=oldest, times=run.t, offsets=offsets, order=6)
        excess = tk.volterra(run.density(name, grid.ages), inflow * stay.survival(grid))
        if weight is not None and name != "V":
            excess = excess * S * weight(p, name, grid)
        total = total + grid.integrate(excess)
    return total


def printed_127(p: Formulas, run: Any) -> Array:
    """L* of (126) and (127): no weights, and a term for R."""
    removed = tk.volterra(run["R"], p.sizes(endemic=True)["R"])
    return functional(p, run, endemic=True, weight=None) + removed
