"""Every derivative in jaxsplines that is written by hand, as a case for the checker.

A formula is compared with autodiff. A custom differentiation rule *is* what autodiff returns, so
it is compared with differences of the function instead.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import bias, control, splines, thompson
from .._errors import InputError
from .._numerics._arrays import require_type
from .._numerics._linalg import inverse_or_zero
from ._checker import check_gradient
from ._report import Report


@dataclass(frozen=True)
class Formula:
    """A function that returns a number and its hand-derived gradient, and a point to check at."""

    value_and_gradient: Callable[[Any], tuple[Array, Any]]
    point: Any

    def check(self, name: str) -> Report:
        everything = jax.jit(jax.value_and_grad(self.value_and_gradient, has_aux=True))

        # Handing the checker autodiff's gradient ready made saves two compilations in three.
        @jax.custom_vjp
        def value(x: Any) -> Array:
            return everything(x)[0][0]

        value.defvjp(
            lambda x: (value(x), everything(x)[1]),
            lambda gradient, weight: (jax.tree.map(lambda leaf: weight * leaf, gradient),),
        )
        return check_gradient(value, lambda x: everything(x)[0][1], self.point, name=name)


@dataclass(frozen=True)
class Rule:
    """A function that JAX differentiates by a hand-derived rule, and a point to check at."""

    function: Callable[[Any], Array]
    point: Any

    def check(self, name: str) -> Report:
        def weighted(x: Any) -> Array:
            values = self.function(x).ravel()
            return jnp.sum(values * _noise(values.size))

        both = jax.jit(jax.value_and_grad(weighted))
        return check_gradient(
            lambda x: both(x)[0], lambda x: both(x)[1], self.point, autodiff=False, name=name
        )


def _noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).normal(size=shape)


def _model(state: Array, rate: Any = 0.3) -> Array:
    return state + rate * jnp.sin(state[::-1])


def _observe(state: Array) -> Array:
    return state + jnp.sin(state[0] * state[1]) / 4


_OBSERVATIONS = np.array([[0.1, 0.2], [np.nan, 0.9], [np.nan, np.nan], [1.2, -0.4], [0.3, 0.8]])
_X0 = np.array([0.2, -0.3])
_NODES = np.array([0.0, 1.0, 1.7, 3.0, 4.5])
_VALUES = np.array([0.3, 1.0, -0.5, 0.4, 2.0])
_POINTS = np.array([-0.6, 0.4, 1.3, 2.2, 4.1, 5.0])
_KNOTS = np.array([-1, -1, -1, -1, 1, 2, 2, 6, 6, 6, 6], float)


def _costates(unknowns: tuple[Array, Array]) -> tuple[Array, Any]:
    run = control.adjoint_run(
        _model,
        _OBSERVATIONS,
        *unknowns,
        observation_cov=np.array([[0.5, 0.1], [0.1, 0.3]]),
        control_weight=2.0,
        control_matrix=np.array([[1.0], [-0.5]]),
        observation_operator=_observe,
        forcing=np.array([0.1, 0.0]),
    )
    return run.cost, (run.x0_gradient, run.control_gradient)


def _swept_costates(unknowns: tuple[Array, Array]) -> tuple[Array, Any]:
    x0, forcing = unknowns
    path = control.track(
        _noise(2, 2), _OBSERVATIONS, x0, observation_cov=0.5, control_weight=2.0, forcing=forcing
    )
    return path.cost, (path.costates[0], path.costates[1:])


def _linear_tracking(unknowns: tuple[Array, ...]) -> Array:
    transition, matrix, variance, weight = unknowns
    return control.track(
        transition,
        _OBSERVATIONS,
        _X0,
        observation_cov=variance,
        control_weight=weight,
        control_matrix=matrix,
    ).states


def _smoothing(unknowns: tuple[Array, ...]) -> Array:
    transition, variance, error_variance, prior_variance = unknowns
    found = control.track(
        transition,
        _OBSERVATIONS,
        _X0,
        observation_cov=variance,
        model_error_cov=error_variance,
        background_cov=prior_variance,
        uncertainty=True,
    )
    parts = jax.tree.leaves((found.log_likelihood, found.covariances, found.states))
    return jnp.concatenate([part.ravel() for part in parts])


def _appendix_c(matrix: Array) -> tuple[Array, Array]:
    states, increments = np.split(_noise(10, 3), 2)
    cost = jnp.sum((states @ matrix.T - increments) ** 2) + 0.1 * jnp.sum(matrix**2)
    return cost, control.correction_gradient(matrix, states, increments, ridge=0.1)


def _nonlinear_tracking(parameters: Array) -> Array:
    rate, weight, upper, start = parameters
    return control.track_nonlinear(
        lambda state: _model(state, rate),
        _OBSERVATIONS,
        start * _X0,
        observation_cov=0.5,
        control_weight=weight,
        observation_operator=_observe,
        upper=upper,
    ).controls


def _four_d_var(parameters: Array) -> Array:
    rate, variance, error_variance, prior = parameters
    return control.four_d_var(
        lambda state: _model(state, rate),
        _OBSERVATIONS,
        _X0,
        observation_cov=variance,
        background=prior * _X0,
        background_cov=1.0,
        model_error_cov=error_variance,
        tolerance=0.0,
    ).states


def _spline_jumps(values: Array) -> tuple[Array, Array]:
    spline = splines.fit_spline(_NODES, values, time_scale=0.8)
    return spline.energy(), spline.jumps()


def _chain(derivatives: list[Array]) -> tuple[Array, Array]:
    """From a function's successive derivatives at some points, each checked by the next."""
    return jnp.stack(derivatives[:-1]).sum(), jnp.stack(derivatives[1:]).sum(axis=0)


def _spline_derivatives(x: Array) -> tuple[Array, Array]:
    nodes, values, tension, count, status = map(jnp.asarray, (_NODES, _VALUES, 1.2, 5, 0))
    spline = splines.Spline(nodes, values, jnp.asarray(_noise(5)), tension, count, status)
    return _chain([spline.integral(0, x), *(spline(x, order) for order in range(4))])


def _bspline_derivatives(x: Array) -> tuple[Array, Array]:
    spline = splines.BSpline(_KNOTS, _noise(7), 4)
    return _chain([spline.antiderivative()(x), *(spline(x, order) for order in range(4))])


def _basis_derivatives(x: Array) -> tuple[Array, Array]:
    bases = (splines.bspline_basis(_KNOTS, x, 4, derivative=order) for order in range(4))
    return _chain([basis @ _noise(7) for basis in bases])


def _bspline_fit(x: Array) -> Array:
    return splines.fit_bspline(np.array([-1.0, -1, 2, 6, 6]), x, _noise(6), 2).spline.coefficients


def _bspline_projection(x: Array) -> Array:
    return splines.bspline_projection(np.array([-1.0, -1, 2, 6, 6]), x, 2).matrix


def _bounded_fit(unknowns: tuple[Array, Array, Array]) -> Array:
    nodes, middle, time_scale = unknowns
    fit = splines.fit_bounded(nodes, middle - 0.5, middle + 0.5, time_scale=time_scale)
    return jnp.stack([fit.spline.values, fit.spline.slopes, fit.forces])


def _slalom(unknowns: tuple[Array, Array]) -> Array:
    height, time_scale = unknowns
    fit = splines.fit_slalom(2 * np.arange(4.0), height, half_gate=0.6, time_scale=time_scale)
    return jnp.stack([fit.time, fit.vertical_speed])


def _thompson(unknowns: tuple[Array, Array]) -> Array:
    return thompson.adjust(*unknowns, closed=False).analyses


def _pascal(unknowns: tuple[Array, Array]) -> Array:
    return thompson.adjust_pascal(*unknowns, closed=False).analyses


def _bias_comparisons(difference: Any) -> bias.Comparisons:
    predictors = np.stack([np.ones(12), 8 * _noise(12)], axis=1)
    return bias.Comparisons(difference, predictors, np.arange(12) // 6, np.arange(12) // 3)


def _bias_cost(coefficients: Array) -> tuple[Array, Any]:
    errors = bias.ErrorModel(
        report_sd=jnp.asarray(0.5), correlation=jnp.asarray(0.6), profile_sd=jnp.asarray(0.3)
    )
    return bias.bias_cost(coefficients, _bias_comparisons(_noise(12, 1)[:, 0]), errors)


def _bias_fit(difference: Array) -> Array:
    prior = bias.BiasPrior.typical(2, ("constant", "w"))
    return bias.fit_bias(_bias_comparisons(difference), prior, tolerance=1e-13).coefficients


CASES: dict[str, Formula | Rule] = {
    "control.adjoint_run: initial state and controls": Formula(_costates, (_X0, _noise(4, 1))),
    "control.track: costates": Formula(_swept_costates, (_X0, _noise(4, 2))),
    "control.track: implicit derivative": Rule(
        _linear_tracking, (_noise(2, 2), _noise(2, 1), 0.5, 2.0)
    ),
    "control.track: likelihood and covariances": Rule(_smoothing, (_noise(2, 2), 0.5, 0.3, 1.5)),
    "control.correction_gradient": Formula(_appendix_c, _noise(3, 3)),
    "control.track_nonlinear: implicit derivative": Rule(_nonlinear_tracking, [0.3, 0.7, 0.3, 1.0]),
    "control.four_d_var: implicit derivative": Rule(_four_d_var, [0.3, 0.5, 0.2, 1.0]),
    "splines.Spline.jumps: gradient of the energy": Formula(_spline_jumps, _VALUES),
    "splines.Spline: derivatives and integral": Formula(_spline_derivatives, _POINTS),
    "splines.BSpline: derivatives and integral": Formula(_bspline_derivatives, _POINTS),
    "splines.bspline_basis: derivatives": Formula(_basis_derivatives, _POINTS),
    "splines.fit_bspline: banded least squares": Rule(_bspline_fit, _POINTS),
    "splines.bspline_projection: pseudo-inverse": Rule(_bspline_projection, _POINTS),
    "splines.fit_bounded: implicit derivative": Rule(_bounded_fit, (_NODES, _VALUES, 0.8)),
    "splines.fit_slalom: crossing times": Rule(_slalom, (np.array([0.2, 1.0, 3.0, 3.5]), 2.0)),
    "vertical: inverse of a collocation matrix": Rule(inverse_or_zero, _noise(3, 3)),
    "thompson.adjust: banded solve": Rule(_thompson, (_noise(2, 6), 0.7)),
    "thompson.adjust_pascal: banded solve": Rule(_pascal, (_noise(2, 6), 0.7)),
    "bias.bias_cost: normal equations": Formula(_bias_cost, _noise(2, 2)),
    "bias.fit_bias: implicit derivative": Rule(_bias_fit, _noise(12, 1)[:, 0]),
}


def check_library(only: str = "") -> Iterator[Report]:
    """Check the library's own hand-derived gradients in float64, as `jaxsplines verify` does.

    `only` chooses the checks whose names hold that text. Each `Report` is yielded when it is ready.
    """
    require_type("only", only, str, "text")
    chosen = [name for name in CASES if only.lower() in name.lower()]
    if not chosen:
        areas = sorted({name.replace(":", ".").split(".")[0] for name in CASES})
        raise InputError(f"no check has {only!r} in its name; try one of {', '.join(areas)}")
    return map(_check_case, chosen)


def _check_case(name: str) -> Report:
    with jax.enable_x64(True):
        return CASES[name].check(name)
