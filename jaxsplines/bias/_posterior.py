"""The Gaussian posterior of all the unknowns, once the variances and weights are given.

Before the data, the unknowns are

    x = mean + loadings @ shift + own

where `own` is independent from one aircraft or leg to the next, with precision P, and `shift`
holds the few errors that many aircraft share, each of unit variance. The data add the matrix D and
the right-hand side r. Three steps then give the posterior:

1. With no shift, solve (D + P) step = r - D mean.
2. A shift would move x by `loadings`, but the data resist: solve (D + P) resisted = D loadings.
   What is left of the move, the `response`, gives a small system for the shift.
3. Against a model, each aircraft is a small solve of its own, with an exact covariance. Neighbours
   pass their errors on to each other, and that part of the covariance is sampled (Siden et al.
   2018).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics._linalg import invert_definite, matmul
from ._comparisons import Rows
from ._system import Belief, Columns, Effort, System, stack_product

_JITTER = 1e-5  # lets a profile's singular matrix be factorised, in float32 too


class Draws(NamedTuple):
    """Random signs, from which the posterior is sampled."""

    aircraft: Float[Array, "aircraft p samples"]
    leg: Float[Array, "legs samples"]
    profile: Float[Array, "profiles both samples"]


class Posterior(NamedTuple):
    coefficients: Float[Array, "aircraft p"]
    offsets: Float[Array, " legs"]  # in K, or whatever unit the differences have
    covariance: Float[Array, "aircraft p p"]
    own_variance: Float[Array, "aircraft p"]  # of the coefficients less their shift
    offset_variance: Float[Array, " legs"]  # as a share of what it was before the data
    profile_variance: Float[Array, " profiles"]  # of each profile's fitted mean
    shift: Float[Array, " shifts"]
    shift_covariance: Float[Array, "shifts shifts"]
    solved: Float[Array, "unknowns columns"]  # step, resisted and samples, to start again from

    def on_legs(self, rows: Rows) -> Float[Array, "legs p"]:
        return self.coefficients[rows.owner].at[:, 0].add(self.offsets)


def find_posterior(system: System, draws: Draws | None, effort: Effort) -> Posterior:
    """Between aircraft, the variances are right only if there are `draws`."""
    rows, belief, shifts = system.rows, system.belief, system.belief.loadings.shape[2]
    prior = system.join(jnp.concatenate([belief.mean[:, :, None], belief.loadings], axis=2), None)
    mean, loadings = jnp.split(prior, [1], axis=1)
    of_mean, of_loadings = jnp.split(system.data_times(prior), [1], axis=1)
    misfit = system.from_legs(system.right) - of_mean

    noise = misfit[:, :0] if draws is None else _noise(system, draws)
    solved = system.solve(jnp.concatenate([misfit, of_loadings, noise], axis=1), effort)
    step, resisted, samples = jnp.split(solved, [1, 1 + shifts], axis=1)
    response = loadings - resisted
    shift, shift_covariance = _find_shift(system, misfit, step, resisted, response)
    coefficients, offsets = system.split(mean + step + matmul(response, shift[:, None]))

    # Each error below is a set of columns whose squares add up to a covariance.
    scale = max(noise.shape[1], 1) ** -0.5
    inherited = samples if draws is None else scale * (samples - system.solve_apart(noise))
    shift_root = jnp.linalg.cholesky(shift_covariance)
    by_shift = matmul(response, shift_root)
    total, of_offsets = system.split(jnp.concatenate([inherited, by_shift], axis=1))
    added = jnp.einsum("aik,ajk->aij", total, total, precision="highest")
    own = system.split(jnp.concatenate([inherited, matmul(resisted, shift_root)], axis=1))[0]

    design = system.equations.design[:, None, :]
    of_legs = system.on_legs(jnp.concatenate([scale * samples, by_shift], axis=1))
    profile_variance = jnp.sum(stack_product(design, rows.sides(of_legs)) ** 2, axis=(1, 2))
    if system.across is None:
        exact = stack_product(design, rows.sides(system.covariance[rows.owner]))
        profile_variance += jnp.sum(exact * design, axis=(1, 2))
    return Posterior(
        coefficients=coefficients[:, :, 0],
        offsets=belief.offset_sd * offsets[:, 0],
        covariance=system.covariance + added,
        own_variance=jnp.diagonal(system.covariance, axis1=1, axis2=2) + jnp.sum(own**2, axis=2),
        offset_variance=system.offset_variance_apart() + jnp.sum(of_offsets**2, axis=1),
        profile_variance=profile_variance,
        shift=shift,
        shift_covariance=shift_covariance,
        solved=solved,
    )


def _find_shift(
    system: System, misfit: Array, step: Array, resisted: Array, response: Array
) -> tuple[Float[Array, " shifts"], Float[Array, "shifts shifts"]]:
    """The shift that minimises the cost along `response`, and its covariance.

    The precision is written as a sum of squares, so that rough solves still leave it definite.
    """
    of_data, of_prior = system.data_times(response).T, system.prior_times(resisted).T
    identity = jnp.eye(response.shape[1], dtype=response.dtype)
    covariance = invert_definite(identity + matmul(of_data, response) + matmul(of_prior, resisted))
    slope = matmul(response.T, misfit) + matmul(of_prior - of_data, step)
    return matmul(covariance, slope)[:, 0], covariance


def _noise(system: System, draws: Draws) -> Columns:
    """Right-hand sides of covariance D + P, whose solutions have the posterior's covariance."""
    matrix = system.equations.matrix
    identity = jnp.eye(matrix.shape[1], dtype=matrix.dtype)[None]
    size = jnp.trace(matrix, axis1=1, axis2=2)[:, None, None]
    root = jnp.linalg.cholesky(matrix + identity * jnp.where(size > 0, _JITTER * size, 1))
    of_data = system.rows.to_legs(stack_product(jnp.where(size > 0, root, 0), draws.profile))
    of_prior = system.join(stack_product(system.belief.root, draws.aircraft), draws.leg)
    return system.from_legs(of_data) + of_prior


def without_each_leg(system: System, posterior: Posterior) -> Float[Array, "legs p"]:
    """For each leg, its aircraft's coefficients had it been left out. Other aircraft's stay."""
    rows = system.rows
    pull = system.right - system.data_by_leg(posterior.on_legs(rows)[:, :, None])
    # A leg's information is reckoned with its neighbours known, so the precision must be too.
    invert = jax.vmap(invert_definite)
    precision = invert(posterior.covariance) if system.across is None else system.precision
    of_others = invert(precision[rows.owner] - system.information)
    return posterior.coefficients[rows.owner] - stack_product(of_others, pull)[:, :, 0]


def still_shared(belief: Belief, posterior: Posterior, first: int) -> Float[Array, "aircraft p k"]:
    """The loadings, after the data, of errors that stand for the shifts from the `first` on."""
    count, p, shifts = belief.loadings.shape
    if first == shifts:
        return belief.loadings[:, :, first:]
    response = belief.loadings.reshape(-1, shifts) - posterior.solved[: count * p, 1 : 1 + shifts]
    # In reverse order, the first columns of Cholesky's factor hold all that these shifts explain.
    root = jnp.linalg.cholesky(posterior.shift_covariance[::-1, ::-1])[::-1, : shifts - first]
    return matmul(response, root).reshape(count, p, -1)
