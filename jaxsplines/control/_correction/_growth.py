"""How fast a model grows, and the gentlest change that keeps that within a limit.

Neither takes eigenvalues, which a TPU cannot find.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from ..._numerics._implicit import frozen
from ..._numerics._linalg import matmul, solve_definite
from .._tracking import merge_stretches


def growth_of(slopes: Float[Array, "steps n n"]) -> Float[Array, ""]:
    """The spectral radius of the steps' product, as a factor for one step; by Gelfand's formula."""

    def times(later: Array, product: Array) -> tuple[Array, Array]:
        product = matmul(later, product)
        size = abs(product).max()
        return product / jnp.where(size > 0, size, 1), jnp.log(size)

    slopes = frozen(slopes)
    squarings = jnp.finfo(slopes.dtype).nmant
    # Adding zeros gives the start the type that `shard_map` wants.
    start = jnp.eye(slopes.shape[1], dtype=slopes.dtype) + jnp.zeros_like(slopes[0])
    product, logs = jax.lax.scan(lambda product, later: times(later, product), start, slopes)
    _, doubled = jax.lax.scan(lambda power, _: times(power, power), product, length=squarings)
    halves = 0.5 ** jnp.arange(1, squarings + 1, dtype=slopes.dtype)
    return jnp.exp((logs.sum() + jnp.sum(halves * doubled)) / len(slopes))


def exceeds(growth: Array, limit: Array | None) -> Bool[Array, ""]:
    """Whether the growth is beyond any limit, by more than rounding moves a double eigenvalue."""
    if limit is None:
        return jnp.asarray(False)
    return ~(growth <= limit * (1 + jnp.finfo(growth.dtype).eps ** 0.5))


def restraint(
    model: Float[Array, "n n"], support: Float[Array, "n n"], limit: Array
) -> Float[Array, "n n"]:
    """What to add to `model` so that it grows by at most `limit`; zero if it does so already.

    It is the gain of a Kalman filter that observes the whole state with errors of covariance
    `support`, the sum of `x x'` over the data, and has almost no model error. That gain reflects
    each eigenvalue beyond the limit in its circle and leaves the rest, and it is least along the
    states that the data hold. Jongeneel, Sutter and Kuhn (2021) stabilise a fitted model in the
    same way.
    """
    precision = jnp.finfo(model.dtype)
    identity, faint = jnp.eye(len(model), dtype=model.dtype), float(precision.eps) ** (2 / 3)
    sizes = jnp.where(support.diagonal() > 0, support.diagonal(), 1)
    root = jnp.linalg.cholesky(support + float(precision.eps) ** 0.5 * jnp.diag(sizes))
    white = solve_triangular(root, matmul(model, root), lower=True)

    # Each pass doubles the number of steps for which the Riccati equation has run.
    (_, _, riccati), _ = jax.lax.scan(
        lambda stretch, _: (merge_stretches(stretch, stretch), None),
        (white.T / limit, identity + jnp.zeros_like(white), faint * identity + 0 * white),
        length=precision.nmant // 3 + 8,
    )
    gain = matmul(root, matmul(white, solve_definite(identity + riccati, riccati)))
    change = -solve_triangular(root, gain.T, lower=True, trans="T").T
    return jnp.where(exceeds(growth_of(model[None]), limit), change, 0)
