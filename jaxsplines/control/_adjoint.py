"""Pontryagin's minimum principle for any model: the Hamiltonian, the costates and the gradients."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._numerics._arrays import Checked, Given
from .._status import Status, first_failure
from ._arguments import all_finite, as_state, at_time
from ._problem._builder import Inputs, build_problem, pose, solve_with
from ._problem._covariance import Covariance
from ._problem._layout import float_trees
from ._problem._mechanics import ControlProblem
from ._problem._operators import Adjoint, Map, Operators


class AdjointRun(eqx.Module):
    """One run forwards and one backwards. Every value is NaN on failure.

    **Attributes:**

    - `states`, `costates`: at times 0 to N, each shaped as `x0`.
    - `cost`: the cost of these controls from this initial state.
    - `x0_gradient`: its gradient in the initial state, as 4D-Var uses it.
    - `control_gradient`: its gradient in the controls, `C u[k] + B' costates[k + 1]`, which is zero
      on an optimal path.
    - `status`: a `Status` code.
    """

    states: Any
    costates: Any
    cost: Float[Array, ""]
    x0_gradient: Any
    control_gradient: Float[Array, "N p"]
    status: Int[Array, ""]


def adjoint_run(
    model: Map | Checked,
    observations: Float[ArrayLike, "times m"] | Given,
    x0: Float[ArrayLike, " n"] | Given,
    controls: Float[ArrayLike, "N p"] | Given | None = None,
    *,
    observation_cov: Float[ArrayLike, "..."] | Covariance | Given,
    control_weight: Float[ArrayLike, "..."] | Given | None = None,
    control_matrix: Float[ArrayLike, "... n p"] | Given | None = None,
    observation_operator: Map | Checked | None = None,
    forcing: Float[ArrayLike, "... n"] | Given | None = None,
    terminal: bool = True,
    model_adjoint: Adjoint | Checked | None = None,
    observation_adjoint: Adjoint | Checked | None = None,
    model_args: Any = None,
    observation_args: Any = None,
) -> AdjointRun:
    """The cost of a run and its gradients, by the costate recursion.

    The model is `x[k+1] = model(x[k]) + eta[k] + B u[k]`, and the cost is that of `track` with
    `e[k] = z[k] - h(x[k])`. The costates obey `lam[k] = DM' lam[k+1] - Dh' R^-1 e[k]`.

    **Arguments:**

    - `model`: one step, from state to state.
    - `observations`: with a leading axis for the times 0 to N; NaN or masked where missing.
    - `x0`: the initial state: a vector, a field of any shape, or a pytree of them.
    - `controls`: `u[0..N-1]`; zero if omitted.
    - `control_weight`: `C`. Without it the model is unforced, and `control_gradient` is empty.
    - `observation_operator`: `h`, from a state to an observation; the identity if omitted.
    - `model_adjoint`, `observation_adjoint`: your own `(x, v) -> Jacobian(x)' v` for `model` and
      for `h`. If omitted, autodiff supplies that one product.
    - `model_args`, `observation_args`: pytrees with a leading axis of N and of N + 1, such as the
      times. At time `k`, `model` or `h`, and its adjoint, take row `k` as a last argument.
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
        model_args=model_args,
        observation_args=observation_args,
    )
    operators = Operators(model, observation_operator, model_adjoint, observation_adjoint)
    return solve_with(_run_both_ways, operators, inputs, terminal)


def _run_both_ways(problem: ControlProblem) -> AdjointRun:
    """The four steps of the paper's section 2c."""
    controls, restore = problem.first_controls, problem.layout.restore
    states = problem.run(problem.x0, controls)
    costates = problem.costates(states, problem.weigh(problem.errors(states)))
    cost = problem.cost(states, controls)
    status = first_failure(
        (problem.status != Status.OK, problem.status),
        (~all_finite(cost, states, costates), Status.DIVERGED),
    )
    gradient = jax.vmap(problem.stationarity)(problem.drives, controls, costates[1:])
    return AdjointRun(
        restore(states), restore(costates), cost, restore(costates[0]), gradient, status
    )


def hamiltonian(
    model: Map | Checked,
    observation: Float[ArrayLike, " m"] | Given,
    state: Float[ArrayLike, " n"] | Given,
    control: Float[ArrayLike, " p"] | Given,
    next_costate: Float[ArrayLike, " n"] | Given,
    *,
    observation_cov: Float[ArrayLike, "..."] | Covariance | Given,
    control_weight: Float[ArrayLike, "..."] | Given,
    control_matrix: Float[ArrayLike, "n p"] | Given | None = None,
    observation_operator: Map | Checked | None = None,
    forcing: Float[ArrayLike, " n"] | Given | None = None,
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
    trees = {
        "observation": observation,
        "state": state,
        "next_costate": next_costate,
        "observation_cov": observation_cov,
        "forcing": forcing,
    }
    arrays = {
        "control": control,
        "control_weight": control_weight,
        "control_matrix": control_matrix,
    }
    floats = float_trees(state, trees, arrays, missing=["observation"])
    rest = floats.pop("control"), floats.pop("next_costate")
    inputs = Inputs(floats.pop("observation"), floats.pop("state"), **floats)
    return _hamiltonian(Operators(model, observation_operator), inputs, *rest)


@eqx.filter_jit
def _hamiltonian(operators: Operators, inputs: Inputs, control: Array, next_costate: Any) -> Array:
    twice = jax.tree.map(lambda leaf: jnp.stack([leaf] * 2), inputs.observations)
    problem = build_problem(*pose(operators, inputs._replace(observations=twice)), False)
    problem = problem.with_dense_observation_weights()
    datum, drive = at_time((problem.data, problem.drives), 0)
    control = as_state("control", control, len(drive.control_weight))
    next_costate = problem.layout.flatten("next_costate", next_costate)
    value = problem.hamiltonian(datum, drive, problem.x0, control, next_costate)
    return jnp.where(problem.status == Status.OK, value, jnp.nan)
