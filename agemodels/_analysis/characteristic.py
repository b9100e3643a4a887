"""The characteristic matrix M(z) of an equilibrium: a disturbance e^(zt) needs det M(z) = 0.

The unknowns are the disturbances of each entry b, of each dial λ, and of the number x of people
past the age T from which a state's rates are constant. Along a characteristic,

    δu(a) = π(a) [e^(−za) δb − b Σ δλ ∫₀ᵃ σ(s) e^(−z(a − s)) ds],

and x obeys an ordinary differential equation. Keeping x as an unknown leaves det M without poles,
and if all rates are constant it is the characteristic polynomial of the Jacobian.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agemodels._analysis.clock import Clock
from agemodels._analysis.laplace import Complex, Tables
from agemodels._analysis.linearised import Linearisation, weighted
from agemodels._analysis.slopes import slope, slope_at_zero
from agemodels._analysis.waves import ClockResponse, Source
from agemodels._language.forms import Array
from agemodels._numerics.graphs import strong_components
from agemodels._numerics.progress import tick
from agemodels._system.fluxes import UNIT
from agemodels._system.functions import UserFunction
from agemodels._system.state import Profile

NEWBORN = Profile(cohorts=np.array([[0.0, 1.0]]))


@dataclass(frozen=True, eq=False)
class StayResponse:
    """What `ClockResponse` is for a state on a clock of its own, with `entry` people entering.

    Its columns are the entry and then each risk, and its last output is the flow past the table.
    """

    tables: Tables
    entry: float
    outputs: np.ndarray
    columns: np.ndarray

    @property
    def reaches(self) -> np.ndarray:
        """(output, column): which responses can differ from 0."""
        tables = self.tables
        held = np.append(tables.values.any(axis=(1, 2)) | (tables.atoms > 0), not tables.cut)
        return held[self.outputs, None] & ((self.columns == 0) | (self.entry > 0))

    @property
    def pieces(self) -> int:
        """A measure of the cost for each z."""
        return len(self.tables.edges)

    @property
    def oldest(self) -> float:
        """The last age that is followed."""
        return float(self.tables.edges[-1])

    def only(self, outputs: np.ndarray, columns: np.ndarray) -> StayResponse:
        """The same for the outputs and the columns that two masks select."""
        chosen = self.outputs[outputs]
        crossing = bool(chosen[-1] == len(self.tables.values))
        channels = chosen[: len(chosen) - crossing]
        tables = self.tables.only(channels if channels.size else [0])
        places = np.array([*range(len(channels)), *[len(tables.values)] * crossing])
        return StayResponse(tables, self.entry, places, self.columns[columns])

    def abscissa(self, oscillating: bool = True) -> float:
        """The real part left of which it is not known."""
        return self.tables.abscissa(oscillating)

    def __call__(self, z: Complex) -> Complex:
        entering, exposure = self.tables.transform(z, bool(self.columns[-1]))
        both = np.concatenate([entering[:, None], -self.entry * exposure], axis=1)
        return both[:, self.columns[:, None], self.outputs].swapaxes(1, 2)


class Memory(NamedTuple):
    """How the past acts: rows `gains` (unknown, output) times a response to some `columns`."""

    response: StayResponse | ClockResponse
    gains: Array
    columns: np.ndarray


@dataclass(frozen=True)
class Block:
    """M(z) = `constant` + z · diag(`dynamic`) − the memories. `states` own its unknowns."""

    constant: Array
    dynamic: np.ndarray
    memories: list[Memory]
    states: np.ndarray

    def __call__(self, z: Complex) -> Complex:
        tick()
        matrices = self.constant + z[:, None, None] * np.diag(self.dynamic)
        known: dict[tuple[int, bytes], Complex] = {}
        for response, gains, columns in self.memories:
            key = id(response), b""
            if isinstance(response, StayResponse) and not response.columns[-1]:
                key = id(response.tables), response.outputs.tobytes()  # groups share their tables
            if key not in known:
                known[key] = response(z)
            matrices[:, :, columns] -= gains @ known[key]
        return matrices

    @cached_property
    def abscissa(self) -> float:
        """The real part left of which M is not known."""
        return max((memory.response.abscissa() for memory in self.memories), default=-math.inf)

    def jacobian(self) -> Array:
        """The matrix of the ordinary differential equations, for a block without memory."""
        x, rest, matrix = self.dynamic, ~self.dynamic, self.constant
        slaved = np.linalg.solve(matrix[rest][:, rest], matrix[rest][:, x])
        return matrix[x][:, rest] @ slaved - matrix[x][:, x]

    def factors(self) -> list[Block]:
        """The diagonal blocks of M in triangular form. Their determinants multiply to its own."""
        pattern = self.constant != 0
        for response, gains, columns in self.memories:
            pattern[:, columns] |= (gains != 0) @ response.reaches
        return [self.within(loop) for loop in strong_components(pattern)]

    def within(self, unknowns: np.ndarray) -> Block:
        """The rows and columns of some unknowns."""
        place = np.full(len(self.constant), -1)
        place[unknowns] = np.arange(len(unknowns))
        memories = []
        for response, gains, columns in self.memories:
            if (ours := place[columns] >= 0).any():
                acting = response.reaches & ours & gains[unknowns].any(axis=0)[:, None]
                outputs, ours = acting.any(axis=1), acting.any(axis=0)
                if ours.any():
                    narrowed = response.only(outputs, ours)
                    memories.append(
                        Memory(narrowed, gains[unknowns][:, outputs], place[columns[ours]])
                    )
        constant = self.constant[np.ix_(unknowns, unknowns)]
        return Block(constant, self.dynamic[unknowns], memories, self.states[unknowns])


class Assembly:
    """Builds a `Block` whose first unknowns belong to `states`, with -1 for a dial.

    Each state or clock is added with `gains` (unknown, channel), its effect on those unknowns.
    """

    def __init__(self, states: Sequence[int], most_tails: int) -> None:
        self._states, size = list(states), len(states) + most_tails
        self.constant, self._dynamic = np.eye(size), np.zeros(size, dtype=bool)
        self._memories: list[Memory] = []

    def _tails(self, states: Sequence[int]) -> np.ndarray:
        self._states += states
        return np.arange(len(self._states) - len(states), len(self._states))

    def _padded(self, gains: Array, crossings: int) -> Array:
        padded = np.zeros((len(self.constant), gains.shape[1] + crossings))
        padded[: len(gains), : gains.shape[1]] = gains
        return padded

    def add_stay(
        self, tables: Tables, gains: Array, columns: np.ndarray, entry: float = 0.0
    ) -> None:
        """`columns` are the unknowns of its entry and, if anyone enters, of its risks."""
        gains, remembers = self._padded(gains, 1), len(tables.edges) > 1
        if tables.decay is not None:
            # With constant rates x is the whole state, and takes the place of its entry.
            x = self._tails([self._states[columns[0]]])[0] if remembers else columns[0]
            people = entry * math.exp(tables.log_survival[-1]) / max(tables.decay, 1e-200)
            self._dynamic[x], gains[x, -1] = True, 1.0
            self.constant[x, x] = tables.decay
            np.add.at(
                self.constant[x], columns[1:], people * tables.risks_beyond[: len(columns) - 1]
            )
            self.constant[:, x] -= gains[:, :-1] @ tables.beyond
        if remembers:
            response = StayResponse(
                tables, entry, np.arange(gains.shape[1]), np.arange(len(columns))
            )
            self._memories.append(Memory(response, gains, columns))

    def add_clock(self, response: ClockResponse, gains: Array, columns: np.ndarray) -> None:
        """`columns` are the unknowns that drive the columns of `response`."""
        clock, members = response.clock, np.flatnonzero(response.members)
        gains = self._padded(gains, clock.count)
        if clock.table.constant_tail:
            x, (matrix, late, seen) = self._tails(clock.states[members].tolist()), tail_of(response)
            self._dynamic[x], gains[x, len(clock.channels) + members] = True, 1.0
            self.constant[np.ix_(x, x)] = -matrix[np.ix_(members, members)]
            self.constant[np.ix_(x, columns)] -= late[members]
            self.constant[:, x] -= gains[:, : len(clock.channels)] @ seen[:, members]
        self._memories.append(Memory(response, gains, columns))

    def block(self) -> Block:
        """The matrix, without the room that was not needed."""
        size = len(self._states)
        memories = [memory._replace(gains=memory.gains[:size]) for memory in self._memories]
        return Block(
            self.constant[:size, :size], self._dynamic[:size], memories, np.array(self._states)
        )


def tail_of(response: ClockResponse) -> tuple[Array, Array, Array]:
    """Past a clock's table: A, the arrivals (member, column), and the weights (channel, member)."""
    clock, table = response.clock, response.clock.table
    rates, late = table.beyond[clock.way_row], np.zeros((clock.count, response.columns))
    for column, profile, rate, change in response.sources:
        late[:, column] += change * weighted(profile, rate, start=table.edges[-1])
    weights = table.beyond[clock.channel_row] * clock.flowing
    matrix = clock.generator(rates * response.strengths, rates * response.passing)
    return matrix, late, weights[:, None] * np.eye(clock.count)[clock.member]


def response_of(
    linear: Linearisation,
    clock: Clock,
    members: np.ndarray,
    sources: Sequence[Source],
    columns: int,
) -> ClockResponse:
    """The response of all outputs of a clock, at the dials of a linearisation."""
    strengths, passing = (clock.strengths(d[clock.dials]) for d in (linear.dials, linear.passing))
    outputs = np.arange(len(clock.channels) + clock.count)
    return ClockResponse(clock, strengths, passing, members, sources, columns, outputs)


def characteristic_matrix(linear: Linearisation, entries: Array) -> Block:
    """M for the steady state with this linearisation and these entries."""
    network, states = linear.network, linear.network.size
    environment, outer = network.environment, ~network.links.inner
    by_channel = np.vstack([linear.direct(outer), linear.sensed(saturated=0.0)])
    assembly = Assembly([*range(states), *[-1] * network.dials], states)
    assembly.constant[:states, states : len(by_channel)] -= linear.driven(outer)
    shared: dict[int, Tables] = {}
    for state in sorted(set(range(states)) - set(network.clock_of)):
        stay, felt, entry = network.stay(state), network.felt(state), entries[state]
        saturated = [k for k in environment.saturated if environment.read_state[k] == state]
        functions = [g for k in saturated if (g := network.system.infectivities[k].saturation)]
        cuts = [
            age for g in functions if entry > 0 for age in stay.kinks(linear.dials[felt], entry, g)
        ]
        if felt or cuts:
            tables = stay.tables(linear.dials[felt], cuts)
        else:
            tables = shared[id(stay)] = shared.get(id(stay)) or stay.tables()
        gains = by_channel[:, network.first[state] : network.first[state + 1]]
        for k, saturation in zip(saturated, functions, strict=True):
            channel = environment.read_channel[k] - network.first[state]
            tables = _with_saturated(tables, channel, entry, saturation)
            column = np.pad(linear.by_reading[:, k], (states, len(network.factors)))
            gains = np.column_stack([gains, column])
        assembly.add_stay(tables, gains, np.array([state, *(states + k for k in felt)]), entry)
    for clock in network.clocks:
        columns = np.array([*clock.states, *(states + k for k in clock.dials)])
        everyone = np.ones(clock.count, dtype=bool)
        response = response_of(linear, clock, everyone, _disturbances(linear, clock), len(columns))
        assembly.add_clock(response, by_channel[:, clock.channels], columns)
    return assembly.block()


def _disturbances(linear: Linearisation, clock: Clock) -> list[Source]:
    """What a change in each entry, and then in each dial, adds to the members of a clock."""
    unit = np.eye(clock.count)
    sources = [Source(k, NEWBORN, UNIT, unit[k]) for k in range(clock.count)]
    for way in clock.ways:
        if way.dial >= 0 and linear.sizes[state := clock.states[way.source]] > 0:
            change = sum((share * unit[member] for member, share in way.stay), -unit[way.source])
            column = clock.count + clock.dials.index(way.dial)
            sources.append(Source(column, linear.profile(state), way.rate, change))
    return sources


def _with_saturated(tables: Tables, channel: int, entry: float, saturation: UserFunction) -> Tables:
    """Add the kernel w(a) g′(u(a)) π(a) as a last channel."""
    density = entry * tables.values[0] * np.exp(tables.log_survival[:-1, None])
    if entry > 0:
        slopes = slope(saturation, np.maximum(density, 1e-12 * entry))
    else:
        slopes = np.array(slope_at_zero(saturation, saturation.label))
    return replace(
        tables,
        values=np.concatenate([tables.values, tables.values[[channel]] * slopes]),
        atoms=np.append(tables.atoms, 0.0),
        beyond=np.append(tables.beyond, 0.0),
    )
