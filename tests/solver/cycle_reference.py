"""Periodic orbits of ODEs by plain shooting, which owes nothing to the package."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp


class Orbit(NamedTuple):
    start: np.ndarray
    period: float
    multipliers: np.ndarray  # largest first, with any trivial ones


def follow(rates, start, times, rtol=1e-11):
    """From the first time to the last, with a fresh start at each of the others."""
    for span in pairwise(times):
        start = solve_ivp(rates, span, start, "DOP853", rtol=rtol, atol=1e-3 * rtol).y[:, -1]
    return start


def monodromy(rates, start, times, pulse=None):
    """The end and its Jacobian. Complex steps give the variational equations, a column each."""
    size = len(start)

    def variational(t, y):
        slopes = np.array(rates(t, y[:size, None] + 1e-30j * y[size:].reshape(size, size)))
        return np.append(slopes[:, 0].real, slopes.imag * 1e30)

    pulse = np.eye(size) if pulse is None else pulse
    end = follow(variational, np.append(pulse @ start, pulse), times)
    return end[:size], end[size:].reshape(size, size)


def forced_orbit(rates, guess, times, pulse=None):
    """The orbit from the first of `times` to the last. The matrix `pulse` acts at its start."""
    start = np.array(guess, dtype=float)
    for _ in range(20):
        end, jacobian = monodromy(rates, start, times, pulse)
        if np.abs(end - start).max() < 1e-12 * np.abs(start).max():
            return Orbit(start, times[-1] - times[0], _sorted(np.linalg.eigvals(jacobian)))
        start -= np.linalg.solve(jacobian - np.eye(len(start)), end - start)
    raise AssertionError("the reference did not converge")


def free_orbit(rates, guess, period):
    start = np.array(guess, dtype=float)
    for _ in range(20):
        end, jacobian = monodromy(rates, start, (0, period))
        if np.abs(end - start).max() < 1e-11 * np.abs(start).max():
            return Orbit(start, period, _sorted(np.linalg.eigvals(jacobian)))
        along = np.array(rates(0, end))
        matrix = np.block([[jacobian - np.eye(len(start)), along[:, None]], [along, 0]])
        step = np.linalg.solve(matrix, np.append(start - end, 0))
        start, period = start + step[:-1], period + step[-1]
    raise AssertionError("the reference did not converge")


def extremes(rates, orbit, k):
    """The least and the greatest value of one component."""
    turns = solve_ivp(
        rates, (0, 1.2 * orbit.period), orbit.start, "DOP853", rtol=1e-12, atol=1e-16,
        events=lambda t, y: rates(t, y)[k],
    ).y_events[0][:, k]  # fmt: skip
    return turns.min(), turns.max()


def chain(inflow, stages, rate, loss=0.0):
    """The slopes of the stages of a gamma-distributed stay."""
    return [
        x - (rate + loss) * y for x, y in zip([inflow, *(rate * stages[:-1])], stages, strict=True)
    ]


def _sorted(values):
    return values[np.lexsort((-values.imag, -np.abs(values)))]
