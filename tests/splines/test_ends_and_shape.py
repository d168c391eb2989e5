import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

from jaxsplines import Status
from jaxsplines.splines import fit_spline
from tests.lowering import assert_lowers

RNG = np.random.default_rng(0)
NODES, VALUES = np.cumsum(RNG.uniform(0.2, 2, 20)), RNG.normal(size=(20, 2, 3))
INSIDE = np.linspace(NODES[0], NODES[-1], 41)
ENDS = {
    "natural": "natural",
    "not-a-knot": "not-a-knot",
    "periodic": "periodic",
    "given": (0.5, -2.0),
}


@pytest.mark.parametrize("kind", ENDS)
def test_cubics_with_array_values_and_padding_equal_scipys(kind):
    ends = tuple((1, np.full((2, 3), slope)) for slope in ENDS[kind]) if kind == "given" else kind
    for kept in np.arange(20), [1, 2, 7, 18], [3, 4, 9], [5, 11]:
        mask, values = np.isin(np.arange(20), kept), VALUES.copy()
        values[kept[-1]] = values[kept[0]] if kind == "periodic" else values[kept[-1]]
        padded = np.where(mask[:, None, None], values, np.nan)
        found = fit_spline(NODES, padded, mask=mask, ends=ENDS[kind])
        expected, reach = (
            CubicSpline(NODES[kept], values[kept], bc_type=ends),
            3.3 * (kind != "natural"),
        )
        x = np.linspace(NODES[kept[0]] - reach, NODES[kept[-1]] + reach, 41)
        for order in 0, 2:
            np.testing.assert_allclose(found(x, order), expected(x, order), atol=1e-10)
        np.testing.assert_allclose(
            found.integral(x[1], x[-1]), expected.integrate(x[1], x[-1]), atol=1e-10
        )


def exact(nodes, values, scales, kind):
    """In 60 digits, from conditions on a + b x + c exp(x / T) + d exp(-x / T) in each interval."""
    mp.mp.dps, count = 60, len(scales)

    def row(i, x, order):
        x, rate, entries = mp.mpf(x) - nodes[i], 1 / mp.mpf(scales[i]), mp.zeros(1, 4 * count)
        line = [(1, x), (0, 1), (0, 0), (0, 0)][order]
        for k, term in enumerate([*line, *(r**order * mp.exp(r * x) for r in (rate, -rate))]):
            entries[4 * i + k] = term
        return entries

    def jump(i, order):
        return row(i - 1, nodes[i], order) - row(i, nodes[i], order), 0

    first, last = (
        [row(i, x, n) for n in range(3)] for i, x in ((0, nodes[0]), (count - 1, nodes[-1]))
    )
    rows = [(row(i, nodes[i + e], 0), values[i + e]) for i in range(count) for e in (0, 1)]
    rows += [jump(i, order) for i in range(1, count) for order in (1, 2)]
    rows += {
        None: [(first[2] - first[1] / scales[0], 0), (last[2] + last[1] / scales[-1], 0)],
        "natural": [(first[2], 0), (last[2], 0)],
        "given": [(first[1], 0.5), (last[1], -2)],
        "periodic": [(first[n] - last[n], 0) for n in (1, 2)],
        "not-a-knot": [jump(1, 3), jump(count - 1, 3)],
    }[kind]
    weights = mp.lu_solve(mp.matrix([list(r) for r, _ in rows]), [value for _, value in rows])
    return [float((row(i, nodes[i] + 0.125, 0) * weights)[0]) for i in range(count)]


@pytest.mark.parametrize("kind", [None, *ENDS])
def test_a_tension_for_each_interval_in_extended_precision(kind):
    nodes, values, scales = (
        NODES[:6],
        np.append(VALUES[:5, 0, 0], VALUES[0, 0, 0]),
        [0.7, 30, 0.05, 1e4, 2],
    )
    found = fit_spline(nodes, values, time_scale=scales, ends=ENDS.get(kind))
    expected = exact(nodes.tolist(), values.tolist(), scales, kind)
    np.testing.assert_allclose(found(nodes[:-1] + 0.125), expected, atol=1e-12)


def test_natural_ends_keep_a_line_straight_and_limits_are_right():
    line, far = (
        fit_spline(NODES, 2 * NODES, time_scale=0.3, ends="natural"),
        np.array([-np.inf, np.inf]),
    )
    np.testing.assert_allclose(line(np.array([-50, 3.3, 90])), [-100, 6.6, 180])
    np.testing.assert_array_equal(line(far), far)
    np.testing.assert_allclose(line(far, 1), 2)
    level = fit_spline(NODES, 2 * NODES, time_scale=0.3)
    np.testing.assert_allclose(level(far), level(np.array([-1e3, 1e3])))
    np.testing.assert_array_equal(level(far, 1), 0)
    assert level.integral(0.0, np.inf) == np.inf
    parabola = fit_spline(NODES, -(NODES**2), ends="not-a-knot")
    np.testing.assert_array_equal(parabola(far), -np.inf)
    np.testing.assert_array_equal(parabola(far, 1), -far)


def test_a_batch_is_used_as_one_spline():
    batch = jax.vmap(lambda y: fit_spline(NODES, y, time_scale=2.0), 1)(VALUES)
    single = fit_spline(NODES, VALUES[:, 1, 2], time_scale=2.0)
    assert batch(INSIDE).shape == (2, 41, 3)
    np.testing.assert_allclose(batch(INSIDE)[1, :, 2], single(INSIDE))
    np.testing.assert_allclose(batch.energy()[1, 2], single.energy())


def test_what_cannot_be_fitted_says_so():
    assert fit_spline(NODES, VALUES, ends="periodic").status == Status.INVALID_INPUT
    assert fit_spline(NODES, NODES, ends=(-1, 1), shape="monotone").status == Status.INFEASIBLE
    for options, cause in [
        ({"ends": "clamped"}, "ends"),
        ({"ends": (1, 2, 3)}, "pair of slopes"),
        ({"shape": "convex", "ends": "periodic"}, "needs natural ends"),
        ({"time_scale": NODES}, "time_scale"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fit_spline(NODES, NODES, **options)


def rough(seed, dtype):
    """Widths, and steps that span six orders of magnitude, of which some are zero."""
    rng = np.random.default_rng(seed)
    steps = 10 ** rng.uniform(-3, 3, 11) * (rng.random(11) < 0.8 + 0.2 * (seed % 2))
    nodes = np.cumsum(np.append(0, 10 ** rng.uniform(-1, 1, 11))).astype(dtype)
    between = nodes[:-1, None] + np.diff(nodes)[:, None] * np.linspace(0, 1, 200, dtype=dtype)
    return nodes, steps * (rng.choice([-1, 1], 11) if seed % 3 == 0 else 1), between


@given(seed=st.integers(0, 10**6), dtype=st.sampled_from([np.float32, np.float64]))
def test_a_monotone_fit_rises_and_falls_only_as_the_data_do(seed, dtype):
    nodes, steps, between = rough(seed, dtype)
    values = np.cumsum(np.append(0, steps)).astype(dtype)
    spline = fit_spline(nodes, values, shape="monotone")
    assert spline.status == Status.OK
    rounding, sense = 200 * np.finfo(dtype).eps * np.abs(values).max(), np.sign(np.diff(values))
    rises = np.diff(np.asarray(spline(between)))
    assert np.where(sense[:, None] == 0, -np.abs(rises), rises * sense[:, None]).min() >= -rounding
    np.testing.assert_allclose(spline(nodes), values, atol=rounding)


@given(seed=st.integers(0, 10**6), sign=st.sampled_from([1, -1]))
def test_a_convex_fit_bends_only_as_the_data_do(seed, sign):
    nodes, steps, between = rough(seed, np.float64)
    values = sign * np.cumsum(np.append(0, (np.cumsum(np.abs(steps)) - 50) * np.diff(nodes)))
    spline = fit_spline(nodes, values, shape="convex")
    assert spline.status == Status.OK
    assert np.diff(sign * np.asarray(spline(between)), 2).min() > -1e-11 * np.abs(values).max()


@pytest.mark.parametrize("shape", ["monotone", "convex"])
def test_just_enough_tension_is_added_and_the_curvature_is_continuous(shape):
    nodes, values = np.arange(12.0), np.array([0, 1, 2.1, 3.3, 4.6, 6, 7.5, 9.1, 10.8, 40, 70, 101])
    spline, x, order = (
        fit_spline(nodes, values, shape=shape),
        np.linspace(0, 11, 3001),
        1 + (shape == "convex"),
    )
    assert spline(x, order).min() > -1e-9 and 0 < (spline.tension > 0).sum() < 11
    looser = fit_spline(nodes, values, time_scale=1.4 / spline.tension, ends="natural")
    assert looser(x, order).min() < -1e-4
    np.testing.assert_allclose(spline(nodes[1:-1] - 1e-12, 2), spline(nodes[1:-1], 2), atol=1e-5)
    assert not fit_spline(nodes, np.exp(nodes / 5), shape=shape).tension.any()


@pytest.mark.slow
def test_it_lowers_for_accelerators():
    def kernel(nodes, values):
        shaped, joined = (
            fit_spline(nodes, values, **o) for o in ({"shape": "convex"}, {"ends": "not-a-knot"})
        )
        return shaped(nodes), jnp.nan_to_num(joined.solve(0.0))

    assert_lowers(kernel, NODES, VALUES[:, 0])


def test_each_channel_keeps_its_own_shape():
    values = np.abs(VALUES[:, 0]).cumsum(axis=0) ** 3
    together, alone = (fit_spline(NODES, y, shape="monotone") for y in (values, values[:, 2]))
    assert together.tension.shape == (19, 3)
    np.testing.assert_allclose(together(INSIDE)[:, 2], alone(INSIDE))


def test_many_points_are_evaluated_as_a_few_are():
    x = np.linspace(NODES[0], NODES[-1], 3 * 50_001).reshape(3, -1)
    expected = CubicSpline(NODES, VALUES[:, 0], bc_type="natural")(x)
    np.testing.assert_allclose(fit_spline(NODES, VALUES[:, 0])(x), expected, atol=1e-12)
