"""Parquet, with units in its metadata."""

import io
from pathlib import Path
from typing import Any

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
        _check_expansion(content, file.metadata)
        table = pd.read_parquet(io.BytesIO(content))
    except MemoryError:
        raise
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"it is a damaged Parquet file ({error})") from error
    recorded = table.attrs.get("units")
    units = dict(recorded) if isinstance(recorded, dict) else {}
    for field in file.schema_arrow:
        if unit := (field.metadata or {}).get(b"units"):
            units[field.name] = as_text(unit)
    table.attrs = {}
    return Source(with_index_columns(table).reset_index(drop=True), units, ["Parquet"])


def _check_expansion(content: bytes, layout: Any) -> None:
    """A long text that is stored once may stand in every row, so measure it while it is shared."""
    import pyarrow as pa
    import pyarrow.compute
    import pyarrow.parquet as pq

    rows, groups = layout.num_rows, list(map(layout.row_group, range(layout.num_row_groups)))
    chunks = [group.column(place) for group in groups for place in range(layout.num_columns)]
    size = 8 * sum(chunk.num_values for chunk in chunks)
    check_size(max(size, sum(group.total_byte_size for group in groups)), rows)
    texts = {chunk.path_in_schema for chunk in chunks if "BYTE_ARRAY" in chunk.physical_type}
    shared = texts - {chunk.path_in_schema for chunk in chunks if not chunk.has_dictionary_page}
    file = pq.ParquetFile(pa.BufferReader(content), read_dictionary=sorted(shared))

    def expanded(cells: Any) -> int:
        if pa.types.is_list(cells.type):
            return expanded(cells.flatten())
        if not pa.types.is_dictionary(cells.type):
            return cells.nbytes
        compute: Any = pyarrow.compute
        lengths = compute.binary_length(cells.dictionary).take(cells.indices)
        return compute.sum(lengths).as_py() or 0

    for batch in file.iter_batches(4096, columns=sorted(texts)) if texts else ():
        check_size(size := size + sum(map(expanded, batch.columns)), rows)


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
