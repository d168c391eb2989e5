"""Burgers' equation and its low-order models: section 4 and appendix B of the paper.

The linear equation is `q_t + sin(x) q_x = 0` with `q(x, 0) = sin x`. A state holds the amplitudes
of `sin(j x)` for `j = 1..n`.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._numerics._arrays import Checked, Given, as_floats, as_integer, require_shape
from .._numerics._linalg import matmul, matvec
from ._models import Method, discretise


def _count_modes(modes: Given) -> int:
    return as_integer("modes", modes, least=1)


def burgers_solution(
    x: Float[ArrayLike, "..."] | Given, t: Float[ArrayLike, "..."] | Given
) -> Float[Array, "..."]:
    """The exact solution of the linear Burgers equation, `sin x / (cosh t + sinh t cos x)`.

    **Arguments:**

    - `x`, `t`: positions and times, which broadcast together.

    **Returns:**

    `q(x, t)`.
    """
    return _solution(*jnp.broadcast_arrays(*as_floats(x=x, t=t)))


@jax.jit
def _solution(x: Array, t: Array) -> Array:
    # The same denominator as a sum of positive terms, which does not cancel at the front, x = pi.
    return jnp.sin(x) / (jnp.exp(t) * jnp.cos(x / 2) ** 2 + jnp.exp(-t) * jnp.sin(x / 2) ** 2)


def burgers_coefficients(
    t: Float[ArrayLike, "*times"] | Given, modes: int | Checked
) -> Float[Array, "*times modes"]:
    """The exact Fourier sine coefficients of `burgers_solution`.

    They are `(1 - r^2) (-r)^(j-1)` with `r = tanh(t / 2)`.

    **Arguments:**

    - `t`: times, of any shape.
    - `modes`: how many coefficients.

    **Returns:**

    The coefficients for `j = 1..modes`, along a new last axis.
    """
    return _coefficients(as_floats(t=t)[0], _count_modes(modes))


@eqx.filter_jit
def _coefficients(t: Array, modes: int) -> Array:
    first, ratio = jnp.cosh(t / 2)[..., None] ** -2, -jnp.tanh(t / 2)[..., None]
    return jnp.cumprod(jnp.concatenate([first, jnp.repeat(ratio, modes - 1, -1)], -1), -1)


def nonlinear_burgers_tendency(amplitudes: Float[ArrayLike, " n"] | Given) -> Float[Array, " n"]:
    """The Galerkin truncation of `q_t + q q_x = 0` to sine waves, for `discretise`.

    It conserves the sum of the squared amplitudes.

    **Arguments:**

    - `amplitudes`: those of `sin(j x)` for `j = 1..n`.

    **Returns:**

    Their rates of change.
    """
    (state,) = as_floats(amplitudes=amplitudes)
    require_shape("amplitudes", state, ("n",))
    size = len(state)
    waves = np.arange(1, size + 1)
    # Waves j and l feed each other through the waves j + l and j - l, the latter extended oddly.
    sums, differences = waves[:, None] + waves[None], waves[:, None] - waves[None]
    padded = jnp.pad(state, (1, size))
    odd = padded[abs(differences)] * jnp.asarray(np.sign(differences), state.dtype)
    return jnp.asarray(waves, state.dtype) / 4 * matvec(padded[sums] - odd, state)


class LowOrderModel(eqx.Module):
    """LOM(n), the linear Burgers equation truncated to `n` sine waves: `dq/dt = A q`.

    Properties depend on `n` alone and are NumPy float64 values; methods are JAX functions.

    **Arguments:**

    - `modes`: `n`, at least 1.
    """

    modes: int = eqx.field(static=True, converter=_count_modes)

    @property
    def _waves(self) -> np.ndarray:
        return np.arange(1.0, self.modes + 1)

    @property
    def matrix(self) -> Float[np.ndarray, "n n"]:
        """`A`, with `A[i, i-1] = -(i-1)/2` and `A[i, i+1] = (i+1)/2`, counting from 1."""
        return (np.diag(self._waves[1:], 1) - np.diag(self._waves[:-1], -1)) / 2

    @property
    def determinant(self) -> float:
        """`n! / 2^n` for even `n`, and zero for odd."""
        return 0.0 if self.modes % 2 else math.prod(j / 2 for j in range(1, self.modes + 1))

    @property
    def characteristic_polynomial(self) -> Float[np.ndarray, " coefficients"]:
        """The coefficients of `det(s I - A)`, highest power first, as `numpy.polyval` takes."""
        before, now = np.ones(1), np.array([1.0, 0.0])
        for j in range(2, self.modes + 1):
            before, now = now, np.append(now, 0) + j * (j - 1) / 4 * np.pad(before, (2, 0))
        return now

    @property
    def ellipsoid_volume(self) -> float:
        """The volume of the states whose `energy` is at most 1."""
        half = self.modes / 2
        ball = half * math.log(math.pi) - math.lgamma(half + 1)
        return math.exp(ball - math.lgamma(self.modes + 1) / 2)

    @property
    def frequencies(self) -> Float[np.ndarray, " pairs"]:
        """The positive `w`, rising, in the eigenvalues `+-i w`. Odd `n` has eigenvalue 0 too."""
        return np.diag(self.jordan_form[1], 1)[::2].copy()

    @property
    def jordan_form(self) -> tuple[Float[np.ndarray, "n n"], Float[np.ndarray, "n n"]]:
        """Real `V` and `L` with `A V = V L` and `V^-1 = V' diag(1..n)`.

        `L` has a block `[[0, w], [-w, 0]]` for each frequency, then a zero if `n` is odd. A pair of
        columns `a`, `b` of `V` makes the eigenvector `a + i b` of the eigenvalue `i w`.
        """
        size, pairs, waves = self.modes, self.modes // 2, self._waves
        # Scaling wave j by i^j / sqrt(j) turns A into i times a symmetric tridiagonal matrix.
        values, vectors = np.linalg.eigh(np.diag(np.sqrt(waves[:-1] * waves[1:]) / 2, -1))
        phases = np.array([1, 1j, -1, -1j])[np.arange(size) % 4]
        vectors = (phases / np.sqrt(waves))[:, None] * np.where(vectors[:1] < 0, -vectors, vectors)
        rotating = np.sqrt(2) * vectors[:, size - pairs :]
        planes = np.stack([rotating.real, rotating.imag], axis=-1).reshape(size, 2 * pairs)
        basis = np.hstack([planes, vectors[:, pairs : size - pairs].real])
        above = np.zeros(size - 1)
        above[::2] = values[size - pairs :]
        return basis, np.diag(above, 1) - np.diag(above, -1)

    def energy(self, amplitudes: Float[ArrayLike, "*times n"] | Given) -> Float[Array, " *times"]:
        """`sum_j j q_j^2` over the last axis, which the model conserves."""
        (state,) = as_floats(amplitudes=amplitudes)
        require_shape("amplitudes", state, (*state.shape[:-1], self.modes))
        return jnp.sum(state**2 * jnp.full_like(state, self._waves), axis=-1)

    def solution(
        self,
        t: Float[ArrayLike, "*times"] | Given,
        q0: Float[ArrayLike, " n"] | Given | None = None,
    ) -> Float[Array, "*times n"]:
        """`exp(A t) q0` in closed form, at times of any shape; `q0` defaults to `sin x`."""
        return _rotate(self, *as_floats(t=t, q0=[1] + [0] * (self.modes - 1) if q0 is None else q0))

    def transition(
        self, dt: Float[ArrayLike, ""] | Given, *, method: Method | Checked = "euler"
    ) -> Float[Array, "n n"]:
        """The matrix of one step by a method of `discretise`. Euler's, the paper's, is unstable."""
        return _transition(self, as_floats(dt=dt)[0], method)


@eqx.filter_jit
def _rotate(model: LowOrderModel, t: Array, q0: Array) -> Array:
    require_shape("q0", q0, (model.modes,))
    basis, blocks = model.jordan_form
    basis, inverse, turn, rates = (
        jnp.asarray(constant, t.dtype)
        for constant in (basis, basis.T * model._waves, np.sign(blocks), abs(blocks).sum(axis=1))
    )
    start = matvec(inverse, q0)
    angles = t.reshape(-1, 1) * rates[None]
    turned = jnp.cos(angles) * start[None] + jnp.sin(angles) * matvec(turn, start)[None]
    return matmul(turned, basis.T).reshape(*t.shape, model.modes)


@eqx.filter_jit
def _transition(model: LowOrderModel, dt: Array, method: Method | Checked) -> Array:
    tendency = eqx.Partial(matvec, jnp.asarray(model.matrix, dt.dtype))
    step = discretise(tendency, dt, method=method)
    return jax.vmap(step, out_axes=1)(jnp.eye(model.modes, dtype=dt.dtype))
