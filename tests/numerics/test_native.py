import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsplines._numerics._native import needs_request, run_loop


def products(values, flags, unused):
    def step(product, entry):
        product = jnp.where(entry[1], product * entry[0], product)
        return product, product

    return jax.lax.scan(step, jnp.ones(()), (values, flags))[1]


def last(values):
    return run_loop(products, values, np.array([True, False, True]), 2 * values)[-1]


@pytest.mark.parametrize("count", [0, 1, 5])
def test_a_batch_of_any_size_runs(count):
    batch = np.arange(3.0 * count).reshape(count, 3)
    np.testing.assert_array_equal(jax.jit(jax.vmap(last))(batch), batch[:, 0] * batch[:, 2])


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_only_a_cpus_code_asks_for_a_native_call(platform):
    text = jax.jit(last).trace(np.ones(3)).lower(lowering_platforms=(platform,)).as_text()
    assert ("xla_cpu_small_call" in text) == (platform == "cpu" and needs_request())


def test_second_derivatives_pass_through_a_scan():
    hessian = jax.jit(jax.hessian(lambda values: jax.lax.map(last, values[None])[0]))
    assert hessian(np.array([2.0, 3, 5])).tolist() == [[0, 0, 1], [0, 0, 0], [1, 0, 0]]
