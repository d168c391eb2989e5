"""Optimal tracking with a linear model: section 3 of Lakshmivarahan, Lewis and Phan (2013)."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._numerics._arrays import Checked, Given, as_integer, real_array, require_shape, require_type
from ..._numerics._batch_last import batch_last
from ..._numerics._implicit import frozen
from ..._status import Status, first_failure
from .._arguments import all_finite, require_key
from .._isolation import isolated
from .._problem._builder import Inputs, required, solve_with
from .._problem._covariance import Covariance, Root
from .._problem._layout import TreeLayout, float_trees, is_row
from .._problem._mechanics import ControlProblem, Prior
from ._kalman import Filtered, Uncertainty, kalman_filter, sample_departures, uncertainty_of
from ._quadratic import control_price, minimum_cost, start_spread, state_weight, transitions
from ._refinement import optimal_path
from ._results import Tracking
from ._sweep import ControlLaw, Plant, each_times, riccati_sweep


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
    law = _law_of(problem if wanted.needs_law else frozen(problem), parallel)
    return follow(problem, law, parallel, wanted)


def _law_of(problem: ControlProblem, parallel: bool) -> ControlLaw:
    """The part of a linear problem that needs no observed values."""
    plant = Plant(transitions(problem), problem.drives.control_matrix, control_price(problem))
    precision = problem.data.precision
    if problem.data.args is None and precision.inverse.ndim == 2:
        weights = jnp.where(precision.present, precision.inverse, 0)
    else:
        weights = jax.vmap(partial(state_weight, problem, state=problem.x0))(problem.data)
    return riccati_sweep(plant, weights, start_spread(problem), parallel)


def follow(problem: ControlProblem, law: ControlLaw, parallel: bool, wanted: Wanted) -> Tracking:
    """The result that the problem's law gives."""
    path, settled, law_is_sound = optimal_path(problem, law, parallel)
    cost, restore = minimum_cost(problem, path), problem.layout.restore
    spread = uncertainty_of(problem, law, cost) if wanted.uncertainty else Uncertainty()
    forwards, samples = Filtered(), None
    if wanted.filtering:
        forwards, is_sound = kalman_filter(problem)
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


class Gains(eqx.Module):
    """The part of tracking that needs no observed values; see `tracking_gains`.

    **Attributes:**

    - `feedback`, `feedforward`, `riccati`: `K[k]`, `G[k]` and `P[k]` in the control law
      `u[k] = -K[k] x[k] + G[k] (g[k+1] - P[k+1] eta[k])`, where `g = P x - costate`.
    - `status`: a `Status` code.
    """

    _system: ControlProblem
    _sweep: ControlLaw
    status: Int[Array, ""]

    @property
    def feedback(self) -> Float[Array, "*batch steps p n"]:
        """`K[k] = G[k] P[k+1] M`."""
        return self._sweep.gains.feedback

    @property
    def feedforward(self) -> Float[Array, "*batch steps p n"]:
        """`G[k] = (C + B' P[k+1] B)^-1 B'`."""
        covariance, reach = self._sweep.gains.covariance, self._system.drives.control_matrix
        return (
            covariance if reach is None else jnp.matmul(covariance, reach.mT, precision="highest")
        )

    @property
    def riccati(self) -> Float[Array, "*batch times n n"]:
        """`P[k]`, the Hessian of the remaining cost in the state."""
        return jnp.concatenate([self._sweep.first[..., None, :, :], self._sweep.later], axis=-3)


def tracking_gains(
    transition: Float[ArrayLike, "... n n"] | Given,
    observed: Bool[ArrayLike, "times m"] | PyTree,
    *,
    observation_cov: Float[ArrayLike, "..."] | Covariance | Given,
    control_weight: Float[ArrayLike, "..."] | Given | None = None,
    control_matrix: Float[ArrayLike, "... n p"] | Given | None = None,
    observation_matrix: Float[ArrayLike, "... m n"] | Given | None = None,
    terminal: bool = True,
    parallel: bool = False,
    model_error_cov: Float[ArrayLike, "..."] | Covariance | Given | None = None,
    background_cov: Float[ArrayLike, "..."] | Covariance | Given | None = None,
) -> Gains:
    """Solve the Riccati equation once, for use with many observation sets in `track_with_gains`.

    **Arguments:**

    - `observed`: booleans shaped as the observations, true for each one that will be used.
    - The rest are as for `track`. With an `observation_matrix`, covariances of the state are given
      for the flattened state.

    **Returns:**

    `Gains`.
    """
    require_one_price(control_weight, model_error_cov)
    observed = jax.tree.map(_as_booleans, required("observed", observed), is_leaf=_is_rows)
    for leaf in jax.tree.leaves(observed):
        if leaf.ndim == 0 or len(leaf) == 0:
            raise ValueError(f"`observed` needs a row for each time 0 to N, not {leaf.shape}")
    inputs = Inputs(
        observed,
        jax.tree.map(lambda leaf: leaf[0], observed),
        observation_cov,
        transition=required("transition", transition),
        observation_matrix=observation_matrix,
        control_weight=control_weight,
        control_matrix=control_matrix,
        background_cov=background_cov,
        model_error_cov=model_error_cov,
    )
    return solve_with(_gains, None, _with_blank_data(inputs.converted()), terminal, parallel)


def _is_rows(value: object) -> bool:
    """A list is an array, and so is a tuple that holds none."""
    return isinstance(value, list) or is_row(value)


def _as_booleans(leaf: Given) -> Array:
    flags = jnp.asarray(real_array("observed", leaf))
    if flags.dtype != bool:
        raise ValueError(f"`observed` must hold booleans, not {flags.dtype}")
    return flags


def _with_blank_data(inputs: Inputs) -> Inputs:
    """Stand-ins for the observations, from their flags, and for a state of the matrices' size."""
    x0 = inputs.x0
    matrices = (inputs.transition, -1), (inputs.observation_matrix, -1), (inputs.control_matrix, -2)
    sizes = [matrix.shape[axis] for matrix, axis in matrices if getattr(matrix, "ndim", 0) >= 2]
    observed = TreeLayout.of("observed", x0).size
    if sizes and (inputs.observation_matrix is not None or sizes[0] != observed):
        x0 = jnp.zeros(sizes[0], inputs.transition.dtype)
    blank = jax.tree.map(lambda flags: jnp.where(flags > 0, flags, jnp.nan), inputs.observations)
    return inputs._replace(observations=blank, x0=x0)


def _gains(problem: ControlProblem, parallel: bool) -> Gains:
    problem = problem.with_dense_observation_weights()
    law = _law_of(problem, parallel)
    status = first_failure(
        (problem.status != Status.OK, problem.status),
        (~law.determined, Status.SINGULAR),
        (~all_finite(law.first, law.later), Status.DIVERGED),
        # Only a path shows what a parallel sweep has lost; that for the stand-in data serves.
        (parallel and ~optimal_path(problem, law, parallel).law_is_sound, Status.NOT_CONVERGED),
    )
    # A result cannot hold a function, so one that is a covariance's factor becomes its matrix.
    problem = jax.tree.map(_dense, problem, is_leaf=lambda node: isinstance(node, Root))
    return Gains(problem, law, status)


def _dense(node: Any) -> Any:
    is_function = isinstance(node, Root) and callable(node.factor)
    return replace(node, factor=node.dense()) if is_function else node


def track_with_gains(
    gains: Gains | Checked,
    observations: Float[ArrayLike, "times m"] | PyTree,
    x0: Float[ArrayLike, " n"] | PyTree,
    *,
    forcing: Float[ArrayLike, "... n"] | PyTree = None,
    parallel: bool = False,
) -> Tracking:
    """Track one set of observations with stored gains, by matrix-vector products alone.

    **Arguments:**

    - `gains`: from `tracking_gains`, whose dtype the result takes.
    - `observations`: read only where `observed` was true; a NaN there is `INVALID_INPUT`.
    - The rest are as for `track`.

    **Returns:**

    A `Tracking`.
    """
    require_type("gains", gains, Gains, "the result of `tracking_gains`")
    given = {"observations": required("observations", observations), "x0": required("x0", x0)}
    precision = {"gains": gains._sweep.first}  # so that lists are not rounded to the data's dtype
    given = float_trees(x0, given | {"forcing": forcing}, precision, missing=["observations"])
    return _follow(gains, given["observations"], given["x0"], given["forcing"], parallel)


@eqx.filter_jit
def _follow(gains: Gains, *data: Any) -> Tracking:
    return batch_last(_follow_data, len(gains._sweep.first))(gains, *data)


@isolated
def _follow_data(
    gains: Gains, observations: PyTree, x0: PyTree, forcing: PyTree, parallel: bool
) -> Tracking:
    problem, dtype = gains._system, gains._sweep.first.dtype
    present, layout = problem.data.precision.present, TreeLayout.of("x0", x0)
    observed = TreeLayout.of("observations", observations, skip=1)
    values = observed.flatten("observations", observations, present.shape[:1]).astype(dtype)
    x0 = layout.flatten("x0", x0).astype(dtype)
    require_shape("observations", values, present.shape)
    require_shape("x0", x0, problem.x0.shape)
    values, drives = jnp.where(present, values, 0), problem.drives
    if forcing is not None:
        forcing = layout.spread("forcing", forcing, len(drives.forcing)).astype(dtype)
        forcing = jnp.broadcast_to(forcing, drives.forcing.shape)
        drives = replace(drives, forcing=forcing)
    problem = replace(
        problem,
        x0=x0,
        data=replace(problem.data, value=values),
        background=problem.background and Prior(x0, problem.background.root),
        drives=drives,
        layout=layout,
        status=first_failure(
            (gains.status != Status.OK, gains.status),
            (~all_finite(values, x0, forcing), Status.INVALID_INPUT),
        ),
    )
    return follow(problem, gains._sweep, parallel, Wanted())
