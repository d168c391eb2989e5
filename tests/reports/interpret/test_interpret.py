import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxsplines import recover
from jaxsplines._errors import InputError
from jaxsplines.reports import interpret_reports
from jaxsplines.reports._parsing._columns import CANONICAL

KNOT = 0.5144444444


def understand(cells, *, vertical=False, **options):
    """`vertical` says that `cells` include the height or the pressure."""
    table = pd.DataFrame(cells).assign(id="A", time=0)
    return interpret_reports(table if vertical else table.assign(z=0.0), **options)


def test_the_input_is_untouched_and_the_result_has_every_column():
    table = pd.DataFrame(
        {"aircraft": [" A", ""], "time": [0, 60], "height": [1e11, 5]}, index=["x", "x"]
    )
    before = table.copy()
    understood = interpret_reports(table)
    assert understood.table is table
    pd.testing.assert_frame_equal(table, before)
    canonical = understood.canonical
    assert tuple(canonical) == CANONICAL
    assert canonical.index.equals(pd.RangeIndex(2))
    assert canonical.dtypes.iloc[1:].tolist() == ["datetime64[us]"] + ["float64"] * 6
    assert canonical["aircraft"].fillna("none").tolist() == ["A", "none"]
    assert canonical["height"].tolist() == [1e11, 5]


def test_an_empty_table():
    assert interpret_reports(
        pd.DataFrame(columns=["aircraft", "time", "height"])
    ).canonical.shape == (0, 8)


@pytest.mark.parametrize(
    ("name", "cell", "role", "expected"),
    [
        ("Height", 100, "height", 100),
        ("height_ft", 1000, "height", 304.8),
        ("Altitude (feet AMSL)", 1000, "height", 304.8),
        ("height (')", 1000, "height", 304.8),
        ("ALT [m]", 1000, "height", 1000),
        ("altitudeFt", 1000, "height", 304.8),
        ("Pressure altitude, km", 1.5, "height", 1500),
        ("altitude in metres", 7, "height", 7),
        ("Flight Level", 350, "height", 10668),
        ("FL", "FL350", "height", 10668),
        ("altitude", "1 000 ft", "height", 304.8),
        ("alt_ft", -999, "height", np.nan),
        ("pressure_hPa", 500, "pressure", 50000),
        ("P (mb)", "500,5", "pressure", 50050),
        ("pressure", 850, "pressure", 85000),
        ("pressure", 85000, "pressure", 85000),
        ("Lat (°N)", 48.5, "latitude", 48.5),
        ("lat", "48.5 S", "latitude", -48.5),
        ("lat", "(48.5)", "latitude", -48.5),
        ("lat", "48°30'36\"N", "latitude", 48.51),
        ("lat", "-0 30", "latitude", -0.5),
        ("lon", "W3°45.6'", "longitude", -3.76),
        ("lon_degW", 70, "longitude", -70),
        ("Long", 356.24, "longitude", -3.76),
        ("Position", "-33.9,151.2", "longitude", 151.2),
        ("WDIR", "270°", "wind_direction", 270),
        ("wind direction", "SSW", "wind_direction", 202.5),
        ("Wind Speed (kt)", 10, "wind_speed", 10 * KNOT),
        ("windSpeed", "36 km/h", "wind_speed", 10),
        ("wspd [m s⁻¹]", 10, "wind_speed", 10),
    ],
)
def test_names_and_units(name, cell, role, expected):
    canonical = understand({name: [cell]}, vertical=role in ("height", "pressure")).canonical
    np.testing.assert_allclose(canonical[role], [expected], rtol=1e-9)


def test_wind_components():
    winds = {"U (kt)": [10, 0, -10, -9999], "V (kt)": [0, 10, -10, 0]}
    canonical = understand(winds).canonical
    np.testing.assert_allclose(canonical["wind_direction"], [270, 180, 45, np.nan])
    speeds = np.array([10, 10, 200**0.5, np.nan]) * KNOT
    np.testing.assert_allclose(canonical["wind_speed"], speeds)


@pytest.mark.parametrize(
    ("columns", "height"),
    [
        ("timestamp icao24 callsign altitude groundspeed track", 304.8),
        ("time icao24 velocity baroaltitude geoaltitude", 1000),
        ("Timestamp UTC Callsign Position Altitude Speed Direction", 304.8),
        ("aircraftFlightNumber data_datetime flightLevel", 1000),
    ],
)
def test_known_exports_have_known_units(columns, height):
    table = pd.DataFrame({name: [1000] for name in columns.split()})
    understood = interpret_reports(table)
    assert understood.canonical["height"].tolist() == [height]
    assert understood.notes[0].startswith("recognised as")


@pytest.mark.parametrize(
    ("columns", "options", "cause"),
    [
        ({"altitude": [900]}, {}, "feet or metres.*--units height=ft"),
        ({"level": [900]}, {"columns": {"height": "level"}}, "feet or metres"),
        ({"height": [9000, 24000, 28000, 33000, 37000]}, {}, "looks like feet"),
        ({"flight_level": [3500]}, {}, "too large"),
        ({"height": ["900", "FL100"]}, {}, "unit in some cells"),
        ({"height (rods)": [1]}, {}, "'rods'.*unknown"),
        ({"height": ["1,000 ft"]}, {}, "--decimal"),
        ({"height": [900], "units": ["ft"]}, {}, "may hold the unit"),
        ({"pressure": [85]}, {}, "too small"),
        ({"Height": [1], "HEIGHT": [2]}, {}, "could both be height"),
        ({"height": ["low", "high"]}, {}, "cannot be read as height"),
        ({"height": [1]}, {"columns": {"height": "level"}}, "no column is named 'level'"),
        ({"height": [1]}, {"columns": {"hieght": "height"}}, "no role 'hieght'"),
        ({"height": [1]}, {"units": {"height": "yd"}}, "unknown unit 'yd'"),
        ({"height": [1]}, {"date_order": "first"}, "dmy, mdy or ymd"),
    ],
)
def test_what_is_ambiguous_is_refused(columns, options, cause):
    with pytest.raises(InputError, match=cause):
        understand(columns, vertical=True, **options)


def test_options_settle_columns_and_units():
    table = pd.DataFrame({"Kite": ["A"], "when": [2], "Level": [1000], "height": [5], "lat": [1]})
    canonical = interpret_reports(
        table,
        columns={"aircraft": "kite", "time": "when", "height": "Level", "latitude": None},
        units={"height": "ft", "time": "min"},
    ).canonical
    assert canonical.iloc[0, :3].tolist() == ["A", pd.Timestamp("1970-01-01 00:02"), 304.8]
    assert canonical["latitude"].isna().all()


def test_an_unreadable_cell_is_reported_and_a_missing_one_is_not():
    understood = understand({"height": ["100", "about 200", "n/a", None, 400]}, vertical=True)
    np.testing.assert_array_equal(
        understood.canonical["height"], [100, np.nan, np.nan, np.nan, 400]
    )
    assert any("1 unreadable cell" in n and "'about 200' in row 2" in n for n in understood.notes)


@pytest.mark.parametrize(
    ("ids", "heights", "expected"),
    [
        (["007", "7", "1E10"], [1, 2, 3], ["007", "7", "1E10"]),
        ([7.0, np.nan, 12], [1, 2, 3], ["7", "", "12"]),
        ([b"A\0", b"A", b" "], [1, 2, 3], ["A", "A", ""]),
        (["NA", "#N/A", "-"], [1, 2, 3], ["NA", "", ""]),
        (["NA", "B", "B"], ["1", "NA", "3"], ["", "B", "B"]),
    ],
)
def test_ids(ids, heights, expected):
    table = pd.DataFrame({"aircraft": ids, "time": 0, "height": heights})
    assert interpret_reports(table).canonical["aircraft"].fillna("").tolist() == expected


def test_nullable_types_and_a_named_index():
    table = pd.DataFrame({"aircraft": ["A", None], "time": [0, None], "height": [None, 1.5]})
    canonical = interpret_reports(table.convert_dtypes().set_index(["aircraft", "time"])).canonical
    assert canonical.iloc[:, :3].isna().to_numpy().tolist() == [[0, 0, 1], [1, 1, 0]]


def test_a_path_is_not_a_table():
    with pytest.raises(InputError, match="read_reports"):
        recover("reports.csv")


def test_reading_and_writing_need_no_jax():
    imports = "import sys, jaxsplines.reports._reading, jaxsplines.reports._writing"
    subprocess.run([sys.executable, "-c", f"{imports}; sys.exit('jax' in sys.modules)"], check=True)
