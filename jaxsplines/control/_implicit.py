"""Derivatives of an optimal path, from the optimality conditions rather than the iterations.

Linearised about the path, those conditions are a linear tracking problem whose state weights are
the Hamiltonian's Hessians. So one more sweep gives any derivative, in time linear in the horizon.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._implicit import frozen, jvp_of
from ._arguments import at_time, restrict
from ._box import at_bounds
from ._problem import ControlProblem, Drive
from ._riccati import Path, Plant, path_change, riccati_sweep


def linear_plant(transition: Array, drive: Drive, free: Bool[Array, " p"] | None) -> Plant:
    """One step's plant, in which only the free controls have any effect."""
    if free is None:
        return Plant(transition, drive.control_matrix, drive.control_weight)
    matrix = drive.control_matrix
    matrix = jnp.eye(len(free), dtype=transition.dtype) if matrix is None else matrix
    return Plant(transition, jnp.where(free[None], matrix, 0), restrict(drive.control_weight, free))


@eqx.filter_custom_jvp
def with_derivatives(problem: ControlProblem, path: Path, sides: Int[Array, "N p"] | None) -> Path:
    """`path`, which solves `problem` with controls held at the bounds that `sides` names."""
    return path


@with_derivatives.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Path, Path]:
    problem, path, sides = primals
    path = _attached(problem, path, sides)

    def conditions(problem: ControlProblem) -> tuple[Path, Array]:
        return jax.grad(_lagrangian)(path, problem, sides), _held(problem, path.controls, sides)

    residuals, bound_change = jvp_of(conditions, problem, tangents[0])
    change = _cancel(problem, path, sides, residuals)
    return path, Path(change.states, change.controls + bound_change, change.costates)


def _attached(problem: ControlProblem, path: Path, sides: Array | None) -> Path:
    """`path`, differentiable in `problem`, as higher derivatives of the rule need it to be.

    Calling the rule again would do, but JAX drops custom rules when it differentiates a `scan`
    twice. A Newton step whose value is zero then supplies the derivative, and otherwise adds none.
    """
    path = with_derivatives(problem, path, sides)
    residuals = jax.grad(_lagrangian)(path, problem, sides)
    residuals = jax.tree.map(jnp.subtract, residuals, frozen(residuals))
    path = jax.tree.map(jnp.add, path, _cancel(frozen(problem), frozen(path), sides, residuals))
    return Path(path.states, _held(problem, path.controls, sides), path.costates)


def _held(problem: ControlProblem, controls: Array, sides: Array | None) -> Array:
    """The controls, with those at a bound read from the bound so that they move with it."""
    if sides is None or problem.bounds is None:
        return controls
    return at_bounds(sides, *problem.bounds, controls)


def _lagrangian(path: Path, problem: ControlProblem, sides: Array | None) -> Array:
    """(2.9), with the first costate as the multiplier of a fixed initial state."""
    controls = _held(problem, path.controls, sides)
    advanced = jax.vmap(problem.advance)(problem.drives, path.states[:-1], controls)
    start = problem.x0 if problem.background is None else path.states[0]
    defects = jnp.concatenate([start[None], advanced]) - path.states
    return problem.cost(path.states, controls) + jnp.sum(path.costates * defects)


def _cancel(problem: ControlProblem, path: Path, sides: Array | None, residuals: Path) -> Path:
    """The change of path that cancels `residuals` in the conditions linearised about `path`."""
    early = at_time(problem.data, slice(-1)), problem.drives, path.states[:-1]
    curvature = jax.hessian(problem.hamiltonian, argnums=2)
    last = jax.hessian(problem.misfit, argnums=1)(at_time(problem.data, -1), path.states[-1])
    weights = jnp.concatenate(
        [jax.vmap(curvature)(*early, path.controls, path.costates[1:]), last[None]]
    )
    transitions = jax.vmap(jax.jacfwd(problem.operators.step))(
        path.states[:-1], problem.drives.args
    )
    free = None if sides is None else sides == 0
    plant = jax.vmap(linear_plant)(transitions, problem.drives, free)
    if problem.background is not None:
        identity = jnp.eye(len(last), dtype=last.dtype)
        weights = weights.at[0].add(problem.background.precision.weigh(identity))
    sweep = riccati_sweep(plant, weights, parallel=False)
    return path_change(sweep, residuals, free_start=problem.background is not None, parallel=False)
