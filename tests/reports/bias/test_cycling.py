"""From one cycle to the next: steps are followed, and each report counts once."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from jaxsplines import correct_temperatures
from jaxsplines.reports import load_coefficients, save_coefficients
from tests.reports.bias.fleets import airport, later, warmed


def fitted(table, **options):
    return correct_temperatures(table, departure="omb", **options)


def stored(coefficients, path):
    save_coefficients(coefficients, path)
    return load_coefficients(path)


@pytest.fixture(scope="module")
def settled():
    """A fleet, its bias, and a prior from many flights."""
    table, bias = airport(12, 12, gap=400, shared=0.3)
    return table, bias, fitted(table).coefficients


@pytest.mark.parametrize("reference", ["departures", "neighbours"])
@pytest.mark.filterwarnings("ignore:GSI's file holds only the month")
@pytest.mark.parametrize(("flights", "name"), [(1, "prior.json"), (1, "abias"), (4, "prior.nc")])
def test_a_step_is_reported_and_followed_within_two_cycles(
    settled, reference, flights, name, tmp_path
):
    table, bias, prior = settled
    kept = (table.profile < 12 * flights).to_numpy()
    table, bias = table[kept], bias[kept] + 3 * (table.aircraft[kept] == "00004").to_numpy()
    verdicts, left = [], []
    for seed in range(4):
        carried = prior
        for cycle in 10 + 2 * seed, 11 + 2 * seed:
            found = fitted(later(table, bias, 2 * cycle), prior=carried, reference=reference)
            carried = stored(found.coefficients, tmp_path / name)
            verdicts.append(found.aircraft.verdict["00004"])
            assert (found.aircraft.verdict.drop("00004") == "ok").all()
        left.append((found.table.temperature_bias - bias)[table.aircraft == "00004"].mean())
    assert verdicts == (["out of line", "changed"] if flights == 1 else ["changed", "ok"]) * 4
    assert np.sqrt(np.mean(np.square(left))) < 0.6


def test_one_odd_flight_moves_nothing_for_long(settled):
    table, bias, prior = settled
    one = table.profile < 12
    odd = warmed(later(table[one], bias[one], 10), 4 * (table.aircraft[one] == "00004"))
    found = fitted(odd, prior=prior)
    assert found.aircraft.change["00004"] == pytest.approx(4, abs=1)
    assert abs(found.coefficients.values[4, 0] - prior.values[4, 0]) < 0.3


@pytest.mark.parametrize("reference", ["departures", "neighbours"])
@pytest.mark.parametrize("name", ["prior.json", "prior.json.gz", "prior.nc"])
def test_a_cycle_that_is_run_again_changes_nothing(reference, name, tmp_path):
    table, _ = airport(12, 4, gap=400)
    first = fitted(table, reference=reference)
    prior = stored(first.coefficients, tmp_path / name)
    with pytest.warns(UserWarning, match="do not count twice"):
        again = fitted(table, reference=reference, prior=prior)
    np.testing.assert_array_equal(again.coefficients.covariance, prior.covariance)
    np.testing.assert_allclose(
        again.table.temperature_bias, first.table.temperature_bias, atol=1e-6
    )
    assert again.table.bias_status.equals(first.table.bias_status)


def test_windows_may_overlap_and_come_in_any_order(tmp_path):
    table, _ = airport(12, 6, shared=0.3)

    def cycled(*windows):
        prior = None
        for first, end in windows:
            rows = table[table.profile.between(12 * first, 12 * end - 1)]
            prior = stored(fitted(rows, prior=prior).coefficients, tmp_path / "prior.json")
        return prior

    in_turn = cycled((0, 2), (2, 4), (4, 6))
    np.testing.assert_allclose(cycled((0, 2), (1, 4), (2, 6)).covariance, in_turn.covariance)
    backwards = cycled((4, 6), (0, 2), (1, 5))
    assert backwards.time == in_turn.time
    assert backwards.count.sum() == in_turn.count.sum()
    assert np.mean(backwards.variance[:, 0] / in_turn.variance[:, 0]) == pytest.approx(1, abs=0.3)


def test_where_counting_cannot_be_checked_it_says_so(settled, tmp_path):
    table, _, prior = settled
    with pytest.warns(UserWarning, match="only the month"):
        fitted(table, prior=stored(prior, tmp_path / "abias"))
    undated = table.assign(time=(table.time - table.time[0]).dt.total_seconds())
    first = fitted(undated).coefficients
    with pytest.warns(UserWarning, match="have no date"):
        assert (fitted(undated, prior=first).coefficients.variance < first.variance)[:, 0].all()


def test_one_wrong_date_ages_nothing(settled):
    table, bias, prior = settled
    given = later(table, bias, 5)
    wrong = given.assign(time=given.time.mask(given.index == 7, pd.Timestamp("2042", tz="UTC")))
    found, expected = (fitted(rows, prior=prior).coefficients for rows in (wrong, given))
    assert found.time == expected.time
    np.testing.assert_allclose(found.variance, expected.variance, rtol=0.05)


def test_a_prior_whose_time_was_spoilt_recovers(settled):
    table, bias, prior = settled
    future = np.datetime64("2042-01-01", "s")
    spoilt = replace(prior, time=future, updated=np.full(12, future), _counted=None)
    found = fitted(later(table, bias, 5), prior=spoilt).coefficients
    assert found.time < np.datetime64("2025")
    assert (found.count == 144).all()


def test_an_empty_cycle_carries_the_prior_on(settled):
    table, _, prior = settled
    with pytest.warns(UserWarning, match="no report, so the prior is carried on"):
        found = correct_temperatures(table.loc[[], "aircraft":"height"], prior=prior)
    assert found.coefficients is prior
    assert list(found.table)[-1] == "bias_status"
    assert str(found).startswith("0 of 0")
