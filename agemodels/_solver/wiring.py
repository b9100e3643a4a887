"""The network of a model: its states, fluxes and pressures as records that refer to each other."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import accumulate

import numpy as np

from agemodels._solver import arrays
from agemodels._solver.arrays import Network, records
from agemodels._solver.blocks import Block
from agemodels._solver.cohorts.family import Family
from agemodels._solver.stays import Stay
from agemodels._system.fluxes import Flux, Targets
from agemodels._system.infected import Roles
from agemodels._system.rates import Rate
from agemodels._system.system import System


class Wiring:
    """Numbers the signals, and builds the `network`. `forcings` gives the table of each forcing."""

    def __init__(
        self, system: System, fluxes: Sequence[Flux], stays: Sequence[Stay],
        blocks: Sequence[Block], families: Sequence[Family], forcings: dict[Rate, int], span: float,
    ) -> None:  # fmt: skip
        self.system, self.fluxes, self.stays, self.blocks = system, fluxes, stays, blocks
        self.block_of = {s: b for b, block in enumerate(blocks) for s in block.states}
        self.families = families
        self.family_of = {s: k for k, family in enumerate(families) for s in family.states}
        # A family is solved all at once, when the sweep reaches its last member.
        self.turn = {s: max(families[k].states) for s, k in self.family_of.items()}
        # The members of blocks come first, with a signal for each channel.
        owners = [s for block in blocks for s in block.states for _ in block.table.series]
        owners += [x.state for x in stays if x.state not in self.block_of for _ in range(x.signals)]
        self.size_signal = {s: k for k, s in reversed(list(enumerate(owners)))}
        self._targets: list[Sequence[int] | np.ndarray] = []
        self._weights: list[Sequence[float] | np.ndarray] = []
        self._links = 0
        states, (terms, unknowns) = self._states(span), self._environment()
        links = records(
            arrays.LINK,
            self._links,
            to=np.concatenate(self._targets),
            weight=np.concatenate(self._weights),
        )
        signals = records(arrays.SIGNAL, len(owners), state=owners)
        self.network = Network(states, self._fluxes(forcings), signals, links, terms, unknowns)

    def _link(
        self, targets: Sequence[int] | np.ndarray, weights: Sequence[float] | np.ndarray,
        counts: Iterable[int],
    ) -> list[int]:  # fmt: skip
        """Add runs of `counts` links. Returns where each run starts, and where the last ends."""
        self._targets.append(targets)
        self._weights.append(weights)
        starts = list(accumulate(counts, initial=self._links))
        self._links = starts[-1]
        return starts

    def _weighted(self, s: int, rate: Rate) -> int:
        """The signal of state s under a weight. For a constant, the size serves."""
        stay = self.stays[s]
        if rate.constant is not None:
            return self.size_signal[s]
        return self.size_signal[s] + 1 + len(stay.counted_exits) + stay.weights.index(rate)

    def _reading(self, r: int) -> int:
        s, weight, saturation = self.system.infectivities[r]
        stay = self.stays[s]
        if saturation is None:
            return self._weighted(s, weight)
        first = self.size_signal[s] + 1 + len(stay.counted_exits) + len(stay.weights)
        return first + stay.saturated.index(r)

    def _fed(self, flux: Flux) -> Targets:
        """The inflows that a flux adds to. Within a family, it hands people on by itself."""
        return () if flux.keep_age and flux.source in self.family_of else flux.targets

    def _states(self, span: float) -> np.ndarray:
        # For each state, the fluxes in and then the fluxes out.
        runs: list[list[tuple[int, float]]] = [[] for _ in range(2 * len(self.stays))]
        for f, flux in enumerate(self.fluxes):
            for target, share in self._fed(flux):
                runs[2 * target].append((f, share))
            if flux.source >= 0:
                runs[2 * flux.source + 1].append((f, 1.0))
        pairs = [pair for run in runs for pair in run]
        starts = self._link([f for f, _ in pairs], [share for _, share in pairs], map(len, runs))

        memories: dict[int, float] = {}
        for block in self.blocks:
            memories |= dict.fromkeys(block.states, block.table.memory())
        for family in self.families:
            memories |= zip(family.states, family.memories().tolist(), strict=True)

        def memory(stay: Stay) -> float:
            if stay.aged:
                return memories[stay.state]
            return 10 / max(sum(rate.constant or 0.0 for rate in stay.exit_rates), 1 / span)

        states, roles = range(self.system.size), Roles(self.system)
        infected, renewing = set(roles.infected), set(roles.self_renewing)
        return records(
            arrays.STATE,
            len(states),
            signal=[self.size_signal[s] for s in states],
            block=[self.block_of.get(s, -1) for s in states],
            family=[self.family_of.get(s, -1) for s in states],
            closes_family=[self.turn.get(s) == s for s in states],
            modulated=[x.followed or (x.aged and bool(x.hazards)) for x in self.stays],
            infected=[s in infected for s in states],
            self_renewing=[s in renewing for s in states],
            memory=[memory(stay) for stay in self.stays],
            first_in=starts[:-1:2],
            first_out=starts[1::2],
            last_out=starts[2::2],
            discount=1.0,
        )

    def _fluxes(self, forcings: dict[Rate, int]) -> np.ndarray:
        fluxes = self.fluxes
        signals = [
            self._weighted(flux.source, flux.rate)
            if flux.source >= 0 and f not in self.stays[flux.source].counted_exits
            else -1
            for f, flux in enumerate(fluxes)
        ]
        constants = np.array([1.0 if x.rate.constant is None else x.rate.constant for x in fluxes])
        items = records(
            arrays.FLUX,
            len(fluxes),
            source=[flux.source for flux in fluxes],
            signal=signals,
            forcing=[forcings[flux.forcing] if flux.forcing else -1 for flux in fluxes],
            moves=[flux.kind in ("transition", "infection") for flux in fluxes],
            drive=1.0,
            recorded_as=-1,
        )
        counted = [f for stay in self.stays for f in stay.counted_exits]
        items["signal"][counted] = [
            self.size_signal[stay.state] + 1 + e
            for stay in self.stays
            for e in range(len(stay.counted_exits))
        ]
        items["is_exit_channel"][counted], constants[counted] = True, 1.0
        items["constant"], items["rate"] = constants, constants[:, None]
        changing = [f for stay in self.stays for f in stay.hazards]
        items["recorded_as"][changing] = range(len(changing))
        steady = [f for stay in self.stays if not stay.aged for f in stay.exits]
        items["is_hazard"][changing + steady] = True
        return items

    def _environment(self) -> tuple[np.ndarray, np.ndarray]:
        """The terms of the pressures, and the unknowns of a step."""
        crowds, fluxes = [among.states for among in self.system.denominators], self.fluxes
        weighted = self.system.denominators
        members = [self._weighted(s, weight) for crowd, weight in weighted for s in crowd]
        # The first run is empty. It stands for the crowd -1, which is none.
        crowd_starts = np.array(self._link(members, np.ones(len(members)), [0, *map(len, crowds)]))

        pressures = {f: flux.pressure for f, flux in enumerate(fluxes) if flux.pressure is not None}
        base = len(crowds) + 1
        codes = [p.infectivities * base + p.denominators + 1 for p in pressures.values()]
        distinct, index = np.unique(np.concatenate([np.empty(0, int), *codes]), return_inverse=True)
        terms = records(
            arrays.TERM,
            len(distinct),
            signal=[self._reading(r) for r in (distinct // base).tolist()],
            first_link=crowd_starts[distinct % base],
            last_link=crowd_starts[distinct % base + 1],
        )

        weights = np.concatenate([np.empty(0), *(p.weights for p in pressures.values())])
        fed_back = [f for f, flux in enumerate(fluxes) if flux.feedback and f not in pressures]
        backward = [
            f
            for f, flux in enumerate(fluxes)
            if any(t <= self.turn.get(flux.source, flux.source) for t, _ in self._fed(flux))
        ]
        starts = self._link(index, weights, [*map(len, codes), *[0] * len(fed_back + backward)])
        order = np.arange(len(starts) - 1)
        unknowns = records(
            arrays.UNKNOWN,
            len(order),
            flux=[*pressures, *fed_back, *backward],
            is_pressure=order < len(pressures),
            is_drive=order < len(pressures) + len(fed_back),
            first_link=starts[:-1],
            last_link=starts[1:],
        )
        return terms, unknowns
