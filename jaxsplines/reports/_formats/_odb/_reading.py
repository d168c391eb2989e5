"""Reports from ODB-2 files."""

import io
import sys
import tempfile
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from ...._errors import InputError, NoReportsError
from ...._host._extras import ignoring, import_extra
from ..._layouts._decoding import Decoded, decode
from ..._layouts._fields import Fields
from ..._layouts._odb import ODB
from ..._parsing._numbers import shortest_decimals
from ..._parsing._options import Options
from ..._parsing._source import counted
from .._content import check_size
from ._frames import OdbFrame, split_frames


def read_odb(content: bytes, columns: Mapping[str, Hashable | None]) -> Decoded:
    """One row for each row of an aircraft. Frames that are damaged are counted and skipped."""
    sound: list[OdbFrame] = []
    lost = rows = 0
    for frame in split_frames(content):
        lost += frame is None
        if frame is not None and len(frame.ends):
            sound.append(frame)
            check_size(rows=(rows := rows + len(frame.ends)))
    if lost and not sound:
        raise InputError("it is a damaged or truncated ODB-2 file")
    if not sound:
        raise NoReportsError("it is an empty ODB-2 file")
    names = list(dict.fromkeys(column.name for frame in sound for column in frame.columns))
    with _loader(sound) as load:
        fields = Fields(
            names, lambda n: _joined(load(n)).rename(n), ODB.key, options=Options(columns)
        )
        decoded = decode(ODB, fields, rows)
    if lost:
        decoded.source.losses.append(f"{counted(lost, 'damaged or truncated frame')} skipped")
    return decoded


@contextmanager
def _loader(frames: list[OdbFrame]) -> Iterator[Callable[[str], list[pd.Series]]]:
    """A function that gives a column, frame by frame. Frames need not have the same columns."""
    codc = import_extra("codc", "odb", "reading ODB-2")
    native = "<" if sys.byteorder == "little" else ">"
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        ignoring(message="The copy keyword"),  # of pandas, as the library uses it
    ):
        try:
            if all(frame.order == native for frame in frames):
                path = Path(folder, "sound.odb")  # the compiled decoder reads only from files
                with path.open("wb") as stream:
                    stream.writelines(frame.whole for frame in frames)
                reader = codc.Reader(str(path))  # its frames must not outlive it
                yield lambda name: [
                    frame.dataframe([name])[name]
                    if name in frame.column_dict
                    else _gap(frame.nrows)
                    for frame in reader.frames
                ]
            else:  # which only the slower one, in Python, can decode
                pyodc = import_extra("pyodc", "odb", "reading ODB-2")
                tables = [pyodc.Frame(io.BytesIO(frame.whole)).dataframe() for frame in frames]
                yield lambda name: [table.get(name, _gap(len(table))) for table in tables]
        except (codc.ODCException, UnicodeError, KeyError) as error:
            raise InputError(
                "it is a damaged ODB-2 file, whose values cannot be decoded"
            ) from error


def _gap(rows: int) -> pd.Series:
    return pd.Series(np.full(rows, np.nan))


def _joined(parts: list[pd.Series]) -> pd.Series:
    for place, cells in enumerate(parts):
        if cells.isna().all():
            parts[place] = _gap(len(cells))
        elif cells.dtype.kind == "f":
            with np.errstate(over="ignore", invalid="ignore"):
                single = cells.to_numpy().astype(np.float32)
            if np.array_equal(single, cells, equal_nan=True):
                parts[place] = pd.Series(shortest_decimals(single))
    return pd.concat(parts, ignore_index=True)
