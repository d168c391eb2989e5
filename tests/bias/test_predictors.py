import jax
import numpy as np
import pytest
from scipy.stats import norm

from jaxsplines.bias import PREDICTORS, bias_estimate, bias_predictors


def test_the_bias_has_the_moments_of_sampled_speeds_and_coefficients():
    rng, draws = np.random.default_rng(0), 400_000
    w, sd = np.array([11.0, 1.5, -3.0, np.nan]), np.array([2.0, 1.5, 4.0, 1.0])
    values = np.array([0.3, 0.02, -0.004, 0.2, -0.1, 0.003, 2e-5])
    covariance = np.diag((0.3 * values) ** 2)

    @jax.jit
    def estimate(w):
        given = {"airspeed": 200.0, "airspeed_sd": 30.0, "height": 900.0}
        predictors = bias_predictors(w, sd, **given, names=PREDICTORS)
        return predictors.mean, bias_estimate(predictors, values, covariance)

    mean, found = jax.tree.map(np.asarray, estimate(w))
    for k in range(3):
        true = rng.normal(w[k], sd[k], draws)
        x = [1, true, true**2, true > 2, true < -2, rng.normal(20, 30, draws), -4100]
        bias = sum(rng.normal(b, 0.3 * abs(b), draws) * x for b, x in zip(values, x, strict=True))
        assert found.bias[k] == pytest.approx(bias.mean(), abs=0.002)
        assert found.sd[k] == pytest.approx(bias.std(), rel=0.05)
    np.testing.assert_allclose(mean[:3, 2], (w**2 + sd**2)[:3])
    np.testing.assert_allclose(mean[:3, 3], norm.sf(2, w, sd)[:3], atol=1e-3)
    assert np.isnan([found.bias[3], found.sd[3]]).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"names": ("w",)}, "begin with constant"),
        ({"names": ("constant", "mach")}, "mach"),
        ({"names": ("constant", "height")}, "`height`"),
        ({"vertical_speed_sd": [1.0, 2.0, 3.0]}, "`vertical_speed_sd` must have shape"),
    ],
)
def test_bad_arguments_are_named(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        bias_predictors([1.0, 2.0], **options)
