import numpy as np

from jaxsplines._host._extras import import_extra
from jaxsplines.reports import read_reports

LETTERS = {
    "latitudeDD": "CXCZ",
    "longitudeDD": "CCBZ",
    "altitudeDD": "SQZG",
    "windDirDD": "CCQZ",
    "windSpeedDD": "CXCZ",
    "temperatureDD": "VQXI",
    "timeObsDD": "ZZZI",
}
BYTES = {"rollFlag": "GBNG", "correctedFlag": "rtTr", "interpolatedTime": "irrr"}


def test_flags_and_the_second_height_come_under_plain_names(tmp_path):
    netcdf = import_extra("netCDF4", "netcdf", "testing")
    with netcdf.Dataset(tmp_path / "acars", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("recNum", None)
        file.createDimension("length", 1)
        file.createVariable("en_tailNumber", "S1", ("recNum", "length"))[:] = np.full((4, 1), b"A")
        numbers = {"timeObs": 1.1e9 + 60 * np.arange(4), "altitude": [10, 20, 99999, 40]}
        for name, values in (numbers | {"baroAltitude": [99999, 25, 35, 45]}).items():
            file.createVariable(name, "f8", ("recNum",))[:] = values
        for kind, flags in {"S1": LETTERS, "i1": BYTES}.items():
            for name, letters in flags.items():
                file.createVariable(name, kind, ("recNum",))[:] = np.frombuffer(
                    letters.encode(), kind
                )
    reports = read_reports(tmp_path / "acars")
    np.testing.assert_array_equal(reports["baro_height"], [np.nan, 25, 35, 45])
    assert reports["time_interpolated"].tolist() == [True, False, False, True]
    assert reports["time_of_receipt"].tolist() == [False, True, False, False]
    assert reports.filter(like="_quality").fillna("").to_dict("list") == {
        "position_quality": ["good", "rejected", "rejected", ""],
        "height_quality": ["good", "suspect", "", "good"],
        "wind_quality": ["good", "rejected", "suspect", ""],
        "temperature_quality": ["good", "suspect", "rejected", ""],
        "roll_quality": ["good", "suspect", "", "good"],
    }


def test_real_flags(shared_data):
    reports = read_reports(shared_data / "madis" / "2005082600_acars.nc.gz")
    assert (reports["position_quality"] == "rejected").sum() == 127
    suspect = reports[["height_quality", "temperature_quality", "roll_quality"]] == "suspect"
    assert suspect.sum().tolist() == [102, 13, 534]
    assert reports["time_of_receipt"].sum() == 161
    assert reports[["height", "baro_height"]].notna().any(axis=1).all()
