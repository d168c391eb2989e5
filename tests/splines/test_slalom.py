import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsplines import Status
from jaxsplines.splines import fit_slalom
from tests.splines.oracles import all_routes, energy_matrix, solve_qp

SIZE = 24
CLIMB = np.arange(4) * 60.0, np.arange(4) * 600.0
flights = given(seed=st.integers(0, 10**6), kind=st.sampled_from(["waver", "ties", "level-off"]))


def pad(values):
    return np.pad(np.asarray(values, float), (0, SIZE - len(values)), constant_values=np.nan)


def fit(time, height, half_gate=30.0, **options):
    """One padded shape for every test, so that the kernel compiles once."""
    mask = np.arange(SIZE) < len(time)
    gates = pad(np.broadcast_to(half_gate, len(time)))
    result = fit_slalom(pad(time), pad(height), half_gate=gates, mask=mask, **options)
    return jax.tree.map(lambda a: np.asarray(a)[mask] if a.shape == (SIZE,) else a, result)


def random_flight(seed, kind, gates=8):
    rng = np.random.default_rng(seed)
    minutes = np.cumsum(rng.choice([1, 1, 1, 2, 5], gates))
    time = 60.0 * np.repeat(minutes, rng.choice([1, 1, 2], gates))
    if kind == "waver":
        return time, 9000 + rng.normal(0, 30, len(time))
    if kind == "ties":
        return time, 9000 + 30.0 * rng.integers(0, 3, len(time))
    return time, np.round(np.clip(8 * (time - time[0]), 0, 1500) + rng.normal(0, 15, len(time)), -1)


def assert_meets_every_gate(result, time, height, half_gate=30.0):
    assert np.all(np.abs(result.time - time) <= half_gate)
    np.testing.assert_allclose(result.spline(pad(result.time))[: len(time)], height, atol=1e-6)


def test_a_steady_climb_has_the_reference_speeds_and_energy():
    result = fit(*CLIMB)
    np.testing.assert_allclose(result.vertical_speed, [5.711956, 8.12817, 8.12817, 5.711956], 1e-7)
    np.testing.assert_allclose(result.energy, 1426891.26632, rtol=1e-11)
    np.testing.assert_allclose(result.spline.energy() * 120**3, result.energy, rtol=1e-12)
    assert (result.status, result.routes, result.solves) == (Status.OK, 4, 1)


@settings(max_examples=90)
@flights
def test_the_route_equals_full_enumeration(seed, kind):
    time, height = random_flight(seed, kind)
    softness = 0.05 if seed % 3 == 0 else 0.0
    nodes, routes = all_routes(time, height)
    hessian = energy_matrix(nodes / 120, 1.0)
    least = min(solve_qp(hessian, *bounds, softness)[1] for bounds in routes)
    result = fit(time, height, softness=softness)
    assert (result.status, result.routes) == (Status.OK, len(routes))
    np.testing.assert_allclose(result.energy, least, rtol=1e-6, atol=1e-5)


@settings(max_examples=90)
@flights
def test_every_report_crosses_inside_its_gate(seed, kind):
    time, height = random_flight(seed, kind, gates=12)
    result = fit(time, height)
    assert_meets_every_gate(result, time, height)
    slopes = result.spline(pad(result.time), 1)[: len(time)]
    np.testing.assert_allclose(result.vertical_speed, slopes, atol=1e-9)


@pytest.mark.parametrize(
    ("heights", "codes"),
    [
        ([0, 10, 20, 30], [0, 2]),
        ([20, 30, 0, 10], [0, 3]),
        ([0, 20, 10, 30], [0, 5]),
        ([0, 1, 2, 3, 4, 5], [0, 8, 2]),
        ([5, 4, 3, 2, 1, 0], [0, 4, 3]),
    ],
)
def test_route_codes_are_those_of_figures_5_to_8(heights, codes):
    result = fit(np.arange(len(heights)) // 2 * 60, heights)
    assert result.route_code[::2].tolist() == codes


def test_level_flight_keeps_its_stated_times():
    time = np.array([0, 0, 60, 120, 540.0])
    result = fit(time, np.full(5, 10_668.0))
    assert result.status == Status.OK
    np.testing.assert_array_equal(result.time, time)
    np.testing.assert_allclose(result.vertical_speed, 0, atol=1e-12)


def test_a_fast_climb_is_not_clipped():
    speeds = fit([0, 60, 120], [0, 3000, 6000], 1.0).vertical_speed
    assert 49 < speeds[1] < 55


def test_overlapping_gates_are_narrowed():
    time, half_gate = np.array([0, 1, 2, 10, 40, 100.0]), np.array([3, 3, 3, 3, 30, 30.0])
    result = fit(time, 7 * time, half_gate)
    np.testing.assert_allclose(result.gate_start[:4], [-3, 0.5, 1.5, 7])
    assert np.all(result.gate_start[1:] >= result.gate_end[:-1])
    assert_meets_every_gate(result, time, 7 * time, half_gate)


def test_soft_gates_ignore_jitter():
    time, height = 60.0 * np.arange(12), 9000 + 10.0 * (-1) ** np.arange(12)
    hard, soft = fit(time, height), fit(time, height, softness=10.0)
    assert np.abs(soft.vertical_speed).max() < np.abs(hard.vertical_speed).max() / 10
    assert np.all(np.abs(soft.time - time) <= 30)


@pytest.mark.parametrize(
    ("time", "height", "options", "status"),
    [
        ([], [], {}, Status.TOO_FEW_POINTS),
        ([0], [5], {}, Status.TOO_FEW_POINTS),
        ([0, 0], [0, 90], {}, Status.TOO_FEW_POINTS),
        ([0, 60], [0, 600], {}, Status.OK),
        ([0, 0, 60], [0, 100, 600], {}, Status.OK),
        ([0, 0, 0, 60], [0, 900, 0, 900], {}, Status.OK),
        ([0, 60, 120], [0, np.inf, 1200], {}, Status.INVALID_INPUT),
        ([0, 120, 60], [0, 600, 1200], {}, Status.NOT_INCREASING),
        ([0, 60], [0, 600], {"half_gate": 0.0}, Status.INVALID_INPUT),
        ([0, 60], [0, 600], {"time_scale": -1.0}, Status.INVALID_INPUT),
    ],
)
def test_an_unknown_speed_is_nan_with_a_reason(time, height, options, status):
    result = fit(time, height, **options)
    assert result.status == status
    assert np.all(np.isnan(result.vertical_speed) == (status != Status.OK))


def test_float32_agrees_and_refuses_times_that_it_cannot_hold():
    time, height = random_flight(5, "level-off")
    mask = np.arange(SIZE) < len(time)
    single, collapsed = (
        fit_slalom(np.float32(pad(time + origin)), np.float32(pad(height)), mask=mask)
        for origin in (0, 1.7e9)
    )
    assert single.vertical_speed.dtype == np.float32
    np.testing.assert_allclose(
        single.vertical_speed[mask], fit(time, height).vertical_speed, atol=1e-3
    )
    assert collapsed.status == Status.IMPRECISE_TIMES


def test_a_long_wavering_cruise_costs_few_solves_and_says_it_is_unproven():
    time = 60.0 * np.arange(2000)
    height = 10_000 + np.round(np.random.default_rng(0).normal(0, 10, 2000))
    result = fit_slalom(time, height)
    assert result.status == Status.ROUTE_NOT_PROVEN
    assert result.solves <= 64
    assert np.all(np.abs(result.time - time) <= 30)
    np.testing.assert_allclose(result.spline(result.time), height, atol=1e-6)


def test_batch_gradients_equal_differences_of_single_fits():
    time = np.array([0, 0, 60, 180, 240.0])
    heights = np.array(
        [[0, 150, 700, 1500, 2300], [3000, 2900, 2500, 1400, 1100], [0, 1, np.nan, 3, 4]]
    )
    weights = np.arange(1.0, 6)

    def score(result):
        return jnp.nansum(weights * (result.vertical_speed + result.time / 50))

    def loss(heights, half_gate, scale):
        def member(height):
            return score(fit_slalom(time, height, half_gate=half_gate, time_scale=scale))

        return jnp.sum(jax.vmap(member)(heights))

    def looped(heights, half_gate, scale):
        return sum(score(fit(time, h, half_gate, time_scale=float(scale))) for h in heights)

    arguments = heights, np.float64(25), np.float64(120)
    gradient = jax.jit(jax.grad(loss, (0, 1, 2)))(*arguments)
    assert not gradient[0][2].any()
    for which, argument in enumerate(arguments):
        step = 1e-4 * np.random.default_rng(which).normal(size=argument.shape)
        ahead, behind = (
            looped(*arguments[:which], argument + s, *arguments[which + 1 :]) for s in (step, -step)
        )
        np.testing.assert_allclose(np.sum(gradient[which] * step), (ahead - behind) / 2, rtol=1e-5)


def test_the_vectorised_search_of_accelerators_gives_the_same_fit(monkeypatch):
    cases = [
        random_flight(seed, kind) for seed in (1, 2) for kind in ("waver", "ties", "level-off")
    ]
    expected = [fit(*case) for case in cases]
    time, height = (np.stack([pad(case[part]) for case in cases]) for part in (0, 1))
    monkeypatch.setattr(
        "jaxsplines.splines._slalom.run_search",
        lambda search, problem: search(problem, False),
    )
    # A limit of its own makes the kernel trace again, with the patch.
    found = jax.vmap(lambda t, h: fit_slalom(t, h, mask=~jnp.isnan(t), max_routes=999))(
        time, height
    )
    for member, single in enumerate(expected):
        speeds = found.vertical_speed[member, : len(single.time)]
        np.testing.assert_allclose(speeds, single.vertical_speed, atol=1e-9)
        assert (found.routes[member], found.status[member]) == (single.routes, Status.OK)
