"""One steady state: its sizes, its age profiles, and the roots that decide its stability."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from agemodels._analysis.equilibria.balance import Balance
from agemodels._analysis.equilibria.closed import is_closed_class
from agemodels._analysis.linearisation import Linearisation, about
from agemodels._analysis.spectrum.characteristic import CharacteristicMatrix, characteristic_matrix
from agemodels._analysis.spectrum.roots import Spectrum, rightmost_first
from agemodels._language.forms import Array
from agemodels._numerics.filon import Complex
from agemodels._numerics.graphs import strong_components
from agemodels._numerics.matrices import sum_by, with_one
from agemodels._numerics.tolerances import ENDLESS
from agemodels._system.state import Profile

_TRICKLE = 1e-130  # a smaller integral is that of a trickle on its way, and stands for 0
# The errors in a root, as shares of the slowest turnover and of the fastest. However stiff the
# model, a real part above the last share of the slowest is taken at its word.
_QUADRATURE, _ROUND_OFF, _AT_WORST = 1e-11, 1e-14, 1e-4
_NEAR_AXIS = -0.0137  # times the slowest turnover. Unround, so that no root lies on that line
_CONSERVED_ROOT = 1e3  # times the resolution: how far round-off may move a multiple root at 0


class SteadyState:
    """The state at which the unknowns of a `Balance` are `logs`, if it `exists`.

    Attributes
    ----------
    environment, entries, lifetimes, integrals, infectiousness, sizes : arrays
        As in `Network` and `Coupling`.
    """

    def __init__(self, balance: Balance, logs: Array) -> None:
        network, coupling = balance.network, balance.network.coupling
        self.balance, self.network = balance, network
        with np.errstate(all="ignore"):
            environment, births = balance.unpack(logs[None, None])
            found = balance.steady_state(environment, births)
        self.entries, self.lifetimes, integrals = (part[0, 0] for part in found)
        self.environment, self.exists = environment[0, 0], not np.isnan(self.entries).any()
        self.integrals = np.where(integrals > _TRICKLE, integrals, 0.0)
        self.sizes = self.integrals[network.size_kernel]
        self._profiles: dict[int, Profile] = {}
        if not self.exists:
            return
        self.infectiousness = coupling.infectiousness(
            self.environment, self.entries, self.integrals
        )
        # A force that finds nobody to act on still tells on any who come.
        exerted = coupling.environment(self.integrals, self.infectiousness, self.factors)
        if (idle := ~balance.unknown_forces & (exerted != self.environment)).any():
            self.exists = not coupling.susceptibles(self.integrals)[idle[: network.forces]].any()
            self.environment = np.where(idle, exerted, self.environment)
            self.lifetimes = network.lifetimes(self.environment)

    @property
    def factors(self) -> Array:
        """The feedback factors."""
        return self.environment[self.network.forces :]

    def holds(self, states: np.ndarray | list[int]) -> bool:
        """Whether anyone is in these states, other than old cases who stay but infect nobody."""
        spent = self.balance.placed.kept & ~self.environment[self.network.roles.forces].any()
        return bool((self.people * ~spent)[states].any())

    def profile(self, state: int) -> Profile:
        """How the people of one state are spread over age."""
        if state not in self._profiles:
            states, _, components, survival = self.network.clock(state)
            # Where age does not matter, the entries count those who keep their age too.
            entries = self._newborn if self.network.system.stays[state].clock else self.entries
            environment = self.environment[components]
            found = survival.profiles(environment, entries[states], self.sizes[states])
            self._profiles.update(zip(states.tolist(), found, strict=True))
        return self._profiles[state]

    @cached_property
    def _newborn(self) -> Array:
        """(state,): the arrivals at age 0."""
        links, fluxes = self.network.links, self.network.system.fluxes
        resets = np.array([not fluxes[f].keep_age for f in links.flux])
        flows = links.flows(self.environment, self.integrals)
        return sum_by(links.target, flows * resets, self.network.size)

    @cached_property
    def linear(self) -> Linearisation:
        """The linearisation about this state."""
        return about(
            self.network, self.environment, self.integrals, self.infectiousness, self.profile
        )

    @cached_property
    def matrix(self) -> CharacteristicMatrix:
        """The characteristic matrix."""
        return characteristic_matrix(self.linear, self.entries)

    @cached_property
    def rates(self) -> tuple[float, float]:
        """The slowest and the fastest turnover of any state."""
        return self.network.turnover(self.factors) if self.factors.size else self.network.rates

    @cached_property
    def spectrum(self) -> Spectrum:
        """The characteristic roots."""
        return Spectrum(self.matrix, *self.rates)

    @property
    def resolution(self) -> float:
        """A real part smaller than this cannot be told from 0."""
        slow, fast = self.rates
        return min(_QUADRATURE * slow + _ROUND_OFF * fast, _AT_WORST * slow)

    @cached_property
    def conserved(self) -> int:
        """How many populations keep their size, whatever it is. Each has a root at 0."""
        network, links = self.network, self.network.links
        absorbing = int(np.sum((network.mean_stays(self.lifetimes) > ENDLESS) & ~network.on_shared))
        for clock in network.shared:
            absorbing += clock.survival.absorbing_classes(self.environment[clock.components])
        closed = {int(states[0]) for states in self.balance.closed}
        matrix = network.transition_matrix(self.environment, self.lifetimes)
        barren = self.sizes == 0
        barren[links.target[links.producing]] = False
        for states in strong_components((matrix > 0) & barren & barren[:, None]):
            if is_closed_class(matrix, states):  # empty, and with no way out
                closed.add(int(states[0]))
        return len(closed) + len(self.balance.replaced) + absorbing

    def _of_conservation(self, roots: Complex) -> np.ndarray:
        """The places among `roots` of those that a conservation law puts at 0."""
        nearest = np.argsort(np.abs(roots))[: self.conserved]
        return nearest[np.abs(roots[nearest]) < _CONSERVED_ROOT * self.resolution]

    def roots(self, count: int) -> Complex:
        """The `count` rightmost roots. Those of a conservation law are exactly 0."""
        roots = self.spectrum.rightmost(count + self.conserved)
        roots[self._of_conservation(roots)] = 0.0
        return rightmost_first(roots)[:count]

    def deciding(
        self, count: int, near_axis: bool = False, among: np.ndarray | None = None
    ) -> Complex:
        """The rightmost roots, without those of a conservation law.

        With the mask `among`, only those states may be disturbed.
        """
        if among is None:
            spectrum = self.spectrum
        else:
            free, links = np.append(among, True)[self.matrix.states], self.network.links
            # Those who keep their age come by no entry: the force that brings them must be held.
            idle = with_one(self.environment)[links.component] == 0
            held = links.component[links.inner & ~among[links.target] & idle]
            free[self.network.size + held] = False
            spectrum = Spectrum(self.matrix.within(np.flatnonzero(free)), *self.rates)
        floor = _NEAR_AXIS * self.rates[0] if near_axis else -np.inf
        roots = spectrum.rightmost(count + self.conserved, floor)
        return np.delete(roots, self._of_conservation(roots))[:count]

    @property
    def prevalence(self) -> float:
        """The number infected, or in a model without infected states, that of all cases."""
        roles = self.network.roles
        return float(self.people[roles.infected or roles.births or slice(None)].sum())

    @property
    def people(self) -> Array:
        """(state,): the sizes, with 0 for the states that hold no people."""
        return self.sizes * self.network.system.holds_people
