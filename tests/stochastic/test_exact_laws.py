"""Random runs against laws that are known exactly. Seeds are fixed, so no test fails by chance."""

import itertools
import math

import numpy as np
import pytest
from random_models import NAMES, Draw, Writing
from scipy import stats
from scipy.integrate import solve_ivp

import agemodels as am

UNLIKELY = 1e-4


def assert_law(outcomes, chances):
    """Pearson's test of outcomes 0, 1, ..., with the rare ones pooled."""
    seen, expected = (
        np.bincount(outcomes, minlength=len(chances)),
        len(outcomes) * np.array(chances),
    )
    assert not seen[expected == 0].any()
    rare = expected <= expected[expected >= 10].min()
    seen, expected = (np.append(x[~rare], x[rare].sum()) for x in (seen, expected))
    misfit = np.sum((seen - expected) ** 2 / expected)
    assert stats.chi2(len(seen) - 1).sf(misfit) > UNLIKELY


def final_size_law(susceptibles, escape):
    """Ball (1986), from one case. All of k people escape a case with the chance escape(k)."""
    chances = []
    for size in range(susceptibles + 1):
        spared = escape(susceptibles - size)
        earlier = sum(
            math.comb(susceptibles - k, size - k) * chance / spared ** (k + 1)
            for k, chance in enumerate(chances)
        )
        chances.append((math.comb(susceptibles, size) - earlier) * spared ** (size + 1))
    return chances


def household(infectivity, stay, **options):
    flows = [
        am.Infection("S", "I", by={"I": infectivity}, **options),
        am.Transition("I", "R", stay),
    ]
    runs = am.Model(["S", "I", "R"], flows).sample({"S": 6, "I": 1}, [2000], runs=30_000, seed=0)
    return runs.cumulative("S", "I")[:, -1]


def test_a_household_with_a_gamma_stay():
    law = [0.3088161778, 0.1177305147, 0.08750603875, 0.08874233462, 0.1079266926, 0.1398321888]
    law.append(0.1494460528)
    assert final_size_law(6, lambda k: (1 + 0.1 * k) ** -2.5) == pytest.approx(law, abs=1e-9)
    assert_law(household(0.05, stats.gamma(2.5, scale=2)), law)
    assert_law(household(0.35, stats.gamma(2.5, scale=2), among=["S", "I", "R"]), law)


@pytest.mark.parametrize(
    ("infectivity", "stay", "escape"),
    [
        (0.05, stats.gamma(0.1, scale=50), lambda k: (1 + 2.5 * k) ** -0.1),
        (0.05, stats.uniform(0, 10), lambda k: -math.expm1(-k / 2) / (k / 2) if k else 1),
        (0.05, am.Fixed(5), lambda k: math.exp(-k / 4)),
        (am.Table([1, 2, 6], [0, 0.1, 0]), 0, lambda k: math.exp(-k / 4)),
        (lambda a: stats.gamma.pdf(a, 5) / 4, 0, lambda k: math.exp(-k / 4)),
        # A 2% share of this one lies at ages that the round-off of a time would hide.
        (lambda a: a**-0.88 * np.exp(-a) / 4 / math.gamma(0.12), 0, lambda k: math.exp(-k / 4)),
        (lambda a: 0.02 * a, stats.rayleigh(scale=4), lambda k: 1 / (1 + 0.32 * k)),
    ],
)
def test_households_with_every_form_of_rate(infectivity, stay, escape):
    assert_law(household(infectivity, stay), final_size_law(6, escape))


@pytest.mark.parametrize("recovery", [1.0, am.Piecewise([0, 0.7, np.inf], [1, 1 + 1e-15])])
def test_a_markov_model_follows_its_master_equation(recovery):
    people, times = 7, [1.0, 3.0]

    def season(t):
        return 1 + np.cos(3 * t)

    def incidence(S, J):
        return S * J / (1 + J + S / 5)

    model = am.Model(
        ["S", "I", "R"],
        [
            am.Infection("S", "I", {"I": 4}, incidence, among=["S", "I"], forcing=season),
            am.Transition("I", {"R": 0.7, "S": 0.3}, recovery, feedback=lambda n: 2 / (1 + n["I"])),
            am.Transition("R", "S", 0.5, forcing=am.Piecewise([2, np.inf], [3])),
        ],
    )
    states = [(s, i) for s, i in itertools.product(range(people + 1), repeat=2) if s + i <= people]

    def change(t, chances):
        slopes = np.zeros(len(states))
        for k, (s, i) in enumerate(states):
            for state, rate in (
                ((s - 1, i + 1), season(t) * incidence(s, 4 * i / max(s + i, 1))),
                ((s, i - 1), 1.4 * i / (1 + i)),
                ((s + 1, i - 1), 0.6 * i / (1 + i)),
                ((s + 1, i), 1.5 * (t >= 2) * (people - s - i)),
            ):
                if rate:
                    slopes[[k, states.index(state)]] += np.array([-1, 1]) * rate * chances[k]
        return slopes

    first = np.eye(len(states))[states.index((5, 2))]
    laws = solve_ivp(change, (0, 3), first, t_eval=times, rtol=1e-8, atol=1e-10).y.T
    runs = model.sample({"S": 5, "I": 2}, times, runs=30_000, seed=1)
    for k, law in enumerate(laws):
        pairs = zip(runs["S"][:, k].tolist(), runs["I"][:, k].tolist(), strict=True)
        assert_law([states.index(pair) for pair in pairs], law)


def test_inflow_and_production_are_poisson():
    flows = [
        am.Inflow("A", 3, forcing=lambda t: t),
        am.Death(am.Fixed(1), of="A"),
        am.Production("B", {"C": 0.25, "D": 0.75}, lambda a: 3 * a**2),
    ]
    runs = am.Model(list("ABCD"), flows).sample({"B": 1}, [2], runs=30_000, seed=2, start=1)
    for counts, mean in ((runs["A"], 7.5), (runs.cumulative(None, "A"), 12), (runs["C"], 2)):
        assert_law(counts[:, 0], stats.poisson(mean).pmf(np.arange(60)))


@pytest.mark.parametrize("stay", [stats.gamma(0.15), stats.uniform(0.5, 2), stats.lomax(0.8)])
@pytest.mark.parametrize("factor", ["forcing", "feedback"])
def test_a_factor_raises_a_survival_to_its_power(stay, factor):
    flows = [am.Transition("A", None, stay, **{factor: lambda _: 0.5})]
    times, people = np.array([1e-6, 0.01, 1, 2.49, 3]), 50_000
    left = am.Model(["A"], flows).sample({"A": people}, times, seed=3)["A"][0]
    assert_law(
        np.repeat(range(6), -np.diff([people, *left, 0])), -np.diff([1, *stay.sf(times) ** 0.5, 0])
    )


def test_an_initial_density_gives_each_person_an_age():
    model = am.Model(["A"], [am.Death(am.Fixed(4))])
    runs = model.sample(
        {"A": am.Piecewise([0, 4], [lambda a: 5 * a / 8])}, [0, 1], runs=20_000, seed=4
    )
    assert (runs["A"][:, 0] == 5).all()
    assert_law(runs["A"][:, 1], stats.binom(5, 9 / 16).pmf(range(6)))


@pytest.mark.parametrize("death", [0, am.Fixed(50)])
def test_pulses_take_each_person_once_and_in_order(death):
    flows = [
        am.Pulse("S", {"S": 0.5, "V": 0.5}, 0.6, every=0.1),
        am.Pulse("V", "W", 0.5, at=0.3),
        am.Death(death),
    ]
    runs = am.Model(list("SVW"), flows).sample({"S": 9}, [0.1, 0.3, 0.35], runs=20_000, seed=5)
    assert (runs["S"][:, 0] == 9).all() and not runs["W"][:, 1].any()
    assert_law(runs["S"][:, 1], stats.binom(9, 0.7**2).pmf(range(10)))
    assert_law(runs["W"][:, 2], stats.binom(9, (1 - 0.7**3) / 2).pmf(range(10)))


def test_events_at_one_age_come_in_the_order_of_the_solver():
    flows = [
        am.Transition("A", {"A": 0.5, "B": 0.5}, am.Fixed(0.3), keep_age=True),
        am.Transition("B", "C", am.Fixed(0.3), keep_age=True),  # spares the newcomers
        am.Transition("C", "D", am.Fixed(0.3)),  # takes them
        am.Pulse("B", "A", 0.5, at=0.3, keep_age=True),
        am.Transition("D", None, am.Fixed(0.1)),
    ]
    model, start, times = am.Model(list("ABCD"), flows), {"A": 8, "B": 4}, [0.2, 0.3, 0.35, 0.4]
    runs, run = model.sample(start, times, runs=20_000, seed=6), model.simulate(start, times)
    for name in "ABCD":
        assert runs[name].mean(axis=0) == pytest.approx(run[name], abs=0.04)


def misfit_of_a_large_population(seed, people=1000, runs=8):
    """The largest distance of a mean size from `simulate`, in standard errors."""
    draw = Draw(seed, Writing(people=people), quantities=False)
    # The sizes of a computed state need not be whole.
    start, times = draw.model.simulate(draw.start, [0]).final, np.array([0.5, 2, 3.3, 5])
    sampled = draw.model.sample(start, times, runs, seed)
    solved = draw.model.simulate(start, times, 1e-4)
    found, expected = (np.array([each[name] for name in NAMES]) for each in (sampled, solved))
    # A nonlinear model's mean is off by a few people, however large the population.
    error = np.sqrt((found.var(axis=1, ddof=1) + expected) / 2 / runs) + 1
    return np.abs((found.mean(axis=1) - expected) / error).max()


def test_large_populations_of_random_models_follow_the_equations():
    misfits = []
    for seed in range(16):
        try:
            misfits.append(misfit_of_a_large_population(seed))
        except ValueError as refusal:
            assert "sample cannot" in str(refusal)
    assert len(misfits) >= 9 and max(misfits) < 5
