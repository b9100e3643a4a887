"""Lesson 9: what it says about the picture of each step."""

import numpy as np
import pytest
from lessons import lesson
from scipy import integrate


@pytest.fixture(scope="module")
def taught():
    return lesson(9)


def heights(figure):
    return [np.asarray(line.get_ydata()) for line in figure.axes[0].lines]


def test_each_population_stays_under_its_bound(taught):
    lines = heights(taught.figures[0])
    assert len(lines) == 6
    for population, bound in zip(lines[::2], lines[1::2], strict=True):
        assert np.all(population[1:] < bound[1:])
        assert bound[-1] == pytest.approx(1, abs=0.01)


def test_the_comb_keeps_its_teeth_and_fades(taught):
    teeth = (np.arange(9) + 0.5) / 3
    later = taught.model.simulate(taught.rough, 2).final.density("I", teeth + 2)
    assert later == pytest.approx(np.exp(-2 * taught.nu) * taught.rough["I"](teeth), abs=1e-8)


def test_every_run_ends_above_the_same_floor(taught):
    *runs, (floor, _) = heights(taught.figures[2])
    assert min(run.min() for run in runs) < 1e-10
    assert all(run[-50:].min() > floor for run in runs)


def test_the_three_groups_add_up_to_the_fall_of_the_functional(taught):
    assert min(group.min() for group in taught.groups.values()) > -1e-12
    fall = integrate.simpson(sum(taught.groups.values()), x=taught.run.t)
    assert fall == pytest.approx(taught.L[0] - taught.L[-1], rel=1e-3)


def test_all_orbits_end_at_the_endemic_state(taught):
    for orbit in taught.figures[4].axes[0].lines[:5]:
        end = orbit.get_xydata()[-1]
        assert end == pytest.approx([taught.endemic["S"], taught.endemic["I"]], rel=0.01)
