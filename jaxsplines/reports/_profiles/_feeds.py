"""One report that came by two feeds, each with its own rounding."""

import numpy as np

from ._sorting import MEASURED, MICROSECONDS, Groups, SortedReports, changes, is_near_minute

_SAME_HEIGHT = 8.0  # m
_SAME_POSITION = 0.0105  # degrees
_SAME_DIRECTION = 5.0  # degrees
_SAME_WIND = 0.6  # m/s
_MOST_A_MINUTE = 30
_FEWEST_PAIRS = 3


def merge_feeds(reports: SortedReports) -> SortedReports:
    """The reports, with the rougher of each pair made a copy of the finer; no longer sorted.

    Near twins occur by chance, so they count only in a run where they are common, or where they
    share a time that is given to the second.
    """
    first, second = _twins(reports)
    if not len(first):
        return reports
    run, height = reports.run[first], reports.height[first]
    pairs = np.bincount(run)[run]
    is_common = (pairs >= _FEWEST_PAIRS) & (8 * pairs >= np.bincount(reports.run)[run])
    runs = Groups(changes(run))
    # With no position to go by, level flight is all twins.
    heights = runs.spread(runs.count(changes(run) | (np.abs(np.diff(height, prepend=0)) > 50)))
    is_common &= (heights >= _FEWEST_PAIRS) | ~np.isnan(reports.latitude[first])
    fine = [~is_near_minute(reports.time[rows]) for rows in (first, second)]
    merged = is_common | (fine[0] & fine[1])
    if not merged.any():
        return reports
    finer, rougher = np.where(fine[1] & ~fine[0], (second, first), (first, second))[:, merged]
    columns = {name: getattr(reports, name).copy() for name in ("time", *MEASURED)}
    for column in columns.values():
        column[finer] = np.where(np.isnan(column[finer]), column[rougher], column[finer])
        column[rougher] = column[finer]
    return reports._replace(**columns)


def _twins(reports: SortedReports) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of reports that agree with each other, and with no third, to within rounding."""
    time, height, on_minute = reports.time, reports.height, is_near_minute(reports.time)
    found: list[np.ndarray] = [np.zeros(0, int)] * 2
    first = np.arange(len(time))
    for lag in range(1, _MOST_A_MINUTE):
        first = first[: np.searchsorted(first, len(time) - lag)]
        if not len(first):
            break
        elapsed = time[lag:].take(first) - time.take(first)
        first = first[
            (reports.run[lag:].take(first) == reports.run.take(first))
            & (elapsed < 59 * MICROSECONDS)
        ]
        one = first[np.abs(height[lag:].take(first) - height.take(first)) <= _SAME_HEIGHT]
        other = one + lag
        same = (time[one] == time[other]) | on_minute[one] | on_minute[other]
        for degrees in (reports.latitude, reports.longitude):
            same &= ~(np.abs(degrees[one] - degrees[other]) > _SAME_POSITION)
        turn = (reports.wind_direction[one] - reports.wind_direction[other] + 180) % 360 - 180
        same &= ~(np.abs(turn) > _SAME_DIRECTION)
        same &= ~(np.abs(reports.wind_speed[one] - reports.wind_speed[other]) > _SAME_WIND)
        found += [one[same], other[same]]
    one, other = np.concatenate(found[::2]), np.concatenate(found[1::2])
    partners = np.bincount(np.concatenate([one, other]))
    order = np.argsort(one)
    order = order[(partners[one[order]] == 1) & (partners[other[order]] == 1)]
    return one[order], other[order]
