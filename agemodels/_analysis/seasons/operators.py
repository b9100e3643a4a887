"""The linear maps between the entries and the amounts of several states, node by node."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from agemodels._analysis.seasons.averaged import AveragedModel
from agemodels._analysis.seasons.cohorts import Cohorts, Unfollowable, breaks_of
from agemodels._analysis.seasons.grid import DEADLINE, TimeGrid
from agemodels._language.errors import check_memory
from agemodels._language.forms import Array
from agemodels._system.fluxes import Flux

_MOST_BREAKPOINTS = 60  # beyond these, finer panels cost less than more edges
_GENERATIONS = 3  # each smooths a jump by one derivative, so later ones need no edge
_WHOLE_SHARE = 1 + 1e-9  # the most that a pulse may take, with round-off


class Response(NamedTuple):
    """`matrices` (channel, node, node) take one type's entries to the amounts in `channels`."""

    entry: int
    channels: np.ndarray
    matrices: Array


def propagated_breakpoints(model: AveragedModel, edges: Array, states: Iterable[int]) -> Array:
    """The `edges`, and the times at which jumps there come back after fixed stays, while few."""
    network, period = model.network, model.period
    stays = (network.stay(state) for state in states if state not in network.clock_of)
    lags = np.unique(np.concatenate([[0.0], *map(breaks_of, stays)]))
    for _ in range(_GENERATIONS):
        later = np.unique((np.add.outer(edges, lags) % period / period).round(13)) * period
        if len(later) > _MOST_BREAKPOINTS:
            break
        edges = later
    return np.append(edges, period)


def acting_links(model: AveragedModel, grid: TimeGrid) -> np.ndarray:
    """(node, link): which links can act. At an instant, only pulses and `Fixed` exits do."""
    network, links = model.network, model.network.links
    fixed = np.array([network.fluxes[k].is_event for k in links.flux], bool)
    acting = np.ones((grid.size, len(links.flux)), dtype=bool)
    acting[grid.flowing.stop :] = np.where(
        grid.instants.flows[:, None] == DEADLINE,
        fixed,
        np.append(model.pulsed, False)[links.dial],
    )
    return acting


class Stays:
    """The `channels` of some `states`. Those that are alike, as groups often are, share work."""

    def __init__(
        self, model: AveragedModel, grid: TimeGrid, states: Iterable[int], channels: np.ndarray
    ) -> None:
        self.model, self.grid, network = model, grid, model.network
        self.channels = {int(s): channels[network.owner[channels] == s] for s in states}
        self._known: dict[tuple[int, bytes, bytes], tuple[Cohorts, dict[float, Array]]] = {}
        for state in self.channels.keys() & network.clock_of.keys():
            raise refusal_of_clock(model, state)
        check_memory(
            16.0 * len(channels) * grid.size**2,
            "the seasons of this model",
            "Use fewer groups.",
        )

    def _each(self, dials: Array) -> Iterator[tuple[int, Cohorts, dict[float, Array]]]:
        network, earlier, self._known = self.model.network, self._known, {}
        for state, channels in self.channels.items():
            if channels.size:
                stay, felt = network.stay(state), dials[:, network.felt(state)]
                own = channels - network.first[state]
                key = id(stay), felt.tobytes(), own.tobytes()
                if key not in self._known:
                    self._refuse_excess(state, felt)
                    self._known[key] = earlier.get(key) or (
                        Cohorts(self.grid, stay, felt, own.tolist()),
                        {},
                    )
                yield state, *self._known[key]

    def _refuse_excess(self, state: int, felt: Array) -> None:
        network = self.model.network
        for (dial, rate), values in zip(network.risks[state], felt.T, strict=True):
            if (
                self.model.pulsed[dial]
                and (share := values.max() * (rate.constant or 0)) > _WHOLE_SHARE
            ):
                raise ValueError(
                    f"{self.model.name_of(dial)} would take a share of {share:.6g}. With its "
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
                    name = self.model.network.names([state])
                    raise ValueError(f"a stay in {name} {reason}, or simulate the model.") from None
            responses.append(Response(state, self.channels[state], known[z]))
        return responses


def refusal_of_clock(model: AveragedModel, state: int) -> ValueError:
    """The error for a state whose shared clock the seasons reach. It names the flow at fault."""
    network, names = model.network, model.network.system.names
    states = set(network.clock_of[state].states.tolist())

    def suspicion(flux: Flux) -> tuple[bool, bool]:
        return not flux.new_generation, not states.isdisjoint([flux.source, *dict(flux.targets)])

    pairs = zip(network.fluxes, network.dial_of, strict=True)
    culprit = max((flux for flux, dial in pairs if dial in model.seasons), key=suspicion)
    allowed = "".join(
        f"{names[flow]} keeps the age, and may be forced. "
        for flow in {f.flow for f in network.infections if f.keep_age and f.source in states}
        if flow != culprit.flow
    )
    return ValueError(
        f"{names[culprit.flow]} makes the flows of {network.names(sorted(states))} follow the "
        "seasons, but these share a clock on which rates depend on age. With period=, forcing and "
        f"pulses may scale the new cases there, but no other flow. {allowed}Simulate the model, or "
        "use model.cycle."
    )


class BlockSystem:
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
