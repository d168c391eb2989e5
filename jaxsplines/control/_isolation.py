"""Keep a failed member of a batch out of the others' derivatives."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from .._status import Status

Result = TypeVar("Result")


def isolated(kernel: Callable[..., Result]) -> Callable[..., Result]:
    """Give `kernel` NaN results where it fails, and zero derivatives unless its status is OK.

    An overflow cannot be foreseen from the inputs, and in reverse mode `0 * inf` would carry it to
    every parameter that the batch shares. So tangents are masked on the way in and on the way out.
    The kernel must not close over traced values.
    """

    def run(arguments: tuple) -> Any:
        result: Any = kernel(*arguments)
        usable = (result.status == Status.OK) | (result.status == Status.NOT_CONVERGED)
        usable |= result.status == Status.POOR_FIT
        floats, rest = eqx.partition(result, eqx.is_inexact_array)
        return eqx.combine(_keep_if(usable, floats, jnp.nan), rest)

    guarded = eqx.filter_custom_jvp(run)

    @guarded.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        (arguments,), (tangent,) = primals, tangents
        moves = jax.tree.map(lambda _, change: change is not None, arguments, tangent)
        moving, fixed = eqx.partition(arguments, moves)

        def floats_of(moving: Any) -> tuple:
            return eqx.partition(run(eqx.combine(moving, fixed)), eqx.is_inexact_array)

        floats, push_forward, rest = jax.linearize(floats_of, moving, has_aux=True)
        ok = rest.status == Status.OK
        return eqx.combine(floats, rest), _keep_if(
            ok, push_forward(_keep_if(ok, tangent, 0.0)), 0.0
        )

    return wraps(kernel)(lambda *arguments: guarded(arguments))


def _keep_if(condition: jax.Array, tree: Any, otherwise: float) -> Any:
    return jax.tree.map(lambda leaf: jnp.where(condition, leaf, otherwise), tree)
