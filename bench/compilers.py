"""Compile for an H100 or a TPU v5e on a machine that has neither.

Each compiler is a plugin, kept in a folder of its own and loaded only by a child process. libtpu
would ask a cloud's metadata service where it is, so the child has that query turned off, and no
network at all where the system allows.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from .launches import Launches, count_launches

ROOT = Path(__file__).resolve().parents[1]
_SETTINGS = {
    "tpu": {
        "TPU_SKIP_MDS_QUERY": "1",
        "TPU_ACCELERATOR_TYPE": "v5litepod-4",
        "TPU_WORKER_HOSTNAMES": "localhost",
        "TPU_LOG_DIR": "disabled",
    },
    "cuda": {"XLA_FLAGS": "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false"},
}
_H100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  shared_memory_per_core: 233472 threads_per_core_limit: 2048 core_count: 132 fpus_per_core: 128
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 clock_rate_ghz: 1.98
  device_memory_size: 84942979072 shared_memory_per_block_optin: 232448
  cuda_compute_capability { major: 9 } registers_per_core_limit: 65536
  registers_per_block_limit: 65536
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 12 }
device_description_str: "NVIDIA H100 80GB HBM3"
"""


class Compiled(NamedTuple):
    """What a compiler made of a workload. Sizes are in MB; `data` is the arguments and results."""

    data: float
    scratch: float
    launches: Launches
    seconds: float


def plugin_folder(platform: str) -> Path:
    """The plugin that matches this JAX, installed the first time that it is wanted."""
    version = metadata.version("jaxlib")
    folder = ROOT / ".compilers" / f"{platform}-{version}"
    if not folder.is_dir():
        packages = [f"jax-cuda13-{part}=={version}" for part in ("pjrt", "plugin")]
        if platform == "tpu":
            packages = re.findall(r"libtpu==[\w.*]+", " ".join(metadata.requires("jax")))[:1]
        print(f"Installing {' and '.join(packages)} in {folder}", file=sys.stderr)
        draft = folder.with_name(f"{folder.name}.draft")
        shutil.rmtree(draft, ignore_errors=True)
        pip = sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", draft
        subprocess.run([*pip, *packages], check=True)
        draft.rename(folder)
    return folder


@cache
def _without_network() -> tuple[str, ...]:
    for prefix in ("unshare", "-n"), ("unshare", "-rn"):
        if (
            shutil.which("unshare")
            and not subprocess.run([*prefix, "true"], capture_output=True).returncode
        ):
            return prefix
    return ()


def compile_for(platform: str, name: str, limit: float, home: Path = ROOT) -> Compiled | str:
    """The workload, under `jit(vmap(...))` in float32, or why it failed within `limit` seconds.

    The child imports `jaxsplines` from `home`.
    """
    settings = {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "0", **_SETTINGS[platform]}
    settings["PYTHONPATH"] = os.pathsep.join(map(str, (plugin_folder(platform), home, ROOT)))
    command = *_without_network(), sys.executable, "-P", "-m", "bench.compilers", platform, name
    try:
        child = subprocess.run(
            command, env=os.environ | settings, capture_output=True, text=True, timeout=limit
        )
    except subprocess.TimeoutExpired:
        return f"over {limit:.0f} s"
    if child.returncode:
        errors = re.findall(r"^\S*Error: .*", child.stderr, re.MULTILINE) or [child.stderr[-200:]]
        return f"failed: {' '.join(errors[-1].split())[:200]}"
    data, scratch, launches, seconds = json.loads(child.stdout.splitlines()[-1])
    return Compiled(data, scratch, Launches(*launches), seconds)


def _device(platform: str) -> Any:
    if any(os.environ.get(name) != value for name, value in _SETTINGS[platform].items()):
        raise SystemExit("This is the child of `python -m bench.accelerators`; run that instead.")
    from jax.experimental.topologies import get_topology_desc

    if platform == "tpu":
        return get_topology_desc("v5e:2x2", "tpu").devices[0]
    return get_topology_desc(platform="cuda", topology="1x1x1", target_config=_H100).devices[0]


def _compile_here(platform: str, name: str) -> Compiled:
    device = _device(platform)
    import jax

    from .workloads import workload

    work, there = workload(name), jax.sharding.SingleDeviceSharding(device)
    shapes = [
        jax.ShapeDtypeStruct((work.batch, *one.shape[1:]), one.dtype, sharding=there)
        for one in work.arguments("float32", 1)
    ]
    start = time.perf_counter()
    program = jax.jit(jax.vmap(work.kernel)).lower(*shapes).compile()
    seconds, memory = time.perf_counter() - start, program.memory_analysis()
    data = memory.argument_size_in_bytes + memory.output_size_in_bytes
    launches = count_launches(program.as_text())
    return Compiled(data / 1e6, memory.temp_size_in_bytes / 1e6, launches, seconds)


if __name__ == "__main__":
    print(json.dumps(_compile_here(*sys.argv[1:])))
