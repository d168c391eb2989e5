"""The sweep method for a linear model and a quadratic cost, in sequence or parallel in time.

    minimise    sum_{k=0}^{N} (x[k]' F[k] x[k] / 2 - w[k]' x[k]) + sum_{k<N} u[k]' C[k] u[k] / 2
    subject to  x[k+1] = M[k] x[k] + B[k] u[k] + eta[k]

The costate is affine in the state, `P[k] x[k] - g[k]`. `P` and the gains need neither `w` nor
`eta`; `g` then runs backwards and the state forwards, each as a chain of affine maps.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics._implicit import frozen, jvp_of
from ..._numerics._linalg import (
    has_full_rank,
    invert_definite,
    matmul,
    matvec,
    solve_definite,
    symmetrise,
)
from .._arguments import apply
from ._spread import Conditioned, Spread, condition, in_controls, in_state


class Plant(eqx.Module):
    """`M`, `B` (`None` for the identity) and the controls' price, for one step or a stack.

    The price is `C`, or a covariance in place of its inverse. Beside `C`, a `cross` adds
    `u' cross x` to the cost; the parallel sweep does not allow it.
    """

    transition: Float[Array, "... n n"]
    control_matrix: Float[Array, "... n p"] | None
    price: Float[Array, "... p p"] | Spread
    cross: Float[Array, "... p n"] | None = None


class Quadratic(eqx.Module):
    """The part of a problem that holds no data. Without `start`, the initial state is fixed."""

    plant: Plant
    state_weights: Float[Array, "times n n"]
    start: Spread | None


class Sources(eqx.Module):
    """`w`, `eta`, and the initial state or its prior mean."""

    pulls: Float[Array, "times n"]
    forcing: Float[Array, "steps n"] | None
    x0: Float[Array, " n"]


class ControlLaw(eqx.Module):
    """A quadratic with its Riccati matrices `P`, gains `K` and `G`, and closed loop `M - B K`.

    `start` is the uncertainty left in a free initial state. `determined` says whether that, and
    any controls with a covariance, stand clear of rounding error.
    """

    quadratic: Quadratic
    riccati: Float[Array, "times n n"]
    feedback: Float[Array, "steps p n"]
    feedforward: Float[Array, "steps p n"]
    closed_loop: Float[Array, "steps n n"]
    start: Conditioned | None
    determined: Bool[Array, ""]


class Path(eqx.Module):
    """A solution of the two-point boundary problem, or the residuals of its three conditions."""

    states: Float[Array, "times n"]
    controls: Float[Array, "steps p"]
    costates: Float[Array, "times n"]


class StepGains(eqx.Module):
    """One step's `K` and `G`, and the inflation of controls that have a covariance."""

    feedback: Array
    feedforward: Array
    inflation: Array | None


def control_hessian(plant: Plant, riccati: Float[Array, "n n"]) -> Float[Array, "p p"]:
    """`C + B' P B`: the curvature of the remaining cost in one step's control."""
    assert not isinstance(plant.price, Spread)
    reached = apply(plant.control_matrix, riccati, transpose=True)
    return plant.price + apply(plant.control_matrix, reached.T, transpose=True)


def closed_loop(plant: Plant, feedback: Array) -> Float[Array, "n n"]:
    """`M - B K`."""
    return plant.transition - apply(plant.control_matrix, feedback)


def riccati_step(
    later: Float[Array, "n n"], plant: Plant, state_weight: Float[Array, "n n"]
) -> tuple[Float[Array, "n n"], StepGains]:
    """`P[k]` from a symmetric `P[k+1]`, with that step's gains; NaN if no minimum exists."""
    carried = matmul(later, plant.transition)
    if isinstance(plant.price, Spread):
        left = condition(plant.price, plant.control_matrix, later)
        feedforward = apply(plant.control_matrix, left.covariance).T
        gains = StepGains(matmul(feedforward, carried), feedforward, left.inflation)
        return state_weight + in_controls(plant.transition, left.riccati), gains
    hessian = control_hessian(plant, later)
    feedforward = solve_definite(hessian, _reach(plant).T)
    feedback = matmul(feedforward, carried)
    if plant.cross is not None:
        feedback += solve_definite(hessian, plant.cross)
        state_weight -= 2 * symmetrise(matmul(feedback.T, plant.cross))
    # Unlike the paper's (3.11), a sum of squares stays semidefinite under rounding.
    riccati = (
        state_weight
        + in_controls(closed_loop(plant, feedback), later)
        + in_controls(feedback, plant.price)
    )
    return riccati, StepGains(feedback, feedforward, None)


def _reach(plant: Plant) -> Array:
    identity = jnp.eye(len(plant.transition), dtype=plant.transition.dtype)
    return identity if plant.control_matrix is None else plant.control_matrix


def riccati_sweep(quadratic: Quadratic, parallel: bool) -> ControlLaw:
    """Everything that does not depend on the data."""
    plant, state_weights, start = quadratic.plant, quadratic.state_weights, quadratic.start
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
    left = None if start is None else condition(start, None, riccati[0])
    determined = jnp.asarray(True)
    if gains.inflation is not None:
        determined &= has_full_rank(gains.inflation.max(), jnp.asarray(len(first)))
    if left is not None:
        determined &= has_full_rank(left.inflation, jnp.asarray(len(riccati)))
    loop = jax.vmap(closed_loop)(plant, gains.feedback)
    return ControlLaw(quadratic, riccati, gains.feedback, gains.feedforward, loop, left, determined)


def _later_riccati_in_parallel(plant: Plant, state_weights: Array) -> Float[Array, "steps n n"]:
    """`P[1:]` by associative scan (Särkkä and García-Fernández, arXiv:2104.03186).

    A stretch of steps acts on `P` as one step does, `P -> F + M' P (I + E P)^-1 M` with
    `E = B C^-1 B'`, so two stretches `(M, E, F)` merge into one.
    """
    identity = jnp.eye(state_weights.shape[-1], dtype=state_weights.dtype)

    def authority(plant: Plant) -> Array:
        if isinstance(plant.price, Spread):
            return in_state(plant.control_matrix, plant.price.matrix)
        return apply(plant.control_matrix, solve_definite(plant.price, _reach(plant).T))

    def merge(second: tuple, first: tuple) -> tuple:
        (m1, e1, f1), (m2, e2, f2) = first, second
        rows = _pivot_scales(*frozen((e1.diagonal(), f2.diagonal())))[:, None]
        right = jnp.concatenate([m1, e1], axis=1)
        solved = jnp.linalg.solve(rows * (identity + matmul(e1, f2)), rows * right)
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


def _pivot_scales(variances: Array, weights: Array) -> Array:
    """One over a size of each variable, so that its units do not choose the pivots."""
    scales = jnp.where(variances > 0, jax.lax.rsqrt(variances), jnp.sqrt(weights))
    return jnp.where(scales > 0, scales, 1)


def _run_affine(
    matrices: Array, offsets: Array, start: Array, *, reverse: bool, parallel: bool
) -> Float[Array, "times n"]:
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


def optimal_path(law: ControlLaw, sources: Sources, parallel: bool) -> Path:
    """The path that the law gives for these data."""
    path = _follow(law, sources, parallel)
    if law.start is None and not isinstance(law.quadratic.plant.price, Spread):
        return path
    # Variances often differ widely, and then the law magnifies the rounding of a variable's offset.
    # One step of iterative refinement takes that out; being zero in theory, it has no derivative.
    law, sources, rough = frozen((law, sources, path))
    change = path_change(law, _residuals(law.quadratic, sources, rough), parallel)
    return jax.tree.map(jnp.add, path, change)


def _follow(law: ControlLaw, data: Sources, parallel: bool, push: Array | None = None) -> Path:
    """`push` is added to the controls that the law would choose."""
    pulls, forcing, x0 = data.pulls, data.forcing, data.x0
    backward, sources, drift = law.closed_loop.mT, pulls[:-1], 0
    if forcing is not None:
        drift = each_times(law.riccati[1:], forcing)
        sources -= each_times(backward, drift)
    offsets = _run_affine(backward, sources, pulls[-1], reverse=True, parallel=parallel)
    if law.start is not None:
        x0 += matvec(law.start.covariance, offsets[0] - matvec(law.riccati[0], x0))
    open_loop = each_times(law.feedforward, offsets[1:] - drift)
    open_loop = open_loop if push is None else open_loop + push
    moves = each_times(law.quadratic.plant.control_matrix, open_loop)
    moves += 0 if forcing is None else forcing
    states = _run_affine(law.closed_loop, moves, x0, reverse=False, parallel=parallel)
    controls = open_loop - each_times(law.feedback, states[:-1])
    return Path(states, controls, each_times(law.riccati, states) - offsets)


def path_change(law: ControlLaw, residuals: Path, parallel: bool) -> Path:
    """The change of path that cancels these changes in the conditions of a minimum.

    The controls' condition is on `C u + B' costate`, or with a covariance on `u + Q B' costate`.
    """
    plant, start, forcing = law.quadratic.plant, residuals.costates[0], residuals.costates[1:]
    if isinstance(plant.price, Spread):
        # The controls' origin shifts, which forces the model.
        forcing -= each_times(plant.control_matrix, residuals.controls)
        change = _follow(law, Sources(-residuals.states, forcing, start), parallel)
        return Path(change.states, change.controls - residuals.controls, change.costates)
    inverse = law.feedforward
    if plant.control_matrix is not None:
        inverse = jax.vmap(invert_definite)(jax.vmap(control_hessian)(plant, law.riccati[1:]))
    pulls = jnp.pad(each_times(law.feedback.mT, residuals.controls), ((0, 1), (0, 0)))
    push = -each_times(inverse, residuals.controls)
    return _follow(law, Sources(pulls - residuals.states, forcing, start), parallel, push)


def _residuals(quadratic: Quadratic, sources: Sources, path: Path) -> Path:
    """How far `path` is from meeting the conditions of a minimum."""
    plant, start, first = quadratic.plant, quadratic.start, sources.x0 - path.states[0]
    pulled_back = jnp.pad(each_times(plant.transition.mT, path.costates[1:]), ((0, 1), (0, 0)))
    adjoint = each_times(quadratic.state_weights, path.states) - sources.pulls
    adjoint += pulled_back - path.costates
    slopes = control_slopes(plant.control_matrix, path)
    if isinstance(plant.price, Spread):
        stationarity = path.controls + each_times(plant.price.matrix, slopes)
    else:
        stationarity = each_times(plant.price, path.controls) + slopes
    defects = each_times(plant.transition, path.states[:-1]) - path.states[1:]
    defects += 0 if sources.forcing is None else sources.forcing
    defects += each_times(plant.control_matrix, path.controls)
    if start is not None:
        first = jnp.where(start.diffuse, 0, first - matvec(start.matrix, path.costates[0]))
        # A diffuse variable's condition is that its first costate is zero.
        adjoint = adjoint.at[0].add(jnp.where(start.diffuse, path.costates[0], 0))
    return Path(adjoint, stationarity, jnp.concatenate([first[None], defects]))


@eqx.filter_custom_jvp
def sweep_and_follow(
    quadratic: Quadratic, sources: Sources, *, parallel: bool
) -> tuple[Path, Array]:
    """Both halves: the path, and whether it is determined.

    Derivatives reuse the gains instead of differentiating the Riccati sweep.
    """
    law = riccati_sweep(quadratic, parallel)
    return optimal_path(law, sources, parallel), law.determined


@sweep_and_follow.def_jvp
def _(primals: tuple, tangents: tuple, *, parallel: bool) -> tuple[tuple, tuple]:
    law = riccati_sweep(primals[0], parallel)
    path = optimal_path(law, primals[1], parallel)
    residuals = jvp_of(lambda problem: _residuals(problem[0], problem[1], path), primals, tangents)
    return (path, law.determined), (path_change(law, residuals, parallel), None)


def control_slopes(control_matrix: Array | None, path: Path) -> Float[Array, "steps p"]:
    """`B' costate`: the slope of the remaining cost in each control."""
    return each_times(None if control_matrix is None else control_matrix.mT, path.costates[1:])


def each_times(matrices: Array | None, vectors: Array) -> Array:
    """Each step's matrix, or the identity, times its vector."""
    return jax.vmap(apply)(matrices, vectors)
