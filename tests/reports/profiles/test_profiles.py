"""Ordering, screening and splitting, which need no kernel."""

import numpy as np
import pandas as pd
import pytest

from jaxsplines.reports import interpret_reports
from jaxsplines.reports._profiles._outcomes import STATUS
from jaxsplines.reports._profiles._splitting import split_profiles
from jaxsplines.reports._profiles._stated import Stated
from jaxsplines.reports._profiles._timing import Timing

MINUTES = 60.0 * np.arange(12)
CLIMB = 500 + 10 * MINUTES


def split(time, height, **columns):
    columns = {"aircraft": "A", "time": np.asarray(time, float), "height": height, **columns}
    given = interpret_reports(pd.DataFrame(columns), units={"height": "m", "time": "s"})
    return split_profiles(Stated.of(given), Timing.choose("slalom"))


def rows_with(words, profiles):
    return [row for row, status in enumerate(STATUS.describe(profiles.outcome)) if words in status]


def changed(values, changes):
    values = np.array(values, float)
    values[list(changes)] = list(changes.values())
    return values


@pytest.mark.parametrize(
    "faults",
    [
        {5: 1e11},
        {5: -1e100},
        {5: 2147483647},
        {5: 99999},
        {5: -9999},
        {1: -999},
        {5: np.inf},
        {5: 9999},
        {5: 6200},
        {8: 0},
        {4: 9999, 5: 9999},
        {4: 9999, 6: 9999},
        {0: 9999},
        {1: 9999},
        {10: 0},
        {11: 0},
    ],
)
def test_impossible_heights_and_only_those_are_left_out(faults):
    profiles = split(MINUTES, changed(CLIMB, faults))
    assert rows_with("impossible height", profiles) == sorted(faults)
    assert sorted(profiles.blocks[0].row) == sorted(set(range(12)) - set(faults))
    assert not profiles.blocks[0].run.any()


def test_a_spike_is_found_among_the_reports_of_one_minute():
    time = 60.0 * (np.arange(30) // 3)
    assert rows_with("spike", split(time, changed(200.0 * np.arange(30), {13: 7000}))) == [13]


@pytest.mark.parametrize(
    "height",
    [
        50 * MINUTES[:6],
        50 * MINUTES[:2],
        6000 - 15 * np.abs(MINUTES - 300),
        np.array([1800, 900, 0, 900, 1800, 900.0]),
        np.array([1000, 1000, 1000, 4000, 7000, 7000, 7000.0]),
    ],
)
def test_lively_flight_is_not_a_fault(height):
    profiles = split(MINUTES[: len(height)], height)
    assert len(profiles.blocks[0].row) == len(height)
    assert not profiles.number.any()


def test_heights_that_cannot_share_a_time_are_all_left_out():
    assert rows_with("conflicts", split([7, 7, 7, 500], [500, 6000, 11000, 7000])) == [0, 1, 2]


@pytest.mark.parametrize(
    ("time", "height", "expected"),
    [
        ([0, 60, 1500, 1560], [9000, 8500, 3000, 2500], [0, 0, 0, 0]),
        ([0, 60, 960, 1020], [500, 1000, 1100, 1700], [0, 0, 0, 0]),
        ([0, 60, 1920, 1980], [9000, 9000, 9000, 9000], [0, 0, 1, 1]),
        ([0, 120, 1320, 1380], [900, 100, 150, 800], [0, 0, 1, 1]),
        ([0, 420, 1920, 1980], [9000, 9000, 150, 800], [0, 0, 1, 1]),
    ],
)
def test_profiles_end_at_long_gaps_and_between_flights(time, height, expected):
    assert split(time, height).number.tolist() == expected


def test_one_stray_position_is_dropped_but_a_lasting_jump_is_another_aircraft():
    track = 48 + MINUTES / 600
    for row in (0, 5, 11):
        profiles = split(MINUTES, CLIMB, latitude=changed(track, {row: 0}), longitude=2.0)
        assert rows_with("impossible position", profiles) == [row]
        assert not profiles.number.any()
    jumped = split(MINUTES, CLIMB, latitude=track - 30 * (MINUTES > 300), longitude=2.0)
    assert jumped.number.tolist() == [0] * 6 + [1] * 6


def test_the_date_line_is_no_jump():
    longitude = (179.5 + MINUTES / 500 + 180) % 360 - 180
    profiles = split(MINUTES, CLIMB, latitude=10.0, longitude=longitude)
    assert not profiles.number.any()
    assert not rows_with("impossible", profiles)


@pytest.mark.parametrize(
    ("time", "expected"),
    [
        ([0, 60, 120], [30, 30, 30]),
        ([0, 20, 40, 60, 120, 180, 240], [3] * 7),
        ([17, 77, 137], [3, 3, 3]),
        ([10, 30, 50, 120, 120, 180], [3, 3, 3, 30, 30, 30]),
        ([10, 30, 120, 180, 360, 420], [3, 3, 30, 30, 30, 30]),
        ([30, 30, 90, 90], [30] * 4),
        ([0, 60, 9005, 9025], [30, 30, 3, 3]),
    ],
)
def test_timing_is_detected(time, expected):
    assert split(time, 100.0 * np.arange(len(time))).blocks[0].half_gate.tolist() == expected


def test_pressure_gives_the_standard_height():
    profiles = split([0, 60], [5574, np.nan], pressure=[np.nan, 50_000])
    np.testing.assert_allclose(profiles.blocks[0].height, 5574, atol=1)


def test_only_exact_copies_are_repeats():
    profiles = split([0, 60, 0, 0], [5, 90, 5, 5], latitude=[1, 1, 1.01, 1], longitude=0.0)
    assert profiles.original.tolist() == [0, 1, 2, 0]


def test_an_overlong_profile_is_refused_and_the_rest_kept():
    size = 250_001
    profiles = split([*range(size), 0, 60], np.zeros(size + 2), aircraft=["A"] * size + ["B"] * 2)
    assert "over the limit of 250,000" in STATUS.describe(profiles.outcome)[0]
    assert profiles.blocks[0].row.tolist() == [size, size + 1]
