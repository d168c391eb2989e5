"""Run chunks in the background, on every core or device, while the caller prepares more."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from ..._host._compiled import run_compiled
from ..._host._cores import usable_cores
from ..._numerics._batching import map_batch
from .._profiles._sorting import SortedReports
from ._kernels import JointKernel, SlalomKernel
from ._packing import Chunk, Estimates

_MOST_THREADS = 16
_SCRATCH_BYTES = 32_000_000


class Job(NamedTuple):
    """Chunks under way, each of which counts its reports, and the outcomes that they fill in."""

    chunks: list[Future[int]]
    outcome: np.ndarray

    def finish(self, advance: Callable[[int], None] = lambda _: None) -> np.ndarray:
        """Each report's outcome. `advance` is told how many more reports are done."""
        for chunk in self.chunks:
            advance(chunk.result())
        return self.outcome


class Runner:
    """A context in which kernels run, and write each report's estimates to its row of `values`."""

    def __init__(self, values: Estimates, dtype: type, devices: tuple[Any, ...]) -> None:
        self._values, self._dtype, self._devices = values, dtype, devices
        self._pool = ThreadPoolExecutor(_count_threads(devices))
        # Once it has freed so large a block, the C library keeps XLA's scratch memory between calls
        # rather than have the system clear it each time. The block itself is never touched.
        np.empty(_SCRATCH_BYTES, np.uint8)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def start(self, kernel: SlalomKernel | JointKernel, reports: SortedReports) -> Job:
        """Begin to estimate `reports`."""
        outcome = np.zeros(len(reports.row), np.int32)
        kernel = jax.tree.map(lambda leaf: np.asarray(leaf, self._dtype), kernel)
        chunks = kernel.plan(reports, self._devices[0].platform, len(self._devices))
        running = [self._pool.submit(self._run, kernel, reports, c, outcome) for c in chunks]
        return Job(running, outcome)

    def _run(self, kernel: Any, reports: SortedReports, chunk: Chunk, outcome: np.ndarray) -> int:
        lanes = chunk.pack(reports, self._dtype)
        # The scope belongs to a thread, and leaves the caller's own setting alone.
        with jax.enable_x64(self._dtype == np.float64):
            if len(self._devices) == 1:
                found, marks = run_compiled(kernel, lanes, self._devices[0])
            else:
                found, marks = map_batch(kernel, lanes, devices=self._devices)
        source, slot = chunk.places()
        rows = reports.row[source]
        for column, field in zip(self._values, found, strict=True):
            if field is not None:
                column[rows] = np.asarray(field).take(slot)
        outcome[source] = np.asarray(marks).take(slot)
        return len(source)


def _count_threads(devices: tuple[Any, ...]) -> int:
    """One CPU device runs a call on one core. Several devices need their calls in order."""
    device, *others = devices
    if others:
        return 1
    return min(usable_cores(), _MOST_THREADS) if device.platform == "cpu" else 2
