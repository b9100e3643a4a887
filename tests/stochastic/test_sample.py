"""`Model.sample` as a user meets it: seeds, results, refusals and interruptions."""

import _thread
import pickle
import signal
import threading
from concurrent.futures import ProcessPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest
from internals import lower_limits_of_growth, pause_sampling_often, show_progress
from scipy import stats

import agemodels as am

START = {"S": 190, "I": 10}


def sir(beta=0.002, groups=None, **options):
    flows = [
        am.Infection("S", "I", by={"I": beta}, **options),
        am.Transition("I", {"R": 0.9, None: 0.1}, stats.gamma(2.5, scale=2)),
    ]
    return am.Model(["S", "I", "R"], flows, groups)


def test_a_seed_fixes_the_runs_however_many_they_are_and_wherever_they_pause(monkeypatch):
    model = sir(feedback=lambda n: 1 / (1 + n["I"] / 50))
    runs = model.sample(START, np.arange(41), runs=20, seed=7)
    assert len(np.unique(runs["I"], axis=0)) == 20
    assert (model.sample(START, [10, 40], 5, seed=7)["I"] == runs["I"][:5, [10, 40]]).all()
    assert (model.sample(START, runs.t, 20, seed=8)["I"] != runs["I"]).any()
    pause_sampling_often(monkeypatch)
    assert (model.sample(START, runs.t, 20, seed=7)["I"] == runs["I"]).all()


def test_runs_without_a_seed_are_new_and_can_be_had_again():
    first, second = (sir().sample(START, 40, runs=5) for _ in range(2))
    assert (first["I"] != second["I"]).any()
    assert (sir().sample(START, 40, runs=5, seed=first.seed)["I"] == first["I"]).all()


def test_the_results_are_whole_people_who_add_up():
    model = sir(groups=["town", "country"], contact=[[1, 0.5], [0.2, 1]])
    runs = pickle.loads(pickle.dumps(model.sample(START, np.arange(31), runs=4, seed=0)))
    assert runs["I"].shape == (4, 31, 2) and runs["I"].dtype.kind == "i"
    assert (runs.cumulative("S", "I") == 190 - runs["S"]).all()
    assert (runs["S"] + runs["I"] + runs["R"] + runs.cumulative("I", None) == 200).all()
    assert (runs.counts("I", "R") == np.diff(runs["R"], axis=1)).all()
    assert runs.to_pandas().loc[(2, 9.0), ("I", "country")] == runs["I"][2, 9, 1]
    assert repr(runs) == "<4 runs of S, I, R: 31 times from 0 to 30>"
    with pytest.raises(ValueError, match="no flow from 'S' to 'R'"):
        runs.counts("S", "R")
    with pytest.raises(ValueError, match="Did you mean 'I'"):
        runs.cumulative("S", "i")


def test_the_plot_shows_some_runs_their_spread_and_the_solution():
    runs = sir().sample(START, 40, runs=50, seed=0)
    ax = runs.plot("I")
    *single, solution = (line.get_ydata() for line in ax.lines)
    assert (np.array(single) == runs["I"][:5]).all()
    assert solution == pytest.approx(sir().simulate(START, 40)["I"], abs=0.01)
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == np.quantile(runs["I"], 0.95, axis=0).max()
    plt.close(ax.figure)


def test_a_computed_state_is_rounded_at_random_and_keeps_its_ages():
    model = am.Model(["A"], [am.Inflow("A", 1.25), am.Death(am.Fixed(2))])
    runs = model.sample(model.simulate({}, 5).final, [0, 1], runs=4000, seed=0)
    assert set(runs["A"][:, 0]) == {2, 3}
    assert runs["A"][:, 0].mean() == pytest.approx(2.5, abs=0.03)
    assert runs.cumulative("A", None)[:, 1].mean() == pytest.approx(1.25, abs=0.05)


def test_people_who_are_too_old_leave_at_once_with_a_warning():
    model = am.Model(["A"], [am.Death(am.Fixed(5))])
    with pytest.warns(am.AccuracyWarning, match="older than 5"):
        assert model.sample({"A": am.Piecewise([6, 7], [3])}, [0])["A"] == 0


def test_a_sweep_hands_seeds_to_the_measure():
    def final_sizes(model, seed):
        return model.sample(START, [60], runs=3, seed=seed)["R"][:, -1]

    with ProcessPoolExecutor(2) as pool:
        sizes = am.sweep(sir, final_sizes, pool, beta=[0.001, 0.002], seed=range(3))
    assert sizes.shape == (2, 3, 3) and (sizes[1, 2] == final_sizes(sir(), 2)).all()
    assert am.sweep(lambda seed: sir(), lambda model, seed=0: seed, seed=[5]) == 0
    with pytest.raises(ValueError, match="unknown parameter 'seed'"):
        am.sweep(lambda: sir(), am.Model.r0, seed=[1])


@pytest.mark.parametrize(
    ("model", "initial", "options", "message"),
    [
        (sir(), {"S": 0.99, "I": 0.01}, {}, "0.99 people in 'S'.*Use numbers of people"),
        (sir(), {"S": 9, "I": am.Piecewise([0, 1], [2.5])}, {}, "Scale the density"),
        (sir(), sir().disease_free(population={"S": 0.9}), {}, "not for shares"),
        (sir(), {"S": 1e20}, {}, "can be counted"),
        (sir(), {"I": 10**9}, {}, "ages of 1,000,000,000 people would need"),
        (sir(), START, {"runs": 10**7}, "10,000,000 runs of 601 output times would need"),
        (sir(), START, {"runs": 0}, "runs is 0"),
        (sir(), START, {"runs": 2.5}, "runs must be a whole number"),
        (sir(), START, {"seed": -1}, "seed is -1"),
        (sir(saturation=np.tanh), START, {}, r"saturation of Infection\('S', 'I'\)"),
        (sir(np.exp, incidence=np.multiply), START, {}, r"incidence of Infection\('S', 'I'\)"),
        (sir(lambda a: 0.002 - a / 1000), START, {}, "negative.* at age 2"),
        (sir(feedback=lambda n: 1 - n["I"] / 12.5), {"S": 9, "I": 13}, {}, "negative.* I = 13"),
        (sir(1, incidence=lambda S, J: S * (1 - J / 5)), START, {}, "negative.* J = 10"),
    ],
)
def test_refusals_name_their_cause(model, initial, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.sample(initial, 30, **options)


def test_many_runs_show_progress(monkeypatch, capsys):
    show_progress(monkeypatch)
    sir().sample(START, [60], runs=50)
    assert "sample:" in capsys.readouterr().err


def test_a_population_that_explodes_is_refused(monkeypatch):
    lower_limits_of_growth(monkeypatch)
    for flow in (am.Production("A", "A", 1), am.Production("A", "A", am.Table([0, 1], [1, 2]))):
        with pytest.raises(ValueError, match="explodes.* 'A' has grown"):
            am.Model(["A"], [flow]).sample({"A": 5}, 100, seed=0)
    blowing_up = am.Production("A", "A", 1, feedback=lambda n: n["A"] ** 2)
    with pytest.raises(ValueError, match=r"explodes: 'A' has grown to \d\d,\d\d\d by"):
        am.Model(["A"], [blowing_up]).sample({"A": 5}, 100, seed=0)


@pytest.mark.parametrize("feedback", [None, lambda n: 1 / (1 + n["A"])])
def test_ctrl_c_stops_a_long_run(feedback, request):
    # A shell's background job ignores the signal, and this run would then never end.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    model = am.Model(["A"], [am.Inflow("A", 1, feedback=feedback), am.Death(1)])
    model.sample({}, 1)
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        model.sample({}, 1e9)
