"""The errors that a user can correct, which kernels and the host side both raise."""

from collections.abc import Collection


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


class NoReportsError(InputError):
    """An input is sound, but holds no aircraft's report."""
