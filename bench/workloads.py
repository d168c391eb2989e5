"""A batch of work for every public kernel, written against the released interface alone."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplines import bias, control, flights, splines, thompson, vertical

VARIANCE = 1e-3
Draw = Callable[[np.random.Generator, int], tuple]


class Workload(NamedTuple):
    """A function of one problem; a batch of its arguments; and the size that fills a device."""

    kernel: Callable[..., Any]
    draw: Draw
    batch: int

    def arguments(self, dtype: Any, batch: int | None = None) -> list[np.ndarray]:
        drawn = self.draw(np.random.default_rng(0), batch or self.batch)
        return [np.asarray(array, dtype) for array in drawn]


def slopes(work: Workload) -> Workload:
    """The gradient of the result's sum of squares, in every argument."""

    def total(arguments: tuple) -> jax.Array:
        return jnp.sum(work.kernel(*arguments) ** 2)

    return work._replace(kernel=lambda *arguments: jax.grad(total)(arguments))


def experiments(size: int, steps: int = 10) -> Draw:
    """LOM(size) over times 0 to 2. Each member has its own matrix, noise and control weight."""

    def draw(random: np.random.Generator, batch: int) -> tuple:
        model, times = control.LowOrderModel(size), np.linspace(0, 2, steps + 1)[:, None]
        ratio = np.tanh(times / 2)
        truth = (1 - ratio**2) * (-ratio) ** np.arange(size)
        transition = np.eye(size) + 2 / steps * model.matrix
        return (
            transition + random.normal(0, 0.01, (batch, size, size)),
            truth + random.normal(0, VARIANCE**0.5, (batch, *truth.shape)),
            np.logspace(0, 5, batch),
        )

    return draw


def start(observations: jax.Array) -> np.ndarray:
    return 1.1 * np.eye(observations.shape[1], dtype=observations.dtype)[0]


def _track(matrix: jax.Array, seen: jax.Array, weight: jax.Array, **options: Any) -> jax.Array:
    costs = {"observation_cov": VARIANCE, "control_weight": weight}
    return control.track(matrix, seen, start(seen), **costs, **options).states


def _smooth(matrix: jax.Array, seen: jax.Array, weight: jax.Array) -> tuple:
    noise = {"observation_cov": VARIANCE, "model_error_cov": 1 / weight, "background_cov": 0.01}
    found = control.track(matrix, seen, start(seen), **noise, uncertainty=True)
    return found.states, found.covariances, found.log_likelihood


def _with_gains(matrix: jax.Array, seen: jax.Array, weight: jax.Array) -> jax.Array:
    costs = {"observation_cov": VARIANCE, "control_weight": weight}
    gains = control.tracking_gains(matrix, ~jnp.isnan(seen), **costs)
    return control.track_with_gains(gains, seen, start(seen)).states


def _nonlinear(solver: Callable) -> Callable[..., Any]:
    def kernel(_: jax.Array, seen: jax.Array, weight: jax.Array) -> jax.Array:
        model = control.discretise(control.nonlinear_burgers_tendency, seen.dtype.type(0.2))
        costs = {"observation_cov": VARIANCE, "control_weight": weight}
        return solver(model, seen, start(seen), **costs).states

    return kernel


def _hamiltonian(matrix: jax.Array, seen: jax.Array, weight: jax.Array) -> jax.Array:
    costs = {"observation_cov": VARIANCE, "control_weight": weight}
    return control.hamiltonian(jnp.sin, *seen[:4], **costs)


def _train(matrix: jax.Array, seen: jax.Array, _: jax.Array) -> jax.Array:
    options = {"observation_cov": VARIANCE, "ridge": 100.0}
    return control.train_correction(matrix, seen, start(seen), **options).matrix


def _four_d_var(tendency: Callable, step: float) -> Callable[[jax.Array], jax.Array]:
    def kernel(seen: jax.Array) -> jax.Array:
        model = control.discretise(tendency, seen.dtype.type(step))
        costs = {"observation_cov": 1.0, "background_cov": 1.0}
        return control.four_d_var(model, seen, seen[0], **costs).states

    return kernel


def normal(*shapes: tuple[int, ...]) -> Draw:
    return lambda random, batch: tuple(random.normal(size=(batch, *shape)) for shape in shapes)


def series(nodes: int) -> Draw:
    """Rising abscissae within (0, 1), and values."""

    def draw(random: np.random.Generator, batch: int) -> tuple:
        x = (np.arange(nodes) + random.uniform(0.2, 0.8, (batch, nodes))) / nodes
        return x, np.sin(6 * x) + random.normal(0, 0.1, x.shape)

    return draw


def contours(times: int, points: int) -> Draw:
    return lambda random, batch: (
        random.normal(size=(batch, times, points)),
        np.linspace(0.3, 0.9, batch),
    )


def climbs(reports: int) -> Draw:
    """Times to the minute, heights and latitudes."""

    def draw(random: np.random.Generator, batch: int) -> tuple:
        seconds = 20.0 * np.arange(reports) + random.uniform(0, 60, (batch, 1))
        height = 500 + seconds * random.uniform(400, 500, (batch, 1)) / reports
        return 60 * np.round(seconds / 60), height, np.round(45 + 1.2e-3 * seconds, 2)

    return draw


def _on_profile(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *reports: function(flights.Profile(*reports, 8.0, 270.0, 10.0))


def _key(number: jax.Array) -> jax.Array:
    return jax.random.key((1000 * abs(number)).astype(jnp.int32))


def _geodesy(latitude: jax.Array, longitude: jax.Array) -> tuple:
    place, height = (latitude, longitude), 5000 + 1000 * latitude
    return (
        flights.unit_position(*place),
        flights.east_north(*place),
        flights.wind_vector(*place, 90 * longitude, abs(latitude)),
        flights.displacement(*place, longitude, latitude),
        flights.pressure_altitude(flights.standard_pressure(height)),
        flights.standard_airspeed(height),
    )


def _bias(difference: jax.Array, speed: jax.Array) -> tuple:
    index, predictors = np.arange(len(speed)), bias.bias_predictors(10 * speed)
    comparisons = bias.Comparisons(difference, predictors.mean, index // 64, index // 16)
    prior = bias.BiasPrior.typical(len(speed) // 64)
    prior = jax.tree.map(lambda a: a.astype(speed.dtype) if a.dtype.kind == "f" else a, prior)
    fit = bias.fit_bias(comparisons, prior)
    return fit.coefficients, bias.bias_estimate(predictors, fit.coefficients[0], fit.covariance[0])


def _knots(x: jax.Array) -> jax.Array:
    return splines.clamped_knots(jnp.linspace(0, 1, 9, dtype=x.dtype), 4)


def _vertical_parts(levels: jax.Array, _: jax.Array) -> tuple:
    knots, half = vertical.shifted_knots(levels), jnp.pad(levels, 1, constant_values=(0, 1))
    return (
        vertical.hybrid_levels(0 * half, half).full,
        vertical.basis("omega", knots, levels),
        vertical.projection("xi", knots, levels, smoothing=0.1).matrix,
    )


def _heights(noise: jax.Array) -> jax.Array:
    westerly = 5500 - 23 * jnp.arange(noise.shape[1], dtype=noise.dtype)[None, :, None]
    return thompson.adjust_heights(westerly + noise, 150e3, 10_800.0, 1e-4).heights


def tracking(size: int, steps: int = 10, batch: int = 65_536) -> Workload:
    return Workload(_track, experiments(size, steps), batch)


def correction(size: int, steps: int = 10, batch: int = 65_536) -> Workload:
    draw = normal((steps, size), (steps, size))
    return Workload(lambda *pairs: control.correction_matrix(*pairs).matrix, draw, batch)


def spline_energy(nodes: int, batch: int = 65_536) -> Workload:
    return Workload(
        lambda *xy: splines.fit_spline(*xy, time_scale=0.03).energy(), series(nodes), batch
    )


def adjustment(times: int, points: int, batch: int = 4096, *, closed: bool = False) -> Workload:
    def kernel(analyses: jax.Array, courant: jax.Array) -> jax.Array:
        return thompson.adjust(analyses, courant, closed=closed).analyses

    return Workload(kernel, contours(times, points), batch)


_LOM4 = experiments(4)
_TINY_4D_VAR = Workload(_four_d_var(control.lorenz63_tendency, 0.01), normal((11, 3)), 4096)

# A name lists the public functions that it runs, and after a comma the case.
WORKLOADS = {
    "track, n = 4": tracking(4),
    "track, n = 8": tracking(8),
    "track, n = 16": tracking(16, batch=16_384),
    "track, n = 40": tracking(40, 50, 1024),
    "track, gradient": slopes(tracking(4)),
    "track, uncertainty": Workload(_smooth, _LOM4, 65_536),
    "track, parallel": Workload(partial(_track, parallel=True), experiments(4, 256), 64),
    "tracking_gains track_with_gains": Workload(_with_gains, _LOM4, 65_536),
    "track_nonlinear": Workload(_nonlinear(control.track_nonlinear), _LOM4, 4096),
    "adjoint_run": Workload(_nonlinear(control.adjoint_run), _LOM4, 65_536),
    "hamiltonian": Workload(_hamiltonian, _LOM4, 65_536),
    "correction_matrix": correction(4),
    "correction_matrix, gradient": slopes(correction(4)),
    "correction_gradient": Workload(
        lambda matrix, seen, _: control.correction_gradient(matrix, seen, seen), _LOM4, 65_536
    ),
    "train_correction": Workload(_train, _LOM4, 4096),
    "forecast, LOM(4)": Workload(
        lambda m, seen, _: control.forecast(m, seen[0], 10), _LOM4, 65_536
    ),
    "forecast discretise nonlinear_burgers_tendency": Workload(
        lambda x: control.forecast(
            control.discretise(control.nonlinear_burgers_tendency, x.dtype.type(0.02)), x, 10
        ),
        normal((8,)),
        65_536,
    ),
    "burgers_experiments": Workload(
        lambda seed: (
            control.burgers_experiments(_key(seed), 64, noise_sd=0.03 + 0 * seed).controlled
        ),
        normal(()),
        64,
    ),
    "burgers_solution burgers_coefficients": Workload(
        lambda x, t: (control.burgers_solution(x, t), control.burgers_coefficients(t, 8)),
        normal((32,), ()),
        65_536,
    ),
    "four_d_var lorenz63_tendency": _TINY_4D_VAR,
    "four_d_var, gradient": slopes(_TINY_4D_VAR),
    "four_d_var lorenz96_tendency": Workload(
        _four_d_var(control.lorenz96_tendency, 0.05), normal((5, 40)), 4096
    ),
    "fit_spline, in tension with its energy": spline_energy(32),
    "fit_spline, evaluated": Workload(
        lambda x, y: splines.fit_spline(x, y)(np.linspace(0, 1, 128)), series(32), 65_536
    ),
    "fit_smoothing": Workload(lambda *xy: splines.fit_smoothing(*xy), series(200), 1024),
    "fit_bounded": Workload(
        lambda x, y: splines.fit_bounded(x, y - 0.1, y + 0.1).spline.values, series(32), 8192
    ),
    "fit_slalom": Workload(lambda t, z, _: splines.fit_slalom(t, z).time, climbs(32), 8192),
    "fit_bspline clamped_knots": Workload(
        lambda x, y: splines.fit_bspline(_knots(x), x, y, 4).spline.coefficients, series(64), 8192
    ),
    "bspline_basis bspline_integrals bspline_projection schoenberg_whitney": Workload(
        lambda x, _: (
            splines.bspline_basis(_knots(x), x, 4),
            splines.bspline_integrals(_knots(x), x, 4),
            splines.bspline_projection(_knots(x), x, 4).matrix,
            splines.schoenberg_whitney(_knots(x), x, 4),
        ),
        series(32),
        1024,
    ),
    "smooth_steps": Workload(
        lambda x, y: splines.smooth_steps(x, y[1:], half_width=0.1), series(32), 8192
    ),
    "adjust, open": adjustment(3, 256),
    "adjust, gradient": slopes(adjustment(3, 256)),
    "adjust, closed": adjustment(3, 256, closed=True),
    "adjust_pascal": Workload(
        lambda *given: thompson.adjust_pascal(*given, closed=False).analyses, contours(3, 256), 4096
    ),
    "adjust_heights": Workload(_heights, normal((3, 25, 32)), 16),
    "error_reduction": Workload(
        lambda courant: thompson.error_reduction(courant, noise_sd=0.1).by_time, normal(()), 4096
    ),
    "slalom_estimate": Workload(_on_profile(flights.slalom_estimate), climbs(32), 8192),
    "joint_estimate": Workload(_on_profile(flights.joint_estimate), climbs(272), 1024),
    "airspeed_estimate": Workload(_on_profile(flights.airspeed_estimate), climbs(32), 8192),
    "order_reports": Workload(
        lambda *reports: flights.order_reports(flights.Profile(*reports, 8.0)), climbs(32), 8192
    ),
    "simulate_flight": Workload(
        lambda seed: (
            flights.simulate_flight(_key(seed), time_resolution=60 + 0 * seed).profile.height
        ),
        normal(()),
        1024,
    ),
    "unit_position east_north wind_vector displacement pressure_altitude standard_pressure"
    " standard_airspeed": Workload(_geodesy, normal((32,), (32,)), 65_536),
    "fit_bias bias_predictors bias_estimate": Workload(_bias, normal((4096,), (4096,)), 16),
    "semi_implicit_operators": Workload(
        lambda levels, _: vertical.semi_implicit_operators(levels).G, series(32), 64
    ),
    "integral_operators derivative_operators": Workload(
        lambda levels, _: (
            vertical.integral_operators(levels).derivative,
            vertical.derivative_operators(levels).d_star,
        ),
        series(32),
        64,
    ),
    "optimise_knots": Workload(
        lambda levels, _: vertical.optimise_knots(levels, steps=10).knots, series(16), 16
    ),
    "hybrid_levels shifted_knots basis projection": Workload(_vertical_parts, series(32), 64),
}


def workload(name: str) -> Workload:
    """One of `WORKLOADS`, or `joint lanes COUNT LENGTH` for a chunk of `recover`."""
    if name in WORKLOADS:
        return WORKLOADS[name]
    lanes, length = map(int, name.split()[2:])

    def kernel(time: jax.Array, height: jax.Array, place: jax.Array) -> Any:
        number, others = (time // 3600).astype(jnp.int32), (place + k for k in range(4))
        profile = flights.Profile(
            time, height, *others, half_gate=place, mask=time > 0, number=number
        )
        return flights.joint_estimate(profile)

    return Workload(kernel, climbs(length), lanes)
