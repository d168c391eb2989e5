import io
import sys

import numpy as np
import pandas as pd
import pytest

from jaxsplines._errors import InputError, MissingExtraError
from jaxsplines._host._destinations import check_figure_path
from jaxsplines.flights import AIRSPEED_METHODS, Profile, standard_pressure
from jaxsplines.plots import (
    plot_airspeed_histogram,
    plot_airspeed_methods,
    plot_airspeeds,
    plot_profiles,
    plot_slalom,
)
from jaxsplines.plots._airspeeds import _grouped
from jaxsplines.splines import fit_slalom

STATED = 60.0 * np.arange(6)
METHODS = ["two-point", "smoothed-speed"]


def result_of(rates):
    """A result for one steady flight at each vertical speed, north at 100 m/s into 20 m/s."""
    profile, time = np.repeat(np.arange(len(rates)), 6), np.tile(STATED, len(rates))
    rate = np.asarray(rates, float)[profile]
    columns = {
        "aircraft": [f"A{number}" for number in profile],
        "time": pd.Timestamp("2021-01-01", tz="UTC") + pd.to_timedelta(time, unit="s"),
        "height": 6000 + rate * (time + 10),
        "latitude": time * 100 / 111_195,
        "longitude": 5.0,
        "wind_direction": 0.0,
        "wind_speed": 20.0,
        "profile": profile,
        "vertical_speed": rate,
        "vertical_speed_sd": 1.0,
        "airspeed": 121.0,
        "ground_speed": 101.0,
        "time_offset": 10.0,
        "half_gate": 30.0,
    }
    return pd.DataFrame(columns).sample(frac=1, random_state=0)


def line(axes, label):
    (found,) = (line for line in axes.lines if line.get_label() == label)
    return found.get_xydata().T


def titles(figure):
    return [axes.get_title().split("\n")[0] for axes in figure.axes if axes.get_title()]


def words(figure):
    return " ".join(text.get_text() for axes in figure.axes for text in axes.texts)


def test_a_profile_shows_its_gates_curve_speeds_and_band():
    result = result_of([8])
    truth = pd.DataFrame({"vertical_speed": [7.0] * 6, "time_offset": -5.0})
    heights, vertical, horizontal = plot_profiles(result, compare={"truth": truth}).axes
    gates = np.array(heights.collections[0].get_segments())
    np.testing.assert_allclose(gates[:, :, 0], STATED[:, None] + [[-30, 30]])
    time, height = line(heights, "joint")
    np.testing.assert_allclose(time[[0, -1]], [10, 310])
    np.testing.assert_allclose(height, 6000 + 8 * time)
    band = vertical.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([band.min(), band.max()], [8 - 1.645, 8 + 1.645])
    np.testing.assert_allclose(line(vertical, "truth"), [STATED - 5, [7] * 6])
    assert horizontal.get_ylabel() == "airspeed (m/s)"


def test_the_deepest_climbs_and_descents_are_chosen_from_thousands():
    rates = np.tile([0, 1, -1], 1000)
    rates[[7, 500, 1200, 2999]] = 9, -12, 11, -8
    result = result_of(rates)
    assert titles(plot_profiles(result)) == ["A1200", "A500", "A7", "A2999"]
    assert titles(plot_profiles(result, profiles=[3])) == ["A3"]
    with pytest.raises(InputError, match="no profile 3000"):
        plot_profiles(result, profiles=[3000])


def test_the_inputs_own_names_units_and_pressures_are_understood():
    result = result_of([8]).rename(columns={"aircraft": "who", "airspeed": "airspeed_recovered"})
    result["p"], result["airspeed"] = standard_pressure(result.pop("height")) / 100, 999.0
    reading = {"columns": {"aircraft": "who", "pressure": "p"}, "units": {"pressure": "hPa"}}
    result.attrs["recover"] = {"reading": reading, "names": {"airspeed": "airspeed_recovered"}}
    heights, _, horizontal = plot_profiles(result).axes
    assert line(heights, "joint")[1, 0] == pytest.approx(6080)
    assert set(horizontal.lines[0].get_ydata()) == {121}


def test_ids_are_drawn_as_plain_text():
    figure = plot_profiles(result_of([8]).assign(aircraft="$\\oops{$ \u822a\x07"))
    figure.savefig(io.BytesIO(), format="png", dpi=20)
    assert titles(figure) == [r"\$\oops{\$ \u822a\x07"]


@pytest.mark.parametrize("plot", [plot_profiles, plot_airspeeds])
def test_a_result_without_estimates_says_so(plot):
    result = result_of([8]).assign(vertical_speed=np.nan, airspeed=np.nan, ground_speed=np.nan)
    assert "No profile has" in words(plot(result))
    assert "No profile has" in words(plot(result.head(0)))
    with pytest.raises(InputError, match="result of recover"):
        plot(result.drop(columns="profile"))


def test_methods_run_on_the_recovered_times_beside_the_uncapped_histogram():
    result = result_of([8, 2]).assign(uncapped_airspeed=[60] * 3 + [121] * 8 + [1000])
    rough, smooth, histogram = plot_airspeeds(result, methods=METHODS).axes
    np.testing.assert_allclose(line(rough, "two-point"), [STATED + 10, [120] * 6], rtol=1e-4)
    np.testing.assert_allclose(line(smooth, "smoothed-speed")[1], 120, rtol=1e-4)
    assert "25.0% below 70 m/s, 8.3% above 300 m/s" in histogram.get_title()
    assert sum(bar.get_height() for bar in histogram.patches) == 12


def test_without_wind_everything_is_labelled_ground_speed():
    result = result_of([8]).assign(wind_speed=np.nan, airspeed=np.nan)
    assert plot_profiles(result).axes[-1].get_ylabel() == "ground speed (m/s)"
    _, smooth, histogram = plot_airspeeds(result, methods=METHODS).axes
    assert smooth.get_ylabel() == histogram.get_xlabel() == "ground speed (m/s)"
    np.testing.assert_allclose(line(smooth, "smoothed-speed")[1], 100, rtol=1e-4)
    assert "below" not in histogram.get_title()


def test_methods_on_arrays_with_the_truth():
    time = 10.0 * np.arange(64)
    profile = Profile(time, time, time * 100 / 111_195, 5.0, 180.0, 20.0, mask=time < 100)
    (axes,) = plot_airspeed_methods(profile, methods=METHODS[1:], truth=np.full(64, 81)).axes
    np.testing.assert_allclose(line(axes, "smoothed-speed"), [time[:10], [80] * 10], rtol=1e-4)
    np.testing.assert_allclose(line(axes, "truth"), [time[:10], [81] * 10])
    with pytest.raises(ValueError, match="`methods`"):
        plot_airspeed_methods(profile, methods=["fastest"])


def test_every_method_has_a_place_in_the_comparison():
    assert sorted(m for panel in _grouped(AIRSPEED_METHODS) for m in panel) == sorted(
        AIRSPEED_METHODS
    )


def test_the_histogram_leaves_out_unknown_speeds():
    (axes,) = plot_airspeed_histogram([70, 300, 301, 69, np.nan]).axes
    assert axes.get_title() == "4 reports: 25.0% below 70 m/s, 25.0% above 300 m/s"
    assert "No airspeed" in words(plot_airspeed_histogram([np.nan]))


def test_a_slalom_fit_is_drawn_through_its_gates():
    time, height = [0, 60, 120, 180], [0, 600, 1200, 1800]
    heights, _ = plot_slalom(fit_slalom(time, height), height).axes
    fine, curve = line(heights, "slalom spline")
    np.testing.assert_allclose(np.interp([0, 1800], curve, fine), [-30, 210], atol=0.01)
    assert "too few points" in words(plot_slalom(fit_slalom([0] * 4, height), height))


def test_a_plot_that_cannot_be_saved_is_refused_beforehand(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"must end in \.png"):
        check_figure_path(tmp_path / "plot.csv")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(MissingExtraError, match=r"jaxsplines\[plots\]"):
        check_figure_path(tmp_path / "plot.png")
