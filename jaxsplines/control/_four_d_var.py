"""4D-Var, the minimum principle with a free initial state: section 2c of the paper."""

import equinox as eqx
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, Int

from .._status import Status, first_failure
from ._adjoint import run_both_ways
from ._arguments import InverseCovariance
from ._builder import solve_with
from ._implicit import with_derivatives
from ._inputs import Inputs
from ._isolation import frozen
from ._minimise import minimise
from ._problem import Adjoint, ControlProblem, Datum, Map, Operators
from ._riccati import Path


class Analysis(eqx.Module):
    """The result of `four_d_var`. `NOT_CONVERGED` leaves the last iterate; other failures, NaN.

    **Attributes:**

    - `states`: the run from the best initial state, which is `states[0]`.
    - `increments`: the model error at each step; zero unless the constraint is weak.
    - `cost`: the minimum.
    - `status`: a `Status` code.
    - `steps`: the optimiser's steps.
    """

    states: Float[Array, "N+1 n"]
    increments: Float[Array, "N n"]
    cost: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]


def four_d_var(
    model: Map,
    observations: Float[ArrayLike, "N+1 m"],
    x0: Float[ArrayLike, " n"],
    *,
    observation_cov: Float[ArrayLike, "..."],
    background: Float[ArrayLike, " n"] | None = None,
    background_cov: Float[ArrayLike, "..."] | None = None,
    model_error_cov: Float[ArrayLike, "..."] | None = None,
    observation_operator: Map | None = None,
    forcing: Float[ArrayLike, "... n"] | None = None,
    terminal: bool = True,
    model_adjoint: Adjoint | None = None,
    observation_adjoint: Adjoint | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 1000,
    tolerance: float | None = None,
) -> Analysis:
    """Find the initial state whose run best fits the observations, with Optax.

    The gradient comes from the costate recursion of `adjoint_run`. Derivatives of the result are
    implicit; they alone need JAX to differentiate `model` when you give its adjoint.

    **Arguments:**

    - `x0`: the first guess.
    - `background`, `background_cov`: a prior state and its covariance (a number, a diagonal or a
      matrix). Give both or neither.
    - `model_error_cov`: makes the constraint weak, with errors of this covariance added each step.
    - `optimizer`: any Optax optimiser; L-BFGS if omitted.
    - `max_steps`: the most steps to take.
    - `tolerance`: stop when `|gradient| max(|unknowns|, 1) <= tolerance max(cost, 1)`, or the
      gradient is down to rounding error. The default is the root of the machine epsilon.
    - The rest are as for `adjoint_run`.

    **Returns:**

    An `Analysis`, at a local minimum.
    """
    if (background is None) != (background_cov is None):
        raise ValueError("give both `background` and `background_cov`, or neither")
    inputs = Inputs(
        observations=observations,
        x0=x0,
        observation_cov=observation_cov,
        background=background,
        background_cov=background_cov,
        model_error_cov=model_error_cov,
        forcing=forcing,
    )
    operators = Operators(model, observation_operator, model_adjoint, observation_adjoint)
    return solve_with(_analyse, operators, inputs, terminal, optimizer, max_steps, tolerance)


def _analyse(
    problem: ControlProblem,
    optimizer: optax.GradientTransformation | None,
    max_steps: int,
    tolerance: float | None,
) -> Analysis:
    if problem.background is None:
        # A background of no weight still marks the initial state as free.
        nothing = jnp.zeros_like(problem.x0)
        vague = Datum(nothing, InverseCovariance(nothing != 0, nothing))
        problem = eqx.tree_at(lambda p: p.background, problem, vague, is_leaf=lambda x: x is None)
    fixed = frozen(problem)

    def value_and_gradient(unknowns: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        run = run_both_ways(fixed, *unknowns)
        cost = jnp.where(run.status == Status.OK, run.cost, jnp.nan)
        return cost, (run.x0_gradient, run.control_gradient)

    guess = fixed.x0, fixed.first_controls
    (x0, errors), steps, status = minimise(
        value_and_gradient, guess, optimizer, max_steps, tolerance
    )
    run = run_both_ways(fixed, x0, errors)
    path = with_derivatives(problem, Path(run.states, errors, run.costates), None)
    increments = path.controls if errors.size else jnp.zeros_like(path.states[1:])
    status = first_failure((run.status != Status.OK, run.status), (status != Status.OK, status))
    return Analysis(
        path.states, increments, problem.cost(path.states, path.controls), status, steps
    )
