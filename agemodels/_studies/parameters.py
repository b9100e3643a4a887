"""How R0, or any other measure, depends on the parameters of a function that builds a model."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import optimize

from agemodels._analysis.generations import InfiniteR0
from agemodels._language.errors import unknown_name, warn_of_accuracy
from agemodels._language.forms import is_number
from agemodels._numerics.progress import showing_progress, tick
from agemodels._system.state import State

if TYPE_CHECKING:
    from agemodels._model.model import Model

Build = Callable[..., "Model"]
Measure = Callable[["Model"], Any] | str

_STEP = 2e-3


def parameters_of(build: Any, names: Iterable[str]) -> dict[str, Any]:
    """The defaults of `build`, after checking that it takes each of `names`."""
    if not callable(build):
        raise TypeError(
            "build must be a function that returns a Model, such as svir, and not the model "
            f"itself, svir(). It is {build!r}."
        )
    found = inspect.signature(build).parameters.values()
    named = {
        p.name: p.default for p in found if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    }
    if not any(p.kind is p.VAR_KEYWORD for p in found):
        for name in names:
            if name not in named:
                raise ValueError(unknown_name("parameter", name, named))
    return named


def built(build: Build, values: dict[str, Any]) -> Model:
    """Call `build`, and check that it gives a model."""
    tick()
    model = build(**values)
    if not hasattr(model, "next_generation"):
        raise TypeError(f"build must return an am.Model, but it returned {model!r}.")
    return model


def varying(
    build: Build, name: str, values: dict[str, Any], population: Any
) -> tuple[Callable[[float], Model], Any]:
    """The model as a function of one parameter, and the `population` if that is not a parameter."""
    if is_number(population) and "population" in parameters_of(build, ()):
        values, population = {**values, "population": population}, None
    parameters_of(build, [name, *values])
    if name in values:
        raise ValueError(f"{name} is the parameter to vary, so leave out {name}={values[name]!r}.")
    return lambda value: built(build, {**values, name: value}), population


def as_measure(measure: Measure, **arguments: Any) -> Callable[[Model], Any]:
    """A function of a model, from one or from the name of a method."""
    if isinstance(measure, str):
        if measure not in ("r0", "growth_rate"):
            raise ValueError(unknown_name("measure", measure, ("r0", "growth_rate")))
        return lambda model: getattr(model, measure)(**arguments)
    if not callable(measure):
        raise TypeError(f"measure must be a function of a model, such as am.Model.r0: {measure!r}.")
    return measure


def checked_bracket(bracket: Any) -> tuple[float, float]:
    """The two ends of a range of values, in order."""
    ends = list(bracket) if np.iterable(bracket) else []
    if len(ends) != 2 or not all(is_number(end) and math.isfinite(end) for end in ends):
        raise ValueError(f"bracket must be two finite numbers, such as (0, 2), not {bracket!r}.")
    if ends[0] == ends[1]:
        raise ValueError(f"the two ends of bracket are both {ends[0]:g}. Give a range.")
    return float(min(ends)), float(max(ends))


def crossings(surplus: Callable[[float], float], values: Sequence[float]) -> list[float]:
    """The zeros of a function that show as changes of sign between `values`."""
    signs = [np.sign(surplus(value)) for value in values]
    found = [value for value, sign in zip(values, signs, strict=True) if sign == 0]
    for k in range(len(values) - 1):
        if signs[k] * signs[k + 1] < 0:
            ends = values[k : k + 2]
            tolerance = 1e-18 * (ends[1] - ends[0])
            found.append(optimize.brentq(surplus, *ends, xtol=tolerance, rtol=1e-14, maxiter=300))
    return sorted(found)


@showing_progress("threshold")
def threshold(
    build: Build,
    name: str,
    bracket: Sequence[float],
    *,
    at: Any = None,
    population: Any = None,
    period: float | None = None,
    **values: Any,
) -> float:
    """The value of a parameter at which R0 = 1.

    Parameters
    ----------
    build : function
        Returns a `Model`.
    name : str
        The keyword of `build` to vary.
    bracket : (low, high)
        Where to look. It is an error if R0 does not cross 1 there, or is seen to do so twice.
    at, population, period : optional
        As in `Model.r0`.
    **values
        Values of the other parameters of `build`, in place of their defaults. A `population`
        that is a number is one of them.
    """
    model_at, population = varying(build, name, values, population)
    low, high = checked_bracket(bracket)
    seen: dict[float, float] = {}

    def surplus(value: float) -> float:
        if value not in seen:
            try:
                seen[value] = model_at(value).r0(at, population=population, period=period)
            except InfiniteR0:  # as when the bracket of a recovery rate starts at 0
                seen[value] = math.inf
        return min(seen[value] - 1, 1e12)

    found = crossings(surplus, np.linspace(low, high, 5).tolist()) or crossings(
        surplus, np.linspace(low, high, 33).tolist()
    )
    if not found:
        nearest = min(seen, key=lambda value: abs(seen[value] - 1))
        if abs(surplus(nearest)) < 1e-13:
            return nearest
        raise ValueError(
            f"no crossing: R0 does not cross 1 for {name} from {low:g} to {high:g}. It stays "
            f"{'above' if seen[low] > 1 else 'below'} 1, between {min(seen.values()):.4g} and "
            f"{max(seen.values()):.4g}. Widen the bracket, or vary another parameter."
        )
    if len(found) > 1:
        listed = ", ".join(f"{value:.6g}" for value in found)
        raise ValueError(f"R0 is 1 more than once, at {name} = {listed}. Narrow the bracket.")
    if abs(surplus(found[0])) > 1e-6:
        raise ValueError(f"R0 jumps over 1 at {name} = {found[0]:.6g}, and never equals it.")
    return float(found[0])


@showing_progress("sensitivity")
def sensitivity(
    build: Build, measure: Measure | None = None, *, at: Any = None, **values: Any
) -> dict[str, Any]:
    """Elasticities: the percentage by which a measure changes for 1% more of each parameter.

    Parameters
    ----------
    build : function
        Returns a `Model`. Every parameter whose value is a number is varied.
    measure : function of a model, optional
        The default is R0.
    at, population : optional
        As in `Model.r0`, for the default measure. A `population` that is a number, or that
        `build` takes as a parameter, is one of `values`.
    **values
        Parameter values to use in place of the defaults of `build`.

    Returns
    -------
    dict
        (p/m) ∂m/∂p by name. A whole number that `build` does not let vary, such as a count of
        stages, is left out.
    """
    people = values.get("population")
    is_state = isinstance(people, State) or hasattr(people, "items") or people is None
    ours = is_state and "population" not in parameters_of(build, ())
    where = {"at": at, "population": values.pop("population", None) if ours else None}
    given = {name: value for name, value in where.items() if value is not None}
    if given and not isinstance(measure, str | None):
        raise TypeError(
            f"{min(given)}= serves the default measure only. Use it inside your own measure."
        )
    evaluate = as_measure("r0" if measure is None else measure, **given)
    point = {**parameters_of(build, values), **values}
    numbers = {k: v for k, v in point.items() if is_number(v) and not isinstance(v, bool)}
    base = np.asarray(evaluate(built(build, values)), dtype=float)
    if not numbers:
        raise ValueError("build has no parameter with a number as its default. Give them: beta=2.")
    if not np.all(np.isfinite(base) & (base != 0)):
        raise ValueError(f"the measure is {base}, so it has no relative change and no elasticity.")

    def change(name: str, step: float) -> Any:
        model = built(build, {**values, name: numbers[name] * (1 + step)})
        return np.asarray(evaluate(model), dtype=float) / base - 1

    elasticities = {}
    for name, value in numbers.items():
        try:
            flat = value in (0, math.inf)
            elasticities[name] = 0.0 * np.abs(base) if flat else _log_slope(change, name)
        except TypeError:
            if not isinstance(value, int | np.integer):
                raise
    return {name: e if np.ndim(e) else float(e) for name, e in elasticities.items()}


def _log_slope(change: Callable[[str, float], Any], name: str) -> Any:
    """Richardson's extrapolation of differences, one-sided at the end of a parameter's range."""
    refusal = None
    for ahead, behind, shrink in ((1, -1, 1.0), (0, -1, 0.01), (1, 0, 0.01)):
        try:
            for step in _STEP * shrink * np.array([1, 0.03, 0.001]):
                long, short = (
                    sum(s * change(name, end * h) for s, end in ((1, ahead), (-1, behind)) if end)
                    / ((ahead - behind) * h)
                    for h in (step, step / 2)
                )
                if np.all(np.abs(long - short) <= 1e-4 * (1 + np.abs(short))):
                    break
            else:
                message = f"the measure is not smooth in {name}, so its elasticity is unreliable."
                warn_of_accuracy(message)
            return short + (short - long) / (3 if ahead and behind else 1)
        except ValueError as fault:
            refusal = refusal or fault
    raise ValueError(f"{name} cannot be varied: {refusal}") from refusal
