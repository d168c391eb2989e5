"""What the coefficients are fitted to: departures from a model, and differences from neighbours."""

from typing import NamedTuple

import numpy as np

from .._profiles._sorting import Groups, changes
from ._legs import Legs
from ._neighbours import FARTHEST, Pairs, Points, blend, find_pairs, level_points
from ._observed import Observed

MODEL = -1
"""The leg, and the rows, of a side that is a model's background."""
ANCHORING_LEGS = 5
"""A model's errors are shared too widely for departures on fewer legs to move a whole fleet."""

_FARTHEST_VARIANCE = 4.0  # that of the weather between the farthest neighbours, over the nearest
_PAIR_VARIANCE = 2.0  # that of a difference between aircraft, over a departure's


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
            found = blend(found, values[self.after], self.fraction)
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
        if kept.all():
            return self
        sides = (Side(*(column[kept] for column in side)) for side in (self.own, self.other))
        return Evidence(self.difference[kept], self.weight[kept], self.share[kept], *sides)


def gather_evidence(observed: Observed, legs: Legs, neighbours: bool) -> Evidence:
    """Departures where there are any, and `neighbours` for legs that mostly lack them."""
    has_departure, groups = ~np.isnan(observed.departure[legs.rows]), legs.groups
    counts = groups.count(has_departure)
    lacking, are_few = 2 * counts < groups.size, np.count_nonzero(counts) < ANCHORING_LEGS
    if not (neighbours and lacking.any()):
        return from_departures(observed, legs.take(has_departure))
    pairs = from_neighbours(observed, legs, legs.leg[groups.first[lacking | are_few]])
    if are_few:
        has_departure &= ~np.isin(legs.leg, np.append(pairs.own.leg, pairs.other.leg))
    departures = from_departures(observed, legs.take(has_departure))
    if not departures.size:
        return pairs
    pairs = pairs._replace(weight=pairs.weight / _PAIR_VARIANCE)
    columns = (np.append(*both) for both in zip(departures[:3], pairs[:3], strict=True))
    own = Side(*map(np.append, departures.own, pairs.own))
    return Evidence._make([*columns, own, Side(*map(np.append, departures.other, pairs.other))])


def from_departures(observed: Observed, legs: Legs) -> Evidence:
    rows = legs.rows
    one, zero, model = (np.broadcast_to(value, len(rows)) for value in (1.0, 0.0, MODEL))
    sides = Side(rows, rows, zero, legs.leg), Side(model, model, zero, model)
    return Evidence(observed.departure[rows], one, one, *sides)


def from_neighbours(observed: Observed, legs: Legs, wanted: np.ndarray) -> Evidence:
    """Differences between the `wanted` legs and any others that are near."""
    placed = observed.placed[legs.rows] & ~np.isnan(observed.temperature[legs.rows])
    points = level_points(observed, legs.take(placed))
    seeking = np.isin(points.leg, wanted)
    return _compare(points, find_pairs(points, observed.flight[points.before], seeking))


def _compare(points: Points, pairs: Pairs) -> Evidence:
    """Among n points that all meet, the squared differences of every pair sum to n times the
    squares about their mean. Counting each pair 2 / n times therefore uses each error once."""
    first, second = pairs
    partners = np.bincount(np.concatenate(pairs))

    def side(chosen: np.ndarray) -> Side:
        return Side._make(getattr(points, name)[chosen] for name in Side._fields)

    apart = np.sum((points.position[first] - points.position[second]) ** 2, axis=1) / FARTHEST**2
    weight = 1 / (1 + (_FARTHEST_VARIANCE - 1) * apart)
    return Evidence(
        difference=points.temperature[first] - points.temperature[second],
        weight=weight / weight.mean() if len(weight) else weight,
        share=2 / (1 + (partners[first] + partners[second]) / 2),
        own=side(first),
        other=side(second),
    )
