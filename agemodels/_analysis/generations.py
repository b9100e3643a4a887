"""R0, the next-generation matrix and the growth rate: the `Linearisation`, among the infected.

While infection is rare, the entries to the infected states obey a linear renewal equation with
kernels F(a), for the flows that start a generation, and P(a), for all others. With a hat for the
Laplace transform, the next-generation matrix is F̂(0) (1 − P̂(0))⁻¹, and the growth rate is the real
z at which F̂(z) + P̂(z) has spectral radius 1 (Diekmann, Heesterbeek and Metz, J. Math. Biol. 28,
1990).

Cases who keep their age do not enter at age 0. Each link that brings them is one more *type* of
entrant, spread over the ages of those whom it takes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import optimize

from agemodels._analysis.age_structure import Clock
from agemodels._analysis.linearisation import Linearisation
from agemodels._analysis.spectrum.characteristic import CharacteristicMatrix, MatrixBuilder
from agemodels._analysis.survival.transfer import Source, Transfer, entrant
from agemodels._language.errors import warn_of_accuracy
from agemodels._language.forms import Array
from agemodels._numerics.graphs import strong_components
from agemodels._numerics.matrices import fundamental_matrix, spectral_radius, sum_by, with_one
from agemodels._numerics.tolerances import DEEPEST_HAZARD, ENDLESS, FOREVER, TINY
from agemodels._system.rates import as_hazard

NO_GROWTH_ROOT = (
    "the characteristic equation has no root where its integrals converge, so the longest stays "
    "set the decline. The growth rate returned is an upper bound."
)

_LARGEST_EXPONENT = 600.0  # of e^(−za), safely short of overflow
_BESIDE_ABSCISSA = 1e-14  # relatively. No root is sought nearer to where the integrals diverge
_SLOWEST = 1e-6  # of the fastest turnover: the scale by which to judge an abscissa of 0


class InfiniteR0(ValueError):
    """One case causes others without end."""


class Invasion:
    """The linear model of a rare infection.

    The types are all states, and then the `aged_links`, by which cases keep their age.

    Attributes
    ----------
    states : (type,)
        The state that each type enters.
    new, onward : (type, kernel)
        The arrivals for each unit of an integral that do, and that do not, start a generation.
    infected : (state,)
        A mask of the states that are followed.
    """

    def __init__(self, linear: Linearisation) -> None:
        network = self.network = linear.network
        network.roles.require_generations()
        self.linear, links = linear, network.links
        self.aged_links, self.states = np.empty(0, dtype=int), np.arange(network.size)
        if network.shared:
            driven = (links.component >= 0) & (linear.exposure > 0)
            self.aged_links = np.flatnonzero(links.inner & driven)
            self.states = np.append(self.states, links.target[self.aged_links])
        self.new, self.onward = self.arrivals(linear, linear.sensitivity())
        self.infected = np.zeros(network.size, dtype=bool)
        self.infected[network.roles.infected] = True
        if network.system.factors or linear.environment.any():
            self._follow_hidden_routes()

    def arrivals(self, linear: Linearisation, sensitivity: Array) -> tuple[Array, Array]:
        """`new` and `onward` under any linearisation, such as that of one season."""
        links, aged = self.network.links, self.aged_links
        new, onward = (
            linear.direct(chosen) + linear.indirect(chosen) @ sensitivity
            for chosen in (~links.inner & links.new, ~links.inner & ~links.new)
        )
        if not aged.size:
            return new, onward
        arriving = linear.exposure[aged, None] * sensitivity[links.component[aged]]
        starts = links.new[aged, None]
        return np.vstack([new, arriving * starts]), np.vstack([onward, arriving * ~starts])

    def _follow_hidden_routes(self) -> None:
        """Add the empty states that the environment puts on a cycle, and the diagram does not."""
        network, links = self.network, self.network.links
        free = self.infected | ~np.logical_or(self.linear.sizes > 0, self.linear.fed)
        # Extinct hosts would grow back by their own births, which is no spread of cases.
        free[network.roles.self_renewing] = False
        if (free == self.infected).all():
            return
        new, onward = (
            sum_by(self.states, self.by_state(part.clip(0)).T, network.size).T > 0
            for part in (self.new, self.onward)
        )
        inner = links.inner & (with_one(self.linear.arriving)[links.component] > 0)
        for pattern, chosen in ((new, inner & links.new), (onward, inner)):
            pattern[links.target[chosen], links.source[chosen]] = True
        for states in strong_components((new | onward) & free & free[:, None]):
            renews = free[states[0]] and new[np.ix_(states, states)].any()
            self.infected[states] |= renews or self.infected[states].any()

    def by_state(self, arrivals: Array) -> Array:
        """Add up the kernels of each state, along the last axis."""
        return np.add.reduceat(arrivals, self.network.size_kernel, axis=-1)

    @cached_property
    def lifetimes(self) -> Array:
        """(kernel,): the lifetime integrals of the states that share no clock."""
        return self.network.lifetimes(self.linear.environment)[: self.network.kernel_count]

    def types_on(self, clock: Clock, followed: np.ndarray) -> np.ndarray:
        """The types that enter those states of a clock which the mask `followed` selects."""
        return np.flatnonzero(np.isin(self.states, clock.states) & followed[self.states])

    def transfer(self, clock: Clock, followed: np.ndarray, types: np.ndarray) -> Transfer:
        """The response of a shared clock to one entrant of each of some `types`."""
        network, linear, links = self.network, self.linear, self.network.links
        sources = []
        for column, kind in enumerate(types):
            member = int(clock.states.searchsorted(self.states[kind]))
            source = entrant(column, member, len(clock.states))
            if kind >= network.size:
                link = self.aged_links[kind - network.size]
                flux = network.system.fluxes[links.flux[link]]
                one_in_all = links.gain[link] / linear.exposure[link] / flux.coefficient
                profile = linear.profile(flux.source)
                source = Source(column, profile, as_hazard(flux.rate), source.change * one_in_all)
            sources.append(source)
        return linear.transfer(clock, followed[clock.states], sources, len(types))

    def _lifetimes_on(self, clock: Clock, types: np.ndarray, kernels: np.ndarray) -> Array:
        """(kernel, type): the lifetime integrals on a shared clock, for a mask of its kernels."""
        survival, followed = clock.survival, self.infected[clock.states]
        leaving = self.linear.environment[clock.components]
        arriving = self.linear.arriving[clock.components]
        returns = survival.pattern(leaving)[followed][:, ~followed].any()
        if returns or types.max() >= self.network.size or (leaving != arriving).any():
            return self.transfer(clock, self.infected, types).lifetimes(kernels)
        # Plain entrants, who never come back once they are not followed, need only the survival.
        lifetimes = survival.lifetimes(leaving[None])[0] * followed[survival.kernel_member, None]
        return lifetimes[kernels][:, clock.states.searchsorted(types)]

    def offspring(self) -> Array:
        """(type, type): all that an infected entrant adds to the next generation."""
        network, followed = self.network, self.infected[self.states]
        gains = np.array([self.new, self.onward * followed[:, None]])
        entries = self.by_state(gains * self.lifetimes) * self.infected  # F̂(0) and P̂(0)
        if network.shared:
            self._refuse_inner_generations()
            entries = np.pad(entries, ((0, 0), (0, 0), (0, len(self.aged_links))))
        for clock in network.shared:
            if (types := self.types_on(clock, self.infected)).size:
                own = gains[:, :, clock.kernels]
                used = np.count_nonzero(own, axis=(0, 1)) > 0
                entries[:, :, types] = own[:, :, used] @ self._lifetimes_on(clock, types, used)
        names = network.system.compartments_of
        if entries.max() > ENDLESS:
            raise InfiniteR0(
                f"R0 is infinite: a stay in {names(self.states[np.nonzero(entries > ENDLESS)[2]])} "
                "causes new cases without end. Give it a way out, or an infectivity that fades "
                "with age."
            )
        (new, onward), chosen = entries, np.flatnonzero(followed)
        if (visits := fundamental_matrix(onward.take(chosen, 0).take(chosen, 1))) is None:
            raise InfiniteR0(
                f"R0 is infinite: a generation never ends in {names(self.states[chosen])}. "
                "Give it a way out, or mark the flow that renews it with new_generation=True."
            )
        new[:, chosen] = new.take(chosen, 1) @ visits
        return np.maximum(new, 0.0)

    def _refuse_inner_generations(self) -> None:
        system, links = self.network.system, self.network.links
        acting = links.inner & links.new & (with_one(self.linear.arriving)[links.component] > 0)
        for f in links.flux[acting & self.infected[links.source] & self.infected[links.target]]:
            raise ValueError(
                f"{system.names[system.fluxes[f].flow]} keeps the age of people who are infected "
                "already and also starts a generation, so the types of case are not finite in "
                "number. Use growth_rate(), or drop new_generation or keep_age from that flow."
            )

    def r0(self) -> float:
        """The spectral radius of the next-generation matrix."""
        return spectral_radius(self.next_generation())

    def next_generation(self) -> Array:
        """The matrix between the states in which a generation starts.

        Where several types share a state, they are mixed as they are in the long run, which keeps
        the spectral radius.
        """
        offspring, births, size = self.offspring(), self.network.roles.births, self.network.size
        if self.aged_links.size:
            mix = np.ones(len(offspring))
            for types in strong_components(offspring > 0):
                values, vectors = np.linalg.eig(offspring[np.ix_(types, types)])
                mix[types] = np.abs(vectors[:, values.real.argmax()]) if values.any() else 0.0
            # Types that have no long run are mixed as they are born, or failing that evenly.
            born = offspring.sum(axis=1) + self.new.any(axis=1) / FOREVER + TINY
            mix = np.where(sum_by(self.states, mix, size)[self.states] > 0, mix, born)
            mix /= sum_by(self.states, mix, size)[self.states]
            offspring = sum_by(self.states, sum_by(self.states, offspring * mix, size).T, size).T
        return offspring.take(births, 0).take(births, 1)

    def matrix(self) -> CharacteristicMatrix:
        """The characteristic matrix of the infected states. M(z) is 1 − F̂(z) − P̂(z)."""
        network, followed = self.network, self.infected.copy()
        followed[network.roles.births] |= not followed.any()
        types = np.flatnonzero(followed[self.states])
        place, gains = np.cumsum(followed[self.states]) - 1, (self.new + self.onward)[types]
        builder = MatrixBuilder(self.linear, self.states[types].tolist(), gains)
        for state in np.flatnonzero(followed & ~network.on_shared).tolist():
            builder.add_state(state, place[state])
        for clock in network.shared:
            if (own := self.types_on(clock, followed)).size:
                builder.add_clock(clock, self.transfer(clock, followed, own), place[own])
        return builder.matrix()

    def growth_rate(self) -> float:
        """The largest rate at which any strong component of the infected states grows."""
        network, matrix = self.network, self.matrix()
        fast = network.turnover(self.linear.environment[network.forces :])[1]
        blocks = matrix.blocks()
        rates = [_rate_of_block(block, fast) for block in blocks]
        cycling = {s for b in blocks if b.delays or b.dynamic.any() for s in b.states.tolist()}
        for transfer, _, columns in matrix.delays:  # Elsewhere, people just leave.
            endless = transfer.survival.last_age > transfer.survival.end
            if endless and cycling.isdisjoint(matrix.states[columns].tolist()):
                rates.append((min(transfer.real_abscissa, 0.0), False))
        rate, certain = max(rates)
        if not certain:
            warn_of_accuracy(NO_GROWTH_ROOT)
        return rate


def _rate_of_block(block: CharacteristicMatrix, scale: float) -> tuple[float, bool]:
    """The growth rate of an irreducible block, and whether it is more than a bound."""
    own = np.diag(block.constant)
    pole = float(-own[block.dynamic].min(initial=math.inf))
    if not block.delays and len(own) == 1:
        return pole, True

    def log_spectral_radius(z: float) -> float:
        diagonal = np.where(block.dynamic, z + own, 1.0)
        with np.errstate(all="ignore"):
            kernel = np.eye(len(own)) - block(np.array([z]))[0] / diagonal[:, None]
        if not np.isfinite(kernel).all():
            return DEEPEST_HAZARD
        return math.log(max(spectral_radius(kernel), TINY))

    floor = max([pole, *(term.transfer.real_abscissa for term in block.delays)])
    if floor == -math.inf:  # only fixed delays
        floor = -_LARGEST_EXPONENT / max(term.transfer.oldest for term in block.delays)
    root = _falling_root(log_spectral_radius, floor, scale)
    if root is not None:
        return root, True
    return (pole, True) if floor == pole else (min(floor, 0.0), False)


def _falling_root(function: Callable[[float], float], floor: float, scale: float) -> float | None:
    """The zero of a decreasing function on the right of `floor`, if there is one."""
    low = high = max(floor, 0.0) + scale
    while function(high) > 0:
        low, high = high, 4 * high
    while function(low) <= 0:
        if low - floor <= _BESIDE_ABSCISSA * max(abs(floor), _SLOWEST * scale):
            return None
        low, high = max(floor + (low - floor) / 4, low - 2 * max(abs(low), scale)), low
    # To round-off, even for a rate a thousand times below the model's own.
    return float(optimize.brentq(function, low, high, xtol=1e-18 * scale, rtol=1e-15, maxiter=300))
