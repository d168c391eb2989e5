"""Tell times that were rounded to the minute from times given to the second."""

import numpy as np

from ._sorting import MICROSECONDS, Groups, SortedReports, changes

# Two heights this far apart, m, were not measured in the same second.
_APART = 50.0
_SHORTEST_UNEVEN_STRETCH = 4


def is_minute_timed(reports: SortedReports) -> np.ndarray:
    """Whether each report's time is good only to the minute.

    A profile whose times all fall on the minute is. One flight can have both kinds, so in other
    profiles a stretch of whole-minute intervals counts too, if an exact clock cannot explain it:
    it has different heights at one time, or it falls on the minute at uneven intervals.
    """
    second = reports.time % (60 * MICROSECONDS)
    starts_run, starts = changes(reports.run), changes(reports.run, second)
    stretches = Groups(starts)
    on_minute = second[stretches.first] == 0
    is_whole_run = starts_run[stretches.first] & np.roll(starts_run, -1)[stretches.last]

    interval = np.diff(reports.time, prepend=reports.time[:1])
    climbs = np.diff(reports.height, prepend=reports.height[:1]) > _APART
    has_tie = stretches.count(~starts & (interval == 0) & climbs) > 0
    spans_minutes = reports.time[stretches.last] > reports.time[stretches.first]
    is_uneven = stretches.count(~starts & ~np.roll(starts, 1) & changes(interval)) > 0
    is_uneven &= stretches.size >= _SHORTEST_UNEVEN_STRETCH
    return stretches.spread(
        np.where(on_minute, is_whole_run | has_tie | is_uneven, has_tie & spans_minutes)
    )
