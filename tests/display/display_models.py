"""Models that between them use every feature of the language, for the display tests."""

import numpy as np
from scipy import stats

import agemodels as am
from agemodels import Death, Infection, Inflow, Production, Transition

BETA = am.Piecewise([0, 3, 8], [2e-4, 6e-4])
AWKWARD = ["_hidden", "a$b$ 5%", r"\end{x}#&", "<b>~^</b>"]


def seasons(t):
    return 1 + 0.2 * np.cos(2 * np.pi * t / 365)


def moves(spec, rate=0.1):
    return [Transition(*pair, rate) for pair in spec.split()]


def open_model(names, *flows, **options):
    return am.Model(list(names), [Inflow(names[0], 20), Death(0.02), *flows], **options)


MODELS = {
    "lotka": am.Model(["N"], [Production("N", "N", BETA, True), Death(stats.weibull_min(3))]),
    "sis": am.Model(["S", "I"], [Infection("S", "I", {"I": 0.3}, among=["S", "I"]), *moves("IS")]),
    "svir": open_model(
        "SVIR",
        Transition("S", "V", 0.03),
        Transition("V", "S", stats.gamma(4, scale=5)),
        Infection("S", "I", by={"I": BETA}),
        *moves("IR"),
    ),
    "fixed": open_model(
        "SIR",
        Infection("S", "I", by={"I": 1e-5}, forcing=seasons),
        Transition("I", {"R": 0.9, None: 0.1}, 0.25),
        Transition("R", "S", am.Fixed(10)),
    ),
    "relapse": open_model(
        "SEIR",
        Infection("S", "E", {"I": BETA}, lambda s, j: s * j / (1 + j), saturation=np.tanh),
        Transition("E", "I", am.Table([0, 5, 9], [0, 1, 2])),
        Death(0.05, of="I"),
        *moves("IR RI"),
    ),
    "leaky": open_model(
        "SVEIR",
        Infection("S", "E", {"I": BETA, "E": 1e-4}),
        Infection("V", "E", {"I": BETA}, lambda s, j: s * j, susceptibility=stats.gamma(2).cdf),
        *moves("SV VS EI IR RI RS"),
    ),
    "reservoir": open_model(
        "SIRW",
        Infection("S", "I", {"I": 1e-3, "W": 2.5e-6}),
        Production("I", "W", lambda a: np.exp(-a)),
        Death(0.3, of="W"),
        *moves("IR RS"),
    ),
    "hepatitis": open_model(
        "SVEACR",
        Inflow("V", 5),
        Infection("S", "E", {"A": BETA, "C": 1e-4}),
        Transition("A", {"C": 0.1, "R": 0.9}, stats.gamma(3)),
        Production("C", "C", 0.01, True),
        *moves("SV VS EA CR"),
    ),
    "eight": open_model(
        "SVEPAIHR",
        Infection("S", "E", {"P": 1, "A": 0.5, "I": BETA}, among=list("SVEPAIR")),
        Infection("V", "E", {"I": 1e-4}, susceptibility=0.2),
        Transition("P", {"A": 0.3, "I": 0.7}, am.Fixed(2)),
        *moves("SV VS EP AR IH IR HR RS"),
    ),
    "vector": am.Model(
        ["S1", "I1", "R1", "S2", "E2", "I2"],
        [
            Infection("S1", "I1", {"I2": 0.1}),
            Infection("S2", "E2", {"I1": 0.1}),
            Transition("I1", "R1", 0.1),
            Transition("E2", "I2", am.Fixed(10)),
            Inflow("S2", 100, forcing=am.Piecewise([0, 90], [1])),
            Death(0.1, of=["S2", "E2", "I2"]),
        ],
    ),
    "groups": open_model(
        "SIV",
        Infection("S", "I", {"I": [0.1, BETA]}, contact=[[3, 1], [2, 5]], among=["S", "I", "V"]),
        Infection("V", "I", {"I": [[BETA, 0], [1e-4, BETA]]}, susceptibility=[0.1, 0.2]),
        Transition("I", {"S": [0.5, 0.2], "V": [0.5, 0.8]}, [stats.gamma(2), 0.3]),
        Transition("V", "S", [am.Fixed(5), am.Fixed(9)]),
        Transition("S", "V", [0.1, 0.2]),
        groups=["under_20", "$20+"],
    ),
    "awkward": open_model(
        AWKWARD,
        Infection(AWKWARD[0], AWKWARD[1], {AWKWARD[1]: BETA, AWKWARD[2]: 1}),
        Transition(AWKWARD[1], AWKWARD[2], 2 * stats.make_distribution(stats.gamma)(a=1 / 3)),
        Transition(AWKWARD[2], AWKWARD[3], 1),
    ),
    "words": open_model(
        ["susceptible", "exposed", "infectious at home", "in hospital", "recovered"],
        Infection("susceptible", "exposed", {"infectious at home": BETA, "in hospital": 1e-5}),
        Transition("exposed", "infectious at home", 0.2),
        Transition("infectious at home", {"in hospital": 0.1, "recovered": 0.9}, stats.gamma(3)),
        Transition("in hospital", "recovered", 0.1),
        Transition("recovered", "susceptible", 0.01),
    ),
}

MODELS |= {
    "feedback": am.Model(
        ["S", "I", "V"],
        [
            am.Production("S", "S", 1),
            am.Death(0.25, of=["S", "I"], feedback=lambda n: n["S"] + n["I"]),
            am.Infection("S", "I", {"V": 2}, feedback=lambda n: 1 / (1 + n["I"])),
            am.Production("I", "V", 30, label=r"\pi"),
            am.Infection("V", None, {"S": 2}, label="kSV"),
        ],
    ),
    "host age": am.Model(
        ["S", "V", "I"],
        [
            am.Inflow("S", 1),
            am.Death(am.Fixed(75)),
            am.Transition("S", {"V": 0.6, "S": 0.4}, am.Fixed(1), keep_age=True),
            am.Infection(
                "S", "I", {"I": 9}, contact=[[2, 1], [1, 3]], bands=[0, 15], among=["S", "V", "I"],
                keep_age=True,
            ),
            am.Transition("I", "V", 5, keep_age=True),
        ],
    ),
    "travel and pulses": am.Model(
        ["S", "V", "I"],
        [
            am.Move([[0, 0.02], [0.05, 0]], of=["S", "I"]),
            am.Pulse("S", "V", 0.4, every=2),
            am.Infection("S", "I", {"I": lambda a: a}),
            am.Transition("I", None, 1),
        ],
        groups=2,
    ),
}  # fmt: skip
