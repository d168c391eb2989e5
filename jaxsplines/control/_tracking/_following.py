"""The forward half of the sweep method: from a control law to a path.

`g` runs backwards and the state forwards, each as a chain of affine maps.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics._batch_last import LARGEST_MATRIX
from ..._numerics._linalg import matmul, matvec
from .._arguments import apply
from ._riccati import ControlLaw
from ._spread import Spread


class Path(eqx.Module):
    """A solution of the two-point boundary problem, or the residuals of its three conditions."""

    states: Float[Array, "times n"]
    controls: Float[Array, "steps p"]
    costates: Float[Array, "times n"]


def each_times(matrices: Array | None, vectors: Array, *, transpose: bool = False) -> Array:
    """Each step's matrix, or one for all, or the identity, times its vector."""
    if matrices is not None and matrices.ndim == 2:
        return jax.vmap(partial(apply, matrices, transpose=transpose))(vectors)
    product = partial(apply, transpose=transpose)
    if matrices is not None and max(matrices.shape[1:]) > LARGEST_MATRIX:
        # For one product of them all, XLA would first copy the stack into another order.
        return jax.lax.map(lambda pair: product(*pair), (matrices, vectors))
    return jax.vmap(product)(matrices, vectors)


def control_slopes(control_matrix: Array | None, costates: Array) -> Float[Array, "steps p"]:
    """`B' costate`: the slope of the remaining cost in each control."""
    return each_times(control_matrix, costates, transpose=True)


def path_change(law: ControlLaw, residuals: Path, parallel: bool) -> Path:
    """The change of path that cancels these changes in the conditions of a minimum.

    The controls' condition is on `C u + B' costate`, or with a covariance on `u + Q B' costate`.
    """
    plant, gains, reach = law.quadratic.plant, law.gains, law.quadratic.plant.control_matrix
    x0, forcing, pulls = residuals.costates[0], residuals.costates[1:], -residuals.states
    slopes, shift = residuals.controls, 0
    if isinstance(plant.price, Spread):
        # The controls' origin shifts, which forces the model.
        forcing -= each_times(reach, residuals.controls)
        slopes, shift = 0, residuals.controls
    loops = gains.closed_loop

    drift = each_times(law.later, forcing)
    sources = pulls[:-1] - each_times(loops, drift, transpose=True)
    if not isinstance(plant.price, Spread):
        sources += each_times(gains.feedback, residuals.controls, transpose=True)
    offset, offsets = run_affine(loops, sources, pulls[-1], backwards=True, parallel=parallel)
    if law.start is not None:
        x0 += matvec(law.start.covariance, offset) - matvec(law.start.gain, x0)

    planned = each_times(gains.covariance, control_slopes(reach, offsets - drift) - slopes)
    moves = each_times(reach, planned) + forcing
    last, states = run_affine(loops, moves, x0, backwards=False, parallel=parallel)
    controls = planned - each_times(gains.feedback, states) - shift
    states = jnp.concatenate([states, last[None]])
    costates = (
        matvec(law.first, x0)[None] - offset[None],
        each_times(law.later, states[1:]) - offsets,
    )
    return Path(states, controls, jnp.concatenate(costates))


def run_affine(
    loops: Array, offsets: Array, start: Array, *, backwards: bool, parallel: bool
) -> tuple[Float[Array, " n"], Float[Array, "steps n"]]:
    """The end of the chain `v -> loops[k] v + offsets[k]`, and the `v` that enters each step.

    Backwards, the matrices are transposed.
    """

    def step(vector: Array, affine: tuple[Array, Array]) -> tuple[Array, Array]:
        return matvec(affine[0].T if backwards else affine[0], vector) + affine[1], vector

    def compose(inner: tuple[Array, Array], outer: tuple[Array, Array]) -> tuple[Array, Array]:
        return matmul(outer[0], inner[0]), matvec(outer[0], inner[1]) + outer[1]

    if not parallel or not len(loops):
        return jax.lax.scan(step, start, (loops, offsets), reverse=backwards)
    maps = loops.mT if backwards else loops, offsets
    matrices, offsets = jax.lax.associative_scan(jax.vmap(compose), maps, reverse=backwards)
    images = jax.vmap(matvec, (0, None))(matrices, start) + offsets
    if backwards:
        return images[0], jnp.concatenate([images[1:], start[None]])
    return images[-1], jnp.concatenate([start[None], images[:-1]])
