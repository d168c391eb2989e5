"""Smoothing of step functions by cardinal B-spline kernels (Purser and Zhu 2016, appendix)."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._numerics._arrays import Given, as_floats, broadcast_argument, require_shape
from .._numerics._step_sums import kernel_sums, require_order
from .._status import Status, first_failure
from ._nodes import checked_mask


class Smoothed(eqx.Module):
    """The result of `smooth_steps`.

    **Attributes:**

    - `value`: the weighted mean at each target. NaN at padding, where the kernel reaches no
      interval, and everywhere if the status is not `OK`.
    - `status`: a `Status` code.
    """

    value: Float[Array, "m *channels"]
    status: Int[Array, ""]


def smooth_steps(
    nodes: Float[ArrayLike, " n"] | Given,
    values: Float[ArrayLike, "n-1 *channels"] | Given,
    *,
    half_width: Float[ArrayLike, "*m"] | Given,
    order: int = 2,
    at: Float[ArrayLike, " m"] | Given | None = None,
    mask: Bool[ArrayLike, " n"] | Given | None = None,
) -> Smoothed:
    """The exact kernel-weighted mean of a function that is constant between nodes.

    The kernel is cut off at the first and last nodes and renormalised. Work is linear in the number
    of nodes, apart from a bisection for each of the kernel's knots, whatever the width.

    **Arguments:**

    - `nodes`: non-decreasing.
    - `values`: one number or vector for each interval. NaN leaves that interval out.
    - `half_width`: half the kernel's support; one number, or one for each target. Rounding error
      grows as the ratio of the largest to the smallest, to the power `order`.
    - `order`: of the cardinal B-spline, from 1 to 8: 1 is uniform, 2 triangular, 4 cubic. The
      kernel's variance is `half_width**2 / (3 * order)`.
    - `at`: the targets, in any order; the nodes if omitted.
    - `mask`: false for padding nodes, which come last.

    **Returns:** a `Smoothed`.
    """
    require_order("order", order)
    nodes, values, half_width, at = as_floats(
        nodes=nodes,
        values=values,
        half_width=half_width,
        at=at,
        missing=["values"] if mask is None else ["values", "nodes", "half_width"],
        optional=["at"],
    )
    real, targets = checked_mask("nodes", nodes, mask), nodes if at is None else at
    if nodes.size < 2:
        raise ValueError(f"`nodes` must have at least 2 entries, not {nodes.size}")
    require_shape("values", values, (nodes.size - 1,), (nodes.size - 1, "channels"))
    require_shape("at", targets, ("m",))
    half_width = broadcast_argument("half_width", half_width, targets.shape)
    return _smooth_steps(nodes, values, half_width, at, real, order)


@partial(jax.jit, static_argnames="order")
def _smooth_steps(
    nodes: Array, values: Array, half_width: Array, at: Array | None, real: Array, order: int
) -> Smoothed:
    steps = values.reshape(len(values), -1).T
    paired = real[1:] & real[:-1]
    wanted = real if at is None else jnp.ones(at.shape, bool)
    usable = jnp.isfinite(nodes if at is None else at) & jnp.isfinite(half_width) & (half_width > 0)
    invalid = (
        jnp.any(real & ~jnp.isfinite(nodes))
        | jnp.any(real[1:] & ~real[:-1])
        | jnp.any(paired[None] & jnp.isinf(steps))
        | jnp.any(wanted & ~usable)
    )
    status = first_failure(
        (invalid, Status.INVALID_INPUT),
        (jnp.any(paired & (nodes[1:] < nodes[:-1])), Status.NOT_INCREASING),
        (~jnp.any(paired & (nodes[1:] > nodes[:-1])), Status.TOO_FEW_POINTS),
    )
    ok = status == Status.OK
    wanted = wanted & ok
    nodes = jnp.where(ok, jnp.where(real, nodes, nodes[jnp.sum(real) - 1]), 0)
    counted = (ok & paired)[None] & ~jnp.isnan(steps)
    lengths = jnp.where(counted, jnp.diff(nodes)[None], 0)
    amounts = jnp.concatenate([lengths * jnp.where(counted, steps, 0), lengths])
    at = None if at is None else jnp.where(wanted, at, 0)
    half_width = jnp.where(wanted, half_width, jnp.where(ok, half_width[:1], 1))
    total, weight = jnp.split(kernel_sums(nodes, amounts, half_width, order, at), 2)
    known = wanted[None] & (weight > 0)
    mean = jnp.where(known, total / jnp.where(known, weight, 1), jnp.nan)
    return Smoothed(mean.T.reshape(wanted.shape + values.shape[1:]), status)
