"""Loops that a CPU runs as one native function, rather than an operation at a time.

Later versions of XLA do this unasked. JAX 0.10, the last for Python 3.11, is three to ten times
slower without the request.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax.custom_derivatives import SymbolicZero
from jax.experimental.xla_metadata import set_xla_metadata

_Result = TypeVar("_Result")


def needs_request() -> bool:
    """Whether to ask. Automatic sharding could put a collective in the call, which XLA refuses."""
    mesh = jax.sharding.get_abstract_mesh()
    is_local = jax.device_count() == 1 or (not mesh.empty and mesh.are_all_axes_manual)
    return jax.__version_info__[:2] == (0, 10) and is_local


def call_natively(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """`function(*arguments)` as one native call, which must not hold:

    - an argument that XLA can simplify away;
    - a matrix product or a long plain sum or maximum, which XLA hands to a library.
    """
    result = jax.jit(function)(*arguments)
    return cast(_Result, set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false"))


def run_loop(loop: Callable[..., _Result], *arguments: Any) -> _Result:
    """`loop(*arguments)`, natively where that helps. Its derivatives run in the usual way."""
    if jax.default_backend() != "cpu" or not needs_request():
        return loop(*arguments)
    return _run_loop(loop, *arguments)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run_loop(loop: Callable[..., _Result], *arguments: Any) -> _Result:
    return call_natively(loop, *arguments)


@partial(_run_loop.defjvp, symbolic_zeros=True)
def _run_loop_jvp(loop: Callable[..., Any], primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    moves = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents)
    moving, fixed = eqx.partition(primals, moves)
    change = eqx.filter(tangents, moves)
    return jax.jvp(lambda moving: loop(*eqx.combine(moving, fixed)), (moving,), (change,))
