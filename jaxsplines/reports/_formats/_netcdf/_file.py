"""The one place where netCDF is opened, and its variables as columns of a table."""

import errno
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...._errors import InputError
from ...._host._extras import ONE_AT_A_TIME, import_extra
from ..._parsing._numbers import as_text, distinct_texts, shortest_decimals
from .._content import check_size

_HEAP = re.compile(rb"GCOL\x01...(.{8})", re.DOTALL)
_HEAP_ENTRY = struct.Struct("<H6xQ")


@contextmanager
def opened(content: bytes) -> Iterator[Any]:
    """The file, within the size limit. What the library raises on damage becomes `InputError`."""
    netcdf = import_extra("netCDF4", "netcdf", "reading netCDF")
    try:
        _check_heaps(content)
        with ONE_AT_A_TIME, netcdf.Dataset("reports", memory=content) as file:
            variables = all_variables(file).values()
            rows = max((variable.shape[0] for variable in variables if variable.ndim), default=0)
            check_size(sum(map(_expanded_size, variables)), rows)
            yield file
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, IndexError, AttributeError, TypeError) as error:
        raise InputError(f"it is a damaged or truncated netCDF file ({error})") from error


def _expanded_size(variable: Any) -> int:
    """Every number becomes a float64, and text that was never written its fill value."""
    fill = getattr(variable, "_FillValue", "") if variable.dtype is str else ""
    return int(variable.size) * (1 if variable.dtype == "S1" else 8 + len(fill))


def _check_heaps(content: bytes) -> None:
    """HDF5 keeps text in heaps with no checksum, and loops for ever on free space of no size."""
    for found in _HEAP.finditer(content):
        start = found.start()
        end = min(start + int.from_bytes(found[1], "little"), len(content))
        at = start + _HEAP_ENTRY.size
        while at + _HEAP_ENTRY.size <= end:
            index, size = _HEAP_ENTRY.unpack_from(content, at)
            if not (index or size):
                raise ValueError("its text is corrupt")
            at += _HEAP_ENTRY.size + -(-size // 8) * 8 if index else size


@contextmanager
def netcdf_file(path: Path, mode: str) -> Iterator[Any]:
    """An open file, whose library's errors are those of any other file."""
    netcdf = import_extra("netCDF4", "netcdf", "writing netCDF")
    try:
        with ONE_AT_A_TIME, netcdf.Dataset(path, mode) as file:
            yield file
    except RuntimeError as error:  # how the library reports a full disk
        raise OSError(errno.EIO, str(error)) from error


def stripped_texts(column: pd.Series) -> pd.Series:
    """Text without its padding, and None where nothing else is left."""
    codes, texts = distinct_texts(column)
    return pd.Series(
        np.array([text.strip() or None for text in texts], object)[codes]
    ).infer_objects()


def all_variables(group: Any) -> dict[str, Any]:
    """The variables of a file and of its groups, by path, such as `MetaData/height`."""
    found = dict(group.variables)
    for name, inner in group.groups.items():
        found |= {f"{name}/{path}": variable for path, variable in all_variables(inner).items()}
    return found


def column_of(variable: Any) -> pd.Series:
    """A variable's values, missing where they are its fill value. Of a stack, the newest."""
    variable.set_auto_chartostring(False)
    values = variable[:]
    if variable.dtype == "S1" and values.ndim == 2:
        letters = np.ascontiguousarray(np.ma.filled(values, b""))
        values = letters.view(f"S{letters.shape[1]}").ravel()
    elif values.ndim == 2:
        values = values[:, 0]
    name = variable.name
    if values.dtype.kind in "SOU":
        texts = stripped_texts(pd.Series(np.asarray(values, object), dtype=object)).rename(name)
        return texts.mask(texts == as_text(getattr(variable, "_FillValue", "")))
    if values.dtype.kind not in "iuf":
        return pd.Series(np.full(len(values), np.nan), name=name)
    raw, missing = np.ma.getdata(values), np.ma.getmaskarray(values)
    raw = shortest_decimals(raw) if raw.dtype.str[1:] == "f4" else raw.astype(np.float64)
    return pd.Series(np.where(missing, np.nan, raw), name=name)
