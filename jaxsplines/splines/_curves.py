"""What splines of both kinds share: batches and channels, the search for a point, and tails."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics._platform import by_platform

_FEW_NODES, _BLOCK = 16, 2**14

Layout = tuple[Array, tuple[int, ...], list[str]]


def for_each(curves: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(curve, *arguments)` of each, with the batch's axes first and the channels' last.

    `curves._layout()` gives the knots, the channels' shape, and the fields that have channels.
    """
    knots, channels, names = curves._layout()
    if knots.ndim > 1:
        return jax.vmap(lambda member: for_each(member, function, *arguments))(curves)

    def single(*own: Any) -> Any:
        curve = eqx.tree_at(lambda c: [getattr(c, n) for n in names], curves, list(own))
        return function(curve, *arguments)

    return over_channels(single, channels, *(getattr(curves, name) for name in names))


def over_channels(function: Callable[..., Any], channels: tuple[int, ...], *arrays: Any) -> Any:
    """`function` mapped over the last axes of the arrays, which become the last of its results."""
    for _ in channels:
        function = jax.vmap(function, -1, -1)
    return function(*arrays)


def in_blocks(function: Callable[[Array], Array], x: Array) -> Array:
    """A function of each entry. A CPU takes many a block at a time, which stays in its cache."""
    if x.size < 8 * _BLOCK:
        return function(x)

    def by_blocks(x: Array) -> Array:
        blocks = jnp.pad(x.ravel(), (0, -x.size % _BLOCK), "edge").reshape(-1, _BLOCK)
        return jax.lax.map(function, blocks).ravel()[: x.size].reshape(x.shape)

    return by_platform(x, cpu=by_blocks, accelerator=function)


def take(array: Array, index: Array) -> Array:
    """`array[index]`, for an index that is known to be in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def last_at_or_before(nodes: Array, x: Array) -> Array:
    """The index of that node, or 0. Written out, a bisection compiles to one pass over `x`."""
    if len(nodes) <= _FEW_NODES:
        passed = (take(nodes, jnp.int32(k)) <= x for k in range(1, len(nodes)))
        return sum((flag.astype(jnp.int32) for flag in passed), jnp.zeros(x.shape, jnp.int32))
    index, left = jnp.zeros(x.shape, jnp.int32), len(nodes)
    while left > 1:
        left -= (half := left // 2)
        index += half * (take(nodes, index + half) <= x).astype(jnp.int32)
    return index


def taylor(terms: Sequence[Array], offset: Array, derivative: int = 0) -> Array:
    """A derivative of the polynomial that has these derivatives at zero; -1 is its integral."""
    terms = [0 * terms[0], *terms] if derivative < 0 else terms[derivative:]
    total = jnp.zeros_like(offset)
    for power, term in reversed(list(enumerate(terms))):
        total = term + total * offset * (1 / (power + 1))
    return total


def taylor_limit(terms: Sequence[Array], step: Array, derivative: int = 0) -> Array:
    """Its limit in the direction of `step`, over which terms that are only rounding are judged."""
    parts = [jax.lax.stop_gradient(term * step**power) for power, term in enumerate(terms)]
    rounding = 256 * jnp.finfo(step.dtype).eps * sum(map(jnp.abs, parts))
    limit = terms[derivative] if 0 <= derivative < len(terms) else jnp.zeros_like(step)
    for part in parts[derivative + 1 :]:
        endless = jnp.copysign(jnp.inf, part * jnp.sign(step) ** abs(derivative))
        limit = jnp.where(jnp.abs(part) > rounding, endless, limit)
    return limit
