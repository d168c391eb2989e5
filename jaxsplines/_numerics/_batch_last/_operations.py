"""Plain operations on values whose last axis is the batch.

`vmap`'s own rules would do, but most of them move the batch to the front. They remain the way for
any operation that is not listed here, such as a sort or an eigendecomposition.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from . import _matrices
from ._programs import Equation
from ._values import Batch, Rule, Value, bind

_LONGEST_UNROLLED_SUM = 64


def apply(equation: Equation, operands: Sequence[Value], batch: Batch) -> Any:
    """The operation's result or results, all mapped, for operands of which some are."""
    rule = _RULES.get(equation.primitive.name)
    result = rule(equation, operands, batch) if rule else None
    if result is not None:
        return result
    arrays = [operand.array for operand in operands]
    axes = [-1 if operand.mapped else None for operand in operands]
    return jax.vmap(lambda arrays: bind(equation, *arrays), (axes,), -1)(arrays)


def _bitcast(equation: Equation, operands: Sequence[Value], batch: Batch) -> Array:
    """It joins or splits the last axis, so the batch waits in front."""
    return jnp.moveaxis(bind(equation, jnp.moveaxis(operands[0].array, -1, 0)), 0, -1)


def _elementwise(equation: Equation, operands: Sequence[Value], batch: Batch) -> Array:
    shape = equation.outvars[0].aval.shape
    return bind(equation, *(operand.spread(batch.size, shape) for operand in operands))


def _leading(equation: Equation, operands: Sequence[Value], batch: Batch) -> Any:
    """For an operation whose parameters count axes from the first."""
    return bind(equation, *(operand.spread(batch.size) for operand in operands))


def _extended(**entries: Callable[[int, int], Any]) -> Rule:
    """For one that lists every axis. Each entry gets the batch's size and the result's rank."""

    def rule(equation: Equation, operands: Sequence[Value], batch: Batch) -> Any:
        (array, *_), *rest = operands
        if any(operand.mapped for operand in rest) or equation.params.get("dimensions"):
            return None
        rank, given = equation.outvars[0].aval.ndim, equation.params
        changes = {
            name: (*given[name], entry(batch.size, rank))
            for name, entry in entries.items()
            if given[name] is not None
        }
        return bind(equation, array, *(operand.array for operand in rest), **changes)

    return rule


def _sum(equation: Equation, operands: Sequence[Value], batch: Batch) -> Array:
    """A short sum is written out, which vectorises, if no consumer can then repeat it."""
    array, axes = operands[0].array, equation.params["axes"]
    count = math.prod(array.shape[axis] for axis in axes)
    if not (batch.is_apart and 0 < count <= _LONGEST_UNROLLED_SUM):
        return bind(equation, array)
    for axis in axes:
        parts = (lax.slice_in_dim(array, k, k + 1, axis=axis) for k in range(array.shape[axis]))
        array = reduce(lax.add, parts)
    return lax.squeeze(array, axes)


def _at_shared_place(count: int) -> Rule:
    """For a slice or an update, whose first `count` operands are followed by its place."""

    def rule(equation: Equation, operands: Sequence[Value], batch: Batch) -> Array | None:
        place = [index.array for index in operands[count:]]
        if not place or any(index.mapped for index in operands[count:]):
            return None
        arrays = (operand.spread(batch.size) for operand in operands[:count])
        sizes = equation.params.get("slice_sizes")
        changes = {} if sizes is None else {"slice_sizes": (*sizes, batch.size)}
        return bind(equation, *arrays, *place, jnp.zeros_like(place[0]), **changes)

    return rule


def _gather(equation: Equation, operands: Sequence[Value], batch: Batch) -> Array | None:
    source, indices = operands
    if indices.mapped:
        return None
    numbers, rank = equation.params["dimension_numbers"], equation.outvars[0].aval.ndim
    return bind(
        equation,
        source.array,
        indices.array,
        dimension_numbers=numbers._replace(offset_dims=(*numbers.offset_dims, rank)),
        slice_sizes=(*equation.params["slice_sizes"], batch.size),
    )


def _scatter(equation: Equation, operands: Sequence[Value], batch: Batch) -> Array | None:
    target, indices, updates = operands
    if indices.mapped:
        return None
    numbers, rank = equation.params["dimension_numbers"], equation.invars[2].aval.ndim
    numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, rank))
    arrays = target.spread(batch.size), indices.array, updates.spread(batch.size)
    return bind(equation, *arrays, dimension_numbers=numbers)


_ELEMENTWISE = """abs add add_any and atan atan2 clamp convert_element_type copy cos div eq exp
    expm1 ge gt integer_pow is_finite le log log1p lt max min mul ne neg not or pow rem rsqrt
    select_n sign sin sqrt square stop_gradient sub tanh xor"""
_LEADING = """argmax argmin concatenate cumprod cumsum reduce_and reduce_max reduce_min reduce_or
    rev split squeeze stack unstack"""

_RULES: dict[str, Rule] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(_LEADING.split(), _leading),
    "reduce_sum": _sum,
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _extended(shape=lambda size, _: size, broadcast_dimensions=lambda _, r: r),
    "reshape": _extended(new_sizes=lambda size, _: size),
    "transpose": _extended(permutation=lambda _, rank: rank),
    "pad": _extended(padding_config=lambda *_: (0, 0, 0)),
    "slice": _extended(
        start_indices=lambda *_: 0, limit_indices=lambda size, _: size, strides=lambda *_: 1
    ),
    "dynamic_slice": _at_shared_place(1),
    "dynamic_update_slice": _at_shared_place(2),
    "dot_general": _matrices.product,
    "cholesky": _matrices.cholesky,
    "triangular_solve": _matrices.triangular_solve,
    "gather": _gather,
    "scatter": _scatter,
    "scatter-add": _scatter,
}
