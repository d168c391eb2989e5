"""Covariances in the form that they were given: their square roots, and their inverses."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics._arrays import as_floats, as_integer, broadcast_argument, require_shape
from ..._numerics._implicit import frozen
from ..._numerics._linalg import dot, fixed_noise, invert_definite, matmul, symmetrise
from ..._numerics._step_sums import kernel_sums, require_order
from .._arguments import all_finite, restrict
from .._krylov import solve_symmetric
from ._layout import TreeLayout
from ._operators import prepare

_PROBES = 16


class Covariance(eqx.Module):
    """A covariance given by its diagonal or by a square root, and never made dense by 4D-Var.

    It goes wherever a covariance does. A number, one diagonal, or matrices need no wrapper.

    **Arguments:**

    - `diagonal`: variances, shaped as the variables that they belong to, with a leading axis if
      they vary in time. A number stands for a whole array.
    - `factor`: `L` in the covariance `L L'`: a matrix `(n, r)`, such as an ensemble's deviations
      from its mean divided by `sqrt(r - 1)`; one such matrix for each time; or a linear JAX
      function `v -> L v`, whose result is shaped as the variables.
    - `rank`: the length of the vector `v` that a function takes. If it is omitted, `v` is shaped
      as the variables too.
    """

    diagonal: Any
    factor: Any
    rank: int | None = eqx.field(static=True)

    def __init__(self, *, diagonal: Any = None, factor: Any = None, rank: Any = None) -> None:
        if (diagonal is None) == (factor is None):
            raise ValueError("give a `Covariance` either `diagonal` or `factor`")
        if rank is not None and not callable(factor):
            raise ValueError("`rank` is only for a `factor` that is a function")
        self.diagonal, self.factor = diagonal, factor
        self.rank = None if rank is None else as_integer("rank", rank, least=1)

    @classmethod
    def smooth(
        cls, shape: Any, length_scale: Any, *, sd: Any = 1.0, periodic: Any = False, order: int = 4
    ) -> "Covariance":
        """Nearly Gaussian correlations on a regular grid, by B-spline smoothers.

        The variance is exact up to the edges, and the cost does not depend on the length scale.

        **Arguments:**

        - `shape`: of the grid, with one to three axes. The variables are one array of that size.
        - `length_scale`: L in exp(-r^2 / (2 L^2)), in grid steps; one, or one for each axis.
          One that is not positive, or on a periodic axis over about 0.4 of it, is invalid.
        - `sd`: the standard deviation, or an array of them in that `shape`.
        - `periodic`: whether the grid wraps round; one, or one for each axis.
        - `order`: of the B-spline, from 1 to 8. A higher one is nearer the Gaussian.
        """
        shape = tuple(as_integer("shape", n, least=1) for n in np.atleast_1d(shape).tolist())
        if not 1 <= len(shape) <= 3:
            raise ValueError(f"`shape` must have one to three axes, not {len(shape)}")
        require_order("order", order)
        length_scale, sd = as_floats(length_scale=length_scale, sd=sd)
        if np.shape(periodic) not in ((), (len(shape),)):
            raise ValueError("`periodic` must be one truth value, or one for each axis")
        wraps = tuple(map(bool, np.broadcast_to(periodic, len(shape))))
        length_scale = broadcast_argument("length_scale", length_scale, (len(shape),))
        sd = broadcast_argument("sd", sd, shape)
        return cls(factor=Smoother(length_scale, sd, shape, wraps, order))


def flat_covariance(name: str, given: Any, layout: TreeLayout, times: int, dtype: Any) -> Any:
    """Matrices `(T, n, n)`, or a `Covariance` of flat arrays with that axis, or of a function.

    `T` is 1 unless the covariance varies.
    """
    size = layout.size

    def stack(matrix: Array, columns: int | str, *others: tuple) -> Array:
        require_shape(name, matrix, *others, (size, columns), (times, size, columns))
        return matrix if matrix.ndim == 3 else matrix[None]

    # A complex vector has two variables for each of its entries.
    if eqx.is_array(given) and given.shape not in ((), (size,), layout.vector_shape):
        return stack(given, size, (), (size,))
    given = given if isinstance(given, Covariance) else Covariance(diagonal=given)
    if given.factor is None:
        variances = layout.spread(name, given.diagonal, times, to_both_parts=True)
        return Covariance(diagonal=jnp.atleast_2d(variances))
    if not callable(given.factor):
        if not eqx.is_array(given.factor):
            raise TypeError(f"the factor of `{name}` must be an array or a function")
        return Covariance(factor=stack(given.factor, "r"))
    rank, layouts = given.rank or size, () if given.rank else (layout,)
    function = prepare(f"{name}.factor", given.factor, layout, layouts, jnp.zeros(rank, dtype))
    return Covariance(factor=function, rank=rank)


def with_fixed_counters(flat: Any, layout: TreeLayout) -> Any:
    """A flat covariance of a state's variables, extended by counters that have no variance."""
    if flat is None or layout == layout.variables:
        return flat
    if not isinstance(flat, Covariance):
        return layout.padded(layout.padded(flat), axis=-2)
    if flat.factor is None:
        return Covariance(diagonal=layout.padded(flat.diagonal))
    if not callable(flat.factor):
        return Covariance(factor=layout.padded(flat.factor, axis=-2))
    return Covariance(factor=eqx.Partial(_padded_image, flat.factor, layout), rank=flat.rank)


def _padded_image(factor: Any, layout: TreeLayout, noise: Array) -> Array:
    return layout.padded(factor(noise))


class Root(eqx.Module):
    """`L` with `L L'` a semidefinite covariance. Methods take and return a row for each time.

    Where the `covariance` itself was given, `L` carries no derivative: at a zero variance it has
    none, although the analysis does. `excess` carries the derivative instead.
    """

    factor: Any  # (T, n) deviations, (T, n, r) matrices, or a function
    covariance: Array | None
    diffuse: Array | None  # the variances that were infinite, and count as zero here
    rank: int = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)

    @property
    def is_diagonal(self) -> bool:
        return not callable(self.factor) and self.factor.ndim == 2

    def times(self, rows: Array) -> Array:
        """`L v`."""
        if callable(self.factor):
            return jnp.asarray(jax.vmap(self.factor)(rows))
        return _times(self.factor, rows)

    def transposed_times(self, rows: Array) -> Array:
        """`L' w`."""
        if callable(self.factor):
            return jax.vjp(self.times, jnp.zeros((len(rows), self.rank), rows.dtype))[1](rows)[0]
        return _times(self.factor if self.is_diagonal else self.factor.mT, rows)

    def excess(self, rows: Array) -> Array:
        """`(covariance - L L') w`, which is zero, with the derivative that `L` lacks."""
        if self.covariance is None:
            return jnp.zeros_like(rows)
        return _times(self.covariance - frozen(self.covariance), rows)

    def during(self, steps: Array) -> "Root":
        """The root at these steps only."""
        if callable(self.factor) or len(self.factor) == 1:
            return self
        return jax.tree.map(lambda leaf: leaf[steps], self)

    def variances(self) -> Array:
        """The diagonal, `(T, n)`. For a function it is a rough estimate, in the right units."""
        if callable(self.factor):
            probes = fixed_noise((_PROBES, self.rank), self.dtype)
            return jnp.mean(self.times(probes) ** 2, axis=0, keepdims=True)
        return self.factor**2 if self.is_diagonal else jnp.sum(self.factor**2, axis=2)

    def dense(self) -> Array:
        """`L` as matrices, `(T, n, r)`."""
        if not callable(self.factor):
            return jax.vmap(jnp.diag)(self.factor) if self.is_diagonal else self.factor
        return self.times(jnp.eye(self.rank, dtype=self.dtype)).T[None]

    def matrix(self) -> Array:
        """The covariance as matrices, `(T, n, n)`, differentiable in whatever was given."""
        if self.covariance is None:
            return jax.vmap(lambda factor: matmul(factor, factor.T))(self.dense())
        return jax.vmap(jnp.diag)(self.covariance) if self.is_diagonal else self.covariance

    def draw(self, key: Array, times: int) -> Array:
        """Gaussian errors of this covariance, differentiable while its rank stays the same."""
        noise = jax.random.normal(key, (times, self.rank), self.dtype)
        if self.covariance is None:
            return self.times(noise)
        if self.is_diagonal:
            return _times(_safe_sqrt(self.covariance), noise)
        return _times(jax.vmap(_moving_root)(self.covariance), noise)


def _times(operator: Array, rows: Array) -> Array:
    if operator.ndim == 2:
        return operator * rows
    if len(operator) == 1:
        return matmul(rows, operator[0].T)
    return jnp.einsum("tij,tj->ti", operator, rows, precision="highest")


def _safe_sqrt(variances: Array) -> Array:
    return jnp.where(variances > 0, jnp.sqrt(jnp.where(variances > 0, variances, 1)), 0)


def square_root(
    given: Any, size: int, dtype: Any, *, may_be_diffuse: bool = False
) -> tuple[Root, Bool[Array, ""], Bool[Array, ""]]:
    """The root of a flat covariance, and whether that is valid and semidefinite."""
    yes = jnp.asarray(True)
    if not isinstance(given, Covariance):
        matrices = jax.vmap(symmetrise)(given)
        finite = all_finite(matrices)
        # The decomposition need not end on values that are not finite.
        held = frozen(jnp.where(finite, matrices, 0))
        deviations, roots, vectors, sound = jax.vmap(_spectrum)(held)
        factor = deviations[:, :, None] * vectors * roots[:, None]
        return Root(factor, matrices, None, size, dtype), finite, sound.all()
    if given.factor is None:
        variances, diffuse = given.diagonal, None
        if may_be_diffuse:
            diffuse = jnp.isposinf(variances[0])
            variances = jnp.where(diffuse[None], 0, variances)
        root = Root(_safe_sqrt(frozen(variances)), variances, diffuse, size, dtype)
        return root, all_finite(variances), (variances >= 0).all()
    if not callable(given.factor):
        root = Root(given.factor, None, None, given.factor.shape[2], dtype)
        return root, all_finite(given.factor), yes
    root = Root(given.factor, None, None, given.rank or size, dtype)
    probe = fixed_noise((1, root.rank), dtype)
    # Doubling and changing sign are exact, so a linear function passes whatever it rounds.
    once, twice = frozen(root).times(jnp.concatenate([probe, -2 * probe]))
    return root, (abs(2 * once + twice) <= 1e-3 * abs(once)).all() & all_finite(once), yes


def _spectrum(matrix: Array) -> tuple[Array, Array, Array, Array]:
    """The deviations; the roots of the correlations' eigenvalues; their vectors; and soundness."""
    deviations = _safe_sqrt(matrix.diagonal())
    divisor = jnp.where(deviations > 0, deviations, 1)
    correlations = matrix / divisor[:, None] / divisor[None]
    values, vectors = jnp.linalg.eigh(correlations)
    # The small eigenvalues carry the error of the large ones. A second pass, in a basis where the
    # matrix is nearly diagonal and graded from large to small, brings it down to the input's own.
    residual = correlations - matmul(vectors * values[None], vectors.T)
    nearly_diagonal = jnp.diag(values) + matmul(vectors.T, matmul(residual, vectors))
    values, turn = jnp.linalg.eigh(nearly_diagonal[::-1, ::-1])
    vectors = matmul(vectors[:, ::-1], turn)
    rounding = jnp.finfo(matrix.dtype).eps * values[-1]
    sound = values[0] >= -16 * (rounding + jnp.finfo(matrix.dtype).eps * len(matrix) ** 0.5)
    sound &= ((deviations > 0)[:, None] | (matrix == 0)).all()
    # A negative eigenvalue is rounding error, and so are the positive ones that are no larger.
    return deviations, _safe_sqrt(jnp.where(values > -values[0], values, 0)), vectors, sound


def _moving_root(matrix: Array) -> Array:
    """The deviations times the symmetric root of the correlations, with two right derivatives.

    They come from Newton steps of zero length, as the eigenvectors have none at a repeated value.
    """
    _, roots, vectors, _ = _spectrum(frozen(matrix))
    deviations = _safe_sqrt(matrix.diagonal())
    scaled = vectors / jnp.where(deviations > 0, deviations, 1)[:, None]
    correlations, root = matmul(scaled.T, matmul(matrix, scaled)), jnp.diag(roots)
    sums = roots[:, None] + roots[None]
    sums = jnp.where(sums**2 > 16 * jnp.finfo(sums.dtype).eps * roots[-1] ** 2, sums, jnp.inf)
    for _ in range(2):
        residual = correlations - matmul(root, root)
        root += (residual - frozen(residual)) / sums
    return deviations[:, None] * matmul(vectors, matmul(root, vectors.T))


class InverseCovariance(eqx.Module):
    """The inverse covariance of the components that are present. Methods take one time's."""

    present: Array  # (..., m)
    inverse: Array  # (..., m) or (..., m, m)

    def weigh(self, errors: Array) -> Array:
        """The inverse covariance times a vector or a matrix, whose absent rows do not count."""
        if errors.ndim == 1:
            return self.weigh(errors[:, None])[:, 0]
        errors = jnp.where(self.present[:, None], errors, 0)
        if self.inverse.ndim == 1:
            return self.inverse[:, None] * errors
        return matmul(self.inverse, errors)

    def cost(self, errors: Float[Array, " m"]) -> Float[Array, ""]:
        """Half the weighted square of the errors."""
        errors = jnp.where(self.present, errors, 0)
        return dot(errors, self.weigh(errors)) / 2

    def log_det(self) -> Float[Array, ""]:
        """The logarithm of the covariance's determinant."""
        if self.inverse.ndim == 1:
            return -jnp.log(self.inverse).sum()
        return -2 * jnp.log(jnp.linalg.cholesky(self.inverse).diagonal()).sum()

    def sharpness(self) -> Float[Array, " m"]:
        """One over each component's deviation, given the others; zero where it is absent."""
        diagonal = self.inverse if self.inverse.ndim == 1 else self.inverse.diagonal()
        return jnp.where(self.present, jnp.sqrt(diagonal), 0)

    def colour(self, noise: Float[Array, " m"]) -> Float[Array, " m"]:
        """Errors of this covariance, from white noise."""
        if self.inverse.ndim == 1:
            return noise / jnp.sqrt(self.inverse)
        return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(self.inverse).T, noise)


def invert_covariance(
    given: Any, present: Bool[Array, "times m"]
) -> tuple[InverseCovariance, Bool[Array, ""], Bool[Array, ""]]:
    """The inverse at each time, and whether the part in use is finite and positive definite."""
    times, size = present.shape
    if isinstance(given, Covariance) and given.factor is None:
        used = jnp.where(present, given.diagonal, 1)
        return InverseCovariance(present, 1 / used), all_finite(used), (used > 0).all()
    rank = size
    if isinstance(given, Covariance):
        rank, given = given.factor.shape[2], jax.vmap(lambda f: matmul(f, f.T))(given.factor)
    # Absent components leave the covariance before it is inverted, not the inverse afterwards.
    used = jax.vmap(restrict)(jnp.broadcast_to(given, (times, size, size)), present)
    inverse = jax.vmap(lambda matrix: invert_definite(symmetrise(matrix)))(used)
    definite = all_finite(inverse) & (present.sum(axis=1) <= rank).all()
    return InverseCovariance(present, inverse), all_finite(used), definite


def solve_with_root(root: Root, rough: InverseCovariance, errors: Array) -> Array:
    """`(L L')^-1 errors` among the components present, by conjugate gradients; NaN if they fail.

    `rough` is a diagonal that is near the inverse.
    """

    def product(flat: Array) -> Array:
        rows = jnp.where(rough.present, flat.reshape(errors.shape), 0)
        return jnp.where(rough.present, root.times(root.transposed_times(rows)), 0).ravel()

    scale = frozen(jax.vmap(InverseCovariance.sharpness)(rough)).ravel()
    right, solve = jnp.where(rough.present, errors, 0), partial(solve_symmetric, scale=scale)
    found = jax.lax.custom_linear_solve(product, right.ravel(), solve, symmetric=True)
    return found.reshape(errors.shape)


class Smoother(eqx.Module):
    """Smooths white noise by B-splines, as Purser and Zhu (2016) propose, to the deviation `sd`."""

    length_scale: Array
    sd: Array
    shape: tuple[int, ...] = eqx.field(static=True)
    periodic: tuple[bool, ...] = eqx.field(static=True)
    order: int = eqx.field(static=True)

    def __call__(self, noise: Any) -> Array:
        if not eqx.is_array(noise) or noise.size != self.sd.size:
            raise ValueError(f"a smooth covariance needs variables in one array of {self.shape}")
        field = noise.reshape(self.shape)
        for axis, periodic in enumerate(self.periodic):
            rows = jnp.moveaxis(field, axis, -1)
            scale = self.length_scale[axis].astype(noise.dtype)
            smoothed = _along_rows(rows.reshape(-1, rows.shape[-1]), scale, self.order, periodic)
            field = jnp.moveaxis(smoothed.reshape(rows.shape), -1, axis)
        return (self.sd.astype(noise.dtype) * field).reshape(noise.shape)


@partial(jax.jit, static_argnames=("order", "periodic"))
def _along_rows(rows: Array, length_scale: Array, order: int, periodic: bool) -> Array:
    """Each point is a cell of unit width. The kernel's squares say what variance it is left."""
    size = rows.shape[1]
    # Smoothing twice gives the correlation, so the kernel and a cell have half of its variance.
    half_width = jnp.sqrt(3 * order * jnp.maximum(length_scale**2 / 2 - 1 / 12, 1e-3))
    is_valid = (length_scale > 0) & (half_width <= size if periodic else half_width < jnp.inf)
    half_width = jnp.full(size, jnp.where(is_valid, half_width, 1))

    def smooth(rows: Array) -> Array:
        rows, start = (jnp.tile(rows, (1, 3)), -size) if periodic else (rows, 0)
        edges = jnp.arange(rows.shape[1] + 1, dtype=rows.dtype) + (start - 0.5)
        return kernel_sums(edges, rows, half_width, order, jnp.arange(size, dtype=rows.dtype))

    squares = smooth(jnp.eye(1, size, dtype=rows.dtype))[0] ** 2
    to_edge = jnp.cumsum(squares)
    variance = to_edge[-1:] if periodic else to_edge + to_edge[::-1] - squares[0]
    return smooth(rows) * jnp.where(is_valid, variance**-0.5, jnp.nan)[None]
