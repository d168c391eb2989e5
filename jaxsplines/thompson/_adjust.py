"""Thompson's adjustment along one contour at any number of times (Lewis and Panetta 1983).

The adjusted analyses are the nearest, in weighted least squares, that obey the advection
constraint between each time and the next. On a closed contour at one speed that is a mean: carry
every analysis to the first time, average, and carry the average forward again.
"""

from functools import partial
from typing import Any, get_args

import equinox as eqx
import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._errors import require_one_of
from .._numerics._arrays import (
    Checked,
    Given,
    as_flags,
    as_floats,
    as_switch,
    broadcast_argument,
    is_traced,
    real_array,
    require_shape,
)
from .._numerics._batch_last import batch_last
from .._numerics._compiling import quick_jit
from .._status import Status, first_failure
from ._constraints import SPAN, Ends, Scheme, build_constraints, least_points, shift_rates
from ._sweep import sweep_increments


class Adjustment(eqx.Module):
    """The result of `adjust`.

    - `analyses`: the adjusted analyses, with gaps filled; NaN at padding.
    - `cost`: the weighted sum of squared changes, the paper's I.
    - `status`: `SINGULAR` if the data leave some gap values undetermined; those are NaN and the
      rest stand. With any other failure everything is NaN.
    """

    analyses: Float[Array, "k n"]
    cost: Float[Array, ""]
    status: Int[Array, ""]


def require_contour(analyses: Array, closed: bool, scheme: Scheme, ends: Ends) -> None:
    """Raise `ValueError` unless the shape and the options describe a problem."""
    require_shape("analyses", analyses, ("times", "points"))
    if closed and ends != "natural":
        raise ValueError("a closed contour has no `ends`; pass closed=False")
    times, points = analyses.shape
    least = least_points(times, scheme, ends)
    if times < 2 or points < least:
        raise ValueError(
            f"`analyses` must have at least 2 times and {least} points, not shape {analyses.shape}"
        )


def _is_uniform(courant: Array, weights: Array, mask: Any, closed: bool) -> bool:
    """Whether, gaps apart, the problem looks the same from every point of the contour."""
    return closed and courant.ndim == 0 and weights.ndim < 2 and mask is None


@jax.custom_batching.custom_vmap
def anywhere_in_batch(flag: Array) -> Array:
    """The flag; under `vmap`, one flag for all members, so that a `cond` on it runs one branch."""
    return flag


@anywhere_in_batch.def_vmap
def _(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return anywhere_in_batch(jnp.any(flags)), False


def adjust_closed(values: Array, courant: Array, weights: Array, scheme: Scheme) -> Array:
    """The adjustment of a closed contour, with a Courant number per interval, a weight per time."""
    turns = -2 * jnp.arctan(courant[:, None] * shift_rates(values, scheme)[None])
    phase = jnp.pad(jnp.cumsum(turns, axis=0), ((1, 0), (0, 0)))
    advance = jax.lax.complex(jnp.cos(phase), jnp.sin(phase))
    total = weights.sum()
    shares = (weights / jnp.where(total > 0, total, 1))[:, None].astype(advance.dtype)
    mean = jnp.sum(shares * advance.conj() * jnp.fft.rfft(values), axis=0, keepdims=True)
    return jnp.fft.irfft(advance * mean, values.shape[1])


def _typical(weights: Array) -> Array:
    """The median of the positive weights, to a few per cent, by bisection: a sort is slow."""
    positive = weights > 0
    wanted = positive.sum() // 2

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        above = jnp.sum(weights >= middle) > wanted
        return jnp.where(above, middle, ends[0]), jnp.where(above, ends[1], middle)

    def is_wide(ends: tuple[Array, Array]) -> Array:
        return (ends[1] > 1.05 * ends[0]) & jnp.isfinite(ends[1])

    ends = jnp.where(positive, weights, jnp.inf).min(), weights.max()
    median, _ = jax.lax.while_loop(is_wide, halve, ends)
    return jnp.where(positive.any(), median, 1)


def _by_sweeps(
    values: Array,
    courant: Array,
    weights: Array,
    mask: Array | None,
    *,
    closed: bool,
    scheme: Scheme,
    ends: Ends,
) -> tuple[Array, Array, Array]:
    """The adjustment of any contour, where it is determined, and whether the solve converged."""
    values, courant, weights = values.T, courant.T, weights.T
    length, order = len(values), None
    if mask is not None:
        length, order = mask.sum(), jnp.argsort(~mask, stable=True)
        values, courant, weights = values[order], courant[order], weights[order]

    observed = weights > 0
    constraints = build_constraints(courant, observed, length, closed, scheme, ends)
    weights = weights / _typical(jax.lax.stop_gradient(weights))
    weights = jnp.where((jnp.arange(len(values)) < length)[:, None], weights, 1)

    # A constant obeys the constraints. Starting gaps from the mean keeps a large one, such as a
    # height's, out of the increments and their rounding.
    mean = jax.lax.stop_gradient(values.sum() / jnp.maximum(observed.sum(dtype=values.dtype), 1))
    anomalies = jnp.where(observed, values - mean, 0)
    misfit = -constraints.apply(anomalies)
    if ends == "fixed":
        misfit = misfit.at[:, -1].set(0)  # Kappa is a sum of increments, not of analyses.
    reach = SPAN[scheme] * (2 if closed else 1)
    increments, determined, converged = sweep_increments(constraints, misfit, weights, reach)

    adjusted = mean + anomalies + increments
    if order is not None:
        undo = jnp.argsort(order)
        adjusted, determined = adjusted[undo], determined[undo]
    return adjusted.T, determined.T, converged


@quick_jit
def _adjust(
    analyses: Array, courant: Array, intervals: Array, weights: Array, mask: Any, **options: Any
) -> Adjustment:
    kernel = partial(_adjust_contour, **options)
    # A Fourier transform wants the points last.
    if not _is_uniform(courant, weights, mask, options["closed"]):
        kernel = batch_last(kernel)
    return kernel(analyses, courant, intervals, weights, mask)


def _adjust_contour(
    analyses: Array,
    courant: Array,
    intervals: Array,
    weights: Array,
    mask: Array | None,
    *,
    closed: bool,
    scheme: Scheme,
    ends: Ends,
    complete: bool,
) -> Adjustment:
    require_contour(analyses, closed, scheme, ends)
    times, points = analyses.shape
    require_shape("courant", courant, (), (points,), (times - 1, points))
    require_shape("weights", weights, (), (times,), (times, points))
    intervals = broadcast_argument("intervals", intervals, (times - 1,))
    uniform = _is_uniform(courant, weights, mask, closed)
    if scheme == "spectral" and not uniform:
        raise ValueError(
            'scheme="spectral" needs a closed contour, one Courant number, no `mask`, and'
            " `weights` by time only"
        )
    real = jnp.ones((1, points), bool)
    if mask is not None:
        require_shape("mask", mask, (points,))
        real = mask[None]

    courant = jnp.where(real, jnp.broadcast_to(courant, (times - 1, points)), 0)
    weights = jnp.broadcast_to(weights[:, None] if weights.ndim == 1 else weights, analyses.shape)
    weights = jnp.where(real & ~jnp.isnan(analyses), weights, 0)
    analyses = jnp.where(weights == 0, 0, analyses)
    numbers = analyses, courant, intervals, weights
    valid = jnp.stack([jnp.isfinite(array).all() for array in numbers]).all()
    valid &= jnp.all(weights >= 0) & jnp.all(intervals >= 0)
    partly_missing = jnp.any(weights != weights[:, :1])
    if scheme == "spectral":
        valid &= ~partly_missing
    enough = (real.sum() >= least_points(times, scheme, ends)) & jnp.any(weights > 0)
    # A failed member solves a harmless problem, which keeps NaN out of its batch's gradient.
    usable = valid & enough
    analyses, courant, intervals, weights = (
        jnp.where(usable, array, harmless)
        for array, harmless in zip(numbers, (0, 0, 1, 1), strict=True)
    )
    courant = courant * intervals[:, None]

    def by_fourier() -> tuple[Array, Array, Array]:
        adjusted = adjust_closed(analyses, courant[:, 0], weights[:, 0], scheme)
        return adjusted, jnp.ones_like(adjusted, bool), jnp.ones_like(usable)

    sweeps = partial(_by_sweeps, closed=closed, scheme=scheme, ends=ends)
    if not uniform:
        adjusted, determined, converged = sweeps(analyses, courant, weights, mask)
    elif complete or scheme == "spectral":
        adjusted, determined, converged = by_fourier()
    else:
        # The checkpoint spares a gradient by the Fourier branch the storage of the other.
        adjusted, determined, converged = jax.lax.cond(
            anywhere_in_batch(usable & partly_missing),
            lambda: jax.checkpoint(batch_last(sweeps))(analyses, courant, weights, None),
            by_fourier,
        )

    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (~enough, Status.TOO_FEW_POINTS),
        (~converged, Status.NOT_CONVERGED),
        (~determined.all(), Status.SINGULAR),
    )
    solved = usable & converged
    cost = jnp.sum(weights * (adjusted - analyses) ** 2)
    return Adjustment(
        jnp.where(solved & determined & real, adjusted, jnp.nan),
        jnp.where(solved, cost, jnp.nan),
        status,
    )


def adjust(
    analyses: Float[ArrayLike, "k n"] | Given,
    courant: Float[ArrayLike, "..."] | Given,
    *,
    closed: bool = True,
    weights: Float[ArrayLike, "..."] | Given = 1.0,
    intervals: Float[ArrayLike, " #k-1"] | Given = 1.0,
    mask: Bool[ArrayLike, " n"] | Given | None = None,
    scheme: Scheme | Checked = "centred",
    ends: Ends | Checked = "natural",
) -> Adjustment:
    """Change analyses of a conserved quantity as little as possible so that advection links them.

    A closed contour with one speed and no partial gap is solved by FFT, any other by banded sweeps
    in time linear in its length. A batch takes the FFT only if all its members can.

    **Arguments:**

    - `analyses`: k >= 2 times by n equally spaced points along a streamline; NaN in gaps.
    - `courant`: speed * dt / ds, where **analyses are 2 dt apart**, as in the paper. Positive
      towards higher index. One number, one per point `(n,)`, or `(k - 1, n)` if it varies in time.
    - `closed`: whether the last point is followed by the first.
    - `weights`: inverse error variances; one number, one per time `(k,)`, or `(k, n)`. A weight
      of zero makes a gap.
    - `intervals`: for unequal time steps, the length of each as a multiple of 2 dt.
    - `mask`: false for padding, which may hold anything. The other points make up the contour.
    - `scheme`: `"centred"` differences at each point that has two neighbours; `"midpoint"`, the box
      scheme between each pair of points; or `"spectral"`, only where the FFT applies.
    - `ends`: of an open contour. `"natural"` leaves them free. `"fixed"` is the paper's condition:
      the Pascal-weighted sum of the increments and its first k - 2 derivatives vanish at both ends.

    **Returns:** an `Adjustment`.
    """
    require_one_of("scheme", scheme, get_args(Scheme))
    require_one_of("ends", ends, get_args(Ends))
    closed = as_switch("closed", closed)
    # Known to be free of gaps, a call need not compile the sweeps that it would never run.
    known = not is_traced(analyses)
    complete = known and not np.isnan(real_array("analyses", analyses, missing=True)).any()
    analyses, courant, intervals, weights = as_floats(
        analyses=analyses,
        courant=courant,
        intervals=intervals,
        weights=weights,
        missing=["analyses"] if mask is None else ["analyses", "courant", "weights"],
    )
    return _adjust(
        analyses,
        courant,
        intervals,
        weights,
        None if mask is None else as_flags("mask", mask),
        closed=closed,
        scheme=scheme,
        ends=ends,
        complete=complete and _is_uniform(courant, weights, mask, closed),
    )
