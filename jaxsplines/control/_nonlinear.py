"""The nonlinear two-point boundary problem, (2.28) and (2.29), by iterated sweeps.

Each iteration sweeps a quadratic model of the cost backwards and runs the resulting feedback law
forwards, with a line search. Feedback keeps a chaotic run near the last one, where shooting would
lose it. The model is Gauss-Newton's until progress slows, then Newton's. Bounds enter each step of
the sweep as a small quadratic programme.

Dear controls and a chaotic model make many local minima. So a cold start first discounts the
controls, which pulls the path to the observations, and then raises their price in stages.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._implicit import frozen
from .._linalg import dot, matmul, matvec, solve_definite, symmetrise
from .._status import Status, first_failure
from ._arguments import all_finite, apply, at_time, half_square, restrict
from ._box import at_bounds, box_minimum
from ._implicit import linear_plant, with_derivatives
from ._problem import ControlProblem, Datum, Drive, Inputs, Map, Operators, solve_with
from ._riccati import Path, control_hessian, riccati_step
from ._tracking import Tracking

_SHORTEST_STEP = 2.0**-10
_SUFFICIENT_DECREASE = 1e-4
_SLOW_PROGRESS = 0.05
_DEEPEST_DISCOUNT = 1e-8


class NonlinearTracking(Tracking):
    """A `Tracking`, with `steps`, the number of sweeps taken.

    `NOT_CONVERGED` leaves the last path in place; any other failure leaves NaN.
    """

    steps: Int[Array, ""]


def track_nonlinear(
    model: Map,
    observations: Float[ArrayLike, "N+1 m"],
    x0: Float[ArrayLike, " n"],
    *,
    observation_cov: Float[ArrayLike, "..."],
    control_weight: Float[ArrayLike, "..."],
    control_matrix: Float[ArrayLike, "... n p"] | None = None,
    observation_operator: Map | None = None,
    forcing: Float[ArrayLike, "... n"] | None = None,
    terminal: bool = True,
    lower: Float[ArrayLike, "... p"] | None = None,
    upper: Float[ArrayLike, "... p"] | None = None,
    initial_controls: Float[ArrayLike, "N p"] | None = None,
    max_steps: int = 200,
    tolerance: float | None = None,
) -> NonlinearTracking:
    """Force a nonlinear model towards observations as gently as possible.

    The cost is that of `track`; the result is a local minimum of it. Derivatives are implicit, and
    reach the arrays inside `model` and `observation_operator` and those they close over.

    **Arguments:**

    - `model`: one step, from state to state; twice differentiable by JAX.
    - `observation_operator`: from a state to an observation; the identity if omitted.
    - `lower`, `upper`: bounds on the controls: a number, `(p,)` or `(N, p)`, possibly infinite.
    - `initial_controls`: the first guess, moved inside the bounds. If omitted, the search starts
      from zero with cheap controls and raises their weight to `C`, which avoids most poor minima.
    - `max_steps`: the most sweeps to take.
    - `tolerance`: stop once Newton's step promises less than this share of the cost, or by default
      less than its rounding error.
    - The rest are as for `track`.

    **Returns:**

    A `NonlinearTracking`. Besides the statuses of `track`, `INFEASIBLE` means crossed bounds,
    `INDEFINITE` may mean that the iteration stopped on a saddle, and `DIVERGED` that the first
    guess overflowed; the last two call for other `initial_controls`.
    """
    inputs = Inputs(
        observations=observations,
        x0=x0,
        observation_cov=observation_cov,
        control_weight=control_weight,
        control_matrix=control_matrix,
        forcing=forcing,
        lower=lower,
        upper=upper,
        initial_controls=initial_controls,
    )
    operators = Operators(model, observation_operator)
    return solve_with(
        _track, operators, inputs, terminal, initial_controls is None, max_steps, tolerance or 0.0
    )


def _track(
    problem: ControlProblem, cold: bool, max_steps: int, tolerance: float
) -> NonlinearTracking:
    problem = problem.with_dense_weights()
    search = _iterate(frozen(problem), cold, max_steps, tolerance)
    path = with_derivatives(problem, search.path, search.sides)
    increments = jax.vmap(apply)(problem.drives.control_matrix, path.controls)
    cost = problem.cost(path.states, path.controls)
    return NonlinearTracking(
        path.states, path.controls, increments, path.costates, cost, search.status, search.steps
    )


class _Policy(NamedTuple):
    """The law `u = targets - feedback (x - old x)`, and the fall in cost that it promises."""

    targets: Array
    feedback: Array
    sides: Array | None
    costates: Array
    promise: Array


class _Search(NamedTuple):
    path: Path
    sides: Array | None
    discount: Array
    damping: Array
    newton: Array
    stationary: Array
    stuck: Array
    steps: Array
    status: Array


def _iterate(full_price: ControlProblem, cold: bool, max_steps: int, tolerance: float) -> _Search:
    epsilon = jnp.finfo(full_price.x0.dtype).eps

    def step(search: _Search) -> _Search:
        weight = search.discount * full_price.drives.control_weight
        problem = eqx.tree_at(lambda problem: problem.drives.control_weight, full_price, weight)
        cost = problem.cost(search.path.states, search.path.controls)
        policy = _sweep(problem, search.path, search.newton, search.damping)
        swept = all_finite(policy.promise, policy.costates)
        # Rounding a state moves the cost by its costate times that error.
        noise = 4 * epsilon * (cost + jnp.sum(abs(policy.costates * search.path.states)))
        path, new_cost, accepted = _line_search(problem, search.path, cost, policy, noise, swept)

        final = search.discount == 1
        negligible = swept & (policy.promise <= tolerance * cost + noise)
        stationary = final & negligible & (search.damping == 0)
        slow = negligible | (cost - new_cost < _SLOW_PROGRESS * cost)
        relaxed = jnp.where(search.damping > 1e-2, search.damping / 10, 0)
        # A failed Newton step falls back to Gauss-Newton, and a failure of that is damped.
        stiffened = jnp.where(search.newton, search.damping, jnp.maximum(10 * search.damping, 1))
        # A second stationary sweep refreshes the costates after the last real step.
        converged = search.newton & search.stationary & stationary
        status = first_failure(
            (~swept & search.stuck, Status.INDEFINITE),
            (~swept & ~search.newton, Status.DIVERGED),
            (~converged, Status.NOT_CONVERGED),
        )
        return _Search(
            path,
            policy.sides,
            discount=jnp.where(slow, jnp.minimum(10 * search.discount, 1), search.discount),
            damping=jnp.where(accepted | negligible, relaxed, stiffened),
            newton=stationary | final & accepted & (search.newton | slow),
            stationary=stationary,
            stuck=stationary & (policy.promise <= epsilon * noise),
            steps=search.steps + 1,
            status=status,
        )

    return jax.lax.while_loop(
        lambda search: (search.status == Status.NOT_CONVERGED) & (search.steps < max_steps),
        step,
        _start(full_price, cold),
    )


def _start(problem: ControlProblem, cold: bool) -> _Search:
    controls, sides = problem.first_controls, None
    if problem.bounds is not None:
        controls, sides = jnp.clip(controls, *problem.bounds), jnp.zeros(controls.shape, jnp.int32)
    states = problem.run(problem.x0, controls)
    cost = problem.cost(states, controls)
    status = first_failure(
        (problem.status != Status.OK, problem.status),
        (~all_finite(cost, states), Status.DIVERGED),
        (True, Status.NOT_CONVERGED),
    )
    path, no = Path(states, controls, jnp.zeros_like(states)), jnp.asarray(False)
    discount = _first_discount(problem, states) if cold else jnp.ones_like(cost)
    return _Search(path, sides, discount, jnp.zeros_like(cost), no, no, no, jnp.int32(0), status)


def _first_discount(problem: ControlProblem, states: Array) -> Array:
    """The factor, at most 1, that makes a control no dearer than the misfit that it can remove."""
    benefit = jax.vmap(partial(_gauss_newton, problem))(problem.data, states).trace(0, 1, 2).mean()
    if problem.drives.control_matrix is not None:
        benefit *= jnp.sum(problem.drives.control_matrix**2, axis=2).mean()
    ratio = benefit / problem.drives.control_weight.trace(0, 1, 2).mean()
    return jnp.where(ratio > 0, jnp.clip(ratio, _DEEPEST_DISCOUNT, 1), 1)


def _gauss_newton(problem: ControlProblem, datum: Datum, state: Array) -> Array:
    """`Dh' R^-1 Dh`."""
    jacobian = jax.jacfwd(problem.observe, 1)(datum, state)
    return matmul(jacobian.T, datum.precision.weigh(jacobian))


def _sweep(problem: ControlProblem, path: Path, newton: Array, damping: Array) -> _Policy:
    """The best law for the quadratic model about `path`; NaN if that model has no minimum."""

    def step(later: tuple[Array, Array], stage: tuple) -> tuple:
        riccati, costate = symmetrise(later[0]), later[1]
        datum, drive, state, control, bounds = stage
        gradient = problem.stationarity(drive, control, costate)
        damped = Drive(drive.control_matrix, (1 + damping) * drive.control_weight, drive.forcing)
        transition = jax.jacfwd(problem.operators.step)(state, drive.args)
        hessian = control_hessian(linear_plant(transition, damped, None), riccati)
        change, target, sides = _best_control(hessian, gradient, control, bounds)

        exact = jax.jacfwd(problem.costate, argnums=2)(datum, drive, state, costate)
        weight = jnp.where(newton, exact, _gauss_newton(problem, datum, state))
        plant = linear_plant(transition, damped, None if sides is None else sides == 0)
        earlier, (feedback, _) = riccati_step(riccati, plant, weight)
        moved = costate + matvec(riccati, apply(drive.control_matrix, change))
        promise = -dot(gradient, change) - half_square(hessian, change)
        policy = _Policy(target, feedback, sides, costate, promise)
        return (earlier, problem.costate(datum, drive, state, moved)), policy

    end = at_time((problem.data, path.states), -1)
    exact = jax.jacfwd(problem.misfit_gradient, argnums=1)(*end)
    last = jnp.where(newton, exact, _gauss_newton(problem, *end)), problem.misfit_gradient(*end)
    data, states = at_time((problem.data, path.states), slice(-1))
    stages = data, problem.drives, states, path.controls, problem.bounds
    (_, first), policy = jax.lax.scan(step, last, stages, reverse=True)
    costates = jnp.concatenate([first[None], policy.costates])
    return policy._replace(costates=costates, promise=policy.promise.sum())


def _best_control(
    hessian: Array, gradient: Array, control: Array, bounds: tuple[Array, Array] | None
) -> tuple[Array, Array, Array | None]:
    """The change that minimises one step's quadratic, the control it gives, and its sides."""
    if bounds is None:
        change = -solve_definite(hessian, gradient[:, None])[:, 0]
        return change, control + change, None

    def solve(hessian: Array, free: Array, right: Array) -> Array:
        return solve_definite(restrict(hessian, free), right[:, None])[:, 0]

    change, sides, _ = box_minimum(solve, hessian, gradient, *(edge - control for edge in bounds))
    return change, at_bounds(sides, *bounds, control + change), sides


def _line_search(
    problem: ControlProblem, old: Path, old_cost: Array, policy: _Policy, noise: Array, swept: Array
) -> tuple[Path, Array, Array]:
    """Halve the step until the cost falls: the path, its cost, and whether a step was taken."""

    def attempt(carry: tuple) -> tuple:
        length = carry[0]

        def step(state: Array, stage: tuple) -> tuple:
            drive, old_state, planned, feedback, bounds = stage
            control = planned - matvec(feedback, state - old_state)
            control = control if bounds is None else jnp.clip(control, *bounds)
            return problem.advance(drive, state, control), (state, control)

        # In this form a full step lands exactly on its target, which may be a bound.
        planned = policy.targets - (1 - length) * (policy.targets - old.controls)
        stages = problem.drives, old.states[:-1], planned, policy.feedback, problem.bounds
        last, (states, controls) = jax.lax.scan(step, problem.x0, stages)
        states = jnp.concatenate([states, last[None]])
        cost = problem.cost(states, controls)
        enough = old_cost - cost >= _SUFFICIENT_DECREASE * length * policy.promise - noise
        return (
            length / 2,
            enough & all_finite(last),
            (Path(states, controls, policy.costates), cost),
        )

    unmoved = Path(old.states, old.controls, jnp.where(swept, policy.costates, old.costates))
    _, accepted, moved = jax.lax.while_loop(
        lambda carry: swept & ~carry[1] & (carry[0] >= _SHORTEST_STEP),
        attempt,
        (jnp.ones_like(old_cost), jnp.asarray(False), (unmoved, old_cost)),
    )
    path, cost = jax.tree.map(
        lambda new, kept: jnp.where(accepted, new, kept), moved, (unmoved, old_cost)
    )
    return path, cost, accepted
