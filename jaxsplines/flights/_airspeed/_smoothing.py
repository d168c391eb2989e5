"""Airspeed by smoothing two-point differences in time (Purser and Zhu 2016, sections 2b and 4).

Distances and durations are smoothed apart and then divided, which is the note's mean of the
interval speeds, and stays finite when two reports share a time.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics._native import stored
from ..._numerics._step_sums import kernel_sums
from .._geodesy import elementwise
from .._lanes import divide
from ._track import Speeds, Track, length


@elementwise
def standard_airspeed(height: Array) -> Float[Array, "..."]:
    """A jet airliner's typical true airspeed, m/s, as a smooth function of height, m.

    It is `250 - 175 exp(-height / 4500)`: 75 at sea level, 160 at 3 km and 235 at 11 km.
    """
    known = jnp.isfinite(height)
    height = jnp.maximum(jnp.where(known, height, 0), -1_000)
    return jnp.where(known, 250 - 175 * jnp.exp(-height / 4_500), jnp.nan)


@jax.jit
def varying_smoothing_time(height: Array) -> Array:
    """From the note's shorter time at sea level, where speed changes fast, to its longer aloft."""
    known = jnp.isfinite(height)
    aloft = jnp.clip(jnp.where(known, height, 0) / 10_000, 0, 1)
    return jnp.where(known, 180 + (600 - 180) * aloft, jnp.nan)


@partial(jax.jit, static_argnames="order")
def smoothed_speeds(
    track: Track, smoothing_time: Array, order: int, standard: Array | None
) -> Speeds:
    """Smooth the interval speeds, or their departures from a `standard` speed at each report."""
    air, air_duration, ground, duration = _intervals(track)
    air, ground = length(air), length(ground)
    if standard is not None:
        expected = (standard[:-1] + standard[1:]) / 2
        air, ground = air - expected * air_duration, ground - expected * duration
    amounts = jnp.stack(stored([air, air_duration, ground, duration]))
    air, air_duration, ground, duration = _smooth(track, amounts, smoothing_time, order)
    air, ground = divide(air, air_duration, jnp.nan), divide(ground, duration, jnp.nan)
    if standard is None:
        return Speeds(air, ground)
    # Far from the standard, a low report can inherit a deficit greater than its whole speed.
    air, ground = air + standard, ground + standard
    return Speeds(jnp.where(air < 0, 0, air), jnp.where(ground < 0, 0, ground))


@partial(jax.jit, static_argnames="order")
def smoothed_velocities(track: Track, smoothing_time: Array, order: int) -> Speeds:
    """Smooth the interval velocities, and take their horizontal size last (2.11)."""
    air, air_duration, ground, duration = _intervals(track)
    amounts = jnp.concatenate([air.T, air_duration[None], ground.T, duration[None]])
    sums = _smooth(track, amounts, smoothing_time, order)
    air, ground = (
        divide(track.horizontal_speed(part[:3].T), part[3], jnp.nan) for part in jnp.split(sums, 2)
    )
    return Speeds(air, ground)


def _smooth(track: Track, amounts: Array, smoothing_time: Array, order: int) -> Array:
    """Sums under the kernel that has the variance of a triangle of half-width `smoothing_time`."""
    return kernel_sums(track.time, amounts, smoothing_time * (order / 2) ** 0.5, order)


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
