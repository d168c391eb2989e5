import io

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("eccodes")
pytest.importorskip("earth2bufr")

from jaxsplines._errors import InputError
from jaxsplines.reports import read_reports
from jaxsplines.reports._formats import _content
from jaxsplines.reports._formats._bufr._reader import read_bufr
from jaxsplines.reports._layouts._ncep import is_prepbufr, plain_columns
from tests.reports.formats.bufr_messages import amdar
from tests.reports.formats.prepbufr_messages import header, level, message, single, table_messages


def read(*messages):
    return read_bufr(b"".join([*table_messages(), *messages]))


@pytest.mark.parametrize("markers", [None, "big", "little"])
def test_mass_and_wind_rows_in_the_order_of_the_file(markers):
    mass = header(restriction=256) + level(events=[(-5.5, 13, 15), (-4, 2, 1)], rate=-6.25)
    wind = header(kind=230) + level([(1510, 3), (1500, 2)], wind=[(3, -4), (9, 9)])
    other = [*header("N2", 1.25, 133), 1, *level(events=[(10, 1, 15)])]
    records = [*table_messages(), message("AIRCFT", mass), message("ADPSFC", header())]
    records += [message("AIRCAR", other), message("AIRCFT", wind)]
    if markers:
        records = [record + b"\0" * (-len(record) % 8) for record in records]
        records = [r.join([len(r).to_bytes(4, markers)] * 2) for r in records]
    reports = read_reports(io.BytesIO(b"".join(records)))
    assert "PREPBUFR, 3 aircraft messages; 1 message not from" in reports.attrs["notes"][0]
    assert reports["aircraft"].tolist() == ["N1", "N2", "N1"]
    assert reports["time"].dt.strftime("%y %H:%M").tolist() == ["20 23:30", "21 01:15", "20 23:30"]
    expected = {
        "height": [1500, 1500, 1510],
        "longitude": [-104.5] * 3,
        "temperature": [267.65, 283.15, np.nan],
        "wind_speed": [np.nan, np.nan, 5],
        "reported_vertical_speed": [-6.25, np.nan, np.nan],
        "RSRD": [256, np.nan, np.nan],
        "TQM": [13, 1, np.nan],
    }
    for name, values in expected.items():
        np.testing.assert_array_equal(reports[name], values, name)
    assert reports["temperature_quality"].fillna("").tolist() == ["rejected", "good", ""]
    assert reports["height_quality"].tolist() == ["good", "good", "suspect"]


def test_each_level_of_a_profile_has_its_own_time_and_place():
    levels = level([(300, 1)], drift=(10, 50, 0.1), rate=8, events=[(15, 1, 15)])
    levels += level([(700, 1)], drift=(10.1, 50.2, 0.125), kind=7, wind=[(1, 2)])
    levels += level([])
    profile, empty = [*header(kind=433), 3, *levels], [*header("N2", kind=333), 0]
    table = read(message("AIRCAR", empty, profile, [*header("N3", kind=333), 1, *level()])).table
    assert table["aircraft"].tolist() == ["N2", "N1", "N1", "N1", "N3"]
    seconds = (table["time"] - pd.Timestamp("2021-01-01")).dt.total_seconds()
    np.testing.assert_array_equal(seconds, [-1800, 360, 450, np.nan, -1800])
    np.testing.assert_array_equal(table["height"], [1500, 300, 700, np.nan, 1500])
    np.testing.assert_array_equal(table["latitude"], [40, 50, 50.2, np.nan, 40])
    np.testing.assert_array_equal(table["IALR"], [np.nan, 8, np.nan, np.nan, np.nan])
    np.testing.assert_array_equal(table["temperature"], [np.nan, 288.15, np.nan, np.nan, np.nan])
    assert table["time_interpolated"].tolist() == [False, False, True, False, False]


def test_temperature_and_background_are_sensible():
    stacks = [[(22, 2, 8), (20, 2, 1)], [(22, 1, 15), (22, 2, 8), (20, 2, 1)], [(22, 2, 8)]]
    rows = [header() + level(events=stack, guess=(21, 10000)) for stack in [*stacks, [(20, 2, 1)]]]
    table = read(message("AIRCFT", *rows)).table
    assert table["TOB"].tolist() == [22, 22, 22, 20]
    np.testing.assert_array_equal(table["temperature"], [293.15, 293.15, np.nan, 293.15])
    background = 294.15 / (1 + (461.5 / 287.05 - 1) * 0.01)
    np.testing.assert_allclose(table["background_temperature"], background, atol=2e-3)
    np.testing.assert_allclose(table["temperature_departure"][0], 293.15 - background, atol=2e-3)


@pytest.mark.parametrize("edition", [3, 4])
@pytest.mark.parametrize("date", [(1958, 3, 1, 6, 0), (2000, 1, 1, 12, 0), (2024, 2, 29, 3, 45)])
def test_the_cycle_is_the_date_of_the_message(date, edition):
    table = read(message("AIRCFT", header(hours=0) + level(), date=date, edition=edition)).table
    assert table["time"].tolist() == [pd.Timestamp(*date)]


def test_joined_files_each_use_their_own_tables():
    wider = b"".join(table_messages()).replace(b"+0  -1000      17 ", b"+0  -2000      17 ")
    table = read(single(), wider, single(), amdar("W", 1, 600)).table
    assert table["height"].tolist() == [1500, 500, 600]


@pytest.mark.parametrize(
    "damage",
    [
        lambda good: good[:-9],
        lambda good: good[:50] + b"\xff" + good[51:],  # the length of the subset
        lambda good: good[:31] + b"\x05" + good[32:],  # the number of subsets
        lambda good: good[:65] + b"\xff" * 9 + good[74:],  # the depth of a stack
    ],
)
def test_a_damaged_message_is_counted(damage):
    source = read(single(), damage(single(heights=[(9, 1)])), single())
    assert source.table["height"].tolist() == [1500, 1500]
    assert [loss[:2] for loss in source.losses] == ["1 "]


@pytest.mark.parametrize("lost", [0, 1, 2])
def test_nothing_is_read_with_part_of_the_tables(lost):
    tables = table_messages()
    tables[lost] = tables[lost][:-20]
    with pytest.raises(InputError, match=r"1 corrupt .* tables that are missing"):
        read_bufr(b"".join([*tables, single()]))


def test_a_file_with_no_aircraft_says_so():
    with pytest.raises(InputError, match=r"no aircraft report.*1 message not from aircraft"):
        read(message("ADPSFC", header()))


def test_levels_count_towards_the_size_limit(monkeypatch):
    monkeypatch.setattr(_content, "MAX_ROWS", 100)
    with pytest.raises(InputError, match="more than the limit"):
        read(message("AIRCAR", [*header(kind=433), 200, *level([]) * 200]))


def test_a_dump_of_tamdar_takes_the_pressure_altitude():
    source = read(message("NC004010", ["T1", 2021, 1, 1, 0, 5, 1560, 1500, 270, 14, 1, 128]))
    assert source.notes[0].startswith("NCEP BUFR dump")
    expected = {"aircraft": "T1", "time": pd.Timestamp("2021-01-01 00:05"), "height": 1500}
    expected |= {"temperature": 270, "RSRD": 128, "QMAT": 14, "temperature_quality": "rejected"}
    assert source.table.to_dict("records") == [expected]


def test_an_exported_table_has_the_same_meaning():
    export = {"SID": "A", "DHR": 1, "ZOB": [10e10, 900], "ELV": 800, "DDO": 90, "FFO": 36}
    export |= {"TOB": 22, "TPC": [8, 1], "QOB": 10000, "POAF": [7, 6]}
    assert is_prepbufr(export) and not is_prepbufr(["SID", "ZOB"])
    plain = plain_columns(pd.DataFrame(export, index=[7, 3]))
    assert plain["height"].to_dict() == {7: 800, 3: 900}
    assert plain["flight_phase"].fillna("").tolist() == ["", "descending"]
    np.testing.assert_allclose(plain["wind_speed"], 18.52)
    np.testing.assert_allclose(plain["temperature"], [293.367, 295.15], atol=1e-3)


def test_the_real_file(shared_data):
    reports = read_reports(shared_data / "prepbufr" / "prepqm89010112.gz")
    expected = pd.read_csv(shared_data / "prepbufr" / "aircraft_rows.csv")
    assert len(expected) == 2794
    pd.testing.assert_frame_equal(reports[list(expected)], expected, check_exact=True)
    assert reports["time"][0] == pd.Timestamp("1989-01-01 09:12Z")


def test_a_count_that_runs_off_a_long_message_costs_only_that_message():
    good = message("AIRCAR", *[[*header(), 1, *level()]] * 300)
    source = read(good, good[:71] + b"\xff" * 4 + good[75:], good)
    assert len(source.table) == 600
    assert source.losses[0].startswith("1 message skipped as corrupt")


def test_tables_that_do_not_fit_the_data_give_an_error():
    tables = b"".join(table_messages()).replace(b"+0  -1000      17 ", b"+0  -1000      47 ")
    with pytest.raises(InputError, match="40 messages skipped as corrupt"):
        read_bufr(tables + single() * 40)
