"""Minimise a convex quadratic between bounds, by a primal active set.

A *side* says where an entry is: 1 at its lower bound, -1 at its upper bound, 0 free. That is the
sign of the force with which the bound pushes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


class Face(NamedTuple):
    """The minimum with some entries held at their bounds, the slopes there, and their rounding."""

    minimum: Array
    slopes: Array
    slack: Array


def at_bounds(sides: Array, lower: Array, upper: Array, free_values: Array) -> Array:
    """Each entry's bound, or its free value."""
    return jnp.where(sides > 0, lower, jnp.where(sides < 0, upper, free_values))


def box_minimum(
    on_face: Callable[[Array, Array], Face],
    slopes_at: Callable[[Array], Array],
    lower: Array,
    upper: Array,
) -> tuple[Float[Array, " n"], Int[Array, " n"], Bool[Array, ""]]:
    """The minimum, its sides and whether the search finished. Not differentiable in reverse.

    `on_face(free, held)` takes the entries that are free, and the others' values among zeros.
    """
    index = jnp.arange(len(lower))

    def step(carry: tuple) -> tuple:
        point, sides, _, count = carry
        held = at_bounds(sides, lower, upper, jnp.zeros_like(lower))
        target, slope, slack = on_face(sides == 0, held)
        crossed = _sides(target < lower, target > upper)
        edge = at_bounds(crossed, lower, upper, target)
        reach = jnp.where(crossed != 0, (edge - point) / (target - point), jnp.inf)
        blocked = (crossed != 0).any()
        point = jnp.where(blocked, point + reach.min() * (target - point), target)

        outward = jnp.where(sides > 0, slope, -slope)
        inward_pull = jnp.where((sides != 0) & (lower < upper), -outward - slack, 0)
        released = ~blocked & (inward_pull.max() > 0)
        sides = jnp.where(blocked & (index == reach.argmin()), crossed, sides)
        sides = jnp.where(released & (index == inward_pull.argmax()), 0, sides)
        return jnp.clip(point, lower, upper), sides, blocked | released, count + 1

    start = jnp.clip(jnp.zeros_like(lower), lower, upper)
    slope = slopes_at(start)
    sides = _sides(
        (start == lower) & (slope > 0) | (lower == upper), (start == upper) & (slope < 0)
    )
    point, sides, unfinished, _ = jax.lax.while_loop(
        lambda carry: carry[2] & (carry[3] < 10 * (len(lower) + 1)),
        step,
        (start, sides, jnp.asarray(True), 0),
    )
    return point, sides, ~unfinished


def _sides(at_lower: Array, at_upper: Array) -> Array:
    return jnp.where(at_lower, 1, -at_upper.astype(jnp.int32))
