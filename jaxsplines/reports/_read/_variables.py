"""The values of netCDF variables as columns of a table."""

from typing import Any

import numpy as np
import pandas as pd

from .._interpret._numbers import as_text, distinct_texts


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


def shortest_decimals(values: np.ndarray) -> np.ndarray:
    """float32 as the float64 of its shortest decimal, so that 11.8 stays 11.8."""
    with np.errstate(invalid="ignore"):  # a signalling NaN
        wide = values.astype(np.float64)
        rest = np.flatnonzero((np.abs(wide) > 1e-10) & (np.abs(wide) < 1e6))
    scale = 10.0 ** (5 - np.floor(np.log10(np.abs(wide[rest]))))
    for _ in range(4):  # six digits, then up to nine, which always suffice
        rounded = np.rint(wide[rest] * scale) / scale
        same = rounded.astype(np.float32) == values[rest]
        wide[rest[same]] = rounded[same]
        rest, scale = rest[~same], 10 * scale[~same]
    return wide
