"""Even rows of text as a table."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd

from ...._host._extras import ignoring
from ..._parsing._numbers import TEXT

# Before 3.1, pandas by default rounds the last digit of some numbers wrongly.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


def split_cells(
    body: bytes, delimiter: str, names: list[str], measured: set[int], *, spelt: bool
) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """The table, or `None` if the rows are uneven; and on request the same with only text.

    Of the `measured` columns, those that hold only plain numbers come as numbers.
    """
    if not body:
        return pd.DataFrame(dict.fromkeys(range(len(names)), ())).set_axis(names, axis=1), None

    def parse(numeric: set[int]) -> pd.DataFrame:
        with ignoring(pd.errors.DtypeWarning):
            return pd.read_csv(
                io.BytesIO(body),
                sep=delimiter,
                header=None,
                dtype={place: str for place in range(len(names)) if place not in numeric},
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                skip_blank_lines=False,
                **_EXACT_FLOATS,
            )

    if tables := _split_by_arrow(body, delimiter, names, measured):
        return tables[0], tables[1] if spelt else None
    try:
        table = parse(measured)
        if table.shape[1] != len(names):
            return None, None
        numeric = {place for place in measured if table.dtypes.iloc[place].kind in "if"}
        if numeric != measured:
            del table
            table = parse(set() if b"," in body and b'"' in body else numeric)
        return table.set_axis(names, axis=1), parse(set()) if spelt else None
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        if "out of memory" in str(error):
            raise MemoryError from error
        return None, None


def _split_by_arrow(
    body: bytes, delimiter: str, names: list[str], measured: set[int]
) -> list[pd.DataFrame] | None:
    """Both tables from one pass, several times sooner, if no cell is quoted, padded or odd."""
    is_padded = b" " in body and re.search(rb"(?m)(?:^|[%s]) " % delimiter.encode(), body)
    if is_padded or b'"' in body or getattr(TEXT, "storage", None) != "pyarrow":
        return None
    import pyarrow as pa
    import pyarrow.csv as csv

    def as_numbers(cells: Any) -> np.ndarray:
        digits = b"".join(chunk.buffers()[2] for chunk in cells.chunks)
        if digits.translate(None, b"0123456789.-"):
            raise ValueError
        kind = pa.float64() if b"." in digits or cells.null_count else pa.int64()
        return np.array(cells.cast(kind))

    types = {str(place): pa.large_string() for place in range(len(names))}
    try:
        table = csv.read_csv(
            pa.BufferReader(body),
            csv.ReadOptions(column_names=list(types), use_threads=len(body) > 2**20),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=types, null_values=[""], strings_can_be_null=True),
        )
        numbers = {place: as_numbers(table[place]) for place in measured}
    except ValueError:
        return None
    texts = {place: pd.array(cells, TEXT) for place, cells in enumerate(table.columns)}
    mixed = pd.DataFrame(texts | numbers, copy=False)
    mixed.columns = names
    return [mixed, pd.DataFrame(texts, copy=False)]
