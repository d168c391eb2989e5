"""The kinds of file that tables and figures go to, and checks on a path before any work is done."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .._errors import InputError
from ._extras import import_extra
from ._files import PathLike, atomic_write, check_output

STREAM = "-"
"""Stands for standard input or output."""

_TABLES = {".csv": "csv", ".csv.gz": "csv", ".tsv": "tsv", ".tsv.gz": "tsv"}
_TABLES |= {".parquet": "parquet", ".pq": "parquet", ".nc": "netcdf", ".nc4": "netcdf"}
_FIGURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")


def table_format(path: PathLike) -> str:
    """`csv`, `tsv`, `parquet` or `netcdf`, by extension."""
    name = Path(path).name.lower()
    for extension, kind in _TABLES.items():
        if name.endswith(extension):
            return kind
    raise InputError(
        f"cannot write {path}: the extension must be .csv, .tsv, .csv.gz, .parquet or .nc"
    )


def check_table_path(path: PathLike, *, inputs: Iterable[PathLike] = ()) -> None:
    """Raise now whatever writing a table would raise about the path or a missing library."""
    if str(path) == STREAM:
        return
    check_output(path, inputs=inputs)
    kind = table_format(path)
    if kind == "parquet":
        import_extra("pyarrow", "parquet", "writing Parquet")
    elif kind == "netcdf":
        import_extra("netCDF4", "netcdf", "writing netCDF")


def check_figure_path(path: PathLike, *, inputs: Iterable[PathLike] = ()) -> None:
    """Raise now whatever `save_figure` would raise about the path or a missing library."""
    import_extra("matplotlib", "plots", "plotting")
    if Path(path).suffix.lower() not in _FIGURES:
        raise InputError(f"cannot write {path}: a plot's name must end in {', '.join(_FIGURES)}")
    check_output(path, inputs=inputs)


def save_figure(figure: Any, path: PathLike, *, inputs: Iterable[PathLike] = ()) -> None:
    """Write the figure whole or not at all, in the format that its name ends in."""
    with atomic_write(path, inputs=inputs) as draft:
        figure.savefig(draft, dpi=110)
