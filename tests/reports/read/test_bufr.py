import gzip
import io

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("eccodes")

from jaxsplines._errors import InputError
from jaxsplines.reports import interpret_reports
from jaxsplines.reports._read._bufr import _decoding
from jaxsplines.reports._read._bufr._messages import split_messages
from jaxsplines.reports._read._bufr._reader import read_bufr
from jaxsplines.reports._read._files import read_reports
from tests.reports.read.bufr_messages import DATE, MISSING, amdar, encode

REGISTRATION = "aircraftRegistrationNumberOrOtherIdentification"
REAL_FILES = {
    "perf_aircraft.bufr": 6698,
    "aircraft_small.bufr": 10,
    "aircraft_mrar_compressed.bufr": 186,
    "b004_145.bufr": 65,
    "amda_144.bufr": 3,
    "gts-acars1.bufr": 1,
    "gts-acars-uk1.bufr": 1,
    "iuaa01_cwoa_1.bufr": 10,
}


def read(*messages, **options):
    return read_reports(io.BytesIO(b"".join(messages)), **options)


def clock(reports):
    return reports["time"].dt.strftime("%H:%M:%S").tolist()


@pytest.mark.parametrize("edition", [3, 4])
def test_every_field_of_a_report(edition):
    values = {"aircraftFlightNumber": "007", **DATE, "minute": 26, "height": 3540}
    values |= {"latitude": -33.94611, "longitude": -70.78, "windDirection": 275}
    values |= {"windSpeed": 21.3, "airTemperature": 262.4, "phaseOfAircraftFlight": 6}
    message = encode([311001], values, edition=edition)
    expected = {
        "aircraft": "007",
        "time": pd.Timestamp("2021-03-14 09:26Z"),
        "height": 3540,
        "latitude": -33.94611,
        "longitude": -70.78,
        "wind_direction": 275,
        "wind_speed": 21.3,
        "temperature": 262.4,
        "flight_number": "007",
        "flight_phase": "descending",
    }
    assert read(message, message).to_dict("records") == [expected, expected]


@pytest.mark.parametrize("compressed", [False, True])
def test_each_subset_keeps_its_own_aircraft(compressed):
    values = {"aircraftFlightNumber": ["A", "B", "A"], **DATE, "minute": [1, 1, 2]}
    values["height"] = [600, MISSING, 1200]
    message = encode([311001], values, subsets=3, compressed=compressed)
    reports = read(message, message)
    assert reports["aircraft"].tolist() == ["A", "B", "A"] * 2
    assert clock(reports) == ["09:01:00", "09:01:00", "09:02:00"] * 2
    np.testing.assert_array_equal(reports["height"], [600, np.nan, 1200] * 2)


def test_mixed_layouts_behind_bulletin_headings():
    acars = encode(
        [1006, 1008, 301011, 301013, 7004],
        {"aircraftFlightNumber": "XY12", REGISTRATION: "N1", **DATE, "minute": 5, "second": 42}
        | {"pressure": 50000},
    )
    heading, ending = b"\x01\r\r\n777\r\r\nIUAA01 EGRR 140900 BUFR data\r\r\n", b"\r\r\n\x03"
    nameless = encode([311001], {**DATE, "minute": 7, "height": 90})
    bulletins = [heading + message + ending for message in (amdar("A", 4, 600), acars, nameless)]
    reports = read_reports(io.BytesIO(gzip.compress(b"".join(bulletins))))
    assert reports["aircraft"].fillna("none").tolist() == ["A", "N1", "none"]
    assert clock(reports) == ["09:04:00", "09:05:42", "09:07:00"]
    np.testing.assert_array_equal(reports["pressure"], [np.nan, 50000, np.nan])
    assert read(acars, columns={"aircraft": "flight_number"})["aircraft"].tolist() == ["XY12"]


def test_units_given_for_a_table_do_not_rescale_bufr():
    table = io.BytesIO(b"aircraft,time,altitude\nB,2021-03-14T09:00Z,1000\n")
    reports = read_reports([io.BytesIO(amdar("A", 1, 600)), table], units={"height": "ft"})
    assert reports["height"].tolist() == [600, 304.8]


def test_a_table_version_older_than_its_descriptors():
    values = {REGISTRATION: "N1", **DATE, "minute": 3, "flightLevel": 1234}
    message = bytearray(encode([1008, 301011, 301012, 7010, 11076], values))
    message[21] = 2
    reports = read(bytes(message))
    assert reports["height"].tolist() == [1234]
    assert "newer WMO table" in reports.attrs["notes"][0]


def test_profiles_give_a_row_for_each_level_and_only_the_first_is_timed():
    values = {REGISTRATION: ["UP", "DOWN"], **DATE, "minute": [10, 40], "second": [5, 0]}
    values["flightLevel"] = [100, 900, 1800, 5000, 4000]
    values["latitude"] = [50.0, 50.0, 50.1, 50.2, 20.0, 20.0, MISSING]
    values["windSpeed"] = [1, 2, 3, 4, 5]
    message = encode([311009], values, subsets=2, counts=[3, 2])
    reports = read(message, message)
    assert reports["aircraft"].tolist() == (["UP"] * 3 + ["DOWN"] * 2) * 2
    assert clock(reports) == (["09:10:05"] * 3 + ["09:40:00"] * 2) * 2
    assert reports["height"].tolist() == values["flightLevel"] * 2
    assert reports["wind_speed"].tolist() == [1, 2, 3, 4, 5] * 2
    np.testing.assert_array_equal(reports["latitude"], [50, 50.1, 50.2, 20, np.nan] * 2)
    timed = interpret_reports(reports).canonical["time"].notna()
    assert timed.tolist() == [True, False, False, True, False] * 2


def test_compressed_profiles_come_aircraft_by_aircraft():
    values = {REGISTRATION: ["A", "B"], **DATE, "minute": 0, "latitude": [1, 2]}
    values |= {"#1#flightLevel": [10, 30], "#2#flightLevel": [20, 40]}
    reports = read(encode([311008], values, subsets=2, compressed=True, counts=[2]))
    assert reports["aircraft"].tolist() == ["A", "A", "B", "B"]
    assert reports["height"].tolist() == [10, 20, 30, 40]
    np.testing.assert_array_equal(reports["latitude"], [1, np.nan, 2, np.nan])


@pytest.mark.parametrize(
    ("replication", "factors"), [([103000, 31001], {"counts": [3]}), ([103003], {})]
)
def test_replicated_levels_with_their_own_times_are_ordinary_reports(replication, factors):
    values = {REGISTRATION: "A", **DATE, "hour": [9, 9, 9], "minute": [1, 2, 3]}
    values["flightLevel"] = [10, 20, 30]
    reports = read(encode([1008, 301011, *replication, 301012, 7010, 11001], values, **factors))
    assert clock(reports) == ["09:01:00", "09:02:00", "09:03:00"]
    assert reports["height"].tolist() == [10, 20, 30]
    assert interpret_reports(reports).canonical["time"].notna().all()


def varied_311010(generator):
    """A message with random optional blocks, and turbulence events that have their own times."""
    events = int(generator.integers(3))
    height, minute = int(generator.integers(-300, 12000)), int(generator.integers(60))
    values = {REGISTRATION: "EU1", **DATE, "minute": [minute] + [59 - minute] * events}
    values |= {"flightLevel": height if height % 4 else MISSING, "height": [77] * events}
    values["aircraftTrueAirspeed"] = 201.5
    switches, counts = generator.integers(2, size=6).tolist(), [int(generator.integers(2)), events]
    message = encode([311010], values, switches=switches, counts=counts)
    return message, minute, height if height % 4 else np.nan


def test_reading_bits_directly_agrees_with_eccodes_and_the_encoded_values(monkeypatch):
    generator = np.random.default_rng(0)
    messages, minutes, heights = zip(*(varied_311010(generator) for _ in range(30)), strict=True)
    content = b"".join(messages)
    expected = read_bufr(content, direct=False).table
    unpacked = []
    unpack = _decoding._unpack
    monkeypatch.setattr(
        _decoding,
        "_unpack",
        lambda *args, learn: unpacked.append(1) or unpack(*args, learn=learn),
    )
    table = read_bufr(content).table
    assert len(unpacked) < 10
    pd.testing.assert_frame_equal(table, expected, check_exact=True)
    np.testing.assert_array_equal(table["height"], heights)
    np.testing.assert_array_equal(table["time"].dt.minute, minutes)
    assert (table["true_airspeed"] == 201.5).all()


def test_changed_widths_and_scales_hold_even_if_the_first_value_is_missing():
    descriptors = [1006, 301011, 301012, 201132, 202129, 7010, 202000, 201000]
    common = {"aircraftFlightNumber": "A", **DATE, "minute": 1}
    messages = [encode(descriptors, common | {"flightLevel": z}) for z in (MISSING, 1234.5, -20.1)]
    np.testing.assert_array_equal(read(*messages)["height"], [np.nan, 1234.5, -20.1])


DAMAGE = {
    "truncated": lambda message: message[:50],
    "no end mark": lambda message: message[:-4] + b"0000",
    "no start mark": lambda message: b"XXXX" + message[4:],
    "wrong length": lambda message: message[:4] + b"\x00\x40\x00" + message[7:],
    "unknown descriptor": lambda message: message.replace(b"\xcb\x01", b"\xff\xfe", 1),
    "too many subsets": lambda message: message[:35] + b"\x09" + message[36:],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_damaged_message_is_counted_and_the_rest_are_read(damage, place, capfd):
    messages = [amdar("A", 1, 600), amdar("A", 2, 900)]
    messages.insert(place, DAMAGE[damage](amdar("B", 3, 100)))
    with pytest.warns(UserWarning, match=r": 1 .*message"):
        reports = read(*messages)
    assert reports["height"].tolist() == [600, 900]
    assert len(reports.attrs["losses"]) == 1
    assert capfd.readouterr().err == ""


def test_a_message_that_crashes_eccodes_costs_only_itself():
    values = {"aircraftFlightNumber": "B", **DATE, "minute": 1}
    dangling = encode([311001, 12103], values).replace(b"\xcb\x01\x0c\x67", b"\xcb\x01\x44\x07")
    with pytest.warns(UserWarning, match="1 message skipped"):
        reports = read(amdar("A", 1, 600), dangling, amdar("A", 2, 900, edition=3))
    assert reports["height"].tolist() == [600, 900]


def test_other_observations_are_skipped_and_counted():
    station = encode([301001, 301011, 301012, 7004], DATE, category=0)
    dropsonde = encode([1006, 2011, 301011, 301012, 7004], DATE, category=2)
    reports = read(station, amdar("A", 1, 600), dropsonde)
    assert len(reports) == 1
    assert "2 messages not from aircraft" in reports.attrs["notes"][0]
    with pytest.raises(InputError, match="no aircraft report"):
        read(station)


def test_prepbufr_is_named():
    with pytest.raises(InputError, match="PREPBUFR"):
        read(b"\0\0\x13\x60", encode([1, 2, 3], {}, category=11, edition=3))


@pytest.mark.parametrize("name", REAL_FILES)
def test_real_files(shared_data, name):
    reports = read_reports(shared_data / "bufr" / name)
    assert len(reports) == REAL_FILES[name]
    assert reports["time"].notna().all()
    assert reports.filter(["height", "pressure"]).notna().any(axis=1).mean() > 0.95
    messages = list(split_messages((shared_data / "bufr" / name).read_bytes()))
    content = b"".join(message.content for message in messages[:: 1 + len(messages) // 300])
    pd.testing.assert_frame_equal(
        read_bufr(content).table, read_bufr(content, direct=False).table, check_exact=True
    )
    if name == "perf_aircraft.bufr":
        assert (reports["aircraft"].nunique(), reports["aircraft"].isna().sum()) == (408, 455)
