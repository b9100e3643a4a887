import warnings

import numpy as np
import pytest
from scipy import stats

import agemodels as am
from agemodels import checks

SQUARE = {"x": stats.uniform(0, 1), "y": stats.loguniform(1e-3, 1e3)}


def small_hole(x, y):
    """Negative on about 5 millionths of the box."""
    return np.hypot(x - 0.3, (np.log10(y) - 1) / 6) - 0.00125


def test_a_descent_finds_what_sampling_misses():
    found = checks.counterexample(small_hole, SQUARE, budget=200)
    assert found.found and found.tries <= 200
    assert found.margin == small_hole(**found.parameters) < 0
    assert not found.check and "x = 0." in found.check.evidence


@pytest.mark.parametrize("seed", range(5))
def test_a_flat_margin_is_sampled_throughout(seed):
    """256 Sobol points put one in each 256th of an axis, so they cannot miss this strip."""
    found = checks.counterexample(lambda x, y: -1 if 0.7 < x < 0.708 else 1, SQUARE, 256, seed)
    assert found.found


def test_a_true_claim_spends_the_budget_and_reports_its_closest_call():
    calls = []
    found = checks.counterexample(lambda x, y: calls.append(x) or x + 0.5, SQUARE, budget=57)
    assert (found.found, found.tries, len(calls)) == (False, 57, 57)
    assert found.margin == min(calls) + 0.5
    assert found.check


def test_the_seed_fixes_the_search():
    first, again, other = (
        checks.counterexample(small_hole, SQUARE, 40, seed) for seed in (3, 3, 4)
    )
    assert first.parameters == again.parameters != other.parameters


def test_points_outside_the_hypotheses_refute_nothing():
    found = checks.counterexample(lambda x, y: x - 0.5 if x >= 0.5 else None, SQUARE, budget=100)
    assert not found.found and found.outside > 0 and found.parameters["x"] >= 0.5


@pytest.mark.parametrize("fault", ["raises", "nan", "warns"])
def test_doubtful_points_are_counted_and_refute_nothing(fault):
    def margin(x, y):
        if x > 0.2:
            return 2 - x
        if fault == "warns":
            warnings.warn("roots are missing", am.AccuracyWarning, stacklevel=1)
            return -1.0
        return np.nan if fault == "nan" else 1 / 0

    found = checks.counterexample(margin, SQUARE, budget=60)
    assert not found.found
    assert found.errors and all(point["x"] <= 0.2 for point, _ in found.errors)
    assert f"{len(found.errors)} raised" in found.check.evidence


@pytest.mark.parametrize("margin", [lambda x, y: None, lambda misspelt: 1.0])
def test_a_search_that_judged_nothing_does_not_pass(margin):
    found = checks.counterexample(margin, SQUARE, budget=20)
    assert not found.found and not found.check and found.tries == 20


def test_whole_numbers_and_new_style_distributions_serve():
    box = {"n": stats.randint(1, 9), "z": stats.Normal(mu=0, sigma=1)}
    found = checks.counterexample(lambda n, z: abs(n - 7) + 1 - z, box, budget=300)
    assert found.found and found.parameters["n"] % 1 == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((small_hole, {"x": (0, 1)}), "'x'.*SciPy distribution"),
        ((small_hole, {"x": stats.loguniform(0, 1)}), "'x'.*arguments"),
        ((small_hole, SQUARE, 0), "budget"),
        ((lambda x, y: x > 0, SQUARE), "must return a number"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        checks.counterexample(*arguments)


def test_a_short_search_calls_itself_a_spot_check():
    def half_judged(x):
        return 1.0 if x < 0.5 else None

    box = {"x": stats.uniform(0, 1)}
    short, long = (checks.counterexample(half_judged, box, budget) for budget in (12, 1024))
    assert short.check.evidence == "No counterexample in a spot check of 12 tries."
    assert long.check.evidence == "No counterexample in 1024 tries, of which 512 could be judged."
