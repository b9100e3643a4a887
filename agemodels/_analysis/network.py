"""A time-invariant model as a network: who enters each state, per entrant to every other.

In a steady state the density is b π(a), so each flow is the inflow b of its source times one
channel of that source's `Stay`. An infection is one more exit, with the hazard λ σ(a). Its *force*
λ is the pressure J, or incidence(S, J)/S.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Container, Iterable, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from agemodels._analysis.stay import ENDLESS, FOREVER, Stay, shared_stay
from agemodels._language.flows import Flow, Infection
from agemodels._language.forms import Array
from agemodels._system.fluxes import Flux
from agemodels._system.rates import Rate
from agemodels._system.system import System

Steps = tuple[tuple[int, int], ...]


class Links(NamedTuple):
    """Arrivals in `target` per entrant to `source`: gain · channel · force (-1 for none)."""

    target: np.ndarray
    source: np.ndarray
    channel: np.ndarray
    force: np.ndarray
    gain: Array


class Terms(NamedTuple):
    """J = weights @ (reading / crowd). Each term's `crowd` is a row of `Network.crowds`."""

    weights: Array
    reading: np.ndarray
    crowd: np.ndarray


class Network:
    """The arrays from which every analysis starts."""

    def __init__(self, system: System, flows: Sequence[Flow]) -> None:
        if system.forced:
            flow = flows[next(f.flow for f in system.fluxes if f.forcing is not None)]
            raise ValueError(
                f"this model is forced: its {type(flow).__name__} has forcing=. R0, growth rates "
                "and equilibria need a time-invariant model. Build it without the forcing, or "
                "simulate it."
            )
        self.system, self.flows, self.size = system, flows, system.size
        self.inflow, self.drain = np.zeros(self.size), np.zeros(self.size)
        self.infections: list[Flux] = []
        self.risks: list[list[int]] = [[] for _ in range(self.size)]
        self._exits: list[list[Rate]] = [[] for _ in range(self.size)]
        self._weights: list[list[Rate]] = [[] for _ in range(self.size)]
        # A population without any marked flow counts its generations by births.
        marked = any(flux.new_generation for flux in system.fluxes)
        self.generations = [
            f for f in system.fluxes if (f.new_generation if marked else f.kind == "production")
        ]
        moves = [self._register(flux, marked) for flux in system.fluxes if flux.rate.constant != 0]
        read = [self._weight(reading.state, reading.weight) for reading in system.readings]

        counts = [1 + len(e) + len(w) for e, w in zip(self._exits, self._weights, strict=True)]
        first = [0, *itertools.accumulate(counts)]
        self.first = np.array(first)  # each state's channel 0, and last their number

        def channel(state: int, place: int) -> int:
            return first[state] + (place if place >= 0 else len(self._exits[state]) - place)

        self.link_rows = [
            (target, f.source, channel(f.source, place), force, share * _factor(f), new)
            for f, place, force, new in filter(None, moves)
            for target, share in f.targets
        ]
        risky = [(f.source, channel(f.source, p)) for f, p, k, _ in filter(None, moves) if k >= 0]
        self.victim, self.risk_channel = np.array(risky, dtype=int).reshape(-1, 2).T
        self.risk_factor = np.array([_factor(flux) for flux in self.infections])
        pairs = [(r.state, channel(r.state, p)) for r, p in zip(system.readings, read, strict=True)]
        self.read_state, self.read_channel = np.array(pairs, dtype=int).reshape(-1, 2).T
        self.saturated = [k for k, reading in enumerate(system.readings) if reading.saturation]
        aged = {state for state, count in enumerate(counts) if count > 1}
        self.aged = sorted(aged.union(system.readings[k].state for k in self.saturated))
        self._stays: dict[int, Stay] = {}

    def _register(self, flux: Flux, marked: bool) -> tuple[Flux, int, int, bool] | None:
        """Note a flux with its source. Returns it with its channel's place, force and novelty."""
        source, rate, force = flux.source, flux.rate, -1
        if flux.kind == "inflow":
            for target, share in flux.targets:
                self.inflow[target] += share * _factor(flux)
            return None
        if flux.kind == "infection":
            force = len(self.infections)
            self.infections.append(flux)
            self.risks[source].append(force)
        if flux.kind != "transition":
            place = self._weight(source, rate)
        elif rate.constant is None:
            self._exits[source].append(rate)
            place = len(self._exits[source])
        else:
            self.drain[source] += rate.constant
            place = 0
        return flux, place, force, flux.new_generation if marked else flux.kind == "production"

    def _weight(self, state: int, rate: Rate) -> int:
        """The place of a weight: 0 if it is constant, else negative, to be put after the exits."""
        if rate.constant is not None:
            return 0
        if rate not in self._weights[state]:
            self._weights[state].append(rate)
        return -1 - self._weights[state].index(rate)

    def stay(self, state: int) -> Stay:
        """The kernels of one state."""
        if state not in self._stays:
            readings = (self.system.readings[k] for k in self.saturated)
            self._stays[state] = shared_stay(
                float(self.drain[state]),
                self._exits[state],
                self._weights[state],
                [self.infections[k].rate for k in self.risks[state]],
                [reading.weight for reading in readings if reading.state == state],
            )
        return self._stays[state]

    @cached_property
    def links(self) -> Links:
        """The columns of `link_rows`, whose last says whether a link starts a generation."""
        target, source, channel, force, gain, _ = np.array(self.link_rows).reshape(-1, 6).T
        whole = (index.astype(int) for index in (target, source, channel, force))
        return Links._make([*whole, gain])

    @cached_property
    def terms(self) -> Terms:
        """All pressures as one matrix."""
        columns: dict[tuple[int, int], int] = {}
        entries = []
        for k, flux in enumerate(self.infections):
            assert flux.pressure is not None
            for reading, weight, crowd in zip(*(p.tolist() for p in flux.pressure), strict=True):
                entries.append((k, columns.setdefault((reading, crowd), len(columns)), weight))
        weights = np.zeros((len(self.infections), len(columns)))
        for k, column, weight in entries:
            weights[k, column] += weight
        return Terms(weights, *np.array(list(columns), dtype=int).reshape(-1, 2).T)

    @cached_property
    def crowds(self) -> Array:
        """(crowd + 1, state): who is counted in each `among`. The last row is for none."""
        members = np.zeros((len(self.system.crowds) + 1, self.size))
        for k, crowd in enumerate(self.system.crowds):
            members[k, list(crowd)] = 1.0
        return members

    def per_head(self, sizes: Array) -> Array:
        """1 over the crowd of each term, and 0 where the crowd is empty."""
        if not self.system.crowds:
            return np.ones(len(self.terms.crowd))
        crowds = sizes @ self.crowds.T
        crowds[..., -1] = 1.0
        return (1 / np.where(crowds > 0, crowds, np.inf))[..., self.terms.crowd]

    @cached_property
    def undisturbed(self) -> Array:
        """Every channel when nobody is infected."""
        channels = np.empty(self.first[-1])
        channels[self.first[:-1]] = 1 / np.maximum(self.drain, 1 / FOREVER)
        for state in self.aged:
            channels[self.first[state] : self.first[state + 1]] = self.stay(state).undisturbed
        return channels

    def channels(self, forces: Array) -> Array:
        """Every channel (trial, channel) under each row of `forces`."""
        channels = np.tile(self.undisturbed, (len(forces), 1))
        if forces.any():
            hazards = self.drain + _sum_by(self.victim, forces * self.risk_factor, self.size)
            plain = np.setdiff1d(self.victim, self.aged)
            channels[:, self.first[plain]] = 1 / np.maximum(hazards[:, plain], 1 / FOREVER)
            for state in self.aged:
                if self.risks[state]:
                    integrals = self.stay(state).integrals(forces[:, self.risks[state]])
                    channels[:, self.first[state] : self.first[state + 1]] = integrals
        return channels

    def passage(self, channels: Array, forces: Array) -> Array:
        """(trial, target, source): arrivals per entrant."""
        links = self.links
        padded = np.concatenate([forces, np.ones((len(forces), 1))], axis=1)
        amounts = channels[:, links.channel] * padded[:, links.force] * links.gain
        cells = _sum_by(links.target * self.size + links.source, amounts, self.size**2)
        return cells.reshape(-1, self.size, self.size)

    def readings(self, forces: Array, entries: Array, channels: Array) -> Array:
        """Every reading (trial, reading) of the steady profiles."""
        values = entries[:, self.read_state] * channels[:, self.read_channel]
        for k in self.saturated:
            state, _, saturation = self.system.readings[k]
            assert saturation is not None
            values[:, k] = self.stay(state).saturated_integral(
                self.read_channel[k] - self.first[state],
                forces[:, self.risks[state]],
                entries[:, state],
                saturation,
            )
        return values

    def susceptibles(self, entries: Array, channels: Array) -> Array:
        """The S of each infection."""
        return entries[..., self.victim] * channels[..., self.risk_channel] * self.risk_factor

    def pressures(self, forces: Array, entries: Array, channels: Array) -> Array:
        """The J of each infection."""
        readings = self.readings(forces, entries, channels)[:, self.terms.reading]
        sizes = entries * channels[:, self.first[:-1]]
        return (readings * self.per_head(sizes)) @ self.terms.weights.T

    def forces(self, susceptibles: Array, pressures: Array) -> Array:
        """The λ of each infection."""
        forces = pressures.copy()
        for k, flux in enumerate(self.infections):
            if flux.incidence:
                people = np.maximum(susceptibles[:, k], 1e-100)
                forces[:, k] = flux.incidence(people, pressures[:, k]) / people
        return forces

    @cached_property
    def rates(self) -> tuple[float, float]:
        """The slowest and the fastest turnover of any state: the model's time scales."""
        stays = self.undisturbed[self.first[:-1]]
        finite = stays[(stays < ENDLESS) & (stays > 0)]
        return (1 / finite.max(), 1 / finite.min()) if finite.size else (1.0, 1.0)

    @cached_property
    def births(self) -> list[int]:
        """The states in which a generation starts."""
        return sorted({target for flux in self.generations for target, _ in flux.targets})

    @cached_property
    def infected(self) -> list[int]:
        """The states on the way from the start of one generation to the start of the next."""
        parents = {flux.source for flux in self.generations if flux.kind != "infection"}
        for index in {f.flow for f in self.generations if f.kind == "infection" and f.targets}:
            flow = self.flows[index]
            assert isinstance(flow, Infection)
            parents.update(state for name in flow.by for state in self.system.states(name))
        recruits = frozenset(self.inflow.nonzero()[0].tolist())
        steps = tuple((row[1], row[0]) for row in self.link_rows if row[3] < 0)
        return list(_between(frozenset(self.births), frozenset(parents), recruits, steps))

    def names(self, states: Iterable[int]) -> str:
        """The compartments of some states, for a message."""
        count = self.system.groups.count
        return ", ".join(dict.fromkeys(repr(self.system.compartments[s // count]) for s in states))


def _factor(flux: Flux) -> float:
    """A constant rate is not a channel of its own: it multiplies the length of the stay."""
    return 1.0 if flux.rate.constant is None else flux.rate.constant


def _sum_by(index: np.ndarray, values: Array, length: int) -> Array:
    """Add up the columns of `values` that have the same `index`."""
    cells = index + length * np.arange(len(values))[:, None]
    sums = np.bincount(cells.ravel(), values.ravel(), length * len(values))
    return sums.reshape(-1, length).astype(float, copy=False)


@lru_cache(maxsize=32)
def _between(
    births: frozenset[int], parents: frozenset[int], recruits: frozenset[int], onward: Steps
) -> tuple[int, ...]:
    backward = tuple((to, origin) for origin, to in onward)
    cases = _reached(parents, backward, ()) & births
    # Recruits are not infected, even if an outside source may infect them later.
    healthy = _reached(recruits, onward, cases | parents)
    return tuple(sorted(_reached(cases, onward, healthy) & _reached(parents, backward, healthy)))


def _reached(start: Iterable[int], steps: Steps, barred: Container[int]) -> set[int]:
    found, fresh = set(), {state for state in start if state not in barred}
    while fresh:
        found |= fresh
        fresh = {to for origin, to in steps if origin in fresh and to not in barred} - found
    return found


def closure(pattern: np.ndarray) -> np.ndarray:
    """Entry [i, j] tells whether i is j or can be reached from it along `pattern[to, from]`."""
    reach = (pattern | np.eye(len(pattern), dtype=bool)).astype(np.float32)
    for _ in range(max(len(pattern) - 2, 0).bit_length()):
        reach = np.sign(reach @ reach)
    return reach > 0


def loops(pattern: np.ndarray) -> list[np.ndarray]:
    """The strongly connected components of a directed graph."""
    reach = closure(pattern)
    mutual = reach & reach.T
    return [np.flatnonzero(row) for k, row in enumerate(mutual) if row.argmax() == k]


def spectral_radius(matrix: Array) -> float:
    """The largest modulus of an eigenvalue."""
    if len(matrix) <= 1:
        return float(abs(matrix.sum()))
    # NumPy's wrappers of LAPACK would take a tenth of the time of a sweep.
    real, imaginary, *_ = lapack.dgeev(matrix, compute_vl=False, compute_vr=False)
    return max(map(math.hypot, real.tolist(), imaginary.tolist()))


def visits(passage: Array) -> Array | None:
    """1 + T + T² + ..., the entries to each state per entrant. None unless it converges."""
    identity = np.eye(len(passage))
    if not len(passage):
        return identity
    _, _, total, singular = lapack.dgesv(identity - passage, identity)
    sums = total.sum(axis=0).tolist()
    return None if singular or not 0.5 < min(sums) <= max(sums) < 1e12 else total
