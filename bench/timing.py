"""Timing and printing shared by the benchmarks."""

import platform
import time
from collections.abc import Callable, Iterable, Sequence

import jax

from jaxsplines._host._cores import usable_cores


def best_seconds(run: Callable[[], object], repeats: int = 5) -> float:
    """The shortest of `repeats` calls, after one more that pays for compilation."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return min(times[1:])


def describe_machine() -> str:
    """The device, cores and versions that a figure belongs to."""
    devices = jax.devices()
    cores = usable_cores()
    return (
        f"{len(devices)} x {devices[0].device_kind} ({devices[0].platform}), {cores} host cores, "
        f"{platform.machine()}, Python {platform.python_version()}, JAX {jax.__version__}"
    )


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, as the docs hold them."""
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
