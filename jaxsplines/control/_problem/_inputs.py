"""The arrays of a problem as the user gave them, under the public functions' names."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._numerics._arrays import real_array
from ._leaves import float_trees

_COVARIANCES = "observation_cov", "background_cov", "model_error_cov"
_STATES = "observations", "x0", "background", "forcing"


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

    def converted(self, *, any_leaves: bool = False) -> "Inputs":
        """The same, as arrays of one floating dtype. The `args` keep their own.

        With `any_leaves`, states may be complex, and `x0` keeps what may be counters.
        """
        values = self._asdict()
        for name, value in values.items():
            if name not in self._field_defaults:
                required(name, value)
            if name in _COVARIANCES and callable(value):
                raise TypeError(
                    f"`{name}` cannot be a bare function; if it applies a square root of the "
                    "covariance, pass `Covariance(factor=function)`"
                )
        args = {
            name: as_args(name, values.pop(name)) for name in ("model_args", "observation_args")
        }
        trees = {name: values.pop(name) for name in (*_STATES, *_COVARIANCES)}
        allowed = (_STATES, ["x0"]) if any_leaves else ()
        return Inputs(**float_trees(self.x0, trees, values, ["observations"], *allowed), **args)


def required(name: str, value: Any) -> Any:
    """`value`, which `Inputs` would take as omitted if it were `None`."""
    if value is None:
        raise TypeError(f"`{name}` must hold real numbers, not None")
    return value


def as_args(name: str, args: Any) -> Any:
    """Extra arguments of a user's function as JAX arrays, so that indices stay integers."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(real_array(name, leaf)), args, is_leaf=lambda v: type(v) is list
    )
