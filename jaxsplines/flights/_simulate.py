"""Simulated climbs and descents, and the coarse reports that an aircraft would send of them.

A flight is built outward from its runway; a descent is then run backwards. Its figures are typical
of a jet airliner and are fitted to no data set.
"""

from collections.abc import Callable
from itertools import count
from math import pi
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._errors import require_one_of
from .._numerics._arrays import Given, as_flags, as_floats, as_integer, require_shape
from ._atmosphere import (
    SEA_LEVEL_PRESSURE,
    SEA_LEVEL_TEMPERATURE,
    pressure_altitude,
    standard_pressure,
    standard_temperature,
)
from ._geodesy import EARTH_RADIUS, wrap_degrees
from ._profile import Profile

SCHEDULES = ("time", "pressure", "height")
"""What triggers a simulated report; `SimulatedFlight.schedule` indexes this."""

_STEP = 2.0
_STEPS = 1024
_PATH_POINTS = 512
_SEA_LEVEL_SOUND_SPEED = 340.294


class FlightPath(eqx.Module):
    """The true state of a simulated aircraft at a series of times.

    **Attributes:**

    - `time`: s, on the clock of the profile's stated times.
    - `height`: m.
    - `latitude`, `longitude`: degrees.
    - `vertical_speed`: m/s, positive upward.
    - `airspeed`, `ground_speed`: horizontal, m/s.
    """

    time: Float[Array, " n"]
    height: Float[Array, " n"]
    latitude: Float[Array, " n"]
    longitude: Float[Array, " n"]
    vertical_speed: Float[Array, " n"]
    airspeed: Float[Array, " n"]
    ground_speed: Float[Array, " n"]


class SimulatedFlight(eqx.Module):
    """One simulated climb or descent.

    **Attributes:**

    - `profile`: the rounded reports, shuffled within each stated time, then padding.
    - `truth`: the true state at each of those reports, in the same order. Padding is finite.
    - `path`: the true state at 512 even times from the first report to the last.
    - `ascent`: true for a climb.
    - `schedule`: 0, 1 or 2 for reports triggered by time, pressure or height.
    """

    profile: Profile
    truth: FlightPath
    path: FlightPath
    ascent: Bool[Array, ""]
    schedule: Int[Array, ""]


def simulate_flight(
    key: PRNGKeyArray,
    *,
    ascent: ArrayLike | Given | None = None,
    schedule: str | None = None,
    time_resolution: ArrayLike | Given = 60.0,
    position_resolution: ArrayLike | Given = 0.01,
    max_reports: int = 64,
) -> SimulatedFlight:
    """Simulate one airliner's climb or descent, and its coarse reports.

    Flights have level-offs, turns, acceleration and a wind that changes with height. Cadences and
    height steps differ from flight to flight. Heights are rounded to 10 m or 10 ft, and winds
    carry 0.5 m/s of noise. `vmap` over keys for a fleet.

    **Arguments:**

    - `key`: a JAX random key.
    - `ascent`: true for a climb, false for a descent; random if omitted.
    - `schedule`: what triggers a report, `"time"`, `"pressure"` or `"height"`; random if omitted.
    - `time_resolution`: stated times are rounded to this, s. Zero leaves them exact.
    - `position_resolution`: positions are rounded to this, degrees. Zero leaves them exact. The
      dtype of the two resolutions is that of the result.
    - `max_reports`: the padded length. Of a flight with more, those nearest the ground are kept.

    **Returns:** a `SimulatedFlight`.
    """
    if schedule is not None:
        require_one_of("schedule", schedule, SCHEDULES)
    max_reports = as_integer("max_reports", max_reports, least=2)
    time_step, position_step = as_floats(
        time_resolution=time_resolution, position_resolution=position_resolution
    )
    require_shape("time_resolution", time_step, ())
    require_shape("position_resolution", position_step, ())
    if ascent is not None:
        ascent = as_flags("ascent", ascent)
        require_shape("ascent", ascent, ())
    return _simulate(key, ascent, schedule, time_step, position_step, max_reports)


_Draw = Callable[[float, float], Array]


class _Wind(NamedTuple):
    east: Array
    north: Array


@eqx.filter_jit
def _simulate(
    key: PRNGKeyArray,
    ascent: Array | None,
    schedule: str | None,
    time_resolution: Array,
    position_resolution: Array,
    size: int,
) -> SimulatedFlight:
    dtype = time_resolution.dtype
    # One call of the generator compiles quickly, and float32 draws give both precisions one flight.
    shared = 128
    uniform = jax.random.uniform(key, (shared + 3 * size,), jnp.float32).astype(dtype)
    unused = count()

    def draw(low: Any, high: Any) -> Array:
        index = next(unused)
        assert index < shared
        return low + uniform[index] * (high - low)

    coin, die = draw(0, 1) < 0.5, draw(0, 3).astype(jnp.int32)
    ascent = coin if ascent is None else ascent
    trigger = die if schedule is None else jnp.asarray(SCHEDULES.index(schedule), jnp.int32)

    age = _STEP * jnp.arange(_STEPS, dtype=dtype)
    height, duration = _climb(draw, age, ascent)
    wind = _wind(draw, age, height)
    flown = _fly(draw, age, height, wind, ascent)
    report_age = _report_ages(draw, age, height, ascent, trigger, size)
    mask = report_age <= duration
    last = jnp.max(jnp.where(mask, report_age, 0))
    start = draw(0, 60)
    leaves, structure = jax.tree.flatten((flown, wind))
    series = jnp.stack(leaves)

    def clock(at: Array) -> Array:
        return start + jnp.where(ascent, at - report_age[0], last - at)

    def sample(at: Array) -> tuple[FlightPath, _Wind]:
        below = jnp.clip(at // _STEP, 0, _STEPS - 2).astype(jnp.int32)
        weight = (at - age[below]) / _STEP
        lower, upper = series[:, below], series[:, below + 1]
        path, blowing = jax.tree.unflatten(structure, lower + weight[None] * (upper - lower))
        changed = (clock(at), wrap_degrees(path.longitude))
        return eqx.tree_at(lambda path: (path.time, path.longitude), path, changed), blowing

    shuffle, east_noise, north_noise = uniform[shared:].reshape(3, size)
    stated = _round(clock(report_age), time_resolution)
    order = jnp.argsort(jnp.where(mask, stated + shuffle * time_resolution / 2, jnp.inf))
    order = jnp.where(mask, order, order[jnp.sum(mask) - 1])
    truth, blowing = sample(report_age[order])
    east = blowing.east + 3**0.5 * (east_noise - 0.5)
    north = blowing.north + 3**0.5 * (north_noise - 0.5)
    profile = Profile(
        stated[order],
        _round(truth.height, jnp.where(draw(0, 1) < 0.5, dtype.type(10), 3.048)),
        _round(truth.latitude, position_resolution),
        _round(truth.longitude, position_resolution),
        jnp.round(jnp.degrees(jnp.arctan2(-east, -north))) % 360,
        jnp.round(jnp.hypot(east, north), 1),
        half_gate=time_resolution / 2,
        mask=mask,
    )
    even = jnp.linspace(report_age[0], last, _PATH_POINTS, dtype=dtype)
    path, _ = sample(jnp.where(ascent, even, even[::-1]))
    return SimulatedFlight(profile, truth, path, ascent, trigger)


def _round(values: Array, resolution: Array) -> Array:
    step = jnp.where(resolution > 0, resolution, 1)
    return jnp.where(resolution > 0, step * jnp.round(values / step), values)


def _ramp(x: Array, start: ArrayLike, width: ArrayLike) -> Array:
    """A smooth step from 0 at `start` to 1 at `start + width`."""
    x = jnp.clip((x - start) / width, 0, 1)
    return x * x * (3 - 2 * x)


def _wander(draw: _Draw, x: Array, *periods: int) -> Array:
    """Smooth noise of about unit variance, from one wave near each of `periods`."""
    waves = (jnp.sin(2 * pi * (x / (period * draw(0.7, 1.4)) + draw(0, 1))) for period in periods)
    return (2 / len(periods)) ** 0.5 * sum(waves, jnp.zeros_like(x))


def _climb(draw: _Draw, age: Array, ascent: Array) -> tuple[Array, Array]:
    """The height `age` seconds from the runway, and the age at which reporting stops."""
    runway, top = draw(0, 400), draw(5_000, 11_500)
    climb_rate, sink_rate, glide_rate = draw(10, 17), draw(6, 12), draw(3.3, 4.2)
    clean_up = runway + draw(300, 900)
    moving = jnp.ones_like(age)
    for earliest, latest in ((150, 400), (400, 750), (750, 1_200)):
        start, length = draw(earliest, latest), draw(30, 150)
        level = _ramp(age, start, 25) - _ramp(age, start + length, 25)
        happens = draw(0, 10) < jnp.where(ascent, 3, 5)
        moving = moving * jnp.where(happens, 1 - level, 1)
    unrest = jnp.exp(0.22 * _wander(draw, age, 60, 140, 300, 700))

    def step(height: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        moving, unrest = now
        # A climb slackens while the aircraft gathers speed, after take-off and above 10,000 ft.
        slack = sum(
            0.45 * (_ramp(height, base, 120) - _ramp(height, base + 350, 200))
            for base in (clean_up, 3_000.0)
        )
        climbing = climb_rate * (1 - height / 18_000) * (1 - slack) * unrest
        glide = glide_rate * (0.8 + 0.2 * unrest)
        sinking = glide + (sink_rate * unrest - glide) * _ramp(height, runway + 700, 2_500)
        rate = jnp.where(ascent, climbing, sinking) * moving * jnp.tanh((top - height) / 150)
        return height + _STEP * rate, height

    _, height = jax.lax.scan(step, runway, (moving, unrest))
    arrival = jnp.max(jnp.where(height < top - 20, age, 0))
    return height, jnp.minimum(arrival + draw(0, 120), age[-1])


def _wind(draw: _Draw, age: Array, height: Array) -> _Wind:
    aloft = height / 11_000
    speed = (draw(1, 9) + draw(5, 50) * aloft) * (1 + 0.15 * _wander(draw, height, 1_500, 4_000))
    bearing = draw(0, 360) + draw(-70, 70) * aloft + 6 * _wander(draw, age, 200, 700)
    return _Wind(speed * jnp.sin(jnp.radians(bearing)), speed * jnp.cos(jnp.radians(bearing)))


def _airspeed(draw: _Draw, age: Array, height: Array, ascent: Array) -> Array:
    """An indicated speed that rises in two steps, as a true airspeed under a Mach limit."""
    slow, middle, fast = draw(66, 82) + jnp.where(ascent, 10, 0), draw(112, 130), draw(135, 160)
    start = jnp.where(ascent, draw(25, 70), draw(70, 160))
    length = jnp.where(ascent, draw(70, 140), draw(200, 420))
    indicated = slow + (middle - slow) * _ramp(age, start, length)
    indicated += (fast - middle) * _ramp(height, 3_000, draw(600, 1_500))
    warmth = standard_temperature(height) / SEA_LEVEL_TEMPERATURE
    density = standard_pressure(height) / SEA_LEVEL_PRESSURE / warmth
    limit = draw(0.72, 0.83) * _SEA_LEVEL_SOUND_SPEED * jnp.sqrt(warmth)
    steady = jnp.minimum(indicated / jnp.sqrt(density), limit)
    return steady * (1 + 0.015 * _wander(draw, age, 90, 300))


def _fly(draw: _Draw, age: Array, height: Array, wind: _Wind, ascent: Array) -> FlightPath:
    """The state at each age. Longitude is not wrapped yet, so that it can be interpolated."""
    heading = draw(0, 360)
    for earliest, latest, widest in ((40, 150, 180), (200, 450, 90), (500, 1_000, 45)):
        angle = draw(-widest, widest)
        start = draw(earliest, latest) + jnp.where(ascent, 0, 150)
        heading = heading + angle * _ramp(age, start, 15 + jnp.abs(angle) / draw(1.2, 2.0))
    airspeed = _airspeed(draw, age, height, ascent)
    east = airspeed * jnp.sin(jnp.radians(heading)) + wind.east
    north = airspeed * jnp.cos(jnp.radians(heading)) + wind.north
    sense = jnp.where(ascent, 1, -1).astype(age.dtype)

    def degrees_flown(speed: Array) -> Array:
        distance = _STEP * (jnp.cumsum(speed) - (speed + speed[0]) / 2)
        return sense * jnp.degrees(distance / EARTH_RADIUS)

    latitude = draw(-45, 65) + degrees_flown(north)
    longitude = draw(-180, 180) + degrees_flown(east / jnp.cos(jnp.radians(latitude)))
    vertical_speed = sense * jnp.asarray(jnp.gradient(height)) / _STEP
    return FlightPath(
        age, height, latitude, longitude, vertical_speed, airspeed, jnp.hypot(east, north)
    )


def _report_ages(
    draw: _Draw, age: Array, height: Array, ascent: Array, trigger: Array, size: int
) -> Array:
    """The increasing ages of the reports, which come thickest near the ground."""
    index = jnp.arange(size, dtype=age.dtype)

    def spaced(fine: Array, fine_count: Array, coarse: Array) -> Array:
        fine_count = jnp.round(fine_count)
        return fine * jnp.minimum(index, fine_count) + coarse * jnp.maximum(index - fine_count, 0)

    first = draw(2, 15)
    brisk, steady = jnp.round(draw(4, 12)), 5 * jnp.round(draw(3, 6))
    slow = 10 * jnp.round(draw(2.5, 8.5))
    climbing = spaced(brisk, draw(60, 120) / brisk, steady)
    climbing += jnp.maximum(slow - steady, 0) * jnp.maximum(index - jnp.round(draw(22, 34)), 0)
    by_time = jnp.where(ascent, climbing, slow * index)

    lowest = jnp.interp(first, age, height)
    drop = spaced(100 * jnp.round(draw(5, 15)), draw(6, 12), 500 * jnp.round(draw(5, 10)))
    by_pressure = pressure_altitude(jnp.maximum(standard_pressure(lowest) - drop, 100))
    feet = spaced(100 * jnp.round(draw(1.5, 5.5)), draw(6, 14), 500 * jnp.round(draw(1.5, 4.5)))
    level = jnp.where(trigger == 1, by_pressure, lowest + 0.3048 * feet)
    by_level = jnp.interp(level, height, age, right=2 * age[-1])
    return jnp.where(trigger == 0, first + by_time, by_level)
