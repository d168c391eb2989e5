"""Results that release 0.1.0 wrote, by the slalom method, open whole."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxsplines import read_reports

FOLDER = Path(__file__).parent / "results"


@pytest.mark.parametrize("extension", ["csv", "parquet", "nc"])
def test_every_cell_comes_back(extension):
    pytest.importorskip({"csv": "pandas", "parquet": "pyarrow", "nc": "xarray"}[extension])
    with (FOLDER / "climb-0.1.0.csv").open(encoding="utf-8", newline="") as stream:
        names, *rows = csv.reader(stream)
    found = read_reports(FOLDER / f"climb-0.1.0.{extension}")
    if extension == "nc":
        found = found.rename(columns={"Altitude_ft": "Altitude (ft)"})
    assert list(found) == names
    for name, cells in zip(names, zip(*rows, strict=True), strict=True):
        if name in ("Reg", "aircraft", "remark", "status"):
            assert tuple(found[name].fillna("")) == cells
        elif name in ("time", "recovered_time"):
            written = pd.to_datetime(pd.Series(cells), utc=True)
            assert pd.to_datetime(found[name], utc=True).tolist() == written.tolist()
        else:
            numbers = found[name].astype(object).where(found[name].notna(), np.nan).map(float)
            np.testing.assert_array_equal(numbers, [float(cell or "nan") for cell in cells])
