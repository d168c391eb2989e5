"""The expected figures come from a separate dense reconstruction, not from the published tables."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsplines import Status
from jaxsplines.control import LowOrderModel, burgers_experiments, correction_matrix, track

DRAWS = 2000
BY_LEVEL = "observations", "controlled", "increments", "correction", "corrected", "status"


def run(**options):
    return burgers_experiments(jax.random.key(0), DRAWS, **options)


def rms(errors):
    return np.sqrt(np.mean(errors**2, axis=(-2, -1)))


@pytest.fixture(scope="module")
def noisy():
    return run()


def test_noise_free_reference_values():
    exact = run(noise_sd=0.0)
    assert_allclose(rms(exact.errors("uncontrolled")), 0.0903130740, atol=1e-10)
    assert_allclose(
        rms(exact.errors("controlled"))[0],
        [[0.0738913543, 0.0180592548, 0.0108608718], [0.0892341144, 0.0841539211, 0.0837342603]],
        atol=1e-10,
    )
    first_control = [-0.0715209739, 0.0069002326, 0.0102923572, -0.0004298475]
    assert_allclose(np.asarray(exact.increments)[0, 0, 1, 0], first_control, atol=1e-10)
    last_row = [0.0036693043, 0.2012587316, 0.8537332632, 0.6584098459]
    assert_allclose(np.asarray(exact.correction)[0, 0, 1, 3], last_row, atol=1e-9)
    assert_allclose(rms(exact.errors("corrected"))[0, 0, 1], 0.0230169228, atol=1e-10)


def test_mean_errors_over_the_noise(noisy):
    assert (np.asarray(noisy.status) == Status.OK).all()
    for against, wanted in {
        "observations": [[0.0798, 0.0282, 0.0172], [0.0943, 0.0888, 0.0884]],
        "truth": [[0.0740, 0.0248, 0.0333], [0.0893, 0.0851, 0.0853]],
    }.items():
        assert_allclose(rms(noisy.errors("controlled", against=against)).mean(0), wanted, atol=5e-4)


def test_how_often_the_claims_hold(noisy):
    corrected = [[1, 0.968, 0.999], [1, 0.968, 0.991]]
    wanted = {
        "control lowers the error": 1,
        "control lowers it at every time and wave": [[0, 0.001, 0.10], [0, 0, 0]],
        "the error falls with c": [1, 0.98],
        "it falls with c in every wave": [0.83, 0.001],
        "four controls beat one": 1,
        "four beat one in every wave": 1,
        "the corrected model is nearer the observations": corrected,
        "the corrected model is nearer the truth": corrected,
    }
    found = noisy.claims()
    assert found.keys() == wanted.keys()
    for claim, share in wanted.items():
        assert_allclose(found[claim], share, atol=0.025, err_msg=claim)


def test_a_ridge_stops_the_corrected_model_from_blowing_up(noisy):
    assert rms(noisy.errors("corrected"))[:, 0, 1].max() > 1
    assert rms(run(ridge=0.01).errors("corrected"))[:, 0, 1].max() < 0.07


def test_bad_options_are_named(noisy):
    with pytest.raises(ValueError, match="`draws`"):
        burgers_experiments(jax.random.key(0), 0)
    with pytest.raises(ValueError, match="`run`"):
        noisy.errors("status")
    with pytest.raises(ValueError, match="`against`"):
        noisy.errors("controlled", against="model")


def test_other_models_and_levels_of_noise_equal_their_parts():
    sds = np.array([0.01, 0.1])
    options = {"modes": 3, "dt": 0.1, "steps": 6, "method": "midpoint", "control_weights": [50.0]}
    runs = burgers_experiments(jax.random.key(0), 5, noise_sd=sds, ridge="auto", **options)
    half, truth = 0.05 * LowOrderModel(3).matrix, np.asarray(runs.truth)
    transition = np.linalg.solve(np.eye(3) - half, np.eye(3) + half)
    assert_allclose(truth[:, 0], np.cosh(0.05 * np.arange(7)) ** -2)
    assert_allclose(*((np.asarray(runs.observations) - truth) / sds[:, None, None, None]))
    for level, sd in enumerate(sds):
        noise = {"observation_cov": sd**2, "control_weight": 50, "terminal": False}
        path = track(transition, runs.observations[level, 4], [1.1, 0, 0], **noise)
        fit = correction_matrix(path.states, path.increments, ridge="auto", transition=transition)
        assert_allclose(runs.controlled[level, 4, 0, 0], path.states, atol=1e-12)
        assert_allclose(runs.correction[level, 4, 0, 0], fit.matrix, atol=1e-8)
    for claim, shares in runs.claims().items():
        one = replace(runs, **{name: getattr(runs, name)[1] for name in BY_LEVEL})
        assert_allclose(shares[1], one.claims()[claim])
