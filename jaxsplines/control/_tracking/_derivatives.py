"""Derivatives of an optimal path, from the optimality conditions rather than the iterations.

Linearised about the path, those conditions are a linear tracking problem whose weights are the
Hamiltonian's Hessians. So one more sweep gives any derivative, in time linear in the horizon.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._numerics._implicit import implicit, jvp_of
from ..._numerics._linalg import matvec
from .._arguments import at_time
from .._box import at_bounds
from .._problem import ControlProblem
from ._following import Path, each_times, path_change
from ._quadratic import (
    Curvature,
    control_price,
    curvature,
    linear_plant,
    only_free,
    start_mean,
    start_spread,
)
from ._riccati import ControlLaw, Quadratic, riccati_sweep
from ._spread import Spread


def with_derivatives(
    problem: ControlProblem, path: Path, sides: Int[Array, "steps p"] | None
) -> Path:
    """`path`, which solves `problem` with controls held at the bounds that `sides` names."""
    return implicit(path, (problem, sides), _change_of_path)


def _change_of_path(path: Path, given: tuple, changes: tuple) -> Path:
    problem, sides = given

    def conditions(problem: ControlProblem) -> tuple[Path, Array]:
        slopes, price = jax.grad(_lagrangian)(path, problem, sides), control_price(problem)
        if isinstance(price, Spread):
            slopes = Path(slopes.states, each_times(price.matrix, slopes.controls), slopes.costates)
        return slopes, _held(problem, path.controls, sides)

    residuals, bound_change = jvp_of(conditions, problem, changes[0])
    change = path_change(_newton_law(problem, path, sides), residuals, parallel=False)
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


def _newton_law(problem: ControlProblem, path: Path, sides: Array | None) -> ControlLaw:
    """The sweep of the conditions linearised about `path`."""
    steps = problem.drives, path.states[:-1], path.controls
    data = at_time(problem.data, slice(-1))
    bends = jax.vmap(partial(curvature, problem))(data, *steps, path.costates[1:])
    last = jax.hessian(problem.misfit, argnums=1)(at_time(problem.data, -1), path.states[-1])
    plant = jax.vmap(partial(linear_plant, problem))(*steps, control_price(problem))
    free = None if sides is None else sides == 0
    plant = jax.vmap(only_free)(jax.vmap(Curvature.bend)(bends, plant), free)
    weights = jnp.concatenate([bends.states, last[None]])
    return riccati_sweep(Quadratic(plant, weights, start_spread(problem)), parallel=False)
