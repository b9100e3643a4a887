"""The error of one step, as a multiple of what is allowed.

A polynomial through the nodes of a step is about as wrong as its last Legendre coefficients are
large. That is measured for each size, and for the running total of each inflow that is stored as
history. A forcing is known exactly, so its integral by the stages is compared with the true one.
"""

from __future__ import annotations

import math

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.compiled import row_times
from agemodels._numerics.jit import jit
from agemodels._numerics.tolerances import NO_ONE, OVERFLOW, ROUND_OFF, SAME_STOP
from agemodels._solver.arrays import FluxNetwork, Item, PackedTables
from agemodels._solver.convolution.lookup import value_at

_RESUMMED = 1e-12  # round-off in an integral that is summed from its history: no shorter step helps
_SMALL_GAP = 1e-3  # between a size and its integral, relatively. A larger one is no drift to mend
_RECENT_AT_LEAST = 1e-6  # times the floor: the share of a state that counts as having come lately
_WEAK_FORCING = 1e-3  # a forcing below this share of its peak needs no relative accuracy
_FORCING_NOISE = 1e-11  # in the running integral of a forcing, as a share of its largest


@jit
def _roughness(step: Item, values: Array) -> float:
    """The size of the last Legendre terms of the polynomial through values at all the nodes."""
    before = row_times(step.interpolate, step.stages - 1, values, step.stages + 1)
    last = row_times(step.interpolate, step.stages, values, step.stages + 1)
    return float(max(0.1 * abs(before), abs(last)))


@jit
def _running_total(step: Item, rates: Array, start: float, out: Array) -> None:
    out[0] = start
    for i in range(step.stages):
        out[i + 1] = start + step.width * row_times(step.integrate, i, rates, step.stages)


@jit
def _balance(
    step: Item, scratch: Item, fluxes: np.ndarray, links: np.ndarray, state: Item, sizes: Array
) -> float:
    """Make a thinned state's size follow from its fluxes exactly. Returns the error."""
    stages, net = step.stages, scratch.first
    integrated, early = sizes[stages], sizes[1]
    for i in range(stages):
        net[i] = state.inflow[i]
    for k in range(state.first_out, state.last_out):
        flux = fluxes[links[k].to]
        for i in range(stages if flux.moves else 0):
            net[i] -= flux.flow[i]
    _running_total(step, net, sizes[0], sizes)
    if abs(sizes[stages] - integrated) < _SMALL_GAP * integrated:
        state.discount *= sizes[stages] / integrated
    # A gap that was there from the start is left over from the last step: no shorter one helps.
    early -= sizes[1]
    return float(abs(integrated - sizes[stages] - early) + _SMALL_GAP * abs(early))


@jit
def _largest_sizes(
    step: Item, states: np.ndarray, integrals: np.ndarray
) -> tuple[float, float, float]:
    """Set each state's scale. Returns the largest: of all, the lately infected, the renewing."""
    everyone = infected = renewing = 0.0
    for s in range(len(states)):
        state, size, arriving = states[s], 0.0, 0.0
        sizes = integrals[state.integral].values
        for i in range(step.stages):
            size = max(size, abs(sizes[i + 1]))
            arriving = max(arriving, abs(state.inflow[i]))
        state.scale, everyone = max(size, abs(sizes[0])), max(everyone, size)
        if state.infected:
            recent = arriving * state.infectious_span if step.now > state.infectious_span else size
            infected = max(infected, min(size, recent))
        if state.self_renewing:
            renewing = max(renewing, size)
    return everyone, infected, renewing


@jit
def local_error(step: Item, scratch: Item, network: FluxNetwork) -> float:
    """The largest error in any state.

    An infected or self-renewing state is measured against its present size, because an error in
    a trough grows with the next wave. Others are measured against their peak so far.
    """
    stages, links, integrals, worst = step.stages, network.links, network.integrals, 0.0
    everyone, infected, renewing = _largest_sizes(step, network.states, integrals)
    for s in range(len(network.states)):
        state = network.states[s]
        size, sizes = state.scale, integrals[state.integral].values
        scale = size if state.infected or state.self_renewing else max(size, state.peak)
        peers = infected if state.infected else renewing if state.self_renewing else everyone
        floor = step.floor * peers + NO_ONE / SAME_STOP
        # Beside a singularity, a size moves visibly within one rounding of the clock.
        noise = ROUND_OFF * step.now * abs(sizes[stages] - sizes[0]) / step.width
        for k in range(state.first_in, state.first_out):
            flux = network.fluxes[links[k].to]
            if flux.has_exit_kernel:
                people = _RESUMMED * links[k].weight * abs(integrals[flux.integral].start)
                # An algebraic state shows the flow itself, and not its running total.
                noise += people / (step.width * state.loss[0]) if state.is_algebraic else people
        error = 0.0
        if state.thinned:
            error = _balance(step, scratch, network.fluxes, links, state, sizes)
        error += _roughness(step, sizes)
        aged = state.block >= 0 or state.clock_group >= 0
        size_noise = noise + (_RESUMMED * size if aged or state.is_algebraic else 0.0)
        # Noise is taken off, or steps would settle at a length where it looks just acceptable.
        ratio = (error - size_noise) / (step.tolerance * max(scale, floor) + size_noise)
        if aged:
            entered = scratch.first
            _running_total(step, state.discounted, 0.0, entered)
            if state.infected:
                recent = abs(entered[stages]) * max(1.0, state.infectious_span / step.width)
                scale = min(scale, max(recent, _RECENT_AT_LEAST * step.floor * size))
            allowed = step.tolerance * max(scale, floor) + noise
            ratio = max(ratio, (_roughness(step, entered) - noise) / allowed)
        if not (ratio < OVERFLOW and size < OVERFLOW):
            return math.inf
        worst = max(worst, ratio)
    return worst


@jit
def sample_forcing(step: Item, tables: PackedTables, fluxes: np.ndarray) -> float:
    """Set the rates of forced fluxes. Returns how much of a forcing the stages fail to see."""
    now, end, width, worst = step.now, step.end, step.width, 0.0
    level, total = 0, 1  # the kernels of a forcing's table
    for b in range(step.first_forcing, len(tables.blocks)):
        block = tables.blocks[b]
        for i in range(step.stages):
            time = now + step.nodes[i + 1] * width
            block.forcing[i] = max(value_at(tables, block, level, time, now + width / 2, 0.0), 0.0)
        exact = value_at(tables, block, total, end, end, 0.0)
        exact -= value_at(tables, block, total, now, now, 0.0)
        seen = width * row_times(step.integrate, step.stages - 1, block.forcing, step.stages)
        peak = tables.rows[block.first_row].bound
        span = tables.pieces[block.first_piece + block.pieces - 1].high
        allowed = step.tolerance * (abs(exact) + _WEAK_FORCING * width * peak)
        allowed += _FORCING_NOISE * peak * (end + _WEAK_FORCING * span) + NO_ONE
        worst = max(worst, abs(seen - exact) / allowed)
    for f in range(len(fluxes)):
        flux = fluxes[f]
        for i in range(step.stages if flux.forcing >= 0 else 0):
            flux.rate[i] = flux.constant * tables.blocks[flux.forcing].forcing[i]
    return worst
