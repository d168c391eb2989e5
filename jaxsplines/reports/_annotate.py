"""`annotate`: a copy of a centre's file, with the estimates where its system looks for them."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from .._errors import InputError
from .._host._destinations import STREAM
from .._host._files import PathLike, atomic_write, check_output
from ._formats._bufr._patching import Prepbufr
from ._formats._content import COMPRESSED, detect_format, load
from ._formats._estimates import for_centre, recovered_in, times_of, warn_if_restricted
from ._formats._netcdf._file import opened
from ._formats._netcdf._ioda import annotate_ioda, require_hdf5
from ._formats._netcdf._reading import is_ioda, read_observations
from ._formats._odb import OdbFrame, annotate_odb, read_odb, split_frames
from ._parsing._numbers import read_numbers

_OTHER_FORMATS = {
    "netcdf": "netCDF but not IODA",
    "parquet": "Parquet",
    "excel": "Excel",
    "text": "text",
}
_ADVICE = "give the result of recover for this file alone, with every row in its order"


def annotate(
    result: pd.DataFrame | None,
    source: PathLike,
    path: PathLike,
    *,
    retype_single_levels: bool = False,
) -> None:
    """Write a copy of a PREPBUFR, IODA or ODB-2 file with the estimates, and nothing else changed.

    In PREPBUFR the vertical speed replaces `IALR`. In the others it goes in
    `MetaData/instantaneousAltitudeRate` or the column `instantaneous_altitude_rate`, with the
    recovered time, the airspeed and their standard deviations beside it, and whatever had one of
    those names is kept under another. A row with no estimate keeps the file's own rate; failing
    that, IODA and ODB-2 get zero. The copy appears whole or not at all.

    **Arguments:**

    - `result`: what `recover` gave for `source` alone, with all its rows in their order. `None`
        only checks that a copy could be written, which is worth knowing before a long run.
    - `source`: the file. It is never changed.
    - `path`: the copy, which is not compressed even if `source` is.
    - `retype_single_levels`: in PREPBUFR, give each single level that gets a rate the `TYP` of a
        climb or a descent. GSI otherwise takes its rate as zero.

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
        file = _open(load(source))
        if retype_single_levels and not isinstance(file, Prepbufr):
            raise InputError("only PREPBUFR has single levels to retype")
        if result is None:
            return
        with atomic_write(path, inputs=[source]) as draft:
            if isinstance(file, Prepbufr):
                own = file.witnesses()
                _require_same_reports(result, own, own.columns[own.notna().any()])
                rate = recovered_in(result)["vertical_speed"]
                file.write(rate, draft, retype=retype_single_levels)
            else:
                _add_estimates(result, file, draft)
    except InputError as error:
        raise InputError(f"cannot annotate {source}: {error}") from error
    warn_if_restricted(result, path)


def _open(content: bytes) -> Prepbufr | list[OdbFrame] | bytes:
    """PREPBUFR, the frames of ODB-2, or the bytes of IODA. Any other format is refused."""
    kind = detect_format(content)
    if kind == "bufr":
        return Prepbufr(content)
    if kind == "odb":
        frames = list(split_frames(content))
        if None in frames:
            raise InputError("it is damaged or truncated, so a copy would not be whole")
        return list(filter(None, frames))
    if kind == "netcdf":
        with opened(content) as file:
            if is_ioda(file):
                require_hdf5()
                return content
    raise InputError(
        f"it is {_OTHER_FORMATS[kind]}, and only IODA and ODB-2, or PREPBUFR, can be annotated; "
        'write a new IODA file with --ioda FILE (in Python, write_reports with layout="ioda")'
    )


def _add_estimates(result: pd.DataFrame, file: list[OdbFrame] | bytes, draft: Path) -> None:
    if isinstance(file, bytes):
        with opened(file) as dataset:
            own = read_observations(dataset, {})
    else:
        own = read_odb(file, {})
    if own is None:
        raise InputError("it holds no observations")
    _require_same_reports(result, own.source.table, ("time", "latitude", "height", "pressure"))
    if "time" not in result.columns:
        raise InputError(f"the result has no column 'time'; {_ADVICE}")
    places = np.where(own.is_aircraft, np.cumsum(own.is_aircraft) - 1, -1)  # -1 takes the NaN
    found = {name: np.append(cells, np.nan)[places] for name, cells in recovered_in(result).items()}
    stated = np.append(times_of(result.loc[:, "time"]), np.datetime64("NaT", "us"))[places]
    stated[stated < np.datetime64("1971")] = "NaT"  # counted from an analysis of unknown date
    if isinstance(file, bytes):
        annotate_ioda(file, for_centre(found, stated, own.rate), draft)
    else:
        annotate_odb(file, for_centre(found, stated, own.rate), draft)


def _require_same_reports(result: pd.DataFrame, own: pd.DataFrame, names: Iterable[str]) -> None:
    """Estimates on the wrong rows would look as good as any."""
    if len(result) != len(own):
        raise InputError(f"it has {len(own):,} reports and the result {len(result):,}; {_ADVICE}")
    compared = 0
    for name in [name for name in names if name in own]:
        forms = [result.loc[:, form] for form in (f"{name}_as_given", name) if form in result]
        if own[name].dtype.kind == "M":
            apart = [(times_of(f) - own[name].to_numpy()) / np.timedelta64(1, "s") for f in forms]
        elif name != "time":
            apart = [read_numbers(f, "", ".", set).values - own[name].to_numpy() for f in forms]
        else:
            continue
        differs = [np.abs(gap) > 1e-3 for gap in apart]
        if differs and all(map(np.any, differs)):
            row = differs[0].argmax() + 1
            raise InputError(f"its {name} differs from the result's in report {row:,}; {_ADVICE}")
        compared += len(differs)
    if not compared:
        raise InputError(f"the result has none of its times or levels; {_ADVICE}")
