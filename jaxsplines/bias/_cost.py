"""The misfit of coefficients to comparisons whose errors are correlated, and its normal equations.

Along a profile, the error is an offset that its rows share plus a first-order autoregression.
Taking from each row what the one before predicts leaves independent errors. The cost then parts
into the profile's shape about its mean, and that mean, which alone feels the shared offset.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._numerics._arrays import Checked, Given, as_floats, require_shape, require_type
from ._comparisons import Comparisons, Rows, gather_rows
from ._predictors import outer


class ErrorModel(eqx.Module):
    """The errors of comparisons along one profile.

    Rows `i` and `j` have the covariance `profile_sd**2 + report_sd**2 * correlation**abs(i - j)`.

    **Arguments:**

    - `report_sd`: of the part that varies along the profile, K.
    - `correlation`: of that part, between one row and the next.
    - `profile_sd`: of the part that the whole profile shares, K.
    """

    report_sd: Float[Array, ""] | Checked
    correlation: Float[Array, ""] | Checked
    profile_sd: Float[Array, ""] | Checked


class Profiles(NamedTuple):
    """All that the cost needs of each profile.

    `size` is how many independent rows its mean is worth, and `design` and `difference` are
    means. `shape_matrix` and `shape_right` are the normal equations of the rest, at unit variance.
    """

    size: Array
    design: Array
    difference: Array
    shape_matrix: Array
    shape_right: Array

    def residual(self, rows: Rows, coefficients: Array) -> Array:
        """The mean difference that these coefficients of each leg leave."""
        return self.difference - jnp.sum(self.design * rows.sides(coefficients), axis=1)

    def precision(self, errors: ErrorModel) -> Array:
        """The inverse variance of each mean."""
        return self.size / (self.size * errors.profile_sd**2 + errors.report_sd**2)

    def share(self, rows: Rows, errors: ErrorModel) -> Array:
        """How much each mean counts, once each part of its variance is divided by its share."""
        offset, own = self.size * errors.profile_sd**2, errors.report_sd**2
        inflated = offset * rows.share + own * rows.profile_share
        both = rows.share * rows.profile_share * (offset + own)
        return both / jnp.where(inflated > 0, inflated, 1)


def whiten(rows: Rows, values: Array, correlation: Array) -> Array:
    """The columns of `values` less what the previous row predicts, at the same variance."""
    carried = (rows.follows * correlation)[:, None]
    return (values - carried * values[rows.previous]) * jax.lax.rsqrt(1 - carried**2)


def summarise(rows: Rows, correlation: Array, weight: Array) -> Profiles:
    """Reduce the rows to their profiles, with a weight on each whitened row."""
    columns = [rows.present[:, None], rows.design, rows.difference[:, None]]
    white = whiten(rows, jnp.concatenate(columns, axis=1), correlation)
    sums = rows.total((weight[:, None] * white[:, :-1])[:, :, None] * white[:, None, :])
    size = sums[:, 0, 0]
    mean = sums[:, 0, 1:] / jnp.where(size > 0, size, 1)[:, None]
    shape = sums[:, 1:, 1:] - sums[:, 1:, :1] * mean[:, None, :]
    return Profiles(size, mean[:, :-1] + rows.centre, mean[:, -1], shape[..., :-1], shape[..., -1])


def normal_equations(
    rows: Rows, profiles: Profiles, errors: ErrorModel, trust: Array
) -> tuple[Array, Array]:
    """Each profile's matrix and right-hand side, with a further weight, `trust`, on its mean."""
    of_shape = (rows.weight * rows.share / errors.report_sd**2)[:, None]
    of_mean = (rows.weight * trust * profiles.precision(errors))[:, None]
    matrix = of_shape[..., None] * profiles.shape_matrix
    matrix += of_mean[..., None] * outer(profiles.design)
    right = of_shape * profiles.shape_right
    return matrix, right + of_mean * profiles.design * profiles.difference[:, None]


def bias_cost(
    coefficients: Float[ArrayLike, "aircraft p"] | Given,
    comparisons: Comparisons | Checked,
    errors: ErrorModel | Checked,
) -> tuple[Float[Array, ""], Float[Array, "aircraft p"]]:
    """The observation term of variational bias correction, and its hand-derived gradient.

    The cost is half of `r' inv(R) r`, for the differences `r` that the coefficients leave and the
    covariance `R` of `errors`, with the weights of `comparisons`. It has no offsets of legs, and
    counts each profile's mean in full. The gradient comes from the normal equations of `fit_bias`.

    **Arguments:**

    - `coefficients`: a row for each aircraft.
    - `comparisons`: the data.
    - `errors`: an `ErrorModel`, such as that of a `BiasFit`.

    **Returns:** `(cost, gradient)`, which are NaN if an input is invalid.
    """
    require_type("comparisons", comparisons, Comparisons, "Comparisons")
    require_type("errors", errors, ErrorModel, "an ErrorModel")
    dtype = comparisons.difference.dtype
    given = {name: getattr(errors, name) for name in ("report_sd", "correlation", "profile_sd")}
    coefficients, *numbers = (
        array.astype(dtype) for array in as_floats(coefficients=coefficients, **given)
    )
    require_shape("coefficients", coefficients, ("aircraft", comparisons.predictors.shape[1]))
    for name, number in zip(given, numbers, strict=True):
        require_shape(name, number, ())
    return _bias_cost(coefficients, comparisons, ErrorModel(*numbers))


@jax.jit
def _bias_cost(
    coefficients: Array, comparisons: Comparisons, errors: ErrorModel
) -> tuple[Array, Array]:
    rows, valid = gather_rows(comparisons, len(coefficients))
    valid &= (errors.report_sd > 0) & (abs(errors.correlation) < 1) & (errors.profile_sd >= 0)
    valid &= jnp.isfinite(errors.report_sd + errors.profile_sd + coefficients).all()
    coefficients, errors = jax.tree.map(
        lambda leaf: jnp.where(valid, leaf, 0.5), (coefficients, errors)
    )
    profiles = summarise(rows, errors.correlation, rows.present)
    of_legs = coefficients[rows.owner]
    mean = profiles.residual(rows, of_legs)
    shape = rows.residual(of_legs) - rows.present * mean[rows.profile]
    shape = whiten(rows, shape[:, None], errors.correlation)[:, 0] / errors.report_sd
    cost = rows.share * rows.total(shape**2)
    cost = rows.weight * (cost + profiles.precision(errors) * mean**2)

    matrix, right = normal_equations(rows, profiles, errors, jnp.ones_like(mean))
    slope = jnp.sum(matrix * rows.sides(of_legs)[:, None, :], axis=2) - right
    gradient = jax.ops.segment_sum(rows.to_legs(slope), rows.owner, len(coefficients))
    return jnp.where(valid, jnp.sum(cost) / 2, jnp.nan), jnp.where(valid, gradient, jnp.nan)
