"""Equilibria of a model with many groups."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import agemodels as am
from benchmarks.measure import Row, duration, seconds

GROUPS, MU, GAMMA = 100, 0.01, 0.1
_random = np.random.default_rng(0)
SIZES = _random.uniform(0.5, 1.5, GROUPS)
CONTACT = _random.uniform(0.1, 0.9, (GROUPS, GROUPS)) / GROUPS


def infectious() -> np.ndarray:
    flows = [
        am.Inflow("S", MU * SIZES),
        am.Death(MU),
        am.Infection("S", "I", by={"I": 1}, contact=CONTACT),
        am.Transition("I", "R", GAMMA),
    ]
    (state,) = am.Model(["S", "I", "R"], flows, groups=GROUPS).endemic()
    return state["I"]


def by_iteration() -> np.ndarray:
    """The same from its closed form, for a user who knows that there is just one equilibrium."""
    cases, before = SIZES, np.zeros(GROUPS)
    while np.abs(cases - before).max() > 1e-14 * cases.max():
        force = CONTACT @ cases
        cases, before = MU * SIZES * force / (MU + force) / (MU + GAMMA), cases
    return cases


def equilibria() -> Iterator[Row]:
    (time,) = seconds(infectious)
    worst = np.abs(infectious() / by_iteration() - 1).max()
    problem, ours = f"`endemic()`, SIR in {GROUPS} groups", f"{duration(time)}, error {worst:.0e}"
    yield Row(problem, ours, "", "", "under 2 s", time < 2 and worst <= 1e-10)
