"""The flight kernels as functions of one lane, and the chunks that suit each."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics._batching import default_chunk_size
from ..._status import Status
from ...flights import (
    JointEstimate,
    JointParameters,
    Profile,
    SlalomEstimate,
    joint_estimate,
    slalom_estimate,
)
from .._profiles._outcomes import Outcome
from .._profiles._sorting import Groups, SortedReports, changes
from ._packing import Chunk, Estimates, Layout, Slots, count_gate_edges, plan_chunks

# On a CPU, 16 lanes of the first length fill the vector units and stay in the cache, where a power
# of two would collide with itself. Nearly every real profile fits that length.
_JOINT_LENGTHS = (272, 4352, 34_816, 262_144)
_JOINT_SLOTS = 34  # for each of the members that `map_batch` would give the device
# The route search needs a lane to itself. Short lanes save padding, but each length is compiled,
# so they are only for tables with many profiles.
_SLALOM_LENGTHS = (128, 512, 2048, 8192, 32_768, 131_072, 524_288)
_SHORT_SLALOM_LENGTHS = (32, 64)
_SLALOM_SLOTS = 32
_MANY_PROFILES = 512


class JointKernel(eqx.Module):
    """`joint_estimate`, from a lane of profiles to its `Estimates` and outcomes."""

    parameters: JointParameters

    def __call__(self, lane: Slots) -> tuple[Estimates, Array]:
        estimate = joint_estimate(Profile(**lane._asdict(), mask=lane.number >= 0), self.parameters)
        return _estimates(lane, estimate), _outcomes(
            (estimate.status != Status.OK, Outcome.FAILED), (estimate.outlier, Outcome.DISCOUNTED)
        )

    def plan(self, reports: SortedReports, platform: str, devices: int) -> list[Chunk]:
        """The chunks in which to estimate `reports`."""
        profiles = Groups(changes(reports.run))
        layout = Layout(_JOINT_LENGTHS, _JOINT_SLOTS * default_chunk_size(platform), shared=True)
        return plan_chunks(profiles, profiles.size, layout, devices)


class SlalomKernel(eqx.Module):
    """`slalom_estimate`, from a lane with one profile to its `Estimates` and outcomes."""

    time_scale: np.ndarray | Array
    airspeed_method: str = eqx.field(static=True)

    def __call__(self, lane: Slots) -> tuple[Estimates, Array]:
        estimate = slalom_estimate(
            Profile(**lane._replace(number=None)._asdict(), mask=lane.number >= 0),
            time_scale=self.time_scale,
            airspeed_method=self.airspeed_method,
            max_nodes=len(lane.time),
        )
        imprecise = estimate.status == Status.IMPRECISE_TIMES
        return _estimates(lane, estimate), _outcomes(
            (imprecise, Outcome.IMPRECISE),
            (jnp.isnan(estimate.vertical_speed) & ~imprecise, Outcome.FAILED),
            (estimate.status == Status.ROUTE_NOT_PROVEN, Outcome.NOT_PROVEN),
            (estimate.capped, Outcome.CAPPED),
        )

    def plan(self, reports: SortedReports, platform: str, devices: int) -> list[Chunk]:
        """The chunks in which to estimate `reports`. A lane has room for the spline's nodes too."""
        profiles = Groups(changes(reports.run))
        short = _SHORT_SLALOM_LENGTHS if len(profiles.size) > _MANY_PROFILES else ()
        slots = _SLALOM_SLOTS * default_chunk_size(platform)
        room = np.maximum(profiles.size, count_gate_edges(reports))
        return plan_chunks(
            profiles, room, Layout(short + _SLALOM_LENGTHS, slots, shared=False), devices
        )


def _estimates(lane: Slots, estimate: JointEstimate | SlalomEstimate) -> Estimates:
    """`None` stands for what the method does not give."""
    found = Estimates(*(getattr(estimate, name, None) for name in Estimates._fields))
    return found._replace(time_offset=estimate.time - lane.time)


def _outcomes(*marks: tuple[Array, Outcome]) -> Array:
    outcome = jnp.int32(0)
    for where, flag in marks:
        outcome |= jnp.where(where, jnp.int32(flag), 0)
    return outcome
