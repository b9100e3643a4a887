"""One sweep through the states: given its environment, the model is linear.

The environment is the *multiplier* of each flux: its force of infection, times its feedback. With
that fixed, a flux is hazard · integral, and each state is solved by itself, in order, at the
stages.

    Without ages:   X′ = inflow − loss · X, by Radau collocation.
    Algebraic:      X = inflow / loss.
    With ages:      y(t) = D(t) ∫ K(a) (inflow / D)(t − a) da,   D(t) = exp(−∫ loss),

since a hazard that ignores age thins all cohorts alike. The new sizes then give new multipliers.
"""

from __future__ import annotations

import math

import numpy as np

from agemodels._numerics.callbacks import ask_python
from agemodels._numerics.compiled import add_product, fill, row_times
from agemodels._numerics.jit import jit
from agemodels._numerics.tolerances import NO_ONE
from agemodels._solver.arrays import (
    SOLVE_CLOCK_GROUP,
    USER_FUNCTIONS,
    FluxNetwork,
    Item,
    PackedTables,
)


@jit
def _solve_memoryless(step: Item, scratch: Item, state: Item, integral: Item) -> None:
    """With the change x since the start, (differentiate + width · loss) x = width · X′(start)."""
    stages, matrix, change, sizes = step.stages, scratch.matrix, scratch.first, integral.values
    decays = False
    for i in range(stages):
        change[i] = step.width * (state.inflow[i] - state.loss[i] * sizes[0])
        decays |= state.loss[i] != 0
    if not decays:
        for i in range(stages):
            sizes[i + 1] = sizes[0] + row_times(step.integrate, i, change, stages)
        return
    for i in range(stages):
        for j in range(stages):
            matrix[i, j] = step.differentiate[i, j]
        matrix[i, i] += step.width * state.loss[i]
    # The matrix is positive definite in the quadrature's inner product, so it needs no pivoting.
    for k in range(stages):
        matrix[k, k] = pivot = 1 / matrix[k, k]
        for i in range(k + 1, stages):
            factor = matrix[i, k] * pivot
            change[i] -= factor * change[k]
            for j in range(k + 1, stages):
                matrix[i, j] -= factor * matrix[k, j]
    for back in range(stages):
        i = stages - 1 - back
        total = change[i]
        for j in range(i + 1, stages):
            total -= matrix[i, j] * change[j]
        change[i] = total * matrix[i, i]
        sizes[i + 1] = sizes[0] + change[i]


@jit
def _solve_algebraic(step: Item, state: Item, integral: Item) -> None:
    """It may jump between steps, so its start is read off the stages' Legendre series."""
    stages, sizes = step.stages, integral.values
    sizes[0] = 0.0
    for i in range(stages):
        sizes[i + 1] = state.inflow[i] / state.loss[i]
    for k in range(stages):
        sizes[0] += (1 - 2 * (k % 2)) * row_times(step.to_series, k, state.inflow, stages)
    sizes[0] /= state.loss[0]


@jit
def _solve_aged(
    step: Item, scratch: Item, kernels: np.ndarray, integrals: np.ndarray, block: Item, state: Item
) -> None:
    stages, own, left = step.stages, scratch.first, scratch.second
    for i in range(stages):
        left[i] = 1.0
        if state.thinned:
            left[i] = math.exp(-step.width * row_times(step.integrate, i, state.loss, stages))
        state.discounted[i] = state.inflow[i] / left[i]
    state.discount = left[stages - 1]
    for c in range(block.kernels):
        integral = integrals[state.integral + c]
        fill(own, 0.0)
        add_product(state.discounted, kernels[block.first_kernel + c].response, 1.0, own)
        for i in range(stages):
            integral.values[i + 1] = left[i] * (integral.inherited[i] + own[i])


@jit
def _sum_pressures(step: Item, network: FluxNetwork) -> None:
    """J = Σ weight · integral / denominator. A multiplier that is only a feedback starts from 1."""
    links, integrals, terms = network.links, network.integrals, network.terms
    for t in range(len(terms)):
        term = terms[t]
        for i in range(step.stages):
            among = 1.0 if term.first_link == term.last_link else 0.0
            for k in range(term.first_link, term.last_link):
                among += integrals[links[k].to].values[i + 1]
            infectiousness = integrals[term.integral].values[i + 1]
            term.values[i] = infectiousness / among if among > NO_ONE else 0.0
    for u in range(len(network.unknowns)):
        unknown = network.unknowns[u]
        if unknown.is_environment:
            environment = network.fluxes[unknown.flux].environment
            fill(environment, 0.0 if unknown.is_pressure else 1.0)
            for k in range(unknown.first_link, unknown.last_link):
                weight, values = links[k].weight, terms[links[k].to].values
                for i in range(step.stages):
                    environment[i] += weight * values[i]


@jit
def sweep(step: Item, scratch: Item, tables: PackedTables, network: FluxNetwork) -> None:
    """Update the states in order, given the environment and the flows into earlier states."""
    stages, fluxes, links, integrals = step.stages, network.fluxes, network.links, network.integrals
    for f in range(len(fluxes)):
        flux = fluxes[f]
        for i in range(stages):
            flux.hazard[i] = flux.rate[i] * flux.environment[i]
        for i in range(stages if flux.source < 0 else 0):
            flux.flow[i] = flux.hazard[i]
    for s in range(len(network.states)):
        state = network.states[s]
        fill(state.inflow, 0.0)
        fill(state.loss, 0.0)
        for k in range(state.first_in, state.first_out):
            share, flux = links[k].weight, fluxes[links[k].to]
            for i in range(stages):
                state.inflow[i] += share * flux.flow[i]
        for k in range(state.first_out, state.last_out):
            flux = fluxes[links[k].to]
            for i in range(stages if flux.is_hazard else 0):
                state.loss[i] += flux.hazard[i]
        if state.clock_group >= 0:
            # Asked through Python, so that a model without clock groups never compiles them.
            if state.closes_clock_group:
                ask_python(step.key, SOLVE_CLOCK_GROUP, state.clock_group)
            continue
        if state.is_algebraic:
            _solve_algebraic(step, state, integrals[state.integral])
        elif state.block < 0:
            _solve_memoryless(step, scratch, state, integrals[state.integral])
        else:
            _solve_aged(step, scratch, tables.kernels, integrals, tables.blocks[state.block], state)
        for k in range(state.first_out, state.last_out):
            flux = fluxes[links[k].to]
            values = integrals[flux.integral].values
            for i in range(stages):
                flux.flow[i] = flux.hazard[i] * values[i + 1]
    _sum_pressures(step, network)
    if step.has_user_functions:
        ask_python(step.key, USER_FUNCTIONS, 0)
