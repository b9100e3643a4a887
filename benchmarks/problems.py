"""The benchmark problems as class-age models. Each call builds its model anew."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

import agemodels as am
from agemodels.papers import seir_relapse

DEATH = 1 / (70 * 365)
SEEDED = {"S": 0.999, "E": 0.001}
RELAPSING = {"S": 2.5, "V": 0.0002, "E": 0.2, "R": 0.3, "I": am.Piecewise([0, 100], [0.2])}
RELAPSE_DAYS = np.arange(3001.0)
OUTBREAK_DAYS = np.arange(151.0)
PULSE_TIMES = np.arange(2001.0)
RABIES_YEARS = np.linspace(0, 50, 601)
FRACTIONAL_SHAPES = (3.7, 4.3, 2.6)


def century_days(centuries: int = 1) -> np.ndarray:
    return np.arange(0.0, 36500 * centuries + 1, 10)


def sizes(run: am.Run) -> np.ndarray:
    """(time, compartment × group), the layout in which errors are measured."""
    return run.to_pandas().to_numpy()


def _gamma(shape: float, mean: float) -> Any:
    return stats.gamma(shape, scale=mean / shape)


def relapse(rtol: float) -> am.Run:
    return seir_relapse.model().simulate(RELAPSING, RELAPSE_DAYS, rtol)


def contacts(groups: int) -> np.ndarray:
    """An invented dense matrix, strongest between neighbours, whose rows sum to about 1."""
    place = np.linspace(0, 1, groups)
    matrix = 0.2 + np.exp(-8 * np.abs(place[:, None] - place))
    return matrix / matrix.sum(axis=1).mean()


def seeds(groups: int) -> np.ndarray:
    return np.linspace(0.002, 0.0001, groups)


def outbreak_stays(stretch: float = 1.0) -> tuple[Any, Any]:
    return _gamma(2, 3 * stretch), _gamma(2, 5 * stretch)


def outbreak(
    rtol: float, groups: int | None = None, beta: float = 0.5, stays: tuple[Any, Any] | None = None
) -> am.Run:
    latent, infectious = stays or outbreak_stays()
    flows = [
        am.Infection("S", "E", by={"I": beta}, contact=contacts(groups) if groups else None),
        am.Transition("E", "I", latent),
        am.Transition("I", "R", infectious),
    ]
    initial = {"S": 1 - seeds(groups), "E": seeds(groups)} if groups else SEEDED
    return am.Model(list("SEIR"), flows, groups).simulate(initial, OUTBREAK_DAYS, rtol)


def century_model(beta: float = 0.5, shapes: Sequence[float] = (4, 4, 3)) -> am.Model:
    def seasons(t: Any) -> Any:
        return 1 + 0.1 * np.cos(2 * np.pi * t / 365)

    return am.Model(
        list("SEIR"),
        [
            am.Inflow("S", DEATH),
            am.Death(DEATH),
            am.Infection("S", "E", by={"I": beta}, forcing=seasons),
            am.Transition("S", "E", 1e-5),
            am.Transition("E", "I", _gamma(shapes[0], 8)),
            am.Transition("I", "R", _gamma(shapes[1], 15)),
            am.Transition("R", "S", _gamma(shapes[2], 3650)),
        ],
    )


def century(rtol: float, shapes: Sequence[float] = (4, 4, 3), centuries: int = 1) -> am.Run:
    return century_model(shapes=shapes).simulate(SEEDED, century_days(centuries), rtol)


def pulses(rtol: float) -> am.Run:
    flows = [
        am.Inflow("S", 0.02),
        am.Death(0.02),
        am.Infection("S", "I", by={"I": 1.5}),
        am.Transition("I", "R", 1),
        am.Transition("V", "S", _gamma(3, 3)),
        am.Pulse("S", "V", 0.05, every=1),
    ]
    return am.Model(list("SIRV"), flows).simulate({"S": 0.9, "I": 0.01}, PULSE_TIMES, rtol)


def rabies(rtol: float) -> am.Run:
    flows = [
        am.Production("X", "X", 1),
        am.Death(0.5),
        am.Death(0.25, feedback=lambda n: n["X"] + n["I"] + n["Y"]),
        am.Death(73, of="Y"),
        am.Infection("X", "I", by={"Y": 80}),
        am.Transition("I", "Y", 13),
    ]
    return am.Model(list("XIY"), flows).simulate({"X": 2, "Y": 0.01}, RABIES_YEARS, rtol)


def delayed_caution(rtol: float) -> am.Run:
    flows = [
        am.Inflow("S", 0.02),
        am.Death(0.02),
        am.Death(1, of="I"),
        am.Memory("seen", "I", am.Fixed(2)),
        am.Infection("S", "I", by={"I": 3}, feedback=lambda n: 1 / (1 + 200 * n["seen"])),
    ]
    return am.Model(["S", "I"], flows).simulate({"S": 0.9, "I": 0.001}, np.arange(401.0), rtol)


def infectious_at_the_end(model: am.Model) -> float:
    return float(model.simulate(SEEDED, century_days())["I"][-1])
