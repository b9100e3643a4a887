"""Where two features meet, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_models import Draw, Writing
from scipy import integrate, stats

import agemodels as am
from agemodels import Death, Fixed, Infection, Inflow, Model, Move, Piecewise, Transition

BIRTHS = [Inflow("S", 20), Death(0.02), Transition("I", None, 0.1)]


@pytest.mark.parametrize(
    "contagion",
    [
        Infection("S", "I", by={"I": 5e-4}, incidence=lambda S, J: S * J / (1 + 100 * J)),
        Infection("S", "I", by={"I": 5e-4}, saturation=lambda u: u / (1 + u)),
        Transition(
            "S", "I", 5e-4, feedback=lambda n: n["I"] / (1 + 0.05 * n["I"]), new_generation=True
        ),
    ],
)
def test_a_case_at_an_endemic_equilibrium_replaces_itself(contagion):
    model = Model(["S", "I"], [*BIRTHS, contagion])
    (state,) = model.endemic()
    assert model.r0() == pytest.approx(0.5 / 0.12, 1e-9)
    assert model.r0(at=state) == pytest.approx(1, 1e-9)
    assert model.growth_rate(at=state) == pytest.approx(0, abs=1e-10)


def test_a_held_population_transmits_as_its_cases_do():
    saturating = Infection("S", "I", by={"I": 5e-4}, incidence=lambda S, J: S * J / (1 + 100 * J))
    found = Model(["S", "I"], [*BIRTHS, saturating]).r0(at={"S": 800, "I": 60})
    assert found == pytest.approx(5e-4 * 800 / 4 / 0.12, 1e-12)


def quarantine(reads, *others, groups=None):
    flows = [
        Infection("S", "I", by={"I": 0.5, "Q": 0.1}),
        Transition("I", "S", 1),
        Transition("Q", "S", 1),
        Transition("I", "Q", 1, feedback=lambda n: n[reads] / (1 + n[reads])),
    ]
    return Model(list("SIQR"), [*flows, *others], groups)


def test_a_state_that_a_feedback_reads_is_not_infected():
    assert quarantine("S").growth_rate(population={"S": 1}) == pytest.approx(-1 + 0.05**0.5, 1e-10)
    patches = quarantine("S", Move([[0, 1], [1, 0]]), groups=2)
    assert patches.r0(population={"S": 1}) == pytest.approx(0.55 / 1.5, 1e-10)
    # The recovered leave slowly, but that is no decline of the infection.
    recovered = quarantine("R", Transition("I", "R", 1), Transition("R", "S", 0.01))
    assert recovered.growth_rate(population={"S": 1}) == pytest.approx(-1, 1e-10)


def test_closed_hosts_may_drive_an_infection_themselves():
    flows = [
        Infection("S", "I", {"I": 3}),
        Transition("I", "R", 1),
        Transition("R", "S", 1),
        Infection("R", "I", {"S": 0.2}),
    ]
    opened = Model(list("SIR"), [*flows, Inflow("S", 1e-9), Death(1e-9)])
    assert Model(list("SIR"), flows).r0(population={"S": 1}) == pytest.approx(opened.r0(), 1e-7)


def test_contagion_by_a_feedback_is_followed_through_a_trough():
    def run(contagion):
        flows = [Inflow("S", 0.002), Death(0.002), Transition("I", None, 1), contagion]
        return Model(["S", "I"], flows).simulate({"S": 1, "I": 1e-3}, 1000)["S"]

    marked = Transition("S", "I", 3, feedback=lambda n: n["I"], new_generation=True)
    assert_allclose(run(marked), run(Infection("S", "I", by={"I": 3})), atol=1e-6)


@pytest.mark.parametrize("keep_age", [True, False])
@pytest.mark.parametrize(
    ("ages", "susceptible"), [([5, 6], 1.0), ([0.2, 0.7], 0.4), ([0.5, 2.5], 0.85)]
)
def test_a_given_population_keeps_its_ages(keep_age, ages, susceptible):
    if keep_age:
        vaccination = Transition("S", {"V": 0.6, "S": 0.4}, Fixed(1), keep_age=True)
    else:  # The same share, for those younger than 0.8.
        vaccination = Transition("S", "V", Piecewise([0.8, 1], [-5 * np.log(0.4)]))
        if ages[0] < 1 < ages[1]:
            susceptible = (0.3 * 0.4 + 0.6 / (-5 * np.log(0.4)) + 1.5) / 2
    flows = [
        vaccination,
        Infection("S", "I", by={"I": 3}, keep_age=keep_age),
        Transition("I", "S", 1, keep_age=keep_age),
    ]
    model, people = Model(list("SVI"), flows), {"S": Piecewise(ages, [1 / np.ptp(ages)])}
    assert model.r0(population=people) == pytest.approx(3 * susceptible, 1e-9)
    settled = model.disease_free(population=people)
    assert model.disease_free(population=settled)["S"] == pytest.approx(susceptible, 1e-9)
    if keep_age:
        (state,) = model.endemic(population=people)
        assert [state["S"], state["V"]] == pytest.approx([1 / 3, 1 - susceptible], abs=1e-9)


def test_those_too_old_to_leave_stay_though_all_entrants_do():
    flows = [Transition("S", "V", Fixed(1), keep_age=True), Transition("V", "R", Fixed(2))]
    state = Model(list("SVR"), flows).disease_free(population={"S": Piecewise([0, 4], [1])})
    assert [state[name] for name in "SVR"] == pytest.approx([3, 0, 1], abs=1e-9)


@pytest.mark.parametrize("back", [0, 1, 1e4])
@pytest.mark.parametrize("life", [stats.lomax(1.2), stats.lognorm(3), stats.fisk(1.5)])
def test_a_heavy_tail_on_a_kept_clock(life, back):
    flows = [
        Infection("S", "I", by={"I": 1, "Q": 1}),
        Death(life, of=["I", "Q"]),
        Transition("I", "Q", 1, keep_age=True),
        Transition("Q", "I", back, keep_age=True),
    ]
    assert Model(list("SIQ"), flows).r0(at={"S": 1}) == pytest.approx(life.mean(), 1e-9)


@pytest.mark.parametrize("life", [stats.lomax(1.5, scale=10), stats.lognorm(2)])
def test_cases_keep_their_age_among_hosts_with_a_heavy_tail(life):
    """A stay of rate 2 from any age lasts ∫ e^(−2s) π(a + s) ds / π(a)."""
    flows = [
        Inflow("S", 1),
        Death(life),
        Infection("S", "I", by={"I": 0.3}, keep_age=True),
        Transition("I", "R", 2, keep_age=True),
    ]
    lost = integrate.quad(lambda a: life.sf(a) * np.exp(-2 * a), 0, np.inf, epsabs=1e-13)[0]
    assert Model(list("SIR"), flows).r0() == pytest.approx(0.3 * (life.mean() - lost) / 2, 1e-9)


def test_travel_leaves_the_growth_rate_under_a_heavy_tail_as_it_is():
    life = stats.lomax(1.2)
    infection = Infection("S", "I", by={"I": 1}, contact=np.full((2, 2), 0.5))
    model = Model(["S", "I"], [infection, Death(life, of="I"), Move([[0, 1], [1, 0]])], groups=2)
    z = model.growth_rate(at={"S": 1})
    offspring = integrate.quad(lambda a: life.sf(a) * np.exp(-z * a), 0, np.inf, epsabs=1e-13)[0]
    assert offspring == pytest.approx(1, 1e-9)


def test_a_tail_without_a_mean_is_still_infinite():
    flows = [
        Infection("S", "I", by={"Q": 1}),
        Death(stats.lomax(0.9), of=["I", "Q"]),
        Transition("I", "Q", 1, keep_age=True),
    ]
    with pytest.raises(ValueError, match="R0 is infinite"):
        Model(list("SIQ"), flows).r0(at={"S": 1})


@pytest.mark.parametrize("immunity", [1, 10, 15])
def test_the_root_of_a_conservation_law_is_exactly_0(immunity):
    flows = [
        Infection("S", "I", by={"I": 0.6}),
        Transition("I", "R", 0.2),
        Transition("R", "S", Fixed(immunity)),
    ]
    (state,) = Model(list("SIR"), flows).endemic(population={"S": 1})
    assert state.stable and state.eigenvalues(1)[0] == 0


def test_travel_between_too_many_groups_is_refused():
    model = am.Model(list("SIR"), [Move(1 - np.eye(2000)), Infection("S", "I", {"I": 1})], 2000)
    with pytest.raises(ValueError, match="GiB"):
        model.r0(at={"S": 1})


def test_those_who_only_talk_cases_out_of_it_do_not_set_the_growth_rate():
    flows = [
        am.Inflow("S", 0.1),
        am.Death(0.1),
        am.Infection("S", "I", {"I": 0.5}),
        am.Transition("I", "R", 1),
        am.Infection("I", "S", {"R": 0.3}),
    ]
    assert am.Model(["S", "I", "R"], flows).growth_rate() == pytest.approx(0.5 - 1.1, rel=1e-9)


def test_a_group_whose_hosts_are_extinct_leaves_the_other_to_itself():
    flows = [am.Production("S", "S", 2), Death(1), Death(1, feedback=lambda n: n["S"] + n["I"])]
    flows += [Infection("S", "I", {"I": 10}, contact=[[1, 0.5], [0.5, 1]]), Transition("I", "S", 1)]
    model = Model(["S", "I"], flows, groups=2)
    assert model.r0(at={"S": [1, 0], "I": [1e-9, 0]}) == pytest.approx(10 / 3, 1e-8)
    states = model.endemic()
    assert sum(0 in state["S"] for state in states) == 2
    assert [model.r0(at=state) for state in states] == pytest.approx([1] * len(states), 1e-8)


def test_contagion_with_an_infinite_slope_counts_per_case_where_there_are_cases():
    contagion = Transition("S", "I", 1, feedback=lambda n: np.sqrt(n["I"]), new_generation=True)
    model = Model(["S", "I"], [Inflow("S", 2), Death(1), contagion])
    assert model.r0(at={"S": 3, "I": 4}) == pytest.approx(3 / 2, 1e-9)
    assert model.r0(at=model.endemic()[0]) == pytest.approx(1, 1e-9)
    with pytest.raises(ValueError, match="infinite slope"):
        model.r0(at={"S": 3})


def test_hosts_who_breed_are_healthy_even_where_an_infection_leads():
    """Without cases S + V = 1 and 0.3 S = 2 V. A case is removed at the rate 2."""
    flows = [am.Production(name, "S", 2) for name in "SV"]
    flows += [Death(1), Death(1, feedback=lambda n: sum(n.values())), Transition("S", "V", 0.3)]
    flows += [Infection("S", "I", {"I": 20}), Infection("I", "V", {"I": 1})]
    flows += [am.Production("I", {"I": 0.5, "V": 0.5}, 0.1, feedback=lambda n: n["V"])]
    S, V = 2 / 2.3, 0.3 / 2.3
    assert Model(list("SVI"), flows).r0() == pytest.approx(20 * S / (2 - 0.05 * V), 1e-9)


@pytest.mark.parametrize("name", ["S", "N", "now"])
def test_a_pulse_reads_what_the_moves_before_it_have_left(name):
    quantities = [am.Total("N", {"S": 1}), am.Memory("now", "N", Fixed(0))]
    second = am.Pulse("S", "V", 0.5, at=1, feedback=lambda n: n[name])
    after_pulse = Model(["S", "V"], [*quantities, am.Pulse("S", "V", 0.5, at=1), second])
    assert after_pulse.simulate({"S": 1}, [2])["S"] == pytest.approx([0.5 * 0.75], 1e-9)
    after_stay = Model(["S", "V", "M"], [*quantities, Transition("M", "S", Fixed(1)), second])
    assert after_stay.simulate({"S": 0.2, "M": 0.6}, [2])["S"] == pytest.approx([0.8 * 0.6], 1e-9)


def test_a_pulse_cannot_read_a_total_by_age_just_as_its_people_move():
    def model(time):
        second = am.Pulse("S", "V", 0.1, at=time, feedback=lambda n: n["N"])
        first = am.Pulse("S", "V", 0.5, at=1)
        return Model(["S", "V"], [am.Total("N", {"S": lambda a: a}), first, second])

    assert model(2).simulate({"S": 1}, [3])["S"] == pytest.approx([0.5 * 0.9], 1e-7)
    with pytest.raises(ValueError, match=r"Pulse\('S', 'V'\) reads 'N'.* at time 1"):
        model(1).simulate({"S": 1}, [3])


def test_a_stay_of_no_length_that_nobody_enters_is_still_a_flow():
    model = Model(list("ABC"), [Transition("A", "B", Fixed(0)), Transition("B", "C", 1)])
    assert model.simulate({"A": 1}, [0, 1]).cumulative("A", "B").tolist() == [0, 0]


@pytest.mark.parametrize("death", [0.1, 0.01, 0])
@pytest.mark.parametrize("age", [1, 2.6])
def test_seasonal_vaccination_that_depends_on_age(death, age):
    """With one exponential stay, the growth rate follows from the mean of the susceptibles."""
    uptake = Piecewise([0, age, np.inf], [0.2, 0.4])
    flows = [Transition("S", "V", uptake, forcing=lambda t: 1 + 0.4 * np.cos(np.pi * t))]
    flows += [Transition("V", "S", 0.24), Transition("I", "S", 1), Infection("S", "I", {"I": 3})]
    model = Model(list("SVI"), flows + [Inflow("S", death), Death(death)] * bool(death))
    mean = model.simulate({"S": 1}, 100 + np.arange(400) / 200, rtol=1e-10)["S"].mean()
    rate = model.growth_rate(period=2, population=None if death else {"S": 1})
    assert rate == pytest.approx(3 * mean - 1 - death, abs=1e-7)


def test_a_total_changes_nothing_in_a_closed_population():
    """Without cases, S = 5/8 and V = 3/8. Those in R are infected again at the rate 0.3 V."""
    flows = [Transition(name, "S", 0.25) for name in "VIR"]
    flows += [Transition("S", "V", 0.15), Transition("I", "R", 1), Infection("S", "I", {"I": 3})]
    flows += [Infection("R", "I", {"V": 0.3}), am.Total("N", {"S": 1})]
    again = 0.3 * 3 / 8
    r0 = 3 * 5 / 8 / 1.25 + again / (0.25 + again) / 1.25
    assert Model(list("SVIR"), flows).r0(population={"S": 1}) == pytest.approx(r0, 1e-9)


@pytest.mark.parametrize("back", [Piecewise([1, 3], [0.3]), 0.3])
def test_stability_where_the_old_of_one_patch_leave_only_by_travel(back):
    flows = [
        Transition("S", "V", [lambda a: 0.2 * a * np.exp(-a), 0.3]),
        Transition("V", "S", 0.36),
    ]
    flows += [Move([[0, back], [0.5, 0]], of="S"), Infection("S", "I", {"I": 3})]
    model = Model(list("SVI"), [*flows, Transition("I", "S", 1)], groups=2)
    state = model.disease_free(population={"S": 1})
    assert not state.stable
    assert state.eigenvalues(1)[0] == pytest.approx(3 * state["S"].max() - 1, 1e-8)


@pytest.mark.parametrize("order", [1, -1])
def test_pulses_into_and_out_of_a_stay_with_a_seasonal_rate_by_age(order):
    """Those whom a pulse brings meet later pulses at whole periods of age."""
    recovery = Piecewise([0, 1.3, np.inf], [0.2, 0.5])
    flows = [Transition("I", None, recovery, forcing=lambda t: 1 + 0.4 * np.cos(2 * np.pi * t))]
    flows += [Infection("S", "E", {"I": 1}), Transition("E", "I", 0.5)]
    flows += [am.Pulse("E", "I", 0.5, every=1), am.Pulse("I", None, 0.3, every=1)][::order]
    model = Model(list("SEI"), flows)
    before, after = model.simulate({"S": 1, "I": 1e-30}, [40, 41], rtol=1e-9)["I"]
    rate = model.growth_rate(period=1, population={"S": 1})
    assert rate == pytest.approx(np.log(after / before), abs=1e-8)


def test_a_total_that_nobody_reads_changes_no_population_with_a_rare_kind_of_birth():
    flows = [am.Production("S", "S", 2.11), am.Production("S", "V", 0.009)]
    flows += [Death(0.5, feedback=lambda n: sum(n.values())), Transition("V", "S", 1.2)]
    flows += [Infection("S", "I", {"I": 1.6}, keep_age=True), Transition("S", "S", 1.19)]
    flows += [Transition("S", {"V": 0.6, "S": 0.4}, 0.5, keep_age=True)]
    flows += [am.Total("T", {"I": am.Table([0, 2, 3], [0, 0.7, 1.1])})]
    state = Model(list("SVI"), flows).disease_free()
    # The death rate is the growth rate of the ODEs without it.
    rate = np.linalg.eigvals([[2.11 - 0.3, 1.2], [0.309, -1.2]]).real.max()
    assert 0.5 * (state["S"] + state["V"]) == pytest.approx(rate, 1e-9)


def test_a_total_that_nobody_reads_changes_no_closed_population_in_which_some_come_to_rest():
    flows = [Transition(name, "S", 0.203) for name in "VER"]
    flows += [Transition("S", "V", Fixed(2.476)), Transition("E", "I", 0.89)]
    flows += [Infection("S", "E", {"I": 3}, keep_age=True), Transition("I", "R", 0.405)]
    flows += [Transition("I", "R", Piecewise([0, 1.74, np.inf], [0.248, 0.272]), keep_age=True)]
    flows += [Transition("V", {"S": 0.6, "V": 0.4}, Fixed(1.36), keep_age=True)]
    flows += [Transition("I", {"S": 0.6, "I": 0.4}, 0.5, keep_age=True)]
    total = am.Total("total", {"R": 1.18, "V": Piecewise([1.68, 3.83], [0.941])})
    plain, counted = (Model(list("SVEIR"), own) for own in (flows, [*flows, total]))
    people = {"S": 1, "E": 0.2}
    assert counted.r0(population=people) == pytest.approx(plain.r0(population=people), 1e-10)


@pytest.mark.parametrize("weight", [0.3, 1.1, 7])
def test_a_total_adds_nobody_to_a_closed_population_that_keeps_its_ages(weight):
    """Nobody ever leaves the clock. The old recover at the rate 1, so S = 1/3."""
    recovery = Piecewise([0, 2, np.inf], [0.4, 1])
    flows = [Infection("S", "I", {"I": 3}, keep_age=True), am.Total("immune", {"R": weight})]
    flows += [
        Transition("I", "R", recovery, keep_age=True),
        Transition("R", "S", 0.7, keep_age=True),
    ]
    flows += [am.Memory("seen", "R", Fixed(0))]
    (state,) = Model(list("SIR"), flows).endemic(population={"S": Piecewise([0, 3], [0.6])})
    cases = (1.8 - 1 / 3) / (1 + 1 / 0.7)
    assert [state[name] for name in "SIR"] == pytest.approx([1 / 3, cases, cases / 0.7], 1e-9)


def test_reinfection_of_cases_is_the_same_as_an_infection_and_as_a_marked_transition():
    """R is infectious in both, so its slow loss sets the pace of the decline."""
    flows = [Inflow("S", 0.1), Death(0.1), Infection("S", "E", {"I": 0.2})]
    flows += [Transition("E", "I", 2), Transition("I", "R", 1)]
    marked = Transition("I", "E", 1, feedback=lambda n: n["I"] + 2 * n["R"], new_generation=True)
    for again in (Infection("I", "E", {"I": 1, "R": 2}), marked):
        model = Model(list("SEIR"), [*flows, again])
        assert model.r0() == pytest.approx(0.2 * 2 / 2.1 / 1.1, 1e-9)
        assert model.growth_rate() == pytest.approx(-0.1, 1e-9)


def test_the_search_for_equilibria_starts_alike_in_any_unit_of_time():
    """In three groups, births by the recovered are unknowns, beside sizes that feedbacks read."""
    draw = Draw([1004284482, 3], seasons=False, campaigns=False)
    last = draw.sizes(draw.model.simulate(draw.start, [300]))[0]
    for own in (draw, draw.as_written(Writing(time=7 * 86400))):
        (state,) = own.model.endemic()
        assert own.sizes(state) == pytest.approx(last, rel=1e-5)
