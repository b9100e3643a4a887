"""The implicit solve: a step is a fixed point x = G(x) of the sweep G.

The unknowns x are the multipliers and the flows into earlier states, at the stages. Anderson's
method takes as its next guess the combination of recent images G(x) whose residuals G(x) − x cancel
best. It needs no derivative, and on a linear problem it is GMRES (Walker and Ni, SIAM J. Numer.
Anal. 49, 2011).
"""

from __future__ import annotations

import math

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.jit import jit, jit_sums
from agemodels._numerics.tolerances import NO_ONE, OVERFLOW, ROUND_OFF
from agemodels._solver.arrays import FluxNetwork, Item, Iteration, PackedTables
from agemodels._solver.steps.sweep import sweep

_MOST_SWEEPS = 60  # after these, a shorter step is tried
_SHARE_OF_TOLERANCE = 1e-2  # that an unfinished iteration may take, lest it pass for a step's error
_STALLED = 1e-12  # a relative change that round-off in the user's functions can keep up for ever
_DEPENDENT = 1e-7  # a secant that keeps less of its square when orthogonalised is stale
_RESCALE = 1e3  # an unknown that has changed by this factor starts the secants afresh
_LEAK = 1e-13  # the share of a state that an unfinished iteration may gain or lose in a step


@jit
def _values(fluxes: np.ndarray, unknown: Item) -> Array:
    flux = fluxes[unknown.flux]
    values: Array = flux.environment if unknown.is_environment else flux.flow
    return values


@jit_sums
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@jit_sums
def _subtract(target: Array, factor: float, other: Array) -> None:
    for k in range(len(target)):
        target[k] -= factor * other[k]


@jit
def _accelerate(iteration: Iteration, known: int) -> int:
    """One step of Anderson's method, with `known` secants or -1 to start. Returns their count."""
    guess, image, residual, last_image, last_residual, residuals, images = iteration
    for _ in range(2 if known >= 0 else 0):
        if known == len(residuals):
            known = 0
        new_residual, new_image = residuals[known], images[known]
        for k in range(len(guess)):
            new_residual[k] = residual[k] - last_residual[k]
            new_image[k] = image[k] - last_image[k]
        before = _dot(new_residual, new_residual)
        for m in range(known):
            overlap = _dot(residuals[m], new_residual)
            _subtract(new_residual, overlap, residuals[m])
            _subtract(new_image, overlap, images[m])
        after = _dot(new_residual, new_residual)
        if after > _DEPENDENT * before:
            shrink = 1 / math.sqrt(after)
            for k in range(len(guess)):
                new_residual[k] *= shrink
                new_image[k] *= shrink
            known += 1
            break
        known = 0  # The old secants say nothing new, and are stale: keep the latest alone.
    for k in range(len(guess)):
        guess[k] = last_image[k] = image[k]
        last_residual[k] = residual[k]
    for m in range(known):
        _subtract(guess, _dot(residuals[m], residual), images[m])
    return max(known, 0)


@jit
def _is_harmless(step: Item, network: FluxNetwork, f: int, change: float) -> bool:
    """Whether that change in the multiplier of flux f is lost in the size of each state it touches.

    A feedback such as 1 − N/K may be no larger than its own round-off, and so never settle.
    """
    flux, links, integrals = network.fluxes[f], network.links, network.integrals
    people = change * flux.rate[step.stages - 1] * step.width
    if flux.source >= 0:
        people *= abs(integrals[flux.integral].values[step.stages])
    for s in range(len(network.states)):
        state = network.states[s]
        size = abs(integrals[state.integral].values[step.stages])
        allowed = _SHARE_OF_TOLERANCE * step.tolerance * size
        for k in range(state.first_in, state.last_out if people > allowed else 0):
            if links[k].to == f:
                return False
    return True


@jit
def converge(
    step: Item, scratch: Item, tables: PackedTables, network: FluxNetwork, iteration: Iteration
) -> bool:
    """Repeat sweeps until they reproduce their own input. Returns whether they did."""
    stages, unknowns, fluxes = step.stages, network.unknowns, network.fluxes
    guess, image, residual = iteration.guess, iteration.image, iteration.residual
    for u in range(len(unknowns)):
        unknown = unknowns[u]
        unknown.scale, growth = 0.0, min(max(unknown.growth * step.width, -6.0), 3.0)
        for i in range(stages):
            guess[u * stages + i] = unknown.last * math.exp(growth * step.nodes[i + 1])
    known, stalls, best = -1, 0, math.inf
    for _ in range(_MOST_SWEEPS):
        for u in range(len(unknowns)):
            values = _values(fluxes, unknowns[u])
            for i in range(stages):
                values[i] = guess[u * stages + i]
        sweep(step, scratch, tables, network)
        # The largest change over what is allowed; and whether a stalled iteration may end here.
        excess, close = 0.0, True
        for u in range(len(unknowns)):
            unknown, first = unknowns[u], u * stages
            values, size, change = _values(fluxes, unknown), NO_ONE, 0.0
            for i in range(stages):
                if not abs(values[i]) < OVERFLOW:
                    return False
                size = max(size, abs(values[i]), abs(guess[first + i]))
                change = max(change, abs(values[i] - guess[first + i]))
            if not size / _RESCALE < unknown.scale < _RESCALE * size:
                unknown.scale, known = size, -1
            for i in range(stages):
                image[first + i] = values[i]
                residual[first + i] = (values[i] - guess[first + i]) / unknown.scale
            allowed = _SHARE_OF_TOLERANCE * step.tolerance * size
            if not unknown.is_environment:
                # Here a change is people gained or lost, so it is weighed against their number.
                source = network.states[fluxes[unknown.flux].source]
                sizes = network.integrals[source.integral].values
                leak = _LEAK * max(abs(sizes[0]), abs(sizes[stages])) / step.width
                allowed = min(allowed, max(leak, ROUND_OFF * size))
                close &= change <= max(100 * leak, _STALLED * size)
            if close and change >= max(_SHARE_OF_TOLERANCE * step.tolerance, _STALLED) * size:
                is_feedback = unknown.is_environment and not unknown.is_pressure
                close = stalls >= 2 and is_feedback
                close = close and _is_harmless(step, network, unknown.flux, change)
            excess = max(excess, change / allowed)
        stalls = stalls + 1 if excess > best / 2 else 0
        if excess <= 1 or (stalls >= 3 and close):
            return True
        best = min(best, excess)
        known = _accelerate(iteration, known)
    return False


@jit
def note_trends(step: Item, network: FluxNetwork) -> None:
    """The first guess of the next step carries on each unknown exponentially."""
    gap = step.width * (1 - step.nodes[step.stages - 1])
    for u in range(len(network.unknowns)):
        unknown = network.unknowns[u]
        values = _values(network.fluxes, unknown)
        last, before = values[step.stages - 1], values[step.stages - 2]
        unknown.last = last
        unknown.growth = math.log(last / before) / gap if min(last, before) > NO_ONE else 0.0
