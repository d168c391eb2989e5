"""A table as delimited text, a block of rows at a time, several times faster than `to_csv`."""

import re
from collections.abc import Callable, Iterator
from importlib.util import find_spec

import numpy as np
import pandas as pd

from .._interpret._numbers import distinct_texts
from .._interpret._times._calendar import utc_values

_BLOCK_ROWS = 20_000
_NUMBERS = re.compile(r"[+-][\d.,][\d.,\s]*(?:[eE][+-]?\d+|,\s*-[\d.]+)?|-+")


def text_blocks(frame: pd.DataFrame, delimiter: str) -> Iterator[bytes]:
    """The header and then the rows, in UTF-8. Numbers read back exactly."""
    special = re.compile(f'["\r\n{delimiter}]')

    def cell(text: str) -> str:
        if _is_formula(text):
            text = f"'{text}"
        return '"' + text.replace('"', '""') + '"' if special.search(text) else text

    yield (delimiter.join(cell(str(name)) for name in frame.columns) + "\n").encode()
    columns = [frame.iloc[:, place] for place in range(frame.shape[1])]
    formats = [_format_for(column, cell) for column in columns]
    for start in range(0, len(frame), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        cells = [form(column.iloc[rows]) for form, column in zip(formats, columns, strict=True)]
        yield ("\n".join(map(delimiter.join, zip(*cells, strict=True))) + "\n").encode()


def _is_formula(text: str) -> bool:
    """Whether a spreadsheet would run the text. A signed number, or a pair of them, is safe."""
    if text.startswith(("\t", "\r")):
        return True
    return text.lstrip().startswith(("=", "@", "+", "-")) and not _NUMBERS.fullmatch(text)


def _format_for(column: pd.Series, cell: Callable[[str], str]) -> Callable[[pd.Series], list[str]]:
    if column.dtype.kind == "f":
        return _format_floats
    if column.dtype.kind == "M":
        ticks = utc_values(column.dropna()).view("int64")
        unit = "us" if (ticks % 1000).any() else "ms" if (ticks % 1_000_000).any() else "s"
        zone = "naive" if column.dt.tz is None else "UTC"

        def format_times(part: pd.Series) -> list[str]:
            codes, distinct = pd.factorize(utc_values(part))
            return _spread(np.datetime_as_string(distinct, unit, zone).tolist(), codes)

        return format_times

    def format_text(part: pd.Series) -> list[str]:
        codes, texts = distinct_texts(part)
        return _spread(texts[:-1] if part.dtype.kind in "iub" else [*map(cell, texts[:-1])], codes)

    return format_text


def _spread(texts: list[str] | np.ndarray, codes: np.ndarray) -> list[str]:
    return np.append(np.asarray(texts, object), "")[codes].tolist()


def _format_floats(part: pd.Series) -> list[str]:
    single = str(part.dtype).lower().startswith("float32")
    codes, values = pd.factorize(part.to_numpy("f4" if single else "f8", na_value=np.nan))
    if single:
        return _spread(values.astype(str).tolist(), codes)
    texts = np.empty(len(values), object)
    rest = np.ones(len(values), bool)
    if len(values) > 1000 and find_spec("pyarrow"):
        import pyarrow as pa

        # Arrow finds the same shortest digits much faster, and in this range spells them alike.
        rest = (np.abs(values) < 1e-4) | (np.abs(values) >= 1e9) | (values == np.rint(values))
        texts[~rest] = pa.array(values[~rest]).cast(pa.string()).to_numpy(zero_copy_only=False)
    texts[rest] = list(map(repr, values[rest].tolist()))
    return _spread(texts, codes)
