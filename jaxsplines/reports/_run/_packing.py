"""The layout in which reports reach a kernel and estimates come back: chunks of a few shapes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...flights import Profile
from .._split._sorting import MICROSECONDS, Groups, SortedReports, changes

# A profile's padded size depends on it alone, so its neighbours in a file cannot change its result.
# Each size costs a compilation, and the joint kernel's is slower, so it has fewer.
SLALOM_SIZES = (32, 64, 256, 1024, 4096, 16_384, 65_536, 262_144, 524_288)
JOINT_SIZES = (32, 96, 384, 1536, 6144, 24_576, 98_304, 262_144)

# The fields of both `SortedReports` and `Profile`, in their packed order.
_PACKED = ("time", "height", "latitude", "longitude", "wind_direction", "wind_speed", "half_gate")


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


def unpack_profile(packed: Array) -> Profile:
    """One member of a chunk."""
    fields = dict(zip(_PACKED, packed, strict=True))
    return Profile(**fields, mask=~jnp.isnan(fields["time"]))


def pack_estimates(profile: Profile, estimate: Any) -> Array:
    """The `Estimates` of one member, stacked; NaN for those that its method lacks."""
    unknown = jnp.full_like(profile.time, jnp.nan)
    found = Estimates(*(getattr(estimate, name, unknown) for name in Estimates._fields))
    return jnp.stack(found._replace(time_offset=estimate.time - profile.time))


class Chunk(NamedTuple):
    """Up to `members` profiles of one padded `size`, as slices of a `SortedReports`."""

    first: np.ndarray
    length: np.ndarray
    size: int
    members: int

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each report's index in the sequence, and in a flattened (members, size) array."""
        within = np.arange(self.length.sum()) - np.repeat(
            self.length.cumsum() - self.length, self.length
        )
        rows = np.arange(len(self.first)) * self.size
        return within + np.repeat(self.first, self.length), within + np.repeat(rows, self.length)

    def pack(self, reports: SortedReports, dtype: type) -> np.ndarray:
        """The fields of `flights.Profile`, shaped (members, fields, size), with NaN as padding.

        Times count from each profile's first, while they are still exact integers.
        """
        source, place = self.places()
        time = reports.time[source] - np.repeat(reports.time[self.first], self.length)
        place = place + place // self.size * (len(_PACKED) - 1) * self.size
        packed = np.full(self.members * len(_PACKED) * self.size, np.nan, dtype)
        for at, name in enumerate(_PACKED):
            column = time / MICROSECONDS if name == "time" else getattr(reports, name)[source]
            packed[place + at * self.size] = column
        return packed.reshape(self.members, len(_PACKED), self.size)


def plan_chunks(
    reports: SortedReports,
    sizes: tuple[int, ...],
    slots: np.ndarray | int,
    width: int,
    devices: int,
) -> Iterator[Chunk]:
    """Chunks that give each device as much to do as `width` profiles of the smallest size.

    A profile needs room for its reports, and for its `slots` if those are more.
    """
    runs = Groups(changes(reports.run))
    padded = np.array(sizes)[np.searchsorted(sizes, np.maximum(runs.size, slots))]
    for size in np.unique(padded).tolist():
        chosen = np.flatnonzero(padded == size)
        members = devices * max(1, width * sizes[0] // size)
        for start in range(0, len(chosen), members):
            part = chosen[start : start + members]
            yield Chunk(runs.first[part], runs.size[part], size, members)


def count_gate_edges(reports: SortedReports) -> np.ndarray:
    """For each profile, at least as many nodes as its slalom spline has."""
    interval = reports.intervals()
    adjoins = interval <= reports.half_gate + np.roll(reports.half_gate, 1)
    return Groups(changes(reports.run)).reduce(np.add, (interval > 0) * (2 - adjoins))
