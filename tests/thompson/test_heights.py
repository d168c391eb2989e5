from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

from jaxsplines import Status
from jaxsplines.thompson import _grid, adjust_heights

SPACING, INTERVAL, F0, BETA, GRAVITY = 150e3, 3 * 3600.0, 1e-4, 1.6e-11, 9.80665
Y, X = np.indices((25, 32)) * SPACING
TIMES = INTERVAL * np.arange(3)[:, None, None]


def rossby_wave(radius=np.inf, wind=15, amplitude=60, times=TIMES):
    """Heights and vorticity of an exact solution of the conservation law, in a westerly."""
    k, m = 2 * np.pi / (16 * SPACING), np.pi / (24 * SPACING)
    speed = (wind * (k**2 + m**2) - BETA) / (k**2 + m**2 + radius**-2)
    wave = amplitude * np.sin(k * (X - speed * times)) * np.sin(m * Y)
    return 5500 - wind * F0 / GRAVITY * Y + wave, -GRAVITY / F0 * (k**2 + m**2) * wave


def with_errors(heights):
    errors = gaussian_filter(np.random.default_rng(0).normal(size=heights.shape), (0, 1, 1))
    return heights + 5 * errors / errors.std()


def run(heights, *, beta=BETA, flipped=False, **options):
    coriolis, sign = F0 + beta * (Y[:, 0] - Y.mean()), -1 if flipped else 1
    return adjust_heights(
        heights[:, ::sign], [sign * SPACING, SPACING], INTERVAL, coriolis[::sign], **options
    )


def rms(errors):
    return np.sqrt(np.nanmean(np.asarray(errors) ** 2))


def test_the_error_in_a_rossby_wave_falls():
    heights, vorticity = rossby_wave()
    noisy = with_errors(heights)
    result = run(noisy)
    assert result.status == Status.OK
    assert rms(result.vorticity - vorticity) < 0.65 * rms(result.input_vorticity - vorticity)
    assert rms(result.heights - heights) < 0.8 * rms(noisy - heights)


FIVE_TIMES = INTERVAL * np.arange(5)[:, None, None]
WHITE = 2 * np.random.default_rng(1).normal(size=(5, 25, 32))


@pytest.mark.parametrize(("times", "periodic"), [(5, True), (3, False), (2, True)])
def test_the_error_falls_in_strong_and_fast_waves(times, periodic):
    for amplitude, courant in product([50, 100, 150, 200], [0, 0.5, 1, 2, 4]):
        wind, noise = 2 * courant * SPACING / INTERVAL, WHITE[:times]
        heights, vorticity = rossby_wave(wind=wind, amplitude=amplitude, times=FIVE_TIMES[:times])
        result = run(heights + noise, periodic=periodic)
        assert result.status == Status.OK
        assert rms(result.heights - heights) < 0.85 * rms(noise)
        assert rms(result.vorticity - vorticity) < 0.85 * rms(result.input_vorticity - vorticity)


def test_a_wave_that_breaks_the_constraint_is_reported_and_left_alone():
    """It stands still in the westerly, and the constraint would have it move."""
    times = FIVE_TIMES - FIVE_TIMES[2]
    heights, moving = (rossby_wave(amplitude=100, times=t)[0] for t in (0 * times, times))
    result = run(heights + WHITE, periodic=True)
    assert result.status == Status.POOR_FIT
    assert rms(result.heights - heights) < rms(WHITE)
    assert_allclose(result.misfit, rms(heights[2] - moving), rtol=0.15)


def test_a_given_current_may_vary_in_time():
    heights = rossby_wave(amplitude=200, times=FIVE_TIMES)[0]
    steady, varying = (
        run(heights + WHITE / 10, periodic=True, steering=steering)
        for steering in (np.broadcast_to(heights.mean(axis=0), heights.shape), heights)
    )
    assert varying.status == Status.OK
    assert steady.misfit > 5 * varying.misfit


@pytest.mark.parametrize("radius", [np.inf, 700e3])
def test_a_consistent_sequence_is_left_nearly_alone(radius):
    heights, vorticity = rossby_wave(radius)
    result = run(heights, deformation_radius=radius)
    assert rms(result.input_vorticity - vorticity) < 0.015 * rms(vorticity)
    assert rms(result.heights - heights) < 0.03 * rms(heights - heights.mean(axis=2, keepdims=True))


def test_streamlines_round_a_vortex_are_circles_followed_downwind():
    distance = np.hypot(Y / SPACING - 12, X / SPACING - 16)
    result = run(np.tile(5500 - 200 * np.exp(-((distance / 6) ** 2)), (3, 1, 1)), beta=0)
    north, east = (np.asarray(result.streamlines[12, 21]) - [12, 16]).T
    assert_allclose(np.hypot(north, east), 5, atol=0.02)
    assert_allclose(np.arctan2(north, east), np.arange(-10, 11) / 5, atol=0.02)


def test_rows_may_run_from_north_to_south():
    noisy = with_errors(rossby_wave()[0])
    assert_allclose(run(noisy, flipped=True).heights[:, ::-1], run(noisy).heights, atol=1e-6)


def test_a_cloud_at_one_time_is_filled():
    heights = rossby_wave()[0]
    cloudy = with_errors(heights)
    cloudy[2, 8:16, 10:18] = np.nan
    result = run(cloudy)
    assert result.status == Status.OK
    persistence = rms((cloudy[1] - heights[2])[8:16, 10:18])
    assert rms((result.heights - heights)[2, 8:16, 10:18]) < persistence / 3


def test_a_cloud_in_a_strong_wave_does_not_spoil_what_is_observed():
    heights = rossby_wave(wind=40, amplitude=200)[0]
    cloudy = heights + WHITE[:3]
    cloudy[2, 9:16, 10:18] = np.nan
    result = run(cloudy)
    assert result.status == Status.OK
    assert rms(np.where(np.isnan(cloudy), np.nan, result.heights - heights)) < 0.9 * rms(WHITE)


def test_air_that_no_time_saw_stays_nan_and_does_not_harm_the_rest():
    heights = rossby_wave()[0]
    cloudy = with_errors(heights)
    cloudy[:, 8:16, 10:18] = np.nan
    result = run(cloudy)
    assert result.status == Status.SINGULAR
    assert np.isnan(result.heights[:, 12, 14]).all()
    assert np.isfinite(np.asarray(result.heights)[np.isfinite(cloudy)]).all()
    assert rms(result.heights - heights) < rms(cloudy - heights)


def test_periodic_columns_wrap_round():
    field, spacing = np.random.default_rng(1).normal(size=(7, 24)), jnp.array([1.0, 2.0])
    field[[0, -1]] = 0

    @jax.jit
    def operations(field):
        source, ones = _grid.laplacian(field, spacing), jnp.ones(field.shape)
        modes = _grid.Modes.of(field.shape, spacing, True)
        fitted, _ = modes.fit_to_laplacian(source, ones, ones > 0, *jnp.zeros(2))
        seam = _grid.sample(field[None], jnp.array([[3.0], [-0.25]]), True, points=2)
        return fitted, seam, _grid.smooth(field, jnp.array([0.0, 1.5]), True)

    fitted, seam, smoothed = operations(field)
    assert_allclose(fitted, field, atol=1e-10)
    assert_allclose(seam, 0.75 * field[3, 0] + 0.25 * field[3, -1])
    assert_allclose(smoothed, gaussian_filter(field, (0, 1.5), mode="wrap"), atol=1e-4)


def test_bad_input_gets_a_status_or_an_error():
    heights = rossby_wave()[0]
    assert run(heights, beta=100 * BETA).status == Status.INVALID_INPUT  # It crosses the equator.
    assert run(heights * np.nan).status == Status.TOO_FEW_POINTS
    with pytest.raises(ValueError, match="at least 2 times"):
        run(heights[:1])
