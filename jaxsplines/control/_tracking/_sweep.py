"""The sweep method, in sequence or parallel in time: back to a control law, and on to a path.

    minimise    sum_{k=0}^{N} (x[k]' F[k] x[k] / 2 - w[k]' x[k]) + sum_{k<N} u[k]' C[k] u[k] / 2
    subject to  x[k+1] = M[k] x[k] + B[k] u[k] + eta[k]

The costate is affine in the state, `P[k] x[k] - g[k]`. `P` and the gains, which are found here,
need neither `w` nor `eta`. `F` and `C` may each be a matrix or a diagonal. Then `g` runs backwards
and the state forwards, each as a chain of affine maps.
"""

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics._batch_last import LARGEST_MATRIX
from ..._numerics._implicit import frozen
from ..._numerics._linalg import (
    has_full_rank,
    matmul,
    matvec,
    solve_and_invert,
    solve_definite,
    symmetrise,
)
from .._arguments import apply
from ._spread import Conditioned, Spread, condition, in_controls, in_state, inflation


class Plant(eqx.Module):
    """`M`, `B` (`None` for the identity) and the controls' price, for one step or a stack.

    The price is `C`, or a covariance in place of its inverse. Beside `C`, a `cross` adds
    `u' cross x` to the cost; the parallel sweep does not allow it. A stack may have one `M`.
    """

    transition: Float[Array, "... n n"]
    control_matrix: Float[Array, "... n p"] | None
    price: Float[Array, "... p"] | Spread
    cross: Float[Array, "... p n"] | None = None

    def stacked(self, steps: int) -> "Plant":
        """This stack with an `M` for each step."""
        shape = steps, *self.transition.shape[-2:]
        return replace(self, transition=jnp.broadcast_to(self.transition, shape))

    def noise(self) -> Float[Array, "n n"]:
        """`E = B C^-1 B'`, the covariance of one step's model error."""
        if isinstance(self.price, Spread):
            return in_state(self.control_matrix, self.price.matrix)
        reach = self.control_matrix
        reach = jnp.eye(len(self.price), dtype=self.price.dtype) if reach is None else reach
        return apply(self.control_matrix, solve_definite(as_matrix(self.price), reach.T))


class StepGains(eqx.Module):
    """The feedback `K`, `M - B K`, and the covariance `(C + B' P B)^-1` left in the controls."""

    feedback: Float[Array, "... p n"]
    closed_loop: Float[Array, "... n n"]
    covariance: Float[Array, "... p p"]
    inflation: Float[Array, "..."]

    def are_determined(self) -> Bool[Array, ""]:
        """Whether the price of every control stands clear of the rounding error in `B' P B`."""
        return has_full_rank(self.inflation.max(initial=0), jnp.asarray(self.feedback.shape[-1]))


class ControlLaw(eqx.Module):
    """A plant and `F`, with the gains and Riccati matrices, `P[0]` apart from the `later` ones.

    `start` is the uncertainty left in a free initial state. `determined` says whether that, and
    the controls, stand clear of rounding error.
    """

    plant: Plant
    state_weights: Float[Array, "times ..."]
    first: Float[Array, "n n"]
    later: Float[Array, "steps n n"]
    gains: StepGains
    start: Conditioned | None
    determined: Bool[Array, ""]


def as_matrix(weight: Array) -> Array:
    """One step's weight, which may be a diagonal."""
    return (
        weight if weight.ndim == 2 else jnp.where(np.eye(len(weight), dtype=bool), weight[None], 0)
    )


def control_hessian(plant: Plant, riccati: Float[Array, "n n"]) -> Float[Array, "p p"]:
    """`C + B' P B`: the curvature of the remaining cost in one step's control."""
    assert not isinstance(plant.price, Spread)
    return as_matrix(plant.price) + in_controls(plant.control_matrix, riccati)


def _closed_loop(plant: Plant, feedback: Array) -> Float[Array, "n n"]:
    """`M - B K`."""
    return plant.transition - apply(plant.control_matrix, feedback)


def riccati_step(
    later: Float[Array, "n n"], plant: Plant, state_weight: Array
) -> tuple[Float[Array, "n n"], StepGains]:
    """`P[k]` from a symmetric `P[k+1]`, with that step's gains; NaN if no minimum exists."""
    price, state_weight = plant.price, as_matrix(state_weight)
    if isinstance(price, Spread):
        left = condition(price, plant.control_matrix, later)
        feedback = matmul(left.gain, plant.transition)
        gains = StepGains(feedback, _closed_loop(plant, feedback), left.covariance, left.inflation)
        return state_weight + in_controls(plant.transition, left.riccati), gains
    hessian = control_hessian(plant, later)
    coupling = apply(plant.control_matrix, matmul(later, plant.transition), transpose=True)
    coupling += 0 if plant.cross is None else plant.cross
    # Multiplying by the inverse, instead of solving, would square the path's condition number.
    feedback, covariance = solve_and_invert(hessian, coupling)
    if plant.cross is not None:
        state_weight -= 2 * symmetrise(matmul(feedback.T, plant.cross))
    priced = matmul(price, feedback) if price.ndim == 2 else price[:, None] * feedback
    # Unlike the paper's (3.11), a sum of squares stays semidefinite under rounding.
    loop = _closed_loop(plant, feedback)
    riccati = in_controls(loop, later) + matmul(feedback.T, priced)
    gains = StepGains(feedback, loop, covariance, inflation(*frozen((hessian, covariance))))
    return state_weight + riccati, gains


def riccati_sweep(
    plant: Plant, state_weights: Array, start: Spread | None, parallel: bool
) -> ControlLaw:
    """Everything that does not depend on the data. Without `start`, the initial state is fixed."""
    if parallel and len(state_weights) > 1:
        stack = plant.stacked(len(state_weights) - 1)
        later = _later_riccati_in_parallel(stack, jax.vmap(as_matrix)(state_weights))
        earlier, gains = jax.vmap(riccati_step)(later, stack, state_weights[:-1])
        first = earlier[0]
    else:
        steady = plant.transition if plant.transition.ndim == 2 else None

        def step(later: Array, stage: tuple) -> tuple[Array, tuple]:
            transition, *rest, weight = stage
            now = Plant(transition if steady is None else steady, *rest)
            # Symmetrising or storing P on the way out would make XLA compute it again each time.
            later = symmetrise(later)
            earlier, gains = riccati_step(later, now, weight)
            return earlier, (later, gains)

        last, varying = as_matrix(state_weights[-1]), plant.transition if steady is None else None
        stages = varying, plant.control_matrix, plant.price, plant.cross, state_weights[:-1]
        first, (later, gains) = jax.lax.scan(step, last, stages, reverse=True)
    first = symmetrise(first)
    left = None if start is None else condition(start, None, first)
    determined = gains.are_determined()
    if left is not None:
        determined &= has_full_rank(left.inflation, jnp.asarray(len(state_weights)))
    return ControlLaw(plant, state_weights, first, later, gains, left, determined)


def merge_stretches(second: tuple, first: tuple) -> tuple:
    """Two stretches `(M, E, F)` as one (Särkkä and García-Fernández, arXiv:2104.03186).

    A stretch of steps acts on `P` as one step does: `P -> F + M' P (I + E P)^-1 M`.
    """
    (m1, e1, f1), (m2, e2, f2) = first, second
    rows = _pivot_scales(*frozen((e1.diagonal(), f2.diagonal())))[:, None]
    matrix = jnp.eye(len(m1), dtype=m1.dtype) + matmul(e1, f2)
    solved = jnp.linalg.solve(rows * matrix, rows * jnp.concatenate([m1, e1], axis=1))
    m, e = jnp.split(solved, 2, axis=1)
    return (
        matmul(m2, m),
        symmetrise(e2 + matmul(matmul(m2, e), m2.T)),
        symmetrise(f1 + matmul(matmul(m1.T, f2), m)),
    )


def _later_riccati_in_parallel(plant: Plant, state_weights: Array) -> Float[Array, "steps n n"]:
    """`P[1:]` by associative scan."""
    nothing = jnp.zeros_like(state_weights[:1])
    stretches = (
        jnp.concatenate([plant.transition[1:], nothing]),
        jnp.concatenate([jax.vmap(Plant.noise)(plant)[1:], nothing]),
        jax.vmap(symmetrise)(state_weights[1:]),
    )
    return jax.lax.associative_scan(jax.vmap(merge_stretches), stretches, reverse=True)[2]


def _pivot_scales(variances: Array, weights: Array) -> Array:
    """One over a size of each variable, so that its units do not choose the pivots."""
    scales = jnp.where(variances > 0, jax.lax.rsqrt(variances), jnp.sqrt(weights))
    return jnp.where(scales > 0, scales, 1)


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
    plant, gains, reach = law.plant, law.gains, law.plant.control_matrix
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
    first, later = matvec(law.first, x0) - offset, each_times(law.later, states[1:]) - offsets
    return Path(states, controls, jnp.concatenate([first[None], later]))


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
