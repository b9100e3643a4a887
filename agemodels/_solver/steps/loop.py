"""The time loop. Each inflow is a polynomial on a step, fixed by collocation at its stages.

One step:

1. Choose its end, short of the next time at which a jump is expected (here).
2. Sample the forcing (`accuracy`).
3. Integrate the kernels over the history, and find their response to new inflow (`convolution`).
4. Sweep through the states (`sweep`) until the environment reproduces itself (`implicit`).
5. Estimate the error (`accuracy`). With s stages it goes as the width to the power s, which gives
   the next width to try.
6. If the error is allowed, record the step (here), and add its arrivals to the history
   (`convolution`).
"""

from __future__ import annotations

import math

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.jit import entry, jit
from agemodels._numerics.tolerances import ENDLESS, FOREVER, SAME_POINT, UNDERFLOW
from agemodels._solver.arrays import (
    ARRIVED,
    PAUSED,
    STUCK,
    FluxNetwork,
    History,
    Item,
    Iteration,
    PackedTables,
    StepRecord,
)
from agemodels._solver.convolution.cells import add_arrivals, compress, longest_step
from agemodels._solver.convolution.history import inherit, prepare
from agemodels._solver.steps.accuracy import local_error, sample_forcing
from agemodels._solver.steps.implicit import converge, note_trends

# The controller is that of Hairer and Wanner, Solving Ordinary Differential Equations II, IV.8.
_SAFETY, _MOST_GROWTH, _MOST_SHRINKAGE = 0.85, 4.0, 0.25
_STRETCH = 1.05  # a step may be this much longer than wanted, to reach a stop
_SHORTEST = 2 * SAME_POINT  # as a share of the time. A step this short is accepted as it is
_MOST_FORCED = 100  # such steps in a row, before the run is given up


@jit
def _record(step: Item, network: FluxNetwork, record: StepRecord) -> None:
    n = step.recorded
    step.recorded += 1
    record.times[n, 0], record.times[n, 1] = step.now, step.end
    for s in range(len(network.states)):
        sizes = network.integrals[network.states[s].integral].values
        for i in range(step.stages + 1):
            record.sizes[n, s, i] = sizes[i]
    for f in range(len(network.fluxes)):
        flux = network.fluxes[f]
        for i in range(step.stages):
            record.flux[n, f, i] = flux.flow[i]
        for i in range(step.stages if flux.recorded_as >= 0 else 0):
            record.hazard[n, flux.recorded_as, i] = flux.hazard[i]


@jit
def _move_on(step: Item, network: FluxNetwork) -> None:
    """The end of the accepted step becomes the start of the next."""
    step.now, step.accepted = step.end, False
    for s in range(len(network.states)):
        state = network.states[s]
        sizes = network.integrals[state.integral].values
        sizes[0] = sizes[step.stages] if abs(sizes[step.stages]) > UNDERFLOW else 0.0
        state.peak = max(state.peak, state.scale)


@entry
def advance(
    steps: np.ndarray, scratches: np.ndarray, tables: PackedTables, history: History,
    network: FluxNetwork, iteration: Iteration, record: StepRecord, stops: Array,
) -> int:  # fmt: skip
    """Step through `stops` to the last of them, pausing when the record or the history is full."""
    step, scratch, blocks, integrals = steps[0], scratches[0], tables.blocks, network.integrals
    aged, stop, failures = len(history.counts), 0, 0
    while True:
        if step.accepted:
            for b in range(aged):
                add_arrivals(step, history, network, blocks[b], b)
            _move_on(step, network)
            for b in range(aged):
                compress(step, scratch, tables, history, integrals, b)
        now = step.now
        if now >= stops[-1]:
            return ARRIVED
        for b in range(aged):
            if history.counts[b] + 2 > history.cells.shape[1]:
                return PAUSED
        if step.recorded == len(record.times):
            return PAUSED

        while stops[stop] <= now:
            stop += 1
        shortest, gap = max(_SHORTEST * now, 1 / FOREVER), stops[stop] - now
        wanted = max(min(step.wanted, longest_step(tables, history, now)), shortest)
        step.end = stops[stop] if gap <= _STRETCH * wanted else now + min(wanted, gap / 2)
        step.width = step.end - now

        error = sample_forcing(step, tables, network.fluxes)
        if error <= 1 or wanted <= shortest:
            for b in range(aged):
                inherit(step, scratch, tables, history, integrals, b)
                prepare(step, scratch, tables, integrals, blocks[b])
            solved = converge(step, scratch, tables, network, iteration)
            error = local_error(step, scratch, network) if solved else math.inf

        factor = _SAFETY * max(error, 1 / ENDLESS) ** (-1 / step.stages)
        if error > 1 and wanted > shortest:
            # A second refusal in a row means a singularity, where the order does not hold.
            failures += 1
            shrink = min(factor, _SAFETY ** (failures * failures))
            shrink = max(shrink, _MOST_SHRINKAGE ** min(failures, 4))
            step.wanted = min(step.width, wanted) * shrink
            continue
        step.forced = step.forced + 1 if wanted <= shortest else 0
        if error == math.inf or step.forced > _MOST_FORCED:
            return STUCK
        _record(step, network, record)
        note_trends(step, network)
        # A step cut short by a stop says little about how long the next may be.
        kept = wanted if factor > 2 and not failures else 0.0
        step.wanted = max(step.width * min(factor, 1.0 if failures else _MOST_GROWTH), kept)
        step.accepted, failures = True, 0
