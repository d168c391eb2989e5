"""The step limit, the stopping rule and the status of a minimisation.

Each round descends, then solves with the Hessian. The search has settled when

- the unknowns are whitened and the gradient, which then bounds their error, is within tolerance;
- or Newton's step is within tolerance;
- or that step has stopped shrinking, and rounding the states and observations explains it.

The gradient's size alone cannot show the last two: rounding fills it in the stiff directions, and
hides the others. A point that has settled must then be shown to be no saddle, and to be pinned
down by a gradient whose own rounding error no iteration can reveal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics._arrays import choose
from ..._numerics._linalg import fixed_noise
from ..._status import Status, first_failure
from .._arguments import all_finite
from .._krylov import KrylovSolution, inner
from ._descent import descend, descend_with_optax
from ._line_search import Move, line_search
from ._newton import Task, Verdict, allowed_error, is_blurred, judge_step, solve_with_hessian
from ._objective import Evaluation, Gauge, Objective
from ._search import Search

_STEPS_A_ROUND = 100
_PERTURBATION_MARGIN = 30
_QUIET_ROUNDS, _IDLE_ROUNDS = 2, 8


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

    def after(self, newton: Verdict, explained: Array, fell: Array, solving: Array) -> "_Stall":
        gain, least = newton.gain, self.least_gain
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
            scale, rough = objective.scale(gauge), self._replace(tolerance=loose)
            start, steps = descend_with_optax(
                objective,
                start,
                optimizer,
                scale,
                lambda at: rough.is_flat(at, scale),
                self.max_steps,
            )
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
        here, taken, perturbation = descend(
            self.objective,
            old.here,
            old.move,
            scale,
            lambda at: self.is_flat(at, scale),
            limit,
            first,
        )
        # A perturbation grows along negative curvature, so one that has died away rules that out.
        visible = _PERTURBATION_MARGIN * allowed_error(here.point, self.tolerance).max()
        return here, steps + taken, self.is_flat(here, scale) & (perturbation > visible)

    def inexactness(self, old: _Round, here: Evaluation, first: Array) -> tuple[Array, Array]:
        """Whether an inner loop may be rough, as outer loops make quick progress, and its slack."""
        contraction = abs(here.gradient).max() / abs(old.here.gradient).max()
        rough = self.search.incremental & self.whitened & (first | (contraction < 0.5))
        return rough, jnp.where(rough, jnp.where(first, 0.01, jnp.minimum(contraction**2, 0.01)), 0)

    def gradient_noise(self, gauge: Gauge, scale: Array, steps: Array) -> Array:
        """Noise as large as the terms of each slope, when misfits are of one deviation."""
        terms = jnp.where(self.objective.whitened, jnp.sqrt(1 + gauge.sensitivity), 1 / scale)
        # A seed that varies keeps the compiler from storing these numbers for the whole search.
        return terms * fixed_noise(scale.shape, scale.dtype, 99 + steps)

    def one_round(self, old: _Round) -> _Round:
        objective, tolerance = self.objective, self.tolerance
        first, scale = jnp.isinf(old.here.value), objective.scale(old.gauge)
        here, steps, proven = self.go_down(old, scale, first)
        fell, finite = (
            old.here.value - here.value > here.noise,
            all_finite(here.value, here.gradient),
        )
        confirmed = old.move.escape & ~fell | proven
        settled = confirmed | old.settled & ~fell | self.whitened & self.is_flat(here, scale)
        unsettled = finite & ~settled & (steps < self.max_steps)

        rough, slack = self.inexactness(old, here, first)
        probe = unsettled & (first | ~rough)
        gauge = choose(probe, objective.gauge(here.point, probe), old.gauge)
        # L-BFGS waits for its units, which the first round measures.
        waiting = self.uses_lbfgs & first & ~self.whitened
        task = Task(
            solving=unsettled & ~waiting, testing=finite & settled & ~confirmed, slack=slack
        )
        scale = objective.scale(gauge)
        noise = self.gradient_noise(gauge, scale, steps)
        found = solve_with_hessian(
            objective, here, gauge, scale, task, noise, tolerance, self.search
        )
        blurred = is_blurred(objective, here, gauge, noise, found, tolerance)

        newton = judge_step(objective, here, gauge, scale, found, tolerance)
        exact = task.solving & found.solved & ~rough
        explained = exact & newton.explained
        stall = old.stall.after(newton, explained, fell, task.solving)
        arrived = exact & newton.negligible | (stall.quiet >= _QUIET_ROUNDS)
        escape = task.testing & (found.curvature < 0)
        step = jnp.where(task.solving, found.solution, 0)
        direction = jnp.where(escape, _off_the_saddle(here, found), step)
        return _Round(
            here=here,
            move=Move(direction, trusted=explained | arrived | waiting, escape=escape),
            gauge=gauge,
            stall=stall,
            descending=escape | fell & ~arrived,
            settled=settled | arrived,
            blurred=jnp.where(task.testing, blurred, old.blurred & confirmed),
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
