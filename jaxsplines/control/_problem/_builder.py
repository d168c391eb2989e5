"""The one way from a public function's arguments to a checked problem, and to its solver."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics._arrays import real_array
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
    flat_covariance,
    invert_covariance,
    solve_with_root,
    square_root,
    with_fixed_counters,
)
from ._layout import TreeLayout, float_trees, with_counters
from ._mechanics import ControlProblem, Datum, Drive, Prior
from ._operators import Operators, per_time

_COVARIANCES = "observation_cov", "background_cov", "model_error_cov"
_STATES = "observations", "x0", "background", "forcing"


class Inputs(NamedTuple):
    """A problem's arrays by their public names. `None` is one that is omitted, or not offered."""

    observations: Any
    x0: Any
    observation_cov: Any
    transition: Any = None
    observation_matrix: Any = None
    control_weight: Any = None
    control_matrix: Any = None
    forcing: Any = None
    controls: Any = None
    initial_controls: Any = None
    background: Any = None
    background_cov: Any = None
    model_error_cov: Any = None
    lower: Any = None
    upper: Any = None
    model_args: Any = None
    observation_args: Any = None

    def converted(self, *, any_leaves: bool = False) -> "Inputs":
        """The same, as arrays of one floating dtype. The `args` keep their own.

        With `any_leaves`, states may be complex, and `x0` keeps what may be counters.
        """
        values = self._asdict()
        for name, value in values.items():
            if name not in self._field_defaults:
                required(name, value)
            if name in _COVARIANCES and callable(value):
                raise TypeError(
                    f"`{name}` cannot be a bare function; if it applies a square root of the "
                    "covariance, pass `Covariance(factor=function)`"
                )
        args = {
            name: as_args(name, values.pop(name)) for name in ("model_args", "observation_args")
        }
        trees = {name: values.pop(name) for name in (*_STATES, *_COVARIANCES)}
        allowed = (_STATES, ["x0"]) if any_leaves else ()
        return Inputs(**float_trees(self.x0, trees, values, ["observations"], *allowed), **args)


def required(name: str, value: Any) -> Any:
    """`value`, which `Inputs` would take as omitted if it were `None`."""
    if value is None:
        raise TypeError(f"`{name}` must hold real numbers, not None")
    return value


def as_args(name: str, args: Any) -> Any:
    """Extra arguments of a user's function as JAX arrays, so that indices stay integers."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(real_array(name, leaf)), args, is_leaf=lambda v: type(v) is list
    )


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


_pose = eqx.filter_jit(pose)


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
