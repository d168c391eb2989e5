"""Gates that fit the times, however those were stored."""

import numpy as np
import pandas as pd
import pytest

from tests.reports.profiles.tables import (
    after_cycle,
    assert_fitted_alike,
    fitted,
    flight,
    to_the_minute,
)

SECONDS = np.arange(-415.0, 400, 20)  # on both sides of the cycle


def through(step, cut=np.round):
    return lambda seconds: cut(np.round(seconds / step, 9)) * step


STORAGES = {
    "float32 hours": lambda s: np.float32(s / 3600 + 2).astype(float) * 3600 - 7200,
    "float32 hours, cut": lambda s: np.trunc(np.float32(s / 3600).astype(float) * 3600),
    "float32 day of year": lambda s: (np.float32(300.5 + s / 86400).astype(float) - 300.5) * 86400,
    "hours to 5 places, cut": lambda s: np.trunc(through(0.036)(s)),
    "hours to 4 places": through(0.36),
    "hours to 3 places": through(3.6),
    "hours to 3 places, cut twice": lambda s: np.trunc(through(3.6, np.trunc)(s)),
    "hours to 2 places": through(36),
    "hours cut to 2 places": through(36, np.trunc),
    "days to 5 places": through(0.864),
    "days to 4 places": through(8.64),
}


@pytest.mark.parametrize("storage", STORAGES)
def test_minutes_are_known_again_beside_an_aircraft_with_seconds(storage):
    table = pd.concat([to_the_minute(SECONDS), flight(SECONDS, aircraft="B")], ignore_index=True)
    stated = (table["time"] - after_cycle(0)).dt.total_seconds().to_numpy()
    found = fitted(table.assign(time=after_cycle(STORAGES[storage](stated))))
    minute = (table["aircraft"] == "A").to_numpy()
    assert_fitted_alike(found[minute], fitted(table[minute]))
    assert (found["half_gate"][minute] == 30).all()
    if "cut" not in storage:
        assert (np.abs(found["time"] - stated) <= found["half_gate"])[~minute].all()
    assert found["half_gate"][~minute].median() < 20


@pytest.mark.parametrize("storage", ["float32 hours", "hours to 4 places", "days to 5 places"])
def test_seconds_are_known_again(storage):
    stored = flight(SECONDS, stated=STORAGES[storage](SECONDS))
    assert_fitted_alike(fitted(stored), fitted(flight(SECONDS)))


@pytest.mark.parametrize(
    "seconds",
    [np.arange(130.0), np.arange(0, 90, 0.5), 3 + 60.0 * np.arange(9), 59 + 20.0 * np.arange(9)],
)
def test_an_exact_clock_is_left_alone(seconds):
    found = fitted(flight(seconds))
    np.testing.assert_array_equal(found["time"], seconds)
    assert (found["half_gate"] == 0.5).all()


def test_cut_minutes_within_a_flight_that_also_has_seconds():
    found = fitted(
        flight([10, 30, 50, 100, 130, 160, 190], stated=[10, 30, 50, 119, 119, 180, 180])
    )
    assert found["time"].tolist() == [10, 30, 50, 120, 120, 180, 180]
    assert found["half_gate"].tolist() == [0.5] * 3 + [30] * 4


def test_times_coarser_than_a_minute_get_wider_gates():
    seconds = np.arange(0.0, 1500, 50)
    found = fitted(flight(seconds, 5, stated=through(86.4)(seconds)))
    assert (np.abs(found["time"] - seconds) <= found["half_gate"]).all()


@pytest.mark.parametrize("rounding", [np.floor, np.round])
@pytest.mark.parametrize("row", [0, 3, 4, 5, 8])
def test_a_missing_second_lies_between_the_right_neighbours(row, rounding):
    seconds = 15 + 20.0 * np.arange(9)
    stated = np.where(np.arange(9) == row, 60 * rounding(seconds / 60), seconds)
    found = fitted(flight(seconds, stated=stated).assign(second_missing=np.arange(9) == row))
    assert abs(found["time"][row] - seconds[row]) < found["half_gate"][row]
    assert found["time"].is_monotonic_increasing
    assert (found["half_gate"].drop(row) == 0.5).all()


def test_a_second_may_be_missing_from_text_or_from_a_column():
    clocks = ["12:00:35", "12:00:55", "12:01", "12:01:35"]
    table = flight([35, 55, 75, 95])
    text = table.assign(time=[f"2024-01-23 {clock}" for clock in clocks])
    parts = table.drop(columns="time").assign(
        date="2024-01-23", hour=12, minute=[0, 0, 1, 1], second=[35, 55, None, 35]
    )
    for found in (fitted(text), fitted(parts)):
        assert found.loc[2, ["time", "half_gate"]].tolist() == [75, 20]


def test_interpolated_times_and_their_anchors_are_not_exact():
    table = flight([0, 8, 16, 24, 120]).assign(time_interpolated=[0, 1, 1, 1, 0])
    assert fitted(table)["half_gate"].tolist() == [30, 60, 60, 60, 30]


def test_a_time_of_receipt_is_late():
    found = fitted(flight([0, 420], 1).assign(time_of_receipt=True))
    assert (found["time"] - found["half_gate"]).tolist() == [-90, 330]
    assert (found["time"] + found["half_gate"]).tolist() == [30, 450]


def test_truncated_minutes_start_their_gates_and_seconds_are_untouched():
    table = pd.concat([flight([0, 60]), flight([5, 25], aircraft="B")], ignore_index=True)
    found = fitted(table, "truncated")
    assert found["time"].tolist() == [30, 90, 5, 25]
    assert found["half_gate"].tolist() == [30, 30, 0.5, 0.5]


def test_nceps_way_rounds_every_time():
    found = fitted(flight([5, 29, 30, 95]), "ncep")
    assert found["time"].tolist() == [0, 0, 60, 120]
    assert (found["half_gate"] == 30).all()


def test_a_receipt_with_seconds_is_not_taken_for_a_truncated_minute():
    found = fitted(flight([5, 425], 1).assign(time_of_receipt=True), "truncated")
    assert (found["time"] - found["half_gate"]).tolist() == [-55.5, 364.5]
    assert (found["time"] + found["half_gate"]).tolist() == [5.5, 425.5]


@pytest.mark.parametrize(("timing", "earliest"), [("auto", -90), ("truncated", -60)])
def test_a_receipt_that_lacks_its_second_has_the_whole_minute_too(timing, earliest):
    table = flight([5, 120, 425], 1).assign(time_of_receipt=True, second_missing=[0, 1, 0])
    time, half_gate = fitted(table, timing).loc[1, ["time", "half_gate"]]
    assert (time - half_gate, time + half_gate) == (120 + earliest, 180)


def test_another_aircraft_does_not_move_a_report_that_lacks_its_second():
    seconds = [50, 65, 65.01, 80, 95, 103, 110]
    own = flight(seconds, stated=[50, 65, 65, 80, 95, 60, 110])
    own["second_missing"] = own.index == 5
    other = flight([55, 63, 66, 70, 75, 81], stated=[55, 63, 66, 70, 60, 81], aircraft="B")
    both = pd.concat([own, other.assign(second_missing=other.index == 4)], ignore_index=True)
    for table in own, both:
        assert fitted(table).loc[5, ["time", "half_gate"]].tolist() == [102.5, 7.5]
