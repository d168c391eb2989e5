"""Small files that would expand without bound are refused before they do."""

import gzip
import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from jaxsplines import InputError, read_reports, recover
from jaxsplines.reports import simulated_reports, write_reports
from jaxsplines.reports._formats import _content


def assert_refused(source, limit, most_bytes=2**25):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"limit of {limit}"):
            read_reports(source)
        assert tracemalloc.get_traced_memory()[1] < most_bytes
    finally:
        tracemalloc.stop()


def test_short_rows_are_counted_while_they_are_compressed():
    packed = gzip.compress(b"aircraft,time,height\n") + gzip.compress(b"A,0,0\n" * 10**6) * 21
    assert_refused(io.BytesIO(packed), "20,000,000 rows")


def test_short_rows_under_a_wide_header():
    header = ",".join(["aircraft,time,height", *(f"c{k}" for k in range(10_000))])
    assert_refused(io.StringIO(header + "\nA,0,0" * 100_000), "1 GiB")


def test_rows_of_netcdf_that_were_never_written(tmp_path):
    with pytest.importorskip("netCDF4").Dataset(tmp_path / "in.nc", "w") as file:
        file.createDimension("obs", 30_000_000)
        for name in "aircraft", "time", "height":
            file.createVariable(name, "i1", "obs", zlib=True)
    assert_refused(tmp_path / "in.nc", "20,000,000 rows")


@pytest.mark.parametrize("nested", [False, True])
def test_a_long_text_that_parquet_stores_once(tmp_path, nested):
    pa, pq = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    remark = pa.DictionaryArray.from_arrays(np.zeros(50_000, "i4"), ["x" * 100_000])
    remark = pa.ListArray.from_arrays(np.arange(50_001), remark) if nested else remark
    table = pa.table({"time": np.arange(50_000), "remark": remark})
    pq.write_table(table, tmp_path / "in.parquet", store_schema=False)
    assert_refused(tmp_path / "in.parquet", "1 GiB")


def test_a_style_on_the_last_column_of_a_sheet(tmp_path, monkeypatch):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["aircraft", "time", "height"])
    for row in range(2, 1000):
        book.active.cell(row, 16_384).number_format = "0.0"
    book.save(tmp_path / "in.xlsx")
    monkeypatch.setattr(_content, "MAX_BYTES", 2**24)
    assert_refused(tmp_path / "in.xlsx", "0.0156")


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz", "out.parquet", "out.nc"])
def test_the_result_of_an_input_at_the_limit_can_be_read(name, tmp_path, monkeypatch):
    reports = pd.concat([simulated_reports(3)[0]] * 60)
    write_reports(reports, tmp_path / "in.csv")
    size, allowance = (tmp_path / "in.csv").stat().st_size, 2**30 / _content._ROWS_TO_DOUBLE
    monkeypatch.setattr(_content, "MAX_BYTES", size)
    monkeypatch.setattr(_content, "_ROWS_TO_DOUBLE", size / allowance)
    write_reports(recover(read_reports(tmp_path / "in.csv"), "slalom"), tmp_path / name)
    assert len(read_reports(tmp_path / name)) == len(reports)
