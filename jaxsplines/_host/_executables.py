"""Compiled kernels, stored beside JAX's compilation cache.

JAX's own cache finds an executable only after the kernel has been lowered again, which takes
longer than estimating a whole file. These are found by what they were built from instead.
"""

import hashlib
import os
import pickle
import platform
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from . import _cache

_LOADING: dict[Path, Future] = {}


def cache_folder() -> Path | None:
    """Where JAX is set to keep its compilations, if anywhere."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    usable = folder and jax.config.values["jax_enable_compilation_cache"] and os.path.isdir(folder)
    return Path(folder) if usable else None


def stored_path(description: str, device: Any) -> Path | None:
    """The file for the kernel that `description` identifies, or `None` if there is no cache."""
    folder = cache_folder()
    return folder and folder / f"{_prefix(device)}{_digest(description)}.bin"


def store(path: Path, compiled: Any) -> None:
    """Keep an executable if the back end and the folder allow, and evict what is long unused."""
    with suppress(ValueError, NotImplementedError, RuntimeError):
        _cache.store(path, pickle.dumps(serialize(compiled)))
    _cache.evict(path.parent, "recover-*.bin", ".draft-*.bin")


def load(path: Path, device: Any) -> Any:
    """The stored executable, or `None`. Whatever is wrong with it, compiling again mends that."""
    early = _LOADING.pop(path, None)
    return early.result() if early else _load(path, device)


def load_latest_early(device: Any) -> None:
    """Begin loading the kernel that was used last, which is most likely the next one wanted."""
    folder = cache_folder()
    if folder and (stored := _cache.latest_first(folder, f"{_prefix(device)}*.bin")):
        pool = ThreadPoolExecutor(1)
        _LOADING[stored[0].path] = pool.submit(_load, stored[0].path, device)
        pool.shutdown(wait=False)


def _load(path: Path, device: Any) -> Any:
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
    return f"recover-{_digest(repr(build))}-"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]
