"""Check a hand-written gradient or adjoint against autodiff and against the function itself."""

from ._checker import check_adjoint, check_gradient
from ._library import check_library
from ._report import Finding, Report

__all__ = ["Finding", "Report", "check_adjoint", "check_gradient", "check_library"]
