"""The forms in which a user writes a rate: `Piecewise`, `Table` and `Fixed`."""

from __future__ import annotations

import datetime
import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from agemodels._language.errors import warn_of_input

Array = NDArray[np.float64]
_CALENDAR = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def is_number(value: object) -> bool:
    """Tell a real scalar, of any numeric type, from everything else."""
    if isinstance(value, float | int | numbers.Real):
        return not isinstance(value, np.timedelta64)  # which NumPy counts as an integer
    return isinstance(value, np.ndarray) and value.ndim == 0 and value.dtype.kind in "fiub"


def is_distribution(value: object) -> bool:
    """Recognise SciPy distributions, old and new, without importing `scipy.stats`."""
    return hasattr(value, "support") and (hasattr(value, "logsf") or hasattr(value, "logccdf"))


def refuse_dates(values: Any, label: str) -> None:
    """NumPy would silently turn a date, or a difference of two, into a count of microseconds."""
    try:
        array = np.asarray(values)
    except ValueError:
        return  # Ragged input gets its own message.
    objects = array.flat if array.dtype == object else ()
    if array.dtype.kind in "mM" or any(
        isinstance(entry, _CALENDAR) or hasattr(entry, "to_timestamp") for entry in objects
    ):
        raise TypeError(
            f"{label}: dates and their differences are not numbers, and a model has no unit of "
            "time. For days since the first date, write (dates - dates[0]) / np.timedelta64(1, "
            "'D'), with dates from pd.to_datetime; divide a difference in the same way."
        )


def as_floats(values: Any, label: str) -> Array:
    """Ages or times as an array of floats."""
    if getattr(values, "dtype", None) == "timedelta64[D]":
        warn_of_input(
            f"{label}: differences of dates are read as days. If that is the model's unit of time, "
            "divide them by np.timedelta64(1, 'D')."
        )
        return np.asarray(values / np.timedelta64(1, "D"))
    refuse_dates(values, label)
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"{label} must be a sequence of numbers, not {values!r}. If these are dates, give the "
            "days since the first."
        ) from None


def non_negative(value: Any, label: str) -> float:
    """Return `value` as a float, or refuse it in the name of `label`."""
    if not is_number(value):
        refuse_dates(value, label)
        raise TypeError(f"{label} must be a number, not {value!r}.")
    number = float(value)
    if not 0.0 <= number < math.inf:
        raise ValueError(f"{label} is {describe_bad(number)}. Give a finite number, 0 or more.")
    return number


def describe_bad(value: float) -> str:
    """Say what is wrong with a value that should be finite and not negative."""
    if math.isnan(value):
        return "NaN"
    return f"negative ({value:g})" if value < 0 else "infinite"


def apply(function: Callable[..., Any], *arguments: Array) -> Array:
    """Evaluate a user's function on equal-shaped arrays, whether it is vectorised or not."""
    shape = arguments[0].shape
    if isinstance(function, np.vectorize):
        function = function.pyfunc  # It would round every value down if the first were an int.
    with np.errstate(all="ignore"):
        try:
            values = np.asarray(function(*(argument.flatten() for argument in arguments)))
            if values.shape == (arguments[0].size,) and values.dtype.kind in "fiub":
                return values.astype(float, copy=False).reshape(shape)
        except Exception:  # A real fault is raised again by the scalar calls below.
            pass
        points = zip(*(argument.ravel().tolist() for argument in arguments), strict=True)
        return np.array([_at_point(function, point) for point in points]).reshape(shape)


def _at_point(function: Callable[..., Any], point: tuple[float, ...]) -> float:
    try:
        value = function(*point)
    except OverflowError:
        return math.inf
    except ZeroDivisionError:
        return math.nan
    except ValueError as fault:
        if "domain error" in str(fault) or "expected a" in str(fault):  # math.log(0) and its kin
            return math.nan
        raise
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.flat[0]
    if isinstance(value, complex):
        return math.nan
    if not is_number(value) and not isinstance(value, np.bool_):
        raise TypeError(f"the function must return one number, but it returned {value!r}")
    return float(value)


def increasing(values: ArrayLike, label: str, strictly: bool = True) -> Array:
    """Return an increasing one-dimensional array, or say where the order breaks."""
    points = np.array(as_floats(values, label))
    if points.ndim != 1 or points.size == 0:
        raise ValueError(f"{label} must be a flat, non-empty sequence of numbers.")
    if np.isnan(points).any():
        raise ValueError(f"{label} contain NaN. Remove it.")
    rising = points[1:] > points[:-1] if strictly else points[1:] >= points[:-1]
    if not rising.all():
        k = int(np.argmin(rising))
        raise ValueError(
            f"{label} must be {'strictly ' * strictly}increasing, but {points[k + 1]:g} follows "
            f"{points[k]:g}. Sort them{' and remove repeats' * strictly}."
        )
    return points


class _Arithmetic:
    """A function of age that can be combined with a number, as in ``1 - 0.9 * protection``."""

    __array_ufunc__ = None  # so that a NumPy number leaves the operation to this class

    def _affine(self, factor: float, offset: float) -> Self:
        """factor · self + offset."""
        raise NotImplementedError

    def _operand(self, value: float, role: str) -> float:
        return non_negative(value, f"the {role} a {type(self).__name__}")

    def __mul__(self, factor: float) -> Self:
        return self._affine(self._operand(factor, "factor of"), 0.0)

    def __truediv__(self, divisor: float) -> Self:
        return self._affine(1 / self._operand(divisor, "divisor of"), 0.0)

    def __add__(self, term: float) -> Self:
        return self._affine(1.0, self._operand(term, "term added to"))

    def __sub__(self, term: float) -> Self:
        return self._affine(1.0, -self._operand(term, "term taken from"))

    def __rsub__(self, whole: float) -> Self:
        return self._affine(-1.0, self._operand(whole, "number from which to take"))

    __rmul__, __radd__ = __mul__, __add__


@dataclass(frozen=True, init=False)
class Piecewise(_Arithmetic):
    """A function of age (or of time) given piece by piece, and 0 outside its edges.

    It can be combined with a number by +, -, * and /, as in ``1 - protection``.

    Parameters
    ----------
    edges : sequence of float, length n + 1
        Increasing. The last may be ``inf``. A piece of no width is left out.
    values : sequence of float or function, length n
        ``values[k]`` holds from ``edges[k]`` up to ``edges[k + 1]``. A function receives the age
        itself, not the distance from the edge.
    """

    edges: tuple[float, ...]
    values: tuple[float | Callable[..., Any], ...]

    def __init__(self, edges: ArrayLike, values: Any) -> None:
        points = increasing(edges, "Piecewise edges", strictly=False)
        if not np.iterable(values) or isinstance(values, Mapping | set):
            raise TypeError(f"Piecewise values must be a sequence, one a piece, not {values!r}.")
        pieces = list(values)
        if not pieces or len(pieces) != len(points) - 1:
            raise ValueError(
                f"Piecewise has {len(points)} edges and {len(pieces)} values. Give one more edge "
                "than values; the last edge may be inf."
            )
        for k, piece in enumerate(pieces):
            if is_distribution(piece):
                raise TypeError(f"Piecewise values[{k}] is a distribution. Use its .pdf.")
            if not callable(piece):
                pieces[k] = non_negative(piece, f"Piecewise values[{k}]")
        pieces = [piece for k, piece in enumerate(pieces) if points[k] < points[k + 1]]
        points = np.unique(points) if pieces else np.array([0.0, math.inf])
        object.__setattr__(self, "edges", tuple(points.tolist()))
        object.__setattr__(self, "values", tuple(pieces or [0.0]))

    def __call__(self, age: ArrayLike) -> Any:
        """Evaluate at one age or at an array of ages."""
        ages = as_floats(age, "the ages or times asked for")
        piece = np.searchsorted(self.edges, ages, side="right")
        levels = [0.0, *(0.0 if callable(value) else value for value in self.values), 0.0]
        result = np.array(np.array(levels)[piece])
        for k, value in enumerate(self.values, start=1):
            if callable(value) and (inside := piece == k).any():
                result[inside] = apply(value, ages[inside])
        return result[()]

    def _affine(self, factor: float, offset: float) -> Self:
        def changed(value: Any) -> Any:
            if isinstance(value, _Arithmetic):
                return value._affine(factor, offset)
            if callable(value):
                return lambda age: factor * value(age) + offset
            return factor * value + offset

        edges, values = list(self.edges), list(map(changed, self.values))
        if offset and edges[0] > 0:
            edges, values = [0.0, *edges], [offset, *values]
        if offset and edges[-1] < math.inf:
            edges, values = [*edges, math.inf], [*values, offset]
        return type(self)(edges, values)


@dataclass(frozen=True)
class Origin:
    """How a `Table` was read from a file.

    Attributes
    ----------
    file, ages, values : str
        The name of the file, and those of the two columns.
    meaning : str
        What the values were taken for, in words.
    distribution : bool
        They were read as the chances of each age.
    altered : bool
        Arithmetic has changed them since.
    """

    file: str
    ages: str
    values: str
    meaning: str = ""
    distribution: bool = False
    altered: bool = False


@dataclass(frozen=True, init=False)
class Table(_Arithmetic):
    """A function of age interpolated linearly between points. The end values continue.

    It can be combined with a number by +, -, * and /, as in ``1 - protection``.

    Parameters
    ----------
    ages : sequence of float
        Increasing and finite.
    values : sequence of float
        One for each age.
    steps : bool
        Hold each value until the next age, instead of interpolating.
    """

    ages: tuple[float, ...]
    values: tuple[float, ...]
    steps: bool
    _origin: Origin | None = field(default=None, compare=False, repr=False)

    def __init__(self, ages: ArrayLike, values: Any, *, steps: bool = False) -> None:
        points = increasing(ages, "Table ages").tolist()
        if math.isinf(points[0]) or math.isinf(points[-1]):
            raise ValueError("Table ages must be finite. The last value continues by itself.")
        heights = list(values) if np.iterable(values) and not hasattr(values, "columns") else []
        if len(heights) != len(points) or isinstance(values, Mapping | set):
            raise ValueError(f"Table has {len(points)} ages. Give as many values, one for each.")
        checked = (
            non_negative(height, f"the Table value at age {age:g}")
            for age, height in zip(points, heights, strict=True)
        )
        object.__setattr__(self, "ages", tuple(points))
        object.__setattr__(self, "values", tuple(checked))
        object.__setattr__(self, "steps", bool(steps))

    @staticmethod
    def read(
        path: str | os.PathLike[str],
        column: str | int | None = None,
        *,
        kind: str | None = None,
        per: float | None = None,
        ages: str | int | None = None,
        where: Mapping[str, Any] | None = None,
        steps: bool | None = None,
        distribution: bool | None = None,
        counts: bool = False,
        oldest: float | None = None,
        block: str | int | None = None,
        skip: int | Iterable[int] = (),
        sheet: str | int | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> Table:
        """Read a rate or a density by age from a CSV, TSV or xlsx file.

        Without a `kind`, single ages are interpolated, and bands such as 5-9 give steps, with 0
        outside the bands. A notebook shows the result with a line on how it was read.

        Parameters
        ----------
        path : str or path
        column : str or int, optional
            The heading of the values, or their position from 0, if there is a choice.
        kind : {"death rate", "death chance", "fertility"}, optional
            What the values are: mx, qx or ASFR in a demographer's table. Each holds until the next
            age, and a chance becomes the rate that gives it. A death rate continues after the
            last age, and fertility stops there.
        per : float, optional
            The values are for this many people, such as 1000. With a `kind`, the default is what
            the file says, or else 1.
        ages : str or int, optional
            The heading or position of the ages. The default is the column headed "age", or else
            the first that is not the row numbers.
        where : {heading: value}, optional
            Read only these rows, as in ``{"Year": 2020}``, of a file with several tables.
        steps : bool, optional
            Single ages are the lower limits of bands, as in an abridged life table.
        distribution : bool, optional
            The values are the chances of each age, as in a daily serial interval. The result is a
            density with integral 1, and a waiting time in a `Transition` or a `Death`.
        counts : bool
            The values count the people in each band. Divide by its width, to give a density.
        oldest : float, optional
            The age at which an open last band, such as 84+, ends.
        block : str or int, optional
            The title, or the position from 0, of one of several blocks of numbers in the file.
        skip : int or sequence of int
            Lines to leave out, counted from 1 as in an editor.
        sheet : str or int, optional
            The name or position of a workbook's sheet, if there is a choice.
        decimal : {".", ","}, optional
            The decimal mark, if the file leaves it in doubt.
        encoding : str, optional
            Needed only for labels in a code page other than the Western European one.
        """
        from agemodels._data.ages import read_table  # which imports this module
        from agemodels._data.entries import Meaning
        from agemodels._data.sheet import Sheet

        file = Sheet(
            path, sheet=sheet, block=block, skip=skip, where=where, decimal=decimal,
            encoding=encoding,
        )  # fmt: skip
        return read_table(
            file, column, ages, Meaning(kind, per, steps, distribution, counts, oldest)
        )

    def __call__(self, age: ArrayLike) -> Any:
        """Evaluate at one age or at an array of ages."""
        ages = as_floats(age, "the ages or times asked for")
        if self.steps:
            return np.take(self.values, np.searchsorted(self.ages[1:], ages, side="right"))
        return np.interp(ages, self.ages, self.values)

    def _repr_html_(self) -> str | None:
        from agemodels._data.picture import reading_html  # which imports this module

        return reading_html(self, self._origin) if self._origin else None

    def _affine(self, factor: float, offset: float) -> Self:
        if (factor, offset) == (1, 0):
            return self
        table = type(self)(self.ages, [factor * x + offset for x in self.values], steps=self.steps)
        return table._from(self._origin and replace(self._origin, altered=True))

    def _from(self, origin: Origin | None) -> Self:
        object.__setattr__(self, "_origin", origin)
        return self

    @property
    def _source(self) -> str | None:
        """The file and the column, for a message."""
        return f"{self._origin.file} ({self._origin.values})" if self._origin else None


@dataclass(frozen=True)
class Fixed:
    """A waiting time of exactly `duration`. ``Fixed(inf)`` never ends."""

    duration: float

    def __post_init__(self) -> None:
        if not is_number(self.duration):
            refuse_dates(self.duration, "the duration of Fixed")
            raise TypeError(f"the duration of Fixed must be a number, not {self.duration!r}.")
        if not self.duration >= 0:
            raise ValueError(f"the duration of Fixed is {self.duration}. It must be 0 or more.")
        object.__setattr__(self, "duration", float(self.duration))
