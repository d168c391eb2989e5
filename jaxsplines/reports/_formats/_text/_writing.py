"""A table as delimited text, a block of rows at a time, several times faster than `to_csv`."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from ...._host._cores import on_cores
from ..._parsing._numbers import distinct_texts, text_array
from ..._parsing._times._calendar import utc_values

_BLOCK_ROWS = 20_000
_BLOCKS_AT_ONCE = 8
_NUMBERS = re.compile(r"[+-][\d.,][\d.,\s]*(?:[eE][+-]?\d+|,\s*-[\d.]+)?|-+")


# A function from some rows to their cells: an Arrow array, or a list if Arrow is not installed.
_Column = Callable[[slice], Any]


def text_blocks(frame: pd.DataFrame, delimiter: str) -> Iterator[bytes]:
    """The header and then the rows, in UTF-8. Numbers read back exactly."""
    special = re.compile(f'["\r\n{delimiter}]')

    def cell(text: str) -> str:
        if _is_formula(text.lstrip("'")):
            text = f"'{text}"
        return '"' + text.replace('"', '""') + '"' if special.search(text) else text

    yield (delimiter.join(cell(str(name)) for name in frame.columns) + "\n").encode()
    frame = frame.copy(deep=False)
    frame.attrs = {}  # or pandas copies them with every slice
    arrow = _arrow()
    columns = [_column(cells, cell, arrow) for _, cells in frame.items()]

    def block(start: int) -> bytes:
        return _join(
            [cells(slice(start, start + _BLOCK_ROWS)) for cells in columns], delimiter, arrow
        )

    starts = range(0, len(frame), _BLOCK_ROWS)
    for at in range(0, len(starts), _BLOCKS_AT_ONCE):
        yield from on_cores(block, starts[at:][:_BLOCKS_AT_ONCE])


def unprotected(table: pd.DataFrame) -> pd.DataFrame:
    """The table without the apostrophes that `text_blocks` puts before formulas."""

    def plain(text: str) -> str:
        return text.removeprefix("'") if _is_formula(text.lstrip("'")) else text

    table = table.set_axis(list(map(plain, table.columns)), axis=1)
    for place in np.flatnonzero([dtype.kind == "O" for dtype in table.dtypes]):
        codes, texts = distinct_texts(table.iloc[:, place])
        if (restored := list(map(plain, texts))) != texts:
            table.isetitem(place, text_array(restored, codes))
    return table


def _arrow() -> Any:
    """Arrow, if it is installed. It makes no Python object of a cell, and works on every core."""
    if not find_spec("pyarrow"):
        return None
    import pyarrow.compute

    return pyarrow


def _join(columns: list[Any], delimiter: str, arrow: Any) -> bytes:
    if not (columns and arrow):
        return ("\n".join(map(delimiter.join, zip(*columns, strict=True))) + "\n").encode()
    join = partial(arrow.compute.binary_join_element_wise, null_handling="replace")
    between, end, nothing = arrow.array([delimiter, "\n", ""], arrow.large_string())
    lines = join(*columns[:-1], join(columns[-1], end, nothing), between)
    _, offsets, content = lines.buffers()
    return content[: np.frombuffer(offsets, np.int64)[len(lines)]].to_pybytes()


def _is_formula(text: str) -> bool:
    """Whether a spreadsheet would run the text. A signed number, or a pair of them, is safe."""
    if text.startswith(("\t", "\r")):
        return True
    return text.lstrip().startswith(("=", "@", "+", "-")) and not _NUMBERS.fullmatch(text)


def _column(cells: pd.Series, quoted: Callable[[str], str], arrow: Any) -> _Column:
    kind = cells.dtype.kind
    if kind == "f":
        single = str(cells.dtype).lower().startswith("float32")
        values = cells.to_numpy("f4" if single else "f8", na_value=np.nan)
        return lambda rows: _floats(values[rows], arrow)
    if kind == "M":
        times = utc_values(cells)
        ticks = times[~np.isnat(times)].view("int64")
        unit = "us" if (ticks % 1000).any() else "ms" if (ticks % 1_000_000).any() else "s"
        zone = "naive" if getattr(cells.dtype, "tz", None) is None else "UTC"
        return lambda rows: _times(times[rows].astype(f"M8[{unit}]"), zone, arrow)

    def format_text(rows: slice) -> Any:
        codes, texts = distinct_texts(cells.array[rows])
        return _spread(texts[:-1] if kind in "iub" else [*map(quoted, texts[:-1])], codes, arrow)

    return format_text


def _spread(texts: list[str], codes: np.ndarray, arrow: Any) -> Any:
    """Each row's text, by its place among the distinct ones, or none for -1."""
    if not arrow:
        return np.array([*texts, ""], object)[codes].tolist()
    return arrow.array([*texts, ""], arrow.large_string()).take(codes % (len(texts) + 1))


def _times(times: np.ndarray, zone: Any, arrow: Any) -> Any:
    if not arrow:
        codes, distinct = pd.factorize(times)
        return _spread(np.datetime_as_string(distinct, timezone=zone).tolist(), codes, arrow)
    texts = arrow.array(times, from_pandas=True).cast(arrow.large_string())
    texts = arrow.compute.replace_substring(texts, " ", "T")
    return arrow.compute.binary_replace_slice(texts, 99, 99, "Z") if zone == "UTC" else texts


def _floats(values: np.ndarray, arrow: Any) -> Any:
    codes, distinct = pd.factorize(values)
    values = np.asarray(distinct)
    if values.dtype == np.float32:
        return _spread(values.astype(str).tolist(), codes, arrow)
    if len(values) < 100 or not arrow:
        return _spread([*map(repr, values.tolist())], codes, arrow)
    # Arrow finds the same shortest digits much faster, and in this range spells them alike.
    text, size = arrow.large_string(), np.abs(values)
    texts = arrow.array(values).cast(text)
    if (whole := values == np.rint(values)).any():
        texts = arrow.compute.if_else(
            whole, arrow.compute.binary_replace_slice(texts, 99, 99, ".0"), texts
        )
    if (rest := (size < 1e-4) & (size > 0) | (size >= 1e9)).any():
        others = arrow.array([*map(repr, values[rest].tolist())], text)
        texts = arrow.compute.replace_with_mask(texts, rest, others)
    return texts.take(arrow.array(codes, mask=codes < 0))
