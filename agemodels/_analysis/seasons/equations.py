"""The equations of the disease-free periodic solution on one time grid, and their solution.

The unknowns x are the entries to each state at each node, and the integrals that set the
environment. In that environment the entries give new integrals, and these new entries. The solution
is a fixed point of that map Φ. Extinction is one too, and so is the threshold of an Allee effect,
so Newton's method alone could end at either. Pseudo-transient continuation (Kelley and Keyes, SIAM
J. Numer. Anal. 35, 1998) takes implicit steps along dx/dτ = Φ(x) − x instead,

    (1 + σ − Φ′) δ = Φ(x) − x,

and becomes Newton's method as the *shift* σ = 1/Δτ falls to 0. So it goes where the population
would: to a solution that attracts, to extinction, or to infinity.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from agemodels._analysis.equilibria.listing import NoDiseaseFreeState, unbounded
from agemodels._analysis.seasons.grid import TimeGrid
from agemodels._analysis.seasons.hosts import Hosts, HostSupport, no_solution
from agemodels._analysis.seasons.operators import Response, Stays, acting_links
from agemodels._language.errors import check_memory
from agemodels._language.forms import Array
from agemodels._numerics.matrices import sum_by
from agemodels._numerics.tolerances import GOLDEN_SECTION

_RESIDUAL = 1e-11  # relative, and a little above the round-off of the responses
_LAST_STEP = 1e-5  # relative: the error that a Newton step of this size leaves is its square
_NUDGE = 1e-7  # relative, for differences: about the square root of the round-off
_FORCING_TERM = 1e-4  # the share of a step that GMRES may leave undone
_MOST_PRODUCTS = 20  # in GMRES. Where rates do not depend on age, it needs none
_MOST_STEPS = 300  # enough to double or halve a population across thirty decades
_MOST_IDLE_STEPS = 15  # in which the residual does not halve, and no size changes by a tenth
_FIRST_SHIFT = 1e-2  # that follows a failed Newton step: a step of a hundred generations
_MOST_FACTOR = 10.0  # by which a step changes a breeding population, lest it skip a solution
_FAR = 1e30  # a population that has changed by this factor has died out, or has no bound
UNDERSHOOT = 1e-2  # of a size's peak: how far below 0 a coarse grid may take it
_LONG_STEP = 0.1  # relative. A shorter one cannot head for extinction


class NotConverged(NoDiseaseFreeState):
    """The search failed on this grid, though it may succeed on a finer one."""


class Iterate(NamedTuple):
    """`x` and its `image` Φ(x), each (node, state + kernel), and what Φ used on the way."""

    x: Array
    image: Array
    support: HostSupport
    environment: Array
    responses: list[Response]


class HostEquations:
    """Φ on one grid. A row of x holds the rate of entry to each state, and then each integral.

    At an instant, the entries are numbers of people, and the integrals are those just before it.
    """

    def __init__(self, hosts: Hosts, grid: TimeGrid) -> None:
        self.hosts, self.grid, self.network = hosts, grid, hosts.network
        network, coupling = hosts.network, hosts.network.coupling
        self.scales, self.acting = grid.scales(hosts.model), acting_links(hosts.model, grid)
        self.sizes = network.size + network.size_kernel  # the columns of x that hold them
        self.owner = np.append(np.arange(network.size), network.owner)  # the state of each column
        kernels = [network.size_kernel, coupling.infecting_kernel, coupling.source_kernel]
        read = np.unique(np.concatenate([*kernels, coupling.denominator_kernels[1]]))
        self.fed_back = read[hosts.graph.fed_back(hosts.varying)[network.owner[read]]]
        self._stays: dict[bytes, Stays] = {}

    def solve(self, x: Array) -> Array:
        """The solution to which the guess `x` is drawn."""
        hosts, start = self.hosts, self.grid.mean(x)[self.sizes]
        breeding = hosts.graph.breeding & hosts.varying
        now, shift, last = self.settled(x), 0.0, np.zeros(x.shape)
        best, milestone, idle = np.inf, start, 0
        for _ in range(_MOST_STEPS):
            if not now.support.states.size:
                return now.image
            columns, units = self._unknowns(now)
            try:
                step = self._step(now, columns, units, shift)
                x = now.x + step
                sizes = self.grid.mean(x)[self.sizes]
                x[:, (breeding & (sizes < start / _FAR))[self.owner]] = 0.0
                following = self.settled(x)
            except (ValueError, ArithmeticError):  # The model need not be valid this far out.
                shift = max(2 * shift, _FIRST_SHIFT)
                continue
            before, after = (self._residual(at) for at in (now, following))
            length = np.abs(step[:, columns] / units).max()
            if after < _RESIDUAL and (length < _LAST_STEP or not self.fed_back.size):
                return following.image
            if (endless := breeding & (sizes > start * _FAR) & (start > 0)).any():
                raise unbounded(self.network, np.flatnonzero(endless))
            idle += 1
            if after < best / 2 or (np.abs(sizes - milestone) > milestone / 10)[breeding].any():
                best, milestone, idle = after, sizes, 0
            if idle > _MOST_IDLE_STEPS:
                break
            reversed_step = (step[:, columns] * last[:, columns] / units**2).sum() < 0
            if reversed_step and after > max(before / 2, _LAST_STEP):
                shift = max(4 * shift, _FIRST_SHIFT)
            elif after < before / 2:
                shift *= after / before / 2
            else:
                shift /= 2
            now, last = following, step
        raise NotConverged(*no_solution("the search for it did not converge").args)

    def settled(self, x: Array) -> Iterate:
        """Empty the states that nothing feeds, fill those that keep their people, and apply Φ."""
        hosts, network, grid = self.hosts, self.network, self.grid
        # At a solution, births balance deaths. Only in a closed class do they at other sizes too.
        uneven = 1 + np.sin(1 + network.owner * GOLDEN_SECTION) / 4
        for _ in range(network.size + 2):
            integrals = x[:, network.size :]
            environment = grid.mean_environment(self.environment(integrals))
            others = grid.mean_environment(self.environment(integrals * uneven))
            environment = np.where((environment > 0) & (others > 0), others, environment)
            support = hosts.support(environment, grid.mean(integrals))
            fixed = (hosts.varying & ~np.isin(np.arange(network.size), support.states))[self.owner]
            held = np.append(np.zeros(network.size), support.absorbed)
            if np.allclose(x, x := np.where(fixed, held, x), rtol=_RESIDUAL, atol=0.0):
                return self._apply(x, support)
        raise no_solution("a feedback stops its people at a size that it alone decides")

    def environment(self, integrals: Array) -> Array:
        """(node, component): what the seasons and the `integrals` (node, kernel) set."""
        return self.hosts.environment(integrals) * self.scales

    def flows(self, environment: Array, integrals: Array) -> Array:
        """(node, link), from the `environment` (node, component) and `integrals` (node, kernel)."""
        return self.network.links.flows(environment, integrals) * self.acting

    def _apply(self, x: Array, support: HostSupport) -> Iterate:
        network, grid, links = self.network, self.grid, self.network.links
        if (key := support.states.tobytes()) not in self._stays:
            kernels = np.flatnonzero(np.isin(network.owner, support.states))
            self._stays[key] = Stays(self.hosts.model, grid, support.states, kernels)
        image = x.copy()
        entries, integrals = np.split(image, [network.size], axis=1)
        responses = self._stays[key].at(environment := self.environment(integrals))
        for state, kernels, matrices in responses:
            integrals[:, kernels] = (matrices @ (x[:, state] * grid.weights) / grid.weights).T
        flows = self.flows(environment, integrals)
        entries[:, support.states] = sum_by(links.target, flows, network.size)[:, support.states]
        for states, total in support.closed:
            # A closed set has a solution of every size. This term is 0 only for the right one.
            lack = total - grid.mean(image)[self.sizes[states]].sum()
            entries[grid.flowing, states[0]] += lack * self._turnover(states, responses)
        return Iterate(x, image, support, environment, responses)

    def _turnover(self, states: np.ndarray, responses: list[Response]) -> float:
        """1 over the time that one stay in each of the `states` takes."""
        grid = self.grid
        stays = (r.matrices[0][grid.flowing, grid.flowing] for r in responses if r.entry in states)
        return grid.period / sum(stay.sum(axis=0) @ grid.weights[grid.flowing] for stay in stays)

    def _unknowns(self, at: Iterate) -> tuple[np.ndarray, Array]:
        """The columns of x that are solved for, and a typical value (node, column) in each.

        The integrals come first. In a fixed environment, the equations for the entries of a
        breeding population are singular at the solution, so they cannot be eliminated first.
        """
        network, grid, states = self.network, self.grid, at.support.states
        kernels = self.fed_back[np.isin(network.owner[self.fed_back], states)]
        columns = np.append(network.size + kernels, states)
        spans = np.ones((grid.size, len(columns)))
        spans[grid.flowing.stop :, len(kernels) :] = grid.period  # people, and not a rate
        levels = np.abs([at.x[:, columns], at.image[:, columns]] / spans).max(axis=(0, 1))
        return columns, spans * np.where(levels > 0, levels, 1.0)

    def _residual(self, at: Iterate) -> float:
        columns, units = self._unknowns(at)
        return float(np.abs((at.image - at.x)[:, columns] / units).max(initial=0.0))

    def _step(self, at: Iterate, columns: np.ndarray, units: Array, shift: float) -> Array:
        """δ, shaped like x. It is an `ArithmeticError` if the `shift` is too small."""
        blocks = {key: block / (1 + shift) for key, block in self._jacobian(at, columns).items()}
        system = _BlockSystem(blocks, len(columns), self.grid.size)

        def solved(change: Array) -> Array:
            return system.solve(change[:, columns].T).T / (1 + shift) / units

        def spread(relative: Array) -> Array:
            change = np.zeros(at.x.shape)
            change[:, columns] = relative.reshape(units.shape) * units
            return change

        def product(relative: Array) -> Array:
            nudge = _NUDGE / (np.abs(relative).max() or 1.0)
            change = spread(relative)
            slope = (self._apply(at.x + nudge * change, at.support).image - at.image) / nudge
            return solved((1 + shift) * change - slope).ravel()

        relative = solved(at.image - at.x).ravel()
        length = np.abs(relative).max()
        # A determinant is negative if a disturbance grows by more than the shift. The step would
        # then run backwards in time. In identical groups such signs cancel, but not pivot by pivot.
        if system.signs.prod() < 0 or (length > _LONG_STEP and system.signs.min() < 0):
            raise ArithmeticError
        if self.fed_back.size and length > _RESIDUAL:
            operator = LinearOperator((units.size, units.size), product, dtype=float)
            limits = {"rtol": _FORCING_TERM, "restart": _MOST_PRODUCTS, "maxiter": 1}
            relative = gmres(operator, relative, relative, **limits)[0]
        step = spread(relative)
        return self._limited(at, step, columns, units)

    def _limited(self, at: Iterate, step: Array, columns: np.ndarray, units: Array) -> Array:
        """Complete a step with the integrals that follow from it, and shorten it if need be."""
        grid, weights = self.grid, self.grid.weights
        if not (grid.mean((at.x + step)[:, columns] / units) > -UNDERSHOOT).all():
            raise ArithmeticError
        if np.abs(step[:, columns] / units).max() > UNDERSHOOT:
            # A linear step overshoots in a trough, and a negative population would grow from there.
            bred = columns[self.hosts.graph.breeding[self.owner[columns]]]
            lowest = np.abs(at.x[:, bred]) / _MOST_FACTOR
            step[:, bred] = np.maximum(step[:, bred], lowest - at.x[:, bred])
        for state, kernels, matrices in at.responses:
            others = ~np.isin(own := self.network.size + kernels, columns)
            integrals = matrices[others] @ ((at.x + step)[:, state] * weights) / weights
            step[:, own[others]] = integrals.T - at.x[:, own[others]]
        # Both the size and the entries of each breeding state count.
        breeding = np.flatnonzero(self.hosts.graph.breeding)
        held, changes = (weights @ y[:, [*breeding, *self.sizes[breeding]]] for y in (at.x, step))
        growth = changes[held > 0] / held[held > 0]
        rise, fall = growth.max(initial=0.0), -growth.min(initial=0.0)
        return step / max(1.0, rise / (_MOST_FACTOR - 1), fall / (1 - 1 / _MOST_FACTOR))

    def _jacobian(self, at: Iterate, columns: np.ndarray) -> dict[tuple[int, int], Array]:
        """The blocks (node, node) of Φ′, by their places in `columns`.

        Those whom a rise in a hazard takes are counted as negative entries. That is exact where
        age does not matter, and elsewhere it makes a good preconditioner.
        """
        network, grid, links = self.network, self.grid, self.network.links
        place = {column: k for k, column in enumerate(columns.tolist())}
        integrals = at.image[:, network.size :]
        slopes = {  # (node, component)
            k: self._environment_slopes(at, column)
            for column, k in place.items()
            if column >= network.size
        }
        blocks: dict[tuple[int, int], Array] = {}

        def add(column: int, k: int, block: Array) -> None:
            blocks[place[column], k] = blocks.get((place[column], k), 0.0) + block

        gains = self.flows(at.environment, np.ones(integrals.shape))
        inward = np.isin(links.target, at.support.states)
        for state, kernels, matrices in at.responses:
            entering: dict[int, Array] = {place[state]: np.ones(grid.size)}
            for k, slope in slopes.items():
                taken = sum(
                    slope[:, component]
                    * flux.coefficient
                    * integrals[:, network.kernel(state, flux.rate)]
                    for flux, component in network.modulation
                    if component >= 0 and flux.source == state and flux.moves_people
                )
                if np.any(taken):
                    entering[k] = np.negative(taken)
            for kernel, matrix in zip(kernels.tolist(), matrices, strict=True):
                for k, entrants in entering.items():
                    change = matrix * (entrants * grid.weights) / grid.weights[:, None]
                    if network.size + kernel in place:
                        add(network.size + kernel, k, change)
                    for link in np.flatnonzero(inward & (links.kernel == kernel)):
                        add(links.target[link], k, gains[:, link, None] * change)
                    for states, _ in at.support.closed:
                        if kernel in network.first[states]:
                            lack = -grid.mean(change) * self._turnover(states, at.responses)
                            add(states[0], k, np.outer(~grid.instant, lack))
        for k, slope in slopes.items():
            flows = self.flows(slope, integrals) * (inward & (links.component >= 0))
            arrivals = sum_by(links.target, flows, network.size)
            for state in np.flatnonzero(arrivals.any(axis=0)).tolist():
                add(state, k, np.diag(arrivals[:, state]))
        return blocks

    def _environment_slopes(self, at: Iterate, column: int) -> Array:
        """(node, component): the environment's derivatives by one integral at the same node."""
        nudged = at.x.copy()
        nudged[:, column] += (nudge := _NUDGE * (np.abs(at.x[:, column]).max() or 1.0))
        return (self.environment(nudged[:, self.network.size :]) - at.environment) / nudge


class _BlockSystem:
    """x − P x = b for x (count, size), given the `blocks` (size, size) of P by (to, from).

    Block elimination keeps the work to the pairs of states that a route joins.

    Attributes
    ----------
    signs : (count,)
        That of the determinant of each pivot.
    """

    def __init__(self, blocks: dict[tuple[int, int], Array], count: int, size: int) -> None:
        blocks, self.signs = dict(blocks), np.ones(count)
        self._inverses: dict[int, np.ndarray] = {}
        for k in range(count):
            if (k, k) in blocks:
                pivot = np.eye(size) - blocks.pop((k, k))
                self.signs[k], self._inverses[k] = np.linalg.slogdet(pivot)[0], np.linalg.inv(pivot)
            later = [j for j in range(k + 1, count) if (k, j) in blocks]
            for i in (i for i in range(k + 1, count) if (i, k) in blocks):
                if k in self._inverses:
                    blocks[i, k] = blocks[i, k] @ self._inverses[k]
                for j in later:
                    blocks[i, j] = blocks.get((i, j), 0.0) + blocks[i, k] @ blocks[k, j]
            needed = 8.0 * len(blocks) * size**2
            check_memory(needed, "the seasons of this model", "Use fewer groups.")
        self._rows = [[(j, b) for (i, j), b in blocks.items() if i == k] for k in range(count)]

    def solve(self, sides: Array) -> Array:
        """x, for the right-hand `sides` b (count, size)."""
        x = sides.copy()
        for k, row in enumerate(self._rows):
            x[k] += sum(block @ x[j] for j, block in row if j < k)
        for k in reversed(range(len(x))):
            x[k] += sum(block @ x[j] for j, block in self._rows[k] if j > k)
            x[k] = self._inverses[k] @ x[k] if k in self._inverses else x[k]
        return x
