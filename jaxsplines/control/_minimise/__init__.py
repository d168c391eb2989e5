"""The minimiser behind 4D-Var and training, whose answer and status depend on no unit."""

from ._driver import Minimum, Search, minimise
from ._objective import Objective

__all__ = ["Minimum", "Objective", "Search", "minimise"]
