"""The bases on which the vertical operators act in closed form (Subias 2015, section 5.3).

With N a B-spline: xi = (t N)', sigma = -t N' and omega = -t (t N)''. So S xi = N,
G sigma = N - N(1) and L* N = -omega.
"""

from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._errors import require_one_of
from .._numerics._arrays import Checked, Given, as_floats, as_integer, require_shape
from .._numerics._projection import Projection, pose, project
from ..splines import bspline_basis, clamped_knots

Family = Literal["spline", "xi", "sigma", "omega"]

# Below these orders a family is zero or holds delta functions.
_LEAST_ORDER = {"spline": 1, "xi": 2, "sigma": 2, "omega": 3}


def _checked_order(family: str, order: int) -> int:
    require_one_of("family", family, _LEAST_ORDER)
    return as_integer("order", order, least=_LEAST_ORDER[family])


@partial(jax.jit, static_argnums=(0, 3, 4))
def _evaluate(family: Family, knots: Array, t: Array, order: int, d: int) -> Array:
    """Leibniz's rule on the definitions, which gives (5.17) to (5.19), (5.22) and (5.24)."""

    def spline(extra: int) -> Array:
        return bspline_basis(knots, t, order, derivative=d + extra)

    column = t[..., None]
    if family == "spline":
        return spline(0)
    if family == "xi":
        return column * spline(1) + (d + 1) * spline(0)
    if family == "sigma":
        return -column * spline(1) - d * spline(0)
    return -(column**2) * spline(2) - 2 * (d + 1) * column * spline(1) - d * (d + 1) * spline(0)


def basis(
    family: Family | Checked,
    knots: Float[ArrayLike, " I"] | Given,
    t: Float[ArrayLike, "*points"] | Given,
    order: int = 4,
    *,
    derivative: int = 0,
) -> Float[Array, "*points n"]:
    """The B-splines on [0, 1], or the xi, sigma or omega functions made from them.

    **Arguments:**

    - `family`: `"spline"` for N, `"xi"` for (t N)', `"sigma"` for -t N', `"omega"` for -t (t N)''.
    - `knots`: the internal knots.
    - `t`: points in [0, 1], of any shape.
    - `order`: of the B-splines; at least 2 for xi and sigma, and 3 for omega.
    - `derivative`: how many times to differentiate with respect to `t`.

    **Returns:** the values, with one function per index of a new last axis.
    """
    order = _checked_order(family, order)
    derivative = as_integer("derivative", derivative, least=0)
    knots, t = as_floats(knots=knots, t=t, missing=["t"])
    require_shape("knots", knots, ("I",))
    return _evaluate(family, clamped_knots(knots, order), t, order, derivative)


@partial(jax.jit, static_argnums=(0, 3, 6))
def _projection(
    family: Family,
    knots: Array,
    levels: Array,
    order: int,
    weights: Array,
    smoothing: Array | None,
    penalised_derivative: int,
) -> Projection:
    dropped = int(family in ("sigma", "omega"))
    result = project(
        lambda knots, t, derivative: _evaluate(family, knots, t, order, derivative)[:, dropped:],
        pose(clamped_knots(knots, order), levels, order, weights, smoothing, penalised_derivative),
    )
    return Projection(jnp.pad(result.matrix, ((dropped, 0), (0, 0))), result.status)


def projection(
    family: Family | Checked,
    knots: Float[ArrayLike, " I"] | Given,
    levels: Float[ArrayLike, " L"] | Given,
    order: int = 4,
    *,
    weights: Float[ArrayLike, " #L"] | Given = 1.0,
    smoothing: Float[ArrayLike, ""] | Given | None = None,
    penalised_derivative: int = 2,
) -> Projection:
    """The matrix that takes values at levels to coefficients of a `basis`.

    It interpolates, fits by least squares or smooths, as `splines.bspline_projection` does. The
    sigma functions sum to zero, as do the omega functions, so their first coefficient is held at
    zero (3.34) and they need one level fewer.

    **Arguments:**

    - `family`, `knots`, `order`: as for `basis`.
    - `levels`: points in [0, 1].
    - `weights`, `smoothing`, `penalised_derivative`: as for `splines.bspline_projection`.

    **Returns:** a `splines.Projection`.
    """
    order = _checked_order(family, order)
    knots, levels, weights, smoothing = as_floats(
        knots=knots,
        levels=levels,
        weights=weights,
        smoothing=smoothing,
        missing=["levels"],
        optional=["smoothing"],
    )
    require_shape("knots", knots, ("I",))
    require_shape("levels", levels, ("L",))
    derivative = as_integer("penalised_derivative", penalised_derivative)
    return _projection(family, knots, levels, order, weights, smoothing, derivative)
