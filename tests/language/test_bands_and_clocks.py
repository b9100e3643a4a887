"""Contacts by age band, and what a shared clock refuses."""

import math

import numpy as np
import pytest
from scipy import stats

import agemodels as am

CONTACT = [[3.0, 1.0], [0.5, 2.0]]


def banded(**options):
    return am.Model(["S", "I"], [am.Infection("S", "I", {"I": 0.1}, **options), am.Death(0.2)])


@pytest.mark.filterwarnings("ignore:.*count them in")
def test_bands_are_the_infections_that_one_would_write_out():
    edges, density = [0, 2, math.inf], am.Piecewise([0, 3], [4])
    spelt_out = [
        am.Infection(
            "S",
            "I",
            {"I": am.Piecewise(edges, 0.1 * np.array(row))},
            susceptibility=am.Piecewise(edges[k : k + 2], [1]),
        )
        for k, row in enumerate(CONTACT)
    ]
    models = (
        banded(contact=CONTACT, bands=[0, 2]),
        am.Model(["S", "I"], [*spelt_out, am.Death(0.2)]),
    )
    ours, theirs = (model.simulate({"S": density, "I": 0.1}, [1, 3])["I"] for model in models)
    assert ours == pytest.approx(theirs, rel=2e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bands": [0, 2]}, "needs contact="),
        ({"bands": [0, 1, 2, 3], "contact": CONTACT}, "2 rows, but bands has 4 ages"),
        ({"bands": [0, math.inf], "contact": CONTACT}, "2 rows, but bands has 2 ages"),
        ({"bands": [2, 0], "contact": CONTACT}, "bands of Infection.*increasing"),
        ({"bands": [-1, 2], "contact": CONTACT}, "negative age"),
        ({"bands": [0, 2], "contact": [[1, -1], [1, 1]]}, r"entry \[0\]\[1\] of the contact"),
    ],
)
def test_bad_bands_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        banded(**options)


def test_bands_warn_of_a_move_that_forgets_the_age():
    def build(infection, recovery):
        bands = {"contact": CONTACT, "bands": [0, 15], "among": list("SIRV")}
        flows = [
            am.Infection("S", "I", {"I": 1}, **bands, keep_age=infection),
            am.Transition("I", "R", 1, keep_age=recovery),
            am.Transition("R", "S", am.Fixed(75)),  # death and birth, which rightly restarts
        ]
        return am.Model(list("SIRV"), flows)

    build(True, True)
    with pytest.warns(am.InputWarning, match=r"^Infection\('S', 'I'\) sets.*in 'I' as newborn"):
        build(False, True)
    with pytest.warns(am.InputWarning, match=r"^Transition\('I', 'R'\) sets.*in 'R' as newborn"):
        build(True, False)


def test_nobody_may_arrive_beyond_a_bounded_distribution():
    flows = [am.Transition("I", "Q", 0.3, keep_age=True), am.Death(stats.uniform(2, 6), of="Q")]
    with pytest.raises(ValueError, match=r"Transition\('I', 'Q'\).*'Q' older than 8.*Death"):
        am.Model(["I", "Q"], flows)
    # If I ends in time, nobody does.
    am.Model(["I", "Q"], [*flows, am.Death(am.Fixed(8), of="I")])


def test_later_events_on_a_kept_clock_may_not_tie():
    flows = [
        am.Transition("S", {"V": 0.5, "S": 0.5}, am.Fixed(d), keep_age=True) for d in (1, 4, 4)
    ]
    with pytest.raises(ValueError, match="two flows take everyone out of 'S' at age 4"):
        am.Model(["S", "V"], flows)
