"""From values at points to B-spline coefficients: the operator Q of Subias (2015), section 3.1.

The coefficients of g minimise

    sum_l weights_l (y_l - g(x_l))^2 + smoothing * integral (d^p g / dx^p)^2 dx

which is interpolation when there are as many points as B-splines and no smoothing.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._arrays import Given, as_floats, broadcast_argument, require_shape
from .._linalg import matvec
from .._projection import Projection, project
from .._status import Status, first_failure
from ._bspline import BSpline, bspline_basis, checked_order


class BSplineFit(eqx.Module):
    """The result of `fit_bspline`.

    - `spline`: the fitted `BSpline`. Its coefficients are NaN unless `status` is OK.
    - `status`: as for `Projection`.
    """

    spline: BSpline
    status: Int[Array, ""]


@partial(jax.jit, static_argnums=2)
def _schoenberg_whitney(knots: Array, x: Array, order: int) -> Array:
    def claim_point(taken: Array, is_nonzero: Array) -> tuple[Array, None]:
        # Supports move rightwards, so the leftmost free point is always the best one to take.
        return jnp.min(jnp.where(is_nonzero & (x > taken), x, jnp.inf), initial=jnp.inf), None

    nonzero = bspline_basis(knots, x, order).T > 0
    return jnp.isfinite(jax.lax.scan(claim_point, jnp.full_like(knots[0], -jnp.inf), nonzero)[0])


def schoenberg_whitney(
    knots: Float[ArrayLike, " n+order"] | Given, x: Float[ArrayLike, " points"] | Given, order: int
) -> Bool[Array, ""]:
    """Whether values at `x` determine a spline (Schoenberg and Whitney, 1953).

    They do when each B-spline, in order, can be given a point of its own at which it is not zero.

    **Arguments:**

    - `knots`: in order; they may repeat.
    - `x`: points in any order. Repeats count once and NaN not at all.
    - `order`: degree plus one.

    **Returns:** a boolean.
    """
    knots, x = as_floats(knots, x)
    order = checked_order(order, knots)
    require_shape("x", x, ("points",))
    return _schoenberg_whitney(knots, x, order)


@partial(jax.jit, static_argnums=(2, 5))
def _projection(
    knots: Array,
    x: Array,
    order: int,
    weights: Array,
    smoothing: Array | None,
    penalised_derivative: int,
) -> Projection:
    weights = broadcast_argument("weights", weights, x.shape)
    return project(
        lambda knots, x, derivative: bspline_basis(knots, x, order, derivative=derivative),
        knots,
        x,
        order,
        weights,
        smoothing,
        penalised_derivative,
        determined=schoenberg_whitney(knots, jnp.where(weights > 0, x, jnp.nan), order),
    )


def bspline_projection(
    knots: Float[ArrayLike, " n+order"] | Given,
    x: Float[ArrayLike, " points"] | Given,
    order: int,
    *,
    weights: Float[ArrayLike, " #points"] | Given = 1.0,
    smoothing: Float[ArrayLike, ""] | Given | None = None,
    penalised_derivative: int = 2,
) -> Projection:
    """The matrix that takes values at `x` to B-spline coefficients (3.8).

    It interpolates if there are as many points as B-splines, fits by least squares if there are
    more, and with `smoothing` adds the Sobolev penalty of O'Sullivan (1986), which also allows
    fewer. Without smoothing, points that fail `schoenberg_whitney` are `SINGULAR`.

    **Arguments:**

    - `knots`: in order; they may repeat.
    - `x`: points within the knots, in any order.
    - `order`: degree plus one.
    - `weights`: of the squared misfits. A point of weight zero is padding and may hold anything.
    - `smoothing`: weight of the integral of the squared derivative.
    - `penalised_derivative`: which derivative that is; less than `order`.

    **Returns:** a `Projection`.
    """
    knots, x, weights, strength = as_floats(
        knots, x, weights, 0 if smoothing is None else smoothing
    )
    order = checked_order(order, knots)
    strength = None if smoothing is None else strength
    return _projection(knots, x, order, weights, strength, penalised_derivative)


@jax.jit
def _coefficients(projection: Projection, y: Array, used: Array) -> tuple[Array, Array]:
    status = first_failure(
        (jnp.any(used & jnp.isinf(y)), Status.INVALID_INPUT),
        (projection.status != Status.OK, projection.status),
    )
    ok = status == Status.OK
    matrix, y = jnp.where(ok, projection.matrix, 0), jnp.where(used & ok, y, 0)
    return jnp.where(ok, matvec(matrix, y), jnp.nan), status


def fit_bspline(
    knots: Float[ArrayLike, " n+order"] | Given,
    x: Float[ArrayLike, " points"] | Given,
    y: Float[ArrayLike, " points"] | Given,
    order: int,
    *,
    weights: Float[ArrayLike, " #points"] | Given = 1.0,
    smoothing: Float[ArrayLike, ""] | Given | None = None,
    penalised_derivative: int = 2,
) -> BSplineFit:
    """The spline on `knots` that interpolates, fits or smooths `y`.

    **Arguments:**

    - `y`: the value at each point; NaN where missing.
    - The others: as for `bspline_projection`.

    **Returns:** a `BSplineFit`.
    """
    knots, x, y, weights = as_floats(knots, x, y, weights)
    require_shape("y", y, x.shape)
    weights = jnp.where(jnp.isnan(y), 0, broadcast_argument("weights", weights, x.shape))
    projection = bspline_projection(
        knots,
        x,
        order,
        weights=weights,
        smoothing=smoothing,
        penalised_derivative=penalised_derivative,
    )
    coefficients, status = _coefficients(projection, y, weights != 0)
    return BSplineFit(BSpline(knots, coefficients, order), status)
