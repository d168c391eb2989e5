"""Public names that load on first use, so that help and file reading need not wait for JAX."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def lazy_attributes(package: str, homes: Mapping[str, str | None]) -> Callable[[str], Any]:
    """A module `__getattr__`. `homes` gives each name's module, or `None` for a subpackage."""

    def get_attribute(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        if (home := homes[name]) is None:
            return import_module(f".{name}", package)
        return getattr(import_module(home, package), name)

    return get_attribute
