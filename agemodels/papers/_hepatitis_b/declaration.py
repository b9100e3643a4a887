"""The flows of the model, and illustrative rates for it. Time is in years."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from agemodels._language.flows import Death, Infection, Inflow, Transition
from agemodels._language.forms import Table, non_negative
from agemodels._model.model import Model

CONSTANTS = {"Lambda": 12.5, "mu": 0.0125, "p": 0.05, "rho": 0.5}
INFECTIVITIES = ("beta1", "beta2", "beta3", "beta4")
INFECTED = ("E", "I1", "I2")
# The reduced system (1.5) leaves out R.
REDUCED = ("S", "V", *INFECTED)

# For each rate: its largest value, some class ages, and the share of that value at those ages.
PROFILES = {
    "beta1": (0.012, (0, 0.25, 0.5, 1), (0.4, 1, 0.5, 0.1)),
    "beta2": (0.004, (0, 0.25, 0.5), (0.2, 1, 0.1)),
    "beta3": (0.005, (0, 5, 20), (1, 0.6, 0.2)),
    "beta4": (0.0015, (0, 10), (1, 0.1)),
    "gamma1": (6.0, (0, 0.25), (0, 1)),
    "gamma2": (0.5, (0, 0.5), (0, 1)),
    "delta1": (5.0, (0, 0.5), (0, 1)),
    "delta2": (0.05, (0, 10), (1, 0.4)),
    "epsilon1": (0.05, (0, 0.25, 0.5), (0.2, 1, 0.2)),
    "epsilon2": (0.04, (0, 10, 30), (0.1, 0.2, 1)),
    "xi": (1.0, (0.25, 0.5), (0, 1)),
}


def profile(name: str, height: float) -> Table:
    """The illustrative shape of a rate, scaled so that its largest value is `height`."""
    _, ages, shares = PROFILES[name]
    return Table(ages, [height * share for share in shares])


SYMBOLS: dict[str, Any] = CONSTANTS | {name: profile(name, PROFILES[name][0]) for name in PROFILES}


def constants(symbols: Mapping[str, Any]) -> dict[str, float]:
    """`symbols` as floats; one that is not a number, or is negative, is refused by name."""
    return {name: non_negative(value, name) for name, value in symbols.items()}


def build(symbols: Mapping[str, Any], *, reduced: bool = False) -> Model:
    """System (1.2), or (1.1) if there is no "xi" among `symbols`, or the `reduced` (1.5)."""
    recovered = None if reduced else "R"
    s = {**symbols, **constants({name: symbols[name] for name in CONSTANTS})}
    flows = [
        Inflow("S", s["Lambda"]),
        Death(s["mu"]),
        Transition("S", "V", s["p"]),
        Transition("V", recovered, s["rho"]),
        Infection("S", "E", by={"I1": s["beta1"], "I2": s["beta3"]}),
        Infection("V", "E", by={"I1": s["beta2"], "I2": s["beta4"]}),
        Transition("E", "I1", s["gamma1"]),
        Transition("E", "I2", s["gamma2"]),
        Transition("I1", recovered, s["delta1"]),
        Transition("I2", recovered, s["delta2"]),
        Death(s["epsilon1"], of="I1"),
        Death(s["epsilon2"], of="I2"),
    ]
    if "xi" in s:
        flows.append(Transition("I1", "I2", s["xi"]))
    return Model(REDUCED if reduced else [*REDUCED, "R"], flows)
