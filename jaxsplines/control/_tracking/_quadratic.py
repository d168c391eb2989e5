"""A control problem in the terms of a sweep: its prices, and its expansion about a path."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._numerics._implicit import frozen
from ..._numerics._linalg import dot
from .._arguments import apply, restrict
from .._problem._covariance import Root
from .._problem._mechanics import ControlProblem, Datum, Drive
from ._spread import Spread
from ._sweep import Path, Plant, control_slopes


def _spreads(root: Root) -> Spread:
    """A `Spread` for each time that the root has."""
    factor = frozen(root).dense()
    if factor.shape[2] > factor.shape[1]:
        factor = jnp.linalg.qr(factor.mT, mode="r").mT
    weights = jnp.ones_like(factor[:, 0])
    if root.diffuse is not None:
        factor += jnp.diag(root.diffuse.astype(factor.dtype))[None]
        weights = jnp.where(root.diffuse[None], 0, weights)
    return Spread(root.matrix(), factor, weights)


def control_price(problem: ControlProblem) -> Array | Spread:
    """The weight or the covariance of the controls at each step."""
    if problem.model_error is None:
        return problem.drives.control_weight
    steps = len(problem.drives.forcing)
    return jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (steps, *leaf.shape[1:])), _spreads(problem.model_error)
    )


def transitions(problem: ControlProblem) -> Array:
    """A linear problem's `M` for each step; or just one if it is steady, which saves a stack."""
    steady = problem.steady_transition
    return problem.drives.args if steady is None else steady


def start_spread(problem: ControlProblem) -> Spread | None:
    """The covariance of the initial state, or `None` if that is fixed."""
    if problem.background is None:
        return None
    return jax.tree.map(lambda leaf: leaf[0], _spreads(problem.background.root))


def start_mean(problem: ControlProblem) -> Float[Array, " n"]:
    """The fixed initial state, or its prior mean, which is zero where it is diffuse."""
    if problem.background is None:
        return problem.x0
    mean, diffuse = problem.background.mean, problem.background.root.diffuse
    return mean if diffuse is None else jnp.where(diffuse, 0, mean)


def minimum_cost(problem: ControlProblem, path: Path) -> Float[Array, ""]:
    """The whole cost of an optimal path, with the terms that have covariances."""
    cost = problem.cost(path.states, path.controls)
    price, start = control_price(problem), start_spread(problem)
    if isinstance(price, Spread):
        slopes = control_slopes(problem.drives.control_matrix, path.costates[1:])
        cost += jax.vmap(Spread.cost)(price, path.controls, slopes).sum()
    if start is not None:
        cost += start.cost(path.states[0] - start_mean(problem), path.costates[0])
    return cost


def observation_slopes(problem: ControlProblem, datum: Datum, state: Array) -> Array | None:
    """`Dh`, or `None` for the identity."""
    if problem.operators.observation_operator is None:
        return datum.args
    return jax.jacfwd(partial(problem.observe, datum))(state)


def observation_gains(datum: Datum, slopes: Array | None) -> Float[Array, "m n"]:
    """`R^-1 Dh`."""
    identity = jnp.eye(len(datum.value), dtype=datum.value.dtype)
    return datum.precision.weigh(identity if slopes is None else slopes)


def state_weight(problem: ControlProblem, datum: Datum, state: Array) -> Float[Array, "n n"]:
    """`F = Dh' R^-1 Dh`: the misfit's Hessian, by Gauss-Newton unless `h` is linear."""
    slopes = observation_slopes(problem, datum, state)
    return apply(slopes, observation_gains(datum, slopes), transpose=True)


def linear_plant(
    problem: ControlProblem, drive: Drive, state: Array, control: Array, price: Array | Spread
) -> Plant:
    """One step of the model, linearised."""
    advance, matrix = partial(problem.advance, drive), drive.control_matrix
    if problem.operators.controlled:
        matrix = jax.jacfwd(advance, argnums=1)(state, control)
    return Plant(jax.jacfwd(advance)(state, control), matrix, price)


class Curvature(NamedTuple):
    """The Hamiltonian's second derivatives, less `C`. Only `f(x, u)` has the last two."""

    states: Array
    cross: Array | None = None
    controls: Array | None = None

    def bend(self, plant: Plant) -> Plant:
        """The plant with this curvature in its cost."""
        if self.controls is None or isinstance(plant.price, Spread):
            return plant
        price = plant.price + self.controls
        return Plant(plant.transition, plant.control_matrix, price, self.cross)


def curvature(
    problem: ControlProblem, datum: Datum, drive: Drive, state: Array, control: Array, later: Array
) -> Curvature:
    """The curvature at one step, given the next costate."""

    def energy(state: Array, control: Array) -> Array:
        return problem.misfit(datum, state) + dot(later, problem.advance(drive, state, control))

    if not problem.operators.controlled:
        return Curvature(jax.hessian(energy)(state, control))
    (states, _), (cross, controls) = jax.hessian(energy, argnums=(0, 1))(state, control)
    return Curvature(states, cross, controls)


def only_free(plant: Plant, sides: Int[Array, " p"] | None) -> Plant:
    """One step's plant, in which controls that are held at a bound have no effect."""
    if sides is None or isinstance(plant.price, Spread):
        return plant
    matrix, free = plant.control_matrix, sides == 0
    matrix = jnp.eye(len(free), dtype=plant.price.dtype) if matrix is None else matrix
    cross = None if plant.cross is None else jnp.where(free[:, None], plant.cross, 0)
    matrix = jnp.where(free[None], matrix, 0)
    return Plant(plant.transition, matrix, restrict(plant.price, free), cross)
