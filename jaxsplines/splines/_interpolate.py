"""The spline through given values: the tridiagonal system (2.11) for its slopes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._numerics._arrays import Given, as_floats, require_shape
from ._nodes import checked_mask, prepare_nodes
from ._segment import stiffness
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
    mask = checked_mask("nodes", nodes, mask)
    require_shape("values", values, nodes.shape)
    return _fit_spline(nodes, values, scale, mask)


@jax.jit
def _fit_spline(nodes: Array, values: Array, time_scale: Array, mask: Array) -> Spline:
    grid = prepare_nodes(nodes, mask, time_scale, jnp.isfinite(values))
    values = grid.gather(values, 0)
    width, interior = grid.width[1:], grid.real[1:]
    weights = stiffness(width, grid.tension)
    odd = jnp.where(interior, weights.shear * weights.carry**2 / 4 + weights.stretch, 0)
    even = jnp.where(interior, weights.bend, 0)
    pull = jnp.where(interior, weights.shear * weights.carry / 2 * jnp.diff(values) / width, 0)

    def on_both_sides(segments: Array, exterior: Any) -> Array:
        padded = jnp.pad(jnp.where(interior, segments, exterior), 1, constant_values=exterior)
        return padded[:-1] + padded[1:]

    diagonal = jnp.where(grid.real, on_both_sides(odd + even, grid.tension), 1)
    slopes = _solve_tridiagonal(diagonal, odd - even, on_both_sides(pull, 0))
    return finish_spline(grid.position, values, slopes, grid.tension, grid.used, grid.status)


def _solve_tridiagonal(diagonal: Array, beside: Array, right: Array) -> Array:
    """Solve a symmetric, diagonally dominant system, which needs no pivoting."""

    def eliminate(previous: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Any]:
        below, centre, above, target = row
        pivot = centre - below * previous[0]
        reduced = above / pivot, (target - below * previous[1]) / pivot
        return reduced, reduced

    def substitute(following: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        solution = row[1] - row[0] * following
        return solution, solution

    zero = jnp.zeros_like(right[0])
    padded = jnp.pad(beside, 1)
    _, reduced = lax.scan(eliminate, (zero, zero), (padded[:-1], diagonal, padded[1:], right))
    return lax.scan(substitute, zero, reduced, reverse=True)[1]
