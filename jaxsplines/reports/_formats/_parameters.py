"""Saving and loading the joint estimator's parameters as versioned JSON."""

import json
from dataclasses import fields, is_dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._host._files import atomic_write
from ...flights import JointParameters

_FORMAT, _VERSION = "jaxsplines joint parameters", 2
# Version 2 shows the network more features. Version 1 has columns for the first so many only.
_VERSION_1_COLUMNS = {"course": 49, "sweep": 25}


def save_parameters(parameters: JointParameters, path: str | PathLike[str]) -> None:
    """Write the joint estimator's parameters to a JSON file, without losing a digit.

    **Arguments:**

    - `parameters`: as from `fit_joint_parameters`.
    - `path`: the file to write.

    Raises `InputError`, and writes nothing, if they could not be loaded again.
    """
    document = {"format": _FORMAT, "version": _VERSION, **_plain(parameters)}
    try:
        _from_document(document)
    except ValueError as error:
        raise InputError(f"these parameters cannot be saved: {error}") from None
    entries = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in document.items())
    text = ",\n".join(entries).replace("], ", "],\n  ")
    with atomic_write(path) as draft:
        draft.write_text(f"{{\n{text}\n}}\n", encoding="utf-8")


def load_parameters(path: str | PathLike[str]) -> JointParameters:
    """Read a file written by `save_parameters` or `jaxsplines fit`.

    **Arguments:**

    - `path`: the file to read.

    **Returns:**

    `JointParameters` whose leaves are float64 NumPy arrays, which suit every precision and device.
    Raises `InputError` if the file holds anything else, or a later version of the format.
    """
    content = Path(path).expanduser().read_bytes()
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        raise InputError(f"cannot use {path}: it is not JSON") from None
    try:
        return _from_document(document)
    except ValueError as error:
        raise InputError(f"cannot use {path}: {error}") from None


def _plain(value: Any) -> Any:
    """Nested dicts and lists of numbers, with the fewest digits that restore them."""
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    return np.asarray(value).astype(str).astype(float).tolist()


def _from_document(document: Any) -> JointParameters:
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError("it does not hold the joint estimator's parameters")
    version, layout = document.get("version"), JointParameters.default()
    if version not in (1, _VERSION):
        raise ValueError(
            f"its format version is {version!r}, "
            f"but this release of jaxsplines reads versions 1 and {_VERSION}"
        )
    columns = _VERSION_1_COLUMNS if version == 1 else {}
    return _restore(document, layout, columns)


def _restore(section: Any, layout: Any, columns: dict[str, int]) -> Any:
    """A record like `layout`, from a `section` that may store fewer `columns` of some matrices."""
    found = {}
    for name, like in ((field.name, getattr(layout, field.name)) for field in fields(layout)):
        if not isinstance(section, dict) or name not in section:
            raise ValueError(f"`{name}` is missing")
        if is_dataclass(like):
            found[name] = _restore(section[name], like, columns)
        elif name in columns:
            stored = _array(name, section[name], (len(like), columns[name]))
            found[name] = np.pad(stored, ((0, 0), (0, like.shape[1] - columns[name])))
        else:
            found[name] = _array(name, section[name], like.shape)
    return replace(layout, **found)


def _array(name: str, entry: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.asarray(entry, float)
    except (TypeError, ValueError, OverflowError):
        array = None
    if array is None or array.shape != shape or not np.isfinite(array).all():
        wanted = f"finite numbers in shape {shape}" if shape else "a finite number"
        raise ValueError(f"`{name}` must be {wanted}")
    if not shape and array <= 0:
        raise ValueError(f"`{name}` must be positive, not {array}")
    return array
