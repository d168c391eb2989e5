"""A line search that still works once the cost's changes are lost in its rounding error.

It then goes by the slope, with the approximate Wolfe conditions of Hager and Zhang.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics._arrays import choose
from .._arguments import all_finite
from .._krylov import inner
from ._objective import Evaluation, Objective

_MOST_TRIALS = 30
_MOST_TRIALS_IN_NOISE = 8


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
