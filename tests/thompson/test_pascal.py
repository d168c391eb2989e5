import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsplines import Status
from jaxsplines.thompson import adjust_pascal
from tests.thompson.reference import dense_adjust

pytestmark = pytest.mark.usefixtures("each_form")


def noise(times):
    return np.random.default_rng(times).normal(size=(times, 24))


@pytest.mark.parametrize(
    ("times", "closed", "ends"),
    [
        (3, True, "natural"),
        (6, True, "natural"),
        (5, False, "natural"),
        (3, False, "fixed"),
    ],
)
def test_the_single_equation_gives_the_projection(times, closed, ends):
    analyses, fixed = noise(times), 2 * (times - 1) * (ends == "fixed")
    for courant in (0.1, 0.8, 2.0):
        result = adjust_pascal(analyses, courant, closed=closed, ends=ends)
        assert result.status == Status.OK
        expected = dense_adjust(analyses, courant, closed, fixed=fixed)
        assert_allclose(result.analyses, expected, atol=1e-10)


def test_many_times_at_a_high_speed_do_not_overflow_in_float32():
    analyses = noise(24)
    result = adjust_pascal(np.float32(analyses), 20.0)
    assert result.status == Status.OK
    assert_allclose(result.analyses, dense_adjust(analyses, 20.0, True), atol=1e-4)


def test_kappa_obeys_equations_9_and_10():
    analyses = noise(3)
    result = adjust_pascal(analyses, 0.8)
    one = np.eye(24)
    D = 0.8 * (np.roll(one, 1, axis=1) - np.roll(one, -1, axis=1)) / 2
    E1, E3 = np.diff(analyses, axis=0) + (analyses[:-1] + analyses[1:]) @ D.T
    kappa, square = np.asarray(result.kappa), one - D @ D
    forcing = (one + 3 * D @ D) @ (E1 - E3) + (3 * D @ D @ D - 7 * D) @ (E1 + E3)
    assert_allclose(3 * square @ square @ kappa, -forcing, atol=1e-12)
    middle = (square @ kappa - E1 + E3 - D @ (E1 + E3)) / 4
    assert_allclose(result.analyses[1] - analyses[1], middle, atol=1e-12)


def test_the_gradient_on_an_open_contour_matches_differences():
    analyses = noise(2)
    gradient = jax.jit(jax.grad(lambda c: adjust_pascal(analyses, c, closed=False).analyses[0, 3]))
    lower, upper = (dense_adjust(analyses, 0.8 + step, False)[0, 3] for step in (-1e-6, 1e-6))
    assert_allclose(gradient(0.8), (upper - lower) / 2e-6, rtol=1e-6)


def test_what_it_cannot_do_gets_a_status():
    analyses = noise(5)
    assert adjust_pascal(analyses, 0.0, closed=False).status == Status.INVALID_INPUT
    assert adjust_pascal(analyses, 3000.0, closed=False).status == Status.NOT_CONVERGED
    analyses[1, 1] = np.nan
    assert adjust_pascal(analyses, 0.5, closed=False).status == Status.INVALID_INPUT
