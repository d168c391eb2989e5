"""Positions and winds as Earth-centred vectors (Purser and Zhu 2016, section 2).

The axes point to latitude 0 at longitudes 0 and 90 east, and to the north pole, so neither the
date line nor a pole is a special place. Arguments broadcast; vectors lie along a new last axis.
"""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from math import factorial, pi
from typing import Any, Protocol, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics._arrays import Given, as_floats
from .._numerics._native import stored

EARTH_RADIUS = 6_371_000.0
"""The radius of the spherical Earth, m."""

_Result_co = TypeVar("_Result_co", covariant=True)


@runtime_checkable
class _Elementwise(Protocol[_Result_co]):
    def __call__(self, *args: Given, **kwargs: Given) -> _Result_co: ...


def elementwise(function: Callable[..., _Result_co]) -> _Elementwise[_Result_co]:
    """Compile `function`, and hand it floats of one dtype and shape, with NaN where masked."""
    names = signature(function)
    compiled = jax.jit(lambda *arrays: function(*jnp.broadcast_arrays(*arrays)))

    @wraps(function)
    def checked(*args: Given, **kwargs: Given) -> Any:
        given = names.bind(*args, **kwargs).arguments
        return compiled(*as_floats(**given, missing=given))

    return checked


@elementwise
def unit_position(latitude: Array, longitude: Array) -> Float[Array, "... 3"]:
    """The unit vector from the Earth's centre to a position given in degrees."""
    sin_lat, cos_lat = sin_cos_degrees(latitude)
    sin_lon, cos_lon = sin_cos_degrees(longitude)
    return jnp.stack([cos_lat * cos_lon, cos_lat * sin_lon, sin_lat], -1)


@elementwise
def east_north(
    latitude: Array, longitude: Array
) -> tuple[Float[Array, "... 3"], Float[Array, "... 3"]]:
    """The unit vectors that point east and north at a position given in degrees.

    At a pole they are the limits along the meridian `longitude`.
    """
    sin_lat, cos_lat = sin_cos_degrees(latitude)
    sin_lon, cos_lon = sin_cos_degrees(longitude)
    east = jnp.stack([-sin_lon, cos_lon, jnp.zeros_like(sin_lon)], -1)
    return east, jnp.stack([-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat], -1)


@elementwise
def wind_vector(
    latitude: Array, longitude: Array, wind_direction: Array, wind_speed: Array
) -> Float[Array, "... 3"]:
    """A reported wind as an Earth-centred velocity, m/s.

    **Arguments:**

    - `latitude`, `longitude`: degrees.
    - `wind_direction`: degrees from north that the wind blows from.
    - `wind_speed`: m/s.
    """
    east, north = east_north(latitude, longitude)
    sine, cosine = sin_cos_degrees(wind_direction)
    return -(wind_speed * sine)[..., None] * east - (wind_speed * cosine)[..., None] * north


@elementwise
def displacement(
    latitude: Array, longitude: Array, to_latitude: Array, to_longitude: Array
) -> Float[Array, "... 3"]:
    """The Earth-centred chord, m, from one position to another, both given in degrees.

    It keeps its relative accuracy however near they are, whereas subtracting two float32
    `unit_position`s leaves an error of about a metre.
    """
    half_lat = (to_latitude - latitude) / 2
    # Unwrap before subtracting: a difference near 360 would already have lost its last digits.
    to_longitude = to_longitude - 360 * jnp.round((to_longitude - longitude) / 360)
    half_lon = (to_longitude - longitude) / 2
    sin_lat, cos_lat = sin_cos_degrees(latitude + half_lat)
    sin_lon, cos_lon = sin_cos_degrees(longitude + half_lon)
    sin_half_lat, cos_half_lat = sin_cos_degrees(half_lat)
    sin_half_lon, cos_half_lon = sin_cos_degrees(half_lon)
    # Half the chord's parts away from the polar axis and around it, at the middle longitude.
    outward = -sin_lat * sin_half_lat * cos_half_lon
    around = cos_lat * cos_half_lat * sin_half_lon
    x, y = outward * cos_lon - around * sin_lon, outward * sin_lon + around * cos_lon
    return jnp.stack([2 * EARTH_RADIUS * half for half in (x, y, cos_lat * sin_half_lat)], -1)


def known_wind(
    latitude: Array, longitude: Array, direction: Array, speed: Array, known: Array
) -> Array:
    """`wind_vector` where `known`, and zero elsewhere. A calm may lack its direction."""
    direction = jnp.where(known & jnp.isfinite(direction), direction, 0)
    return wind_vector(latitude, longitude, direction, jnp.where(known, speed, 0))


def wrap_degrees(angle: Array) -> Array:
    """The same direction as an angle between -180 and 180."""
    return angle - 360 * jnp.round(angle / 360)


def sin_cos_degrees(angle: Array) -> tuple[Array, Array]:
    """The sine and cosine of an angle in degrees.

    Reducing in degrees is exact, so the cosine of 90 is 0; and the series vectorise, which XLA's
    own sine on a CPU does not.
    """
    quarters = jnp.round(angle / 90)
    x = (angle - 90 * quarters) * (pi / 180)
    sine = cosine = jnp.zeros_like(x)
    for k in reversed(range(9 if x.dtype == jnp.float64 else 5)):
        sine = 1 / factorial(2 * k + 1) - x * x * sine
        cosine = 1 / factorial(2 * k) - x * x * cosine
    sine = x * sine
    # The sine and cosine of the whole quarter turns, each -1, 0 or 1.
    quarters = quarters - 4 * jnp.round(quarters / 4)
    turn_sine = jnp.where(jnp.abs(quarters) == 1, quarters, 0)
    turn_cosine = 1 - jnp.abs(quarters)
    return stored(
        (sine * turn_cosine + cosine * turn_sine, cosine * turn_cosine - sine * turn_sine)
    )
