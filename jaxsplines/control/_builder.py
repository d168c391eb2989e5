"""The one way from a public function's arguments to a checked problem, and to its solver."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg import invert_definite
from .._status import Status, first_failure
from ._arguments import (
    all_finite,
    as_series,
    as_state,
    at_time,
    in_use,
    invert_covariance,
    matrix_per_step,
    vector_per_step,
    weight_per_step,
)
from ._inputs import Inputs
from ._isolation import isolated
from ._problem import ControlProblem, Datum, Drive, Operators


def solve_with(
    solver: Callable[..., Any], operators: Operators, inputs: Inputs, terminal: bool, *options: Any
) -> Any:
    """`solver(problem, *options)` as a compiled and isolated kernel."""
    return _solve(solver, operators, inputs.converted(), terminal, options)


@eqx.filter_jit
def _solve(
    solver: Callable[..., Any], operators: Operators, inputs: Inputs, terminal: bool, options: tuple
) -> Any:
    def kernel(operators: Operators, inputs: Inputs, options: tuple) -> Any:
        return solver(build_problem(operators, inputs, terminal), *options)

    x0, observations = as_state("x0", inputs.x0), as_series("observations", inputs.observations)
    return isolated(kernel)(operators.prepared(x0, observations[0]), inputs, options)


def build_problem(operators: Operators, inputs: Inputs, terminal: bool) -> ControlProblem:
    """Check the inputs, and give each time its own arrays."""
    x0, observations = as_state("x0", inputs.x0), as_series("observations", inputs.observations)
    steps, size, zero = len(observations) - 1, len(x0), jnp.zeros((), x0.dtype)
    present = in_use(~jnp.isnan(observations), terminal)
    precision, finite, definite = invert_covariance(
        "observation_cov", inputs.observation_cov, present
    )
    data = Datum(jnp.where(present, observations, 0), precision)
    finite &= all_finite(
        data.value, inputs._replace(observations=None, observation_cov=None, lower=None, upper=None)
    )

    forcing = vector_per_step(
        "forcing", zero if inputs.forcing is None else inputs.forcing, steps, size
    )
    drives, weight_definite = _drives(
        forcing, inputs.control_weight, inputs.control_matrix, inputs.model_error_cov
    )
    definite &= weight_definite
    shape = drives.control_weight.shape[:2]
    first_controls = jnp.zeros(shape, x0.dtype)
    for name, given in ("controls", inputs.controls), ("initial_controls", inputs.initial_controls):
        if given is not None:
            first_controls = vector_per_step(name, given, *shape)

    prior = None
    if inputs.background_cov is not None:
        everywhere = jnp.ones((1, size), bool)
        precision, _, sound = invert_covariance("background_cov", inputs.background_cov, everywhere)
        prior = Datum(as_state("background", inputs.background, size), at_time(precision, 0))
        definite &= sound

    bounds, feasible, lower, upper = None, True, inputs.lower, inputs.upper
    if lower is not None or upper is not None:
        lower = vector_per_step("lower", zero - jnp.inf if lower is None else lower, *shape)
        upper = vector_per_step("upper", zero + jnp.inf if upper is None else upper, *shape)
        finite &= ((lower < jnp.inf) & (upper > -jnp.inf)).all()
        bounds, feasible = (lower, upper), (lower <= upper).all()

    status = first_failure(
        (~finite, Status.INVALID_INPUT),
        (~definite, Status.INDEFINITE),
        (jnp.logical_not(feasible), Status.INFEASIBLE),
    )
    return ControlProblem(operators, x0, data, drives, prior, bounds, first_controls, status)


def _drives(
    forcing: Array, weight: Array | None, matrix: Array | None, model_error_cov: Array | None
) -> tuple[Drive, Array]:
    """The drives, and whether their weights are definite. No weight means no controls at all."""
    steps, size = forcing.shape
    if model_error_cov is not None:
        covariance, definite = weight_per_step("model_error_cov", model_error_cov, steps, size)
        return Drive(None, jax.vmap(invert_definite)(covariance), forcing), definite
    if weight is None:
        empty = partial(jnp.zeros, dtype=forcing.dtype)
        return Drive(empty((steps, size, 0)), empty((steps, 0, 0)), forcing), jnp.asarray(True)
    if matrix is not None:
        matrix = matrix_per_step("control_matrix", matrix, steps, size, "p")
    controls = size if matrix is None else matrix.shape[-1]
    weight, definite = weight_per_step("control_weight", weight, steps, controls)
    return Drive(matrix, weight, forcing), definite
