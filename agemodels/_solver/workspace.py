"""The settings of one pass, and the arrays in which the compiled loops work."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agemodels._solver import arrays as ix
from agemodels._solver.layout import Layout
from agemodels._system.curves import TERMS, TO_VALUES

_SECANTS = 24


class Settings(NamedTuple):
    """How one pass controls its error.

    `tolerance` bounds each step's error relative to the size of each state, or to `floor` times
    the largest state if that is more. Cells are forgotten once they add less than `negligible`
    times the present value to every age integral.
    """

    stages: int
    tolerance: float
    floor: float = 1e-3
    negligible: float = 1e-16


def new_scratch(layout: Layout, stages: int) -> ix.Scratch:
    """Room for the innermost loops."""
    channels, members = layout.tables.blocks[:, [ix.CHANNELS, ix.MEMBERS]].max(axis=0, initial=1)
    return ix.Scratch(
        vectors=np.zeros((5, TERMS)),
        basis=np.zeros(TERMS * TERMS),
        whole=TO_VALUES.T.astype(float).flatten(),
        moments=np.zeros((channels, TERMS)),
        negligible=np.zeros(channels),
        matrix=np.zeros((stages, stages)),
        staged=np.zeros((channels, TERMS * TERMS)),
        totals=np.zeros((members * channels, TERMS)),
    )


def new_work(layout: Layout, settings: Settings) -> ix.Work:
    """The step in hand, set to the initial sizes."""
    stages = settings.stages
    states, fluxes = layout.system.size, len(layout.fluxes)
    work = ix.Work(
        clock=np.zeros(ix.CLOCK_SIZE),
        signals=np.zeros((layout.signals + 1, stages + 1)),
        starts=np.zeros(layout.signals),
        inherited=np.zeros((layout.signals, stages)),
        response=np.zeros((layout.tables.blocks[:, ix.CHANNELS].sum(), TERMS * TERMS)),
        forcing=np.ones((len(layout.tables.blocks) + 1, stages)),
        drive=np.ones((fluxes, stages)),
        hazard=np.zeros((fluxes, stages)),
        flux=np.zeros((fluxes, stages)),
        inflow=np.zeros((states, stages)),
        discounted=np.zeros((states, stages)),
        discount=np.ones(states),
        peaks=np.zeros(states),
        scales=np.zeros(states),
        terms=np.zeros((len(layout.network.terms), stages)),
    )
    work.signals[-1] = 1.0
    work.signals[layout.network.states[:-1, ix.SIZE], 0] = layout.initial._sizes
    work.clock[ix.STEP] = min(layout.span / 8, layout.network.memory.min() / 20)
    work.clock[[ix.TOLERANCE, ix.FLOOR, ix.NEGLIGIBLE]] = settings[1:]
    return work


def new_iteration(layout: Layout, stages: int) -> ix.Iteration:
    """Room for the implicit solve."""
    unknowns = len(layout.network.unknowns)
    return ix.Iteration(
        vectors=np.zeros((5, unknowns * stages)),
        scales=np.zeros(unknowns),
        trend=np.zeros((unknowns, 2)),
        residuals=np.zeros((_SECANTS, unknowns * stages)),
        images=np.zeros((_SECANTS, unknowns * stages)),
    )
