"""Small tools of the joint estimator. Reports run along the last axis."""

import jax.numpy as jnp
from jax.nn import soft_sign
from jaxtyping import Array, ArrayLike, Bool, Float

from .._lanes import Lane, keep

# The time, s, over which first-guess rates are averaged. Part of the parameter format.
_RATE_TIMESCALE = 60.0


def sums_either_side(
    lane: Lane, values: Float[Array, "c n"], link: Float[Array, " n"]
) -> tuple[Float[Array, "c n"], Float[Array, "c n"]]:
    """Sums up to and from each report; `link[i]` damps what passes between `i - 1` and `i`."""
    return lane.accumulate(values, link), lane.accumulate(
        values, lane.following(link), reverse=True
    )


def window_sums(
    lane: Lane, values: Array, interval: Array, timescale: ArrayLike = _RATE_TIMESCALE
) -> Array:
    """Sums over nearby intervals, fading with the time between their middles."""
    link = jnp.exp(-(interval + lane.previous(interval)) / (2 * timescale))
    earlier, later = sums_either_side(lane, values, link)
    return earlier - values + later


def remove_spikes(
    lane: Lane, values: Float[Array, "c n"], known: Array, interval: Array, *, reach: Array
) -> tuple[Float[Array, "c n"], Bool[Array, " n"]]:
    """Interpolate over known values that leap beyond `reach` and back, and say which they were."""
    before, after = lane.previous(values), lane.following(values)
    away, back = length(values - before), length(after - values)
    earlier, later = lane.nearest(known)
    spike = (
        known
        & lane.previous(earlier >= 0)
        & lane.following(later >= 0)
        & (away > reach)
        & (back > lane.following(reach))
        & (away + back - length(after - before) > 2 * jnp.minimum(reach, lane.following(reach)))
    )
    onward = lane.following(interval)
    between = onward[None] * (before - values) + interval[None] * (after - values)
    return values + keep(spike, between) / (interval + onward)[None], spike


def on_grid(lane: Lane, steps: Float[Array, "c n"], known: Array, tolerance: float) -> Array:
    """Whether nine in ten of a profile's values are whole numbers, over the `known` reports."""
    surplus = sum(jnp.where(jnp.abs(row - jnp.round(row)) > tolerance, 9, -1) for row in steps)
    return lane.total(keep(known, jnp.asarray(surplus, jnp.int32))) <= 0


def length(vectors: Float[Array, "c n"]) -> Float[Array, " n"]:
    """The length of each column, with a finite derivative at zero."""
    return jnp.sqrt(sum(row * row for row in vectors) + 1e-12)


def dot(left: Float[Array, "c n"], right: Float[Array, "c n"]) -> Float[Array, " n"]:
    """The inner product of each pair of columns."""
    return sum((a * b for a, b in zip(left[1:], right[1:], strict=True)), left[0] * right[0])


def scaled(value: Array, adjustment: Array) -> Array:
    """`value` times a positive factor, between 1/400 and 400, that is 1 for no `adjustment`."""
    return value * jnp.exp(6 * soft_sign(adjustment / 4))


def contrast(first: Array, second: Array, floor: ArrayLike) -> Array:
    """How two values differ, between -1 and 1, whatever their scale once it exceeds `floor`."""
    return (first - second) / (jnp.abs(first) + jnp.abs(second) + floor)
