"""Airspeed by finite differences of position (Purser and Zhu 2016, section 2a).

No difference is taken between reports that share a time: it reaches on to the next time.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._lanes import divide, last_where, next_where
from ._track import Speeds, Track, length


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
    return Speeds(
        jnp.where(air_duration > 0, length(air), jnp.nan),
        jnp.where(duration > 0, length(ground), jnp.nan),
    )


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
    return Speeds(
        jnp.where(duration > 0, track.horizontal_speed(ground - track.wind), jnp.nan),
        jnp.where(duration > 0, track.horizontal_speed(ground), jnp.nan),
    )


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
