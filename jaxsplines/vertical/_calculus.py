"""The mutually inverse integral and derivative of Subias (2015, section 3.2), and d* and L*."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._numerics._arrays import Given, require_shape
from .._numerics._linalg import inverse_or_zero, matmul, matvec
from .._status import Status, first_failure
from ..splines import bspline_basis, bspline_integrals, clamped_knots
from ._bases import basis
from ._host import any_singular, blank_unless_ok, build_on_levels
from ._levels import (
    SURFACE_LIMIT,
    shifted_knots,
    usable_knots,
    usable_levels,
    with_both_ends,
    with_top,
)

# Halfway between the best knots for the integrand's order and for the integral's.
INTEGRAL_SHIFT = 0.25


class IntegralOperators(eqx.Module):
    """The result of `integral_operators`, for a function f and its integral g.

    - `integral`: takes f to its integral from the top. Subtract `total` from each row for the
      integral from the surface.
    - `derivative`: takes g to f. `derivative @ integral` is the identity, and
      `integral @ derivative @ g` is `g - g[0]`.
    - `total`: takes f to its integral over the column.
    - `integrand_levels`, `integral_levels`: where f and g are held; g at one level more.
    - `knots`, `order`: the internal knots, and the order of the splines for f.
    - `status`: unless it is OK, the operators are NaN.
    """

    integral: Float[Array, "m n"]
    derivative: Float[Array, "n m"]
    total: Float[Array, " n"]
    integrand_levels: Float[Array, " n"]
    integral_levels: Float[Array, " m"]
    knots: Float[Array, " I"]
    status: Int[Array, ""]
    order: int = eqx.field(static=True)


def integral_collocation(x: Array, y: Array, knots: Array, order: int) -> tuple[Array, Array]:
    """The paper's P of this order at the integrand's levels, and of the next at the integral's."""
    clamped = partial(clamped_knots, knots, lower=y[0], upper=y[-1])
    return bspline_basis(clamped(order), x, order), bspline_basis(clamped(order + 1), y, order + 1)


def _inner(values: Array, count: int) -> Array:
    """The middle `count` values."""
    start = (values.size - count) // 2
    return values[start : start + count]


@partial(jax.jit, static_argnames="order")
def _build_integrals(
    levels: Array, half_levels: Array | None, knots: Array | None, *, order: int
) -> IntegralOperators:
    t, levels_status = usable_levels(levels, order)
    if half_levels is None:
        x, y, enclosed = with_top(t), with_both_ends(t), jnp.array(True)
        default = shifted_knots(t, order, shift=INTEGRAL_SHIFT)
    else:
        require_shape("half_levels", half_levels, (t.size + 1,))
        enclosed = jnp.all((half_levels[:-1] < t) & (t < half_levels[1:]))
        enclosed &= (half_levels[0] >= 0) & (half_levels[-1] <= SURFACE_LIMIT)
        x, y = t, jnp.where(enclosed, half_levels, with_both_ends((t[:-1] + t[1:]) / 2))
        default = _inner(y if order % 2 else x, t.size - order)
    knots, knots_status = usable_knots(knots, default, y[0], y[-1])

    splines, higher_splines = integral_collocation(x, y, knots, order)
    to_splines, to_higher = inverse_or_zero(splines), inverse_or_zero(higher_splines)
    integrals = bspline_integrals(clamped_knots(knots, order, lower=y[0], upper=y[-1]), y, order)
    # The three lines of (3.12).
    integral, area = matmul(integrals.from_start, to_splines), integrals.total
    slopes = jnp.diff(to_higher, axis=0) / jnp.where(area > 0, area, 1)[:, None]
    derivative = matmul(splines, slopes)
    total = matvec(to_splines.T, area)

    status = first_failure(
        (levels_status != Status.OK, levels_status),
        (~enclosed, Status.INVALID_INPUT),
        (knots_status != Status.OK, knots_status),
        (any_singular(to_splines, to_higher), Status.SINGULAR),
    )
    integral, derivative, total, x, y = blank_unless_ok(status, integral, derivative, total, x, y)
    return IntegralOperators(integral, derivative, total, x, y, knots, status, order)


def integral_operators(
    levels: Float[ArrayLike, " L"] | Given,
    order: int = 4,
    *,
    half_levels: Float[ArrayLike, " L+1"] | Given | None = None,
    knots: Float[ArrayLike, " I"] | Given | None = None,
) -> IntegralOperators:
    """An integral and a derivative that undo each other exactly (3.12, 3.16).

    As in the paper, the integrand is held at (0, t_1, ..., t_L) and the integral at
    (0, t_1, ..., t_L, 1). With `half_levels` they are staggered: the integrand at the L levels, the
    integral at the L + 1 half levels. Known and traced values are treated as by
    `semi_implicit_operators`.

    **Arguments:**

    - `levels`: strictly increasing in (0, 1); at least `order` of them, and at least 3.
    - `order`: of the B-splines for the integrand, 2 or more.
    - `half_levels`: in [0, 1], with one level between each pair.
    - `knots`: `L + 1 - order` internal knots, by default `shifted_knots` with `shift=0.25`. When
      staggered there is one fewer, by default on levels (even order) or half levels (odd).

    **Returns:** an `IntegralOperators`.
    """
    optional = {"half_levels": half_levels, "knots": knots}
    return build_on_levels(_build_integrals, order, optional, levels=levels, **optional)


class DerivativeOperators(eqx.Module):
    """The result of `derivative_operators`. Each matrix acts on values at the levels.

    - `d_star`: t d/dt.
    - `L_star`: d* (d* + 1), the vertical Laplacian, with no boundary condition built in.
    - `status`: unless it is OK, the operators are NaN.
    """

    d_star: Float[Array, "L L"]
    L_star: Float[Array, "L L"]
    status: Int[Array, ""]


@partial(jax.jit, static_argnames="order")
def _build_derivatives(levels: Array, *, order: int) -> DerivativeOperators:
    t, levels_status = usable_levels(levels, order, least_order=3)
    knots = _inner((t[:-1] + t[1:]) / 2 if order % 2 else t, t.size - order)
    to_splines = inverse_or_zero(basis("spline", knots, t, order))
    d_star = -matmul(basis("sigma", knots, t, order), to_splines)
    L_star = -matmul(basis("omega", knots, t, order), to_splines)
    status = first_failure(
        (levels_status != Status.OK, levels_status), (any_singular(to_splines), Status.SINGULAR)
    )
    d_star, L_star = blank_unless_ok(status, d_star, L_star)
    return DerivativeOperators(d_star, L_star, status)


def derivative_operators(
    levels: Float[ArrayLike, " L"] | Given, order: int = 4
) -> DerivativeOperators:
    """The operators d* and L* of (3.18), applied exactly to the spline through the levels.

    Known and traced values are treated as by `semi_implicit_operators`.

    **Arguments:**

    - `levels`: strictly increasing in (0, 1); at least `order` of them.
    - `order`: of the B-splines, 3 or more.

    **Returns:** a `DerivativeOperators`.
    """
    return build_on_levels(_build_derivatives, order, levels=levels)
