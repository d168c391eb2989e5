"""The shape that a correction may take, and the result that holds it."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._errors import require_one_of
from ..._numerics._arrays import Checked, as_integer, require_shape

Structure = Literal["full", "diagonal", "tridiagonal", "lower", "upper"]

_BANDS = {
    "full": (np.inf, np.inf),
    "diagonal": (0, 0),
    "tridiagonal": (1, 1),
    "lower": (np.inf, 0),
    "upper": (0, np.inf),
}


class Correction(eqx.Module):
    """A matrix `S`, with which the model's step `M(x)` becomes `M(x) + S x`.

    **Attributes:**

    - `matrix`: `S`, `(n, n)`; or `(windows, n, n)` if sub-windows were asked for.
    - `per_step`: the matrix in force at each step, so that `transition + per_step` is the corrected
      model for `forecast` or `track`.
    - `cost`: the function that was fitted, at `S`, with the ridge term.
    - `status`: a `Status` code. `POOR_FIT` means that the corrected model does worse than the
      uncorrected one, and leaves every value in place.
    - `ridge`: the one given, or chosen.

    The rest need the model, and have no derivatives. An error is the RMS distance of a free run
    from the states, or in training from the observations, counted in their standard deviations.

    - `error`, `uncorrected_error`: of the model with `S`, and without.
    - `held_out_error`: with `ridge="auto"`, the error on data that were kept out of each fit.
    - `growth`: the factor by which the corrected model magnifies a perturbation in a step, in the
      long run. For one transition matrix it is the spectral radius of `M + S`.
    """

    matrix: Float[Array, "... n n"]
    per_step: Float[Array, "N n n"]
    cost: Float[Array, ""]
    status: Int[Array, ""]
    ridge: Float[Array, ""] | None = None
    error: Float[Array, ""] | None = None
    uncorrected_error: Float[Array, ""] | None = None
    held_out_error: Float[Array, ""] | None = None
    growth: Float[Array, ""] | None = None


class Form(NamedTuple):
    """The user's choices for the matrix. No `ridge` means that the data are to choose it."""

    ridge: Any
    max_growth: Any
    structure: Structure | Checked
    mask: Array | None
    windows: int | Checked | None

    @property
    def is_full(self) -> bool:
        return self.structure == "full" and self.mask is None

    def allowed(self, size: int) -> Bool[Array, "n n"]:
        """The entries that both the structure and the mask leave free."""
        require_one_of("structure", self.structure, _BANDS)
        below, above = _BANDS[self.structure]
        offset = np.arange(size)[None] - np.arange(size)[:, None]
        band = jnp.asarray((-below <= offset) & (offset <= above))
        if self.mask is None:
            return band
        require_shape("mask", self.mask, (size, size))
        return band & self.mask.astype(bool)

    def window_of_step(self, steps: int) -> Int[np.ndarray, " steps"]:
        """The sub-window that each step belongs to."""
        windows = 1 if self.windows is None else as_integer("windows", self.windows)
        if not 1 <= windows <= steps:
            raise ValueError(f"`windows` must be between 1 and the {steps} steps, not {windows}")
        return np.arange(steps) * windows // steps

    def shown(self, matrices: Float[Array, "windows n n"], steps: int) -> tuple[Array, Array]:
        """The result's `matrix` and `per_step`."""
        if self.windows is None:
            return matrices[0], jnp.broadcast_to(matrices, (steps, *matrices.shape[1:]))
        return matrices, matrices[self.window_of_step(steps)]

    def has_valid_limit(self) -> Bool[Array, ""]:
        return jnp.asarray(self.max_growth is None or self.max_growth > 0)

    def check_shapes(self) -> None:
        for name in "ridge", "max_growth":
            if getattr(self, name) is not None:
                require_shape(name, getattr(self, name), ())


def is_automatic(ridge: Any) -> bool:
    """Whether the data are to choose the ridge."""
    return isinstance(ridge, str) and ridge == "auto"
