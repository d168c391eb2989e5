"""Tables and IODA files that releases wrote open whole. Never write them again."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxsplines import read_reports

FOLDER = Path(__file__).parent / "results"
TEXT = ("Reg", "aircraft", "remark", "status", "bias_status")


@pytest.mark.parametrize("extension", ["csv", "parquet", "nc"])
@pytest.mark.parametrize("stem", ["climb-0.1.0", "fleet-0.2.0", "corrected-0.2.0"])
def test_every_cell_comes_back(stem, extension):
    pytest.importorskip({"csv": "pandas", "parquet": "pyarrow", "nc": "xarray"}[extension])
    with (FOLDER / f"{stem}.csv").open(encoding="utf-8", newline="") as stream:
        names, *rows = csv.reader(stream)
    found = read_reports(FOLDER / f"{stem}.{extension}")
    if extension == "nc":
        found = found.rename(columns={"Altitude_ft": "Altitude (ft)"})
    assert list(found) == names
    for name, cells in zip(names, zip(*rows, strict=True), strict=True):
        if name in TEXT:
            assert tuple(found[name].fillna("")) == cells
        elif name in ("time", "recovered_time"):
            written = pd.to_datetime(pd.Series(cells), utc=True)
            assert pd.to_datetime(found[name], utc=True).tolist() == written.tolist()
        else:
            numbers = found[name].astype(object).where(found[name].notna(), np.nan).map(float)
            np.testing.assert_array_equal(numbers, [float(cell or "nan") for cell in cells])


@pytest.mark.parametrize("name", ["new-0.2.0.nc", "annotated-0.2.0.nc"])
def test_an_ioda_file_gives_back_its_reports_and_rates(name):
    h5py = pytest.importorskip("h5py")
    path = FOLDER.with_name("ioda") / name
    found, written = read_reports(path), pd.read_csv(FOLDER / "fleet-0.2.0.csv", dtype=str)
    assert found["aircraft"].tolist() == written["aircraft"].tolist()
    assert found["time"].tolist() == pd.to_datetime(written["time"]).tolist()
    for column in "height", "latitude", "longitude", "temperature":
        np.testing.assert_allclose(found[column], written[column].astype(float), rtol=1e-7)
    with h5py.File(path) as stored:
        rates = stored["MetaData/instantaneousAltitudeRate"][:]
    np.testing.assert_allclose(found["reported_vertical_speed"], rates, rtol=1e-7)
