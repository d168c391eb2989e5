"""Unknowns that are priced by a covariance, which may be singular or infinite, not by a weight.

Values come from a square root of the covariance, so nothing is inverted that could be singular.
Derivatives come from formulas in the covariance itself, since a root has none where a variance is
zero.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics._implicit import frozen, implicit, jvp_of
from ..._numerics._linalg import dot, invert_definite, matmul, matvec, solve_and_invert, symmetrise
from .._arguments import all_finite, apply


class Spread(eqx.Module):
    """The covariance `Q` of unknowns `u = root v`, whose price is `sum weights v^2 / 2`.

    A weight is 1, or 0 for a diffuse variable, whose variance counts as 0 in `matrix`. Methods take
    one step's.
    """

    matrix: Float[Array, "... p p"]
    root: Float[Array, "... p r"]
    weights: Float[Array, "... r"]

    @property
    def diffuse(self) -> Bool[Array, " p"]:
        return matvec(abs(self.root), 1 - self.weights) > 0

    def cost(self, unknowns: Float[Array, " p"], slope: Float[Array, " p"]) -> Float[Array, ""]:
        """`u' Q^-1 u / 2` at the optimum, where `u = -Q slope`.

        This form is stationary in the slope, so the slope's rounding error hardly counts.
        """
        slope = jnp.where(self.diffuse, 0, slope)
        return -dot(slope, unknowns + matvec(self.matrix, slope) / 2)

    def coordinates(self, unknowns: Float[Array, " p"]) -> Float[Array, " r"]:
        """The `v` that comes nearest to `unknowns`, each counted in its own deviation."""
        deviations = jnp.sqrt(jnp.sum(self.root**2, axis=1))
        deviations = jnp.where(deviations > 0, deviations, 1)
        root = self.root / deviations[:, None]
        ridge = 16 * len(root) * jnp.finfo(root.dtype).eps * self.weights
        normal = matmul(root.T, root) + jnp.diag(ridge)
        return matvec(invert_definite(normal), matvec(root.T, unknowns / deviations))


class Conditioned(eqx.Module):
    """What remains when the unknowns minimise their price plus `x' P x / 2`.

    With `Z = B' P B` and `E = B Q B'`, these are `(Q^-1 + Z)^-1`; that times `B' P`;
    `(P^-1 + E)^-1`; and `log det(I + Q Z)`, without the infinite logarithms of diffuse variances.
    The `inflation`, which has no derivative, is as the function of that name gives it.
    """

    covariance: Float[Array, "p p"]
    gain: Float[Array, "p n"]
    riccati: Float[Array, "n n"]
    log_det: Float[Array, ""]
    inflation: Float[Array, ""]


def condition(spread: Spread, reach: Array | None, riccati: Float[Array, "n n"]) -> Conditioned:
    """Minimise over unknowns that add `reach u` to the state; NaN if no minimum exists."""
    given = spread.matrix, reach, riccati
    spread, reach, riccati = frozen((spread, reach, riccati))
    moves = apply(reach, spread.root)
    hessian = jnp.diag(spread.weights) + symmetrise(in_controls(moves, riccati))
    gain, inverse = solve_and_invert(hessian, matmul(moves.T, riccati))
    kept = jnp.eye(len(riccati), dtype=riccati.dtype) - matmul(moves, gain)
    # A sum of squares stays semidefinite under rounding.
    relieved = matmul(kept.T, matmul(riccati, kept))
    relieved += matmul(gain.T, spread.weights[:, None] * gain)
    covariance = symmetrise(in_state(spread.root, inverse))
    found = Conditioned(
        covariance,
        matmul(spread.root, gain),
        relieved,
        log_det(hessian),
        inflation(hessian, inverse),
    )
    return implicit(found, given, _change_of_conditioned)


def _change_of_conditioned(found: Conditioned, given: tuple, changes: tuple) -> Conditioned:
    def terms(given: tuple) -> tuple[Array, ...]:
        matrix, reach, riccati = given
        coupling = apply(reach, riccati, transpose=True)
        return matrix, riccati, in_state(reach, matrix), in_controls(reach, riccati), coupling

    reach = given[1]
    d_matrix, d_riccati, d_noise, d_curvature, d_coupling = jvp_of(terms, given, changes)
    noise = in_state(reach, found.covariance)
    kept = jnp.eye(len(noise), dtype=noise.dtype) - apply(reach, found.gain)
    left = jnp.eye(len(d_matrix), dtype=noise.dtype)
    left -= found.gain if reach is None else matmul(found.gain, reach)
    pulled = matmul(d_matrix, apply(reach, found.riccati, transpose=True))
    return Conditioned(
        in_state(left, d_matrix) - in_state(found.covariance, d_curvature),
        matmul(left, pulled)
        + matmul(found.covariance, d_coupling - matmul(d_curvature, found.gain)),
        in_controls(kept, d_riccati) - in_state(found.riccati, d_noise),
        jnp.sum(found.riccati * d_noise) + jnp.sum(noise * d_riccati),
        jnp.zeros_like(found.inflation),
    )


def inflation(hessian: Float[Array, "r r"], inverse: Float[Array, "r r"]) -> Float[Array, ""]:
    """The most that an unknown's variance grows because the others are unknown too.

    Rounding errors grow as much, and no choice of units changes it. It is infinite if the Hessian
    is not definite, and zero if that overflowed, which is another fault.
    """
    ratios = hessian.diagonal() * inverse.diagonal()
    worst = jnp.where(all_finite(ratios), ratios.max(), jnp.inf)
    return jnp.where(all_finite(hessian.diagonal()), worst, 0)


def in_state(reach: Array | None, covariance: Array) -> Array:
    """`B Q B'` for a symmetric `Q`."""
    return covariance if reach is None else matmul(reach, matmul(covariance, reach.T))


def in_controls(reach: Array | None, riccati: Array) -> Array:
    """`B' P B` for a symmetric `P`."""
    return in_state(None if reach is None else reach.T, riccati)


def log_det(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The logarithm of a definite matrix's determinant."""
    return 2 * jnp.log(jnp.linalg.cholesky(matrix).diagonal()).sum()
