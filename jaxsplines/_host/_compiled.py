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
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib.version
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from .._numerics._compiling import QUICK_OPTIONS
from . import _cache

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
_LOADING: dict[Path, Future] = {}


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
    if (folder := cache_folder()) is None:
        _LOG.info("Compiling the estimator. With no cache folder, this happens at every run.")
        return _compile(recipe)
    path = folder / f"{_prefix(recipe.device)}{_cache.digest(recipe)}.bin"
    early = _LOADING.pop(path, None)
    compiled = early.result() if early else _load(path, recipe.device)
    if compiled is None:
        _LOG.info(
            "Compiling the estimator. This happens once: later runs like this one load it from %s",
            folder,
        )
        with _STORING:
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


def cache_folder() -> Path | None:
    """Where JAX is set to keep its compilations, if anywhere."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    usable = folder and jax.config.values["jax_enable_compilation_cache"] and os.path.isdir(folder)
    return Path(folder) if usable else None


def load_latest_early(device: Any) -> None:
    """Begin loading the kernel that was used last, which is most likely the next one wanted."""
    folder = cache_folder()
    if folder and (stored := _cache.latest_first(folder, f"{_prefix(device)}*.bin")):
        path, pool = stored[0][-1], ThreadPoolExecutor(1)
        _LOADING[path] = pool.submit(_load, path, device)
        pool.shutdown(wait=False)


def _load(path: Path, device: Any) -> Any:
    """The stored executable, or `None`. Whatever is wrong with it, compiling again mends that."""
    if stored := _cache.load(path):
        with suppress(Exception):
            code, takes, gives = pickle.loads(stored)
            return deserialize_and_load(code, takes, gives, device.client, [device])
    return None


@cache
def _prefix(device: Any) -> str:
    """Names the code and the processor. The nodes of a cluster may share a home but not a model."""
    source = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        processor = platform.node()
    build = (
        hashlib.sha256(b"".join(source)).hexdigest(),
        (jax.__version__, jaxlib.version.__version__, platform.python_version()),
        (processor, device, device.device_kind, device.client.platform_version),
        os.environ.get("XLA_FLAGS", ""),
    )
    return f"recover-{_cache.digest(build)}-"
