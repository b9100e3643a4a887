"""The forms of a rate, and the checked `Rate` that each becomes."""

import math

import numpy as np
import pytest
from internals import apply, as_rate
from numpy.testing import assert_allclose
from scipy import stats

import agemodels as am

AGES = np.array([0.5, 2.0, 3.5, 20.0])


def test_piecewise_includes_its_left_edges_and_is_zero_outside():
    rate = am.Piecewise([1, 2, 4], [5, lambda a: a**2])
    assert rate([0.5, 1, 2, 3, 4]).tolist() == [0, 5, 4, 9, 0]
    assert rate(3) == 9


def test_table_interpolates_or_steps_and_its_ends_continue():
    assert am.Table([1, 3], [2, 6])([0, 2, 3, 9]).tolist() == [2, 4, 6, 6]
    assert am.Table([1, 3], [2, 6], steps=True)([0, 2, 3, 9]).tolist() == [2, 2, 6, 6]


@pytest.mark.parametrize(
    "function",
    [
        lambda a: np.where(a < 1, 0, 0.5),
        lambda a: 0 if a < 1 else 0.5,
        lambda a: 0.5 * min(math.floor(a), 1),
        np.vectorize(lambda a: 0 if a < 1 else 0.5),
    ],
)
def test_functions_need_not_be_vectorised(function):
    assert apply(function, AGES.reshape(2, 2)).tolist() == [[0, 0.5], [0.5, 0.5]]


def test_a_function_cannot_spoil_the_ages_it_is_given():
    def careless(a):
        a *= 2
        return a

    ages = AGES.copy()
    assert_allclose(apply(careless, ages), 2 * AGES)
    assert_allclose(ages, AGES)


@pytest.mark.parametrize(
    ("form", "integral"),
    [
        (0.3, 0.3 * AGES),
        (am.Piecewise([1, 3, math.inf], [2, 1]), [0, 2, 4.5, 21]),
        (am.Table([1, 3], [2, 6]), [1, 5, 13, 112]),
        (am.Table([1, 3], [2, 6], steps=True), [1, 4, 9, 108]),
        (stats.weibull_min(2, scale=4), (AGES / 4) ** 2),
        (4 * stats.make_distribution(stats.weibull_min)(c=2), (AGES / 4) ** 2),
    ],
)
def test_cumulative_hazard(form, integral):
    assert_allclose(as_rate(form, "x", waiting_time=True).cumulative(AGES), integral, rtol=1e-13)


def test_hazard_of_a_distribution_survives_underflow():
    ages = np.array([0.5, 30, 2000])
    assert_allclose(as_rate(stats.gamma(2), "x", True)(ages), ages / (1 + ages), rtol=1e-9)


def test_a_jump_inside_a_function_is_found_and_integrated():
    rate = as_rate(lambda a: 0.0 if a < math.e else math.exp(-a), "x")
    assert_allclose(rate.scan(50).breaks, [math.e], rtol=1e-12)
    assert_allclose(rate.cumulative(AGES[2:]), math.exp(-math.e) - np.exp(-AGES[2:]), rtol=1e-11)


@pytest.mark.parametrize("age", [3, 10 / 3, 2.458993121967997])
def test_a_jump_is_located_to_the_last_bit(age):
    assert as_rate(lambda a: 1 if a < age else 2, "x").scan(256).breaks.tolist() == [age]


def test_scan_finds_where_a_function_goes_wrong():
    assert as_rate(lambda a: 7 - a, "x").scan(50).negative[0] == pytest.approx(7, rel=1e-3)
    assert as_rate(lambda a: math.sqrt(7 - a), "x").scan(50).undefined[0] == pytest.approx(7, 1e-3)
    scan = as_rate(lambda a: math.sin(a) ** 2 / a, "x").scan(50)
    assert scan.negative is scan.undefined is None


def test_constants_and_ends_are_recognised():
    assert as_rate(am.Piecewise([0, math.inf], [2]), "x").constant == 2
    assert as_rate(am.Fixed(math.inf), "x", True).constant == 0
    assert as_rate(am.Piecewise([0, 5], [np.sqrt]), "x").tail == (5, 0)
    assert as_rate(am.Fixed(3), "x", True).end == as_rate(stats.uniform(1, 2), "x", True).end == 3
