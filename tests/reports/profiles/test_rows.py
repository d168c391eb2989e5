"""Rows become reports: parts joined, heights chosen, and the source's verdicts heeded."""

import numpy as np
import pandas as pd
import pytest

from jaxsplines.flights import standard_pressure
from tests.reports.profiles.tables import assert_fitted_alike, fitted, flight, to_the_minute

SECONDS = 5 + 20.0 * np.arange(12)
CLIMB = to_the_minute(SECONDS)
WIND = ["wind_direction", "wind_speed"]


def stacked(*parts):
    return pd.concat(parts, ignore_index=True)


def assert_each_part_is_whole(parts, whole):
    found, expected = fitted(stacked(*parts)), fitted(whole)
    assert found["report"].nunique() == len(whole)
    for rows in np.split(np.arange(len(found)), len(parts)):
        assert_fitted_alike(found.iloc[rows], expected)
        assert found["status"].iloc[rows].tolist() == expected["status"].tolist()


@pytest.mark.parametrize("lacking", [WIND, [*WIND, "latitude", "longitude"], ["height"]])
def test_a_mass_row_and_a_wind_row(lacking):
    assert_each_part_is_whole([CLIMB.drop(columns=lacking), CLIMB], CLIMB)


def test_a_row_for_each_variable():
    bare = CLIMB.drop(columns=WIND)
    parts = [bare, bare.assign(wind_u=CLIMB["wind_speed"]), bare.assign(wind_v=0.0)]
    assert_each_part_is_whole(parts, CLIMB)


def test_rows_that_share_only_a_pressure():
    pressure = np.asarray(standard_pressure(CLIMB["height"].to_numpy() - 120))
    whole = CLIMB.assign(pressure=pressure)
    assert_each_part_is_whole([whole.drop(columns=WIND), whole.drop(columns="height")], CLIMB)


def test_reports_alike_but_for_their_winds_stay_two():
    twins = stacked(CLIMB, CLIMB[:1].assign(wind_speed=30.0))
    assert_each_part_is_whole([twins.drop(columns=WIND), twins], twins)


@pytest.mark.parametrize("without", [[], ["latitude", "longitude"]])
@pytest.mark.parametrize("rounding", [np.round, np.floor])
def test_a_feed_with_seconds_and_one_without(rounding, without):
    fine = flight(SECONDS).drop(columns=without)
    rough = flight(SECONDS, stated=60 * rounding(SECONDS / 60)).drop(columns=without)
    assert_each_part_is_whole([rough.assign(height=rough["height"] + 3), fine], fine)


def test_two_feeds_that_round_heights_differently():
    other = CLIMB.assign(height=CLIMB["height"] + 1.5, wind_speed=CLIMB["wind_speed"].round())
    assert_each_part_is_whole([other, CLIMB], CLIMB)


@pytest.mark.parametrize("fill", [np.nan, -9999, 9.97e36])
@pytest.mark.parametrize("name", ["baro_height", "gnss_height", "gps_altitude_m", "pressure"])
@pytest.mark.parametrize("gaps", [[0, 1, 2], [4, 6, 7], [11]])
def test_a_second_source_fills_gaps_without_a_step(gaps, name, fill):
    other = CLIMB["height"].to_numpy() + 180
    table = CLIMB.assign(**{name: standard_pressure(other) if name == "pressure" else other})
    table.loc[gaps, "height"] = fill
    assert_fitted_alike(fitted(table), fitted(CLIMB))


def test_an_offset_that_grows_with_height_is_followed():
    table = CLIMB.assign(gnss_height=1.04 * CLIMB["height"])
    table.loc[3:8, "height"] = np.nan
    assert_fitted_alike(fitted(table), fitted(CLIMB))


def test_a_column_of_fill_values_gives_way():
    table = CLIMB.assign(altitude_ft=CLIMB["height"] / 0.3048, height=-3.3687953e38)
    assert_fitted_alike(fitted(table), fitted(CLIMB))


@pytest.mark.parametrize(("step", "profiles"), [(0, 1), (180, 2)])
@pytest.mark.parametrize("second", [np.arange(12) > 5, np.arange(12) % 2 == 0])
def test_sources_that_never_meet_are_fitted_apart_if_they_disagree(second, step, profiles):
    level = flight(SECONDS, 0)
    table = level.assign(
        height=level["height"].mask(second), gnss_height=(level["height"] + step).where(second)
    )
    found = fitted(table)
    assert found["profile"].nunique() == profiles
    assert (found.groupby("profile")["height"].nunique() == 1).all()


@pytest.mark.parametrize(
    ("column", "value", "status", "unused"),
    [
        ("on_ground", True, "on the ground", "height"),
        ("time_quality", "rejected", "time rejected by the source", "height"),
        ("height_quality", "rejected", "height rejected by the source", "height"),
        ("position_quality", "rejected", "ok; no airspeed: position rejected", "latitude"),
        ("wind_quality", "rejected", "ok; no airspeed: wind rejected", "wind_speed"),
        ("wind_quality", "suspect", "ok; marked suspect by the source", None),
    ],
)
def test_the_sources_verdicts(column, value, status, unused):
    found = fitted(CLIMB.assign(**{column: pd.Series({4: value})}))
    assert found["status"][4].startswith(status)
    assert (found["status"].drop(4) == "ok").all()
    assert found[unused or "wind_speed"].isna().tolist() == [
        row == 4 and bool(unused) for row in range(12)
    ]


def test_a_row_with_no_height_changes_nothing_for_another_aircraft():
    own = stacked(CLIMB, CLIMB[3:4].assign(height=99_999.0))
    alone = fitted(own)
    beside = fitted(stacked(own, CLIMB[:1].assign(aircraft="B", height=np.nan)))
    assert alone["status"].iloc[-1] == "impossible height: out of range"
    pd.testing.assert_frame_equal(beside[:-1], alone)
