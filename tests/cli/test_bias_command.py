import numpy as np
import pandas as pd
import pytest

from jaxsplines import correct_temperatures
from jaxsplines.cli import main
from jaxsplines.plots import plot_bias
from jaxsplines.reports import load_coefficients, write_reports
from tests.reports.bias.fleets import airport


def run(words, code=0):
    with pytest.raises(SystemExit, match=str(code)):
        main(["bias", *words.split()])


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = airport()[0].assign(vertical_speed_sd=np.nan)  # as from slalom
    write_reports(table, "in.csv")
    return table


@pytest.mark.parametrize("name", ["in.csv", "in.parquet", "in.nc"])
def test_a_stored_result_is_used_as_it_stands(table, name, capsys):
    write_reports(table, name)
    run(f"{name} -o out.csv --departure omb")
    expected = correct_temperatures(table, departure="omb").table
    found = pd.read_csv("out.csv", dtype={"aircraft": str})
    assert list(found) == list(expected)
    assert list(found.aircraft) == list(table.aircraft)
    np.testing.assert_allclose(found.iloc[:, -4:-1], expected.iloc[:, -4:-1], rtol=1e-9)
    assert "ascent less descent" in capsys.readouterr().out


def test_saved_coefficients_give_the_same_bias_and_can_replace_their_prior(table, tmp_path):
    run("in.csv -o fit.csv --departure omb --save abias --plot bias.png -q")
    assert (tmp_path / "bias.png").read_bytes().startswith(b"\x89PNG")
    saved = (tmp_path / "abias").read_text()
    run("in.csv -o applied.csv --departure omb --prior abias --no-fit --save abias -q")
    assert (tmp_path / "abias").read_text() == saved
    fit, applied = (pd.read_csv(name).temperature_bias for name in ("fit.csv", "applied.csv"))
    np.testing.assert_allclose(applied, fit, atol=0.01)
    before = load_coefficients("abias").variance
    run("in.csv -o again.csv --departure omb --prior abias --save abias -q")
    assert (load_coefficients("abias").variance[:, 0] < before[:, 0]).all()


def test_a_refusal_is_one_line_and_writes_nothing(table, tmp_path, capsys):
    (tmp_path / "damaged").write_text(" A 1 0.5\n")
    for words, cause in [
        ("in.csv -o out.csv --no-fit", "--prior"),
        ("in.csv -o out.csv --prior damaged", "line 1 has 3 fields"),
        ("in.csv -o out.csv --save in.csv", "also an input"),
        ("in.csv -o out.csv --departure omb --predictors airspeed --save abias", "cannot hold"),
    ]:
        run(words, code=1)
        (line,) = capsys.readouterr().err.splitlines()
        assert cause in line
    assert {path.name for path in tmp_path.iterdir()} == {"in.csv", "damaged"}


def test_the_plot_shows_the_figures_of_the_summary(table):
    found = correct_temperatures(table.assign(aircraft="$" + table.aircraft), departure="omb")
    speeds, _, aircraft = plot_bias(found).axes
    np.testing.assert_array_equal(speeds.lines[-1].get_ydata(), found.by_speed.after)
    assert "\\" + found.aircraft.index[0] in [
        label.get_text() for label in aircraft.get_yticklabels()
    ]
    with pytest.warns(UserWarning, match="overlap"):
        empty = correct_temperatures(table[table.aircraft == "00000"])
    assert not any(axes.axison for axes in plot_bias(empty).axes)
