"""The user's choices for a minimisation."""

from typing import Any, NamedTuple

import jax
import optax

from ..._numerics._arrays import as_floats, as_integer, require_type


class Search(NamedTuple):
    """The user's choices."""

    optimizer: optax.GradientTransformation | None
    max_steps: Any
    tolerance: Any
    incremental: bool = False
    max_inner_steps: int | None = None

    def checked(self) -> "Search":
        """The same, unless a choice is of the wrong kind."""
        if self.optimizer is not None:
            wanted = "an Optax optimiser"
            require_type("optimizer", self.optimizer, optax.GradientTransformation, wanted)
            if self.incremental:
                raise ValueError("`incremental=True` has no use for an `optimizer`")
        steps, tolerance, inner_steps = self.max_steps, self.tolerance, self.max_inner_steps
        if not isinstance(steps, jax.Array):
            steps = as_integer("max_steps", steps)
        if inner_steps is not None:
            inner_steps = as_integer("max_inner_steps", inner_steps, least=1)
        if tolerance is not None:
            (tolerance,) = as_floats(tolerance=tolerance)
        return Search(self.optimizer, steps, tolerance, bool(self.incremental), inner_steps)
