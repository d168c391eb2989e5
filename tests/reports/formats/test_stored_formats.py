"""netCDF, xarray Datasets, Parquet and Excel as input."""

import datetime
import gzip
import io

import numpy as np
import pandas as pd
import pytest

from jaxsplines._errors import InputError
from jaxsplines._host._extras import import_extra
from jaxsplines.reports import interpret_reports
from jaxsplines.reports._reading import read_reports

xarray = pytest.importorskip("xarray")
TIMES = pd.to_datetime(["2005-08-26 00:00:23Z", "2005-08-26 00:03:00Z", "2005-08-26 00:04:00Z"])
NAIVE = TIMES.tz_localize(None)


@pytest.fixture
def madis(tmp_path):
    path = tmp_path / "20050826_0000"
    with import_extra("netCDF4", "netcdf", "testing").Dataset(
        path, "w", format="NETCDF3_CLASSIC"
    ) as file:
        file.createDimension("recNum", None)
        file.createDimension("length", 6)
        file.createDimension("checks", 4)
        file.createVariable("QCT", "i4", ("checks",))

        def add(name, kind, values, fill=None, **attributes):
            variable = file.createVariable(name, kind, ("recNum",), fill_value=fill)
            variable.setncatts(attributes)
            variable[:] = values

        for name, ids in {"tailNumber": ["0"] * 3, "en_tailNumber": ["FSL1", "FSL1", ""]}.items():
            letters = np.array(ids, "S6").view("S1").reshape(3, 6)
            file.createVariable(name, "S1", ("recNum", "length"))[:] = letters
        seconds = [1125014423, 1125014580, 0]
        add("timeObs", "f8", seconds, 0.0, units="seconds since 1970-1-1 00:00:00")
        add("altitude", "f4", [3780, 99999, 10], 99999, units="meter (pressure altitude, msl)")
        add("GPSaltitude", "f4", [3760, 3739, 5], 99999, units="meter (geometric altitude, msl)")
        north = np.array([0, 90], "f4")
        add("latitude", "f4", [-33.9, 41.9, 0], 99999, units="degree_N", valid_range=north)
        add("windSpeed", "f4", [11.8, 99999, 0], 99999, units="meter/sec")
        add("dataSource", "i1", [4, 4, 1])
        add("interpolatedTime", "i1", list(b"rir"))
    return path


def test_madis(madis):
    reports = read_reports(io.BytesIO(gzip.compress(madis.read_bytes())))
    assert reports["aircraft"].fillna("").tolist() == ["FSL1", "FSL1", ""]
    assert reports["time"].tolist() == [*TIMES[:2], pd.NaT]
    np.testing.assert_array_equal(reports["height"], [3780, np.nan, 10])
    np.testing.assert_array_equal(reports["latitude"], [-33.9, 41.9, 0])
    np.testing.assert_array_equal(reports["wind_speed"], [11.8, np.nan, 0])
    assert reports["time_interpolated"].tolist() == [False, True, False]
    assert reports["data_source"].tolist() == [4, 4, 1]


def test_another_madis_variable_can_be_the_height(madis):
    reports = read_reports(madis, columns={"height": "GPSaltitude"})
    assert reports["height"].tolist() == [3760, 3739, 5]


def test_madis_opened_by_xarray_reads_alike(madis):
    with xarray.open_dataset(madis) as dataset:
        canonical = interpret_reports(dataset).canonical
    pd.testing.assert_frame_equal(
        canonical, interpret_reports(read_reports(madis)).canonical, rtol=1e-6
    )


def test_truncated_netcdf_is_refused(madis):
    with pytest.raises(InputError, match="truncated netCDF"):
        read_reports(io.BytesIO(madis.read_bytes()[:-60]))


def test_real_madis(shared_data):
    reports = read_reports(shared_data / "madis" / "2005082600_acars.nc.gz")
    assert (len(reports), reports["aircraft"].nunique()) == (11854, 608)
    assert (reports["latitude"] < 0).sum() == 199
    assert reports["height"].isna().sum() == 527
    assert reports["wind_speed"].isna().sum() == 2711 + 24  # fill values, and infinities


FEET = {"units": "ft"}
DATASETS = {
    "points": {"tail": ("n", list("AAB")), "time": ("n", NAIVE), "alt": ("n", [0, 10, 20], FEET)},
    "contiguous ragged": {
        "tail": ("flight", list("AB")),
        "size": ("flight", [2, 1], {"sample_dimension": "n"}),
        "time": ("n", NAIVE),
        "alt": ("n", [0, 10, 20], FEET),
    },
    "indexed ragged": {
        "tail": ("flight", list("BA")),
        "owner": ("n", [1, 1, 0], {"instance_dimension": "flight"}),
        "time": ("n", NAIVE),
        "alt": ("n", [0, 10, 20], FEET),
    },
    "along time": {
        "tail": ("time", list("AAB")),
        "time": NAIVE,
        "alt": ("time", [0, 10, 20], FEET),
    },
}


@pytest.mark.parametrize("layout", DATASETS)
def test_datasets_and_their_files(layout, tmp_path):
    import_extra("netCDF4", "netcdf", "testing")
    dataset = xarray.Dataset(DATASETS[layout])
    dataset.to_netcdf(tmp_path / "reports.nc")
    expected = {"aircraft": list("AAB"), "time": list(NAIVE), "height": [0, 3.048, 6.096]}
    for reports in (dataset, read_reports(tmp_path / "reports.nc")):
        assert interpret_reports(reports).canonical.iloc[:, :3].to_dict("list") == expected


def test_a_dataset_of_aircraft_by_time():
    heights = (("aircraft", "time"), [[1, 2, 3], [4, 5, 6]])
    dataset = xarray.Dataset({"height": heights}, {"aircraft": ["A", "B"], "time": NAIVE})
    expected = {"aircraft": list("AAABBB"), "time": list(NAIVE) * 2, "height": [1, 2, 3, 4, 5, 6]}
    assert interpret_reports(dataset).canonical.iloc[:, :3].to_dict("list") == expected


def test_a_gridded_field_is_not_reports():
    field = {"u": (("time", "pressure"), np.zeros((3, 2)))}
    with pytest.raises(InputError, match="gridded"):
        interpret_reports(xarray.Dataset(field, {"time": NAIVE, "pressure": [500, 850]}))


def test_parquet_with_an_index():
    pytest.importorskip("pyarrow")
    table = pd.DataFrame({"Reg": ["007"] * 3, "alt_ft": [0, 10, 20], "code": "12"}, index=TIMES)
    content = table.rename_axis("time").to_parquet()
    reports = read_reports(io.BytesIO(content))
    assert reports.iloc[1].to_dict() == {
        "Reg": "007",
        "alt_ft": 10,
        "code": "12",
        "time": TIMES[1],
        "aircraft": "007",
        "height": 3.048,
    }
    with pytest.raises(InputError, match="damaged Parquet"):
        read_reports(io.BytesIO(content[:-30]))


def test_excel_with_a_cover_sheet_a_title_and_mixed_cells():
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Notes on time and height"])
    day = datetime.datetime(2005, 8, 26)
    for name, rows in {
        "first": [["007", day, datetime.time(0, 0, 23), 1000], [], [7, day, "00:03", "1000,5"]],
        "second": [["1E10", "26/08/2005", datetime.time(0, 4), "#DIV/0!"], ["B", None, None, 0]],
    }.items():
        sheet = book.create_sheet(name)
        for row in [["Reports"], [], ["Aircraft", "Date", "Time", "Height"], [*"   ", "m"], *rows]:
            sheet.append([None, *row])
    stream = io.BytesIO()
    book.save(stream)
    reports = read_reports(io.BytesIO(stream.getvalue()))
    assert reports["aircraft"].tolist() == ["007", "7", "1E10", "B"]
    assert reports["time"].tolist() == [*TIMES, pd.NaT]
    np.testing.assert_array_equal(reports["height"], [1000, 1000.5, np.nan, 0])
    assert "no reports found on sheet 'Sheet'" in reports.attrs["notes"][0]
