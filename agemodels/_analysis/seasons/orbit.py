"""The disease-free periodic solution, on which a rare infection is followed.

`HostEquations` are solved on ever finer grids, each from the solution on the last, until two agree.
Where a feedback has a corner along that solution, the next grid gets the edge of a panel.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from agemodels._analysis.equilibria.listing import NoDiseaseFreeState
from agemodels._analysis.seasons.equations import UNDERSHOOT, HostEquations, NotConverged
from agemodels._analysis.seasons.grid import (
    DEADLINE,
    FIRST_PANELS,
    STAYS_PER_PANEL,
    Instants,
    TimeGrid,
    judge,
    refined_grid,
)
from agemodels._analysis.seasons.hosts import Hosts, no_solution
from agemodels._analysis.seasons.operators import propagated_breakpoints
from agemodels._language.forms import Array
from agemodels._numerics.matrices import spectral_radius
from agemodels._numerics.polynomials import fit, gauss_points, hidden_breaks, with_edges
from agemodels._numerics.tolerances import ENDLESS

_SETTLED = 1e-7  # the mean change in a size from one grid to the next, as a share of its peak
_CONSTANT_TOTAL = 1e-6  # the mean relative swing that a closed population's total may show
_DISTINCT = 1e-3  # two solutions on one grid that differ by less are the same
_MOST_FIRST_PANELS = 16  # weak seasons need no more, and a failed search doubles them
_MOST_FAILURES = 3  # grids on which the search may fail
_TRIAL_SIZES = 10.0 ** np.arange(15, -13, -1)
_FAR_BELOW = 1e-6  # of a solution: the start from which a smaller one is sought
_AMPLE_OFFSPRING = 0.1  # a head: a population that has so few is well above its capacity
_FEW = 1e-30  # people, or a pressure, too small to change anything but a 0
_SCANNED_PIECES = 64  # a feedback is seen to switch on if it does so for 1/700 of the period
_ROUND_OFF = 1e-12  # relative, and well above that of an interpolated size
_SAME_KINK = 1e-2  # of the period: the most that a corner moves from one solution to the next
_MOST_MOVES = 30  # of the corners, in all. Each takes a share off the error in a jump's time
_BESIDE = 1e-5  # of the period: a little more than the error in the time of a corner


class Orbit(NamedTuple):
    """The `integrals` (node, kernel) through a period. At a pulse they are those just before it."""

    grid: TimeGrid
    integrals: Array


def disease_free_orbit(hosts: Hosts, instants: Instants) -> Orbit | None:
    """The periodic solution, or None if the seasons reach no host."""
    if not hosts.varying.any():
        return None
    model, network = hosts.model, hosts.network
    jumps = np.append(model.edges, instants.times)
    edges = propagated_breakpoints(model, jumps, np.flatnonzero(hosts.varying).tolist())
    solved: tuple[HostEquations, Array] | None = None
    coarser = solved  # the last solution of the level before
    kinks, change, failures, moves = np.empty(0), math.inf, 0, 0
    panels, level = _first_panels(hosts), 0
    while grid := refined_grid(np.append(kinks, edges), panels, instants, level):
        equations = HostEquations(hosts, grid)
        guess = grid.carried_from(solved[0].grid, solved[1]) if solved else None
        try:
            if guess is None:
                x = _first_solution(equations)
            else:
                x = equations.solve(_seeded(equations, np.abs(guess)))
        except NotConverged:
            if (failures := failures + 1) == _MOST_FAILURES:
                raise
            panels *= 2
            continue
        solved = equations, x
        found = kinks_along(hosts, Orbit(grid, x[:, network.size :]))
        # A corner that is at an edge already is not found again, so that edge stays.
        gaps = np.abs(kinks[:, None] - found).min(axis=1, initial=math.inf) / model.period
        kinks = np.append(kinks[gaps > _SAME_KINK], found)
        # A jump in the hosts' own rates moves with their solution. Let it settle on this grid.
        moved = equations.fed_back.size and ((gaps > _SETTLED) & (gaps <= _SAME_KINK)).any()
        if moved and (moves := moves + 1) <= _MOST_MOVES:
            continue
        if coarser:
            change = _distance(equations, x, grid.carried_from(coarser[0].grid, coarser[1]))
        if change < _SETTLED:
            break
        coarser, level = solved, level + 1
    judge(change / 10, "the disease-free periodic solution")
    assert solved is not None
    return _checked(*solved, change)


def _first_panels(hosts: Hosts) -> float:
    """Enough to follow a breeding population into its trough, from which it must grow again."""
    network, breeding = hosts.network, hosts.varying & hosts.graph.breeding
    if not (hosts.steady and breeding.any()):
        return FIRST_PANELS
    generations = hosts.model.period / network.mean_stays(hosts.steady.lifetimes)[breeding].max()
    return float(np.clip(generations / STAYS_PER_PANEL, FIRST_PANELS, _MOST_FIRST_PANELS))


def _first_solution(equations: HostEquations) -> Array:
    """The solution from the averaged equilibrium, or from the given people where they breed."""
    hosts = equations.hosts
    network, graph, steady = hosts.network, hosts.graph, hosts.steady
    x = np.zeros((equations.grid.size, network.size + network.kernel_count))
    if steady:
        x[:] = np.append(steady.entries, steady.integrals)
        x[equations.grid.instant, : network.size] = 0.0
        x[:, (hosts.varying & (steady.sizes > ENDLESS))[equations.owner]] = 0.0
    if (given := hosts.varying & graph.breeding & (graph.people > 0)).any():
        x = _filled(equations, x, given, graph.people)
    solution = equations.solve(_seeded(equations, x, everyone=not steady))
    if not (steady or given.any()) and equations.fed_back.size:
        few = _FAR_BELOW * equations.grid.mean(solution)[equations.sizes]
        lower = equations.solve(_filled(equations, x, hosts.varying, few))
        same_states = np.array_equal(few > 0, equations.grid.mean(lower)[equations.sizes] > 0)
        if same_states and _distance(equations, lower, solution) > _DISTINCT:
            raise NoDiseaseFreeState(
                "this model has several disease-free periodic solutions that can last. Choose "
                "with population=, near one of them, or name the exact state with at=."
            )
    return solution


def _seeded(equations: HostEquations, x: Array, everyone: bool = False) -> Array:
    """Fill the empty varying states that breed, or `everyone`, so that they have their chance.

    They get more than they can sustain, since a few may die out where many would not.
    """
    hosts, network, graph = equations.hosts, equations.network, equations.hosts.graph
    empty = hosts.varying & (graph.breeding | everyone) & ~x[:, equations.sizes].any(axis=0)
    if not empty.any():
        return x
    if (graph.people[empty] > 0).any():  # The given people died out on a coarser grid.
        return _filled(equations, x, empty, graph.people)
    for size in _TRIAL_SIZES:
        environment = _mean_environment(equations, x, empty, size)
        matrix = network.transition_matrix(environment, network.lifetimes(environment))
        if spectral_radius(matrix[np.ix_(empty, empty)]) > _AMPLE_OFFSPRING:
            return _filled(equations, x, empty, size)
    return _filled(equations, x, empty, 1.0)


def _mean_environment(
    equations: HostEquations, x: Array, states: np.ndarray, sizes: Array | float
) -> Array:
    """(component,): their means if the `states` (state,) in `x` had these `sizes`."""
    network = equations.network
    held = (states * sizes)[network.owner]
    integrals = np.where(states[network.owner], held, x[:, network.size :])
    return equations.grid.mean_environment(equations.environment(integrals))


def _filled(equations: HostEquations, x: Array, states: np.ndarray, sizes: Array | float) -> Array:
    """`x`, with steady populations of these `sizes` in the `states` (state,)."""
    network = equations.network
    lifetimes = network.lifetimes(_mean_environment(equations, x, states, sizes))
    entries = sizes / network.mean_stays(lifetimes)
    steady = np.append(entries, network.integrals(lifetimes, entries))
    x = np.where(states[equations.owner], steady, x)
    x[np.ix_(equations.grid.instant, np.append(states, np.zeros(network.kernel_count, bool)))] = 0.0
    return x


def _distance(equations: HostEquations, x: Array, y: Array) -> float:
    """The largest mean difference in a size that matters, as a share of its peak."""
    hosts = equations.hosts
    sizes = np.array([x, y])[..., equations.sizes[hosts.varying & hosts.graph.read]]
    peaks = sizes.max(axis=(0, 1))
    gaps = equations.grid.mean(np.abs(sizes[0] - sizes[1]))
    return float((gaps[peaks > 0] / peaks[peaks > 0]).max(initial=0.0))


def kinks_along(hosts: Hosts, orbit: Orbit) -> Array:
    """The times at which a feedback or an incidence has a corner or a jump along an orbit.

    A polynomial cannot follow one, so each needs the edge of a panel.
    """
    network, coupling, period = hosts.network, hosts.network.coupling, hosts.model.period
    if not (coupling.read_states()[hosts.varying].any() or coupling.nonlinear):
        return np.empty(0)

    def responses(times: Array, nudge: Array | float = 1.0) -> Array:
        """(component, piece, point), at `times` in the second period."""
        # A few cases make a feedback that is 0 without them show the corners of its slope.
        integrals = (orbit.grid.interpolation(times.ravel() - period) @ orbit.integrals).clip(_FEW)
        integrals, pressures = integrals * nudge, np.full((times.size, network.forces), _FEW)
        factors = coupling.factors(integrals[:, network.size_kernel], lenient=True)
        values = np.hstack([coupling.forces(integrals, pressures), factors])
        return values.T.reshape(-1, *times.shape)

    # The fit's resolution is relative to the time, so it would refine without end at time 0.
    known = period + orbit.grid.edges
    pieces = with_edges(known, np.linspace(period, 2 * period, _SCANNED_PIECES + 1))
    # A formula such as max(0, S − 1.2) magnifies round-off, which must not pass for corners.
    times, nudge = gauss_points(pieces)[0], 1 + _ROUND_OFF * np.sin(1 + network.owner)
    values = responses(times)
    noise = (np.abs(responses(times, nudge) - values) + _ROUND_OFF * values).max(axis=(1, 2))
    fitted = fit(lambda times: (responses(times), noise[:, None]), pieces)
    found = hidden_breaks(fitted.edges, known) - period
    # Where a coarse grid takes a size below 0, the corner comes only from clipping it.
    before, after = (
        orbit.grid.interpolation(found + side * _BESIDE * period) @ orbit.integrals < 0
        for side in (-1, 1)
    )
    return found[(before == after)[:, network.size_kernel].all(axis=1)]


def _checked(equations: HostEquations, x: Array, error: float) -> Orbit:
    """Refuse a solution that is not a healthy population, or that the method cannot hold."""
    hosts, network, grid = equations.hosts, equations.network, equations.grid
    graph = hosts.graph
    links, coupling = network.links, network.coupling
    integrals = x[:, network.size :].copy()
    flows = equations.flows(equations.environment(integrals), integrals)
    entered = flows.any(axis=0) & graph.infected[links.target]
    if (entered := entered & ~np.append(graph.infected, False)[links.source]).any():
        names = network.system.compartments_of(links.target[entered])
        raise no_solution(f"people enter {names} even when nobody is infectious")
    # The end of a Fixed stay is an instant at which the responses give no sizes.
    ends = grid.flowing.stop + np.flatnonzero(grid.instants.flows == DEADLINE)
    integrals[ends] = grid.interpolation(grid.times[ends]) @ integrals
    sizes = integrals[:, network.size_kernel]
    occupied = sizes.max(axis=0) > 0
    if (sizes[grid.flowing].min(axis=0) < -UNDERSHOOT * sizes.max(axis=0)).any():
        raise no_solution("the search for it ended at negative numbers of people")
    died = hosts.varying & graph.breeding & ~occupied
    at_risk = links.source[graph.infected[links.target] & (links.source >= 0)]
    if died.any() and not (occupied & ~graph.infected)[at_risk].any():
        raise NoDiseaseFreeState(
            f"the hosts in {network.system.compartments_of(np.flatnonzero(died))} die out even "
            "without infection: over a period, their births do not make up for their losses. For "
            "R0 among a given number of them, name the population with at=."
        )
    coupling.factors(sizes.clip(0))
    saturated = coupling.infecting_state[list(coupling.saturated)]
    if (varying := saturated[(hosts.varying & occupied)[saturated]]).size:
        raise ValueError(
            f"saturation= reads {network.system.compartments_of(varying)}, which holds people who "
            "vary with the seasons. Saturate the whole pressure with incidence= instead."
        )
    for states, total in equations.settled(x).support.closed:
        swing = grid.mean(np.abs(sizes[:, states].sum(axis=1) / total - 1))
        if swing > _CONSTANT_TOTAL + 10 * error:
            raise no_solution("births and deaths do not balance at each moment")
    return Orbit(grid, integrals)
