"""Run an iterative search in the way that suits the back end.

Members of a vectorised batch all wait for the slowest and all pay for the padding. An accelerator
has the width to afford that. A CPU is quicker taking the members one at a time, each stopping as
soon as it can, so under `vmap` a search becomes a loop there.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._numerics._native import call_natively, needs_request
from .._numerics._platform import by_platform


def scan_first(
    count: Array | None,
    step: Callable[[Any, Any], tuple[Any, Any]],
    carry: Any,
    inputs: Any,
    *,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """`lax.scan` over the first `count` entries, with zeros as the other outputs.

    `None` scans all entries, so `step` must be correct on padding too.
    """
    if count is None:
        return lax.scan(step, carry, inputs, reverse=reverse)
    step = jax.jit(step, inline=True)  # Traced once for the shapes and for the loop.
    length = len(jax.tree.leaves(inputs)[0])

    def entry(index: Any) -> Any:
        take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
        return jax.tree.map(lambda array: take(array, index), inputs)

    def advance(position: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        index = count - 1 - position if reverse else position
        carry, output = step(state[0], entry(index))
        put = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
        return carry, jax.tree.map(lambda whole, one: put(whole, one, index), state[1], output)

    shapes = jax.eval_shape(step, carry, entry(0))[1]
    outputs = jax.tree.map(lambda one: jnp.zeros((length, *one.shape), one.dtype), shapes)
    return lax.fori_loop(jnp.zeros_like(count), count, advance, (carry, outputs))


def largest(values: Array) -> Array:
    """The greatest of these values and zero, for use in a search; see `_map_natively`."""
    return _fold(lambda a, b: jnp.where(a > b, a, b), values)


def total(values: Array) -> Array:
    """The sum of these values, for use in a search; see `_map_natively`."""
    return _fold(lambda a, b: jnp.where(b == 0, a, a + b), values)


def _fold(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    values = lax.stop_gradient(values).ravel()
    return lax.reduce(values, np.zeros((), values.dtype), combine, (0,))


def run_search(search: Callable[[Any, bool], Any], problem: Any) -> Any:
    """`search(problem, trim)`, undifferentiated. `trim` says whether skipping padding pays."""
    problem = lax.stop_gradient(problem)
    return by_platform(
        problem,
        cpu=_one_at_a_time(lambda member: search(member, True)),
        accelerator=lambda member: search(member, False),
    )


def _map_natively(function: Callable[[Any], Any], batch: Any) -> Any:
    """`lax.map`, within the limits of `call_natively`.

    The arguments are packed into one array, so that none is unused. For sums and maxima, a search
    uses `total` and `largest`.
    """
    if not needs_request() or len(jax.tree.leaves(batch)[0]) == 0:
        return lax.map(function, batch)
    with jax.numpy_dtype_promotion("standard"):
        packed = jax.vmap(lambda member: ravel_pytree(member)[0])(batch)
        unpack = ravel_pytree(jax.tree.map(lambda leaf: leaf[0], batch))[1]
    return call_natively(partial(lax.map, lambda row: function(unpack(row))), packed)


def _one_at_a_time(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    function = jax.jit(function, inline=True)  # Traced once, however many axes are merged.

    @custom_vmap
    def mapped(batch: Any) -> Any:
        return _map_natively(function, batch)

    @mapped.def_vmap
    def merge_axes(size: int, batched: list[Any], batch: Any) -> tuple[Any, Any]:
        def stacked(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

        batch = jax.tree.map(stacked, batch, batched[0])
        inner = jax.tree.leaves(batch)[0].shape[1]
        result = mapped(jax.tree.map(lambda a: a.reshape(size * inner, *a.shape[2:]), batch))
        result = jax.tree.map(lambda a: a.reshape(size, inner, *a.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    def single(member: Any) -> Any:
        return jax.tree.map(lambda a: a[0], mapped(jax.tree.map(lambda a: a[None], member)))

    return single
