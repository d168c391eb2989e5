"""A position or a height in the wrong unit is mended, questioned or marked, in any format."""

import io

import numpy as np
import pandas as pd
import pytest

from jaxsplines import InputError, read_reports, recover
from tests.reports.centres.files import (
    HEIGHTS,
    LATITUDES,
    PRESSURES,
    gsi_variables,
    ioda_variables,
    odb_table,
    write_netcdf,
    write_odb,
)

RADIANS = {"lat_hdr": np.radians(LATITUDES), "lon_hdr": np.radians([-3.75] * 5)}


def climb(name="A", count=16):
    """At 10 m/s and 185 m/s, through the standard atmosphere."""
    step = np.arange(count)
    height = 600.0 * (step + 1)
    columns = {"aircraft": name, "time": pd.date_range("2024-01-01", periods=count, freq="min")}
    columns |= {"height": height, "latitude": 50 + 0.1 * step, "longitude": 8.0}
    columns |= {
        "wind_direction": 270.0,
        "wind_speed": 10.0,
        "temperature": 288.15 - 0.0065 * height,
    }
    return pd.DataFrame(columns | {"pressure": 101_325 * (1 - height / 44_331) ** 5.256})


def in_radians(table):
    return table.assign(latitude=np.radians(table.latitude), longitude=np.radians(table.longitude))


def as_text(table):
    return io.StringIO(table.to_csv(index=False))


@pytest.mark.parametrize("flag", [None, [1] * 5])
def test_odb_in_radians(flag, tmp_path):
    table = odb_table(**RADIANS, latlon_rad_desc=flag)
    for source in write_odb(tmp_path / "in.odb", table), as_text(table):
        reports = read_reports(source)
        np.testing.assert_allclose(reports["latitude"][:12:3], LATITUDES[:4], atol=1e-5)
        np.testing.assert_allclose(reports["longitude"][:12], -3.75, atol=1e-5)
    degrees = read_reports(tmp_path / "in.odb", units={"latitude": "deg"})
    np.testing.assert_allclose(degrees["longitude"], np.radians(-3.75), atol=1e-6)


def test_the_names_and_flags_that_odb4py_exports():
    table = odb_table()
    status = table.pop("datum_status@body")
    table["datum_status.active@body"], table["datum_status.blacklisted@body"] = (
        status % 2,
        status // 8,
    )
    exported = table.rename(columns={"lat@hdr": "degrees(lat)", "lon@hdr": "degrees(lon@hdr)"})
    found, expected = (read_reports(as_text(own)) for own in (exported, odb_table()))
    names = ["latitude", "longitude", "temperature_quality", "wind_quality"]
    pd.testing.assert_frame_equal(found[names], expected[names])
    assert found["temperature_quality"][:9:6].tolist() == ["good", "rejected"]


def test_radians_in_any_table_are_questioned():
    with pytest.raises(InputError, match="look like radians"):
        read_reports(as_text(in_radians(climb())))
    found = read_reports(as_text(in_radians(climb())), units={"latitude": "rad"})
    np.testing.assert_allclose(found[["latitude", "longitude"]], climb()[["latitude", "longitude"]])
    near_zero = climb().assign(latitude=0.1 * np.arange(16) - 0.7, longitude=3.0)
    assert read_reports(as_text(near_zero))["longitude"][0] == 3


@pytest.mark.parametrize("witness", ["pressure", "temperature"])
@pytest.mark.parametrize(("unit", "size"), [("km", 1000), ("ft", 0.3048), ("FL", 30.48)])
def test_a_stated_unit_that_the_air_contradicts_is_questioned(witness, unit, size):
    table = climb(count=12)[["aircraft", "time", "height", witness]]
    wrong = table.assign(height=table.height / size).rename(columns={"height": "height_m"})
    with pytest.raises(InputError, match="cannot be in the unit"):
        read_reports(as_text(wrong))
    found = read_reports(as_text(wrong), units={"height": unit})
    np.testing.assert_allclose(found["height"], table.height)


def test_one_aircraft_in_the_wrong_unit_among_others_is_never_plain_ok():
    wrong = [in_radians(climb("radians"))]
    wrong += [climb(n).assign(height=climb().height / k) for n, k in (("km", 1e3), ("FL", 30.48))]
    table = pd.concat([climb(), climb("B"), *wrong]).drop(columns=["pressure", "temperature"])
    status = recover(table, "slalom").groupby("aircraft").status.unique().map(list).to_dict()
    assert status["A"] == ["ok"]
    assert status["radians"] == ["ok; no airspeed: the positions give an impossible speed"]
    assert status["km"] == status["FL"] == ["implausible profile: no aircraft could fly it"]


def test_units_apply_to_the_numbers_that_a_centres_file_holds(tmp_path):
    feet = ([height / 0.3048 for height in HEIGHTS], "m")
    wrong = write_netcdf(
        tmp_path / "feet.nc", ioda_variables(MetaData_height=feet, MetaData_pressure=None)
    )
    found = read_reports(wrong, units={"height": "ft"})
    np.testing.assert_allclose(found["height"], HEIGHTS[:4], atol=0.01)
    for unit, values in ("hPa", np.divide(PRESSURES, 100).tolist()), ("Pa", PRESSURES):
        gsi = write_netcdf(
            tmp_path / "gsi.nc", gsi_variables(Pressure=values), date_time=2024012315
        )
        found = read_reports(gsi, units={"pressure": unit})
        np.testing.assert_allclose(found["pressure"], PRESSURES[:4])


def test_among_several_inputs_units_go_to_those_whose_own_cannot_be_right(tmp_path):
    heights = [2000.0, 2600.0, 3200.0, 3800.0, 0.0]
    pressures = [101_325 * (1 - height / 44_331) ** 5.256 for height in heights]
    paths = []
    for size in 1, 0.3048:
        given = ioda_variables(
            MetaData_pressure=pressures, MetaData_height=[h / size for h in heights]
        )
        paths.append(write_netcdf(tmp_path / f"{size}.nc", given))
    found = read_reports(paths, units={"height": "ft"})
    np.testing.assert_allclose(found["height"], heights[:4] * 2, atol=0.01)


def test_emaddcs_wind_needs_its_unit():
    text = "date,time,Mid,fl,wspd,wdir\n20240123,120000,M1,200,36,0\n"
    with pytest.raises(InputError, match="may be in knots"):
        read_reports(io.StringIO(text))
    found = read_reports(io.StringIO(text), units={"wind_speed": "kt"})
    assert found["wind_speed"][0] == pytest.approx(18.52)
