"""Several aircraft under one id are told apart, or get no estimate."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.reports.profiles.tables import assert_fitted_alike, fitted, flight

MINUTES = 60.0 * np.arange(10)
POSITION = ["latitude", "longitude"]


def pooled(*flights, without=()):
    table = pd.concat(flights, keys=range(len(flights))).drop(columns=list(without))
    return table.reset_index(drop=True), table.index.get_level_values(0).to_numpy()


def assert_never_mixed(found, owner):
    assert (pd.Series(owner).groupby(found["profile"]).nunique() == 1).all()


@pytest.mark.parametrize("stagger", [0, 30, 7])
@pytest.mark.parametrize(
    ("other", "without"),
    [
        ({"rate": -6, "start": 4000, "latitude": 40}, []),
        ({"rate": -6, "start": 4000, "latitude": 50.2}, []),
        ({"rate": 10, "start": 500, "latitude": 51}, []),
        ({"rate": -3, "start": 11_000}, []),
        ({"rate": 0, "start": 11_000}, POSITION),
        ({"rate": 10, "start": 3500}, POSITION),
    ],
)
def test_aircraft_that_are_plainly_apart_are_fitted_as_if_alone(other, without, stagger):
    table, owner = pooled(flight(MINUTES), flight(MINUTES + stagger, **other), without=without)
    assert_fitted_alike(fitted(table), fitted(table.assign(aircraft=owner)))


@pytest.mark.parametrize("stagger", [0, 30])
def test_aircraft_that_cross_in_height_alone_are_kept_only_where_apart(stagger):
    seconds = 60.0 * np.arange(17)
    flights = flight(seconds), flight(seconds + stagger, -10, start=10_100)
    table, owner = pooled(*flights, without=POSITION)
    found = fitted(table)
    assert_never_mixed(found, owner)
    assert found["status"][[8, 25]].str.startswith("several aircraft").all()
    assert found["status"][[0, 16, 17, 33]].str.startswith("ok").all()


@pytest.mark.parametrize("stagger", [0, 30])
def test_aircraft_that_are_never_plainly_apart_get_no_estimate(stagger):
    flights = flight(MINUTES, 0, start=9000), flight(MINUTES + stagger, 0, start=9300)
    assert fitted(pooled(*flights)[0])["status"].str.startswith("several aircraft").all()


def test_a_lone_report_from_afar_is_not_part_of_the_flight():
    table, _ = pooled(flight(MINUTES), flight([200], start=3400, latitude=-30))
    found = fitted(table)
    assert_fitted_alike(found[:10], fitted(table[:10]))
    assert found["status"][10] == "no neighbour at another time"


@pytest.mark.parametrize("fault", [np.zeros_like, lambda height: height / 0.3048])
def test_a_recurring_fault_in_height_is_not_a_second_aircraft(fault):
    table = flight(20.0 * np.arange(30) + 5, 5, start=3000)
    faulty = table.index % 4 == 2
    found = fitted(table.assign(height=np.where(faulty, fault(table["height"]), table["height"])))
    np.testing.assert_array_equal(found["status"].str.startswith("ok"), ~faulty)


@settings(max_examples=50)
@given(seed=st.integers(0, 2**32 - 1), placed=st.booleans())
def test_no_profile_mixes_aircraft_that_fly_differently(seed, placed):
    generator = np.random.default_rng(seed)
    step = generator.choice([20.0, 60.0])
    seconds = np.arange(0, 600, step)
    one = flight(seconds, generator.uniform(5, 12))
    other = flight(
        seconds + generator.choice([0, step / 2]),
        generator.uniform(-8, -3),
        start=generator.uniform(5000, 9000),
        latitude=50 + generator.choice([0, 0.05, 0.3, 3]),
    )
    table, owner = pooled(one, other, without=[] if placed else POSITION)
    assert_never_mixed(fitted(table), owner)
