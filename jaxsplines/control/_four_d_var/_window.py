"""One window of 4D-Var in the control variable `v`, and the derivatives of its minimum.

    x[0] = background + L v[0],    model error[k] = L[k] v[k + 1],    J = |v|^2 / 2 + misfit

No covariance of the state is inverted, so each may be singular. A variable without a prior is
its own control variable, measured from the first guess, and has no term in `|v|^2`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics._implicit import frozen, implicit, jvp_of
from ..._status import Status, first_failure
from .._arguments import all_finite
from .._krylov import conjugate_gradients, inner, solve_symmetric
from .._minimise import Minimum, Objective
from .._problem import (
    ControlProblem,
    InverseCovariance,
    Operators,
    Root,
    require_second_derivatives,
)


class Solved(NamedTuple):
    """One window's analysis, flat."""

    states: Array
    increments: Array
    cost: Array
    status: Array
    steps: Array


class Window(Objective):
    """A *departure* is the change of the initial state, stacked on the model errors if any."""

    origin: Array
    root: Root

    @staticmethod
    def of(problem: ControlProblem) -> "Window":
        assert problem.background is not None
        origin, root = problem.background.mean, problem.background.root
        weight = jnp.ones(root.rank, origin.dtype)
        if root.diffuse is not None:
            origin, weight = (
                jnp.where(root.diffuse, problem.x0, origin),
                jnp.where(root.diffuse, 0, weight),
            )
            root = replace(root, factor=jnp.where(root.diffuse[None], 1, root.factor))
        if problem.model_error is not None:
            errors = len(problem.first_controls) * problem.model_error.rank
            weight = jnp.pad(weight, (0, errors), constant_values=1)
        return Window(problem, weight, origin, root)

    @property
    def whitened(self) -> Array:
        return self.weight > 0

    @property
    def separable(self) -> bool:
        return self.root.is_diagonal

    def resolution(self) -> Array:
        roots = (root for root in (self.root, self.problem.model_error) if root is not None)
        deviations = jnp.sqrt(jnp.concatenate([root.variances() for root in roots]))
        if self.root.diffuse is not None:
            deviations = deviations.at[0].set(jnp.where(self.root.diffuse, 0, deviations[0]))
        ratios = jnp.where(deviations > 0, abs(self.origin)[None] / deviations, 0)
        return jnp.finfo(ratios.dtype).eps * ratios.max()

    def departure(self, point: Array) -> Array:
        """`L v`."""
        initial, model_error = (
            self.root.times(point[None, : self.root.rank]),
            self.problem.model_error,
        )
        if model_error is None:
            return initial
        errors = model_error.times(point[self.root.rank :].reshape(-1, model_error.rank))
        return jnp.concatenate([initial, errors])

    def to_controls(self, costates: Array) -> Array:
        """`L' costates`."""
        initial, model_error = self.root.transposed_times(costates[:1])[0], self.problem.model_error
        if model_error is None:
            return initial
        return jnp.concatenate([initial, model_error.transposed_times(costates[1:]).ravel()])

    def excess(self, pulls: Array) -> Array:
        """Zero, with the derivative in the covariances; see `Root.excess`."""
        initial, model_error = self.root.excess(pulls[:1]), self.problem.model_error
        if model_error is None:
            return initial
        return jnp.concatenate([initial, model_error.excess(pulls[1:])])

    def follow(self, departure: Array) -> Array:
        """The states."""
        problem = self.problem
        errors = problem.first_controls if problem.model_error is None else departure[1:]
        return problem.run(self.origin + departure[0], errors)

    def pulls(self, states: Array) -> Array:
        """Minus the misfit's gradient in the departure."""
        problem = self.problem
        costates = problem.costates(states, problem.weigh(problem.errors(states)))
        return -(costates[:1] if problem.model_error is None else costates)

    def run(self, point: Array) -> Array:
        return self.follow(self.departure(point))

    def pull_back(self, point: Array, states: Array, weighted: Array) -> tuple[Array, Array]:
        costates = self.problem.costates(states, weighted)
        return self.to_controls(costates), costates

    def without_adjoints(self) -> "Window":
        """For derivatives of the result, which JAX takes from the model itself."""
        given = self.problem.operators
        operators = Operators(given.model, given.observation_operator)
        return replace(self, problem=replace(self.problem, operators=operators))

    def first_guess(self, guessed: bool) -> Array:
        """The background; or if `x0` was `guessed`, as near that as the covariance allows."""
        if not guessed:
            return jnp.zeros_like(self.weight)
        root, gap = frozen((self.root, (self.problem.x0 - self.origin)[None]))
        variances = root.variances()
        inverse = jnp.where(variances > 0, 1 / variances, 0)
        start = root.transposed_times(inverse * gap)[0]
        if not root.is_diagonal:
            # A little ridge keeps out the directions that the covariance all but forbids.
            def product(point: Array) -> Array:
                return root.transposed_times(inverse * root.times(point[None]))[0] + 1e-6 * point

            start = conjugate_gradients(product, start, 1e-6 * abs(start).max(), 100).solution
        return jnp.pad(start, (0, len(self.weight) - root.rank))


def analyse_window(problem: ControlProblem, found: Minimum) -> Solved:
    """The analysis at the minimum that was `found`, differentiable in `problem`."""
    window = Window.of(problem)
    fixed = frozen(window)
    # A variable that neither a prior nor the data determine moves with its first guess.
    if window.root.diffuse is not None:
        forgotten = window.root.diffuse & (found.scale[: window.root.rank] > 0)
        window = replace(window, origin=jnp.where(forgotten, fixed.origin, window.origin))
    pulls = fixed.pulls(fixed.run(found.point))
    point, pulls = implicit((found.point, pulls), (window, found.scale), _change_of_minimum)

    # Being zero, these need the pulls only for derivatives, so a plain call does not compile them.
    zeros = jnp.zeros_like(pulls), jnp.zeros_like(found.point[0])
    excess, its_cost = implicit(zeros, (window, pulls), _change_of_excess)
    departure = window.departure(point) + excess
    states = window.follow(departure)
    cost = inner(window.weight * point, point) / 2 + its_cost
    cost += problem.cost(states, problem.first_controls)
    status = first_failure(
        (problem.status != Status.OK, problem.status),
        (~all_finite(cost, states), Status.DIVERGED),
        (True, found.status),
    )
    increments = jnp.zeros_like(states[1:]) if problem.model_error is None else departure[1:]
    return Solved(states, increments, cost, status, found.steps)


def _change_of_excess(_: tuple, given: tuple, change: tuple) -> tuple[Array, Array]:
    def excess_and_cost(given: tuple[Window, Array]) -> tuple[Array, Array]:
        excess = given[0].excess(given[1])
        return excess, inner(given[1], excess) / 2

    return jvp_of(excess_and_cost, given, change)


def _conditions(window: Window, solution: tuple[Array, Array]) -> tuple[Array, Array]:
    """Both are zero at the minimum, where the departure is the covariance times the pulls."""
    point, pulls = solution
    found = window.pulls(window.follow(window.departure(point) + window.excess(pulls)))
    return window.weight * point - window.to_controls(found), pulls - found


def _change_of_minimum(solution: tuple, given: tuple, change: tuple) -> tuple[Array, Array]:
    require_second_derivatives(given[0].problem.operators, "differentiating `four_d_var`")
    drift = jvp_of(
        lambda window: _conditions(window.without_adjoints(), solution), given[0], change[0]
    )
    window, scale = given[0].without_adjoints(), frozen(given[1])
    _, linear = jax.linearize(lambda solution: _conditions(window, solution), solution)
    no_point, no_pulls = (jnp.zeros_like(part) for part in solution)

    # The excess being zero, the system is triangular, with the Hessian in its first block.
    def solve(linear: Callable, right: tuple) -> tuple:
        point = solve_symmetric(lambda point: linear((point, no_pulls))[0], right[0], scale)
        return point, right[1] - linear((point, no_pulls))[1]

    def solve_transposed(linear: Callable, right: tuple) -> tuple:
        rest = right[0] - linear((no_point, right[1]))[0]
        return solve_symmetric(lambda point: linear((point, no_pulls))[0], rest, scale), right[1]

    right = jax.tree.map(jnp.negative, drift)
    return jax.lax.custom_linear_solve(linear, right, solve, solve_transposed)


def perturbed(problem: ControlProblem, key: Any) -> tuple[ControlProblem, Array | float]:
    """The problem with random errors added to all that it is told, and those of its model."""
    assert problem.background is not None
    for_background, for_model, for_data = jax.random.split(key, 3)
    prior, data, drives = problem.background, problem.data, problem.drives
    prior = replace(prior, mean=prior.mean + prior.root.draw(for_background, 1)[0])
    if problem.observation_root is None:
        noise = jax.random.normal(for_data, data.value.shape, data.value.dtype)
        noise = jax.vmap(InverseCovariance.colour)(data.precision, noise)
    else:
        noise = problem.observation_root.draw(for_data, len(data.value))
    data = replace(data, value=jnp.where(data.precision.present, data.value + noise, 0))
    model_error = problem.model_error
    errors = 0.0 if model_error is None else model_error.draw(for_model, len(drives.forcing))
    drives = replace(drives, forcing=drives.forcing + errors)
    return replace(problem, background=prior, data=data, drives=drives), errors
