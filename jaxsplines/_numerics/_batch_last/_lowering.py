"""Fit a batch to the platform that is being compiled for."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.extend.core import unmapped_aval
from jax.interpreters import mlir

from .._platform import is_cpu, is_local
from ._evaluate import Evaluator
from ._programs import Program, largest_array, largest_mapped, run
from ._values import Batch, Value

Axes = tuple[int | None, ...]
"""Where each array has the batch: first (0), last (-1), or nowhere, if it is shared."""


class _Chunking(NamedTuple):
    """The numbers that a chunk's largest array should hold, and the members that it may have."""

    numbers: int
    fewest: int
    most: int
    multiple: int

    def members(self, size: int, each: int) -> int:
        """For nearly equal chunks of a batch of `size`, with `each` numbers for a member."""
        count = max(size // min(max(self.numbers // each, self.fewest), self.most), 1)
        return min(self.multiple * math.ceil(size / count / self.multiple), size)


# A CPU's chunk stays in its cache, and hides the cost of starting each loop. A TPU's bounds the
# copies that its compiler makes to suit each operation. A GPU would only launch more often.
_CPU = _Chunking(numbers=12_000, fewest=68, most=1000, multiple=8)
_TPU = _Chunking(numbers=2**21, fewest=1024, most=2**20, multiple=128)
# Large matrices fill the vectors anyway. Chunks only spare them memory, and its page faults.
_CPU_LARGE = _Chunking(numbers=2**18, fewest=2, most=2**20, multiple=1)
_TPU_LARGE = _Chunking(numbers=2**22, fewest=8, most=2**20, multiple=8)


class Call(NamedTuple):
    """A program for one problem, and the batch that it runs on.

    No `size` means no batch yet; `out_axes` then say where the results would like to have it.
    A program that `is_large` works with its batch first, as under `vmap`.
    """

    program: Program
    size: int | None
    in_axes: Axes
    out_axes: Axes
    is_large: bool

    @property
    def own_axis(self) -> int:
        """Where the batch is while the program runs."""
        return 0 if self.is_large else -1

    def compute(self, *arrays: Any, platform: str | None = None, local: bool = False) -> list:
        """The results, by plain operations. Only a `local` batch, on one device, can be cut up."""
        if self.size is None:
            return run(self.program, *arrays)
        batch = Batch(self.size, platform, on_one_cpu=local and is_cpu(platform))
        # An exported program may leave its size open.
        if local and isinstance(self.size, int) and (is_cpu(platform) or platform == "tpu"):
            members = self._members(self.size, is_cpu(platform))
            if members < self.size:
                count = math.ceil(self.size / members)
                return self._in_chunks(arrays, batch._replace(size=members), count)
        return self._at_once(arrays, batch)

    def _members(self, size: int, on_cpu: bool) -> int:
        each = largest_array(self.program)
        if not self.is_large:
            return (_CPU if on_cpu else _TPU).members(size, each)
        # Every chunk repeats the shared work, which is most of it if the large arrays are shared.
        if largest_mapped(self.program, tuple(axis is not None for axis in self.in_axes)) < each:
            return size
        return (_CPU_LARGE if on_cpu else _TPU_LARGE).members(size, each)

    def _at_once(self, arrays: Sequence[Any], batch: Batch) -> list:
        if self.is_large:
            mapped = jax.vmap(partial(run, self.program), self.in_axes, axis_size=batch.size)
            pairs = zip(mapped(*arrays), self.out_axes, strict=True)
            return [a[0] if axis is None else jnp.moveaxis(a, 0, axis) for a, axis in pairs]
        operands = [
            Value(array, False) if axis is None else Value(jnp.moveaxis(array, axis, -1), True)
            for array, axis in zip(arrays, self.in_axes, strict=True)
        ]

        def placed(result: Value, axis: int | None) -> Any:
            if axis is None:
                return result.array[..., 0] if result.mapped else result.array
            return jnp.moveaxis(result.spread(batch.size), -1, axis)

        return list(map(placed, Evaluator(batch).run(self.program, operands), self.out_axes))

    def _in_chunks(self, arrays: Sequence[Any], chunk: Batch, count: int) -> list:
        """Some members at a time.

        The last chunk is moved back to fit, so it repeats some members and needs no padding.
        """

        def take(start: Any, whole: Any, axis: int | None) -> Any:
            if axis is None:
                return whole
            return lax.dynamic_slice_in_dim(whole, start, chunk.size, axis % whole.ndim)

        def put(start: Any, whole: Any, part: Any, axis: int | None) -> Any:
            if axis is None:
                return part
            return lax.dynamic_update_slice_in_dim(whole, part, start, axis % whole.ndim)

        def step(number: Any, results: list) -> list:
            start = number * chunk.size
            found = self._at_once(list(map(partial(take, start), arrays, self.in_axes)), chunk)
            return list(map(partial(put, start), results, found, self.out_axes))

        blank = [
            lax.empty(result.shape, result.dtype)
            for result in self.result_types(list(map(jax.typeof, arrays)))
        ]
        return lax.fori_loop(0, count, step, blank)

    def result_types(self, operands: Sequence[Any]) -> list:
        """Those of the program's results, with the batch's axis, sharded as in these operands."""
        if self.size is None:
            return list(self.program.out_avals)
        pairs = zip(operands, self.in_axes, strict=True)
        names = (one.sharding.spec[axis] for one, axis in pairs if axis is not None)
        mesh_axis = next(filter(None, names), None)
        return [
            one if axis is None else unmapped_aval(self.size, axis % (one.ndim + 1), one, mesh_axis)
            for one, axis in zip(self.program.out_avals, self.out_axes, strict=True)
        ]


def lower(
    platform: str | None, context: mlir.LoweringRuleContext, *arrays: Any, **call: Any
) -> Any:
    """The lowering rule, for the fields of a `Call`."""
    mapped = Call(**call)
    compute = partial(mapped.compute, platform=platform, local=is_local(context))
    if mapped.size is None:
        return mlir.lower_fun(compute)(context, *arrays)
    # How values lie over a mesh has been checked already. From here on it is left to XLA.
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        types: Any = context.avals_in
        given = [jax.core.ShapedArray(one.shape, one.dtype) for one in types]
        return mlir.lower_fun(compute)(context.replace(avals_in=given), *arrays)
