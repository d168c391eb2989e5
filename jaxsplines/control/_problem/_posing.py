"""A problem's states and observations made flat, with their shapes checked."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._arguments import matrix_per_step, vector_per_step
from ._covariance import Covariance, flat_covariance, with_fixed_counters
from ._inputs import Inputs
from ._layout import TreeLayout
from ._leaves import with_counters
from ._operators import Operators, per_time


class Posed(NamedTuple):
    """Functions and inputs that are flat and close over nothing, and the layout of a state."""

    operators: Operators
    inputs: Inputs
    layout: TreeLayout


def pose(operators: Operators | None, inputs: Inputs) -> Posed:
    """Check the shapes of converted inputs, and flatten every state and observation."""
    observed = TreeLayout.of("observations", inputs.observations, skip=1)
    first = jax.tree.leaves(inputs.observations)[0]
    if not first.shape or not len(first):
        raise ValueError(f"`observations` needs a row for each time 0 to N, not {first.shape}")
    steps, dtype = len(first) - 1, jnp.finfo(first.dtype).dtype
    model_args = per_time("model_args", inputs.model_args, steps)
    controlled = operators is not None and operators.controlled
    control = jnp.zeros(count_controls(inputs, 0), dtype) if controlled else None

    state = inputs.x0
    if operators is not None:
        rest = [argument for argument in (control, model_args) if argument is not None]
        state = with_counters(state, lambda state, step=operators.model: step(state, *rest), dtype)
    states = TreeLayout.of("x0", state)
    x0, variables = states.flatten("x0", state), states.variables
    if _observes_the_state(operators, inputs):
        _require_like_state(operators is None, observed, variables)
        observed = variables
        if operators is not None and states != variables:
            operators = replace(operators, observation_operator=lambda state: state)

    controls = variables
    if controlled or inputs.control_matrix is not None:
        count = count_controls(inputs, variables.size)
        controls = TreeLayout.of("control_matrix", jnp.zeros(count))
    if operators is None:
        operators = Operators()
    else:
        observation_args = per_time("observation_args", inputs.observation_args, steps + 1)
        operators = operators.prepared(states, observed, x0, control, model_args, observation_args)

    def covariance(name: str, given: Any, layout: TreeLayout, times: int) -> Any:
        return None if given is None else flat_covariance(name, given, layout, times, dtype)

    background, forcing = inputs.background, inputs.forcing
    flat = inputs._replace(
        observations=observed.flatten("observations", inputs.observations, (steps + 1,)),
        x0=x0,
        background=None if background is None else variables.flatten("background", background),
        forcing=None if forcing is None else variables.spread("forcing", forcing, steps),
        observation_cov=covariance("observation_cov", inputs.observation_cov, observed, steps + 1),
        background_cov=covariance("background_cov", inputs.background_cov, variables, 1),
        model_error_cov=covariance("model_error_cov", inputs.model_error_cov, controls, steps),
    )
    if states != variables:
        flat = _sparing_counters(flat, states, controlled)
    return Posed(operators, flat, states)


def _sparing_counters(flat: Inputs, states: TreeLayout, controlled: bool) -> Inputs:
    """Inputs for the variables, extended so that only the model moves the counters."""
    size, steps, dtype = states.variables.size, len(flat.observations) - 1, flat.x0.dtype
    background, forcing, matrix = flat.background, flat.forcing, flat.control_matrix
    flat = flat._replace(
        background=None if background is None else flat.x0.at[:size].set(background),
        forcing=None if forcing is None else states.padded(forcing),
        background_cov=with_fixed_counters(flat.background_cov, states),
    )
    if matrix is None and flat.control_weight is None:
        # A large model has no room for a matrix, so here the counters get controls that stay zero.
        first = flat.initial_controls
        if first is not None:
            first = states.padded(vector_per_step("initial_controls", first, steps, size))
        errors = with_fixed_counters(flat.model_error_cov, states)
        return flat._replace(model_error_cov=errors, initial_controls=first)
    if controlled:
        return flat
    matrix = jnp.ones((), dtype) if matrix is None else matrix
    matrix = matrix_per_step("control_matrix", matrix, steps, size, "p")
    return flat._replace(control_matrix=states.padded(matrix, axis=-2))


def _observes_the_state(operators: Operators | None, inputs: Inputs) -> bool:
    """Whether there is neither an operator nor a matrix."""
    if inputs.observation_matrix is not None:
        return False
    if operators is not None and operators.observation_operator is not None:
        return False
    if inputs.observation_args is not None:
        raise ValueError("`observation_args` need an `observation_operator`")
    return True


def _require_like_state(linear: bool, observed: TreeLayout, variables: TreeLayout) -> None:
    if not variables.carries:
        return  # Flattening judges the other leaves; those of the counters may hold anything.
    remedy = "give an `observation_operator`"
    if linear:
        remedy = f"give an `observation_matrix` of shape ({observed.size}, {variables.size})"
    if observed.size != variables.size:
        raise ValueError(
            f"`observations` has {observed.size} components and the state has {variables.size}; "
            + remedy
        )
    if observed != variables:
        raise ValueError(f"each time's `observations` must be shaped as `x0`, or else {remedy}")


def count_controls(inputs: Inputs, size: int) -> int:
    if inputs.control_matrix is not None:
        return inputs.control_matrix.shape[-1] if inputs.control_matrix.ndim else size
    covariance = inputs.model_error_cov
    if isinstance(covariance, Covariance):
        factor = covariance.factor
        covariance = factor.mT if getattr(factor, "ndim", 0) > 1 else covariance.diagonal
    given = inputs.control_weight, covariance, inputs.initial_controls, inputs.lower, inputs.upper
    for array in given:
        if getattr(array, "ndim", 0):
            return array.shape[-1]
    raise ValueError("give `control_weight` an entry for each control, to say how many there are")
