"""The equations of an equilibrium: the steady state under given dials, and the dials that it sets.

With the dials held fixed the model is linear, and the entries solve b = recruitment + T b. The
unknowns are the logarithms of

- the forces of infection that act;
- the *anchors*: the births of a population that renews itself, whose scale is not yet fixed;
- the sizes that feedbacks read.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agemodels._analysis.network import Network
from agemodels._language.forms import Array
from agemodels._numerics.graphs import component_labels, reached, strong_components
from agemodels._numerics.matrices import solve_each, spectral_radius, sum_by, with_one
from agemodels._numerics.progress import tick
from agemodels._numerics.tolerances import ENDLESS, FOREVER

NOBODY = -math.log(ENDLESS)  # the logarithm that stands for 0

_TIGHT = 1e-11  # a loop that loses less than this share a round loses nobody
_UNROUND = 0.7319  # keeps a trial force from balancing the births by chance
_MOST_CELLS = 4_000_000  # of the matrices that are solved at once
_ONE_BLOCK = 16  # states that are not worth solving for in parts


class NoDiseaseFreeState(ValueError):
    """Infection also comes from outside, or without it the population has no steady state."""


class Pattern(NamedTuple):
    """The states that are `live`, the dials `acting`, and those that act without any seed."""

    live: np.ndarray
    acting: np.ndarray
    background: np.ndarray


class Balance:
    """The equations of one pattern. `people` (state,) fix the size of a closed population.

    Attributes
    ----------
    active, anchors, watched : masks
        Of the dials and of the states that are unknowns.
    kept : mask
        The states in which `people` stay for good.
    growing : array
        States that are fed and that nobody leaves. If there are any, there is no steady state.
    """

    def __init__(
        self, network: Network, pattern: Pattern, people: Array | None, like: Balance | None = None
    ) -> None:
        self.network, self.pattern, self.people = network, pattern, people
        count, environment = len(network.infections), network.environment
        self.active = pattern.acting & (np.arange(network.dials) < count)
        self._probe = np.zeros(network.dials)
        if self.active.any():
            self._probe[:count] = _UNROUND * self.units * self.active[:count]
        if network.factors:
            factors = environment.typical_factors(np.ones(1, dtype=bool))
            self._probe[count:] = factors * pattern.acting[count:]
        self.closed: list[np.ndarray] = []
        self.supply, self.growing = np.zeros(network.size), np.empty(0, dtype=int)
        self.kept, self.anchors, self._trickled = np.zeros((3, network.size), dtype=bool)
        self._classify()
        self.watched = pattern.live & bool(network.factors)
        if like is not None:  # along a branch, a feedback may come to read any size
            self.anchors = like.anchors
        elif network.factors:
            self.watched &= environment.watched()
        self.replaced: list[tuple[np.ndarray, float]] = []
        if self.watched.any() and not self.anchors.any():
            self._find_replacement_births()

    def _classify(self) -> None:
        """Find the populations that nobody leaves, and those that renew themselves."""
        network, links, live = self.network, self.network.links, self.pattern.live
        cells = network.cells(self._probe[None])[0]
        passage, resting = network.passage(self._probe, cells), network.stays(cells) > ENDLESS
        if not (resting.any() or network.producing.any() or passage.sum(axis=0).max() > 1 - _TIGHT):
            return
        origins, ends = np.nonzero(passage.T > 0)
        recruited = np.zeros(network.size, dtype=bool)
        recruited[links.target[(links.source < 0) & (with_one(self._probe)[links.dial] > 0)]] = True
        fed = reached(recruited, origins, ends)
        occupied = live if self.people is None else reached(live | (self.people > 0), origins, ends)
        births = np.zeros(passage.shape, dtype=bool)
        rows = network.producing[network.passages.link]
        births[network.passages.target[rows], network.passages.source[rows]] = True
        for loop in strong_components(passage > 0):
            if not occupied[loop].any() or (len(loop) == 1 and not passage[loop[0], loop[0]]):
                continue
            if not keeps_everyone(passage, loop):
                born = loop[births[np.ix_(loop, loop)].any(axis=1) & live[loop]]
                if born.size and (network.factors or not fed[loop].any() or self._may_grow(loop)):
                    self.anchors[born] = True
            elif fed[loop].any():
                self.growing = loop
            elif self.people is not None:
                self.closed.append(loop)
        if self.people is not None and (self.closed or resting.any()):
            self._place_people(self.people, passage, cells, occupied)

    def _may_grow(self, loop: np.ndarray) -> bool:
        """Whether births outrun losses under some force of infection."""
        trials = self._probe * np.array([1e-9, 1.0, 1e9])[:, None]
        return any(
            spectral_radius(self.network.passage(dials, cells)[np.ix_(loop, loop)]) > 1 - 1e-6
            for dials, cells in zip(trials, self.network.cells(trials), strict=True)
        )

    def _place_people(
        self, people: Array, passage: Array, cells: Array, occupied: np.ndarray
    ) -> None:
        """Follow the people to where they stay, and supply those states with just that many."""
        network, resting = self.network, self.network.stays(cells) > ENDLESS
        for loop in self.closed:
            self.kept[loop] = True
        passing = occupied & ~self.kept & ~self.anchors
        onward = np.where(passage < ENDLESS, passage, 0.0) * passing
        arrived = np.nan_to_num(solve_each(np.eye(network.size) - onward, people[:, None])[:, 0])
        arrived = np.where(occupied, arrived, 0.0).clip(0)
        # A trickle fills a stay that never ends. If some do leave it, `settle` carries them on.
        self._trickled = reached(resting, *np.nonzero(onward.T)) & passing & (arrived > 0)
        self.supply = (people + onward @ (arrived * ~self._trickled)) * self._trickled / FOREVER
        for loop in self.closed:
            self.supply[loop[0]] = arrived[loop].sum()
            self.kept[loop] = self.supply[loop[0]] > 0
        amounts = network.amounts(cells, arrived * self._trickled / FOREVER)
        self.kept |= amounts[network.first[:-1]] > 1 / ENDLESS

    def _find_replacement_births(self) -> None:
        """Find the populations in which an inflow, by its feedback, just replaces the deaths."""
        network, links = self.network, self.network.links
        if not np.any((links.source < 0) & (links.dial >= 0)):
            return
        sizes = np.exp(np.random.default_rng(0).normal(size=(3, 1, network.size)))
        sizes *= self.pattern.live * np.array([1e-2, 1.0, 1e5])[:, None, None]
        dials = np.tile(self._probe, (3, 1, 1))
        dials[..., len(network.infections) :] = network.environment.trial_factors(sizes)
        surplus = (self.settle(dials, np.empty((3, 1, 0)))[2][..., network.first[:-1]] - sizes)[
            :, 0
        ]
        labels = self._components(np.ones(network.size, dtype=bool))
        for part in [*(labels == label for label in np.unique(labels)), labels >= 0]:
            totals = sizes[:, 0] @ part
            if np.all(np.abs(surplus @ part) < _TIGHT * totals) and (
                part.sum() < len(part) or not self.replaced
            ):
                if self.people is None:
                    raise needs_population(
                        f"no births in {network.names(np.flatnonzero(part))} beyond replacement"
                    )
                self.replaced.append((part, float(self.people @ part)))

    @cached_property
    def units(self) -> Array:
        """For each infection, the force whose hazard is the model's slowest turnover."""
        network, environment = self.network, self.network.environment
        amounts = network.amounts(network.undisturbed, np.ones(network.size))
        sizes = amounts[network.first[environment.victim]]
        mean = environment.susceptibles(amounts) / np.maximum(sizes, 1e-300)
        for clock in network.clocks:  # a band of ages feels its force in full
            for way, peak in zip(clock.ways, clock.peaks, strict=True):
                if 0 <= way.dial < len(mean):
                    mean[way.dial] = peak
        return network.rates[0] / np.where(mean > 1e-30, mean, 1.0)

    def _components(self, among: np.ndarray) -> np.ndarray:
        """A label for each state, the same for those that exchange people."""
        network, pattern = self.network, np.zeros((self.network.size,) * 2, dtype=bool)
        pattern[network.passages.target, network.passages.source] = True
        for clock in network.clocks:
            pattern[clock.states[0], clock.states] = True
        return component_labels((pattern | pattern.T) & among & among[:, None])

    @cached_property
    def _blocks(self) -> tuple[list[np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
        """The linear equations fall into blocks, such as one a group; those of a size are stacked.

        Returns the states (block, place) of each stack, which passages enter the matrices, where
        they do so, and where the row of each state starts.
        """
        network, solved = self.network, self.pattern.live | self.kept | self._trickled
        states = np.flatnonzero(solved)
        labels = self._components(solved)[states] if len(states) > _ONE_BLOCK else 0 * states
        order = np.argsort(labels, kind="stable")
        states, sizes = states[order], np.bincount(labels)[labels[order]]
        stacks = [states[sizes == size].reshape(-1, size) for size in np.unique(sizes)]
        (row, place), end = np.zeros((2, network.size), dtype=int), 0
        for stack in stacks:
            place[stack] = np.arange(stack.shape[1])
            row[stack] = end + stack.shape[1] * np.arange(stack.size).reshape(stack.shape)
            end += stack.size * stack.shape[1]
        free = solved & ~self.anchors
        free[[loop[0] for loop in self.closed]] = False
        target, source = network.passages[:2]
        return stacks, np.flatnonzero(free[target] & solved[source]), row, place

    def settle(self, dials: Array, anchored: Array) -> tuple[Array, Array, Array]:
        """The entries, cells and amounts (trial, row, ...). NaN where there is no steady state.

        The later rows of a trial are nudged copies of the first, whose matrix serves them all.
        """
        network, (stacks, used, row, place) = self.network, self._blocks
        target, source, cell, dial, gain, _ = (column[used] for column in network.passages)
        cells = network.cells(dials)
        shares = cells[:, 0, cell] * with_one(dials[:, 0])[:, dial] * gain
        length = sum(stack.size * stack.shape[1] for stack in stacks)
        matrices = -sum_by(row[target] + place[source], shares, length)
        for stack in stacks:
            matrices[:, row[stack] + place[stack]] += 1.0
        stays = network.stays(cells) if self.closed else cells
        for loop in self.closed:  # one equation of the loop is redundant, and its total is known
            if self.kept[loop[0]] or self.pattern.live[loop].all():
                matrices[:, row[loop[0]] + place[loop]] = stays[:, 0, loop]

        def correction(rows: slice, entries: Array, amounts: Array) -> Array:
            lack = self.supply + network.arrivals(dials[:, rows], amounts) - entries
            lack[..., self.anchors] = anchored[:, rows] - entries[..., self.anchors]
            for loop in self.closed:
                lack[..., loop[0]] = self.supply[loop[0]] - (
                    stays[:, rows][..., loop] * entries[..., loop]
                ).sum(axis=-1)
            change = np.zeros(lack.shape)
            for stack in stacks:
                start, (blocks, size) = row[stack[0, 0]], stack.shape
                matrix = matrices[:, start : start + blocks * size**2].reshape(
                    -1, blocks, size, size
                )
                solved = solve_each(matrix, lack[..., stack].transpose(0, 2, 3, 1))
                change[..., stack] = solved.transpose(0, 3, 1, 2)
            return change

        empty = np.zeros((len(dials), 1, network.channels))
        entries = correction(slice(1), empty[..., : network.size], empty)
        if dials.shape[1] > 1:
            entries = entries + correction(slice(None), entries, network.amounts(cells, entries))
        lost = ~(entries.min(axis=-1) >= -1e-12 * entries.max(axis=-1))
        entries = np.maximum(entries, 0.0)
        entries[lost] = np.nan
        return entries, cells, network.amounts(cells, entries)

    def probed(self) -> Array:
        """The amounts under some dials of this pattern."""
        return self.settle(self._probe[None, None], np.ones((1, 1, self.anchors.sum())))[2][0, 0]

    @cached_property
    def counts(self) -> tuple[int, int, int]:
        """How many unknowns are forces, anchors and sizes."""
        return int(self.active.sum()), int(self.anchors.sum()), int(self.watched.sum())

    @cached_property
    def may_vanish(self) -> np.ndarray:
        """The unknowns that a feedback can make 0, which is then written as `NOBODY`."""
        forces = (
            self.network.environment.factor_of[self.active[: len(self.network.infections)]] >= 0
        )
        return np.concatenate([forces, np.repeat([False, True], self.counts[1:])])

    def unpack(self, logs: Array) -> tuple[Array, Array]:
        """The dials and the entries of the anchors that some unknowns stand for."""
        network, (forces, anchors, _) = self.network, self.counts
        values = np.exp(logs)
        dials = np.zeros((*logs.shape[:-1], network.dials))
        if network.factors:
            values[(logs < NOBODY + 5) & self.may_vanish] = 0.0
            sizes = np.zeros((*logs.shape[:-1], network.size))
            sizes[..., self.watched] = values[..., forces + anchors :]
            for part, total in self.replaced:
                sizes[..., part] *= total / np.maximum(sizes @ part, 1e-200)[..., None]
            dials[..., len(network.infections) :] = network.environment.trial_factors(sizes)
        dials[..., self.active] = values[..., :forces]
        return dials, values[..., forces : forces + anchors]

    def pack(self, dials: Array, entries: Array, sizes: Array) -> Array:
        """The unknowns that stand for a state."""
        parts = dials[..., self.active], entries[..., self.anchors], sizes[..., self.watched]
        floor = np.where(self.may_vanish, 1 / ENDLESS, 1e-300)
        return np.log(np.concatenate(parts, axis=-1).clip(floor, ENDLESS))

    def excess(self, logs: Array) -> Array:
        """The unknowns that `logs` (trial, row, unknown) lead to, less `logs`."""
        cells = len(logs) * sum(stack.size * stack.shape[1] for stack in self._blocks[0])
        if cells > _MOST_CELLS and len(logs) > 1:
            return np.concatenate([self.excess(half) for half in np.array_split(logs, 2)])
        tick()
        network, environment = self.network, self.network.environment
        with np.errstate(all="ignore"):
            dials, anchored = self.unpack(logs)
            entries, _, amounts = self.settle(dials, anchored)
            lost = ~np.isfinite(amounts.sum(axis=-1))
            entries[lost], amounts[lost] = 0.0, 0.0
            readings = environment.readings(dials, entries, amounts)
            answer = environment.dials(amounts, readings, dials[..., len(network.infections) :])
            births = network.arrivals(dials, amounts) if anchored.size else entries
            excess = self.pack(answer, births, amounts[..., network.first[:-1]]) - logs
        excess[lost] = np.nan
        return excess


def keeps_everyone(passage: Array, loop: np.ndarray) -> bool:
    """Whether each entrant to a loop of states is followed by just one more."""
    return bool(np.all(np.abs(passage[np.ix_(loop, loop)].sum(axis=0) - 1) < _TIGHT))


def needs_population(reason: str) -> ValueError:
    """The error for a closed population whose size was not given."""
    return ValueError(
        f"this model has {reason}, so its size is not fixed. Say how many people it holds, as in "
        "population={'S': 1000}, or add an am.Inflow. (In r0, at= is something else: the exact "
        "state that the first cases meet, such as run.final.)"
    )


def unbounded(network: Network, states: np.ndarray) -> NoDiseaseFreeState:
    """The error for a population that never settles."""
    return NoDiseaseFreeState(
        f"this model has no steady state: the number in {network.names(states)} grows without "
        "bound. Give it a Death, or send those people to None. For R0, at= is enough."
    )
