"""Files that hold one flight: ICARTT, WMO's netCDF for drones, and tables with no id."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxsplines import InputError, read_reports

ICARTT = """18, 1001, V02_2016
Name
Place
Instrument
Campaign
1, 1
2024, 03, 01, 2024, 03, 02
0
Start_UTC, seconds, since midnight
3
1, 0.01, 0.1
-9999, 55555, -9999
Latitude, degrees_N
GPS_Alt, km, above the ellipsoid
Temperature, C
0
1
Start_UTC, Latitude, GPS_Alt, Temperature
86395, 40.0, 40, 125
86400, 40.004, 55555, -7777
86405, 40.008, 46, 121
"""


def test_an_icartt_header_gives_the_date_units_scales_and_fills():
    reports = read_reports(io.StringIO(ICARTT))
    assert reports["time"].tolist() == list(
        pd.date_range("2024-03-01 23:59:55Z", periods=3, freq="5s")
    )
    np.testing.assert_array_equal(reports["height"], [400, np.nan, 460])
    np.testing.assert_array_equal(reports["Temperature"], [12.5, np.nan, 12.1])
    assert reports["aircraft"].nunique() == 1


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (ICARTT.replace("1001", "2110"), "ICARTT with several dimensions"),
        (ICARTT.replace("1, 0.01, 0.1", "1, 0.01"), "ICARTT, but its header is damaged"),
        (ICARTT[:100], "ICARTT, but its header is damaged"),
        ("18 1001\nName\n", "NASA Ames"),
        ("AXCS123\r\nHFDTE010324\r\nB1200005000000N00800000EA0040000420\r\n", "IGC"),
    ],
)
def test_what_is_not_read_is_named(text, name):
    with pytest.raises(InputError, match=name):
        read_reports(io.StringIO(text))


@pytest.mark.parametrize("clock", ["time", "obs"])
def test_wmos_netcdf_for_drones(clock, tmp_path):
    xarray = pytest.importorskip("xarray")
    variables = {
        "time": (clock, 1.7e9 + np.arange(3.0), {"units": "seconds since 1970-01-01T00:00:00"}),
        "altitude": ("obs", [300.0, 302.0, 304.0], {"units": "meters_above_sea_level"}),
        "lat": ("obs", [45.0] * 3, {"units": "degrees (-90 to 90)"}),
    }
    attributes = {"wmo__cf_profile": "FM 303-2024", "platform_name": "Copter"}
    xarray.Dataset(variables, attrs=attributes).to_netcdf(tmp_path / "in.nc")
    reports = read_reports(tmp_path / "in.nc")
    assert reports[["aircraft", "height", "latitude"]].iloc[2].tolist() == ["Copter", 304, 45]
    assert reports["time"][2] == pd.Timestamp(1_700_000_002, unit="s", tz="UTC")


def test_a_table_with_no_id_is_one_aircraft_only_if_its_rows_show_that():
    flight = pd.DataFrame({"time": 1.7e9 + 20 * np.arange(12), "height": 200.0 * np.arange(12)})

    def read(table):
        return read_reports(io.StringIO(table.to_csv(index=False)))

    assert read(flight)["aircraft"].nunique() == 1
    for doubtful in (
        flight[:3],
        pd.concat([flight, flight]),
        pd.concat([flight, flight.assign(height=flight.height + 900)]).sort_values("time"),
        pd.concat([flight, flight.assign(time=flight.time + 9000)]),
        flight.assign(machine=["x"] * 6 + ["y"] * 6),
    ):
        with pytest.raises(InputError, match="no column for aircraft"):
            read(doubtful)


def test_reading_from_threads(tmp_path):
    """In a child, since the fault that this guards against ends the process."""
    pytest.importorskip("xarray")
    table = pd.DataFrame({"aircraft": "A", "time": 1.7e9 + np.arange(500), "height": 300.0})
    table.to_xarray().to_netcdf(tmp_path / "in.nc")
    table.to_csv(tmp_path / "in.csv")
    code = """
import sys, warnings
from concurrent.futures import ThreadPoolExecutor
from jaxsplines.reports import read_reports
[read_reports(path) for path in sys.argv[1:]]
filters = list(warnings.filters)
with ThreadPoolExecutor(4) as pool:
    print(sum(map(len, pool.map(read_reports, sys.argv[1:] * 30))), warnings.filters == filters)
"""
    command = [sys.executable, "-c", code, tmp_path / "in.nc", tmp_path / "in.csv"]
    assert subprocess.check_output(command, text=True).split() == ["30000", "True"]
