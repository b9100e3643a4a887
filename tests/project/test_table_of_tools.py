"""The manual's table of which tool takes which kind of model is true, cell by cell."""

from pathlib import Path

import numpy as np
import pytest

import agemodels as am

PAGE = (Path(__file__).parents[2] / "docs/models.md").read_text("utf-8")
SECTION = PAGE.split("## Which tool takes what")[1].split("\n## ")[0]
HEADINGS, *ROWS = (
    [cell.strip() for cell in line.split("|")[1:-1]]
    for line in SECTION.splitlines()
    if line.startswith("| ")
)
START = {"S": 1000, "I": am.Piecewise([0, 2], [1])}


def sir(*extra, to="I", groups=None, **infection):
    flows = [
        am.Inflow("S", 20),
        am.Death(0.02),
        am.Infection("S", to, by={"I": 0.003}, **infection),
        am.Transition("I", None, 1),
    ]
    return am.Model(list(dict.fromkeys(["S", to, "I"])), [*flows, *extra], groups=groups)


def wary_of(name):
    return lambda n: 1 / (1 + n[name] / 100)


MODELS = {
    "Several groups": lambda: [sir(groups=2, contact=[[1, 0.5], [0.5, 1]])],
    "`incidence`": lambda: [sir(incidence=lambda S, J: S * J / (1 + J))],
    "`saturation`": lambda: [sir(saturation=lambda u: u / (1 + u / 50))],
    "`keep_age` or `Move`": lambda: [
        sir(keep_age=True),
        sir(am.Move([[0, 0.1], [0.1, 0]]), groups=2),
    ],
    "`feedback`": lambda: [sir(feedback=wary_of("I"))],
    "`Memory` or `Total`": lambda: [
        sir(am.Memory("seen", "I", am.Fixed(1)), feedback=wary_of("seen")),
        sir(am.Total("ill", {"I": 0.5}), feedback=wary_of("ill")),
    ],
    "A stay of `Fixed(0)`": lambda: [sir(am.Transition("E", "I", am.Fixed(0)), to="E")],
    "`forcing` or `Pulse`": lambda: [
        sir(forcing=lambda t: 1 + 0.2 * np.cos(2 * np.pi * t)),
        sir(am.Pulse("S", None, 0.01, every=1)),
    ],
}


def lyapunov(model):
    endemic = model.endemic()[-1]
    return endemic.lyapunov(model.simulate(endemic, [0, 1]))


TOOLS = {
    "`r0`, `growth_rate`": lambda model, **given: [model.r0(**given), model.growth_rate(**given)],
    "equilibria and roots": lambda model: model.endemic()[-1].eigenvalues(1),
    "`lyapunov`": lyapunov,
    "`formulas`": lambda model: (f := model.formulas()).value(f.r0),
    "`sample`": lambda model: model.sample(START, [1], seed=0)["I"],
    "`outbreak_probability`": lambda model: model.outbreak_probability({"I": 1}),
}


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_each_tool_answers_or_refuses_as_listed(row):
    for model in MODELS[row[0]]():
        for heading, cell in zip(HEADINGS[1:], row[1:], strict=True):
            tool = TOOLS[heading]
            if cell != "Yes":
                with pytest.raises(ValueError, match=r"cannot|does not|forced|time-invariant"):
                    tool(model)
            if cell != "No":
                answer = tool(model) if cell == "Yes" else tool(model, period=1)
                assert np.size(answer) and np.all(np.isfinite(answer)), heading
