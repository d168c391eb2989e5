"""The step limit, the stopping rule and the status of a minimisation.

Each round descends, then solves with the Hessian. The search has settled when

- the unknowns are whitened and the gradient, which then bounds their error, is within tolerance;
- or Newton's step is within tolerance;
- or that step has stopped shrinking, and rounding the states and observations explains it.

The gradient's size alone cannot show the last two: rounding fills it in the stiff directions, and
hides the others. A point that has settled must then be shown to be no saddle, and to be pinned
down by a gradient whose own rounding error no iteration can reveal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from ..._numerics._arrays import as_floats, as_integer, require_type
from ..._status import Status, first_failure
from .._arguments import all_finite, choose
from .._krylov import KrylovSolution, Product, conjugate_gradients, inner, scatter
from ._descent import descend, descend_with_optax
from ._line_search import Move, line_search
from ._objective import Evaluation, Gauge, Objective

_STEPS_A_ROUND = 100
_CURVATURE_STEPS = 100
_SHAKE_MARGIN = 30
_QUIET_ROUNDS, _IDLE_ROUNDS = 2, 8
# A model rounds many times in a step, and the gauge counts one.
_ROUNDINGS = 10
# Rounding errors beyond this share of an observation's deviation excuse nothing.
_WORST_ROUNDING = 0.25
# Shares of the change from the background: an error that shows, and one that is too large.
_VISIBLE, _INTOLERABLE = 3e-4, 1e-3


class Search(NamedTuple):
    """The user's choices."""

    optimizer: optax.GradientTransformation | None
    max_steps: Any
    tolerance: Any
    incremental: bool = False
    max_inner_steps: int | None = None

    def checked(self) -> "Search":
        """The same, unless a choice is of the wrong kind."""
        if self.optimizer is not None:
            wanted = "an Optax optimiser"
            require_type("optimizer", self.optimizer, optax.GradientTransformation, wanted)
            if self.incremental:
                raise ValueError("`incremental=True` has no use for an `optimizer`")
        steps, tolerance, inner_steps = self.max_steps, self.tolerance, self.max_inner_steps
        if not isinstance(steps, jax.Array):
            steps = as_integer("max_steps", steps)
        if inner_steps is not None:
            inner_steps = as_integer("max_inner_steps", inner_steps, least=1)
        if tolerance is not None:
            (tolerance,) = as_floats(tolerance=tolerance)
        return Search(self.optimizer, steps, tolerance, bool(self.incremental), inner_steps)


class Minimum(NamedTuple):
    """Where a search ended. `scale` is each unknown's unit, and zero if nothing determines it."""

    point: Array
    scale: Array
    steps: Array
    status: Array


class _Round(NamedTuple):
    here: Evaluation
    move: Move
    gauge: Gauge
    roaming: Array  # whether L-BFGS follows the move
    settled: Array
    blurred: Array  # whether the precision is too low to place the minimum
    least_gain: Array
    quiet: Array  # rounds whose step rounding explains
    idle: Array  # rounds without progress
    steps: Array
    finished: Array


def minimise(objective: Objective, start: Array, search: Search) -> Minimum:
    """A local minimum of a frozen objective. Not differentiable."""
    epsilon, whitened = float(jnp.finfo(start.dtype).eps), objective.whitened.all()
    wanted = epsilon**0.6 if search.tolerance is None else search.tolerance
    tolerance = jnp.maximum(jnp.asarray(wanted, start.dtype), epsilon)
    max_steps = jnp.asarray(search.max_steps, jnp.int32)
    quasi_newton = search.optimizer is None and not search.incremental

    def is_flat(here: Evaluation, scale: Array, tolerance: Array = tolerance) -> Array:
        scale = jnp.where(whitened, 1, scale)
        return (abs(scale * here.gradient) <= _reach(here.point / scale, tolerance)).all()

    def one_round(old: _Round) -> _Round:
        first, scale = jnp.isinf(old.here.value), objective.scale(old.gauge)
        steps = old.steps + ((old.move.direction != 0).any() & (old.steps < max_steps)).astype(
            jnp.int32
        )
        if quasi_newton:
            limit = jnp.where(old.roaming, jnp.minimum(max_steps - steps, _STEPS_A_ROUND), 0)
            here, taken, shaken = descend(
                objective, old.here, old.move, scale, lambda at: is_flat(at, scale), limit, first
            )
            steps += taken
            # A shake grows along negative curvature, so one that has died away shows there is none.
            proven = is_flat(here, scale) & (
                shaken > _SHAKE_MARGIN * _reach(here.point, tolerance).max()
            )
        else:
            (here, _), proven = line_search(objective, old.here, old.move), False
        fell = old.here.value - here.value > here.noise
        finite = all_finite(here.value, here.gradient)
        confirmed = old.move.escape & ~fell | proven
        settled = confirmed | old.settled & ~fell | whitened & is_flat(here, scale)
        solving = finite & ~settled & (steps < max_steps)

        # While outer loops make quick progress, their inner loops need not be exact.
        contraction = abs(here.gradient).max() / abs(old.here.gradient).max()
        rough = search.incremental & whitened & (first | (contraction < 0.5))
        slack = jnp.where(rough, jnp.where(first, 0.01, jnp.minimum(contraction**2, 0.01)), 0)
        probe = solving & (first | ~rough)
        gauge = choose(probe, objective.gauge(here.point, probe), old.gauge)
        # L-BFGS waits for its units, which the first round measures.
        waiting = quasi_newton & first & ~whitened
        task = _Task(solving & ~waiting, finite & settled & ~confirmed, slack)
        scale = objective.scale(gauge)
        # The terms that add up to each slope are this large, when misfits are of one deviation.
        terms = jnp.where(objective.whitened, jnp.sqrt(1 + gauge.sensitivity), 1 / scale)
        # A seed that varies keeps the compiler from storing these numbers for the whole search.
        kick = terms * scatter(start.shape, start.dtype, 99 + steps)
        found = _solve(objective, here, gauge, scale, task, kick, tolerance, search)
        blurred = _is_blurred(objective, here, gauge, kick, found, tolerance)

        newton = _judge(objective, here, gauge, scale, found, tolerance)
        exact = task.solving & found.solved & ~rough
        explained = exact & newton.explained
        quiet = jnp.where(
            explained, old.quiet + (newton.gain >= old.least_gain / 2).astype(jnp.int32), 0
        )
        idle = jnp.where(fell | (newton.gain < old.least_gain), 0, old.idle + 1)
        arrived = exact & newton.negligible | (quiet >= _QUIET_ROUNDS)
        escape = task.testing & (found.curvature < 0)
        # Far enough along the negative curvature to halve the cost, and not uphill.
        away = found.direction * jnp.sqrt(here.value / -found.curvature)
        away = jnp.where(inner(away, here.gradient) > 0, -away, away)
        direction = jnp.where(escape, away, jnp.where(task.solving, found.solution, 0))
        return _Round(
            here,
            Move(direction, trusted=explained | arrived | waiting, escape=escape),
            gauge,
            roaming=escape | fell & ~arrived,
            settled=settled | arrived,
            blurred=jnp.where(task.testing, blurred, old.blurred & confirmed),
            least_gain=jnp.where(
                fell | ~task.solving, newton.gain, jnp.minimum(newton.gain, old.least_gain)
            ),
            quiet=quiet,
            idle=idle,
            steps=steps,
            finished=~escape & ~arrived & (~solving | (idle >= _IDLE_ROUNDS)),
        )

    no, none = jnp.asarray(False), jnp.int32(0)
    gauge, steps = objective.gauge(start, ~whitened if search.optimizer else None), none
    if search.optimizer is not None:
        # Optimisers converge slowly at the last, where Newton's method takes over.
        scale, loose = objective.scale(gauge), jnp.maximum(tolerance, epsilon**0.5)
        start, steps = descend_with_optax(
            objective,
            start,
            search.optimizer,
            scale,
            lambda at: is_flat(at, scale, loose),
            max_steps,
        )
    # A move of no length from an infinite cost evaluates the start, and compiles the model no more.
    nothing, infinity = jnp.zeros_like(start), jnp.asarray(jnp.inf, start.dtype)
    here, move = (
        Evaluation(start, infinity, nothing, jnp.zeros_like(infinity)),
        Move(nothing, ~no, no),
    )
    first = _Round(here, move, gauge, whitened, no, no, infinity, none, none, steps, no)
    last = jax.lax.while_loop(lambda now: ~now.finished, one_round, first)
    status = first_failure(
        (~all_finite(last.here.value, last.here.gradient), Status.DIVERGED),
        (~last.settled | last.blurred, Status.NOT_CONVERGED),
    )
    determined = objective.weight + last.gauge.sensitivity > 0
    scale = jnp.where(determined, objective.scale(last.gauge), 0)
    return Minimum(last.here.point, scale, last.steps, status)


def _reach(point: Array, tolerance: Array | float) -> Array:
    """The error allowed in each unknown: a share of its own size, and of the largest up to one."""
    return tolerance * (abs(point) + jnp.clip(abs(point).max(), jnp.finfo(point.dtype).eps, 1))


class _Task(NamedTuple):
    """What a round wants of the Hessian: Newton's step, to this `slack`, or a test of curvature."""

    solving: Array
    testing: Array
    slack: Array


def _solve(
    objective: Objective,
    here: Evaluation,
    gauge: Gauge,
    scale: Array,
    task: _Task,
    kick: Array,
    tolerance: Array,
    search: Search,
) -> KrylovSolution:
    size, epsilon = here.point.size, jnp.finfo(scale.dtype).eps

    def iterate(product: Product, right: Array, target: Any, limit: Any) -> KrylovSolution:
        def scaled(vector: Array) -> Array:
            # Unknowns without a prior may be undetermined, and the Hessian singular.
            damping = jnp.where(objective.weight == 0, 4 * epsilon * vector, 0)
            return scale * product(scale * vector) + damping

        found = conjugate_gradients(scaled, right, target, limit)
        # Without a step before the curvature failed, the way down is the gradient's.
        stopped = ~found.solved & (found.solution == 0).all()
        solution = scale * jnp.where(stopped, right, found.solution)
        return found._replace(solution=solution, direction=scale * found.direction)

    downhill = -scale * here.gradient
    floor = 4 * epsilon * jnp.sqrt(2 * here.value / objective.observed())
    reach = _reach(jnp.where(objective.whitened, here.point, 0), tolerance)
    target = jnp.where(
        objective.whitened,
        jnp.maximum(scale * reach / 2, task.slack * abs(downhill).max()),
        jnp.maximum(jnp.minimum(tolerance, epsilon**0.6) * abs(downhill).max(), floor),
    )
    limit = search.max_inner_steps or min(20 * size + 50, 1000)
    step = downhill, target, jnp.where(task.solving, limit, 0)
    # Conjugate gradients cannot shrink a residual along negative curvature without meeting it.
    test = scale * kick, 0.01 / size**0.5, jnp.where(task.testing, _CURVATURE_STEPS, 0)
    hessian = objective.hessian(here, scale, gauge.worst)
    if not search.incremental:
        return iterate(hessian, *choose(task.testing, test, step))
    gauss_newton = objective.gauss_newton(here.point)
    return choose(task.testing, iterate(hessian, *test), iterate(gauss_newton, *step))


def _is_blurred(
    objective: Objective,
    here: Evaluation,
    gauge: Gauge,
    kick: Array,
    response: KrylovSolution,
    tolerance: Array,
) -> Array:
    """Whether rounding the gradient's terms moves its zero too far, given the response to a `kick`.

    The large terms of sharp observations cancel in the directions that those do not see. What
    rounding leaves there is the same at each iteration, so the search converges, to a wrong point.
    """
    epsilon = float(jnp.finfo(kick.dtype).eps)
    squares = abs(2 * here.value - inner(objective.weight * here.point, here.point)) + gauge.blur
    # The Hessian is at least the identity, so the kick bounds a response that was not found.
    moved = jnp.maximum(abs(response.solution), jnp.where(response.solved, 0, abs(kick)))
    error = epsilon * jnp.sqrt(squares / objective.observed()) * moved
    change = abs(jnp.where(objective.whitened, here.point, 0))
    allowed = jnp.maximum(tolerance, _INTOLERABLE) * change.max() + epsilon**0.6
    return (objective.whitened & (error > allowed + objective.resolution())).any()


class _Verdict(NamedTuple):
    """Twice the fall in cost that Newton's step promises, and whether the step matters."""

    gain: Array
    negligible: Array
    explained: Array


def _judge(
    objective: Objective,
    here: Evaluation,
    gauge: Gauge,
    scale: Array,
    found: KrylovSolution,
    tolerance: Array,
) -> _Verdict:
    step = found.solution
    gain, reach = -inner(here.gradient, step), scale * _reach(here.point / scale, tolerance)
    blur = _ROUNDINGS**2 * (gauge.blur + 2 * jnp.finfo(scale.dtype).eps ** 2 * here.value)
    negligible = (abs(step) <= reach).all() & (gain <= tolerance**2 * step.size + blur)
    explained = (gain <= blur) & (gauge.worst <= _WORST_ROUNDING)
    # The rounding of a million unknowns must not excuse the error of one. Nor may that of very
    # sharp observations excuse a visible error in a state that this precision resolves well.
    visible = (
        _reach(jnp.where(objective.whitened, here.point, 0), _VISIBLE)
        + 10 * _ROUNDINGS * objective.resolution()
    )
    excused = reach + jnp.minimum(3 * _ROUNDINGS * gauge.worst, visible)
    explained &= (~objective.whitened | (abs(step) <= excused)).all()
    return _Verdict(gain, negligible, explained)
