"""Whether the working precision can hold a nonlinear tracking problem's optimal path.

Rounding each state is a forcing that the search can neither see nor price. Much of it is noise. But
a control smaller than the rounding is lost whole, step after step, and that adds up.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._numerics._linalg import fixed_noise
from ._following import Path, each_times, path_change
from ._riccati import ControlLaw

# An error is too large beyond the sum of these shares: of the deviation that a time's observations
# give the variable, of its range along the path, and of its own rounding error.
_OF_DEVIATION, _OF_RANGE, _OF_ROUNDING = 0.02, 3e-4, 10


def is_blurred(path: Path, law: ControlLaw) -> Bool[Array, ""]:
    """Whether rounding the states moves the optimal path too far; `law` is the sweep about it."""
    states = path.states
    rounding = jnp.finfo(states.dtype).eps / 2 * abs(states)
    pushes = jnp.pad(
        each_times(law.quadratic.plant.control_matrix, path.controls), ((1, 0), (0, 0))
    )
    forcing = rounding * fixed_noise(states.shape, states.dtype) - jnp.clip(
        pushes, -rounding, rounding
    )
    residuals = Path(jnp.zeros_like(states), jnp.zeros_like(path.controls), forcing)
    errors = abs(path_change(law, residuals, parallel=False).states)

    weights = law.quadratic.state_weights.diagonal(axis1=1, axis2=2)
    times_seen = jnp.maximum(jnp.sum(weights > 0, axis=0, dtype=states.dtype), 1)
    deviations = (weights.sum(axis=0) / times_seen) ** -0.5
    allowed = _OF_DEVIATION * deviations + _OF_RANGE * jnp.ptp(states, axis=0)
    return (errors.max(axis=0) > allowed + _OF_ROUNDING * rounding.max(axis=0)).any()
