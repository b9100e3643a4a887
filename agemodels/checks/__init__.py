"""Test a paper's claims, and keep a ledger of the verdicts.

A check returns a `Check`: whether it passed, and the number that decided it. A `Report` turns
checks into verdicts. `counterexample` searches all of a theorem's parameters, where a check tries
one set. A numerical check is evidence. `identical` compares formulas exactly, which is proof.
"""

from agemodels._display.style import COLOURS, new_figure
from agemodels.checks._calculus import AgeGrid, breakpoints, slope, values_at, volterra
from agemodels.checks._comparisons import agree, below
from agemodels.checks._estimates import (
    equicontinuous,
    inherited_part,
    l1_modulus,
    persists,
    population,
)
from agemodels.checks._figures import (
    legend_above,
    plot_convergence,
    plot_density,
    plot_functionals,
    plot_spectrum,
    plot_threshold,
)
from agemodels.checks._identity import identical
from agemodels.checks._outcome import Check
from agemodels.checks._report import FailedClaims, Report
from agemodels.checks._search import Search, counterexample
from agemodels.checks._stability import (
    approach,
    converges,
    local_stability,
    non_increasing,
    output_times,
    solves,
    stability_margin,
)
from agemodels.checks._wording import assumptions, number, table

__all__ = [
    "COLOURS",
    "AgeGrid",
    "Check",
    "FailedClaims",
    "Report",
    "Search",
    "agree",
    "approach",
    "assumptions",
    "below",
    "breakpoints",
    "converges",
    "counterexample",
    "equicontinuous",
    "identical",
    "inherited_part",
    "l1_modulus",
    "legend_above",
    "local_stability",
    "new_figure",
    "non_increasing",
    "number",
    "output_times",
    "persists",
    "plot_convergence",
    "plot_density",
    "plot_functionals",
    "plot_spectrum",
    "plot_threshold",
    "population",
    "slope",
    "solves",
    "stability_margin",
    "table",
    "values_at",
    "volterra",
]
