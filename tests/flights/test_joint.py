from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

from jaxsplines import Status, recover
from jaxsplines.flights import JointParameters, Profile, joint_estimate
from jaxsplines.reports import load_parameters

SIZE = 64
METRES_PER_DEGREE = 111_195.0
SPEEDS = ("vertical_speed", "airspeed", "ground_speed")


def pad(columns, size=SIZE, filler=np.nan):
    count = len(columns["time"])
    padded = {
        name: np.r_[np.broadcast_to(value, count), np.full(size - count, filler)]
        for name, value in columns.items()
    }
    return Profile(**padded, mask=np.arange(size) < count)


def estimate(columns):
    count = len(columns["time"])
    result = joint_estimate(pad(columns))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:count] if leaf.ndim else int(leaf), result)


def fly(seconds, climb, speed, *, heading=lambda t: 0.7 + 0 * t, start=(45.0, 3.0), base=300.0):
    """Rounded reports of a flight in a westerly of 20 m/s, and its true values."""
    t = np.arange(seconds[-1] + 1.0)
    velocity = speed(t) * np.exp(1j * heading(t)) + 20j

    def integral(rate):
        return np.cumsum(rate) - (rate + rate[0]) / 2

    latitude = start[0] + integral(velocity.real) / METRES_PER_DEGREE
    longitude = (
        start[1] + integral(velocity.imag / np.cos(np.radians(latitude))) / METRES_PER_DEGREE
    )
    columns = {
        "time": np.floor(seconds / 60 + 0.5) * 60,
        "height": (base + integral(climb(t))[seconds]).round(-1),
        "latitude": latitude[seconds].round(2),
        "longitude": ((longitude[seconds] + 180) % 360 - 180).round(2),
        "wind_direction": 270.0,
        "wind_speed": 20.0,
    }
    true = (climb(t)[seconds], speed(t)[seconds], np.abs(velocity)[seconds])
    return columns, {"time": seconds, **dict(zip(SPEEDS, true, strict=True))}


def departure(**options):
    """Reports every 23 s of a climb at a varying rate while the aircraft gathers speed."""
    seconds = 9 + 23 * np.arange(32)
    return fly(seconds, lambda t: 11 + 3 * np.sin(t / 70), lambda t: 85 + 5 * t**0.5, **options)


def rms(result, truth, name, where=slice(None)):
    return np.sqrt(np.mean((getattr(result, name) - truth[name])[where] ** 2))


def test_a_departure_is_recovered():
    columns, truth = departure()
    result = estimate(columns)
    assert result.status == Status.OK
    assert rms(result, truth, "time") < 5  # the stated times are off by 17 s
    assert rms(result, truth, "vertical_speed") < 0.8
    assert rms(result, truth, "airspeed") < 8
    assert rms(result, truth, "ground_speed") < 8
    assert np.all(np.abs(result.time - columns["time"]) <= 30)
    assert np.all(np.diff(result.time) > 0)
    assert np.abs(result.height - columns["height"]).max() < 15
    assert not result.outlier.any()
    for name in ("time", *SPEEDS):
        assert np.all(
            np.abs(getattr(result, name) - truth[name]) < 4 * getattr(result, f"{name}_sd")
        )


@pytest.mark.parametrize("located", [True, False])
@pytest.mark.parametrize(
    ("rate", "cadence", "count"),
    [(10, 60, 2), (10, 60, 4), (10, 20, 30), (10, 7, 60), (10, 45, 20), (-10, 40, 20), (50, 60, 3)],
)
def test_a_steady_climb_is_unbiased_and_within_its_intervals(rate, cadence, count, located):
    seconds = 11 + cadence * np.arange(count)
    base = 300 if rate > 0 else 9000
    columns, _ = fly(seconds, lambda t: rate + 0 * t, lambda t: 150 + 0 * t, base=base)
    result = estimate(columns if located else {**columns, "latitude": np.nan})
    error = result.vertical_speed - rate
    assert np.sqrt(np.mean((error / result.vertical_speed_sd) ** 2)) < 2
    assert np.abs(error / result.vertical_speed_sd).max() < 3
    if count >= 20:  # Fewer reports leave the duration, and so the rate, in real doubt.
        assert abs(error.mean()) < 0.3
        assert np.abs(error).max() < 1


def test_a_slow_aircraft_is_not_capped():
    columns, _ = fly(30 * np.arange(30), lambda t: 3 + 0 * t, lambda t: 50 + 0 * t)
    assert np.abs(estimate(columns).airspeed - 50).max() < 5


def test_a_level_off_is_level():
    def climb(t):
        return np.interp(t, [0, 280, 300, 520, 540], [-7, -7, 0, 0, -6])

    columns, truth = fly(5 + 35 * np.arange(25), climb, lambda t: 150 - t / 15, base=4500)
    result = estimate(columns)
    assert np.abs(result.vertical_speed[(truth["time"] > 330) & (truth["time"] < 490)]).max() < 0.4
    assert rms(result, truth, "vertical_speed") < 1


def test_a_turn_after_take_off_does_not_cut_the_speed():
    columns, truth = departure(heading=lambda t: np.clip((t - 60) / 25, 0, np.pi))
    result = estimate(columns)
    turning = (truth["time"] > 50) & (truth["time"] < 160)
    assert rms(result, truth, "airspeed", turning) < 12
    assert rms(result, truth, "airspeed") < 8


def test_cruise_with_long_gaps():
    seconds = np.cumsum([0, 420, 420, 420, 1700, 420, 420, 200, 420])
    columns, truth = fly(seconds, lambda t: 0 * t, lambda t: 240 + 0 * t, base=11_000)
    result = estimate(columns)
    assert np.abs(result.vertical_speed).max() < 0.3
    assert rms(result, truth, "airspeed") < 8


@pytest.mark.parametrize("start", [(-40.0, 179.7), (88.5, -100.0)])
def test_the_date_line_and_the_pole_are_not_special(start):
    columns, truth = departure(start=start)
    result = estimate(columns)
    assert rms(result, truth, "airspeed") < 8
    assert not result.outlier.any()


def test_no_wind_gives_ground_speed_only():
    columns, truth = departure()
    result = estimate({**columns, "wind_speed": np.nan})
    assert np.isnan(result.airspeed).all()
    assert np.isnan(result.airspeed_sd).all()
    assert rms(result, truth, "ground_speed") < 8


def test_no_positions_gives_vertical_speed_only():
    columns, truth = departure()
    result = estimate({**columns, "longitude": np.nan})
    assert np.isnan([result.airspeed, result.ground_speed]).all()
    assert rms(result, truth, "vertical_speed") < 1.2


def test_a_position_that_never_changes_gives_no_speed():
    result = estimate({**departure()[0], "latitude": 10.0, "longitude": 10.0})
    assert np.isnan(result.ground_speed).all()
    assert np.isfinite(result.vertical_speed).all()


def test_only_reports_that_lack_a_position_or_wind_lack_speeds():
    columns, truth = departure()
    lost, calm = np.arange(32) % 5 == 0, np.arange(32) % 7 == 3
    columns["latitude"][lost] = [np.nan, 99_999, np.inf, np.nan, np.nan, np.nan, np.nan]
    result = estimate({**columns, "wind_direction": np.where(calm, np.nan, 270)})
    np.testing.assert_array_equal(np.isnan(result.ground_speed), lost)
    np.testing.assert_array_equal(np.isnan(result.airspeed), lost | calm)
    assert rms(result, truth, "airspeed", ~lost & ~calm) < 7


def test_masked_entries_are_missing():
    columns, _ = departure()
    lost = np.arange(32) % 5 == 0
    profile = Profile(**{**columns, "latitude": np.ma.array(columns["latitude"], mask=lost)})
    np.testing.assert_array_equal(np.isnan(profile.latitude), lost)
    with pytest.raises(TypeError, match="`height`"):
        Profile([0, 60], ["low", "high"])


@pytest.mark.parametrize("half_gate", [2, 10, 60, 120])
def test_any_gate_gives_honest_estimates(half_gate):
    columns, truth = departure()
    stated = 2 * half_gate * np.round(truth["time"] / (2 * half_gate))
    result = estimate({**columns, "time": stated, "half_gate": half_gate})
    assert rms(result, truth, "time") < half_gate / 2
    for name in SPEEDS:
        inside = np.abs(getattr(result, name) - truth[name]) < 3 * getattr(result, f"{name}_sd")
        assert inside.mean() > 0.95


def test_exact_times_are_kept():
    columns, truth = departure()
    result = estimate({**columns, "time": truth["time"], "half_gate": 0.0})
    np.testing.assert_array_equal(result.time, truth["time"])
    assert not result.time_sd.any()
    assert rms(result, truth, "vertical_speed") < 0.5


def test_mixed_timing():
    columns, truth = departure()
    fine = truth["time"] < 330
    time, gate = np.where(fine, truth["time"], columns["time"]), np.where(fine, 3.0, 30.0)
    result = estimate({**columns, "time": time, "half_gate": gate})
    assert np.all(np.abs(result.time - time) <= gate)
    assert rms(result, truth, "vertical_speed") < 0.8
    assert result.time_sd[fine].mean() < result.time_sd[~fine].mean()


def test_a_second_feed_with_a_wrong_clock():
    columns, truth = departure()
    time = truth["time"] - 27.0 * np.isin(np.arange(32), [8, 15, 24])
    order = np.argsort(time)
    columns = {name: np.broadcast_to(value, 32)[order] for name, value in columns.items()}
    result = estimate({**columns, "time": time[order], "half_gate": 0.5})
    assert np.abs(result.vertical_speed - truth["vertical_speed"][order]).max() < 4


@pytest.mark.parametrize(
    ("name", "index", "error"),
    [("latitude", 14, 0.4), ("longitude", 31, 30), ("latitude", 0, -3), ("height", 15, 2500)],
)
def test_an_outlier_is_flagged_and_discounted(name, index, error):
    columns, truth = departure()
    columns[name][index] += error
    result = estimate(columns)
    assert np.flatnonzero(result.outlier).tolist() == [index]
    assert rms(result, truth, "vertical_speed") < 1.5
    assert rms(result, truth, "airspeed") < 10


def test_results_follow_the_reports_when_they_are_shuffled():
    columns, _ = departure()
    order = np.lexsort((np.random.default_rng(0).random(32), columns["time"]))
    result = estimate({name: np.broadcast_to(value, 32)[order] for name, value in columns.items()})
    expected = estimate(columns)
    for name in ("time", "height", *SPEEDS):
        np.testing.assert_array_equal(getattr(result, name), getattr(expected, name)[order])


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"height": [0, np.nan, 1200]}, Status.INVALID_INPUT),
        ({"height": [0, np.inf, 1200]}, Status.INVALID_INPUT),
        ({"height": [0, 1e11, 1200]}, Status.INVALID_INPUT),
        ({"height": [0, -1e100, 1200]}, Status.INVALID_INPUT),
        ({"height": [0, 2147483647, 1200]}, Status.INVALID_INPUT),
        ({"time": [0, np.nan, 120]}, Status.INVALID_INPUT),
        ({"half_gate": -1.0}, Status.INVALID_INPUT),
        ({"time": [0, 120, 60]}, Status.NOT_INCREASING),
        ({"time": [60, 60, 60]}, Status.TOO_FEW_POINTS),
        ({"time": [0], "height": [0]}, Status.TOO_FEW_POINTS),
        ({"time": [], "height": []}, Status.TOO_FEW_POINTS),
        ({"half_gate": 1e200}, Status.DIVERGED),
    ],
)
def test_an_unusable_profile_says_why_and_gives_no_numbers(change, status):
    result = estimate({"time": [0, 60, 120], "height": [0, 600, 1200], **change})
    assert result.status == status
    assert np.isnan([result.time, result.vertical_speed, result.vertical_speed_sd]).all()


@pytest.mark.parametrize("count", [0, 1])
def test_fewer_than_two_reports_without_padding(count):
    result = joint_estimate(Profile(np.zeros(count), np.zeros(count)))
    assert result.status == Status.TOO_FEW_POINTS
    assert result.vertical_speed.shape == (count,)
    assert np.isnan(result.vertical_speed).all()


def test_padding_may_hold_anything():
    columns, _ = departure()
    plain, wild = joint_estimate(pad(columns)), joint_estimate(pad(columns, filler=-1e300))
    jax.tree.map(np.testing.assert_array_equal, plain, wild)
    assert np.isnan(plain.vertical_speed[32:]).all()


def test_float32_batch_of_a_whole_flight_a_short_one_and_unix_times():
    def climb(t):
        return np.interp(t, [0, 1100, 1300, 9000, 9100, 10_900], [11, 6, 0, 0, -7, -4])

    def speed(t):
        return np.interp(t, [0, 300, 1200, 9100, 10_300, 10_900], [80, 150, 235, 235, 140, 80])

    whole, truth = fly(np.arange(0, 10_900, 7), climb, speed)
    short, _ = departure()
    unix = {**short, "time": 1.7e9 + short["time"]}
    batch = jax.tree.map(
        lambda *leaves: np.stack(leaves).astype(bool if leaves[0].dtype == bool else np.float32),
        *(pad(columns, 1600) for columns in (whole, short, unix)),
    )
    result = jax.vmap(joint_estimate)(batch)
    assert result.status.tolist() == [Status.OK, Status.OK, Status.IMPRECISE_TIMES]
    assert result.airspeed.dtype == np.float32
    count = len(truth["time"])
    first = jax.tree.map(
        lambda leaf: np.asarray(leaf)[0, :count] if leaf.ndim > 1 else leaf, result
    )
    assert rms(first, truth, "vertical_speed") < 0.6
    assert rms(first, truth, "airspeed") < 8
    for name in ("time", *SPEEDS):
        np.testing.assert_allclose(
            getattr(result, name)[1, :32], getattr(estimate(short), name), atol=0.1
        )


@pytest.mark.slow
def test_derivatives_match_differences():
    columns, _ = departure()
    columns["latitude"][4] = np.nan
    columns["height"] += np.sin(np.arange(32))  # exactly equal steps would sit on kinks
    profile = pad(columns)
    point = jax.tree.map(
        np.asarray, (JointParameters.default(), profile.height, profile.wind_speed)
    )

    def outputs(point):
        changed = eqx.tree_at(lambda p: (p.height, p.wind_speed), profile, point[1:])
        result = joint_estimate(changed, point[0])
        return result.time, result.vertical_speed, result.airspeed, result.vertical_speed_sd

    derivative = jax.jit(lambda point, direction: jax.jvp(outputs, (point,), (direction,))[1])
    leaves, layout = jax.tree.flatten(point)
    rng = np.random.default_rng(0)
    for moved in range(len(leaves)):
        direction = [(i == moved) * rng.normal(size=leaf.shape) for i, leaf in enumerate(leaves)]
        direction = layout.unflatten(map(np.asarray, direction))
        after, before = (
            np.array(
                outputs(jax.tree.map(lambda x, d, h=h: np.asarray(x + h * d), point, direction))
            )
            for h in (1e-7, -1e-7)
        )
        expected = (after - before) / 2e-7
        known, scale = np.isfinite(expected), np.nanmax(np.abs(expected))
        assert scale > 0
        found = np.array(derivative(point, direction))
        np.testing.assert_allclose(found[known], expected[known], atol=1e-3 * scale + 1e-5)


@pytest.mark.parametrize(
    ("folder", "legs", "parameters", "bounds"),
    [
        ("truth", "leg % 5 == 0", None, (1.8, 6.5)),
        ("truth-amsterdam", "leg >= 0", "without-amsterdam.json", (1.85, 5.5)),
    ],
)
@pytest.mark.slow
def test_recorded_flights_that_the_fit_never_saw(shared_data, folder, legs, parameters, bounds):
    parameters = parameters and load_parameters(Path(__file__).parents[2] / "bench" / parameters)
    truth = pd.read_csv(shared_data / folder / "truth.csv").query(legs)
    reports = pd.read_csv(shared_data / folder / "reports.csv").loc[truth.index]
    found = recover(reports, parameters=parameters)
    for name, bound in zip(SPEEDS, bounds, strict=False):
        error = found[name] - truth[name]
        assert np.sqrt(np.mean(error.to_numpy() ** 2)) < bound
        assert 0.87 < np.mean(error.abs() < 1.645 * found[f"{name}_sd"]) < 0.95
    bias = (found["vertical_speed"] - truth["vertical_speed"]).groupby(truth["ascent"]).mean()
    assert bias.abs().max() < 0.3


@pytest.mark.parametrize("folder", ["truth", "truth-amsterdam", "truth-slow-aircraft"])
@pytest.mark.slow
def test_the_intervals_are_honest_on_every_recorded_set(shared_data, folder):
    truth = pd.read_csv(shared_data / folder / "truth.csv")
    found = recover(pd.read_csv(shared_data / folder / "reports.csv"))
    for name in SPEEDS[:2]:
        assert (
            0.87 < np.mean((found[name] - truth[name]).abs() < 1.645 * found[f"{name}_sd"]) < 0.95
        )
