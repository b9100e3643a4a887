"""The states, fluxes and pressures of a model, as records that refer to each other by number.

Each sum over a varying number of things is a *run* of consecutive links, as in a sparse matrix by
rows: the fluxes into a state, those out of it, the terms of a pressure, a denominator.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import accumulate

import numpy as np

from agemodels._solver import arrays
from agemodels._solver.arrays import FluxNetwork, records
from agemodels._solver.cohorts.clock_group import ClockGroup
from agemodels._solver.convolution.blocks import Block
from agemodels._solver.plan import StayPlan
from agemodels._system.fluxes import Flux, Targets
from agemodels._system.infected import Roles
from agemodels._system.rates import Rate
from agemodels._system.system import System


class Assembly:
    """Numbers the integrals, and builds the `network`. `forcings` maps each to its table."""

    def __init__(
        self, system: System, fluxes: Sequence[Flux], stays: Sequence[StayPlan],
        blocks: Sequence[Block], clock_groups: Sequence[ClockGroup], forcings: dict[Rate, int],
        span: float,
    ) -> None:  # fmt: skip
        self.system, self.fluxes, self.stays, self.blocks = system, fluxes, stays, blocks
        self.block_of = {s: b for b, block in enumerate(blocks) for s in block.states}
        self.clock_groups = clock_groups
        self.clock_group_of = {s: k for k, own in enumerate(clock_groups) for s in own.states}
        # A clock group is solved all at once, when the sweep reaches its last member.
        self.turn = {s: max(clock_groups[k].states) for s, k in self.clock_group_of.items()}
        # The members of blocks come first, with an integral for each kernel.
        owners = [s for block in blocks for s in block.states for _ in block.table.series]
        others = (stay for stay in stays if stay.state not in self.block_of)
        owners += [stay.state for stay in others for _ in range(stay.integral_count)]
        self.size_integral = {s: k for k, s in reversed(list(enumerate(owners)))}
        self._targets: list[Sequence[int] | np.ndarray] = []
        self._weights: list[Sequence[float] | np.ndarray] = []
        self._links = 0
        states, (terms, unknowns) = self._states(span), self._environment()
        targets, weights = np.concatenate(self._targets), np.concatenate(self._weights)
        links = records(arrays.LINK, self._links, to=targets, weight=weights)
        integrals = records(arrays.INTEGRAL, len(owners), state=owners)
        items = self._fluxes(forcings)
        self.network = FluxNetwork(states, items, integrals, links, terms, unknowns)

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
        """The integral of state s under a weight. For a constant, the size serves."""
        stay = self.stays[s]
        if rate.constant is not None:
            return self.size_integral[s]
        return self.size_integral[s] + 1 + len(stay.counted_exits) + stay.weights.index(rate)

    def _infectivity(self, r: int) -> int:
        s, weight, saturation = self.system.infectivities[r]
        stay = self.stays[s]
        if saturation is None:
            return self._weighted(s, weight)
        first = self.size_integral[s] + 1 + len(stay.counted_exits) + len(stay.weights)
        return first + stay.saturated.index(r)

    def _fed(self, flux: Flux) -> Targets:
        """The inflows that a flux adds to. Within a clock group, it hands people on by itself."""
        return () if flux.keep_age and flux.source in self.clock_group_of else flux.targets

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

        infectious_spans: dict[int, float] = {}
        for block in self.blocks:
            infectious_spans |= dict.fromkeys(block.states, block.table.infectious_span)
        for own in self.clock_groups:
            infectious_spans |= zip(own.states, own.infectious_spans().tolist(), strict=True)

        def infectious_span(stay: StayPlan) -> float:
            if stay.aged:
                return infectious_spans[stay.state]
            if self.system.algebraic[stay.state]:
                return 10 * span
            return 10 / max(sum(rate.constant or 0.0 for rate in stay.exit_rates), 1 / span)

        states, roles = range(self.system.size), Roles(self.system)
        infected, renewing = set(roles.infected), set(roles.self_renewing)
        return records(
            arrays.STATE,
            len(states),
            integral=[self.size_integral[s] for s in states],
            block=[self.block_of.get(s, -1) for s in states],
            clock_group=[self.clock_group_of.get(s, -1) for s in states],
            closes_clock_group=[self.turn.get(s) == s for s in states],
            thinned=[x.in_cohorts or (x.aged and bool(x.modulated)) for x in self.stays],
            is_algebraic=self.system.algebraic,
            infected=[s in infected for s in states],
            self_renewing=[s in renewing for s in states],
            infectious_span=[infectious_span(stay) for stay in self.stays],
            first_in=starts[:-1:2],
            first_out=starts[1::2],
            last_out=starts[2::2],
            discount=1.0,
        )

    def _fluxes(self, forcings: dict[Rate, int]) -> np.ndarray:
        fluxes = self.fluxes
        integrals = [
            self._weighted(flux.source, flux.rate)
            if flux.source >= 0 and f not in self.stays[flux.source].counted_exits
            else -1
            for f, flux in enumerate(fluxes)
        ]
        constants = np.array([flux.coefficient for flux in fluxes])
        items = records(
            arrays.FLUX,
            len(fluxes),
            source=[flux.source for flux in fluxes],
            integral=integrals,
            forcing=[forcings[flux.forcing] if flux.forcing else -1 for flux in fluxes],
            moves=[flux.moves_people for flux in fluxes],
            environment=1.0,
            recorded_as=-1,
        )
        counted = [f for stay in self.stays for f in stay.counted_exits]
        items["integral"][counted] = [
            self.size_integral[stay.state] + 1 + e
            for stay in self.stays
            for e in range(len(stay.counted_exits))
        ]
        items["has_exit_kernel"][counted], constants[counted] = True, 1.0
        items["constant"], items["rate"] = constants, constants[:, None]
        changing = [f for stay in self.stays for f in stay.modulated]
        items["recorded_as"][changing] = range(len(changing))
        steady = [f for stay in self.stays if not stay.aged for f in stay.exits]
        items["is_hazard"][changing + steady] = True
        return items

    def _environment(self) -> tuple[np.ndarray, np.ndarray]:
        """The terms of the pressures, and the unknowns of a step."""
        denominators, fluxes = [among.states for among in self.system.denominators], self.fluxes
        weighted = self.system.denominators
        members = [self._weighted(s, weight) for states, weight in weighted for s in states]
        # The first run is empty. It stands for the denominator -1, which is none.
        counts = [0, *map(len, denominators)]
        denominator_starts = np.array(self._link(members, np.ones(len(members)), counts))

        pressures = {f: flux.pressure for f, flux in enumerate(fluxes) if flux.pressure is not None}
        base = len(denominators) + 1
        codes = [p.infectivities * base + p.denominators + 1 for p in pressures.values()]
        distinct, index = np.unique(np.concatenate([np.empty(0, int), *codes]), return_inverse=True)
        terms = records(
            arrays.TERM,
            len(distinct),
            integral=[self._infectivity(r) for r in (distinct // base).tolist()],
            first_link=denominator_starts[distinct % base],
            last_link=denominator_starts[distinct % base + 1],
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
            is_environment=order < len(pressures) + len(fed_back),
            first_link=starts[:-1],
            last_link=starts[1:],
        )
        return terms, unknowns
