"""Tables of rates: their reuse, and their freedom from the unit of time."""

import numpy as np
import pytest
from internals import kernel_tables
from numpy.testing import assert_allclose
from scipy import stats

import agemodels as am


def outbreak(beta, stay):
    flows = [am.Infection("S", "I", by={"I": beta}), am.Transition("I", "R", stay)]
    return am.Model(list("SIR"), flows)


def leaving(stay):
    return am.Model(["I"], [am.Death(stay)])


@pytest.mark.parametrize(
    "stay", [lambda: stats.gamma(2, scale=3), lambda: am.Fixed(4), lambda: am.Table([0, 5], [0, 1])]
)
def test_a_new_model_with_the_same_stay_reuses_its_table(stay):
    first, second = (outbreak(beta, stay()).simulate({"S": 1, "I": 0.01}, 9) for beta in (0.5, 0.6))
    assert kernel_tables(first)[0] is kernel_tables(second)[0]
    assert second["R"][-1] > first["R"][-1]


def test_distributions_that_differ_share_no_table():
    samples = [np.histogram(np.linspace(0, end, 50), 5) for end in (4, 6)]
    stays = [stats.gamma(2, 1), stats.gamma(2, scale=1), stats.gamma(2, scale=2), stats.chi2(2, 1)]
    stays += [stats.rv_histogram(sample, density=False)() for sample in samples]
    for stay in stays:
        assert leaving(stay).simulate({"I": 1}, 3)["I"][-1] == pytest.approx(stay.sf(3), 1e-6)
        assert outbreak(1, stay).r0(at={"S": 1}) == pytest.approx(stay.mean(), 1e-9)


@pytest.mark.parametrize("wrapped", [lambda f: f, lambda f: am.Piecewise([0, np.inf], [f])])
def test_a_function_whose_values_have_changed_is_sampled_again(wrapped):
    slope = [1.0]
    hazard = wrapped(lambda a: slope[0] * a)
    model = leaving(hazard)
    for slope[0] in (1.0, 0.25):
        for own in (model, leaving(hazard)):
            assert own.simulate({"I": 1}, 2)["I"][-1] == pytest.approx(np.exp(-2 * slope[0]), 1e-6)
        mean = np.sqrt(np.pi / 2 / slope[0])
        assert outbreak(1, hazard).r0(at={"S": 1}) == pytest.approx(mean, 1e-10)


@pytest.mark.parametrize("year", [1e-4, 1, 8760, 3.15e7])
def test_an_initial_density_is_found_in_any_unit_of_time(year):
    def density(a):
        return 25 / year * ((a > 20 * year) & (a < 60 * year)) + 5 / year * (a < year)

    run = leaving(0.01 / year).simulate({"I": density}, [0, year])
    assert_allclose(run["I"], 1005 * np.exp([0, -0.01]), rtol=1e-9)
