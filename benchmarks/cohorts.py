"""What it costs to follow cohorts, against the nearest model that need not."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import integrate

import agemodels as am
from agemodels.papers import seir_relapse
from benchmarks import problems
from benchmarks.measure import Row, duration, error, peak_bytes, seconds

YEARS = np.linspace(0, 50, 601)
BANDS = np.arange(0, 80, 5)
OLDEST, RECOVERY, CASES = 100, 365 / 13, 1e-4


def fading(age: Any) -> Any:
    return 1 - 0.9 * np.exp(-age / 100)


def svir(susceptibility: Any, groups: int | None = None) -> am.Run:
    routes = {"by": {"I": 0.4}, "contact": problems.contacts(groups) if groups else None}
    flows = [
        am.Inflow("S", problems.DEATH),
        am.Death(problems.DEATH),
        am.Transition("S", "V", 0.01),
        am.Infection("S", "I", **routes),
        am.Infection("V", "I", susceptibility=susceptibility, **routes),
        am.Transition("I", "R", 0.2),
    ]
    seeds = problems.seeds(groups) if groups else 0.001
    return am.Model(list("SVIR"), flows, groups).simulate({"S": 1 - seeds, "I": seeds}, 365)


def exposed_each_winter(years: int) -> am.Run:
    """A fading vaccine under an outside pressure, so that every year takes the same work."""
    flows = [
        am.Inflow("V", problems.DEATH),
        am.Death(problems.DEATH),
        am.Transition("V", "I", fading, forcing=lambda t: 1e-3 * (1 + np.cos(2 * np.pi * t / 365))),
        am.Transition("I", "V", 0.2),
    ]
    return am.Model(["V", "I"], flows).simulate({"V": 1}, 365 * years)


def relapse(g: Any) -> am.Run:
    return seir_relapse.model(g=g).simulate(problems.RELAPSING, problems.RELAPSE_DAYS)


def life_table(width: int) -> am.Piecewise:
    """Invented death rates, with infant deaths and Gompertz's law, in classes of `width` years."""
    ages = np.arange(OLDEST) + 0.5
    rates = (3e-4 + 8e-3 * np.exp(-ages) + 3e-5 * np.exp(0.095 * ages)).reshape(-1, width)
    return am.Piecewise(np.arange(0, OLDEST + 1, width), rates.mean(axis=1))


def band_contacts() -> np.ndarray:
    """Invented contacts a year that would infect, strongest within a band and among the young."""
    young = 1 + 1.5 * np.exp(-(((BANDS - 8) / 12) ** 2))
    return 8 * RECOVERY * problems.contacts(len(BANDS)) * np.sqrt(np.outer(young, young))


def _measles_start(deaths: am.Piecewise) -> dict[str, Any]:
    """Densities of a stationary population, infected at a rate of 0.2 a year."""
    edges = np.array(deaths.edges)
    folds = np.append(0.0, np.cumsum(np.diff(edges) * deaths.values))

    def alive(age: Any) -> Any:
        return np.exp(-np.interp(age, edges, folds)) / 80

    shares = {
        "S": lambda a: np.exp(-0.2 * a),
        "I": lambda a: 0.2 / RECOVERY * np.exp(-0.2 * a),
        "R": lambda a: 1 - np.exp(-0.2 * a),
    }
    return {
        name: am.Piecewise(edges, [lambda a, f=f: f(a) * alive(a)] * len(deaths.values))
        for name, f in shares.items()
    }


def measles(deaths: am.Piecewise, rtol: float = 1e-4) -> np.ndarray:
    bands = {"contact": band_contacts(), "bands": BANDS, "among": list("SIR")}
    flows = [
        am.Inflow("S", 1 / 80),
        am.Death(deaths),
        am.Death(am.Fixed(OLDEST)),
        am.Infection("S", "I", by={"I": 1}, keep_age=True, **bands),
        am.Transition("I", "R", RECOVERY, keep_age=True),
    ]
    model = am.Model(list("SIR"), flows)
    return problems.sizes(model.simulate(_measles_start(deaths), YEARS, rtol))


def measles_by_year(deaths: am.Piecewise, rtol: float = 1e-4) -> np.ndarray:
    """The usual ODE: people pass from each yearly class to the next at rate 1.

    Recovery limits the steps of RK45, yet DOP853, LSODA and BDF are all slower at the same error.
    """
    ages = np.arange(OLDEST) + 0.5
    within = (np.searchsorted(BANDS, ages) - 1 == np.arange(len(BANDS))[:, None]).astype(float)
    mixing, leaving = within.T @ band_contacts(), 1 + deaths(ages)

    def slope(t: float, flat: np.ndarray) -> np.ndarray:
        people = flat.reshape(3, -1)
        by_band = people @ within.T
        new, recovered = people[0] * (mixing @ (by_band[1] / by_band.sum(0))), RECOVERY * people[1]
        change = np.array([-new, new - recovered, recovered]) - leaving * people
        change[:, 1:] += people[:, :-1]
        change[0, 0] += 1 / 80
        return change.ravel()

    start = np.ravel([density(ages) for density in _measles_start(deaths).values()])
    found = integrate.solve_ivp(slope, (0, YEARS[-1]), start, t_eval=YEARS, rtol=rtol, atol=1e-10)
    return np.asarray(found.y.reshape(3, OLDEST, -1).sum(axis=1).T)


def _row(problem: str, baseline: str, times: list[float], most: float) -> Row:
    ratio = times[0] / times[1]
    target = "no slower" if most == 1 else f"at most {most:g} times"
    shown = duration(times[0]), f"{baseline}: {duration(times[1])}", f"{ratio:.2g} times"
    return Row(problem, *shown, target, ratio <= most)


def cohorts() -> Iterator[Row]:
    for groups, name, most in ((None, "", 4), (16, ", 16 groups", 15)):
        times = seconds(partial(svir, fading, groups), partial(svir, 0.3, groups))
        yield _row(f"SVIR, a fading vaccine{name}", "a constant susceptibility", times, most)
    times = seconds(partial(relapse, lambda u: u / (1 + u / 2)), partial(relapse, None))
    yield _row("`seir_relapse`, saturated", "no saturation", times, 4)
    for width, name in ((5, "an abridged"), (1, "a yearly")):
        deaths = life_table(width)
        exact = measles(deaths, 1e-7)
        ours, theirs = (error(solve(deaths), exact) for solve in (measles, measles_by_year))
        times = seconds(partial(measles, deaths), partial(measles_by_year, deaths))
        problem = f"Measles by host age, {name} life table, error {ours:.0e}"
        yield _row(problem, f"yearly classes, error {theirs:.2g}", times, 1)
    calls = [partial(exposed_each_winter, years) for years in (400, 100)]
    times, memory = seconds(*calls), [peak_bytes(call) for call in calls]
    growth = f"{times[0] / times[1]:.2g} times the time, {memory[0] / memory[1]:.2g} the memory"
    linear = max(times[0] / times[1], memory[0] / memory[1]) <= 5
    problem, baseline = "A fading vaccine, 400 winters", f"100 winters: {duration(times[1])}"
    yield Row(problem, duration(times[0]), baseline, growth, "in proportion", linear)
