"""Airspeed from timed positions and winds, by any method of Purser and Zhu (2016)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._errors import require_one_of
from ..._numerics._arrays import Checked, Given, broadcast_argument, real_array, require_shape
from ..._numerics._limits import is_valid_position, is_valid_wind
from ..._numerics._step_sums import require_order
from ..._status import Status, first_failure
from .._geodesy import elementwise, known_wind
from .._lanes import Lane, last_where, next_where
from .._profile import Profile, require_one_profile
from . import _methods

AIRSPEED_LIMITS = (70.0, 300.0)
"""The least and greatest plausible airspeeds, m/s, of Purser and Zhu (2016)."""

_VELOCITY_OPTIONS = ("smoothing_time", "kernel_order")
_SPEED_OPTIONS = (*_VELOCITY_OPTIONS, "standard_profile")
# Each method, and the options that it takes.
_METHODS = {
    "smoothed-speed": _SPEED_OPTIONS,
    "smoothed-velocity": _VELOCITY_OPTIONS,
    "uniform-speed": _SPEED_OPTIONS,
    "uniform-velocity": _VELOCITY_OPTIONS,
    "two-point": (),
    "centred": (),
    "distinct-positions": (),
    "position-spline": ("gate_width",),
    "varying-time": _SPEED_OPTIONS,
    "standard-profile": _SPEED_OPTIONS,
    "b-spline": _SPEED_OPTIONS,
}
_KERNEL_ORDERS = {"uniform-speed": 1, "uniform-velocity": 1, "b-spline": 4}  # Otherwise 2.

AIRSPEED_METHODS = tuple(_METHODS)
"""The names that `airspeed_estimate` accepts as `method`, the recommended one first."""


class AirspeedEstimate(eqx.Module):
    """The result of `airspeed_estimate`. Speeds are horizontal, m/s, and NaN where unknown.

    **Attributes:**

    - `airspeed`: held within the limits; known only at reports with a position and a wind.
    - `uncapped_airspeed`: the same before the limits.
    - `ground_speed`: by the same method, never capped; known at reports with a position.
    - `capped`: true where a limit changed the airspeed.
    - `status`: a `Status` code; `TOO_FEW_POINTS` without positions at two different times. A lack
      of wind is not a failure.
    """

    airspeed: Float[Array, " n"]
    uncapped_airspeed: Float[Array, " n"]
    ground_speed: Float[Array, " n"]
    capped: Bool[Array, " n"]
    status: Int[Array, ""]


@elementwise
def standard_airspeed(height: Array) -> Float[Array, "..."]:
    """A jet airliner's typical true airspeed, m/s, as a smooth function of height, m.

    It is `250 - 175 exp(-height / 4500)`: 75 at sea level, 160 at 3 km and 235 at 11 km.
    """
    known = jnp.isfinite(height)
    height = jnp.maximum(jnp.where(known, height, 0), -1_000)
    return jnp.where(known, 250 - 175 * jnp.exp(-height / 4_500), jnp.nan)


@jax.jit
def _varying_time(height: Array) -> Array:
    """From the note's shorter time at sea level, where speed changes fast, to its longer aloft."""
    known = jnp.isfinite(height)
    aloft = jnp.clip(jnp.where(known, height, 0) / 10_000, 0, 1)
    return jnp.where(known, 180 + (600 - 180) * aloft, jnp.nan)


def airspeed_estimate(
    profile: Profile | Checked,
    *,
    method: str = "smoothed-speed",
    smoothing_time: Float[ArrayLike, "*n"] | Given | None = None,
    kernel_order: int | None = None,
    standard_profile: Float[ArrayLike, " n"] | Given | None = None,
    gate_width: Float[ArrayLike, ""] | Given | None = None,
    limits: tuple[ArrayLike, ArrayLike] | Given = AIRSPEED_LIMITS,
) -> AirspeedEstimate:
    """Airspeed and ground speed at each report, by a method of Purser and Zhu (2016).

    | `method` | Estimate |
    |---|---|
    | `smoothed-speed` | triangular mean of the interval speeds: the note's choice |
    | `smoothed-velocity` | triangular mean of the interval velocities |
    | `uniform-speed`, `uniform-velocity` | the same two with a moving average |
    | `two-point` | the speed over the interval that ends at the report |
    | `centred` | centred differences |
    | `distinct-positions` | centred differences that reach past repeated positions |
    | `position-spline` | cubic slalom splines through position gates |
    | `varying-time` | `smoothed-speed` over 180 s at sea level, rising to 600 s at 10 km |
    | `standard-profile` | `smoothed-speed` about `standard_airspeed(height)` |
    | `b-spline` | `smoothed-speed` with a cubic B-spline kernel |

    **Arguments:**

    - `profile`: reports in flight order, whose `time` holds recovered times. Times may tie.
    - `method`: one of `AIRSPEED_METHODS`. An option that it has no use for is an error.
    - `smoothing_time`: the triangular kernel's half-width, s; one number or one for each report;
      600 by default. Other kernels get the same variance, so 600 means 424.26 for the uniform one.
    - `kernel_order`: the order of the cardinal B-spline kernel, in place of the method's own.
    - `standard_profile`: an expected airspeed at each report, m/s. Only the departure from it is
      smoothed. For the methods that smooth speed. A report is left out where this or
      `smoothing_time` is NaN, as the defaults that depend on height are without one.
    - `gate_width`: the full width of the gates of `position-spline`, degrees; 0.04 by default.
    - `limits`: the least and greatest airspeed, m/s.

    **Returns:** an `AirspeedEstimate`.
    """
    require_one_profile(profile)
    require_one_of("method", method, _METHODS)
    given = {
        "smoothing_time": smoothing_time,
        "kernel_order": kernel_order,
        "standard_profile": standard_profile,
        "gate_width": gate_width,
    }
    for name, value in given.items():
        if value is not None and name not in _METHODS[method]:
            raise ValueError(f"`{name}` has no meaning for the method {method!r}")
    order = _KERNEL_ORDERS.get(method, 2) if kernel_order is None else kernel_order
    require_order("kernel_order", order)
    require_shape("profile.time", profile.time, ("n",))

    dtype, shape = profile.time.dtype, profile.time.shape
    if smoothing_time is None:
        smoothing_time = _varying_time(profile.height) if method == "varying-time" else 600
    if standard_profile is None and method == "standard-profile":
        standard_profile = standard_airspeed(profile.height)
    about_standard = standard_profile is not None

    def numbers(name: str, value: Given, missing: bool = False) -> Array:
        return jnp.asarray(real_array(name, value, missing=missing), dtype)

    def each(name: str, value: Given) -> Array:
        return broadcast_argument(name, numbers(name, value, missing=True), shape)

    smoothing_time = each("smoothing_time", smoothing_time)
    standard = each("standard_profile", standard_profile if about_standard else 0)
    gate_width = numbers("gate_width", 0.04 if gate_width is None else gate_width)
    limits = numbers("limits", limits)
    require_shape("gate_width", gate_width, ())
    require_shape("limits", limits, (2,))
    if profile.time.size < 2:
        unknown = jnp.full(shape, jnp.nan, dtype)
        status = jnp.asarray(Status.TOO_FEW_POINTS, jnp.int32)
        return AirspeedEstimate(unknown, unknown, unknown, jnp.zeros(shape, bool), status)

    # The stages are compiled apart, so that trying several methods compiles the shared ones once.
    track, status = _prepare(profile, smoothing_time, standard, gate_width, limits)
    fit_status = jnp.zeros_like(status)
    match method:
        case "position-spline":
            speeds, fit_status = _methods.spline_speeds(track)
        case "two-point":
            speeds = _methods.two_point_speeds(track)
        case "centred" | "distinct-positions":
            speeds = _methods.centred_speeds(track, distinct=method == "distinct-positions")
        case "smoothed-velocity" | "uniform-velocity":
            speeds = _methods.smoothed_velocities(track, order)
        case _:
            speeds = _methods.smoothed_speeds(track, order, about_standard)
    return _cap(track, speeds, limits, status, fit_status)


@jax.jit
def _prepare(
    profile: Profile, smoothing_time: Array, standard: Array, gate_width: Array, limits: Array
) -> tuple[_methods.Track, Array]:
    """The track, which is harmless for a refused profile, and the status."""
    time, mask = profile.time, profile.mask
    usable = mask & ~jnp.isnan(smoothing_time) & ~jnp.isnan(standard)
    sound = jnp.isfinite(time) & jnp.isfinite(smoothing_time + standard) & (smoothing_time > 0)
    invalid = jnp.any(usable & ~sound) | jnp.any(mask[1:] & ~mask[:-1])
    invalid = invalid | ~(limits[0] <= limits[1]) | ~((gate_width >= 0) & (gate_width < jnp.inf))
    unsorted = jnp.any(mask[1:] & ~(time[1:] >= time[:-1]))

    # Impossible positions and winds count as unknown.
    located = usable & ~invalid & ~unsorted & is_valid_position(profile.latitude, profile.longitude)
    has_wind = located & is_valid_wind(profile.wind_direction, profile.wind_speed)
    source = last_where(located)
    source = jnp.where(source < 0, jnp.argmax(located).astype(source.dtype), source)

    def closed_up(values: Array, harmless: int = 0) -> Array:
        return jnp.where(located, values, harmless)[source]

    time, latitude, longitude = map(closed_up, (time, profile.latitude, profile.longitude))
    wind = known_wind(latitude, longitude, profile.wind_direction, profile.wind_speed, has_wind)
    track = _methods.Track(
        time=time,
        latitude=latitude,
        longitude=longitude,
        wind=Lane.of(profile).fill_gaps(wind.T, has_wind, time).T[source],
        has_position=located,
        has_wind=has_wind,
        wind_spanned=((last_where(has_wind) >= 0) & (next_where(has_wind) < time.size))[source],
        smoothing_time=closed_up(smoothing_time, 1),
        standard=closed_up(standard),
        gate_width=jnp.where(invalid, 1, gate_width),
    )
    status = first_failure(
        (invalid, Status.INVALID_INPUT),
        (unsorted, Status.NOT_INCREASING),
        (time[-1] == time[0], Status.TOO_FEW_POINTS),
    )
    return track, status


@jax.jit
def _cap(
    track: _methods.Track, speeds: _methods.Speeds, limits: Array, status: Array, fit_status: Array
) -> AirspeedEstimate:
    status = jnp.where(status == Status.OK, fit_status, status)
    ok, (air, ground) = status == Status.OK, speeds
    uncapped = jnp.where(ok & track.has_wind, air, jnp.nan)
    low, high = uncapped < limits[0], uncapped > limits[1]
    airspeed = jnp.where(low, limits[0], jnp.where(high, limits[1], uncapped))
    ground_speed = jnp.where(ok & track.has_position, ground, jnp.nan)
    return AirspeedEstimate(airspeed, uncapped, ground_speed, low | high, status)
