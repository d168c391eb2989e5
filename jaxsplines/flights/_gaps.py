"""Bridging the reports that lack a value."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int


def last_where(flags: Bool[Array, " n"]) -> Int[Array, " n"]:
    """For each entry, the last index up to its own where `flags` holds, or -1."""
    return jax.lax.cummax(jnp.where(flags, jnp.arange(flags.size, dtype=jnp.int32), -1))


def next_where(flags: Bool[Array, " n"]) -> Int[Array, " n"]:
    """For each entry, the first index from its own where `flags` holds, or `n`."""
    index = jnp.arange(flags.size, dtype=jnp.int32)
    return jax.lax.cummin(jnp.where(flags, index, flags.size), reverse=True)


def divide(amount: Array, duration: Array, otherwise: ArrayLike) -> Array:
    """`amount / duration` where the duration is positive, with a finite gradient elsewhere."""
    return jnp.where(duration > 0, amount / jnp.where(duration > 0, duration, 1), otherwise)


def fill_gaps(
    values: Float[Array, "c n"], known: Bool[Array, " n"], time: Float[Array, " n"]
) -> Float[Array, "c n"]:
    """Unknown values interpolated in time, and held beyond the ends; zero where none is known."""
    before, after = last_where(known), next_where(known)
    before, after = (
        jnp.where(before < 0, after, before),
        jnp.where(after < len(time), after, before),
    )
    values = jnp.where(known[None], values, 0)
    share = divide(time - time[before], time[after] - time[before], 0)
    return values[:, before] + share[None] * (values[:, after] - values[:, before])
