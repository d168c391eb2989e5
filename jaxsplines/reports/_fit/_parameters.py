"""Saving and loading the joint estimator's parameters as versioned JSON."""

import json
from os import PathLike
from pathlib import Path

from ..._errors import InputError
from ..._files import atomic_write
from ...flights._joint import JointParameters
from ...flights._joint._parameters import from_document, to_document


def save_parameters(parameters: JointParameters, path: str | PathLike[str]) -> None:
    """Write the joint estimator's parameters to a JSON file, without losing a digit.

    **Arguments:**

    - `parameters`: as from `fit_joint_parameters`.
    - `path`: the file to write.

    Raises `InputError`, and writes nothing, if they could not be loaded again.
    """
    document = to_document(parameters)
    try:
        from_document(document)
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
    Raises `InputError` if the file holds anything else, or another version of the format.
    """
    content = Path(path).expanduser().read_bytes()
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        raise InputError(f"cannot use {path}: it is not JSON") from None
    try:
        return from_document(document)
    except ValueError as error:
        raise InputError(f"cannot use {path}: {error}") from None
