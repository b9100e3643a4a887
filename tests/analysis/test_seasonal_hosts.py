"""Seasonal models that their averages would misjudge, against closed forms and ODEs.

With one exponential stay, R0 is the mean rate of transmission over that of recovery.
"""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, linalg, optimize, stats

from agemodels import Death, Infection, Inflow, Model, Production, Pulse, Transition

TAU = 2 * math.pi
UNITS = pytest.mark.parametrize(("T", "N"), [(1, 1), (3.15e7, 1e9), (1e-3, 1e-6)])
RECOVERY = Transition("I", "S", 1)


def wave(amplitude, period=1.0):
    return lambda t: 1 + amplitude * np.cos(TAU * t / period)


def seasonal_supply(name="M", T=1, N=1):
    return [Inflow(name, 10 * N / T, forcing=wave(0.8, T)), Death(10 / T, of=name)]


def supplied(t):
    """The size that `seasonal_supply` keeps up."""
    return 1 + (8 * np.exp(1j * TAU * t) / (10 + 1j * TAU)).real


def mean_excess(level):
    """The mean of max(0, supplied − level)."""
    amplitude = 8 / math.hypot(10, TAU)
    angle = math.acos((level - 1) / amplitude)
    return (amplitude * math.sin(angle) - (level - 1) * angle) / math.pi


def settled_mean(rates, start, periods, pulse=1.0, of=lambda t, y: y[0]):
    """The mean of something over the last of many periods of some ODEs, each ended by a pulse."""
    y = np.array(start, dtype=float)
    for _ in range(periods):
        *end, mean = integrate.solve_ivp(
            lambda t, y: [*rates(t, y[:-1]), of(t, y[:-1])],
            (0, 1), [*y, 0], "DOP853", rtol=1e-11, atol=1e-30, first_step=1e-4,
        ).y[:, -1]  # fmt: skip
        y = pulse * np.array(end)
    return mean


# Whether R0 is 0 or infinite, and which states count


@UNITS
def test_transmission_that_only_the_high_season_allows(T, N):
    gate = Infection("S", "I", {"I": 20 / T / N}, feedback=lambda n: max(0, n["M"] / N - 1.2))
    model = Model(list("SIM"), [*seasonal_supply("M", T, N), Transition("I", "S", 1 / T), gate])
    r0 = 20 * mean_excess(1.2)
    assert r0 == approx(2.501742, abs=1e-6)
    assert model.r0(period=T, population={"S": N}) == approx(r0, rel=1e-8)
    assert model.growth_rate(period=T, population={"S": N}) * T == approx(r0 - 1, rel=1e-8)


@pytest.mark.parametrize("level", [0.8, 1.2, 1.677])
@pytest.mark.parametrize("written_as", ["feedback", "incidence", "transition"])
def test_a_threshold_in_the_number_of_hosts(level, written_as):
    def excess(S):
        return np.maximum(0, S - level) / np.maximum(S, level)

    infection = {
        "feedback": Infection("S", "I", {"I": 20}, feedback=lambda n: excess(n["S"])),
        "incidence": Infection("S", "I", {"I": 20}, incidence=lambda S, J: S * excess(S) * J),
        "transition": Transition(
            "S", "I", 20, feedback=lambda n: excess(n["S"]) * n["I"], new_generation=True
        ),
    }[written_as]
    model = Model(list("SI"), [*seasonal_supply("S"), infection, Death(1, of="I")])
    assert model.r0(period=1) == approx(20 * mean_excess(level), rel=1e-7, abs=1e-9)


def test_a_feedback_that_jumps_along_the_orbit():
    gate = Infection("S", "I", {"I": 5}, feedback=lambda n: float(n["M"] > 1.2))
    model = Model(list("SIM"), [*seasonal_supply(), RECOVERY, gate])
    open_share = math.acos(0.2 * math.hypot(10, TAU) / 8) / math.pi
    assert model.r0(period=1, population={"S": 1}) == approx(5 * open_share, rel=1e-7)


@pytest.mark.parametrize("season", [lambda t: 1.0 * (0.5 < t % 1 < 0.7), None])
def test_a_gate_that_is_never_open_in_the_season_gives_0(season):
    level = 1.2 if season else 1.7
    gate = Infection("S", "I", {"I": 9}, forcing=season, feedback=lambda n: max(0, n["M"] - level))
    model = Model(list("SIM"), [*seasonal_supply(), RECOVERY, gate])
    assert model.r0(period=1, population={"S": 1}) == 0
    assert model.growth_rate(period=1, population={"S": 1}) == approx(-1)


def reservoir(growth, share, T=1, **decay):
    flows = [Infection("S", "I", {"W": 1 / T}), Transition("I", "S", 1 / T)]
    flows += [Production("I", "W", 1 / T), Production("W", "W", growth / T)]
    flows += [Death(1 / T, of="W", **decay), Pulse("W", None, share, every=T)]
    return Model(list("SIW"), flows)


@pytest.mark.parametrize(("growth", "share", "T"), [(2.5, 0.9, 1), (9, 0.9999, 365)])
def test_pulses_that_hold_a_growing_reservoir_in_check(growth, share, T):
    def log_multiplier(r0):
        period = np.diag([1, 1 - share]) @ linalg.expm([[-1, 1 / r0], [1, growth - 1]])
        return math.log(np.abs(np.linalg.eigvals(period)).max())

    model, r0 = reservoir(growth, share, T), optimize.brentq(log_multiplier, 0.1, 1e4)
    assert growth != 2.5 or r0 == approx(1.87611, abs=1e-5)
    assert model.r0(period=T, population={"S": 1}) == approx(r0, rel=1e-7)
    assert model.growth_rate(period=T, population={"S": 1}) * T == approx(log_multiplier(1), 1e-7)


def test_r0_is_infinite_where_the_seasons_do_not_end_a_generation():
    seasonal = Infection("S", "I", {"I": 2}, forcing=wave(0.5))
    relapse = [seasonal, Transition("I", "R", 1, forcing=wave(0.3)), Transition("R", "I", 2)]
    for model in (reservoir(2.5, 0.7), Model(list("SI"), [seasonal]), Model(list("SIR"), relapse)):
        with pytest.raises(ValueError, match="R0 is infinite"):
            model.r0(period=1, population={"S": 1})


def test_where_no_case_causes_another_cases_leave_at_their_seasonal_pace():
    flows = [Infection("S", "I", {"W": 1}), Death(1), Pulse("I", None, 0.9999, every=1)]
    model = Model(list("SIW"), [Inflow("S", 1), *flows])
    assert model.r0(period=1) == 0
    assert model.growth_rate(period=1) == approx(-1 + math.log(1e-4))


# The hosts


@pytest.mark.parametrize("gate", [lambda M: M, lambda M: M / (1 + M)])
@pytest.mark.parametrize("flow", ["Infection", "Transition"])
def test_closed_hosts_and_a_feedback_that_reads_a_forced_inflow(flow, gate):
    flows = [Infection("S", "I", {"I": 3}, feedback=lambda n: gate(n["M"])), RECOVERY]
    if flow == "Transition":
        flows = [
            Infection("S", "I", {"I": 3}),
            Transition("I", "S", 1, feedback=lambda n: gate(n["M"])),
        ]
    model = Model(list("SIM"), [*seasonal_supply(), *flows])
    mean = integrate.quad(lambda t: gate(supplied(t)), 0, 1)[0]
    r0 = 3 * mean if flow == "Infection" else 3 / mean
    assert model.r0(period=1, population={"S": 1}) == approx(r0, rel=1e-8)


@pytest.mark.parametrize("level", [0, 1.2])
def test_closed_hosts_whom_a_feedback_protects(level):
    flows = [Transition("S", "V", 9, feedback=lambda n: max(0, n["M"] - level)), *seasonal_supply()]
    flows += [Infection("S", "I", {"I": 3}), RECOVERY]
    assert Model(list("SVIM"), flows).r0(period=1, population={"S": 1}) == 0
    mean = settled_mean(lambda t, y: 2 * (1 - y) - 9 * max(0, supplied(t) - level) * y, [1], 12)
    waning = Model(list("SVIM"), [*flows, Transition("V", "S", 2)])
    assert waning.r0(period=1, population={"S": 1}) == approx(3 * mean, rel=1e-7)


def test_seasons_that_act_only_while_the_given_cases_recover():
    """The hosts share a clock, which the seasons then never reach. Half of their time is in S."""
    flows = [Transition("S", "V", 1, keep_age=True), Transition("V", "S", 1)]
    flows += [Infection("S", "I", {"I": 3}, susceptibility=lambda a: 1 + 0 * a)]
    flows += [Transition("I", "S", 1, forcing=wave(0.5))]
    given = {"period": 1, "population": {"S": 1, "I": 1}}
    assert Model(list("SVI"), flows).r0(**given) == approx(3, rel=1e-8)
    with pytest.raises(ValueError, match="depend on the season in which they start"):
        Model(list("SVI"), [*flows, Death(1, of="I")]).r0(**given)


def logistic(share, T=1, N=1, births=2.0, as_inflow=False):
    born = Production("S", "S", births / T)
    if as_inflow:
        born = Inflow("S", births / T, feedback=lambda n: n["S"])
    crowding = Death(0.01 / T / N, of="S", feedback=lambda n: n["S"])
    flows = [born, Death(1 / T), crowding, Pulse("S", None, share, every=T)]
    return Model(list("SI"), [*flows, Infection("S", "I", {"I": 0.05 / T / N})])


@UNITS
@pytest.mark.parametrize(("share", "births"), [(0.63, 2), (0.3, 2), (0.6321, 2), (0.99999, 14)])
def test_logistic_hosts_under_a_cull(share, births, T, N):
    """Over a period, log S comes back to where it was, and that gives the mean of S."""
    r0 = 0.05 * (births - 1 + math.log(1 - share)) / 0.01
    assert share != 0.63 or r0 == approx(0.02874, abs=1e-5)
    assert logistic(share, T, N, births).r0(period=T) == approx(r0, rel=1e-6)


@pytest.mark.parametrize("where", [{}, {"population": {"S": 1e3}}])
@pytest.mark.parametrize("as_inflow", [False, True])
def test_culled_hosts_settle_or_die_out_from_any_start(where, as_inflow):
    r0 = logistic(0.63, as_inflow=as_inflow).r0(period=1, **where)
    assert r0 == approx(5 * (1 + math.log(0.37)), rel=1e-7)
    with pytest.raises(ValueError, match="the hosts in 'S' die out"):
        logistic(0.7, as_inflow=as_inflow).r0(period=1, **where)


@pytest.mark.parametrize("N", [1, 1e9])
def test_hosts_that_breed_only_when_food_is_plentiful(N):
    births = Production("S", "S", 20, feedback=lambda n: max(0, n["M"] - 1.2))
    flows = [births, Death(1, of=["S", "I"]), Death(1 / N, of="S", feedback=lambda n: n["S"])]
    model = Model(list("SIM"), [*flows, *seasonal_supply(), Infection("S", "I", {"I": 2 / N})])
    assert model.r0(period=1) == approx(2 * (20 * mean_excess(1.2) - 1), rel=1e-7)


def test_vectors_that_do_not_breed_in_winter():
    """They fall by over two decades. Their mean is again that at which log M comes back."""
    flows = [Production("M", "M", 0.08, forcing=lambda t: 1.0 * (t % 365 < 182))]
    flows += [Transition("I", "S", 0.01)]
    flows += [Death(0.03, of="M"), Death(1e-6, of="M", feedback=lambda n: n["M"])]
    model = Model(
        list("SIM"), [*flows, Infection("S", "I", {"I": 1e-6}, feedback=lambda n: n["M"])]
    )
    r0 = 100 * (0.08 * 182 / 365 - 0.03)
    assert model.r0(period=365, population={"S": 1}) == approx(r0, rel=1e-6)


@pytest.mark.parametrize("effort", [lambda S: 5 * max(0, S - 1.2), lambda S: float(S > 1.2)])
def test_a_harvest_above_a_threshold(effort):
    harvest = Death(1, of="S", feedback=lambda n: effort(n["S"]))
    flows = [*seasonal_supply("S"), harvest, Death(1, of="I"), Infection("S", "I", {"I": 2})]
    mean = settled_mean(lambda t, y: 10 * (wave(0.8)(t) - y) - y * effort(y[0]), [1], 4)
    assert Model(list("SI"), flows).r0(period=1) == approx(2 * mean, rel=1e-7)


def test_a_patch_in_which_the_hosts_die_out_leaves_the_others():
    flows = [Production("S", "S", 2), Death(1), Death(0.01, of="S", feedback=lambda n: n["S"])]
    flows += [Pulse("S", None, [0.6, 0.7, 0.6], every=1), Infection("S", "I", {"I": [1, 9, 2]})]
    r0 = Model(list("SI"), flows, groups=3).r0(period=1)
    assert r0 == approx(200 * (1 + math.log(0.4)), rel=1e-7)


@pytest.mark.parametrize(("share", "lasts"), [(0.5, True), (0.9, False)])
def test_vectors_with_crowded_larvae_under_spraying(share, lasts):
    """The larval stay is two stages of an ODE. Without vectors, R0 is 0."""
    flows = [Production("A", "L", 6), Transition("L", "A", stats.gamma(2, scale=1 / 8))]
    flows += [Death(1, of="L", feedback=lambda n: n["L"]), Death(3, of="A"), RECOVERY]
    flows += [Pulse("A", None, share, every=1), Pulse("L", None, share, every=1)]
    model = Model(list("SILA"), [*flows, Infection("S", "I", {"I": 2}, feedback=lambda n: n["A"])])

    def rates(t, y):
        crowding = 8 + y[1] + y[2]
        return [8 * y[2] - 3 * y[0], 6 * y[0] - crowding * y[1], 8 * y[1] - crowding * y[2]]

    r0 = 2 * settled_mean(rates, [1, 1, 1], 50, 1 - share) if lasts else 0
    assert model.r0(period=1, population={"S": 1}) == approx(r0, rel=1e-7)


def test_an_allee_effect_under_a_cull():
    """The cull raises the threshold, which a given population must exceed."""
    births = Production("S", "S", 5, feedback=lambda n: n["S"] / (1 + n["S"]))
    flows = [births, Death(1), Death(0.2, of="S", feedback=lambda n: n["S"])]
    flows += [Pulse("S", None, 0.7, every=1), Infection("S", "I", {"I": 1})]
    model = Model(list("SI"), flows)
    mean = settled_mean(lambda t, y: y * (5 * y / (1 + y) - 1 - 0.2 * y), [9], 30, 0.3)
    assert model.r0(period=1) == approx(mean, rel=1e-7)
    assert model.r0(period=1, population={"S": 2}) == approx(mean, rel=1e-7)
    with pytest.raises(ValueError, match="die out"):
        model.r0(period=1, population={"S": 0.3})


@pytest.mark.parametrize(("births", "share"), [(2.5, 0.9), (9, 0.9999)])
def test_immigrants_whose_births_only_a_cull_checks(births, share):
    def build(share):
        flows = [Inflow("S", 1), Production("S", "S", births), Death(1)]
        return Model(
            list("SI"), [*flows, Pulse("S", None, share, every=1), Infection("S", "I", {"I": 1})]
        )

    mean = settled_mean(lambda t, y: 1 + (births - 1) * y, [0], 30, 1 - share)
    assert build(share).r0(period=1) == approx(mean, rel=1e-7)
    with pytest.raises(ValueError, match="'S' grows without bound"):
        build(0.7).r0(period=1)


def test_two_lasting_populations_need_a_choice():
    """Predation as in the spruce budworm: a small population is held down, and a large one not."""
    flows = [Production("S", "S", 0.5, forcing=wave(0.2)), Infection("S", "I", {"I": 1})]
    flows += [Death(1, of="S", feedback=lambda n: n["S"] / 30 + n["S"] / (1 + n["S"] ** 2))]
    model = Model(list("SI"), [*flows, Death(1, of="I")])
    with pytest.raises(ValueError, match="several disease-free periodic solutions"):
        model.r0(period=1)

    def rates(t, y):
        return y * (0.5 * wave(0.2)(t) - y / 30 - y / (1 + y**2))

    for start in (0.5, 12):
        r0 = model.r0(period=1, population={"S": start})
        assert r0 == approx(settled_mean(rates, [start], 100), rel=1e-6)


def test_cases_that_come_from_outside_in_the_high_season_are_refused():
    spillover = Transition("S", "I", 1, feedback=lambda n: max(0, n["M"] - 1.2))
    flows = [Inflow("S", 1), Death(1, of=["S", "I"]), Infection("S", "I", {"I": 2}), spillover]
    with pytest.raises(ValueError, match="people enter 'I' even when nobody is infectious"):
        Model(list("SIM"), [*flows, *seasonal_supply()]).r0(period=1)


# Bursts, and refusals


@pytest.mark.parametrize(("T", "start"), [(1, 0.3), (365, 0), (1e-3, 0.9999)])
def test_a_burst_of_a_ten_thousandth_of_the_period(T, start):
    def burst(t):
        return 0.5 + 1e4 * ((t / T % 1 >= start) & (t / T % 1 < start + 1e-4))

    flows = [Infection("S", "I", {"I": 1 / T}, forcing=burst), Transition("I", "S", 1 / T)]
    assert Model(list("SI"), flows).r0(period=T, population={"S": 1}) == approx(1.5, rel=1e-8)


def test_a_burst_in_every_other_period_is_noticed():
    infection = Infection("S", "I", {"I": 1}, forcing=lambda t: 1 + 1e4 * (abs(t % 2 - 1.3) < 5e-5))
    with pytest.raises(ValueError, match="does not have the period 1"):
        Model(list("SI"), [infection, RECOVERY]).r0(period=1, population={"S": 1})


@pytest.mark.parametrize("count", [1200, 10**5, 10**8, 10**15])
def test_too_many_pulses_are_refused_before_they_are_listed(count):
    flows = [Inflow("S", 1), Death(1), Infection("S", "I", {"I": 3})]
    model = Model(list("SVI"), [*flows, Pulse("S", "V", 1 / count, every=1 / count)])
    for analysis in (model.r0, model.growth_rate):
        with pytest.raises(
            ValueError, match=rf"too many .* Pulse\('S', 'V'\) comes {count:,} times"
        ):
            analysis(period=1)


@pytest.mark.parametrize("source", ["S", "I", "Q"])
def test_the_refusal_of_a_kept_clock_names_the_pulse(source):
    flows = [Inflow("S", 1), Infection("S", "I", {"I": 9, "Q": 1}, forcing=wave(0.5))]
    flows += [Transition("I", "Q", 3, keep_age=True), Transition("S", "V", 1, keep_age=True)]
    flows += [Death(stats.gamma(2)), Pulse(source, None, 0.3, every=1)]
    with pytest.raises(ValueError, match=rf"^Pulse\('{source}', None\) makes") as refusal:
        Model(list("SVIQ"), flows).r0(period=1)
    assert "Transition" not in str(refusal.value)
