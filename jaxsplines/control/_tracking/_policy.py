"""One sweep of the nonlinear search: the best feedback law for a quadratic model of the cost.

Bounds enter each step as a small quadratic programme. The sweep also carries back the rounding
error of the costate, so that each unknown's slope can be compared with what rounding alone causes.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics._arrays import choose
from ..._numerics._linalg import (
    dot,
    has_full_rank,
    invert_definite,
    matmul,
    matvec,
    solve_definite,
    symmetrise,
)
from .._arguments import all_finite, apply, at_time, restrict
from .._box import Face, at_bounds, box_minimum
from .._problem import ControlProblem, Datum
from ._quadratic import (
    Curvature,
    curvature,
    linear_plant,
    observation_gains,
    observation_slopes,
    only_free,
    state_weight,
)
from ._riccati import Plant, control_hessian, riccati_step
from ._spread import Spread, in_controls, inflation


class Guess(NamedTuple):
    """The coordinates of a free initial state, the controls, and their run."""

    start: Array | None
    controls: Array
    states: Array


class Weighted(NamedTuple):
    """A problem whose controls have a weight, and whose initial state is `mean + root start`."""

    problem: ControlProblem
    mean: Array
    spread: Spread | None

    def initial_state(self, start: Array | None) -> Array:
        if self.spread is None or start is None:
            return self.mean
        return self.mean + matvec(self.spread.root, start)

    def cost(self, guess: Guess) -> Array:
        cost = self.problem.cost(guess.states, guess.controls)
        if self.spread is None or guess.start is None:
            return cost
        return cost + dot(self.spread.weights * guess.start, guess.start) / 2

    def discounted(self, factor: Array) -> "Weighted":
        drives = self.problem.drives
        drives = replace(drives, control_weight=factor * drives.control_weight)
        return self._replace(problem=replace(self.problem, drives=drives))


class Policy(NamedTuple):
    """The law `u = targets - feedback (x - old x)`, and the fall in cost that it promises.

    `steepness` is the slope in every unknown, as a multiple of one that is too small to matter.
    `over_rounding` is the largest slope as a multiple of its rounding error.
    """

    start: Array | None
    targets: Array
    feedback: Array
    sides: Array | None
    costates: Array
    promise: Array
    steepness: Array
    over_rounding: Array
    determined: Array


class _ToGo(NamedTuple):
    """The remaining cost's Hessian and gradient, and the covariance of the latter's rounding."""

    riccati: Array
    costate: Array
    rounding: Array


class _Move(NamedTuple):
    """The best change in one step's unknowns, judged as in `Policy`."""

    change: Array
    target: Array
    sides: Array | None
    promise: Array
    steepness: Array
    over_rounding: Array


def best_policy(
    weighted: Weighted, guess: Guess, cost: Array, newton: Array, damping: Array
) -> Policy:
    """The best law for the quadratic model about `guess`; NaN if that model has no minimum."""
    problem, epsilon = weighted.problem, jnp.finfo(cost.dtype).eps
    count = jnp.maximum(problem.data.precision.present.sum(dtype=cost.dtype), 1)
    # In standard deviations of an unknown, or less if the weights are all too small for the data.
    accuracy = jnp.sqrt(epsilon * jnp.minimum(cost / count, 1))

    def observation_rounding(datum: Datum, state: Array) -> Array:
        gains = observation_gains(datum, observation_slopes(problem, datum, state))
        return _gram(epsilon * datum.value[:, None] * gains)

    def with_state_rounding(later: _ToGo, size: Array) -> _ToGo:
        riccati = symmetrise(later.riccati)
        own = _gram(epsilon * size[:, None] * riccati) + jnp.diag((epsilon * later.costate) ** 2)
        return _ToGo(riccati, later.costate, later.rounding + own)

    def step(later: _ToGo, stage: tuple) -> tuple:
        datum, drive, state, next_state, control, bounds = stage
        later = with_state_rounding(later, abs(next_state) + abs(drive.forcing))
        exact = curvature(problem, datum, drive, state, control, later.costate)
        dropped = jax.tree.map(jnp.zeros_like, exact)
        rough = dropped._replace(states=state_weight(problem, datum, state))
        bend: Curvature = choose(newton, exact, rough)
        price = (1 + damping) * drive.control_weight
        plant = bend.bend(linear_plant(problem, drive, state, control, price))
        move = _best_move(plant, later, control, drive.weigh(control), bounds, accuracy)

        free = only_free(plant, None if move.sides is None else move.sides == 0)
        riccati, gains = riccati_step(later.riccati, free, bend.states)
        moved = later.costate + matvec(later.riccati, apply(plant.control_matrix, move.change))
        costate = problem.misfit_gradient(datum, state) + matvec(plant.transition.T, moved)
        if plant.cross is not None:
            costate += matvec(plant.cross.T, move.change)
        rounding = in_controls(gains.closed_loop, later.rounding)
        earlier = _ToGo(riccati, costate, rounding + observation_rounding(datum, state))
        return earlier, (move, gains.feedback, later.costate)

    end = at_time((problem.data, guess.states), -1)
    exact = jax.hessian(problem.misfit, argnums=1)(*end)
    weight = jnp.where(newton, exact, state_weight(problem, *end))
    last = _ToGo(weight, problem.misfit_gradient(*end), observation_rounding(*end))
    data, states = at_time((problem.data, guess.states), slice(-1))
    stages = data, problem.drives, states, guess.states[1:], guess.controls, problem.bounds
    first, (moves, feedback, costates) = jax.lax.scan(step, last, stages, reverse=True)
    policy = Policy(
        None,
        moves.target,
        feedback,
        moves.sides,
        costates=jnp.concatenate([first.costate[None], costates]),
        promise=moves.promise.sum(),
        steepness=moves.steepness.ravel(),
        over_rounding=moves.over_rounding.max(initial=0),
        determined=jnp.asarray(True),
    )
    if weighted.spread is None or guess.start is None:
        return policy
    first = with_state_rounding(first, abs(guess.states[0]))
    return _with_start(policy, weighted.spread, guess.start, first, damping, accuracy)


def _with_start(
    policy: Policy, spread: Spread, start: Array, first: _ToGo, damping: Array, accuracy: Array
) -> Policy:
    """A free initial state is one more step, from its mean, before the first."""
    # A diffuse variable has no weight to damp with, so the data's own curvature serves.
    stiffness = spread.weights + abs(in_controls(spread.root, first.riccati).diagonal())
    weight = jnp.diag(spread.weights + damping * stiffness)
    plant = Plant(jnp.zeros_like(first.riccati), spread.root, weight)
    move = _best_move(plant, first, start, spread.weights * start, None, accuracy)
    hessian, terms = control_hessian(plant, first.riccati), jnp.asarray(len(policy.costates))
    determined = has_full_rank(inflation(hessian, invert_definite(hessian)), terms)
    return policy._replace(
        start=move.target,
        promise=policy.promise + move.promise,
        steepness=jnp.concatenate([policy.steepness, move.steepness]),
        over_rounding=jnp.maximum(policy.over_rounding, move.over_rounding),
        # A sweep that has already failed says nothing of what the data determine.
        determined=determined | ~all_finite(hessian),
    )


def _best_move(
    plant: Plant,
    later: _ToGo,
    control: Array,
    marginal_price: Array,
    bounds: tuple[Array, Array] | None,
    accuracy: Array,
) -> _Move:
    hessian = control_hessian(plant, later.riccati)
    gradient = marginal_price + apply(plant.control_matrix, later.costate, transpose=True)
    if bounds is None:
        change = -solve_definite(hessian, gradient[:, None])[:, 0]
        target, sides, finished = control + change, None, True
    else:
        room = (edge - control for edge in bounds)
        change, sides, finished = box_minimum(
            partial(_on_face, hessian, gradient), lambda at: matvec(hessian, at) + gradient, *room
        )
        target = at_bounds(sides, *bounds, control + change)

    slope = matvec(hessian, change)
    carried = jnp.sqrt(abs(in_controls(plant.control_matrix, later.rounding).diagonal()))
    rounding = 2 * (carried + jnp.finfo(slope.dtype).eps * matvec(abs(hessian), abs(control)))

    def multiple_of(limit: Array) -> Array:
        known = jnp.isfinite(limit) & finished
        return jnp.where(known, jnp.where(change == 0, 0, slope / limit), jnp.inf)

    harmless = rounding + accuracy * jnp.sqrt(abs(hessian.diagonal()))
    promise = -dot(gradient + slope / 2, change)
    over_rounding = abs(multiple_of(rounding)).max(initial=0)
    return _Move(change, target, sides, promise, multiple_of(harmless), over_rounding)


def _on_face(hessian: Array, gradient: Array, free: Array, held: Array) -> Face:
    right = jnp.where(free, -gradient - matvec(hessian, held), 0)
    point = jnp.where(free, solve_definite(restrict(hessian, free), right[:, None])[:, 0], held)
    terms = matvec(abs(hessian), abs(point)) + abs(gradient)
    return Face(point, matvec(hessian, point) + gradient, 16 * jnp.finfo(terms.dtype).eps * terms)


def _gram(matrix: Array) -> Array:
    return matmul(matrix.T, matrix)
