"""A time-invariant model as a linear network, whose rates a few *dials* multiply.

The dials are the model's environment: first the force λ of each infection, feedback included, and
then each feedback factor. While they are held fixed, people move independently. Every flow is then
a *link*: a constant, times a dial, times the *amount* ∫ w(a) u(a) da in one channel of its source.
In a steady state the amounts are linear in the *entries*, the arrivals at age 0, and the
coefficients are the *cells*: one a channel, or where states share a clock, one for each of them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agemodels._analysis.clock import Clock, Way
from agemodels._analysis.environment import Environment
from agemodels._analysis.stay import Stay, shared_stay
from agemodels._language.errors import check_memory
from agemodels._language.flows import Flow
from agemodels._language.forms import Array
from agemodels._numerics.graphs import strong_components
from agemodels._numerics.matrices import spectral_radius, sum_by, with_one
from agemodels._numerics.tolerances import ENDLESS, FOREVER
from agemodels._system.fluxes import Factor, Flux
from agemodels._system.infected import Roles
from agemodels._system.rates import Rate, as_hazard
from agemodels._system.system import System

_DENSE_ARRAYS = 10  # that are alive at once, each with a row and a column for every state and dial


class Links(NamedTuple):
    """Arrivals in `target`: gain · dial · the amount in `channel`, where -1 stands for 1.

    A link is `new` if it starts a generation, and `inner` if a `Clock` accounts for it. `flux`
    is its place in `Network.fluxes`.
    """

    target: np.ndarray
    source: np.ndarray
    channel: np.ndarray
    dial: np.ndarray
    flux: np.ndarray
    new: np.ndarray
    inner: np.ndarray
    gain: Array


class Passages(NamedTuple):
    """Entries to `target` for each entry to `source`: gain · dial · cell."""

    target: np.ndarray
    source: np.ndarray
    cell: np.ndarray
    dial: np.ndarray
    gain: Array
    link: np.ndarray


class Network:
    """The arrays from which every analysis starts.

    Attributes
    ----------
    fluxes, dial_of : list
        The fluxes that can act, and the dial of each, or -1.
    first : (state + 1,)
        Each state's first channel, which is its size; and last, the number of channels.
    risks : list
        For each state, the dial and the rate of every exit that has a dial.
    clocks : list of Clock
        Those on which age matters. On the others, a move that keeps the age is like any other.
    """

    def __init__(self, system: System, flows: Sequence[Flow]) -> None:
        self.system, self.flows, self.size = system, flows, system.size
        self.fluxes = [f for f in system.fluxes if f.rate.constant != 0 or f.is_infection]
        self.infections = [flux for flux in self.fluxes if flux.is_infection]
        self.factors: dict[Factor, int] = {}
        for flux in system.fluxes:
            if flux.feedback:
                self.factors.setdefault(flux.feedback, len(self.infections) + len(self.factors))
        self.dials = len(self.infections) + len(self.factors)
        check_memory(
            8.0 * _DENSE_ARRAYS * (self.size + self.dials) ** 2,
            "the analysis of this model",
            "Use fewer groups.",
        )
        forces = itertools.count()
        self.dial_of = [
            next(forces) if f.is_infection else self.factors.get(f.feedback, -1)  # type: ignore[arg-type]
            for f in self.fluxes
        ]
        self.drain = np.zeros(self.size)
        self.risks: list[list[tuple[int, Rate]]] = [[] for _ in range(self.size)]
        self._exits: list[list[Rate]] = [[] for _ in range(self.size)]
        self._weights: list[list[Rate]] = [[] for _ in range(self.size)]
        self._register()
        counts = [1 + len(e) + len(w) for e, w in zip(self._exits, self._weights, strict=True)]
        self._first = [0, *itertools.accumulate(counts)]
        self.first, self.channels = np.array(self._first), self._first[-1]
        self.owner = np.repeat(np.arange(self.size), counts)
        saturated = {reading.state for reading in system.infectivities if reading.saturation}
        self._aged = {state for state, count in enumerate(counts) if count > 1} | saturated
        self._kept = system.clocks if any(flux.keep_age for flux in self.fluxes) else []
        self._refuse_saturation(saturated)
        self.clocks = [self._clock(c) for c in self._kept if self._aged.intersection(c)]
        self.clock_of = {state: clock for clock in self.clocks for state in clock.states.tolist()}
        self._aged.difference_update(self.clock_of)
        self._stays: dict[int, Stay] = {}
        self.roles, self.environment = Roles(system, self._persistent), Environment(self)

    def _persistent(self) -> set[int]:
        """The states of the compartments that, at some density, keep going without infection."""
        links = self.links
        found = set(links.target[(links.source < 0) & (links.dial >= 0)].tolist())
        for factors in self.environment.factors_by_density():
            dials = np.append(np.zeros(len(self.infections)), factors)
            passage = self.passage(dials, self.cells(dials[None])[0]).clip(max=ENDLESS)
            for loop in strong_components(passage > 0):
                if spectral_radius(passage[np.ix_(loop, loop)]) > 1 - 1e-9:
                    found.update(loop.tolist())
        count = self.system.groups.count
        return {state - state % count + group for state in found for group in range(count)}

    def _register(self) -> None:
        """Give every rate that varies with age a channel of its state."""
        system, weights = self.system, []
        for flux, dial in zip(self.fluxes, self.dial_of, strict=True):
            if flux.kind == "transition" and dial < 0:
                if flux.rate.constant is None:
                    self._exits[flux.source].append(flux.rate)
                else:
                    self.drain[flux.source] += flux.rate.constant
            elif not flux.is_inflow:
                rate = flux.rate if flux.kind != "transition" else as_hazard(flux.rate)
                weights.append((flux.source, rate))
                if not flux.is_production:
                    self.risks[flux.source].append((dial, rate))
        weights += [(reading.state, reading.weight) for reading in system.infectivities]
        for crowd, weight in system.denominators:
            weights += [(state, weight) for state in crowd]
        for state, rate in weights:
            if rate.constant is None and rate not in self._weights[state]:
                self._weights[state].append(rate)

    def _refuse_saturation(self, saturated: set[int]) -> None:
        if shared := saturated.intersection(itertools.chain(*self._kept)):
            raise ValueError(
                f"saturation= of {self.names(shared)} cannot be analysed together with keep_age "
                "or Move. Saturate the whole pressure with incidence= instead, or simulate it."
            )

    def channel(self, state: int, weight: Rate) -> int:
        """The channel of ∫ weight(a) u(a) da. A constant weight is left out of it."""
        if weight.constant is not None:
            return self._first[state]
        return self._first[state] + 1 + len(self._exits[state]) + self._weights[state].index(weight)

    def weight(self, channel: int) -> Rate | None:
        """The weight of a channel, or None for a size."""
        state = self.owner[channel]
        return [None, *self._exits[state], *self._weights[state]][channel - self._first[state]]

    @cached_property
    def links(self) -> Links:
        """Every flow into every state."""
        rows, gains = [], []
        for k, (flux, dial) in enumerate(zip(self.fluxes, self.dial_of, strict=True)):
            if not flux.targets:
                continue
            source, rate = flux.source, flux.rate
            if source < 0 or rate.constant is not None:
                channel = -1 if source < 0 else self._first[source]
            elif flux.kind == "transition" and dial < 0:
                channel = self._first[source] + 1 + self._exits[source].index(rate)
            else:
                channel = self.channel(source, as_hazard(rate))
            new, inner = self.roles.is_new(flux), flux.keep_age and source in self.clock_of
            for target, share in flux.targets:
                rows.append((target, source, channel, dial, k, new, inner))
                gains.append(share * _gain_of(rate))
        columns = np.array(rows, dtype=int).reshape(-1, 7).T
        return Links._make([*columns[:5], *(columns[5:] > 0), np.array(gains)])

    @cached_property
    def producing(self) -> np.ndarray:
        """Which links are births or shedding."""
        return np.array([self.fluxes[k].is_production for k in self.links.flux], dtype=bool)

    def _clock(self, states: list[int]) -> Clock:
        place = {state: k for k, state in enumerate(states)}
        ways = [
            Way(place[f.source], as_hazard(f.rate), dial, _kept_targets(f, place))
            for f, dial in zip(self.fluxes, self.dial_of, strict=True)
            if f.source in place and not f.is_production
        ]
        channels = np.flatnonzero(np.isin(self.owner, states))
        weights = [
            (place[self.owner[c]], (w := self.weight(c)) and as_hazard(w))
            for c in channels.tolist()
        ]
        return Clock(np.array(states), channels, ways, weights)

    def shared_clock(self, state: int) -> Clock | None:
        """The clock that a state shares, whether or not age matters on it."""
        if state in self.clock_of:
            return self.clock_of[state]
        return next((self._clock(states) for states in self._kept if state in states), None)

    def stay(self, state: int) -> Stay:
        """The kernels of a state that is on none of the `clocks`."""
        if state not in self._stays:
            readings = (self.system.infectivities[k] for k in self.environment.saturated)
            self._stays[state] = shared_stay(
                float(self.drain[state]),
                self._exits[state],
                self._weights[state],
                [rate for _, rate in self.risks[state]],
                [reading.weight for reading in readings if reading.state == state],
            )
        return self._stays[state]

    def felt(self, state: int) -> list[int]:
        """The dials of the `risks` of a state."""
        return [dial for dial, _ in self.risks[state]]

    @cached_property
    def cell_places(self) -> tuple[np.ndarray, np.ndarray]:
        """The channel and the entry of each cell. Those of the clocks come last."""
        channels, entries = [np.arange(self.channels)], [self.owner]
        for clock in self.clocks:
            channels.append(np.repeat(clock.channels, len(clock.states)))
            entries.append(np.tile(clock.states, len(clock.channels)))
        return np.concatenate(channels), np.concatenate(entries)

    @cached_property
    def undisturbed(self) -> Array:
        """The cells when all dials are 0."""
        cells = np.zeros(self.channels)
        cells[self.first[:-1]] = 1 / np.maximum(self.drain, 1 / FOREVER)
        for state in self._aged:
            cells[self._first[state] : self._first[state + 1]] = self.stay(state).undisturbed
        for clock in self.clocks:
            cells[clock.channels] = 0.0
            cells = np.append(cells, clock.integrals(np.zeros((1, len(clock.dials)))))
        return cells

    @cached_property
    def _plain_risks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, Array]:
        """The states at risk whose rates are constant; and each risk's place, dial and rate."""
        aged = self._aged.union(self.clock_of)
        states = [s for s, risks in enumerate(self.risks) if risks and s not in aged]
        rows = [(k, d, rate.constant) for k, s in enumerate(states) for d, rate in self.risks[s]]
        place, dial, rate = np.array(rows, dtype=float).reshape(-1, 3).T
        return np.array(states, dtype=int), place.astype(int), dial.astype(int), rate

    def cells(self, dials: Array) -> Array:
        """The cells under `dials` (..., row, dial). Later rows are cheap if like the first."""
        cells = np.tile(self.undisturbed, (*dials.shape[:-1], 1))
        if not dials.any():
            return cells
        states, place, dial, rate = self._plain_risks
        hazards = self.drain[states] + sum_by(place, dials[..., dial] * rate, len(states))
        cells[..., self.first[states]] = 1 / np.maximum(hazards, 1 / FOREVER)
        parts = [
            (self.stay(s), self.felt(s), self._first[s], self._first[s + 1])
            for s in self._aged
            if self.risks[s]
        ]
        end = self.channels
        for clock in self.clocks:
            start, end = end, end + len(clock.channels) * len(clock.states)
            parts += [(clock, clock.dials, start, end)] * bool(clock.dials)  # type: ignore[list-item]
        for part, felt, start, end in parts:
            own = dials[..., felt]
            fresh = (own != own[..., :1, :]).any(axis=-1)
            fresh[..., 0] = True
            view = cells[..., start:end]
            view[fresh] = part.integrals(own[fresh])
            view[...] = np.where(fresh[..., None], view, view[..., :1, :])
        return cells

    def amounts(self, cells: Array, entries: Array) -> Array:
        """The amount in each channel."""
        channel, entry = self.cell_places
        products = cells * entries[..., entry]
        return sum_by(channel, products, self.channels) if self.clocks else products

    def stays(self, cells: Array) -> Array:
        """How long an entrant to each state remains there, or on its clock."""
        if not self.clocks:
            return cells[..., self.first[:-1]]
        channel, entry = self.cell_places
        sizes = np.isin(channel, self.first)
        return sum_by(entry[sizes], cells[..., sizes], self.size)

    def arrivals(self, dials: Array, amounts: Array) -> Array:
        """The entries that these amounts, and the inflows, give rise to."""
        links = self.links
        flows = with_one(amounts)[..., links.channel] * with_one(dials)[..., links.dial]
        return sum_by(links.target, flows * (links.gain * ~links.inner), self.size)

    @cached_property
    def passages(self) -> Passages:
        """The links between entries."""
        links = self.links
        link = np.flatnonzero((links.source >= 0) & ~links.inner)
        cell, (channel, entry) = links.channel[link], self.cell_places
        if self.clocks:
            shared, extra = np.nonzero(cell[:, None] == channel[self.channels :])
            link, cell = np.append(link, link[shared]), np.append(cell, self.channels + extra)
        return Passages(
            links.target[link], entry[cell], cell, links.dial[link], links.gain[link], link
        )

    def passage(self, dials: Array, cells: Array) -> Array:
        """(target, source): the entries that one entrant gives rise to."""
        target, source, cell, dial, gain, _ = self.passages
        shares = cells[cell] * with_one(dials)[dial] * gain
        return sum_by(target * self.size + source, shares, self.size**2).reshape(self.size, -1)

    def rates_at(self, factors: Array | float) -> tuple[float, float]:
        """The slowest and the fastest turnover of any state, without infection."""
        dials = np.zeros((1, self.dials))
        dials[0, len(self.infections) :] = factors
        channel, entry = self.cell_places
        stays = self.cells(dials)[0, channel == self.first[entry]]
        finite = stays[(stays < ENDLESS) & (stays > 0)]
        return (1 / finite.max(), 1 / finite.min()) if finite.size else (1.0, 1.0)

    @cached_property
    def rates(self) -> tuple[float, float]:
        """The model's time scales, with every feedback at 1."""
        return self.rates_at(1.0)

    def names(self, states: Iterable[int]) -> str:
        """The compartments of some states, for a message."""
        count = self.system.groups.count
        return ", ".join(dict.fromkeys(repr(self.system.compartments[s // count]) for s in states))


def _gain_of(rate: Rate) -> float:
    """A constant rate has no channel of its own: it multiplies the size."""
    return 1.0 if rate.constant is None else rate.constant


def _kept_targets(flux: Flux, place: dict[int, int]) -> tuple[tuple[int, float], ...]:
    return tuple((place[t], share) for t, share in flux.targets) if flux.keep_age else ()
