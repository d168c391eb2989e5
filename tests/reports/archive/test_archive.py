"""Files that are recovered one after another give what one table of them all gives."""

import os
import socket
import subprocess
import sys
import weakref

import numpy as np
import pandas as pd
import pytest

from jaxsplines import InputError, read_reports, recover
from jaxsplines.cli import main
from jaxsplines.reports import recover_files
from jaxsplines.reports._archive import _job
from tests.reports.profiles.tables import CYCLE, to_the_minute

NUMBERS = ["vertical_speed", "vertical_speed_sd", "airspeed", "time_offset", "half_gate"]


@pytest.fixture(autouse=True)
def one_input_at_a_time(monkeypatch):
    monkeypatch.setattr(_job, "_WINDOW_REPORTS", 1)
    monkeypatch.setattr(_job, "capacity", lambda _: 1)


def fleet(hours=8):
    """A climb across every full hour, one within it, and an aircraft that flies each of those."""
    starts = 1800 * np.arange(1, 2 * hours) - 250
    climbs = [
        to_the_minute(start + 27.0 * np.arange(20), 6 + k % 5, aircraft=f"A{k % 4}")
        for k, start in enumerate(starts)
    ]
    return pd.concat(climbs, ignore_index=True)


def write_parts(table, folder, parts=None):
    parts = (table["time"] - CYCLE) // pd.Timedelta(hours=1) if parts is None else parts
    paths = []
    for number, rows in table.groupby(parts):
        paths.append(folder / f"{number:02}.csv")
        rows.to_csv(paths[-1], index=False, date_format="%Y-%m-%dT%H:%M:%SZ")
    return paths


def assert_as_one_table(paths, folder, method="slalom", **options):
    expected = recover(read_reports(paths), method, **options)
    found = pd.concat([pd.read_csv(folder / path.name) for path in paths], ignore_index=True)
    assert expected["vertical_speed"].notna().mean() > 0.9
    np.testing.assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=0, atol=1e-9)
    assert found["status"].tolist() == expected["status"].tolist()
    groups = [pd.factorize(table["profile"])[0] for table in (found, expected)]
    np.testing.assert_array_equal(*groups)


@pytest.mark.parametrize("method", ["slalom", "joint"])
@pytest.mark.slow
def test_flights_cross_files_that_overlap_and_come_in_any_order(method, tmp_path):
    table = fleet()
    table.loc[7, "aircraft"], table.loc[50, "height"] = None, 9000
    table.loc[90, "time"] = pd.Timestamp("2042-01-01")
    hour = ((fleet()["time"] - CYCLE) // pd.Timedelta(hours=1)).to_numpy().copy()
    hour[[3, 44]] = 6  # received late
    repeats = np.arange(20, 40)
    table, hour = pd.concat([table, table.loc[repeats]]), np.append(hour, 1 - hour[repeats])
    paths = write_parts(table, tmp_path, hour)
    paths = [paths[k] for k in np.random.default_rng(0).permutation(len(paths))]
    listing = recover_files(paths, tmp_path / "out", method)
    assert_as_one_table(paths, tmp_path / "out", method)
    assert listing["reports"].sum() == len(table)
    alone = pd.concat([recover(read_reports(path), method) for path in paths])
    assert alone["vertical_speed"].count() < listing["with_vertical_speed"].sum()


@pytest.mark.parametrize("max_gap", [60.0, 1800.0, np.inf])
@pytest.mark.slow
def test_one_flight_through_many_files(max_gap, tmp_path):
    table = to_the_minute(400.0 * np.arange(90) if max_gap > 60 else 25.0 * np.arange(90), 0.2)
    paths = write_parts(table, tmp_path, np.arange(90) // 6)
    recover_files(paths, tmp_path / "out", "slalom", max_gap=max_gap)
    assert_as_one_table(paths, tmp_path / "out", max_gap=max_gap)


def test_few_inputs_are_in_memory_and_each_is_read_once(tmp_path, monkeypatch):
    read, alive, held = _job.read_input, weakref.WeakSet(), []

    def watched(*arguments):
        alive.add(reports := read(*arguments))
        held.append(len(alive))
        return reports

    monkeypatch.setattr(_job, "read_input", watched)
    recover_files(write_parts(fleet(), tmp_path), tmp_path / "out", "slalom")
    assert held == [1] * 8


def test_a_run_that_was_stopped_goes_on(tmp_path):
    paths, out, calls = write_parts(fleet(), tmp_path), tmp_path / "out", []

    def stop(done, total):
        calls.append((done, total))
        if done == 11:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        recover_files(paths, out, "slalom", progress=stop)
    assert (calls[0], len(list(out.glob("*.csv")))) == ((0, 16), 3)
    assert recover_files(paths, out, "slalom")["kept"].tolist() == [True] * 3 + [False] * 5
    assert_as_one_table(paths, out)


def test_only_what_a_change_can_affect_is_done_again(tmp_path):
    paths, out = write_parts(fleet(), tmp_path), tmp_path / "out"

    def written(paths, **options):
        return np.flatnonzero(~recover_files(paths, out, "slalom", **options)["kept"]).tolist()

    assert written(paths[:7]) == [*range(7)]
    assert written(paths[:7]) == []
    assert written(paths) == [6, 7]
    paths[2].write_text("".join(paths[2].read_text().splitlines(True)[:-3]))
    assert written(paths) == [1, 2, 3]
    (out / "00.csv").unlink()
    (out / "04.csv").write_text("cut short")
    (out / ".jaxsplines" / "05.csv").write_text("damaged")
    assert written(paths) == [0, 4, 5]
    assert_as_one_table(paths, out)
    assert written(paths, time_scale=60) == [*range(8)]


def test_an_unreadable_input_is_named_and_costs_only_itself(tmp_path):
    paths, out = write_parts(fleet(), tmp_path), tmp_path / "out"
    whole = paths[3].read_bytes()
    paths[3].write_bytes(b"%PDF")
    paths[7].write_text("aircraft,time,height\n")
    with pytest.raises(
        InputError, match=r"2 inputs could not be read.*03\.csv: it is a PDF.*absent"
    ):
        recover_files([*paths, tmp_path / "absent.csv"], out, "slalom")
    assert_as_one_table([*paths[:3], *paths[4:7]], out)
    assert (out / "07.csv").read_text().count("\n") == 1
    paths[3].write_bytes(whole)
    assert recover_files(paths, out, "slalom")["kept"].sum() == 5
    assert_as_one_table(paths[:7], out)


def test_results_take_the_stem_and_keep_each_files_own_form(tmp_path):
    table = fleet(1)
    table.to_csv(tmp_path / "a.csv.gz", index=False)
    feet = table.assign(aircraft="007", height=table["height"] / 0.3048)
    feet.rename(columns={"height": "alt_ft"}).to_csv(tmp_path / "dump.2024012312", index=False)
    paths = [tmp_path / "a.csv.gz", tmp_path / "dump.2024012312"]
    listing = recover_files(paths, tmp_path / "out", "slalom", extension="tsv")
    assert [path.name for path in listing["result"]] == ["a.tsv", "dump.2024012312.tsv"]
    first, second = (pd.read_csv(path, sep="\t", dtype={0: str}) for path in listing["result"])
    assert (second.columns[2], second["aircraft"][0]) == ("alt_ft", "007")
    np.testing.assert_allclose(first["vertical_speed"], second["vertical_speed"])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("00.csv 00.tsv --output-dir out", "00.csv and 00.tsv would both have the result"),
        ("00.csv 00.csv --output-dir out", "would both have the result"),
        ("00.csv --output-dir .", "also an input"),
        ("00.csv --output-dir 00.csv", "not a folder"),
        ("- --output-dir out", "not an ordinary file"),
        ("00.csv --output-dir out --extension xls", "extension must be"),
        ("00.csv --output-dir out -o a.csv", "cannot go with"),
        ("00.csv --output-dir out --max-gap 0", "max_gap"),
        ("00.csv -o a.csv --extension nc", "is for --output-dir"),
        ("00.csv", "--output"),
    ],
)
def test_faults_are_refused_before_any_work(line, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    paths = write_parts(fleet(1), tmp_path)
    with pytest.raises(SystemExit, match=r"^[12]$"):
        main(["recover", *line.split()])
    assert cause in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == paths


PROCESS = """
import os, signal, sys
from jaxsplines.cli import main

def watch(event, arguments):
    if event == "open" and str(arguments[0]).startswith("in/"):
        print("read", arguments[0], flush=True)
    if event == "os.rename" and str(arguments[1]).endswith(os.environ.get("DIE_AT", "never")):
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(watch)
main(sys.argv[1:])
"""


@pytest.mark.slow
def test_two_processes_share_the_files_and_go_on_after_one_is_killed(tmp_path):
    (tmp_path / "in").mkdir()
    paths, out = write_parts(fleet(), tmp_path / "in"), tmp_path / "out"
    names = [f"in/{path.name}" for path in paths]
    command = [sys.executable, "-c", PROCESS, "recover", *names, "--output-dir", "out"]

    def run(**settings):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            settings["JAXSPLINES_COORDINATOR"] = f"127.0.0.1:{probe.getsockname()[1]}"
        settings |= {"JAX_PLATFORMS": "cpu", "JAXSPLINES_PROCESSES": "2"}
        settings |= {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
        processes = [
            subprocess.Popen(
                [*command, "--method", "slalom"],
                cwd=tmp_path,
                env=os.environ | settings | {"JAXSPLINES_PROCESS": str(rank)},
                stdout=subprocess.PIPE,
                text=True,
            )
            for rank in range(2)
        ]
        try:
            if processes[1].wait(400) == 0:
                processes[0].wait(400)
        finally:
            for process in processes:  # as a scheduler ends a job that has lost a task
                process.kill()
        return [(p.communicate()[0], p.returncode) for p in processes]

    def read(printed):
        return {line.split()[1] for line in printed.splitlines() if line.startswith("read")}

    (first, _), (second, code) = run(DIE_AT="out/06.csv")
    assert code == -9
    assert read(first) <= set(names[:5])
    assert read(second) == set(names[3:])
    assert not (out / "06.csv").exists()
    before = (out / "05.csv").stat().st_mtime_ns

    (first, zero), (second, code) = run()
    assert (zero, code) == (0, 0)
    assert read(second) == set(names[5:])
    assert "2 written, 2 already up to date" in second
    assert (out / "05.csv").stat().st_mtime_ns == before
    assert sorted(path.name for path in out.iterdir()) == [".jaxsplines", *(p.name for p in paths)]
    assert_as_one_table(paths, out)
