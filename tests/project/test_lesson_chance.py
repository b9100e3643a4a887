"""Lesson 13: its formulas against the package, and what it says about its runs."""

import numpy as np
import pytest
from lessons import lesson


@pytest.fixture(scope="module")
def taught():
    return lesson(13)


def test_most_introductions_die_out_and_the_rest_end_near_the_final_size(taught):
    sizes = taught.final_sizes
    assert np.mean(sizes < 100) == pytest.approx(1 / 1.5, abs=0.03)
    assert np.mean((sizes > 100) & (sizes < 300)) < 0.005
    assert np.median(sizes[sizes > 100]) == pytest.approx(1000 * taught.attack_rate(1.5), rel=0.02)
    assert sizes.mean() == pytest.approx(190, abs=8)


def test_the_shape_moves_the_chance_by_equation_2_and_not_the_size(taught):
    computed, sampled, sizes = np.transpose(list(taught.by_shape.values()))
    shapes, gamma_stays = np.array([0.2, 1, 2.5]), computed[:3]
    assert 1 - gamma_stays == pytest.approx((1 + 2.5 / shapes * gamma_stays) ** -shapes)
    assert computed[-1] == pytest.approx(taught.attack_rate(2.5))
    assert computed[[0, -1]].round(2).tolist() == [0.24, 0.89]
    assert sampled == pytest.approx(computed, abs=0.05) and sizes == pytest.approx(890, abs=5)


def test_small_towns_miss_the_second_wave(taught):
    shares = np.divide(taught.troughs, taught.towns)
    assert shares == pytest.approx(shares[0], rel=1e-3)
    assert np.all(np.diff(taught.lasting) > 0) and taught.lasting[0] < 0.1
    assert taught.lasting[-1] > 0.7 and 8 < taught.troughs[-1] < 13


def test_a_large_population_fixes_the_height_and_many_first_cases_the_timing(taught):
    small, large, few = map(np.std, taught.peak_shares)
    assert 6 < small / large < 16 and few < 2 * large
    assert np.std(taught.peak_days[2]) > 10 * np.std(taught.peak_days[1])
    assert taught.sampled["I"].mean(axis=0).max() < 50_000 * taught.peak_shares[2].min()


def test_the_solutions(taught):
    assert taught.needed == [11, 4, 3, 2]
    assert taught.halved < taught.isolated
    assert taught.skewed.sf(taught.last_day) == pytest.approx(1 / 6, abs=0.01)
    assert taught.escapes == pytest.approx(taught.by_formula, abs=0.012)
