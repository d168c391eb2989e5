"""The minimiser behind 4D-Var and training, whose answer and status depend on no unit."""

from ._driver import Minimum, minimise
from ._objective import Objective
from ._search import Search

__all__ = ["Minimum", "Objective", "Search", "minimise"]
