"""Kernels compiled for one shape of chunk, kept in memory and between runs."""

import logging
import math
import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax

# The public way to change a setting would change it for every thread.
from jax._src import config as scoped

from . import _executables

# Settings that can change the code which a kernel compiles to.
_SETTINGS = (
    "jax_enable_x64",
    "jax_debug_nans",
    "jax_default_matmul_precision",
    "jax_disable_most_optimizations",
    "jax_optimization_level",
)
_LOG = logging.getLogger("jaxsplines")


class _Recipe(NamedTuple):
    """What an executable is built from, besides the code and the processor."""

    structure: Any
    shapes: tuple[tuple[tuple[int, ...], str], ...]
    device: Any
    settings: tuple[Any, ...]


_LOCKS: dict[_Recipe, threading.Lock] = {}


def run_compiled(kernel: Any, batch: Any, device: Any) -> Any:
    """`jax.vmap(kernel)(batch)` on one device, for a kernel that is an Equinox module."""
    arrays, structure = jax.tree.flatten((kernel, batch))
    shapes = tuple((array.shape, array.dtype.name) for array in arrays)
    settings = tuple(map(jax.config.values.get, _SETTINGS))
    recipe = _Recipe(structure, shapes, device, settings)
    # Of two threads that need one executable, the second waits for the first.
    with _LOCKS.setdefault(recipe, threading.Lock()):
        executable = _executable(recipe)
    return executable(*arrays)


@lru_cache(maxsize=128)
def _executable(recipe: _Recipe) -> Callable:
    path = _executables.stored_path(repr(recipe), recipe.device)
    if path is None:
        _LOG.info("Compiling the estimator. With no cache folder, this happens at every run.")
        return _compile(recipe)
    if (compiled := _executables.load(path, recipe.device)) is None:
        _LOG.info(
            "Compiling the estimator. This happens once: later runs like this one load it from %s",
            path.parent,
        )
        _executables.store(path, compiled := _compile(recipe))
    return compiled


def _compile(recipe: _Recipe) -> Any:
    def estimate_chunk(*arrays: Any) -> Any:
        kernel, batch = jax.tree.unflatten(recipe.structure, arrays)
        return jax.vmap(kernel)(batch)

    here = jax.sharding.make_single_device_sharding(recipe.device)
    shapes = [jax.ShapeDtypeStruct(shape, dtype, sharding=here) for shape, dtype in recipe.shapes]
    # Source lines would slow every loading, and a copy in JAX's own cache would never be used.
    with (
        scoped.traceback_in_locations_limit(0),
        scoped.persistent_cache_min_compile_time_secs(math.inf),
    ):
        return jax.jit(estimate_chunk).lower(*shapes).compile(_compiler_options(recipe.device))


def _compiler_options(device: Any) -> dict[str, Any]:
    """A third less compiling for the same speed. The options are not stable across versions."""
    if device.platform != "cpu" or jax.__version_info__ >= (0, 13):
        return {}
    options = {
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_prefer_vector_width": 512,
        # Chunks already run on every core.
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    return options
