"""Reports from netCDF: MADIS aircraft files, and any other table of variables."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ..._errors import InputError, import_extra
from .._interpret._frames import as_source
from .._interpret._source import Source
from ._content import check_size
from ._madis import is_madis, read_madis
from ._variables import stripped_texts


def read_netcdf(content: bytes, columns: Mapping[str, Hashable | None]) -> Source:
    """A MADIS file under canonical names, with any variables that `columns` names; or any other."""
    netcdf = import_extra("netCDF4", "netcdf", "reading netCDF")
    try:
        with netcdf.Dataset("reports", memory=content) as file:
            variables = file.variables
            check_size(sum(v.size * getattr(v.dtype, "itemsize", 8) for v in variables.values()))
            if is_madis(file):
                return read_madis(file, columns)
            return _read_variables(file, columns)
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, IndexError) as error:
        raise InputError(f"it is a damaged or truncated netCDF file ({error})") from error


def _read_variables(file: Any, columns: Mapping[str, Hashable | None]) -> Source:
    xarray = import_extra("xarray", "netcdf", "reading netCDF")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)
        dataset = xarray.open_dataset(
            xarray.backends.NetCDF4DataStore(file), decode_timedelta=False
        )
        source = as_source(dataset, columns)
    for name, column in source.table.items():
        if column.dtype.kind in "OS":
            source.table[name] = stripped_texts(column)
        elif column.dtype.kind == "f":  # never written, in a variable that names no fill value
            source.table[name] = column.mask(column == np.float32(9.96921e36))
    source.notes.append("netCDF")
    return source
