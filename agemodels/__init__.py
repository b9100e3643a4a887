"""Epidemic models in which any rate may depend on the time since entering a compartment."""

from agemodels import checks
from agemodels._data.contacts import read_contacts
from agemodels._data.reciprocity import check_reciprocity
from agemodels._language.errors import AccuracyWarning, InputWarning
from agemodels._language.flows import (
    Death,
    Infection,
    Inflow,
    Memory,
    Move,
    Production,
    Pulse,
    Total,
    Transition,
)
from agemodels._language.forms import Fixed, Piecewise, Table
from agemodels._model.chance import Runs
from agemodels._model.cycle import Cycle
from agemodels._model.equilibrium import Equilibrium
from agemodels._model.model import Model
from agemodels._model.run import Run
from agemodels._studies.bifurcation import bifurcation
from agemodels._studies.diagram import Bifurcation, BifurcationPoint, Branch
from agemodels._studies.fitting import Fit, FitWarning, fit
from agemodels._studies.parameters import sensitivity, threshold
from agemodels._studies.sweep import SweepWarning, sweep
from agemodels.checks._ledger import Ledger

__version__ = "0.3.0"

__all__ = [
    "AccuracyWarning",
    "Bifurcation",
    "BifurcationPoint",
    "Branch",
    "Cycle",
    "Death",
    "Equilibrium",
    "Fit",
    "FitWarning",
    "Fixed",
    "Infection",
    "Inflow",
    "InputWarning",
    "Ledger",
    "Memory",
    "Model",
    "Move",
    "Piecewise",
    "Production",
    "Pulse",
    "Run",
    "Runs",
    "SweepWarning",
    "Table",
    "Total",
    "Transition",
    "bifurcation",
    "check_reciprocity",
    "checks",
    "fit",
    "read_contacts",
    "sensitivity",
    "sweep",
    "threshold",
]
