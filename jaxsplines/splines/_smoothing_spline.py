"""`fit_smoothing`: a curve through noisy values, with its smoothing chosen and its error known."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._numerics._arrays import Given, as_floats, broadcast_argument, choose, require_shape
from .._numerics._implicit import frozen
from .._status import Status, first_failure
from ._curves import Layout, for_each, over_channels
from ._nodes import checked_mask, tension_of
from ._noisy_series import Series, Uncertainty, choose_noise, smooth
from ._spline import Spline, finish_spline


class SmoothingFit(eqx.Module):
    """The result of `fit_smoothing`. With several channels, each has its own numbers.

    **Attributes:**

    - `spline`: the curve, with a node at each distinct `x`.
    - `smoothing`: as it was given or chosen.
    - `noise_sd`: the estimated error of a value of unit weight; NaN if the curve interpolates.
    - `degrees_of_freedom`: the sum of each value's influence on the curve at its own `x`.
    - `status`: `OK`, `INVALID_INPUT` or `TOO_FEW_POINTS`. The numbers are NaN unless it is `OK`.
    """

    spline: Spline
    smoothing: Float[Array, "*channels"]
    noise_sd: Float[Array, "*channels"]
    degrees_of_freedom: Float[Array, "*channels"]
    status: Int[Array, ""]
    _uncertainty: Uncertainty

    def sd(self, x: Any) -> Float[Array, "..."]:
        """The standard error of the curve at `x` of any shape, within or beyond the data.

        It is that of Wahba (1983): it allows for the bias of smoothing on average along the curve,
        so it is too small at a sharp feature. Add `noise_sd` in quadrature for a new value.
        """
        return self._compiled(SmoothingFit._sd, self.spline._points("x", x))

    def _sd(self, x: Array) -> Array:
        variance = self._uncertainty.variance(self.spline.nodes, self.spline.count, x)
        return self.noise_sd * jnp.sqrt(variance)

    def _layout(self) -> Layout:
        return *self.spline._layout()[:2], ["noise_sd", "_uncertainty"]

    _compiled = eqx.filter_jit(for_each)


def fit_smoothing(
    x: Float[ArrayLike, " n"] | Given,
    y: Float[ArrayLike, "n *channels"] | Given,
    *,
    weights: Float[ArrayLike, "#n"] | Given | None = None,
    smoothing: Float[ArrayLike, ""] | str | Given | None = None,
    time_scale: Float[ArrayLike, ""] | Given | None = None,
    mask: Bool[ArrayLike, " n"] | Given | None = None,
) -> SmoothingFit:
    """The curve f of least sum(weights (y - f(x))^2) + smoothing * integral(f''^2 + f'^2 / T^2).

    Apart from a sort, time is linear in the points. Derivatives pass through the choice.

    **Arguments:**

    - `x`: in any order. Ties are allowed.
    - `y`: a number or an array for each, whose entries are smoothed separately. NaN is missing.
    - `weights`: inverse variances, up to a common factor. A point of weight zero is left out.
    - `smoothing`: SciPy's `lam`. By default, or with `"reml"`, it is chosen by restricted
      likelihood; with `"gcv"`, by generalised cross-validation.
    - `time_scale`: T, in the units of `x`. `None` or infinity gives a cubic. In tension the curve
      levels off beyond the data.
    - `mask`: false for entries to leave out, which may hold any values.

    **Returns:** a `SmoothingFit`. It needs two distinct `x`, or three to choose the smoothing.
    """
    rule = "reml" if smoothing is None else smoothing if isinstance(smoothing, str) else None
    if rule not in (None, "reml", "gcv"):
        raise ValueError(f"`smoothing` must be a number, 'reml' or 'gcv', not {rule!r}")
    x, y, weights, smoothing, scale = as_floats(
        x=x,
        y=y,
        weights=1.0 if weights is None else weights,
        smoothing=1.0 if rule else smoothing,
        time_scale=jnp.inf if time_scale is None else time_scale,
        missing=("x", "y") if mask is None else ("x", "y", "weights"),
    )
    mask = checked_mask("x", x, mask)
    if len(x) < 2:
        raise ValueError(f"`x` must have at least 2 entries, not {len(x)}")
    require_shape("y", y, (len(x), *y.shape[1:]))
    require_shape("smoothing", smoothing, ())
    require_shape("time_scale", scale, ())
    weights = broadcast_argument("weights", weights, x.shape)
    return _fit_smoothing(x, y, weights, smoothing, scale, mask, rule)


class _Ties(NamedTuple):
    """The `order` that sorts the points, and in that order the `node` that each belongs to."""

    order: Array
    node: Array
    position: Array
    distinct: Array

    @classmethod
    def of(cls, x: Array, used: Array) -> "_Ties":
        order = jnp.argsort(jnp.where(used, frozen(x), jnp.inf))
        x, used = jnp.where(used, x, 0)[order], used[order]
        is_first = used & jnp.pad(x[1:] > x[:-1], (1, 0), constant_values=True)
        node, distinct = jnp.cumsum(is_first, dtype=jnp.int32) - 1, is_first.sum(dtype=jnp.int32)
        ties = cls(order, jnp.maximum(node, 0), x, distinct)
        # Tied points share the derivative of their node.
        held, share = frozen(x), used.astype(x.dtype)
        change = ties.total(share * (x - held)) / jnp.maximum(ties.total(share), 1)
        return ties._replace(position=ties.total(jnp.where(is_first, held, 0)) + change)

    def total(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.node, len(self.node), indices_are_sorted=True)


@partial(jax.jit, static_argnums=6)
def _fit_smoothing(
    x: Array, y: Array, weights: Array, smoothing: Array, time_scale: Array, mask: Array, rule: Any
) -> SmoothingFit:
    present = ~jnp.isnan(y).reshape(len(x), -1) & (mask & ~jnp.isnan(x) & (weights != 0))[:, None]
    sound = (jnp.isfinite(x + weights) & (weights > 0))[:, None] & ~jnp.isinf(y).reshape(len(x), -1)
    is_valid = jnp.all(sound | ~present) & (time_scale > 0)
    is_valid &= jnp.isfinite(smoothing) & (smoothing >= 0)
    ties, tension = _Ties.of(x, present.any(axis=1) & is_valid), tension_of(time_scale)

    def fit(y: Array, present: Array) -> tuple[Any, ...]:
        present = (present & is_valid)[ties.order]
        y, weight = (jnp.where(present, array[ties.order], 0) for array in (y, weights))
        is_enough = jnp.sum(ties.total(weight) > 0) >= (3 if rule else 2)
        series, span, unit = _merge(ties, y, weight, tension, is_enough)
        noise = jnp.where(is_valid, smoothing, 1) / unit
        noise = choose_noise(series, rule) if rule else noise
        values, slopes, noise_variance, freedom, uncertainty = smooth(series, noise, span)
        mean_weight = unit / span**3
        numbers = noise * unit, jnp.sqrt(mean_weight * noise_variance), freedom
        uncertainty = uncertainty._replace(unit=uncertainty.unit * mean_weight)
        return values, slopes / span, numbers, uncertainty, is_enough

    found = over_channels(fit, y.shape[1:], y, present.reshape(y.shape))
    values, slopes, numbers, uncertainty, is_enough = found
    status = first_failure(
        (~is_valid, Status.INVALID_INPUT), (~is_enough.all(), Status.TOO_FEW_POINTS)
    )
    nodes = jnp.where(status == Status.OK, ties.position, jnp.arange(len(x), dtype=x.dtype))
    spline = finish_spline(nodes, values, slopes, tension, ties.distinct, status)
    used, sd, freedom = (jnp.where(status == Status.OK, number, jnp.nan) for number in numbers)
    return SmoothingFit(spline, used, sd, freedom, status, uncertainty)


def _merge(
    ties: _Ties, y: Array, weight: Array, tension: Array, is_enough: Array
) -> tuple[Series, Array, Array]:
    """The ties' means, scaled to a span and a mean weight of 1; that span; the smoothing's unit."""
    index, points = jnp.arange(len(y), dtype=jnp.int32), jnp.sum(weight > 0, dtype=y.dtype)
    mean_weight = frozen(jnp.where(is_enough, weight.sum() / jnp.maximum(points, 1), 1))
    weight /= mean_weight
    total = ties.total(weight)
    mean = ties.total(weight * y) / jnp.where(total > 0, total, 1)
    scatter = jnp.sum(weight * (y - mean[ties.node]) ** 2)
    width = jnp.where(index < ties.distinct, jnp.pad(jnp.diff(ties.position), (1, 0)), 0)
    series = Series(width, mean, total, tension, scatter, points)
    # A series that cannot be fitted gives way to one that can, which keeps shared gradients finite.
    ones = jnp.ones_like(y)
    stand_in = Series(ones, jnp.cumsum(ones) % 2, ones, tension, ones[0], ones.sum() + 2)
    series = choose(is_enough, series, stand_in)
    span = frozen(series.width.sum())
    series = series._replace(width=series.width / span, tension=tension * span)
    return series, span, mean_weight * span**3
