"""R0, the next-generation matrix and the growth rate: the `Linearisation`, among the infected.

While infection is rare, the entries to the infected states obey a linear renewal equation with
kernels F(a), for the flows that start a generation, and P(a), for all others. With a hat for the
Laplace transform, the next-generation matrix is F̂(0) (1 − P̂(0))⁻¹, and the growth rate is the real
z at which F̂(z) + P̂(z) has spectral radius 1.

Cases who keep their age do not enter at age 0. Each flow that brings them is one more *type* of
entrant, spread over the ages of those whom it takes.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import optimize

from agemodels._analysis.ageing import OLDEST_AGE
from agemodels._analysis.characteristic import NEWBORN, Assembly, Block, response_of, tail_of
from agemodels._analysis.linearised import Linearisation
from agemodels._analysis.waves import ClockResponse, Source
from agemodels._language.errors import AccuracyWarning
from agemodels._language.forms import Array
from agemodels._numerics.graphs import strong_components
from agemodels._numerics.matrices import (
    fundamental_matrix,
    occupancy,
    spectral_radius,
    sum_by,
    with_one,
)
from agemodels._numerics.tolerances import ENDLESS, FOREVER
from agemodels._system.fluxes import UNIT
from agemodels._system.rates import as_hazard


class InfiniteR0(ValueError):
    """One case causes others without end."""


class Invasion:
    """The linear model of a rare infection.

    The types are all states, and then the `seeds`: the links by which cases keep their age.

    Attributes
    ----------
    new, onward : (type, channel)
        The arrivals per unit of each amount that do, and that do not, start a generation.
    infected : (state,)
        The states that are followed.
    """

    def __init__(self, linear: Linearisation, sensed: Array | None = None) -> None:
        network = self.network = linear.network
        network.roles.require_generations()
        self.linear, links = linear, network.links
        self.seeds, self.states = np.empty(0, dtype=int), np.arange(network.size)
        if network.clocks:
            self.seeds = np.flatnonzero(links.inner & (links.dial >= 0) & (linear.exposed > 0))
            self.states = np.append(self.states, links.target[self.seeds])
        self.new, self.onward = self.arrivals(linear, linear.sensed() if sensed is None else sensed)
        self.infected = np.zeros(network.size, dtype=bool)
        self.infected[network.roles.infected] = True
        if network.factors or linear.dials.any():
            self._follow_hidden_routes()

    def arrivals(self, linear: Linearisation, sensed: Array) -> tuple[Array, Array]:
        """`new` and `onward` under any linearisation, such as that of one season."""
        links = self.network.links
        new, onward = (
            linear.direct(chosen) + linear.driven(chosen) @ sensed
            for chosen in (~links.inner & links.new, ~links.inner & ~links.new)
        )
        if not self.seeds.size:
            return new, onward
        seeded = linear.exposed[self.seeds, None] * sensed[links.dial[self.seeds]]
        starts = links.new[self.seeds, None]
        return np.vstack([new, seeded * starts]), np.vstack([onward, seeded * ~starts])

    def _follow_hidden_routes(self) -> None:
        """Add the empty states that the environment puts on a loop, though the diagram does not."""
        network, links = self.network, self.network.links
        new, onward = (
            sum_by(self.states, self.by_state(part.clip(0)).T, network.size).T > 0
            for part in (self.new, self.onward)
        )
        inner = links.inner & (with_one(self.linear.passing)[links.dial] > 0)
        for pattern, chosen in ((new, inner & links.new), (onward, inner)):
            pattern[links.target[chosen], links.source[chosen]] = True
        free = self.infected | ~np.logical_or(self.linear.sizes > 0, self.linear.fed)
        for loop in strong_components((new | onward) & free & free[:, None]):
            renews = free[loop[0]] and new[np.ix_(loop, loop)].any()
            self.infected[loop] |= renews or self.infected[loop].any()

    def by_state(self, arrivals: Array) -> Array:
        """Add up the channels of each state."""
        return np.add.reduceat(arrivals, self.network.first[:-1], axis=1)

    @cached_property
    def cells(self) -> Array:
        """The channels of an entrant to a state on a clock of its own."""
        network, dials = self.network, self.linear.dials
        cells = network.cells(dials[None])[0] if dials.any() else network.undisturbed
        return cells[: network.channels]

    def responses(self, followed: np.ndarray) -> Iterator[tuple[ClockResponse, np.ndarray]]:
        """For each clock with `followed` states, its response to each type, and those types."""
        network, linear, links = self.network, self.linear, self.network.links
        for clock in network.clocks:
            types = np.flatnonzero(np.isin(self.states, clock.states) & followed[self.states])
            sources = []
            for column, kind in enumerate(types):
                change, profile, rate = (clock.states == self.states[kind]) * 1.0, NEWBORN, UNIT
                if kind >= network.size:
                    link = self.seeds[kind - network.size]
                    rate = as_hazard(network.fluxes[links.flux[link]].rate)
                    profile = linear.profile(links.source[link])
                    change *= links.gain[link] / linear.exposed[link] / (rate.constant or 1.0)
                sources.append(Source(column, profile, rate, change))
            if sources:
                yield response_of(linear, clock, followed[clock.states], sources, len(types)), types

    def offspring(self) -> Array:
        """(type, type): all that an infected entrant adds to the next generation."""
        network, followed = self.network, self.infected[self.states]
        both = np.array([self.new, self.onward * followed[:, None]])
        passage = np.add.reduceat(both * self.cells, network.first[:-1], axis=2) * self.infected
        if network.clocks:
            self._refuse_inner_generations()
            passage = np.pad(passage, ((0, 0), (0, 0), (0, len(self.seeds))))
        for response, types in self.responses(self.infected):
            gains = both[:, :, response.clock.channels]
            used = np.abs(gains).sum(axis=(0, 1)) > 0
            passage[:, :, types] = gains[:, :, used] @ _lifetime(response, used)
        if passage.max() > ENDLESS:
            endless = self.states[np.nonzero(passage > ENDLESS)[2]]
            raise InfiniteR0(
                f"R0 is infinite: a stay in {network.names(endless)} causes new cases without "
                "end. Give it a way out, or an infectivity that fades with age."
            )
        chosen = np.flatnonzero(followed)
        if (entered := fundamental_matrix(passage[1].take(chosen, 0).take(chosen, 1))) is None:
            raise InfiniteR0(
                f"R0 is infinite: a generation never ends in {network.names(self.states[chosen])}. "
                "Give it a way out, or mark the flow that renews it with new_generation=True."
            )
        passage[0][:, chosen] = passage[0].take(chosen, 1) @ entered
        return np.maximum(passage[0], 0.0)

    def _refuse_inner_generations(self) -> None:
        network, links = self.network, self.network.links
        acting = links.inner & links.new & (with_one(self.linear.passing)[links.dial] > 0)
        for link in np.flatnonzero(
            acting & self.infected[links.source] & self.infected[links.target]
        ):
            raise ValueError(
                f"{network.system.names[network.fluxes[links.flux[link]].flow]} keeps the age of "
                "people who are infected already and also starts a generation, so the types of "
                "case are not finite in number. Use growth_rate(), or drop new_generation or "
                "keep_age from that flow."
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
        if self.seeds.size:
            mix = np.ones(len(offspring))
            for loop in strong_components(offspring > 0):
                values, vectors = np.linalg.eig(offspring[np.ix_(loop, loop)])
                mix[loop] = np.abs(vectors[:, values.real.argmax()]) if values.any() else 0.0
            born = offspring.sum(axis=1) + 1e-200 * self.new.any(axis=1) + 1e-250
            mix = np.where(sum_by(self.states, mix, size)[self.states] > 0, mix, born)
            mix /= sum_by(self.states, mix, size)[self.states]
            offspring = sum_by(self.states, sum_by(self.states, offspring * mix, size).T, size).T
        return offspring.take(births, 0).take(births, 1)

    def matrix(self) -> Block:
        """The characteristic matrix of the infected states. M(z) is 1 − F̂(z) − P̂(z)."""
        network, followed = self.network, self.infected.copy()
        followed[network.roles.births] |= not followed.any()
        types = np.flatnonzero(followed[self.states])
        place, gains = np.cumsum(followed[self.states]) - 1, (self.new + self.onward)[types]
        assembly = Assembly(self.states[types].tolist(), int(followed.sum()))
        for state in set(np.flatnonzero(followed).tolist()) - set(network.clock_of):
            tables = network.stay(state).tables(self.linear.dials[network.felt(state)])
            own = gains[:, network.first[state] : network.first[state + 1]]
            assembly.add_stay(tables, own, place[[state]])
        for response, kinds in self.responses(followed):
            assembly.add_clock(response, gains[:, response.clock.channels], place[kinds])
        return assembly.block()

    def growth_rate(self) -> float:
        """The largest rate at which any loop of infected states grows."""
        network, matrix = self.network, self.matrix()
        fast = network.rates_at(self.linear.dials[len(network.infections) :])[1]
        blocks = matrix.factors()
        rates = [_loop_rate(block, fast) for block in blocks]
        looping = {s for b in blocks if b.memories or b.dynamic.any() for s in b.states.tolist()}
        for response, _, columns in matrix.memories:  # elsewhere, people just leave
            if looping.isdisjoint(matrix.states[columns].tolist()):
                if isinstance(response, ClockResponse):
                    ends = not all(event.moved.any() for event in response.clock.events.values())
                else:
                    ends = not response.tables.cut
                rates += [] if ends else [(min(response.abscissa(False), 0.0), False)]
        rate, certain = max(rates)
        if not certain:
            warnings.warn(
                "the characteristic equation has no root where its integrals converge, so the "
                "longest stays set the decline. The growth rate returned is an upper bound.",
                AccuracyWarning,
                stacklevel=3,
            )
        return rate


def _lifetime(response: ClockResponse, used: np.ndarray) -> Array:
    """(channel, column): the `used` channels over all the time that follows each arrival."""
    clock, members = response.clock, np.flatnonzero(response.members)
    outputs = np.append(used, response.members & clock.table.constant_tail)
    narrowed = response.only(outputs, np.ones(response.columns, dtype=bool))
    totals, crossing = np.split(narrowed(np.zeros(1))[0], [int(used.sum())])
    if clock.table.constant_tail:
        matrix, late, seen = tail_of(response)
        matrix = matrix[np.ix_(members, members)]
        loss = -matrix.sum(axis=0)
        stays = occupancy(matrix.clip(0), np.where(loss > -1e-14 * np.diag(matrix), loss, 0.0))
        return totals + seen[used][:, members] @ stays @ (crossing + late[members])
    if narrowed.oldest == OLDEST_AGE:  # an integral that still grows there has no end
        damped = narrowed(np.array([1e3 / OLDEST_AGE]))[0]
        totals = np.where(damped < totals * (1 - 1e-6), FOREVER, totals)
    return totals


def _loop_rate(block: Block, scale: float) -> tuple[float, bool]:
    """The growth rate of one loop, and whether it is more than a bound."""
    own = np.diag(block.constant)
    pole = float(-own[block.dynamic].min(initial=math.inf))
    if not block.memories and len(own) == 1:
        return pole, True

    def surplus(z: float) -> float:
        diagonal = np.where(block.dynamic, z + own, 1.0)
        with np.errstate(all="ignore"):
            passage = np.eye(len(own)) - block(np.array([z]))[0] / diagonal[:, None]
        return (
            math.log(max(spectral_radius(passage), 1e-300)) if np.isfinite(passage).all() else 700
        )

    floor = max([pole, *(memory.response.abscissa(False) for memory in block.memories)])
    if floor == -math.inf:  # only fixed delays
        floor = -600 / max(memory.response.oldest for memory in block.memories)
    root = _falling_root(surplus, floor, scale)
    if root is not None:
        return root, True
    return (pole, True) if floor == pole else (min(floor, 0.0), False)


def _falling_root(function: Callable[[float], float], floor: float, scale: float) -> float | None:
    """The zero of a decreasing function on the right of `floor`, if there is one."""
    low = high = max(floor, 0.0) + scale
    while function(high) > 0:
        low, high = high, 4 * high
    while function(low) <= 0:
        if low - floor <= 1e-14 * max(abs(floor), 1e-6 * scale):
            return None
        low, high = max(floor + (low - floor) / 4, low - 2 * max(abs(low), scale)), low
    return float(optimize.brentq(function, low, high, xtol=1e-18 * scale, rtol=1e-15, maxiter=300))
