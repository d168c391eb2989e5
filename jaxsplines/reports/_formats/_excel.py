"""Tables from Excel workbooks."""

import io
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from ..._errors import InputError, NoReportsError
from ..._host._extras import ignoring, import_extra
from .._parsing._numbers import as_text
from .._parsing._source import Source
from ._content import check_size
from ._header import HEADER_ROWS, column_names, drop_padding, find_header, units_in_row


def read_excel(content: bytes, columns: Mapping[str, Hashable | None]) -> list[Source]:
    """Every sheet that holds reports, or else the sheet that comes nearest."""
    openpyxl = import_extra("openpyxl", "excel", "reading Excel")
    try:
        with ignoring(UserWarning, module="openpyxl"):  # about styles and the like
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {sheet.title: _cells(sheet) for sheet in book.worksheets}
            book.close()
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise InputError(f"it is a damaged Excel workbook ({error})") from error
    found = {name: _read_sheet(cells, columns) for name, cells in sheets.items() if cells.size}
    if not found:
        raise NoReportsError("it is empty")
    best = max(score for _, score in found.values())
    chosen = [name for name, (_, score) in found.items() if score >= min(best, 3)]
    chosen = chosen if best >= 3 else chosen[:1]
    for name in chosen:
        found[name][0].notes.insert(0, f"Excel, sheet {name!r}")
    if others := [repr(name) for name in found if name not in chosen]:
        found[chosen[0]][0].notes.append(f"no reports found on sheet {', '.join(others)}")
    return [found[name][0] for name in chosen]


def _cells(sheet: Any) -> pd.DataFrame:
    """A style on the last column makes a row 16,384 cells wide, so count them as they come."""
    sheet.reset_dimensions()  # some programs record them wrongly
    rows, width, letters = [], 0, 0
    for row in sheet.values:
        rows.append(row if row.count(None) < len(row) else ())
        width = max(width, len(row))
        letters += sum(len(cell) for cell in filter(None, rows[-1]) if type(cell) is str)
        check_size(16 * width * len(rows) + letters, len(rows))
    width = max(map(len, rows), default=0)
    return pd.DataFrame([[*row, *[None] * (width - len(row))] for row in rows], dtype=object)


def _read_sheet(cells: pd.DataFrame, columns: Mapping[str, Hashable | None]) -> tuple[Source, int]:
    top = cells.iloc[:HEADER_ROWS].to_numpy().tolist()
    rows = [["" if pd.isna(cell) else as_text(cell) for cell in row] for row in top]
    at, score = find_header(rows, columns)
    names = column_names(rows[at])
    units = units_in_row(names, rows[at + 1]) if at + 1 < len(rows) else {}
    body = cells.iloc[at + 1 + bool(units) :].reset_index(drop=True)
    title = " ".join(map(" ".join, rows[:at]))
    source = Source(body.set_axis(names, axis=1), units, title=title, kind="typed")
    drop_padding(source, rows[at])
    source.table = source.table.infer_objects()
    return source, score
