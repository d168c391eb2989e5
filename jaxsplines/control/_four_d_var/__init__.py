"""4D-Var, the minimum principle with a free initial state: section 2c of the paper."""

from ._analysis import Analysis, four_d_var

__all__ = ["Analysis", "four_d_var"]
