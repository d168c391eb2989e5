import gzip
import io

import numpy as np
import pandas as pd
import pytest

from jaxsplines._errors import InputError
from jaxsplines.reports import annotate, interpret_reports, read_reports, write_reports
from jaxsplines.reports._formats._netcdf._file import all_variables
from tests.reports.centres.files import (
    FILL,
    HEIGHTS,
    IDS,
    START,
    gsi_variables,
    ioda_variables,
    netCDF4,
    odb_table,
    with_estimates,
    write_netcdf,
    write_odb,
)

h5py = pytest.importorskip("h5py")

RATE = "MetaData/instantaneousAltitudeRate"


def contents(path):
    """The global attributes, and each variable's raw values, type, dimensions and attributes."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        return {"": vars(file)} | {
            name: (v[:].tolist(), v.dtype, v.dimensions, vars(v))
            for name, v in all_variables(file).items()
        }


def written_by_netcdf(path):
    return write_netcdf(path, ioda_variables(MetaData_instantaneousAltitudeRate=[7.0] * 5), by="me")


def written_by_hdf5(path):
    """As IODA's own library writes: netCDF can read such a file, but not add to it."""
    with h5py.File(path, "w", track_order=False) as file:
        rows = file.create_dataset("Location", data=np.arange(5, dtype="i4"))
        rows.make_scale("Location")
        for name, given in ioda_variables(MetaData_instantaneousAltitudeRate=[7.0] * 5).items():
            dataset = file.create_dataset(
                name, data=given[0] if isinstance(given, tuple) else given
            )
            dataset.dims[0].attach_scale(rows)
    return path


@pytest.mark.parametrize("write", [written_by_netcdf, written_by_hdf5])
def test_an_ioda_copy_gains_the_estimates_and_loses_nothing(write, tmp_path):
    source, copy = write(tmp_path / "in.nc"), tmp_path / "copy.nc"
    original = source.read_bytes()
    annotate(with_estimates(read_reports(source)), source, copy)
    before, after = contents(source), contents(copy)
    assert source.read_bytes() == original
    before[f"{RATE}Original"] = before.pop(RATE)
    assert {name: after.pop(name) for name in before} == before
    fill, no_time = float(FILL), after["MetaData/recoveredDateTime"][3]["_FillValue"]
    assert {name.split("/")[1]: variable[0] for name, variable in after.items()} == {
        "instantaneousAltitudeRate": [10, 11, 12, 7, 7],
        "instantaneousAltitudeRateSource": [2, 2, 2, 1, 1],
        "instantaneousAltitudeRateStandardDeviation": [0.5, 1.5, 2.5, fill, fill],
        "recoveredAirspeed": [100, 101, 102, fill, fill],
        "recoveredAirspeedStandardDeviation": [2, 3, 4, fill, fill],
        "recoveredDateTime": [START - 1, START + 60, START + 121, no_time, no_time],
        "recoveredTimeOffset": [-0.75, 0.25, 1.25, fill, fill],
    }
    _, kind, dimensions, attributes = after[RATE]
    assert (kind, dimensions) == (np.float32, ("Location",))
    assert (attributes["units"], attributes["_FillValue"]) == ("m s-1", FILL)

    annotate(with_estimates(read_reports(copy)), copy, tmp_path / "again.nc")
    assert contents(tmp_path / "again.nc")[f"{RATE}Original"][0] == [7.0] * 5


def test_a_compressed_flat_file_in_the_classic_format(tmp_path):
    variables = {"station_id@MetaData": [b"A"] * 5, "height@MetaData": HEIGHTS}
    variables["time@MetaData"] = [0.0, 0.25, 0.5, 0.75, 1.0]
    plain = write_netcdf(tmp_path / "in", variables, model="NETCDF3_CLASSIC", date_time=2024012313)
    (source := tmp_path / "in.gz").write_bytes(gzip.compress(plain.read_bytes()))
    annotate(with_estimates(read_reports(source)), source, tmp_path / "copy.nc")
    after = contents(tmp_path / "copy.nc")
    assert after["instantaneousAltitudeRate@MetaData"][0][:4] == [10, 11, 12, 13]
    assert after["recoveredDateTime@MetaData"][0][:2] == [START - 1, START + 900]


@pytest.mark.parametrize("bigendian", [False, True])
def test_an_odb_copy_gains_the_estimates_and_loses_nothing(bigendian, tmp_path):
    pyodc = pytest.importorskip("pyodc")
    source, copy = tmp_path / "in.odb", tmp_path / "copy.odb"
    write_odb(
        source,
        odb_table(instantaneous_altitude_rate_hdr=[7.5] * 5).iloc[::-1],
        rows_per_frame=8,
        bigendian=bigendian,
        properties={"by": "me"},
        types={"datum_status@body": pyodc.BITFIELD},
        bitfields={"datum_status@body": ["active", "passive", "rejected", "blacklisted"]},
    )
    annotate(with_estimates(read_reports(source)), source, copy)
    old, new = (
        pyodc.Reader(io.BytesIO(path.read_bytes()), aggregated=False).frames
        for path in (source, copy)
    )
    kept = {"instantaneous_altitude_rate@hdr": "instantaneous_altitude_rate_original@hdr"}
    for before, after in zip(old, new, strict=True):
        table = before.dataframe().rename(columns=kept)
        pd.testing.assert_frame_equal(after.dataframe()[list(table)], table, check_exact=True)
        assert after.properties == {"by": "me"}
        for own, copied in zip(before.columns, after.columns, strict=False):
            assert (own.dtype, own.bitfields) == (copied.dtype, copied.bitfields)
    added = pd.concat([frame.dataframe() for frame in new], ignore_index=True)
    rates = [np.nan] * 3 + list(range(10, 21)) + [np.nan]
    kept = np.nan_to_num(rates, nan=7.5)
    np.testing.assert_array_equal(added["instantaneous_altitude_rate@hdr"], kept)
    np.testing.assert_array_equal(
        added["instantaneous_altitude_rate_source@hdr"], 2 - np.isnan(rates)
    )
    assert added.loc[3, ["recovered_date@hdr", "recovered_time@hdr"]].tolist() == [20240123, 259]
    assert added["recovered_time@hdr"].isna().tolist() == np.isnan(rates).tolist()
    np.testing.assert_array_equal(read_reports(copy)["reported_vertical_speed"], kept[3:])


def test_what_cannot_be_annotated_leaves_no_file(tmp_path, monkeypatch):
    source, copy = written_by_netcdf(tmp_path / "in.nc"), tmp_path / "copy.nc"
    result = with_estimates(read_reports(source))
    gsi = write_netcdf(tmp_path / "gsi.nc", gsi_variables(), date_time=2024012315)
    cut = write_odb(tmp_path / "cut.odb", odb_table(), rows_per_frame=6)
    cut.write_bytes(cut.read_bytes()[:-1])
    for arguments, cause in [
        ((result, source, source), "also an input"),
        ((result, source, tmp_path / "copy.nc.gz"), "not compressed"),
        ((result[:3], source, copy), "4 reports and the result 3"),
        ((result[::-1], source, copy), "differs from the result's in report 1"),
        ((result.drop(columns="airspeed"), source, copy), "no column 'airspeed'"),
        ((source, result, copy), "must be the table"),
        ((None, gsi, copy), "only IODA and ODB-2"),
        ((None, cut, copy), "damaged or truncated"),
    ]:
        with pytest.raises(InputError, match=cause):
            annotate(*arguments)
    annotate(None, source, copy)

    def fail(*_, **__):
        raise RuntimeError("no space left on device")

    monkeypatch.setattr(h5py.Group, "create_dataset", fail)
    with pytest.raises(OSError, match="no space left"):
        annotate(result, source, copy)
    assert set(tmp_path.iterdir()) == {source, gsi, cut}


def test_a_result_that_was_saved_as_text_still_annotates(tmp_path):
    source = written_by_netcdf(tmp_path / "in.nc")
    write_reports(with_estimates(read_reports(source)), tmp_path / "out.csv")
    annotate(pd.read_csv(tmp_path / "out.csv"), source, tmp_path / "copy.nc")
    assert contents(tmp_path / "copy.nc")["MetaData/recoveredDateTime"][0][0] == START - 1


def test_a_new_ioda_file_is_in_si_units_whatever_the_table_was(tmp_path):
    table = pd.DataFrame({"Reg": [*IDS[:2], None], "alt_ft": 1000, "lat": 48.5, "lon": 2.0})
    table = table.assign(time=["2024-01-23 13:00", "2024-01-23 13:01", None], temp_C=-3.15)
    table = table.assign(wdir=270, wspd_kt=36, temperature_quality=["good", "rejected", None])
    write_reports(with_estimates(table), tmp_path / "new.hdf", layout="ioda")
    found = {name: v[0] for name, v in contents(tmp_path / "new.hdf").items() if name}
    assert found["MetaData/stationIdentification"] == ["EU0001", "EU0001", ""]
    assert found["MetaData/dateTime"][:2] == [START, START + 60]
    assert found[RATE] == [10, 11, 0]
    assert found["PreQC/airTemperature"] == [1, 13, 2]
    names = ("MetaData/height", "ObsValue/airTemperature", "ObsValue/windEastward")
    np.testing.assert_allclose([found[name][0] for name in names], [304.8, 270, 18.52], rtol=1e-6)
    assert read_reports(tmp_path / "new.hdf")["reported_vertical_speed"].tolist()[:2] == [10, 11]


def test_a_new_ioda_file_keeps_departures(tmp_path):
    table = pd.DataFrame({"aircraft": "A", "time": [START, START + 60], "height": 100.0})
    table = table.assign(temperature=270.0, temperature_departure=[0.5, -0.25])
    write_reports(table, tmp_path / "new.nc", layout="ioda")
    assert read_reports(tmp_path / "new.nc")["temperature_departure"].tolist() == [0.5, -0.25]


def test_a_new_ioda_file_keeps_a_rate_that_was_reported(tmp_path):
    reports = interpret_reports(written_by_netcdf(tmp_path / "in.nc"))
    result = with_estimates(reports.table)
    write_reports(result, tmp_path / "new.nc", as_given=reports, layout="ioda")
    assert contents(tmp_path / "new.nc")[f"{RATE}Original"][0] == [7.0] * 4


def test_ioda_needs_dates(tmp_path):
    table = pd.DataFrame({"aircraft": "A", "time": [0, 60], "height": 100})
    with pytest.raises(InputError, match="needs dates"):
        write_reports(table, tmp_path / "new.nc", layout="ioda")
    assert not list(tmp_path.iterdir())


def test_restricted_reports_are_warned_of_wherever_they_go(tmp_path):
    variables = ioda_variables(MetaData_dataProviderRestricted=[128.0, None, 0.0, 16.0, 128.0])
    source = write_netcdf(tmp_path / "in.nc", variables)
    result = with_estimates(read_reports(source))
    for write in (
        lambda: write_reports(result, tmp_path / "out.csv"),
        lambda: annotate(result, source, tmp_path / "copy.nc"),
        lambda: write_reports(result, tmp_path / "new.nc", layout="ioda"),
        lambda: write_reports(read_reports(tmp_path / "new.nc"), tmp_path / "out.nc"),
        lambda: write_reports(read_reports(tmp_path / "out.csv"), tmp_path / "again.csv"),
    ):
        with pytest.warns(UserWarning, match="2 restricted reports") as caught:
            write()
        assert caught[0].filename == __file__
    write_reports(result[1:3], tmp_path / "free.csv")
