"""Every public solver's second derivative under `map_batch`, which is a `scan` of a `vmap`.

Each case is a result as a function of one number t that reaches it nonlinearly.
"""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplines
from jaxsplines import bias, control, flights, map_batch, splines, thompson, vertical
from tests.public import FUNCTIONS

X = np.array([0.1, 0.3, 0.55, 0.8])
Y = np.array([0.2, 1.0, 3.0, 3.5])
Z = np.array([1.0, 0.5, np.nan, 0.2])
FIELDS = np.random.default_rng(0).normal(size=(2, 5, 5))
KNOTS = np.array([0, 0, 0.4, 1, 1])
COSTS = {"observation_cov": 0.5, "control_weight": 2.0}


def moved(t):
    return X + t * X * (1 - X) / 5


def model(t):
    return lambda x: x + t * jnp.sin(x)


def climb(t):
    height = 1000 + 500 * Y + 100 * t * X
    return flights.Profile(60 * np.arange(4.0), height, 50 + (Y + t * X**2) / 10, 8.0, 270.0, 10.0)


def with_gains(t):
    gains = control.tracking_gains(1 + t, ~np.isnan(Z), **COSTS)
    return control.track_with_gains(gains, Z, 1.0).states


def biases(t):
    difference, index = FIELDS[0].ravel()[:12] + t * FIELDS[1].ravel()[:12], np.arange(12)
    comparisons = bias.Comparisons(difference, np.ones((12, 1)), index // 6, index // 3)
    prior = bias.BiasPrior.typical(2, ("constant",))
    return bias.fit_bias(comparisons, prior, tolerance=1e-13).coefficients


SOLVERS = {
    "bias.fit_bias": biases,
    "splines.fit_spline": lambda t: splines.fit_spline(moved(t), Y).slopes,
    "splines.fit_smoothing": lambda t: (
        splines.fit_smoothing(
            np.arange(8.0), jnp.sin(np.arange(8.0) * t * 2) + FIELDS.ravel()[:8] / 9
        ).spline.values
    ),
    "splines.fit_bounded": lambda t: splines.fit_bounded(moved(t), Y, Y + 0.1).spline.slopes,
    "splines.fit_slalom": lambda t: (
        splines.fit_slalom([0, 0, 0, 2], Y + t * X, half_gate=0.6, time_scale=2.0).time
    ),
    "splines.fit_bspline": lambda t: splines.fit_bspline(KNOTS, moved(t), Y, 2).spline.coefficients,
    "splines.bspline_projection": lambda t: splines.bspline_projection(KNOTS, moved(t), 2).matrix,
    "vertical.projection": lambda t: vertical.projection("xi", [0.4], moved(t), 2).matrix,
    "vertical.semi_implicit_operators": lambda t: vertical.semi_implicit_operators(moved(t), 2).G,
    "vertical.integral_operators": lambda t: vertical.integral_operators(moved(t), 2).derivative,
    "vertical.derivative_operators": lambda t: vertical.derivative_operators(moved(t), 3).d_star,
    "thompson.adjust": lambda t: thompson.adjust(FIELDS[:, 0], t, closed=False).analyses,
    "thompson.adjust_pascal": lambda t: thompson.adjust_pascal(FIELDS[:, 0], t, closed=False).kappa,
    "thompson.adjust_heights": lambda t: (
        thompson.adjust_heights(FIELDS, 1e5, 1e4, 1e-4, anchor_length=4e5 * t, reach=1).heights
    ),
    "control.discretise": lambda t: control.discretise(jnp.sin, t, method="midpoint")(np.ones(1)),
    "control.track": lambda t: control.track(1 + t, Z, 1.0, **COSTS).states,
    "control.tracking_gains, control.track_with_gains": with_gains,
    "control.track_nonlinear": lambda t: (
        control.track_nonlinear(model(t), Z, 1.0, **COSTS, tolerance=1e-13).states
    ),
    "control.four_d_var": lambda t: (
        control.four_d_var(
            model(t), Z, 1.0, observation_cov=0.5, background_cov=1.0, tolerance=1e-13
        ).states
    ),
    "control.correction_matrix": lambda t: (
        control.correction_matrix(moved(t)[:, None], Y[:, None]).matrix
    ),
    "control.train_correction": lambda t: (
        control.train_correction(
            0.6 + t, Z, 1.0, observation_cov=1.0, ridge=1.0, tolerance=1e-13
        ).matrix
    ),
    "flights.airspeed_estimate": lambda t: (
        flights.airspeed_estimate(climb(t), method="position-spline").uncapped_airspeed
    ),
    "flights.joint_estimate": lambda t: flights.joint_estimate(climb(t)).vertical_speed,
}

# Formulas and plain sweeps, which have no rule to lose; compositions of the solvers above; and
# what is not differentiated, or only with its search held fixed.
NOT_SOLVERS = {
    "bias": "bias_cost bias_estimate bias_predictors",
    "checks": "check_adjoint check_gradient check_library",
    "control": "adjoint_run burgers_coefficients burgers_experiments burgers_solution forecast"
    " correction_gradient hamiltonian lorenz63_tendency lorenz96_tendency"
    " nonlinear_burgers_tendency",
    "flights": "displacement east_north fit_joint_parameters order_reports pressure_altitude"
    " simulate_flight slalom_estimate standard_airspeed standard_pressure unit_position"
    " wind_vector",
    "splines": "bspline_basis bspline_integrals clamped_knots fit_bounded_reference"
    " schoenberg_whitney smooth_steps",
    "thompson": "error_reduction",
    "vertical": "basis hybrid_levels operator_report optimise_knots shifted_knots",
}


def test_no_public_function_is_left_out():
    solvers = {name for names in SOLVERS for name in names.split(", ")}
    others = {f"{area}.{name}" for area, names in NOT_SOLVERS.items() for name in names.split()}
    assert solvers | others == set(FUNCTIONS)


def test_no_solver_uses_a_rule_that_scan_would_drop():
    """The exceptions wrap code that is itself differentiated rightly."""
    root, rule = Path(jaxsplines.__file__).parent, re.compile(r"custom_(jvp|vjp|root)[(,\n]")
    users = {path.name for path in root.rglob("*.py") if rule.search(path.read_text())}
    assert users <= {"_isolation.py", "_library.py", "_native.py"}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_derivatives_equal_differences_of_values(name):
    def score(t):
        result = map_batch(SOLVERS[name], jnp.stack([t, t]), chunk_size=1)[1].ravel()
        return jnp.sum(result * np.cos(np.arange(result.size)))

    orders = jax.jit(lambda t: jax.jvp(jax.value_and_grad(score), (t,), (jnp.ones_like(t),)))
    step = 1e-4
    before, (_, slope), after = (orders(np.float64(0.3 + s))[0] for s in (-step, 0, step))
    curvature = orders(np.float64(0.3))[1][1]
    assert abs(curvature) > 1e-4 * abs(slope) > 0
    np.testing.assert_allclose(slope, (after[0] - before[0]) / (2 * step), rtol=1e-5)
    np.testing.assert_allclose(curvature, (after[1] - before[1]) / (2 * step), rtol=1e-5)
