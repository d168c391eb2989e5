"""Least squares whose equations each hold a few neighbouring unknowns, in linear time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ._banded import cholesky, substitute, substitute_back
from ._implicit import frozen, implicit, jvp_of
from ._linalg import has_full_rank

_MANY = 4096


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
        """Adding whole rows at their first column is quicker than each entry at its own."""
        width = values.shape[1]
        rows = jnp.zeros_like(values, shape=(size + width, width))
        rows = rows.at[self.columns[:, 0] + width].add(values, mode="promise_in_bounds")
        shifted = jnp.stack([rows[width - k : size + width - k, k] for k in range(width)])
        return shifted.sum(0, values.dtype)

    def pull(self, misfits: Array, size: int) -> Array:
        """A' W misfits."""
        return self.column_sums(self.entries * (self.weights * misfits)[:, None], size)


def least_squares(
    equations: Equations, size: int, may_be_determined: Callable[[], Array]
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """The `size` unknowns of least misfit, and whether they are determined; if not, zeros.

    Rotations find them, since the normal equations would lose twice the digits. Many equations
    that are well conditioned have digits to spare, and then neither those nor the caller's own
    test is needed.
    """
    held = frozen(equations)
    lengths = jnp.sqrt(held.column_sums(held.weights[:, None] * held.entries**2, size))

    def by_rotations(_: Any = None) -> tuple[Array, Array, Array, Array]:
        triangle = _triangulate(held, size)
        factor = jnp.concatenate([1 / triangle[:, :1], triangle[:, 1:-1]], axis=1)
        counted = (held.entries != 0) & (held.weights > 0)[:, None]
        terms = held.column_sums(counted.astype(jnp.int32), size).max()
        determined = has_full_rank(_magnification(factor, lengths), terms) & may_be_determined()
        factor = jnp.where(determined, factor, 0)
        solution = substitute_back(factor, jnp.where(determined, triangle[:, -1], 0))
        return solution, factor, determined, jnp.asarray(True)

    if len(held.targets) < max(_MANY, 8 * size):
        solution, factor, determined, _ = by_rotations()
    else:
        # Under `vmap` a loop runs only if some member needs it, where a branch always would.
        first = _by_normal_equations(held, size, lengths)
        solution, factor, determined, _ = jax.lax.while_loop(lambda s: ~s[3], by_rotations, first)
    return implicit(solution, (equations, factor), _change_of_solution), determined


def _magnification(factor: Array, lengths: Array) -> Array:
    """The norm of the inverse, with unit columns, by inverse iteration from an irregular start."""

    def magnify(vector: Array, _: None) -> tuple[Array, Array]:
        image = lengths * substitute(factor, lengths * vector / jnp.linalg.norm(vector))
        return image, jnp.linalg.norm(image)

    start = 0.5 + jnp.sin(jnp.arange(len(lengths), dtype=factor.dtype) ** 1.5) + 0 * lengths
    return jnp.sqrt(jax.lax.scan(magnify, start, length=2)[1][-1])


def _by_normal_equations(equations: Equations, size: int, lengths: Array) -> tuple[Array, ...]:
    """The solution after one refinement, the factor, and twice whether they can be trusted."""
    entries, width = equations.entries, equations.entries.shape[1]
    weighted, eps = equations.weights[:, None] * entries, float(jnp.finfo(entries.dtype).eps)
    later = (jnp.pad(entries[:, offset:], ((0, 0), (0, offset))) for offset in range(width))
    band = jnp.stack([equations.column_sums(weighted * own, size) for own in later], axis=1)
    factor = cholesky(band, width * eps)
    solution = substitute(factor, equations.pull(equations.targets, size))
    misfits = equations.targets - equations.apply(solution)
    solution += substitute(factor, equations.pull(misfits, size))
    is_sound = (factor[:, 0] > 0).all() & (_magnification(factor, lengths) < eps**-0.2)
    return solution, factor, is_sound, is_sound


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
