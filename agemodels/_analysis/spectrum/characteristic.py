"""The characteristic matrix M(z) of an equilibrium: a disturbance e^(zt) needs det M(z) = 0.

The unknowns are the disturbances of each rate of entry b, of each component λ of the environment,
and of the number x of people past the age from which a state's rates are constant. For one state,

    δu(a) = π(a) [e^(−za) δb − b Σ δλ ∫₀ᵃ σ(s) e^(−z(a − s)) ds]

along a characteristic, which `survival.transfer` integrates, and x obeys an ordinary differential
equation. Keeping x as an unknown leaves det M without poles, and if all rates are constant it is
the characteristic polynomial of the Jacobian. See Iannelli and Milner, The Basic Approach to
Age-Structured Population Dynamics, 2017.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agemodels._analysis.age_structure import Clock
from agemodels._analysis.linearisation import Linearisation
from agemodels._analysis.survival.saturation import linearised_saturation
from agemodels._analysis.survival.transfer import Source, Transfer, entrant
from agemodels._language.forms import Array
from agemodels._numerics.filon import Complex
from agemodels._numerics.graphs import strong_components
from agemodels._numerics.progress import tick


class DelayTerm(NamedTuple):
    """How the past acts: `gains` (unknown, output) times the `transfer` of some `columns`."""

    transfer: Transfer
    gains: Array
    columns: np.ndarray


@dataclass(frozen=True)
class CharacteristicMatrix:
    """M(z) = `constant` + z · diag(`dynamic`) − the `delays`.

    `states` (unknown,) has the state that owns each unknown, or -1 for the environment.
    """

    constant: Array
    dynamic: np.ndarray
    delays: list[DelayTerm]
    states: np.ndarray

    def __call__(self, z: Complex) -> Complex:
        """(z, unknown, unknown)."""
        tick()
        matrices = self.constant + z[:, None, None] * np.diag(self.dynamic)
        known: dict[Transfer, Complex] = {}  # Groups share theirs.
        for transfer, gains, columns in self.delays:
            if transfer not in known:
                known[transfer] = transfer(z)
            matrices[:, :, columns] -= gains @ known[transfer]
        return matrices

    @cached_property
    def abscissa(self) -> float:
        """The real part left of which M is not known."""
        return max((term.transfer.abscissa for term in self.delays), default=-math.inf)

    def jacobian(self) -> Array:
        """The matrix of the ordinary differential equations, if there are no delays."""
        x, rest, matrix = self.dynamic, ~self.dynamic, self.constant
        eliminated = np.linalg.solve(matrix[rest][:, rest], matrix[rest][:, x])
        return matrix[x][:, rest] @ eliminated - matrix[x][:, x]

    def blocks(self) -> list[CharacteristicMatrix]:
        """The diagonal blocks of M in triangular form. Their determinants multiply to its own."""
        pattern = self.constant != 0
        for transfer, gains, columns in self.delays:
            pattern[:, columns] |= (gains != 0) @ transfer.reaches
        return [self.within(unknowns) for unknowns in strong_components(pattern)]

    def within(self, unknowns: np.ndarray) -> CharacteristicMatrix:
        """The rows and columns of some unknowns."""
        place = np.full(len(self.constant), -1)
        place[unknowns] = np.arange(len(unknowns))
        delays = []
        for transfer, gains, columns in self.delays:
            if (ours := place[columns] >= 0).any():
                acting = transfer.reaches & ours & gains[unknowns].any(axis=0)[:, None]
                outputs, ours = acting.any(axis=1), acting.any(axis=0)
                if ours.any():
                    narrowed, own = transfer.only(outputs, ours), gains[unknowns][:, outputs]
                    delays.append(DelayTerm(narrowed, own, place[columns[ours]]))
        constant = self.constant[np.ix_(unknowns, unknowns)]
        return CharacteristicMatrix(constant, self.dynamic[unknowns], delays, self.states[unknowns])


class MatrixBuilder:
    """Builds M, one state or clock at a time.

    Its first unknowns belong to `states`, and `gains` (unknown, kernel) is the effect of each age
    integral on them. The numbers x are added after those.
    """

    def __init__(self, linear: Linearisation, states: Sequence[int], gains: Array) -> None:
        self._linear, self._network, self._states = linear, linear.network, list(states)
        size = len(states) + sum(stay.aged for stay in linear.network.system.stays)
        self.constant, self._dynamic = np.eye(size), np.zeros(size, dtype=bool)
        self._gains = np.pad(gains, ((0, size - len(gains)), (0, 0)))
        self._delays: list[DelayTerm] = []
        self._transfers: dict[tuple[int, bytes], Transfer] = {}
        plain, hazards = self._network.constant_hazards(linear.environment)
        self._hazards = dict(zip(plain.tolist(), hazards.tolist(), strict=True))

    def add_state(self, state: int, unknown: int) -> None:
        """Add a state that shares no aged clock, as its entries alone disturb it."""
        if self._network.system.algebraic[state]:  # Its size follows its entry at once.
            gains = self._gains[:, self._network.size_kernel[state]]
            self.constant[:, unknown] -= gains / self._hazards[state]
            return
        if state in self._hazards:  # With constant rates, its size takes the place of its entry.
            self._dynamic[unknown], self.constant[unknown, unknown] = True, self._hazards[state]
            self.constant[:, unknown] -= self._gains[:, self._network.size_kernel[state]]
            return
        clock = self._network.clock(state)
        key = id(clock.survival), self._linear.environment[clock.components].tobytes()
        if key not in self._transfers:
            everyone = np.ones(1, dtype=bool)
            self._transfers[key] = self._linear.transfer(clock, everyone, [entrant(0, 0, 1)], 1)
        self.add_clock(clock, self._transfers[key], np.array([unknown]))

    def add_clock(self, clock: Clock, transfer: Transfer, columns: np.ndarray) -> None:
        """`columns` are the unknowns that drive the columns of `transfer`."""
        members, kernels = np.flatnonzero(transfer.members), len(clock.kernels)
        gains = np.pad(self._gains[:, clock.kernels], ((0, 0), (0, len(clock.states))))
        if clock.survival.table.constant_tail:
            x = len(self._states) + np.arange(len(members))
            self._states += clock.states[members].tolist()
            moves, loss, arrivals, weights = transfer.tail()
            self._dynamic[x], gains[x, kernels + members] = True, 1.0
            self.constant[np.ix_(x, x)] = np.diag(loss + moves.sum(axis=0)) - moves
            self.constant[np.ix_(x, columns)] -= arrivals
            self.constant[:, x] -= gains[:, :kernels] @ weights
            if clock.survival.end == 0:  # The rates turned out constant, so nothing is delayed.
                crossing = transfer(np.zeros(1))[0, kernels + members]
                self.constant[np.ix_(x, columns)] -= crossing
                return
        self._delays.append(DelayTerm(transfer, gains, columns))

    def matrix(self) -> CharacteristicMatrix:
        """The result, without the room that was not needed."""
        size, states = len(self._states), np.array(self._states)
        delays = [term._replace(gains=term.gains[:size]) for term in self._delays]
        constant, dynamic = self.constant[:size, :size], self._dynamic[:size]
        return CharacteristicMatrix(constant, dynamic, delays, states)


def characteristic_matrix(linear: Linearisation, entries: Array) -> CharacteristicMatrix:
    """M for the steady state with this linearisation and these `entries` (state,)."""
    network, system, size = linear.network, linear.network.system, linear.network.size
    outer = ~network.links.inner
    # The slope of a saturation varies with age, so it goes into the transfer function.
    unsaturated = dict.fromkeys(network.coupling.saturated, 1.0)
    sensitivity = linear._replace(secants=unsaturated).sensitivity()
    unknowns = [*range(size), *[-1] * network.components]
    builder = MatrixBuilder(linear, unknowns, np.vstack([linear.direct(outer), sensitivity]))
    builder.constant[:size, size : len(unknowns)] -= linear.indirect(outer)
    for stay in system.stays:
        state = stay.state
        if not stay.aged:
            builder.add_state(state, state)
            for f in stay.modulated:
                taken = linear.sizes[state] * system.fluxes[f].coefficient
                builder.constant[state, size + system.component_of[f]] += taken
        elif not (stay.modulated or stay.saturated or stay.clock):
            builder.add_state(state, state)
        elif state == min(stay.clock, default=state):
            clock = network.clock(state)
            columns = np.array([*clock.states, *(size + k for k in clock.components)])
            builder.add_clock(clock, _whole_transfer(linear, clock, entries[state]), columns)
    return builder.matrix()


def _whole_transfer(linear: Linearisation, clock: Clock, entry: float) -> Transfer:
    """The response of a clock to a change in each entry, and then in each of its components."""
    network, count = linear.network, len(clock.states)
    unit, sources = np.eye(count), [entrant(member, member, count) for member in range(count)]
    for source, rate, component, kept, _ in clock.survival.exits:
        if component >= 0 and linear.sizes[state := clock.states[source]] > 0:
            change = sum((share * unit[member] for member, share in kept), -unit[source])
            sources.append(Source(count + component, linear.profile(state), rate, change))
    transfer = linear.transfer(clock, np.ones(count, bool), sources, count + len(clock.components))
    saturations = {
        network.infectivity_kernel(k) - clock.kernels[0]: linearised_saturation(
            clock.survival, transfer.leaving, entry, network.coupling.saturated[k]
        )
        for k in network.system.stays[clock.states[0]].saturated
    }
    return replace(transfer, saturations=saturations)
