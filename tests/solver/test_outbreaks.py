"""Reading a run, stopping it and importing people, against ODE chains and closed forms."""

import pickle

import numpy as np
import pytest
from ode_reference import solve_ode
from scipy import optimize, stats

import agemodels as am

START = {"S": 999_990, "E": 10}


def seir(contacts=1.0, *more, **options):
    flows = [
        am.Infection("S", "E", by={"I": contacts * 0.5 / 1e6}, **options),
        am.Transition("E", "I", stats.gamma(2, scale=3 / 2)),
        am.Transition("I", "R", stats.gamma(3, scale=5 / 3)),
    ]
    return am.Model(list("SEIR"), [*flows, *more])


def decay(*more, groups=None):
    return am.Model(["I"], [am.Death(0.5), *more], groups)


# The values in these two tests are from the equivalent chain of ODEs, with events.


def test_peak_and_rt_of_an_outbreak():
    run = seir().simulate(START, [0, 60, 75, 90])
    assert run.peak("I") == pytest.approx((72.82688855, 182626.1773), rel=5e-8)
    assert run.rt()[1:] == pytest.approx([1.961215378, 0.6712733642, 0.302666779], rel=5e-8)
    assert not run.stopped


def test_a_lockdown_between_two_thresholds():
    free = seir().simulate(START, np.arange(400), until=lambda n: n["I"] - 20_000)
    locked = seir(0.2).simulate(free.final, 400, until=lambda n: 2000 - n["I"])
    assert free.stopped and locked.stopped and len(locked.t) == 601
    assert free.t[:-1].tolist() == list(range(52))
    found = free.t[-1], locked.t[-1], locked["S"][-1]
    assert found == pytest.approx((51.23609318, 27.20373529, 911360.8092), rel=5e-8)
    assert free["I"][-1] == pytest.approx(20_000, rel=1e-13)
    assert free.cumulative("S", "E")[-1] == pytest.approx(START["S"] - free["S"][-1], rel=1e-9)
    assert pickle.loads(pickle.dumps(locked)).stopped


def test_until_sees_a_peak_that_barely_passes_and_not_one_that_falls_short():
    passed, short = (
        seir().simulate(START, 200, 1e-5, until=lambda n, most=most: n["I"] - most)
        for most in (182_600, 182_650)
    )
    assert passed.stopped and 72.6 < passed.t[-1] < 72.82
    assert not short.stopped and short.t[-1] == 200


def test_until_needs_a_rise_so_a_run_can_carry_on():
    model, over = seir(), lambda n: 1 - n["I"]
    run = model.simulate(START, 1000, until=over)
    assert run.t[-1] > 100 and run["I"][-1] == pytest.approx(1)
    assert not model.simulate(run.final, 10, until=over).stopped
    for level in (1e3, 2e4, 1e5):
        up = model.simulate(START, 200, until=lambda n, level=level: n["I"] - level)
        down = model.simulate(up.final, 200, until=lambda n, level=level: level - n["I"])
        assert down.stopped and down.t[-1] > 10


def test_until_stops_before_a_blow_up_or_a_negative_feedback():
    for feedback, when in [
        (lambda n: n["I"], 0.9),
        (lambda n: 1 - 2 * (n["I"] > 10.1), np.log(10)),
    ]:
        model = am.Model(["I"], [am.Production("I", "I", 1, feedback=feedback)])
        run = model.simulate({"I": 1}, 5, until=lambda n: n["I"] > 10)
        assert run.t[-1] == pytest.approx(when, rel=1e-6)


@pytest.mark.parametrize("when", [0, 3])
@pytest.mark.parametrize("keep_age", [False, True])
def test_a_pulse_that_stops_a_run_comes_once(when, keep_age):
    flows = [am.Death(lambda a: a / 10), am.Pulse("A", "B", 0.5, at=when, keep_age=keep_age)]
    model = am.Model(["A", "B"], flows)
    first = model.simulate({"A": 8}, 10, until=lambda n: n["B"] - 1)
    assert first.t[-1] == pytest.approx(when, abs=1e-10)
    moved = 4 * np.exp(-(when**2) / 20)
    assert first["B"][-1] == pytest.approx(moved) == first.counts("A", "B").sum()
    later = model.simulate(first.final, 2).final["B"]
    assert later == pytest.approx(moved * np.exp(-(4 + 4 * when * keep_age) / 20))


def test_mistakes_are_named():
    model = decay(groups=2)
    for until, error, text in [
        (5, TypeError, "until must be a function"),
        (lambda n: n["I"] - 1, TypeError, r"\.sum\(\)"),
        (lambda n: n["J"].sum(), ValueError, "until: .*'J'"),
        (lambda n: np.sqrt(n["I"].sum() - 1), ValueError, "until is NaN"),
    ]:
        with pytest.raises(error, match=text):
            model.simulate({"I": 1}, 5, until=until)
    with pytest.raises(ValueError, match="the run ends at 5"):
        model.simulate({"I": 1}, 5).at(6)
    with pytest.raises(ValueError, match="until="):
        seir(feedback=lambda n: float(n["E"] < 2e4)).simulate(START, 100)
    with pytest.raises(ValueError, match="no age to keep"):
        decay(am.Pulse(None, "I", 5, at=1, keep_age=True))
    with pytest.raises(ValueError, match="needs a compartment"):
        decay(am.Pulse(None, None, 5, at=1))


def test_a_run_carries_on_from_any_time():
    model = seir(1, am.Pulse("S", "R", 0.1, every=20), forcing=lambda t: 1 + np.sin(t / 9) / 2)
    run = model.simulate(START, [0, 70], 1e-9)
    for time in (0, 20, 33.3):
        rest = model.simulate(run.at(time), 70 - time, 1e-9)
        assert rest["I"][-1] == pytest.approx(run["I"][-1], rel=1e-7)


def test_counts_keep_their_digits_in_the_tail():
    def chain(t, y):
        new = 0.5e-6 * y[0] * y[3:].sum()
        out = y[1:] * [2 / 3, 2 / 3, 0.6, 0.6, 0.6]
        return np.append(-new, np.append(new, out[:-1]) - out)

    nodes, weights = np.polynomial.legendre.leggauss(12)
    y = solve_ode(chain, [START["S"], 10, 0, 0, 0, 0], 493 + 3.5 * (nodes + 1), atol=1e-50)
    last_week = 3.5 * weights @ (0.5e-6 * y[0] * y[3:].sum(axis=0))
    counts = seir().simulate(START, [0, 493, 500]).counts("S", "E")
    assert last_week < 1e-20 and counts[1] == pytest.approx(last_week, rel=1e-5, abs=0)


def test_imports_with_groups_forcing_and_their_peaks():
    model = decay(am.Pulse(None, "I", [5, 0], at=[1, 2], forcing=lambda t: t), groups=2)
    run = model.simulate({"I": [0, 3]}, [0, 1, 2, 3])
    top = 10 + 5 * np.exp(-0.5)
    assert run["I"][:, 0] == pytest.approx([0, 0, top - 10, top * np.exp(-0.5)])
    assert run.counts(None, "I").tolist() == [[0, 0], [5, 0], [10, 0]]
    assert np.array(run.peak("I")) == pytest.approx(np.array([[2, 0], [top, 3]]))


def test_imports_in_a_cycle_a_sample_and_the_displays():
    flows = [am.Pulse(None, "I", 6, every=2), am.Transition("I", None, am.Fixed(3))]
    model = am.Model(["I"], flows)
    assert model.sample({}, [1, 3, 4.5, 5.5], runs=2)["I"].tolist() == [[0, 6, 12, 6]] * 2
    assert "I(t^+) &= I(t^-) + 6" in model._repr_latex_()
    assert "$6$" in [text.get_text() for text in model.plot().texts]
    model = decay(flows[0])
    cycle = model.cycle(model.simulate({}, 21))
    assert cycle.run.peak("I")[1] == pytest.approx(6 / (1 - np.exp(-1)))
    assert cycle.multipliers(1) == pytest.approx([np.exp(-1)], rel=1e-5)
    for refused in (seir(1, flows[0]).formulas, lambda: seir(1, flows[0]).r0(period=2)):
        with pytest.raises(ValueError, match=r"Pulse\(None, 'I'\)"):
            refused()


def test_rt_with_groups_forcing_feedback_and_imports():
    contact, season = np.array([[2, 0.5], [1, 3]]), lambda t: 1 + np.sin(t) / 2
    flows = [
        am.Infection(
            "S", "I", by={"I": 1}, contact=contact, forcing=[season, 1],
            feedback=lambda n: 1 / (1 + n["I"]), incidence=lambda S, J: S * J / (1 + J),
        ),
        am.Transition("I", None, 1, forcing=lambda t: 1 + t / 10),
        am.Pulse(None, "I", 0.01, every=1.5),
    ]  # fmt: skip
    model = am.Model(["S", "I"], flows, 2)
    run = model.simulate({"S": [1, 0.7]}, np.arange(7), start=2)
    expected = []
    for t, S, cases in zip(run.t + 2, run["S"], run["I"], strict=True):
        per_case = S * [season(t), 1] / (1 + cases) / (1 + contact @ cases) / (1 + t / 10)
        expected.append(np.linalg.eigvals(per_case[:, None] * contact).real.max())
    assert run.rt() == pytest.approx(expected, rel=1e-7)
    assert model.r0(at=run.final) == pytest.approx(expected[-1], rel=1e-7)
    with pytest.raises(ValueError, match=r"at=run\.at"):
        model.r0(at={"S": 1})


def test_generation_interval_of_a_chain():
    ages = np.linspace(0, 30, 61)
    # After the two stages of E, each of the three of I holds a third of the transmission.
    stages = np.diag([-2 / 3, -2 / 3, -0.6, -0.6, -0.6])
    stages -= np.roll(stages, 1, axis=0) * np.tri(5)
    expected = solve_ode(lambda t, y: stages @ y, np.eye(5)[0], ages)[2:].sum(axis=0) / 5
    assert seir().generation_interval(ages, population=START | {"E": 0}) == pytest.approx(
        expected, abs=1e-9
    )
    forced = seir(forcing=lambda t: 1 + t)
    at = forced.simulate(START, 5).final
    assert forced.generation_interval(2.0, at) == pytest.approx(expected[4])


def test_generation_interval_with_jumps_and_kept_ages():
    # Hosts are spread like e^(-a), and are infectious for as long as they are younger than 2.
    flows = [
        am.Inflow("S", 1),
        am.Death(1),
        am.Infection("S", "I", by={"I": am.Piecewise([0, 2], [3])}, keep_age=True),
    ]
    ages = np.array([0, 0.5, 1.9, 2.5])
    expected = (np.exp(-ages) - np.exp(-2)).clip(0) / (1 - 3 * np.exp(-2))
    assert am.Model(["S", "I"], flows).generation_interval(ages) == pytest.approx(
        expected, abs=1e-9
    )
    flows = [
        am.Infection("S", "E", by={"I": 1}),
        am.Transition("E", "I", am.Fixed(2)),
        am.Transition("I", None, am.Fixed(4)),
    ]
    found = am.Model(list("SEI"), flows).generation_interval([1.9, 2, 5.9, 6], {"S": 1})
    assert found == pytest.approx([0, 0.25, 0.25, 0], abs=1e-9)


def test_generation_interval_of_groups_gives_the_slope_of_r0_with_a_discount():
    contact, recovery = np.array([[2, 0.5], [1, 3]]), np.array([1, 4])
    flows = [am.Infection("S", "I", by={"I": 1}, contact=contact), am.Death(recovery, of="I")]
    nodes, weights = np.polynomial.laguerre.laggauss(60)
    density = am.Model(["S", "I"], flows, 2).generation_interval(nodes / 4, {"S": 1})
    slope = optimize.approx_fprime(
        0.0, lambda z: np.log(np.linalg.eigvals(contact / (recovery + z)).real.max())
    )
    moments = [weights * np.exp(nodes) / 4 @ (density * (nodes / 4) ** k) for k in (0, 1)]
    assert moments == pytest.approx([1, -slope[0]], rel=1e-6)


def test_a_generation_interval_without_a_density_is_refused():
    burst = am.Model(["I"], [am.Transition("I", "I", am.Fixed(2), new_generation=True)])
    with pytest.raises(ValueError, match="exactly 2"):
        burst.generation_interval([3], {"I": 0})
    with pytest.raises(ValueError, match="R0 is 0"):
        seir().generation_interval([1], {"R": 1})


def test_a_memory_can_be_read_and_can_stop_a_run():
    model = seir(1, am.Memory("seen", "I", am.Fixed(7)), feedback=lambda n: 1 + 0 * n["seen"])
    run = model.simulate(START, [0, 60, 90])
    assert run.peak("seen") == pytest.approx((79.82688855, 182626.1773), rel=1e-6)
    assert run.rt()[1] == pytest.approx(1.961215378)
    late = model.simulate(START, 90, until=lambda n: n["seen"] - 20_000)
    assert late.t[-1] == pytest.approx(58.23609318)
    plain = seir().generation_interval([4], {"S": 1})
    assert model.generation_interval([4], late.final) == pytest.approx(plain)
