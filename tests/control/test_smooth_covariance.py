import jax
import numpy as np
import pytest

from jaxsplines import Status
from jaxsplines.control import Covariance, four_d_var


def matrix(covariance, size):
    root = np.asarray(jax.vmap(covariance.factor)(np.eye(size)))
    return root.T @ root


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("scale", [0.2, 3.0, 25.0])
def test_the_variance_is_one_up_to_the_edges_and_correlations_are_gaussian(scale, periodic):
    found = matrix(Covariance.smooth(200, scale, periodic=periodic), 200)
    np.testing.assert_allclose(np.diag(found), 1, atol=1e-9)
    distance = np.abs(np.arange(200) - 100)
    np.testing.assert_allclose(found[100], np.exp(-((distance / scale) ** 2) / 2), atol=0.03)
    assert (found[0, -1] > 0.9) == (periodic and scale > 1)


def test_each_axis_has_its_own_scale():
    sd = np.random.default_rng(0).uniform(1, 2, (3, 4, 5))
    found = matrix(Covariance.smooth((3, 4, 5), [0.7, 1.5, 1.0], sd=sd, periodic=[0, 0, 1]), 60)
    axes = [(3, 0.7, False), (4, 1.5, False), (5, 1.0, True)]
    one, two, three = (matrix(Covariance.smooth(n, s, periodic=p), n) for n, s, p in axes)
    np.testing.assert_allclose(
        found, np.kron(np.kron(one, two), three) * np.outer(sd, sd), atol=1e-12
    )


@pytest.mark.slow
def test_an_analysis_is_the_closed_form_and_a_bad_scale_is_a_status():
    observed = np.full((2, 6, 5), np.nan)
    observed[0, [0, 3], [0, 2]] = 1.0, -2.0

    @jax.jit
    def analyse(scale):
        covariance = Covariance.smooth((6, 5), scale)
        return four_d_var(
            lambda x: x, observed, np.zeros((6, 5)), background_cov=covariance, observation_cov=0.5
        )

    prior, seen = matrix(Covariance.smooth((6, 5), 1.5), 30), [0, 17]
    expected = prior[:, seen] @ np.linalg.solve(prior[seen][:, seen] + 0.5 * np.eye(2), [1, -2])
    np.testing.assert_allclose(analyse(1.5).states[0].ravel(), expected, atol=1e-6)
    assert analyse(-1.0).status == Status.INVALID_INPUT
