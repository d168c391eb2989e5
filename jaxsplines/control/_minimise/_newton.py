"""What the Hessian says of a point: Newton's step, whether it matters, and the curvature."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics._arrays import choose
from .._krylov import KrylovSolution, Product, conjugate_gradients, inner
from ._objective import Evaluation, Gauge, Objective
from ._search import Search

_CURVATURE_STEPS = 100
# A model rounds many times in a step, and the gauge counts one.
_ROUNDINGS = 10
# Rounding errors beyond this share of an observation's deviation excuse nothing.
_WORST_ROUNDING = 0.25
# Shares of the change from the background: an error that shows, and one that is too large.
_VISIBLE, _INTOLERABLE = 3e-4, 1e-3


def allowed_error(point: Array, tolerance: Array | float) -> Array:
    """The error allowed in each unknown: a share of its own size, and of the largest up to one."""
    return tolerance * (abs(point) + jnp.clip(abs(point).max(), jnp.finfo(point.dtype).eps, 1))


class Task(NamedTuple):
    """What a round wants of the Hessian: Newton's step, to this `slack`, or a test of curvature."""

    solving: Array
    testing: Array
    slack: Array


def solve_with_hessian(
    objective: Objective,
    here: Evaluation,
    gauge: Gauge,
    scale: Array,
    task: Task,
    noise: Array,
    tolerance: Array,
    search: Search,
) -> KrylovSolution:
    """Newton's step; or, when testing, the response to `noise`, which meets any saddle."""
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
    reach = allowed_error(jnp.where(objective.whitened, here.point, 0), tolerance)
    target = jnp.where(
        objective.whitened,
        jnp.maximum(scale * reach / 2, task.slack * abs(downhill).max()),
        jnp.maximum(jnp.minimum(tolerance, epsilon**0.6) * abs(downhill).max(), floor),
    )
    limit = search.max_inner_steps or min(20 * size + 50, 1000)
    step = downhill, target, jnp.where(task.solving, limit, 0)
    # Conjugate gradients cannot shrink a residual along negative curvature without meeting it.
    test = scale * noise, 0.01 / size**0.5, jnp.where(task.testing, _CURVATURE_STEPS, 0)
    hessian = objective.hessian(here, scale, gauge.worst)
    if not search.incremental:
        return iterate(hessian, *choose(task.testing, test, step))
    gauss_newton = objective.gauss_newton(here.point)
    return choose(task.testing, iterate(hessian, *test), iterate(gauss_newton, *step))


def is_blurred(
    objective: Objective,
    here: Evaluation,
    gauge: Gauge,
    noise: Array,
    response: KrylovSolution,
    tolerance: Array,
) -> Array:
    """Whether rounding the gradient's terms moves its zero too far, given the response to `noise`.

    The large terms of sharp observations cancel in the directions that those do not see. What
    rounding leaves there is the same at each iteration, so the search converges, to a wrong point.
    """
    epsilon = float(jnp.finfo(noise.dtype).eps)
    squares = abs(2 * here.value - inner(objective.weight * here.point, here.point)) + gauge.blur
    # The Hessian is at least the identity, so the noise bounds a response that was not found.
    moved = jnp.maximum(abs(response.solution), jnp.where(response.solved, 0, abs(noise)))
    error = epsilon * jnp.sqrt(squares / objective.observed()) * moved
    change = abs(jnp.where(objective.whitened, here.point, 0))
    allowed = jnp.maximum(tolerance, _INTOLERABLE) * change.max() + epsilon**0.6
    return (objective.whitened & (error > allowed + objective.resolution())).any()


class Verdict(NamedTuple):
    """Twice the fall in cost that Newton's step promises, and whether the step matters."""

    gain: Array
    negligible: Array
    explained: Array


def judge_step(
    objective: Objective,
    here: Evaluation,
    gauge: Gauge,
    scale: Array,
    found: KrylovSolution,
    tolerance: Array,
) -> Verdict:
    """Whether Newton's step is within tolerance, or no more than rounding explains."""
    step = found.solution
    gain, reach = -inner(here.gradient, step), scale * allowed_error(here.point / scale, tolerance)
    blur = _ROUNDINGS**2 * (gauge.blur + 2 * jnp.finfo(scale.dtype).eps ** 2 * here.value)
    negligible = (abs(step) <= reach).all() & (gain <= tolerance**2 * step.size + blur)
    explained = (gain <= blur) & (gauge.worst <= _WORST_ROUNDING)
    # The rounding of a million unknowns must not excuse the error of one. Nor may that of very
    # sharp observations excuse a visible error in a state that this precision resolves well.
    visible = (
        allowed_error(jnp.where(objective.whitened, here.point, 0), _VISIBLE)
        + 10 * _ROUNDINGS * objective.resolution()
    )
    excused = reach + jnp.minimum(3 * _ROUNDINGS * gauge.worst, visible)
    explained &= (~objective.whitened | (abs(step) <= excused)).all()
    return Verdict(gain, negligible, explained)
