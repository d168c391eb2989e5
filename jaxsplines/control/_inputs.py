"""The arrays of a problem as the user gave them, under the public functions' names."""

from typing import Any, NamedTuple

from ._arguments import named_floats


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

    def converted(self) -> "Inputs":
        """The same, as arrays of one floating dtype."""
        return Inputs(**named_floats(**self._asdict()))
