"""From values at points to B-spline coefficients: the operator Q of Subias (2015), section 3.1.

The coefficients of g minimise

    sum_l weights_l (y_l - g(x_l))^2 + smoothing * integral (d^p g / dx^p)^2 dx

which is interpolation when there are as many points as B-splines and no smoothing. The integral
is over the base interval, since beyond it the B-splines cannot even add up to a constant.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._numerics._arrays import Given, as_floats, as_integer, broadcast_argument, require_shape
from .._numerics._banded_least_squares import Equations, least_squares
from .._numerics._implicit import frozen
from .._numerics._projection import (
    Objective,
    Projection,
    Samples,
    base_interval,
    pose,
    project,
)
from .._status import Status, first_failure
from ._bspline import BSpline, bspline_basis, checked_order, nonzero_splines


class BSplineFit(eqx.Module):
    """The result of `fit_bspline`.

    - `spline`: the fitted `BSpline`. Its coefficients are NaN unless `status` is OK.
    - `status`: as for `Projection`; a point outside the base interval is `INVALID_INPUT`.
    """

    spline: BSpline
    status: Int[Array, ""]


@partial(jax.jit, static_argnums=2)
def _schoenberg_whitney(knots: Array, x: Array, order: int) -> Array:
    def claim(state: tuple[Array, Array], point: tuple[Array, ...]) -> tuple[tuple, None]:
        # Supports move rightwards, so the leftmost free point is always the best one to take.
        (waiting, taken), (x, columns, values) = state, point
        claims = (x > taken) & jnp.any((columns == waiting) & (values > 0))
        return (waiting + claims.astype(jnp.int32), jnp.where(claims, x, taken)), None

    x = jnp.sort(jnp.where((x >= knots[0]) & (x <= knots[-1]), x, jnp.nan))
    splines = jax.vmap(lambda x: nonzero_splines(knots, x, order, 0, whole=True))(x)
    start = jnp.zeros_like(knots[0], jnp.int32), jnp.full_like(knots[0], -jnp.inf)
    return jax.lax.scan(claim, start, (x, *splines))[0][0] == knots.size - order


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
    knots, x = as_floats(knots=knots, x=x, missing=["x"])
    order = checked_order(order, knots)
    require_shape("x", x, ("points",))
    return _schoenberg_whitney(knots, x, order)


def _may_be_determined(objective: Objective, order: int) -> Array:
    """Whether there is a penalty, or else the points alone fix the coefficients."""
    knots, misfit, roughness, _ = objective
    fixed = _schoenberg_whitney(knots, jnp.where(misfit.weights > 0, misfit.points, jnp.nan), order)
    return fixed if roughness is None else fixed | jnp.any(roughness.weights > 0)


@partial(jax.jit, static_argnums=(2, 5))
def _projection(
    knots: Array, x: Array, order: int, weights: Array, smoothing: Array | None, derivative: int
) -> Projection:
    objective = pose(knots, x, order, weights, smoothing, derivative)
    return project(
        lambda knots, x, derivative: bspline_basis(knots, x, order, derivative=derivative),
        objective,
        _may_be_determined(objective, order),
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
    - `smoothing`: weight of the integral of the squared derivative over the base interval.
    - `penalised_derivative`: which derivative that is; less than `order`.

    **Returns:** a `Projection`.
    """
    knots, x, weights, smoothing = as_floats(
        knots=knots,
        x=x,
        weights=weights,
        smoothing=smoothing,
        missing=["x"],
        optional=["smoothing"],
    )
    derivative = as_integer("penalised_derivative", penalised_derivative)
    return _projection(knots, x, checked_order(order, knots), weights, smoothing, derivative)


@partial(jax.jit, static_argnums=(3, 6))
def _fit(
    knots: Array,
    x: Array,
    y: Array,
    order: int,
    weights: Array,
    smoothing: Array | None,
    derivative: int,
) -> BSplineFit:
    require_shape("y", y, (*x.shape[:1], *y.shape[1:]))
    if y.ndim > 1:
        fits = jax.vmap(lambda y: _fit(knots, x, y, order, weights, smoothing, derivative), -1)(y)
        status = fits.status.max(initial=Status.OK)
        coefficients = jnp.where(status == Status.OK, fits.spline.coefficients, jnp.nan)
        return BSplineFit(BSpline(knots, jnp.moveaxis(coefficients, 0, -1), order), status)
    weights = jnp.where(jnp.isnan(y), 0, broadcast_argument("weights", weights, x.shape))
    lower, upper = base_interval(knots, order)
    x = jnp.where((x >= lower) & (x <= upper) & (lower < upper) & ~jnp.isinf(y), x, jnp.nan)
    objective = pose(knots, x, order, weights, smoothing, derivative)
    used = objective.misfit.weights > 0

    # Where a constant is fitted exactly and costs nothing, a large one is kept out of the rounding.
    level = jnp.zeros((), y.dtype)
    if knots.size >= 2 * order and (smoothing is None or derivative > 0):
        level = jax.lax.stop_gradient(
            jnp.where(used, y, 0).sum() / jnp.maximum(used.sum(dtype=y.dtype), 1)
        )

    def equations_of(part: Samples, targets: Array) -> Equations:
        rows = partial(nonzero_splines, objective.knots, order=order, derivative=part.derivative)
        columns, entries = jax.vmap(rows)(part.points)
        return Equations(columns, jnp.nan_to_num(entries), targets, part.weights)

    parts = [equations_of(objective.misfit, jnp.where(used, y - level, 0))]
    if objective.roughness is not None:
        parts.append(equations_of(objective.roughness, jnp.zeros_like(objective.roughness.points)))
    equations = jax.tree.map(lambda *fields: jnp.concatenate(fields), *parts)
    may_be = partial(_may_be_determined, frozen(objective), order)
    anomalies, determined = least_squares(equations, knots.size - order, may_be)
    status = first_failure(
        (objective.status != Status.OK, objective.status),
        (~determined, Status.SINGULAR),
    )
    coefficients = jnp.where(status == Status.OK, level + anomalies, jnp.nan)
    return BSplineFit(BSpline(knots, coefficients, order), status)


def fit_bspline(
    knots: Float[ArrayLike, " n+order"] | Given,
    x: Float[ArrayLike, " points"] | Given,
    y: Float[ArrayLike, "points *channels"] | Given,
    order: int,
    *,
    weights: Float[ArrayLike, " #points"] | Given = 1.0,
    smoothing: Float[ArrayLike, ""] | Given | None = None,
    penalised_derivative: int = 2,
) -> BSplineFit:
    """The spline on `knots` that interpolates, fits or smooths `y`.

    Memory is linear in the points and the knots.

    **Arguments:**

    - `x`: points in the base interval, which `BSpline` defines, in any order.
    - `y`: a number or an array for each point; NaN where missing.
    - The others: as for `bspline_projection`.

    **Returns:** a `BSplineFit`.
    """
    knots, x, y, weights, smoothing = as_floats(
        knots=knots,
        x=x,
        y=y,
        weights=weights,
        smoothing=smoothing,
        missing=["x", "y"],
        optional=["smoothing"],
    )
    derivative = as_integer("penalised_derivative", penalised_derivative)
    return _fit(knots, x, y, checked_order(order, knots), weights, smoothing, derivative)
