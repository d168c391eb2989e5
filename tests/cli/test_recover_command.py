import csv
import io
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsplines
from jaxsplines.cli import main

CLEAN = """\
aircraft,time,height,latitude,longitude,wind_direction,wind_speed,remark
007,2021-01-23T13:07:00Z,0,48.0,2.0,270,10.5,=1+1
007,2021-01-23T13:08:00Z,600,48.06,2.0,270,10.5,1.10
007,2021-01-23T13:09:00Z,1200,48.120,2,270,10.50,
007,2021-01-23T13:10:00Z,1800,48.18,2.0,270,10.5,
,2021-01-23T13:10:00Z,1800,48.18,2.0,270,10.5,
"""
RESULTS = "profile recovered_time vertical_speed vertical_speed_sd airspeed airspeed_sd status"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command in a folder that holds `in.csv`; gives its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.csv").write_text(CLEAN)

    def run(line):
        try:
            code = main(["recover", *line.split()])
        except SystemExit as stop:
            code = stop.code
        return code or 0, *capsys.readouterr()

    return run


def rows(text):
    return list(csv.reader(io.StringIO(text)))


def expected_speeds(**options):
    reports = pd.read_csv(io.StringIO(CLEAN), dtype={"aircraft": str})
    return jaxsplines.recover(reports, "slalom", **options)["vertical_speed"]


def test_the_output_begins_with_the_input_and_the_summary_explains(run, tmp_path):
    code, printed, errors = run("in.csv -o out.csv --method slalom")
    assert (code, errors) == (0, "")
    written = rows((tmp_path / "out.csv").read_text())
    assert [row[:8] for row in written] == rows(CLEAN.replace("=1+1", "'=1+1"))
    assert written[0][8:15] == RESULTS.split()
    speeds = pd.read_csv("out.csv")["vertical_speed"]
    np.testing.assert_allclose(speeds, expected_speeds())
    assert (speeds[:4] > 5).all()
    assert "in.csv: 5 reports; text separated by commas" in printed
    assert "4 with a vertical speed, 4 with an airspeed" in printed
    assert f"Estimated in float64 on {jax.devices()[0]} (4)" in printed
    assert f"1  {written[-1][14]}" in printed


def test_flags_settle_a_foreign_table_whose_values_come_back_as_typed(run, tmp_path):
    lines = [f"A;01/02/2021 13:{7 + n:02};{0.6 * n:.2f}".replace(".", ",") for n in range(4)]
    (tmp_path / "odd.csv").write_text("\n".join(["Kite;time;height", *lines]))
    flags = "--column aircraft=Kite --units height=km --date-order dmy --method slalom -q"
    assert run(f"odd.csv -o out.csv {flags}") == (0, "", "")
    written = rows((tmp_path / "out.csv").read_text())
    assert written[0][:5] == ["Kite", "time", "height", "aircraft", "profile"]
    assert [";".join(row[:3]) for row in written[1:]] == lines
    assert written[1][5].startswith("2021-02-01T13:0")
    np.testing.assert_allclose(pd.read_csv("out.csv")["vertical_speed"], expected_speeds()[:4])


def test_an_ignored_column_is_kept_but_not_used(run, tmp_path):
    assert run("in.csv -o out.csv --method slalom --column latitude=")[0] == 0
    result = pd.read_csv("out.csv")
    assert list(result)[:9] == [*rows(CLEAN)[0], "profile"]
    assert result["airspeed"].isna().all()


def test_a_flight_may_span_files_that_overlap(run, tmp_path):
    header, *lines = CLEAN.splitlines()
    (tmp_path / "a.csv").write_text("\n".join([header, *lines[:3]]))
    (tmp_path / "b.csv").write_text("\n".join([header, *lines[2:]]))
    assert run("a.csv b.csv -o out.csv --method slalom")[0] == 0
    result = pd.read_csv("out.csv")
    np.testing.assert_allclose(result["vertical_speed"], expected_speeds()[[0, 1, 2, 2, 3, 4]])
    assert result["status"].str.contains("repeat").tolist() == [0, 0, 0, 1, 0, 0]


def test_streams_and_plain_seconds(run, monkeypatch):
    table = "aircraft,time,height\n" + "".join(f"A,{60 * n},{600 * n}\n" for n in range(4))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(table.encode())))
    code, printed, errors = run("- -o - --method slalom --half-gate 1 --time-scale 60")
    result = pd.read_csv(io.StringIO(printed))
    assert code == 0
    assert "standard input: 4 reports" in errors
    assert result["time"].tolist() == [0, 60, 120, 180]
    np.testing.assert_allclose(result["recovered_time"], result["time"], atol=1)
    expected = expected_speeds(half_gate=1, time_scale=60)[:4]
    np.testing.assert_allclose(result["vertical_speed"], expected)


def test_a_result_can_be_recovered_again(run):
    run("in.csv -o first.csv --method slalom")
    code, printed, errors = run("first.csv -o second.csv --method slalom")
    first, second = pd.read_csv("first.csv"), pd.read_csv("second.csv")
    assert (code, errors) == (0, "")
    pd.testing.assert_frame_equal(second[list(first)], first)
    np.testing.assert_array_equal(second["vertical_speed_recovered"], first["vertical_speed"])
    assert "vertical_speed_recovered" in printed


def test_netcdf_and_plots(run, tmp_path):
    xarray = pytest.importorskip("xarray")
    pytest.importorskip("matplotlib")
    assert run("in.csv -o out.nc --method slalom --plot a.png --plot-airspeed b.svg")[0] == 0
    with xarray.open_dataset(tmp_path / "out.nc") as dataset:
        np.testing.assert_allclose(dataset["vertical_speed"], expected_speeds())
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "<svg" in (tmp_path / "b.svg").read_text()


def test_an_ioda_file_is_annotated_and_its_restriction_is_a_warning(run, tmp_path):
    from tests.reports.centres.files import ioda_variables, write_netcdf

    write_netcdf(tmp_path / "in.nc", ioda_variables(MetaData_dataProviderRestricted=[128] * 5))
    code, printed, errors = run("in.nc -o out.csv --annotate copy.nc --ioda new.nc --method slalom")
    assert code == 0
    assert errors.startswith("warning: out.csv holds 4 restricted reports")
    assert "Wrote copy.nc\nWrote new.nc" in printed
    for name in ("copy.nc", "new.nc"):
        rates = jaxsplines.read_reports(name)["reported_vertical_speed"]
        np.testing.assert_allclose(rates, pd.read_csv("out.csv")["vertical_speed"], rtol=1e-6)
        assert (rates > 5).all()


@pytest.mark.parametrize("timing", ["truncated", "ncep"])
def test_rules_for_times(run, timing):
    assert run(f"in.csv -o out.csv --method slalom --timing {timing}")[0] == 0
    offsets = pd.read_csv("out.csv")["time_offset"]
    assert offsets.max() == pytest.approx({"truncated": 60, "ncep": 30}[timing], abs=0.01)


def test_lost_messages_are_a_warning_even_when_quiet(run, tmp_path):
    pytest.importorskip("eccodes")
    from tests.reports.formats.bufr_messages import amdar

    messages = [amdar("A", 7 + n, 600 * n) for n in range(4)]
    (tmp_path / "in.bufr").write_bytes(b"".join(messages) + messages[0][:60])
    code, _, errors = run("in.bufr -o out.csv --method slalom -q")
    assert (code, errors) == (0, "warning: in.bufr: 1 corrupt or truncated message skipped\n")
    np.testing.assert_allclose(pd.read_csv("out.csv")["vertical_speed"], expected_speeds()[:4])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("absent.csv -o out.csv", "absent.csv"),
        ("empty.csv -o out.csv", "empty.csv: it is empty"),
        ("header.csv -o out.csv", "no report"),
        (". -o out.csv", "folder"),
        ("in.csv -o ./in.csv", "also an input"),
        ("in.csv -o absent/out.csv", "does not exist"),
        ("in.csv -o out.xls", "extension"),
        ("in.csv -o out.csv --plot absent/a.png", "does not exist"),
        ("in.csv -o out.csv --plot a.png --plot-airspeed a.png", "two outputs"),
        ("in.csv -o out.csv --annotate copy.csv", "only IODA and ODB-2"),
        ("in.csv in.csv -o out.csv --annotate copy.csv", "one input"),
        ("in.csv -o out.nc --ioda out.nc", "two outputs"),
        ("in.csv -o out.csv --units ft", "--units height=ft"),
        ("in.csv -o out.csv --column height=level", "no column is named 'level'"),
        ("in.csv -o out.csv --half-gate -1", "half_gate"),
        ("in.csv -o out.csv --parameters header.csv", "header.csv"),
    ],
)
def test_faults_give_one_line_and_write_nothing(run, tmp_path, line, cause):
    (tmp_path / "empty.csv").touch()
    (tmp_path / "header.csv").write_text("aircraft,time,height\n")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    code, printed, errors = run(line)
    assert code != 0
    assert (printed, errors.count("\n")) == ("", 1)
    assert cause in errors
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
