"""Pontryagin's minimum principle for any model: the Hamiltonian, the costates and the gradients."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._status import Status, first_failure
from ._arguments import all_finite, as_state, at_time, named_floats
from ._builder import build_problem, solve_with
from ._inputs import Inputs
from ._problem import Adjoint, ControlProblem, Map, Operators


class AdjointRun(eqx.Module):
    """One run forwards and one backwards. Every value is NaN on failure.

    **Attributes:**

    - `states`, `costates`: at times 0 to N.
    - `cost`: the cost of these controls from this initial state.
    - `x0_gradient`: its gradient in the initial state, as 4D-Var uses it.
    - `control_gradient`: its gradient in the controls, `C u[k] + B' costates[k + 1]`, which is zero
      on an optimal path.
    - `status`: a `Status` code.
    """

    states: Float[Array, "N+1 n"]
    costates: Float[Array, "N+1 n"]
    cost: Float[Array, ""]
    x0_gradient: Float[Array, " n"]
    control_gradient: Float[Array, "N p"]
    status: Int[Array, ""]


def adjoint_run(
    model: Map,
    observations: Float[ArrayLike, "N+1 m"],
    x0: Float[ArrayLike, " n"],
    controls: Float[ArrayLike, "N p"] | None = None,
    *,
    observation_cov: Float[ArrayLike, "..."],
    control_weight: Float[ArrayLike, "..."] | None = None,
    control_matrix: Float[ArrayLike, "... n p"] | None = None,
    observation_operator: Map | None = None,
    forcing: Float[ArrayLike, "... n"] | None = None,
    terminal: bool = True,
    model_adjoint: Adjoint | None = None,
    observation_adjoint: Adjoint | None = None,
) -> AdjointRun:
    """The cost of a run and its gradients, by the costate recursion.

    The model is `x[k+1] = model(x[k]) + eta[k] + B u[k]`, and the cost is that of `track` with
    `e[k] = z[k] - h(x[k])`. The costates obey `lam[k] = DM' lam[k+1] - Dh' R^-1 e[k]`.

    **Arguments:**

    - `model`: one step, from state to state.
    - `controls`: `u[0..N-1]`; zero if omitted.
    - `control_weight`: `C`. Without it the model is unforced, and `control_gradient` is empty.
    - `observation_operator`: `h`, from a state to an observation; the identity if omitted.
    - `model_adjoint`, `observation_adjoint`: your own `(x, v) -> Jacobian(x)' v` for `model` and
      for `h`. If omitted, autodiff supplies that one product.
    - The rest are as for `track`.

    **Returns:**

    An `AdjointRun`.
    """
    if control_weight is None and (controls is not None or control_matrix is not None):
        raise ValueError("`controls` and `control_matrix` need a `control_weight`")
    inputs = Inputs(
        observations=observations,
        x0=x0,
        controls=controls,
        observation_cov=observation_cov,
        control_weight=control_weight,
        control_matrix=control_matrix,
        forcing=forcing,
    )
    operators = Operators(model, observation_operator, model_adjoint, observation_adjoint)
    return solve_with(_run_first_controls, operators, inputs, terminal)


def _run_first_controls(problem: ControlProblem) -> AdjointRun:
    return run_both_ways(problem, problem.x0, problem.first_controls)


def run_both_ways(problem: ControlProblem, x0: Array, controls: Array) -> AdjointRun:
    """The four steps of the paper's section 2c."""
    states = problem.run(x0, controls)
    costates = problem.costates(states)
    cost = problem.cost(states, controls)
    status = first_failure(
        (problem.status != Status.OK, problem.status),
        (~all_finite(cost, states, costates), Status.DIVERGED),
    )
    gradients = problem.gradients(states, controls, costates)
    return AdjointRun(states, costates, cost, *gradients, status)


def hamiltonian(
    model: Map,
    observation: Float[ArrayLike, " m"],
    state: Float[ArrayLike, " n"],
    control: Float[ArrayLike, " p"],
    next_costate: Float[ArrayLike, " n"],
    *,
    observation_cov: Float[ArrayLike, "..."],
    control_weight: Float[ArrayLike, "..."],
    control_matrix: Float[ArrayLike, "n p"] | None = None,
    observation_operator: Map | None = None,
    forcing: Float[ArrayLike, " n"] | None = None,
) -> Float[Array, ""]:
    """The Hamiltonian of one step, which the optimal control minimises.

    It is `e' R^-1 e / 2 + u' C u / 2 + next_costate' (model(x) + eta + B u)`. Its gradients in
    `next_costate`, `state` and `control` are the next state, the costate and `control_gradient`.

    **Arguments:**

    - `observation`, `state`, `control`: `z[k]`, `x[k]` and `u[k]`.
    - `next_costate`: `lam[k+1]`.
    - The rest are as for `adjoint_run`, for one step.

    **Returns:**

    A number; NaN where `adjoint_run` would refuse the inputs.
    """
    inputs = Inputs(
        observation,
        state,
        observation_cov,
        control_weight=control_weight,
        control_matrix=control_matrix,
        forcing=forcing,
    )
    # The costate and the control share in choosing the dtype.
    *arrays, control, next_costate = named_floats(
        **inputs._asdict(), control=control, next_costate=next_costate
    ).values()
    return _hamiltonian(
        Operators(model, observation_operator), Inputs(*arrays), control, next_costate
    )


@eqx.filter_jit
def _hamiltonian(
    operators: Operators, inputs: Inputs, control: Array, next_costate: Array
) -> Array:
    observation = as_state("observation", inputs.observations, "m")
    state = as_state("state", inputs.x0)
    inputs = inputs._replace(observations=jnp.stack([observation] * 2))
    problem = build_problem(operators.prepared(state, observation), inputs, False)
    datum, drive = at_time((problem.data, problem.drives), 0)
    control = as_state("control", control, len(drive.control_weight))
    next_costate = as_state("next_costate", next_costate, len(state))
    value = problem.hamiltonian(datum, drive, state, control, next_costate)
    return jnp.where(problem.status == Status.OK, value, jnp.nan)
