"""Check a fit's nodes and time scale, and move masked nodes to the end."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._numerics._arrays import as_flags, broadcast_argument, require_shape
from .._status import Status, first_failure


def checked_mask(name: str, abscissae: Array, mask: Any) -> Array:
    """The mask for a one-dimensional argument; all true if none is given."""
    require_shape(name, abscissae, ("n",))
    return broadcast_argument(
        "mask", as_flags("mask", True if mask is None else mask), abscissae.shape
    )


def tension_of(time_scale: Array) -> Array:
    """1 / T, and zero for a time scale that is infinite or invalid."""
    usable = (time_scale > 0) & jnp.isfinite(time_scale)
    return jnp.where(usable, 1 / jnp.where(usable, time_scale, 1), 0)


class Nodes(NamedTuple):
    """Nodes with the padding last. A failed check leaves harmless stand-ins, never NaN."""

    position: Array
    width: Array
    tension: Array
    used: Array
    status: Array
    source: Array | None
    real: Array

    def gather(self, data: Array, fill: float | int) -> Array:
        """Per-node data in this order, with `fill` for padding and after a failed check."""
        return jnp.where(self.real, data if self.source is None else data[self.source], fill)


def prepare_nodes(
    nodes: Array, mask: Array | None, time_scale: Array, data_is_valid: Array
) -> Nodes:
    """`width[i]` is the interval that ends at node i, and 1 where there is none."""
    if len(nodes) < 2:
        raise ValueError(f"`nodes` must have at least 2 entries, not {len(nodes)}")
    require_shape("time_scale", time_scale, ())
    source = None if mask is None else jnp.nonzero(mask, size=len(mask))[0]
    mask = jnp.ones(len(nodes), bool) if mask is None else mask
    count = jnp.sum(mask, dtype=jnp.int32)
    index = jnp.arange(len(mask), dtype=jnp.int32)
    real = index < count
    position = nodes if source is None else nodes[source]
    status = first_failure(
        (
            jnp.any(mask & ~(jnp.isfinite(nodes) & data_is_valid)) | ~(time_scale > 0),
            Status.INVALID_INPUT,
        ),
        (count < 2, Status.TOO_FEW_POINTS),
        (jnp.any(real[1:] & (jnp.diff(position) <= 0)), Status.NOT_INCREASING),
    )
    real &= status == Status.OK
    position = jnp.where(real, position, index.astype(nodes.dtype))
    width = jnp.where(real & (index > 0), position - jnp.roll(position, 1), 1)
    return Nodes(position, width, tension_of(time_scale), count, status, source, real)
