"""Optimal tracking with a linear model: section 3 of Lakshmivarahan, Lewis and Phan (2013)."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float, PyTree

from ..._numerics._arrays import Given
from ..._numerics._implicit import frozen
from ..._status import Status, first_failure
from .._arguments import all_finite
from .._problem import ControlProblem, Covariance, Inputs, solve_with
from ._following import each_times
from ._quadratic import control_price, minimum_cost, start_spread, state_weight, transitions
from ._refinement import optimal_path
from ._results import Tracking
from ._riccati import ControlLaw, Plant, Quadratic, riccati_sweep
from ._uncertainty import Uncertainty, uncertainty_of


def track(
    transition: Float[ArrayLike, "... n n"] | Given,
    observations: Float[ArrayLike, "times m"] | PyTree,
    x0: Float[ArrayLike, " n"] | PyTree,
    *,
    observation_cov: Float[ArrayLike, "..."] | Covariance | Given,
    control_weight: Float[ArrayLike, "..."] | Given | None = None,
    control_matrix: Float[ArrayLike, "... n p"] | Given | None = None,
    observation_matrix: Float[ArrayLike, "... m n"] | Given | None = None,
    forcing: Float[ArrayLike, "... n"] | PyTree = None,
    terminal: bool = True,
    parallel: bool = False,
    model_error_cov: Float[ArrayLike, "..."] | Covariance | Given | None = None,
    background_cov: Float[ArrayLike, "..."] | Covariance | Given | None = None,
    uncertainty: bool = False,
) -> Tracking:
    """Force a linear model towards observations as gently as possible, by one Riccati sweep.

    With `x[k+1] = M x[k] + eta[k] + B u[k]` and `e[k] = z[k] - H x[k]`, the controls minimise
    `sum e[k]' R^-1 e[k] / 2 + sum u[k]' C u[k] / 2`. This is also the Kalman smoother. Each matrix
    may be a number (that multiple of the identity), a matrix, or a stack with one matrix a time.
    Weights and covariances may also be a vector holding the diagonal, and only their symmetric
    parts count. A covariance may be a `Covariance` too.

    **Arguments:**

    - `transition`: `M`, `(n, n)` or `(N, n, n)`.
    - `observations`: `z[0..N]`, NaN or masked where missing; `(N + 1,)` will do if `m` is 1.
    - `x0`: the initial state, or with `background_cov` its prior mean. It and the observations may
      be fields or pytrees; matrices then act on their flattened leaves.
    - `observation_cov`: `R`, `(m, m)` or `(N + 1, m, m)`, positive definite.
    - `control_weight`: `C`, `(p, p)` or `(N, p, p)`, positive definite.
    - `control_matrix`: `B`, `(n, p)` or `(N, n, p)`; the identity if omitted.
    - `observation_matrix`: `H`, `(m, n)` or `(N + 1, m, n)`; the identity if omitted.
    - `forcing`: the model's own forcing `eta`, `(n,)` or `(N, n)`.
    - `terminal`: whether `z[N]` counts. The paper's end condition is `False`, which makes the last
      step a free forecast.
    - `parallel`: find the path by associative scans, of depth `log N`, for more arithmetic in all.
    - `model_error_cov`: the covariance `Q = C^-1` of the controls, given instead of
      `control_weight`. It may be singular, and 0 means a perfect model.
    - `background_cov`: frees the initial state, with this prior covariance, which may be singular.
      As a number or in a diagonal, `inf` means that nothing is known: a diffuse start.
    - `uncertainty`: also return the states' covariances and the log-likelihood.

    **Returns:**

    A `Tracking`. Its status is `INVALID_INPUT` for a value that is not finite, `INDEFINITE` for a
    weight or covariance that is not as described, `SINGULAR` if the observations do not determine
    a diffuse variable, `DIVERGED` on overflow, and `NOT_CONVERGED` if the sweep loses too many
    digits, which calls for float64 or for `parallel=False`.
    """
    require_one_price(control_weight, model_error_cov)
    inputs = Inputs(
        observations,
        x0,
        observation_cov,
        transition=required("transition", transition),
        observation_matrix=observation_matrix,
        control_weight=control_weight,
        control_matrix=control_matrix,
        forcing=forcing,
        background_cov=background_cov,
        model_error_cov=model_error_cov,
    )
    return solve_with(_track, None, inputs, terminal, parallel, uncertainty)


def require_one_price(control_weight: object, model_error_cov: object) -> None:
    """Raise `TypeError` unless the controls have a weight or a covariance, and not both."""
    if (control_weight is None) == (model_error_cov is None):
        raise TypeError("give either `control_weight` or its inverse, `model_error_cov`")


def required(name: str, value: Any) -> Any:
    """`value`, which `Inputs` would take as omitted if it were `None`."""
    if value is None:
        raise TypeError(f"`{name}` must hold real numbers, not None")
    return value


def _track(problem: ControlProblem, parallel: bool, uncertainty: bool) -> Tracking:
    problem = problem.with_dense_observation_weights()
    # Only the uncertainty needs the law's derivatives.
    law = riccati_sweep(quadratic_of(problem if uncertainty else frozen(problem)), parallel)
    return follow(problem, law, parallel, uncertainty)


def quadratic_of(problem: ControlProblem) -> Quadratic:
    """The part of a linear problem that needs no observed values."""
    plant = Plant(transitions(problem), problem.drives.control_matrix, control_price(problem))
    precision = problem.data.precision
    if problem.data.args is None and precision.inverse.ndim == 2:
        weights = jnp.where(precision.present, precision.inverse, 0)
    else:
        weights = jax.vmap(partial(state_weight, problem, state=problem.x0))(problem.data)
    return Quadratic(plant, weights, start_spread(problem))


def follow(problem: ControlProblem, law: ControlLaw, parallel: bool, uncertainty: bool) -> Tracking:
    """The result that the problem's law gives."""
    path, settled, law_is_sound = optimal_path(problem, law, parallel)
    cost = minimum_cost(problem, path)
    spread = uncertainty_of(problem, law, cost) if uncertainty else Uncertainty()
    status = first_failure(
        (problem.status != Status.OK, problem.status),
        (~law.determined, Status.SINGULAR),
        (~all_finite(cost, path.states[-1], spread), Status.DIVERGED),
        (~settled | uncertainty & ~law_is_sound, Status.NOT_CONVERGED),
    )
    restore = problem.layout.restore
    increments = restore(each_times(problem.drives.control_matrix, path.controls))
    states, costates = restore(path.states), restore(path.costates)
    return Tracking(states, path.controls, increments, costates, cost, status, **spread._asdict())
