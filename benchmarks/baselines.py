"""The same problems by the usual routes. At a tight tolerance they are also the references."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from scipy import integrate

from benchmarks import problems

Slope = Callable[[float, np.ndarray], Any]
A, PHI, MU, DELTA, GAMMA, RHO, OMEGA, SIGMA = 0.006, 0.01, 20 / 9008, 0.125, 0.8, 0.022, 0.4, 0.15
BETA_EDGES, BETA_LEVELS = np.array([0.0, 3, 8, 14, 20]), np.array([0.15, 0.25, 0.15, 0.1])


def _chain(
    slope: Slope,
    start: np.ndarray,
    times: np.ndarray,
    stages: Sequence[int],
    method: str,
    rtol: float,
) -> np.ndarray:
    """Solve an Erlang chain, and add up the stages of each compartment."""
    atol = 1e-4 * rtol
    if method == "odeint":
        y = integrate.odeint(slope, start.ravel(), times, rtol=rtol, atol=atol, tfirst=True)
    else:
        span = (0, times[-1])
        y = integrate.solve_ivp(slope, span, start.ravel(), method, times, rtol=rtol, atol=atol).y.T
    firsts = np.cumsum([0, *stages[:-1]])
    return np.add.reduceat(y.reshape(len(times), len(start), -1), firsts, 1).reshape(len(times), -1)


def outbreak(rtol: float, method: str = "LSODA") -> np.ndarray:
    def slope(t: float, y: np.ndarray) -> list[float]:
        s, e1, e2, i1, i2, _ = y.tolist()
        new, f1, f2, f3, f4 = 0.5 * s * (i1 + i2), e1 / 1.5, e2 / 1.5, i1 / 2.5, i2 / 2.5
        return [-new, new - f1, f1 - f2, f2 - f3, f3 - f4, f4]

    start = np.array([0.999, 0.001, 0, 0, 0, 0])
    return _chain(slope, start, problems.OUTBREAK_DAYS, (1, 2, 2, 1), method, rtol)


def outbreak_in_groups(rtol: float, groups: int, method: str) -> np.ndarray:
    mixing = 0.5 * problems.contacts(groups)
    rates = np.array([[1 / 1.5], [1 / 1.5], [1 / 2.5], [1 / 2.5]])
    flows = np.zeros((7, groups))

    def slope(t: float, flat: np.ndarray) -> np.ndarray:
        y = flat.reshape(6, groups)
        flows[1] = y[0] * (mixing @ (y[3] + y[4]))
        flows[2:6] = rates * y[1:5]
        return (flows[:-1] - flows[1:]).ravel()

    start = np.zeros((6, groups))
    start[0], start[1] = 1 - problems.seeds(groups), problems.seeds(groups)
    return _chain(slope, start, problems.OUTBREAK_DAYS, (1, 2, 2, 1), method, rtol)


def outbreak_in_epipack() -> np.ndarray:
    """epipack's `integrate` takes no tolerance, so it runs at the one that it sets itself."""
    from epipack import EpiModel

    names = ["S", "E1", "E2", "I1", "I2", "R"]
    rates = [1 / 1.5, 1 / 1.5, 1 / 2.5, 1 / 2.5]
    model = EpiModel(names)
    model.set_processes(
        [("S", i, 0.5, "E1", i) for i in ("I1", "I2")]
        + list(zip(names[1:-1], rates, names[2:], strict=True))
    )
    model.set_initial_conditions({"S": 0.999, "E1": 0.001})
    y = model.integrate(problems.OUTBREAK_DAYS)
    return np.column_stack([y["S"], y["E1"] + y["E2"], y["I1"] + y["I2"], y["R"]])


def century(rtol: float, method: str = "LSODA", centuries: int = 1) -> np.ndarray:
    rates = np.repeat([1e-5, 4 / 8, 4 / 15, 3 / 3650], [1, 4, 4, 3])
    linear = np.roll(np.diag(rates), 1, axis=0) - np.diag(rates + problems.DEATH)

    def slope(t: float, y: np.ndarray) -> np.ndarray:
        s, _, _, _, _, i1, i2, i3, i4, *_ = y.tolist()
        new = 0.5 * (1 + 0.1 * math.cos(2 * math.pi * t / 365)) * s * (i1 + i2 + i3 + i4)
        change = linear @ y
        change[0] += problems.DEATH - new
        change[1] += new
        return change

    start = np.array([0.999, 0.001, *[0] * 10])
    return _chain(slope, start, problems.century_days(centuries), (1, 4, 4, 3), method, rtol)


def pulses(rtol: float) -> np.ndarray:
    """The chain, started afresh after each pulse."""

    def slope(y: np.ndarray, t: float) -> np.ndarray:
        s, i, _, v1, v2, v3 = y.tolist()
        return [0.02 + v3 - 1.5 * s * i, 1.5 * s * i - i, i, -v1, v1 - v2, v2 - v3] - 0.02 * y

    rows = [np.array([0.9, 0.01, 0, 0, 0, 0])]
    for time in problems.PULSE_TIMES[:-1]:
        start = rows[-1] + (0.05 * rows[-1][0] if time else 0) * np.array([-1, 0, 0, 1, 0, 0])
        rows.append(integrate.odeint(slope, start, (0, 1), rtol=rtol, atol=1e-4 * rtol)[1])
    return np.add.reduceat(rows, range(4), 1)


def delayed_caution(rtol: float, method: str = "LSODA") -> np.ndarray:
    """The method of steps: an ODE for each delay, which reads the dense output of the last."""

    def slope(t: float, state: np.ndarray, past: Any) -> list[float]:
        s, i = state.tolist()
        new = 3 * s * i / (1 + 200 * (past(t - 2)[1] if past else 0.001))
        return [0.02 - 0.02 * s - new, new - 1.02 * i]

    sizes, past = [np.array([0.9, 0.001])], None
    for start in range(0, 400, 2):
        step = integrate.solve_ivp(
            slope, (start, start + 2), sizes[-1], method, dense_output=True, args=(past,),
            rtol=rtol, atol=1e-4 * rtol,
        )  # fmt: skip
        sizes, past = [*sizes, step.sol(start + 1), step.y[:, -1]], step.sol
    return np.array(sizes)


def rabies(rtol: float, method: str = "LSODA") -> np.ndarray:
    def slope(t: float, state: np.ndarray) -> list[float]:
        x, i, y = state.tolist()
        death, new = 0.5 + 0.25 * (x + i + y), 80 * x * y
        return [(1 - death) * x - new, new - (13 + death) * i, 13 * i - (73 + death) * y]

    return _chain(slope, np.array([2, 0, 0.01]), problems.RABIES_YEARS, (1, 1, 1), method, rtol)


@numba.njit(cache=True, fastmath=True)
def relapse_by_euler() -> np.ndarray:
    """The paper's scheme: explicit Euler, upwind in age, with steps of 0.01 and ages to 100."""
    step, cells = 0.01, 10_000
    beta = np.zeros(cells)
    for k in range(4):
        beta[int(BETA_EDGES[k] * 100) : int(BETA_EDGES[k + 1] * 100)] = BETA_LEVELS[k]
    s, v, e, r = 2.5, 0.0002, 0.2, 0.3
    density, following = np.full(cells, 0.2), np.empty(cells)
    sizes, staying = np.empty((3001, 5)), 1 - step * (MU + GAMMA + RHO)
    for n in range(300_001):
        pressure = infectious = 0.0
        for k in range(cells):
            pressure += beta[k] * density[k]
            infectious += density[k]
        for k in range(cells - 1):
            following[k + 1] = staying * density[k]
        pressure, infectious = step * pressure, step * infectious
        if n % 100 == 0:
            sizes[n // 100] = s, v, e, infectious, r
        following[0] = OMEGA * e + DELTA * r
        density, following = following, density
        s, v, e, r = (
            s + step * (A - (MU + PHI + pressure) * s),
            v + step * (PHI * s - (MU + SIGMA * pressure) * v),
            e + step * ((s + SIGMA * v) * pressure - (MU + OMEGA) * e),
            r + step * (GAMMA * infectious - (MU + DELTA) * r),
        )
    return sizes


def relapse_by_delays() -> np.ndarray:
    """The method of steps: with constant exits, the pressure obeys a delay equation."""
    loss, jumps = MU + GAMMA + RHO, np.diff(BETA_LEVELS, prepend=0, append=0)
    days: list[Any] = []

    def slope(t: float, y: np.ndarray) -> list[float]:
        s, v, e, i, r, pressure = y
        entering = OMEGA * e + DELTA * r
        change = jumps[0] * entering - loss * pressure
        for age, jump in zip(BETA_EDGES[1:], jumps[1:], strict=True):
            if len(days) < age:
                change += jump * 0.2 * math.exp(-loss * t)
            else:
                then = days[len(days) - int(age)](t - age)
                change += jump * (OMEGA * then[2] + DELTA * then[4]) * math.exp(-loss * age)
        return [
            A - (MU + PHI + pressure) * s,
            PHI * s - (MU + SIGMA * pressure) * v,
            (s + SIGMA * v) * pressure - (MU + OMEGA) * e,
            entering - loss * i,
            GAMMA * i - (MU + DELTA) * r,
            change,
        ]

    states = [np.array([2.5, 0.0002, 0.2, 20, 0.3, 0.2 * BETA_LEVELS @ np.diff(BETA_EDGES)])]
    for span in itertools.pairwise(problems.RELAPSE_DAYS):
        day = integrate.solve_ivp(
            slope, span, states[-1], "DOP853", dense_output=True, rtol=1e-13, atol=1e-16
        )
        days.append(day.sol)
        states.append(day.y[:, -1])
    return np.array(states)[:, :5]
