"""Kernels compiled for one shape of chunk, kept in memory and beside JAX's compilation cache.

JAX's own cache finds an executable only after the kernel has been lowered again, which takes
longer than estimating a whole file. These are found by what they were built from instead.
"""

import hashlib
import logging
import math
import os
import pickle
import platform
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib

# The public way to change this setting would change it for every thread.
from jax._src.config import persistent_cache_min_compile_time_secs
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from ... import _cache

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
    folder, device = _cache_folder(), recipe.device
    if folder is None:
        _LOG.info("Compiling the estimator. With no cache folder, this happens at every run.")
        return _compile(recipe)
    identity = recipe, device.device_kind, device.client.platform_version, _build_identity()
    path = folder / f"recover-{hashlib.sha256(repr(identity).encode()).hexdigest()}.bin"
    if stored := _cache.load(path):
        # If the back end refuses it, compiling again mends that.
        with suppress(Exception):
            code, takes, gives = pickle.loads(stored)
            return deserialize_and_load(code, takes, gives, device.client, [device])
    _LOG.info(
        "Compiling the estimator. This happens once: later runs like this one load it from %s",
        folder,
    )
    # A copy in JAX's own cache would never be used.
    with persistent_cache_min_compile_time_secs(math.inf):
        compiled = _compile(recipe)
    with suppress(ValueError, NotImplementedError, RuntimeError):  # not every back end can
        _cache.store(path, pickle.dumps(serialize(compiled)))
    _cache.evict(folder, "recover-*.bin", ".draft-*.bin")
    return compiled


def _compile(recipe: _Recipe) -> Any:
    def estimate_chunk(*arrays: Any) -> Any:
        kernel, batch = jax.tree.unflatten(recipe.structure, arrays)
        return jax.vmap(kernel)(batch)

    here = jax.sharding.make_single_device_sharding(recipe.device)
    shapes = [jax.ShapeDtypeStruct(shape, dtype, sharding=here) for shape, dtype in recipe.shapes]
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


def _cache_folder() -> Path | None:
    folder = jax.config.values["jax_compilation_cache_dir"]
    usable = folder and jax.config.values["jax_enable_compilation_cache"] and os.path.isdir(folder)
    return Path(folder) if usable else None


@cache
def _build_identity() -> tuple[str, ...]:
    """The code and the processor. The nodes of a cluster may share a home but not a model."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        source.update(path.read_bytes())
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        processor = platform.node()
    versions = jax.__version__, jaxlib.__version__, platform.python_version()
    return source.hexdigest(), processor, os.environ.get("XLA_FLAGS", ""), *versions
