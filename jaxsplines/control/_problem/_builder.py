"""The one way from a public function's arguments to a checked problem, and to its solver."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics._batch_last import batch_last
from ..._numerics._compiling import quick_jit
from ..._numerics._implicit import frozen
from ..._numerics._linalg import fixed_noise
from ..._status import Status, first_failure
from .._arguments import all_finite, in_use, matrix_per_step, vector_per_step, weight_per_step
from .._isolation import isolated
from ._covariance import (
    Covariance,
    Root,
    invert_covariance,
    solve_with_root,
    square_root,
)
from ._inputs import Inputs
from ._layout import TreeLayout
from ._mechanics import ControlProblem, Datum, Drive, Prior
from ._operators import Operators
from ._posing import Posed, count_controls, pose


def solve_with(
    solver: Callable[..., Any],
    operators: Operators | None,
    inputs: Inputs,
    terminal: bool,
    *options: Any,
    search: Callable[..., Any] | None = None,
) -> Any:
    """`solver(problem, *options)` as a compiled and isolated kernel. No operators means linear.

    A `search(problem, *options)` runs first, with no derivative, and its result is the solver's
    last argument. It is compiled apart, so a call and its gradient trace and compile it once.
    """
    inputs = inputs.converted(any_leaves=operators is not None)
    if search is None:
        return _sweep(solver, operators, inputs, terminal, options)
    posed = _pose(operators, inputs)
    found = _search(search, *frozen((posed, options)), terminal)
    # A minimiser's work is in long vectors, which are better left with their batch first.
    return _finish(solver, posed, terminal, (*options, found))


@eqx.filter_jit
def _pose(operators: Operators | None, inputs: Inputs) -> Posed:
    return pose(operators, inputs)


@quick_jit
def _search(search: Callable[..., Any], posed: Posed, options: tuple, terminal: bool) -> Any:
    return search(build_problem(*posed, terminal), *options)


@quick_jit
def _finish(solver: Callable[..., Any], posed: Posed, terminal: bool, options: tuple) -> Any:
    return _kernel(solver, terminal)(posed, options)


@quick_jit
def _sweep(
    solver: Callable[..., Any],
    operators: Operators | None,
    inputs: Inputs,
    terminal: bool,
    options: tuple,
) -> Any:
    posed = pose(operators, inputs)
    size = max(len(posed.inputs.x0), posed.inputs.observations.shape[1])
    return batch_last(_kernel(solver, terminal), size)(posed, options)


def _kernel(solver: Callable[..., Any], terminal: bool) -> Callable[[Posed, tuple], Any]:
    return isolated(
        lambda posed, options: solver(build_problem(*posed, terminal=terminal), *options)
    )


def build_problem(
    operators: Operators, inputs: Inputs, layout: TreeLayout, terminal: bool
) -> ControlProblem:
    """Check the values of posed inputs, and give each time its own arrays."""
    x0, steps = inputs.x0, len(inputs.observations) - 1
    data, observation_root, finite, definite = _data(inputs, terminal)
    finite &= all_finite(x0, data.value, inputs.background, inputs.forcing)
    finite &= all_finite(inputs.transition, inputs.observation_matrix, inputs.control_matrix)
    finite &= all_finite(inputs.control_weight, inputs.controls, inputs.initial_controls)

    drives, count, weight_definite = _drives(inputs, operators.controlled)
    definite &= weight_definite
    first_controls = jnp.zeros((steps, count), x0.dtype)
    for name, given in ("controls", inputs.controls), ("initial_controls", inputs.initial_controls):
        if given is not None:
            first_controls = vector_per_step(name, given, steps, count)

    prior = model_error = None
    if inputs.background_cov is not None:
        root, valid, sound = square_root(
            inputs.background_cov, len(x0), x0.dtype, may_be_diffuse=True
        )
        prior = Prior(x0 if inputs.background is None else inputs.background, root)
        finite, definite = finite & valid, definite & sound
    if inputs.model_error_cov is not None:
        model_error, valid, sound = square_root(inputs.model_error_cov, count, x0.dtype)
        finite, definite = finite & valid, definite & sound

    bounds, feasible, lower, upper = None, True, inputs.lower, inputs.upper
    if lower is not None or upper is not None:
        infinity = jnp.asarray(jnp.inf, x0.dtype)
        lower = vector_per_step("lower", -infinity if lower is None else lower, steps, count)
        upper = vector_per_step("upper", infinity if upper is None else upper, steps, count)
        finite &= ((lower < jnp.inf) & (upper > -jnp.inf)).all()
        bounds, feasible = (lower, upper), (lower <= upper).all()

    status = first_failure(
        (~finite, Status.INVALID_INPUT),
        (~definite, Status.INDEFINITE),
        (jnp.logical_not(feasible), Status.INFEASIBLE),
    )
    return ControlProblem(
        operators=operators,
        x0=x0,
        data=data,
        drives=drives,
        background=prior,
        model_error=model_error,
        observation_root=observation_root,
        bounds=bounds,
        first_controls=first_controls,
        layout=layout,
        status=status,
        steady_transition=inputs.transition if getattr(inputs.transition, "ndim", 0) == 2 else None,
    )


def _data(inputs: Inputs, terminal: bool) -> tuple[Datum, Root | None, Array, Array]:
    """The data, any function for their errors, and whether `R` is valid and definite."""
    observations, given, args = inputs.observations, inputs.observation_cov, inputs.observation_args
    present = in_use(~jnp.isnan(observations), terminal)
    if inputs.observation_matrix is not None:
        shape = len(present), present.shape[1], len(inputs.x0)
        args = matrix_per_step("observation_matrix", inputs.observation_matrix, *shape)
    if not (isinstance(given, Covariance) and callable(given.factor)):
        root, (inverse, finite, definite) = None, invert_covariance(given, present)
    else:
        root, finite, _ = square_root(given, present.shape[1], observations.dtype)
        variances = frozen(root).variances()
        inverse, _, definite = invert_covariance(Covariance(diagonal=variances), present)
        probe = jnp.sqrt(variances) * fixed_noise(present.shape, root.dtype)
        definite &= all_finite(solve_with_root(frozen(root), inverse, probe))
        definite &= (present.sum(axis=1) <= root.rank).all()
    return Datum(jnp.where(present, observations, 0), inverse, args), root, finite, definite


def _drives(inputs: Inputs, controlled: bool) -> tuple[Drive, int, Array]:
    """The drives, the number of controls, and whether their weights are definite."""
    steps, size, dtype = len(inputs.observations) - 1, len(inputs.x0), inputs.x0.dtype
    forcing = jnp.zeros((), dtype) if inputs.forcing is None else inputs.forcing
    forcing, args = vector_per_step("forcing", forcing, steps, size), inputs.model_args
    if inputs.transition is not None:
        args = matrix_per_step("transition", inputs.transition, steps, size, size)
    matrix, weight, definite = inputs.control_matrix, inputs.control_weight, jnp.asarray(True)
    if weight is None and inputs.model_error_cov is None:
        empty = jnp.zeros((steps, size, 0), dtype)
        return Drive(empty, empty[:, 0], forcing, args), 0, definite
    count = count_controls(inputs, size) if controlled or matrix is not None else size
    if matrix is not None:
        matrix = matrix_per_step("control_matrix", matrix, steps, size, "p")
    if weight is not None:
        weight, definite = weight_per_step("control_weight", weight, steps, count)
    return Drive(matrix, weight, forcing, args), count, definite
