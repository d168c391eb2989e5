"""Penalised least squares on a basis of piecewise polynomials (Subias 2015, section 3.1)."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._status import Status, first_failure
from ._arrays import broadcast_argument, require_shape
from ._linalg import inverse_or_zero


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


def base_interval(knots: Array, order: int) -> tuple[Array, Array]:
    """Where the B-splines sum to one; the first and last knots if they are too few for that."""
    inset = order - 1 if knots.size >= 2 * order else 0
    return knots[inset], knots[-1 - inset]


class Samples(NamedTuple):
    """Where a derivative of the fit is weighed. What is not used has weight zero and is finite."""

    points: Array
    weights: Array
    derivative: int


class Objective(NamedTuple):
    """The sums of squares that a fit minimises. `knots` are sorted, whatever the `status`."""

    knots: Array
    misfit: Samples
    roughness: Samples | None
    status: Array


def pose(
    knots: Array, x: Array, order: int, weights: Array, smoothing: Array | None, derivative: int
) -> Objective:
    """Check a fit's arguments, and turn its penalty on the base interval into exact Gauss sums."""
    require_shape("x", x, ("points",))
    weights = broadcast_argument("weights", weights, x.shape)
    is_sorted = knots_are_sorted(knots)
    used = (x >= knots[0]) & (x <= knots[-1]) & (weights > 0) & jnp.isfinite(weights)
    valid, roughness = jnp.all(used | (weights == 0)), None
    knots = jnp.where(is_sorted, knots, jnp.arange(knots.size, dtype=knots.dtype))
    lower, upper = base_interval(knots, order)
    used &= is_sorted
    misfit = Samples(jnp.where(used, x, lower), jnp.where(used, weights, 0), 0)

    if smoothing is not None:
        require_shape("smoothing", smoothing, ())
        if not 0 <= derivative < order:
            raise ValueError(f"`penalised_derivative` must be from 0 to {order - 1}")
        usable = jnp.isfinite(smoothing) & (smoothing >= 0)
        valid &= usable
        rule = np.polynomial.legendre.leggauss(order - derivative)
        nodes, shares = (part.astype(knots.dtype)[None] for part in rule)
        start, half_width = knots[:-1, None], jnp.diff(knots)[:, None] / 2
        counts = usable & (start >= lower) & (start < upper)
        strength = jnp.where(counts, smoothing, 0) * half_width * shares
        roughness = Samples(
            (start + half_width * (1 + nodes)).ravel(), strength.ravel(), derivative
        )

    status = first_failure((~is_sorted, Status.NOT_INCREASING), (~valid, Status.INVALID_INPUT))
    return Objective(knots, misfit, roughness, status)


def _root(value: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    return jnp.where(value > 0, jnp.sqrt(jnp.where(value > 0, value, 1)), 0)


def project(
    basis: Callable[[Array, Array, int], Array],
    objective: Objective,
    determined: Array | bool = True,
) -> Projection:
    """The projection onto `basis(knots, x, derivative)`.

    `determined` is false where the coefficients are known not to be.
    """
    knots, misfit, roughness, status = objective
    rows = [
        _root(part.weights)[:, None] * basis(knots, part.points, part.derivative)
        for part in (misfit, roughness)
        if part is not None
    ]
    inverse = inverse_or_zero(jnp.where((status == Status.OK) & determined, jnp.vstack(rows), 0))
    solvable = jnp.any(inverse != 0)
    matrix = inverse[:, : misfit.points.size] * _root(misfit.weights)[None]
    status = first_failure((status != Status.OK, status), (~solvable, Status.SINGULAR))
    return Projection(jnp.where(solvable, matrix, jnp.nan), status)
