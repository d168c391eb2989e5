"""What positions and winds say before any estimation: headings, advances and precision."""

from math import pi
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics._limits import FASTEST_FLIGHT, is_valid_position, is_valid_wind
from .._geodesy import EARTH_RADIUS, east_north, known_wind, unit_position
from .._lanes import Lane, keep
from .._profile import Profile
from ._course import Course, typical_airspeed
from ._sequences import dot, length, on_grid, remove_spikes, window_sums

# Every constant in this module is part of the parameter format.
_LEAP, _LEAP_SPEED = 1500.0, 1.5  # A spike leaps this many m, plus this many typical airspeeds.
_SLACK = 2000.0  # m by which a step may outrun the fastest flight
_TINY = 1e-8  # Keeps unit vectors finite, and leaves them and the winds a trifle short.


class Path(NamedTuple):
    """One entry a report, as in `Course`."""

    located: Bool[Array, " n"]  # A position was reported.
    spike: Bool[Array, " n"]
    position_sd: Float[Array, " n"]  # Of rounding, along the heading.
    moves: Bool[Array, " n"]  # The profile advances somewhere.
    has_advance: Bool[Array, " n"]
    advance: Float[Array, " n"]  # Over the ground, along the heading.
    sidestep: Float[Array, " n"]  # Through the air, across the heading.
    bend: Float[Array, " n"]  # One less the cosine of the turn at the report.
    speed: Float[Array, " n"]  # First-guess airspeed.
    has_wind: Bool[Array, " n"]
    mean_tailwind: Float[Array, " n"]  # Over the interval.
    tailwind: Float[Array, " n"]
    wind_speed: Float[Array, " n"]


def lay_path(profile: Profile, course: Course, heading_timescale: Array) -> Path:
    """The path of the profile whose course is `course`."""
    lane, interval, typical = course.lane, course.interval, typical_airspeed(course.height)
    located = course.present & is_valid_position(profile.latitude, profile.longitude)
    has_wind = located & is_valid_wind(profile.wind_direction, profile.wind_speed)
    latitude, longitude, resolution = _undo_rounding(
        lane, profile.latitude, profile.longitude, located
    )
    place = latitude, longitude
    time = profile.time + course.offset
    wind = known_wind(*place, profile.wind_direction, profile.wind_speed / (1 + _TINY), has_wind)
    wind = lane.fill_gaps(wind.T, has_wind, time)
    position = lane.fill_gaps(EARTH_RADIUS * unit_position(*place).T, located, time)
    reach = _LEAP + 1e5 * resolution + _LEAP_SPEED * typical * interval
    position, spike = remove_spikes(lane, position, located, interval, reach=reach)
    chord = keep(course.has_interval, position - lane.previous(position))
    has_advance = _is_flown(course, length(chord), located & ~spike, resolution)

    mean_wind = (wind + lane.previous(wind)) / 2
    air_chord = keep(has_advance, chord - mean_wind * interval[None])
    # Rounding hides the heading of a short step, so its neighbours lend theirs.
    heading = _unit(
        window_sums(lane, air_chord, interval, heading_timescale * (0.1 + resolution / 0.01))
    )
    onward = lane.following(keep(has_advance, heading))
    heading_at_report = _unit(
        keep(has_advance, heading) / interval[None]
        + onward / (lane.following(interval)[None] + 1e-3)
    )
    advance, air_advance = keep(has_advance, dot(chord, heading)), dot(air_chord, heading)
    flown, duration = window_sums(
        lane, jnp.stack([air_advance, keep(has_advance, interval)]), interval
    )
    return Path(
        located=located,
        spike=spike,
        position_sd=_rounding_sd(place, heading_at_report, resolution),
        moves=lane.any(advance != 0),
        has_advance=has_advance,
        advance=advance,
        sidestep=length(air_chord - heading * air_advance[None]),
        bend=keep(has_advance & lane.following(has_advance), 1 - dot(heading, onward)),
        speed=(flown + 5 * typical) / (duration + 5),
        has_wind=has_wind,
        mean_tailwind=keep(has_advance, dot(mean_wind, heading)),
        tailwind=dot(wind, heading_at_report),
        wind_speed=length(wind),
    )


def _is_flown(course: Course, distance: Array, trusted: Array, resolution: Array) -> Array:
    """Whether each step lies between trusted positions, and is short enough to be real."""
    lane = course.lane
    earlier, later = lane.nearest(trusted)
    longest = course.stated_interval + course.gate + lane.previous(course.gate)
    spanned = lane.previous(earlier >= 0) & (later >= 0)
    possible = distance < _SLACK + 2e5 * resolution + FASTEST_FLIGHT * longest
    return course.has_interval & spanned & possible


def _rounding_sd(place: tuple[Array, Array], heading: Array, resolution: Array) -> Array:
    east, north = (_unit(axis.T) for axis in east_north(*place))
    # A degree of longitude shrinks with the cosine of latitude, which is `north[2]`.
    shrunk = 1.001 - dot(heading, east) ** 2 * (1 - north[2] ** 2)
    return resolution * EARTH_RADIUS * pi / 180 * jnp.sqrt(shrunk / 12)


def _unit(vectors: Float[Array, "c n"]) -> Float[Array, "c n"]:
    # XLA stores a quotient but recomputes cheaper values at every use, so this also pays on
    # vectors that are of unit length already: their sines are compiled only once.
    return vectors / jnp.sqrt(dot(vectors, vectors) + _TINY)[None]


def _undo_rounding(
    lane: Lane, latitude: Array, longitude: Array, located: Array
) -> tuple[Array, Array, Array]:
    """Positions with any second rounding undone, and the step, in degrees, of the first.

    Many aircraft report whole arc-minutes, which are later rounded or cut to hundredths of a
    degree. Only three of every five hundredths can then occur.
    """
    degrees = keep(located, jnp.stack([latitude, longitude]))
    # Five hundredths are three arc-minutes, so the pattern repeats with that period.
    hundredths = jnp.round(100 * jnp.abs(degrees))
    residue = hundredths - 5 * jnp.floor(hundredths / 5 + 0.1)
    fresh = located[None] & (degrees != lane.previous(degrees))

    def tally_both(flags: Array) -> Array:
        return lane.total(flags[0].astype(jnp.int32) + flags[1].astype(jnp.int32))

    def absent(other: int) -> Array:
        """Whether the residues 4 and `other` hardly occur."""
        seen = tally_both(fresh & ((residue == other) | (residue == 4)))
        return (changes >= 8) & (15 * seen <= changes)

    changes = tally_both(fresh)
    in_hundredths = on_grid(lane, 100 * degrees, located, 0.02)
    in_tenths = on_grid(lane, 10 * degrees, located, 0.002) & (changes >= 4)
    twice_rounded = in_hundredths & (absent(1) | absent(2))
    in_minutes = twice_rounded | (~in_hundredths & on_grid(lane, 60 * degrees, located, 0.035))
    correction = jnp.sign(degrees) * (jnp.round(0.6 * residue) / 60 - residue / 100)
    degrees = degrees + keep(twice_rounded, correction)
    resolution = jnp.asarray(0.001, degrees.dtype)
    for found, step in ((in_hundredths, 0.01), (in_minutes, 1 / 60), (in_tenths, 0.1)):
        resolution = jnp.where(found, step, resolution)
    return degrees[0], degrees[1], resolution
