"""Penalised least squares on a basis of piecewise polynomials (Subias 2015, section 3.1)."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ._arrays import as_integer, broadcast_argument, require_shape
from ._linalg import inverse_or_zero
from ._status import Status, first_failure


class Projection(eqx.Module):
    """A linear map from values at points to the coefficients of a basis.

    - `matrix`: the paper's Q, so that `coefficients = matrix @ values`. NaN unless `status` is OK.
    - `status`: `SINGULAR` if the points do not determine every coefficient, `NOT_INCREASING` for
      unsorted knots, `INVALID_INPUT` for a point outside the knots or a negative weight.
    """

    matrix: Float[Array, "n points"]
    status: Int[Array, ""]


def knots_are_sorted(knots: Array) -> Bool[Array, ""]:
    """Whether the knots are finite, never decrease, and span an interval."""
    return jnp.all(jnp.isfinite(knots)) & jnp.all(knots[1:] >= knots[:-1]) & (knots[-1] > knots[0])


def _root(value: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    return jnp.where(value > 0, jnp.sqrt(jnp.where(value > 0, value, 1)), 0)


def _roughness_rows(
    basis: Callable[[Array, Array, int], Array], knots: Array, order: int, derivative: int
) -> Array:
    """Rows R with |R c|^2 the integral of the squared derivative, by exact Gauss quadrature."""
    rule = np.polynomial.legendre.leggauss(order - derivative)
    nodes, weights = (part.astype(knots.dtype)[None] for part in rule)
    half_widths = jnp.diff(knots)[:, None] / 2
    points = knots[:-1, None] + half_widths * (1 + nodes)
    return _root(half_widths * weights).reshape(-1, 1) * basis(knots, points.ravel(), derivative)


def project(
    basis: Callable[[Array, Array, int], Array],
    knots: Array,
    x: Array,
    order: int,
    weights: Array,
    smoothing: Array | None,
    penalised_derivative: int,
    *,
    determined: Array | bool = True,
) -> Projection:
    """The projection onto `basis(knots, x, derivative)`, piecewise polynomials of `order`.

    `determined` says whether the points alone fix the coefficients, where that is known exactly.
    """
    require_shape("x", x, ("points",))
    weights = broadcast_argument("weights", weights, x.shape)
    is_sorted = knots_are_sorted(knots)
    used = (x >= knots[0]) & (x <= knots[-1]) & (weights > 0) & jnp.isfinite(weights)
    valid = jnp.all(used | (weights == 0))
    knots = jnp.where(is_sorted, knots, jnp.arange(knots.size, dtype=knots.dtype))
    roots = _root(jnp.where(used, weights, 0))
    rows = roots[:, None] * basis(knots, jnp.where(used, x, knots[0]), 0)

    if smoothing is not None:
        require_shape("smoothing", smoothing, ())
        as_integer("penalised_derivative", penalised_derivative, least=0)
        if penalised_derivative >= order:
            raise ValueError(f"`penalised_derivative` must be less than the order, {order}")
        usable = jnp.isfinite(smoothing) & (smoothing >= 0)
        valid, determined = valid & usable, determined | (smoothing > 0)
        roughness = _roughness_rows(basis, knots, order, penalised_derivative)
        rows = jnp.concatenate([rows, _root(jnp.where(usable, smoothing, 0)) * roughness])

    inverse = inverse_or_zero(jnp.where(is_sorted & valid & determined, rows, 0))
    solvable = jnp.any(inverse != 0)
    status = first_failure(
        (~is_sorted, Status.NOT_INCREASING),
        (~valid, Status.INVALID_INPUT),
        (~solvable, Status.SINGULAR),
    )
    return Projection(jnp.where(solvable, inverse[:, : x.size] * roots[None], jnp.nan), status)
