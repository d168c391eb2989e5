import csv
import os
import re

import numpy as np
import pandas as pd
import pytest

from jaxsplines._errors import InputError
from jaxsplines._host._files import atomic_write, check_output
from jaxsplines.reports._formats._text import _writing
from jaxsplines.reports._reading import read_reports
from jaxsplines.reports._writing import write_reports


@pytest.fixture
def result():
    times = pd.Series(pd.to_datetime(["2021-01-23 13:07Z", None, "2021-01-23 13:09Z"]))
    return pd.DataFrame(
        {
            "aircraft": ["007", 'Zürich, "old"', None],
            "time": times.dt.as_unit("us"),
            "height": [0.1 + 0.2, np.nan, 1e-7],
            "Alt (ft)/2": [1, 2, 3],
            "profile": pd.array([0, None, 1], "Int64"),
            "recovered_time": (times + pd.Timedelta(microseconds=1_234_567)).dt.as_unit("us"),
            "vertical_speed": [-5.25, np.nan, 3.0],
            "status": pd.Categorical(["ok", "no time", "ok"]),
        }
    )


def cells(path):
    with path.open(newline="", encoding="utf-8") as stream:
        return list(csv.reader(stream))


def test_csv_cells(result, tmp_path):
    write_reports(result, tmp_path / "out.csv")
    header, first, second, _ = cells(tmp_path / "out.csv")
    assert header == list(result)
    assert first[:5] == ["007", "2021-01-23T13:07:00Z", "0.30000000000000004", "1", "0"]
    assert first[5:] == ["2021-01-23T13:07:01.234567Z", "-5.25", "ok"]
    assert second == ['Zürich, "old"', "", "", "2", "", "", "", "no time"]


@pytest.mark.parametrize("extension", ["csv", "TSV", "csv.gz", "parquet", "nc"])
def test_what_is_written_reads_back(result, extension, tmp_path):
    pytest.importorskip({"parquet": "pyarrow", "nc": "xarray"}.get(extension, "pandas"))
    path = tmp_path / f"out.{extension}"
    write_reports(result, path)
    same = ["aircraft", "time", "height", "vertical_speed"]
    pd.testing.assert_frame_equal(read_reports(path)[same], result[same], check_exact=True)
    assert list(tmp_path.iterdir()) == [path]


def test_netcdf_is_understood_by_xarray(result, tmp_path):
    xarray = pytest.importorskip("xarray")
    write_reports(result.assign(remark=["x" * 500, "", "y"]), tmp_path / "out.nc")
    with xarray.open_dataset(tmp_path / "out.nc") as dataset:
        assert dataset["vertical_speed"].units == "m s-1"
        assert dataset["height"].units == "m"
        assert dataset["Alt_ft_2"].long_name == "Alt (ft)/2"
        assert dataset["status"].values.tolist() == ["ok", "no time", "ok"]
        assert dataset["remark"].values.tolist() == ["x" * 500, "", "y"]
        np.testing.assert_array_equal(dataset["profile"], [0, np.nan, 1])
        times = result["recovered_time"].dt.tz_localize(None)
        np.testing.assert_array_equal(dataset["recovered_time"], times)


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    risky = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", " =cmd|x", "-1E5+A1", "-E5"]
    safe = ["-5.2", "+3", "-1e-5", "-33.9,-70.8", "-", "a=b"]
    write_reports(pd.DataFrame({"=name": risky + safe, "n": -1.5}), tmp_path / "out.csv")
    first, second = zip(*cells(tmp_path / "out.csv"), strict=True)
    assert list(first) == ["'=name", *(f"'{text}" for text in risky), *safe]
    assert set(second[1:]) == {"-1.5"}


def test_floats_are_spelt_as_python_spells_them_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(_writing, "_BLOCK_ROWS", 3000)
    generator = np.random.default_rng(0)
    values = generator.normal(size=7000) * 10.0 ** generator.integers(-9, 20, 7000)
    values[:5] = [np.inf, 100.0, 1e-4, 0.0, 999999999.5]
    write_reports(pd.DataFrame({"x": values}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().split()[1:] == list(map(repr, values.tolist()))


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_link_and_the_permissions_of_its_target_survive(tmp_path):
    target, link = tmp_path / "target.csv", tmp_path / "link.csv"
    target.touch(0o640)
    link.symlink_to(target)
    with atomic_write(link) as draft:
        draft.write_text("new")
    assert (link.is_symlink(), target.read_text()) == (True, "new")
    assert target.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("alias", [None, os.symlink, os.link])
def test_an_input_is_never_replaced(result, alias, tmp_path):
    source, output = tmp_path / "in.csv", tmp_path / ("out.csv" if alias else "in.csv")
    source.write_text("mine")
    if alias:
        alias(source, output)
    with pytest.raises(InputError, match="also an input"):
        write_reports(result, output, inputs=[source])
    assert source.read_text() == "mine"


def test_unwritable_paths(result, tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        check_output(tmp_path / "absent" / "out.csv")
    with pytest.raises(InputError, match="is a folder"):
        check_output(tmp_path)
    with pytest.raises(InputError, match="extension"):
        write_reports(result, tmp_path / "out.xlsx")
    assert not list(tmp_path.iterdir())


def test_netcdf_follows_the_cf_conventions(result, tmp_path):
    netcdf = pytest.importorskip("netCDF4")
    table = result.assign(latitude=48.5, longitude=2.0, alt_kft=1.0, time_offset=0.5)
    write_reports(table.assign(**{"2nd höhe": 1}), tmp_path / "out.nc")
    with netcdf.Dataset(tmp_path / "out.nc") as file:
        assert file.featureType == "point"
        assert file.title
        assert "jaxsplines" in file.history
        assert all(
            re.fullmatch(r"[A-Za-z]\w*", n, re.A) for n in (*file.variables, *file.dimensions)
        )
        assert all(variable.units and variable.long_name for variable in file.variables.values())
        assert (file["alt_kft"].units, file["time_offset"].units) == ("1000 ft", "s")
        assert file["vertical_speed"].coordinates == "time latitude longitude height"
        assert file["height"].positive == "up"
    again = read_reports(tmp_path / "out.nc", columns={"height": "alt_kft"})
    assert again["height"].tolist() == [304.8] * 3


def test_a_unit_that_was_given_as_an_option_labels_the_column(result, tmp_path):
    netcdf = pytest.importorskip("netCDF4")
    result.attrs["recover"] = {"reading": {"units": {"height": "ft"}}}
    write_reports(result, tmp_path / "out.nc")
    with netcdf.Dataset(tmp_path / "out.nc") as file:
        assert file["height"].units == "ft"
