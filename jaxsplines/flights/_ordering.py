"""The most likely flight order of reports that share a stated time."""

from dataclasses import fields
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._numerics._arrays import Checked, require_type
from ._geodesy import EARTH_RADIUS, unit_position
from ._lanes import Lane
from ._profile import Profile

# The joint estimator orders reports first, so these are part of its parameter format.
# How far, in m, a report strays from a steady course through its minute.
_HEIGHT_SCATTER, _POSITION_SCATTER = 12.0, 500.0
# A trend, m/s, counts for no more than this, in case it comes from a wrong position.
_STRONGEST_TREND = 350.0
_COMPARED_AT_ONCE = 12


@jax.jit
def order_reports(profile: Profile | Checked) -> Int[Array, " n"]:
    """The permutation that puts reports with one stated time in their most likely flight order.

    The reports before and after a tie give the direction of flight, and the tied ones are ranked
    by their progress along it. Heights decide in a climb or descent, positions in level flight.
    A profile with only one stated time is taken to climb. The ordered reports do not depend on
    the order they came in.

    **Arguments:**

    - `profile`: reports sorted by stated time, or a lane of such profiles.

    **Returns:**

    Indices into the profile; padding stays last. Apply them with
    `jax.tree.map(lambda leaf: leaf[order], profile)`.
    """
    require_type("profile", profile, Profile, "a Profile")
    profile = jax.lax.stop_gradient(profile)
    if len(profile.time) < 2:
        return jnp.arange(len(profile.time), dtype=jnp.int32)
    tie = _number_ties(profile)
    rank = _rank_within_ties(tie, _progress(profile, tie), _fingerprint(profile))
    return invert_permutation(rank)


def rank_by_time(profile: Profile, time: Float[Array, " n"]) -> Int[Array, " n"]:
    """Each report's place in order of its recovered `time`; progress settles equal times."""
    profile, time = jax.lax.stop_gradient((profile, time))
    if len(time) < 2:
        return jnp.arange(len(time), dtype=jnp.int32)
    tie = _number_ties(profile)
    return _rank_within_ties(tie, time, _progress(profile, tie))


def invert_permutation(order: Int[Array, " n"]) -> Int[Array, " n"]:
    """The permutation that undoes `order`."""
    index = jnp.arange(len(order), dtype=order.dtype)
    return jnp.zeros_like(order).at[order].set(index, unique_indices=True)


def _number_ties(profile: Profile) -> Int[Array, " n"]:
    """Which run of equal stated times each report is in. Padding is never tied."""
    starts = (
        (profile.time[1:] != profile.time[:-1]) | ~profile.mask[1:] | Lane.of(profile).starts[1:]
    )
    return jnp.cumsum(jnp.pad(starts, (1, 0)), dtype=jnp.int32)


def _rank_within_ties(tie: Array, score: Array, tiebreak: Array) -> Int[Array, " n"]:
    """Each report's place, by comparing it with its neighbours in its tie, a few at a time.

    Ties are short, so this is far quicker than XLA's sort.
    """
    size, reach = len(tie), _COMPARED_AT_ONCE

    def moved(keys: tuple, dropped: int, added: tuple[int, int]) -> tuple:
        """With entries `added` at each end that are in no tie, after some are `dropped` there."""
        kept = slice(dropped, None) if added[1] else slice(len(keys[0]) - dropped)
        fills = -1, 0, 0
        return tuple(
            jnp.pad(k[kept], added, constant_values=f) for k, f in zip(keys, fills, strict=True)
        )

    def precedes(one: Any, other: Any) -> Array:
        is_less = (one[1] < other[1]) | ((one[1] == other[1]) & (one[2] < other[2]))
        return ((one[0] == other[0]) & is_less).astype(jnp.int32)

    def compare(state: tuple) -> tuple:
        rank, ahead, behind = state
        for step in range(1, reach + 1):
            rank += precedes([key[step:][:size] for key in ahead], own)
            rank -= precedes(own, [key[reach - step :][:size] for key in behind])
        return rank, moved(ahead, reach, (0, reach)), moved(behind, reach, (reach, 0))

    own = tie, score, tiebreak
    start = jnp.arange(size, dtype=jnp.int32), moved(own, 0, (0, reach)), moved(own, 0, (reach, 0))
    return jax.lax.while_loop(lambda now: jnp.any(now[1][0][1:][:size] == tie), compare, start)[0]


def _progress(profile: Profile, tie: Int[Array, " n"]) -> Float[Array, " n"]:
    """A score that grows with time within each tie: the least-squares time on a steady course."""
    position = EARTH_RADIUS * unit_position(profile.latitude, profile.longitude)
    place = jnp.column_stack([profile.time, profile.height, position])
    known = jnp.isfinite(place) & profile.mask[:, None]
    # Unlike a mean, the midrange does not depend on the order of summation.
    both_signs = jnp.where(jnp.tile(known, 2), jnp.hstack([place, -place]), -jnp.inf)
    extremes = jax.ops.segment_max(both_signs, tie, len(tie), indices_are_sorted=True)
    centre = (extremes[:, :5] - extremes[:, 5:]) / 2

    owner = jnp.zeros_like(tie).at[tie].set(Lane.of(profile).first)
    trend = _trend(centre, owner[1:] == owner[:-1])
    speed = jnp.sqrt(_sum_columns(trend[:, 1:] ** 2))[:, None]
    # The small constants settle the direction where there is no trend.
    climb = trend[:, :1] + 1e-3
    course = trend[:, 1:] * _STRONGEST_TREND / jnp.maximum(speed, _STRONGEST_TREND) + 1e-3
    weight = jnp.hstack([climb / _HEIGHT_SCATTER**2, course / _POSITION_SCATTER**2])
    offset = jnp.where(known, place - centre[tie], 0)[:, 1:]
    return jnp.nan_to_num(_sum_columns(offset * weight[tie]))


def _sum_columns(values: Float[Array, "n c"]) -> Float[Array, " n"]:
    """XLA would hand so short a sum to a library that is slow at it."""
    return reduce(jnp.add, jnp.unstack(values, axis=1))


def _trend(centre: Float[Array, "n 5"], linked: Array) -> Float[Array, "n 4"]:
    """Rates of change at each tie, from the ties on either side; the nearer counts for more."""
    step = jnp.diff(centre, axis=0)
    duration, change = step[:, :1], step[:, 1:]
    usable: Bool[Array, "n-1 4"] = jnp.isfinite(change) & (duration > 0) & linked[:, None]

    def either_side(value: Array) -> Array:
        padded = jnp.pad(jnp.where(usable, value, 0), ((1, 1), (0, 0)))
        return padded[:-1] + padded[1:]

    weight = either_side(1 / duration)
    return either_side(change / duration**2) / jnp.where(weight > 0, weight, 1)


def _fingerprint(profile: Profile) -> UInt32[Array, " n"]:
    """A hash of each report, which orders those that progress cannot tell apart."""
    code = jnp.zeros(profile.time.shape, jnp.uint32)
    for value in (getattr(profile, f.name) for f in fields(profile) if f.name != "number"):
        bits = jax.lax.bitcast_convert_type(jnp.nan_to_num(value.astype(jnp.float32)), jnp.uint32)
        code = (code ^ (code >> 15) ^ bits) * jnp.uint32(0x9E3779B1)
    return code
