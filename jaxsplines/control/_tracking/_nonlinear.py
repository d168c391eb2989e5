"""Optimal tracking with any smooth model: section 2 of Lakshmivarahan, Lewis and Phan (2013)."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..._numerics._arrays import Checked, Given, as_floats, as_integer, require_shape
from ..._numerics._implicit import frozen, implicit, jvp_of
from ..._numerics._linalg import fixed_noise, matvec
from ..._status import Status, first_failure
from .._arguments import all_finite, at_time
from .._box import at_bounds
from .._problem._builder import Inputs, solve_with
from .._problem._covariance import Covariance
from .._problem._mechanics import ControlProblem
from .._problem._operators import Map, Operators
from ._kalman import Uncertainty, uncertainty_of
from ._linear import require_one_price
from ._quadratic import (
    control_price,
    curvature,
    linear_plant,
    minimum_cost,
    only_free,
    start_mean,
    start_spread,
    state_weight,
)
from ._results import NonlinearTracking
from ._search import search
from ._spread import Spread
from ._sweep import ControlLaw, Path, each_times, path_change, riccati_sweep

# An error is too large beyond the sum of these shares: of the deviation that a time's observations
# give the variable, of its range along the path, and of its own rounding error.
_OF_DEVIATION, _OF_RANGE, _OF_ROUNDING = 0.02, 3e-4, 10


def track_nonlinear(
    model: Map | Checked,
    observations: Float[ArrayLike, "times m"] | PyTree,
    x0: Float[ArrayLike, " n"] | PyTree,
    *,
    observation_cov: Float[ArrayLike, "..."] | Covariance | Given,
    control_weight: Float[ArrayLike, "..."] | Given | None = None,
    control_matrix: Float[ArrayLike, "... n p"] | Given | None = None,
    observation_operator: Map | Checked | None = None,
    forcing: Float[ArrayLike, "... n"] | PyTree = None,
    terminal: bool = True,
    lower: Float[ArrayLike, "... p"] | Given | None = None,
    upper: Float[ArrayLike, "... p"] | Given | None = None,
    initial_controls: Float[ArrayLike, "steps p"] | Given | None = None,
    max_steps: int | Checked = 200,
    tolerance: float | Checked | None = None,
    model_error_cov: Float[ArrayLike, "..."] | Covariance | Given | None = None,
    background: Float[ArrayLike, " n"] | PyTree = None,
    background_cov: Float[ArrayLike, "..."] | Covariance | Given | None = None,
    model_args: PyTree = None,
    observation_args: PyTree = None,
    controlled: bool = False,
    uncertainty: bool = False,
) -> NonlinearTracking:
    """Force a nonlinear model towards observations as gently as possible.

    The cost is that of `track`; the result is a local minimum of it. Derivatives are implicit, and
    reach the arrays inside `model` and `observation_operator` and those they close over.

    **Arguments:**

    - `model`: one step, from state to state; twice differentiable by JAX, in both modes.
    - `x0`: the initial state, or with `background_cov` the first guess of it. It may hold complex
      leaves, counters and flags, as in `four_d_var`.
    - `observation_operator`: from a state to an observation; the identity if omitted.
    - `lower`, `upper`: bounds on the controls: a number, `(p,)` or `(N, p)`, possibly infinite.
      They need a `control_weight`.
    - `initial_controls`: the first guess, moved inside the bounds. If omitted, the search starts
      from zero with cheap controls and raises their weight to `C`, which avoids most poor minima.
    - `max_steps`: the most sweeps to take.
    - `tolerance`: also stop once Newton's step promises less than this share of the cost. By
      default the search goes on until the cost is level in every unknown.
    - `background`: the prior mean that goes with `background_cov`; `x0` if omitted.
    - `model_args`, `observation_args`: pytrees of arrays with a leading axis of `N` and `N + 1`.
      Each time's slice is the last argument of `model` and of `observation_operator`.
    - `controlled`: call `model(x, u)`, instead of adding `B u` to `model(x)`. The `control_weight`
      then has an entry for each control.
    - `uncertainty`: also return the covariances and log-likelihood of the problem linearised about
      the path. Bounds rule this out.
    - The rest are as for `track`.

    **Returns:**

    A `NonlinearTracking`. Besides the statuses of `track`, `INFEASIBLE` means crossed bounds,
    `INDEFINITE` may mean that the iteration stopped on a saddle or a maximum, and `DIVERGED` that
    the first guess overflowed; the last two call for another first guess. `NOT_CONVERGED` before
    `max_steps` means that the states are too large for this precision to hold the path.
    """
    require_one_price(control_weight, model_error_cov)
    bounded = lower is not None or upper is not None
    if background is not None and background_cov is None:
        raise ValueError("`background` needs a `background_cov`")
    if model_error_cov is not None and (bounded or controlled):
        raise ValueError(
            "`lower`, `upper` and `controlled=True` need a `control_weight`, not `model_error_cov`"
        )
    if controlled and control_matrix is not None:
        raise ValueError(
            "with `controlled=True` the model applies the controls: omit `control_matrix`"
        )
    if uncertainty and bounded:
        raise ValueError("`uncertainty` needs Gaussian controls: omit `lower` and `upper`")
    inputs = Inputs(
        observations,
        x0,
        observation_cov,
        control_weight=control_weight,
        control_matrix=control_matrix,
        forcing=forcing,
        initial_controls=initial_controls,
        background=background,
        background_cov=background_cov,
        model_error_cov=model_error_cov,
        lower=lower,
        upper=upper,
        model_args=model_args,
        observation_args=observation_args,
    )
    (share,) = as_floats(tolerance=0.0 if tolerance is None else tolerance)
    require_shape("tolerance", share, ())
    if not isinstance(max_steps, jax.Array):
        max_steps = as_integer("max_steps", max_steps, least=0)
    operators = Operators(model, observation_operator, controlled=controlled)
    cold = initial_controls is None
    return solve_with(_track, operators, inputs, terminal, cold, max_steps, share, uncertainty)


def _track(
    problem: ControlProblem, cold: bool, max_steps: int | Array, tolerance: Array, uncertainty: bool
) -> NonlinearTracking:
    problem.operators.require_second_derivatives("`track_nonlinear`")
    problem = problem.with_dense_weights()
    found = search(frozen(problem), cold, max_steps, frozen(tolerance).astype(problem.x0.dtype))
    path = implicit(found.path, (problem, found.sides), _change_of_path)
    # Only the uncertainty needs the law's derivatives.
    about = (problem, path) if uncertainty else (frozen(problem), found.path)
    law = _law_about(*about, found.sides, newton=False)
    status = first_failure(
        (found.status != Status.OK, found.status),
        (~law.gains.are_determined(), Status.NOT_CONVERGED),
        (law.determined & is_blurred(found.path, frozen(law)), Status.NOT_CONVERGED),
    )
    # The formula has the derivatives, but it holds only at a minimum.
    cost = minimum_cost(problem, path)
    cost = found.cost + jnp.where(status == Status.OK, cost - frozen(cost), 0)

    spread = Uncertainty()
    if uncertainty:
        spread = uncertainty_of(problem, law, cost)
        status = first_failure(
            (status != Status.OK, status),
            (~law.determined, Status.SINGULAR),
            (~all_finite(spread), Status.DIVERGED),
        )
        spread = jax.tree.map(lambda leaf: jnp.where(status == Status.OK, leaf, jnp.nan), spread)
    restore, count = problem.layout.restore, None
    if problem.drives.control_matrix is None and not problem.operators.controlled:
        count = problem.layout.variables.size
    return NonlinearTracking(
        states=restore(path.states),
        controls=path.controls[:, :count],
        increments=restore(_increments(problem, path)),
        costates=restore(path.costates),
        cost=cost,
        status=status,
        steps=found.steps,
        **spread._asdict(),
    )


def _law_about(
    problem: ControlProblem, path: Path, sides: Array | None, *, newton: bool
) -> ControlLaw:
    """The sweep of the conditions linearised about `path`: exactly, or as Gauss-Newton does."""
    data, steps = problem.data, (problem.drives, path.states[:-1], path.controls)
    plant = jax.vmap(partial(linear_plant, problem))(*steps, control_price(problem))
    if newton:
        earlier = at_time(data, slice(-1))
        bends = jax.vmap(partial(curvature, problem))(earlier, *steps, path.costates[1:])
        last = jax.hessian(problem.misfit, argnums=1)(at_time(data, -1), path.states[-1])
        plant, weights = bends.bend(plant), jnp.concatenate([bends.states, last[None]])
    else:
        weights = jax.lax.map(lambda stage: state_weight(problem, *stage), (data, path.states))
    plant = jax.vmap(only_free)(plant, sides)
    return riccati_sweep(plant, weights, start_spread(problem), parallel=False)


def _increments(problem: ControlProblem, path: Path) -> Float[Array, "steps n"]:
    if not problem.operators.controlled:
        return each_times(problem.drives.control_matrix, path.controls)

    def run(problem: ControlProblem, states: Array, controls: Array) -> Array:
        return jax.vmap(problem.advance)(problem.drives, states[:-1], controls)

    # Bounds may keep the controls from a zero at which the model is undefined. The NaN that it
    # gives there must not reach the derivatives of the other results.
    zero = jnp.zeros_like(path.controls)
    defined = jnp.isfinite(run(*frozen((problem, path.states)), zero)).all(axis=1, keepdims=True)
    unforced = run(problem, path.states, jnp.where(defined, zero, path.controls))
    return jnp.where(defined, path.states[1:] - unforced, jnp.nan)


def _change_of_path(path: Path, given: tuple, changes: tuple) -> Path:
    """Derivatives from the optimality conditions rather than the iterations.

    Linearised about the path, those conditions are a linear tracking problem whose weights are the
    Hamiltonian's Hessians. So one more sweep gives any derivative, in time linear in the horizon.
    """
    problem, sides = given

    def conditions(problem: ControlProblem) -> tuple[Path, Array]:
        slopes, price = jax.grad(_lagrangian)(path, problem, sides), control_price(problem)
        if isinstance(price, Spread):
            slopes = Path(slopes.states, each_times(price.matrix, slopes.controls), slopes.costates)
        return slopes, _held(problem, path.controls, sides)

    residuals, bound_change = jvp_of(conditions, problem, changes[0])
    change = path_change(_law_about(problem, path, sides, newton=True), residuals, parallel=False)
    return Path(change.states, change.controls + bound_change, change.costates)


def _held(problem: ControlProblem, controls: Array, sides: Array | None) -> Array:
    """The controls, with those at a bound read from the bound so that they move with it."""
    if sides is None or problem.bounds is None:
        return controls
    return at_bounds(sides, *problem.bounds, controls)


def _lagrangian(path: Path, problem: ControlProblem, sides: Array | None) -> Array:
    """(2.9), with the first costate as the multiplier of the initial state."""
    controls = _held(problem, path.controls, sides)
    advanced = jax.vmap(problem.advance)(problem.drives, path.states[:-1], controls)
    start, spread = start_mean(problem), start_spread(problem)
    if spread is not None:
        start -= matvec(spread.matrix, path.costates[0]) / 2
    defects = jnp.concatenate([start[None], advanced]) - path.states
    return problem.cost(path.states, controls) + jnp.sum(path.costates * defects)


def is_blurred(path: Path, law: ControlLaw) -> Bool[Array, ""]:
    """Whether rounding the states moves the optimal path too far; `law` is the sweep about it.

    Rounding each state is a forcing that the search can neither see nor price. Much of it is noise.
    But a control smaller than the rounding is lost whole, step after step, and that adds up.
    """
    states = path.states
    rounding = jnp.finfo(states.dtype).eps / 2 * abs(states)
    pushes = jnp.pad(each_times(law.plant.control_matrix, path.controls), ((1, 0), (0, 0)))
    lost = jnp.clip(pushes, -rounding, rounding)
    forcing = rounding * fixed_noise(states.shape, states.dtype) - lost
    residuals = Path(jnp.zeros_like(states), jnp.zeros_like(path.controls), forcing)
    errors = abs(path_change(law, residuals, parallel=False).states)

    weights = law.state_weights.diagonal(axis1=1, axis2=2)
    times_seen = jnp.maximum(jnp.sum(weights > 0, axis=0, dtype=states.dtype), 1)
    deviations = (weights.sum(axis=0) / times_seen) ** -0.5
    allowed = _OF_DEVIATION * deviations + _OF_RANGE * jnp.ptp(states, axis=0)
    return (errors.max(axis=0) > allowed + _OF_ROUNDING * rounding.max(axis=0)).any()
