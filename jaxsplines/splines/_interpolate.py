"""The spline through given values: the tridiagonal system (2.11) for its slopes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._numerics._arrays import Given, as_floats, require_shape
from .._numerics._batch_last import batch_last, unfused
from .._status import Status
from ._nodes import checked_mask, prepare_nodes
from ._segment import Stiffness, stiffness
from ._spline import Spline, finish_spline


def fit_spline(
    nodes: Float[ArrayLike, " m"] | Given,
    values: Float[ArrayLike, " m"] | Given,
    *,
    time_scale: Float[ArrayLike, ""] | Given | None = None,
    mask: Bool[ArrayLike, " m"] | Given | None = None,
) -> Spline:
    """The least-energy spline through `values` at `nodes`.

    **Arguments:**

    - `nodes`: strictly increasing.
    - `values`: one for each node.
    - `time_scale`: T, in the units of `nodes`. A short one is a high tension. `None` or infinity
      gives the natural cubic spline.
    - `mask`: false for entries to leave out, which may hold any values.

    **Returns:** a `Spline`, whose status is `INVALID_INPUT`, `TOO_FEW_POINTS` or `NOT_INCREASING`
    if there is none.
    """
    padded = () if mask is None else ("nodes", "values")
    nodes, values, scale = as_floats(
        nodes=nodes,
        values=values,
        time_scale=jnp.inf if time_scale is None else time_scale,
        missing=padded,
    )
    require_shape("nodes", nodes, ("n",))
    mask = None if mask is None else checked_mask("nodes", nodes, mask)
    require_shape("values", values, nodes.shape)
    return _fit_spline(nodes, values, scale, mask)


@jax.jit
def _fit_spline(nodes: Array, values: Array, time_scale: Array, mask: Array | None) -> Spline:
    grid = prepare_nodes(nodes, mask, time_scale, jnp.isfinite(values))
    values = grid.gather(values, 0)
    slopes = batch_last(_slopes)(grid.position, values, grid.used, grid.status, grid.tension)
    return finish_spline(grid.position, values, slopes, grid.tension, grid.used, grid.status)


def _slopes(nodes: Array, values: Array, count: Array, status: Array, tension: Array) -> Array:
    interior = (jnp.arange(1, len(nodes), dtype=count.dtype) < count) & (status == Status.OK)
    width = jnp.where(interior, jnp.diff(nodes), 1)
    segments = _segment_terms(stiffness(width, tension), jnp.diff(values) / width)
    return _solve_for_slopes(*segments, interior, tension)


@unfused
def _segment_terms(weights: Stiffness, chord: Array) -> tuple[Array, Array, Array]:
    """What a segment adds at each of its ends: on the diagonal, beside it, and to the right."""
    odd = weights.shear * weights.carry**2 / 4 + weights.stretch
    return odd + weights.bend, odd - weights.bend, weights.shear * weights.carry / 2 * chord


def _solve_for_slopes(
    own: Array, beside: Array, pull: Array, interior: Array, tension: Array
) -> Array:
    """Assemble the system while eliminating. It is diagonally dominant, so needs no pivoting.

    An exterior adds the tension to its end's diagonal. Padding gets a slope of zero.
    """

    def eliminate(node: tuple[Array, Array], segment: tuple[Array, ...]) -> tuple[Any, Any]:
        own, beside, pull, is_real = segment
        scale = 1 / (node[0] + own)
        ratio, reduced = beside * scale, (node[1] + pull) * scale
        diagonal = jnp.where(is_real, own - beside * ratio, 1)
        return (diagonal, pull - beside * reduced), (ratio, reduced)

    def substitute(following: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return row[1] - row[0] * following, following

    own, beside, pull = (
        jnp.where(interior, term, outside)
        for term, outside in ((own, tension), (beside, 0), (pull, 0))
    )
    start = jnp.where(interior[0], tension, 1), jnp.zeros_like(pull[0])
    (diagonal, right), rows = lax.scan(eliminate, start, (own, beside, pull, interior))
    first, later = lax.scan(substitute, right / (diagonal + tension), rows, reverse=True)
    return jnp.concatenate([first[None], later])
