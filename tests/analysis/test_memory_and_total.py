"""`Memory` and `Total`: against closed forms, the method of steps, and models without them."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from ode_reference import solve_ode
from scipy import optimize, stats

import agemodels as am

START = {"S": 0.9, "I": 0.001}


def caution(delay, unit=1.0, reads="seen", extra=(), **options):
    """F = 3 S I / (1 + 200 I(t − delay)). Without a delay, there is no `Memory`."""
    flows = [
        am.Inflow("S", 0.02 / unit),
        am.Death(0.02 / unit),
        am.Death(1 / unit, "I"),
        am.Infection("S", "I", {"I": 3 / unit}, feedback=lambda n: 1 / (1 + 200 * n[reads])),
        *extra,
    ]
    memory = [] if delay is None else [am.Memory("seen", "I", delay)]
    return am.Model(["S", "I"], flows + memory, **options)


def activation(c):
    mature = am.Piecewise([0.5, np.inf], [1])
    flows = [
        am.Inflow("x", 10),
        am.Death(0.01, "x"),
        am.Infection("x", "y", by={"v": 2e-4}),
        am.Death(0.5, "y"),
        am.Infection("y", None, by={"z": 1}, susceptibility=mature),
        am.Production("y", "v", am.Piecewise([1, np.inf], [100])),
        am.Death(3, "v"),
        am.Total("Y", {"y": mature}),
        am.Production("z", "z", c, feedback=lambda n: n["Y"]),
        am.Death(0.2, "z"),
    ]
    return am.Model(["x", "y", "v", "z"], flows)


@pytest.mark.parametrize("unit", [1.0, 86400.0, 1 / 365])
def test_delayed_caution_matches_closed_forms_and_the_method_of_steps(unit):
    model = caution(am.Fixed(2 * unit), unit)
    (state,) = model.endemic()
    found = [model.r0(), state["S"], state["I"], state["seen"]]
    assert_allclose(found, [2.941176471, 0.7171428571, 0.005546218487, 0.005546218487], 1e-9)
    run = model.simulate(START, unit * np.array([0, 1, 5, 7, 20, 40]), rtol=1e-8)
    assert_allclose(run["I"][[2, 4, 5]], [0.0183591734, 0.006824556211, 0.006102488544], 5e-8)
    assert_allclose(run["seen"][[0, 1, 3]], [0.001, 0.001, 0.0183591734], 5e-8)
    assert list(run.to_pandas()) == ["S", "I"] == list(model.compartments)
    diagram = am.bifurcation(
        lambda d: caution(am.Fixed(d), unit), "d", (0, 10 * unit), progress=False
    )
    hopf = diagram.points[0]
    assert_allclose([hopf.value / unit, hopf.frequency * unit], [2.88106194, 0.5506551347], 1e-8)


def test_activation_by_age_matches_its_scalar_equation():
    state = max(activation(0.1).endemic(), key=lambda state: state["z"])
    found = [state[name] for name in "xvzY"]
    assert_allclose(found, [613.9518547, 31.43961064, 1.003272989, 2], 1e-9)
    run = activation(0.1).simulate(state, 20)
    assert_allclose([run[name][-1] for name in "xvzY"], found, 1e-6)
    (point,) = am.bifurcation(activation, "c", (0.005, 0.02), progress=False).points
    assert point.value == pytest.approx(0.01465203876, 1e-8)


def test_a_gamma_memory_is_a_chain_of_odes():
    def slope(t, x):
        S, I, first, seen = x
        new = 3 * S * I / (1 + 200 * seen)
        return np.array([0.02 - 0.02 * S - new, new - 1.02 * I, I - first, first - seen])

    times = np.linspace(0, 30, 31)
    exact = solve_ode(slope, [0.9, 0.001, 0.001, 0.001], times)
    twice = [am.Memory("seen", "first", stats.expon()), am.Memory("first", "I", stats.expon())]
    for model in caution(stats.gamma(2)), caution(None, extra=twice):
        run = model.simulate(START, times, rtol=1e-8)
        assert_allclose([run["I"], run["seen"]], exact[[1, 3]], atol=3e-10)
        (state,) = model.endemic()
        x = np.array([state["S"], *[state["I"]] * 3])
        roots = np.linalg.eigvals([slope(0, x + 1e-20j * e).imag * 1e20 for e in np.eye(4)])
        assert_allclose(np.sort_complex(state.eigenvalues(3)), np.sort_complex(roots)[1:], 1e-8)


def test_a_total_follows_a_cohort_across_a_jump_in_its_weight():
    weight = am.Piecewise([0, 1, 3], [2, lambda a: a])
    model = am.Model(["I"], [am.Death(0.3), am.Total("load", {"I": weight})])
    run = model.simulate({"I": 5}, t := np.linspace(0, 4, 20))
    assert_allclose(run["load"], 5 * np.exp(-0.3 * t) * weight(t), atol=1e-5)


@pytest.mark.parametrize("none", [0, am.Fixed(0)])
def test_no_delay_is_the_present(none):
    model, plain = caution(none), caution(None, reads="I")
    assert_allclose(model.endemic()[0].eigenvalues(), plain.endemic()[0].eigenvalues(), 1e-9)
    assert_allclose(model.simulate(START, 30)["seen"], plain.simulate(START, 30)["I"], atol=1e-8)


def test_each_group_has_its_own_delay():
    delays = [am.Fixed(2), 0, stats.gamma(2)]
    model = caution(delays, groups=3)
    run = pickle.loads(pickle.dumps(model)).simulate(START, 20)
    for k, delay in enumerate(delays):
        assert_allclose(run["seen"][:, k], caution(delay).simulate(START, 20)["seen"], atol=5e-8)
    assert r"\kappa" in model._repr_latex_()


@pytest.mark.parametrize("delay", [am.Fixed(2), stats.gamma(3), stats.uniform(1, 2)])
def test_a_run_brings_its_past_into_any_model(delay):
    def watching(*extra):
        return caution(None, reads="I", extra=extra)

    total = am.Total("twice", {"I": 2})
    model = watching(am.Memory("seen", "I", delay), total, am.Memory("late", "twice", delay))
    whole = model.simulate(START, np.linspace(0, 12, 25), rtol=1e-8)
    other = watching(am.Memory("seen", "I", am.Fixed(0.3)))
    for earlier in model, watching(*model.flows[4:]), watching(), other:
        state = earlier.simulate(earlier.simulate(START, 5, 1e-8).final, 1, 1e-8).final
        rest = model.simulate(state, whole.t[:13], rtol=1e-8)
        assert_allclose([rest["seen"], rest["late"] / 2], [whole["seen"][12:]] * 2, atol=1e-9)


def test_an_equilibrium_brings_a_constant_past():
    (state,) = caution(am.Fixed(1)).endemic()
    assert_allclose(caution(stats.gamma(2)).simulate(state, 10)["seen"], state["I"], 1e-6)


def test_a_past_that_was_not_recorded_is_refused():
    final = caution(None, reads="I").simulate(START, 5).final
    extra = [am.Total("old", {"I": lambda a: a}), am.Memory("seen", "old", am.Fixed(1))]
    with pytest.raises(ValueError, match=r"Total\('old'\)"):
        caution(None, extra=extra).simulate(final, 1)


def test_at_holds_what_is_remembered():
    model = caution(am.Fixed(2))
    run = model.simulate(START, [3, 5], rtol=1e-8)
    assert model.r0(at=run.final) == pytest.approx(3 / 1.02 * run["S"][1] / (1 + 200 * run["I"][0]))
    assert model.r0(at=START) == pytest.approx(3 / 1.02 * 0.9 / 1.2)
    assert model.r0(at=model.endemic()[0]) == pytest.approx(1)


def delayed_contagion(forcing=None):
    catching = am.Transition("S", "I", 3, True, feedback=lambda n: n["then"], forcing=forcing)
    flows = [am.Inflow("S", 0.1), am.Death(0.1), am.Death(0.9, "I"), catching]
    return am.Model(["S", "I"], [*flows, am.Memory("then", "I", am.Fixed(2))])


def test_contagion_may_pass_through_a_memory():
    model = delayed_contagion()
    rate = optimize.brentq(lambda z: z + 1 - 3 * np.exp(-2 * z), 0, 3)
    assert_allclose([model.r0(), model.growth_rate()], [3, rate], 1e-9)
    assert model.r0(at=model.endemic()[0]) == pytest.approx(1)
    diagram = am.bifurcation(lambda k: delayed_contagion(), "k", (0, 1), progress=False)
    heights = max(line.get_ydata().max(initial=0) for line in diagram.plot().lines)
    assert heights == pytest.approx(0.1 * (1 - 1 / 3))


def test_seasonal_growth_through_a_memory_is_that_of_a_run():
    model = delayed_contagion(lambda t: 1 + 0.5 * np.cos(2 * np.pi * t / 3))
    run = model.simulate({"S": 1, "I": 1e-60}, [117, 120], rtol=1e-8)
    assert model.growth_rate(period=3) == pytest.approx(np.diff(np.log(run["I"]))[0] / 3, 1e-6)


def test_seasonal_hosts_may_read_their_own_past():
    def crowding(n):
        return 1 / (1 + n["then"])

    flows = [
        am.Inflow("S", 2, feedback=crowding, forcing=lambda t: 1 + 0.5 * np.sin(np.pi * t)),
        am.Pulse("S", None, 0.5, every=2, feedback=crowding),
        am.Death(1),
        am.Infection("S", "I", {"I": 2}),
        am.Total("N", {"S": 1, "I": 1}),
        am.Memory("then", "N", am.Fixed(0.7)),
    ]
    model = am.Model(["S", "I"], flows)
    run = model.simulate({"S": 1, "I": 1e-60}, [58, 60], rtol=1e-8)
    assert model.growth_rate(period=2) == pytest.approx(np.diff(np.log(run["I"]))[0] / 2, 1e-6)


@pytest.mark.parametrize("births", [None, "N", "then"])
def test_a_closed_population_counts_only_its_people(births):
    def build(size, *extra):
        flows = [am.Infection("S", "I", {"I": 3}, feedback=lambda n: 1 / size(n)), *extra]
        if births:
            flows += [am.Death(0.1), am.Inflow("S", 0.1, feedback=size)]
        return am.Model(["S", "I"], [*flows, am.Transition("I", "S", 0.9 if births else 1)])

    extra = am.Total("N", {"S": 1, "I": 1}), am.Memory("then", "N", am.Fixed(2))
    people = {"S": 80, "I": 10}
    for size in lambda n: n[births or "then"], lambda n: sum(n.values()):
        model = build(size, *extra)
        (state,) = model.endemic(population=people)
        assert_allclose([state["S"], state["I"], state["then"]], [30, 60, 90], 1e-9)
        assert state.stable and state.eigenvalues(1)[0] == 0
        assert model.r0(population=people) == pytest.approx(3)


def test_a_cycle_of_the_delayed_logistic_equation():
    flows = [
        am.Production("N", "N", 1.8),
        am.Death(1.8, feedback=lambda n: n["then"]),
        am.Memory("then", "N", am.Fixed(1)),
    ]
    model = am.Model(["N"], flows)
    cycle = model.cycle(run := model.simulate({"N": 0.5}, np.linspace(0, 100, 10001)))
    t, N = run.t[8000:], run["N"][8000:]
    rises = [
        np.interp(1, N[k : k + 2], t[k : k + 2]) for k in np.flatnonzero(np.diff(1 * (N > 1)) > 0)
    ]
    assert cycle.period == pytest.approx(np.diff(rises).mean(), 1e-5)
    assert cycle.stable


def latent(stay):
    flows = [am.Inflow("S", 0.1), am.Death(0.1), am.Death(0.9, "I")]
    if stay is None:
        return am.Model(["S", "I"], [*flows, am.Infection("S", {"I": 0.8, None: 0.2}, {"I": 3})])
    flows += [am.Infection("S", "E", {"I": 3}), am.Transition("E", {"I": 0.8, None: 0.2}, stay)]
    return am.Model(["S", "E", "I"], flows)


def test_a_stay_of_no_length_is_passed_at_once():
    model, plain = latent(am.Fixed(0)), latent(None)
    assert_allclose([model.r0(), model.growth_rate()], [2.4, 1.4])
    assert_allclose(model.endemic()[0].eigenvalues(), plain.endemic()[0].eigenvalues())
    run, same = model.simulate({"S": 1, "E": 0.01}, 20), plain.simulate({"S": 1, "I": 0.008}, 20)
    assert_allclose(run["I"], same["I"], atol=1e-6)
    assert not run["E"].any()
    for route, share in ((("S", "E"), 1), (("E", "I"), 0.8)):
        assert_allclose(run.flow(*route), share * 3 * run["S"] * run["I"], atol=1e-5)
    diagram = am.bifurcation(lambda d: latent(am.Fixed(d)), "d", (0, 10), progress=False)
    assert [point.value for point in diagram.points] == pytest.approx([10 * np.log(2.4)])


def test_an_event_at_age_0_acts_on_the_newborn():
    jab = am.Transition("S", {"V": 0.6, "S": 0.4}, am.Fixed(0), keep_age=True)
    model = am.Model(["S", "V"], [am.Inflow("S", 1), am.Death(0.1), jab])
    run = model.simulate({"S": 10}, 5)
    assert_allclose([run["S"] / 4, run["V"] / 6], 1, 1e-6)


def test_a_piece_of_no_width_is_left_out():
    assert am.Piecewise([0, 0, 3, 3, np.inf], [1, 2, 3, 4]) == am.Piecewise([0, 3, np.inf], [2, 4])
    assert not am.Piecewise([2, 2], [1])([0, 2, 5]).any()


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ([am.Memory("m", "J", am.Fixed(1))], "Memory.'m'.*'J'"),
        ([am.Total("m", {"J": 1})], "Total.'m'.*'J'"),
        ([am.Total("S", {"I": 1})], "Total.'S'. has the name of a compartment"),
        ([am.Total("seen", {"I": 1})], "'seen'. has the name of another"),
        ([am.Memory("m", "m", am.Fixed(1))], "Memory.'m'. remembers itself"),
        ([am.Memory("a", "b", 0), am.Memory("b", "a", 0)], "remembers itself, through"),
        ([am.Memory("m", "I", 7)], "the delay of Memory.'m'. is 7"),
        ([am.Memory("m", "I", stats.lomax(0.5))], "no finite mean"),
        ([am.Memory("m", "I", 0, forcing=np.cos)], "takes no forcing"),
        ([am.Death(1, "seen")], "'seen' is a Memory, which holds no people"),
        ([am.Infection("S", "I", {"I": 1}, among="seen")], "holds no people"),
        ([am.Transition("I", "I", am.Fixed(0))], "leads back to where it starts"),
    ],
)
def test_mistakes_are_named(extra, message):
    with pytest.raises((ValueError, TypeError), match=message):
        caution(am.Fixed(1), extra=extra)


def test_what_cannot_use_a_memory_refuses_it_by_name():
    model = am.Model(["S", "I"], [am.Memory("seen", "I", 0), *latent(None).flows])
    for attempt in (
        model.formulas,
        lambda: model.sample({"S": 9, "I": 1}, 1),
        lambda: model.outbreak_probability({"I": 1}),
        lambda: model.endemic()[0].lyapunov(model.simulate(START, 1)),
    ):
        with pytest.raises(ValueError, match=r"Memory\('seen'\)"):
            attempt()
    with pytest.raises(ValueError, match=r"Fixed\(0\)"):
        latent(am.Fixed(0)).sample({"S": 9, "I": 1}, 1)
    with pytest.raises(ValueError, match=r"Fixed\(0\)"):
        latent(am.Fixed(0)).formulas()


def test_an_outbreak_is_read_through_a_memory():
    model, times = caution(am.Fixed(2)), np.arange(11.0)
    run = model.simulate(START, times, 1e-8)
    assert_allclose(run.rt(), 3 / 1.02 * run["S"] / (1 + 200 * run["seen"]), 1e-7)
    assert_allclose(run.peak("seen"), np.add(run.peak("I"), [2, 0]), 1e-5)
    assert_allclose(model.simulate(run.at(4), times[:7], 1e-8)["seen"], run["seen"][4:], 1e-6)
    stopped = model.simulate(START, 10, until=lambda n: n["seen"] - run["I"][1])
    assert stopped.t[-1] == pytest.approx(3, 1e-5)
    assert_allclose(model.generation_interval(times), 1.02 * np.exp(-1.02 * times), atol=1e-6)
    with pytest.raises(ValueError, match="contagion through 'then'"):
        delayed_contagion().generation_interval(times)


def test_travel_between_like_groups_on_a_kept_clock_changes_nothing():
    ill = am.Total("ill", {"I": am.Piecewise([0.5, np.inf], [1])})
    extra = [ill, am.Memory("seen", "ill", am.Fixed(2))]
    one = caution(None, extra=extra)
    two = caution(None, extra=[*extra, am.Move([[0, 0.3], [0.3, 0]])], groups=2)
    found, expected = two.simulate(START, 8)["seen"][:, 1], one.simulate(START, 8)["seen"]
    assert_allclose(found, expected, atol=5e-8)
    assert two.r0() == pytest.approx(one.r0())
    roots = (model.endemic()[-1].eigenvalues(1) for model in (two, one))
    assert_allclose(*roots, 1e-7)


def test_a_memory_starts_exactly_where_a_singular_hazard_makes_the_first_steps_tiny():
    flows = [am.Memory("seen", "A", am.Fixed(2)), am.Death(stats.weibull_min(0.5), of="A")]
    run = am.Model(["A"], flows).simulate({"A": 0.2}, [0, 1, 3], rtol=1e-8)
    assert run["seen"] == pytest.approx(0.2 * np.exp([0, 0, -1]), rel=1e-8)
