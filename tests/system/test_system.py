"""Flows are flattened over groups, with pandas objects and mappings matched by label."""

import pickle

import numpy as np
import pandas as pd
import pytest
from internals import system_of

import agemodels as am

LABELS = ["young", "old"]
CONTACT = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], LABELS, LABELS)


def system(*flows, groups=LABELS):
    return system_of(am.Model(["S", "I"], flows, groups))


def rates(*flows, **options):
    return [flux.rate.constant for flux in system(*flows, **options).fluxes]


def mixing(groups=LABELS, **options):
    """The weight of each group's infectives in the pressure on each group."""
    flat, matrix = system(am.Infection("S", "I", **options), groups=groups), np.zeros((2, 2))
    for k, flux in enumerate(flat.fluxes):
        for reading, weight in zip(flux.pressure.infectivities, flux.pressure.weights, strict=True):
            matrix[k, flat.infectivities[reading].state - 2] += weight
    return matrix.tolist()


@pytest.mark.parametrize(
    "value",
    [
        [1, 2],
        np.array([1, 2]),
        {"old": 2, "young": 1},
        pd.Series({"old": 2, " young": 1}),
        pd.Series([1, 2]),
        pd.Index([1, 2]),
        pd.DataFrame({"rate": {"old": 2, "young": 1}}),
    ],
)
def test_one_entry_for_each_group(value):
    assert rates(am.Transition("S", "I", value)) == [1, 2]
    assert mixing(by={"I": value}) == [[1, 0], [0, 2]]


@pytest.mark.parametrize(
    "contact",
    [CONTACT.to_numpy(), CONTACT.iloc[::-1], CONTACT.iloc[:, ::-1], CONTACT.to_dict("index")],
)
def test_rows_meet_columns(contact):
    assert mixing(by={"I": [10, 100]}, contact=contact) == [[10, 200], [30, 400]]
    assert mixing(by={"I": contact}) == [[1, 2], [3, 4]]


def test_by_and_shares_may_be_pandas():
    assert mixing(by=pd.Series({"I": 3})) == [[3, 0], [0, 3]]
    shares = pd.DataFrame({"S": {"old": 0.25, "young": 1}, "I": {"old": 0.75, "young": 0}})
    targets = [flux.targets for flux in system(am.Inflow(shares, 1)).fluxes]
    assert targets == [((0, 1),), ((1, 0.25), (3, 0.75))]


def test_numbered_groups_follow_the_first_labelled_input():
    first, second = pd.Series({"b": 1, "a": 2}), pd.Series({"a": 4, "b": 3})
    assert rates(am.Inflow("S", first), am.Inflow("I", second), groups=2) == [1, 2, 3, 4]
    assert rates(am.Inflow("S", pd.Series({1: 2, 0: 1})), groups=2) == [1, 2]


def test_labels_read_from_a_file_match_numbers():
    assert rates(am.Inflow("S", {"20": 2, "0": 1}), groups=np.array([0, 20])) == [1, 2]
    assert rates(am.Inflow("S", pd.Series({20.0: 2, 0.0: 1})), groups=[0, 20]) == [1, 2]


def test_death_strikes_all_or_those_named():
    assert [flux.source for flux in system(am.Death(1)).fluxes] == [0, 1, 2, 3]
    assert [flux.source for flux in system(am.Death(1, of="I")).fluxes] == [2, 3]


def test_a_later_change_to_an_input_leaves_the_model_alone():
    values, series = [1, 2], pd.Series({"young": 3, "old": 4})
    model = am.Model(["S"], [am.Inflow("S", values), am.Death(series)], LABELS)
    values[0] = series["old"] = 9
    copy = pickle.loads(pickle.dumps(model))
    assert [flux.rate.constant for flux in system_of(copy).fluxes] == [1, 2, 3, 4]
    with pytest.raises(AttributeError):
        model.flows[0].rate = 5
