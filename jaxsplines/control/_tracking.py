"""Optimal tracking with a linear model: section 3 of Lakshmivarahan, Lewis and Phan (2013)."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._arrays import require_shape
from .._status import Status, first_failure
from ._arguments import (
    all_finite,
    apply,
    as_series,
    as_state,
    half_square,
    in_use,
    matrix_per_step,
    named_floats,
    vector_per_step,
    weight_per_step,
)
from ._isolation import isolated
from ._problem import InverseCovariance, TreeLayout, invert_covariance
from ._problem._covariance import flat_covariance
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


class _System(eqx.Module):
    """The matrices, one for each time, and what is wrong with them."""

    plant: Plant
    observation_matrix: Float[Array, "N+1 m n"] | None
    precision: InverseCovariance
    status: Int[Array, ""]

    def state_weights(self) -> Float[Array, "N+1 n n"]:
        """`F = H' R^-1 H`."""
        identity = jnp.eye(self.plant.transition.shape[-1], dtype=self.plant.transition.dtype)

        def one(precision: InverseCovariance, observe: Array | None) -> Array:
            weighted = precision.weigh(identity if observe is None else observe)
            return apply(observe, weighted, transpose=True)

        return jax.vmap(one)(self.precision, self.observation_matrix)


class Gains(eqx.Module):
    """The part of tracking that needs no observed values; see `tracking_gains`.

    **Attributes:**

    - `feedback`, `feedforward`, `riccati`: `K[k]`, `G[k]` and `P[k]` in the control law
      `u[k] = -K[k] x[k] + G[k] (g[k+1] - P[k+1] eta[k])`, where `g = P x - costate`.
    - `status`: a `Status` code.
    """

    _system: _System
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
    arrays = named_floats(
        transition=transition,
        observations=observations,
        x0=x0,
        observation_cov=observation_cov,
        control_weight=control_weight,
        control_matrix=control_matrix,
        observation_matrix=observation_matrix,
        forcing=forcing,
    )
    data = {name: arrays.pop(name) for name in ("observations", "x0", "forcing")}
    return _track(arrays, data, terminal, parallel)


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
    matrices = named_floats(
        transition=transition,
        observation_cov=observation_cov,
        control_weight=control_weight,
        control_matrix=control_matrix,
        observation_matrix=observation_matrix,
    )
    return _tracking_gains(matrices, observed, terminal, parallel)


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
    data = {"observations": observations, "x0": x0, "forcing": forcing}
    dtype = gains.riccati.dtype
    data = {name: None if v is None else jnp.asarray(v, dtype) for name, v in data.items()}
    return _track_with_gains(gains, data, parallel)


@eqx.filter_jit
@isolated
def _track(matrices: dict, data: dict, terminal: bool, parallel: bool) -> Tracking:
    present = ~jnp.isnan(as_series("observations", data["observations"]))
    size = len(as_state("x0", data["x0"]))
    system = _build_system(in_use(present, terminal), size, **matrices)
    solve = partial(sweep_and_follow, system.plant, system.state_weights(), parallel=parallel)
    return _follow(system, system.status, solve, **data)


@eqx.filter_jit
@isolated
def _tracking_gains(matrices: dict, observed: Array, terminal: bool, parallel: bool) -> Gains:
    observed = as_series("observed", observed)
    state_axes = {"transition": -1, "observation_matrix": -1, "control_matrix": -2}
    sizes = [
        matrices[name].shape[axis]
        for name, axis in state_axes.items()
        if matrices[name] is not None and matrices[name].ndim >= 2
    ]
    size = sizes[0] if sizes else observed.shape[1]
    system = _build_system(in_use(observed, terminal), size, **matrices)
    law = riccati_sweep(system.plant, system.state_weights(), parallel)
    status = first_failure(
        (system.status != Status.OK, system.status), (~all_finite(law.riccati), Status.DIVERGED)
    )
    return Gains(system, law, status)


@eqx.filter_jit
@isolated
def _track_with_gains(gains: Gains, data: dict, parallel: bool) -> Tracking:
    solve = partial(optimal_path, gains._sweep, parallel=parallel)
    return _follow(gains._system, gains.status, solve, **data)


def observation_matrices(
    matrix: Array | None, present: Bool[Array, "N+1 m"], size: int
) -> Float[Array, "N+1 m n"] | None:
    """`H` at each time, or `None` for the identity."""
    times, observed = present.shape
    if matrix is not None:
        return matrix_per_step("observation_matrix", matrix, times, observed, size)
    if observed != size:
        raise ValueError(
            f"`observations` has {observed} components and the state has {size}; "
            f"give an `observation_matrix` of shape ({observed}, {size})"
        )
    return None


def _build_system(
    present: Bool[Array, "N+1 m"],
    size: int,
    transition: Array,
    observation_cov: Array,
    control_weight: Array,
    control_matrix: Array | None,
    observation_matrix: Array | None,
) -> _System:
    steps = len(present) - 1
    finite = all_finite(transition, control_weight, control_matrix, observation_matrix)
    transition = matrix_per_step("transition", transition, steps, size, size)
    if control_matrix is not None:
        control_matrix = matrix_per_step("control_matrix", control_matrix, steps, size, "p")
    controls = size if control_matrix is None else control_matrix.shape[-1]
    weight, weight_definite = weight_per_step("control_weight", control_weight, steps, controls)
    weight = weight if weight.ndim == 3 else jax.vmap(jnp.diag)(weight)
    observe = observation_matrices(observation_matrix, present, size)
    layout = TreeLayout.of("observations", present[0])
    given = flat_covariance("observation_cov", observation_cov, layout, steps + 1, weight.dtype)
    precision, cov_finite, cov_definite = invert_covariance(given, present)
    status = first_failure(
        (~(finite & cov_finite), Status.INVALID_INPUT),
        (~(weight_definite & cov_definite), Status.INDEFINITE),
    )
    return _System(Plant(transition, control_matrix, weight), observe, precision, status)


def _follow(
    system: _System,
    status: Array,
    solve: Callable[[Array, Array | None, Array], Path],
    observations: Array,
    x0: Array,
    forcing: Array | None,
) -> Tracking:
    plant, observe, precision = system.plant, system.observation_matrix, system.precision
    steps, size, _ = plant.transition.shape
    observations = as_series("observations", observations)
    require_shape("observations", observations, precision.present.shape)
    observations = jnp.where(precision.present, observations, 0)
    x0 = as_state("x0", x0, size)
    finite = all_finite(observations, x0, forcing)
    if forcing is not None:
        forcing = vector_per_step("forcing", forcing, steps, size)

    def pull(precision: InverseCovariance, observe: Array | None, observation: Array) -> Array:
        return apply(observe, precision.weigh(observation), transpose=True)

    path = solve(jax.vmap(pull)(precision, observe, observations), forcing, x0)
    states, controls = path.states, path.controls
    misfit = jax.vmap(InverseCovariance.cost)(
        precision, observations - jax.vmap(apply)(observe, states)
    )
    cost = misfit.sum() + jax.vmap(half_square)(plant.control_weight, controls).sum()
    status = first_failure(
        (status != Status.OK, status),
        (~finite, Status.INVALID_INPUT),
        (~all_finite(cost, states[-1]), Status.DIVERGED),
    )
    increments = jax.vmap(apply)(plant.control_matrix, controls)
    return Tracking(states, controls, increments, path.costates, cost, status)
