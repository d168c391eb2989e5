"""Share a table's profiles among devices, in full lanes of few shapes.

A *lane* is a row of slots, one for each report, and a *chunk* is the lanes of one call on all the
devices. Each shape costs a compilation, and on an accelerator each call costs launches in
proportion to its length, however many lanes it has.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

# On a CPU, 16 lanes of 272 fill the vector units and stay in the cache, where a power of two would
# collide with itself. An accelerator needs about 2 GB for its capacity.
_FEWEST_SLOTS, _ACCELERATOR_SLOTS = 16 * 272, 4096 * 272
# A shorter kind of shared lane is worth compiling only if it is this many times shorter.
_WORTH_COMPILING = 16


def capacity(platform: str) -> int:
    """The most slots that one device takes in a call. A plan knows no more of the platform."""
    return _FEWEST_SLOTS if platform == "cpu" else _ACCELERATOR_SLOTS


class Chunk(NamedTuple):
    """Some `profiles`, and the `start` of each among the slots of `shape`.

    Each device takes an equal block of the lanes.
    """

    profiles: np.ndarray
    start: np.ndarray
    shape: tuple[int, int]


def plan_own_lanes(
    room: np.ndarray, lengths: Sequence[int], slots: int, devices: int
) -> list[Chunk]:
    """Give each profile a lane to itself: the shortest that has the `room` that it needs."""
    kind = np.searchsorted(lengths, room)
    chunks = []
    for place in np.unique(kind):
        shares, length = _dealt(np.flatnonzero(kind == place), room, devices), lengths[place]
        starts = [length * np.arange(len(share)) for share in shares]
        chunks += _chunks(shares, starts, length, *_calls(len(shares[0]), length, slots))
    return chunks


def plan_shared_lanes(
    sizes: np.ndarray, lengths: Sequence[int], slots: int, devices: int
) -> list[Chunk]:
    """Lay profiles end to end. The longest go first, and short ones fill up their calls."""
    shares, chunks = _dealt(np.arange(len(sizes)), sizes, devices), []
    while waiting := [sizes[share[0]] for share in shares if len(share)]:
        length = lengths[bisect_left(lengths, max(waiting))]
        left_to_others = max(lengths[0], length // _WORTH_COMPILING) * (length > lengths[0])
        starts = [_fill_lanes(sizes[share], length) for share in shares]
        lane, size = np.concatenate(starts) // length, sizes[np.concatenate(shares)]
        calls, lanes = _calls(int(lane[size > left_to_others].max()) + 1, length, slots)
        if calls * _most_lanes(length, slots) > lane.max():
            calls, lanes = _calls(int(lane.max()) + 1, length, slots)
        chunks += _chunks(shares, starts, length, calls, lanes)
        shares = [own[at >= calls * lanes * length] for own, at in zip(shares, starts, strict=True)]
    return chunks


def _dealt(profiles: np.ndarray, sizes: np.ndarray, devices: int) -> list[np.ndarray]:
    """Each device's share, dealt like cards from the longest down."""
    profiles = profiles[np.argsort(-sizes[profiles], kind="stable")]
    return [profiles[device::devices] for device in range(devices)]


def _most_lanes(length: int, slots: int) -> int:
    return max(slots // length, 1)


def _calls(lanes: int, length: int, slots: int) -> tuple[int, int]:
    """How many equal calls a device needs for so many lanes, and the lanes of each.

    Those are rounded up to four binary digits, so that tables of about one size share a shape.
    """
    most = _most_lanes(length, slots)
    calls = -(-lanes // most)
    each = max(-(-lanes // calls), _most_lanes(length, _FEWEST_SLOTS))
    step = 2 ** max(each.bit_length() - 4, 0)
    return calls, min(-(-each // step) * step, most)


def _chunks(
    shares: list[np.ndarray], starts: list[np.ndarray], length: int, calls: int, lanes: int
) -> Iterator[Chunk]:
    """The first `calls` of them, from each profile's start among its own device's slots."""
    device = np.repeat(np.arange(len(shares)), list(map(len, shares)))
    call, start = np.divmod(np.concatenate(starts), lanes * length)
    profiles, order = np.concatenate(shares), np.argsort(call, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(call[order])) + 1)[:calls]:
        among_all = start[own] + device[own] * lanes * length
        yield Chunk(profiles[own], among_all, (len(shares) * lanes, length))


def _fill_lanes(sizes: np.ndarray, length: int) -> np.ndarray:
    """The first slot of each profile, longest first. A lane takes the longest that still fits.

    Each way of filling a lane is repeated for as long as there are profiles for it.
    """
    distinct, first, count = np.unique(sizes, return_index=True, return_counts=True)
    waiting, starts, lane = distinct.tolist(), np.empty(len(sizes), np.int64), 0
    left, end = (dict(zip(waiting, c.tolist(), strict=True)) for c in (count, first + count))
    while waiting:
        pattern, free, below = [], length, len(waiting)
        while below := bisect_right(waiting, free, hi=below):
            size = waiting[below := below - 1]
            pattern.append((size, each := min(left[size], free // size), length - free))
            free -= each * size
        repeats = min(left[size] // each for size, each, _ in pattern)
        lanes = length * np.arange(lane, lane := lane + repeats)[:, None]
        for size, each, offset in pattern:
            slots = (lanes + offset + size * np.arange(each)).ravel()
            starts[end[size] - left[size] :][: len(slots)] = slots
            left[size] -= len(slots)
            if not left[size]:
                waiting.remove(size)
    return starts
