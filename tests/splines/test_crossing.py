"""A crossing that has converged must stay put, however the compiler rounds the misfit."""

import jax
import numpy as np
import pytest

from jaxsplines.splines import _crossing, fit_slalom


class Rounded:
    """A misfit whose last digits differ at each use, as when XLA computes it in two fusions."""

    def __init__(self, value, random):
        self.use = lambda: value + random.uniform(-1e-15, 1e-15, value.shape)

    def __lt__(self, other):
        return self.use() < other

    def __truediv__(self, other):
        return self.use() / other


def loop_with_a_fusion_for_each_output(unfinished, step, state):
    while unfinished(state):
        state = tuple(step(state)[place] for place in range(len(state)))
    return state


def test_rounding_that_differs_between_uses_moves_no_root(monkeypatch):
    monkeypatch.setattr(_crossing.lax, "while_loop", loop_with_a_fusion_for_each_output)
    random = np.random.default_rng(0)
    roots, guess = random.uniform(0.05, 0.95, 500), jax.numpy.full(500, 0.5)

    def misfit(x):
        return Rounded(x + x**2 - roots - roots**2, random), 1 + 2 * x

    found = _crossing._find_root(misfit, guess, guess > 0, 1e-9)
    np.testing.assert_allclose(found, roots, atol=1e-9)


@pytest.mark.optimised
def test_every_report_of_a_large_batch_lies_on_its_curve():
    random = np.random.default_rng(0)
    time = 60.0 * np.cumsum(random.choice([0, 1, 1, 2], (2000, 16)), axis=1)
    height = np.cumsum(random.uniform(100, 600, time.shape), axis=1).round()

    def reached(time, height):
        fit = fit_slalom(time, height)
        return fit.spline(fit.time)

    np.testing.assert_allclose(jax.jit(jax.vmap(reached))(time, height), height, atol=1e-6)
