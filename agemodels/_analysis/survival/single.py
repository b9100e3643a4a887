"""The kernels w(a) π(a) of a state that shares no clock, as polynomials, in one environment."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agemodels._analysis.survival.cohort import Survival
from agemodels._language.forms import Array
from agemodels._numerics.polynomials import gauss_points, subdivided
from agemodels._numerics.tolerances import DEEPEST_HAZARD

_HAZARD_PER_PIECE = 3.0  # a polynomial then follows the survival to 13 digits


class SingleStay(NamedTuple):
    """Each piece has its own scale, so that the far tail keeps its relative accuracy.

    Attributes
    ----------
    edges, log_survival : (piece + 1,)
    staying : (piece, node)
        π at the Gauss nodes, over π at the start of the piece.
    weights : (kernel, piece, node)
    deadline : (kernel,)
        1 for the exit that takes everyone who reaches the last edge.
    decay : float or None
        The total hazard beyond the last edge, if all rates are constant there.
    beyond : (kernel,)
        The weights there. They are 0 without a `decay`.
    """

    edges: Array
    log_survival: Array
    staying: Array
    weights: Array
    deadline: Array
    decay: float | None
    beyond: Array

    @property
    def is_cut_off(self) -> bool:
        """Whether the kernels go on beyond the last edge, where they are too small to tabulate."""
        return self.decay is None and not self.deadline.any()


def single_stay(survival: Survival, environment: Array) -> SingleStay:
    """Tabulate the kernels of a clock of one member."""
    table, edges = survival.table, survival.density_mesh(environment)
    hazard = -survival.log_survival(environment, edges)
    pieces = int(np.sum(hazard[:-1] < DEEPEST_HAZARD))
    gains = np.minimum(np.diff(hazard[: pieces + 1]), DEEPEST_HAZARD)
    edges = subdivided(edges[: pieces + 1], np.ceil(gains / _HAZARD_PER_PIECE))
    logs = survival.log_survival(environment, edges)
    staying = np.exp(survival.log_survival(environment, gauss_points(edges)[0]) - logs[:-1, None])
    last = survival.events_on(edges).get(len(edges) - 1)
    deadline = last.counted[:, 0] if last else np.zeros(len(survival.kernel_member))
    decay, beyond = None, 0 * deadline
    if table.constant_tail and edges[-1] == survival.end:
        decay = float(survival.moves_and_loss(survival.hazards(table.beyond, environment))[1][0])
        beyond = survival.weights(table.beyond)
    weights = survival.weights(table.on(edges))
    return SingleStay(edges, logs, staying, weights, deadline, decay, beyond)
