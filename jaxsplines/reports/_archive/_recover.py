"""`recover_files`: a result for each of many files, as if they were one table."""

import os
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from ..._errors import InputError
from ..._host._destinations import STREAM, check_table_path, table_format
from ..._host._devices import Placement
from ..._host._files import PathLike
from ..._host._processes import in_step
from .._formats._content import COMPRESSED
from .._parsing._options import Options
from .._parsing._source import counted
from .._run._estimator import Estimator, counter
from ._job import Job
from ._ledger import Ledger, Spool

_LISTED = "input result kept reports with_vertical_speed with_airspeed notes"
_MOST_NAMED = 10


def recover_files(
    paths: PathLike | Iterable[PathLike],
    output_dir: PathLike,
    method: str = "joint",
    *,
    extension: str = "csv",
    columns: Mapping[str, Hashable | None] | None = None,
    units: Mapping[str, str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    precision: str | None = None,
    device: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Write the result of `recover` for each file of an archive, holding only a few in memory.

    A flight that crosses files gets the numbers that one table of them all would give, in whatever
    order they come. A result that is already up to date is kept, so a run that was stopped goes on
    where it left off. Under `jax.distributed`, every process makes the same call, and takes an
    equal run of the list.

    **Arguments:**

    - `paths`: the inputs, in any formats that `read_reports` reads.
    - `output_dir`: the folder for the results, which is made if need be. Each has its input's stem.
    - `method`: as for `recover`.
    - `extension`: of the results: `"csv"`, `"tsv"` (either with `".gz"`), `"parquet"` or `"nc"`.
    - `columns`, `units`, `date_order`, `decimal`, `encoding`: as for `read_reports`.
    - `precision`, `device`: as for `recover`. A process uses only its own devices.
    - `progress`: called with the number of steps done and the number to do. Each input is one step
      when it is read, and another when its result is written.
    - `options`: `timing`, `half_gate`, `max_gap`, `time_scale`, `airspeed_method` or `parameters`,
      as for `recover`.

    **Returns:** a row for each input of this process: its `input` and `result`, whether that was
    `kept` from an earlier run, its `reports`, how many are `with_vertical_speed` and
    `with_airspeed`, and `notes` on how it was understood. `attrs["recover"]` has this run's
    `method`, `devices` and `precision`.

    **Raises:** `InputError` before any work, if an option is invalid or two results would have one
    name; or after the other results are written, naming the inputs that could not be read.
    """
    estimator, placement = Estimator(method, **options), Placement.choose(device, precision).local()
    reading = Options(columns or {}, units or {}, date_order, decimal)
    inputs = [
        Path(p).expanduser() for p in ([paths] if isinstance(paths, str | os.PathLike) else paths)
    ]
    folder = Path(output_dir).expanduser()
    results = _results(inputs, folder, extension)
    first, end = (len(inputs) * (jax.process_index() + k) // jax.process_count() for k in (0, 1))
    own, ledger = range(first, end), Ledger(folder)
    advance = counter(progress, 2 * len(own))
    with closing(Spool(folder)) as spool:
        job = Job(inputs, results, own, reading, encoding, estimator, placement, ledger, spool)
        job.begin()
        for _ in in_step(map(job.survey, own)):
            advance(1)
        job.share_surveys()
        read = [place for place in own if place not in job.failures]
        waiting = [place for place in read if not job.is_done(place)]
        advance(len(own) - len(waiting))
        for _ in in_step(job.write(waiting)):
            advance(1)
    if failures := list(job.failures.values()):
        named = "; ".join(failures[:_MOST_NAMED] + ["..."] * (len(failures) > _MOST_NAMED))
        raise InputError(
            f"{counted(len(failures), 'input')} could not be read, and the other {len(read):,} "
            f"have results without them: {named}"
        )
    return _listing(job, set(waiting))


def _results(inputs: list[Path], folder: Path, extension: str) -> list[Path]:
    """The path of each input's result, in a folder that exists and can be written."""
    if not inputs:
        raise InputError("no input file was given")
    table_format(f"result.{extension.lstrip('.')}")
    results = [folder / f"{_stem(path)}.{extension.lstrip('.')}" for path in inputs]
    owners, real = {}, set(map(os.path.realpath, inputs))
    for path, result in zip(inputs, results, strict=True):
        if str(path) == STREAM or (path.exists() and not path.is_file()):
            raise InputError(f"{path} is not an ordinary file, which an archive's inputs must be")
        # Some file systems take no note of case.
        if (owner := owners.setdefault(result.name.casefold(), path)) is not path:
            raise InputError(f"{owner} and {path} would both have the result {result}; rename one")
        if os.path.realpath(result) in real:
            raise InputError(f"cannot write {result}: it is also an input; choose another folder")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"cannot write to {folder}: it is not a folder")
    folder.mkdir(parents=True, exist_ok=True)
    check_table_path(results[0])
    return results


def _stem(path: Path) -> str:
    """The name without its compression and its format. An ending such as a date is no format."""
    path = Path(path.stem) if path.suffix.lower() in COMPRESSED else path
    return path.name if re.search(r"\d\d|^\.\d", path.suffix) else path.stem


def _listing(job: Job, written: set[int]) -> pd.DataFrame:
    rows = [
        {"input": job.inputs[place], "result": job.results[place], "kept": place not in written}
        | job.entries[place].summary
        for place in job.own
    ]
    listing = pd.DataFrame(rows, columns=pd.Index(_LISTED.split()))
    listing.attrs["recover"] = {
        "method": job.estimator.method,
        "devices": dict(job.devices),
        "precision": job.placement.precision,
    }
    return listing
