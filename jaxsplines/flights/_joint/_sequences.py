"""Operations along a profile. Reports run along the last axis, and padding comes last."""

import jax
import jax.numpy as jnp
from jax.nn import soft_sign
from jaxtyping import Array, ArrayLike, Bool, Float

from .._gaps import last_where, next_where

# The time, s, over which first-guess rates are averaged. Part of the parameter format.
_RATE_TIMESCALE = 60.0


def previous(values: Array) -> Array:
    """Each report's predecessor's value; zero for the first."""
    return jnp.pad(values[..., :-1], [(0, 0)] * (values.ndim - 1) + [(1, 0)])


def following(values: Array) -> Array:
    """Each report's successor's value; zero for the last."""
    return jnp.pad(values[..., 1:], [(0, 0)] * (values.ndim - 1) + [(0, 1)])


def keep(mask: Bool[Array, " n"], values: Array) -> Array:
    """`values` where `mask` holds and zero elsewhere."""
    return jnp.where(jnp.broadcast_to(mask, values.shape), values, 0)


def accumulate(
    values: Float[Array, "*c n"], carry: Float[Array, "*c n"], *, reverse: bool = False
) -> Float[Array, "*c n"]:
    """Running sums `total[i] = values[i] + carry[i] * total[i - 1]`, or the same from the end."""

    def step(total: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        total = inputs[0] + inputs[1] * total
        return total, total

    start = jnp.zeros_like(values[..., 0])
    inputs = jnp.moveaxis(values, -1, 0), jnp.moveaxis(carry, -1, 0)
    return jnp.moveaxis(jax.lax.scan(step, start, inputs, reverse=reverse)[1], 0, -1)


def sums_either_side(
    values: Float[Array, "c n"], link: Float[Array, "c n"]
) -> tuple[Float[Array, "c n"], Float[Array, "c n"]]:
    """Sums up to and from each report; `link[i]` damps what passes between `i - 1` and `i`."""
    return accumulate(values, link), accumulate(values, following(link), reverse=True)


def window_sums(values: Array, interval: Array, timescale: ArrayLike = _RATE_TIMESCALE) -> Array:
    """Sums over nearby intervals, fading with the time between their middles."""
    link = jnp.exp(-(interval + previous(interval)) / (2 * timescale))
    earlier, later = sums_either_side(values, jnp.broadcast_to(link, values.shape))
    return earlier - values + later


def remove_spikes(
    values: Float[Array, "c n"], known: Array, interval: Array, *, reach: Array
) -> tuple[Float[Array, "c n"], Bool[Array, " n"]]:
    """Interpolate over known values that leap beyond `reach` and back, and say which they were."""
    before, after = previous(values), following(values)
    away, back = length(values - before), length(after - values)
    spike = (
        known
        & previous(last_where(known) >= 0)
        & following(next_where(known) < len(known))
        & (away > reach)
        & (back > following(reach))
        & (away + back - length(after - before) > 2 * jnp.minimum(reach, following(reach)))
    )
    onward = following(interval)
    between = onward[None] * (before - values) + interval[None] * (after - values)
    return values + keep(spike, between) / (interval + onward)[None], spike


def on_grid(steps: Array, known: Array, tolerance: float) -> Bool[Array, ""]:
    """Whether nearly all known values are whole numbers."""
    off_grid = known & (jnp.abs(steps - jnp.round(steps)) > tolerance)
    return 10 * jnp.sum(off_grid) <= jnp.sum(known)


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
