"""A date is never read as a count of microseconds, wherever it enters."""

import datetime

import numpy as np
import pandas as pd
import pytest

import agemodels as am

DATES = pd.to_datetime(["2031-03-01", "2031-03-11", "2031-03-31"])
GAPS = DATES - DATES[0]
SEQUENCES = {
    "index": DATES,
    "series": pd.Series(DATES),
    "with a zone": DATES.tz_localize("UTC"),
    "periods": DATES.to_period("D"),
    "days": DATES.to_numpy().astype("datetime64[D]"),
    "python": list(DATES.date),
    "differences": GAPS,
    "nanoseconds": GAPS.to_numpy().astype("timedelta64[ns]"),
    "mixed": [0.0, GAPS.to_numpy()[1], np.inf],
}
DECAY = am.Model(["I"], [am.Death(0.1)])
TAKERS = {
    "Table": lambda x: am.Table(x, [1, 2, 3]),
    "Table values": lambda x: am.Table([1, 2, 3], x),
    "Piecewise": lambda x: am.Piecewise(x, [1, 2]),
    "a call": am.Table([0, 1], [1, 2]),
    "t": lambda x: DECAY.simulate({"I": 1}, x),
    "ages": lambda x: DECAY.disease_free({}).density("I", x),
    "pulses": lambda x: am.Model(["I"], [am.Pulse("I", None, 0.5, at=x)]),
    "by group": lambda x: am.Model(["I"], [am.Death(x)], groups=3),
}


@pytest.mark.parametrize("taker", TAKERS)
@pytest.mark.parametrize("kind", SEQUENCES)
def test_dates_are_refused_with_the_way_to_days(kind, taker):
    with pytest.raises(TypeError, match="timedelta64"):
        TAKERS[taker](SEQUENCES[kind])


@pytest.mark.parametrize(
    "value", [DATES[1], GAPS[1], np.timedelta64(10**9, "ns"), datetime.timedelta(3)]
)
def test_one_date_is_refused_too(value):
    for taker in (
        am.Fixed,
        lambda x: DECAY.simulate({"I": 1}, x),
        lambda x: DECAY.simulate({"I": 1}, 5, start=x),
        lambda x: am.Model(["I"], [am.Pulse("I", None, 0.5, every=x)]),
    ):
        with pytest.raises(TypeError, match="timedelta64"):
            taker(value)


def test_the_advice_gives_days():
    days = (DATES - DATES[0]) / np.timedelta64(1, "D")
    assert am.Table(days, [1, 2, 3]).ages == (0, 10, 30)


def test_whole_days_are_read_as_days_with_a_warning():
    with pytest.warns(am.InputWarning, match="read as days"):
        assert am.Table(np.array([0, 10], "timedelta64[D]"), [1, 2]).ages == (0, 10)


def test_contacts_that_change_in_time_get_the_way_to_write_them():
    with pytest.raises(ValueError, match="is a function.*forcing="):
        am.Model(["S", "I"], [am.Infection("S", "I", {"I": 1}, contact=lambda t: np.eye(2))], 2)
