"""How observations scatter around their expected values, and what they may be.

Each noise has one number for its spread, on a scale that suits the search: 1 / size for the
negative binomial, at whose 0 it is the Poisson, and the standard deviation for the normal.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agemodels._language.errors import unknown_name
from agemodels._language.forms import Array, refuse_dates

POISSON, NEGATIVE_BINOMIAL, NORMAL = NOISES = ("poisson", "negative binomial", "normal")

# A difference of cumulative counts is round-off below this, and an exact 0 would give −∞.
LEAST_COUNT = 1e-12
_STIRLING_SIZE = 1e3  # From here Stirling's series is right to 3e-12, and log Γ loses more.
_WHOLE = 1e-9  # the round-off allowed in a count


def checked_observations(observed: Any, noise: str) -> Array:
    """The observations as floats, with NaN for a missing one."""
    if noise not in NOISES:
        raise ValueError(unknown_name("noise", noise, NOISES))
    refuse_dates(observed, "observed")
    try:
        if hasattr(observed, "isna"):
            observed = observed.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
        values: Array = np.array(
            np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan), ndmin=1
        )
    except (TypeError, ValueError) as fault:
        raise TypeError(
            f"observed must be an array of numbers, with NaN for a missing one ({fault})."
        ) from None
    if np.isnan(values).all():
        raise ValueError("observed holds no numbers: it is empty, or all of it is missing.")
    refuse_any(np.isinf(values), values, "observed", "infinite. Write a missing one as NaN.")
    if noise != NORMAL:
        remedy = f"but {noise} noise is for counts. For other data, pass noise='normal'."
        refuse_any(values < 0, values, "observed", f"negative, {remedy} A missing one is NaN.")
        fractional = np.abs(values - values.round()) > _WHOLE
        refuse_any(fractional, values, "observed", f"not a whole number, {remedy}")
    return values


def refuse_any(wrong: NDArray[np.bool_], values: Array, name: str, problem: str) -> None:
    """Name the first of the `values` that is `wrong`, and count the others."""
    if len(places := np.argwhere(wrong)):
        more = f" (the first of {len(places)})" if len(places) > 1 else ""
        raise ValueError(
            f"{name}{places[0].tolist()} = {values[*places[0]]:.10g}{more} is {problem}"
        )


def log_likelihood(noise: str, observed: Array, mean: Array, spread: float) -> float:
    """The logarithm of the chance, or the density, of independent observations. Both are (n,)."""
    from scipy.special import gammaln  # slow to import

    if noise == NORMAL:
        squares = np.sum(((observed - mean) / spread) ** 2)
        return float(-squares / 2 - len(observed) * math.log(spread * math.sqrt(2 * math.pi)))
    common = observed * np.log(mean) - gammaln(observed + 1)
    if spread == 0:
        return float(np.sum(common - mean))
    size, total = 1 / spread, observed + 1 / spread
    # log(Γ(size + k) / (Γ(size) size^k)), which goes to 0 on the way to the Poisson
    if size < _STIRLING_SIZE:
        rising = gammaln(total) - gammaln(size) - observed * math.log(size)
    else:
        rising = (total - 0.5) * np.log1p(observed / size) - observed + (1 / total - spread) / 12
    return float(np.sum(common + rising - total * np.log1p(mean / size)))


def variance(noise: str, mean: Array, spread: float) -> Array:
    """The variance of each observation."""
    return np.full(mean.shape, spread**2) if noise == NORMAL else mean + spread * mean**2


def central_range(noise: str, mean: Array, variances: Array, level: float) -> tuple[Array, Array]:
    """The range of a normal, or of a negative binomial count, with these first two moments."""
    from scipy import stats  # slow to import

    if noise == NORMAL:
        return stats.norm.interval(level, mean, np.sqrt(variances))
    excess = np.maximum(variances - mean, _WHOLE * mean)
    low, high = stats.nbinom.interval(level, mean**2 / excess, mean / (mean + excess))
    # With a variance far above mean², nearly all of that count is at 0, though little is known.
    at_least = np.floor(stats.norm.interval(level, mean, np.sqrt(excess))[1])
    return low, np.where(excess > mean**2, np.maximum(high, at_least), high)
