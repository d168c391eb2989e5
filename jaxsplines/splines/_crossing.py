"""Where a segment passes through a given height."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._numerics._implicit import frozen, implicit, jvp_of
from ._segment import Segment

_STEPS = 48
# A rise across a gate of no more than this many rounding errors is level flight.
_LEVEL = 64


def value_at(segment: Segment, fraction: Array, derivative: int = 0) -> Array:
    """A derivative at this fraction of the way along each segment."""
    return segment.evaluate(fraction * segment.width, (1 - fraction) * segment.width, derivative)


def _misfit(segment: Segment, height: Array, fraction: Array) -> Array:
    # Counting from the height sought keeps the precision that a high flight would lose.
    shifted = segment._replace(
        left_value=segment.left_value - height, right_value=segment.right_value - height
    )
    return value_at(shifted, fraction)


def crossing_fraction(segment: Segment, height: Array, sense: Array, tolerance: Array) -> Array:
    """How far along each segment it meets `height`, by Newton's method kept inside a bracket.

    A crossing in the gate's `sense`, 1 or -1, comes before a touch at a post. A segment level to
    within `tolerance` gives its middle. One that misses, as a soft gate allows, gives an end.
    """
    fraction = _search(*frozen((segment, height, sense, tolerance)))
    return implicit(fraction, (segment, height, tolerance), _change_of_fraction)


def _search(segment: Segment, height: Array, sense: Array, tolerance: Array) -> Array:
    start, end = sense * (segment.left_value - height), sense * (segment.right_value - height)
    first, last = (sense * slope * segment.width for slope in segment[-2:])
    touches_start, touches_end = jnp.abs(start) <= tolerance, jnp.abs(end) <= tolerance
    steep = _LEVEL * tolerance
    bracketed = jnp.where(touches_start, first < -steep, start < 0)
    bracketed &= jnp.where(touches_end, last < -steep, end > 0)
    level = touches_start & touches_end & (jnp.abs(first) + jnp.abs(last) <= steep)
    takes_end = jnp.where(touches_start & touches_end, last > first, jnp.abs(end) < jnp.abs(start))
    guess = jnp.where(
        level | bracketed & (touches_start | touches_end),
        0.5,
        jnp.where(bracketed, start / (start - end), takes_end.astype(end.dtype)),
    )
    square = 3 * (end - start) - 2 * first - last
    cube = first + last - 2 * (end - start)

    def cubic(x: Array) -> tuple[Array, Array]:
        return start + x * (first + x * (square + x * cube)), first + x * (
            2 * square + 3 * x * cube
        )

    def exact(x: Array) -> tuple[Array, Array]:
        # XLA stores a quotient, but would evaluate a product again for each use.
        return _misfit(segment, height, x) / sense, value_at(segment, x, 1) * segment.width / sense

    # The cubic with the same ends is close and far cheaper, so it takes the slow early steps.
    guess = _find_root(cubic, guess, bracketed, 1e-3)
    return _find_root(exact, guess, bracketed, float(jnp.finfo(height.dtype).eps) ** 0.55)


def _find_root(
    function: Callable[[Array], tuple[Array, Array]], guess: Array, wanted: Array, resolution: float
) -> Array:
    """Where a function, given with its derivative, rises through zero between 0 and 1."""

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, x, before, low, high = state
        value, rate = function(x)
        low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
        newton = x - value / rate
        # At the root the value's sign is rounding, and XLA may compute it afresh, differently,
        # for each use. So a short step needs no bracket, and only stored points judge convergence.
        usable = (jnp.abs(newton - x) <= resolution) | ((newton >= low) & (newton <= high))
        following = jnp.where(usable & (rate > 0), jnp.clip(newton, 0, 1), (low + high) / 2)
        return steps + 1, jnp.where(jnp.abs(x - before) > resolution, following, x), x, low, high

    def is_moving(state: tuple[Array, ...]) -> Array:
        return jnp.any(jnp.abs(state[1] - state[2]) > resolution) & (state[0] < _STEPS)

    state = (
        jnp.int32(0),
        guess,
        guess + wanted.astype(guess.dtype),
        jnp.zeros_like(guess),
        jnp.ones_like(guess),
    )
    return lax.while_loop(is_moving, step, state)[1]


def _change_of_fraction(fraction: Array, problem: tuple, change: tuple) -> Array:
    segment, height, tolerance = problem
    drift = jvp_of(lambda moved: _misfit(moved[0], moved[1], fraction), problem[:2], change[:2])
    rate = value_at(segment, fraction, 1) * segment.width
    crosses = jnp.abs(_misfit(segment, height, fraction)) <= tolerance
    crosses &= jnp.abs(rate) > _LEVEL * tolerance
    return jnp.where(crosses, -drift / jnp.where(crosses, rate, 1), 0)
