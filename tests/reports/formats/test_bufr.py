import gzip
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("eccodes")
pytest.importorskip("earth2bufr")

import eccodes

from jaxsplines._errors import InputError
from jaxsplines.reports import interpret_reports
from jaxsplines.reports._formats._bufr import _earth2bufr
from jaxsplines.reports._formats._bufr._messages import split_messages
from jaxsplines.reports._formats._bufr._reader import read_bufr
from jaxsplines.reports._reading import read_reports
from tests.reports.formats import bufr_layouts
from tests.reports.formats.bufr_messages import DATE, MISSING, amdar, encode, framed, pack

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


def by_both(content):
    """The table, which must not depend on the library that decodes it."""
    table = read_bufr(content).table
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_earth2bufr, "is_trusted", lambda layout: False)
        pd.testing.assert_frame_equal(read_bufr(content).table, table, check_exact=True)
    return table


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
    assert read(bytes(message))["height"].tolist() == [1234]
    message = bytearray(encode([1008, 301011, 301012, 7010, 11076], values, edition=3))
    message[7], message[18] = 2, 2  # an edition that only ecCodes reads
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


def test_optional_blocks_and_turbulence_events_leave_the_report_alone():
    generator = np.random.default_rng(0)
    messages, minutes, heights = zip(*(varied_311010(generator) for _ in range(30)), strict=True)
    table = by_both(b"".join(messages))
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


@pytest.mark.parametrize(
    ("descriptors", "subsets", "compressed"),
    [
        ([101000, 5001, 311001], 1, False),  # a latitude as the count
        ([103255, 102255, 101255, 311001], 1, False),
        ([101000, 31002, 311001], 60000, True),
        ([103000, 31002, 101000, 31002, 7010], 1, False),
        ([311010], 60000, False),
    ],
)
def test_absurd_counts_stay_out_of_this_process(descriptors, subsets, compressed, monkeypatch):
    monkeypatch.delattr("earth2bufr.open_bufr")
    content = framed(descriptors, b"\xff\xfe" + bytes(60), subsets, compressed=compressed)
    assert list(_earth2bufr.decode(dict(enumerate(split_messages(content))))) == []


def test_other_observations_are_skipped_and_counted():
    station = encode([301001, 301011, 301012, 7004], DATE, category=0)
    dropsonde = encode([1006, 2011, 301011, 301012, 7004], DATE, category=2)
    reports = read(station, amdar("A", 1, 600), dropsonde)
    assert len(reports) == 1
    assert "2 messages not from aircraft" in reports.attrs["notes"][0]
    with pytest.raises(InputError, match="no aircraft report"):
        read(station)


@pytest.mark.parametrize("kind", bufr_layouts.KINDS + bufr_layouts.RARE_KINDS)
def test_generated_layouts_are_never_misread(kind):
    outcomes = [bufr_layouts.compare(seed, kind) for seed in range(3)]
    if kind in bufr_layouts.KINDS:
        assert outcomes == [("right", "right", "right")] * 3
    chosen = {outcome[2] for outcome in outcomes}
    assert "right" in chosen and "wrong" not in chosen


def test_ordinary_files_need_no_eccodes_and_no_child(tmp_path):
    """ECMWF's archived reports have a local element before their quality marks."""
    (tmp_path / "in.bufr").write_bytes(pack(*marked([33007], [70, 20], before=[1201])))
    script = """if True:
        import subprocess, sys
        from jaxsplines.reports._formats._bufr._reader import read_bufr
        sys.modules["eccodes"] = subprocess.Popen = None
        print(*read_bufr(open("in.bufr", "rb").read()).table["temperature_quality"])
    """
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.stdout.split() == [b"suspect"], done.stderr


HEAD = [1008, 301011, 301013]
START = ["A", 2021, 3, 14, 9, 0, 0]
LEVELS = [3, 100, 280, 400, 278, 700, 276]
# Descriptors and values after the header, and the seconds after 09:00 of the three levels.
PROFILES = {
    "time after each fixed level": (
        [104003, 7010, 12101, 4005, 4006],
        [100, 280, 1, 0, 400, 278, 2, 0, 700, 276, 3, 0],
        [60, 120, 180],
    ),
    "height of the airport first": (
        [7007, 103000, 31001, 4006, 7010, 12101],
        [19, 3, 5, 100, 280, 15, 400, 278, 25, 700, 276],
        [5, 15, 25],
    ),
    "increment before the levels": (
        [4016, 102000, 31001, 7010, 12101],
        [30, *LEVELS],
        [30, 60, 90],
    ),
    "offset, then increment": (
        [4015, 4065, 102000, 31001, 7010, 12101],
        [-10, 2, *LEVELS],
        [-480, -360, -240],
    ),
    "increment in each level": (
        [103003, 4016, 7010, 12101],
        [0, 100, 280, 20, 400, 278, 25, 700, 276],
        [0, 20, 45],
    ),
    "increment after each level": (
        [103003, 7010, 12101, 4016],
        [100, 280, 20, 400, 278, 25, 700, 276, None],
        [0, 20, 45],
    ),
    "increments in nested lists": (
        [105002, 4016, 102000, 31001, 7010, 12101],
        [10, 2, 100, 280, 400, 278, 7, 1, 700, 276],
        [10, 20, 27],
    ),
    "displacement": (
        [103003, 4086, 7010, 12101],
        [0, 100, 280, 30, 400, 278, 70, 700, 276],
        [0, 30, 70],
    ),
    "displacement in minutes, last": (
        [103003, 7010, 12101, 4025],
        [100, 280, -2, 400, 278, -1, 700, 276, 0],
        [-120, -60, 0],
    ),
    "first report in the header": (
        [7010, 12101, 103002, 4026, 7010, 12101],
        [100, 280, 8, 400, 278, 16, 700, 276],
        [0, 8, 16],
    ),
    "two lists": (
        [103001, 4006, 7010, 12101, 103000, 31002, 4006, 7002, 12001],
        [1, 100, 280, 2, 2, 400, 278, 3, 700, 276],
        [1, 2, 3],
    ),
    "written out": ([4086, 7010, 12101] * 3, [0, 100, 280, 9, 400, 278, 18, 700, 276], [0, 9, 18]),
    "increment of height": (
        [7010, 4016, 7005, 101003, 12101],
        [-200, 10, 300, 280, 278, 276],
        [10, 20, 30],
    ),
}


@pytest.mark.parametrize("name", PROFILES)
def test_levels_and_their_times_follow_the_structure(name):
    descriptors, values, seconds = PROFILES[name]
    subsets = [[*START, *values], ["B", *START[1:], *values]]
    table = by_both(b"".join(pack(HEAD + descriptors, *subsets, compressed=c) for c in (0, 1)))
    assert list(table) == ["aircraft", "time", "height", "temperature"]
    assert "".join(table["aircraft"]) == "AAABBB" * 2
    assert table["height"].tolist() == [100, 400, 700] * 4
    assert table["temperature"].tolist() == [280, 278, 276] * 4
    assert (
        table["time"] - pd.Timestamp("2021-03-14 09:00")
    ).dt.total_seconds().tolist() == seconds * 4


def test_a_single_level_moves_only_by_what_precedes_its_measurements():
    descriptors = [*HEAD, 4016, 7010, 12101, 4025, 11041]
    subsets = [[*START, step, 100, 280, -10, 20] for step in (0, 40, None)]
    assert clock(by_both(pack(descriptors, *subsets))) == ["09:00:00", "09:00:40", "09:00:00"]


def test_levels_take_their_position_from_displacements_and_no_height_from_the_airport():
    descriptors = [*HEAD, 301021, 7007, 105002, 4086, 5015, 6015, 7004, 12101]
    levels = [0, 0, 0, 90000, 280, None, 0.1, -0.2, 80000, 270]
    table = by_both(pack(descriptors, [*START, 48, 2, 119, *levels]))
    assert table[["latitude", "longitude"]].to_numpy().tolist() == [[48, 2], [48.1, 1.8]]
    assert table["height"].isna().all()
    assert table["time"].isna().tolist() == [False, True]


def test_only_the_first_level_falls_back_on_the_position_in_the_header():
    level = [100, *[None] * 7]
    table = by_both(pack([311009], [*START, 48, 2, 5, 2, *level, *level]))
    np.testing.assert_array_equal(table["latitude"], [48, np.nan])


def test_whole_reports_replicated():
    values = {REGISTRATION: ["A", "B", "A"], "minute": [1, 2, 3], "flightLevel": [10, 20, 30]}
    values |= {key: [value] * 3 for key, value in DATE.items()}
    factors = {"counts": [3] + [0] * 6, "switches": [0] * 18}
    table = by_both(encode([101000, 31001, 311010], values, **factors))
    assert table["aircraft"].tolist() == ["A", "B", "A"]
    assert table["height"].tolist() == [10, 20, 30]
    assert clock(table) == ["09:01:00", "09:02:00", "09:03:00"]


@pytest.mark.parametrize(
    ("descriptors", "values"),
    [
        ([7010, 101002, 12101], [100, 280, 278]),
        ([7010, 12101, 7010, 11001, 12101], [100, 280, 400, 90, 278]),
    ],
)
def test_a_layout_that_is_not_understood_is_counted_and_named(descriptors, values):
    source = read_bufr(2 * pack(HEAD + descriptors, START + values))
    assert source.table[["height", "temperature"]].to_numpy().tolist() == [[100, 280]] * 2
    (loss,) = source.losses
    assert loss.startswith("2 messages read only in part")
    assert "001008 301011 301013 007010" in loss


def test_a_local_descriptor_is_not_passed_over():
    unknown = framed([*HEAD, 1250, 7010], "0" * 130, 1)
    source = read_bufr(unknown + amdar("A", 1, 600))
    assert source.table["height"].tolist() == [600]
    assert "001250" in source.losses[0]


def test_changed_reference_values():
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    eccodes.codes_set_array(handle, "inputOverriddenReferenceValues", [-5000])
    descriptors = [*HEAD, 203014, 7010, 203255, 7010, 203000, 12101]
    eccodes.codes_set_array(handle, "unexpandedDescriptors", descriptors)
    for key, value in {REGISTRATION: "A", "flightLevel": -3000, "airTemperature": 280.0}.items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set(handle, "pack", 1)
    table = read_bufr(eccodes.codes_get_message(handle)).table
    eccodes.codes_release(handle)
    assert table[["height", "temperature"]].to_numpy().tolist() == [[-3000, 280]]


@pytest.mark.parametrize(("code", "speed"), [(11084, 36 * 1852 / 3600), (11083, 10)])
def test_wind_in_other_units(code, speed):
    table = by_both(pack([*HEAD, 7010, 11001, code], [*START, 100, 270, 36]))
    assert table["wind_speed"].tolist() == [pytest.approx(speed)]


def test_what_a_report_says_about_itself():
    descriptors = [*HEAD, 7010, 10082, 2064, 101000, 31000, 33025]
    subsets = [[*START, 100, -7.5, 0, 1, 3], [*START[:-1], None, 200, None, 1, 0]]
    table = by_both(pack(descriptors, *subsets, [*START, 300, 2, None, 1, 2]) + amdar("A", 1, 600))
    np.testing.assert_array_equal(table["reported_vertical_speed"], [-7.5, np.nan, 2, np.nan])
    assert table["second_missing"].tolist() == [False, True, False, False]
    assert table["time_interpolated"].tolist() == [False, False, True, False]
    assert table["roll_quality"].fillna("").tolist() == ["good", "suspect", "", ""]


def test_a_template_with_no_id_gives_no_id_column():
    message = encode([311011], {**DATE, "minute": 1, "pressure": 50000}, counts=[1, 1])
    assert "aircraft" not in by_both(message)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    ("width", "significance", "marks", "expected"),
    [
        (2, 8, [0, 1, 3], ["good", "suspect", ""]),
        (2, None, [0, 1, 3], ["good", "suspect", ""]),
        (2, 2, [0, 2, 3], ["good", "suspect", "rejected"]),
        (1, 1, [0, 1, 0], ["good", "suspect", "good"]),
        (7, 7, [90, 10, 127], ["good", "suspect", ""]),
    ],
)
def test_associated_fields(width, significance, marks, expected, compressed):
    descriptors = [*HEAD, 7010, 204000 + width, 31021, 101000, 31000, 12101, 204000]
    subsets = [[*START, 100, significance, 1, mark, 280] for mark in marks]
    table = by_both(pack(descriptors, *subsets, compressed=compressed))
    assert table["temperature_quality"].fillna("").tolist() == expected
    assert "height_quality" not in table


def marked(marks, values, before=()):
    """A report whose bitmap marks its height and temperature, but not the wind between them."""
    bitmap = [222000, 101003, 31031, *before, 101002, *marks]
    report = [*START, 100, 9, 280, 0, 1, 0, *[1] * len(before), *values]
    return [*HEAD, 7010, 11002, 12101, *bitmap], report


@pytest.mark.parametrize(
    ("code", "marks", "expected"),
    [(33007, [70, 20], "suspect"), (33002, [0, 1], "suspect"), (33003, [0, 3], "rejected")],
)
def test_marks_after_a_bitmap(code, marks, expected):
    table = by_both(pack(*marked([code], marks)))
    assert table.filter(like="quality").to_dict("records") == [
        {"height_quality": "good", "temperature_quality": expected}
    ]


def test_a_bitmap_counts_back_over_levels_and_their_factor():
    descriptors = [*HEAD, 102000, 31001, 7010, 12101, 222000, 101000, 31001, 31031, 101001, 33003]
    second_level = [*START, *LEVELS, 4, 1, 0, 1, 1, 3]
    the_second = [*START, 1, 100, 280, 4, 0, 1, 1, 1, 1]
    table = by_both(pack(descriptors, second_level, the_second))
    assert table["temperature_quality"].fillna("").tolist() == ["", "rejected", "", ""]
    assert table["time_quality"].fillna("").tolist() == ["", "", "", "suspect"]


def test_a_bitmap_with_a_new_reference_does_not_mark_the_report():
    descriptors, values = marked([33003], [0, 0])
    descriptors += [235000, 12103, 222000, 101001, 31031, 33003]
    table = read_bufr(pack(descriptors, [*values, 270, 0, 3])).table
    assert table["temperature_quality"].tolist() == ["good"]


@pytest.mark.parametrize("operators", [[223000], [224000, 236000], [232000]])
def test_values_for_a_bitmap_do_not_shift_later_subsets(operators):
    descriptors = [*HEAD, 7010, 12101, *operators, 101002, 31031, 101001, operators[0] + 255]
    subsets = [[*START, height, 280, 1, 0, 5] for height in (1000, 1500, 2000)]
    table = read_bufr(2 * pack(descriptors, *subsets)).table
    assert table["height"].tolist() == [1000, 1500, 2000] * 2
    assert table["temperature"].tolist() == [280] * 6


@pytest.mark.parametrize("name", REAL_FILES)
def test_real_files(shared_data, name):
    reports = read_reports(shared_data / "bufr" / name)
    assert len(reports) == REAL_FILES[name]
    assert reports["time"].notna().all()
    assert reports.filter(["height", "pressure"]).notna().any(axis=1).mean() > 0.95
    messages = list(split_messages((shared_data / "bufr" / name).read_bytes()))
    content = b"".join(message.content for message in messages[:: 1 + len(messages) // 300])
    by_both(content)
    if name == "perf_aircraft.bufr":
        assert (reports["aircraft"].nunique(), reports["aircraft"].isna().sum()) == (408, 455)
    if name == "aircraft_mrar_compressed.bufr":
        suspect = (reports[["temperature_quality", "wind_quality"]] == "suspect").sum()
        assert suspect.tolist() == [186, 174]
