"""Estimates as new columns of a copy of an ODB-2 file."""

import struct
from pathlib import Path

import numpy as np
import pandas as pd

from ..._layouts._odb import RATE
from .._estimates import Recovered
from .._header import free_name
from ._frames import OdbColumn, OdbFrame, encode_text, with_columns

_INTEGER, _REAL = 1, 2
_MISSING_INTEGER, _MISSING_REAL = 2147483647, -2147483647.0
_STORED_MISSING_REAL = np.finfo(np.float32).tiny  # how the codec `short_real` stores that


def annotate_odb(
    frames: list[OdbFrame], found: Recovered, own: np.ndarray, stated: np.ndarray, path: Path
) -> None:
    """Write each row's own bytes and then its estimates, so that nothing else can change."""
    times = pd.DatetimeIndex(found.times(stated))
    rate, source = found.rate(own)
    integers = {
        f"{RATE}_source": source.astype(float),
        "recovered_date": np.asarray(10_000 * times.year + 100 * times.month + times.day, float),
        "recovered_time": np.asarray(
            10_000 * times.hour + 100 * times.minute + times.second, float
        ),
    }
    reals = {
        RATE: rate,
        f"{RATE}_sd": found.vertical_speed_sd,
        "recovered_airspeed": found.airspeed,
        "recovered_airspeed_sd": found.airspeed_sd,
        "recovered_time_offset": found.time_offset,
    }
    names = {column.name for frame in frames for column in frame.columns}
    table = "@hdr" if any(name.endswith("@hdr") for name in names) else ""
    short = [name.partition("@")[0] for name in names]
    kept = {name: free_name(f"{name}_original", short) for name in reals | integers}
    start = 0
    with path.open("wb") as stream:
        for frame in frames:
            rows = slice(start, start := start + len(frame.ends))
            columns = [_renamed(column, kept) for column in frame.columns]
            cells = []
            for name, values in (reals | integers).items():
                column, stored = _encode(name + table, values[rows], name in integers, frame.order)
                columns.append(column)
                cells.append(stored.view(np.uint8).reshape(-1, column.width))
            stream.write(with_columns(frame, columns, np.hstack(cells)))


def _renamed(column: OdbColumn, kept: dict[str, str]) -> OdbColumn:
    name, at, table = column.name.partition("@")
    return column._replace(name=kept.get(name, name) + at + table)


def _encode(name: str, values: np.ndarray, whole: bool, order: str) -> tuple[OdbColumn, np.ndarray]:
    missing = np.isnan(values)
    if whole:
        kind, codec, fill = _INTEGER, "int32", _MISSING_INTEGER
        stored = np.where(missing, fill, values).astype(f"{order}i4")
    else:
        kind, codec, fill = _REAL, "short_real", _MISSING_REAL
        stored = np.where(missing, _STORED_MISSING_REAL, values).astype(f"{order}f4")
    known = stored[~missing] if not missing.all() else np.array([fill])
    limits = struct.pack(f"{order}i3d", int(missing.any()), known.min(), known.max(), fill)
    description = struct.pack(f"{order}i", kind) + encode_text(codec, order) + limits
    return OdbColumn(name, memoryview(description), stored.itemsize, None), stored
