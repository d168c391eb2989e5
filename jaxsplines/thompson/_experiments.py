"""The error-reduction experiments of Lewis and Panetta (1983), figures 2 and 3."""

from functools import partial
from typing import get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._errors import require_one_of
from .._numerics._arrays import (
    Checked,
    Given,
    as_floats,
    as_integer,
    broadcast_argument,
    require_type,
)
from .._status import Status, first_failure
from ._adjust import adjust_closed
from ._constraints import Scheme


class ErrorReduction(eqx.Module):
    """The result of `error_reduction`: 1 is all error removed, below 0 is harm done.

    - `by_time`: one less the mean square error at each time after adjustment, over the input's
      mean square error averaged over the times (figure 2).
    - `overall`: its mean over the times (figure 3).
    - `status`: `INVALID_INPUT`, with NaN results, if a number is not finite or there is no error.
    """

    by_time: Float[Array, "*courants k"]
    overall: Float[Array, "*courants"]
    status: Int[Array, "*courants"]


@partial(jax.jit, static_argnames=("times", "wavelength", "trials", "scheme"))
def _error_reduction(
    courant: Array,
    errors: tuple[Array, Array, Array],
    key: Array | None,
    *,
    times: int,
    wavelength: int,
    trials: int,
    scheme: Scheme,
) -> ErrorReduction:
    dtype = courant.dtype
    noise_sd, mean, amplitude_sd = (
        broadcast_argument(name, value, (times,))[:, None]
        for name, value in zip(("noise_sd", "amplitude_mean", "amplitude_sd"), errors, strict=True)
    )
    usable = jnp.isfinite(jnp.stack([noise_sd, mean, amplitude_sd])).all()
    usable &= jnp.any((noise_sd != 0) | (mean != 1) | (amplitude_sd != 0))
    noise_sd, mean, amplitude_sd = (jnp.where(usable, x, 1) for x in (noise_sd, mean, amplitude_sd))

    # Each time has one standard normal for its amplitude and one per point for its noise.
    shape = times, 1 + wavelength
    if key is None:
        # The error is linear in them, so the 2 N draws +-sqrt(N) e_i give its mean square exactly.
        count = times * (1 + wavelength)
        axes = count**0.5 * jnp.eye(count, dtype=dtype).reshape(count, *shape)
        draws = jnp.concatenate([axes, -axes])
    else:
        draws = jax.random.normal(key, (trials, *shape), dtype)

    def experiment(courant: Array) -> ErrorReduction:
        valid = usable & jnp.isfinite(courant)
        courant = jnp.where(valid, courant, 0)
        travelled = 2 * courant * jnp.arange(times, dtype=dtype)[:, None]
        position = jnp.arange(wavelength, dtype=dtype)[None] - travelled
        truth = jnp.sin(position * (2 * jnp.pi / wavelength))

        def trial(draw: Array) -> tuple[Array, Array]:
            analyses = (mean + amplitude_sd * draw[:, :1]) * truth + noise_sd * draw[:, 1:]
            adjusted = adjust_closed(
                analyses, jnp.full(times - 1, courant), jnp.ones(times, dtype), scheme
            )
            return jnp.mean((analyses - truth) ** 2), jnp.mean((adjusted - truth) ** 2, axis=1)

        before, after = jax.vmap(trial)(draws)
        by_time = jnp.where(valid, 1 - after.mean(axis=0) / before.mean(), jnp.nan)
        return ErrorReduction(
            by_time, by_time.mean(), first_failure((~valid, Status.INVALID_INPUT))
        )

    results = jax.vmap(experiment)(courant.ravel())
    return jax.tree.map(lambda leaf: leaf.reshape(courant.shape + leaf.shape[1:]), results)


def error_reduction(
    courant: Float[ArrayLike, "*courants"] | Given,
    *,
    times: int = 3,
    noise_sd: Float[ArrayLike, " #k"] | Given = 0.1,
    amplitude_mean: Float[ArrayLike, " #k"] | Given = 1.0,
    amplitude_sd: Float[ArrayLike, " #k"] | Given = 0.0,
    wavelength: int = 16,
    scheme: Scheme | Checked = "centred",
    key: PRNGKeyArray | None = None,
    trials: int = 100,
) -> ErrorReduction:
    """How much error `adjust` removes from a unit sine carried round a closed contour.

    The defaults are the paper's case 2. Its case 1 is
    `noise_sd=0, amplitude_mean=[1, 0.9, 0.9], amplitude_sd=0.1`.

    **Arguments:**

    - `courant`: Courant numbers, of any shape; all are run in one batch.
    - `times`: how many analyses.
    - `noise_sd`: of the white noise added to each analysis; one number, or one per time.
    - `amplitude_mean`, `amplitude_sd`: of the normal factor on each analysis; likewise.
    - `wavelength`: in points; also the length of the contour.
    - `scheme`: as for `adjust`.
    - `key`: draws `trials` random trials, the same for each Courant number, as the paper did with
      100. Without it the result is the exact expectation.
    - `trials`: how many, when there is a `key`.

    **Returns:** an `ErrorReduction`.
    """
    require_one_of("scheme", scheme, get_args(Scheme))
    require_type("key", key, jax.Array | np.ndarray | None, "a key from `jax.random.key`")
    courant, *errors = as_floats(
        courant=courant, noise_sd=noise_sd, amplitude_mean=amplitude_mean, amplitude_sd=amplitude_sd
    )
    return _error_reduction(
        courant,
        tuple(errors),
        key,
        times=as_integer("times", times, least=2),
        wavelength=as_integer("wavelength", wavelength, least=3),
        trials=as_integer("trials", trials, least=1),
        scheme=scheme,
    )
