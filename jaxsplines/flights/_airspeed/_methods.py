"""Speeds along a track by differences, smoothing or splines (Purser and Zhu 2016, section 2).

No difference (2a) is taken between reports that share a time: it reaches on to the next time.
Smoothing (2b and 4) treats distances and durations apart and then divides, which is the note's mean
of the interval speeds, and stays finite when two reports share a time.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics._native import stored
from ..._numerics._step_sums import kernel_sums
from ...splines import fit_bounded
from .._geodesy import EARTH_RADIUS, displacement, east_north, sin_cos_degrees, wrap_degrees
from .._lanes import divide, last_where, next_where

# Beyond this latitude, longitude is no longer a smooth function of time along a straight path.
_POLAR_LATITUDE = 85.0

# What a method makes of a track, through the air and over the ground: NaN where it has no estimate.
Speeds = tuple[Float[Array, " n"], Float[Array, " n"]]


class Track(NamedTuple):
    """Finite arrays, in which a report with no position repeats a neighbour that has one.

    A repeat makes an interval of no time and no distance, so it changes no estimate.
    """

    time: Float[Array, " n"]
    latitude: Float[Array, " n"]
    longitude: Float[Array, " n"]
    # Earth-centred; interpolated in time where `wind_spanned` but not `has_wind`.
    wind: Float[Array, "n 3"]
    has_position: Bool[Array, " n"]
    has_wind: Bool[Array, " n"]
    wind_spanned: Bool[Array, " n"]
    smoothing_time: Float[Array, " n"]
    standard: Float[Array, " n"]
    gate_width: Float[Array, ""]

    def chord(self, start: Array | slice, end: Array | slice) -> Float[Array, "m 3"]:
        """The Earth-centred displacements, m, from the reports `start` to the reports `end`."""
        return displacement(
            self.latitude[start], self.longitude[start], self.latitude[end], self.longitude[end]
        )

    def horizontal_speed(self, velocity: Float[Array, "n 3"]) -> Float[Array, " n"]:
        """The size of the eastward and northward parts of a velocity at each report (2.11)."""
        parts = [jnp.sum(velocity * axis, -1) for axis in east_north(self.latitude, self.longitude)]
        return _length(jnp.stack(parts, axis=-1))


def _length(vectors: Float[Array, "n d"]) -> Float[Array, " n"]:
    """Euclidean lengths, with a finite gradient at zero, where repeated positions land."""
    square = sum(part**2 for part in jnp.unstack(vectors, axis=1))
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)


@jax.jit
def two_point_speeds(track: Track) -> Speeds:
    """The mean speed over the interval that ends at each report (2.2, 2.10), or else starts."""
    own = jnp.arange(track.time.size, dtype=jnp.int32)
    before, after = _neighbours(jnp.diff(track.time) > 0)
    other = _or_own(jnp.where(before >= 0, before, after))
    # For airspeed the far end needs a wind too.
    windy = jnp.where((before >= 0) & track.wind_spanned[before], before, after)
    windy = jnp.where(track.wind_spanned[_or_own(windy)], _or_own(windy), own)
    ground, duration = _velocity(track, other)
    air, air_duration = _velocity(track, windy)
    air = air - (track.wind + track.wind[windy]) / 2
    air = jnp.where(air_duration > 0, _length(air), jnp.nan)
    return air, jnp.where(duration > 0, _length(ground), jnp.nan)


@partial(jax.jit, static_argnames="distinct")
def centred_speeds(track: Track, *, distinct: bool) -> Speeds:
    """Centred differences (2.4), one-sided at the ends.

    With `distinct`, each side reaches on to a position other than the report's own. A side that
    has none is left out, unless neither has one.
    """
    before, after = (_or_own(index) for index in _neighbours(jnp.diff(track.time) > 0))
    if distinct:
        moved = (jnp.diff(track.latitude) != 0) | (jnp.diff(track.longitude) != 0)
        far_before, far_after = (
            _or_own(jnp.where(_same_position(track, near), beyond[near], near))
            for near, beyond in zip((before, after), _neighbours(moved), strict=True)
        )
        # An end of the track has no report on one side, and the far index then means nothing.
        own = jnp.arange(track.time.size, dtype=jnp.int32)
        far_before = jnp.where(before == own, own, far_before)
        far_after = jnp.where(after == own, own, far_after)
        found = far_before != far_after
        before, after = jnp.where(found, far_before, before), jnp.where(found, far_after, after)
    (early, early_duration), (late, late_duration) = (_velocity(track, i) for i in (before, after))
    duration = early_duration + late_duration
    late_share = jnp.where(early_duration > 0, divide(early_duration, duration, 0), 1)
    late_share = jnp.where(late_duration > 0, late_share, 0)
    ground = early + late_share[:, None] * (late - early)
    air, ground = track.horizontal_speed(ground - track.wind), track.horizontal_speed(ground)
    return jnp.where(duration > 0, air, jnp.nan), jnp.where(duration > 0, ground, jnp.nan)


def _neighbours(changes: Array) -> tuple[Array, Array]:
    """The reports just beyond the nearest changing interval on each side; -1 and `n` if none."""
    edge = jnp.ones(1, bool)
    return (
        last_where(jnp.concatenate([edge, changes])) - 1,
        next_where(jnp.concatenate([changes, edge])) + 1,
    )


def _or_own(index: Array) -> Array:
    return jnp.where(
        (index >= 0) & (index < index.size), index, jnp.arange(index.size, dtype=jnp.int32)
    )


def _same_position(track: Track, other: Array) -> Array:
    return (track.latitude[other] == track.latitude) & (track.longitude[other] == track.longitude)


def _velocity(track: Track, other: Array) -> tuple[Array, Array]:
    """The mean velocity between each report and another, and the time between them."""
    elapsed = track.time[other] - track.time
    rate = divide(jnp.sign(elapsed), jnp.abs(elapsed), 0)
    return track.chord(slice(None), other) * rate[:, None], jnp.abs(elapsed)


@partial(jax.jit, static_argnames=("order", "about_standard"))
def smoothed_speeds(track: Track, order: int, about_standard: bool) -> Speeds:
    """Smooth the interval speeds, or their departures from the standard speed at each report."""
    air, air_duration, ground, duration = _intervals(track)
    air, ground = _length(air), _length(ground)
    if about_standard:
        expected = (track.standard[:-1] + track.standard[1:]) / 2
        air, ground = air - expected * air_duration, ground - expected * duration
    amounts = jnp.stack(stored([air, air_duration, ground, duration]))
    air, air_duration, ground, duration = _smooth(track, amounts, order)
    air, ground = divide(air, air_duration, jnp.nan), divide(ground, duration, jnp.nan)
    if not about_standard:
        return air, ground
    # Far from the standard, a low report can inherit a deficit greater than its whole speed.
    air, ground = air + track.standard, ground + track.standard
    return jnp.where(air < 0, 0, air), jnp.where(ground < 0, 0, ground)


@partial(jax.jit, static_argnames="order")
def smoothed_velocities(track: Track, order: int) -> Speeds:
    """Smooth the interval velocities, and take their horizontal size last (2.11)."""
    air, air_duration, ground, duration = _intervals(track)
    amounts = jnp.concatenate([air.T, air_duration[None], ground.T, duration[None]])
    sums = _smooth(track, amounts, order)
    air, ground = (
        divide(track.horizontal_speed(part[:3].T), part[3], jnp.nan) for part in jnp.split(sums, 2)
    )
    return air, ground


def _smooth(track: Track, amounts: Array, order: int) -> Array:
    """Sums under the kernel that has the variance of a triangle of half-width `smoothing_time`."""
    return kernel_sums(track.time, amounts, track.smoothing_time * (order / 2) ** 0.5, order)


def _intervals(track: Track) -> tuple[Array, Array, Array, Array]:
    """Each interval's displacement and duration through the air (2.10), then over the ground.

    An interval before the first wind or after the last has neither through the air.
    """
    ground, duration = stored(track.chord(slice(None, -1), slice(1, None))), jnp.diff(track.time)
    windy = track.wind_spanned[:-1] & track.wind_spanned[1:]
    # A component at a time, so that XLA vectorises along the reports.
    air = [
        jnp.where(windy, ground[:, k] - duration * (track.wind[:-1, k] + track.wind[1:, k]) / 2, 0)
        for k in range(3)
    ]
    return jnp.stack(air, axis=1), jnp.where(windy, duration, 0), ground, duration


@jax.jit
def spline_speeds(track: Track) -> tuple[Speeds, Array]:
    """The speeds along the least-bent cubic path through every gate (2c), and the fit's status.

    The two coordinates are longitude and latitude, or those of a polar stereographic map for a
    track that nears a pole.
    """
    sin_lat, cos_lat = sin_cos_degrees(track.latitude)
    sin_lon, cos_lon = sin_cos_degrees(track.longitude)
    extreme = track.latitude[jnp.argmax(jnp.abs(track.latitude))]
    polar, pole = jnp.abs(extreme) > _POLAR_LATITUDE, jnp.sign(extreme)
    map_scale = 2 / jnp.where(polar, 1 + pole * sin_lat, 1)
    on_map = jnp.degrees(map_scale * cos_lat)[None] * jnp.stack([cos_lon, sin_lon])
    eastward = jnp.cumsum(wrap_degrees(jnp.diff(track.longitude, prepend=track.longitude[:1])))
    coordinates = jnp.where(polar, on_map, jnp.stack([eastward, track.latitude]))

    (x_rate, y_rate), status = _slopes(track, coordinates - coordinates[:, :1])

    east_rate = jnp.where(
        polar, (y_rate * cos_lon - x_rate * sin_lon) / map_scale, x_rate * cos_lat
    )
    north_rate = jnp.where(polar, -pole * (x_rate * cos_lon + y_rate * sin_lon) / map_scale, y_rate)
    east, north = east_north(track.latitude, track.longitude)
    ground = EARTH_RADIUS * jnp.radians(east_rate[:, None] * east + north_rate[:, None] * north)
    return (track.horizontal_speed(ground - track.wind), track.horizontal_speed(ground)), status


def _slopes(track: Track, coordinates: Array) -> tuple[Array, Array]:
    """Each coordinate's rate of change. Reports that share a time share a gate, at their mean."""
    size = track.time.size
    gate = jnp.cumsum(jnp.diff(track.time, prepend=track.time[:1]) > 0)

    def total(values: Array) -> Array:
        kept = jnp.where(track.has_position, values, 0)
        return jax.ops.segment_sum(kept, gate, size, indices_are_sorted=True)

    members = total(jnp.ones_like(track.time))
    nodes = divide(total(track.time), members, 0)

    def fit(coordinate: Array) -> tuple[Array, Array]:
        centre = divide(total(coordinate), members, 0)
        lower, upper = centre - track.gate_width / 2, centre + track.gate_width / 2
        fitted = fit_bounded(nodes, lower, upper, mask=members > 0)
        return fitted.spline(nodes, derivative=1)[gate], fitted.status

    slopes, statuses = jax.vmap(fit)(coordinates)
    return jnp.where(jnp.isfinite(slopes), slopes, 0), jnp.max(statuses)
