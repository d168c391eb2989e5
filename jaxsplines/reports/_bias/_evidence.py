"""What the coefficients are fitted to: departures from a model, and differences from neighbours.

To find neighbours, each leg is interpolated to the multiples of 500 ft that it crosses, which
include the flight levels. Two aircraft are then compared at exactly one height, and a leg appears
once on a level, so that a point's nearest are other aircraft however dense the reports are.
"""

from typing import NamedTuple

import jax
import numpy as np

from ..._host._cores import usable_cores
from ...flights import EARTH_RADIUS
from .._profiles._aircraft import from_centre
from .._profiles._sorting import Groups, changes
from ._legs import Legs
from ._observed import Observed

MODEL = -1
"""The leg, and the rows, of a side that is a model's background."""
ANCHORING_LEGS = 5
"""A model's errors are shared too widely for departures on fewer legs to move a whole fleet."""

_FARTHEST_VARIANCE = 4.0  # that of the weather between the farthest neighbours, over the nearest
_PAIR_VARIANCE = 2.0  # that of a difference between aircraft, over a departure's
FARTHEST = 60_000.0  # m
_LONGEST = 3600.0  # s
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


class Side(NamedTuple):
    """One side of each comparison: on a `leg`, `fraction` of the way from one row to the next."""

    before: np.ndarray
    after: np.ndarray
    fraction: np.ndarray
    leg: np.ndarray

    @property
    def row(self) -> np.ndarray:
        """The nearer of the two."""
        return np.where(self.fraction < 0.5, self.before, self.after)

    def of(self, values: np.ndarray) -> np.ndarray:
        """The table's `values` at these places, and zero for a model."""
        found = values[self.before]
        if self.fraction.any():
            found = _blend(found, values[self.after], self.fraction)
        found[self.leg == MODEL] = 0
        return found

    def any(self, marks: np.ndarray) -> np.ndarray:
        """Whether either row is marked."""
        return (marks[self.before] | marks[self.after]) & (self.leg != MODEL)


class Evidence(NamedTuple):
    """As in `bias.Comparisons`: `difference` is `own` less `other`."""

    difference: np.ndarray
    weight: np.ndarray
    share: np.ndarray
    own: Side
    other: Side

    @property
    def size(self) -> int:
        return len(self.difference)

    @property
    def paired(self) -> np.ndarray:
        return self.other.leg != MODEL

    @property
    def meetings(self) -> Groups:
        """The runs of comparisons between the same two legs, or of one leg with the model."""
        return Groups(changes(self.own.leg, self.other.leg))

    def across(self, values: np.ndarray) -> np.ndarray:
        return self.own.of(values) - self.other.of(values)

    def touches(self, marks: np.ndarray) -> np.ndarray:
        """Whether each comparison draws on a marked row."""
        if not marks.any():
            return np.zeros(self.size, bool)
        return self.own.any(marks) | self.other.any(marks)

    def rows_used(self, count: int) -> np.ndarray:
        used = np.zeros(count + 1, bool)
        for side in self.own, self.other:
            used[side.before] = used[side.after] = True
        return used[:-1]

    def take(self, kept: np.ndarray) -> "Evidence":
        return self if kept.all() else jax.tree.map(lambda column: column[kept], self)


class _Points(NamedTuple):
    """Places on legs, in order of leg and then of time. `position` is from Earth's centre, m."""

    side: Side
    level: np.ndarray
    time: np.ndarray
    position: np.ndarray


def gather_evidence(observed: Observed, legs: Legs, neighbours: bool) -> Evidence:
    """Departures where there are any, and `neighbours` for legs that mostly lack them."""
    has_departure, groups = ~np.isnan(observed.departure[legs.rows]), legs.groups
    counts = groups.count(has_departure)
    lacking, are_few = 2 * counts < groups.size, np.count_nonzero(counts) < ANCHORING_LEGS
    if not (neighbours and lacking.any()):
        return _from_departures(observed, legs.take(has_departure))
    pairs = from_neighbours(observed, legs, legs.leg[groups.first[lacking | are_few]])
    if are_few:
        has_departure &= ~np.isin(legs.leg, np.append(pairs.own.leg, pairs.other.leg))
    departures = _from_departures(observed, legs.take(has_departure))
    if not departures.size:
        return pairs
    pairs = pairs._replace(weight=pairs.weight / _PAIR_VARIANCE)
    return jax.tree.map(np.append, departures, pairs)


def _from_departures(observed: Observed, legs: Legs) -> Evidence:
    rows = legs.rows
    one, zero, model = (np.broadcast_to(value, len(rows)) for value in (1.0, 0.0, MODEL))
    sides = Side(rows, rows, zero, legs.leg), Side(model, model, zero, model)
    return Evidence(observed.departure[rows], one, one, *sides)


def from_neighbours(observed: Observed, legs: Legs, wanted: np.ndarray) -> Evidence:
    """Differences between the `wanted` legs and any others that are near.

    Among n points that all meet, the squared differences of every pair sum to n times the squares
    about their mean. Counting each pair 2 / n times therefore uses each error once.
    """
    placed = observed.placed[legs.rows] & ~np.isnan(observed.temperature[legs.rows])
    points = _level_points(observed, legs.take(placed))
    side = points.side
    first, second = _find_pairs(points, observed.flight[side.before], np.isin(side.leg, wanted))
    temperature = side.of(detrended(observed.temperature, observed.speeds.height))
    partners = np.bincount(np.append(first, second))
    apart = np.sum((points.position[first] - points.position[second]) ** 2, axis=1) / FARTHEST**2
    weight = 1 / (1 + (_FARTHEST_VARIANCE - 1) * apart)
    return Evidence(
        difference=temperature[first] - temperature[second],
        weight=weight / weight.mean() if len(weight) else weight,
        share=2 / (1 + (partners[first] + partners[second]) / 2),
        own=Side(*(column[first] for column in side)),
        other=Side(*(column[second] for column in side)),
    )


def detrended(temperature: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Less the standard atmosphere's fall with height."""
    return temperature + _LAPSE_RATE * np.minimum(height, _TROPOPAUSE)


def _level_points(observed: Observed, legs: Legs) -> _Points:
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

    return _Points(
        side=Side(start, end, part, leg[before[kept]]),
        level=reached[kept] + _VIRTUAL_LEVELS * observed.is_virtual[start],
        time=when[kept],
        position=EARTH_RADIUS * _blend(position(start), position(end), part),
    )


def _blend(start: np.ndarray, end: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    """Linear interpolation, row by row."""
    return start + fraction.reshape(-1, *[1] * (start.ndim - 1)) * (end - start)


def _find_pairs(points: _Points, aircraft: np.ndarray, seeking: np.ndarray) -> np.ndarray:
    """Each point that is `seeking` with its nearest of other aircraft, by their two legs and time.

    `aircraft` is that of each point. The two rows index the points, the first on the earlier leg.
    """
    from scipy.spatial import KDTree

    size, leg = len(points.time), points.side.leg
    if size < 2:
        return np.zeros((2, 0), np.int64)
    wanted = int(np.clip(_MOST_PAIRS // size, *_NEIGHBOURS))
    # In these units, neighbours are within 1 in space and in time, and no other level is near.
    elapsed = (points.time - points.time.min()) / _LONGEST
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
    pairs = np.array(np.divmod(both[changes(both)], size))
    order = np.argsort(leg[pairs[0]] * size + leg[pairs[1]], kind="stable")
    return _best_meetings(pairs[:, order], leg, aircraft)


def _best_meetings(pairs: np.ndarray, leg: np.ndarray, aircraft: np.ndarray) -> np.ndarray:
    """If too many legs meet, each aircraft keeps its longest meetings, from each leg in turn."""
    meetings = Groups(changes(*leg[pairs]))
    if len(meetings.size) <= _MOST_MEETINGS:
        return pairs

    def rank(group: np.ndarray, *keys: np.ndarray) -> np.ndarray:
        order = np.lexsort([*keys, group])
        places, runs = np.empty_like(order), Groups(changes(group[order]))
        places[order] = np.arange(len(order)) - runs.spread(runs.first)
        return places

    ends, brevity = pairs[:, meetings.first].ravel(), -np.tile(meetings.size, 2)
    turn = rank(aircraft[ends], brevity, rank(leg[ends], brevity)).reshape(2, -1).min(axis=0)
    chosen = np.zeros(len(turn), bool)
    chosen[np.argsort(turn, kind="stable")[:_MOST_MEETINGS]] = True
    return pairs[:, meetings.spread(chosen)]
