"""Optimal tracking with a linear model: section 3 of Lakshmivarahan, Lewis and Phan (2013)."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._arrays import as_floats, require_shape
from .._status import Status, first_failure
from ._arguments import all_finite, apply, as_series, as_state, vector_per_step
from ._isolation import isolated
from ._problem import ControlProblem, Datum, Inputs, solve_with
from ._riccati import ControlLaw, Path, Plant, optimal_path, riccati_sweep, sweep_and_follow


class Tracking(eqx.Module):
    """The least forced path that follows the observations. Every value is NaN on failure.

    **Attributes:**

    - `states`: `x[0..N]`.
    - `controls`: `u[0..N-1]`.
    - `increments`: `B u[k]`, the model error that the controls stand for.
    - `costates`: the gradient of the remaining cost in each state.
    - `cost`: the minimum.
    - `status`: a `Status` code.
    """

    states: Float[Array, "N+1 n"]
    controls: Float[Array, "N p"]
    increments: Float[Array, "N n"]
    costates: Float[Array, "N+1 n"]
    cost: Float[Array, ""]
    status: Int[Array, ""]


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
    def feedback(self) -> Float[Array, "N p n"]:
        """`K[k] = G[k] P[k+1] M`."""
        return self._sweep.feedback

    @property
    def feedforward(self) -> Float[Array, "N p n"]:
        """`G[k] = (C + B' P[k+1] B)^-1 B'`."""
        return self._sweep.feedforward

    @property
    def riccati(self) -> Float[Array, "N+1 n n"]:
        """`P[k]`, the Hessian of the remaining cost in the state."""
        return self._sweep.riccati


def track(
    transition: Float[ArrayLike, "... n n"],
    observations: Float[ArrayLike, "N+1 m"],
    x0: Float[ArrayLike, " n"],
    *,
    observation_cov: Float[ArrayLike, "..."],
    control_weight: Float[ArrayLike, "..."],
    control_matrix: Float[ArrayLike, "... n p"] | None = None,
    observation_matrix: Float[ArrayLike, "... m n"] | None = None,
    forcing: Float[ArrayLike, "... n"] | None = None,
    terminal: bool = True,
    parallel: bool = False,
) -> Tracking:
    """Force a linear model towards observations as gently as possible, by one Riccati sweep.

    With `x[k+1] = M x[k] + eta[k] + B u[k]` and `e[k] = z[k] - H x[k]`, the controls minimise
    `sum e[k]' R^-1 e[k] / 2 + sum u[k]' C u[k] / 2`. Each matrix may be a number (that multiple of
    the identity), a matrix, or a stack with one matrix a time. `R` and `C` may also be a vector
    holding the diagonal, and only their symmetric parts count.

    **Arguments:**

    - `transition`: `M`, `(n, n)` or `(N, n, n)`.
    - `observations`: `z[0..N]`, NaN where missing; `(N + 1,)` will do if `m` is 1.
    - `x0`: the initial state, which is not adjusted.
    - `observation_cov`: `R`, `(m, m)` or `(N + 1, m, m)`.
    - `control_weight`: `C`, `(p, p)` or `(N, p, p)`.
    - `control_matrix`: `B`, `(n, p)` or `(N, n, p)`; the identity if omitted.
    - `observation_matrix`: `H`, `(m, n)` or `(N + 1, m, n)`; the identity if omitted.
    - `forcing`: the model's own forcing `eta`, `(n,)` or `(N, n)`.
    - `terminal`: whether `z[N]` counts. The paper's end condition is `False`, which makes the last
      step a free forecast.
    - `parallel`: use associative scans, of depth `log N`, for more arithmetic in all.

    **Returns:**

    A `Tracking`. Its status is `INVALID_INPUT` for a value that is not finite, `INDEFINITE` if `R`
    or `C` is not positive definite, and `DIVERGED` on overflow.
    """
    inputs = Inputs(
        observations,
        x0,
        observation_cov,
        transition=transition,
        observation_matrix=observation_matrix,
        control_weight=control_weight,
        control_matrix=control_matrix,
        forcing=forcing,
    )
    return solve_with(_track, None, inputs, terminal, forcing is not None, parallel)


def tracking_gains(
    transition: Float[ArrayLike, "... n n"],
    observed: Bool[ArrayLike, "N+1 m"],
    *,
    observation_cov: Float[ArrayLike, "..."],
    control_weight: Float[ArrayLike, "..."],
    control_matrix: Float[ArrayLike, "... n p"] | None = None,
    observation_matrix: Float[ArrayLike, "... m n"] | None = None,
    terminal: bool = True,
    parallel: bool = False,
) -> Gains:
    """Solve the Riccati equation once, for use with many observation sets in `track_with_gains`.

    **Arguments:**

    - `observed`: booleans, true for each observation that will be used.
    - The rest are as for `track`.

    **Returns:**

    `Gains`.
    """
    observed = jnp.asarray(observed)
    if observed.dtype != bool:
        raise ValueError(f"`observed` must hold booleans, not {observed.dtype}")
    observed = as_series("observed", observed)
    inputs = Inputs(
        observed,
        observed[0],
        observation_cov,
        transition=transition,
        observation_matrix=observation_matrix,
        control_weight=control_weight,
        control_matrix=control_matrix,
    ).converted()
    matrices = (inputs.transition, -1), (inputs.observation_matrix, -1), (inputs.control_matrix, -2)
    sizes = [matrix.shape[axis] for matrix, axis in matrices if getattr(matrix, "ndim", 0) >= 2]
    x0 = jnp.zeros(sizes[0], inputs.x0.dtype) if sizes else inputs.x0
    inputs = inputs._replace(observations=jnp.where(observed, inputs.observations, jnp.nan), x0=x0)
    return solve_with(_gains, None, inputs, terminal, parallel)


def track_with_gains(
    gains: Gains,
    observations: Float[ArrayLike, "N+1 m"],
    x0: Float[ArrayLike, " n"],
    *,
    forcing: Float[ArrayLike, "... n"] | None = None,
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
    data = as_floats(
        observations=observations,
        x0=x0,
        forcing=forcing,
        missing=["observations"],
        optional=["forcing"],
    )
    return _follow(gains, *jax.tree.map(lambda v: v.astype(gains.riccati.dtype), data), parallel)


def _track(problem: ControlProblem, forced: bool, parallel: bool) -> Tracking:
    problem = problem.with_dense_weights()
    data = _pulls(problem), problem.drives.forcing if forced else None, problem.x0
    return _as_tracking(problem, sweep_and_follow(*_matrices(problem), *data, parallel=parallel))


def _gains(problem: ControlProblem, parallel: bool) -> Gains:
    problem = problem.with_dense_weights()
    law = riccati_sweep(*_matrices(problem), parallel)
    status = first_failure(
        (problem.status != Status.OK, problem.status), (~all_finite(law.riccati), Status.DIVERGED)
    )
    return Gains(problem, law, status)


@eqx.filter_jit
@isolated
def _follow(
    gains: Gains, observations: Array, x0: Array, forcing: Array | None, parallel: bool
) -> Tracking:
    problem, observations = gains._system, as_series("observations", observations)
    require_shape("observations", observations, problem.data.value.shape)
    data = replace(problem.data, value=jnp.where(problem.data.precision.present, observations, 0))
    x0 = as_state("x0", x0, len(problem.x0))
    if forcing is not None:
        forcing = vector_per_step("forcing", forcing, *problem.drives.forcing.shape)
    status = first_failure(
        (gains.status != Status.OK, gains.status),
        (~all_finite(data.value, x0, forcing), Status.INVALID_INPUT),
    )
    problem = replace(problem, data=data, status=status)
    return _as_tracking(problem, optimal_path(gains._sweep, _pulls(problem), forcing, x0, parallel))


def _matrices(problem: ControlProblem) -> tuple[Plant, Array]:
    """The plant, and `F = H' R^-1 H`."""
    drives, identity = problem.drives, jnp.eye(len(problem.x0), dtype=problem.x0.dtype)

    def weight(datum: Datum) -> Array:
        weighted = datum.precision.weigh(identity if datum.args is None else datum.args)
        return apply(datum.args, weighted, transpose=True)

    plant = Plant(drives.args, drives.control_matrix, drives.control_weight)
    return plant, jax.vmap(weight)(problem.data)


def _pulls(problem: ControlProblem) -> Array:
    def pull(datum: Datum) -> Array:
        return apply(datum.args, datum.precision.weigh(datum.value), transpose=True)

    return jax.vmap(pull)(problem.data)


def _as_tracking(problem: ControlProblem, path: Path) -> Tracking:
    cost = problem.cost(path.states, path.controls)
    status = first_failure(
        (problem.status != Status.OK, problem.status),
        (~all_finite(cost, path.states[-1]), Status.DIVERGED),
    )
    increments = jax.vmap(apply)(problem.drives.control_matrix, path.controls)
    return Tracking(path.states, path.controls, increments, path.costates, cost, status)
