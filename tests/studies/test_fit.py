"""`fit` against closed forms and SciPy's own densities, and what it says when things go wrong."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import agemodels as am

pytestmark = pytest.mark.filterwarnings("error")

T = np.arange(16.0)
COUNTS = np.array([7, 3, 9, 14, 8, 21, 12, 30, 19, 52, 33, 41, 98, 61, 140, 113])
LINE = np.array([-3.1, -1.9, -2.2, -0.4, 0.3, 0.1, 1.9, 2.2, 2.4, 4.1, 4, 5.6, 5.5, 7.2, 7.1, 8.4])
FALL = stats.chi2(1).ppf(0.95) / 2
ANY = (None, None)


def growth(first, rate):
    return first * np.exp(rate * T)


def line(a, b):
    return a + b * T


@pytest.fixture(scope="module")
def grown():
    return am.fit(growth, COUNTS, {"first": 1, "rate": 0.5})


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_a_poisson_mean(level):
    fit = am.fit(lambda m: [m] * 3, [2, np.nan, 5], {"m": 100}, "poisson")
    assert fit.values["m"] == pytest.approx(3.5, rel=1e-4)
    assert fit.log_likelihood == pytest.approx(stats.poisson(3.5).logpmf([2, 5]).sum())
    assert (fit.aic, fit.dispersion) == (pytest.approx(2 - 2 * fit.log_likelihood), None)
    z = -np.exp(-1 - stats.chi2(1).ppf(level) / 14)
    exact = [-3.5 * special.lambertw(z, branch).real for branch in (0, -1)]
    assert fit.interval("m", level) == pytest.approx(exact, rel=5e-4)


def test_normal_noise_is_least_squares():
    fit = am.fit(line, LINE, {"a": 0, "b": 5}, "normal", bounds={"a": ANY})
    exact, n = stats.linregress(T, LINE), len(T)
    assert fit.values == pytest.approx({"a": exact.intercept, "b": exact.slope}, rel=1e-5)
    deviation = np.std(LINE - line(exact.intercept, exact.slope))
    assert fit.dispersion == pytest.approx(deviation, rel=1e-4)
    assert fit.aic == pytest.approx(6 - 2 * stats.norm(fit.expected, deviation).logpdf(LINE).sum())
    reach = exact.intercept_stderr * np.sqrt((n - 2) * np.expm1(2 * FALL / n))
    assert fit.interval("a") == pytest.approx(exact.intercept + np.array([-reach, reach]), abs=2e-4)
    leverage = 1 / n + (T - T.mean()) ** 2 / (n * T.var())
    band = stats.norm(fit.expected, deviation * np.sqrt(1 + leverage)).interval(0.8)
    assert np.array(fit.band(0.8)) == pytest.approx(np.array(band), abs=1e-4)


def test_the_negative_binomial_and_its_profiles(grown):
    def highest(**fixed):
        free = {"first": 5, "rate": 0.2, "dispersion": 10}
        free = {name: guess for name, guess in free.items() if name not in fixed}

        def cost(logs):
            p = dict(zip(free, np.exp(logs), strict=True)) | fixed
            size, mean = p["dispersion"], growth(p["first"], p["rate"])
            return -stats.nbinom.logpmf(COUNTS, size, size / (size + mean)).sum()

        found = optimize.minimize(cost, np.log([*free.values()]), method="Nelder-Mead", tol=1e-6)
        return -found.fun, np.exp(found.x)

    top, values = highest()
    assert grown.log_likelihood == pytest.approx(top, abs=1e-7)
    assert [*grown.values.values(), grown.dispersion] == pytest.approx(values, rel=2e-4)
    for name in ("first", "rate", "dispersion"):
        low, high = grown.interval(name)
        assert low < high
        for end in (low, high):
            assert top - highest(**{name: end})[0] == pytest.approx(FALL, abs=2e-3)


def test_a_huge_size_keeps_its_digits():
    counts = np.array([98_900, 100_400, 101_300, 99_500, 99_900])
    fit = am.fit(lambda m: [m] * 5, counts, {"m": 5e4})
    size = fit.dispersion
    assert size == pytest.approx(1e10 / (counts.var() - 1e5), rel=0.02)
    chances = stats.nbinom.logpmf(counts, size, size / (size + fit.values["m"]))
    assert fit.log_likelihood == pytest.approx(chances.sum(), abs=1e-7)


def test_an_outbreak_from_a_poor_start():
    def weekly(R, seed):
        flows = [am.Infection("S", "I", {"I": R / 5e6}), am.Transition("I", None, am.Fixed(5))]
        run = am.Model(["S", "I"], flows).simulate({"S": 1e6, "I": seed}, 7 * np.arange(13))
        return np.diff(run.cumulative("S", "I"))

    fit = am.fit(weekly, weekly(1.6, 200).round(), {"R": 2.5, "seed": 10}, "poisson")
    assert fit.values == pytest.approx({"R": 1.6, "seed": 200}, rel=1e-3)


def test_the_band_holds_its_share_of_the_counts():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 1000).reshape(500, 2)
    counts = rng.negative_binomial(4, 4 / (4 + 200 * np.exp(t)))
    low, high = am.fit(lambda a, b: a * np.exp(b * t), counts, {"a": 50, "b": 2}).band(0.8)
    assert [np.mean(counts < low), np.mean(counts > high)] == pytest.approx([0.1, 0.1], abs=0.025)


@pytest.mark.parametrize("fail", [lambda: 1 / 0, lambda: np.full(16, np.nan), lambda: -T])
def test_values_at_which_the_model_fails(grown, fail):
    failed = []

    def fragile(first, rate):
        if rate > 0.27 or first > 9:
            failed.append(rate)
            return fail()
        return growth(first, rate)

    fit = am.fit(fragile, COUNTS, {"first": 8.9, "rate": 0.02})
    assert failed
    assert fit.values == pytest.approx(grown.values, rel=1e-3)
    assert fit.interval("rate") == pytest.approx(grown.interval("rate"), rel=1e-3)


def test_a_start_at_which_the_model_fails():
    with pytest.raises(ZeroDivisionError, match="starting values {'a': 1}"):
        am.fit(lambda a: 1 / (a - 1), [1], {"a": 1})


@pytest.mark.parametrize("start", [0.05, 0.1])
def test_ending_on_a_bound(start):
    with pytest.warns(am.FitWarning, match="rate ends on its bound, 0.1"):
        fit = am.fit(growth, COUNTS, {"first": 1, "rate": start}, bounds={"rate": (0, 0.1)})
    assert fit.values["rate"] == pytest.approx(0.1)
    assert fit.interval("rate")[1] == 0.1
    assert "ends on its bound" in repr(fit)


def test_leaving_a_bound(grown):
    fit = am.fit(growth, COUNTS, {"first": 9, "rate": 0}, bounds={"rate": (0, 1), "first": (1, 9)})
    assert fit.values == pytest.approx(grown.values, rel=1e-3)


def test_a_positive_parameter_that_should_be_negative():
    with pytest.warns(am.FitWarning, match="a ends on its bound, 0"):
        fit = am.fit(line, LINE, {"a": 1, "b": 1}, "normal")
    low, high = fit.interval("a")
    assert low == 0 <= fit.values["a"] < 1e-3 < high < 1


@pytest.mark.parametrize(
    ("predict", "bounds", "names"),
    [
        (lambda a, b, rate: growth(a * b, rate), None, ["a", "b"]),
        (lambda a, b, rate: growth(a + b, rate), None, ["a", "b"]),
        (lambda a, b, rate: growth(a * b, rate), {"a": (1, 9), "b": (1, 9)}, ["a", "b"]),
        (lambda a, b, rate: growth(a, rate), None, ["b"]),
        (lambda a, b, rate: growth(a, rate), {"b": ANY}, ["b"]),
        (lambda a, b, rate: 1 / (1 / growth(a, rate) + 1 / (100 * b)), None, ["b"]),
    ],
)
def test_parameters_that_the_data_cannot_determine(grown, predict, bounds, names):
    with pytest.warns(am.FitWarning) as caught:
        fit = am.fit(predict, COUNTS, {"a": 2, "b": 3, "rate": 0.1}, bounds=bounds)
    found = [str(warning.message).partition(":")[0] for warning in caught]
    assert found == [f"the data cannot determine {name}" for name in names]
    assert fit.interval("rate")[0] == pytest.approx(grown.interval("rate")[0], rel=1e-3)
    assert np.array(fit.band()) == pytest.approx(np.array(grown.band()), rel=0.25)


def test_a_forecast_that_the_data_do_not_bound():
    t, counts = np.arange(60), np.append(COUNTS, [np.nan] * 44)
    tried = []

    def logistic(first, rate, ceiling):
        tried.append(ceiling)
        return 1 / (np.exp(-rate * t) / first + 1 / ceiling)

    with pytest.warns(am.FitWarning, match="cannot determine ceiling"):
        fit = am.fit(logistic, counts, {"first": 1, "rate": 0.1, "ceiling": 500})
    low, high = fit.band()
    assert low[-1] == 0 < fit.expected[-1] < high[-1]
    assert 0 < min(tried) < max(tried) < 1e30


def test_a_model_that_draws_random_numbers_does_not_converge():
    rng = np.random.default_rng(0)
    with pytest.warns(am.FitWarning) as caught:
        fit = am.fit(lambda m: rng.gamma(5, growth(m, 0.2) / 5), COUNTS, {"m": 1}, "poisson")
    assert "did not converge" in str(caught[0].message)
    assert not fit.converged


def test_a_maximum_beyond_the_values_that_the_model_takes():
    def limited(first, rate):
        if rate > 0.15:
            raise ValueError("too fast")
        return growth(first, rate)

    with pytest.warns(am.FitWarning, match="did not converge.*too fast"):
        am.fit(limited, COUNTS, {"first": 5, "rate": 0.1}, "poisson")


@pytest.mark.parametrize(
    ("noise", "message"), [("negative binomial", "poisson"), ("normal", "exactly")]
)
def test_data_without_scatter(noise, message):
    with pytest.warns(am.FitWarning, match=f"dispersion ends on its bound.*{message}"):
        fit = am.fit(growth, 3 * 2**T, {"first": 1, "rate": 0.5}, noise)
    assert fit.values == pytest.approx({"first": 3, "rate": np.log(2)}, rel=1e-5)


def test_a_count_where_the_model_expects_none():
    with pytest.warns(am.FitWarning, match=r"expects nobody at observed\[2\]"):
        fit = am.fit(lambda m: [m, 0, -1e-13], [4, 0, 1], {"m": 1}, "poisson")
    assert fit.values["m"] == pytest.approx(4, rel=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observed": [1, -2, -3]}, r"observed\[1\] = -2 \(the first of 2\) is negative"),
        ({"observed": [1, 2, 2.5]}, r"observed\[2\] = 2.5 is not a whole number.*'normal'"),
        ({"observed": [1, 2, np.inf]}, "infinite"),
        ({"observed": [[1], [2], [3]]}, r"shape \(3, 1\), but predict returns \(3,\)"),
        ({"observed": [np.nan] * 3}, "no numbers"),
        ({"observed": ["a", "b", "c"]}, "array of numbers"),
        ({"noise": "Poison"}, "Did you mean 'poisson'"),
        ({"start": {"m": 0}}, "parameters are positive.*bounds="),
        ({"start": {"m": np.nan}}, "finite number"),
        ({"start": [1]}, "a guess at each parameter"),
        ({"start": {"n": 1}}, "unexpected keyword argument 'n'"),
        ({"bounds": {"n": (0, 1)}}, "unknown parameter 'n'"),
        ({"bounds": {"m": (2, 3)}}, "must lie between"),
        ({"bounds": {"m": 3}}, "must be a pair"),
        ({"predict": lambda m: [m, m, -m]}, r"predict\(...\)\[2\] = -1 is negative"),
    ],
)
def test_bad_input(change, message):
    arguments = {"predict": lambda m: [m] * 3, "observed": [1, 2, 3], "start": {"m": 1}}
    with pytest.raises((TypeError, ValueError), match=message):
        am.fit(**arguments | change)


def test_bad_questions(grown):
    with pytest.raises(ValueError, match="Did you mean 'rate'"):
        grown.interval("rates")
    with pytest.raises(ValueError, match="between 0 and 1"):
        grown.band(95)


def test_the_table(grown):
    low, high = grown.interval("rate")
    row = f"{grown.values['rate']:.3f}", f"{low:.3f} to {high:.3f}"
    assert all(cell in repr(grown) and f">{cell}<" in grown._repr_html_() for cell in row)


def test_the_plot_of_a_frame_with_a_gap():
    frame = pd.DataFrame({"town": COUNTS, "country": COUNTS // 2}, T + 10).astype("Int64")
    frame.iloc[3, 0] = pd.NA
    fit = am.fit(lambda a: np.outer(growth(a, 0.2), [1, 0.5]), frame.rename_axis("week"), {"a": 1})
    ax = fit.plot()
    assert ax.get_xlabel() == "week"
    assert [text.get_text() for text in ax.get_legend().texts] == ["town", "country"]
    assert ax.lines[2].get_xydata() == pytest.approx(np.column_stack([T + 10, fit.expected[:, 1]]))
    plt.close(ax.figure)
