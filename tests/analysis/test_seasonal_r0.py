"""The seasonal R0 and growth rate, against closed forms and the monodromy of Erlang chains."""

import math
from itertools import pairwise

import numpy as np
import pytest
from floquet_reference import RareInfection
from random_models import PERIOD, Draw
from scipy import integrate, linalg, optimize, stats

import agemodels as am

TAU = 2 * math.pi


def wave(amplitude, period=1.0, phase=0.0):
    return lambda t: 1 + amplitude * np.cos(TAU * t / period + phase)


def terms(t):
    return np.where(t % 1 < 0.3, 2.0, 0.4)


def solve(slope, span, start):
    return integrate.solve_ivp(
        slope, span, start, "DOP853", rtol=1e-12, atol=1e-300, first_step=1e-6, dense_output=True
    )


def exponent(matrix, size, edges=(0.0, 1.0), jumps=None):
    """The leading Floquet exponent of x′ = matrix(t) x, with `jumps` at the end of each piece."""
    x = np.eye(size) + 1e-40
    for k, span in enumerate(pairwise(edges)):
        inside = span[0] + 1e-13, span[1] - 1e-13
        run = solve(lambda t, x: (matrix(t) @ x.reshape(size, -1)).ravel(), inside, x.ravel())
        x = run.y[:, -1].reshape(size, -1)
        x = x if jumps is None else jumps[k] @ x
    return math.log(np.abs(np.linalg.eigvals(x)).max()) / edges[-1]


def assert_matches(model, new, onward, edges=(0.0, 1.0), jumps=None, digits=7, **where):
    """`new` and `onward` are the two parts of the Jacobian of the equivalent ODEs."""

    def rate(r0):
        return exponent(lambda t: new(t) / r0 + onward(t), len(new(0.1)), edges, jumps)

    r0, slack = model.r0(period=edges[-1], **where), 10.0**-digits
    assert rate(r0 * (1 - slack)) > 0 > rate(r0 * (1 + slack))
    assert model.growth_rate(period=edges[-1], **where) == pytest.approx(rate(1.0), rel=10 * slack)


def chain(*rates, death=0.0):
    return np.diag(rates[:-1], -1) - np.diag(np.add(rates, death))


def first_row(*values):
    return np.outer(np.eye(len(values))[0], values)


def test_the_renewal_equation_of_the_reference():
    """The values come from the monodromy matrix of the exact chain of three stages."""
    infectivity = {"I": lambda a: 0.05 * (0.2 + 0.1 * a + (0.1 * a) ** 2)}
    infection = am.Infection("S", "I", by=infectivity, forcing=wave(0.8, 365))
    model = am.Model(["S", "I"], [infection, am.Death(0.1, of="I")])
    for where in ({"at": {"S": 1}}, {"population": {"S": 1}}):
        assert model.r0(period=365, **where) == pytest.approx(1.4323961113351573, rel=1e-9)
        rate = model.growth_rate(period=365, **where)
        assert rate == pytest.approx(0.015363987477999391, rel=1e-9)


def pulsed(share=0.4, every=1.0, protection=None, beta=15.0):
    return am.Model(
        ["S", "I", "V"],
        [
            am.Inflow("S", 0.02),
            am.Death(0.02),
            am.Infection("S", "I", by={"I": beta}),
            am.Death(10.0, of="I"),
            am.Transition("V", "S", protection or stats.gamma(3)),
            am.Pulse("S", "V", share, every=every),
        ],
    )


@pytest.mark.parametrize("period", [1, 3])
def test_pulses_with_waning_protection_of_the_reference(period):
    """The value comes from the matrix exponential of the exact Erlang chain."""
    r0 = 0.6131248692023091
    assert pulsed().r0(period=period) == pytest.approx(r0, rel=1e-9)
    assert pulsed().growth_rate(period=period) == pytest.approx(10.02 * (r0 - 1), rel=1e-9)


def test_threshold_of_the_pulsed_share():
    def build(share=0.1):
        flows = [am.Inflow("S", 0.1), am.Death(0.1), am.Infection("S", "I", by={"I": 50.0})]
        return am.Model(
            ["S", "I"], [*flows, am.Death(9.9, of="I"), am.Pulse("S", None, share, every=2)]
        )

    def mean_susceptible(p):
        return 1 - p * math.expm1(0.2) / (0.2 * (p + math.expm1(0.2)))

    share = optimize.brentq(lambda p: 5 * mean_susceptible(p) - 1, 0, 1)
    assert am.threshold(build, "share", (0, 1), period=2) == pytest.approx(share, rel=1e-9)


def seir(forcing, latent=None, infectious=26.0, beta=60.0):
    return am.Model(
        ["S", "E", "I"],
        [
            am.Inflow("S", 0.02),
            am.Death(0.02),
            am.Infection("S", "E", by={"I": beta}, forcing=forcing),
            am.Transition("E", "I", latent or stats.gamma(2, scale=1 / 40)),
            am.Transition("I", None, infectious),
        ],
    )


@pytest.mark.parametrize(
    ("forcing", "edges"),
    [
        (wave(0.9), (0, 1)),
        (terms, (0, 0.3, 1)),
        (lambda t: 3.0 * (t % 1 < 0.25), (0, 0.25, 1)),
        (lambda t: am.Table([0, 0.4, 1], [0.2, 3, 0.2])(t % 1), (0, 0.4, 1)),
        (lambda t: 0.5 + 30 * np.exp(-(((t % 1 - 0.4) / 0.004) ** 2)), (0, 0.38, 0.42, 1)),
    ],
    ids=["smooth", "terms", "closed season", "table", "spike"],
)
def test_shapes_of_forcing(forcing, edges):
    onward = chain(40, 40, 26, death=0.02)
    assert_matches(
        seir(forcing), lambda t: first_row(0, 0, 60 * forcing(t)), lambda t: onward, edges
    )


def test_a_trough_many_decades_deep():
    model = seir(wave(1.0), 200.0, 150.0, 400.0)
    onward = chain(200, 150, death=0.02)
    assert_matches(model, lambda t: first_row(0, 400 * wave(1.0)(t)), lambda t: onward)


def test_a_table_of_weekly_values():
    weeks, values = np.linspace(0, 1, 53), 1 + 0.5 * np.sin(np.arange(53) % 52 * 2.4)

    def forcing(t):
        return np.interp(t % 1, weeks, values)

    onward = chain(40, 26, death=0.02)
    model = seir(forcing, 40.0)
    assert_matches(model, lambda t: first_row(0, 60 * forcing(t)), lambda t: onward, weeks)


@pytest.mark.parametrize("seed", range(10))
def test_random_models_against_their_chains(seed):
    features = dict.fromkeys(["ages", "clocks", "campaigns", "off_grid"], False)
    for attempt in range(20):
        draw = Draw([seed, attempt], seasons=True, groups=seed % 2 == 1, **features)
        rare = RareInfection(model := draw.with_erlang_stays())
        if "period" not in draw.setting or not rare.can_be_absent():
            continue
        setting = {"population": {"S": 1} if draw.closed else None, "period": PERIOD}
        try:
            r0, rate = model.r0(**setting), model.growth_rate(**setting)
            break
        except ValueError as refusal:  # An Erlang wait among travellers is a kept clock.
            assert "forcing and pulses may scale the new cases there" in str(refusal)
    else:
        pytest.fail("no model could be compared")
    assert rare.exponent(r0) == pytest.approx(0, abs=1e-7)
    assert rate == pytest.approx(rare.exponent(), abs=1e-7)


@pytest.mark.parametrize("period", [1, 10])
def test_with_one_exponential_stay_only_the_averages_count(period):
    model = am.Model(
        ["S", "I"], [am.Infection("S", "I", by={"I": 6.0}, forcing=wave(0.6)), am.Death(3, of="I")]
    )
    assert model.r0({"S": 1}, period=period) == pytest.approx(2, rel=1e-9)
    assert model.growth_rate({"S": 1}, period=period) == pytest.approx(3, rel=1e-9)


@pytest.mark.parametrize("share", [0.5, 0.999, 1.0])
def test_a_cull_of_the_infected(share):
    flows = [am.Infection("S", "I", by={"I": 6.0}), am.Death(3, of="I")]
    model = am.Model(["S", "I"], [*flows, am.Pulse("I", None, share, every=1)])
    loss = 3 - math.log(1 - share) if share < 1 else math.inf
    assert model.r0({"S": 1}, period=1) == pytest.approx(6 / loss, rel=1e-9)
    assert model.growth_rate({"S": 1}, period=1) == pytest.approx(6 - loss, rel=1e-9)


def test_pulses_that_in_the_end_protect_everyone():
    flows = [am.Infection("S", "I", by={"I": 9}), am.Death(5, of="I")]
    model = am.Model(["S", "V", "I"], [*flows, am.Pulse("S", "V", 0.5, every=1)])
    assert model.r0(period=1, population={"S": 1}) == 0
    assert model.growth_rate(period=1, population={"S": 1}) == pytest.approx(-5)


def test_a_period_far_shorter_than_a_generation():
    forcing = wave(1.0, 0.002)
    onward = chain(40, 40, 26, death=0.02)
    model = seir(forcing)
    assert_matches(model, lambda t: first_row(0, 0, 60 * forcing(t)), lambda t: onward, (0, 0.002))


def test_seasonal_recovery():
    flows = [*seir(wave(0.5)).flows[:-1], am.Transition("I", None, 26.0, forcing=terms)]
    assert_matches(
        am.Model(["S", "E", "I"], flows),
        lambda t: first_row(0, 0, 60 * wave(0.5)(t)),
        lambda t: chain(40, 40, 26 * terms(t), death=0.02),
        (0, 0.3, 1),
    )


def simulated_rate(model, initial, period, periods):
    run = model.simulate(initial, [(periods - 1) * period, periods * period], rtol=1e-9)
    return math.log(np.sum(run["I"][1]) / np.sum(run["I"][0])) / period


@pytest.mark.parametrize(
    "wait",
    [stats.gamma(2.5, scale=0.1), stats.uniform(0.1, 0.3), am.Piecewise([0, 0.1, np.inf], [1, 6])],
)
def test_forcing_on_a_waiting_time(wait):
    infection = am.Infection("S", "I", by={"I": 6.0}, forcing=wave(0.6, phase=1))
    model = am.Model(["S", "I"], [infection, am.Transition("I", None, wait, forcing=wave(0.7))])
    rate = simulated_rate(model, {"S": 1, "I": 1e-30}, 1, 7)
    assert model.growth_rate({"S": 1}, period=1) == pytest.approx(rate, rel=1e-6)


@pytest.mark.parametrize("forcing", [wave(0.7), terms])
def test_fixed_stays(forcing):
    model = seir(forcing, am.Fixed(0.071), am.Fixed(0.113), beta=12.0)
    rate = simulated_rate(model, {"S": 1, "I": 1e-30}, 1, 9)
    assert model.growth_rate(period=1) == pytest.approx(rate, rel=1e-6)


def test_a_fixed_latent_period_of_one_whole_season():
    """Infection meets the same season again, which is the extreme case of resonance."""
    model = seir(wave(0.7), am.Fixed(1.0), 5.0)
    mean = 60 / 5.02 * math.exp(-0.02)
    assert model.r0(period=1) == pytest.approx(mean, rel=1e-9)


@pytest.mark.parametrize("length", [0.4, 1.0, 2.3, 3.0])
def test_pulses_into_a_fixed_stay(length):
    model = pulsed(protection=am.Fixed(length))
    rate = simulated_rate(model, {"S": 1, "I": 1e-100}, 1, 50)
    assert model.growth_rate(period=1) == pytest.approx(rate, rel=1e-7)


def test_pulses_that_treat_cases_act_in_their_order():
    flows = [
        *seir(wave(0.5), 8.0, 3.0, 9.0).flows,
        am.Pulse("E", "I", 0.5, every=1),
        am.Pulse("I", {"E": 0.25, None: 0.75}, 0.8, every=0.5),
    ]
    onset, treated = np.array([[0.5, 0], [0.5, 1]]), np.array([[1, 0.2], [0, 0.2]])
    assert_matches(
        am.Model(["S", "E", "I"], flows),
        lambda t: first_row(0, 9 * wave(0.5)(t)),
        lambda t: chain(8, 3, death=0.02),
        (0, 0.5, 1),
        [treated, treated @ onset],
    )


def test_seasonal_births():
    flows = [am.Inflow("S", 2.0, forcing=wave(0.9)), am.Death(2.0), *seir(terms).flows[2:]]

    def hosts(t):
        return 1 + (1.8 * np.exp(1j * TAU * t) / (2 + 1j * TAU)).real

    assert_matches(
        am.Model(["S", "E", "I"], flows),
        lambda t: first_row(0, 0, 60 * terms(t) * hosts(t)),
        lambda t: chain(40, 40, 26, death=2.0),
        (0, 0.3, 1),
    )


def test_vectors_that_crowd_each_other_with_the_seasons():
    flows = [
        am.Inflow("S", 0.02),
        am.Death(0.02, of=["S", "I"]),
        am.Production("M", "M", 12.0, forcing=wave(0.8)),
        am.Death(8.0, of=["M", "Y"], feedback=lambda n: 1 + n["M"] + n["Y"]),
        am.Infection("S", "I", by={"Y": 30.0}),
        am.Infection("M", "Y", by={"I": 20.0}, among=["S", "I"]),
        am.Death(6.0, of="I"),
    ]
    orbit = solve(lambda t, m: m * (12 * wave(0.8)(t) - 8 * (1 + m)), (0, 10), [0.5]).sol
    assert_matches(
        am.Model(["S", "I", "M", "Y"], flows),
        lambda t: np.array([[0, 30], [20 * orbit(9 + t)[0], 0]]),
        lambda t: -np.diag([6.02, 8 * (1 + orbit(9 + t)[0])]),
    )


def test_groups_that_travel_and_are_pulsed_in_a_closed_population():
    contact, travel = np.array([[3.0, 0.5], [0.2, 2.0]]), np.array([[0, 0.4], [0.9, 0]])
    seasons = [wave(0.8), wave(0.8, phase=2.0)]
    flows = [
        am.Infection(
            "S", "I", by={"I": 4.0}, contact=contact, among=["S", "I", "V"], forcing=seasons
        ),
        am.Transition("I", "S", [5.0, 7.0]),
        am.Pulse("S", "V", [0.5, 0.1], every=1),
        am.Transition("V", "S", 0.8),
        am.Move(travel),
    ]
    moves = travel - np.diag(travel.sum(axis=0))
    drift = np.kron(np.eye(2), moves) + np.kron([[0, 0.8], [0, -0.8]], np.eye(2))
    pulse = np.eye(4) + np.kron([[-1, 0], [1, 0]], np.diag([0.5, 0.1]))
    after = np.linalg.matrix_power(pulse @ linalg.expm(drift), 200) @ [700, 300, 0, 0]

    def new(t):
        healthy, immune = (linalg.expm(drift * t) @ after).reshape(2, 2)
        forced = healthy * [season(t) for season in seasons]
        return 4 * forced[:, None] * contact / (healthy + immune)

    model = am.Model(["S", "I", "V"], flows, groups=2)
    assert_matches(model, new, lambda t: moves - np.diag([5.0, 7.0]), population={"S": [700, 300]})


@pytest.mark.parametrize(("forcing", "edges"), [(wave(0.8), (0, 1)), (terms, (0, 0.3, 1))])
def test_isolation_that_keeps_the_age_of_infection(forcing, edges):
    stay = stats.gamma(2, scale=0.2)
    flows = [
        am.Infection("S", "I", by={"I": 9.0, "Q": 2.0}, forcing=forcing),
        am.Transition("I", "Q", 3.0, keep_age=True),
        am.Death(stay, of=["I", "Q"]),
    ]
    onward = np.kron(np.eye(2), chain(5, 5)) + np.kron([[-3, 0], [3, 0]], np.eye(2))
    model = am.Model(["S", "I", "Q"], flows)
    assert_matches(
        model, lambda t: first_row(9, 9, 2, 2) * forcing(t), lambda t: onward, edges, at={"S": 1}
    )


def by_host_age(*more):
    flows = [
        am.Inflow("S", 1.0),
        am.Death(stats.gamma(2, scale=0.5)),
        am.Infection("S", "I", by={"I": 9.0}, forcing=wave(0.8), keep_age=True),
        am.Transition("I", "R", 3.0, keep_age=True),
    ]
    return am.Model(["S", "I", "R"], [*flows, *more])


def test_cases_who_keep_the_age_of_the_host():
    """A life is two stages, each with half of the hosts, and a case stays in the host's stage."""
    onward = chain(2, 2, death=3.0)
    assert_matches(by_host_age(), lambda t: np.full((2, 2), 4.5 * wave(0.8)(t)), lambda t: onward)


@pytest.mark.parametrize(
    "flow",
    [
        am.Pulse("S", "R", 0.3, every=1, keep_age=True),
        am.Pulse("I", None, 0.3, every=1),
        am.Death(1.0, of="I", forcing=terms),
        am.Inflow("S", 1.0, forcing=terms),
    ],
)
def test_other_seasons_on_a_kept_clock_are_refused(flow):
    with pytest.raises(ValueError, match=r"Infection\('S', 'I'\) keeps the age"):
        by_host_age(flow).r0(period=1)


def test_births_that_replace_deaths_under_pulses():
    def build(births):
        return am.Model(["S", "I", "V"], [*births, *pulsed().flows[1:]])

    births = [am.Production(name, "S", 0.02) for name in "SIV"]
    r0 = build(births).r0(period=1, population={"S": 1})
    assert r0 == pytest.approx(0.6131248692023091, rel=1e-8)


def test_births_that_replace_deaths_only_on_average_are_refused():
    births = [am.Production(name, "S", 0.02, forcing=wave(0.5)) for name in "SIV"]
    with pytest.raises(ValueError, match="do not balance at each moment"):
        am.Model(["S", "I", "V"], [*births, *pulsed().flows[1:]]).r0(period=1, population={"S": 1})


def test_a_closed_population_whose_protection_wanes_sharply():
    flows = [
        am.Infection("S", "I", by={"I": 9}, among=["S", "I", "V"], forcing=terms),
        am.Transition("I", "S", 4),
        am.Pulse("S", "V", 0.5, every=0.5),
        am.Transition("V", "S", stats.lognorm(0.4, scale=0.6)),
    ]
    model = am.Model(["S", "I", "V"], flows)
    rate = simulated_rate(model, {"S": 100, "I": 1e-60}, 1, 15)
    assert model.growth_rate(period=1, population={"S": 100}) == pytest.approx(rate, abs=1e-7)


def test_a_pulse_whose_share_responds_to_the_susceptible():
    flows = [*pulsed().flows[:4], am.Pulse("S", None, 0.5, every=4, feedback=lambda n: n["S"])]
    kept = math.exp(-0.08)
    before = optimize.brentq(lambda s: 1 - (1 - s * (1 - s / 2)) * kept - s, 0, 1)
    mean = 1 - (1 - before * (1 - before / 2)) * (1 - kept) / 0.08
    r0 = am.Model(["S", "I"], flows).r0(period=4)
    assert r0 == pytest.approx(15 / 10.02 * mean, rel=1e-8)


def test_nonlinear_incidence_on_a_pulsed_population():
    flows = [
        am.Inflow("S", 0.5),
        am.Death(0.5),
        am.Infection("S", "I", by={"I": 9.0}, incidence=lambda S, J: S * J / (1 + S + J)),
        am.Pulse("S", None, 1.0, every=2),
    ]
    mean = integrate.quad(lambda t: 1 / (1 - 1 / math.expm1(-t / 2)), 0, 2)[0] / 2
    assert am.Model(["S", "I"], flows).r0(period=2) == pytest.approx(18 * mean, rel=1e-8)


def test_a_population_that_counts_generations_by_births():
    flows = [
        am.Production("A", "J", 9.0, forcing=terms, feedback=lambda n: np.exp(-n["A"])),
        am.Transition("J", "A", stats.gamma(2, scale=1 / 6)),
        am.Death(2.0),
    ]
    onward = chain(6, 6, 0, death=2.0)
    model = am.Model(["J", "A"], flows)
    assert_matches(model, lambda t: first_row(0, 0, 9 * terms(t)), lambda t: onward, (0, 0.3, 1))


def test_relapse_is_no_new_generation():
    flows = [
        *seir(wave(0.9), 40.0).flows[:-1],
        am.Transition("I", "R", 26.0),
        am.Transition("R", "I", stats.gamma(2, scale=20.0)),
    ]
    onward = chain(40, 26, 0.05, 0.05, death=0.02)
    onward[1, 3] = 0.05
    model = am.Model(["S", "E", "I", "R"], flows)
    assert_matches(model, lambda t: first_row(0, 60 * wave(0.9)(t), 0, 0), lambda t: onward)


@pytest.mark.parametrize("forcing", [None, 1.0, lambda t: 1 + 0 * t])
def test_constant_forcing_or_none_gives_the_usual_values(forcing):
    plain, model = seir(None), seir(forcing)
    assert model.r0(period=7) == pytest.approx(plain.r0(), rel=1e-13)
    assert model.growth_rate(period=7) == pytest.approx(plain.growth_rate(), rel=1e-12)


def test_faint_forcing_is_near_the_usual_values():
    plain, model = (seir(f, stats.lognorm(0.8, scale=0.03)) for f in (None, wave(1e-6)))
    assert model.r0(period=1) == pytest.approx(plain.r0(), rel=1e-9)
    assert model.growth_rate(period=1) == pytest.approx(plain.growth_rate(), rel=1e-9)


def test_without_transmission_cases_just_leave():
    model = seir(wave(0.5), 40.0, beta=0.0)
    assert model.r0(period=1) == 0
    assert model.growth_rate(period=1) == pytest.approx(-26.02, rel=1e-9)


@pytest.mark.parametrize("model", [seir(wave(0.5)), pulsed()])
def test_a_forced_model_asks_for_its_period(model):
    for method in (model.r0, model.growth_rate):
        with pytest.raises(ValueError, match="pass period="):
            method()


@pytest.mark.parametrize(
    ("model", "period", "message"),
    [
        (seir(wave(0.5)), 1.5, "forcing of Infection.* does not have the period 1.5"),
        (seir(wave(0.5, 365.25)), 365, "does not have the period 365"),
        (seir(am.Piecewise([0, 500, np.inf], [1, 0.5])), 1, "does not have the period"),
        (seir(wave(1.5)), 1, "negative"),
        (pulsed(every=0.3), 1, "comes every 0.3"),
        (pulsed(every=2), 1, "comes every 2"),
        (
            am.Model(["S", "I"], [*pulsed().flows[:4], am.Pulse("S", None, 0.5, at=1)]),
            1,
            "no period",
        ),
        (seir(None), 0, "positive"),
        (seir(None), math.nan, "positive"),
    ],
)
def test_a_wrong_period_is_refused(model, period, message):
    with pytest.raises(ValueError, match=message):
        model.r0(period=period)


def test_a_state_that_is_held_ignores_pulses_and_says_so():
    with pytest.warns(am.InputWarning, match="population="):
        assert pulsed().r0({"S": 1}, period=1) == pytest.approx(15 / 10.02, rel=1e-9)


def test_an_outcome_that_depends_on_the_starting_season_is_refused():
    flows = [
        am.Infection("P", "I", by={"I": 3.0}),
        am.Death(1.0, of="I"),
        am.Transition("S", "P", 1.0),
        am.Pulse("S", "V", 0.5, every=1),
    ]
    with pytest.raises(ValueError, match="depend on the season"):
        am.Model(["S", "P", "V", "I"], flows).r0(period=1, population={"S": 1})
