"""Compile a kernel quickly when it is called by itself, as in a notebook."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

_Result = TypeVar("_Result")


def quick_jit(kernel: Callable[..., _Result]) -> Callable[..., _Result]:
    """`equinox.filter_jit`, for arguments that close over no traced value, and static options.

    Under JAX 0.10, XLA's older way of writing a CPU's loops takes a third less time, and the loops
    are as fast. Only the outermost compiled function may ask for it.
    """
    plain = eqx.filter_jit(kernel)
    if jax.__version_info__[:2] != (0, 10):
        return plain
    jit: Any = eqx.filter_jit
    quick = jit(kernel, compiler_options={"xla_cpu_use_fusion_emitters": False})

    @wraps(kernel)
    def call(*arguments: Any, **options: Any) -> _Result:
        return (quick if _is_outermost(arguments) else plain)(*arguments, **options)

    return call


def _is_outermost(arguments: Any) -> bool:
    # Under `jit`, even an operation on a constant is traced.
    leaves = [jax.device_put(np.float32(0)), *jax.tree.leaves(arguments)]
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)  # pyright: ignore
