"""One steady state: its sizes, its age profiles, and the roots that decide its stability."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from agemodels._analysis.balance import Balance, keeps_everyone
from agemodels._analysis.characteristic import Block, characteristic_matrix
from agemodels._analysis.laplace import Complex
from agemodels._analysis.linearised import Linearisation, about
from agemodels._analysis.roots import Spectrum
from agemodels._language.forms import Array
from agemodels._numerics.graphs import strong_components
from agemodels._numerics.matrices import sum_by, with_one
from agemodels._numerics.tolerances import ENDLESS
from agemodels._system.state import Profile


class Steady:
    """The state at which the unknowns of a `Balance` are `logs`.

    Attributes
    ----------
    dials, entries, cells, amounts, readings, sizes : arrays
        As in `Network`.
    """

    def __init__(self, balance: Balance, logs: Array) -> None:
        network, environment = balance.network, balance.network.environment
        self.balance, self.network = balance, network
        with np.errstate(all="ignore"):
            dials, anchored = balance.unpack(logs[None, None])
            self.entries, self.cells, amounts = (a[0, 0] for a in balance.settle(dials, anchored))
        self.dials, self.exists = dials[0, 0], not np.isnan(self.entries).any()
        self.amounts = np.where(amounts > 1e-130, amounts, 0.0)
        self.sizes = self.amounts[network.first[:-1]]
        if not self.exists:
            return
        self.readings = environment.readings(self.dials, self.entries, self.amounts)
        # A force that finds nobody to act on still tells on any who come.
        exerted = environment.dials(
            self.amounts, self.readings, self.dials[len(network.infections) :]
        )
        if (idle := ~balance.active & (exerted != self.dials)).any():
            self.exists = not environment.susceptibles(self.amounts)[
                idle[: len(network.infections)]
            ].any()
            self.dials = np.where(idle, exerted, self.dials)
            self.cells = network.cells(self.dials[None])[0]
        self._profiles: dict[int, Profile] = {}

    def holds(self, states: np.ndarray | list[int]) -> bool:
        """Whether anyone is in these states, other than old cases who stay but infect nobody."""
        spent = self.balance.kept & ~self.dials[: len(self.network.infections)].any()
        return bool((self.sizes * ~spent)[states].any())

    def check_feedbacks(self) -> None:
        """Raise the error of any feedback that is negative or NaN here."""
        self.network.environment.factors(self.sizes)

    def profile(self, state: int) -> Profile:
        """How the people of one state are spread over age."""
        network = self.network
        if state not in self._profiles:
            if (clock := network.shared_clock(state)) is None:
                felt, entry = self.dials[network.felt(state)], self.entries[state]
                self._profiles[state] = network.stay(state).profile(felt, entry)
            else:
                parts = (
                    self.dials[clock.dials],
                    self._newborn[clock.states],
                    self.sizes[clock.states],
                )
                self._profiles.update(
                    zip(clock.states.tolist(), clock.profiles(*parts), strict=True)
                )
        return self._profiles[state]

    @cached_property
    def _newborn(self) -> Array:
        """The arrivals at age 0. Where age does not matter, the entries count others too."""
        network, links = self.network, self.network.links
        resets = np.array([not network.fluxes[k].keep_age for k in links.flux])
        flows = (
            links.gain * with_one(self.dials)[links.dial] * with_one(self.amounts)[links.channel]
        )
        return sum_by(links.target, flows * resets, network.size)

    @cached_property
    def linear(self) -> Linearisation:
        """The linearisation about this state."""
        return about(self.network, self.dials, self.amounts, self.readings, self.profile)

    @cached_property
    def matrix(self) -> Block:
        """The characteristic matrix."""
        return characteristic_matrix(self.linear, self.entries)

    @cached_property
    def rates(self) -> tuple[float, float]:
        """The slowest and the fastest turnover of any state."""
        network = self.network
        return (
            network.rates_at(self.dials[len(network.infections) :])
            if network.factors
            else network.rates
        )

    @cached_property
    def spectrum(self) -> Spectrum:
        """The characteristic roots."""
        return Spectrum(self.matrix, *self.rates)

    @property
    def resolution(self) -> float:
        """A real part smaller than this cannot be told from 0."""
        slow, fast = self.rates
        return min(1e-11 * slow + 1e-14 * fast, 1e-4 * slow)

    @cached_property
    def conserved(self) -> int:
        """How many populations keep their size, whatever it is."""
        network, resting = self.network, self.network.stays(self.cells) > ENDLESS
        resting[list(network.clock_of)] = False
        on_clocks = sum(clock.resting_sets(self.dials[clock.dials]) for clock in network.clocks)
        closed = {int(loop[0]) for loop in self.balance.closed}
        passage, born = network.passage(self.dials, self.cells), network.links.target
        barren = (self.sizes == 0) & ~np.isin(np.arange(network.size), born[network.producing])
        for loop in strong_components(
            (passage > 0) & barren & barren[:, None]
        ):  # empty, with no way out
            closed.update(loop[: keeps_everyone(passage, loop)].tolist())
        return len(closed) + len(self.balance.replaced) + int(resting.sum()) + on_clocks

    def deciding(
        self, count: int, near_axis: bool = False, among: np.ndarray | None = None
    ) -> Complex:
        """The rightmost roots, without those at 0 that come from a conservation law.

        With the mask `among`, only those states may be disturbed.
        """
        if among is None:
            spectrum = self.spectrum
        else:
            free, links = np.append(among, True)[self.matrix.states], self.network.links
            # Those who keep their age come by no entry: the dial that brings them must be held.
            leaking = links.inner & ~among[links.target] & (with_one(self.dials)[links.dial] == 0)
            free[self.network.size + links.dial[leaking]] = False
            spectrum = Spectrum(self.matrix.within(np.flatnonzero(free)), *self.rates)
        floor = -0.0137 * self.rates[0] if near_axis else -np.inf
        roots = spectrum.rightmost(count + self.conserved, floor)
        nearest = np.argsort(np.abs(roots))[: self.conserved]
        return np.delete(roots, nearest[np.abs(roots[nearest]) < 1e3 * self.resolution])[:count]

    @property
    def prevalence(self) -> float:
        """The number infected, or in a model without infected states, that of all cases."""
        roles = self.network.roles
        return float(self.sizes[roles.infected or roles.births or slice(None)].sum())
