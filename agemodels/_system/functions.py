"""The user's functions of the population: incidences, saturations and feedbacks, checked."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from agemodels._language.errors import unknown_name
from agemodels._language.forms import Array, apply, describe_bad
from agemodels._language.groups import Groups
from agemodels._numerics.tolerances import TINY

# The sizes at which a feedback is tried, the likeliest first. They are unround, to miss its kinks.
TRIAL_SIZES = 1.37 * 10.0 ** np.array([0, 3, -3, 6, -6, 1, -1, 2, -2, 4, 5, 9, -9, 12])
_FIRST_SIZES = (1.0, 1e-6, 1e9)  # a share, a trace and a country: enough to show most mistakes
_LARGEST_FACTOR = 1e90  # a larger one, times a stay that never ends, would overflow


class UserFunction:
    """An incidence f(S, J) or a saturation g(u), evaluated on arrays and checked."""

    def __init__(self, function: Any, label: str, variables: tuple[str, ...]) -> None:
        self.function, self.label, self.variables = function, label, variables
        if not callable(function):
            raise TypeError(f"{label} must be a function of {' and '.join(variables)}.")
        # Nobody can leave an empty compartment, and an empty age range cannot infect.
        at_zero = self.raw(*(np.array([value]) for value in (0.0, 1.0)[: len(variables)]))[0]
        if abs(at_zero) > TINY:
            raise ValueError(f"{label} must be 0 when {variables[0]} is 0, but it is {at_zero:g}.")

    def raw(self, *arguments: Array) -> Array:
        """The user's values as they come, valid or not."""
        try:
            return apply(self.function, *arguments)
        except Exception as fault:
            kind = TypeError if isinstance(fault, TypeError) else ValueError
            raise kind(
                f"{self.label} could not be evaluated: {fault}. It must be a function of "
                f"{' and '.join(self.variables)} that returns one number."
            ) from fault

    def __call__(self, *arguments: Array) -> Array:
        values = self.raw(*arguments)
        if values.size and not (values.min() >= 0 and values.max() < math.inf):
            k = np.flatnonzero(~((values >= 0) & (values < math.inf)))[0]
            where = zip(self.variables, (argument.flat[k] for argument in arguments), strict=True)
            raise InvalidValue(
                f"{self.label} is {describe_bad(values.flat[k])} at "
                f"{', '.join(f'{name} = {value:.6g}' for name, value in where)}. It must be "
                "finite and 0 or more."
            )
        return values

    def once(self, *arguments: float) -> float:
        """The checked value at one point, in a small part of the time that arrays take."""
        try:
            if 0 <= (value := float(self.function(*arguments))) < math.inf:
                return value
        except Exception:  # It may need arrays. If not, the usual route words the error.
            pass
        return float(self(*np.array(arguments)[:, None])[0])


class InvalidValue(ValueError):
    """A user's function gave a negative, NaN or infinite value."""


class _UnknownCompartment(KeyError):
    """A feedback asked for a size that the model does not have."""


class _Sizes(Mapping[str, Any]):
    """What a feedback receives. It notes which sizes are read.

    It lists only the compartments, so that ``sum(n.values())`` is the number of people.
    """

    def __init__(
        self, position: Mapping[str, int], listed: Sequence[str], sizes: Array, read: set[str]
    ) -> None:
        self._position, self._listed, self._sizes, self._read = position, listed, sizes, read

    def __getitem__(self, name: str) -> Any:
        if name not in self._position:
            raise _UnknownCompartment(name)
        self._read.add(name)
        # A copy, since ``total = n["S"]; total += n["I"]`` would otherwise change S.
        return self._sizes[self._position[name]].copy()

    def __iter__(self) -> Iterator[str]:
        return iter(self._listed)

    def __len__(self) -> int:
        return len(self._listed)


class Feedback:
    """A function of the current sizes that multiplies a flow.

    It is called on one population at a time: given arrays, a sum over groups or compartments in
    the user's formula would silently run over times as well.

    Attributes
    ----------
    reads : tuple of str
        The compartments that it was seen to read on a few trial populations. A branch in the
        function can hide others, so this is for display only.
    seen : set of str
        The compartments that it has read in all calls so far.
    groups : int
        The number of its results.
    """

    def __init__(
        self,
        function: Any,
        label: str,
        rows: Sequence[str],
        compartments: Sequence[str],
        groups: Groups,
    ) -> None:
        if not callable(function):
            raise TypeError(
                f"{label} must be a function of the sizes, such as lambda n: 1 / (1 + n['I'])."
            )
        self.function, self.label, self._groups = function, label, groups
        self._position, self._listed = {name: k for k, name in enumerate(rows)}, compartments
        self._shape = (len(rows),) + (() if groups.labels is None else (groups.count,))
        self.seen: set[str] = set()
        self.groups = groups.count
        self._typical: dict[bytes, Array] = {}
        for size in _FIRST_SIZES:
            try:
                self.raw(np.full(len(rows) * groups.count, size))
            except InvalidValue:
                continue  # The model may never come near this population.
        self.reads = tuple(name for name in self._position if name in self.seen)

    def raw(self, sizes: Array) -> Array:
        """The user's values, valid or not: (..., states) sizes give (..., groups) factors."""
        populations = np.maximum(sizes, 0.0).reshape(-1, *self._shape)
        factors = np.empty((len(populations), self._groups.count))
        with np.errstate(all="ignore"):
            for k, population in enumerate(populations):
                factors[k] = self._at(population)
        return factors.reshape(*sizes.shape[:-1], self._groups.count)

    def __call__(self, sizes: Array) -> Array:
        factors = self.raw(sizes)
        if not (valid := (factors >= 0) & (factors < math.inf)).all():
            *where, group = np.argwhere(~valid)[0]
            raise InvalidValue(
                f"{self._groups.describe(self.label, group)} is "
                f"{describe_bad(factors[(*where, group)])}{self._at_sizes(sizes[tuple(where)])}. "
                "It must be finite and 0 or more."
            )
        return factors

    def once(self, sizes: Array) -> list[float]:
        """The checked factors of one population (state,), without the cost of a stack of them."""
        value = self._at(sizes.reshape(self._shape))
        factors = np.asarray(value, dtype=float).ravel().tolist()
        if not (min(factors) >= 0 and sum(factors) < math.inf):
            self(sizes)  # This raises, and says what is wrong.
        return factors * (self.groups // len(factors))

    def lenient(self, sizes: Array) -> Array:
        """Like `raw`, with 0 for an invalid value: a search tries populations that never occur."""
        rows = sizes.reshape(-1, sizes.shape[-1])
        fresh = np.append(True, (rows[1:] != rows[:-1]).any(axis=1))  # Repeats are evaluated once.
        try:
            values = self.raw(rows[fresh])
        except InvalidValue:
            values = np.zeros((int(fresh.sum()), self.groups))
            for k, row in enumerate(rows[fresh]):
                with contextlib.suppress(InvalidValue):
                    values[k] = self.raw(row)
        values = np.where((values > 0) & (values < _LARGEST_FACTOR), values, 0.0)
        return values[np.cumsum(fresh) - 1].reshape(*sizes.shape[:-1], -1)

    def typical(self, occupied: np.ndarray) -> Array:
        """(group,): a positive value when only the `occupied` (state,) hold people, or else 0."""
        if (key := occupied.tobytes()) not in self._typical:
            found = np.zeros(self.groups)
            for sizes in trial_populations(len(occupied)):
                found = np.where(found > 0, found, self.lenient(sizes * occupied))
                if found.all():
                    break
            self._typical[key] = found
        return self._typical[key]

    def _at(self, population: Array) -> Any:
        try:
            value = self.function(_Sizes(self._position, self._listed, population, self.seen))
        except _UnknownCompartment as fault:
            message = unknown_name("compartment", fault.args[0], self._position)
            raise ValueError(f"{self.label}: {message}") from None
        except TypeError as fault:
            raise TypeError(
                f"{self.label} could not be evaluated: {fault}. It takes one argument n, in which "
                "n[name] is a size, or with groups an array of sizes."
            ) from fault
        except Exception as fault:
            where = self._at_sizes(population)
            raise InvalidValue(f"{self.label} could not be evaluated{where}: {fault}.") from fault
        if isinstance(value, float):
            return value
        if hasattr(value, "items"):
            value = self._groups.spread(value, self.label)
        factors = np.asarray(value)
        if factors.dtype.kind not in "fiub" or factors.shape not in ((), (self._groups.count,)):
            wanted = "one number" + ("" if self._groups.labels is None else ", or one a group")
            raise TypeError(f"{self.label} must return {wanted}, but it returned {value!r}.")
        return factors

    def _at_sizes(self, sizes: Array) -> str:
        totals = sizes.reshape(self._shape[0], -1).sum(axis=1)
        pairs = [f"{c} = {totals[k]:.6g}" for c, k in self._position.items() if c in self.seen]
        return f" at {', '.join(pairs)}" if pairs else ""


@cache
def trial_populations(states: int) -> Array:
    """(trial, state): nearly even populations of many sizes, and then some very uneven ones."""
    scatter = np.sin(np.arange(states) * 2.4 + 1)
    shapes = 1e3**scatter, 1e3**-scatter
    uneven = [size * shape for size in TRIAL_SIZES[:4] for shape in shapes]
    return np.vstack([np.outer(TRIAL_SIZES, np.exp(scatter / 4)), uneven])
