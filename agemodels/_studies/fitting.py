"""`fit`: estimates by maximum likelihood, with their intervals and what is wrong with them."""

from __future__ import annotations

import math
import statistics
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from agemodels._display.fits import estimates_table, plot_fit
from agemodels._display.text_table import TextTable
from agemodels._language.errors import unknown_name
from agemodels._language.forms import Array, is_number
from agemodels._numerics.progress import showing_progress
from agemodels._studies import noise as noises
from agemodels._studies.likelihood import Likelihood, Parameter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIRST_SIZE = 5.0  # so much scatter that no single count rules the first search
_LEAST_DEVIATION = 1e-6  # relative to the observations. Exact data have no maximum without it.
_TOLERANCE = 1e-5  # MIGRAD stops within 0.001 times this of the maximum: five digits or so.
_NEGLIGIBLE = 0.005  # a change of log-likelihood that is worth a tenth of a standard error
_MOST_SEARCHES = 4
_WIDE = 0.5  # a standard error, in coordinates, from which the profile may never fall
# Other parameters inflate a standard error so much on what may be a ridge, and on what must be.
_COLLINEAR, _SINGULAR = 1e3, 1e5


class FitWarning(UserWarning):
    """A fit did not converge, ended on a bound, or cannot determine a parameter."""


def fit(
    predict: Callable[..., ArrayLike],
    observed: ArrayLike,
    start: Mapping[str, float],
    noise: str = "negative binomial",
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
) -> Fit:
    """Find the parameters under which the observations are most likely.

    The search is local. It avoids values at which `predict` raises an error. A `FitWarning` says
    if it does not converge, ends on a bound, or leaves a parameter undetermined.

    Parameters
    ----------
    predict : function
        ``predict(**values)`` returns the expected observations, in the shape of `observed`.
    observed : array
        Independent observations. NaN is a missing one.
    start : {name: float}
        A first guess at each parameter.
    noise : {"negative binomial", "poisson", "normal"}
        How observations scatter around a mean m: with the variance m + m² / size, m, or σ².
        The size or σ is estimated too.
    bounds : {name: (low, high)}, optional
        None is no bound. A parameter that is not named here is positive.
    """
    if not callable(predict):
        raise TypeError(f"predict must be a function of the parameters, not {predict!r}.")
    data = noises.checked_observations(observed, noise)
    unknowns = _parameters(start, bounds or {})
    likelihood = Likelihood(predict, data, noise, unknowns + _spread(noise, data), len(unknowns))
    with showing_progress("fit"):
        try:
            with warnings.catch_warnings(action="ignore"):
                likelihood.expected({p.name: p.start for p in unknowns})
        except Exception as fault:
            fault.add_note(f"am.fit called predict with the starting values {dict(start)}.")
            raise
        if noise != noises.POISSON:
            # A free spread would first grow to excuse the misfit, and flatten the likelihood.
            likelihood.minimise(likelihood.best, fixed=len(unknowns), strategy=0)
        for _ in range(_MOST_SEARCHES):
            result = Fit(likelihood, likelihood.minimise(likelihood.best, tol=_TOLERANCE), observed)
            # The profiles that were drawn for the diagnosis may have led off a plateau.
            if result.converged:
                break
    for problem in result.problems:
        warnings.warn(problem, FitWarning, stacklevel=2)
    return result


def _parameters(start: Mapping[str, float], bounds: Mapping[str, Any]) -> list[Parameter]:
    if not isinstance(start, Mapping) or not start:
        raise TypeError(f"start must give a guess at each parameter, as {{'R': 2}}, not {start!r}.")
    if not isinstance(bounds, Mapping):
        raise TypeError(f"bounds must map names to pairs, as {{'p': (0, 1)}}, not {bounds!r}.")
    for name in bounds:
        if name not in start:
            raise ValueError(f"bounds: {unknown_name('parameter', name, start)}")
    parameters = []
    for name, guess in start.items():
        if not is_number(guess) or not math.isfinite(guess):
            raise ValueError(f"the start of {name} must be a finite number, not {guess!r}.")
        if name not in bounds and guess <= 0:
            raise ValueError(
                f"{name} starts at {guess:g}, but parameters are positive. Start above 0, or pass "
                f"bounds={{{name!r}: (None, None)}}."
            )
        pair = bounds.get(name, (0, None))
        if np.shape(pair) != (2,) or not all(end is None or is_number(end) for end in pair):
            raise TypeError(f"the bounds of {name} must be a pair (low, high), not {pair!r}.")
        low = -math.inf if pair[0] is None else float(pair[0])
        high = math.inf if pair[1] is None else float(pair[1])
        if not (low <= guess <= high and low < high):
            raise ValueError(
                f"{name} starts at {guess:g}, with the bounds {low:g} and {high:g}. The lower must "
                "come first, and the start must lie between them."
            )
        unit = None if low >= 0 and guess > 0 else abs(guess) or min(high - low, 1.0)
        parameters.append(Parameter(name, float(guess), low, high, unit))
    return parameters


def _spread(noise: str, observed: Array) -> list[Parameter]:
    if noise == noises.NEGATIVE_BINOMIAL:
        return [Parameter("dispersion", 1 / _FIRST_SIZE, 0, math.inf, unit=1.0)]
    if noise == noises.NORMAL:
        scale = float(np.nanstd(observed) or np.nanmax(np.abs(observed)) or 1)
        return [Parameter("dispersion", scale / 10, _LEAST_DEVIATION * scale, math.inf)]
    return []


class Fit:
    """The result of `fit`. It shows as a table of estimates and 95% intervals.

    Attributes
    ----------
    values : {name: float}
        The estimates, ready for ``predict(**values)``.
    dispersion : float or None
        The size of the negative binomial, or the standard deviation of the normal.
    expected : array
        What `predict` returns at the estimates.
    log_likelihood, aic : float
        Akaike's criterion counts the dispersion as a parameter.
    converged : bool
    problems : list of str
        The text of each `FitWarning`.
    """

    def __init__(self, likelihood: Likelihood, search: Any, observed: Any) -> None:
        self._likelihood, self._x = likelihood, likelihood.best
        self._observed, self._noise = observed, likelihood.noise
        self._intervals: dict[tuple[int, float], tuple[float, float]] = {}
        self.values = likelihood.values(self._x)
        self.expected = likelihood.expected(self.values)
        self.log_likelihood = -likelihood.least
        self.aic = 2 * len(self._x) - 2 * self.log_likelihood
        spread = likelihood.spread(self._x)
        self.dispersion = None if self._noise == noises.POISSON else self._dispersion(spread)
        self._slopes = likelihood.slopes(self._x)
        self._covariance, self._inflation = likelihood.covariance(self._x, self._slopes)
        self._spread_error = search.errors[-1]
        self.problems = [*self._doubts_of_parameters(), *self._doubts_of_noise()]
        self.converged = search.fmin.edm < _NEGLIGIBLE and not self._is_beaten()
        if not self.converged:
            failure = likelihood.failure and f" At some values it raised {likelihood.failure}"
            self.problems.insert(
                0,
                "the fit did not converge. Try another start, and see that predict is smooth and "
                f"gives the same result each time.{failure}",
            )

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood interval of a parameter, or of ``"dispersion"``.

        An end that the data do not set is the bound: 0 or infinity, unless `bounds` gave another.
        """
        names = [parameter.name for parameter in self._likelihood.parameters]
        if name not in names:
            raise ValueError(unknown_name("parameter", name, names))
        ends = self._interval(names.index(name), _checked(level))
        if self._is_beaten():
            warnings.warn(self._better_start(), FitWarning, stacklevel=2)
        return ends

    def band(self, level: float = 0.95) -> tuple[Array, Array]:
        """The range in which each observation should fall, as two arrays like `observed`.

        It holds the noise and, to first order, the uncertainty of the estimates. So where an
        observation is missing, it is a forecast.
        """
        of_mean = np.sum(self._slopes @ self._covariance * self._slopes, axis=-1)
        of_noise = noises.variance(self._noise, self.expected, self._likelihood.spread(self._x))
        variances = of_noise + np.maximum(of_mean, 0)
        return noises.central_range(self._noise, self.expected, variances, _checked(level))

    def plot(self, t: ArrayLike | None = None, ax: Axes | None = None) -> Axes:
        """Draw the observations, the fitted curve and the 95% band, against the times `t`."""
        data = self._likelihood.observed
        return plot_fit(self._observed, data, self.expected, self.band(), t, ax)

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()

    def _table(self) -> TextTable:
        estimates = list(self.values.items())
        if self.dispersion is not None:
            estimates.append(("dispersion", self.dispersion))
        with showing_progress("intervals"):
            rows = [(*row, *self._interval(k, 0.95)) for k, row in enumerate(estimates)]
        notes = self.problems + [self._better_start()] * self._is_beaten()
        return estimates_table(rows, self._noise, self.log_likelihood, self.aic, notes)

    def _dispersion(self, spread: float) -> float:
        if self._noise == noises.NORMAL:
            return spread
        return 1 / spread if spread else math.inf

    def _interval(self, k: int, level: float) -> tuple[float, float]:
        if (k, level) not in self._intervals:
            trend, count = np.zeros(len(self._x)), len(self.values)
            if k < count:
                trend[:count] = self._covariance[k] / math.sqrt(self._covariance[k, k])
            else:
                trend[k] = self._spread_error
            quantile = statistics.NormalDist().inv_cdf((1 + level) / 2)
            with showing_progress("interval"):
                ends = [
                    self._likelihood.end_of_interval(self._x, k, side, quantile, trend)
                    for side in (-1, 1)
                ]
            low, high = ends if k < count else sorted(map(self._dispersion, ends))
            self._intervals[k, level] = low, high
        return self._intervals[k, level]

    def _is_beaten(self) -> bool:
        return -self._likelihood.least > self.log_likelihood + _NEGLIGIBLE

    def _better_start(self) -> str:
        return (
            "a profile has found a higher likelihood, so the fit did not converge to the best "
            f"values. Fit again from {self._likelihood.values(self._likelihood.best)}."
        )

    def _is_as_good(self, k: int, coordinate: float) -> bool:
        """Whether the likelihood stays as it is, if one coordinate alone is changed."""
        moved = self._x.copy()
        moved[k] = coordinate
        return -self._likelihood(moved) > self.log_likelihood - _NEGLIGIBLE

    def _why_undetermined(self, k: int, error: float) -> str:
        """The curvature shows which parameters to suspect, and their profiles decide."""
        parameter, ridge = self._likelihood.parameters[k], "others make up for a change in it"
        if self._inflation[k] > _SINGULAR:
            return ridge
        on_ridge = self._inflation[k] > _COLLINEAR
        if on_ridge or error > min(_WIDE, np.ptp(parameter.limits()) / 4):
            low, high = self._interval(k, 0.95)
            reached = [low == parameter.low, high == parameter.high]
            if on_ridge and any(reached):
                return ridge
            if math.isinf(high - low) or all(reached):
                return f"its 95% interval runs from {low:.3g} to {high:.3g}"
        return ""

    def _doubts_of_parameters(self) -> Iterator[str]:
        for k, error in enumerate(np.sqrt(np.diag(self._covariance))):
            parameter, x = self._likelihood.parameters[k], self._x[k]
            name, bounds = parameter.name, (parameter.low, parameter.high)
            if reason := self._why_undetermined(k, error):
                yield (
                    f"the data cannot determine {name}: {reason}. Fix a parameter at a value known "
                    "from elsewhere, or add another kind of data."
                )
                continue
            for side, bound in zip((-1, 1), bounds, strict=True):
                end = parameter.farthest(x, side)
                is_near = error > _WIDE or abs(end - x) < error
                if math.isfinite(bound) and is_near and self._is_as_good(k, end):
                    yield (
                        f"{name} ends on its bound, {bound:g}. The data ask for a value beyond it: "
                        "widen the bounds, or change the model."
                    )

    def _doubts_of_noise(self) -> Iterator[str]:
        likelihood = self._likelihood
        least_spread = likelihood.parameters[-1].limits()[0]
        if self.dispersion is not None and self._is_as_good(-1, least_spread):
            yield "the dispersion ends on its bound: " + (
                "the model meets the observations exactly, so the intervals mean little."
                if self._noise == noises.NORMAL
                else "the counts scatter no more than with noise='poisson'."
            )
        impossible = (likelihood.observed > 0) & (self.expected <= noises.LEAST_COUNT)
        if self._noise != noises.NORMAL and impossible.any():
            yield (
                f"the model expects nobody at observed{np.argwhere(impossible)[0].tolist()}, where "
                "some were counted, so the likelihood means little. Add a background rate to "
                "predict, or mark the observation as missing."
            )


def _checked(level: float) -> float:
    if not is_number(level) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
    return float(level)
