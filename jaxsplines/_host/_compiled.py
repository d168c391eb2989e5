"""Kernels compiled for one shape of chunk, kept in memory and between runs."""

import logging
import math
import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax

from .._numerics._compiling import QUICK_OPTIONS
from . import _executables

# Settings that can change the code which a kernel compiles to.
_SETTINGS = (
    "jax_enable_x64",
    "jax_debug_nans",
    "jax_default_matmul_precision",
    "jax_disable_most_optimizations",
    "jax_optimization_level",
)
# Source lines would slow every loading, and a copy in JAX's own cache would never be used.
_FOR_STORING = {
    "jax_traceback_in_locations_limit": 0,
    "jax_persistent_cache_min_compile_time_secs": math.inf,
}
_LOG = logging.getLogger("jaxsplines")


class _Recipe(NamedTuple):
    """What an executable is built from, besides the code and the processor."""

    structure: Any
    shapes: tuple[tuple[tuple[int, ...], str], ...]
    device: Any
    settings: tuple[Any, ...]


class _SharedSettings:
    """Settings that hold while any thread is inside. JAX can change these only for all threads.

    Whatever else compiles meanwhile gives the same results, but is not cached.
    """

    def __init__(self, settings: dict[str, Any]) -> None:
        self._waiting, self._lock, self._inside = settings, threading.Lock(), 0

    def __enter__(self) -> None:
        self._count(1)

    def __exit__(self, *_: object) -> None:
        self._count(-1)

    def _count(self, change: int) -> None:
        with self._lock:
            if 0 in (self._inside, self._inside + change):
                present = {name: jax.config.values[name] for name in self._waiting}
                for name, value in self._waiting.items():
                    jax.config.update(name, value)
                self._waiting = present
            self._inside += change


_STORING = _SharedSettings(_FOR_STORING)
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
        with _STORING:
            compiled = _compile(recipe)
        _executables.store(path, compiled)
    return compiled


def _compile(recipe: _Recipe) -> Any:
    def estimate_chunk(*arrays: Any) -> Any:
        kernel, batch = jax.tree.unflatten(recipe.structure, arrays)
        return jax.vmap(kernel)(batch)

    here = jax.sharding.make_single_device_sharding(recipe.device)
    shapes = [jax.ShapeDtypeStruct(shape, dtype, sharding=here) for shape, dtype in recipe.shapes]
    return jax.jit(estimate_chunk).lower(*shapes).compile(compiler_options(recipe.device))


def compiler_options(device: Any) -> dict[str, Any]:
    """A third less compiling for the same speed. The options are not stable across versions."""
    if device.platform != "cpu" or jax.__version_info__ >= (0, 13):
        return {}
    return QUICK_OPTIONS | {
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_prefer_vector_width": 512,
        # Chunks already run on every core. The second pass would drop the barriers of `stored`.
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    }
