"""A call that `vmap` and autodiff pass through, leaving its program one for a single problem.

Its parameters are the fields of `Call`. Every derivative of it is another such call.
"""

from collections.abc import Callable
from functools import partial, wraps
from itertools import compress
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from ._derivatives import linearised, transposed
from ._lowering import Axes, Call, lower
from ._programs import Flags, Traced, mapped_results, merge, negated, run, trace
from ._values import LARGEST_MATRIX

_Result = TypeVar("_Result")


def batch_last(kernel: Callable[..., _Result], matrix_size: int = 1) -> Callable[..., _Result]:
    """`kernel`, with the same results and derivatives, laid out batch-last under `vmap`.

    `matrix_size` is the side of its largest matrices. Large ones keep their batch first.
    """

    @wraps(kernel)
    def call(*arguments: Any) -> _Result:
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        given, structure = jax.tree.flatten(arrays)
        traced = trace(
            lambda *given: kernel(*eqx.combine(structure.unflatten(given), rest)),
            list(map(jax.typeof, given)),
        )
        if traced.program.effects:  # Printing, or a collective over the batch, in a user's model.
            results = run(traced.program, *traced.constants, *given)
        else:
            axes = (None,) * len(given), (0,) * len(traced.program.outvars)
            alone = Call(traced.program, None, *axes, matrix_size > LARGEST_MATRIX)
            results = _call(alone, traced, given, *axes)
        return eqx.combine(traced.layout.unflatten(results), traced.rest)

    return call


def _call(like: Call, traced: Traced, operands: Any, in_axes: Axes, out_axes: Axes) -> list:
    """Another program on the same batch."""
    in_axes = (None,) * len(traced.constants) + in_axes
    call = like._replace(program=traced.program, in_axes=in_axes, out_axes=out_axes)
    return _bind(call, *traced.constants, *operands)


def _bind(call: Call, *operands: Any) -> list:
    return _call_p.bind(*operands, **call._asdict())


def _map(batch: Any, operands: list, axes: list, **params: Any) -> tuple[list, list]:
    """The batching rule."""
    call, mapped = Call(**params), tuple(axis is not None for axis in axes)
    if not any(mapped):
        return _bind(call, *operands), [None] * len(call.out_axes)
    varies = mapped_results(call.program, mapped)
    # Two maps cannot be joined if a type says how one of them is spread over devices.
    spread = batch.explicit_mesh_axis or any(any(jax.typeof(a).sharding.spec) for a in operands)
    if batch.size == 0 or (call.size is not None and spread):
        return jax.vmap(call.compute, tuple(axes))(*operands), [0] * len(varies)
    if call.size is not None:
        return _map_again(call, batch.size, operands, axes, varies)
    # A residual comes with its batch last, and stays so.
    in_axes = tuple(
        None if axis is None else -1 if 0 < axis == array.ndim - 1 else 0
        for array, axis in zip(operands, axes, strict=True)
    )
    operands = [
        array if to is None else jnp.moveaxis(array, axis, to)
        for array, axis, to in zip(operands, axes, in_axes, strict=True)
    ]
    out_axes = tuple(a if flag else None for a, flag in zip(call.out_axes, varies, strict=True))
    results = _bind(call._replace(size=batch.size, in_axes=in_axes, out_axes=out_axes), *operands)
    return results, [a and a % r.ndim for a, r in zip(out_axes, results, strict=True)]


def _map_again(call: Call, outer: int, operands: list, axes: list, varies: Flags) -> tuple:
    """A map around another joins it, as one longer batch."""
    inner: Any = call.size

    def joined(array: Any, axis: int | None, own: int | None) -> Any:
        if axis is None and own is None:
            return array
        array = batching.bdim_at_front(array, axis, outer)
        array = array[:, None] if own is None else jnp.moveaxis(array, own or 1, 1)
        shape = array.shape[2:]
        return jnp.broadcast_to(array, (outer, inner, *shape)).reshape(outer * inner, *shape)

    def parted(array: Any, flag: bool, own: int | None) -> Any:
        if not flag and own is None:
            return array
        array = array.reshape(outer, inner, *array.shape[1:])
        array = array[:, 0] if own is None else jnp.moveaxis(array, 1, own or 1)
        return array if flag else array[0]

    def either(flags: Any, own_axes: Axes) -> Axes:
        pairs = zip(flags, own_axes, strict=True)
        return tuple(0 if flag or own is not None else None for flag, own in pairs)

    in_axes = either([axis is not None for axis in axes], call.in_axes)
    out_axes = either(varies, call.out_axes)
    longer = call._replace(size=outer * inner, in_axes=in_axes, out_axes=out_axes)
    results = _bind(longer, *map(joined, operands, axes, call.in_axes))
    return list(map(parted, results, varies, call.out_axes)), [0 if v else None for v in varies]


def _differentiate(operands: list, tangents: list, **params: Any) -> tuple[list, list]:
    """Two calls, so that JAX can keep the first's residuals and transpose the second."""
    program, size, in_axes, out_axes, _ = call = Call(**params)
    moving = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    forward, linear, floats = linearised(program, moving)
    mapped = (False,) * len(forward.constants) + tuple(axis is not None for axis in in_axes)
    varies = mapped_results(forward.program, mapped)[len(floats) :]
    stored_axes = tuple(call.own_axis if flag or size is None else None for flag in varies)
    found = _call(call, forward, operands, in_axes, out_axes + stored_axes)
    results, stored = found[: len(floats)], found[len(floats) :]
    changes = _call(
        call,
        linear,
        [*stored, *operands, *compress(tangents, moving)],
        stored_axes + in_axes + tuple(compress(in_axes, moving)),
        tuple(compress(out_axes, floats)),
    )
    fixed = (jax.typeof(result) for result in compress(results, negated(floats)))
    return results, merge(floats, changes, (ad.Zero(one.to_tangent_aval()) for one in fixed))


def _transpose(cotangents: list, *operands: Any, **params: Any) -> list:
    program, size, in_axes, out_axes, _ = call = Call(**params)
    linear = tuple(map(ad.is_undefined_primal, operands))
    pulled = tuple(not isinstance(cotangent, ad.Zero) for cotangent in cotangents)
    if not any(pulled):
        return [None] * len(operands)
    given = list(compress(zip(operands, in_axes, strict=True), negated(linear)))
    for cotangent, axis in compress(zip(cotangents, out_axes, strict=True), pulled):
        if size is not None and axis is None:  # A shared result counts as the first member's.
            others = [(0, size - 1)] + [(0, 0)] * cotangent.ndim
            cotangent, axis = jnp.pad(cotangent[None], others), 0
        given.append((cotangent, axis))
    arrays, axes = zip(*given, strict=True)
    wanted = list(compress(in_axes, linear))
    own = 0 if size is None else call.own_axis
    spread = tuple(own if axis is None else axis for axis in wanted)
    found = _call(call, transposed(program, linear, pulled), arrays, axes, spread)
    if size is not None:
        found = [one.sum(own) if a is None else one for one, a in zip(found, wanted, strict=True)]
    return merge(linear, found, [None] * len(operands))


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Drop the work that only unused results need."""
    equation = rest[-1]  # JAX's versions differ in what comes between.
    if not any(used):
        return [False] * len(equation.invars), None
    program, size, in_axes, out_axes, is_large = Call(**equation.params)
    program, needed = partial_eval.dce_jaxpr(program, used)
    axes = tuple(compress(in_axes, needed)), tuple(compress(out_axes, used))
    pruned = Call(program, size, *axes, is_large)
    invars, outvars = (
        list(compress(equation.invars, needed)),
        list(compress(equation.outvars, used)),
    )
    return needed, equation.replace(invars=invars, outvars=outvars, params=pruned._asdict())


_call_p = Primitive("jaxsplines_batch_last")
_call_p.multiple_results = True
_call_p.def_impl(lambda *operands, **params: Call(**params).compute(*operands))
_call_p.def_abstract_eval(lambda *types, **params: Call(**params).result_types(types))
batching.fancy_primitive_batchers[_call_p] = _map
ad.primitive_jvps[_call_p] = _differentiate
ad.primitive_transposes[_call_p] = _transpose
partial_eval.dce_rules[_call_p] = _prune
for _name in None, "cpu", "cuda", "rocm", "tpu":
    mlir.register_lowering(_call_p, partial(lower, _name), _name)
