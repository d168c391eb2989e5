"""From a public function's arguments to one checked, flat problem that every solver shares."""

from ._builder import build_problem, pose, solve_with
from ._covariance import Covariance, InverseCovariance, Root, invert_covariance
from ._inputs import Inputs, as_args
from ._layout import TreeLayout, float_trees
from ._mechanics import ControlProblem, Datum, Drive, Prior
from ._operators import (
    Adjoint,
    Map,
    Operators,
    per_time,
    prepare,
    require_second_derivatives,
    require_tangents,
)

__all__ = [
    "Adjoint",
    "ControlProblem",
    "Covariance",
    "Datum",
    "Drive",
    "Inputs",
    "InverseCovariance",
    "Map",
    "Operators",
    "Prior",
    "Root",
    "TreeLayout",
    "as_args",
    "build_problem",
    "float_trees",
    "invert_covariance",
    "per_time",
    "pose",
    "prepare",
    "require_second_derivatives",
    "require_tangents",
    "solve_with",
]
