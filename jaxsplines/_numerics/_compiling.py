"""Compile a kernel quickly when it is called by itself, as in a notebook."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from ._arrays import is_traced

_Result = TypeVar("_Result")

QUICK_OPTIONS: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 2}
    if jax.__version_info__[:2] == (0, 10)
    else {}
)
"""Under JAX 0.10 these compile a CPU's loops in half the time, and the loops are as fast."""


def quick_jit(kernel: Callable[..., _Result]) -> Callable[..., _Result]:
    """`equinox.filter_jit`, for arguments that close over no traced value, and static options.

    Only the outermost compiled function may give the compiler options.
    """
    plain = eqx.filter_jit(kernel)
    if not QUICK_OPTIONS:
        return plain
    jit: Any = eqx.filter_jit
    quick = jit(kernel, compiler_options=QUICK_OPTIONS)

    @wraps(kernel)
    def call(*arguments: Any, **options: Any) -> _Result:
        return (quick if _is_outermost(arguments) else plain)(*arguments, **options)

    return call


def _is_outermost(arguments: Any) -> bool:
    # Under `jit`, even an operation on a constant is traced.
    return not is_traced(jax.device_put(np.float32(0)), arguments)
