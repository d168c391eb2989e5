"""Telling apart aircraft that fly at once under one id.

Reports are points in a space where a minute's flight is about as far in time as in height or over
the ground. Points that contradict each other are divided at their widest gap (single linkage),
until each part could be one aircraft. A part with no plain gap is tangled.
"""

from collections.abc import Iterator
from itertools import accumulate, combinations, compress, pairwise
from math import sqrt
from statistics import median
from typing import NamedTuple

import numpy as np

from ...flights import EARTH_RADIUS
from ._screening import LONG_ZIGZAG, POSITION_ALLOWANCE, overshoot, position_jumps, zigzags
from ._sorting import MICROSECONDS, SortedReports, changes, is_near_minute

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


class _Pool(NamedTuple):
    """The reports of one run, their `place` in that space, and the `members` that have one."""

    reports: SortedReports
    place: np.ndarray
    members: np.ndarray

    @classmethod
    def of(cls, reports: SortedReports) -> "_Pool":
        place, placed = scaled_places(reports), ~np.isnan(reports.latitude)
        if placed.mean() < 0.5:
            return cls(reports, place[:2], np.arange(len(placed)))
        return cls(reports, place, np.flatnonzero(placed))


class _Part(NamedTuple):
    """Some `members` of a pool, and the `lineage` of divisions that led to them.

    A part is close if another aircraft flies near it, and crowded if several are known to be in
    it, though it may not show them.
    """

    pool: int
    members: np.ndarray
    is_close: bool = False
    is_crowded: bool = False
    lineage: tuple[int, ...] = ()


def separate_aircraft(reports: SortedReports) -> tuple[SortedReports, np.ndarray]:
    """The reports with a run for each aircraft, and those that cannot be given to one."""
    near_minute = is_near_minute(reports.time, 2)
    roughly = reports.with_half_gates(np.where(near_minute, 30.0, 1.0))
    runs, track = reports.runs, np.zeros(len(reports.row), np.int64)
    suspect = np.flatnonzero(runs.count((zigzags(roughly) >= LONG_ZIGZAG) | _out_of_reach(roughly)))
    spans = [np.arange(runs.first[run], runs.last[run] + 1) for run in suspect]
    pools = [_Pool.of(roughly.take(span)) for span in spans]
    for span, pool, parts in zip(spans, pools, _divide(pools), strict=True):
        track[span] = _number_tracks(pool, parts)
    if not track.any():
        return reports, track < 0
    order = np.lexsort([track, reports.run])
    return reports.take(order).cut(changes(track[order])), track[order] < 0


def from_centre(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """The three coordinates of each position on the unit sphere."""
    north, east = np.radians(latitude), np.radians(longitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def scaled_places(reports: SortedReports) -> np.ndarray:
    """Time, height and three coordinates of position, in the units of that space."""
    seconds = (reports.time - reports.time[:1]) / MICROSECONDS
    ground = EARTH_RADIUS / _GROUND * from_centre(reports.latitude, reports.longitude)
    return np.stack([seconds / _SECONDS, reports.height / _HEIGHT, *ground])


def _out_of_reach(reports: SortedReports) -> np.ndarray:
    found = np.zeros(len(reports.row), bool)
    placed, jumps = position_jumps(reports, POSITION_ALLOWANCE)
    found[placed] |= jumps | np.roll(jumps, -1)
    return found


def _number_tracks(pool: _Pool, parts: list[np.ndarray]) -> np.ndarray:
    """A number for each report's aircraft, or -1. All zero if there is only one."""
    reports, place = pool.reports, pool.place
    numbers = np.full(len(reports.row), -1)
    tracks: list[np.ndarray] = []
    scraps: list[np.ndarray] = []
    for part in sorted(parts, key=len, reverse=True):
        hosts = [track for track in tracks if _flies_during(reports, track, part)]
        near = _within_reach(reports, hosts, part)
        if len(part) < _FEWEST_REPORTS and near:
            scraps.append(part)
        elif len(part) < _FEWEST_REPORTS or not any(_is_glitch(reports, t, part) for t in near):
            numbers[part] = len(tracks)
            tracks.append(part)
    is_tangled = sum(map(len, parts)) < len(pool.members) or sum(map(len, scraps)) > _MOST_SPIKES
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
    time = reports.time[track]
    for before in np.flatnonzero(time[1:] - time[:-1] > _LONGEST_SILENCE * MICROSECONDS):
        others, ends = np.delete(place, track, axis=1), place[:, track[before : before + 2]]
        rivals = np.linalg.norm(others[:, None] - ends[..., None], axis=0)
        if (rivals < 2 * np.linalg.norm(np.diff(ends))).any():
            yield time.item(before + 1)


def _divide(pools: list[_Pool]) -> list[list[np.ndarray]]:
    """For each pool, the parts that could each be one aircraft. Tangled reports are in none.

    Parts are many and small, so all those of one generation are examined together.
    """
    if not pools:
        return []
    joined = SortedReports.joined([pool.reports for pool in pools])
    starts = np.cumsum([0, *(len(pool.reports.row) for pool in pools)])
    pending, sound = [_Part(number, pool.members) for number, pool in enumerate(pools)], []
    while pending:
        sizes = [len(part.members) for part in pending]
        together = joined.take(np.concatenate([starts[p.pool] + p.members for p in pending]))
        together = together._replace(run=np.repeat(np.arange(len(sizes)), sizes))
        reversals, jumps = zigzags(together), _out_of_reach(together)
        following = []
        for part, size, end in zip(pending, sizes, accumulate(sizes), strict=True):
            own = slice(end - size, end)
            longest = 1 if part.is_close else min(LONG_ZIGZAG, max(1, size - 2))
            found = (reversals[own] >= longest) | jumps[own]
            if not (part.is_crowded or found.any()):
                sound.append(part)
            elif size > 1:
                zigzagging = reversals[own] >= max(longest, 2)
                pieces = _divide_once(pools[part.pool], part, found, zigzagging)
                following += (p._replace(lineage=(*p.lineage, -n)) for n, p in enumerate(pieces))
        pending = following
    parts: list[list[np.ndarray]] = [[] for _ in pools]
    for part in sorted(sound, key=lambda part: part.lineage):
        parts[part.pool].append(part.members)
    return parts


def _divide_once(
    pool: _Pool, part: _Part, found: np.ndarray, zigzagging: np.ndarray
) -> Iterator[_Part]:
    """Divide at the widest gap, or failing that in time, around the contradictions `found`."""
    reports, members, crowded = pool.reports, part.members, part.is_crowded
    if split := _split_at_gap(pool.place[:, members]):
        gap, pieces = split[0], [members[places] for places in split[1]]
        for piece, places in zip(pieces, split[1], strict=True):
            # A gap in time alone has not parted aircraft that fly at once.
            others = (o for o in pieces if len(o) >= _FEWEST_REPORTS or gap > _WIDE_GAP)
            doubted = crowded or 2 * int(np.count_nonzero(zigzagging[places])) >= len(piece)
            if doubted:
                doubted = not any(
                    o is not piece and _flies_during(reports, o, piece, 0) for o in others
                )
            yield _Part(part.pool, piece, part.is_close or gap < _WIDE_GAP, doubted, part.lineage)
    elif len(times := np.unique(reports.time[members])) >= 2 * _FEWEST_REPORTS or not crowded:
        time = reports.time[members]
        first, last = (times[0], times[-1]) if crowded else _widened(times, time[found])
        within = (time >= first) & (time <= last)
        early = time < times[len(times) // 2] if within.all() and crowded else within
        for outside in (members[time < first], members[time > last]):
            if len(outside) >= _FEWEST_REPORTS:
                yield part._replace(members=outside, is_close=True, is_crowded=False)
        for inside in filter(len, (members[early], members[within & ~early])):
            yield part._replace(members=inside, is_close=True, is_crowded=True)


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
    order, steps = [0], [0.0]
    nearest, unreached = np.full(count, np.inf), points.copy()
    for _ in range(1, count):
        last = order[-1]
        unreached[0, last] = nearest[last] = np.inf
        np.minimum(nearest, np.add.reduce((unreached - points[:, last, None]) ** 2), out=nearest)
        order.append(int(nearest.argmin()))
        steps.append(sqrt(nearest[order[-1]]))
    gap = max(steps)
    if gap == 0 or gap < min(_PLAIN_GAP * median(filter(None, steps)), _WIDE_GAP):
        return None
    wide = min(0.95 * gap, _BEYOND_REACH)
    cuts = [0, *(at for at, step in enumerate(steps) if step >= wide), count]
    return gap, [np.array(sorted(order[start:end])) for start, end in pairwise(cuts)]


def _flies_during(
    reports: SortedReports, track: np.ndarray, part: np.ndarray, margin: float = 600.0
) -> bool:
    time, margin = reports.time, margin * MICROSECONDS
    starts_before = time.item(track.item(0)) - margin <= time.item(part.item(-1))
    return starts_before and time.item(part.item(0)) <= time.item(track.item(-1)) + margin


def _nearest_in_time(reports: SortedReports, track: np.ndarray, part: np.ndarray) -> np.ndarray:
    if len(track) == 1:
        return np.zeros(len(part), int)
    places = np.interp(reports.time[part], reports.time[track], np.arange(len(track)))
    return np.rint(places).astype(int)


def _within_reach(
    reports: SortedReports, tracks: list[np.ndarray], part: np.ndarray
) -> list[np.ndarray]:
    """The tracks from which no report of `part` is too far away."""
    if not tracks:
        return []
    nearest = np.array([track[_nearest_in_time(reports, track, part)] for track in tracks])
    elsewhere = np.logical_or.reduce(overshoot(reports, nearest, part) > POSITION_ALLOWANCE, axis=1)
    return list(compress(tracks, ~elsewhere))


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
