"""Tracking read as estimation: the Kalman smoother's covariances and likelihood, and the filter.

Given the observations, the states form a Markov chain whose transition is the closed loop and whose
noise is what the Riccati matrices leave uncertain in the controls. Integrating those controls out,
last to first, gives the likelihood one determinant for each step.

The filter whitens observations and takes them one at a time, so nothing is inverted, and a diffuse
start is exact (Koopman and Durbin 2000). The state is `mean + open @ unknowns`, plus errors of a
finite covariance. An observation that sees any of the unknowns eliminates one of them.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics._implicit import frozen
from ..._numerics._linalg import dot, invert_definite, matmul, matvec, symmetrise
from .._arguments import apply
from .._problem._covariance import InverseCovariance, square_root
from .._problem._mechanics import ControlProblem, Datum
from ._quadratic import control_price, start_mean, start_spread
from ._spread import Spread, condition, in_state, log_det
from ._sweep import ControlLaw, Plant, as_matrix, control_hessian, each_times, run_affine


class Uncertainty(NamedTuple):
    covariances: Array | None = None
    log_likelihood: Array | None = None
    lag_covariances: Array | None = None


def uncertainty_of(problem: ControlProblem, law: ControlLaw, cost: Array) -> Uncertainty:
    """From the law of the problem, or of its linearisation, and the least cost."""

    def step(covariance: Array, stage: tuple[Array, Array]) -> tuple[Array, tuple]:
        (loop, noise), covariance = stage, symmetrise(covariance)
        lagged = matmul(loop, covariance)
        return matmul(lagged, loop.T) + noise, (covariance, lagged)

    plant = law.plant.stacked(len(law.later))
    noise, log_dets = jax.vmap(_left_in_controls)(plant, law.later)
    first = jnp.zeros_like(law.first) if law.start is None else law.start.covariance
    last, (covariances, lagged) = jax.lax.scan(step, first, (law.gains.closed_loop, noise))

    precision = problem.data.precision
    volume = log_dets.sum() + jax.vmap(InverseCovariance.log_det)(precision).sum()
    volume += math.log(2 * math.pi) * precision.present.sum(dtype=cost.dtype)
    volume += 0 if law.start is None else law.start.log_det
    size = problem.layout.variables.size
    covariances = jnp.concatenate([covariances, symmetrise(last)[None]])
    return Uncertainty(covariances[:, :size, :size], -cost - volume / 2, lagged[:, :size, :size])


def sample_departures(law: ControlLaw, key: Array, count: int) -> Float[Array, "count times n"]:
    """Runs of the chain, less their mean."""
    steps, size = len(law.later), len(law.first)

    def draw(covariances: Array, key: Array) -> Array:
        root, *_ = square_root(covariances, covariances.shape[-1], covariances.dtype)
        return root.draw(key, len(covariances))

    def one(key: Array) -> Array:
        for_start, for_steps = jax.random.split(key)
        first, pushes = jnp.zeros_like(law.first[0]), jnp.zeros((steps, size), law.first.dtype)
        if law.start is not None:
            first = draw(law.start.covariance[None], for_start)[0]
        if steps:
            noise = draw(law.gains.covariance, for_steps)
            pushes = each_times(law.plant.control_matrix, noise)
        loops = law.gains.closed_loop
        last, states = run_affine(loops, pushes, first, backwards=False, parallel=False)
        return jnp.concatenate([states, last[None]])

    return jax.vmap(one)(jax.random.split(key, count))


def _left_in_controls(plant: Plant, riccati: Array) -> tuple[Array, Array]:
    """The covariance of `B u` given the state and the data, and `log det(I + C^-1 B' P B)`."""
    if isinstance(plant.price, Spread):
        left = condition(plant.price, plant.control_matrix, riccati)
        return in_state(plant.control_matrix, left.covariance), left.log_det
    hessian = control_hessian(plant, riccati)
    noise = in_state(plant.control_matrix, invert_definite(hessian))
    return noise, log_det(hessian) - log_det(as_matrix(plant.price))


class Filtered(NamedTuple):
    predicted: Any = None
    predicted_covariances: Array | None = None
    filtered: Any = None
    filtered_covariances: Array | None = None
    innovations: Array | None = None


class _Belief(NamedTuple):
    """`rounding` is the size of the covariance's rounding errors, which evolve as it does."""

    mean: Float[Array, " n"]
    covariance: Float[Array, "n n"]
    rounding: Float[Array, "n n"]
    open: Float[Array, "n n"] | None

    def shown(self) -> tuple[Array, Array]:
        """A variable that is still diffuse has no mean or covariance, and an infinite variance."""
        if self.open is None:
            return self.mean, self.covariance
        diffuse = (self.open != 0).any(axis=1)
        unknown = np.where(np.eye(len(diffuse)), np.inf, np.nan).astype(self.mean.dtype)
        covariance = jnp.where(diffuse[:, None] | diffuse[None], unknown, self.covariance)
        return jnp.where(diffuse, jnp.nan, self.mean), covariance


def kalman_filter(problem: ControlProblem) -> tuple[Filtered, Bool[Array, ""]]:
    """The results, and whether they kept their digits, which a huge finite variance takes."""
    start, mean, size = start_spread(problem), start_mean(problem), len(problem.x0)
    zeros = jnp.zeros_like(mean, shape=(size, size))
    belief = _Belief(mean, zeros, zeros, None)
    if start is not None:
        belief = _Belief(mean, start.matrix, zeros, jnp.diag(start.diffuse).astype(mean.dtype))

    def shown(belief: _Belief) -> tuple[Any, Array]:
        mean, covariance = belief.shown()
        return problem.layout.restore(mean), covariance

    def step(before: _Belief, stage: tuple) -> tuple[_Belief, tuple[Filtered, Array]]:
        datum, transition, noise, forcing = stage
        after, (innovations, sound) = jax.lax.scan(_learn, before, _whitened(datum, size))
        carried = _Belief(
            matvec(transition, after.mean) + forcing,
            symmetrise(in_state(transition, after.covariance) + noise),
            frozen(in_state(transition, after.rounding)),
            None if after.open is None else _product(transition, after.open),
        )
        return carried, (Filtered(*shown(before), *shown(after), innovations), sound.all())

    plant = Plant(problem.drives.args, problem.drives.control_matrix, control_price(problem))
    steps = plant.transition, jax.vmap(Plant.noise)(plant), problem.drives.forcing
    # A step of zeros follows the last time, and is never read.
    steps = [jnp.pad(stack, [(0, 1)] + [(0, 0)] * (stack.ndim - 1)) for stack in steps]
    _, (found, sound) = jax.lax.scan(step, belief, (problem.data, *steps))
    return found, sound.all()


def _whitened(datum: Datum, size: int) -> tuple[Array, Array, Array]:
    """Rows of `H` and observations whose errors are independent, each from those before it."""
    present, inverse = datum.precision.present, datum.precision.inverse
    rows = apply(datum.args, jnp.eye(size, dtype=inverse.dtype))
    table = jnp.where(present[:, None], jnp.column_stack([rows, datum.value]), 0)
    if inverse.ndim == 1:
        table *= jnp.sqrt(inverse)[:, None]
    else:
        table = matmul(jnp.linalg.cholesky(inverse[::-1, ::-1])[::-1, ::-1].T, table)
    return table[:, :-1], table[:, -1], present


def _learn(belief: _Belief, observation: tuple) -> tuple[_Belief, tuple[Array, Array]]:
    """One observation of unit variance; its standardised innovation; and whether digits remain."""
    (mean, covariance, rounding, open_), (row, value, present) = belief, observation
    error, coupling = value - dot(row, mean), matvec(covariance, row)
    variance = dot(row, coupling) + 1
    gain = coupling / variance
    if open_ is not None:
        seen = _product(row[None], open_)[0]
        pivot, eliminates = jnp.argmax(abs(seen)), (seen != 0).any()
        gain = jnp.where(eliminates, open_[:, pivot] / jnp.where(eliminates, seen[pivot], 1), gain)
        removed = gain[:, None] * seen[None]
        open_ = _unless_rounding(open_ - removed, abs(open_) + abs(removed))
        present &= ~eliminates

    def left_of(matrix: Array, noise: int) -> Array:
        """Joseph's form, which keeps a variance that is far smaller than it was."""
        kept = matrix - gain[:, None] * matvec(matrix, row)[None]
        return symmetrise(kept - (matvec(kept, row) - noise * gain)[:, None] * gain[None])

    epsilon = jnp.finfo(mean.dtype).eps
    rounding += epsilon * jnp.diag(abs(covariance.diagonal()))
    mean += gain * error
    after = _Belief(mean, left_of(covariance, 1), frozen(left_of(rounding, 0)), open_)
    # A variance of zero is all rounding from the start, and no fault.
    was_blurred = rounding.diagonal() >= epsilon**0.25 * covariance.diagonal()
    is_clear = after.rounding.diagonal() <= epsilon**0.25 * after.covariance.diagonal()
    sound = dot(row, matvec(rounding, row)) <= epsilon**0.25 * variance
    sound &= (was_blurred | is_clear).all()
    return after, (jnp.where(present, error * jax.lax.rsqrt(variance), jnp.nan), sound)


def _product(left: Array, right: Array) -> Array:
    return _unless_rounding(matmul(left, right), matmul(abs(left), abs(right)))


def _unless_rounding(sums: Array, terms: Array) -> Array:
    """Zero where the terms cancel; each entry is judged by its own, so no unit enters."""
    rounding = jnp.finfo(sums.dtype).eps ** 0.7 * terms
    return sums - frozen(jnp.where(abs(sums) > rounding, 0, sums))
