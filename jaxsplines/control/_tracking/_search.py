"""The nonlinear two-point boundary problem, (2.28) and (2.29), by iterated sweeps.

Each iteration sweeps a quadratic model of the cost backwards and runs the resulting feedback law
forwards, with a line search. Feedback keeps a chaotic run near the last one, where shooting would
lose it. The model is Gauss-Newton's until progress slows, then Newton's.

Dear controls and a chaotic model make many local minima. So a cold start first discounts the
controls, which pulls the path to the observations, and then raises their price in stages.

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
from ..._status import Status, first_failure
from .._arguments import all_finite, apply, at_time, restrict
from .._box import Face, at_bounds, box_minimum
from .._problem._mechanics import ControlProblem, Datum
from ._quadratic import (
    Curvature,
    control_price,
    curvature,
    linear_plant,
    observation_gains,
    observation_slopes,
    only_free,
    start_mean,
    start_spread,
    state_weight,
)
from ._spread import Spread, in_controls, inflation
from ._sweep import Path, Plant, control_hessian, each_times, riccati_step

_SHORTEST_STEP = 2.0**-10
_SUFFICIENT_DECREASE = 1e-4
_SLOW_PROGRESS = 0.05
_DEEPEST_DISCOUNT = 1e-8
# A model may round more than the sweep foresees. This many times more is put up with, once
# iterating has stopped helping.
_UNFORESEEN_ROUNDING = 10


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

        free = only_free(plant, move.sides)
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


class Found(NamedTuple):
    """Where the search ended, and which controls it holds at a bound."""

    path: Path
    sides: Array | None
    cost: Array
    steps: Array
    status: Array


class _Unchecked(NamedTuple):
    """Where the last step began, and the slopes there; zero if the cost clearly fell."""

    origin: Guess
    steepness: Array


class _Progress(NamedTuple):
    guess: Guess
    costates: Array
    sides: Array | None
    discount: Array
    damping: Array
    length: Array
    unchecked: _Unchecked
    newton: Array
    stationary: Array
    stuck: Array
    steps: Array
    status: Array


def search(problem: ControlProblem, cold: bool, max_steps: int | Array, tolerance: Array) -> Found:
    """A local minimum of the problem. Not differentiable."""
    price, start, controls = control_price(problem), start_spread(problem), problem.first_controls
    drives, root = problem.drives, None
    if isinstance(price, Spread):
        # The search is in `v` of `u = root v`, whose weight is the identity.
        root, weight = price.root, jax.vmap(jnp.diag)(price.weights)
        matrix = jax.vmap(apply)(drives.control_matrix, root)
        drives = replace(drives, control_matrix=matrix, control_weight=weight)
        controls = 0 * price.weights if cold else jax.vmap(Spread.coordinates)(price, controls)
    weighted = Weighted(replace(problem, drives=drives), start_mean(problem), start)
    first = None if start is None else start.coordinates(problem.x0 - weighted.mean)

    last = jax.lax.while_loop(
        lambda now: (now.status == Status.NOT_CONVERGED) & (now.steps < max_steps),
        partial(_improve, weighted, tolerance),
        _begin(weighted, first, controls, cold),
    )
    path = Path(last.guess.states, each_times(root, last.guess.controls), last.costates)
    return Found(path, last.sides, weighted.cost(last.guess), last.steps, last.status)


def _improve(full_price: Weighted, tolerance: Array, now: _Progress) -> _Progress:
    weighted = full_price.discounted(now.discount)
    cost = weighted.cost(now.guess)
    policy = best_policy(weighted, now.guess, cost, now.newton, now.damping)
    swept = policy.determined & all_finite(policy.promise, policy.costates)
    noise = _cost_rounding(weighted.problem, now.guess, cost, policy.costates)

    # The cost is too coarse to judge convergence by: its rounding error grows with every other
    # variable and offset. So each unknown's slope is judged on its own.
    steepest, before = abs(policy.steepness).max(initial=0), now.unchecked.steepness
    stalled = now.stationary | before.any() & (steepest >= abs(before).max(initial=0))
    stalled &= steepest <= _UNFORESEEN_ROUNDING
    level = swept & ((steepest <= 1) | stalled | (policy.promise <= tolerance * cost))
    # Nor can it always tell that a step went too far. Slopes that have turned round do, and then
    # the step is taken back.
    overshot = swept & ~level & (dot(policy.steepness, before) < -dot(before, before) / 4)
    length = jnp.where(overshot, now.length / 4, jnp.minimum(2 * now.length, 1))
    length = jnp.where(level, 1, jnp.where(swept, length, now.length))
    guess, new_cost, accepted = _line_search(
        weighted, now.guess, cost, policy, noise, jnp.where(swept & ~overshot, length, 0)
    )
    unchecked = jnp.where(accepted & (cost - new_cost <= noise), policy.steepness, 0)

    final, negligible = now.discount == 1, level | swept & (policy.promise <= noise)
    stationary = final & level & (now.damping == 0)
    slow = negligible | (cost - new_cost < _SLOW_PROGRESS * cost)
    relaxed = jnp.where(now.damping > 1e-2, now.damping / 10, 0)
    # A failed Newton step falls back to Gauss-Newton, and a failure of that is damped.
    stiffened = jnp.where(now.newton, now.damping, jnp.maximum(10 * now.damping, 1))
    # A second stationary sweep refreshes the costates after the last real step.
    converged = now.newton & now.stationary & stationary
    status = first_failure(
        (~swept & now.stuck, Status.INDEFINITE),
        (~policy.determined & ~now.newton, Status.SINGULAR),
        (~swept & ~now.newton, Status.DIVERGED),
        (~converged, Status.NOT_CONVERGED),
    )
    return _Progress(
        choose(overshot, now.unchecked.origin, guess),
        jnp.where(swept, policy.costates, now.costates),
        policy.sides,
        discount=jnp.where(slow, jnp.minimum(10 * now.discount, 1), now.discount),
        damping=jnp.where(accepted | level | overshot, relaxed, stiffened),
        length=length,
        unchecked=choose(swept, _Unchecked(now.guess, unchecked), now.unchecked),
        newton=stationary | final & accepted & (now.newton | slow),
        stationary=stationary,
        stuck=stationary & (policy.over_rounding <= _UNFORESEEN_ROUNDING),
        steps=now.steps + 1,
        status=status,
    )


def _cost_rounding(problem: ControlProblem, guess: Guess, cost: Array, costates: Array) -> Array:
    """Rounding a state or an observed value moves the cost by its slope times that error."""
    slopes = problem.weigh(problem.errors(guess.states))
    moved = jnp.sum(abs(costates * guess.states)) + jnp.sum(abs(slopes * problem.data.value))
    return 4 * jnp.finfo(cost.dtype).eps * (cost + moved)


def _begin(weighted: Weighted, start: Array | None, controls: Array, cold: bool) -> _Progress:
    problem, sides = weighted.problem, None
    if problem.bounds is not None:
        controls, sides = jnp.clip(controls, *problem.bounds), jnp.zeros(controls.shape, jnp.int32)
    guess = Guess(start, controls, problem.run(weighted.initial_state(start), controls))
    unknowns = controls.size + (0 if start is None else start.size)
    cost, no = weighted.cost(guess), jnp.asarray(False)
    status = first_failure(
        (problem.status != Status.OK, problem.status),
        (~all_finite(cost, guess.states), Status.DIVERGED),
        (True, Status.NOT_CONVERGED),
    )
    return _Progress(
        guess,
        jnp.zeros_like(guess.states),
        sides,
        discount=_first_discount(problem, guess) if cold else jnp.ones_like(cost),
        damping=jnp.zeros_like(cost),
        length=jnp.ones_like(cost),
        unchecked=_Unchecked(guess, jnp.zeros(unknowns, cost.dtype)),
        newton=no,
        stationary=no,
        stuck=no,
        steps=jnp.int32(0),
        status=status,
    )


def _first_discount(problem: ControlProblem, guess: Guess) -> Array:
    """The factor, at most 1, that makes a control no dearer than the misfit that it can remove.

    Each control has its own ratio, without units. This is their geometric mean.
    """
    weight = jax.vmap(partial(state_weight, problem))(problem.data, guess.states).mean(axis=0)
    prices = problem.drives.control_weight
    steps = problem.drives, guess.states[:-1], guess.controls, prices
    reach = jax.vmap(partial(linear_plant, problem))(*steps).control_matrix
    benefits = weight[None] if reach is None else jax.vmap(in_controls, (0, None))(reach, weight)
    ratios = benefits.mean(axis=0).diagonal() / prices.mean(axis=0).diagonal()
    logs = jnp.where(ratios > 0, jnp.log(jnp.clip(ratios, _DEEPEST_DISCOUNT, 1)), 0)
    return jnp.exp(logs.sum() / jnp.maximum(jnp.sum(ratios > 0, dtype=logs.dtype), 1))


def _line_search(
    weighted: Weighted, old: Guess, old_cost: Array, policy: Policy, noise: Array, longest: Array
) -> tuple[Guess, Array, Array]:
    """Halve the step until the cost falls: the guess, its cost, and whether a step was taken."""
    problem = weighted.problem

    def step(state: Array, stage: tuple) -> tuple:
        drive, old_state, planned, feedback, bounds = stage
        control = planned - matvec(feedback, state - old_state)
        control = control if bounds is None else jnp.clip(control, *bounds)
        return problem.advance(drive, state, control), (state, control)

    def attempt(carry: tuple) -> tuple:
        length = carry[0]
        # In this form a full step lands exactly on its target, which may be a bound.
        start, planned = jax.tree.map(
            lambda target, now: target - (1 - length) * (target - now),
            (policy.start, policy.targets),
            (old.start, old.controls),
        )
        stages = problem.drives, old.states[:-1], planned, policy.feedback, problem.bounds
        last, (states, controls) = jax.lax.scan(step, weighted.initial_state(start), stages)
        guess = Guess(start, controls, jnp.concatenate([states, last[None]]))
        cost = weighted.cost(guess)
        enough = old_cost - cost >= _SUFFICIENT_DECREASE * length * policy.promise - noise
        return length / 2, enough & all_finite(last), (guess, cost)

    _, accepted, moved = jax.lax.while_loop(
        lambda carry: ~carry[1] & (carry[0] > _SHORTEST_STEP * longest / 2),
        attempt,
        (longest, jnp.asarray(False), (old, old_cost)),
    )
    guess, cost = choose(accepted, moved, (old, old_cost))
    return guess, cost, accepted
