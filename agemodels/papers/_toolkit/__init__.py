"""What the five reproductions share. Use as ``from agemodels.papers import _toolkit as tk``."""

from agemodels._display.text_table import TextTable
from agemodels.checks._ledger import Claim
from agemodels.papers._toolkit.analysed import Analysed
from agemodels.papers._toolkit.calculus import (
    AgeGrid,
    breakpoints,
    increasing_and_concave,
    slope,
    values_at,
    volterra,
)
from agemodels.papers._toolkit.estimates import (
    below,
    equicontinuous,
    inherited_part,
    inherited_part_decays,
    l1_modulus,
    norm_bound,
    norm_envelope,
    persists,
    population,
)
from agemodels.papers._toolkit.figures import (
    age_time_density,
    convergence,
    legend_above,
    lyapunov_decay,
    spectrum,
    threshold_diagram,
)
from agemodels.papers._toolkit.report import Report
from agemodels.papers._toolkit.stability import (
    Approach,
    approach,
    converges,
    local_stability,
    non_increasing,
    output_times,
    solves,
)
from agemodels.papers._toolkit.verdicts import Check, agree, all_of, claim, erratum, not_applicable
from agemodels.papers._toolkit.wording import assumptions, number, numbers, table, within

__all__ = [
    "AgeGrid",
    "Analysed",
    "Approach",
    "Check",
    "Claim",
    "Report",
    "TextTable",
    "age_time_density",
    "agree",
    "all_of",
    "approach",
    "assumptions",
    "below",
    "breakpoints",
    "claim",
    "convergence",
    "converges",
    "equicontinuous",
    "erratum",
    "increasing_and_concave",
    "inherited_part",
    "inherited_part_decays",
    "l1_modulus",
    "legend_above",
    "local_stability",
    "lyapunov_decay",
    "non_increasing",
    "norm_bound",
    "norm_envelope",
    "not_applicable",
    "number",
    "numbers",
    "output_times",
    "persists",
    "population",
    "slope",
    "solves",
    "spectrum",
    "table",
    "threshold_diagram",
    "values_at",
    "volterra",
    "within",
]
