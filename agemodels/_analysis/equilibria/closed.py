"""Where the people of a closed population end up. Their number is given, since nothing fixes it.

They end in two kinds of place. In a *closed class*, states pass people round for ever, each time at
age 0, and the given total replaces one redundant equation of b = T b. In an *absorbing* state they
stay for ever and grow old. Its mean stay is the number `FOREVER`, so a *trickle* of n / `FOREVER`
entries holds just n people there, and the same linear equations serve.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agemodels._analysis.network import Network
from agemodels._language.forms import Array
from agemodels._numerics.graphs import reached, strong_components
from agemodels._numerics.matrices import solve_each, sum_by
from agemodels._numerics.tolerances import ENDLESS, FOREVER
from agemodels._system.state import State

CONSERVED = 1e-11
"""A class that loses less than this share of its people in a round loses nobody."""


class People:
    """The people given as `population=`, with their ages."""

    def __init__(self, network: Network, state: State) -> None:
        self._network, self._state = network, state
        self.sizes = state._sizes * network.system.holds_people

    @classmethod
    def of(cls, network: Network, population: State | None) -> People | None:
        return None if population is None else cls(network, population)

    def may_visit(self) -> np.ndarray:
        """(state,): a mask of where they are, and of where their ages may take them."""
        links, given = self._network.links, self.sizes > 0
        if np.array_equal(self._by_age[0], self.sizes):
            return given
        moving = (links.source >= 0) & ~links.producing
        return reached(given, links.source[moving], links.target[moving])

    def entering_and_staying(self, environment: Array) -> tuple[Array, Array]:
        """(state,) twice: how many next enter at age 0, and how many never leave their clock."""
        network, (young, old) = self._network, self._by_age
        integrals = integrals_of_the_old(network, environment, old)
        entering = young + _moved(network, environment, np.where(integrals < ENDLESS, integrals, 0))
        stays = integrals[network.size_kernel]
        return entering, np.where(stays > ENDLESS, stays / FOREVER, 0.0)

    @cached_property
    def _by_age(self) -> tuple[Array, Array]:
        """The same as entrants at age 0, and as people too old for age to matter. Each is (state,).

        Everyone else is followed, without infection, until they are one or the other.
        """
        network, young, old = self._network, self.sizes.copy(), np.zeros(len(self.sizes))
        factors = network.coupling.factors(self._state._sizes, lenient=True)
        environment = network.without_infection(factors)
        integrals = np.zeros(network.kernel_count)
        for clock in network.aged_clocks:
            if not self.sizes[clock.states].any():
                continue
            profiles = [self._state._profile(state) for state in clock.states]
            if any(profile.oldest > 0 for profile in profiles):
                young[clock.states] = 0.0
                found = clock.survival.follow(environment[clock.components], profiles)
                integrals[clock.kernels], old[clock.states] = found
        return young + _moved(network, environment, integrals), old


class Placement(NamedTuple):
    """The given people as terms of the balance equations. Each array is (state,).

    Attributes
    ----------
    supply
        The trickle into each state, or in the first state of a closed class, the class's total.
    old
        Those who already stay for ever, past every event.
    trickled, kept : masks
        The states that a trickle passes through, and those in which people stay for good.
    """

    supply: Array
    old: Array
    trickled: np.ndarray
    kept: np.ndarray

    @classmethod
    def nobody(cls, size: int) -> Placement:
        return cls(np.zeros(size), np.zeros(size), np.zeros(size, bool), np.zeros(size, bool))


def place_people(
    network: Network,
    people: People,
    environment: Array,
    classes: Sequence[np.ndarray],
    renewing: np.ndarray,
) -> Placement:
    """Follow the people to the closed `classes` or to absorption, outside the `renewing` states."""
    lifetimes, kept = network.lifetimes(environment), np.zeros(network.size, dtype=bool)
    matrix = network.transition_matrix(environment, lifetimes)
    young, old = people.entering_and_staying(environment)
    for states in classes:
        kept[states] = True
    visited = reached(young > 0, *np.nonzero(matrix.T > 0))
    passing = visited & ~renewing & ~kept
    onward = np.where(matrix < ENDLESS, matrix, 0.0) * passing
    visits = np.nan_to_num(solve_each(np.eye(network.size) - onward, young[:, None])[:, 0])
    visits = np.where(visited, visits, 0.0).clip(0)
    # Some may leave an absorbing state while young. The balance equations carry those on.
    absorbing = network.mean_stays(lifetimes) > ENDLESS
    trickled = reached(absorbing, *np.nonzero(onward.T)) & passing & (visits > 0)
    supply = (young + onward @ (visits * ~trickled)) * trickled / FOREVER
    for states in classes:
        supply[states[0]] = visits[states].sum()
        kept[states] = supply[states[0]] > 0
    staying = network.integrals(lifetimes, visits * trickled / FOREVER)[network.size_kernel] + old
    return Placement(supply, old, trickled, kept | (staying > 1 / ENDLESS))


def integrals_of_the_old(network: Network, environment: Array, old: Array) -> Array:
    """(..., kernel): all that `old` (state,) people still add up to, in `environment`."""
    integrals = np.zeros((*environment.shape[:-1], network.kernel_count))
    for clock in network.aged_clocks if old.any() else ():
        if old[clock.states].any():
            lifetimes = clock.survival.tail_lifetimes(environment[..., clock.components])
            integrals[..., clock.kernels] = lifetimes @ old[clock.states]
    return integrals


def _moved(network: Network, environment: Array, integrals: Array) -> Array:
    """(state,): the entries of the people themselves, without their offspring."""
    links = network.links
    moving = (links.source >= 0) & ~links.producing & ~links.inner
    return sum_by(links.target, links.flows(environment, integrals) * moving, network.size)


def is_closed_class(matrix: Array, states: np.ndarray) -> bool:
    """Whether each entrant to some states is followed by just one more, under T = `matrix`."""
    return bool(np.all(np.abs(matrix[np.ix_(states, states)].sum(axis=0) - 1) < CONSERVED))


def closed_classes(network: Network, matrix: Array, lifetimes: Array) -> list[np.ndarray]:
    """The states of each closed class under T = `matrix`, and each absorbing state as one more."""
    absorbing = network.mean_stays(lifetimes) > ENDLESS
    classes = strong_components(matrix > 0)
    return [own for own in classes if absorbing[own].all() or is_closed_class(matrix, own)]


def needs_population(reason: str) -> ValueError:
    """The error for a closed population whose size was not given."""
    return ValueError(
        f"this model has {reason}, so its size is not fixed. Say how many people it holds, as in "
        "population={'S': 1000}, or add an am.Inflow. (In r0, at= is something else: the exact "
        "state that the first cases meet, such as run.final.)"
    )
