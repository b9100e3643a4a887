"""How a population sets its environment, and how that responds to a small change.

The environment has the force λ of each infection, and then each feedback factor φ. A force is

    λ = φ · f(S, J)/S,      J = Σ weight · infectiousness / denominator,

with f the incidence, S the susceptibles and J the pressure. The *infectiousness* of a state is the
value of one of the system's infectivities.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from agemodels._analysis.age_structure import AgeStructure
from agemodels._analysis.derivatives import feedback_slopes, force_slopes
from agemodels._analysis.survival.saturation import saturated_integrals
from agemodels._language.forms import Array
from agemodels._numerics.matrices import sum_by, with_one
from agemodels._numerics.tolerances import ENDLESS
from agemodels._system.functions import TRIAL_SIZES, Feedback, trial_populations

_EMPTY = 1e-150  # a denominator below this is empty: its square would underflow


class PressureTerms(NamedTuple):
    """J = `weights` (infection, term) @ (infectiousness / denominator), each indexed by (term,)."""

    weights: Array
    infectivity: np.ndarray
    denominator: np.ndarray


class Slopes(NamedTuple):
    """The derivatives of the environment. Those through the infectiousness are kept apart."""

    by_integral: Array  # (component, kernel)
    by_infectiousness: Array  # (infection, infectivity)


class Coupling:
    """The pressures, forces and feedbacks of a model.

    In the methods, `integrals` is (..., kernel), `infectiousness` (..., infectivity), `sizes`
    (..., state) and `factors` (..., factor).

    Attributes
    ----------
    infecting_state, infecting_kernel : (infectivity,)
    source, source_kernel : (infection,)
        The state that each infection takes people from, and the kernel of its S.
    saturated, nonlinear : dicts
        The saturation of each infectivity that has one, and likewise the incidence of infections.
    feedbacks : {feedback: (places, groups)}
        Which factors each function gives, and from which of its results.
    witnesses : list of (state,)
        Populations in which a feedback was found to act, though in no trial population.
    """

    def __init__(self, ages: AgeStructure) -> None:
        self._ages, system = ages, ages.system
        infectivities, infections = system.infectivities, system.infections
        self.infecting_state = np.array([own.state for own in infectivities], dtype=int)
        kernels = [ages.infectivity_kernel(k) for k in range(len(infectivities))]
        self.infecting_kernel = np.array(kernels, dtype=int)
        self.saturated = {k: g for k, (_, _, g) in enumerate(infectivities) if g}
        self.source = np.array([flux.source for flux in infections], dtype=int)
        self.source_kernel = np.array([ages.kernel(f.source, f.rate) for f in infections], int)
        self._susceptibility = np.array([flux.coefficient for flux in infections])
        self.nonlinear = {k: flux.incidence for k, flux in enumerate(infections) if flux.incidence}
        self.feedbacks: dict[Feedback, tuple[list[int], list[int]]] = {}
        for k, (function, group) in enumerate(system.factors):
            places, groups = self.feedbacks.setdefault(function, ([], []))
            places.append(k)
            groups.append(group)
        self.witnesses: list[Array] = []

    @cached_property
    def factor_of(self) -> np.ndarray:
        """(infection,): the place of its feedback among the factors, or -1."""
        system, forces = self._ages.system, self._ages.forces
        feedbacks = (flux.feedback for flux in system.infections)
        places = [system.factors[own] - forces if own else -1 for own in feedbacks]
        return np.array(places, dtype=int)

    @cached_property
    def terms(self) -> PressureTerms:
        """All pressures as one matrix."""
        pressures = [flux.pressure for flux in self._ages.system.infections if flux.pressure]
        if not pressures:
            return PressureTerms(np.zeros((0, 0)), *np.zeros((2, 0), dtype=int))
        infectivities, weights, denominators = map(np.concatenate, zip(*pressures, strict=True))
        rows = np.repeat(np.arange(len(pressures)), [len(p.weights) for p in pressures])
        count = len(self.infecting_state)
        # A term is a distinct pair of an infectivity and a denominator.
        pairs, column = np.arange(count), infectivities
        if denominators.max(initial=-1) >= 0:
            codes = (denominators + 1) * count + infectivities
            pairs, column = np.unique(codes, return_inverse=True)
        matrix = sum_by(rows * len(pairs) + column, weights, len(pressures) * len(pairs))
        denominator, infectivity = np.divmod(pairs, max(count, 1))
        matrix = matrix.reshape(len(pressures), len(pairs))
        return PressureTerms(matrix, infectivity, denominator - 1)

    @cached_property
    def denominator_kernels(self) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a denominator and a kernel that counts towards it."""
        pairs = [
            (k, self._ages.kernel(state, weight))
            for k, (states, weight) in enumerate(self._ages.system.denominators)
            for state in states
        ]
        denominator, kernel = np.array(pairs, dtype=int).reshape(-1, 2).T
        return denominator, kernel

    def _per_head(self, integrals: Array) -> Array:
        """(..., term): 1 over its denominator, and 0 where that is empty."""
        count = len(self._ages.system.denominators)
        denominator, kernel = self.denominator_kernels
        totals = with_one(sum_by(denominator, integrals[..., kernel], count))
        return (1 / np.where(totals > _EMPTY, totals, np.inf))[..., self.terms.denominator]

    def infectiousness(self, environment: Array, entries: Array, integrals: Array) -> Array:
        """That of the steady state with these `entries` (..., state), in `environment`."""
        ages, values = self._ages, integrals[..., self.infecting_kernel]
        for k, saturation in self.saturated.items():
            state = self.infecting_state[k]
            clock, kernel = ages.clock(state), self.infecting_kernel[k] - ages.first[state]
            own = environment.reshape(-1, ages.components)[:, clock.components]
            inflows = entries[..., state].ravel()
            found = saturated_integrals(clock.survival, kernel, own, inflows, saturation)
            values[..., k] = found.reshape(values.shape[:-1])
        return values

    def susceptibles(self, integrals: Array) -> Array:
        """(..., infection): S."""
        return integrals[..., self.source_kernel] * self._susceptibility

    def pressures(self, integrals: Array, infectiousness: Array) -> Array:
        """(..., infection): J."""
        per_head = infectiousness[..., self.terms.infectivity]
        if self._ages.system.denominators:
            per_head = per_head * self._per_head(integrals)
        return per_head @ self.terms.weights.T

    def forces(self, integrals: Array, pressures: Array) -> Array:
        """(..., infection): f(S, J)/S."""
        if not self.nonlinear:
            return pressures
        forces, people = pressures.copy(), np.maximum(self.susceptibles(integrals), 1 / ENDLESS)
        for k, incidence in self.nonlinear.items():
            forces[..., k] = incidence(people[..., k], pressures[..., k]) / people[..., k]
        return forces

    def environment(self, integrals: Array, infectiousness: Array, factors: Array) -> Array:
        """(..., component): the environment that a population sets."""
        forces = self.forces(integrals, self.pressures(integrals, infectiousness))
        if not self.feedbacks:
            return forces
        return np.concatenate([forces * with_one(factors)[..., self.factor_of], factors], axis=-1)

    def factors(self, sizes: Array, lenient: bool = False) -> Array:
        """Every feedback factor. An invalid one is an error, or if `lenient` it is 0."""
        factors = np.empty((*sizes.shape[:-1], len(self._ages.system.factors)))
        for function, (places, groups) in self.feedbacks.items():
            factors[..., places] = (function.lenient if lenient else function)(sizes)[..., groups]
        return factors

    def typical_factors(self, occupied: np.ndarray | None = None) -> Array:
        """A positive value of each factor when only the `occupied` states hold people, or 0."""
        occupied = np.ones(self._ages.size, dtype=bool) if occupied is None else occupied
        factors = np.zeros(len(self._ages.system.factors))
        for function, (places, groups) in self.feedbacks.items():
            factors[places] = function.typical(occupied)[groups]
        for sizes in self.witnesses:
            factors = np.where(factors > 0, factors, self.factors(sizes * occupied, lenient=True))
        return factors

    def factors_by_density(self) -> Array:
        """(trial, factor): the distinct factors in even populations of many sizes."""
        sizes = np.outer(TRIAL_SIZES, np.ones(self._ages.size))
        return np.unique(self.factors(sizes, lenient=True), axis=0)

    def require_usable_feedbacks(self) -> None:
        """Raise the error of a feedback that is positive nowhere, and somewhere invalid.

        A search would take it for 0, and blame the model for what follows.
        """
        idle = self.typical_factors() == 0
        for function, (places, _) in self.feedbacks.items():
            if idle[places].any():
                function(trial_populations(self._ages.size))

    def read_states(self) -> np.ndarray:
        """(state,): a mask of those that feedbacks have been seen to read so far."""
        system = self._ages.system
        read = np.zeros(len(system.rows), dtype=bool)
        read[[system.row_of[name] for f in self.feedbacks for name in f.seen]] = True
        return np.repeat(read, system.groups.count)

    def met_states(self) -> np.ndarray:
        """(state,): a mask of those that a case meets: as susceptibles, or in a denominator."""
        met = np.zeros(self._ages.size, dtype=bool)
        met[self.source] = met[self._ages.owner[self.denominator_kernels[1]]] = True
        return met

    def factor_slopes(self, sizes: Array, by: np.ndarray | bool = True) -> Array:
        """(factor, state): the derivatives of the feedbacks at one population, `by` some states."""
        slopes = np.zeros((len(self._ages.system.factors), self._ages.size))
        for function, (places, groups) in self.feedbacks.items():
            slopes[places] = feedback_slopes(function, sizes, self.read_states() & by)[groups]
        return slopes

    def slopes(
        self,
        integrals: Array,
        infectiousness: Array,
        factors: Array,
        factor_slopes: Array,
        raised_to: Array | None = None,
    ) -> Slopes:
        """The derivatives at one population, given those (factor, state) of its feedbacks.

        If the infectiousness is `raised_to` another value, each incidence counts by its secant up
        to there. A force that nobody is there to feel has no effect, and is given no slope.
        """
        ages, terms = self._ages, self.terms
        by_integral = np.zeros((ages.components, ages.kernel_count))
        people, pressures = self.susceptibles(integrals), self.pressures(integrals, infectiousness)
        higher = pressures
        if self.nonlinear and raised_to is not None:
            higher = self.pressures(integrals, raised_to)
        by_pressure = with_one(factors)[self.factor_of] * (people > 0)
        for k, incidence in self.nonlinear.items():
            if factor := by_pressure[k]:
                by_people, slope = force_slopes(incidence, people[k], pressures[k], higher[k])
                by_pressure[k] = factor * slope
                by_integral[k, self.source_kernel[k]] = factor * by_people * self._susceptibility[k]
        weights = terms.weights
        if count := len(ages.system.denominators):
            per_head, (denominator, kernel) = self._per_head(integrals), self.denominator_kernels
            weights = sum_by(terms.infectivity, weights * per_head, len(self.infecting_state))
            if pressures.any():  # More people in a denominator dilute the pressure.
                dilution = terms.weights * infectiousness[terms.infectivity] * per_head**2
                each = sum_by(terms.denominator + 1, dilution, count + 1)[:, 1 + denominator]
                by_kernel = sum_by(kernel, each, ages.kernel_count)
                by_integral[: ages.forces] -= by_pressure[:, None] * by_kernel
        if self.feedbacks:
            forces = self.forces(integrals, pressures) * (people > 0) * (self.factor_of >= 0)
            through_feedback = forces[:, None] * factor_slopes[self.factor_of]
            by_integral[: ages.forces, ages.size_kernel] += through_feedback
            by_integral[ages.forces :, ages.size_kernel] = factor_slopes
        return Slopes(by_integral, by_pressure[:, None] * weights)
