"""The characteristic matrix M(z) of an equilibrium: a disturbance e^(zt) needs det M(z) = 0.

The unknowns are the disturbances of each inflow b, of each force λ, and of the number x of people
past the age T from which a state's rates are constant. Along a characteristic,

    δu(a) = π(a) [e^(−za) δb − b Σ δλ ∫₀ᵃ σ(s) e^(−z(a − s)) ds],

and x obeys an ordinary differential equation. Keeping x as an unknown leaves det M without poles,
and if all rates are constant it is the characteristic polynomial of the Jacobian.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agemodels._analysis.generations import incidence_slope, pressure_slopes
from agemodels._analysis.laplace import Complex, Tables
from agemodels._analysis.network import Network, loops
from agemodels._analysis.slopes import slope, slope_at_zero
from agemodels._language.forms import Array
from agemodels._system.functions import UserFunction


class Memory(NamedTuple):
    """How one state's past acts: rows `gains` (unknown, channel + 1) times its transforms.

    `columns` are the unknowns δb and then each δλ, or -1 for one that belongs to another block.
    """

    tables: Tables
    gains: Array
    columns: np.ndarray
    entry: float


@dataclass(frozen=True)
class Block:
    """M(z) = `constant` + z · diag(`dynamic`) − the memories."""

    constant: Array
    dynamic: np.ndarray
    memories: list[Memory]

    def __call__(self, z: Complex) -> Complex:
        matrices = self.constant + z[:, None, None] * np.diag(self.dynamic)
        known: dict[int, tuple[Complex, Complex]] = {}
        for tables, gains, columns, entry in self.memories:
            exposed = bool(np.any(columns[1:] >= 0))
            if exposed or id(tables) not in known:
                known[id(tables)] = tables.transform(z, exposed)
            entering, exposure = known[id(tables)]
            responses = np.concatenate([entering[:, None], -entry * exposure], axis=1)
            ours = columns >= 0
            matrices[:, :, columns[ours]] -= gains @ responses[:, ours].transpose(0, 2, 1)
        return matrices

    @cached_property
    def abscissa(self) -> float:
        """The real part left of which M is not known."""
        return max((memory.tables.abscissa() for memory in self.memories), default=-math.inf)

    def jacobian(self) -> Array:
        """The matrix of the ordinary differential equations, for a block without memory."""
        x, rest, matrix = self.dynamic, ~self.dynamic, self.constant
        slaved = np.linalg.solve(matrix[rest][:, rest], matrix[rest][:, x])
        return matrix[x][:, rest] @ slaved - matrix[x][:, x]

    def factors(self) -> list[Block]:
        """The diagonal blocks of M in triangular form. Their determinants multiply to its own."""
        pattern = self.constant != 0
        for _, gains, columns, _ in self.memories:
            pattern[np.ix_(gains.any(axis=1), columns[columns >= 0])] = True
        return [self._within(loop) for loop in loops(pattern)]

    def _within(self, loop: np.ndarray) -> Block:
        place = np.full(len(self.constant) + 1, -1)
        place[loop] = np.arange(len(loop))
        memories = []
        narrowed: dict[tuple[int, bytes], Tables] = {}
        for tables, gains, columns, entry in self.memories:
            if place[columns].max() >= 0 and gains[loop].any():
                used = np.flatnonzero(gains[loop, :-1].any(axis=0))
                tables = narrowed.setdefault(
                    (id(tables), used.tobytes()), tables.only(used if used.size else [0])
                )
                kept = [*(used if used.size else [0]), -1]
                memories.append(Memory(tables, gains[loop][:, kept], place[columns], entry))
        return Block(self.constant[np.ix_(loop, loop)], self.dynamic[loop], memories)


def characteristic_matrix(
    network: Network, forces: Array, entries: Array, channels: Array
) -> Block:
    """Linearise the model about the steady state with these forces, inflows and channels."""
    states, count = network.size, len(forces)
    shared: dict[int, Tables] = {}
    tables = []
    for state, risks in enumerate(network.risks):
        stay = network.stay(state)
        cuts = [
            age
            for read, _, saturation in network.system.readings
            if saturation and read == state and entries[state] > 0
            for age in stay.kinks(forces[risks], entries[state], saturation)
        ]
        own = stay.tables(forces[risks], cuts)
        tables.append(own if risks or cuts else shared.setdefault(id(stay), own))
    tails = [s for s, t in enumerate(tables) if t.decay is not None and len(t.edges) > 1]
    size = states + count + len(tails)
    constant, dynamic, memories = np.eye(size), np.zeros(size, dtype=bool), []
    by_channel, by_reading, by_force = _sensitivities(network, forces, entries, channels)
    constant[:states, states : states + count] -= by_force

    for state, table in enumerate(tables):
        gains = by_channel[:, network.first[state] : network.first[state + 1]]
        for k in network.saturated:
            if network.read_state[k] == state:
                channel = network.read_channel[k] - network.first[state]
                saturation = network.system.readings[k].saturation
                assert saturation is not None
                table = _with_saturated(table, channel, entries[state], saturation)
                gains = np.column_stack([gains, by_reading[:, k]])
        gains = np.pad(gains, ((0, len(tails)), (0, 1)))
        columns = np.array([state, *(states + k for k in network.risks[state])])
        if table.decay is not None:
            # With constant rates x is the whole state, and takes the place of its inflow.
            x = states + count + tails.index(state) if state in tails else state
            stays = channels[network.first[state]] if x == state else 1 / max(table.decay, 1e-200)
            people = entries[state] * math.exp(table.log_survival[-1]) * stays
            dynamic[x], gains[x, -1] = True, 1.0
            constant[x, x] = table.decay
            constant[x, columns[1:]] += people * table.risks_beyond
            constant[:, x] -= gains[:, :-1] @ table.beyond
        if len(table.edges) > 1:
            gains[:, :-1] *= table.values.any(axis=(1, 2)) | (table.atoms > 0)
            columns[1:] = np.where(entries[state] > 0, columns[1:], -1)
            memories.append(Memory(table, gains, columns, entries[state]))
    return Block(constant, dynamic, memories)


def _sensitivities(
    network: Network, forces: Array, entries: Array, channels: Array
) -> tuple[Array, Array, Array]:
    """The derivatives of (b, λ) by each channel and saturated reading, and those of b by λ."""
    links, terms, states = network.links, network.terms, network.size
    by_channel = np.zeros((states + len(forces), len(channels)))
    padded = np.append(forces, 1.0)
    np.add.at(by_channel, (links.target, links.channel), links.gain * padded[links.force])
    by_force = np.zeros((states, len(padded)))
    exposed = links.gain * entries[links.source] * channels[links.channel]
    np.add.at(by_force, (links.target, links.force), exposed)

    steady = forces[None], entries[None], channels[None]
    people, pressures = network.susceptibles(entries, channels), network.pressures(*steady)[0]
    by_pressure = (people > 0).astype(float)
    for k, flux in enumerate(network.infections):
        if flux.incidence and people[k] > 0:
            by_people, by_pressure[k] = _force_slopes(flux.incidence, people[k], pressures[k])
            by_channel[states + k, network.risk_channel[k]] += by_people * network.risk_factor[k]

    sizes = entries * channels[network.first[:-1]]
    by_reading = np.zeros((len(by_channel), len(network.read_state)))
    by_reading[states:] = by_pressure[:, None] * pressure_slopes(network, sizes)
    plain = np.setdiff1d(np.arange(len(network.read_state)), network.saturated).astype(int)
    np.add.at(by_channel.T, network.read_channel[plain], by_reading.T[plain])
    dilution = network.readings(*steady)[0, terms.reading] * network.per_head(sizes) ** 2
    by_size = (terms.weights * dilution) @ network.crowds[terms.crowd]
    by_channel[states:, network.first[:-1]] -= by_pressure[:, None] * by_size
    return by_channel, by_reading, by_force[:, :-1]


def _force_slopes(incidence: UserFunction, people: float, pressure: float) -> tuple[float, float]:
    """The derivatives of λ = f(S, J)/S by S and by J."""
    by_people = slope(lambda S: incidence(S, np.full(S.shape, pressure)) / S, np.array(people))
    if pressure == 0:
        return float(by_people), incidence_slope(incidence, people) / people
    by_pressure = slope(lambda J: incidence(np.full(J.shape, people), J), np.array(pressure))
    return float(by_people), float(by_pressure) / people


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
