"""What a GPU's and a TPU's compilers make of every public kernel, or its speed on a real device.

    python -m bench.accelerators [NAME ...] [--quick] [--optional PLATFORM] [--release COMMIT]
    python -m bench.accelerators --run [NAME ...] [--batch SIZE] [--float64]

The first needs no device and shows no speed; it fails if a kernel is beyond its budget. The second
times the device that JAX finds, and fails if its answers are not the CPU's.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .compilers import ROOT, Compiled, compile_for, plugin_folder
from .released import lay_out
from .timing import best_seconds, describe_machine, print_table
from .workloads import WORKLOADS, Workload

TPU_SCRATCH_MB = {
    "track, n = 4": 300,
    "track, n = 8": 700,
    "track, gradient": 600,
    "correction_matrix": 300,
    "adjust, open": 400,
}
GPU_LAUNCHES = {"adjust, open": 2000, "joint_estimate": 90_000}
QUICK = {"tpu": ["track, n = 4", "correction_matrix"], "cuda": ["adjust, open"]}
_CHECKED_MEMBERS = 256


def faults(name: str, tpu: Compiled | str | None, gpu: Compiled | str | None) -> Iterator[str]:
    """How a workload misses its budgets."""
    for result, budgets in (tpu, TPU_SCRATCH_MB), (gpu, GPU_LAUNCHES):
        if isinstance(result, str) and name in budgets:
            yield f"{name}: {result}"
    if isinstance(tpu, Compiled) and tpu.scratch > TPU_SCRATCH_MB.get(name, np.inf):
        yield f"{name}: {tpu.scratch:,.0f} MB of TPU scratch, over {TPU_SCRATCH_MB[name]}"
    if isinstance(gpu, Compiled) and gpu.launches.count > GPU_LAUNCHES.get(name, np.inf):
        yield f"{name}: {gpu.launches} GPU launches, over {GPU_LAUNCHES[name]:,}"


def cells(result: Compiled | str | None, *, launches: bool) -> list[str]:
    if not isinstance(result, Compiled):
        return [result or "", *[""] * (1 + launches)]
    return [f"{result.scratch:,.0f}", *[str(result.launches)] * launches, f"{result.seconds:.0f}"]


def installed(wanted: dict[str, list[str]], optional: str | None) -> dict[str, list[str]]:
    """The work whose compiler is there. Only the `optional` one may fail to install."""
    kept = {}
    for platform, names in wanted.items():
        try:
            plugin_folder(platform)
            kept[platform] = names
        except subprocess.CalledProcessError:
            if platform != optional:
                raise
            print(f"NOT CHECKED, as the {platform} compiler did not install: {'; '.join(names)}")
    return kept


def compile_all(wanted: dict[str, list[str]], limit: float, home: Path) -> list[str]:
    """Print the table, and return the faults."""
    # libtpu allows one process at a time.
    pools, found = {platform: ThreadPoolExecutor(1) for platform in wanted}, []
    jobs = {
        (platform, name): pools[platform].submit(compile_for, platform, name, limit, home)
        for platform, names in wanted.items()
        for name in names
    }

    def row(name: str) -> list[str]:
        tpu, gpu = (job and job.result() for job in (jobs.get((p, name)) for p in ("tpu", "cuda")))
        found.extend(faults(name, tpu, gpu))
        data = next((f"{one.data:,.0f}" for one in (gpu, tpu) if isinstance(one, Compiled)), "")
        sizes = f"{WORKLOADS[name].batch:,}", data
        return [name, *sizes, *cells(tpu, launches=False), *cells(gpu, launches=True)]

    print(f"jit(vmap(kernel)) in float32, for a TPU v5e and an H100, by JAX {jax.__version__}.")
    print("A loop of unknown length counts once among the launches, and is marked *.\n")
    header = "kernel", "batch", "data, MB", "TPU scratch, MB", "compiled in, s"
    header += "H100 scratch, MB", "launches", "compiled in, s"
    print_table(header, map(row, dict.fromkeys(name for _, name in jobs)))
    return found


def difference(found: Any, wanted: Any) -> float:
    """The largest in any result, as a share of that result's largest value."""

    def of_array(one: np.ndarray, other: np.ndarray) -> float:
        one, other = np.asarray(one, float)[: len(other)], np.asarray(other, float)
        if (np.isnan(one) != np.isnan(other)).any():
            return np.inf
        return np.nanmax(abs(one - other), initial=0) / (np.nanmax(abs(other), initial=0) or 1)

    return max(jax.tree.leaves(jax.tree.map(of_array, found, wanted)))


def run_all(names: list[str], batch: int | None, dtype: str) -> list[str]:
    """Print the timings, and return the faults."""
    allowed, found = np.finfo(dtype).eps ** (1 / 3), []

    def measure(work: Workload) -> tuple[int, float, float, float]:
        given, mapped = work.arguments(dtype, batch), jax.jit(jax.vmap(work.kernel))
        there, start = jax.block_until_ready(jax.device_put(given)), time.perf_counter()
        result = jax.block_until_ready(mapped(*there))
        first, warm = time.perf_counter() - start, best_seconds(lambda: mapped(*there))
        few = jax.device_put([array[:_CHECKED_MEMBERS] for array in given], jax.devices("cpu")[0])
        return len(given[0]), first, warm, difference(result, mapped(*few))

    def row(name: str) -> list[str]:
        try:
            size, first, warm, error = measure(WORKLOADS[name])
        except jax.errors.JaxRuntimeError as failure:  # such as running out of memory
            found.append(f"{name}: {str(failure).splitlines()[0]}")
            return [name, "failed", "", "", ""]
        if not error <= allowed:
            found.append(f"{name}: differs from the CPU by {error:.0e}")
        return [name, f"{size:,}", f"{first:.1f}", f"{1e6 * warm / size:,.2f}", f"{error:.0e}"]

    print(f"jit(vmap(kernel)) in {dtype}, on the first of {describe_machine()}\n")
    print_table(
        ("kernel", "batch", "first call, s", "us each", "differs from CPU"), map(row, names)
    )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="only the kernels whose names hold one of these")
    parser.add_argument("--quick", action="store_true", help="only three budgets, as in CI")
    parser.add_argument("--optional", choices=QUICK, help="go on if this compiler does not install")
    parser.add_argument("--release", metavar="COMMIT", help="compile this commit's kernels")
    parser.add_argument("--limit", type=float, default=400, help="seconds to wait for a compiler")
    parser.add_argument("--run", action="store_true", help="time the real device instead")
    parser.add_argument("--batch", type=int, help="with --run, in place of each kernel's own")
    parser.add_argument("--float64", action="store_true", help="with --run, in place of float32")
    options = parser.parse_args()
    names = [name for name in WORKLOADS if any(part in name for part in options.names or [""])]
    if not names:
        parser.error(f"no kernel is called {' or '.join(options.names)}")
    if options.run:
        jax.config.update("jax_enable_x64", options.float64)
        found = run_all(names, options.batch, "float64" if options.float64 else "float32")
    else:
        with tempfile.TemporaryDirectory() as folder:
            home = lay_out(Path(folder), options.release) if options.release else ROOT
            wanted = QUICK if options.quick else {"tpu": names, "cuda": names}
            found = compile_all(installed(wanted, options.optional), options.limit, home)
    sys.exit("\n".join(found) or None)


if __name__ == "__main__":
    main()
