"""What a table or a matrix means stays with it when it enters a model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import agemodels as am

pytestmark = pytest.mark.filterwarnings("error::agemodels.InputWarning")

INCUBATION = "day,chance\n0,0\n1,0.1\n2,0.5\n3,0\n4,0.3\n5,0.1\n6,0\n"
CONTACT = np.array([[2, 1, 5], [0.5, 14, 6], [0.4, 1, 6]])


def moved(rate, times, **options):
    model = am.Model(["E", "I"], [am.Transition("E", "I", rate, **options)])
    return model.simulate({"E": 1}, times)["I"]


@pytest.mark.parametrize("keep_age", [False, True])
def test_a_distribution_is_a_waiting_time(saved, keep_age):
    table = pickle.loads(pickle.dumps(am.Table.read(saved(INCUBATION), distribution=True)))
    found = moved(table, [0.4, 1, 2, 3, 4.25, 5.4, 9], keep_age=keep_age)
    assert found == pytest.approx([0, 0.05, 0.35, 0.6, 0.825, 0.99, 1], abs=2e-6)


def test_a_distribution_in_the_analyses(saved):
    table = am.Table.read(saved(INCUBATION), distribution=True)
    stay = am.Model(["N"], [am.Inflow("N", 1), am.Death(table)]).disease_free()["N"]
    assert stay == pytest.approx(0.1 + 1 + 1.2 + 0.5, rel=1e-9)
    flows = [am.Infection("S", "I", {"I": 1}), am.Transition("I", None, table)]
    r = am.Model(["S", "I"], flows).growth_rate(at={"S": 1})
    transform = np.exp(-r * np.array([1, 2, 4, 5])) @ [0.1, 0.5, 0.3, 0.1] * np.sinh(r / 2) * 2 / r
    assert (1 - transform) / r == pytest.approx(1, rel=1e-9)  # Euler-Lotka


def test_a_scaled_distribution_is_a_hazard_with_a_warning(saved):
    t = 0.7 * am.Table.read(saved(INCUBATION), distribution=True)
    with pytest.warns(am.InputWarning, match="arithmetic has changed it.*shares"):
        assert moved(t, [9]) == pytest.approx(1 - np.exp(-0.7))
    assert moved(am.Table(t.ages, t.values, steps=True), [9]) == pytest.approx(1 - np.exp(-0.7))


def test_a_density_in_place_of_a_waiting_time():
    x = [3, 4, 5, 6]
    estimate = stats.gaussian_kde(x)
    for density in (estimate, estimate.pdf, estimate.evaluate, stats.gamma(3).pdf):
        with pytest.warns(am.InputWarning, match="Transition.*density.*taken as a hazard"):
            am.Model(["E"], [am.Transition("E", None, density)])
    am.Model(["E"], [am.Death(lambda a: estimate(a)), am.Production("E", "E", estimate)])
    for advised in stats.gamma(*stats.gamma.fit(x, floc=0)), stats.rv_histogram(np.histogram(x)):
        assert moved(advised, [4.4, 30]) == pytest.approx(advised.cdf([4.4, 30]), abs=2e-6)


def test_arithmetic_with_a_number():
    protection, ages = am.Table([0, 10], [0.9, 0.4]), np.array([0, 2, 5, 20])
    pieces = am.Piecewise([1, 3, 6], [protection, lambda a: a / 10])
    for rate in protection, pieces:
        assert (1 - rate)(ages) == pytest.approx(1 - rate(ages))
        assert (np.float64(2) + rate / 2 - 1)(ages) == pytest.approx(1 + rate(ages) / 2)
    with pytest.raises(ValueError, match="value at age 0 is negative"):
        1 - 100 * protection
    with pytest.raises(TypeError, match="must be a number"):
        protection + protection


def r0(contact, bands):
    """R0 in a population in which no two bands are alike, so that their order matters."""
    infection = am.Infection("S", "I", {"I": 0.01}, contact=contact, bands=bands, keep_age=True)
    model = am.Model(["S", "I"], [infection, am.Death(10 / bands[2])])
    return model.r0(at={"S": am.Piecewise([0, 2 * bands[2]], [1])})


def shuffled(labels):
    return pd.DataFrame(CONTACT, labels, labels).iloc[[0, 2, 1], [2, 1, 0]]


@pytest.mark.parametrize(
    ("labels", "bands"),
    [
        (["0-4", "5-14", "15+"], [0, 5, 15]),
        (["0-4", "5-14", "15+"], [0, 5, 15, 90]),
        (["0 to 4", "5 to 14", "15 to 79"], [0, 5, 15]),
        (["[0,5)", "[5,15)", "[15,80)"], [0, 5, 15, 80]),
        (["X0.4", "X5.14", "X15."], [0, 5, 15]),
        (["0-4", "5-14", "15+"], [0, 5 * 365, 15 * 365]),
        (["0-5 months", "6-23 months", "2+ years"], [0, 0.5, 2]),
        ([0, 5, 15], [0, 5, 15]),
        ([5, 15, 80], [0, 5, 15]),
        ([2.5, 10, 50], [0, 5, 15]),
        ([1, 2, 3], [0, 5, 15]),
        (pd.IntervalIndex.from_breaks([0, 5, 15, 80], closed="left"), [0, 5, 15]),
    ],
)
def test_ages_as_labels_are_matched_to_the_bands(labels, bands):
    assert r0(shuffled(labels), bands) == r0(CONTACT, bands)


@pytest.mark.parametrize(
    ("labels", "bands"),
    [
        (["0-4", "5-14", "15+"], [0, 5, 20]),
        (["0-4", "5-14", "15+"], [0, 10, 30]),
        (["0-4", "5-14", "15-64"], [0, 5, 15, 40]),
        ([0, 5, 15], [0, 5, 10]),
    ],
)
def test_labels_that_are_other_bands(labels, bands):
    contact = shuffled(labels)
    with pytest.raises(ValueError, match=r"does not match.*Pass bands=\[0, 5, 15\].*to_numpy"):
        r0(contact, bands)
    assert r0(contact, [0, 5, 15]) == r0(CONTACT, [0, 5, 15])
    r0(contact.to_numpy(), bands)


def test_other_labels_go_by_position():
    contact = pd.DataFrame(CONTACT, *[["infant", "child", "adult"]] * 2)
    assert r0(contact, [0, 5, 15]) == r0(CONTACT, [0, 5, 15])
