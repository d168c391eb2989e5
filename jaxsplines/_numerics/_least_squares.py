"""Dense least squares with a ridge, by Gram-Schmidt with column pivoting (Björck 1967).

The normal equations would lose twice the digits. Every step here is arithmetic on whole arrays, so
a batch of small problems vectorises, which a library's singular values do not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ._batch_last import unfused
from ._implicit import frozen, implicit, jvp_of
from ._linalg import matmul


class Problem(NamedTuple):
    """Minimise `|design x - targets|^2 + ridge |x|^2`, where `x` is zero in rows not `free`."""

    design: Float[Array, "m n"]
    targets: Float[Array, "m k"]
    ridge: Float[Array, ""]
    free: Bool[Array, " n"]

    def shortened(self) -> "Problem":
        """One with the same solution and slopes, and few rows if there were many."""
        rows, columns = self.design.shape
        if rows <= max(columns, 48):
            return self
        orthogonal, triangle = jnp.linalg.qr(self.design)
        return self._replace(design=triangle, targets=matmul(orthogonal.T, self.targets))


class Solution(NamedTuple):
    """The `x` of least norm, and what its derivatives need.

    Those are the generalised `inverse` of the Hessian, and the projector on its `null` space.
    """

    x: Float[Array, "n k"]
    inverse: Float[Array, "n n"]
    null: Float[Array, "n n"]


class Reduced(NamedTuple):
    """The columns of design and targets, each less its part along the pivots before it.

    Column j of `rests` is `design @ recipes[:, j]`, plus the target if it is one. With the ridge's
    share, the `pivots` are orthonormal; the `dependent` columns are free and have nothing left.
    """

    rests: Float[Array, "m n+k"]
    recipes: Float[Array, "n n+k"]
    pivots: Bool[Array, " n"]
    dependent: Bool[Array, " n"]


def orthogonalise(problem: Problem) -> Reduced:
    """Take as pivot, in turn, the column that has most of its own length left. No unit enters."""
    design, targets, ridge, free = problem
    (rows, size), count = design.shape, targets.shape[1]
    sizes = jnp.maximum(abs(design).max(axis=0), jnp.sqrt(ridge))
    scales = 1 / jnp.where(sizes > 0, sizes, 1)
    recipes = jnp.eye(size, size + count, dtype=design.dtype) * scales[:, None]
    table = jnp.block([[design * scales[None], targets], [recipes]])
    # The ridge's rows would be a multiple of the recipes, so those serve.
    roots = jnp.concatenate([jnp.ones(rows, ridge.dtype), jnp.full(size, jnp.sqrt(ridge))])[:, None]
    lengths = _squares(table[:, :size], roots)
    rounding = float(jnp.finfo(design.dtype).eps) * (4 * size**0.5 + rows**0.5)
    columns = jnp.arange(size + count, dtype=jnp.int32)

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        table, pivots = carry
        left = _squares(table[:, :size], roots)
        shares = jnp.where(free & ~pivots & (left > rounding**2 * lengths), left / lengths, 0)
        best = jnp.where(shares == shares.max(), columns[:size], size).min()
        chosen = (columns[:size] == best) & (shares > 0)
        unit = _combine(table[:, :size], jnp.where(chosen, jax.lax.rsqrt(left), 0)[None])
        done = jnp.pad(pivots, (0, count))[None]
        amounts = jnp.where(done, 0, _products(table, unit, roots))
        table = _subtract(table, unit, amounts, jnp.pad(chosen, (0, count))[None])
        return (table, pivots | chosen), None

    none = jnp.zeros_like(free & (lengths > 0))  # of the type that `shard_map` wants
    (table, pivots), _ = jax.lax.scan(step, (table, none), length=size)
    return Reduced(table[:rows], table[rows:], pivots, free & ~pivots & (lengths > 0))


@unfused
def _squares(table: Array, roots: Array) -> Array:
    return jnp.sum((roots * table) ** 2, axis=0)


@unfused
def _combine(table: Array, amounts: Array) -> Array:
    return jnp.sum(table * amounts, axis=1, keepdims=True)


@unfused
def _products(table: Array, unit: Array, roots: Array) -> Array:
    return jnp.sum(roots * (roots * unit) * table, axis=0, keepdims=True)


@unfused
def _subtract(table: Array, unit: Array, amounts: Array, is_pivot: Array) -> Array:
    return jnp.where(is_pivot, unit, table - unit * amounts)


def least_norm(reduced: Reduced) -> Solution:
    """The solution of the problem that was reduced."""
    _, recipes, pivots, dependent = reduced
    size, columns = len(pivots), jnp.arange(recipes.shape[1], dtype=jnp.int32)[None]
    spanning = jnp.pad(dependent, (0, columns.size - size))[None]

    # The recipes of the dependent columns span the null space, so all the others lose their part
    # along each. With unequal units that may be most of them, and then one round is not enough.
    def project(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        recipes, count = carry
        chosen = spanning & (columns == count % size)
        column = _combine(recipes, chosen.astype(recipes.dtype))
        unit = column * jax.lax.rsqrt(jnp.where(chosen.any(), jnp.sum(column**2), 1))
        amounts = _products(recipes, unit, jnp.ones_like(unit))
        return _subtract(recipes, unit, amounts, chosen), count + 1

    recipes, _ = jax.lax.while_loop(
        lambda carry: dependent.any() & (carry[1] < 2 * size), project, (recipes, jnp.int32(0))
    )
    root, basis = (jnp.where(kept[None], recipes[:, :size], 0) for kept in (pivots, dependent))
    return Solution(-recipes[:, size:], matmul(root, root.T), matmul(basis, basis.T))


def least_squares(problem: Problem) -> Float[Array, "n k"]:
    """The solution of least norm, differentiable while the design's rank stays the same."""
    found = least_norm(orthogonalise(frozen(problem).shortened()))
    return implicit(found, problem, _change_of_solution).x


def _change_of_solution(found: Solution, problem: Problem, change: Problem) -> Solution:
    x, inverse, null = found

    def terms(problem: Problem) -> tuple[Array, Array]:
        design = jnp.where(problem.free[None], problem.design, 0)
        hessian = matmul(design.T, design) + problem.ridge * jnp.eye(len(x), dtype=x.dtype)
        return matmul(design.T, problem.targets - matmul(design, x)) - problem.ridge * x, hessian

    drift, bending = jvp_of(terms, problem, change)
    turn = matmul(matmul(null, bending), inverse)  # of the null space
    across = matmul(turn, inverse)
    return Solution(
        matmul(inverse, drift) + matmul(turn, x),
        across + across.T - matmul(inverse, matmul(bending, inverse)),
        -(turn + turn.T),
    )
