"""The population at one moment: a size and an age profile for each compartment and group."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from agemodels._language.forms import Array, Fixed, as_floats, is_distribution
from agemodels._numerics.polynomials import (
    WEIGHTS,
    Approximation,
    fit,
    gauss_points,
    geometric_grid,
    with_edges,
)
from agemodels._numerics.tolerances import TINY
from agemodels._system.fluxes import UNIT
from agemodels._system.functions import UserFunction
from agemodels._system.rates import FunctionRate, Rate, as_rate
from agemodels._system.system import System
from agemodels._system.tables import MARGIN, TOO_ROUGH

_NEGLIGIBLE_MASS = 1e-15  # the share of a density that may be left out, at its oldest ages
_DENSITY_NOISE = 1e-14  # the round-off in a density, as a share of its peak
_FIRST_REACH = 2.0**40  # a density is sought up to this age, which is 35,000 years in seconds
_LAST_REACH = 2.0**80  # one that has not died away by here has infinite mass


class Profile(NamedTuple):
    """How the people of one state are spread over age.

    `density` is smooth between `edges` and negligible outside them; with no edges there is no
    density. `cohorts` (count, 2) lists point masses as (age, people). `breaks` are the edges at
    which the density jumps or kinks.
    """

    density: Callable[[Array], Array] = np.zeros_like
    edges: Array = np.empty(0)
    cohorts: Array = np.empty((0, 2))
    breaks: Array = np.empty(0)

    @property
    def oldest(self) -> float:
        """The age of the oldest people."""
        return float(max(self.edges.max(initial=0.0), self.cohorts[:, 0].max(initial=0.0)))

    def density_at(self, ages: Array) -> Array:
        """The density at ages of any shape, and 0 outside its edges."""
        values = np.zeros(ages.shape)
        if self.edges.size and (inside := (ages >= self.edges[0]) & (ages <= self.edges[-1])).any():
            values[inside] = self.density(ages[inside])
        return values

    def integral(
        self, weight: Rate = UNIT, saturation: UserFunction | None = None, start: float = -1.0
    ) -> float:
        """∫ weight(a) saturation(u(a)) da above the age `start`. A saturation sees no cohort."""
        ages, people = self.cohorts.T
        total = 0.0 if saturation else float(weight(ages) @ (people * (ages > start)))
        if len(self.edges) < 2 or self.edges[-1] <= start:
            return total
        fitted = self.resolved(weight, saturation, start)
        return total + float(fitted.values[0] @ WEIGHTS @ np.diff(fitted.edges)) / 2

    def resolved(
        self, weight: Rate = UNIT, saturation: UserFunction | None = None, start: float = -1.0
    ) -> Approximation:
        """The integrand of `integral`, on pieces that resolve it. There must be a density."""

        def sample(points: Array) -> tuple[Array, float]:
            density = np.maximum(self.density_at(points), 0.0)
            values = weight(points) * (saturation(density) if saturation else density)
            return values[None], _DENSITY_NOISE * float(values.max())

        span = np.array([max(start, self.edges[0]), self.edges[-1]])
        return fit(sample, with_edges(span, np.append(self.edges, weight.breaks)))

    def as_cohorts(self, cuts: Array) -> Array:
        """(cohort, 2): `cohorts`, and the density as more, by Gauss rules that end at `cuts`."""
        if len(self.edges) < 2:
            return self.cohorts
        ages, weights = gauss_points(with_edges(self.edges, cuts))
        people = weights * self.density_at(ages)
        people *= (self.integral() - self.cohorts[:, 1].sum()) / max(people.sum(), TINY)
        return np.vstack([self.cohorts, np.column_stack([ages[people > 0], people[people > 0]])])


class Past(NamedTuple):
    """The `size` of a state as a function of how long ago. `edges` and `breaks` as in `Profile`."""

    size: Callable[[Array], Array]
    edges: Array = np.empty(0)
    breaks: Array = np.empty(0)


def checked_ages(ages: ArrayLike) -> Array:
    """Ages as an array, all finite and not negative."""
    points = as_floats(ages, "ages")
    if not np.all((points >= 0) & (points < math.inf)):
        raise ValueError("ages must be finite and 0 or more.")
    return points


class Portable:
    """A result that can be pickled even though its model holds lambdas."""

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.__dict__)

    def __setstate__(self, contents: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(contents))


class State(Portable):
    """The population at one moment. It can start a simulation, of this model or a similar one.

    Attributes
    ----------
    time : float
        The reading of the clock that forcing sees.
    """

    _has_past = False  # other than a constant one
    _has_time = False  # It comes from a run. In other states, `time` is 0 for want of another.

    def __init__(self, system: System, sizes: Array, time: float = 0.0) -> None:
        self._system, self._sizes, self.time = system, sizes, time

    def __getitem__(self, name: str) -> Any:
        """The size of a compartment, `Total` or `Memory`: a number, or with groups an array."""
        return self._system.shaped(self._sizes[self._system.named(name)])

    def density(self, name: str, ages: ArrayLike) -> Any:
        """People per unit of age at `ages`, with a last axis for groups. Cohorts are left out."""
        points = checked_ages(ages)
        profiles = [self._profile(state) for state in self._system.states(name)]
        columns = [profile.density(points.ravel()).reshape(points.shape) for profile in profiles]
        return self._system.shaped(np.maximum(np.stack(columns, axis=-1), 0.0))

    def __repr__(self) -> str:
        people = self._sizes[self._system.holds_people]
        sizes = people.reshape(len(self._system.compartments), -1).sum(axis=1)
        pairs = zip(self._system.compartments, sizes, strict=True)
        return f"{type(self).__name__.strip('_')}({', '.join(f'{c}={x:.5g}' for c, x in pairs)})"

    def _profile(self, state: int) -> Profile:
        raise NotImplementedError

    def _past(self, state: int, reach: float) -> Past:
        """The earlier sizes of a state, at least as far back as `reach`."""
        return Past(lambda ago: np.full(ago.shape, self._sizes[state]))


class Population(State):
    """Sizes and profiles as given. A state without a profile is a cohort of age 0."""

    def __init__(
        self, system: System, sizes: Array, time: float, profiles: Mapping[int, Profile]
    ) -> None:
        super().__init__(system, sizes, time)
        self._profiles = profiles

    def _profile(self, state: int) -> Profile:
        if state in self._profiles:
            return self._profiles[state]
        size = self._sizes[state]
        return Profile(cohorts=np.array([[0.0, size]])) if size else Profile()


class Borrowed(State):
    """A state of another model, with its compartments and groups matched by name."""

    def __init__(self, system: System, lender: State, argument: str) -> None:
        theirs, ours = lender._system.groups, copy.copy(system.groups)
        if theirs.count != ours.count:
            raise ValueError(
                f"{argument} has {theirs.count} groups, but the model has {ours.count}."
            )
        order = list(range(ours.count))
        if theirs.labels is not None and ours.labels is not None:
            order = ours.spread(dict(zip(theirs.labels, order, strict=True)), argument)
        self.lender = lender
        self.theirs = {
            state: lender._system.states(name)[k]
            for name in lender._system.compartments
            for state, k in zip(system.states(name, argument), order, strict=True)
        }
        for name in system.quantities.keys() & lender._system.quantities.keys():
            same = lender._system.named(name)
            self.theirs |= zip(system.named(name), (same[k] for k in order), strict=True)
        sizes = np.zeros(system.size)
        sizes[list(self.theirs)] = lender._sizes[list(self.theirs.values())]
        super().__init__(system, sizes, lender.time)

    def _profile(self, state: int) -> Profile:
        return self.lender._profile(self.theirs[state]) if state in self.theirs else Profile()

    def _past(self, state: int, reach: float) -> Past:
        if state in self.theirs:
            return self.lender._past(self.theirs[state], reach)
        return super()._past(state, reach)


def density_profile(value: Any, label: str) -> tuple[float, Profile]:
    """Find where a density holds its mass, and check it there."""
    if isinstance(value, Fixed) or is_distribution(value):
        raise TypeError(f"{label} is a distribution. Give a density: lambda a: 10 * dist.pdf(a).")
    rate = as_rate(value, label)
    infinite = ValueError(
        f"{label} is a density with infinite mass. Let it fall to 0 with age (a Table must end "
        "at 0), or confine it with am.Piecewise."
    )
    if rate.tail is not None and rate.tail[1] > 0:
        raise infinite
    if not isinstance(rate, FunctionRate):
        return 0.0, Profile()
    reach = rate.tail[0] if rate.tail else max(_FIRST_REACH, 2 * rate.breaks.max(initial=0.0))
    while True:
        scan = rate.scan(reach)
        edges = scan.curve.edges
        masses = scan.curve.coefficients[:, 0] * np.diff(edges)
        beyond = np.cumsum(masses[::-1])[::-1]
        count = int(np.sum(beyond > _NEGLIGIBLE_MASS * beyond[0]))
        end = edges[count]
        if scan.negative:
            raise rate.refuse(scan.negative)
        # An overflow in the user's formula is harmless once the density has died away.
        if scan.undefined and (count == 0 or scan.undefined[0] <= end * MARGIN):
            raise infinite if scan.undefined[1] > 0 and end > 100 else rate.refuse(scan.undefined)
        if scan.undefined and not _has_died_away(rate, scan.undefined[0]):
            raise rate.refuse(scan.undefined)
        if scan.error > TOO_ROUGH or (reach >= _LAST_REACH and end > reach / 4):
            raise infinite
        if rate.tail or end <= reach / 4:
            break
        reach *= 2.0**20
    if count == 0:
        return 0.0, Profile()
    coarse = np.concatenate([geometric_grid(min(end, 1.0) / 4, end), scan.detail, scan.breaks])
    kept = np.unique(coarse[coarse <= end] if rate.opaque else np.append(0.0, scan.breaks))
    points, weights = gauss_points(edges[: count + 1])
    size = float(np.sum(rate(points) * weights))
    return size, Profile(rate, kept, breaks=scan.breaks[scan.breaks <= end])


def _has_died_away(density: Rate, age: float) -> bool:
    """Whether it is negligible just before this age, and at half of it."""
    return bool(density(age * np.array([0.999, 0.5])).max() < _NEGLIGIBLE_MASS)
