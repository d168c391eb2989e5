"""The README's claims, on seeded simulated flights, which played no part in the fit."""

import jax
import numpy as np
import pytest

from jaxsplines import recover
from jaxsplines.flights import JointParameters
from jaxsplines.reports import simulated_reports

pytestmark = pytest.mark.optimised

# RMS errors, m/s, that the shipped parameters meet and the model without its network does not.
BOUNDS = {"vertical_speed": 1.65, "airspeed": 7.3}


@pytest.fixture(scope="module")
def errors():
    """For each method and quantity, the errors and any standard deviations."""
    reports, truth = simulated_reports(100, seed=3)
    untrained = JointParameters.untrained(jax.random.key(0))
    results = {
        "joint": recover(reports),
        "untrained": recover(reports, parameters=untrained),
        "slalom": recover(reports, method="slalom"),
    }
    return {
        (method, name): ((result[name] - truth[name]).to_numpy(), result[f"{name}_sd"].to_numpy())
        for method, result in results.items()
        for name in BOUNDS
    }


def rms(errors, method, name):
    return np.sqrt(np.mean(errors[method, name][0] ** 2))


@pytest.mark.parametrize("name", BOUNDS)
def test_the_shipped_parameters_meet_a_bound_that_untrained_ones_miss(errors, name):
    assert rms(errors, "joint", name) < BOUNDS[name] < rms(errors, "untrained", name)


@pytest.mark.parametrize(("name", "share"), [("vertical_speed", 0.56), ("airspeed", 0.33)])
def test_the_joint_method_has_about_half_of_slaloms_error_or_less(errors, name, share):
    assert rms(errors, "joint", name) < share * rms(errors, "slalom", name)


@pytest.mark.parametrize("name", BOUNDS)
def test_the_90_percent_intervals_hold_most_true_values(errors, name):
    error, sd = errors["joint", name]
    assert 0.85 < np.mean(np.abs(error) < 1.645 * sd) < 0.95
