"""A profile's positions and winds with the holes closed, ready for the airspeed methods."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics._limits import is_valid_position, is_valid_wind
from .._geodesy import displacement, east_north, known_wind
from .._lanes import Lane, last_where, next_where
from .._profile import Profile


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
    # The report that each entry holds.
    source: Int[Array, " n"]

    def chord(self, start: Array | slice, end: Array | slice) -> Float[Array, "m 3"]:
        """The Earth-centred displacements, m, from the reports `start` to the reports `end`."""
        return displacement(
            self.latitude[start], self.longitude[start], self.latitude[end], self.longitude[end]
        )

    def horizontal_speed(self, velocity: Float[Array, "n 3"]) -> Float[Array, " n"]:
        """The size of the eastward and northward parts of a velocity at each report (2.11)."""
        parts = [jnp.sum(velocity * axis, -1) for axis in east_north(self.latitude, self.longitude)]
        return length(jnp.stack(parts, axis=-1))


class Speeds(NamedTuple):
    """What a method makes of a track: NaN where it has no estimate."""

    air: Float[Array, " n"]
    ground: Float[Array, " n"]


def make_track(profile: Profile, usable: Bool[Array, " n"]) -> Track:
    """The track through the `usable` reports. Impossible positions and winds count as unknown."""
    has_position = usable & is_valid_position(profile.latitude, profile.longitude)
    has_wind = has_position & is_valid_wind(profile.wind_direction, profile.wind_speed)

    source = last_where(has_position)
    source = jnp.where(source < 0, jnp.argmax(has_position).astype(source.dtype), source)
    time, latitude, longitude = (
        jnp.where(has_position, values, 0)[source]
        for values in (profile.time, profile.latitude, profile.longitude)
    )
    wind = known_wind(latitude, longitude, profile.wind_direction, profile.wind_speed, has_wind)
    wind = Lane.of(profile).fill_gaps(wind.T, has_wind, time).T[source]
    spanned = ((last_where(has_wind) >= 0) & (next_where(has_wind) < time.size))[source]
    return Track(time, latitude, longitude, wind, has_position, has_wind, spanned, source)


def length(vectors: Float[Array, "n d"]) -> Float[Array, " n"]:
    """Euclidean lengths, with a finite gradient at zero, where repeated positions land."""
    square = sum(part**2 for part in jnp.unstack(vectors, axis=1))
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)
