"""One Riccati sweep, stored, for many sets of observations."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..._numerics._arrays import Checked, Given, real_array, require_shape, require_type
from ..._numerics._batch_last import batch_last
from ..._status import Status, first_failure
from .._arguments import all_finite
from .._isolation import isolated
from .._problem import (
    ControlProblem,
    Covariance,
    Inputs,
    Prior,
    Root,
    TreeLayout,
    float_trees,
    is_row,
    required,
    solve_with,
)
from ._linear import Wanted, follow, quadratic_of, require_one_price
from ._refinement import optimal_path
from ._results import Tracking
from ._riccati import ControlLaw, riccati_sweep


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
    law = riccati_sweep(quadratic_of(problem), parallel)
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
