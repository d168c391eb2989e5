"""4D-Var is right in any units, or says that it is not."""

from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsplines import Status
from jaxsplines.control import Covariance, adjoint_run, four_d_var
from tests.control.references import dense_analysis

N, SIZE, SEEN = 3, 8, 4


def same(x):
    return x


@partial(jax.jit, static_argnames="incremental")
def analyse(transition, matrix, observations, background, r, b, q, incremental):
    return four_d_var(
        lambda x: transition @ x,
        observations,
        background,
        observation_operator=lambda x: matrix @ x,
        observation_cov=r,
        background_cov=b,
        model_error_cov=Covariance(diagonal=q),
        incremental=incremental,
    )


def linear_case(seed, dtype, form):
    """The arguments of `analyse` in wild units, and the closed form in tame ones."""
    random = np.random.default_rng(seed)
    units, seen_units = (10 ** random.uniform(-8, 8, size) for size in (SIZE, SEEN))
    transition = np.eye(SIZE) + random.normal(0, 0.15, (SIZE, SIZE))
    matrix, background = random.normal(size=(SEEN, SIZE)), random.normal(30, 1, SIZE)
    r = random.uniform(0.5, 2, SEEN) * 10.0 ** -random.integers(4)
    q = random.choice([0, 0.1], (N, SIZE))
    if form == "diagonal":
        root = np.diag(random.uniform(0.5, 2, SIZE) * [0, 1, 1, 1, 1, 1, 1, 1e7])
        b = np.where(root.diagonal() > 1e6, np.inf, root.diagonal() ** 2) * units**2
    else:
        gaps = np.arange(SIZE)[:, None] - np.arange(SIZE)[None]
        values, vectors = np.linalg.eigh(np.exp(-(gaps**2) / 200))
        smooth, ensemble = vectors @ np.diag(np.sqrt(abs(values))), random.normal(size=(SIZE, 3))
        root = smooth if seed % 2 else ensemble
        b = root @ root.T * np.outer(units, units)
    powers = np.array([np.linalg.matrix_power(transition, k) for k in range(N + 1)])
    observations = powers @ (background + random.normal(size=SIZE)) @ matrix.T
    observations[1] = observations[2, 0] = np.nan
    error_roots = [np.diag(row) for row in np.sqrt(q)]
    each = [matrix] * (N + 1), observations, background, root, [np.diag(r)] * (N + 1)
    wanted, _, _ = dense_analysis([transition] * N, *each, error_roots)
    arguments = (
        transition * np.outer(units, 1 / units),
        matrix * np.outer(seen_units, 1 / units),
        observations * seen_units[None],
        background * units,
        r * seen_units**2,
        b,
        q * units[None] ** 2,
    )
    increment = abs(wanted - powers @ background).max()
    return [np.asarray(a, dtype) for a in arguments], units[None], wanted, increment


@pytest.mark.parametrize(
    ("dtype", "form", "incremental"),
    [
        ("float32", "matrix", False),
        ("float64", "matrix", True),
        ("float32", "diagonal", True),
        ("float64", "diagonal", False),
    ],
)
def test_linear_problems_equal_their_closed_form_in_any_units(dtype, form, incremental):
    for seed in range(30):
        arguments, units, wanted, increment = linear_case(seed, dtype, form)
        found = analyse(*arguments, incremental)
        assert found.status == Status.OK, seed
        assert found.states.dtype == dtype
        error = abs(np.asarray(found.states) / units - wanted).max() / increment
        assert error < (1e-8 if dtype == "float64" else 1e-3), seed


def test_bad_covariances_have_a_status_whatever_their_units():
    arguments, units, *_ = linear_case(0, "float32", "matrix")
    smallest = units.argmin()
    indefinite, unlinked = arguments[5].copy(), arguments[5].copy()
    indefinite[smallest, smallest] /= 2
    unlinked[smallest, smallest] = 0
    for place, value, status in [
        (5, indefinite, Status.INDEFINITE),
        (5, unlinked, Status.INDEFINITE),
        (5, arguments[5] * np.nan, Status.INVALID_INPUT),
        (4, arguments[4] * 0, Status.INDEFINITE),
        (6, -arguments[6], Status.INDEFINITE),
    ]:
        found = analyse(*arguments[:place], value, *arguments[place + 1 :], False)
        assert found.status == status
        assert np.isnan(found.states).all()


@pytest.mark.optimised
@pytest.mark.parametrize(("form", "incremental"), [("matrix", False), ("diagonal", True)])
def test_sharp_observations_of_some_directions_are_right_in_float32_or_not_ok(form, incremental):
    for seed, power in product(range(10), [3, 6, 7, 8, 9, 14]):
        random, variance = np.random.default_rng(seed), 10.0**-power
        matrix, background = (np.float32(random.normal(size=s)) for s in ((SEEN, SIZE), SIZE))
        noise = random.normal(0, variance**0.5, (N + 1, SEEN))
        observations = np.float32(noise + (matrix @ random.normal(size=SIZE))[None])
        seen, gap = np.float64(matrix), np.float64(observations).mean(axis=0)
        spread = seen @ seen.T + variance / (N + 1) * np.eye(SEEN)
        increment = seen.T @ np.linalg.solve(spread, gap - seen @ background)

        b = np.eye(SIZE) if form == "matrix" else np.ones(SIZE)
        covariances = np.full(SEEN, variance), b, np.zeros((N, SIZE))
        arguments = np.eye(SIZE), matrix, observations, background, *covariances
        found = analyse(*map(np.float32, arguments), incremental)
        error = abs(np.float64(found.states[0]) - background - increment).max()
        if found.status == Status.OK:
            assert error < 1e-3 * abs(increment).max(), (seed, power)
        else:
            assert found.status == Status.NOT_CONVERGED
            assert power > 3


@pytest.mark.optimised
def test_many_variables_with_offsets_are_each_right_in_float32():
    random, size = np.random.default_rng(0), 20_000
    truth, unit = np.repeat([1e5, 5e-3], size // 2), np.repeat([100, 1e-3], size // 2)
    b, r = (unit**2 * random.uniform(0.25, 4, size) for _ in range(2))
    background, *observations = (truth + unit * random.normal(size=size) for _ in range(3))
    b, r, background, observations = (np.float32(a) for a in (b, r, background, observations))
    found = four_d_var(same, observations, background, observation_cov=r, background_cov=b)
    innovation = np.float64(observations).mean(0) - background
    assert found.status == Status.OK
    assert_allclose(
        (np.asarray(found.states[0]) - background) / unit,
        b / (b + r / 2) * innovation / unit,
        atol=1e-3,
    )


def test_a_maximum_or_a_saddle_is_left_for_a_minimum():
    @jax.jit
    def analyse(observed, variance):
        def observe(x):
            return jnp.stack([x[0] ** 2, x[1]])

        options = {"observation_cov": 1, "observation_operator": observe}
        return four_d_var(
            same, jnp.stack([observed] * 3), [0, 0], background_cov=variance, **options
        )

    for second in 0.0, 1e-4, 5.0:
        for variance in 10.0, np.inf:
            found = analyse(np.array([4, second]), variance)
            assert found.status == Status.OK
            wanted = np.sqrt(4 - 1 / variance / 6), second * 3 / (3 + 1 / variance)
            assert_allclose(abs(found.states[0]), wanted, atol=1e-8)


def test_what_is_not_observed_spoils_neither_the_analysis_nor_a_batch_gradient():
    # At time 0 the operator has an infinite slope, and nothing ever sees the second variable.
    def total(gain, observations):
        def first(observations):
            found = four_d_var(
                lambda x: x + 1,
                observations,
                [0.0, 7],
                observation_cov=1,
                observation_operator=lambda x: gain * jnp.sqrt(x[0]),
            )
            return found.states[0].sum(), found

        values, found = jax.vmap(first)(observations)
        return values.sum(), found

    observations = np.array([[np.nan, 1], [np.nan, 3]])
    slopes, found = jax.jit(jax.grad(total, (0, 1), has_aux=True))(2.0, observations)
    assert (found.status == Status.OK).all()
    assert_allclose(found.states[:, 0], [[-0.75, 7], [1.25, 7]])
    assert_allclose(slopes[0], -2 * (1 + 9) / 2**3)
    assert_allclose(slopes[1], [[0, 0.5], [0, 1.5]])


def test_derivatives_in_a_singular_covariance_are_right_to_second_order_under_scan():
    random = np.random.default_rng(0)
    spread, observed = random.normal(size=(3, 1)), random.normal(size=3)

    def covariance(t):
        return (1 + t) ** 2 * spread @ spread.T + t * np.eye(3)

    def by_solver(t):
        observations = np.stack([observed * np.nan, observed])
        found = four_d_var(
            same, observations, np.zeros(3), observation_cov=1, background_cov=covariance(t)
        )
        return found.states[0, 0] + found.cost

    def closed_form(t):
        weights = jnp.linalg.solve(covariance(t) + np.eye(3), observed)
        return (covariance(t) @ weights)[0] + observed @ weights / 2

    def two_derivatives(function):
        slope = jax.grad(lambda t: jax.lax.map(function, t[None])[0])
        return jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))(0.0)

    assert_allclose(two_derivatives(by_solver), two_derivatives(closed_form), rtol=1e-8)


def test_trees_functions_and_time_equal_the_flat_closed_form():
    random = np.random.default_rng(1)
    transitions, matrices = random.normal(0, 0.5, (N, 5, 5)), random.normal(size=(N + 1, 3, 5))
    root, error_roots = random.normal(size=(5, 2)), random.normal(size=(N, 5, 1))
    noise_root, observations = random.normal(size=(3, 4)), random.normal(size=(N + 1, 3))
    background, observations[2, 1] = random.normal(size=5), np.nan

    def tree(x):
        return {"field": x[..., :4].reshape(*x.shape[:-1], 2, 2), "level": x[..., 4]}

    def flat(state):
        return jnp.append(state["field"], state["level"])

    def pair(z):
        return z[..., :2], z[..., 2]

    found = four_d_var(
        lambda state, matrix: tree(matrix @ flat(state)),
        pair(np.ma.masked_equal(np.nan_to_num(observations, nan=-999), -999)),
        tree(np.ones(5)),
        observation_operator=lambda state, k: pair(jnp.asarray(matrices)[k] @ flat(state)),
        model_args=transitions,
        observation_args=np.arange(N + 1),
        background=tree(background),
        background_cov=Covariance(factor=lambda v: tree(root @ v), rank=2),
        observation_cov=Covariance(factor=lambda v: pair(noise_root @ v), rank=4),
        model_error_cov=Covariance(factor=error_roots),
    )
    covs = [noise_root @ noise_root.T] * (N + 1)
    wanted, _, cost = dense_analysis(
        transitions, matrices, observations, background, root, covs, error_roots
    )
    assert found.status == Status.OK
    assert_allclose(found.cost, cost)
    for name, states in tree(wanted).items():
        assert_allclose(found.states[name], states, atol=1e-8)


@jax.custom_vjp
def reverse_only(x):
    return jnp.sin(x)


reverse_only.defvjp(lambda x: (reverse_only(x), x), lambda x, v: (jnp.cos(x) * v,))


def forward_only(x):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, jnp.sin(c[1])), (0, x))[1]


@pytest.mark.parametrize("model", [reverse_only, forward_only])
def test_a_model_with_one_rule_works_or_is_told_what_to_change(model):
    truth = np.array([[0.5, -1.0], np.sin([0.5, -1.0])])
    analyse = partial(four_d_var, model, x0=np.zeros(2), observation_cov=1)
    found = analyse(truth)
    assert found.status == Status.OK
    assert_allclose(found.states, truth, atol=1e-8)
    with pytest.raises(TypeError, match=r"differentiating `four_d_var` needs .* of `model`"):
        jax.eval_shape(jax.grad(lambda z: analyse(z).cost), truth)


def test_memory_is_linear_in_the_state():
    size = 10_007

    def largest(jaxpr):
        inner = [
            p for e in jaxpr.eqns for p in jax.tree.leaves(e.params, lambda p: hasattr(p, "eqns"))
        ]
        sizes = [np.prod(v.aval.shape) for e in jaxpr.eqns for v in e.outvars]
        return max([0, *sizes, *(largest(p) for p in inner if hasattr(p, "eqns"))])

    def total(observations, variance):
        smooth = Covariance(factor=lambda v: variance * v + jnp.roll(v, 1) / 2)
        given = {"observations": observations, "x0": observations[0], "observation_cov": smooth}
        found = four_d_var(jnp.sin, **given, background_cov=smooth, model_error_cov=variance)
        return found.states.sum() + adjoint_run(jnp.sin, **given, control_weight=variance).cost

    traced = jax.make_jaxpr(jax.grad(total, (0, 1)))(np.ones((3, size)), 1.0)
    assert 3 * size <= largest(traced) <= 40 * 3 * size


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"background_cov": np.ones(2)}, ValueError, "`background_cov` must have shape"),
        ({"background_cov": jnp.sin}, TypeError, r"Covariance\(factor=function\)"),
        ({"background_cov": Covariance(factor=jnp.sum)}, ValueError, "factor` must return"),
        (
            {"model_error_cov": Covariance(diagonal=np.ones((2, 3)))},
            ValueError,
            "`model_error_cov`",
        ),
        ({"x0": {"a": np.ones(3)}}, ValueError, "must be shaped as `x0`"),
        ({"background_cov": 1j}, TypeError, "`background_cov` must be real"),
        ({"x0": np.ma.masked_equal([1.0, 2, 3], 2)}, ValueError, "`x0` has masked"),
        ({"model": lambda x: {"a": x}}, ValueError, "`model` must return one array"),
        ({"model_args": np.arange(2)}, ValueError, "`model_args` must have a leading axis of 1"),
        ({"observation_args": np.arange(2)}, ValueError, "need an `observation_operator`"),
        ({"model": reverse_only, "incremental": True}, TypeError, "forward-mode derivative"),
        ({"model": lambda x: jax.pure_callback(np.sin, x, x)}, TypeError, "give `model_adjoint`"),
        ({"window": 2}, ValueError, "needs a `background_cov`"),
        ({"window": 2, "shift": 3, "background_cov": 1}, ValueError, "would skip data"),
        ({"shift": 1}, ValueError, "needs a `window`"),
        ({"key": 0}, TypeError, "`key` must be a random key"),
    ],
)
def test_a_wrong_argument_is_named(change, error, message):
    arguments = {"model": same, "observations": np.ones((2, 3)), "x0": np.ones(3)}
    with pytest.raises(error, match=message):
        four_d_var(**arguments | change, observation_cov=1)
