"""How a population sets the dials, and how they respond to a small change in it.

An infection's force is λ = φ · f(S, J)/S, with J its pressure, f its incidence and φ its feedback.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from agemodels._analysis.slopes import feedback_slopes, force_slopes
from agemodels._language.forms import Array
from agemodels._numerics.matrices import sum_by, with_one
from agemodels._system.functions import TRIAL_SIZES, Feedback, trial_populations

if TYPE_CHECKING:
    from agemodels._analysis.network import Network


class Terms(NamedTuple):
    """J = weights @ (reading / crowd). Each term's `crowd` is a row of `Environment.crowds`."""

    weights: Array
    reading: np.ndarray
    crowd: np.ndarray


class Environment:
    """The readings, pressures, forces and feedbacks of a network."""

    def __init__(self, network: Network) -> None:
        self.network, self.infections = network, network.infections
        readings = network.system.infectivities
        pairs = [(r.state, network.channel(r.state, r.weight)) for r in readings]
        self.read_state, self.read_channel = np.array(pairs, dtype=int).reshape(-1, 2).T
        self.saturated = [k for k, reading in enumerate(readings) if reading.saturation]
        pairs = [(f.source, network.channel(f.source, f.rate)) for f in self.infections]
        self.victim, self.risk_channel = np.array(pairs, dtype=int).reshape(-1, 2).T
        constants = (flux.rate.constant for flux in self.infections)
        self.risk_gain = np.array([1.0 if c is None else c for c in constants])
        self.bent = [(k, f.incidence) for k, f in enumerate(self.infections) if f.incidence]
        self.feedbacks: dict[Feedback, tuple[list[int], list[int]]] = {}  # its factors and groups
        for k, (function, group) in enumerate(network.factors):
            places, groups = self.feedbacks.setdefault(function, ([], []))
            places.append(k)
            groups.append(group)
        self.witnesses: list[Array] = []  # populations in which a feedback was found to act

    @cached_property
    def factor_of(self) -> np.ndarray:
        """The factor of each infection, or -1."""
        factors, count = self.network.factors, len(self.infections)
        return np.array(
            [factors[f.feedback] - count if f.feedback else -1 for f in self.infections], dtype=int
        )

    @cached_property
    def terms(self) -> Terms:
        """All pressures as one matrix."""
        pressures = [flux.pressure for flux in self.infections if flux.pressure]
        if not pressures:
            return Terms(np.zeros((0, 0)), *np.zeros((2, 0), dtype=int))
        readings, weights, crowds = map(np.concatenate, zip(*pressures, strict=True))
        rows = np.repeat(np.arange(len(pressures)), [len(p.weights) for p in pressures])
        if crowds.max(initial=-1) < 0:
            pairs, column = np.arange(len(self.read_state)), readings
        else:
            pairs, column = np.unique(
                (crowds + 1) * len(self.read_state) + readings, return_inverse=True
            )
        matrix = sum_by(rows * len(pairs) + column, weights, len(pressures) * len(pairs))
        crowd, reading = np.divmod(pairs, max(len(self.read_state), 1))
        return Terms(matrix.reshape(len(pressures), len(pairs)), reading, crowd - 1)

    @cached_property
    def crowds(self) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a crowd, as named by `among`, and a channel that counts towards it."""
        system, channel = self.network.system, self.network.channel
        pairs = [
            (k, channel(state, weight))
            for k, (crowd, weight) in enumerate(system.denominators)
            for state in crowd
        ]
        crowd, channels = np.array(pairs, dtype=int).reshape(-1, 2).T
        return crowd, channels

    def per_head(self, amounts: Array) -> Array:
        """1 over the crowd of each term, and 0 where the crowd is empty."""
        if not (count := len(self.network.system.denominators)):
            return np.ones(len(self.terms.crowd))
        crowds = with_one(sum_by(self.crowds[0], amounts[..., self.crowds[1]], count))
        return (1 / np.where(crowds > 1e-150, crowds, np.inf))[..., self.terms.crowd]

    def readings(self, dials: Array, entries: Array, amounts: Array) -> Array:
        """Every reading of the steady profiles."""
        network, values = self.network, amounts[..., self.read_channel]
        for k in self.saturated:
            state, _, saturation = network.system.infectivities[k]
            assert saturation is not None
            values[..., k] = (
                network.stay(state)
                .saturated_integral(
                    self.read_channel[k] - network.first[state],
                    dials.reshape(-1, network.dials)[:, network.felt(state)],
                    entries[..., state].ravel(),
                    saturation,
                )
                .reshape(values.shape[:-1])
            )
        return values

    def susceptibles(self, amounts: Array) -> Array:
        """The S of each infection."""
        return amounts[..., self.risk_channel] * self.risk_gain

    def pressures(self, amounts: Array, readings: Array) -> Array:
        """The J of each infection."""
        return (readings[..., self.terms.reading] * self.per_head(amounts)) @ self.terms.weights.T

    def forces(self, amounts: Array, pressures: Array) -> Array:
        """The f(S, J)/S of each infection."""
        if not self.bent:
            return pressures
        forces, people = pressures.copy(), np.maximum(self.susceptibles(amounts), 1e-100)
        for k, incidence in self.bent:
            forces[..., k] = incidence(people[..., k], pressures[..., k]) / people[..., k]
        return forces

    def factors(self, sizes: Array) -> Array:
        """Every feedback factor. One that is negative or NaN is an error that names its flow."""
        factors = np.empty((*sizes.shape[:-1], len(self.network.factors)))
        for function, (places, groups) in self.feedbacks.items():
            factors[..., places] = function(sizes)[..., groups]
        return factors

    def trial_factors(self, sizes: Array) -> Array:
        """The same, with 0 for an invalid one: a search tries populations that never occur."""
        factors = np.empty((*sizes.shape[:-1], len(self.network.factors)))
        for function, (places, groups) in self.feedbacks.items():
            factors[..., places] = function.lenient(sizes)[..., groups]
        return factors

    def typical_factors(self, live: np.ndarray) -> Array:
        """A value of each factor when only `live` states hold people; 0 if it is never positive."""
        factors = np.zeros(len(self.network.factors))
        for function, (places, groups) in self.feedbacks.items():
            factors[places] = function.typical(live | np.zeros(self.network.size, bool))[groups]
        for sizes in self.witnesses:
            factors = np.where(factors > 0, factors, self.trial_factors(sizes * live))
        return factors

    def factors_by_density(self) -> Array:
        """(trial, factor): the distinct factors in even populations of many sizes."""
        return np.unique(
            self.trial_factors(np.outer(TRIAL_SIZES, np.ones(self.network.size))), axis=0
        )

    def require_usable_feedbacks(self) -> None:
        """Raise the error of a feedback that is positive nowhere, and somewhere invalid.

        A search would take it for 0, and blame the model for what follows.
        """
        idle = self.typical_factors(np.ones(1, dtype=bool)) == 0
        for function, (places, _) in self.feedbacks.items():
            if idle[places].any():
                function(trial_populations(self.network.size))

    def watched(self) -> np.ndarray:
        """The states that feedbacks have been seen to read so far."""
        system = self.network.system
        read = [any(name in f.seen for f in self.feedbacks) for name in system.compartments]
        return np.repeat(read, system.groups.count)

    def dials(self, amounts: Array, readings: Array, factors: Array) -> Array:
        """The dials that a population sets."""
        forces = self.forces(amounts, self.pressures(amounts, readings))
        if not self.feedbacks:
            return forces
        return np.concatenate([forces * with_one(factors)[..., self.factor_of], factors], axis=-1)

    def pressure_slopes(self, amounts: Array) -> Array:
        """(infection, reading): the pressure per unit of each reading."""
        terms = self.terms
        if not self.network.system.denominators:
            return terms.weights
        return sum_by(terms.reading, terms.weights * self.per_head(amounts), len(self.read_state))

    def slopes(
        self, amounts: Array, readings: Array, factors: Array, sizes: Array
    ) -> tuple[Array, Array]:
        """The derivatives of the dials by each channel, and apart from those by each reading.

        Feedbacks stand at `factors`, and their slopes are taken at `sizes`. A force that nobody
        is there to feel has no effect, and is given no slope.
        """
        network, count = self.network, len(self.infections)
        by_channel = np.zeros((network.dials, network.channels))
        people, pressures = self.susceptibles(amounts), self.pressures(amounts, readings)
        scale = with_one(factors)[self.factor_of] * (people > 0) if self.feedbacks else people > 0
        by_pressure = scale.astype(float)
        for k, incidence in self.bent:
            if scale[k]:
                by_people, by_pressure[k] = scale[k] * force_slopes(
                    incidence, people[k], pressures[k]
                )
                by_channel[k, self.risk_channel[k]] = by_people * self.risk_gain[k]
        if network.system.denominators and pressures.any():
            terms, (crowd, channel) = self.terms, self.crowds
            dilution = terms.weights * readings[terms.reading] * self.per_head(amounts) ** 2
            by_crowd = sum_by(terms.crowd + 1, dilution, len(network.system.denominators) + 1)[
                :, 1:
            ]
            by_channel[:count] -= by_pressure[:, None] * sum_by(
                channel, by_crowd[:, crowd], network.channels
            )
        if self.feedbacks:
            by_size, watched = np.zeros((len(factors) + 1, network.size)), self.watched()
            for function, (places, groups) in self.feedbacks.items():
                by_size[places] = feedback_slopes(function, sizes, watched)[groups]
            forces = self.forces(amounts, pressures) * (people > 0)
            by_channel[:count, network.first[:-1]] += forces[:, None] * by_size[self.factor_of]
            by_channel[count:, network.first[:-1]] = by_size[:-1]
        return by_channel, by_pressure[:, None] * self.pressure_slopes(amounts)
