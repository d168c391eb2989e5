"""The sweep read as a Kalman smoother: posterior covariances, and the likelihood of the data.

Given the observations, the states form a Markov chain whose transition is the closed loop and whose
noise is what the Riccati matrices leave uncertain in the controls. Integrating those controls out,
last to first, gives the likelihood one determinant for each step.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics._linalg import invert_definite, matmul, symmetrise
from .._problem import ControlProblem, InverseCovariance, square_root
from ._following import each_times, run_affine
from ._riccati import ControlLaw, Plant, as_matrix, control_hessian
from ._spread import Spread, condition, in_state, log_det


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

    plant = law.quadratic.plant.stacked(len(law.later))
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
            pushes = each_times(law.quadratic.plant.control_matrix, noise)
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
