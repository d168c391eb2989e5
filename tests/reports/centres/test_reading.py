import gzip
import io

import numpy as np
import pandas as pd
import pytest

from jaxsplines._errors import InputError
from jaxsplines.reports import interpret_reports, read_reports
from jaxsplines.reports._formats import _content
from jaxsplines.reports._parsing._numbers import shortest_decimals
from jaxsplines.reports._profiles._splitting import split_profiles
from jaxsplines.reports._profiles._stated import Stated
from jaxsplines.reports._profiles._timing import Timing
from tests.reports.centres.files import (
    HEIGHTS,
    IDS,
    LATITUDES,
    PRESSURES,
    TEMPERATURES,
    TIMES,
    gsi_variables,
    ioda_variables,
    netCDF4,
    odb_table,
    write_netcdf,
    write_odb,
)


@pytest.fixture
def ioda(tmp_path):
    return lambda **changes: write_netcdf(tmp_path / "in.nc", ioda_variables(**changes))


@pytest.fixture
def gsi(tmp_path):
    def write(name="t.nc", **changes):
        variables = {name: v for name, v in gsi_variables(**changes).items() if v is not None}
        return write_netcdf(tmp_path / name, variables, rows="nobs", date_time=2024012315)

    return write


def sorted_reports(reports):
    return split_profiles(Stated.of(reports), Timing.choose("joint")).blocks[0]


def assert_is_the_climb(reports):
    assert reports["aircraft"].tolist() == IDS[:4]
    assert reports["time"].dt.round("s").tolist() == TIMES
    assert reports["height"].tolist() == HEIGHTS[:4]
    assert reports["pressure"].tolist() == PRESSURES[:4]
    assert reports["latitude"].tolist() == LATITUDES[:4]
    assert reports["longitude"].tolist() == [-3.75] * 4
    assert reports["temperature"].tolist() == TEMPERATURES[:4]


def test_ioda(ioda):
    rate = [9.5, None, None, 10.5, None]
    marks = [1, 3, 13, 2, 1]
    reports = read_reports(
        ioda(MetaData_instantaneousAltitudeRate=rate, PreQC_airTemperature=marks)
    )
    assert_is_the_climb(reports)
    assert reports["wind_speed"].tolist() == [5.0] * 4
    np.testing.assert_array_equal(reports["reported_vertical_speed"], [9.5, np.nan, np.nan, 10.5])
    assert reports["temperature_quality"].fillna("").tolist() == ["good", "suspect", "rejected", ""]
    assert reports["PreQC/airTemperature"].tolist() == marks[:4]
    assert "1 row of other observing systems skipped" in reports.attrs["notes"][0]


@pytest.mark.parametrize("flat", [False, True])
def test_older_ioda(flat, tmp_path):
    stamps = [f"2024-01-23T13:0{minute}:00Z" for minute in range(4)]
    variables = {
        "MetaData/station_id": [name.encode() for name in IDS[:4]] if flat else IDS[:4],
        "MetaData/height": HEIGHTS[:4],
        "MetaData/air_pressure": PRESSURES[:4],
        "MetaData/latitude": LATITUDES[:4],
        "MetaData/longitude": [356.25] * 4,
        "ObsValue/air_temperature": TEMPERATURES[:4],
        "ObsValue/eastward_wind": [3.0] * 4,
        "ObsValue/northward_wind": [4.0] * 4,
    } | (
        {"MetaData/time": [1 + n / 60 for n in range(4)]} if flat else {"MetaData/datetime": stamps}
    )
    if flat:
        variables = {"@".join(name.split("/")[::-1]): v for name, v in variables.items()}
    path = write_netcdf(tmp_path / "old.nc", variables, rows="nlocs", date_time=2024012312)
    assert_is_the_climb(reports := read_reports(path))
    assert reports["wind_speed"].tolist() == [5.0] * 4


@pytest.mark.parametrize(
    "groups",
    [
        {"GsiHofX": -0.5, "GsiHofXBc": 0.0},
        {"hofx": -0.5},
        {"hofx0": -0.25, "hofx1": 0.0, "ObsBias0": 0.25},
        {"ombg": 0.25, "ObsBias0": 0.25},
    ],
)
def test_departures_are_those_before_bias_correction(ioda, groups):
    changes = {
        f"{group}_airTemperature": [value + kelvin * ("of" in group) for kelvin in TEMPERATURES]
        for group, value in groups.items()
    }
    reports = read_reports(ioda(**changes))
    np.testing.assert_allclose(reports["temperature_departure"], 0.5, atol=1e-4)
    np.testing.assert_allclose(reports["background_temperature"] + 0.5, TEMPERATURES[:4])


def test_elevation_stands_in_for_heights_that_are_all_fill_values(ioda):
    path = ioda(MetaData_height=[None] * 5, MetaData_stationElevation=HEIGHTS)
    assert_is_the_climb(read_reports(path))


def test_the_elevation_of_a_whole_profile_is_not_a_height(ioda):
    reports = interpret_reports(ioda(MetaData_height=None, MetaData_stationElevation=[1000.0] * 5))
    heights = sorted_reports(reports).height
    np.testing.assert_allclose(heights, HEIGHTS[:4], atol=1)


def test_the_newest_of_a_stack_of_events_is_read(ioda):
    with netCDF4.Dataset(path := ioda(ObsValue_airTemperature=None), "a") as file:
        file.createDimension("TemperatureEvent", 2)
        stack = file.createVariable(
            "ObsValue/airTemperature", "f4", ("Location", "TemperatureEvent")
        )
        stack[:] = np.column_stack([TEMPERATURES, np.zeros(5)])
    assert_is_the_climb(read_reports(path))


def test_the_station_is_the_aircraft_rather_than_the_flight(ioda):
    assert_is_the_climb(read_reports(ioda(MetaData_aircraftFlightNumber=["AF1"] * 5)))


def test_any_variable_of_ioda_can_be_named(ioda):
    path = ioda(MetaData_height=None, MetaData_pressure=None, Own_level=(HEIGHTS, "ft"))
    with pytest.raises(InputError, match=r"no field for height.*'MetaData/dateTime'"):
        read_reports(path)
    reports = read_reports(path, columns={"height": "Own/level"})
    np.testing.assert_allclose(reports["height"], 0.3048 * np.array(HEIGHTS[:4]))


def test_groups_of_any_other_netcdf(tmp_path):
    variables = {"id": IDS, "nav/time": [0, 60, 120, 180, 0], "nav/height": HEIGHTS}
    path = write_netcdf(tmp_path / "in.nc", variables)
    np.testing.assert_allclose(read_reports(path)["height"], HEIGHTS, rtol=1e-7)
    write_netcdf(path, variables | {"gps/height": ([1.0, 2.0, 3.0, 4.0, 5.0], "km")})
    with pytest.raises(InputError, match="several groups"):
        read_reports(path)
    reports = read_reports(path, columns={"height": "gps/height", "time": "nav/time"})
    assert reports["height"].tolist() == [1000, 2000, 3000, 4000, 5000]


def test_gsi(gsi):
    assert_is_the_climb(reports := read_reports(gsi()))
    assert reports["temperature_departure"].tolist() == [0.5] * 4
    assert reports["Obs_Minus_Forecast_adjusted"].tolist() == [0.1] * 4
    assert reports.attrs["units"]["Observation"] == "K"
    assert {"Time", "Height", "Pressure", "Latitude", "Longitude"} <= set(reports)
    assert reports["temperature_quality"].fillna("").tolist() == ["good", "suspect", "rejected", ""]
    np.testing.assert_array_equal(reports["reported_vertical_speed"], [9.5, np.nan, np.nan, 10.5])


def test_gsi_files_of_temperature_and_wind_make_one_flight(gsi):
    winds = {"u_Observation": [3.0] * 5, "v_Observation": [4.0] * 5, "Observation": None}
    wind = gsi("uv.nc", Observation_Type=[233] * 4 + [220], Prep_QC_Mark=[1.0] * 5, **winds)
    fitted = sorted_reports(interpret_reports([gsi(), wind]))
    assert fitted.height.tolist() == HEIGHTS[:4]
    np.testing.assert_allclose(fitted.wind_speed, 5)


def test_a_humidity_is_not_a_temperature(gsi):
    assert "temperature" not in read_reports(gsi(Observation_Class=[b"      q"] * 5))


def test_a_file_with_no_aircraft_says_so(gsi):
    with pytest.raises(InputError, match="none of its 5 rows is an aircraft's"):
        read_reports(gsi(Observation_Type=[120] * 5))


@pytest.mark.parametrize("options", [{}, {"rows_per_frame": 4}, {"bigendian": True}])
def test_odb(options, tmp_path):
    path = write_odb(tmp_path / "in.odb", odb_table(), **options)
    reports = read_reports(io.BytesIO(gzip.compress(path.read_bytes())))
    assert reports["aircraft"].tolist() == ["EU0001"] * 12
    assert reports["time"].dt.strftime("%d %H:%M").tolist()[::3] == [
        f"23 00:0{n}" for n in range(4)
    ]
    assert reports["pressure"].tolist()[::3] == PRESSURES[:4]
    assert reports["temperature"].tolist()[::3] == TEMPERATURES[:4]
    assert reports["temperature_departure"].dropna().tolist() == [0.75] * 4
    assert reports["temperature_quality"].fillna("").tolist()[::3] == [
        "good",
        "",
        "rejected",
        "good",
    ]
    np.testing.assert_array_equal(reports["wind_v"][:3], [np.nan, np.nan, 4.5])
    assert "3 rows of other observing systems skipped" in reports.attrs["notes"][0]


@pytest.mark.parametrize("factor", [1, 9.80665])
def test_odb_levels_as_heights_or_geopotential(factor, tmp_path):
    levels = factor * np.array(HEIGHTS)
    table = odb_table(vertco_type_body=[2] * 5, vertco_reference_1_body=levels)
    reports = read_reports(write_odb(tmp_path / "in.odb", table))
    np.testing.assert_allclose(reports["height"][::3], HEIGHTS[:4])


def test_odb_levels_of_no_stated_kind_are_not_guessed(tmp_path):
    table = odb_table(vertco_type_body=None, vertco_reference_1_body=HEIGHTS)
    with pytest.raises(InputError, match="--column height="):
        read_reports(path := write_odb(tmp_path / "in.odb", table))
    reports = read_reports(path, columns={"height": "vertco_reference_1"})
    assert reports["height"].tolist()[::3] == HEIGHTS[:4]


def test_damaged_odb_frames_are_counted(tmp_path):
    content = write_odb(tmp_path / "in.odb", odb_table(), rows_per_frame=3).read_bytes()
    damaged = content.replace(b"statid", b"stXtid", 1)[:-5]
    with pytest.warns(UserWarning, match="2 damaged or truncated frames"):
        reports = read_reports(io.BytesIO(damaged))
    assert reports["pressure"].tolist()[::3] == PRESSURES[1:4]


@pytest.mark.parametrize("kind", ["odb", "ioda", "gsi"])
def test_damage_gives_reports_or_a_clear_error(kind, ioda, gsi, tmp_path):
    odb = lambda: write_odb(tmp_path / "in.odb", odb_table())  # noqa: E731
    content = {"odb": odb, "ioda": ioda, "gsi": gsi}[kind]().read_bytes()
    for size in (9, 60, len(content) // 2, len(content) - 9):
        with pytest.raises(InputError, match="damaged or truncated"):
            read_reports(io.BytesIO(content[:size]))


def test_every_damaged_byte_of_odb_rows_is_survived(tmp_path):
    content = write_odb(tmp_path / "in.odb", odb_table().iloc[10:14]).read_bytes()
    refused = 0
    for at in range(len(content) - 60, len(content)):
        try:
            assert len(interpret_reports(io.BytesIO(content[:at] + b"\xfe" + content[at + 1 :])))
        except InputError:
            refused += 1
    assert 0 < refused < 60


def test_a_corrupt_heap_of_text_does_not_hang_the_reader(ioda):
    content = ioda().read_bytes()
    at = content.index(b"GCOL") + 16
    with pytest.raises(InputError, match="damaged"):
        read_reports(io.BytesIO(content[:at] + bytes(16) + content[at + 16 :]))


def test_the_size_limit_counts_what_a_small_file_expands_to(ioda, tmp_path, monkeypatch):
    with netCDF4.Dataset(path := ioda(), "a") as file:
        file.createDimension("Channel", 10**9)
        file.createVariable("ObsValue/never_written", "f4", ("Location", "Channel"), zlib=True)
    with pytest.raises(InputError, match="limit"):
        read_reports(path)
    path = write_odb(tmp_path / "in.odb", odb_table().iloc[[0] * 200])
    monkeypatch.setattr(_content, "MAX_ROWS", 199)
    with pytest.raises(InputError, match="limit"):
        read_reports(path)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("little_r", f"{50:20.5f}{-8:20.5f}{'EU0001':160}" + "-888888.00000      0" * 20 + "\n"),
        ("obs_seq", " obs_sequence\nobs_type_definitions\n           1\n"),
        ("obs_seq", "\x0c\0\0\0obs_sequence\x0c\0\0\0"),
        ("CREX", "KUAA01 EGRR 231300\r\r\nCREX++\r\r\nT000103 A004 D11001++\r\r\n"),
    ],
)
def test_other_formats_are_named(name, content):
    with pytest.raises(InputError, match=name):
        read_reports(io.BytesIO(content.encode()))


def test_shortest_decimals_are_those_that_numpy_prints():
    generator = np.random.default_rng(0)
    values = generator.normal(size=5000) * 10.0 ** generator.integers(-6, 6, 5000)
    single = np.concatenate([values, values.round(2), [0, np.nan, 1e5]]).astype(np.float32)
    single = single[~(np.abs(single) >= 1e6)]
    np.testing.assert_array_equal(shortest_decimals(single), single.astype(str).astype(float))


@pytest.mark.parametrize("name", ["ioda_30_profiles.nc", "gsi_diag_30_profiles.nc4"])
def test_the_sample_files_give_the_profiles_of_the_clean_table(name, shared_data):
    folder = shared_data.parent / "cases" / "reports"
    clean, found = (
        sorted_reports(interpret_reports(folder / file)) for file in ("clean_30_profiles.csv", name)
    )
    fields = ["row", "run", "time", "half_gate", "height", "latitude", "longitude"]
    for field in fields:
        pd.testing.assert_series_equal(*(pd.Series(getattr(r, field)) for r in (found, clean)))
    if "ioda" in name:
        np.testing.assert_allclose(found.wind_speed, clean.wind_speed, atol=1e-5)
