"""The public functions of arrays, found afresh so that the tests that walk them miss none."""

import inspect
from types import ModuleType

import jaxsplines

HOST_SIDE = {"reports", "plots"}
AREAS = {name: getattr(jaxsplines, name) for name in jaxsplines.__all__ if name not in HOST_SIDE}
FUNCTIONS = {
    f"{area}.{name}": getattr(module, name)
    for area, module in AREAS.items()
    if isinstance(module, ModuleType)
    for name in module.__all__
    if callable(getattr(module, name)) and not inspect.isclass(getattr(module, name))
}
