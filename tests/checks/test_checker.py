import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsplines.checks import check_adjoint, check_gradient

POINT = np.array([0.3, -1.2, 2.0, 0.0])


def advect(x, xp=np):
    return x - 0.1 * x * (xp.roll(x, -1) - xp.roll(x, 1))


def tangent(x, v):
    return v - 0.1 * (v * (np.roll(x, -1) - np.roll(x, 1)) + x * (np.roll(v, -1) - np.roll(v, 1)))


def adjoint(x, w):
    x, w = np.asarray(x), np.asarray(w)
    return w - 0.1 * (w * (np.roll(x, -1) - np.roll(x, 1)) + np.roll(x * w, 1) - np.roll(x * w, -1))


advect_in_jax = jax.jit(lambda x: advect(x, jnp))


def failed(report):
    return [finding.test for finding in report.findings if not finding.passed]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("autodiff", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_a_right_adjoint_passes_and_an_untransposed_one_fails_every_test(dtype, autodiff, seed):
    function = advect_in_jax if autodiff else advect
    options = {"autodiff": autodiff, "key": jax.random.key(seed)}
    report = check_adjoint(function, adjoint, POINT.astype(dtype), **options)
    assert report, report
    assert report.dtype == np.dtype(dtype).name
    assert report.findings[-1].value == pytest.approx(2, abs=0.1)

    report = check_adjoint(function, tangent, POINT.astype(dtype), **options)
    assert not report
    assert failed(report) == ["autodiff", "dot product", "Taylor"][not autodiff :]
    assert report.findings[-1].value == pytest.approx(1, abs=0.1)


def test_the_report_points_to_a_small_fault_in_a_tree():
    def gradient(x, fault=1 + 1e-7):
        return {
            "a": np.cos(x["a"]) * x["b"] * np.array([[1.0, 1], [fault, 1]]),
            "b": np.sin(x["a"]).sum(),
        }

    point = {"a": [[1, 2], [3, 4]], "b": 2}
    function = jax.jit(lambda x: jnp.sin(x["a"]).sum() * x["b"])
    assert check_gradient(function, lambda x: gradient(x, 1), point)
    report = check_gradient(function, gradient, point, name="my cost")
    assert str(report).startswith("my cost (float64): FAILED\n  autodiff     FAILED")
    assert "worst at x['a'][1, 0]" in str(report)
    assert check_gradient(function, gradient, point, tolerance=1e-6)


@pytest.mark.parametrize(
    ("dtype", "autodiff", "share"),
    [
        (np.float64, True, 1e-12),
        (np.float64, True, 1e-30),
        (np.float32, True, 1e-5),
        (np.float64, False, 1e-8),
    ],
)
@pytest.mark.parametrize("fault", [-1, 0, 1.5])
def test_a_fault_in_an_entry_of_little_effect_is_found(dtype, autodiff, share, fault):
    weights = np.array([1, share, 3], dtype)

    def check(factor):
        factors = np.array([1, factor, 1], dtype)
        functions = lambda x: (weights * x**2).sum(), lambda x: 2 * weights * x * factors
        return check_gradient(*functions, np.ones(3, dtype), autodiff=autodiff)

    assert check(1)
    assert not check(fault)
    assert not autodiff or "worst at x[1]" in str(check(fault))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("seed", range(3))
def test_entries_that_are_small_by_cancellation_are_no_fault(dtype, seed):
    """Saturated tanh, a shift that has no effect, and sums of many signs."""
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(30, 2000)).astype(dtype)
    point = np.linspace(-19, 19, 400), random.normal(size=2000), np.array(0.3)

    def function(x):
        logits = matrix @ x[1] / 50 + x[2]
        return jnp.tanh(x[0]).sum() + jnp.log(jnp.exp(logits).sum()) - logits.mean()

    def gradient(x):
        shares = np.exp(matrix @ np.asarray(x[1]) / 50)
        return np.cosh(x[0]) ** -2, (shares / shares.sum() - 1 / 30) @ matrix / 50, 0.0

    point = tuple(part.astype(dtype) for part in point)
    report = check_gradient(jax.jit(function), gradient, point, key=jax.random.key(seed))
    assert report, report


def test_a_wrong_tangent_fails_only_the_dot_product():
    assert check_adjoint(advect_in_jax, adjoint, POINT, tangent=tangent)
    assert failed(check_adjoint(advect_in_jax, adjoint, POINT, tangent=adjoint)) == ["dot product"]


def test_a_tangent_and_adjoint_that_share_a_fault_fail_only_the_taylor_test():
    options = {"tangent": lambda x, v: 1.001 * tangent(x, v), "autodiff": False}
    report = check_adjoint(advect, lambda x, w: 1.001 * adjoint(x, w), POINT, **options)
    assert failed(report) == ["Taylor"]


@pytest.mark.parametrize(
    ("function", "gradient", "point"),
    [
        pytest.param(lambda x: 3 * x.sum(), lambda x: 3 + 0 * x, POINT, id="linear"),
        pytest.param(lambda x: 0 * x.sum(), lambda x: 0 * x, POINT, id="constant"),
        pytest.param(np.cos, lambda x: -np.sin(x), np.pi, id="at a minimum"),
        pytest.param(lambda x: np.log(x).sum(), lambda x: 1 / x, [1e5, 1e-3], id="mixed scales"),
        pytest.param(np.arcsin, lambda x: (1 - x**2) ** -0.5, 0.999, id="near the domain's edge"),
        pytest.param(lambda x: abs(x - 1), lambda x: np.sign(x - 1), 1.001, id="near a kink"),
        pytest.param(lambda x: np.square(x, out=x).sum(), lambda x: 2 * x, POINT, id="in place"),
    ],
)
def test_awkward_functions(function, gradient, point):
    report = check_gradient(function, gradient, point, autodiff=False)
    assert report, report
    assert not check_gradient(function, lambda x: gradient(x) + 1, point, autodiff=False)


def test_a_gradient_that_is_not_finite_fails_every_test():
    assert len(failed(check_gradient(jnp.sum, lambda x: x * np.nan, POINT))) == 3


@pytest.mark.parametrize(
    ("function", "gradient", "point", "message"),
    [
        (np.sum, np.sum, POINT, r"`gradient` must return shape \(4,\) for x, not \(\)"),
        (lambda x: x["a"], lambda x: 1.0, {"a": 1.0}, "`gradient` must return the structure"),
        (np.sin, np.cos, POINT, "must return one number"),
        (np.sum, np.ones_like, [1, np.nan], r"x\[1\] is not finite"),
        (lambda x: np.inf, np.ones_like, POINT, r"function\(x\) is not finite"),
        (np.sum, np.ones_like, 1j, "must be real"),
        (np.sum, np.ones_like, [], "holds no numbers"),
    ],
)
def test_bad_input_is_named(function, gradient, point, message):
    with pytest.raises(ValueError, match=message):
        check_gradient(function, gradient, point, autodiff=False)
