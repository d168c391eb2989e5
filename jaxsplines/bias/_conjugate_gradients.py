"""Preconditioned conjugate gradients, for several right-hand sides at once."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._system import Columns

_MOST_STEPS = 1000


class Effort(NamedTuple):
    """The fall in each residual that is enough; by default nearly the dtype's precision.

    A solve from a `start`, which is an earlier solution, has no derivative.
    """

    tolerance: Array | float | None = None
    start: Array | None = None


def solve(apply: Callable, precondition: Callable, right: Columns, effort: Effort) -> Columns:
    """The solution, or NaN if it does not settle."""
    tolerance, start = effort
    tolerance = float(jnp.finfo(right.dtype).eps) ** 0.75 if tolerance is None else tolerance
    iterate = partial(_iterate, precondition=precondition, tolerance=tolerance)
    if start is not None:
        return start + iterate(apply, right - apply(start))
    return jax.lax.custom_linear_solve(apply, right, iterate, symmetric=True)


def _iterate(apply: Callable, right: Array, precondition: Callable, tolerance: Any) -> Array:
    def dot(left: Array, right: Array) -> Array:
        return jnp.sum(left * right, axis=0, keepdims=True)

    def ratio(top: Array, bottom: Array) -> Array:
        return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)

    def step(state: tuple) -> tuple:
        steps, solution, residual, direction, size = state
        image = apply(direction)
        length = ratio(size, dot(direction, image))
        residual -= length * image
        preconditioned = precondition(residual)
        left = dot(residual, preconditioned)
        conjugate = preconditioned + ratio(left, size) * direction
        return steps + 1, solution + length * direction, residual, conjugate, left

    def is_unsettled(size: Array) -> Array:
        return jnp.any(size > tolerance**2 * first)

    direction = precondition(right)
    first = dot(right, direction)
    _, solution, *_, size = jax.lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & is_unsettled(state[-1]),
        step,
        (0, jnp.zeros_like(right), right, direction, first),
    )
    return jnp.where(is_unsettled(size), jnp.nan, solution)
