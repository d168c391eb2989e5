"""The sweep read as a Kalman smoother: posterior covariances, and the likelihood of the data.

Given the observations, the states form a Markov chain whose transition is the closed loop and whose
noise is what the Riccati matrices leave uncertain in the controls. Integrating those controls out,
last to first, gives the likelihood one determinant for each step.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics._linalg import invert_definite, symmetrise
from .._problem import ControlProblem, InverseCovariance
from ._riccati import ControlLaw, Plant, as_matrix, control_hessian
from ._spread import Spread, condition, in_state, log_det


class Uncertainty(NamedTuple):
    covariances: Array | None = None
    log_likelihood: Array | None = None


def uncertainty_of(problem: ControlProblem, law: ControlLaw, cost: Array) -> Uncertainty:
    """From the law of the problem, or of its linearisation, and the least cost."""

    def step(covariance: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        covariance = symmetrise(covariance)
        return in_state(stage[0], covariance) + stage[1], covariance

    plant = law.quadratic.plant.stacked(len(law.later))
    noise, log_dets = jax.vmap(_left_in_controls)(plant, law.later)
    first = jnp.zeros_like(noise[0]) if law.start is None else law.start.covariance
    last, covariances = jax.lax.scan(step, first, (law.gains.closed_loop, noise))

    precision = problem.data.precision
    volume = log_dets.sum() + jax.vmap(InverseCovariance.log_det)(precision).sum()
    volume += math.log(2 * math.pi) * precision.present.sum(dtype=cost.dtype)
    volume += 0 if law.start is None else law.start.log_det
    return Uncertainty(jnp.concatenate([covariances, symmetrise(last)[None]]), -cost - volume / 2)


def _left_in_controls(plant: Plant, riccati: Array) -> tuple[Array, Array]:
    """The covariance of `B u` given the state and the data, and `log det(I + C^-1 B' P B)`."""
    if isinstance(plant.price, Spread):
        left = condition(plant.price, plant.control_matrix, riccati)
        return in_state(plant.control_matrix, left.covariance), left.log_det
    hessian = control_hessian(plant, riccati)
    noise = in_state(plant.control_matrix, invert_definite(hessian))
    return noise, log_det(hessian) - log_det(as_matrix(plant.price))
