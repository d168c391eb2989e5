"""A correction judged by its free runs and its growth, and its ridge chosen by cross-validation.

Growth is measured and limited without eigenvalues, which a TPU cannot find.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from ..._numerics._arrays import choose
from ..._numerics._implicit import frozen
from ..._numerics._linalg import matmul, solve_definite
from ..._status import Status, first_failure
from .._tracking._sweep import merge_stretches

_FOLDS = 4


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


class Judge(NamedTuple):
    """What is asked of the matrices for the sub-windows. Nothing here is differentiated.

    `squares` gives the squared errors of their free runs after each step, and `counts` says how
    many values each of those sums. Errors below `negligible` are rounding.
    """

    squares: Callable[[Array], Float[Array, "runs steps"]]
    growth: Callable[[Array], Float[Array, ""]]
    counts: Float[Array, "runs steps"]
    max_growth: Array | None
    negligible: float = 0.0

    def error(self, squares: Array) -> Array:
        """The root mean square, which is infinite for a run that overflowed."""
        total = jnp.where(self.counts > 0, squares, 0).sum()
        return jnp.sqrt(
            jnp.where(jnp.isnan(total), jnp.inf, total) / jnp.maximum(self.counts.sum(), 1)
        )

    def verdict(self, matrices: Array, held_out: Array | None) -> tuple[dict[str, Any], Array]:
        """The scores of a `Correction`, and the status that they call for."""
        error, uncorrected = jax.vmap(lambda tried: self.error(self.squares(tried)))(
            jnp.stack([matrices, jnp.zeros_like(matrices)])
        )
        growth = self.growth(matrices)
        worst = error if held_out is None else jnp.maximum(error, held_out)
        rounding = jnp.finfo(error.dtype).eps ** 0.5 * uncorrected + self.negligible
        status = first_failure(
            (held_out is not None and _folds(self.counts > 0).max() < 1, Status.TOO_FEW_POINTS),
            (exceeds(growth, self.max_growth), Status.INFEASIBLE),
            (jnp.isinf(worst) | (worst > uncorrected + rounding), Status.POOR_FIT),
        )
        scores = {"error": error, "uncorrected_error": uncorrected, "held_out_error": held_out}
        return scores | {"growth": growth}, status


class Choice(NamedTuple):
    """A ridge, its error on held-out data, and where its fit to all the data ended."""

    ridge: Array
    held_out: Array
    point: Array


def _folds(used: Bool[Array, "runs steps"]) -> Array:
    """The fold that holds out each step: with its whole run, unless only one run has data."""
    runs = used.any(axis=1, keepdims=True)
    by_run, by_step = (jnp.cumsum(part, axis, jnp.int32) for part, axis in ((runs, 0), (used, 1)))
    return jnp.where(used, (jnp.where(runs.sum() > 1, by_run, by_step) - 1) % _FOLDS, -1)


def choose_ridge(
    judge: Judge,
    fit: Callable[[Array, Array, Array], tuple[Array, Array]],
    ridges: Array,
    start: Array,
    patience: int | None = None,
) -> Choice:
    """Of the falling `ridges`, that whose fits best forecast the data that they were not given.

    `fit(ridge, kept, start)` gives the matrices for the steps that are kept, and the start for the
    next ridge. A fit to all the data can blow up although no fold's does, so a ridge comes last
    unless that fit beats the uncorrected model and keeps within the growth allowed. The search ends
    once the held-out error has risen for `patience` ridges.
    """
    # One more fit, the last, keeps every step.
    kept = _folds(judge.counts > 0)[None] != jnp.arange(_FOLDS + 1, dtype=jnp.int32)[:, None, None]
    largest = jnp.finfo(ridges.dtype).max

    def attempt(carry: tuple) -> tuple:
        index, starts, best, best_rank, idle = carry
        matrices, starts = jax.vmap(fit, (None, 0, 0))(ridges[index], kept, starts)
        tried = jnp.concatenate([matrices, jnp.zeros_like(matrices[:1])])
        squares = jax.vmap(judge.squares)(tried)
        held_out = judge.error(jnp.where(kept, 0, squares[:-1]).sum(axis=0))
        is_sound = judge.error(squares[-2]) < judge.error(squares[-1])
        if judge.max_growth is not None:
            is_sound &= ~exceeds(judge.growth(matrices[-1]), judge.max_growth)
        rank = jnp.where(is_sound, jnp.minimum(held_out, largest), jnp.inf)
        better = (rank < best_rank) | (index == 0)
        best = choose(better, Choice(ridges[index], held_out, starts[-1]), best)
        idle = jnp.where(better | jnp.isinf(best_rank), 0, idle + 1)
        return index + 1, starts, best, jnp.minimum(rank, best_rank), idle

    zero, none = jnp.zeros_like(judge.counts[0, 0]), jnp.zeros_like(judge.counts[0, 0], jnp.int32)
    start += zero
    starts = jnp.broadcast_to(start, (_FOLDS + 1, *start.shape))
    return jax.lax.while_loop(
        lambda carry: (carry[0] < len(ridges)) & (carry[-1] < (patience or len(ridges))),
        attempt,
        (none, starts, Choice(zero, zero, start), zero + jnp.inf, none),
    )[2]
