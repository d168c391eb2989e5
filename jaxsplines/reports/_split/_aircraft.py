"""Telling apart aircraft that fly at once under one id.

Reports are points in a space where a minute's flight is about as far in time as in height or over
the ground. Points that contradict each other are divided at their widest gap (single linkage),
until each part could be one aircraft. A part with no plain gap is tangled.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ...flights import EARTH_RADIUS
from ._screening import LONG_ZIGZAG, POSITION_ALLOWANCE, overshoot, position_jumps, zigzags
from ._sorting import MICROSECONDS, Groups, SortedReports, changes

# One unit of that space is so many seconds, metres of height and metres over the ground.
_SECONDS, _HEIGHT, _GROUND = 1.5, 10.0, 120.0
_PLAIN_GAP = 1.4  # times the usual step between reports
_WIDE_GAP = 600.0
_BEYOND_REACH = 5000.0  # of half an hour's flight
_MOST_POINTS = 20_000
_FEWEST_REPORTS = 3
_MOST_SPIKES = 3
_OFF_PATH = 150.0  # m
_LONGEST_SILENCE = 150.0  # s
_MARGIN = 90 * MICROSECONDS


def separate_aircraft(reports: SortedReports) -> tuple[SortedReports, np.ndarray]:
    """The reports with a run for each aircraft, and those that cannot be given to one."""
    near_minute = (reports.time + 2 * MICROSECONDS) % (60 * MICROSECONDS) <= 4 * MICROSECONDS
    roughly = reports._replace(half_gate=np.where(near_minute, 30.0, 1.0))
    runs, track = Groups(changes(reports.run)), np.zeros(len(reports.row), np.int64)
    for run in np.flatnonzero(
        runs.count((zigzags(roughly) >= LONG_ZIGZAG) | _out_of_reach(roughly))
    ):
        members = np.arange(runs.first[run], runs.last[run] + 1)
        track[members] = _number_tracks(roughly.take(members))
    if not track.any():
        return reports, track < 0
    order = np.lexsort([track, reports.run])
    return reports.take(order).cut(changes(track[order])), track[order] < 0


def scaled_places(reports: SortedReports) -> np.ndarray:
    """Time, height and three coordinates of position, in the units of that space."""
    north, east = np.radians(reports.latitude), np.radians(reports.longitude)
    ground = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    seconds = (reports.time - reports.time[:1]) / MICROSECONDS
    scaled = (EARTH_RADIUS / _GROUND * part for part in ground)
    return np.stack([seconds / _SECONDS, reports.height / _HEIGHT, *scaled])


def _out_of_reach(reports: SortedReports) -> np.ndarray:
    found = np.zeros(len(reports.row), bool)
    placed, jumps = position_jumps(reports, POSITION_ALLOWANCE)
    found[placed] |= jumps | np.roll(jumps, -1)
    return found


def _number_tracks(reports: SortedReports) -> np.ndarray:
    """For one run, a number for each report's aircraft, or -1. All zero if there is only one."""
    numbers = np.full(len(reports.row), -1)
    place, placed = scaled_places(reports), ~np.isnan(reports.latitude)
    if placed.mean() < 0.5:
        place, placed = place[:2], np.ones_like(placed)
    parts = sorted(_divide(reports, place, np.flatnonzero(placed)), key=len, reverse=True)
    tracks: list[np.ndarray] = []
    scraps: list[np.ndarray] = []
    for part in parts:
        hosts = (track for track in tracks if _flies_during(reports, track, part))
        near = (track for track in hosts if not _is_elsewhere(reports, track, part))
        if len(part) < _FEWEST_REPORTS and next(near, None) is not None:
            scraps.append(part)
        elif len(part) < _FEWEST_REPORTS or not any(_is_glitch(reports, t, part) for t in near):
            numbers[part] = len(tracks)
            tracks.append(part)
    is_tangled = sum(map(len, parts)) < placed.sum() or sum(map(len, scraps)) > _MOST_SPIKES
    if not is_tangled and _is_one_aircraft(reports, tracks):
        return np.zeros_like(numbers)
    for number, track in enumerate(tracks):
        for start in _doubtful_links(reports, place, track):
            own = (numbers >= 0) & (numbers % len(tracks) == number)
            numbers[own & (reports.time >= start)] += len(tracks)
    return numbers


def _is_one_aircraft(reports: SortedReports, tracks: list[np.ndarray]) -> bool:
    """Whether the tracks follow one another, but for stray positions that screening will find."""
    whole = [track for track in tracks if len(track) >= _FEWEST_REPORTS] or tracks[:1]
    return not any(_flies_during(reports, *pair, 0) for pair in combinations(whole, 2)) and all(
        any(_fits_heights(reports, track, stray) for track in whole)
        for stray in tracks[len(whole) :]
    )


def _doubtful_links(reports: SortedReports, place: np.ndarray, track: np.ndarray) -> Iterator[int]:
    """The times at which a track resumes after a silence, and might as well be its neighbour's."""
    others = np.delete(place, track, axis=1)
    for before in np.flatnonzero(np.diff(reports.time[track]) > _LONGEST_SILENCE * MICROSECONDS):
        ends = place[:, track[before : before + 2]]
        rivals = np.linalg.norm(others[:, None] - ends[..., None], axis=0)
        if (rivals < 2 * np.linalg.norm(np.diff(ends))).any():
            yield reports.time[track[before + 1]]


def _divide(reports: SortedReports, place: np.ndarray, members: np.ndarray) -> Iterator[np.ndarray]:
    """The parts of `members` that could each be one aircraft. Tangled reports are in none."""
    # A part is close if another aircraft flies near it, and crowded if several are known to be in
    # it, though it may not show them.
    pending = [(members, False, False)]
    while pending:
        members, is_close, crowded = pending.pop()
        if len(members) == 1:
            yield from [] if crowded else [members]
            continue
        longest = 1 if is_close else min(LONG_ZIGZAG, max(1, len(members) - 2))
        own = reports.take(members)
        reversals = zigzags(own)
        found = (reversals >= longest) | _out_of_reach(own)
        if not (crowded or found.any()):
            yield members
        elif split := _split_at_gap(place[:, members]):
            gap, parts = split[0], [members[places] for places in split[1]]
            for part, places in zip(parts, split[1], strict=True):
                # A gap in time alone has not parted aircraft that fly at once.
                others = (o for o in parts if len(o) >= _FEWEST_REPORTS or gap > _WIDE_GAP)
                parted = any(o is not part and _flies_during(reports, o, part, 0) for o in others)
                doubted = crowded or np.mean(reversals[places] >= max(longest, 2)) >= 0.5
                pending.append((part, is_close or gap < _WIDE_GAP, doubted and not parted))
        elif len(times := np.unique(reports.time[members])) >= 2 * _FEWEST_REPORTS or not crowded:
            time = reports.time[members]
            first, last = (times[0], times[-1]) if crowded else _widened(times, time[found])
            within = (time >= first) & (time <= last)
            early = time < times[len(times) // 2] if within.all() and crowded else within
            outside = (members[time < first], members[time > last])
            pending += [(part, True, False) for part in outside if len(part) >= _FEWEST_REPORTS]
            inside = (members[early], members[within & ~early])
            pending += [(part, True, True) for part in inside if len(part)]


def _widened(times: np.ndarray, marked: np.ndarray) -> tuple[int, int]:
    """The span of the marked times, with a margin of at least one more on either side."""
    first, last = np.searchsorted(times, [marked[0], marked[-1]])
    before, after = times[max(first - 1, 0)], times[min(last + 1, len(times) - 1)]
    return min(before, marked[0] - _MARGIN), max(after, marked[-1] + _MARGIN)


def _split_at_gap(points: np.ndarray) -> tuple[float, list[np.ndarray]] | None:
    """The widest gap among the points and the parts that it leaves, if it is plain."""
    count = points.shape[1]
    if not 1 < count <= _MOST_POINTS:
        return None
    # In the order in which Prim's algorithm reaches them, every cluster's points are together.
    order, steps = np.zeros(count, int), np.zeros(count)
    nearest, points = np.full(count, np.inf), points.copy()
    for place in range(1, count):
        last = order[place - 1]
        squares = ((points - points[:, last, None]) ** 2).sum(axis=0)
        points[:, last] = squares[last] = np.nan
        nearest = np.minimum(nearest, squares)
        order[place] = np.fmin(nearest, np.inf).argmin()
        steps[place] = np.sqrt(nearest[order[place]])
    gap = steps.max()
    if gap == 0 or gap < min(_PLAIN_GAP * np.median(steps[steps > 0]), _WIDE_GAP):
        return None
    return gap, [
        np.sort(part)
        for part in np.split(order, np.flatnonzero(steps >= min(0.95 * gap, _BEYOND_REACH)))
    ]


def _flies_during(
    reports: SortedReports, track: np.ndarray, part: np.ndarray, margin: float = 600.0
) -> bool:
    time, margin = reports.time, margin * MICROSECONDS
    return time[track[0]] - margin <= time[part[-1]] and time[part[0]] <= time[track[-1]] + margin


def _nearest_in_time(reports: SortedReports, track: np.ndarray, part: np.ndarray) -> np.ndarray:
    places = np.interp(reports.time[part], reports.time[track], np.arange(len(track)))
    return np.rint(places).astype(int)


def _is_elsewhere(reports: SortedReports, track: np.ndarray, part: np.ndarray) -> bool:
    nearest = track[_nearest_in_time(reports, track, part)]
    return bool((overshoot(reports, nearest, part) > POSITION_ALLOWANCE).any())


def _fits_heights(reports: SortedReports, track: np.ndarray, part: np.ndarray) -> bool:
    """Whether the heights of `part` lie on the track's, as when only their positions are wrong."""
    for report, place in zip(part, _nearest_in_time(reports, track, part), strict=True):
        around = track[max(place - 2, 0) : place + 3]
        seconds = (reports.time[around] - reports.time[report]) / MICROSECONDS
        line = np.stack([np.ones_like(seconds), seconds - seconds.mean()], axis=1)
        level, rate = np.linalg.lstsq(line, reports.height[around])[0]
        miss = abs(level - rate * seconds.mean() - reports.height[report])
        if miss > _OFF_PATH + 2 * abs(rate) * reports.half_gate[report]:
            return False
    return True


def _is_glitch(reports: SortedReports, track: np.ndarray, part: np.ndarray) -> bool:
    """Whether `part` is more likely the track's own reports with a recurring fault in height."""
    height, time = reports.height[part], reports.time
    during = np.sum((time[track] >= time[part[0]]) & (time[track] <= time[part[-1]]))
    is_stuck = np.ptp(height) == 0
    if (is_stuck and height[0] <= 0) or (len(part) == _FEWEST_REPORTS < len(track) / 2):
        return True
    if during < 2 * len(part):
        return False
    place = scaled_places(reports)
    on_path = np.stack([np.interp(place[0, part], place[0, track], x[track]) for x in place[2:]])
    away = np.median(np.linalg.norm(on_path - place[2:, part], axis=0)) * _GROUND
    return bool(is_stuck or during > 10 * len(part) or away < POSITION_ALLOWANCE / 2)
