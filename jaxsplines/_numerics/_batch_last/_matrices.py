"""The library's products and factorisations, as arithmetic along the batch.

Each array here ends in the axes (row, column, batch).
"""

import math
from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ._programs import Equation
from ._values import LARGEST_MATRIX, Batch, Value


def _is_small(*sizes: int) -> bool:
    return all(0 < size <= LARGEST_MATRIX for size in sizes)


def _multiply(left: Array, right: Array) -> Array:
    terms = (left[..., k : k + 1, :] * right[..., k : k + 1, :, :] for k in range(left.shape[-2]))
    return reduce(jnp.add, terms)


def product(equation: Equation, operands: Sequence[Value], batch: Batch) -> Array | None:
    """`dot_general`."""
    result, stacks = equation.outvars[0].aval, []
    numbers = equation.params["dimension_numbers"]
    for atom, operand, summed, stacked in zip(equation.invars, operands, *numbers, strict=True):
        shape = atom.aval.shape
        free = [axis for axis in range(len(shape)) if axis not in (*summed, *stacked)]
        groups = (stacked, summed, free) if stacks else (stacked, free, summed)
        sizes = [math.prod(shape[axis] for axis in group) for group in groups]
        if atom.aval.dtype != result.dtype or not _is_small(*sizes[1:]):
            return None
        array = operand.array if operand.mapped else jnp.asarray(operand.array)[..., None]
        order = [axis for group in groups for axis in group]
        stacks.append(array.transpose(*order, len(shape)).reshape(*sizes, array.shape[-1]))
    return batch.apart(_multiply, *stacks).reshape(*result.shape, batch.size)


def _row(matrix: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(matrix, index, matrix.ndim - 3, allow_negative_indices=False)


def _entry(row: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(row, index, row.ndim - 2, allow_negative_indices=False)


def _with_row(matrix: Array, row: Array, index: Array) -> Array:
    axis = matrix.ndim - 3
    return lax.dynamic_update_index_in_dim(matrix, row, index, axis, allow_negative_indices=False)


def _remainder(target: Array, amounts: Array, rows: Array) -> Array:
    return target - _multiply(amounts, rows)


def cholesky(equation: Equation, operands: Sequence[Value], batch: Batch) -> Array | None:
    """The lower factor, found as its transpose a row at a time; NaN unless there is one."""
    matrix = operands[0].array.swapaxes(-3, -2)
    size = matrix.shape[-2]
    if not _is_small(size):
        return None

    def step(index: Array, upper: Array) -> Array:
        above = _entry(upper, index).swapaxes(-3, -2)
        row = batch.apart(_remainder, _row(matrix, index), above, upper)
        pivot, columns = (
            _entry(row, index),
            lax.broadcasted_iota(index.dtype, row.shape, row.ndim - 2),
        )
        row = jnp.where(columns >= index, row, 0) / jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan))
        return _with_row(upper, row, index)

    upper = lax.fori_loop(0, size, step, jnp.zeros_like(matrix))
    return jnp.where(jnp.isnan(upper[..., -1:, -1:, :]), jnp.nan, upper).swapaxes(-3, -2)


def triangular_solve(equation: Equation, operands: Sequence[Value], batch: Batch) -> Array | None:
    """Substitution, a row of the solution at a time."""
    triangle, right = (operand.spread(batch.size) for operand in operands)
    params, size = equation.params, triangle.shape[-2]
    if not _is_small(size) or params["unit_diagonal"] or jnp.iscomplexobj(triangle):
        return None
    lower = params["lower"]
    if params["transpose_a"] == params["left_side"]:
        triangle, lower = triangle.swapaxes(-3, -2), not lower
    right = right if params["left_side"] else right.swapaxes(-3, -2)

    def step(count: Array, solution: Array) -> Array:
        index = count if lower else size - 1 - count
        row = _row(triangle, index)
        columns = lax.broadcasted_iota(index.dtype, row.shape, row.ndim - 2)
        known = jnp.where(columns < index if lower else columns > index, row, 0)
        rest = batch.apart(_remainder, _row(right, index), known, solution)
        return _with_row(solution, rest / _entry(row, index), index)

    solution = lax.fori_loop(0, size, step, jnp.zeros_like(right))
    return solution if params["left_side"] else solution.swapaxes(-3, -2)
