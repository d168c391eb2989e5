"""Parquet, with units in its metadata."""

import io
from pathlib import Path

import pandas as pd

from ..._errors import InputError
from ..._host._extras import import_extra
from .._parsing._numbers import as_text
from .._parsing._source import Source, with_index_columns
from ._content import check_size


def read_parquet(content: bytes) -> Source:
    """The table, with a named index as columns and any units that its writer recorded."""
    import_extra("pyarrow", "parquet", "reading Parquet")
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        cells = file.metadata.num_rows * file.metadata.num_columns
        check_size(max(sum(group.total_byte_size for group in groups), 8 * cells))
        table = pd.read_parquet(io.BytesIO(content))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"it is a damaged Parquet file ({error})") from error
    recorded = table.attrs.get("units")
    units = dict(recorded) if isinstance(recorded, dict) else {}
    for field in file.schema_arrow:
        if unit := (field.metadata or {}).get(b"units"):
            units[field.name] = as_text(unit)
    table.attrs = {}
    return Source(with_index_columns(table).reset_index(drop=True), units, ["Parquet"])


def write_parquet(frame: pd.DataFrame, units: dict[str, str], path: Path) -> None:
    import_extra("pyarrow", "parquet", "writing Parquet")
    frame = frame.copy(deep=False)
    for name, column in frame.items():
        if column.dtype == object and _holds_mixed_types(column):
            frame[name] = column.map(as_text, na_action="ignore")
    frame.attrs = {"units": units}
    frame.to_parquet(path, index=False, row_group_size=250_000)


def _holds_mixed_types(column: pd.Series) -> bool:
    """As a spreadsheet's columns can. A Parquet column has one type."""
    return len(set(map(type, column.dropna()))) > 1
