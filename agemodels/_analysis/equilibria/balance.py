"""The equations of an equilibrium: the steady state in an environment, and the one that it sets.

In a fixed environment the entries solve the linear system b = recruitment + T b. What is left to
find is a fixed point. Its unknowns are the logarithms of

- the *forces* of infection that act;
- the *births* of each population that renews itself. The linear system cannot fix their scale, so
  they take the place of those states' equations;
- the *sizes* that feedbacks read.

Arrays of unknowns are (trial, row, unknown). The later rows of a trial are copies of the first,
each nudged a little for a Jacobian.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agemodels._analysis.equilibria.closed import (
    CONSERVED,
    People,
    Placement,
    integrals_of_the_old,
    is_closed_class,
    needs_population,
    place_people,
)
from agemodels._analysis.network import Network
from agemodels._language.flows import Total
from agemodels._language.forms import Array
from agemodels._numerics.graphs import closure, component_labels, reached, strong_components
from agemodels._numerics.matrices import solve_each, spectral_radius, sum_by, with_one
from agemodels._numerics.progress import tick
from agemodels._numerics.tolerances import ENDLESS, FOREVER, TINY

NOBODY = -math.log(ENDLESS)
"""The logarithm that stands for 0."""
SOMEBODY = NOBODY + 5
"""A logarithm below this is `NOBODY`, nudged."""

_UNROUND = 0.7319  # keeps a trial force from balancing the births by chance
_TRIAL_FORCES = np.array([1e-9, 1.0, 1e9])  # nearly none, a usual one, and an overwhelming one
_TRIAL_SIZES = np.array([1e-2, 1.0, 1e5])  # of a population, to see if births replace its deaths
_NEARLY_REPLACED = 1 - 1e-6  # under an overwhelming force, which is not quite infinite
_NEGATIVE_ENTRY = -1e-12  # as a share of the largest. A lower one is no round-off
_MOST_ENTRIES = 4_000_000  # of the matrices that are solved at once
_IMMUNE = 1e-30  # a mean susceptibility below this gives no unit of force
_ONE_BLOCK = 16  # states that are not worth solving for in parts


class Support(NamedTuple):
    """Masks of the `occupied` states, the components `acting`, and those that need no seed to."""

    occupied: np.ndarray
    acting: np.ndarray
    background: np.ndarray


class _Blocks(NamedTuple):
    """The linear system falls into blocks, such as one a group. Those of one size are stacked.

    All their matrices lie end to end in one flat array of `length` entries.
    """

    stacks: list[np.ndarray]  # the states, as (block, place)
    terms: np.ndarray  # the transitions that enter the matrices
    row: np.ndarray  # (state,): where its row starts
    column: np.ndarray  # (state,): its place in a row
    length: int


class Balance:
    """The equations for one support. `people` fix the size of a closed population.

    `like` is the same support at a nearby value of a parameter, whose unknowns are kept.

    Attributes
    ----------
    unknown_forces, unknown_births, unknown_sizes : masks
        Of the components, of the states, and of the states again.
    closed : list of arrays of states
        The closed classes.
    placed : Placement
    replaced : list of (mask of states, total)
        The populations in which an inflow, by its feedback, just replaces the deaths.
    growing : array of states
        Some that are fed and that nobody leaves. If there are any, there is no steady state.
    """

    def __init__(
        self, network: Network, support: Support, people: People | None, like: Balance | None = None
    ) -> None:
        self.network, self.support, self.people = network, support, people
        forces, has_feedback = network.forces, bool(network.system.factors)
        self.unknown_forces = support.acting & (np.arange(network.components) < forces)
        # One environment of this support. Which flows run is the same in all of them.
        self._typical = network.without_infection(network.coupling.typical_factors())
        if self.unknown_forces.any():
            self._typical[:forces] = _UNROUND * self.force_units
        self._typical *= support.acting
        self.closed: list[np.ndarray] = []
        self.growing, self.placed = np.empty(0, dtype=int), Placement.nobody(network.size)
        self.unknown_births = np.zeros(network.size, dtype=bool)
        self._classify()
        self.unknown_sizes = support.occupied & has_feedback
        if like is not None:  # Along a branch, a feedback may come to read any size.
            self.unknown_births = like.unknown_births
        elif has_feedback:
            self.unknown_sizes &= network.coupling.read_states()
        self.replaced: list[tuple[np.ndarray, float]] = []
        if self.unknown_sizes.any() and not self.unknown_births.any():
            self._find_replacement_births()
        if self.replaced and network.system.quantities:  # Its total needs the sizes behind them.
            self.unknown_sizes = support.occupied

    def _classify(self) -> None:
        """Find the closed classes of T, and the populations that renew themselves."""
        network, links, occupied = self.network, self.network.links, self.support.occupied
        lifetimes = network.lifetimes(self._typical)
        matrix = network.transition_matrix(self._typical, lifetimes)
        absorbing = network.mean_stays(lifetimes) > ENDLESS
        may_stay = absorbing.any() or (self.people is not None and bool(network.aged_clocks))
        if not (may_stay or links.producing.any() or matrix.sum(axis=0).max() > 1 - CONSERVED):
            return
        edges, recruited = np.nonzero(matrix.T > 0), np.zeros(network.size, dtype=bool)
        inflows = (links.source < 0) & (with_one(self._typical)[links.component] > 0)
        recruited[links.target[inflows]] = True
        fed = reached(recruited, *edges)
        visited = reached(occupied | self.people.may_visit(), *edges) if self.people else occupied
        births, transitions = np.zeros(matrix.shape, dtype=bool), network.transitions
        producing = links.producing[transitions.link]
        births[transitions.target[producing], transitions.source[producing]] = True
        for states in strong_components(matrix > 0):
            if not visited[states].any() or not matrix[np.ix_(states, states)].any():
                continue
            if not is_closed_class(matrix, states):
                born = states[births[np.ix_(states, states)].any(axis=1) & occupied[states]]
                free = network.system.factors or not fed[states].any()
                self.unknown_births[born] = born.size > 0 and bool(free or self._may_grow(states))
            elif fed[states].any():
                self.growing = states
            elif self.people is not None:
                self.closed.append(states)
        if self.people is not None and (self.closed or may_stay):
            renewing = self.unknown_births
            self.placed = place_people(network, self.people, self._typical, self.closed, renewing)

    def _may_grow(self, states: np.ndarray) -> bool:
        """Whether births outrun losses under some force of infection."""
        trials = self._typical * _TRIAL_FORCES[:, None]
        matrices = map(self.network.transition_matrix, trials, self.network.lifetimes(trials))
        return any(spectral_radius(m[np.ix_(states, states)]) > _NEARLY_REPLACED for m in matrices)

    def _find_replacement_births(self) -> None:
        """Find the populations whose steady size is whatever size their inflow's feedback reads."""
        network, links, trials = self.network, self.network.links, len(_TRIAL_SIZES)
        if not np.any((links.source < 0) & (links.component >= 0)):
            return
        sizes = np.exp(np.random.default_rng(0).normal(size=(trials, network.size)))
        sizes *= self.support.occupied * _TRIAL_SIZES[:, None]
        for state, fluxes in network.system.feeding.items():  # Each quantity suits its sources.
            is_total = isinstance(network.system.flows[fluxes[0].flow], Total)
            weights = [flux.coefficient if is_total else 1.0 for flux in fluxes]
            sizes[:, state] = sizes[:, [flux.source for flux in fluxes]] @ weights
        environment = np.tile(self._typical, (trials, 1, 1))
        environment[:, 0, network.forces :] = network.coupling.factors(sizes, lenient=True)
        integrals = self.steady_state(environment, np.empty((trials, 1, 0)))[2]
        gained = (integrals[:, 0, network.size_kernel] - sizes) * network.system.holds_people
        labels = self._exchanging(np.ones(network.size, dtype=bool))
        for part in [*(labels == label for label in np.unique(labels)), labels >= 0]:
            counted_already = part.all() and self.replaced
            if np.all(np.abs(gained @ part) < CONSERVED * (sizes @ part)) and not counted_already:
                if self.people is None:
                    names = network.system.compartments_of(np.flatnonzero(part))
                    raise needs_population(f"no births in {names} beyond replacement")
                self.replaced.append((part, float(self.people.sizes @ part)))

    @cached_property
    def force_units(self) -> Array:
        """(infection,): the force whose hazard is the model's slowest turnover."""
        network, coupling = self.network, self.network.coupling
        integrals = network.integrals(network.undisturbed, np.ones(network.size))
        sizes = np.maximum(integrals[network.first[coupling.source]], TINY)
        susceptibility = coupling.susceptibles(integrals) / sizes
        for clock in network.shared:  # A band of ages feels its force in full.
            for own, peak in zip(clock.survival.exits, clock.survival.peak_hazards, strict=True):
                if own.component >= 0 and (k := clock.components[own.component]) < network.forces:
                    susceptibility[k] = peak
        return network.rates[0] / np.where(susceptibility > _IMMUNE, susceptibility, 1.0)

    def _exchanging(self, among: np.ndarray) -> np.ndarray:
        """(state,): a label, the same for those of the mask `among` that exchange people."""
        network, pattern = self.network, np.zeros((self.network.size,) * 2, dtype=bool)
        pattern[network.transitions.target, network.transitions.source] = True
        for clock in network.shared:
            pattern[clock.states[0], clock.states] = True
        return component_labels((pattern | pattern.T) & among & among[:, None])

    @cached_property
    def _blocks(self) -> _Blocks:
        network = self.network
        solved = self.support.occupied | self.placed.kept | self.placed.trickled
        states = np.flatnonzero(solved)
        if self.placed.trickled.any() or self.placed.old.any():
            # Downstream first, or pivoting would mix the round-off of the others into a trickle.
            matrix = network.transition_matrix(self._typical, network.lifetimes(self._typical))
            states = states[np.argsort(-closure(matrix > 0).sum(axis=1)[states])]
        labels = self._exchanging(solved)[states] if len(states) > _ONE_BLOCK else 0 * states
        order = np.argsort(labels, kind="stable")
        states, sizes = states[order], np.bincount(labels)[labels[order]]
        stacks = [states[sizes == size].reshape(-1, size) for size in np.unique(sizes)]
        (row, column), length = np.zeros((2, network.size), dtype=int), 0
        for stack in stacks:
            column[stack] = np.arange(stack.shape[1])
            row[stack] = length + stack.shape[1] * np.arange(stack.size).reshape(stack.shape)
            length += stack.size * stack.shape[1]
        balanced = solved & ~self.unknown_births  # The others have an equation of their own.
        balanced[[states[0] for states in self.closed]] = False
        target, source = network.transitions[:2]
        terms = np.flatnonzero(balanced[target] & solved[source])
        return _Blocks(stacks, terms, row, column, length)

    def steady_state(self, environment: Array, births: Array) -> tuple[Array, Array, Array]:
        """The entries, lifetimes and integrals, each (trial, row, ...). NaN if there is none.

        One matrix serves all rows of a trial. The first row is solved with it exactly. The others
        take one step of iterative refinement from there, which is right to first order in the
        nudge.
        """
        network = self.network
        lifetimes = network.lifetimes(environment)
        stays = network.mean_stays(lifetimes) if self.closed else lifetimes
        matrices = self._matrices(environment[:, 0], lifetimes[:, 0], stays[:, 0])
        old = integrals_of_the_old(network, environment, self.placed.old / FOREVER)

        def refined(entries: Array, rows: slice) -> Array:
            integrals = network.integrals(lifetimes[:, rows], entries) + old[:, rows]
            arrivals = network.arrivals(environment[:, rows], integrals)
            defect = self.placed.supply + arrivals - entries
            defect[..., self.unknown_births] = births[:, rows] - entries[..., self.unknown_births]
            for states in self.closed:
                total = (stays[:, rows][..., states] * entries[..., states]).sum(axis=-1)
                defect[..., states[0]] = self.placed.supply[states[0]] - total
            return entries + self._solve(matrices, defect)

        entries = refined(np.zeros((len(environment), 1, network.size)), slice(1))
        if environment.shape[1] > 1:
            entries = refined(entries, slice(None))
        negative = ~(entries.min(axis=-1) >= _NEGATIVE_ENTRY * entries.max(axis=-1))
        entries = np.maximum(entries, 0.0)
        entries[negative] = np.nan
        return entries, lifetimes, network.integrals(lifetimes, entries) + old

    def _matrices(self, environment: Array, lifetimes: Array, stays: Array) -> Array:
        """(trial, entry): 1 − T, laid out as `_Blocks` says. The arguments are (trial, ...)."""
        stacks, terms, row, column, length = self._blocks
        target, source, lifetime, component, gain, _ = (a[terms] for a in self.network.transitions)
        values = lifetimes[:, lifetime] * with_one(environment)[:, component] * gain
        matrices = -sum_by(row[target] + column[source], values, length)
        for stack in stacks:
            matrices[:, row[stack] + column[stack]] += 1.0
        for states in self.closed:  # Its first equation says what the class holds: Σ stay · entry.
            if self.placed.kept[states[0]] or self.support.occupied[states].all():
                matrices[:, row[states[0]] + column[states]] = stays[:, states]
        return matrices

    def _solve(self, matrices: Array, sides: Array) -> Array:
        """Solve those systems for `sides` (trial, row, state). States in no block get 0."""
        solution = np.zeros(sides.shape)
        for stack in self._blocks.stacks:
            start, (blocks, size) = self._blocks.row[stack[0, 0]], stack.shape
            own = matrices[:, start : start + blocks * size**2].reshape(-1, blocks, size, size)
            solved = solve_each(own, sides[..., stack].transpose(0, 2, 3, 1))
            solution[..., stack] = solved.transpose(0, 3, 1, 2)
        return solution

    def typical_integrals(self) -> Array:
        """(kernel,): the integrals in some environment of this support."""
        births = np.ones((1, 1, self.unknown_births.sum()))
        return self.steady_state(self._typical[None, None], births)[2][0, 0]

    @cached_property
    def counts(self) -> tuple[int, int, int]:
        """How many unknowns are forces, births and sizes."""
        masks = self.unknown_forces, self.unknown_births, self.unknown_sizes
        forces, births, sizes = (int(mask.sum()) for mask in masks)
        return forces, births, sizes

    @cached_property
    def may_vanish(self) -> np.ndarray:
        """(unknown,): those that a feedback can make 0, which is then written as `NOBODY`."""
        with_feedback = self.network.coupling.factor_of >= 0
        forces = with_feedback[self.unknown_forces[: self.network.forces]]
        return np.concatenate([forces, np.repeat([False, True], self.counts[1:])])

    def unpack(self, logs: Array) -> tuple[Array, Array]:
        """The environment (..., component) and the births that `logs` (..., unknown) stand for."""
        network, (forces, births, _) = self.network, self.counts
        values, environment = np.exp(logs), np.zeros((*logs.shape[:-1], network.components))
        if network.system.factors:
            values[(logs < SOMEBODY) & self.may_vanish] = 0.0
            sizes = np.zeros((*logs.shape[:-1], network.size))
            sizes[..., self.unknown_sizes] = values[..., forces + births :]
            for part, total in self.replaced:
                present = sizes @ (part & network.system.holds_people)
                sizes[..., part] *= total / np.maximum(present, 1 / FOREVER)[..., None]
            environment[..., network.forces :] = network.coupling.factors(sizes, lenient=True)
        environment[..., self.unknown_forces] = values[..., :forces]
        return environment, values[..., forces : forces + births]

    def pack(self, environment: Array, entries: Array, sizes: Array) -> Array:
        """(..., unknown): the logarithms that stand for a state."""
        parts = (
            environment[..., self.unknown_forces],
            entries[..., self.unknown_births],
            sizes[..., self.unknown_sizes],
        )
        floor = np.where(self.may_vanish, 1 / ENDLESS, TINY)
        return np.log(np.concatenate(parts, axis=-1).clip(floor, ENDLESS))

    def residual(self, logs: Array) -> Array:
        """The unknowns that `logs` lead to, less `logs`. It is 0 at an equilibrium."""
        if len(logs) > 1 and len(logs) * self._blocks.length > _MOST_ENTRIES:
            return np.concatenate([self.residual(half) for half in np.array_split(logs, 2)])
        tick()
        network, coupling = self.network, self.network.coupling
        with np.errstate(all="ignore"):
            environment, births = self.unpack(logs)
            entries, _, integrals = self.steady_state(environment, births)
            failed = ~np.isfinite(integrals.sum(axis=-1))
            entries[failed], integrals[failed] = 0.0, 0.0
            infectiousness = coupling.infectiousness(environment, entries, integrals)
            factors = environment[..., network.forces :]
            exerted = coupling.environment(integrals, infectiousness, factors)
            born = network.arrivals(environment, integrals) if births.size else entries
            residual = self.pack(exerted, born, integrals[..., network.size_kernel]) - logs
        residual[failed] = np.nan
        return residual
