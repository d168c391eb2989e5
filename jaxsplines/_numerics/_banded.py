"""Positive semidefinite banded systems, in time linear in their size.

A band is stored by columns: `band[i, d]` is the entry in row `i + d` of column `i`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from . import _cyclic_reduction
from ._platform import by_platform


def band_of(
    matvec: Callable[[Array], Array], like: Float[Array, " n"], half_width: int
) -> Float[Array, "n half_width+1"]:
    """The band of a symmetric linear map on vectors like `like`, from `2 half_width + 1` products.

    Columns that far apart share no row, so one product with their sum gives them all.
    """
    period = 2 * half_width + 1
    columns = jnp.arange(like.size)
    combs = columns[None] % period == jnp.arange(period)[:, None]
    products = jnp.pad(jax.vmap(matvec)(combs.astype(like.dtype)), ((0, 0), (0, half_width)))
    return products[columns[:, None] % period, columns[:, None] + jnp.arange(half_width + 1)[None]]


class Factor(NamedTuple):
    """A band's Cholesky factor: `by_rows` on a CPU, and elsewhere `by_levels`. The other is unused.

    A row that depends on others to within rounding, as a row of zeros does, is left out: `solve`
    gives zero for its unknown, which solves any consistent semidefinite system.
    """

    by_rows: Float[Array, "n width"]
    by_levels: list[_cyclic_reduction.Level]

    def solve(self, right: Float[Array, " n"]) -> Float[Array, " n"]:
        return by_platform(
            right,
            cpu=partial(substitute, self.by_rows),
            accelerator=partial(_solve_by_levels, self.by_levels),
        )

    def left_out(self) -> Bool[Array, " n"]:
        levels, size = self.by_levels, len(self.by_rows)
        return by_platform(
            cpu=lambda: self.by_rows[:, 0] == 0,
            accelerator=lambda: _cyclic_reduction.reciprocal_pivots(levels, size) == 0,
        )


# Compiled functions are traced once, however many solves there are.
_solve_by_levels = jax.jit(_cyclic_reduction.solve)


def factorise(band: Float[Array, "n width"]) -> Factor:
    """The factor, which has no derivative."""
    band, rounding = jax.lax.stop_gradient(band), band.shape[1] * float(jnp.finfo(band.dtype).eps)
    in_levels = jax.jit(partial(_cyclic_reduction.factorise, rounding=rounding))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(in_levels, band))
    return by_platform(
        cpu=lambda: Factor(cholesky(band, rounding), blank),
        accelerator=lambda: Factor(jnp.zeros_like(band), in_levels(band)),
    )


def cholesky(band: Float[Array, "n width"], rounding: float) -> Float[Array, "n width"]:
    """The band of the Cholesky factor, with each diagonal entry replaced by its reciprocal."""
    width = band.shape[1]

    def step(owed: Array, entries: Array) -> tuple[Array, Array]:
        # `owed[j]` is what earlier columns subtract from the column j ahead.
        remainder = entries - owed[0]
        independent = remainder[0] > rounding * entries[0]
        scale = jnp.where(independent, jax.lax.rsqrt(jnp.where(independent, remainder[0], 1)), 0)
        below = remainder[1:] * scale
        padded = jnp.pad(below, (0, width + 1))
        shifted = jnp.stack([padded[j : j + width] for j in range(width)])
        owed = jnp.pad(owed[1:], ((0, 1), (0, 0))) + padded[:width, None] * shifted
        return owed, jnp.concatenate([scale[None], below])

    return jax.lax.scan(step, jnp.zeros_like(band, shape=(width, width)), band)[1]


def substitute(factor: Float[Array, "n width"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve with a factor from `cholesky`, by one sweep down and one up."""

    def down(owed: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        column, value = inputs
        value = (value - owed[0]) * column[0]
        return jnp.pad(owed[1:], (0, 1)) + value * column[1:], value

    start = jnp.zeros_like(factor[0, 1:] * right[0])
    return substitute_back(factor, jax.lax.scan(down, start, (factor, right))[1])


def substitute_back(factor: Array, right: Array) -> Array:
    """The sweep up alone."""

    def up(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        column, value = inputs
        value = (value - jnp.sum(column[1:] * later)) * column[0]
        return jnp.concatenate([value[None], later[:-1]]), value

    start = jnp.zeros_like(factor[0, 1:] * right[0])
    return jax.lax.scan(up, start, (factor, right), reverse=True)[1]
