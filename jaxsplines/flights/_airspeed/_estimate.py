"""Airspeed from timed positions and winds, by any method of Purser and Zhu (2016)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._errors import require_one_of
from ..._numerics._arrays import Checked, Given, broadcast_argument, real_array, require_shape
from ..._numerics._step_sums import require_order
from ..._status import Status, first_failure
from .._profile import Profile, require_one_profile
from ._differences import centred_speeds, two_point_speeds
from ._smoothing import (
    smoothed_speeds,
    smoothed_velocities,
    standard_airspeed,
    varying_smoothing_time,
)
from ._spline import spline_speeds
from ._track import Speeds, Track, make_track

AIRSPEED_LIMITS = (70.0, 300.0)
"""The least and greatest plausible airspeeds, m/s, of Purser and Zhu (2016)."""


class _Method(NamedTuple):
    options: tuple[str, ...] = ()
    kernel_order: int = 2


_VELOCITY_OPTIONS = ("smoothing_time", "kernel_order")
_SPEED_OPTIONS = (*_VELOCITY_OPTIONS, "standard_profile")
_METHODS = {
    "smoothed-speed": _Method(_SPEED_OPTIONS),
    "smoothed-velocity": _Method(_VELOCITY_OPTIONS),
    "uniform-speed": _Method(_SPEED_OPTIONS, kernel_order=1),
    "uniform-velocity": _Method(_VELOCITY_OPTIONS, kernel_order=1),
    "two-point": _Method(),
    "centred": _Method(),
    "distinct-positions": _Method(),
    "position-spline": _Method(("gate_width",)),
    "varying-time": _Method(_SPEED_OPTIONS),
    "standard-profile": _Method(_SPEED_OPTIONS),
    "b-spline": _Method(_SPEED_OPTIONS, kernel_order=4),
}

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
        if value is not None and name not in _METHODS[method].options:
            raise ValueError(f"`{name}` has no meaning for the method {method!r}")
    order = _METHODS[method].kernel_order if kernel_order is None else kernel_order
    require_order("kernel_order", order)
    require_shape("profile.time", profile.time, ("n",))

    dtype, shape = profile.time.dtype, profile.time.shape
    if smoothing_time is None:
        smoothing_time = varying_smoothing_time(profile.height) if method == "varying-time" else 600
    if standard_profile is None and method == "standard-profile":
        standard_profile = standard_airspeed(profile.height)
    about_standard = standard_profile is not None

    def each(name: str, value: Given) -> Array:
        return broadcast_argument(
            name, jnp.asarray(real_array(name, value, missing=True), dtype), shape
        )

    options = _Options(
        each("smoothing_time", smoothing_time),
        each("standard_profile", standard_profile if about_standard else 0),
        jnp.asarray(real_array("gate_width", 0.04 if gate_width is None else gate_width), dtype),
        jnp.asarray(real_array("limits", limits), dtype),
    )
    require_shape("gate_width", options.gate_width, ())
    require_shape("limits", options.limits, (2,))
    if profile.time.size < 2:
        unknown = jnp.full(shape, jnp.nan, dtype)
        status = jnp.asarray(Status.TOO_FEW_POINTS, jnp.int32)
        return AirspeedEstimate(unknown, unknown, unknown, jnp.zeros(shape, bool), status)

    # The stages are compiled apart, so that trying several methods compiles the shared ones once.
    track, options, status = _prepare(profile, options)
    fit_status = jnp.zeros_like(status)
    match method:
        case "position-spline":
            speeds, fit_status = spline_speeds(track, options.gate_width)
        case "two-point":
            speeds = two_point_speeds(track)
        case "centred" | "distinct-positions":
            speeds = centred_speeds(track, distinct=method == "distinct-positions")
        case "smoothed-velocity" | "uniform-velocity":
            speeds = smoothed_velocities(track, options.smoothing_time, order)
        case _:
            standard = options.standard if about_standard else None
            speeds = smoothed_speeds(track, options.smoothing_time, order, standard)
    return _cap(track, speeds, options.limits, status, fit_status)


class _Options(NamedTuple):
    smoothing_time: Array
    standard: Array
    gate_width: Array
    limits: Array


@jax.jit
def _prepare(profile: Profile, options: _Options) -> tuple[Track, _Options, Array]:
    """The track, the options along it, and the status. A refused profile gets harmless ones."""
    time, mask = profile.time, profile.mask
    smoothing_time, standard, gate_width, limits = options
    usable = mask & ~jnp.isnan(smoothing_time) & ~jnp.isnan(standard)
    sound = jnp.isfinite(time) & jnp.isfinite(smoothing_time + standard) & (smoothing_time > 0)
    invalid = jnp.any(usable & ~sound) | jnp.any(mask[1:] & ~mask[:-1])
    invalid = invalid | ~(limits[0] <= limits[1]) | ~((gate_width >= 0) & (gate_width < jnp.inf))
    unsorted = jnp.any(mask[1:] & ~(time[1:] >= time[:-1]))
    track = make_track(profile, usable & ~invalid & ~unsorted)
    options = _Options(
        jnp.where(track.has_position, smoothing_time, 1)[track.source],
        jnp.where(track.has_position, standard, 0)[track.source],
        jnp.where(invalid, 1, gate_width),
        limits,
    )
    status = first_failure(
        (invalid, Status.INVALID_INPUT),
        (unsorted, Status.NOT_INCREASING),
        (track.time[-1] == track.time[0], Status.TOO_FEW_POINTS),
    )
    return track, options, status


@jax.jit
def _cap(
    track: Track, speeds: Speeds, limits: Array, status: Array, fit_status: Array
) -> AirspeedEstimate:
    status = jnp.where(status == Status.OK, fit_status, status)
    ok = status == Status.OK
    uncapped = jnp.where(ok & track.has_wind, speeds.air, jnp.nan)
    low, high = uncapped < limits[0], uncapped > limits[1]
    airspeed = jnp.where(low, limits[0], jnp.where(high, limits[1], uncapped))
    ground_speed = jnp.where(ok & track.has_position, speeds.ground, jnp.nan)
    return AirspeedEstimate(airspeed, uncapped, ground_speed, low | high, status)
