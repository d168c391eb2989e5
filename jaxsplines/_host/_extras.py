"""Imports of optional dependencies."""

import warnings
from importlib import import_module
from types import ModuleType

from .._errors import MissingExtraError


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        with warnings.catch_warnings():  # NumPy hides this harmless one, unless filters were reset
            warnings.filterwarnings("ignore", "numpy.ndarray size changed", RuntimeWarning)
            return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'{purpose} needs {module}; install it with: pip install "jaxsplines[{extra}]"'
        ) from error
