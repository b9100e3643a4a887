"""`sweep`: one measure over a grid of parameters, here or on any executor."""

from __future__ import annotations

import contextlib
import inspect
import itertools
import math
import pickle
import uuid
import warnings
from collections.abc import Iterator, Sequence, Sized
from concurrent.futures import Executor, as_completed
from typing import Any

import cloudpickle
import numpy as np

from agemodels._numerics.progress import progress_bar, showing_progress, under_way
from agemodels._studies.parameters import Build, Measure, as_measure, built, parameters_of

_MOST_POINTS = 10_000_000
_MOST_TASKS = 256
_FAILURES_SHOWN = 10

Point = dict[str, Any]


class SweepWarning(UserWarning):
    """Some points of a sweep failed. `failures` lists each one's parameters and error."""

    failures: list[tuple[Point, str]]


class _Failure(str):
    """The text of an error. Unlike some exceptions, it can always be sent between processes."""

    @classmethod
    def of(cls, fault: BaseException) -> _Failure:
        return cls(f"{type(fault).__name__}: {fault}")


def sweep(
    build: Build, measure: Measure, executor: Any = None, *, progress: bool = True, **grids: Any
) -> np.ndarray:
    """Evaluate ``measure(build(**point))`` at every combination of the grids.

    A point that fails is NaN, and a `SweepWarning` gives its parameters and its error. If all
    fail, the first error is raised.

    Parameters
    ----------
    build : function
        Returns a `Model`.
    measure : function of a model
        Such as ``am.Model.r0``. Lambdas and functions from a notebook serve on any executor.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        By default the points are computed here, one by one.
    progress : bool
        Show a bar once the sweep has taken two seconds.
    **grids : sequence
        The values of each parameter. A grid named `seed` goes to a measure that asks for it, as in
        ``lambda model, seed: model.sample(start, t, 100, seed)["I"]``.

    Returns
    -------
    ndarray
        One axis for each grid, in the order given, and then the axes of the measure.
    """
    measure = as_measure(measure)
    for_build, for_measure = _destinations(build, measure, grids)
    _check_count([_length(grid) for grid in grids.values()])
    axes = {name: _checked_grid(name, grid) for name, grid in grids.items()}
    shape = tuple(map(len, axes.values()))
    if not axes:
        raise ValueError("there is nothing to sweep. Name a parameter and its values: psi=[0, 1].")
    _check_count(shape)
    job, count = (build, measure, for_build, for_measure), math.prod(shape)
    results: list[Any] = [None] * count
    outcomes = (
        ((k, _attempt(*job, point)) for k, point in enumerate(_points(axes)))
        if executor is None
        else _farm_out(executor, job, _points(axes), count)
    )
    # `disable=False` would overrule the user's TQDM_DISABLE.
    options = {} if progress and not under_way() else {"disable": True}
    for k, result in progress_bar(outcomes, total=count, **options):
        results[k] = result
    pairs = zip(_points(axes), results, strict=True)
    _report([(point, result) for point, result in pairs if isinstance(result, _Failure)], shape)
    return _assemble(results, shape)


def _destinations(build: Build, measure: Any, grids: Point) -> tuple[list[str], list[str]]:
    """The names of the grids that go to `build`, and of those that go to the measure."""
    builds_from_seed, wanted = "seed" in parameters_of(build, ()), {}
    if "seed" in grids:
        with contextlib.suppress(ValueError):  # Some built-in functions have no signature.
            wanted = dict(list(inspect.signature(measure).parameters.items())[1:])
    for_measure = "seed" in wanted and (
        not builds_from_seed or wanted["seed"].default is inspect.Parameter.empty
    )
    for_build = [name for name in grids if name != "seed" or builds_from_seed or not for_measure]
    parameters_of(build, for_build)
    return for_build, ["seed"] * for_measure


def _points(axes: dict[str, list[Any]]) -> Iterator[Point]:
    """Every combination, one at a time: a list of millions would not fit in memory."""
    return (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))


def _length(grid: Any) -> int:
    """The length of a grid that has one, without listing it."""
    if isinstance(grid, range):  # len() overflows for a long one
        return max(-((grid.start - grid.stop) // grid.step), 0)
    return len(grid) if isinstance(grid, Sized) and np.iterable(grid) else 1


def _check_count(lengths: Sequence[int]) -> None:
    if (count := math.prod(lengths)) > _MOST_POINTS:
        raise ValueError(
            f"the grids have {count:,} points or more; the limit, for memory, is {_MOST_POINTS:,}."
        )


def _checked_grid(name: str, grid: Any) -> list[Any]:
    listable = np.iterable(grid) and not isinstance(grid, str)
    if not (values := list(itertools.islice(grid, _MOST_POINTS + 1)) if listable else []):
        raise ValueError(
            f"{name} must be a sequence of values, not {grid!r}. For one, use [value]."
        )
    return [value.item() if isinstance(value, np.generic) else value for value in values]


def _attempt(
    build: Build, measure: Any, for_build: list[str], for_measure: list[str], point: Point
) -> Any:
    try:
        with showing_progress(None):
            model = built(build, {name: point[name] for name in for_build})
            return measure(model, **{name: point[name] for name in for_measure})
    except Exception as fault:
        return _Failure.of(fault)


def _work(parcel: bytes) -> bytes:
    job, points, _ = pickle.loads(parcel)
    return cloudpickle.dumps([_attempt(*job, point) for point in points])  # type: ignore[call-arg]


def _farm_out(
    executor: Any, job: tuple[Any, ...], points: Iterator[Point], count: int
) -> Iterator[tuple[int, Any]]:
    """Yield each point's index and result as it arrives."""
    pool: Executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
    if not hasattr(pool, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    size = math.ceil(count / _MOST_TASKS)
    futures = {}
    try:
        for start in range(0, count, size):
            # The standard pickler refuses lambdas and functions defined in a notebook.
            # The token keeps Dask from merging calls whose points are equal.
            batch = list(itertools.islice(points, size))
            parcel = cloudpickle.dumps((job, batch, uuid.uuid4().bytes))
            futures[pool.submit(_work, parcel)] = range(start, start + len(batch))
        for future in as_completed(futures):
            try:
                yield from zip(futures[future], pickle.loads(future.result()), strict=True)
            except Exception as fault:  # the worker died, or its answer could not be sent
                yield from ((k, _Failure.of(fault)) for k in futures[future])
    finally:
        for future in futures:
            future.cancel()


def _report(failures: list[tuple[Point, _Failure]], shape: tuple[int, ...]) -> None:
    lines = [
        f"at {', '.join(f'{name}={value!r}' for name, value in point.items())}: {error}"
        for point, error in failures[:_FAILURES_SHOWN]
    ]
    if len(failures) == math.prod(shape):
        raise ValueError(f"every point of the sweep failed, the first {lines[0]}")
    if failures:
        head = f"{len(failures)} of {math.prod(shape)} points failed and are NaN:"
        rest = ["..."] * (len(failures) > _FAILURES_SHOWN)
        warning = SweepWarning("\n  ".join([head, *lines, *rest]))
        warning.failures = [(point, str(error)) for point, error in failures]
        warnings.warn(warning, stacklevel=3)


def _assemble(results: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    """A numeric array if the results make one, and else an array of objects."""
    good = np.array([not isinstance(result, _Failure) for result in results])
    try:
        values = np.array(list(itertools.compress(results, good)))
    except ValueError:
        values = np.array(None)
    if values.dtype.kind in "biufc":
        kind = values.dtype if good.all() else np.result_type(values, float)
        table = np.full((len(results), *values.shape[1:]), 0 if good.all() else np.nan, kind)
        table[good] = values
    else:
        entries = (result if ok else np.nan for result, ok in zip(results, good, strict=True))
        table = np.fromiter(entries, object, len(results))
    return table.reshape(shape + table.shape[1:])
