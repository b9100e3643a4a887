"""Waiting times whose survival SciPy would find by quadrature, against its closed forms."""

import numpy as np
import pytest
from internals import WaitingTime, integrates_its_density
from scipy import stats


class DensityOnly(stats.rv_continuous):
    calls = 0

    def _pdf(self, x):
        DensityOnly.calls += 1
        return x * np.exp(-x)


NORMAL = stats.Normal(mu=4, sigma=2)


@pytest.mark.parametrize(
    ("given", "same"),
    [
        (stats.truncate(NORMAL, lb=0), stats.truncnorm(-2, np.inf, 4, 2)),
        (2 * stats.truncate(NORMAL, 1, 9) + 1, stats.truncnorm(-1.5, 2.5, 9, 4)),
        (stats.truncate(stats.Normal(mu=90, sigma=0.1), 89), stats.truncnorm(-10, np.inf, 90, 0.1)),
        (stats.abs(NORMAL), stats.foldnorm(2, scale=2)),
        (stats.exp(stats.Normal(mu=0, sigma=2)), stats.lognorm(2)),
        (stats.make_distribution(stats.gamma)(a=0.5), stats.gamma(0.5)),
        (DensityOnly(a=0)(), stats.gamma(2)),
    ],
)
def test_survival_keeps_its_digits_into_the_tail(given, same):
    folds = np.array([0.01, 0.5, 3, 8, 30, 200][: 6 if same.support()[1] == np.inf else 4])
    ages = same.isf(np.exp(-folds[:4]))
    ages = np.append(ages, ages[-1] + (ages[-1] - ages[-2]) * folds[4:] / 20)
    wait = WaitingTime(given, "the wait")
    assert integrates_its_density(wait)
    assert wait.cumulative(ages) == pytest.approx(-same.logsf(ages), rel=1e-10)


def test_the_density_is_called_on_whole_arrays():
    DensityOnly.calls = 0
    WaitingTime(DensityOnly(a=0)(), "the wait").cumulative(np.linspace(0, 20, 1000))
    assert 0 < DensityOnly.calls < 30
