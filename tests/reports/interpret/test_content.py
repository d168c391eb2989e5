"""Ids and units are judged by what the columns hold."""

import io

import numpy as np
import pandas as pd
import pytest

from jaxsplines import InputError, read_reports
from jaxsplines.flights import standard_pressure
from jaxsplines.reports import interpret_reports
from tests.reports.profiles.tables import fitted, flight

CLIMB = flight(5 + 10.0 * np.arange(12), start=3001.0)
FOOT, KNOT = 0.3048, 1852 / 3600


def ids(**columns):
    size = len(next(iter(columns.values())))
    table = pd.DataFrame({**columns, "time": 60.0 * np.arange(size), "height": 100.0})
    given = interpret_reports(table)
    return given.canonical["aircraft"].fillna("").tolist(), " ".join(given.notes)


@pytest.mark.parametrize(
    "nothing",
    ["", " ", "''", '"  "', "XX999", "MISSING", "*** MISSING ***", "unknown", "////", "00000000"],
)
def test_a_placeholder_is_no_aircraft(nothing):
    assert ids(aircraft=[nothing, "'N1  '", "N1"])[0] == ["", "N1", "N1"]


def test_ids_that_only_look_like_placeholders():
    names = ["0000", "0001", "0", "999", "X"]
    assert ids(aircraft=names)[0] == names


def test_a_row_without_a_tail_number_falls_back_to_its_flight():
    found, notes = ids(tail=["N1", "", "", "N2"], flight=["F1", "F1", "F9", "F2"])
    assert found == ["N1", "N1", "F9", "N2"]
    assert "aircraft from 'tail', 'flight'" in notes


def test_a_constant_id_gives_way_only_to_one_that_shows_aircraft_at_once():
    found, notes = ids(aircraft_id=[1] * 4, hex_ident=list("ABAB"))
    assert found == list("ABAB")
    assert "aircraft from 'hex_ident'" in notes
    assert ids(tail=["N1"] * 4, flight=list("AABB"))[0] == ["N1"] * 4
    assert ids(tail=["N1"] * 4, id=range(4))[0] == ["N1"] * 4


def opensky(size, **columns):
    names = {"aircraft": "icao24", "time": "timestamp", "height": "altitude"}
    return CLIMB.assign(height=CLIMB["height"] / size, **columns).rename(columns=names)


@pytest.mark.parametrize(
    "table",
    [
        opensky(1, vertical_rate=10.0),
        opensky(1, groundspeed=150.0),
        opensky(FOOT, vertical_rate=600 / FOOT),
        opensky(FOOT, groundspeed=150 / KNOT),
    ],
)
def test_the_unit_of_an_export_is_settled_by_its_speeds(table):
    np.testing.assert_allclose(interpret_reports(table).canonical["height"], CLIMB["height"])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (opensky(1, vertical_rate=np.nan), "feet or metres"),
        (CLIMB.assign(height=CLIMB["height"] / FOOT, vertical_speed=10.0), "shows feet"),
        (CLIMB.assign(height=CLIMB["height"] / FOOT, baro_rate=600 / FOOT), "shows feet"),
        (CLIMB.assign(height=CLIMB["height"] / FOOT, pressure=66_000.0), "pressure shows feet"),
        (CLIMB.assign(wind_speed=130.0), "too fast"),
    ],
)
def test_a_guessed_unit_that_the_data_do_not_bear_out_is_asked_for(table, cause):
    with pytest.raises(InputError, match=cause):
        interpret_reports(table)


def test_metres_that_the_data_bear_out():
    table = CLIMB.assign(pressure=standard_pressure(CLIMB["height"].to_numpy()), vertical_rate=1969)
    np.testing.assert_array_equal(interpret_reports(table).canonical["height"], CLIMB["height"])


@pytest.mark.parametrize("without", [[], ["latitude", "longitude"]])
def test_a_clock_just_after_midnight_is_asked_about(without):
    table = flight(60.0 * np.arange(5)).drop(columns=without).assign(date=20240123)
    assert len(interpret_reports(table.assign(time=500 + np.arange(5)))) == 5
    with pytest.raises(InputError, match="time=hhmmss"):
        interpret_reports(table.assign(time=500 + 100 * np.arange(5)))


def test_float32_days_that_cannot_tell_minutes_apart_are_refused():
    with pytest.raises(InputError, match="float32"):
        interpret_reports(CLIMB.assign(time=np.float32(45314.5)), units={"time": "excel"})


def test_flightradar24_on_the_ground_and_its_fractions_of_a_second():
    rows = (
        f'1,2024-01-02 07:41:0{n}Z.997,A,"39.8,-104.6",{h}' for n, h in enumerate([0, 5450, 5475])
    )
    text = "\n".join(["Timestamp,UTC,Callsign,Position,Altitude", *rows])
    reports = read_reports(io.StringIO(text))
    assert reports["time"][0] == pd.Timestamp("2024-01-02 07:41:00.997Z")
    assert fitted(reports)["status"].str.startswith("on the ground").tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("name", "value", "units"),
    [
        ("T", 253.15, {}),
        ("temp", -20, {}),
        ("OAT (°F)", -4, {}),
        ("temperature", -4, {"temperature": "F"}),
    ],
)
def test_temperatures(name, value, units):
    given = interpret_reports(CLIMB.assign(**{name: value}), units=units)
    np.testing.assert_allclose(given._details["temperature"], 253.15)


def test_a_doubtful_temperature_does_not_stop_the_speeds():
    assert "neither" in interpret_reports(CLIMB.assign(temperature=70.0))._doubts["temperature"]
