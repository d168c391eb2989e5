"""Making coarse reports with known answers from finely timed flights, to fit the joint estimator.

Schedules, rounding and faults are all drawn at random from wide ranges, so that a fit learns how
aircraft fly and not how one fleet reports. Every report is one of the flight's own samples.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.random import Generator

from ...flights import Profile, standard_pressure

EXAMPLE_SIZE = 32
REPORTED = ("height", "latitude", "longitude", "wind_direction", "wind_speed")
_MINUTE = 60.0


class Samples(NamedTuple):
    """One flight at its true times, in order, in the canonical units; NaN where unknown."""

    time: np.ndarray
    height: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray
    wind_direction: np.ndarray
    wind_speed: np.ndarray
    vertical_speed: np.ndarray
    airspeed: np.ndarray
    ground_speed: np.ndarray

    @classmethod
    def of(cls, rows: pd.DataFrame) -> "Samples":
        """From the columns of these names; one that is absent is unknown."""
        return cls(*rows.reindex(columns=cls._fields).to_numpy(float).T)

    def take(self, index: np.ndarray | slice) -> "Samples":
        """The chosen samples."""
        return Samples(*(column[index] for column in self))


class Example(NamedTuple):
    """Coarse reports, and the truth at each."""

    stated_time: np.ndarray
    half_gate: np.ndarray
    reports: Samples  # Its time and speeds are true; the rest is as reported.


def coarsen(track: Samples, rng: Generator) -> Example:
    """Up to `EXAMPLE_SIZE` reports that an aircraft flying `track` might have sent."""
    reports = excerpt(track.take(choose_samples(track, rng)), rng)
    return state_times(add_faults(round_values(reports, rng), rng), rng)


def stack_examples(examples: Sequence[Example]) -> tuple[Profile, dict[str, np.ndarray]]:
    """Padded float32 profiles, and the truth as keyword arguments of `fit_joint_parameters`."""
    table = np.full((2 + len(Samples._fields), len(examples), EXAMPLE_SIZE), np.nan, np.float32)
    for row, example in enumerate(examples):
        table[:, row, : len(example.stated_time)] = (*example[:2], *example.reports)
    stated, gate, reports = table[0], table[1], Samples(*table[2:])
    reported = {name: getattr(reports, name) for name in REPORTED}
    reported |= {"time": stated, "half_gate": gate, "mask": np.isfinite(stated)}
    profiles = jax.vmap(lambda columns: Profile(**columns))(reported)
    names = ("time", "vertical_speed", "airspeed", "ground_speed")
    return profiles, {name: getattr(reports, name) for name in names}


def choose_samples(track: Samples, rng: Generator) -> np.ndarray:
    """The indices of the samples that a random reporting schedule would send."""
    kind = rng.random()
    if np.median(np.diff(track.time)) > 15 and rng.random() < 0.7:
        # These are reports already, and their own schedule is the most real one.
        return np.arange(len(track.time))
    if kind < 0.42:
        times = _timed(track, rng)
    elif kind < 0.93:
        times = _triggered(track, rng)
    else:
        steps = _between(rng, 10, 150) * rng.gamma(2, 0.5, 4 * EXAMPLE_SIZE)
        times = track.time[0] + np.cumsum(steps)
    index = np.unique(np.searchsorted(track.time, times[times <= track.time[-1]] - 1e-6))
    if rng.random() < 0.1:
        index = index[rng.random(len(index)) > rng.uniform(0.03, 0.25)]
    if rng.random() < 0.04 and len(index) > 4:  # A long silence.
        index = np.delete(index, slice(*np.sort(rng.integers(1, len(index), 2))))
    return index if len(index) > 1 else np.array([0, len(track.time) - 1])


def excerpt(reports: Samples, rng: Generator) -> Samples:
    """A run of reports that fits an example; now and then a very short one."""
    count = len(reports.time)
    size = min(count, rng.integers(2, 9) if rng.random() < 0.1 else EXAMPLE_SIZE)
    # Both ends of a flight are drawn often, since whole profiles have them.
    start = round(np.clip(rng.uniform(-0.4, 1.4), 0, 1) * (count - size))
    return reports.take(slice(start, start + size))


def round_values(reports: Samples, rng: Generator) -> Samples:
    """Heights and positions rounded in one of the ways that fleets use."""
    step = _pick(rng, {10.0: 0.42, 3.048: 0.42, 1.0: 0.08, 30.48: 0.08})
    position = np.stack([reports.latitude, reports.longitude])
    way = rng.random()
    if way < 0.33:
        position = np.round(position * 60) / 60
    if way < 0.04:
        position = np.trunc(position * 100 + np.sign(position) * 1e-6) / 100
    else:
        position = np.round(position, 3 if 0.28 < way < 0.47 else 1 if way > 0.99 else 2)
    return reports._replace(
        height=np.round(reports.height / step) * step, latitude=position[0], longitude=position[1]
    )


def add_faults(reports: Samples, rng: Generator) -> Samples:
    """Now and then: missing, stale or wrong positions, no wind, a wrong height, a duplicate."""
    count = len(reports.time)
    index = np.arange(count)
    height, position = reports.height.copy(), np.stack([reports.latitude, reports.longitude])
    fault = rng.random()
    if fault < 0.08:
        position[:] = np.nan
    elif fault < 0.11:
        position[:, rng.random(count) < rng.uniform(0.05, 0.6)] = np.nan
    elif fault < 0.15:
        position[:, rng.integers(count)] += np.round(_between(rng, 0.03, 2) * rng.normal(size=2), 2)
    elif fault < 0.17:
        stale = (rng.random(count) < 0.5) & (np.diff(reports.time, prepend=-np.inf) < 25)
        position = position[:, np.maximum.accumulate(np.where(stale, 0, index))]
    elif fault < 0.2:
        # Some fleets fix one position in several, and their processing interpolates the rest.
        fixes = (index % rng.integers(2, 8) == 0) | (index == count - 1)
        if np.ptp(reports.longitude) < 180:
            position = np.stack(
                [np.interp(reports.time, reports.time[fixes], row[fixes]) for row in position]
            ).round(3)
    if rng.random() < 0.03 and count > 5:
        height[rng.integers(count)] += rng.choice([-1, 1]) * _between(rng, 150, 4000)
    wind_speed = reports.wind_speed + (np.nan if rng.random() < 0.08 else 0)
    reports = reports._replace(
        height=height, latitude=position[0], longitude=position[1], wind_speed=wind_speed
    )
    if rng.random() < 0.03 and count < EXAMPLE_SIZE:
        reports = reports.take(np.sort(np.append(index, rng.integers(count))))
    return reports


def state_times(reports: Samples, rng: Generator) -> Example:
    """Times stated to the minute, or now and then to the second for some or all of the reports."""
    count = len(reports.time)
    time = reports.time - reports.time[0] + rng.uniform(-_MINUTE / 2, _MINUTE / 2)
    way = rng.random()
    fine = np.full(count, way < 0.13 or time[-1] - time[0] < 3 * count)
    if way > 0.96:
        fine = (np.arange(count) < rng.integers(count)) ^ (rng.random() < 0.5)
    if way > 0.985:
        fine = rng.random(count) < rng.uniform(0.3, 0.9)
    fine_gate = _pick(rng, {0.0: 0.15, 0.5: 0.55, 3.0: 0.23, 10.0: 0.07})
    # A clock that shows seconds is usually better than the gate it is given.
    scatter = (
        fine_gate if fine_gate > 3 else min(fine_gate, _pick(rng, {0.0: 0.5, 0.5: 0.42, 3.0: 0.08}))
    )
    error = scatter * rng.uniform(-1, 1, count)
    error += _clock_fault(time, rng)
    stated = np.where(fine, time + error, np.round(time / _MINUTE) * _MINUTE)
    order = np.argsort(stated, kind="stable")
    gate = np.where(fine, fine_gate, _MINUTE / 2)
    return Example(stated[order], gate[order], reports._replace(time=time).take(order))


def _clock_fault(time: np.ndarray, rng: Generator) -> np.ndarray:
    """Usually zero; else the errors of a second feed's clock, or of times clamped at the start."""
    fault, count = rng.random(), len(time)
    if fault > 0.2 or count < 6:
        return np.zeros(count)
    if fault < 0.04:
        return np.maximum(time[rng.integers(1, count // 3)] - time, 0).clip(max=150)
    wrong = rng.random(count) < rng.uniform(0.03, 0.35)
    return wrong * rng.choice([-1, 1]) * rng.uniform(10, 60)


def _timed(track: Samples, rng: Generator) -> np.ndarray:
    """A steady cadence, often quicker near the ground and slower aloft."""
    cadences = [_cadence(rng, 3, 15), _cadence(rng, 12, 70), _cadence(rng, 45, 300)]
    if rng.random() < (0.25 if track.height[-1] > track.height[0] else 0.8):
        cadences[:2] = [_cadence(rng, 15, 130)] * 2
        if rng.random() < 0.5:
            cadences[2] = cadences[0]
    if rng.random() < 0.06:
        cadences = [_cadence(rng, 1, 12)] * 3
    low = track.height.min() + rng.uniform(300, 1600)
    zone = np.digitize(track.height, [low, max(low, rng.uniform(4500, 9000))])
    jitter = _pick(rng, {0.0: 0.85, 0.7: 0.15})
    times, last_zone = [track.time[0] + rng.integers(0, 8)], zone[0]
    while times[-1] <= track.time[-1]:
        this_zone = zone[np.searchsorted(track.time, times[-1])]
        step = cadences[this_zone]
        # A new phase may begin part of the way through an interval.
        if step != cadences[last_zone] and rng.random() < 0.35:
            step = max(1, round(cadences[last_zone] * rng.random()))
        times.append(times[-1] + step)
        last_zone = this_zone
    return np.array(times) + np.round(jitter * rng.normal(size=len(times)))


def _triggered(track: Samples, rng: Generator) -> np.ndarray:
    """A report at each even step of height or pressure, and on a timer if none comes."""
    by_pressure = rng.random() < 0.5
    # Pressure is scaled to change by about 1 a metre near the ground.
    level = -standard_pressure(track.height) / 11.5 if by_pressure else track.height
    level = level - level.min() + rng.uniform(0, 60)
    fine, coarse = _between(rng, 50, 170), _between(rng, 200, 750)
    fine_count = 0 if rng.random() < 0.15 else rng.integers(5, 15)
    marks = np.cumsum(np.where(np.arange(100) < fine_count, fine, coarse))
    band = np.searchsorted(marks, level)
    crossings = np.flatnonzero(np.diff(band)) + 1
    # Wavering about one mark sends one report.
    mark = np.maximum(band[crossings], band[crossings - 1])
    times = track.time[crossings[np.diff(mark, prepend=-1) != 0]]
    timer = _cadence(rng, 60, 420) if rng.random() < 0.3 else 900
    edges = np.concatenate([track.time[:1], times, track.time[-1:]])
    long = np.flatnonzero(np.diff(edges) > timer)
    extra = [np.arange(edges[i] + timer, edges[i + 1], timer) for i in long]
    ends = edges[[0, -1]][rng.random(2) < 0.25]
    return np.concatenate([times, ends, *extra])


def _cadence(rng: Generator, least: float, most: float) -> int:
    """Whole seconds, and as often as not a round number of them."""
    seconds = _between(rng, least, most)
    unit = 1 if seconds < 15 or rng.random() < 0.5 else 10 if seconds < 45 else 60
    return unit * max(1, round(seconds / unit))


def _between(rng: Generator, least: float, most: float) -> float:
    """A draw that is uniform in its logarithm."""
    return least * (most / least) ** rng.random()


def _pick(rng: Generator, chances: dict[float, float]) -> float:
    return list(chances)[np.searchsorted(np.cumsum(list(chances.values()))[:-1], rng.random())]
