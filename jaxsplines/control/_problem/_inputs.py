"""The arrays of a problem as the user gave them, under the public functions' names."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._numerics._arrays import real_array
from ._layout import float_trees

_COVARIANCES = "observation_cov", "background_cov", "model_error_cov"
_TREES = "observations", "x0", "background", "forcing", *_COVARIANCES


class Inputs(NamedTuple):
    """`None` stands for an argument that was omitted, or that a function does not have."""

    observations: Any
    x0: Any
    observation_cov: Any
    transition: Any = None
    observation_matrix: Any = None
    control_weight: Any = None
    control_matrix: Any = None
    forcing: Any = None
    controls: Any = None
    initial_controls: Any = None
    background: Any = None
    background_cov: Any = None
    model_error_cov: Any = None
    lower: Any = None
    upper: Any = None
    model_args: Any = None
    observation_args: Any = None

    def converted(self) -> "Inputs":
        """The same, as arrays of one floating dtype. The `args` keep their own."""
        values = self._asdict()
        for name, value in values.items():
            if value is None and name not in self._field_defaults:
                raise TypeError(f"`{name}` must hold real numbers, not None")
            if name in _COVARIANCES and callable(value):
                raise TypeError(
                    f"`{name}` cannot be a bare function; if it applies a square root of the "
                    "covariance, pass `Covariance(factor=function)`"
                )
        args = {
            name: as_args(name, values.pop(name)) for name in ("model_args", "observation_args")
        }
        trees = {name: values.pop(name) for name in _TREES}
        return Inputs(**float_trees(self.x0, trees, values, missing=["observations"]), **args)


def as_args(name: str, args: Any) -> Any:
    """Extra arguments of a user's function as JAX arrays, so that indices stay integers."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(real_array(name, leaf)), args, is_leaf=lambda v: type(v) is list
    )
