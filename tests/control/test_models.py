import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxsplines.control import discretise, forecast, lorenz96_tendency


def test_lorenz96_follows_its_formula():
    x = np.random.default_rng(0).normal(size=5)
    wanted = [(x[(i + 1) % 5] - x[i - 2]) * x[i - 1] - x[i] + 3 for i in range(5)]
    assert_allclose(jax.jit(lorenz96_tendency)(x, forcing=3), wanted)


def test_a_timed_model_of_a_tree_sees_the_time_advance_within_a_step():
    model = discretise(lambda x, t: {"area": 3 * t**2, "field": -x["field"]}, 0.1, timed=True)
    times = 0.1 * np.arange(11)
    states = forecast(model, {"area": 0, "field": np.ones((2, 3))}, 10, model_args=times[:-1])
    assert_allclose(states["area"], times**3, atol=1e-14)
    assert_allclose(states["field"][-1], np.full((2, 3), np.exp(-1)), rtol=1e-5)


def test_the_midpoint_rule_solves_each_variable_whatever_the_units_of_the_others():
    @jax.jit
    def step(units, start):
        model = discretise(lambda x: jnp.array([0.0, 1.0]) * x**2 / units, 0.4, method="midpoint")
        return model(start * units) / units

    for units in [1.0, 1], [1e8, 1e-8], [1e-8, 1e8]:
        assert_allclose(step(np.array(units), 1.0), [1, 4 - 2 * np.sqrt(0.2) / 0.4], rtol=1e-13)
        assert np.isnan(step(np.array(units), 2.0)).all()
