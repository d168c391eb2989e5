"""The step limit, the stopping rule and the status of a minimisation.

Each round descends, then solves with the Hessian. The search has settled when

- the unknowns are whitened and the gradient, which then bounds their error, is within tolerance;
- or Newton's step is within tolerance;
- or that step has stopped shrinking, and rounding the states and observations explains it.

The gradient's size alone cannot show the last two: rounding fills it in the stiff directions, and
hides the others. A point that has settled must then be shown to be no saddle, and to be pinned
down by a gradient whose own rounding error no iteration can reveal.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from ..._numerics._arrays import as_floats, as_integer, choose, require_type
from ..._numerics._linalg import fixed_noise
from ..._status import Status, first_failure
from .._arguments import all_finite
from .._krylov import KrylovSolution, Product, conjugate_gradients, inner
from ._descent import Move, descend, descend_with_optax, line_search
from ._objective import Evaluation, Gauge, Objective

_CURVATURE_STEPS = 100
# A model rounds many times in a step, and the gauge counts one.
_ROUNDINGS = 10
# Rounding errors beyond this share of an observation's deviation excuse nothing.
_WORST_ROUNDING = 0.25
# Shares of the change from the background: an error that shows, and one that is too large.
_VISIBLE, _INTOLERABLE = 3e-4, 1e-3
_STEPS_A_ROUND = 100
_PERTURBATION_MARGIN = 30
_QUIET_ROUNDS, _IDLE_ROUNDS = 2, 8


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


def allowed_error(point: Array, tolerance: Array | float) -> Array:
    """The error allowed in each unknown: a share of its own size, and of the largest up to one."""
    return tolerance * (abs(point) + jnp.clip(abs(point).max(), jnp.finfo(point.dtype).eps, 1))


class _Newton(NamedTuple):
    """What the Hessian says of a point: Newton's step, whether it matters, and the curvature."""

    objective: Objective
    here: Evaluation
    gauge: Gauge
    scale: Array
    tolerance: Array

    @property
    def change(self) -> Array:
        """The whitened unknowns, which are the change from the background, among zeros."""
        return jnp.where(self.objective.whitened, self.here.point, 0)

    def gradient_noise(self, steps: Array) -> Array:
        """Noise as large as the terms of each slope, when misfits are of one deviation."""
        objective, _, gauge, scale, _ = self
        terms = jnp.where(objective.whitened, jnp.sqrt(1 + gauge.sensitivity), 1 / scale)
        # A seed that varies keeps the compiler from storing these numbers for the whole search.
        return terms * fixed_noise(scale.shape, scale.dtype, 99 + steps)

    def solve(
        self, search: Search, solving: Array, slack: Array, testing: Array, noise: Array
    ) -> KrylovSolution:
        """Newton's step, to this `slack`; or the response to `noise`, which meets any saddle."""
        objective, here, gauge, scale, tolerance = self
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
        reach = allowed_error(self.change, tolerance)
        target = jnp.where(
            objective.whitened,
            jnp.maximum(scale * reach / 2, slack * abs(downhill).max()),
            jnp.maximum(jnp.minimum(tolerance, epsilon**0.6) * abs(downhill).max(), floor),
        )
        limit = search.max_inner_steps or min(20 * size + 50, 1000)
        step = downhill, target, jnp.where(solving, limit, 0)
        # Conjugate gradients cannot shrink a residual along negative curvature without meeting it.
        test = scale * noise, 0.01 / size**0.5, jnp.where(testing, _CURVATURE_STEPS, 0)
        hessian = objective.hessian(here, scale, gauge.worst)
        if not search.incremental:
            return iterate(hessian, *choose(testing, test, step))
        gauss_newton = objective.gauss_newton(here.point)
        return choose(testing, iterate(hessian, *test), iterate(gauss_newton, *step))

    def is_blurred(self, noise: Array, response: KrylovSolution) -> Array:
        """Whether rounding the gradient's terms moves its zero too far, going by the `response`.

        The large terms of sharp observations cancel in the directions that those do not see. What
        rounding leaves there is the same at each iteration, so the search ends at a wrong point.
        """
        objective, here, gauge, _, tolerance = self
        epsilon = float(jnp.finfo(noise.dtype).eps)
        misfit = abs(2 * here.value - inner(objective.weight * here.point, here.point))
        # The Hessian is at least the identity, so the noise bounds a response that was not found.
        moved = jnp.maximum(abs(response.solution), jnp.where(response.solved, 0, abs(noise)))
        error = epsilon * jnp.sqrt((misfit + gauge.blur) / objective.observed()) * moved
        allowed = jnp.maximum(tolerance, _INTOLERABLE) * abs(self.change).max() + epsilon**0.6
        return (objective.whitened & (error > allowed + objective.resolution())).any()

    def judge(self, step: Array) -> tuple[Array, Array, Array]:
        """Twice the fall promised; whether the step is negligible; whether rounding explains it."""
        objective, here, gauge, scale, tolerance = self
        gain = -inner(here.gradient, step)
        reach = scale * allowed_error(here.point / scale, tolerance)
        blur = _ROUNDINGS**2 * (gauge.blur + 2 * jnp.finfo(scale.dtype).eps ** 2 * here.value)
        negligible = (abs(step) <= reach).all() & (gain <= tolerance**2 * step.size + blur)
        explained = (gain <= blur) & (gauge.worst <= _WORST_ROUNDING)
        # The rounding of a million unknowns must not excuse the error of one. Nor may that of very
        # sharp observations excuse a visible error in a state that this precision resolves well.
        visible = allowed_error(self.change, _VISIBLE) + 10 * _ROUNDINGS * objective.resolution()
        excused = reach + jnp.minimum(3 * _ROUNDINGS * gauge.worst, visible)
        explained &= (~objective.whitened | (abs(step) <= excused)).all()
        return gain, negligible, explained


class Minimum(NamedTuple):
    """Where a search ended. `scale` is each unknown's unit, and zero if nothing determines it."""

    point: Array
    scale: Array
    steps: Array
    status: Array


class _Stall(NamedTuple):
    """The least fall that Newton's step has promised, and how long that has not improved."""

    least_gain: Array
    quiet: Array  # rounds whose step rounding explains
    idle: Array  # rounds without progress

    def after(self, gain: Array, explained: Array, fell: Array, solving: Array) -> "_Stall":
        least = self.least_gain
        return _Stall(
            least_gain=jnp.where(fell | ~solving, gain, jnp.minimum(gain, least)),
            quiet=jnp.where(explained, self.quiet + (gain >= least / 2).astype(jnp.int32), 0),
            idle=jnp.where(fell | (gain < least), 0, self.idle + 1),
        )


class _Round(NamedTuple):
    here: Evaluation
    move: Move  # the next round's first
    gauge: Gauge
    stall: _Stall
    descending: Array  # whether L-BFGS follows the move
    settled: Array
    blurred: Array  # whether the precision is too low to place the minimum
    steps: Array
    finished: Array


class _Minimiser(NamedTuple):
    """What stays the same from round to round. `whitened` says that every unknown is."""

    objective: Objective
    search: Search
    tolerance: Array
    max_steps: Array
    whitened: Array

    @property
    def uses_lbfgs(self) -> bool:
        return self.search.optimizer is None and not self.search.incremental

    def is_flat(self, here: Evaluation, scale: Array) -> Array:
        scale = jnp.where(self.whitened, 1, scale)
        allowed = allowed_error(here.point / scale, self.tolerance)
        return (abs(scale * here.gradient) <= allowed).all()

    def begin(self, start: Array) -> _Round:
        """The state before the first round, which follows any Optax optimiser's steps."""
        objective, optimizer = self.objective, self.search.optimizer
        no, none = jnp.asarray(False), jnp.int32(0)
        gauge, steps = objective.gauge(start, ~self.whitened if optimizer else None), none
        if optimizer is not None:
            # Optimisers converge slowly at the last, where Newton's method takes over.
            loose = jnp.maximum(self.tolerance, float(jnp.finfo(start.dtype).eps) ** 0.5)
            scale, limit = objective.scale(gauge), self.max_steps
            is_flat = partial(self._replace(tolerance=loose).is_flat, scale=scale)
            start, steps = descend_with_optax(objective, start, optimizer, scale, is_flat, limit)
        # A move of no length from an infinite cost evaluates the start, so that is compiled once.
        nothing, infinity = jnp.zeros_like(start), jnp.asarray(jnp.inf, start.dtype)
        return _Round(
            here=Evaluation(
                start, value=infinity, gradient=nothing, noise=jnp.zeros_like(infinity)
            ),
            move=Move(nothing, trusted=~no, escape=no),
            gauge=gauge,
            stall=_Stall(least_gain=infinity, quiet=none, idle=none),
            descending=self.whitened,
            settled=no,
            blurred=no,
            steps=steps,
            finished=no,
        )

    def go_down(self, old: _Round, scale: Array, first: Array) -> tuple[Evaluation, Array, Array]:
        """The point after the move and any descent, the steps so far, and whether it is proven."""
        moves = (old.move.direction != 0).any() & (old.steps < self.max_steps)
        steps = old.steps + moves.astype(jnp.int32)
        if not self.uses_lbfgs:
            return line_search(self.objective, old.here, old.move)[0], steps, jnp.asarray(False)
        limit = jnp.where(old.descending, jnp.minimum(self.max_steps - steps, _STEPS_A_ROUND), 0)
        is_flat = partial(self.is_flat, scale=scale)
        end = descend(self.objective, old.here, old.move, scale, is_flat, limit, first)
        # A perturbation grows along negative curvature, so one that has died away rules that out.
        visible = _PERTURBATION_MARGIN * allowed_error(end.here.point, self.tolerance).max()
        return end.here, steps + end.steps, is_flat(end.here) & (end.perturbation > visible)

    def inexactness(self, old: _Round, here: Evaluation, first: Array) -> tuple[Array, Array]:
        """Whether an inner loop may be rough, as outer loops make quick progress, and its slack."""
        contraction = abs(here.gradient).max() / abs(old.here.gradient).max()
        rough = self.search.incremental & self.whitened & (first | (contraction < 0.5))
        return rough, jnp.where(rough, jnp.where(first, 0.01, jnp.minimum(contraction**2, 0.01)), 0)

    def one_round(self, old: _Round) -> _Round:
        objective = self.objective
        first, scale = jnp.isinf(old.here.value), objective.scale(old.gauge)
        here, steps, proven = self.go_down(old, scale, first)
        fell = old.here.value - here.value > here.noise
        finite = all_finite(here.value, here.gradient)
        confirmed = old.move.escape & ~fell | proven
        settled = confirmed | old.settled & ~fell | self.whitened & self.is_flat(here, scale)
        unsettled = finite & ~settled & (steps < self.max_steps)

        rough, slack = self.inexactness(old, here, first)
        probe = unsettled & (first | ~rough)
        gauge = choose(probe, objective.gauge(here.point, probe), old.gauge)
        # L-BFGS waits for its units, which the first round measures.
        waiting = self.uses_lbfgs & first & ~self.whitened
        solving, testing = unsettled & ~waiting, finite & settled & ~confirmed
        newton = _Newton(objective, here, gauge, objective.scale(gauge), self.tolerance)
        noise = newton.gradient_noise(steps)
        found = newton.solve(self.search, solving, slack, testing, noise)
        blurred = newton.is_blurred(noise, found)

        gain, negligible, explained = newton.judge(found.solution)
        exact = solving & found.solved & ~rough
        explained &= exact
        stall = old.stall.after(gain, explained, fell, solving)
        arrived = exact & negligible | (stall.quiet >= _QUIET_ROUNDS)
        escape = testing & (found.curvature < 0)
        step = jnp.where(solving, found.solution, 0)
        direction = jnp.where(escape, _off_the_saddle(here, found), step)
        return _Round(
            here=here,
            move=Move(direction, trusted=explained | arrived | waiting, escape=escape),
            gauge=gauge,
            stall=stall,
            descending=escape | fell & ~arrived,
            settled=settled | arrived,
            blurred=jnp.where(testing, blurred, old.blurred & confirmed),
            steps=steps,
            finished=~escape & ~arrived & (~unsettled | (stall.idle >= _IDLE_ROUNDS)),
        )


def _off_the_saddle(here: Evaluation, found: KrylovSolution) -> Array:
    """Far enough along the negative curvature to halve the cost, and not uphill."""
    away = found.direction * jnp.sqrt(here.value / -found.curvature)
    return jnp.where(inner(away, here.gradient) > 0, -away, away)


def minimise(objective: Objective, start: Array, search: Search) -> Minimum:
    """A local minimum of a frozen objective. Not differentiable."""
    epsilon = float(jnp.finfo(start.dtype).eps)
    wanted = epsilon**0.6 if search.tolerance is None else search.tolerance
    minimiser = _Minimiser(
        objective,
        search,
        tolerance=jnp.maximum(jnp.asarray(wanted, start.dtype), epsilon),
        max_steps=jnp.asarray(search.max_steps, jnp.int32),
        whitened=objective.whitened.all(),
    )
    last = jax.lax.while_loop(
        lambda now: ~now.finished, lambda now: minimiser.one_round(now), minimiser.begin(start)
    )
    status = first_failure(
        (~all_finite(last.here.value, last.here.gradient), Status.DIVERGED),
        (~last.settled | last.blurred, Status.NOT_CONVERGED),
    )
    determined = objective.weight + last.gauge.sensitivity > 0
    scale = jnp.where(determined, objective.scale(last.gauge), 0)
    return Minimum(last.here.point, scale, last.steps, status)
