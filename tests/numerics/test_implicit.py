"""The shared derivative rule, on a cube root found by a loop that JAX cannot differentiate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsplines import map_batch
from jaxsplines._numerics._implicit import frozen, implicit, jvp_of
from tests.lowering import assert_lowers


def bisect(a):
    def halve(ends):
        middle = sum(ends) / 2
        below = middle**3 < a
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    tolerance = 8 * float(jnp.finfo(a.dtype).eps)
    return lax.while_loop(lambda ends: ends[1] - ends[0] > tolerance, halve, (0 * a, 0 * a + 2))[0]


def by_rule(a):
    def rule(root, problem, change):
        return jvp_of(lambda problem: problem["a"], problem, change) / (3 * root**2)

    return implicit(bisect(frozen(a)), {"a": a, "text": "static", "count": jnp.int32(3)}, rule)


def nested(f):
    """The inner loop hoists the call, which the outer one then meets again."""

    def inner(a):
        return lax.scan(lambda total, _: (total + f(a) / 2, None), 0 * a, length=2)[0]

    return lambda a: lax.map(inner, a[None])[0]


WAYS = {
    "plain": lambda f: f,
    "vmap": lambda f: lambda a: jax.vmap(jax.vmap(jax.jit(f)), 1)(jnp.full((2, 3), a)).mean(),
    "map_batch": lambda f: lambda a: map_batch(f, jnp.stack([a, a]), chunk_size=1).mean(),
    "nested scans": nested,
}


@pytest.mark.parametrize("way", WAYS)
def test_derivatives_to_the_third_are_the_closed_forms(way):
    f, a = WAYS[way](by_rule), 1.7
    orders = jax.grad(f), jax.hessian(f), jax.grad(jax.grad(f)), jax.grad(jax.hessian(f))
    found = jax.jit(lambda a: [order(a) for order in orders])(jnp.float64(a))
    second = -2 / 9 * a ** (-5 / 3)
    expected = [a ** (-2 / 3) / 3, second, second, 10 / 27 * a ** (-8 / 3)]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_rule_survives_a_derivative_that_passes_it_by():
    def f(a, b):
        return lax.map(lambda a: by_rule(a) * b**2, a[None])[0]

    mixed = jax.grad(jax.grad(f, 1), 0)(jnp.float64(1.7), 3.0)
    np.testing.assert_allclose(mixed, 2 * 1.7 ** (-2 / 3), rtol=1e-12)


def test_it_lowers_for_accelerators():
    assert_lowers(jax.vmap(by_rule), jnp.ones(3))
