"""The error for input that a user can correct, and imports of optional dependencies."""

import warnings
from collections.abc import Collection
from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """A file, table or option that cannot be used. The message is one line naming the cause."""


class WrongTypeError(TypeError, ValueError):
    """An argument of the wrong type. Callers have caught it as either of its bases."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The message gives the install command."""


def require_one_of(name: str, value: object, choices: Collection[str]) -> None:
    """Raise `InputError` unless the argument called `name` is among `choices`."""
    if not (isinstance(value, str) and value in choices):
        raise InputError(f"`{name}` must be one of {', '.join(choices)}, not {value!r}")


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
