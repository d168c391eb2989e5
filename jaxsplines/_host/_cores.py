"""How much of the machine is ours."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

MOST_THREADS = 16
_Result = TypeVar("_Result")


def usable_cores() -> int:
    """The cores that this process may run on, which a scheduler can make fewer than the host's."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def on_cores(work: Callable[[Any], _Result], items: Sequence[Any]) -> list[_Result]:
    """`work` on each item, in a thread for each core. It must spend its time outside Python."""
    if len(items) < 2:
        return list(map(work, items))
    pool = ThreadPoolExecutor(min(usable_cores(), MOST_THREADS))
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)
