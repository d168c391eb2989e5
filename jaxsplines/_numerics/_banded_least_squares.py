"""Least squares whose equations each hold a few neighbouring unknowns, in linear time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ._banded import substitute, substitute_back
from ._implicit import frozen, implicit, jvp_of
from ._linalg import has_full_rank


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
        image = lengths * substitute(factor, lengths * vector / jnp.linalg.norm(vector))
        return image, jnp.linalg.norm(image)

    start = 0.5 + jnp.sin(jnp.arange(size, dtype=factor.dtype) ** 1.5) + 0 * lengths
    magnification = jnp.sqrt(jax.lax.scan(magnify, start, length=2)[1][-1])
    terms = held.column_sums((entries != 0).astype(jnp.int32), size).max()
    determined = has_full_rank(magnification, terms)

    factor = jnp.where(determined, factor, 0)
    solution = substitute_back(factor, jnp.where(determined, triangle[:, -1], 0))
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
        lambda _, right: substitute(factor, right),
        symmetric=True,
    )
