"""Kernels compiled for one shape of chunk, kept in memory and beside JAX's compilation cache.

JAX's own cache finds an executable only after tracing and lowering the kernel again, which takes
longer than estimating a whole file. These are found by what they were built from instead.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import uuid
from collections.abc import Callable
from functools import cache, lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from ..._files import atomic_write

# Settings that can change the code which a kernel compiles to.
_SETTINGS = (
    "jax_enable_x64",
    "jax_debug_nans",
    "jax_default_matmul_precision",
    "jax_disable_most_optimizations",
)


def run_compiled(kernel: Any, packed: np.ndarray, device: Any) -> Any:
    """`jax.vmap(kernel)(packed)` on one device, for a kernel that is an Equinox module."""
    leaves, structure = jax.tree.flatten(kernel)
    arrays = *leaves, packed
    signature = tuple((array.shape, array.dtype.name) for array in arrays)
    settings = tuple(getattr(jax.config, name, None) for name in _SETTINGS)
    return _executable(structure, signature, device, settings)(*arrays)


@lru_cache(maxsize=128)
def _executable(structure: Any, signature: tuple, device: Any, settings: tuple) -> Callable:
    path = _stored_path(repr((structure, signature, device, settings)), device)
    if path is not None and path.exists():
        # Whatever is wrong with a stored file, compiling again mends it.
        with contextlib.suppress(Exception):
            code, takes, gives = pickle.loads(path.read_bytes())
            return deserialize_and_load(code, takes, gives, device.client, [device])

    def run(*arrays: Any) -> Any:
        return jax.vmap(jax.tree.unflatten(structure, arrays[:-1]))(arrays[-1])

    if path is not None:
        # What comes from JAX's own cache serialises without its code, so miss that cache.
        run.__name__ = f"recover_{uuid.uuid4().hex}"
    here = jax.sharding.make_single_device_sharding(device)
    shapes = [jax.ShapeDtypeStruct(shape, dtype, sharding=here) for shape, dtype in signature]
    compiled = jax.jit(run).lower(*shapes).compile(_compiler_options(device))
    if path is not None:
        unstorable = contextlib.suppress(OSError, ValueError, NotImplementedError, RuntimeError)
        with unstorable, atomic_write(path) as draft:
            draft.write_bytes(pickle.dumps(serialize(compiled)))
    return compiled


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


def _stored_path(description: str, device: Any) -> Path | None:
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not (folder and jax.config.values["jax_enable_compilation_cache"] and os.path.isdir(folder)):
        return None
    identity = description, device.device_kind, device.client.platform_version, _build_identity()
    return Path(folder) / f"recover-{hashlib.sha256(repr(identity).encode()).hexdigest()}.bin"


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
    versions = jax.__version__, version("jaxlib"), platform.python_version()
    return source.hexdigest(), processor, os.environ.get("XLA_FLAGS", ""), *versions
