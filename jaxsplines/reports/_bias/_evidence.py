"""What the coefficients are fitted to: departures from a model, or differences from neighbours."""

from typing import NamedTuple

import numpy as np

from .._profiles._sorting import changes
from ._neighbours import (
    FARTHEST,
    Pairs,
    Points,
    blend,
    find_pairs,
    level_points,
    temperature_spikes,
)
from ._observed import Legs, Observed, order_legs, plausible_departures

_FARTHEST_VARIANCE = 4.0  # that of the weather between the farthest neighbours, over the nearest


class Side(NamedTuple):
    """One aircraft of each comparison, `fraction` of the way from row `before` to row `after`."""

    before: np.ndarray
    after: np.ndarray
    fraction: np.ndarray

    def of(self, values: np.ndarray) -> np.ndarray:
        """The table's `values` at these places."""
        return blend(values[self.before], values[self.after], self.fraction)


class Evidence(NamedTuple):
    """As in `bias.Comparisons`. `difference` is `own` less the model, or less the `other`."""

    difference: np.ndarray
    profile: np.ndarray
    weight: np.ndarray
    share: np.ndarray
    profile_share: np.ndarray
    own: Side
    other: Side | None

    @property
    def sides(self) -> list[Side]:
        return [self.own] if self.other is None else [self.own, self.other]


def from_departures(observed: Observed, usable: np.ndarray) -> tuple[Evidence, np.ndarray]:
    """The departures of the `usable` rows, and the rows that were too far out to use."""
    plausible = plausible_departures(observed.departure)
    rows, leg = order_legs(observed, observed.departure, usable & plausible)
    whole, side = np.ones(len(rows)), Side(rows, rows, np.zeros(len(rows)))
    evidence = Evidence(observed.departure[rows], leg, whole, whole, whole, side, None)
    return evidence, np.flatnonzero(~plausible & ~np.isnan(observed.departure))


def from_neighbours(observed: Observed, usable: np.ndarray) -> tuple[Evidence, np.ndarray]:
    """Differences between the `usable` rows of nearby aircraft, and the rows that are spikes."""
    points, pairs, spikes = neighbouring_points(observed, usable)
    return compare(points, pairs), spikes


def neighbouring_points(observed: Observed, usable: np.ndarray) -> tuple[Points, Pairs, np.ndarray]:
    legs = order_legs(observed, observed.temperature, usable & observed.placed)
    spikes = temperature_spikes(observed, legs)
    points = level_points(observed, Legs(legs.rows[~spikes], legs.leg[~spikes]))
    return points, find_pairs(points, observed.aircraft[points.before]), legs.rows[spikes]


def compare(points: Points, pairs: Pairs) -> Evidence:
    """The meeting of two legs is one profile of differences.

    Among n aircraft that all meet, the squared differences of every pair sum to n times the squares
    about their mean. Counting each pair 2 / n times therefore uses each error exactly once.
    """
    first, second = pairs
    starts = changes(points.leg[first], points.leg[second])

    def share(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        partners = np.bincount(np.concatenate([one, other]))
        return 2 / (1 + (partners[one] + partners[other]) / 2)

    def side(chosen: np.ndarray) -> Side:
        return Side(points.before[chosen], points.after[chosen], points.fraction[chosen])

    meeting = np.cumsum(starts) - 1
    apart = np.sum((points.position[first] - points.position[second]) ** 2, axis=1) / FARTHEST**2
    weight = 1 / (1 + (_FARTHEST_VARIANCE - 1) * apart)
    return Evidence(
        difference=points.temperature[first] - points.temperature[second],
        profile=meeting,
        weight=weight / weight.mean() if len(weight) else weight,
        share=share(first, second),
        profile_share=share(points.leg[first[starts]], points.leg[second[starts]])[meeting],
        own=side(first),
        other=side(second),
    )
