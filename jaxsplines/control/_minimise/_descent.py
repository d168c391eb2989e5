"""Descent by gradients alone: L-BFGS, or the user's Optax optimiser.

The line search still works once the cost's changes are lost in its rounding error. It then goes by
the slope, with the approximate Wolfe conditions of Hager and Zhang.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from ..._numerics._arrays import choose
from ..._numerics._linalg import fixed_noise
from .._arguments import all_finite
from .._krylov import inner
from ._objective import Evaluation, Objective

_MOST_TRIALS = 30
_MOST_TRIALS_IN_NOISE = 8
# Costs of long runs are ill-conditioned, and few pairs often stall on them; but each takes memory.
_MOST_PAIRS, _FEWEST_PAIRS, _ENTRIES_IN_PAIRS = 40, 2, 2**22
_PERTURBATION = 0.1
_IDLE_STEPS, _IDLE_OPTAX_STEPS = 5, 50

_times = partial(jnp.matmul, precision="highest")


class Move(NamedTuple):
    """A direction to search along.

    The whole of a `trusted` one is taken unless the cost plainly rises. An `escape`, along negative
    curvature, counts only if the cost plainly falls.
    """

    direction: Array
    trusted: Array
    escape: Array


class _Bracket(NamedTuple):
    length: Array
    short: Array
    short_slope: Array
    long: Array
    long_slope: Array
    outcome: Evaluation  # the last trial if it was lower, or else the start
    lower: Array
    done: Array
    trials: Array


def line_search(objective: Objective, here: Evaluation, move: Move) -> tuple[Evaluation, Array]:
    """A better point and true, or `here` and false."""
    first_slope = inner(here.gradient, move.direction)

    def attempt(now: _Bracket) -> _Bracket:
        trial = objective.evaluate(here.point + now.length * move.direction)
        slope, fall = inner(trial.gradient, move.direction), here.value - trial.value
        finite, level = all_finite(trial.value, slope), fall >= -(here.noise + trial.noise)
        plainly = fall > jnp.maximum(here.noise, -1e-4 * now.length * first_slope)
        by_slope = ~move.escape & level & (move.trusted | (slope <= -0.8 * first_slope))
        lower = finite & (plainly | by_slope)
        done = lower & (move.trusted | move.escape | (slope >= 0.9 * first_slope))

        short, short_slope = choose(lower, (now.length, slope), (now.short, now.short_slope))
        long, long_slope = choose(lower, (now.long, now.long_slope), (now.length, slope))
        secant = jnp.clip(short_slope / (short_slope - long_slope), 0.05, 0.9)
        share = jnp.where((long_slope > 0) & (short_slope < 0) & ~move.escape, secant, 0.25)
        length = jnp.where(long < jnp.inf, short + share * (long - short), 8 * short)
        outcome, trials = choose(lower, trial, here), now.trials + 1
        return _Bracket(length, short, short_slope, long, long_slope, outcome, lower, done, trials)

    def unfinished(now: _Bracket) -> Array:
        in_noise = ~move.escape & (-first_slope * now.length <= here.noise)
        return ~now.done & (now.trials < jnp.where(in_noise, _MOST_TRIALS_IN_NOISE, _MOST_TRIALS))

    # A parabola with this slope and its lowest point further away would fall below zero.
    length = jnp.where(-first_slope > 2 * here.value, -2 * here.value / first_slope, 1)
    zero, no = jnp.zeros_like(length), jnp.asarray(False)
    first = _Bracket(
        length=length,
        short=zero,
        short_slope=first_slope,
        long=zero + jnp.inf,
        long_slope=zero,
        outcome=here,
        lower=no,
        done=no,
        trials=jnp.int32(0),
    )
    last = jax.lax.while_loop(unfinished, attempt, first)
    return last.outcome, last.lower


class _Pairs(NamedTuple):
    """The latest steps `s` and changes of gradient `y`, in a ring whose empty places are zero.

    `inverse` is that of the triangle `s[i] . y[j]`, `i` no later than `j`. It turns the two loops
    of L-BFGS into products of matrices, which are far quicker for small states.
    """

    steps: Array
    changes: Array
    inverse: Array
    curvatures: Array
    factor: Array
    added: Array

    @staticmethod
    def empty(point: Array) -> "_Pairs":
        length = max(min(_MOST_PAIRS, _ENTRIES_IN_PAIRS // point.size), _FEWEST_PAIRS)
        shapes = (length, point.size), (length, point.size), (length, length), (length,)
        steps, changes, inverse, curvatures = (jnp.zeros(shape, point.dtype) for shape in shapes)
        return _Pairs(steps, changes, inverse, curvatures, jnp.ones((), point.dtype), jnp.int32(0))

    def adding(self, step: Array, change: Array, scale: Array) -> "_Pairs":
        """With this pair in place of the oldest. If its curvature is no use, `inverse` omits it."""
        curvature, place = inner(step, change), self.added % len(self.steps)
        useful = (curvature > 0) & (curvature < jnp.inf)
        reciprocal = jnp.where(useful, 1 / curvature, 0)
        steps = self.steps.at[place].set(step)
        others = jnp.arange(len(steps), dtype=place.dtype) != place
        inverse = jnp.where(others[:, None] & others[None], self.inverse, 0)
        column = jnp.where(others, -_times(inverse, _times(steps, change)), 1) * reciprocal
        return _Pairs(
            steps,
            self.changes.at[place].set(change),
            inverse.at[:, place].set(column),
            self.curvatures.at[place].set(jnp.where(useful, curvature, 0)),
            jnp.where(useful, curvature / inner(scale * change, scale * change), self.factor),
            self.added + 1,
        )

    def direction(self, gradient: Array, scale: Array) -> Array:
        shares = _times(self.inverse, _times(self.steps, gradient))
        rest = self.factor * scale * (scale * (gradient - _times(shares, self.changes)))
        amounts = _times(self.curvatures * shares - _times(self.changes, rest), self.inverse)
        return -(rest + _times(amounts, self.steps))


class _Progress(NamedTuple):
    """Counts the steps since the cost last fell plainly or the gradient was its smallest yet."""

    least: Array
    idle: Array

    @staticmethod
    def start(here: Evaluation) -> "_Progress":
        return _Progress(jnp.full_like(here.value, jnp.inf), jnp.int32(0))

    def after(self, old: Evaluation, new: Evaluation, scale: Array) -> "_Progress":
        size = abs(scale * new.gradient).max()
        better = (old.value - new.value > new.noise) | (size < self.least)
        return _Progress(jnp.minimum(size, self.least), jnp.where(better, 0, self.idle + 1))


class _Descent(NamedTuple):
    """`perturbation` is how far the first step went astray."""

    here: Evaluation
    move: Move
    pairs: _Pairs
    progress: _Progress
    steps: Array
    perturbation: Array
    going: Array


def descend(
    objective: Objective,
    here: Evaluation,
    move: Move,
    scale: Array,
    is_flat: Callable[[Evaluation], Array],
    limit: Array,
    perturb: Array,
) -> _Descent:
    """Make `move`, then up to `limit` steps of L-BFGS.

    To `perturb` the first of them is to turn it a little, which breaks any symmetry that would
    lead the descent to a saddle.
    """

    def step(now: _Descent) -> _Descent:
        new, moved = line_search(objective, now.here, now.move)
        taken = new.point - now.here.point
        pairs = now.pairs.adding(taken, new.gradient - now.here.gradient, scale)
        progress, steps = now.progress.after(now.here, new, scale), now.steps + 1
        going = moved | (steps == 0) & ~now.move.escape & jnp.isfinite(new.value)
        going &= ~is_flat(new) & (progress.idle < _IDLE_STEPS) & (steps < limit)
        no = jnp.asarray(False)
        direction = pairs.direction(new.gradient, scale)
        size = jnp.where(perturb & (steps == 0), _PERTURBATION * abs(direction).max(), 0)
        # A seed that varies keeps the compiler from storing these numbers for the whole search.
        move = Move(direction + size * fixed_noise(direction.shape, direction.dtype, steps), no, no)
        perturbation = _PERTURBATION * abs(taken).max()
        perturbation = jnp.where(perturb & (steps == 1), perturbation, now.perturbation)
        return _Descent(new, move, pairs, progress, steps, perturbation, going)

    first = _Descent(
        here=here,
        move=move,
        pairs=_Pairs.empty(here.point),
        progress=_Progress.start(here),
        steps=jnp.int32(-1),
        perturbation=jnp.zeros_like(here.value),
        going=jnp.asarray(True),
    )
    return jax.lax.while_loop(lambda now: now.going, step, first)


def descend_with_optax(
    objective: Objective,
    start: Array,
    optimizer: optax.GradientTransformation,
    scale: Array,
    is_flat: Callable[[Evaluation], Array],
    limit: Any,
) -> tuple[Array, Array]:
    """The point where the optimiser converges, stalls or overflows, and the steps taken."""
    solver = optax.with_extra_args_support(optimizer)
    # Optax keeps its scalars in JAX's default float type, so that must be the problem's.
    callers_x64, own_x64 = jax.enable_x64.value, start.dtype == jnp.float64
    evaluate = jax.jit(lambda point: objective.evaluate(point))

    def cost(point: Array) -> Array:
        # Line searches differentiate the cost; this form hands them the adjoint's gradient.
        anchor = jax.lax.stop_gradient(point)
        with jax.enable_x64(callers_x64):
            here = evaluate(anchor)
        return here.value + inner(here.gradient, point - anchor)

    def step(carry: tuple) -> tuple:
        here, memory, progress, steps = carry
        extras = {"value": here.value, "grad": here.gradient, "value_fn": cost}
        with jax.enable_x64(own_x64), jax.numpy_dtype_promotion("standard"):
            update, memory = solver.update(here.gradient, memory, here.point, **extras)
        new = evaluate(here.point + jnp.asarray(update, start.dtype))
        return new, memory, progress.after(here, new, scale), steps + 1

    def unfinished(carry: tuple) -> Array:
        here, _, progress, steps = carry
        going = all_finite(here.value, here.gradient) & (progress.idle < _IDLE_OPTAX_STEPS)
        return going & ~is_flat(here) & (steps < limit)

    with jax.enable_x64(own_x64):
        memory = solver.init(start)
    here = evaluate(start)
    first = here, memory, _Progress.start(here), jnp.int32(0)
    here, _, _, steps = jax.lax.while_loop(unfinished, step, first)
    return here.point, steps
