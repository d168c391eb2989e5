"""What JEDI takes from us: observations and coefficients that agree, and NCEP's marks."""

import io
from pathlib import Path

import numpy as np
import pytest

from jaxsplines import correct_temperatures, read_reports
from jaxsplines.reports import annotate, load_coefficients, save_coefficients, write_reports
from tests.reports.bias.fleets import airport
from tests.reports.centres.files import ioda_variables, netCDF4, with_estimates, write_netcdf
from tests.reports.centres.test_writing import RATE, contents

RELEASED = Path(__file__).parents[2] / "released" / "bias-coefficients-1" / "jedi.nc"


def annotated(tmp_path, source):
    annotate(with_estimates(read_reports(source)), source, copy := tmp_path / f"of-{source.name}")
    return copy, {name: found[0] for name, found in contents(copy).items() if name}


def test_a_rate_is_ours_or_else_the_files_or_else_zero(tmp_path):
    variables = ioda_variables(MetaData_instantaneousAltitudeRate=[7.0, None, 7.0, 1e11, 4.0])
    copy = write_netcdf(tmp_path / "in.nc", variables)
    for _ in range(2):
        copy, found = annotated(tmp_path, copy)
        assert found[RATE] == [10, 11, 12, 0, 4]
        assert found[f"{RATE}Source"] == [2, 2, 2, 0, 1]
    assert np.isnan(read_reports(copy)["reported_vertical_speed"][3])


@pytest.mark.parametrize("name", ["aircraftAscentRate", "windUpward"])
def test_a_rate_under_an_older_name_is_updated_too(name, tmp_path):
    source = write_netcdf(tmp_path / "in.nc", ioda_variables(**{f"MetaData_{name}": [7.0] * 5}))
    _, found = annotated(tmp_path, source)
    assert found[f"MetaData/{name}"] == found[RATE] == [10, 11, 12, 7, 7]
    assert found[f"MetaData/{name}Original"] == [7] * 5


def test_ufo_would_apply_the_bias_that_we_report(tmp_path):
    table, _ = airport(8, 3)
    table = table.assign(airspeed=np.nan, airspeed_sd=np.nan, time_offset=0.0)
    table["ObsType/airTemperature"] = np.where(table.aircraft < "00003", 130, 131)
    found = correct_temperatures(table, departure="omb")
    write_reports(table, tmp_path / "obs.nc", layout="ioda")
    save_coefficients(found.coefficients, tmp_path / "bias.nc")
    with netCDF4.Dataset(tmp_path / "obs.nc") as obs, netCDF4.Dataset(tmp_path / "bias.nc") as bias:
        ids = list(bias["stationIdentification"][:])
        record, applied = [ids.index(name) for name in obs["MetaData/stationIdentification"][:]], 0
        for name, values in bias["BiasCoefficients"].variables.items():
            assert values.dimensions == ("Record", "Variable")
            variable, _, order = name.partition("_order_")
            predictor = 1 if name == "constant" else obs["MetaData"][variable][:] ** int(order or 1)
            applied = applied + values[:][record, 0] * predictor
    np.testing.assert_allclose(applied, found.table.temperature_bias, atol=2e-3)


def test_a_released_file_is_saved_in_todays_names_and_a_centres_own_are_kept(tmp_path):
    save_coefficients(old := load_coefficients(RELEASED), path := tmp_path / "new.nc")
    np.testing.assert_array_equal(load_coefficients(path).values, old.values)
    assert "BiasCoefficients/instantaneousAltitudeRate_order_2" in contents(path)
    with pytest.importorskip("h5py").File(path, "r+") as file:
        for group in file["BiasCoefficients"], file["BiasCoefficientErrors"]:
            for name in set(group) - {"constant"}:
                group.move(name, name.replace("instantaneousAltitudeRate", "windUpward"))
    save_coefficients(load_coefficients(path), path)
    assert "BiasCoefficients/windUpward_order_2" in contents(path)


def test_a_new_file_keeps_marks_types_and_pressure(tmp_path):
    marks = [1, 8, 9, 10, 15, 13]
    rows = [f"A,431,2020010100,{n / 60},{950 - n},10,{q},3,4,{15 - q}" for n, q in enumerate(marks)]
    source = io.StringIO("\n".join(["SID,TYP,cycle,DHR,POB,TOB,TQM,UOB,VOB,WQM", *rows]))
    for name in "first.nc", "second.nc":
        write_reports(
            with_estimates(read_reports(source)), source := tmp_path / name, layout="ioda"
        )
        found = {name: found[0] for name, found in contents(source).items() if name}
        assert found["PreQC/airTemperature"] == marks
        assert found["PreQC/windEastward"] == [15 - mark for mark in marks]
        assert found["MetaData/prepbufrReportType"] == [431] * 6
        assert (found["ObsType/airTemperature"][0], found["ObsType/windNorthward"][0]) == (131, 231)
        assert found["MetaData/pressure"][:2] == [95_000, 94_900]


@pytest.mark.parametrize(
    "groups",
    [
        {"hofx": 279, "hofx0": 279.6, "ObsBias0": 0.6, "ombg": 0.4},
        {"hofx": 279, "ObsBias0": 0.6},
        {"hofx": 279, "ObsBias0": 0.6, "ombg": 0.4},
        {"hofx": 279.3, "ObsBias": 0.3},
        {"hofx0": 279.6, "ObsBias0": 0.6, "hofx1": 280, "ObsBias1": 0.1},
    ],
)
def test_a_background_goes_with_the_bias_of_its_own_iteration(groups, tmp_path):
    changes = {
        f"{g}_airTemperature": [float(v)] * 5 for g, v in (groups | {"ObsValue": 280}).items()
    }
    reports = read_reports(write_netcdf(tmp_path / "in.nc", ioda_variables(**changes)))
    np.testing.assert_allclose(reports["temperature_departure"], 1, atol=1e-4)
