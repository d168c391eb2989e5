"""From a public function's arguments to one checked, flat problem that every solver shares."""

from ._builder import Inputs, Posed, as_args, build_problem, pose, required, solve_with
from ._covariance import Covariance, InverseCovariance, Root, invert_covariance, square_root
from ._layout import TreeLayout, float_trees, is_row, with_counters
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
    "Posed",
    "Prior",
    "Root",
    "TreeLayout",
    "as_args",
    "build_problem",
    "float_trees",
    "invert_covariance",
    "is_row",
    "per_time",
    "pose",
    "prepare",
    "require_second_derivatives",
    "require_tangents",
    "required",
    "solve_with",
    "square_root",
    "with_counters",
]
