"""What lesson 14 says of its pictures."""

import numpy as np
import pytest
from lessons import lesson


def test_rt_is_recovered_from_infections_and_smeared_from_onsets():
    shown = lesson(14)
    rt, days = shown.locked.rt(), shown.days[26:]
    midday, smooth = ((rt[1:] + rt[:-1]) / 2)[25:], ~np.isin(days, [50, 80])
    assert shown.from_infections[smooth] == pytest.approx(midday[smooth], rel=0.02)
    assert shown.from_onsets[days == 52] > 1 > 0.6 > shown.from_onsets[days == 58]


def test_each_wave_overshoots_and_the_later_gaps_are_longer():
    runs = lesson(14).runs
    assert all(run.peak("I")[1] > 20_100 for run in runs[1::2])
    assert np.all(np.diff([run.t[-1] for run in runs[2::2]]) > 0)


def test_the_best_days_differ_and_a_week_loses_much_of_the_gain():
    shown = lesson(14)
    assert shown.best[1].x > shown.best[0].x + 7
    for k, best in enumerate(shown.best):
        none = shown.outcome(shown.city())[k]
        for day in (best.x - 7, best.x + 7):
            assert shown.outcome(shown.with_lockdown(day))[k] > best.fun + 0.4 * (none - best.fun)


def test_the_total_depends_on_r0_alone_and_the_height_not_on_the_first_cases():
    day, height, total = lesson(14).sobol.total_order
    assert total == pytest.approx([1, 0, 0, 0], abs=0.05)
    assert height[3] < 1e-3 and min(*height[:3], *day) > 0.05
