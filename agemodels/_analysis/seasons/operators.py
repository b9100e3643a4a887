"""The linear maps between the entries and the amounts of several states, node by node."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from agemodels._analysis.seasons.calendar import DEADLINE, Calendar
from agemodels._analysis.seasons.cohorts import Cohorts, Unfollowable, breaks_of
from agemodels._analysis.seasons.year import Year
from agemodels._language.errors import check_memory
from agemodels._language.forms import Array
from agemodels._system.rates import FixedRate

_MOST_ECHOES = 60


class Response(NamedTuple):
    """`matrices` (channel, node, node) take one type's entries to the amounts in `channels`."""

    entry: int
    channels: np.ndarray
    matrices: Array


def with_echoes(year: Year, edges: Array, states: Iterable[int]) -> Array:
    """Add the times at which jumps at `edges` come back after fixed stays, while these are few."""
    network, period = year.network, year.period
    stays = (network.stay(state) for state in states if state not in network.clock_of)
    lags = np.unique(np.concatenate([[0.0], *map(breaks_of, stays)]))
    for _ in range(3):
        echoes = np.unique((np.add.outer(edges, lags) % period / period).round(13)) * period
        if len(echoes) > _MOST_ECHOES:
            break
        edges = echoes
    return np.append(edges, period)


def acting_links(year: Year, calendar: Calendar) -> np.ndarray:
    """(node, link): which links can act. At an instant, only pulses and `Fixed` exits do."""
    network, links = year.network, year.network.links
    fixed = np.array([isinstance(network.fluxes[k].rate, FixedRate) for k in links.flux], bool)
    acting = np.ones((calendar.size, len(links.flux)), dtype=bool)
    acting[calendar.flowing.stop :] = np.where(
        calendar.instants.flows[:, None] == DEADLINE,
        fixed,
        np.append(year.pulsed, False)[links.dial],
    )
    return acting


class Stays:
    """The `channels` of some `states`. Those that are alike, as groups often are, share work."""

    def __init__(
        self, year: Year, calendar: Calendar, states: Iterable[int], channels: np.ndarray
    ) -> None:
        self.year, self.calendar, network = year, calendar, year.network
        self.channels = {int(s): channels[network.owner[channels] == s] for s in states}
        self._known: dict[tuple[int, bytes, bytes], tuple[Cohorts, dict[float, Array]]] = {}
        for state in self.channels.keys() & network.clock_of.keys():
            raise refusal_of_clock(year, state)
        check_memory(
            16.0 * len(channels) * calendar.size**2,
            "the seasons of this model",
            "Use fewer groups.",
        )

    def _each(self, dials: Array) -> Iterator[tuple[int, Cohorts, dict[float, Array]]]:
        network, earlier, self._known = self.year.network, self._known, {}
        for state, channels in self.channels.items():
            if channels.size:
                stay, felt = network.stay(state), dials[:, network.felt(state)]
                own = channels - network.first[state]
                key = id(stay), felt.tobytes(), own.tobytes()
                if key not in self._known:
                    self._refuse_excess(state, felt)
                    self._known[key] = earlier.get(key) or (
                        Cohorts(self.calendar, stay, felt, own.tolist()),
                        {},
                    )
                yield state, *self._known[key]

    def _refuse_excess(self, state: int, felt: Array) -> None:
        network = self.year.network
        for (dial, rate), values in zip(network.risks[state], felt.T, strict=True):
            if self.year.pulsed[dial] and (share := values.max() * (rate.constant or 0)) > 1 + 1e-9:
                raise ValueError(
                    f"{self.year.name_of(dial)} would take a share of {share:.6g}. With its "
                    "forcing and feedback, the share must stay between 0 and 1."
                )

    def cohorts(self, dials: Array) -> list[Cohorts]:
        """Those of each state that has channels."""
        return [cohorts for _, cohorts, _ in self._each(dials)]

    def at(self, dials: Array, z: float = 0.0) -> list[Response]:
        """The responses under the `dials` (node, dial), to entries that grow like e^(zt)."""
        responses = []
        for state, cohorts, known in self._each(dials):
            if z not in known:
                known.clear()
                try:
                    known[z] = cohorts.matrices(z)
                except Unfollowable as reason:
                    name = self.year.network.names([state])
                    raise ValueError(f"a stay in {name} {reason}, or simulate the model.") from None
            responses.append(Response(state, self.channels[state], known[z]))
        return responses


def refusal_of_clock(year: Year, state: int) -> ValueError:
    """The error for a state whose shared clock the seasons reach."""
    network = year.network
    states, names = network.clock_of[state].states, network.system.names
    kept = next(f.flow for f in network.fluxes if f.keep_age and f.source in states)
    return ValueError(
        f"{names[kept]} keeps the age, and rates in {network.names(states)} depend on it. With "
        "period=, forcing and pulses may scale the new cases there, but no other flow into or out "
        f"of {network.names([state])}. Simulate the model, or use model.cycle."
    )


def solver(blocks: dict[tuple[int, int], Array], count: int, size: int) -> Callable[[Array], Array]:
    """Solves x − P x = b for x (count, size), given the `blocks` (to, from) of P.

    Block elimination keeps the work to the pairs of states that a route joins.
    """
    blocks, factors = dict(blocks), {}
    for k in range(count):
        if (k, k) in blocks:
            factors[k] = linalg.inv(np.eye(size) - blocks.pop((k, k)), check_finite=False)
        later = [j for j in range(k + 1, count) if (k, j) in blocks]
        for i in (i for i in range(k + 1, count) if (i, k) in blocks):
            if k in factors:
                blocks[i, k] = blocks[i, k] @ factors[k]
            for j in later:
                blocks[i, j] = blocks.get((i, j), 0.0) + blocks[i, k] @ blocks[k, j]
        check_memory(8.0 * len(blocks) * size**2, "the seasons of this model", "Use fewer groups.")
    rows = [[(j, block) for (i, j), block in blocks.items() if i == k] for k in range(count)]

    def solve(sides: Array) -> Array:
        x = sides.copy()
        for k, row in enumerate(rows):
            x[k] += sum(block @ x[j] for j, block in row if j < k)
        for k in reversed(range(count)):
            x[k] += sum(block @ x[j] for j, block in rows[k] if j > k)
            x[k] = factors[k] @ x[k] if k in factors else x[k]
        return x

    return solve
