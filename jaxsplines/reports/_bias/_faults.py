"""Temperatures that no bias explains: gross errors, failed sensors, and disputes between two."""

from typing import NamedTuple

import numpy as np

from .._profiles._sorting import Groups, changes
from ._evidence import LONGEST_STEP, MODEL, TALLEST_STEP, Evidence, detrended
from ._legs import Legs
from ._observed import Observed
from ._remarks import Remark
from ._statistics import of_own_group, robust_sd

# A report is gross beyond this many kelvins, and this many deviations of the table's own noise.
_GROSS, _DEVIATIONS = 4.0, 4.5
_LARGEST_BIAS = 6.0  # K; a leg that is further off has a fault
_UNSEEN_BIAS = 1.0  # K, allowed to a meeting that is too short to show its own
_FEWEST = 3  # comparisons that show a meeting's bias, or gross errors in a row that show a fault
_LAPSE_DOUBT, _INVERSION = 0.003, 0.03  # K/m, from the standard rate aloft and at the ground
_STUCK_REPORTS, _STUCK_DEPTH, _LOWEST_TROPOPAUSE = 4, 1500.0, 8000.0  # and m, and m
_UNLIKELY = 0.002  # runs of errors, in a whole table
_SAMPLED = 30  # values that tell a table's noise


class Screened(NamedTuple):
    """The `evidence` that is left, its `noise` about each meeting's level, and `remarks` by row."""

    evidence: Evidence
    noise: float
    remarks: np.ndarray


def check_along_legs(observed: Observed, legs: Legs) -> np.ndarray:
    """The rows that their own flight shows to be wrong. A departure is a better check."""
    wrong = observed.has(Remark.IMPOSSIBLE)
    unchecked = np.isnan(observed.departure) & ~np.isnan(observed.speeds.height) & ~wrong
    rows, leg = legs.take(unchecked[legs.rows])
    if len(rows):
        temperature, height = observed.temperature[rows], observed.speeds.height[rows]
        joined = (np.diff(leg) == 0) & (np.diff(observed.time[rows]) <= LONGEST_STEP)
        same = Groups(changes(leg, temperature))
        low, high = (
            same.reduce(end, np.minimum(height, _LOWEST_TROPOPAUSE))
            for end in (np.minimum, np.maximum)
        )
        stuck = same.spread((same.size >= _STUCK_REPORTS) & (high - low > _STUCK_DEPTH))
        wrong[rows] = stuck | _spikes(temperature, height, joined)
    return wrong


def _spikes(temperature: np.ndarray, height: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """Reports far above or below those on both sides, or on their only side."""
    climb, rise = np.diff(height), np.diff(detrended(temperature, height))
    joined = joined & (np.abs(climb) <= TALLEST_STEP)
    limit = max(_GROSS, _DEVIATIONS * robust_sd(rise[joined], _SAMPLED))
    since, until = (np.pad(np.where(joined, rise, 0), ends) for ends in ((1, 0), (0, 1)))
    spikes = (since * until < 0) & (np.minimum(abs(since), abs(until)) > limit)
    for inner, outer in (slice(1, None), slice(-1)), (slice(-1), slice(1, None)):
        is_end = joined & ~np.pad(joined, (1, 0) if outer.start is None else (0, 1))[outer]
        is_inversion = (height[outer] < height[inner]) & (rise * climb > 0)
        allowed = limit + np.where(is_inversion, _INVERSION, _LAPSE_DOUBT) * np.abs(climb)
        spikes[outer] |= is_end & ~spikes[inner] & (np.abs(rise) > allowed)
    return spikes


def screen(observed: Observed, legs: Legs, evidence: Evidence, wrong: np.ndarray) -> Screened:
    """Find the faults among the comparisons, given the rows that are already known to be `wrong`.

    Whole legs are judged first, so that a failed sensor does not accuse its neighbours' reports.
    """
    size, own, other, meetings = len(wrong), evidence.own, evidence.other, evidence.meetings
    count = meetings.spread(meetings.size)
    level = of_own_group("median", evidence.difference, np.cumsum(meetings.starts))
    noise = robust_sd((evidence.difference - level)[count >= 2 * _FEWEST], _SAMPLED)

    leg_of_row, leg_count = np.full(size, MODEL), legs.leg.max(initial=-1) + 1
    leg_of_row[legs.rows] = legs.leg
    too_far = np.abs(level) > np.maximum(_LARGEST_BIAS, _DEVIATIONS * noise / np.sqrt(count))
    failed, contested = _blame(own.leg, other.leg, too_far, leg_count)
    left = ~(failed | contested)[own.leg] & ~(failed | contested)[other.leg]

    expected = np.where(count >= _FEWEST, level, np.clip(level, -_UNSEEN_BIAS, _UNSEEN_BIAS))
    expected = np.clip(expected, -_LARGEST_BIAS, _LARGEST_BIAS)
    conflict = np.abs(evidence.difference - expected) > max(_GROSS, _DEVIATIONS * noise)
    gross, disputed = (
        found[:-1] for found in _blame(own.row[left], other.row[left], conflict[left], size)
    )
    gross |= wrong
    disputed |= contested[leg_of_row]

    used = evidence.rows_used(size)
    judged = np.bincount(legs.leg, used[legs.rows], leg_count + 1) > 0
    failed[_has_run_of_errors(legs.take((used | gross)[legs.rows]), gross)] = True
    failed, unchecked = _by_sensor(observed, legs, failed, judged | failed)
    remarks = (
        Remark.FAULT.at(failed[leg_of_row])
        | Remark.FAULT_ELSEWHERE.at(unchecked[leg_of_row])
        | Remark.DISPUTED.at(disputed)
        | Remark.GROSS.at(gross)
    )
    return Screened(evidence.take(~evidence.touches(remarks > 0)), noise, remarks)


def _blame(
    one: np.ndarray, other: np.ndarray, conflict: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Which of `count` witnesses are wrong, and which disagree with nothing to say who is right.

    A witness is sound unless most of its comparisons conflict. The model, which is last, always is.
    """
    wrong, disputed = np.zeros((2, count + 1), bool)
    if not conflict.any():
        return wrong, disputed
    witness, facing, conflict = np.append(one, other), np.append(other, one), np.tile(conflict, 2)
    votes = np.bincount(witness % (count + 1), 1 - 2 * conflict, count + 1)
    sound = np.append(votes[:-1] >= 0, True)
    witness, facing = witness[conflict & ~sound[witness]], facing[conflict & ~sound[witness]]
    wrong[witness[sound[facing]]] = True
    disputed[witness[~wrong[facing]]] = True
    return wrong, disputed & ~wrong


def _has_run_of_errors(checked: Legs, gross: np.ndarray) -> np.ndarray:
    """The legs on which more reports in a row are gross than the table's lone errors explain."""
    runs, count = Groups(changes(checked.leg, gross[checked.rows])), max(len(checked.rows), 1)
    is_gross = gross[checked.rows[runs.first]]
    by_chance = count * (np.sum(is_gross & (runs.size == 1)) / count) ** runs.size
    return checked.leg[runs.first[is_gross & (runs.size >= _FEWEST) & (by_chance < _UNLIKELY)]]


def _by_sensor(
    observed: Observed, legs: Legs, failed: np.ndarray, judged: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The legs that have failed, and those with no check on a sensor that failed on another.

    A sensor that fails on most of its legs has failed on all.
    """
    flight = observed.flight[legs.rows[legs.groups.first]]
    failures, checks = (np.bincount(flight, marks[:-1])[flight] for marks in (failed, judged))
    failed = failed | np.append(2 * failures > checks, False)
    return failed, np.append(failures > 0, False) & ~judged & ~failed
