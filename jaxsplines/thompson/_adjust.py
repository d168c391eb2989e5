"""Thompson's adjustment along one contour at any number of times (Lewis and Panetta 1983).

The adjusted analyses are the nearest, in weighted least squares, that obey the advection
constraint between each time and the next. On a closed contour at one speed that is a mean: carry
every analysis to the first time, average, and carry the average forward again.
"""

from functools import partial
from typing import Any, Literal, get_args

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
from ._constraints import Contour, Ends, Scheme, shift_rates
from ._sweep import adjust_by_sweeps

_Route = Literal["sweeps", "fourier", "either"]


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


@quick_jit
def _adjust(*arrays: Any, contour: Contour, route: _Route) -> Adjustment:
    kernel = partial(_adjust_contour, contour=contour, route=route)
    # A Fourier transform wants the points last.
    return batch_last(kernel)(*arrays) if route == "sweeps" else kernel(*arrays)


def _adjust_contour(
    analyses: Array,
    courant: Array,
    intervals: Array,
    weights: Array,
    mask: Array | None,
    contour: Contour,
    route: _Route,
) -> Adjustment:
    contour.require(analyses)
    times, points = analyses.shape
    require_shape("courant", courant, (), (points,), (times - 1, points))
    require_shape("weights", weights, (), (times,), (times, points))
    intervals = broadcast_argument("intervals", intervals, (times - 1,))
    if contour.scheme == "spectral" and route == "sweeps":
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
    if contour.scheme == "spectral":
        valid &= ~partly_missing
    enough = (real.sum() >= contour.least_points(times)) & jnp.any(weights > 0)
    # A failed member solves a harmless problem, which keeps NaN out of its batch's gradient.
    usable = valid & enough
    analyses, courant, intervals, weights = (
        jnp.where(usable, array, harmless)
        for array, harmless in zip(numbers, (0, 0, 1, 1), strict=True)
    )
    courant = courant * intervals[:, None]

    def by_fourier() -> tuple[Array, Array, Array]:
        adjusted = adjust_closed(analyses, courant[:, 0], weights[:, 0], contour.scheme)
        return adjusted, jnp.ones_like(adjusted, bool), jnp.ones_like(usable)

    sweeps = partial(adjust_by_sweeps, contour=contour)
    if route == "sweeps":
        adjusted, determined, converged = sweeps(analyses, courant, weights, mask)
    elif route == "fourier":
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
    route: _Route = "sweeps"
    # The FFT needs a problem that, gaps apart, looks the same from every point of the contour.
    if closed and courant.ndim == 0 and weights.ndim < 2 and mask is None:
        route = "fourier" if complete or scheme == "spectral" else "either"
    mask = None if mask is None else as_flags("mask", mask)
    contour = Contour(closed, scheme, ends)
    return _adjust(analyses, courant, intervals, weights, mask, contour=contour, route=route)
