from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

from jaxsplines import Status
from jaxsplines.flights import AIRSPEED_METHODS, Profile, airspeed_estimate, standard_airspeed

RADIUS = 6_371_000.0
DEGREE = RADIUS * np.pi / 180
SIZE = 16
TIME = np.array([0.0, 6, 12, 30, 50, 70, 130, 190, 250, 370, 430, 700])


def padded(time, latitude, longitude, direction=np.nan, speed=np.nan, height=3000.0, fill=np.nan):
    columns = np.broadcast_arrays(np.float64(time), height, latitude, longitude, direction, speed)
    columns = [np.pad(np.float64(x), (0, SIZE - len(time)), constant_values=fill) for x in columns]
    return Profile(*columns, mask=np.arange(SIZE) < len(time))


def run(profile, method="smoothed-speed", **options):
    """The estimate as NumPy arrays, without the padding."""
    found = airspeed_estimate(profile, method=method, **options)
    count = int(np.sum(profile.mask))
    return jax.tree.map(lambda x: np.asarray(x)[:count] if x.ndim else int(x), found)


def great_circle(latitude, longitude, bearing, distance):
    """Latitude, longitude and bearing along a great circle, by spherical trigonometry."""
    phi, theta, arc = np.radians(latitude), np.radians(bearing), distance / RADIUS
    sine = np.sin(phi) * np.cos(arc) + np.cos(phi) * np.sin(arc) * np.cos(theta)
    turn = np.arctan2(np.sin(theta) * np.sin(arc) * np.cos(phi), np.cos(arc) - np.sin(phi) * sine)
    onward = np.cos(phi) * np.cos(arc) * np.cos(theta) - np.sin(phi) * np.sin(arc)
    course = np.arctan2(np.sin(theta) * np.cos(phi), onward)
    longitude = (longitude + np.degrees(turn) + 180) % 360 - 180
    return np.degrees(np.arcsin(sine)), longitude, np.degrees(course) % 360


def northward(distance, time=TIME, **options):
    return padded(time, 10 + np.asarray(distance) / DEGREE, 20.0, 0.0, 0.0, **options)


@pytest.mark.parametrize("method", AIRSPEED_METHODS)
def test_steady_flight_is_exact_anywhere_on_earth(method):
    places = {
        "Paris": (48, 2, 40),
        "date line, eastward": (-17, 179.7, 80),
        "date line, westward": (60, -179.5, 265),
        "over the north pole": (89.5, 30, 0),
        "past the south pole": (-89.6, -100, 172),
    }
    options = {"gate_width": 1e-6} if method == "position-spline" else {}
    for place, start in places.items():
        latitude, longitude, course = great_circle(*start, 150 * TIME)
        # 150 m/s over the ground, against 30 m/s from ahead and 40 m/s from the right.
        direction = (course + np.degrees(np.arctan2(40, 30))) % 360
        found = run(padded(TIME, latitude, longitude, direction, 50.0), method, **options)
        # A natural spline cannot follow a great circle's curvature in longitude to its ends.
        tolerance = 0.6 if options else 0.02
        assert found.status == Status.OK
        np.testing.assert_allclose(found.airspeed, np.hypot(180, 40), atol=tolerance, err_msg=place)
        np.testing.assert_allclose(found.ground_speed, 150, atol=tolerance, err_msg=place)


def test_the_default_reproduces_the_reference_on_real_flights(shared_data):
    reports, ncep = (pd.read_csv(shared_data / "truth" / f"{x}.csv") for x in ("reports", "ncep"))
    stated = pd.to_datetime(reports.time)
    reports["time"] = (stated - stated.min()).dt.total_seconds() + ncep.time_offset
    # Elsewhere NCEP's times leave their gates and the order of the reports is in doubt.
    reports = reports[ncep.clear == 1].sort_values(["aircraft", "time"], kind="stable")
    place = pd.factorize(reports.aircraft)[0], reports.groupby("aircraft").cumcount().to_numpy()
    names = ["time", "height", "latitude", "longitude", "wind_direction", "wind_speed"]
    packed = np.full((596, 64, 6), np.nan)
    packed[place] = reports[names]

    def estimate(table):
        return airspeed_estimate(Profile(*table.T, mask=jnp.isfinite(table[:, 0]))).airspeed

    for dtype in (np.float64, np.float32):
        found = np.asarray(jax.jit(jax.vmap(estimate))(packed.astype(dtype)))
        assert found.dtype == dtype
        np.testing.assert_allclose(found[place], ncep.airspeed_on485[reports.index], atol=0.03)


def test_differences_under_steady_acceleration():
    profile = northward(100 * TIME + 0.05 * TIME**2)
    interval = 100 + 0.1 * (TIME[:-1] + TIME[1:]) / 2
    two_point = run(profile, "two-point").airspeed
    np.testing.assert_allclose(two_point, [interval[0], *interval], rtol=1e-4)
    centred = run(profile, "centred").airspeed
    expected = [interval[0], *(100 + 0.1 * TIME[1:-1]), interval[-1]]
    np.testing.assert_allclose(centred, expected, rtol=1e-4)


def test_distinct_positions_avoid_the_zero_speeds_of_repeats():
    profile = northward([0, 0, 900, 900, 900, 1800, 1800], time=6.0 * np.arange(7))
    centred = run(profile, "centred").ground_speed
    np.testing.assert_allclose(centred, [0, 75, 75, 0, 75, 75, 0], atol=1e-4)
    # For the third report, 150 m/s over the 6 s before and 50 m/s over the 18 s after.
    distinct = run(profile, "distinct-positions").ground_speed
    np.testing.assert_allclose(distinct, [75, 150, 125, 75, 125, 150, 75], atol=1e-4)


def test_smoothing_velocity_cuts_a_turn_and_smoothing_speed_does_not():
    time = 10.0 * np.arange(SIZE)
    angle = 2 * np.pi * time / time[-1]
    radius = 100 * time[-1] / (2 * np.pi) / DEGREE
    profile = padded(time, radius * np.sin(angle), radius * np.cos(angle), 0.0, 0.0)
    chord_over_arc = np.sinc(1 / (SIZE - 1))
    np.testing.assert_allclose(run(profile).airspeed, 100 * chord_over_arc, rtol=1e-6)
    assert run(profile, "smoothed-velocity").uncapped_airspeed.max() < 10


@pytest.mark.parametrize(
    ("method", "share"),
    [
        ("smoothed-speed", 1 / 8),
        ("smoothed-velocity", 1 / 8),
        ("uniform-speed", (424.264 - 300) / (2 * 424.264)),
        ("uniform-velocity", (424.264 - 300) / (2 * 424.264)),
        # The cubic B-spline's area beyond x knot spacings, for x < 1.
        ("b-spline", np.polyval([-1 / 8, 1 / 3, 0, -2 / 3, 1 / 2], 300 / 424.264)),
        # At 5 km the half-width is 390 s.
        ("varying-time", (90 / 390) ** 2 / 2),
    ],
)
def test_each_kernel_feels_its_share_of_a_change_300_seconds_ahead(method, share):
    time = 300.0 * np.arange(8)
    distance = 100 * time + 80 * np.maximum(time - 1200, 0)
    found = run(northward(distance, time, height=5000.0), method).ground_speed[3]
    assert found == pytest.approx(100 + 80 * share, abs=0.05)


def test_options_compose_and_replace_the_methods_own():
    profile = northward(100 * TIME + 0.05 * TIME**2, height=10 * TIME)
    widths = 180 + 0.042 * np.asarray(profile.height)
    by_name = run(profile, "varying-time", kernel_order=4).airspeed
    np.testing.assert_allclose(by_name, run(profile, "b-spline", smoothing_time=widths).airspeed)
    by_name = run(profile, "standard-profile").airspeed
    given = run(profile, standard_profile=standard_airspeed(profile.height)).airspeed
    np.testing.assert_allclose(by_name, given)


def test_a_standard_profile_removes_the_overestimate_at_take_off():
    fading = np.exp(-10 * TIME / 4500)
    speed, distance = 260 - 175 * fading, 260 * TIME + 175 * 450 * (fading - 1)
    profile = northward(distance, height=10 * TIME)
    assert run(profile).airspeed[0] > speed[0] + 40
    np.testing.assert_allclose(run(profile, "standard-profile").airspeed, speed, atol=1.2)


def test_position_spline_runs_from_interpolation_to_a_straight_line():
    distance = 120 * TIME + 400 * np.sin(TIME)
    tight = run(northward(distance), "position-spline", gate_width=0.0).ground_speed
    expected = CubicSpline(TIME, distance, bc_type="natural")(TIME, 1)
    np.testing.assert_allclose(tight, np.abs(expected), rtol=1e-5)
    slack = run(northward(distance), "position-spline").ground_speed
    assert np.ptp(slack) < 0.01
    assert abs(slack[0] - 120) < (0.04 * DEGREE + 800) / TIME[-1]


@pytest.mark.parametrize(("speed", "airspeed"), [(20, 70), (400, 300), (150, 150)])
def test_only_airspeed_is_capped_and_it_is_flagged(speed, airspeed):
    found = run(northward(speed * TIME))
    np.testing.assert_allclose(found.airspeed, airspeed, rtol=1e-4)
    np.testing.assert_allclose([found.uncapped_airspeed, found.ground_speed], speed, rtol=1e-4)
    assert (found.capped == (speed != airspeed)).all()
    assert not run(northward(speed * TIME), limits=(0, np.inf)).capped.any()


@pytest.mark.parametrize("method", AIRSPEED_METHODS)
def test_holes_ties_and_padding(method):
    options = {"gate_width": 1e-6} if method == "position-spline" else {}
    estimate = partial(run, method=method, **options)
    latitude = 10 + 150 * TIME / DEGREE

    windless = estimate(padded(TIME, latitude, 20.0))
    assert windless.status == Status.OK
    assert np.isnan([windless.airspeed, windless.uncapped_airspeed]).all()
    np.testing.assert_allclose(windless.ground_speed, 150, atol=0.02)

    holed, wind = latitude.copy(), np.full(TIME.size, 20.0)
    holed[[0, 4, 5, 11]], wind[[1, 7, 8]] = [np.nan, np.nan, 1e11, np.nan], [np.nan, -1e100, np.inf]
    found = estimate(padded(TIME, holed, 20.0, 0.0, wind))
    placed = np.abs(holed) < 90
    np.testing.assert_allclose(found.ground_speed, np.where(placed, 150, np.nan), atol=0.02)
    expected = np.where(placed & (wind == 20), 170, np.nan)
    np.testing.assert_allclose(found.airspeed, expected, atol=0.02)

    twice = np.sort(np.r_[: TIME.size, 0, 5, 11])
    tied = estimate(padded(TIME[twice], latitude[twice], 20.0, 0.0, 20.0, fill=1e300))
    np.testing.assert_allclose(tied.airspeed, 170, atol=0.02)


@pytest.mark.parametrize("extra_padding", [0, 200])
def test_distance_between_tied_reports_still_counts(extra_padding):
    profile = northward(100 * np.array([0, 570, 630, 1200]), [0, 600, 600, 1200])
    found = run(jax.tree.map(lambda leaf: np.pad(leaf, (0, extra_padding)), profile)).ground_speed
    # 95 m/s on both sides, and 6 km at the peak of a triangle of area 600 s.
    np.testing.assert_allclose(found[1:3], 95 + 6000 / 600, rtol=1e-4)


@pytest.mark.parametrize("method", ["varying-time", "standard-profile"])
def test_methods_that_need_a_height_leave_out_a_report_without_one(method):
    height = np.where(TIME == 70, np.nan, 3000)
    found = run(northward(150 * TIME, height=height), method).airspeed
    np.testing.assert_allclose(found, height / 20, rtol=1e-4)


def test_a_missing_wind_is_interpolated_for_the_other_reports():
    wind, latitude = 5 + 0.05 * TIME, 10 + 150 * TIME / DEGREE
    whole = run(padded(TIME, latitude, 20.0, 0.0, wind)).airspeed
    wind[1:-1:2] = np.nan
    holed = run(padded(TIME, latitude, 20.0, 0.0, wind)).airspeed
    np.testing.assert_allclose(holed, np.where(np.isnan(wind), np.nan, whole), atol=1e-3)


@cache
def troubled_batch():
    """A good profile, with repeated positions, then one for each way to fail."""
    latitude = np.round(10 + 90 * TIME / DEGREE + 0.03 * np.sin(TIME / 100), 2)
    good = partial(padded, longitude=20.0, direction=30.0, speed=20.0)
    members = {
        "good": (good(TIME, latitude, height=8 * TIME), Status.OK),
        "empty": (good([], []), Status.TOO_FEW_POINTS),
        "single": (good([0], 10), Status.TOO_FEW_POINTS),
        "instant": (good([5, 5], [10, 11]), Status.TOO_FEW_POINTS),
        "unplaced": (good(TIME, np.nan), Status.TOO_FEW_POINTS),
        "backward": (good(TIME[::-1], latitude), Status.NOT_INCREASING),
        "endless": (good([0, np.inf], [10, 11]), Status.INVALID_INPUT),
    }
    profiles, statuses = zip(*members.values(), strict=True)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *profiles), statuses


@pytest.mark.parametrize("method", ["standard-profile", "distinct-positions", "position-spline"])
def test_bad_members_spoil_neither_the_batch_nor_its_gradient(method):
    batch, statuses = troubled_batch()
    options = {"gate_width": 0.01} if method == "position-spline" else {}

    def total(change, profile):
        # Stretching time and turning the wind reach the speeds by both routes.
        time, direction = (
            profile.time + change[0] * np.arange(SIZE, dtype=float),
            profile.wind_direction,
        )
        position = profile.height, profile.latitude, profile.longitude
        moved = Profile(time, *position, direction + change[1], 20.0, mask=profile.mask)
        found = airspeed_estimate(moved, method=method, **options)
        return jnp.nansum(found.uncapped_airspeed + found.ground_speed), found

    gradient = jax.jit(jax.vmap(jax.value_and_grad(total, has_aux=True), (None, 0)))
    (_, found), slope = jax.tree.map(np.asarray, gradient(np.zeros(2), batch))
    np.testing.assert_array_equal(found.status, statuses)
    assert np.isnan(found.airspeed[1:]).all()
    assert np.isnan(found.ground_speed[1:]).all()
    np.testing.assert_array_equal(slope[1:], 0)
    expected = [
        (gradient(step, batch)[0][0][0] - gradient(-step, batch)[0][0][0]) / 2e-3
        for step in 1e-3 * np.eye(2)
    ]
    np.testing.assert_allclose(slope[0], expected, rtol=1e-3)


def test_bad_option_values_give_a_status():
    profile = northward(150 * TIME)
    assert run(profile, smoothing_time=0.0).status == Status.INVALID_INPUT
    assert run(profile, limits=(300, 70)).status == Status.INVALID_INPUT
    assert run(profile, "position-spline", gate_width=-1.0).status == Status.INVALID_INPUT


@pytest.mark.parametrize("size", [0, 1])
def test_a_profile_too_short_to_have_an_interval(size):
    found = airspeed_estimate(Profile(np.zeros(size), np.zeros(size), 1.0, 2.0, 3.0, 4.0))
    assert found.status == Status.TOO_FEW_POINTS
    assert found.airspeed.shape == (size,)
    assert np.isnan(found.airspeed).all()


def test_bad_options_name_the_argument():
    profile = northward(150 * TIME)
    with pytest.raises(ValueError, match="smoothed-speed, smoothed-velocity"):
        airspeed_estimate(profile, method="smooth")
    with pytest.raises(ValueError, match="`gate_width` has no meaning"):
        airspeed_estimate(profile, gate_width=0.01)
    with pytest.raises(ValueError, match="`smoothing_time` must have shape"):
        airspeed_estimate(profile, smoothing_time=[1, 2])
