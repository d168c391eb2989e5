"""Reports in the order flown, by leg: a climb, a descent or an hour through much the same air."""

from typing import NamedTuple

import numpy as np

from .._profiles._sorting import Groups, changes
from ._observed import Observed
from ._remarks import Remark

LONGEST_SILENCE = 1800.0  # s
_LONGEST_LEG = 3600.0  # s
_DEEPEST_WANDER = 1500.0  # m; a flight that climbs and then descends by more has two legs


class Legs(NamedTuple):
    """The `rows` that can be compared, each report once, and the `leg` of each."""

    rows: np.ndarray
    leg: np.ndarray

    @property
    def groups(self) -> Groups:
        return Groups(changes(self.leg))

    def take(self, kept: np.ndarray) -> "Legs":
        return Legs(self.rows[kept], self.leg[kept])


def order_legs(observed: Observed) -> tuple[Legs, np.ndarray]:
    """The legs, in an order that the table's does not affect; and the row that stands for each."""
    values = np.where(np.isnan(observed.temperature), observed.departure, observed.temperature)
    barred = observed.has(Remark.REJECTED | Remark.ON_GROUND | Remark.NO_AIRCRAFT)
    barred |= observed.has(Remark.INTERPOLATED)
    rows = np.flatnonzero(~barred & ~np.isnan(values + observed.time))
    original = np.arange(len(values))
    if not len(rows):
        return Legs(rows, rows), original
    keys = [observed.flight, observed.time, np.nan_to_num(observed.speeds.height)]
    rows = rows[np.lexsort([observed.time[rows], observed.flight[rows]])]
    later = ~changes(observed.flight[rows], observed.time[rows])
    tied = np.flatnonzero(later | np.roll(later, -1))
    ties = (values, np.isnan(observed.departure), *reversed(keys))
    rows[tied] = rows[tied][np.lexsort([key[rows[tied]] for key in ties])]
    # Two temperatures of one report are two pieces of evidence, and one of them may be wrong.
    copies = Groups(changes(*(key[rows] for key in (*keys, values))))
    original[rows] = copies.spread(rows[copies.first])
    rows = rows[copies.first]

    flight, time, height = (key[rows] for key in keys)
    place, profile = np.arange(len(rows)), observed.profile[rows]
    # A report that was left out of its profile still belongs to the flight around it.
    profile = profile[np.maximum.accumulate(np.where(profile >= 0, place, 0))]
    starts = changes(flight, observed.aircraft[rows], profile)
    starts |= np.diff(time, prepend=time[0]) > LONGEST_SILENCE
    flights = Groups(starts)
    top = flights.reduce(np.maximum, height)
    ends = np.maximum(height[flights.first], height[flights.last])
    summit = flights.reduce(np.maximum, np.where(height == flights.spread(top), place, 0))
    starts[summit[top - ends > _DEEPEST_WANDER]] = True
    legs = Groups(starts)
    hour = (time - legs.spread(time[legs.first])) // _LONGEST_LEG
    return Legs(rows, np.cumsum(starts | changes(hour)) - 1), original
