"""The sweep method for a linear model and a quadratic cost, in sequence or parallel in time.

    minimise    sum_{k=0}^{N} (x[k]' F[k] x[k] / 2 - w[k]' x[k]) + sum_{k<N} u[k]' C[k] u[k] / 2
    subject to  x[k+1] = M[k] x[k] + B[k] u[k] + eta[k]

The costate is affine in the state, `P[k] x[k] - g[k]`. `P` and the gains need neither `w` nor
`eta`; `g` then runs backwards and the state forwards, each as a chain of affine maps.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._implicit import jvp_of
from .._linalg import invert_definite, matmul, matvec, solve_definite, symmetrise
from ._arguments import apply


class Plant(eqx.Module):
    """`M`, `B` (`None` for the identity) and `C`, for one step or stacked over steps."""

    transition: Float[Array, "... n n"]
    control_matrix: Float[Array, "... n p"] | None
    control_weight: Float[Array, "... p p"]


class ControlLaw(eqx.Module):
    """The plant with its Riccati matrices `P`, gains `K` and `G`, and closed loop `M - B K`."""

    plant: Plant
    riccati: Float[Array, "N+1 n n"]
    feedback: Float[Array, "N p n"]
    feedforward: Float[Array, "N p n"]
    closed_loop: Float[Array, "N n n"]


class Path(eqx.Module):
    """A solution of the two-point boundary problem, or the residuals of its three conditions."""

    states: Float[Array, "N+1 n"]
    controls: Float[Array, "N p"]
    costates: Float[Array, "N+1 n"]


def control_hessian(plant: Plant, riccati: Float[Array, "n n"]) -> Float[Array, "p p"]:
    """`C + B' P B`: the curvature of the remaining cost in one step's control."""
    spread = apply(plant.control_matrix, riccati, transpose=True)
    return plant.control_weight + apply(plant.control_matrix, spread.T, transpose=True)


def _closed_loop(plant: Plant, feedback: Array) -> Float[Array, "n n"]:
    return plant.transition - apply(plant.control_matrix, feedback)


def riccati_step(
    later: Float[Array, "n n"], plant: Plant, state_weight: Float[Array, "n n"]
) -> tuple[Float[Array, "n n"], tuple[Array, Array]]:
    """`P[k]` from a symmetric `P[k+1]`, with that step's `K` and `G`; NaN if no minimum exists."""
    identity = jnp.eye(len(later), dtype=later.dtype)
    reach = identity if plant.control_matrix is None else plant.control_matrix.T
    feedforward = solve_definite(control_hessian(plant, later), reach)
    feedback = matmul(feedforward, matmul(later, plant.transition))
    closed_loop = _closed_loop(plant, feedback)
    # Unlike the paper's (3.11), a sum of squares stays semidefinite under rounding.
    riccati = (
        state_weight
        + matmul(closed_loop.T, matmul(later, closed_loop))
        + matmul(feedback.T, matmul(plant.control_weight, feedback))
    )
    return riccati, (feedback, feedforward)


def riccati_sweep(
    plant: Plant, state_weights: Float[Array, "N+1 n n"], parallel: bool
) -> ControlLaw:
    """Everything that does not depend on the data."""
    stages = plant, state_weights[:-1]
    if parallel:
        later = _later_riccati_in_parallel(plant, state_weights)
        earlier, gains = jax.vmap(riccati_step)(later, *stages)
        first = earlier[0]
    else:

        def step(later: Array, stage: tuple[Plant, Array]) -> tuple[Array, tuple]:
            # Symmetrising or storing P on the way out would make XLA compute it again each time.
            later = symmetrise(later)
            earlier, gains = riccati_step(later, *stage)
            return earlier, (later, gains)

        first, (later, gains) = jax.lax.scan(step, state_weights[-1], stages, reverse=True)
    riccati = jnp.concatenate([symmetrise(first)[None], later])
    feedback, feedforward = gains
    return ControlLaw(
        plant, riccati, feedback, feedforward, jax.vmap(_closed_loop)(plant, feedback)
    )


def _later_riccati_in_parallel(plant: Plant, state_weights: Array) -> Float[Array, "N n n"]:
    """`P[1:]` by associative scan (Särkkä and García-Fernández, arXiv:2104.03186).

    A stretch of steps acts on `P` as one step does, `P -> F + M' P (I + E P)^-1 M` with
    `E = B C^-1 B'`, so two stretches `(M, E, F)` merge into one.
    """
    identity = jnp.eye(state_weights.shape[-1], dtype=state_weights.dtype)

    def authority(plant: Plant) -> Array:
        reach = identity if plant.control_matrix is None else plant.control_matrix.T
        return apply(plant.control_matrix, solve_definite(plant.control_weight, reach))

    def merge(second: tuple, first: tuple) -> tuple:
        (m1, e1, f1), (m2, e2, f2) = first, second
        solved = jnp.linalg.solve(identity + matmul(e1, f2), jnp.concatenate([m1, e1], axis=1))
        m, e = jnp.split(solved, 2, axis=1)
        return (
            matmul(m2, m),
            symmetrise(e2 + matmul(matmul(m2, e), m2.T)),
            symmetrise(f1 + matmul(matmul(m1.T, f2), m)),
        )

    nothing = jnp.zeros_like(state_weights[:1])
    stretches = (
        jnp.concatenate([plant.transition[1:], nothing]),
        jnp.concatenate([jax.vmap(authority)(plant)[1:], nothing]),
        jax.vmap(symmetrise)(state_weights[1:]),
    )
    return jax.lax.associative_scan(jax.vmap(merge), stretches, reverse=True)[2]


def _run_affine(
    matrices: Array, offsets: Array, start: Array, *, reverse: bool, parallel: bool
) -> Float[Array, "N+1 n"]:
    """`start` and its images under the maps `v -> matrices[k] v + offsets[k]`, in time order."""

    def image(vector: Array, affine: tuple[Array, Array]) -> Array:
        return matvec(affine[0], vector) + affine[1]

    def step(vector: Array, affine: tuple[Array, Array]) -> tuple[Array, Array]:
        moved = image(vector, affine)
        return moved, moved

    def compose(inner: tuple[Array, Array], outer: tuple[Array, Array]) -> tuple[Array, Array]:
        return matmul(outer[0], inner[0]), image(inner[1], outer)

    if parallel:
        maps = jax.lax.associative_scan(jax.vmap(compose), (matrices, offsets), reverse=reverse)
        images = jax.vmap(image, (None, 0))(start, maps)
    else:
        _, images = jax.lax.scan(step, start, (matrices, offsets), reverse=reverse)
    return jnp.concatenate([images, start[None]] if reverse else [start[None], images])


def optimal_path(
    law: ControlLaw,
    pulls: Float[Array, "N+1 n"],
    forcing: Float[Array, "N n"] | None,
    x0: Float[Array, " n"] | None,
    parallel: bool,
) -> Path:
    """The path for `w` (the pulls) and `eta`, from `x0` or else from the best initial state."""
    backward, sources, drift = law.closed_loop.mT, pulls[:-1], 0
    if forcing is not None:
        drift = _times(law.riccati[1:], forcing)
        sources -= _times(backward, drift)
    offsets = _run_affine(backward, sources, pulls[-1], reverse=True, parallel=parallel)
    if x0 is None:
        x0 = matvec(invert_definite(law.riccati[0]), offsets[0])
    open_loop = _times(law.feedforward, offsets[1:] - drift)
    push = _times(law.plant.control_matrix, open_loop) + (0 if forcing is None else forcing)
    states = _run_affine(law.closed_loop, push, x0, reverse=False, parallel=parallel)
    controls = open_loop - _times(law.feedback, states[:-1])
    return Path(states, controls, _times(law.riccati, states) - offsets)


def path_change(law: ControlLaw, residuals: Path, *, free_start: bool, parallel: bool) -> Path:
    """The change of path that cancels these changes in the Lagrangian's gradient."""
    # A cost term linear in the controls is a shift of their origin, which forces the model.
    shift = -_times(jax.vmap(invert_definite)(law.plant.control_weight), residuals.controls)
    forcing = residuals.costates[1:] + _times(law.plant.control_matrix, shift)
    start = None if free_start else residuals.costates[0]
    change = optimal_path(law, -residuals.states, forcing, start, parallel)
    return Path(change.states, change.controls + shift, change.costates)


@eqx.filter_custom_jvp
def sweep_and_follow(
    plant: Plant,
    state_weights: Array,
    pulls: Array,
    forcing: Array | None,
    x0: Array,
    *,
    parallel: bool,
) -> Path:
    """Both halves. Derivatives reuse the gains instead of differentiating the Riccati sweep."""
    return optimal_path(riccati_sweep(plant, state_weights, parallel), pulls, forcing, x0, parallel)


@sweep_and_follow.def_jvp
def _(primals: tuple, tangents: tuple, *, parallel: bool) -> tuple[Path, Path]:
    law = riccati_sweep(*primals[:2], parallel=parallel)
    path = optimal_path(law, *primals[2:], parallel=parallel)

    def conditions(problem: tuple) -> Path:
        """The Lagrangian's gradient, less the terms that hold none of the problem's arrays."""
        plant, state_weights, pulls, forcing, x0 = problem
        later = path.costates[1:]
        pulled_back = jnp.pad(_times(plant.transition.mT, later), ((0, 1), (0, 0)))
        advanced = _times(plant.transition, path.states[:-1]) + (0 if forcing is None else forcing)
        stationarity = _times(plant.control_weight, path.controls)
        if plant.control_matrix is not None:
            advanced += _times(plant.control_matrix, path.controls)
            stationarity += _times(plant.control_matrix.mT, later)
        adjoint = _times(state_weights, path.states) - pulls + pulled_back
        return Path(adjoint, stationarity, jnp.concatenate([x0[None], advanced]))

    residuals = jvp_of(conditions, primals, tangents)
    return path, path_change(law, residuals, free_start=False, parallel=parallel)


def _times(matrices: Array | None, vectors: Array) -> Array:
    return jax.vmap(apply)(matrices, vectors)
