"""The operators G, S and N of the semi-implicit equations (Subias 2015, section 3.4).

    G f = int_t^1 f dt / t        S f = (1 / t) int_0^t f dt        N f = int_0^1 f dt

S and N act exactly on the xi functions that interpolate f, and G on the sigma functions. S - 1
takes xi to sigma, so the matrices inherit the constraint C1: G S - G - S + N = 0.
"""

import warnings
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._numerics._arrays import Given, as_switch, is_traced, require_shape
from .._numerics._linalg import inverse_or_zero, matmul, matvec
from .._status import Status, first_failure
from ..splines import bspline_integrals, clamped_knots
from ._bases import basis
from ._host import any_singular, blank_unless_ok, build_on_levels, call_precisely
from ._levels import shifted_knots, usable_knots, usable_levels, with_top

# Sigma is t times a spline of one order less, and this shift centres those on the levels.
SEMI_IMPLICIT_SHIFT = 0.5


class UnstableOperatorsWarning(RuntimeWarning):
    """`semi_implicit_operators` built a set whose spectrum is not real and positive."""


class SemiImplicitOperators(eqx.Module):
    """The result of `semi_implicit_operators`. Each matrix acts on values at the levels.

    - `G`: the integral of f / t from each level to the surface.
    - `S`: the mean of f from the top to each level.
    - `N`: the integral of f over the column; every row is the same.
    - `levels`, `knots`, `kappa`, `order`: what they were built with; `knots` are the internal ones.
    - `status`: OK only if every eigenvalue of `kappa G S + N` is real and positive, otherwise
      `UNSTABLE`; or `UNCHECKED` if that cannot be told, when traced on a TPU (it has no
      eigensolver) or in float32 on fine levels. With any other failure the matrices are NaN.
    """

    G: Float[Array, "L L"]
    S: Float[Array, "L L"]
    N: Float[Array, "L L"]
    levels: Float[Array, " L"]
    knots: Float[Array, " I"]
    kappa: Float[Array, ""]
    status: Int[Array, ""]
    order: int = eqx.field(static=True)


def semi_implicit_collocation(levels: Array, knots: Array, order: int) -> tuple[Array, Array]:
    """The paper's P_H and P_K, whose condition numbers measure a choice of knots."""
    return basis("xi", knots, with_top(levels), order), basis("sigma", knots, levels, order)[:, 1:]


def c1_residual(G: Array, S: Array, N: Array) -> Array:
    """The largest entry of G S - G - S + N."""
    return jnp.max(jnp.abs(matmul(G, S) - G - S + N))


def structure_matrix(G: Array, S: Array, N: Array, kappa: Array) -> Array:
    """The matrix whose eigenvalues are the squared gravity-wave speeds, in units of R T."""
    return kappa * matmul(G, S) + N


def _lagrange_weights(levels: Array, points: int) -> Array:
    """Weights that extrapolate to t = 0 from the polynomial through the top `points` levels."""
    top, same = levels[:points], jnp.eye(points, dtype=bool)
    factors = jnp.where(same, 1, top[None] / jnp.where(same, 1, top[None] - top[:, None]))
    return jnp.pad(jnp.prod(factors, axis=1), (0, levels.size - points))


@partial(jax.jit, static_argnames=("order", "repair"))
def _build(
    levels: Array,
    knots: Array | None,
    alpha: Array | None,
    kappa: Array,
    *,
    order: int,
    repair: bool,
) -> SemiImplicitOperators:
    t, levels_status = usable_levels(levels, order)
    require_shape("kappa", kappa, ())
    knots, knots_status = usable_knots(knots, shifted_knots(t, order, shift=SEMI_IMPLICIT_SHIFT))
    if alpha is None:
        alpha, valid = _lagrange_weights(t, order), jnp.isfinite(kappa)
    else:
        require_shape("extrapolation_weights", alpha, t.shape)
        # Weights may have been rounded to float32 on their way here.
        valid = jnp.isfinite(kappa) & (jnp.abs(alpha.sum() - 1) < 1e-6 * jnp.abs(alpha).sum())
        alpha = jnp.where(valid, alpha, 1)
        alpha = alpha / alpha.sum()

    # What follows is (3.40), rearranged so that no small entry is the difference of large ones.
    to_xi = inverse_or_zero(basis("xi", knots, with_top(t), order))
    xi_coefficients = to_xi[:, 1:] + jnp.outer(to_xi[:, 0], alpha)
    S = matmul(basis("spline", knots, with_top(t), order)[1:], xi_coefficients)
    N = jnp.broadcast_to(xi_coefficients[-1], S.shape)

    # To interpolate f by sigma functions is to interpolate f / t by splines of one order less.
    to_lower = inverse_or_zero(basis("spline", knots, t, order - 1))
    lower_coefficients = to_lower / t[None]
    integrals = bspline_integrals(clamped_knots(knots, order - 1), t, order - 1)
    G = -matmul(integrals.from_end, lower_coefficients)

    if repair:
        # Every sigma vanishes at the top, so G is wrong on constants. This row annihilates S - 1:
        # adding any multiple of it to the rows of G keeps C1.
        free = alpha + matvec(lower_coefficients.T, matvec(integrals.from_start.T, alpha))
        G = G + jnp.outer(-jnp.log(t) - G.sum(axis=1), free / free.sum())

    accurate = c1_residual(G, S, N) < 10 * jnp.finfo(t.dtype).eps ** 0.5
    status = first_failure(
        (levels_status != Status.OK, levels_status),
        (knots_status != Status.OK, knots_status),
        (~valid, Status.INVALID_INPUT),
        (any_singular(to_xi, to_lower) | ~accurate, Status.SINGULAR),
    )
    G, S, N = blank_unless_ok(status, G, S, N)
    return SemiImplicitOperators(G, S, N, levels, knots, kappa, status, order)


@jax.jit
def _spectrum_status(G: Array, S: Array, N: Array, kappa: Array) -> Array:
    def check(matrix: Array) -> Array:
        # The real Schur form gives a real eigenvalue an imaginary part of exactly zero.
        eigenvalues = jnp.linalg.eigvals(matrix)
        bad, size = ~((eigenvalues.imag == 0) & (eigenvalues.real > 0)), jnp.abs(eigenvalues)
        # The smallest eigenvalue falls like L^-4, and in float32 is soon lost in rounding.
        resolved = size >= 1000 * jnp.finfo(matrix.dtype).eps * size.max()
        return first_failure(
            (jnp.any(bad & resolved), Status.UNSTABLE), (bad.any(), Status.UNCHECKED)
        )

    def admit_unchecked(matrix: Array) -> Array:
        return jnp.full_like(matrix[0, 0], Status.UNCHECKED, jnp.int32)

    matrix = jnp.nan_to_num(jax.lax.stop_gradient(structure_matrix(G, S, N, kappa)))
    return jax.lax.platform_dependent(
        matrix, cpu=check, cuda=check, rocm=check, default=admit_unchecked
    )


def semi_implicit_operators(
    levels: Float[ArrayLike, " L"] | Given,
    order: int = 4,
    *,
    knots: Float[ArrayLike, " L+1-order"] | Given | None = None,
    extrapolation_weights: Float[ArrayLike, " L"] | Given | None = None,
    repair: bool = True,
    kappa: Float[ArrayLike, ""] | Given = 0.2857,
) -> SemiImplicitOperators:
    """Matrices for G, S and N that satisfy `G S - G - S + N = 0` to rounding.

    With the defaults all three are exact for polynomials of degree below `order`.

    Given known values, this builds in float64 and rounds once to the input's dtype, raises
    `InputError` for bad levels or knots, and warns with `UnstableOperatorsWarning`. Given traced
    values (`jit`, `vmap`, `grad`) it works in their dtype and reports through `status` alone.

    **Arguments:**

    - `levels`: pressure over surface pressure, strictly increasing in (0, 1); at least `order` of
      them, and at least 3.
    - `order`: of the B-splines, 2 or more. An odd order is no more accurate than the one below.
    - `knots`: internal knots. The default is `shifted_knots(levels, order, shift=0.5)`.
    - `extrapolation_weights`: the paper's alpha, which gives f(0) from the levels and sums to 1.
      The default is the polynomial through the top `order` levels.
    - `repair`: make G exact on constants. False gives the paper's (3.40) as printed.
    - `kappa`: R / c_p, used only to judge the spectrum.

    **Returns:** a `SemiImplicitOperators`.
    """
    build = partial(_build, repair=as_switch("repair", repair))
    optional = {"knots": knots, "extrapolation_weights": extrapolation_weights}
    built = build_on_levels(build, order, optional, levels=levels, **optional, kappa=kappa)
    # A second call, so that the verdict is on the rounded matrices that the caller gets.
    spectrum = call_precisely(_spectrum_status, G=built.G, S=built.S, N=built.N, kappa=built.kappa)
    if not is_traced(built) and int(spectrum) != Status.OK:
        warnings.warn(
            f"order {order} on these {len(built.levels)} levels: {Status(int(spectrum)).message}"
            " (see `operator_report` and `optimise_knots`)",
            UnstableOperatorsWarning,
            stacklevel=2,
        )
    status = jnp.where(built.status == Status.OK, spectrum, built.status)
    return replace(built, status=status)
