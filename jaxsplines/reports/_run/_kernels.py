"""The flight kernels as functions of one lane, and the chunks that suit each."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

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
from .._profiles._sorting import SortedReports
from ._planning import Chunk, plan_own_lanes, plan_shared_lanes

# Nearly every real profile fits the first length.
_JOINT_LENGTHS = (272, 408, 544, *(1088 * 2**power for power in range(9)))
# The route search needs a lane to itself. Short lanes save padding, but each length is compiled,
# so they are only for tables with many profiles.
_SLALOM_LENGTHS = (128, 512, 2048, 8192, 32_768, 131_072, 524_288)
_SHORT_SLALOM_LENGTHS = (32, 64)
_MANY_PROFILES = 512


class Slots(NamedTuple):
    """The arguments of `flights.Profile` for each lane. Padding has the number -1."""

    time: Any
    height: Any
    latitude: Any
    longitude: Any
    wind_direction: Any
    wind_speed: Any
    half_gate: Any
    number: Any


class Estimates(NamedTuple):
    """What the kernels give for each report. Time comes as recovered less stated, s."""

    time_offset: Any
    vertical_speed: Any
    vertical_speed_sd: Any
    airspeed: Any
    airspeed_sd: Any
    ground_speed: Any
    ground_speed_sd: Any
    uncapped_airspeed: Any


class JointKernel(eqx.Module):
    """`joint_estimate`, from a lane of profiles to its `Estimates` and outcomes."""

    parameters: JointParameters

    def __call__(self, lane: Slots) -> tuple[Estimates, Array]:
        estimate = joint_estimate(Profile(**lane._asdict(), mask=lane.number >= 0), self.parameters)
        return _estimates(lane, estimate), _outcomes(
            (estimate.status != Status.OK, Outcome.FAILED), (estimate.outlier, Outcome.DISCOUNTED)
        )

    def plan(self, reports: SortedReports, slots: int, devices: int) -> list[Chunk]:
        """The chunks in which to estimate `reports`, with up to so many `slots` on a device."""
        return plan_shared_lanes(reports.runs.size, _JOINT_LENGTHS, slots, devices)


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

    def plan(self, reports: SortedReports, slots: int, devices: int) -> list[Chunk]:
        """As for the joint method. A lane has room for a node at each edge of a gate too."""
        profiles, interval = reports.runs, reports.intervals
        adjoins = interval <= reports.half_gate + np.roll(reports.half_gate, 1)
        room = np.maximum(profiles.size, profiles.reduce(np.add, (interval > 0) * (2 - adjoins)))
        short = _SHORT_SLALOM_LENGTHS if len(room) > _MANY_PROFILES else ()
        return plan_own_lanes(room, short + _SLALOM_LENGTHS, slots, devices)


def _estimates(lane: Slots, estimate: JointEstimate | SlalomEstimate) -> Estimates:
    """`None` stands for what the method does not give."""
    found = Estimates(*(getattr(estimate, name, None) for name in Estimates._fields))
    return found._replace(time_offset=estimate.time - lane.time)


def _outcomes(*marks: tuple[Array, Outcome]) -> Array:
    outcome = jnp.int32(0)
    for where, flag in marks:
        outcome |= jnp.where(where, jnp.int32(flag), 0)
    return outcome
