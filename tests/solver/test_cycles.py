"""Periodic orbits and their multipliers, against shooting on ODEs, delay equations and formulas."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cycle_reference import chain, extremes, follow, forced_orbit, free_orbit
from pytest import approx
from scipy import optimize, stats
from scipy.integrate import quad, solve_ivp

import agemodels as am
from agemodels import Death, Fixed, Infection, Inflow, Model, Production, Pulse, Transition

MU = 1 / (50 * 365)
MEASLES_START = {"S": 1 / 17, "I": 1e-4}


def season(amplitude):
    return lambda t: 1 + amplitude * np.cos(2 * np.pi * t)


def measles(amplitude=0.1, forcing=None):
    """The values of Keeling and Rohani (2008), program 5.1."""
    forcing = forcing or (lambda t: 1 + amplitude * np.sin(2 * np.pi * t / 365))
    infection = Infection("S", "I", by={"I": 17 / 13}, forcing=forcing)
    return Model(["S", "I"], [Inflow("S", MU), Death(MU), infection, Death(1 / 13, of="I")])


def measles_rates(forcing):
    def rates(t, y):
        cases = 17 / 13 * forcing(t) * y[0] * y[1]
        return [MU - MU * y[0] - cases, cases - (MU + 1 / 13) * y[1]]

    return rates


@cache
def measles_run():
    return measles().simulate(MEASLES_START, 60 * 365)


def delayed_births(rate, feedback, delay, death):
    births = Production("N", "J", rate, feedback=lambda n: feedback(n["N"]))
    return Model(["J", "N"], [births, Transition("J", "N", Fixed(delay)), Death(death, of="N")])


def sirs(immunity):
    infection = Infection("S", "I", by={"I": 3})
    return Model(list("SIR"), [infection, Transition("I", "R", 1), Transition("R", "S", immunity)])


@cache
def sirs_cycle():
    model = sirs(Fixed(10))
    return model.cycle(model.simulate({"S": 0.99, "I": 0.01}, 60))


def first(cycle, names):
    return np.ravel([cycle.run[name][0] for name in names])


def span(cycle, name):
    return cycle.run[name].min(), cycle.run[name].max()


# Forced models. The numbers for measles come from Newton shooting with variational equations.


def test_measles_has_a_stable_cycle_of_two_years():
    cycle = measles().cycle(measles_run(), period=730)
    assert (cycle.period, cycle.run.t[0], cycle.run.t[-1]) == (730, 0, 730)
    years = cycle.run.t.searchsorted([0, 365, 730])
    S, I = (0.054046574863374, 0.065136577376499), (2.1321497264554e-4, 3.1269495462109e-4)
    assert cycle.run["S"][years] == approx([*S, S[0]], rel=1e-8)
    assert cycle.run["I"][years] == approx([*I, I[0]], rel=1e-8)
    leading = 0.4133455493573771 + 0.5771543586469381j
    assert cycle.multipliers(5) == approx([leading, leading.conjugate()], abs=1e-7)
    assert cycle.stable


@pytest.mark.parametrize(
    ("amplitude", "years"), [(0.1, 2), (0.1, 60), (0.1, 60.4), (0.1, 61), (0.2, 18)]
)
def test_the_unstable_annual_cycle_is_found_from_the_biennial_one(amplitude, years):
    model = measles(amplitude)
    cycle = model.cycle(model.simulate(MEASLES_START, 365 * years), period=365)
    rates = measles_rates(lambda t: 1 + amplitude * np.sin(2 * np.pi * t / 365))
    exact = forced_orbit(rates, [0.059, 6e-4], (365 * years, 365 * years + 365))
    assert first(cycle, "SI") == approx(exact.start, rel=1e-7)
    assert cycle.multipliers(2) == approx(exact.multipliers, abs=1e-7)
    assert not cycle.stable


@pytest.mark.parametrize("own_run", [True, False])
def test_the_amplitude_at_which_the_period_doubles(own_run):
    def margin(amplitude):
        model = measles(amplitude)
        run = model.simulate(MEASLES_START, 60 * 365) if own_run else measles_run()
        return model.cycle(run, period=365).multipliers(1)[0].real + 1

    assert optimize.brentq(margin, 0.04, 0.08, xtol=1e-9) == approx(0.05454971775924, abs=1e-8)


def test_a_forced_period_is_kept_as_given_even_if_the_orbit_repeats_sooner():
    once, twice = (measles().cycle(measles_run(), period=period) for period in (730, 1460))
    assert twice.period == 1460
    assert twice.multipliers(2) == approx(once.multipliers(2) ** 2, abs=1e-7)


def test_term_time_forcing():
    edges = [0, 7, 100, 116, 200, 252, 300, 308, 356, 365]
    terms = am.Piecewise(edges, [0.9, 1.03] * 4 + [0.9])
    model = measles(forcing=lambda t: terms(t % 365))
    cycle = model.cycle(model.simulate(MEASLES_START, 20 * 365), period=365)

    def level(t):
        return 0.9 if np.searchsorted(edges, t, side="right") % 2 else 1.03

    # Each piece ends just short of its jump.
    times = np.union1d(edges, np.array(edges[1:]) - 1e-9)
    exact = forced_orbit(measles_rates(level), [0.059, 6e-4], times)
    assert first(cycle, "SI") == approx(exact.start, rel=1e-7)
    assert cycle.multipliers(2) == approx(exact.multipliers, abs=1e-7)


def test_births_that_balance_deaths_close_a_population():
    infection = Infection("S", "I", by={"I": 30}, among=list("SIR"), forcing=season(0.1))
    births = [Production(name, "S", 0.1) for name in "SIR"]
    model = Model(list("SIR"), [*births, Death(0.1), infection, Transition("I", "R", 10)])
    cycle = model.cycle(model.simulate({"S": 4e5, "I": 1e4, "R": 5.9e5}, 10), period=1)

    def rates(t, y):
        cases = 30 * season(0.1)(t) * y[0] * y[1]
        return [0.1 - 0.1 * y[0] - cases, cases - 10.1 * y[1]]

    exact = forced_orbit(rates, [0.336, 0.007], (0, 1))
    assert first(cycle, "SIR") == approx(1e6 * np.append(exact.start, 1 - sum(exact.start)), 1e-8)
    assert cycle.multipliers(3) == approx(exact.multipliers, abs=1e-7)


def test_a_losing_strain_is_left_out_of_the_orbit_but_has_its_multiplier():
    strains = [
        Infection("S", "A", by={"A": 30}, forcing=season(0.1)),
        Infection("S", "B", {"B": 29}),
    ]
    model = Model(list("SAB"), [Inflow("S", 0.1), Death(0.1), *strains, Death(10, of=["A", "B"])])
    cycle = model.cycle(model.simulate({"S": 0.3, "A": 0.01, "B": 0.01}, 20), period=1)

    def rates(t, y):
        a, b = 30 * season(0.1)(t) * y[0] * y[1], 29 * y[0] * y[2]
        return [0.1 - 0.1 * y[0] - a - b, a - 10.1 * y[1], b - 10.1 * y[2]]

    exact = forced_orbit(rates, [0.336, 0.007, 0], (0, 1))
    assert first(cycle, "SAB") == approx(exact.start, rel=1e-8)
    assert cycle.multipliers(3) == approx(exact.multipliers, abs=1e-7)


def test_groups_that_travel_keep_their_stage_of_infection():
    beta, travel = np.array([9.0, 4.0]), np.array([[0, 0.2], [0.5, 0]])
    flows = [
        Inflow("S", [0.5, 1]),
        Death(0.5),
        Infection("S", "I", {"I": beta}, forcing=season(0.2)),
    ]
    flows += [Transition("I", None, stats.gamma(2, scale=0.2)), am.Move(travel)]
    model = Model(["S", "I"], flows, groups=2)
    cycle = model.cycle(model.simulate({"S": 0.5, "I": 0.1}, 4), period=1)
    moves = travel - np.diag(travel.sum(axis=0)) - 0.5 * np.eye(2)

    def rates(t, y):
        S, early, late = y.reshape(3, 2, -1)
        cases = season(0.2)(t) * beta[:, None] * S * (early + late)
        slopes = [[[0.5], [1]] - cases, cases - 5 * early, 5 * (early - late)]
        return (slopes + moves @ np.array([S, early, late])).reshape(y.shape)

    exact = forced_orbit(rates, follow(rates, np.full(6, 0.2), (0, 10), 1e-4), (0, 1))
    S, early, late = exact.start.reshape(3, 2)
    assert first(cycle, "SI") == approx([*S, *(early + late)], rel=1e-7)
    assert cycle.multipliers(2) == approx(exact.multipliers[:2], abs=1e-6)


def test_isolation_on_the_clock_of_infection():
    illness = stats.gamma(2, scale=0.1)
    flows = [Infection("S", "I", by={"I": 20, "Q": 5}, forcing=season(0.3))]
    flows += [Transition("I", "Q", 3, keep_age=True), Transition("R", "S", 0.5)]
    model = Model(
        list("SIQR"), [*flows, Transition("I", "R", illness), Transition("Q", "R", illness)]
    )
    cycle = model.cycle(model.simulate({"S": 0.9, "I": 0.1}, 4), period=1)

    def rates(t, y):
        S, I, Q = y[0], y[1:3], y[3:]
        cases = season(0.3)(t) * S * (20 * sum(I) + 5 * sum(Q))
        isolated = np.array(chain(0, Q, 10)) + 3 * I
        return [0.5 * (1 - sum(y)) - cases, *chain(cases, I, 10, loss=3), *isolated]

    exact = forced_orbit(rates, follow(rates, np.full(5, 0.1), (0, 10), 1e-4), (0, 1))
    assert first(cycle, "SIQ") == approx(np.add.reduceat(exact.start, [0, 1, 3]), rel=1e-7)
    assert cycle.multipliers(2) == approx(exact.multipliers[:2], abs=1e-6)


def test_a_fading_vaccine():
    """The moments of V against exp(-ka) form an ODE chain, whose end is soon negligible."""
    forced = {"by": {"I": 8}, "forcing": season(0.3)}
    flows = [Inflow("S", 1), Death(1), Transition("S", "V", 2), Death(1, of="I")]
    flows += [Infection("V", "I", susceptibility=lambda a: 1 - np.exp(-a), **forced)]
    model = Model(list("SVI"), [*flows, Infection("S", "I", **forced)])
    cycle = model.cycle(model.simulate({"S": 0.9, "I": 0.1}, 5), period=1)

    def rates(t, y):
        S, I, moments = y[0], y[1], y[2:]
        force, later = 8 * season(0.3)(t) * I, [*moments[1:], moments[-1]]
        exposed = [force * (x - after) for x, after in zip(moments, later, strict=True)]
        ageing = [2 * S - (1 + k) * x - exposed[k] for k, x in enumerate(moments)]
        return [1 - (3 + force) * S, force * S + exposed[0] - 2 * I, *ageing]

    exact = forced_orbit(rates, follow(rates, np.full(22, 0.1), (0, 10), 1e-4), (0, 1))
    assert first(cycle, "SIV") == approx(exact.start[:3], rel=1e-7)
    assert cycle.multipliers(1) == approx(exact.multipliers[:1], abs=1e-6)


def test_a_saturation_of_the_density():
    """No ODE is equivalent to this, so a long run is the witness."""
    infection = Infection(
        "S", "I", {"I": 12}, saturation=lambda u: u / (1 + u), forcing=season(0.3)
    )
    flows = [Inflow("S", 1), Death(1, of="S"), infection, Transition("I", None, 5)]
    model = Model(["S", "I"], flows)
    run = model.simulate({"S": 0.9, "I": lambda a: np.exp(-5 * a)}, np.arange(31.0), rtol=1e-10)
    cycle = model.cycle(run, period=1)
    assert first(cycle, "SI") == approx([run["S"][-1], run["I"][-1]], rel=1e-8)
    # The run's last disturbance obeys the recurrence whose roots are the leading multipliers.
    gaps, (a, b) = (run["S"] - run["S"][-1])[5:8], cycle.multipliers(2)
    assert gaps[2] == approx(((a + b) * gaps[1] - a * b * gaps[0]).real, rel=0.01)


def test_densities_on_the_orbit_where_age_does_not_matter():
    inflow = season(0.5)
    model = Model(["S"], [Inflow("S", 1, forcing=inflow), Death(0.3)])
    cycle = model.cycle(model.simulate({}, 2.25), period=1)
    ages = np.array([0.1, 0.9, 1.6, 7.3, 40.2])
    exact = inflow(2.25 + cycle.run.t[:, None] - ages) * np.exp(-0.3 * ages)
    assert cycle.run.density("S", ages) == approx(exact, rel=1e-6)
    assert cycle.multipliers() == approx([np.exp(-0.3)], abs=1e-8)


def test_multipliers_that_the_longest_stays_hide_give_a_warning():
    stay = stats.gamma(3, scale=0.4)
    model = Model(["S"], [Inflow("S", 1, forcing=season(0.5)), Death(stay)])
    cycle = model.cycle(model.simulate({}, 3), period=1)
    size = quad(lambda a: season(0.5)(-a) * stay.sf(a), 0, 20, limit=200)[0]
    assert cycle.run["S"][0] == approx(size, rel=1e-8)
    with pytest.warns(am.AccuracyWarning, match="cannot be located"):
        assert cycle.multipliers(1).size == 0
    assert cycle.stable


# Pulses


def campaigns(beta):
    flows = [Inflow("S", 0.02), Death(0.02), Infection("S", "I", by={"I": beta}), Death(10, of="I")]
    flows += [Transition("V", "S", stats.gamma(3)), Pulse("S", "V", 0.4, every=1)]
    return Model(list("SIV"), flows)


@pytest.mark.parametrize(
    ("beta", "cases", "guess", "count", "stable"),
    [
        (15, 0.01, [0.5, 0, 0.1, 0.1, 0.1], 1, True),
        (30, 0, [0.5, 0, 0.1, 0.1, 0.1], 2, False),
        (100, 0.002, [0.124, 0.002, 0.03, 0.04, 0.05], 2, True),
    ],
    ids=["dying out", "open to invasion", "endemic"],
)
def test_pulse_vaccination_with_waning(beta, cases, guess, count, stable):
    model = campaigns(beta)
    cycle = model.cycle(model.simulate({"S": 0.15, "V": 0.1, "I": cases}, 30))

    def rates(t, y):
        S, I, V = y[0], y[1], y[2:]
        return [0.02 * (1 - S) - beta * S * I + V[2], (beta * S - 10.02) * I, *chain(0, V, 1, 0.02)]

    pulse = np.eye(5)
    pulse[[0, 2], 0] = 0.6, 0.4
    exact = forced_orbit(rates, guess, (0, 1), pulse)
    assert cycle.period == 1
    assert first(cycle, "SIV") == approx(np.add.reduceat(exact.start, [0, 1, 2]), rel=1e-7)
    assert cycle.run["S"].min() == approx(0.6 * exact.start[0], rel=1e-7)
    assert cycle.multipliers(count) == approx(exact.multipliers[:count], rel=1e-6)
    assert cycle.stable == stable


def test_stays_of_many_periods():
    """Whatever the pulses do, the total returns to 1 at the rate of death."""
    flows = [Inflow("S", 0.02), Death(0.02), Transition("V", "S", stats.gamma(3, scale=2))]
    model = Model(["S", "V"], [*flows, Pulse("S", "V", 0.1, every=1)])
    cycle = model.cycle(model.simulate({"S": 0.9}, 100))
    assert cycle.run["S"] + cycle.run["V"] == approx(1, abs=1e-8)
    assert cycle.multipliers(1) == approx([np.exp(-0.02)], abs=1e-7)


def test_stays_of_too_many_periods_are_refused():
    model = Model(["S"], [Inflow("S", 1, forcing=season(0.5)), Death(Fixed(1500))])
    with pytest.raises(ValueError, match="stay in 'S' for over 1000 periods"):
        model.cycle(model.simulate({"S": am.Piecewise([0, 1400], [1])}, 2), period=1)


def test_pulses_into_a_fixed_stay():
    """Each pulse takes x = 0.3 (100 - the last x - the one before)."""
    model = Model(["S", "V"], [Transition("V", "S", Fixed(2.5)), Pulse("S", "V", 0.3, every=1)])
    cycle = model.cycle(model.simulate({"S": 100}, 10.2))
    assert span(cycle, "V") == approx(np.array([2, 3]) * 30 / 1.6, rel=1e-9)
    assert cycle.multipliers(2) == approx(np.roots([1, 0.3, 0.3]), abs=1e-7)


@pytest.mark.parametrize(("first_every", "second_every", "unit"), [(2, 3, 1), (4, 6, 0.1)])
def test_pulses_at_two_intervals_have_their_common_period(first_every, second_every, unit):
    """In a period S is thinned five times, and its shortfall from 1 decays at a steady rate."""
    pulses = [Pulse("S", "V", 0.3, every=first_every * unit)]
    pulses += [Pulse("S", "V", 0.5, every=second_every * unit)]
    period = 3 * first_every * unit
    model = Model(["S", "V"], [Transition("V", "S", 1 / period), *pulses])
    cycle = model.cycle(model.simulate({"S": 1}, 10.1 * period))
    assert cycle.period == approx(period, rel=1e-12)
    assert cycle.multipliers(1) == approx([0.7**3 * 0.5**2 / np.e], abs=1e-7)


def test_pulses_without_a_common_period_are_refused():
    model = Model(["S"], [Inflow("S", 1), *(Pulse("S", None, 0.5, every=t) for t in (1, 2**0.5))])
    with pytest.raises(ValueError, match="no common period"):
        model.cycle(model.simulate({"S": 1}, 5))


# Unforced models


@pytest.mark.parametrize(
    ("uptake", "size", "period", "multiplier"), [(1, 1, 80.29, 0.553), (0, 1e-9, None, None)]
)
def test_a_trough_many_decades_deep(uptake, size, period, multiplier):
    """Bacteria and their phages. The reference follows the logarithms of the sizes."""
    capacity, contact, decay = 1.955e9 * size, 1e-10 / size, 0.1
    flows = [Production("M", "M", 1), Death(decay), Infection("M", "I", by={"P": contact})]
    flows += [Death(1, of="M", feedback=lambda n: (n["M"] + n["I"]) / capacity)]
    flows += [Transition("I", None, 2), Production("I", "P", 100)]
    model = Model(list("MIP"), flows + [Infection("P", None, by={"M": contact})] * uptake)
    run = model.simulate({"M": 3e7 * size, "I": 9e6 * size, "P": 9e9 * size}, 1000)
    cycle = model.cycle(run)

    def rates(t, logs):
        M, I, P = np.exp(logs)
        hosts = 1 - decay - (M + I) / capacity - contact * P
        return [hosts, contact * M * P / I - 2 - decay, 100 * I / P - decay - uptake * contact * M]

    exact = free_orbit(rates, np.log(first(cycle, "MIP")), cycle.period)
    assert cycle.period == approx(exact.period, rel=1e-8)
    assert cycle.multipliers(1) == approx(exact.multipliers[1:2], abs=1e-6)
    assert span(cycle, "M")[0] == approx(np.exp(extremes(rates, exact, 0)[0]), rel=1e-3, abs=0)
    assert span(cycle, "M")[0] < 1e-18 * span(cycle, "M")[1]
    if period:
        assert (cycle.period, cycle.multipliers(1)[0]) == approx((period, multiplier), rel=1e-3)


def test_blowflies():
    """The reference solves the delay equation by the method of steps."""
    model = delayed_births(10, lambda N: np.exp(-N / 300), 12, 0.25)
    cycle = model.cycle(model.simulate({"N": 100}, 150))
    assert cycle.period == approx(30.84174907373324, rel=1e-8)
    assert span(cycle, "N") == approx((114.62706497172773, 3654.0111501084493), rel=1e-8)
    assert cycle.stable


def test_a_fixed_immunity_against_its_delay_equation():
    def rates(t, y, past):
        return [past(t - 10)[1] - 3 * y[0] * y[1], (3 * y[0] - 1) * y[1]]

    def peak(t, y, past):
        return 3 * y[0] - 1

    peak.direction, state, past, peaks = -1, [0.99, 0.01], lambda t: [0, 0], []
    for t in range(0, 220, 10):
        options = {"rtol": 1e-12, "atol": 1e-15, "events": peak, "dense_output": True}
        step = solve_ivp(rates, (t, t + 10), state, "DOP853", args=(past,), **options)
        state, past = step.y[:, -1], step.sol
        peaks += zip(step.t_events[0], step.y_events[0], strict=True)
    periods = np.diff([t for t, _ in peaks])
    changes, cycle = np.diff(periods), sirs_cycle()
    assert cycle.period == approx(periods[-1], rel=1e-8)
    assert cycle.run["I"].max() == approx(peaks[-1][1][1], rel=1e-7)
    assert cycle.multipliers(1) == approx([changes[6] / changes[5]], abs=1e-4)
    assert sum(cycle.run[name] for name in "SIR") == approx(1, abs=1e-9)


@pytest.mark.parametrize("guess", [14, 28, 46])
def test_a_guess_at_a_multiple_of_the_period_gives_the_true_one(guess):
    model = sirs(Fixed(10))
    cycle = model.cycle(model.simulate({"S": 0.6, "I": 0.01, "R": 0.39}, 200), period=guess)
    assert cycle.period == approx(sirs_cycle().period, rel=1e-9)


def test_a_gamma_immunity_from_the_cycle_of_another_model():
    cycle = sirs(stats.gamma(30, scale=1 / 3)).cycle(sirs_cycle().run)

    def rates(t, y):
        return [(3 * (1 - sum(y)) - 1) * y[0], *chain(y[0], y[1:], 3)]

    exact = free_orbit(rates, follow(rates, 0.01 * np.eye(31)[0], (0, 150), 1e-6), 14.9)
    assert cycle.period == approx(exact.period, rel=1e-8)
    assert span(cycle, "I") == approx(extremes(rates, exact, 0), rel=1e-7)
    assert cycle.multipliers(3) == approx(exact.multipliers[1:4], abs=1e-6)


def treatment():
    """After Zhang and Liu (2008). An unstable cycle surrounds the stable endemic state."""
    infection = Infection("S", "I", by={"I": 0.01}, incidence=lambda S, J: S * J / (1 + J))
    cure = Transition("I", None, 2, feedback=lambda n: 1 / (1 + n["I"] / 2))
    return Model(["S", "I"], [Inflow("S", 16), Death(0.1), Death(0.32, of="I"), infection, cure])


def test_an_unstable_cycle_of_an_unforced_model():
    def rates(t, y):
        cases = y[0] * y[1] / (100 + y[1])
        return [16 - 0.1 * y[0] - cases, cases - 0.42 * y[1] - 4 * y[1] / (2 + y[1])]

    start = [treatment().endemic()[-1]["S"], 12]
    cycle = treatment().cycle(treatment().simulate(dict(zip("SI", start, strict=True)), 100))
    exact = free_orbit(rates, start, 39.6)
    assert cycle.period == approx(exact.period, rel=1e-8)
    assert span(cycle, "I") == approx(extremes(rates, exact, 1), rel=1e-7)
    assert cycle.multipliers(2) == approx(exact.multipliers[:1], abs=1e-6)
    assert not cycle.stable


def test_a_neutral_cycle_is_not_stable():
    flows = [Production("X", "X", 1), Infection("X", "Y", by={"Y": 1}), Death(1, of="Y")]
    model = Model(["X", "Y"], flows)
    cycle = model.cycle(model.simulate({"X": 2, "Y": 1}, 50, rtol=1e-9))
    # Every level of this function is an orbit, and the run's is 3 - log 2.
    level = sum(cycle.run[name] - np.log(cycle.run[name]) for name in "XY")
    assert level == approx(level[0], abs=1e-8)
    assert level[0] == approx(3 - np.log(2), abs=0.01)
    assert cycle.multipliers(1) == approx([1], abs=1e-6)
    assert not cycle.stable


# Runs that are near no cycle, and mistakes


def mackey_glass(delay):
    return delayed_births(0.2, lambda N: 1 / (1 + N**10), delay, 0.1)


def test_a_doubled_period_is_not_halved():
    run = mackey_glass(15).simulate({"N": 0.9}, np.arange(0, 1200, 0.05))
    cycle = mackey_glass(15).cycle(run)
    assert span(cycle, "N") == approx((run["N"][-4000:].min(), run["N"][-4000:].max()), rel=1e-4)
    assert 80 < cycle.period < 100


GROWTH = Model(["S"], [Production("S", "S", 1, forcing=season(0.5)), Death(0.9)])
COUNTED = Model(["S", "R"], [Inflow("S", 1, forcing=season(0.5)), Transition("S", "R", 1)])


@pytest.mark.filterwarnings("ignore:rtol=.*out of reach")
@pytest.mark.parametrize(
    ("model", "start", "end", "period", "reason"),
    [
        (sirs(0.1), {"S": 0.99, "I": 0.01}, 400, None, "has settled to an equilibrium"),
        (sirs(stats.gamma(6, scale=1.7)), {"S": 0.99, "I": 0.01}, 90, None, "an equilibrium"),
        (sirs(Fixed(10)), {"S": 0.99, "I": 0.01}, 8, None, "too short"),
        (sirs(Fixed(10)), {"S": 0.99, "I": 0.01}, [0], None, "ends at time 0"),
        (mackey_glass(17), {"N": 0.9}, 2000, None, "chaotic"),
        (measles(0.35), MEASLES_START, 100 * 365, 365, "chaotic"),
        (measles(), {"S": 0.01}, 365, 365, "only to an equilibrium"),
        (GROWTH, {"S": 1}, 10, 1, "no orbit with a period of 1 "),
        (COUNTED, {}, 50, 1, "nobody leaves 'R'"),
    ],
)
def test_a_run_that_is_near_no_cycle_says_so(model, start, end, period, reason):
    run = model.simulate(start, end)
    with pytest.raises(ValueError, match=f"the run is near no cycle: .*{reason}"):
        model.cycle(run, period=period)


def test_mistakes():
    model, run = measles(), measles_run()
    with pytest.raises(ValueError, match=r"Infection\('S', 'I'\) is forced, so pass period="):
        model.cycle(run)
    with pytest.raises(ValueError, match="does not have the period 500"):
        model.cycle(run, period=500)
    with pytest.raises(TypeError, match=r"result of model\.simulate"):
        model.cycle(run.final, period=365)
    with pytest.raises(ValueError, match="other compartments"):
        sirs(1).cycle(run)
    with pytest.raises(ValueError, match="whole number"):
        sirs_cycle().multipliers(0)
    once = Model(["S", "I"], [Pulse("S", "I", 0.5, at=[1, 2])])
    with pytest.raises(ValueError, match="has no period"):
        once.cycle(once.simulate({"S": 1}, 3))


def test_a_cycle_can_be_plotted_pickled_and_carried_on():
    cycle = pickle.loads(pickle.dumps(sirs_cycle()))
    ax = cycle.plot(["I", "R"])
    assert [line.get_label() for line in ax.lines] == ["I", "R"]
    assert ax.lines[0].get_ydata() == approx(cycle.run["I"])
    assert ax.get_xlim() == (0, cycle.period)
    plt.close(ax.figure)
    later = sirs(Fixed(10)).simulate(cycle.run.final, cycle.run.t, rtol=1e-8)
    assert later["I"] == approx(cycle.run["I"], rel=1e-6)
