"""Airspeed from cubic slalom splines through position gates (Purser and Zhu 2016, section 2c)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...splines import fit_bounded
from .._geodesy import EARTH_RADIUS, east_north, sin_cos_degrees, wrap_degrees
from .._lanes import divide
from ._track import Speeds, Track

# Beyond this latitude, longitude is no longer a smooth function of time along a straight path.
_POLAR_LATITUDE = 85.0


@jax.jit
def spline_speeds(track: Track, gate_width: Array) -> tuple[Speeds, Array]:
    """The speeds along the least-bent path through every gate, and the status of the fit.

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

    (x_rate, y_rate), status = _slopes(track, coordinates - coordinates[:, :1], gate_width)

    east_rate = jnp.where(
        polar, (y_rate * cos_lon - x_rate * sin_lon) / map_scale, x_rate * cos_lat
    )
    north_rate = jnp.where(polar, -pole * (x_rate * cos_lon + y_rate * sin_lon) / map_scale, y_rate)
    east, north = east_north(track.latitude, track.longitude)
    ground = EARTH_RADIUS * jnp.radians(east_rate[:, None] * east + north_rate[:, None] * north)
    speeds = Speeds(track.horizontal_speed(ground - track.wind), track.horizontal_speed(ground))
    return speeds, status


def _slopes(track: Track, coordinates: Array, gate_width: Array) -> tuple[Array, Array]:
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
        lower, upper = centre - gate_width / 2, centre + gate_width / 2
        fitted = fit_bounded(nodes, lower, upper, mask=members > 0)
        return fitted.spline(nodes, derivative=1)[gate], fitted.status

    slopes, statuses = jax.vmap(fit)(coordinates)
    return jnp.where(jnp.isfinite(slopes), slopes, 0), jnp.max(statuses)
