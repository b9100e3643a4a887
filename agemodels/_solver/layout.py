"""A system and an initial state, laid out in arrays for the compiled loops."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from agemodels._language.forms import Array
from agemodels._solver import arrays as ix
from agemodels._solver.blocks import Block
from agemodels._solver.stays import Stay, infected_states, sort_stays
from agemodels._solver.tables import forcing_table, hazard_table, pack
from agemodels._system.state import State
from agemodels._system.system import System

_GENERATIONS = 4
_MOST_STOPS_A_GENERATION = 64


class Layout:
    """Everything about one simulation that does not depend on its steps.

    The tables are, in order: one for each block, one of hazards for each block that is followed by
    cohort, and one for each forcing.
    """

    def __init__(
        self, system: System, initial: State, start: float, span: float, rtol: float
    ) -> None:
        self.system, self.initial, self.start, self.span = system, initial, start, span
        self.fluxes, self.stays = sort_stays(system)
        alike: dict[Hashable, list[Stay]] = {}
        for stay in self.stays:
            if stay.aged:
                alike.setdefault(stay.signature(), []).append(stay)
        self.blocks = [Block(system, stays, initial, span, rtol) for stays in alike.values()]
        self.block_of = {s: b for b, block in enumerate(self.blocks) for s in block.states}
        self.members = list(self.block_of)

        tables = [block.table for block in self.blocks]
        self.hazards_of: dict[int, int] = {}
        for b, block in enumerate(self.blocks):
            if block.by_cohort and block.stays[0].hazards:
                self.hazards_of[b] = len(tables)
                tables.append(hazard_table(block.kernels))
        self.first_forcing = len(tables)
        forcings = dict.fromkeys(flux.forcing for flux in self.fluxes if flux.forcing)
        self._forcing_row = {rate: len(tables) + k for k, rate in enumerate(forcings)}
        tables += [forcing_table(forcing, start, span) for forcing in forcings]
        sizes = [len(block.states) for block in self.blocks]
        self.tables = pack(tables, sizes, [block.by_cohort for block in self.blocks])
        self.network = self._network()

        self.delays = _joined(
            np.append(block.kernels.breaks, [block.end] * (block.kernels.final_exit is not None))
            for block in self.blocks
        )
        jumps = _joined([[0.0], *(table.breaks for table in tables[self.first_forcing :])])
        self.stops = self.echoes(_joined([jumps, *map(_initial_jumps, self.blocks)]))

    def echoes(self, times: Array) -> Array:
        """`times`, and the later ones at which a jump then is felt again, a delay at a time."""
        found = newest = times[times < self.span]
        for generation in range(_GENERATIONS if self.delays.size else 0):
            if generation and newest.size * self.delays.size > 100_000:
                break
            sums = (newest[:, None] + self.delays).ravel()
            newest = distinct(sums[sums < self.span])
            crowded = newest.size > max(_MOST_STOPS_A_GENERATION, 2 * times.size)
            if crowded and (generation or newest.size > 2 * self.delays.size):
                break
            found = np.append(found, newest)
        return distinct(found)

    def _network(self) -> ix.Network:
        system, fluxes = self.system, self.fluxes
        size_signal = [0] * system.size
        self.signals = 0
        for s in self.members + [s for s in range(system.size) if s not in self.block_of]:
            size_signal[s] = self.signals
            b = self.block_of.get(s)
            self.signals += 1 if b is None else len(self.blocks[b].table.series)
        counted = [stay.counted_exits for stay in self.stays]

        def weighted(s: int, rate: Any) -> int:
            if rate.constant is not None:
                return size_signal[s]
            return size_signal[s] + 1 + len(counted[s]) + self.stays[s].weights.index(rate)

        columns, rates = [], []
        incoming: list[list[tuple[int, float]]] = [[] for _ in self.stays]
        outgoing: list[list[int]] = [[] for _ in self.stays]
        for f, flux in enumerate(fluxes):
            s, moves = flux.source, flux.kind in ("transition", "infection")
            signal, rate, is_hazard, is_channel = self.signals, flux.rate.constant, False, False
            for target, share in flux.targets:
                incoming[target].append((f, share))
            if s >= 0:
                outgoing[s].append(f)
                is_channel = f in counted[s]
                is_hazard = moves and (s not in self.block_of or f in self.stays[s].hazards)
                if is_channel:
                    signal, rate = size_signal[s] + 1 + counted[s].index(f), None
                else:
                    signal = weighted(s, flux.rate)
            forcing = self._forcing_row[flux.forcing] if flux.forcing else len(self.tables.blocks)
            columns.append((signal, forcing, moves, is_hazard, s, is_channel))
            rates.append(1.0 if rate is None else rate)

        infected, states, memory = infected_states(system), [], []
        block_memory = [block.table.memory() for block in self.blocks]
        first_in = first_out = 0
        for s, stay in enumerate(self.stays):
            b = self.block_of.get(s, -1)
            modulated = b >= 0 and bool(stay.hazards or stay.saturated)
            states.append((size_signal[s], b, modulated, s in infected, first_in, first_out))
            first_in, first_out = first_in + len(incoming[s]), first_out + len(outgoing[s])
            loss = sum(rates[f] for f in stay.exits)
            memory.append(block_memory[b] if b >= 0 else 10 / max(loss, 1 / self.span))
        states.append((0, -1, False, False, first_in, first_out))

        reading_signal = []
        for r, (s, weight, saturation) in enumerate(system.readings):
            stay = self.stays[s]
            first = size_signal[s] + 1 + len(counted[s]) + len(stay.weights)
            reading_signal.append(
                first + stay.saturated.index(r) if saturation else weighted(s, weight)
            )
        crowds = np.full((len(system.crowds), max(map(len, system.crowds), default=1)), -1)
        for k, crowd in enumerate(system.crowds):
            crowds[k, : len(crowd)] = [size_signal[s] for s in crowd]
        pressures = {f: flux.pressure for f, flux in enumerate(fluxes) if flux.pressure is not None}
        base = len(crowds) + 1
        codes = [p.readings * base + p.crowds + 1 for p in pressures.values()]
        terms, term_index = np.unique(np.concatenate([_integers([]), *codes]), return_inverse=True)
        backward = [
            f for f, flux in enumerate(fluxes) if any(t <= flux.source for t, _ in flux.targets)
        ]
        return ix.Network(
            _integers(states),
            _integers(self.members),
            np.array(memory),
            _integers(columns).reshape(-1, 6),
            np.array(rates, dtype=float),
            _integers([f for pairs in incoming for f, _ in pairs]),
            np.array([share for pairs in incoming for _, share in pairs], dtype=float),
            _integers([f for own in outgoing for f in own]),
            _integers(crowds),
            np.stack([_integers(reading_signal)[terms // base], terms % base - 1], axis=1),
            _integers(np.cumsum([0, *map(len, codes)])),
            _integers(term_index),
            np.concatenate([np.empty(0), *(p.weights for p in pressures.values())]),
            _integers([*pressures, *backward]),
            _integers([f for stay in self.stays for f in stay.hazards]),
        )


def _initial_jumps(block: Block) -> Array:
    """When the cohorts and the jumps of the initial densities reach the breaks of the kernels."""
    breaks = np.append(block.kernels.breaks, [block.end] * (block.kernels.final_exit is not None))
    if not breaks.size:
        return breaks
    ages = _joined(np.append(p.breaks, p.cohorts[:, 0]) for p in block.profiles)
    ages = ages[ages > 0]
    times = (breaks[:, None] - ages).ravel() if breaks.size * ages.size < 1e6 else breaks
    times = distinct(times[times > 1e-11 * breaks[-1]])
    return times if times.size <= 4 * max(breaks.size, ages.size, 64) else breaks


def distinct(times: Array) -> Array:
    """Sorted, without those that round-off alone tells from the next."""
    if times.size < 2:
        return times
    ordered = np.sort(times)
    return ordered[np.append(np.diff(ordered) > 1e-12 * ordered[1:], True)]


def _joined(parts: Iterable[Array | Sequence[float]]) -> Array:
    return distinct(np.concatenate([np.empty(0), *parts]))


def _integers(values: Any) -> np.ndarray:
    return np.array(values, dtype=np.int64)
