"""Conjugate gradients, for symmetric matrices that are known only by their products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

Product = Callable[[Array], Array]


class KrylovSolution(NamedTuple):
    """The last iterate, and the last direction with its curvature, negative if that ended it."""

    solution: Array
    solved: Array
    direction: Array
    curvature: Array


class _Iteration(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    square: Array
    curvature: Array
    steps: Array


def inner(left: Array, right: Array) -> Array:
    """A scalar product, summed so that a million terms lose few digits."""
    return jnp.sum(left * right)


def conjugate_gradients(product: Product, right: Array, target: Any, limit: Any) -> KrylovSolution:
    """Iterate until the residual is within `target` everywhere, or curvature is not positive."""
    # At unit size the squares neither overflow nor vanish.
    size = abs(right).max()
    size = jnp.where(size > 0, size, 1)
    right, target = right / size, target / size

    def solved(now: _Iteration) -> Array:
        return (abs(now.residual) <= target).all()

    def step(now: _Iteration) -> _Iteration:
        image = product(now.direction)
        curvature = inner(now.direction, image)
        sound = curvature > 0
        length = now.square / curvature
        residual = jnp.where(sound, now.residual - length * image, now.residual)
        square = inner(residual, residual)
        return _Iteration(
            jnp.where(sound, now.solution + length * now.direction, now.solution),
            residual,
            jnp.where(sound, residual + square / now.square * now.direction, now.direction),
            square,
            curvature,
            now.steps + 1,
        )

    first = _Iteration(
        jnp.zeros_like(right), right, right, inner(right, right), jnp.ones_like(size), jnp.int32(0)
    )
    last = jax.lax.while_loop(
        lambda now: ~solved(now) & (now.curvature > 0) & (now.steps < limit), step, first
    )
    return KrylovSolution(size * last.solution, solved(last), last.direction, last.curvature)


def solve_symmetric(product: Product, right: Array, scale: Array) -> Array:
    """Solve a positive definite system to rounding error; NaN if the iteration does not get there.

    The unknowns are measured in units of `scale`, and stay zero where that is zero.
    """
    right = scale * right
    found = conjugate_gradients(
        lambda vector: scale * product(scale * vector),
        right,
        jnp.finfo(right.dtype).eps * abs(right).max(),
        min(50 * right.size + 100, 20_000),
    )
    return jnp.where(found.solved, scale * found.solution, jnp.nan)
