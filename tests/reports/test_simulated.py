import numpy as np
import pandas as pd
import pytest

from jaxsplines._errors import InputError
from jaxsplines.reports import simulated_reports


@pytest.fixture(scope="module")
def fleet():
    return simulated_reports(100, seed=3)


def in_flight_order(table, truth):
    return table.loc[truth.sort_values(["aircraft", "time"]).index]


def test_reports_are_the_rounded_truth(fleet):
    reports, truth = fleet
    assert reports.aircraft.nunique() == 100
    assert reports.aircraft.str.startswith("simulated").all()
    assert (reports.time == truth.time.dt.round("min")).all()
    offset = (truth.time - reports.time).dt.total_seconds()
    np.testing.assert_allclose(truth.time_offset, offset, atol=1e-5)
    for name in ("latitude", "longitude"):
        np.testing.assert_array_equal(reports[name], truth[name].round(2))
    assert 4 < (reports.height - truth.height).abs().max() <= 5


def test_reports_are_sorted_by_minute_and_shuffled_within_it(fleet):
    reports, truth = fleet
    assert reports.groupby("aircraft").time.is_monotonic_increasing.all()
    assert truth.groupby("aircraft").time.is_monotonic_increasing.mean() < 0.2


def test_flights_are_varied_and_plausible(fleet):
    _, truth = fleet
    assert truth.groupby(["schedule", "ascent"]).ngroups == 6
    assert truth.groupby("aircraft").size().between(8, 64).all()
    assert truth.airspeed.between(60, 280).all()
    assert (truth.vertical_speed * np.where(truth.ascent, 1, -1)).between(0, 35).all()
    assert (truth.vertical_speed[truth.height < 4000].abs() < 0.1).any()
    timed = in_flight_order(truth, truth).query("schedule == 'time' and not ascent")
    assert timed.groupby("aircraft").time.diff().dt.total_seconds().round().nunique() >= 4


def test_true_speeds_are_the_derivatives_of_the_true_path():
    reports, truth = simulated_reports(100, seed=3, time_resolution=0, position_resolution=0)
    assert (truth.time_offset == 0).all()
    steps = truth[["time", "height", "latitude", "longitude"]].groupby(truth.aircraft).diff()
    seconds = steps.time.dt.total_seconds()
    brief = seconds < 8
    assert brief.sum() > 100

    def midway(values):
        return ((values + values.shift()) / 2)[brief]

    metres = 6_371_000 * np.pi / 180
    north = (metres * steps.latitude / seconds)[brief]
    east = (metres * np.cos(np.radians(truth.latitude)) * steps.longitude / seconds)[brief]
    towards = np.radians(reports.wind_direction + 180)
    air_east = east - midway(reports.wind_speed * np.sin(towards))
    air_north = north - midway(reports.wind_speed * np.cos(towards))
    rise = (steps.height / seconds)[brief]
    # The trapezoid rule misses the sharpest changes of climb rate, so judge the typical error.
    assert (rise - midway(truth.vertical_speed)).abs().median() < 0.1
    np.testing.assert_allclose(np.hypot(east, north), midway(truth.ground_speed), atol=0.6)
    np.testing.assert_allclose(np.hypot(air_east, air_north), midway(truth.airspeed), atol=1.6)


def test_the_seed_alone_decides_each_flight(fleet):
    few, _ = simulated_reports(2, seed=3)
    pd.testing.assert_frame_equal(few, fleet[0].head(len(few)))
    assert simulated_reports(2, seed=4)[0].latitude[0] != few.latitude[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"count": 0}, "number of flights"),
        ({"count": 1, "seed": -1}, "seed"),
        ({"count": 1, "time_resolution": np.nan}, "time resolution"),
    ],
)
def test_bad_options_name_the_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        simulated_reports(**options)


def test_a_fleet_flies_the_same_flights_at_one_airport_with_biased_temperatures(fleet):
    reports, truth = simulated_reports(100, seed=3, fleet=7)
    assert reports.aircraft.nunique() == 7
    pd.testing.assert_series_equal(truth.vertical_speed, fleet[1].vertical_speed)
    assert (reports.time == truth.time.dt.round("min")).all()
    lowest = truth.loc[truth.height.groupby(fleet[1].aircraft).idxmin()]
    assert np.ptp(lowest[["latitude", "longitude"]], axis=0).max() < 1e-9
    for _, own in truth.groupby("aircraft"):
        assert abs(own.temperature_bias.corr(own.vertical_speed)) == pytest.approx(1)
    noise = reports.temperature_departure - truth.temperature_bias
    assert noise.std() == pytest.approx(np.hypot(0.3, 0.5), abs=0.05)
