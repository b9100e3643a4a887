"""Groups, and how a sequence, a mapping or a pandas object is matched to them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from agemodels._language.errors import unknown_name
from agemodels._language.forms import Array, non_negative, refuse_dates

MOST_GROUPS = 2000


def is_sequence(value: Any) -> bool:
    """Whether `value` has one entry a group rather than one for all."""
    if isinstance(value, float | int) or value is None:
        return False
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, list | tuple | range | Mapping) or hasattr(value, "to_numpy")


def is_matrix(value: Any) -> bool:
    """Whether `value` has a row of entries for each group."""
    if not is_sequence(value):
        return False
    if hasattr(value, "columns"):  # A table of one column stands for that column.
        return value.shape[1] != 1 or len(value) == 1
    if getattr(value, "ndim", 1) > 1:
        return True
    return any(map(is_sequence, value.values() if isinstance(value, Mapping) else value))


class Groups:
    """The groups of a model. `labels` is None for a model without groups, which counts as one."""

    def __init__(self, groups: Any) -> None:
        self.labels: tuple[Hashable, ...] | None = None
        self.count = 1
        # Numbered groups take their order from the first labelled input; later ones must agree.
        self._names: list[str] | None = None
        if groups is None:
            return
        numbered = isinstance(groups, Integral) and not isinstance(groups, bool)
        if not numbered and (isinstance(groups, str | set) or not np.iterable(groups)):
            raise TypeError(f"groups must be a count or a list of labels, not {groups!r}.")
        labels = range(groups) if numbered else list(groups)
        self.count = len(labels)
        if not 1 <= self.count <= MOST_GROUPS:
            raise ValueError(
                f"groups must number from 1 to the memory limit of {MOST_GROUPS}, not {self.count}."
            )
        self.labels = tuple(x.item() if isinstance(x, np.generic) else x for x in labels)
        if not numbered:
            self._names = _distinct(self.labels, "groups")

    @property
    def names(self) -> list[str]:
        """The labels by which inputs are matched. Empty while numbered groups have met none."""
        return self._names or []

    def describe(self, label: str, k: int) -> str:
        """Extend the name of an argument with its group, for an error message."""
        return label if self.labels is None else f"{label} in group {self.labels[k]!r}"

    def spread(self, value: Any, label: str) -> list[Any]:
        """One entry for each group, from a single value or a sequence."""
        if not is_sequence(value):
            return [value] * self.count
        entries = self._entries(value, label)
        if any(map(is_sequence, entries)):
            raise ValueError(f"{label} has the wrong shape. Give one entry for each group.")
        return entries

    def matrix(self, value: Any, label: str) -> list[list[Any]]:
        """A row for each group, each with an entry for each group."""
        if self.labels is None:
            raise ValueError(f"{label} is given, but there are no groups. Pass groups= to Model.")
        shape = f"{label} has the wrong shape. Give {self.count} rows of {self.count}, one a group."
        if hasattr(value, "columns"):
            refuse_dates(value, label)
            rows = self._order(value.index, label)
            columns = self._order(value.columns, f"the columns of {label}")
            return value.to_numpy()[np.ix_(rows, columns)].tolist()
        if callable(value):
            raise ValueError(
                f"{label} is a function, and must be a matrix. To scale it in time, add "
                "forcing=lambda t: .... To change its pattern, write one flow for each matrix, "
                "each with its own forcing, such as am.Piecewise([0, 30], [1]) for the first."
            )
        if not is_sequence(value):
            raise ValueError(shape)
        listed = self._entries(value, label)
        if not all(is_sequence(row) and len(row) == self.count for row in listed):
            raise ValueError(shape)
        return [self._entries(row, f"a row of {label}") for row in listed]

    def numbers(self, value: Any, label: str) -> Array:
        """A matrix of numbers, all finite and not negative."""
        rows = self.matrix(value, label)
        try:
            matrix = np.array(rows, dtype=float)
        except (TypeError, ValueError):
            raise TypeError(f"{label} must hold numbers. Put rates by age in by=.") from None
        if matrix.ndim != 2:
            raise ValueError(f"{label} has the wrong shape. Each entry must be one number.")
        for k, j in np.argwhere(~((matrix >= 0) & (matrix < np.inf)))[:1]:
            non_negative(matrix[k, j], f"entry [{k}][{j}] of {label}")
        return matrix

    def _entries(self, value: Any, label: str) -> list[Any]:
        refuse_dates(value, label)
        if hasattr(value, "columns"):
            if value.shape[1] != 1:
                raise ValueError(f"{label} is a table of {value.shape[1]} columns. Choose one.")
            value = value.iloc[:, 0]
        if isinstance(value, Mapping):
            entries, keys = list(value.values()), list(value)
        elif hasattr(value, "iloc"):
            entries, keys = list(value), value.index
        else:
            entries = value.tolist() if isinstance(value, np.ndarray) else list(value)
            self._check_length(len(entries), label)
            return entries
        return [entries[k] for k in self._order(keys, label)]

    def _check_length(self, length: int, label: str) -> None:
        if self.labels is None:
            raise ValueError(
                f"{label} is a sequence, but the model has no groups. Pass groups= to Model, or "
                "use am.Table or am.Piecewise for values by age."
            )
        if length != self.count:
            raise ValueError(
                f"{label} has the wrong shape: {length} entries for {self.count} groups. Give one "
                "for each group."
            )

    def _order(self, keys: Any, label: str) -> list[int]:
        """The position among `keys` of each group."""
        names = _distinct(keys, f"the labels of {label}")
        self._check_length(len(names), label)
        counting = [str(k) for k in range(self.count)]
        if self._names is None and sorted(names) != sorted(counting):
            self._names = names
        position = {name: k for k, name in enumerate(names)}
        if self._names is not None and set(names) == set(self._names):
            return [position[name] for name in self._names]
        if names == counting or (self._names is None and set(names) == set(counting)):
            return [position[name] for name in counting]
        assert self._names is not None
        stranger = next(name for name in names if name not in self._names)
        raise ValueError(f"{label}: {unknown_name('group', stranger, self._names)}")


def _distinct(labels: Any, what: str) -> list[str]:
    whole = (int(x) if isinstance(x, float) and x.is_integer() else x for x in labels)
    names = [str(label).strip() for label in whole]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"duplicate name {twice!r} in {what}. Give each its own name.")
    return names
