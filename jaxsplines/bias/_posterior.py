"""The Gaussian posterior of all coefficients, once the variances and weights are given.

Against a model, aircraft are tied only by the fleet's mean, so each is a small solve of its own.
Comparisons between aircraft couple them, and those small solves then precondition conjugate
gradients. Either way the fleet's mean is eliminated through its Schur complement.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics._linalg import invert_definite, matmul_by_rows
from ._comparisons import Rows

_MOST_GRADIENT_STEPS = 1000
_ROUGH = 0.1  # the fall in the residual that is enough while the weights are still changing
_JITTER = 1e-5  # lets a profile's singular matrix be factorised, in float32 too


class Belief(NamedTuple):
    """The prior of each aircraft.

    Its mean is `mean`, plus `freedom` times the unknown error of the fleet's mean, which has unit
    variance. `root` is a square root of `precision`.
    """

    mean: Array
    precision: Array
    root: Array
    freedom: Array


class Draws(NamedTuple):
    """Random signs for sampling the posterior: a set for each aircraft, and for each profile."""

    aircraft: Array
    profile: Array


class Posterior(NamedTuple):
    """`own_variance` is that of each coefficient less the fleet's mean, and `profile_variance`
    that of the fitted mean of each profile. `shift` is the error found in the fleet's mean.
    `columns` are the solutions behind these, from which the next solve can start."""

    coefficients: Array
    covariance: Array
    own_variance: Array
    profile_variance: Array
    shift: Array
    shift_covariance: Array
    columns: Array


product = jax.vmap(matmul_by_rows)


def _over_aircraft(left: Array, right: Array) -> Array:
    return jnp.einsum("api,apj->ij", left, right, precision="highest")


def _squares(columns: Array) -> Array:
    return jnp.einsum("aik,ajk->aij", columns, columns, precision="highest")


def find_posterior(
    rows: Rows,
    equations: tuple[Array, Array],
    profile_design: Array,
    belief: Belief,
    draws: Draws | None,
    *,
    start: Array | None = None,
    tolerance: Array | None = None,
) -> Posterior:
    """Solve the profiles' normal `equations` with the prior.

    From a `start` the solve is rough and has no derivative. Otherwise it is to the `tolerance`,
    by default nearly that of the dtype.
    """
    matrix, right = equations
    count, p = belief.mean.shape
    sides = [slice(k * p, (k + 1) * p) for k in range(rows.aircraft.shape[1])]
    own = rows.to_aircraft(jnp.concatenate([matrix[:, s, s] for s in sides], axis=1), count)
    inverse = jax.vmap(invert_definite)(own + belief.precision)

    def by_data(columns: Array) -> Array:
        result = product(own, columns)
        if draws is not None:
            first, second = rows.aircraft.T
            result = result.at[first].add(product(matrix[:, :p, p:], columns[second]))
            result = result.at[second].add(product(matrix[:, p:, :p], columns[first]))
        return result

    # The first column finds the coefficients at the guessed fleet mean. The next p find how far
    # the data hold each aircraft back when that mean moves.
    freedom = belief.freedom[:, :, None] * jnp.eye(p, dtype=matrix.dtype)[None]
    felt = by_data(jnp.concatenate([belief.mean[:, :, None], freedom], axis=2))
    pull = rows.to_aircraft(right, count)[:, :, None] - felt[:, :, :1]
    targets = jnp.concatenate([pull, felt[:, :, 1:]], axis=2)
    if draws is None:
        columns = product(inverse, targets)
        covariance, spread = inverse, None
    else:
        noise = rows.to_aircraft(product(_root(matrix), draws.profile), count)
        noise += product(belief.root, draws.aircraft)
        columns = _solve(
            lambda x: by_data(x) + product(belief.precision, x),
            lambda x: product(inverse, x),
            jnp.concatenate([targets, noise], axis=2),
            start,
            tolerance,
        )
        # These are samples of the posterior. Only what an aircraft inherits from the others is
        # taken from them; the rest is exact (Siden et al. 2018).
        spread = columns[:, :, p + 1 :]
        covariance = inverse + _squares(spread - product(inverse, noise)) / noise.shape[2]

    # Written as a minimum over the shift, so that rough columns still give a definite matrix.
    step, held = columns[:, :, :1], columns[:, :, 1 : p + 1]
    moved = freedom - held
    both = _over_aircraft(moved, by_data(jnp.concatenate([step, moved], axis=2)))
    restraint = _over_aircraft(held, product(belief.precision, columns[:, :, : p + 1]))
    shift_covariance = invert_definite(
        jnp.eye(p, dtype=matrix.dtype) + both[:, 1:] + restraint[:, 1:]
    )
    force = _over_aircraft(moved, pull)[:, 0] - both[:, 0] + restraint[:, 0]
    shift = jnp.sum(shift_covariance * force[None], axis=1)

    def through_shift(response: Array) -> Array:
        return product(jax.vmap(matmul_by_rows, (0, None))(response, shift_covariance), response.mT)

    design = profile_design[:, None, :]
    if spread is None:
        profile_variance = product(product(design, rows.sides(covariance)), design.mT)[:, 0, 0]
    else:
        profile_variance = jnp.mean(product(design, rows.sides(spread)) ** 2, axis=(1, 2))
    return Posterior(
        coefficients=belief.mean + step[:, :, 0] + jnp.sum(moved * shift[None, None], axis=2),
        covariance=covariance + through_shift(moved),
        own_variance=jnp.diagonal(covariance + through_shift(held), axis1=1, axis2=2),
        profile_variance=profile_variance
        + through_shift(product(design, rows.sides(moved)))[:, 0, 0],
        shift=shift,
        shift_covariance=shift_covariance,
        columns=columns,
    )


def _root(matrix: Array) -> Array:
    """Lower triangular roots of a stack of semidefinite matrices."""
    identity = jnp.eye(matrix.shape[1], dtype=matrix.dtype)[None]
    scale = jnp.trace(matrix, axis1=1, axis2=2)[:, None, None]
    root = jnp.linalg.cholesky(matrix + identity * jnp.where(scale > 0, _JITTER * scale, 1))
    return jnp.where(scale > 0, root, 0)


def _solve(
    apply: Callable,
    precondition: Callable,
    right: Array,
    start: Array | None,
    tolerance: Array | None,
) -> Array:
    if start is not None:
        return start + _conjugate_gradients(apply, precondition, right - apply(start), _ROUGH)
    enough = float(jnp.finfo(right.dtype).eps) ** 0.75 if tolerance is None else tolerance
    return jax.lax.custom_linear_solve(
        apply,
        right,
        lambda apply, right: _conjugate_gradients(apply, precondition, right, enough),
        symmetric=True,
    )


def _conjugate_gradients(
    apply: Callable, precondition: Callable, right: Array, tolerance: Array | float
) -> Array:
    """Solve for every column at once, until each residual has fallen by `tolerance`."""

    def dot(left: Array, right: Array) -> Array:
        return jnp.sum(left * right, axis=(0, 1), keepdims=True)

    def ratio(top: Array, bottom: Array) -> Array:
        return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)

    def step(state: tuple) -> tuple:
        steps, solution, residual, direction, size = state
        image = apply(direction)
        length = ratio(size, dot(direction, image))
        residual -= length * image
        eased = precondition(residual)
        left = dot(residual, eased)
        turned = eased + ratio(left, size) * direction
        return steps + 1, solution + length * direction, residual, turned, left

    def unfinished(state: tuple) -> Array:
        steps, *_, size = state
        return (steps < _MOST_GRADIENT_STEPS) & jnp.any(size > tolerance**2 * first)

    direction = precondition(right)
    first = dot(right, direction)
    start = 0, jnp.zeros_like(right), right, direction, first
    return jax.lax.while_loop(unfinished, step, start)[1]
