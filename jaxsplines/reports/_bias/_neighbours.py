"""Pairs of aircraft that passed the same level close together.

Each leg is interpolated to the multiples of 500 ft that it crosses, which include the flight
levels. Two aircraft are then compared at exactly one height, and a leg appears once on a level, so
that a point's nearest neighbours are other aircraft however dense the reports are.
"""

from typing import NamedTuple

import numpy as np

from ..._host._cores import usable_cores
from ...flights import EARTH_RADIUS
from .._profiles._aircraft import from_centre
from .._profiles._sorting import Groups, changes
from ._legs import Legs
from ._observed import Observed

FARTHEST = 60_000.0  # m
LONGEST = 3600.0  # s
_LEVEL = 152.4  # m
TALLEST_STEP = 1200.0  # m
LONGEST_STEP = 600.0  # s
_CRUISE_SPACING = 240.0  # s; level flight gives one point in this time
_LAPSE_RATE, _TROPOPAUSE = 0.0065, 11_000.0  # K/m and m, of the standard atmosphere
_VIRTUAL_LEVELS = 1000  # added to a level, so that virtual temperatures meet only each other
# The work is bounded, at a hub too: a large table uses fewer levels, neighbours and meetings.
_MOST_CROSSINGS = 300_000
_MOST_PAIRS = 600_000
_MOST_MEETINGS = 2**16
_NEIGHBOURS = (2, 12)
_OWN_POINTS = 3  # itself, and those before and after it in level flight


class Points(NamedTuple):
    """Places on legs: each is `fraction` of the way from row `before` to row `after`.

    They are in order of leg, and then of time. `position` is from the Earth's centre, m.
    """

    before: np.ndarray
    after: np.ndarray
    fraction: np.ndarray
    leg: np.ndarray
    level: np.ndarray
    time: np.ndarray
    position: np.ndarray
    temperature: np.ndarray


class Pairs(NamedTuple):
    """Indices into `Points`. The first of a pair is on the earlier leg."""

    first: np.ndarray
    second: np.ndarray


def detrended(temperature: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Less the standard atmosphere's fall with height."""
    return temperature + _LAPSE_RATE * np.minimum(height, _TROPOPAUSE)


def level_points(observed: Observed, legs: Legs) -> Points:
    """Where the legs cross levels, and their level flight moved to the nearest level."""
    rows, leg = legs
    level, time = observed.speeds.height[rows] / _LEVEL, observed.time[rows]
    joined = (np.diff(leg) == 0) & (np.diff(time) <= LONGEST_STEP)
    joined &= observed.is_virtual[rows[1:]] == observed.is_virtual[rows[:-1]]
    joined &= np.abs(np.diff(level)) <= TALLEST_STEP / _LEVEL
    crossed = np.abs(np.diff(np.floor(level))) * joined
    stride = max(1, int(np.ceil(crossed.sum() / _MOST_CROSSINGS)))

    band = np.floor(level / stride).astype(np.int64)
    counts = np.abs(np.diff(band)) * joined
    step = np.repeat(np.arange(len(counts)), counts)
    nth = np.arange(len(step)) - np.repeat(np.cumsum(counts) - counts, counts)
    reached = stride * (np.minimum(band[step], band[step + 1]) + 1 + nth)
    fraction = (reached - level[step]) / (level[step + 1] - level[step])

    passing = np.zeros(len(rows), bool)
    sloping = joined & (np.abs(np.diff(level)) > 0.2)
    passing[1:] |= sloping
    passing[:-1] |= sloping
    alone = np.flatnonzero(~passing)
    before, after = np.concatenate([step, alone]), np.concatenate([step + 1, alone])
    fraction = np.concatenate([fraction, np.zeros(len(alone))])
    reached = np.concatenate([reached, np.rint(level[alone]).astype(np.int64)])

    when = time[before] + fraction * (time[after] - time[before])
    spell = (when - time[np.searchsorted(leg, leg[before])]) // _CRUISE_SPACING
    order = np.lexsort([spell, reached, leg[before]])
    kept = order[changes(leg[before][order], reached[order], spell[order])]
    kept = kept[np.argsort(before[kept] + fraction[kept], kind="stable")]
    start, end, part = rows[before[kept]], rows[after[kept]], fraction[kept]

    def position(rows: np.ndarray) -> np.ndarray:
        return from_centre(observed.latitude[rows], observed.longitude[rows]).T

    temperature = detrended(observed.temperature, observed.speeds.height)
    return Points(
        before=start,
        after=end,
        fraction=part,
        leg=leg[before[kept]],
        level=reached[kept] + _VIRTUAL_LEVELS * observed.is_virtual[start],
        time=when[kept],
        position=EARTH_RADIUS * blend(position(start), position(end), part),
        temperature=blend(temperature[start], temperature[end], part),
    )


def blend(start: np.ndarray, end: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    """Linear interpolation, row by row."""
    return start + fraction.reshape(-1, *[1] * (start.ndim - 1)) * (end - start)


def find_pairs(points: Points, aircraft: np.ndarray, seeking: np.ndarray) -> Pairs:
    """Each point that is `seeking` with its nearest of other aircraft, by their two legs and time.

    `aircraft` is that of each point.
    """
    from scipy.spatial import KDTree

    size = len(points.time)
    if size < 2:
        return Pairs(*np.zeros((2, 0), np.int64))
    wanted = int(np.clip(_MOST_PAIRS // size, *_NEIGHBOURS))
    # In these units, neighbours are within 1 in space and in time, and no other level is near.
    elapsed = (points.time - points.time.min()) / LONGEST
    places = np.column_stack([points.position / FARTHEST, elapsed, 10.0 * points.level])
    tree = KDTree(places, balanced_tree=False)
    own = np.asarray(tree.indices)  # searching in the tree's own order keeps to the cache
    own = own[seeking[own]]
    found = tree.query(
        places[own], wanted + _OWN_POINTS, distance_upper_bound=2**0.5, workers=usable_cores()
    )[1]
    found = np.where(np.asarray(found) < size, found, own[:, None])
    near = aircraft[found] != aircraft[own][:, None]
    near &= np.abs(elapsed[found] - elapsed[own][:, None]) <= 1
    near &= sum((axis[found] - axis[own][:, None]) ** 2 for axis in places.T[:3]) <= 1
    near &= np.cumsum(near, axis=1) <= wanted
    one, other = own[np.nonzero(near)[0]], found[near]
    both = np.sort(np.minimum(one, other) * size + np.maximum(one, other))
    first, second = np.divmod(both[changes(both)], size)
    order = np.argsort(points.leg[first] * size + points.leg[second], kind="stable")
    return _best_meetings(points, Pairs(first[order], second[order]), aircraft)


def _best_meetings(points: Points, pairs: Pairs, aircraft: np.ndarray) -> Pairs:
    """If too many legs meet, each aircraft keeps its longest meetings, from each leg in turn."""
    meetings = Groups(changes(points.leg[pairs.first], points.leg[pairs.second]))
    if len(meetings.size) <= _MOST_MEETINGS:
        return pairs

    def rank(group: np.ndarray, *keys: np.ndarray) -> np.ndarray:
        order = np.lexsort([*keys, group])
        places, runs = np.empty_like(order), Groups(changes(group[order]))
        places[order] = np.arange(len(order)) - runs.spread(runs.first)
        return places

    ends = np.concatenate([side[meetings.first] for side in pairs])
    brevity = -np.tile(meetings.size, 2)
    turn = rank(aircraft[ends], brevity, rank(points.leg[ends], brevity)).reshape(2, -1).min(axis=0)
    chosen = np.zeros(len(turn), bool)
    chosen[np.argsort(turn, kind="stable")[:_MOST_MEETINGS]] = True
    return Pairs(*(side[meetings.spread(chosen)] for side in pairs))
