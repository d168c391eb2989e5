"""Reports from netCDF: the files of MADIS, IODA and GSI, and any other table of variables."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ...._errors import InputError
from ...._host._extras import ignoring, import_extra
from ..._parsing._columns import role_of
from ..._parsing._source import Source
from .._content import check_size
from .._frames import as_source
from ._file import all_variables, opened, stripped_texts
from ._madis import is_madis, read_madis
from ._observations import read_observations


def read_netcdf(content: bytes, columns: Mapping[str, Hashable | None]) -> Source:
    """A known layout under plain names, with any variables that `columns` names; or any other."""
    with opened(content) as file:
        if is_madis(file):
            return read_madis(file, columns)
        if decoded := read_observations(file, columns):
            return decoded.complete(columns)
        return _read_variables(file, columns)


def _read_variables(file: Any, columns: Mapping[str, Hashable | None]) -> Source:
    xarray = import_extra("xarray", "netcdf", "reading netCDF")

    def dataset_of(group: Any) -> Any:
        store = xarray.backends.NetCDF4DataStore(group)
        return xarray.open_dataset(store, decode_timedelta=False, decode_coords=False)

    named = {str(name).lstrip("/"): str(name) for name in columns.values() if name is not None}
    with ignoring(xarray.SerializationWarning):
        dataset = dataset_of(file)
        for path in _groups_to_read(file, named):
            for name, variable in dataset_of(file[path]).variables.items():
                if any(dataset.sizes.get(d, size) != size for d, size in variable.sizes.items()):
                    raise InputError(
                        f"the variables of group {path!r} differ in length from others"
                    )
                own = f"{path}/{name}"
                dataset[named.get(own, own if name in dataset.variables else name)] = variable
        check_size(rows=max((variable.size for variable in dataset.variables.values()), default=0))
        source = as_source(dataset, columns)
    for name, column in source.table.items():
        if column.dtype.kind in "OS":
            source.table[name] = stripped_texts(column)
        elif column.dtype.kind == "f":  # never written, in a variable that names no fill value
            source.table[name] = column.mask(column == np.float32(9.96921e36))
    source.notes.append("netCDF")
    return source


def _groups_to_read(file: Any, named: Mapping[str, str]) -> list[str]:
    """Those that the user names a variable of; failing that, the one that holds the heights."""
    paths = {path: path.rpartition("/") for path in all_variables(file)}
    if groups := [paths[path][0] for path in named if path in paths and "/" in path]:
        return list(dict.fromkeys(groups))
    vertical = [
        path for path, parts in paths.items() if role_of(parts[2]) in ("height", "pressure")
    ]
    groups = list(dict.fromkeys(paths[path][0] for path in vertical))
    if "" in groups or named.keys() & paths.keys():
        return []
    if len(groups) > 1:
        raise InputError(
            f"several groups hold heights ({', '.join(groups[:10])}); name one, as in "
            f"--column height={vertical[0]}"
        )
    return groups
