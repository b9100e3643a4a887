"""Each step that a paper's "Try it yourself" suggests runs through to the ledger.

The code cells of those sections run with the rest of the notebook, under nbval.
"""

import re

import pytest
from paper_notebook import default_run, read, run, run_on

MINE = 'mine = defaults | {"beta3_max": 0.008}'


def failed(names):
    return [claim.id for claim in names["report"] if claim.verdict == "failed"]


@pytest.mark.parametrize("paper", ["seir_relapse", "sveir", "svir_incidence"])
def test_the_suggested_command(paper):
    text = "\n".join(cell.source for cell in read(paper).cells).split("## Try it yourself")[1]
    (command,) = re.findall(rf"agemodels reproduce {paper} (.*)", text)
    pairs = re.findall(r"-p (\w+) (\S+)", command)
    values = {name: value if value.isalpha() else float(value) for name, value in pairs}
    names = run(paper, budget=1, **values)
    assert names["report"].customised and failed(names) == []


def test_hepatitis_b_with_slow_immunity_has_no_critical_rate():
    names = run_on("hepatitis_b", MINE, MINE + ' | {"rho": 0.01}')
    assert names["fastest"] > 1 and failed(names) == []


@pytest.mark.parametrize("rate", ["delta1_max", "delta2_max"])
def test_hepatitis_b_with_treatment(rate):
    names = run_on("hepatitis_b", MINE, MINE + f' | {{"{rate}": 2 * {rate}}}')
    assert names["slowest"] < default_run("hepatitis_b")["slowest"] and failed(names) == []


def test_hepatitis_b_with_no_chronic_case_from_an_acute_one():
    names = run("hepatitis_b", xi_max=0, budget=1)
    assert names["report"]["Proof of Theorem 6.2"].verdict == "holds" and failed(names) == []


def test_hepatitis_b_with_a_weight_left_out():
    names = run_on("hepatitis_b", '"E", c.beta4, V)', '"E", c.beta4, 0)')
    assert "Proof of Theorem 6.2" in failed(names)


def test_svir_incidence_with_a_law_that_breaks_concavity():
    law = "S * I / (1 + (S / 400) ** 0.5 + 0.006 * I)"
    names = run_on("svir_incidence", law, "S * I * (1 + 0.05 * I)")
    assert len(names["with_r0"](names["mine"], 0.9).model.endemic()) == 2
    assert failed(names) == []
