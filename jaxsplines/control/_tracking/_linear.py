"""Optimal tracking with a linear model: section 3 of Lakshmivarahan, Lewis and Phan (2013)."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float, PRNGKeyArray, PyTree

from ..._numerics._arrays import Checked, Given, as_integer
from ..._numerics._implicit import frozen
from ..._status import Status, first_failure
from .._arguments import all_finite, require_key
from .._problem import ControlProblem, Covariance, Inputs, required, solve_with
from ._filter import Filtered, kalman_filter
from ._following import each_times
from ._quadratic import control_price, minimum_cost, start_spread, state_weight, transitions
from ._refinement import optimal_path
from ._results import Tracking
from ._riccati import ControlLaw, Plant, Quadratic, riccati_sweep
from ._uncertainty import Uncertainty, sample_departures, uncertainty_of


class Wanted(NamedTuple):
    """What is asked for besides the path."""

    uncertainty: bool = False
    filtering: bool = False
    key: Any = None
    samples: int = 1

    @property
    def needs_law(self) -> bool:
        """Whether a result comes from the law, which must then be sound and differentiable."""
        return self.uncertainty or self.key is not None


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
    filtering: bool = False,
    key: PRNGKeyArray | Checked | None = None,
    samples: int | Checked | None = None,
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
    - `filtering`: also return the Kalman filter's means, covariances and innovations.
    - `key`, `samples`: also draw this many whole paths, or one, from the smoother's distribution.

    **Returns:**

    A `Tracking`. Its status is `INVALID_INPUT` for a value that is not finite, `INDEFINITE` for a
    weight or covariance that is not as described, `SINGULAR` if the observations do not determine
    a diffuse variable, `DIVERGED` on overflow, and `NOT_CONVERGED` if the sweep loses too many
    digits, which calls for float64 or for `parallel=False`.
    """
    require_one_price(control_weight, model_error_cov)
    if key is not None:
        require_key(key)
    elif samples is not None:
        raise ValueError("`samples` need a `key`")
    count = 1 if samples is None else as_integer("samples", samples, least=1)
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
    wanted = Wanted(bool(uncertainty), bool(filtering), key, count)
    return solve_with(_track, None, inputs, terminal, parallel, wanted)


def require_one_price(control_weight: object, model_error_cov: object) -> None:
    """Raise `TypeError` unless the controls have a weight or a covariance, and not both."""
    if (control_weight is None) == (model_error_cov is None):
        raise TypeError("give either `control_weight` or its inverse, `model_error_cov`")


def _track(problem: ControlProblem, parallel: bool, wanted: Wanted) -> Tracking:
    problem = problem.with_dense_observation_weights()
    law = riccati_sweep(quadratic_of(problem if wanted.needs_law else frozen(problem)), parallel)
    return follow(problem, law, parallel, wanted)


def quadratic_of(problem: ControlProblem) -> Quadratic:
    """The part of a linear problem that needs no observed values."""
    plant = Plant(transitions(problem), problem.drives.control_matrix, control_price(problem))
    precision = problem.data.precision
    if problem.data.args is None and precision.inverse.ndim == 2:
        weights = jnp.where(precision.present, precision.inverse, 0)
    else:
        weights = jax.vmap(partial(state_weight, problem, state=problem.x0))(problem.data)
    return Quadratic(plant, weights, start_spread(problem))


def follow(problem: ControlProblem, law: ControlLaw, parallel: bool, wanted: Wanted) -> Tracking:
    """The result that the problem's law gives."""
    path, settled, law_is_sound = optimal_path(problem, law, parallel)
    cost, restore = minimum_cost(problem, path), problem.layout.restore
    spread = uncertainty_of(problem, law, cost) if wanted.uncertainty else Uncertainty()
    forwards, samples = Filtered(), None
    if wanted.filtering:
        forwards, is_sound = kalman_filter(problem, quadratic_of(problem))
        settled &= is_sound
    if wanted.key is not None:
        samples = restore(path.states[None] + sample_departures(law, wanted.key, wanted.samples))
    status = first_failure(
        (problem.status != Status.OK, problem.status),
        (~law.determined, Status.SINGULAR),
        (~all_finite(cost, path.states[-1], spread, samples), Status.DIVERGED),
        (~settled | wanted.needs_law & ~law_is_sound, Status.NOT_CONVERGED),
    )
    increments = restore(each_times(problem.drives.control_matrix, path.controls))
    solution = restore(path.states), path.controls, increments, restore(path.costates), cost, status
    return Tracking(*solution, **spread._asdict(), **forwards._asdict(), samples=samples)
