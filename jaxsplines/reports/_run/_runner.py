"""Run a kernel on a table's profiles, on every core or device."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from ..._host._compiled import run_compiled
from ..._host._cores import MOST_THREADS, usable_cores
from ..._host._devices import Placement
from ..._numerics._batching import map_batch
from .._profiles._sorting import MICROSECONDS, SortedReports
from ._kernels import Estimates, JointKernel, SlalomKernel, Slots
from ._planning import Chunk, capacity


def run_kernel(
    kernel: SlalomKernel | JointKernel,
    reports: SortedReports,
    placement: Placement,
    found: Estimates,
    advance: Callable[[int], None] = lambda _: None,
) -> tuple[np.ndarray, np.ndarray]:
    """Write each report's estimates to its row of `found`. `advance` is told of reports done.

    Returns each report's outcome, and the number of the device that estimated it.
    """
    devices, runs = placement.devices, reports.runs
    outcome, device = np.zeros((2, len(reports.row)), np.int32)
    kernel = jax.tree.map(lambda leaf: np.asarray(leaf, placement.precision), kernel)

    def run(chunk: Chunk) -> int:
        first, size = runs.first[chunk.profiles], runs.size[chunk.profiles]
        place = np.arange(size.sum()) - np.repeat(size.cumsum() - size, size)
        first, slot = np.repeat(first, size), place + np.repeat(chunk.start, size)
        source, share = first + place, chunk.shape[0] // len(devices)
        lanes = _pack(reports, source, first, slot, chunk.shape, placement.precision)
        with placement.scope():
            if len(devices) == 1:
                estimates, marks = run_compiled(kernel, lanes, devices[0])
            else:
                estimates, marks = map_batch(kernel, lanes, devices=devices, chunk_size=share)
        rows = reports.row[source]
        for column, field in zip(found, estimates, strict=True):
            if field is not None:
                column[rows] = np.asarray(field).take(slot)
        outcome[source] = np.asarray(marks).take(slot)
        device[source] = slot // (share * chunk.shape[1])
        return len(source)

    chunks = kernel.plan(reports, capacity(placement.platform), len(devices))
    # One chunk of each shape comes first, so that the shapes compile side by side.
    leading = {chunk.shape: chunk for chunk in chunks}
    chunks.sort(key=lambda chunk: leading[chunk.shape] is not chunk)
    pool = ThreadPoolExecutor(_count_threads(placement))
    try:
        for count in pool.map(run, chunks):
            advance(count)
    finally:
        pool.shutdown(cancel_futures=True)
    return outcome, device


def _pack(
    reports: SortedReports,
    source: np.ndarray,
    first: np.ndarray,
    slot: np.ndarray,
    shape: tuple[int, int],
    dtype: str,
) -> Slots:
    """Times count from each profile's `first` report, while they are still exact integers."""
    held, number = np.full(shape, source[0]), np.full(shape, -1)
    held.put(slot, source)
    number.put(slot, first)
    time = (reports.time.take(held) - reports.time.take(number)) / MICROSECONDS
    copied = (getattr(reports, name).take(held) for name in Slots._fields[1:-1])
    return Slots._make([*(a.astype(dtype, copy=False) for a in (time, *copied)), np.int32(number)])


def _count_threads(placement: Placement) -> int:
    """One for each call that can run, and one to pack. Several devices need calls in order."""
    if len(placement.devices) > 1:
        return 1
    return 1 + (min(usable_cores(), MOST_THREADS) if placement.platform == "cpu" else 1)
