"""`annotate`: a copy of a centre's file, with the estimates where its system looks for them."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .._host._destinations import STREAM
from .._host._files import PathLike, atomic_write, check_output
from ._formats._content import COMPRESSED, detect_format, load
from ._formats._estimates import recovered_in, times_of, warn_if_restricted
from ._formats._netcdf._file import opened
from ._formats._netcdf._ioda import annotate_ioda, require_hdf5
from ._formats._netcdf._observations import is_ioda, read_observations
from ._formats._odb._frames import OdbFrame, split_frames
from ._formats._odb._reading import read_odb
from ._formats._odb._writing import annotate_odb
from ._layouts._decoding import Decoded
from ._parsing._numbers import read_numbers

_OTHER_FORMATS = {
    "bufr": "BUFR or PREPBUFR",
    "netcdf": "netCDF but not IODA",
    "parquet": "Parquet",
    "excel": "Excel",
    "text": "text",
}


def annotate(result: pd.DataFrame | None, source: PathLike, path: PathLike) -> None:
    """Write a copy of an IODA or ODB-2 file with the estimates added, and nothing else changed.

    The vertical speed goes in `MetaData/instantaneousAltitudeRate` or in the ODB column
    `instantaneous_altitude_rate`, with the recovered time, the airspeed and their standard
    deviations beside it. Whatever had one of those names is kept under another. Rows with no
    estimate get the format's fill value. The copy appears whole or not at all.

    **Arguments:**

    - `result`: what `recover` gave for `source` alone, with all its rows in their order. `None`
        only checks that a copy could be written, which is worth knowing before a long run.
    - `source`: the IODA or ODB-2 file. It is never changed.
    - `path`: the copy, which is not compressed even if `source` is.

    **Raises:** `InputError` if `source` is in another format or damaged, if `path` cannot be
    written, or if `result` does not belong to `source`.
    """
    if not (result is None or isinstance(result, pd.DataFrame)):
        raise InputError(
            f"`result` must be the table that recover gave, not {type(result).__name__}"
        )
    if STREAM in (str(source), str(path)) or not Path(source).expanduser().is_file():
        raise InputError(f"annotating needs an ordinary file and a name for its copy, not {source}")
    if Path(path).suffix.lower() in COMPRESSED:
        raise InputError(f"cannot write {path}: a copy is not compressed")
    check_output(path, inputs=[source])
    try:
        content = load(source)
        frames = _odb_frames(content)
        if result is None:
            return
        own = _decode(content, frames)
        _require_same_reports(result, own.source.table)
    except InputError as error:
        raise InputError(f"cannot annotate {source}: {error}") from error
    found = recovered_in(result).spread(own.is_aircraft)
    stated = np.full(len(own.is_aircraft), np.datetime64("NaT", "us"))
    stated[own.is_aircraft] = times_of(result.loc[:, "time"])
    stated[stated < np.datetime64("1971")] = "NaT"  # counted from an analysis of unknown date
    with atomic_write(path, inputs=[source]) as draft:
        if frames is None:
            annotate_ioda(content, found, stated, draft)
        else:
            annotate_odb(frames, found, stated, draft)
    warn_if_restricted(result, path)


def _odb_frames(content: bytes) -> list[OdbFrame] | None:
    """The frames of ODB-2, or `None` for IODA. Any other format is refused."""
    kind = detect_format(content)
    if kind == "odb":
        frames = list(split_frames(content))
        sound = [frame for frame in frames if frame is not None]
        if len(sound) < len(frames):
            raise InputError("it is damaged or truncated, so a copy would not be whole")
        return sound
    if kind == "netcdf":
        with opened(content) as file:
            if is_ioda(file):
                require_hdf5()
                return None
    raise InputError(
        f"it is {_OTHER_FORMATS[kind]}, and only IODA and ODB-2 can be annotated; write a new "
        'IODA file with --ioda FILE (in Python, write_reports with layout="ioda")'
    )


def _decode(content: bytes, frames: list[OdbFrame] | None) -> Decoded:
    if frames is not None:
        return read_odb(content, {})
    with opened(content) as file:
        if decoded := read_observations(file, {}):
            return decoded
    raise InputError("it holds no observations")


def _require_same_reports(result: pd.DataFrame, own: pd.DataFrame) -> None:
    """Estimates on the wrong rows would look as good as any."""
    advice = "give the result of recover for this file alone, with every row in its order"
    if len(result) != len(own):
        raise InputError(f"it has {len(own):,} reports and the result {len(result):,}; {advice}")
    if "time" not in result.columns:
        raise InputError(f"the result has no column 'time'; {advice}")
    for name in [name for name in ("time", "latitude", "height", "pressure") if name in own]:
        cells: Any = result.get(f"{name}_as_given", result.get(name))
        if cells is None:
            continue
        if own[name].dtype.kind == "M":
            apart = (times_of(cells) - own[name].to_numpy()) / np.timedelta64(1, "s")
        elif name != "time":
            apart = read_numbers(cells, "", ".", set).values - own[name].to_numpy()
        else:
            continue
        if (differs := np.abs(apart) > 1e-3).any():
            row = differs.argmax() + 1
            raise InputError(f"its {name} differs from the result's in report {row:,}; {advice}")
