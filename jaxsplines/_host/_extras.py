"""Imports of optional dependencies, and their use from threads."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

from .._errors import MissingExtraError

ONE_AT_A_TIME = threading.RLock()
"""Held around netCDF's and ODB's C libraries and changes to the warning filters: none is safe in
two threads at once."""


@contextmanager
def ignoring(
    category: type[Warning] = Warning, message: str = "", module: str = ""
) -> Iterator[None]:
    """Without a library's warnings of one kind."""
    with ONE_AT_A_TIME, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, category, module)
        yield


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        # NumPy hides this harmless warning, unless the filters were reset.
        with ignoring(RuntimeWarning, "numpy.ndarray size changed"):
            return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'{purpose} needs {module}; install it with: pip install "jaxsplines[{extra}]"'
        ) from error
