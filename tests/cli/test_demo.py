import re

import pytest

from jaxsplines import recover
from jaxsplines.cli import main
from jaxsplines.reports import simulated_reports


def test_the_demo_scores_both_methods_and_saves_a_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match="0"):
        main(["demo", "--flights", "1"])
    printed = capsys.readouterr().out
    assert "simulated reports" in printed
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    reports, truth = simulated_reports(1, seed=0)
    for method in ("slalom", "joint"):
        row = re.search(rf"^{method} .*", printed, re.MULTILINE).group().split()
        error = recover(reports, method=method)["vertical_speed"] - truth["vertical_speed"]
        assert float(row[2]) == pytest.approx((error**2).mean() ** 0.5, abs=0.005)
        assert int(row[4]) == len(reports)
    before, after = map(float, re.findall(r"([\d.]+) K", printed.splitlines()[-1]))
    bias = simulated_reports(1, seed=0, fleet=1)[1]["temperature_bias"]
    assert before == pytest.approx((bias**2).mean() ** 0.5, abs=0.005)
    assert after < before


def test_a_plot_in_a_missing_folder_is_refused_before_any_work(tmp_path, capsys):
    with pytest.raises(SystemExit, match="1"):
        main(["demo", "--plot", str(tmp_path / "absent" / "demo.png")])
    printed = capsys.readouterr()
    assert "does not exist" in printed.err
    assert "Simulating" not in printed.out
