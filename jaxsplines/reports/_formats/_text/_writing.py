"""A table as delimited text, a block of rows at a time, several times faster than `to_csv`."""

import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._parsing._numbers import distinct_texts
from ..._parsing._times._calendar import utc_values

_BLOCK_ROWS = 20_000
_BLOCKS_AT_ONCE = 4
_NUMBERS = re.compile(r"[+-][\d.,][\d.,\s]*(?:[eE][+-]?\d+|,\s*-[\d.]+)?|-+")


class _Cells(NamedTuple):
    """Distinct `texts`, as a list or an Arrow array, and each row's place among them or -1."""

    texts: Any
    codes: np.ndarray


def text_blocks(frame: pd.DataFrame, delimiter: str) -> Iterator[bytes]:
    """The header and then the rows, in UTF-8. Numbers read back exactly."""
    special = re.compile(f'["\r\n{delimiter}]')

    def cell(text: str) -> str:
        if _is_formula(text):
            text = f"'{text}"
        return '"' + text.replace('"', '""') + '"' if special.search(text) else text

    yield (delimiter.join(cell(str(name)) for name in frame.columns) + "\n").encode()
    frame = frame.copy(deep=False)
    frame.attrs = {}  # or pandas copies them with every slice
    columns = [frame.iloc[:, place] for place in range(frame.shape[1])]
    formats = [_format_for(column, cell) for column in columns]

    def block(parts: list[pd.Series]) -> bytes:
        return _join([form(part) for form, part in zip(formats, parts, strict=True)], delimiter)

    starts = range(0, len(frame), _BLOCK_ROWS)
    with ThreadPoolExecutor(_BLOCKS_AT_ONCE) as pool:
        for at in range(0, len(starts), _BLOCKS_AT_ONCE):
            rows = (slice(start, start + _BLOCK_ROWS) for start in starts[at:][:_BLOCKS_AT_ONCE])
            yield from pool.map(block, ([column.iloc[own] for column in columns] for own in rows))


def _join(columns: list[_Cells], delimiter: str) -> bytes:
    """Arrow, if it is installed, makes no Python object of a cell, and works on every core."""
    if not (columns and find_spec("pyarrow")):
        cells = (np.array([*texts, ""], object)[codes].tolist() for texts, codes in columns)
        return ("\n".join(map(delimiter.join, zip(*cells, strict=True))) + "\n").encode()
    import pyarrow as pa
    import pyarrow.compute

    def text(value: str) -> Any:
        return pa.scalar(value, pa.large_string())

    join: Any = pyarrow.compute.binary_join_element_wise  # pyright: ignore
    cells = (
        pa.array(texts, pa.large_string()).take(pa.array(codes, mask=codes < 0)).fill_null("")
        for texts, codes in columns
    )
    lines = join(join(*cells, text(delimiter)), text(""), text("\n"))
    _, offsets, content = lines.buffers()
    return content[: np.frombuffer(offsets, np.int64)[len(lines)]].to_pybytes()


def _is_formula(text: str) -> bool:
    """Whether a spreadsheet would run the text. A signed number, or a pair of them, is safe."""
    if text.startswith(("\t", "\r")):
        return True
    return text.lstrip().startswith(("=", "@", "+", "-")) and not _NUMBERS.fullmatch(text)


def _format_for(column: pd.Series, cell: Callable[[str], str]) -> Callable[[pd.Series], _Cells]:
    if column.dtype.kind == "f":
        return _format_floats
    if column.dtype.kind == "M":
        ticks = utc_values(column.dropna()).view("int64")
        unit = "us" if (ticks % 1000).any() else "ms" if (ticks % 1_000_000).any() else "s"
        zone = "naive" if column.dt.tz is None else "UTC"

        def format_times(part: pd.Series) -> _Cells:
            codes, distinct = pd.factorize(utc_values(part))
            return _Cells(np.datetime_as_string(distinct, unit, zone).tolist(), codes)

        return format_times

    def format_text(part: pd.Series) -> _Cells:
        codes, texts = distinct_texts(part)
        return _Cells(texts[:-1] if part.dtype.kind in "iub" else [*map(cell, texts[:-1])], codes)

    return format_text


def _format_floats(part: pd.Series) -> _Cells:
    single = str(part.dtype).lower().startswith("float32")
    codes, values = pd.factorize(part.to_numpy("f4" if single else "f8", na_value=np.nan))
    if single:
        return _Cells(values.astype(str).tolist(), codes)
    if len(values) <= 1000 or not find_spec("pyarrow"):
        return _Cells([*map(repr, values.tolist())], codes)
    import pyarrow as pa
    import pyarrow.compute

    # Arrow finds the same shortest digits much faster, and in this range spells them alike.
    rest = (np.abs(values) < 1e-4) | (np.abs(values) >= 1e9) | (values == np.rint(values))
    texts = pa.array(values).cast(pa.large_string())
    others = pa.array([*map(repr, values[rest].tolist())], pa.large_string())
    return _Cells(pyarrow.compute.replace_with_mask(texts, rest, others), codes)  # pyright: ignore
