"""Run the flight kernels over packed profiles, on every core or device."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._batching import default_chunk_size, map_batch, usable_cores
from ..._status import Status
from ...flights import JointParameters, Profile, joint_estimate, slalom_estimate
from .._outcomes import Outcome
from .._split._sorting import SortedReports
from ._compiled import run_compiled
from ._packing import (
    JOINT_SIZES,
    SLALOM_SIZES,
    Chunk,
    Estimates,
    count_gate_edges,
    pack_estimates,
    plan_chunks,
    unpack_profile,
)

_MOST_THREADS = 16


def _stack(profile: Profile, estimate: Any, *marks: tuple[Array, Outcome]) -> tuple[Array, Array]:
    outcome = jnp.zeros(profile.time.shape, jnp.int32)
    for where, flag in marks:
        outcome |= jnp.where(where, jnp.int32(flag), 0)
    return pack_estimates(profile, estimate), outcome


class SlalomKernel(eqx.Module):
    """`slalom_estimate`, from one packed profile to its `Estimates` and outcomes."""

    time_scale: np.ndarray
    airspeed_method: str = eqx.field(static=True)

    def __call__(self, packed: Array) -> tuple[Array, Array]:
        profile = unpack_profile(packed)
        estimate = slalom_estimate(
            profile,
            time_scale=self.time_scale,
            airspeed_method=self.airspeed_method,
            max_nodes=len(profile.time),
        )
        imprecise = estimate.status == Status.IMPRECISE_TIMES
        return _stack(
            profile,
            estimate,
            (imprecise, Outcome.IMPRECISE),
            (jnp.isnan(estimate.vertical_speed) & ~imprecise, Outcome.FAILED),
            (estimate.status == Status.ROUTE_NOT_PROVEN, Outcome.NOT_PROVEN),
            (estimate.capped, Outcome.CAPPED),
        )


class JointKernel(eqx.Module):
    """`joint_estimate`, from one packed profile to its `Estimates` and outcomes."""

    parameters: JointParameters

    def __call__(self, packed: Array) -> tuple[Array, Array]:
        profile = unpack_profile(packed)
        estimate = joint_estimate(profile, self.parameters)
        failed = estimate.status != Status.OK
        return _stack(
            profile, estimate, (failed, Outcome.FAILED), (estimate.outlier, Outcome.DISCOUNTED)
        )


class Runner(NamedTuple):
    """Where and how kernels run. `advance` is told how many more reports are done."""

    dtype: type
    devices: tuple[Any, ...]
    advance: Callable[[int], None]

    def run(
        self, kernel: SlalomKernel | JointKernel, reports: SortedReports, values: Estimates
    ) -> np.ndarray:
        """Write each report's `Estimates` to its row of `values`, and return its outcome."""
        outcome = np.zeros(len(reports.row), np.int32)
        if isinstance(kernel, SlalomKernel):
            sizes, slots = SLALOM_SIZES, count_gate_edges(reports)
        else:
            sizes, slots = JOINT_SIZES, 0
        width = default_chunk_size(self.devices[0].platform)
        chunks = list(plan_chunks(reports, sizes, slots, width, len(self.devices)))
        kernel = jax.tree.map(lambda leaf: np.asarray(leaf, self.dtype), kernel)

        def run_chunk(chunk: Chunk) -> int:
            # The scope belongs to a thread, and leaves the caller's own setting alone.
            with jax.enable_x64(self.dtype == np.float64):
                packed = chunk.pack(reports, self.dtype)
                if len(self.devices) == 1:
                    result = run_compiled(kernel, packed, self.devices[0])
                else:
                    result = map_batch(kernel, packed, devices=self.devices)
                found, marks = map(np.asarray, result)
            source, place = chunk.places()
            rows = reports.row[source]
            for column, field in zip(values, found.swapaxes(0, 1), strict=True):
                column[rows] = field.ravel()[place]
            outcome[source] = marks.ravel()[place]
            return len(source)

        with ThreadPoolExecutor(self._threads()) as pool:
            try:
                for batch in _first_of_each_size_then_rest(chunks):
                    for done in pool.map(run_chunk, batch):
                        self.advance(done)
            finally:
                pool.shutdown(cancel_futures=True)
        return outcome

    def _threads(self) -> int:
        """One CPU device runs a call on one core. Several devices need their calls in order."""
        if len(self.devices) > 1:
            return 1
        if any(device.platform != "cpu" for device in self.devices):
            return 2
        return min(usable_cores(), _MOST_THREADS)


def _first_of_each_size_then_rest(chunks: list[Chunk]) -> Iterator[list[Chunk]]:
    """So that no size is compiled by two threads."""
    leaders = {chunk.size: chunk for chunk in reversed(chunks)}
    yield list(leaders.values())
    yield [chunk for chunk in chunks if chunk is not leaders[chunk.size]]
