"""What a scheduler does to `jaxsplines bias`."""

import errno
import io
import os
import signal
import sys
import threading
from pathlib import Path

import pandas as pd
import pytest

from jaxsplines import correct_temperatures, reports
from jaxsplines.cli import main
from jaxsplines.reports import load_coefficients, save_coefficients, write_reports
from tests.reports.bias.fleets import airport, later

CYCLE = "-o out.csv --departure omb --prior prior.json --save prior.json"


def run(words, code=0):
    with pytest.raises(SystemExit, match=f"^{code}$"):
        main(["bias", *words.split()])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table, bias = airport(12, 2)
    table["aircraft"] = table.aircraft.replace({"00000": "飛1", "00001": "-AB12", "00002": "=1+1"})
    save_coefficients(correct_temperatures(table, departure="omb").coefficients, "prior.json")
    for cycle in 1, 2:
        write_reports(later(table, bias, cycle), f"{cycle}.csv")
    return tmp_path


def state(folder):
    return (folder / "prior.json").read_bytes(), list(folder.glob(".*"))


def full_disk(*_, **__):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def no_memory(*_, **__):
    raise MemoryError


def terminated(*_, **__):
    signal.raise_signal(signal.SIGTERM)


@pytest.mark.parametrize(
    ("where", "failure", "code", "told"),
    [
        ("jaxsplines.cli._bias.say", full_disk, 1, "No space left"),
        ("jaxsplines.reports._writing.text_blocks", full_disk, 1, "device: 'out.csv'"),
        (
            "jaxsplines.reports._formats._coefficients._files._json_text",
            full_disk,
            1,
            "prior.json'",
        ),
        ("jaxsplines.reports._writing.text_blocks", no_memory, 1, "out of memory"),
        ("jaxsplines.reports._writing.text_blocks", terminated, 143, ""),
    ],
)
def test_a_run_that_fails_leaves_the_prior_and_no_draft(
    folder, monkeypatch, capsys, where, failure, code, told
):
    before = state(folder)
    monkeypatch.setattr(where, failure)
    run(f"1.csv {CYCLE}", code)
    assert state(folder) == before
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == bool(told)
    assert told in "".join(lines)


def test_odd_ids_match_their_prior_and_print_in_any_locale(folder, monkeypatch):
    monkeypatch.setattr(sys, "stdout", printed := io.TextIOWrapper(io.BytesIO(), "latin-1"))
    Path("1.csv").write_text(Path("1.csv").read_text().replace("\n00", "\n機"))
    run(f"1.csv {CYCLE} --monitor aircraft.csv")
    assert b"The prior has 3 of these 12" in printed.buffer.getvalue()
    assert b"\\u6a5f" in printed.buffer.getvalue()
    table = pd.read_csv("aircraft.csv", index_col="aircraft")
    assert list(table) == ["reports", "bias", "bias_sd", "excess", "change", "verdict"]
    assert set(table.index[table.verdict == "ok"]) == {"飛1", "'-AB12", "'=1+1"}
    assert {"-AB12", "=1+1"} < set(reports.read_reports("out.csv").aircraft)


def test_an_id_that_gsi_cannot_read_costs_only_its_line(folder, capsys):
    run("1.csv -o out.csv --departure omb --save abias -q")
    assert "cannot hold 1 id" in capsys.readouterr().err
    assert len(load_coefficients("abias")) == 11
    assert pd.read_csv("out.csv").corrected_temperature.notna().all()


def test_two_runs_at_once_lose_nothing(folder, monkeypatch, capsys):
    pytest.importorskip("fcntl")
    correct, waiting, seen = reports.correct_temperatures, threading.Event(), []
    second = threading.Thread(target=run, args=[f"1.csv {CYCLE} -q".replace("out.", "other.")])

    def start_another(*arguments, **options):
        if second.ident is None:
            second.start()
            seen.append(waiting.wait(60))
        return correct(*arguments, **options)

    monkeypatch.setattr(reports, "correct_temperatures", start_another)
    monkeypatch.setattr("typer.echo", lambda text, **_: "Waiting" in text and waiting.set())
    run(f"2.csv {CYCLE} -q")
    second.join()
    assert seen == [True]
    assert len(load_coefficients("prior.json")._counted["00005"]) == 6
    assert not state(folder)[1]


@pytest.mark.parametrize("content", ["", "aircraft,time,height,omb\n"])
def test_an_empty_input_is_a_warning(folder, capsys, content):
    before = state(folder)
    Path("empty.csv").write_text(content)
    run(f"empty.csv {CYCLE} --monitor aircraft.csv --plot bias.png")
    assert "warning" in capsys.readouterr().err
    assert state(folder) == before
    assert pd.read_csv("out.csv").corrected_temperature.empty
    run(f"empty.csv 1.csv {CYCLE}")
    assert len(pd.read_csv("out.csv")) == 288
    assert state(folder) != before
