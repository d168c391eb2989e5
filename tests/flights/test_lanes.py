"""Profiles laid end to end give what each gives alone."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from jaxsplines import Status
from jaxsplines.flights import Profile, airspeed_estimate, joint_estimate, slalom_estimate
from jaxsplines.flights._lanes import Lane

PINNED = pd.read_csv(Path(__file__).parents[1] / "released/joint-parameters-1/reports.csv")
GOOD = [rows.drop(columns="case") for _, rows in PINNED.groupby("case")]
SHORT = GOOD[0][:4]
BAD = {
    Status.INVALID_INPUT: SHORT.assign(height=[0, np.nan, np.inf, 5], latitude=np.inf),
    Status.NOT_INCREASING: SHORT.assign(time=[0.0, 120, 60, 180]),
    Status.TOO_FEW_POINTS: SHORT.assign(time=0.0),
    Status.DIVERGED: SHORT.assign(half_gate=1e200),
}


def lay(profiles, size, numbered=True):
    table = pd.concat(profiles, keys=range(len(profiles)))
    columns = {name: np.resize(column, size) for name, column in table.items()}
    # Numbers recur, since only a change counts.
    number = np.resize(table.index.get_level_values(0) % 2, size) if numbered else None
    return Profile(**columns, mask=np.arange(size) < len(table), number=number)


@pytest.mark.usefixtures("each_form")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_profile_does_not_feel_its_neighbours(seed):
    members = [(Status.OK, rows) for rows in (*GOOD, GOOD[2][:2], GOOD[3][5:8])]
    members += [*BAD.items(), (Status.TOO_FEW_POINTS, SHORT[:1])]
    members += [(Status.DIVERGED, BAD[Status.DIVERGED])] * 3
    members = [members[i] for i in np.random.default_rng(seed).permutation(len(members))]
    together = joint_estimate(lay([rows for _, rows in members], 144))
    first = 0
    for status, rows in members:
        alone, count = joint_estimate(lay([rows], 64, numbered=False)), len(rows)
        assert alone.status == status
        for found, expected in zip(*map(jax.tree.leaves, (together, alone)), strict=True):
            expected = np.broadcast_to(np.asarray(expected, float), 64)[:count]
            found = np.asarray(found, float)[first : first + count]
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
        first += count
    assert np.isnan(together.vertical_speed[first:]).all()


@pytest.mark.parametrize("function", [airspeed_estimate, slalom_estimate])
def test_a_function_of_one_profile_refuses_a_lane(function):
    with pytest.raises(ValueError, match="one profile at a time"):
        function(lay(GOOD[:2], 64))


@pytest.mark.usefixtures("each_form")
@pytest.mark.parametrize("size", [1, 2, 16, 37])
def test_running_sums_and_maxima_equal_a_plain_loop_and_stop_at_a_profiles_end(size):
    rng = np.random.default_rng(size)
    number, values, carry = np.sort(rng.integers(4, size=size)), *rng.uniform(-1, 1, (2, size))
    values[number == 1] = carry[number == 1] = np.nan
    lane = Lane.of(Profile(np.zeros(size), np.zeros(size), number=number))
    forward, backward, most = values.copy(), values.copy(), values.copy()
    for i in np.flatnonzero(np.diff(number) == 0):
        forward[i + 1] += carry[i + 1] * forward[i]
        most[i + 1] = max(most[i], most[i + 1])
    for i in np.flatnonzero(np.diff(number) == 0)[::-1]:
        backward[i] += carry[i] * backward[i + 1]

    @jax.jit
    def running(values, carry):
        sums = (lane.accumulate(values, carry, reverse=reverse) for reverse in (False, True))
        return *sums, lane.running_max(values)

    found = running(values, carry)
    np.testing.assert_allclose(found[0], forward, atol=1e-14)
    np.testing.assert_allclose(found[1], backward, atol=1e-14)
    np.testing.assert_array_equal(found[2], most)


def test_numbers_must_be_integers():
    with pytest.raises(TypeError, match="`number` must hold integers"):
        Profile([0, 60], [0, 600], number=[0.5, 1.5])
