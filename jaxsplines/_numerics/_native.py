"""Loops that a CPU runs as one native function, rather than an operation at a time.

Later versions of XLA do this unasked. JAX 0.10, the last for Python 3.11, is three to ten times
slower without the request.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.custom_derivatives import SymbolicZero
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from ._platform import is_cpu, is_local

_Result = TypeVar("_Result")


def needs_request() -> bool:
    """Whether this version of JAX must be asked."""
    return jax.__version_info__[:2] == (0, 10)


def call_natively(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """`function(*arguments)` as one native call if it is compiled for a CPU. It must not hold:

    - an argument that XLA can simplify away;
    - a matrix product or a long plain sum or maximum, which XLA hands to a library.
    """
    return jax.tree.map(_request.bind, jax.jit(function)(*arguments))


def run_loop(loop: Callable[..., _Result], *arguments: Any) -> _Result:
    """`loop(*arguments)`, natively where that helps. Its derivatives run in the usual way."""
    if not needs_request():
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


def _lower_request(platform: str | None, context: mlir.LoweringRuleContext, result: Any) -> Any:
    # Automatic sharding could put a collective in the call, which XLA refuses.
    if not (is_cpu(platform) and is_local(context)):
        return [result]
    mark = partial(set_xla_metadata, xla_cpu_small_call="true", inlineable="false")
    return mlir.lower_fun(mark, multiple_results=False)(context, result)


# The identity on a call's result. Its lowering marks that call, so it cannot come from a cache.
_request = Primitive("jaxsplines_native")
_request.def_impl(lambda result: result)
_request.def_abstract_eval(lambda result: result)
batching.defvectorized(_request)
for _name in None, "cpu":
    mlir.register_lowering(_request, partial(_lower_request, _name), _name, cacheable=False)


def stored(tree: _Result) -> _Result:
    """The same arrays, computed before whatever uses them.

    A CPU fuses arithmetic into a stack, shift or gather of its result, and then runs it an entry at
    a time, and again for each use. JAX 0.10 heeds this only under the options of `recover`.
    """
    return jax.tree.map(jax.lax.optimization_barrier, tree)
