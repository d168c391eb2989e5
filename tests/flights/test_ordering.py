import jax
import numpy as np
import pytest

from jaxsplines.flights import Profile, order_reports
from tests.lowering import assert_lowers

SIZE = 24
SECONDS = 17.0 * np.arange(20)


def shuffled(height, latitude, longitude, seed, *, seconds=SECONDS):
    """The flight stated to the minute, shuffled within each, and each report's true place."""
    stated = np.round(seconds / 60) * 60
    place = np.lexsort((np.random.default_rng(seed).random(len(stated)), stated))
    columns = np.broadcast_arrays(stated, height, latitude, longitude)
    padded = [np.r_[column[place], np.full(SIZE - len(place), np.nan)] for column in columns]
    return Profile(*padded, mask=np.arange(SIZE) < len(place)), place


EAST = 0.003 * SECONDS
JITTER = np.resize([0, 8, 0, -8, 8], len(SECONDS))
FLIGHTS = {
    "climb": (10 * SECONDS, np.nan, np.nan),
    "descent": (5000 - 6 * SECONDS, np.nan, np.nan),
    "level and westward": (9000 + JITTER, 40.0, 10 - EAST),
    "level across the date line": (9000 + JITTER, -20.0, (179.6 + EAST + 180) % 360 - 180),
    "level-off": (np.minimum(8 * SECONDS, 1200), 40 - EAST, 5.0),
    "over the top of a climb": (3000 - (SECONDS - 180) ** 2 / 60, 40.0, 5 + EAST),
    "climbing turn": (12 * SECONDS, 40 + 0.02 * np.sin(SECONDS / 20), 0.03 * np.cos(SECONDS / 20)),
}


@pytest.mark.parametrize("name", FLIGHTS)
def test_flight_order_is_restored(name):
    for seed in range(3):
        profile, place = shuffled(*FLIGHTS[name], seed)
        order = np.asarray(order_reports(profile))
        assert place[order[:20]].tolist() == list(range(20))
        assert order[20:].tolist() == [20, 21, 22, 23]


def test_result_does_not_depend_on_the_incoming_order():
    rng = np.random.default_rng(0)
    noise = (
        100.0 * rng.integers(0, 2, 20),
        np.where(rng.random(20) < 0.5, np.nan, 1),
        np.arange(20.0),
    )
    results = []
    for seed in range(4):
        profile, place = shuffled(*noise, seed)
        results.append(place[np.asarray(order_reports(profile))[:20]].tolist())
    assert sorted(results[0]) == list(range(20))
    assert results[1:] == [results[0]] * 3


def test_one_stated_time_is_taken_as_a_climb():
    profile, place = shuffled(10 * SECONDS, np.nan, np.nan, 0, seconds=SECONDS / 20)
    assert place[np.asarray(order_reports(profile))[:20]].tolist() == list(range(20))


def test_identical_and_non_finite_reports_still_give_a_permutation():
    profile, _ = shuffled(np.resize([5.0, 5.0, np.inf, np.nan], 20), np.inf, 0.0, 0)
    assert sorted(order_reports(profile).tolist()) == list(range(SIZE))


def test_batch_members_with_ties_of_different_lengths():
    short, short_place = shuffled(10 * SECONDS, np.nan, np.nan, 0)
    long, long_place = shuffled(10 * SECONDS, np.nan, np.nan, 0, seconds=SECONDS / 4)
    orders = jax.vmap(order_reports)(jax.tree.map(lambda *leaves: np.stack(leaves), short, long))
    for order, place in zip(np.asarray(orders), (short_place, long_place), strict=True):
        assert place[order[:20]].tolist() == list(range(20))


@pytest.mark.parametrize("count", [0, 1])
def test_nothing_to_order(count):
    assert order_reports(Profile(np.zeros(count), np.zeros(count))).tolist() == list(range(count))


def test_lowers():
    assert_lowers(order_reports, shuffled(*FLIGHTS["climb"], 0)[0], gradient=False)


def test_a_long_tie_is_ranked_as_a_sort_would():
    rng = np.random.default_rng(0)
    time, height = np.repeat([0.0, 60, 120, 180], [1, 13, 40, 12]), rng.uniform(0, 400, 66)
    height += 10 * time
    np.testing.assert_array_equal(order_reports(Profile(time, height)), np.lexsort([height, time]))
