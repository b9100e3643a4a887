"""Sweeps, here and on executors."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from analysis_models import backward, sir
from internals import show_progress

import agemodels as am

BETA, GAMMA = np.array([0.1, -1.0, 0.4]), np.array([0.09, 0.19])


@contextmanager
def dask_client():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@contextmanager
def here():
    yield None


@pytest.mark.parametrize(
    "open_executor",
    [
        here,
        ThreadPoolExecutor,
        lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
        dask_client,
    ],
    ids=["here", "threads", "processes", "dask"],
)
def test_lambdas_run_anywhere_and_a_failure_loses_nothing(open_executor):
    def build(beta, gamma):
        flows = [am.Infection("S", "I", {"I": beta}), am.Death(lambda a: gamma, of="I")]
        return am.Model(["S", "I"], flows)

    with open_executor() as executor, pytest.warns(am.SweepWarning) as caught:
        found = am.sweep(build, lambda m: m.r0(at={"S": 1}), executor, beta=BETA, gamma=GAMMA)
        draws = am.sweep(build, lambda m: os.urandom(16), executor, beta=[1, 1, 1], gamma=[1])
    assert len(set(draws.ravel())) == 3  # a repeated value is a separate call
    expected = np.where(BETA[:, None] > 0, BETA[:, None] / GAMMA, np.nan)
    assert found == pytest.approx(expected, nan_ok=True)
    warning = caught.pop(am.SweepWarning).message
    assert "at beta=-1.0, gamma=0.19: ValueError" in str(warning)
    assert [point for point, _ in warning.failures] == [{"beta": -1, "gamma": g} for g in GAMMA]


def test_points_keep_their_places_in_large_batches():
    beta = np.linspace(0, 1, 301)
    with ThreadPoolExecutor(2) as executor:
        found = am.sweep(sir, am.Model.r0, executor, gamma=GAMMA, beta=beta)
    assert found == pytest.approx(beta / (GAMMA[:, None] + 0.01))


def test_measures_of_other_kinds():
    pairs = am.sweep(sir, lambda model: [model.r0(), model.growth_rate()], beta=[0.22])
    assert pairs == pytest.approx(np.array([[2, 0.11]]))
    stable = am.sweep(sir, lambda model: model.disease_free().stable, beta=[0.1, 0.2])
    assert stable.dtype == bool and stable.tolist() == [True, False]
    states = am.sweep(backward, am.Model.endemic, beta=[3, 3.5, 5])
    assert [len(found) for found in states] == [0, 2, 1]


def test_the_progress_bar(capsys, monkeypatch):
    show_progress(monkeypatch)
    am.sweep(sir, "r0", beta=[1, 2, 3], progress=False)
    assert capsys.readouterr().err == ""
    am.sweep(sir, "r0", beta=[1, 2, 3])
    assert "0/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("grids", "message"),
    [
        ({"bta": [1]}, "Did you mean 'beta'"),
        ({"beta": 1}, "sequence of values"),
        ({}, "nothing to sweep"),
        ({"beta": [-1, -2]}, "every point.*beta=-1"),
        ({"beta": range(10_000), "gamma": range(10_000)}, "limit"),
        ({"beta": range(10**9)}, "1,000,000,000 points.*limit"),
    ],
)
def test_refusals(grids, message):
    with pytest.raises(ValueError, match=message):
        am.sweep(lambda beta=1, gamma=1: sir(beta, gamma), am.Model.r0, **grids)
