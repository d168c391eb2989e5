"""Minimise `x' H x / 2 + g' x` between bounds, by a primal active set.

A *side* says where an entry is: 1 at its lower bound, -1 at its upper bound, 0 free. That is the
sign of the force with which the bound pushes.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._numerics._linalg import matvec

FaceSolver = Callable[[Array, Array, Array], Array]
"""`(H, free, b)` to the `x` that is zero where not free and has `H x = b` where free."""


def at_bounds(sides: Array, lower: Array, upper: Array, free_values: Array) -> Array:
    """Each entry's bound, or its free value."""
    return jnp.where(sides > 0, lower, jnp.where(sides < 0, upper, free_values))


def face_minimum(
    solve: FaceSolver, hessian: Array, gradient: Array, lower: Array, upper: Array, sides: Array
) -> Float[Array, " n"]:
    """The minimum with the entries that `sides` names held at their bounds."""
    held = at_bounds(sides, lower, upper, jnp.zeros_like(gradient))
    free = sides == 0
    right = jnp.where(free, -gradient - matvec(hessian, held), 0)
    return jnp.where(free, solve(hessian, free, right), held)


def box_minimum(
    solve: FaceSolver, hessian: Array, gradient: Array, lower: Array, upper: Array
) -> tuple[Float[Array, " n"], Int[Array, " n"], Bool[Array, ""]]:
    """The minimum, its sides and whether the search finished; NaN wherever `solve` gives NaN.

    Not differentiable in reverse: pass the sides to `face_minimum` for that.
    """
    rounding = 16 * jnp.finfo(gradient.dtype).eps
    index = jnp.arange(len(gradient))

    def step(carry: tuple) -> tuple:
        point, sides, _, count = carry
        target = face_minimum(solve, hessian, gradient, lower, upper, sides)
        crossed = _sides(target < lower, target > upper)
        edge = at_bounds(crossed, lower, upper, target)
        reach = jnp.where(crossed != 0, (edge - point) / (target - point), jnp.inf)
        blocked = (crossed != 0).any()
        point = jnp.where(blocked, point + reach.min() * (target - point), target)

        slope = matvec(hessian, point) + gradient
        slack = rounding * (matvec(abs(hessian), abs(point)) + abs(gradient))
        outward = jnp.where(sides > 0, slope, -slope)
        inward_pull = jnp.where((sides != 0) & (lower < upper), -outward - slack, 0)
        released = ~blocked & (inward_pull.max() > 0)
        sides = jnp.where(blocked & (index == reach.argmin()), crossed, sides)
        sides = jnp.where(released & (index == inward_pull.argmax()), 0, sides)
        return jnp.clip(point, lower, upper), sides, blocked | released, count + 1

    start = jnp.clip(jnp.zeros_like(gradient), lower, upper)
    slope = matvec(hessian, start) + gradient
    sides = _sides(
        (start == lower) & (slope > 0) | (lower == upper), (start == upper) & (slope < 0)
    )
    point, sides, unfinished, _ = jax.lax.while_loop(
        lambda carry: carry[2] & (carry[3] < 10 * (len(gradient) + 1)),
        step,
        (start, sides, jnp.asarray(True), 0),
    )
    return point, sides, ~unfinished


def _sides(at_lower: Array, at_upper: Array) -> Array:
    return jnp.where(at_lower, 1, -at_upper.astype(jnp.int32))
