import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from jaxsplines import Status
from jaxsplines._errors import InputError
from jaxsplines.vertical import (
    UnstableOperatorsWarning,
    hybrid_levels,
    integral_operators,
    operator_report,
    optimise_knots,
    semi_implicit_operators,
)
from jaxsplines.vertical._semi_implicit import _spectrum_status
from tests.vertical import reference
from tests.vertical.reference import errors_on_cosine, spectrum, stretched, uniform

COUNT = 12


def quietly(levels, **options):
    with pytest.warns(UnstableOperatorsWarning, match="not real and positive"):
        return semi_implicit_operators(levels, **options)


def test_exact_fractions_on_four_levels():
    result = semi_implicit_operators(uniform(4), 3, repair=False)
    G = [[1, 2 / 3, 7 / 20, 9 / 28], [0, 1 / 3, 7 / 20, 9 / 28], [0, 0, 3 / 20, 9 / 28]]
    S = np.array([[34, -14, 4, 0], [18, 6, 0, 0], [10, 10, 4, 0], [7, 7, 7, 3]]) / 24
    assert_allclose(result.G, [*G, [0, 0, -1 / 20, 5 / 28]], atol=1e-14)
    assert_allclose(result.S, S, atol=1e-14)
    assert_allclose(result.N, np.tile([25, 25, 19, 27], (4, 1)) / 96, atol=1e-14)


@pytest.mark.filterwarnings("ignore::jaxsplines.vertical.UnstableOperatorsWarning")
def test_the_papers_form_with_any_knots_and_extrapolation():
    t, alpha = stretched(COUNT), np.random.default_rng(0).dirichlet(np.ones(COUNT))
    knots = np.convolve(t, np.ones(3) / 3, "valid")[:-1]  # de Boor's averages
    result = semi_implicit_operators(t, knots=knots, extrapolation_weights=alpha, repair=False)
    G, S, N = reference.printed_operators(t, knots, 4, alpha)
    assert_allclose(np.stack([result.G, result.S, result.N]), [G, S, N], atol=1e-11)


def test_ecmwf_levels(shared_data):
    _, a, b = np.loadtxt(shared_data / "ecmwf_l137.csv", delimiter=",", skiprows=3).T
    result = semi_implicit_operators(hybrid_levels(a, b).full)
    G, S, N, eigenvalues = *map(np.asarray, (result.G, result.S, result.N)), spectrum(result)
    assert result.status == Status.OK
    assert np.abs(G @ S - G - S + N).max() < 1e-11
    assert (eigenvalues.imag == 0).all() and (eigenvalues.real > 0).all()
    assert_allclose(eigenvalues[:3], [1.3988962369, 0.9108233254, 0.5874577754])
    assert errors_on_cosine(result).max() < 1e-7


@pytest.mark.parametrize("order", [2, 4, 6])
def test_convergence_at_the_order_of_the_splines(order):
    coarse, fine = (semi_implicit_operators(uniform(count), order) for count in (40, 137))
    rates = np.log(errors_on_cosine(coarse) / errors_on_cosine(fine)) / np.log(137 / 40)
    assert_allclose(rates, order, atol=0.25)


def test_polynomials_below_the_order_are_exact_and_c1_holds():
    t, powers = uniform(COUNT)[:, None], np.arange(1, 4)[None]
    result = semi_implicit_operators(t[:, 0])
    G, S, N = map(np.asarray, (result.G, result.S, result.N))
    assert_allclose(G.sum(axis=1), -np.log(t[:, 0]), atol=1e-14)
    assert_allclose(G @ t**powers, (1 - t**powers) / powers, atol=1e-14)
    assert_allclose(S @ t**powers, t**powers / (powers + 1), atol=1e-14)
    assert_allclose(G @ S - G - S + N, 0, atol=1e-14)


@pytest.mark.parametrize(
    ("levels", "options", "message"),
    [
        ([0.1, 0.5, 0.3, 0.7, 0.9], {}, r"unsorted: levels\[1\] is 0.5"),
        ([0.1, 0.3, 0.3, 0.7, 0.9], {}, r"repeated: levels\[1\] is 0.3"),
        ([0.1, 0.5, 0.9], {}, "too few levels: order 4 needs at least 4"),
        ([], {}, "too few levels"),
        ([0.1, 0.3, 0.5, 1.0], {}, "strictly between 0 and 1"),
        ([0.1, np.nan, 0.5, 0.7], {}, r"levels\[1\] is nan"),
        (uniform(COUNT), {"knots": np.linspace(0.01, 0.1, 9)}, "Schoenberg-Whitney"),
        (uniform(COUNT), {"knots": np.linspace(0.8, 0.2, 9)}, "knots are unsorted"),
    ],
)
def test_bad_input_gets_a_clear_error(levels, options, message):
    with pytest.raises(InputError, match=message):
        semi_implicit_operators(levels, **options)


def test_a_traced_batch_has_a_status_each_and_a_clean_gradient():
    good = uniform(COUNT)
    batch = np.stack([good, stretched(COUNT), good[::-1], np.r_[np.nan, good[1:]]])

    def total(shift):
        results = jax.vmap(semi_implicit_operators)(batch + shift)
        return jnp.nansum(
            results.G + results.S + results.N, where=np.arange(4)[:, None, None] != 1
        ), results

    def eager(shift):
        result = semi_implicit_operators(good + shift)
        return np.sum([result.G, result.S, result.N])

    gradient, results = jax.jit(jax.grad(total, has_aux=True))(0.0)
    statuses = [Status.OK, Status.UNSTABLE, Status.NOT_INCREASING, Status.INVALID_INPUT]
    assert results.status.tolist() == statuses
    assert np.isnan(results.G[2:]).all()
    assert_allclose(gradient, (eager(1e-6) - eager(-1e-6)) / 2e-6, rtol=1e-6)


def test_without_x64_known_levels_are_built_in_float64_and_rounded():
    t = uniform(137)
    expected = np.asarray(semi_implicit_operators(t).G, np.float32)
    with jax.enable_x64(False):
        result = semi_implicit_operators(t)
        inside_jit = jax.jit(lambda: semi_implicit_operators(t).G)()
    assert (result.status, result.G.dtype) == (Status.OK, np.float32)
    assert_allclose(np.stack([result.G, inside_jit]), [expected] * 2, rtol=2e-7, atol=1e-15)


@pytest.mark.parametrize(
    ("smallest", "status"), [(1e-8, Status.OK), (-1e-8, Status.UNCHECKED), (-0.1, Status.UNSTABLE)]
)
def test_float32_admits_when_a_bad_eigenvalue_may_be_rounding(smallest, status):
    N = np.diag(np.float32([1, smallest]))
    assert _spectrum_status(0 * N, 0 * N, N, 0.0) == status


def test_the_report_matches_dense_algebra_and_says_when_a_set_is_unstable():
    t = stretched(COUNT)
    operators = quietly(t)
    report, eigenvalues = operator_report(operators, integral_operators(t)), spectrum(operators)
    sigma = -t[:, None] * reference.splines(operators.knots, 4)(t, 1)[:, 1:]
    assert operators.status == report.status == Status.UNSTABLE
    assert int(report.complex_count) == np.count_nonzero(eigenvalues.imag) > 0
    assert_allclose(report.eigenvalues.real, eigenvalues.real, rtol=1e-8)
    assert_allclose(report.conditions["sigma"], np.linalg.cond(sigma))
    assert max(value for name, value in report.residuals.items() if name != "c2") < 1e-11
    assert "UNSTABLE" in str(report)


def test_the_c2_residual_is_that_of_a_spline_through_the_levels():
    t, ratio = uniform(COUNT), 1 / (1 - 0.2857)
    operators = semi_implicit_operators(t)
    G, S, f = np.asarray(operators.G), np.asarray(operators.S), np.sin(3 * t)
    spline = CubicSpline(t, (S @ G - ratio * (G + S)) @ f)
    residual = np.abs(t**2 * spline(t, 2) + 2 * t * spline(t, 1) - (ratio - 1) * f).max()
    report = operator_report(operators)
    assert_allclose(report.residuals["c2"], residual)
    assert residual < 0.05
    assert "Stable" in str(report)


def test_optimised_knots_cure_coarse_stretched_levels():
    t = stretched(COUNT)
    found = optimise_knots(t)
    before, after = quietly(t), semi_implicit_operators(t, knots=found.knots)
    assert after.status == Status.OK
    assert found.history[-1] < found.history[0]
    assert operator_report(after).conditions["xi"] < operator_report(before).conditions["xi"] / 3
    assert errors_on_cosine(after).max() < 5 * errors_on_cosine(before).max()
