"""Banded systems, positive definite or least-squares, in time linear in their size.

A band is stored by columns: `band[i, d]` is the entry in row `i + d` of column `i`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ._implicit import frozen, implicit, jvp_of
from ._linalg import has_full_rank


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


def cholesky(band: Float[Array, "n width"]) -> Float[Array, "n width"]:
    """The band of the Cholesky factor, with each diagonal entry replaced by its reciprocal.

    A row that depends on earlier ones to within rounding, as a row of zeros does, is left out:
    `solve` gives zero for its unknown, which solves any consistent semidefinite system.
    """
    width = band.shape[1]
    rounding = width * jnp.finfo(band.dtype).eps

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


def solve(factor: Float[Array, "n width"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve with a factor from `cholesky`, by one sweep down and one up."""

    def down(owed: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        column, value = inputs
        value = (value - owed[0]) * column[0]
        return jnp.pad(owed[1:], (0, 1)) + value * column[1:], value

    start = jnp.zeros_like(factor[0, 1:] * right[0])
    return _substitute_back(factor, jax.lax.scan(down, start, (factor, right))[1])


def _substitute_back(factor: Array, right: Array) -> Array:
    def up(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        column, value = inputs
        value = (value - jnp.sum(column[1:] * later)) * column[0]
        return jnp.concatenate([value[None], later[:-1]]), value

    start = jnp.zeros_like(factor[0, 1:] * right[0])
    return jax.lax.scan(up, start, (factor, right), reverse=True)[1]


class Equations(NamedTuple):
    """`entries[i] @ x[columns[i]] = targets[i]`, each with a weight for its squared misfit.

    Each row of `columns` is consecutive. Where it passes the ends of x, the entries are zero.
    """

    columns: Int[Array, "m width"]
    entries: Float[Array, "m width"]
    targets: Float[Array, " m"]
    weights: Float[Array, " m"]

    def apply(self, x: Array) -> Array:
        return jnp.sum(self.entries * x[jnp.clip(self.columns, 0, x.size - 1)], axis=1)

    def column_sums(self, values: Array, size: int) -> Array:
        places = jnp.clip(self.columns, 0, size - 1)
        return jnp.zeros_like(values, shape=size).at[places].add(values)

    def pull(self, misfits: Array, size: int) -> Array:
        """A' W misfits."""
        return self.column_sums(self.entries * (self.weights * misfits)[:, None], size)


def least_squares(equations: Equations, size: int) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """The `size` unknowns of least misfit, and whether they are determined; if not, zeros.

    Rotations find them, since the normal equations would lose twice the digits.
    """
    held = frozen(equations)
    triangle = _triangulate(held, size)
    factor = jnp.concatenate([1 / triangle[:, :1], triangle[:, 1:-1]], axis=1)

    # Inverse iteration from an irregular start finds the norm of the inverse with unit columns.
    entries = jnp.sqrt(held.weights)[:, None] * held.entries
    lengths = jnp.sqrt(held.column_sums(entries**2, size))

    def magnify(vector: Array, _: None) -> tuple[Array, Array]:
        image = lengths * solve(factor, lengths * vector / jnp.linalg.norm(vector))
        return image, jnp.linalg.norm(image)

    start = 0.5 + jnp.sin(jnp.arange(size, dtype=factor.dtype) ** 1.5) + 0 * lengths
    magnification = jnp.sqrt(jax.lax.scan(magnify, start, length=2)[1][-1])
    terms = held.column_sums((entries != 0).astype(jnp.int32), size).max()
    determined = has_full_rank(magnification, terms)

    factor = jnp.where(determined, factor, 0)
    solution = _substitute_back(factor, jnp.where(determined, triangle[:, -1], 0))
    return implicit(solution, (equations, factor), _change_of_solution), determined


def _triangulate(equations: Equations, size: int) -> Array:
    """The rows of R in A = Q R, each from its diagonal on, followed by its entry of Q' b."""
    width = equations.entries.shape[1]
    rows = jnp.column_stack([equations.entries, equations.targets])
    rows = jnp.sqrt(equations.weights)[:, None] * rows
    first = equations.columns[:, 0] + width

    def absorb(triangle: Array, equation: tuple[Array, Array]) -> tuple[Array, None]:
        at, row = equation
        rotated = []
        for kept in jax.lax.dynamic_slice_in_dim(triangle, at, width):
            length = jnp.hypot(kept[0], row[0])
            cosine = jnp.where(length > 0, kept[0] / length, 1)
            sine = jnp.where(length > 0, row[0] / length, 0)
            rotated.append(cosine * kept + sine * row)
            row = cosine * row - sine * kept
            row = jnp.concatenate([row[1:-1], jnp.zeros_like(row[:1]), row[-1:]])
        return jax.lax.dynamic_update_slice_in_dim(triangle, jnp.stack(rotated), at, 0), None

    # Taken from left to right, no equation spreads beyond its own columns.
    order, empty = jnp.argsort(first), jnp.zeros_like(rows, shape=(size + 2 * width, width + 1))
    return jax.lax.scan(absorb, empty, (first[order], rows[order]))[0][width:-width]


def _change_of_solution(x: Array, problem: tuple[Equations, Array], change: tuple) -> Array:
    equations, factor = problem
    drift = jvp_of(lambda e: e.pull(e.targets - e.apply(x), x.size), equations, change[0])
    return jax.lax.custom_linear_solve(
        lambda v: equations.pull(equations.apply(v), x.size),
        drift,
        lambda _, right: solve(factor, right),
        symmetric=True,
    )
