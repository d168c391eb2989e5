"""The paper's own route: one equation in the Pascal-weighted sum (Lewis and Panetta 1983, 8-10).

With m = k - 1, a = (1 + D) / 2 and b = (1 - D) / 2, analyses that obey the constraints are
`a^(m-j) b^j K` for one function K, which is their sum with binomial weights. Least squares for K is

    k (a b)^m K = sum_j a^j b^(m-j) Z_j

which for three times, less the same sum of the inputs Z, is the paper's (10) for kappa. On a closed
contour it parts into Fourier modes, and its solution is the mean that `adjust_closed` takes.
"""

from functools import partial
from typing import get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._errors import require_one_of
from .._numerics import _banded
from .._numerics._arrays import Checked, Given, as_floats, as_switch, require_shape
from .._numerics._batch_last import batch_last
from .._status import Status, first_failure
from ._adjust import adjust_closed
from ._constraints import Contour, Ends, pascal_weights


class PascalAdjustment(eqx.Module):
    """The result of `adjust_pascal`.

    - `analyses`: the adjusted analyses.
    - `kappa`: the sum of the increments with weights 1:1, 1:2:1, 1:3:3:1 and so on.
    - `status`: unless it is OK, both are NaN. `NOT_CONVERGED` means that the equation, of order
      2 (k - 1), is too ill-conditioned for the precision; use `adjust`.
    """

    analyses: Float[Array, "k n"]
    kappa: Float[Array, " n"]
    status: Int[Array, ""]


def _solve_open(analyses: Array, courant: Array, contour: Contour) -> tuple[Array, Array]:
    """The adjusted analyses, and whether one more refinement left them as they were."""
    times, points = analyses.shape
    m = times - 1

    def spread(weighted_sum: Array) -> Array:
        """a^(m-j) b^j K for each j. Each factor uses up one point at either end."""
        fields = weighted_sum[None]
        for _ in range(m):
            value, slope = fields[:, 1:-1], courant * (fields[:, 2:] - fields[:, :-2]) / 2
            fields = jnp.concatenate([value + slope, (value - slope)[-1:]]) / 2
        return fields

    # Starting from the inputs' own sum makes the unknown kappa, here with m points beyond each end.
    start = jnp.pad(jnp.sum(pascal_weights(analyses)[:, None] * analyses, axis=0), m, mode="edge")
    index = jnp.arange(-m, points + m)
    inset = jnp.minimum(index, points - 1 - index)
    free = (inset < 0) | (inset >= contour.fixed_points(times))

    def gather(fields: Array) -> Array:
        return jnp.where(free, jax.linear_transpose(spread, start)(fields)[0], 0)

    def operator(kappa: Array) -> Array:
        return gather(spread(jnp.where(free, kappa, 0)))

    factor = _banded.factorise(_banded.band_of(operator, start, 2 * m))

    def improve(adjusted: Array, _: None) -> tuple[Array, Array]:
        kappa = jax.lax.custom_linear_solve(
            operator,
            gather(analyses - adjusted),
            lambda _, right: factor.solve(right),
            symmetric=True,
        )
        change = spread(kappa)
        return adjusted + change, jnp.max(jnp.abs(change))

    # The equation squares the condition number; refinement wins the digits back.
    adjusted, changes = jax.lax.scan(improve, spread(start), length=4)
    tolerance = jnp.finfo(analyses.dtype).eps ** 0.5 * jnp.max(jnp.abs(analyses))
    dropped = jnp.any(free & factor.left_out())
    return adjusted, (changes[-1] <= tolerance) & ~dropped


@partial(jax.jit, static_argnames="contour")
def _adjust(analyses: Array, courant: Array, contour: Contour) -> PascalAdjustment:
    contour.require(analyses)
    require_shape("courant", courant, ())
    valid = jnp.isfinite(analyses).all() & jnp.isfinite(courant) & (contour.closed | (courant != 0))
    analyses, courant = jnp.where(valid, analyses, 0), jnp.where(valid, courant, 1)
    # A constant obeys the constraints, and a large one would slacken the test of convergence.
    level = jax.lax.stop_gradient(analyses.mean())
    analyses = analyses - level
    if contour.closed:
        courants, weights = jnp.full(len(analyses) - 1, courant), jnp.ones_like(analyses[:, 0])
        adjusted, converged = adjust_closed(analyses, courants, weights, "centred"), jnp.array(True)
    else:
        adjusted, converged = batch_last(_solve_open)(analyses, courant, contour)
    kappa = jnp.sum(pascal_weights(analyses)[:, None] * (adjusted - analyses), axis=0)
    status = first_failure((~valid, Status.INVALID_INPUT), (~converged, Status.NOT_CONVERGED))
    ok = status == Status.OK
    return PascalAdjustment(
        jnp.where(ok, level + adjusted, jnp.nan), jnp.where(ok, kappa, jnp.nan), status
    )


def adjust_pascal(
    analyses: Float[ArrayLike, "k n"] | Given,
    courant: Float[ArrayLike, ""] | Given,
    *,
    closed: bool = True,
    ends: Ends | Checked = "natural",
) -> PascalAdjustment:
    """The adjustment by the paper's single equation, with centred differences.

    It gives what `adjust` gives, but only for equal weights and steps, one speed and no gaps.

    **Arguments:**

    - `analyses`, `closed`, `ends`: as for `adjust`.
    - `courant`: one number; not zero on an open contour.

    **Returns:** a `PascalAdjustment`.
    """
    require_one_of("ends", ends, get_args(Ends))
    numbers = as_floats(analyses=analyses, courant=courant)
    return _adjust(*numbers, Contour(as_switch("closed", closed), "centred", ends))
