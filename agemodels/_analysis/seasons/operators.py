"""The linear maps from the entries to each state, node by node, to its integrals.

A state by itself has the matrices of `cohorts`, and `Stays` gathers those. A `SharedClock`, on
which the seasons only scale who enters, answers each harmonic of the period with its Laplace
transform. The harmonics are cut off smoothly, by an exponential filter (Gottlieb and Shu, SIAM
Review 39, 1997), lest the ripples of a high season swamp a trough.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from agemodels._analysis.age_structure import Clock
from agemodels._analysis.seasons.averaged import AveragedModel
from agemodels._analysis.seasons.cohorts import Cohorts, Unfollowable, breaks_of
from agemodels._analysis.seasons.grid import DEADLINE, SAME_TIME, TimeGrid
from agemodels._analysis.survival.transfer import Transfer, WholeTransfer
from agemodels._language.errors import check_memory
from agemodels._language.forms import Array
from agemodels._numerics.progress import tick
from agemodels._numerics.tolerances import ROUND_OFF
from agemodels._system.fluxes import Flux

_MOST_BREAKPOINTS = 60  # beyond these, finer panels cost less than more edges
_GENERATIONS = 3  # each smooths a jump by one derivative, so later ones need no edge
_WHOLE_SHARE = 1 + 1e-9  # the most that a pulse may take, with round-off
_HARMONICS_PER_NODE = 3
_HARMONICS_AT_ONCE = 256
_FILTER_ORDER = 12  # leaves the harmonics that the grid resolves alone, and takes the last to 0


class Response(NamedTuple):
    """`matrices` (kernel, node, node) take one type's entries to the integrals in `kernels`."""

    entry: int
    kernels: np.ndarray
    matrices: Array


def propagated_breakpoints(model: AveragedModel, edges: Array, states: Iterable[int]) -> Array:
    """The `edges`, and the times at which jumps there come back after fixed stays, while few."""
    network, period = model.network, model.period
    alone = (state for state in states if not network.on_shared[state])
    stays = (network.single_clock(state).survival for state in alone)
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
    fixed = np.array([network.system.fluxes[k].is_event for k in links.flux], bool)
    acting = np.ones((grid.size, len(links.flux)), dtype=bool)
    acting[grid.flowing.stop :] = np.where(
        grid.instants.flows[:, None] == DEADLINE,
        fixed,
        np.append(model.pulsed, False)[links.component],
    )
    return acting


class AlgebraicState:
    """Stands in for `Cohorts` where a size is the inflow over a `rate`, and so has no past."""

    pole = floor = -math.inf
    emptied = False

    def __init__(self, grid: TimeGrid, rate: float) -> None:
        self._matrix = np.diag(~grid.instant / rate)
        just_before = (grid.instants.times - 2 * SAME_TIME * grid.period) % grid.period
        self._matrix[grid.instant] = grid.interpolation(just_before) / grid.weights / rate

    def matrices(self, z: float) -> Array:
        """(1, node, node), whatever the rate of growth."""
        return self._matrix[None]


class Stays:
    """The `kernels` of some `states`. Those that are alike, as groups often are, share work."""

    def __init__(
        self, model: AveragedModel, grid: TimeGrid, states: Iterable[int], kernels: np.ndarray
    ) -> None:
        self.model, self.grid, network = model, grid, model.network
        self.kernels = {int(s): kernels[network.owner[kernels] == s] for s in states}
        self._known: dict[tuple[int, bytes, bytes], tuple[Cohorts, dict[float, Array]]] = {}
        for state in (state for state in self.kernels if network.on_shared[state]):
            raise refusal_of_clock(model, state)
        check_memory(
            16.0 * len(kernels) * grid.size**2,
            "the seasons of this model",
            "Use fewer groups.",
        )

    def _each(
        self, environment: Array
    ) -> Iterator[tuple[int, Cohorts | AlgebraicState, dict[float, Array]]]:
        network, earlier, self._known = self.model.network, self._known, {}
        for state, kernels in self.kernels.items():
            if kernels.size and network.system.algebraic[state]:
                yield state, AlgebraicState(self.grid, 1 / network.undisturbed[kernels[0]]), {}
            elif kernels.size:
                _, _, components, survival = network.single_clock(state)
                own, local = kernels - network.first[state], environment[:, components]
                key = id(survival), local.tobytes(), own.tobytes()
                if key not in self._known:
                    self._refuse_excess(state, environment)
                    self._known[key] = earlier.get(key) or (
                        Cohorts(self.grid, survival, local, own),
                        {},
                    )
                yield state, *self._known[key]

    def _refuse_excess(self, state: int, environment: Array) -> None:
        system = self.model.network.system
        for f in system.stays[state].modulated:
            flux, component = system.fluxes[f], system.component_of[f]
            share = environment[:, component].max() * flux.coefficient
            if self.model.pulsed[component] and share > _WHOLE_SHARE:
                raise ValueError(
                    f"{system.names[flux.flow]} would take a share of {share:.6g}. With its "
                    "forcing and feedback, the share must stay between 0 and 1."
                )

    def cohorts(self, environment: Array) -> list[Cohorts | AlgebraicState]:
        """Those of each state that has kernels."""
        return [cohorts for _, cohorts, _ in self._each(environment)]

    def at(self, environment: Array, z: float = 0.0) -> list[Response]:
        """The responses to entries that grow like e^(zt), in `environment` (node, component)."""
        responses = []
        for state, cohorts, known in self._each(environment):
            if z not in known:
                known.clear()
                try:
                    known[z] = cohorts.matrices(z)
                except Unfollowable as reason:
                    name = self.model.network.system.compartments_of([state])
                    raise ValueError(f"a stay in {name} {reason}, or simulate the model.") from None
            responses.append(Response(state, self.kernels[state], known[z]))
        return responses


def refusal_of_clock(model: AveragedModel, state: int) -> ValueError:
    """The error for a state whose shared clock the seasons reach. It names the flow at fault."""
    network, names = model.network, model.network.system.names
    states = set(network.clock(state).states.tolist())

    def suspicion(flux: Flux) -> tuple[bool, bool]:
        return not flux.new_generation, not states.isdisjoint([flux.source, *dict(flux.targets)])

    pairs = network.modulation
    culprit = max((flux for flux, component in pairs if component in model.seasons), key=suspicion)
    allowed = "".join(
        f"{names[flow]} keeps the age, and may be forced. "
        for flow in {f.flow for f in network.system.infections if f.keep_age and f.source in states}
        if flow != culprit.flow
    )
    return ValueError(
        f"{names[culprit.flow]} makes the flows of "
        f"{network.system.compartments_of(sorted(states))} follow the "
        "seasons, but these share a clock on which rates depend on age. With period=, forcing and "
        f"pulses may scale the new cases there, but no other flow. {allowed}Simulate the model, or "
        "use model.cycle."
    )


class SharedClock:
    """Those of the `kernels` that are on one clock, whose `response` to some `types` is given."""

    emptied = False

    def __init__(
        self, clock: Clock, response: Transfer, types: np.ndarray, kernels: np.ndarray
    ) -> None:
        self.types = types
        used = np.isin(clock.kernels, kernels)
        self.kernels = clock.kernels[used]
        self._transform = WholeTransfer(response, used)
        self.pole = self._transform.pole

    @property
    def floor(self) -> float:
        """The z at and below which the integrals are infinite, or not known."""
        return max(self.pole, self._transform.young.abscissa)

    def at(self, grid: TimeGrid, z: float) -> Iterator[Response]:
        """The response to each type of entry, if these grow like e^(zt)."""
        tick()
        count = _HARMONICS_PER_NODE * grid.size
        frequencies: np.ndarray = 2 * math.pi / grid.period * np.arange(count)
        parts = np.array_split(z + 1j * frequencies, 1 + count // _HARMONICS_AT_ONCE)
        transforms = np.concatenate([self._transform(part) for part in parts])
        acting = transforms[0].real > 0
        needed = 24.0 * acting.sum() * grid.size**2
        check_memory(needed, "the seasons of this model", "Use fewer groups or bands.")
        shares = ROUND_OFF ** (np.arange(count) / count) ** _FILTER_ORDER
        shares[1:] *= 2  # Each harmonic but the first stands for its conjugate too.
        entering = grid.harmonics(frequencies)
        leaving = entering.conj().T * shares / grid.period * grid.weights[:, None]
        leaving[grid.flowing.stop :] = 0.0
        parts_of_entering = np.vstack([entering.real, -entering.imag])
        for column in np.flatnonzero(acting.any(axis=0)):
            rows = np.flatnonzero(acting[:, column])
            products = (leaving * transforms[:, row, column] for row in rows)
            matrices = [np.hstack([p.real, p.imag]) @ parts_of_entering for p in products]
            yield Response(int(self.types[column]), self.kernels[rows], np.array(matrices))
