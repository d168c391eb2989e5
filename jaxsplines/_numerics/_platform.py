"""Choose between a CPU's form of a computation and an accelerator's, as it is compiled.

The default back end says nothing of that: a host with a GPU also compiles for its CPU.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.interpreters import mlir

_Result = TypeVar("_Result")

# The tests name another platform here, and so run the accelerators' forms on a CPU.
CPU = "cpu"


def by_platform(
    *operands: Any, cpu: Callable[..., _Result], accelerator: Callable[..., _Result]
) -> _Result:
    """One of two forms of a function of `operands`. Both are traced, and one is compiled."""
    return jax.lax.platform_dependent(*operands, default=accelerator, **{CPU: cpu})


def is_cpu(platform: str | None) -> bool:
    """Whether a platform takes the CPU's forms."""
    return platform == CPU


def is_local(context: mlir.LoweringRuleContext) -> bool:
    """Whether the code being lowered is one device's own, and XLA will not share it out."""
    axes: Any = context.module_context.axis_context
    if hasattr(axes, "manual_axes"):
        return set(axes.manual_axes) >= set(axes.mesh.axis_names)
    return axes.num_devices == 1
