"""From files to one table with the canonical columns."""

import os
import re
import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import UTC
from typing import IO, Any

import numpy as np
import pandas as pd

from ..._errors import InputError
from .._interpret._columns import CANONICAL
from .._interpret._numbers import distinct_texts, is_numeric
from .._interpret._source import Source, counted
from .._interpret._table import Interpretation, Options, interpret_source
from .._interpret._times._calendar import utc_values
from .._interpret._times._reader import TimeStyle
from .._interpret._units import CANONICAL_UNITS
from ._bufr._reader import read_bufr
from ._content import detect_format, load
from ._header import free_name, unique_names
from ._netcdf import read_netcdf
from ._text import read_text
from ._workbooks import read_excel, read_parquet

Input = str | os.PathLike[str] | IO[Any]

_ISO_UTC = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ"
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?")


@dataclass(frozen=True)
class Reading:
    """The reports of some files, and what it takes to give the user's own columns back.

    `given` holds the input's columns, by name, where they differ from those of `reports`, and
    `renamed` the names under which `reports` keeps them. Both are empty for unlike inputs.
    """

    reports: pd.DataFrame
    given: dict[str, pd.Series]
    renamed: dict[str, str]
    time_style: TimeStyle

    def as_given(self, result: pd.DataFrame) -> pd.DataFrame:
        """A result of `recover(reports)` that begins with the input's columns as they were."""
        recovered_time = result.attrs["recover"]["names"]["recovered_time"]
        result = result.drop(columns=list(self.renamed), errors="ignore")
        result = result.rename(columns={kept: name for name, kept in self.renamed.items()})
        for name, cells in self.given.items():
            result[name] = cells.array
        count = self.time_style.count
        if count is not None and count.relative:  # a date in 1970 would mean nothing to the user
            result[recovered_time] = self.time_style.restore(utc_values(result[recovered_time]))
        return result


def read_reports(
    paths: Input | Iterable[Input],
    *,
    columns: Mapping[str, Hashable | None] | None = None,
    units: Mapping[str, str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read aircraft reports from BUFR, netCDF (MADIS too), delimited text, Parquet or Excel.

    The format is told from the content, which may be compressed. Whatever is ambiguous raises a
    `ValueError` that names the option which settles it. A corrupt BUFR message or a line that
    does not fit its header gives a warning, and the rest is read.

    **Arguments:**

    - `paths`: a path, an open file or `"-"` for standard input, or several of them.
    - `columns`: the column for each role whose name is not a usual one, such as
        `{"aircraft": "plane", "height": "level"}`. `None` for a role means that no column has it;
        for `aircraft`, that each file holds one aircraft.
    - `units`: the unit for each role, such as `{"height": "ft", "wind_speed": "kt"}`. For `time`,
        the unit of numbers (`"ms"`, `"hours since 2021-01-01"`) or a zone (`"Europe/Paris"`).
    - `date_order`: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 01/02/2024.
    - `decimal`: `"."` or `","`, for numbers such as 1,234.
    - `encoding`: of text that is neither Unicode nor Windows-1252.

    **Returns:**

    One row per report, in file order. `aircraft` (text), `time` (UTC) and `height` (m) are always
    there, and `pressure` (Pa), `latitude`, `longitude`, `wind_direction` and `wind_speed` (m/s)
    if the input has them. Every column of a table is kept; one whose name is needed for other
    values is kept as `<name>_as_given`. `attrs["notes"]` lists how each file was understood, and
    `attrs["losses"]` what could not be read.
    """
    options = Options(columns or {}, units or {}, date_order, decimal)
    reports = read_files(paths, options, encoding).reports
    for loss in reports.attrs["losses"]:
        warnings.warn(loss, stacklevel=2)
    return reports


def read_files(paths: Input | Iterable[Input], options: Options, encoding: str | None) -> Reading:
    """Read and join the inputs, naming the file in any error."""
    single = isinstance(paths, str | os.PathLike) or hasattr(paths, "read")
    inputs: list[Any] = [paths] if single else list(paths)  # pyright: ignore
    if not inputs:
        raise InputError("no input file was given")
    readings, notes, losses = [], [], []
    for path in inputs:
        named = path if isinstance(path, str | os.PathLike) else getattr(path, "name", "input")
        label = "standard input" if path == "-" else str(named)
        try:
            for source in _sources(path, options, encoding):
                own = _options_for(source, options, alone=len(inputs) == 1)
                understood = interpret_source(source, own)
                readings.append(_assemble(source, understood))
                if own.columns.get("aircraft", "") is None:
                    readings[-1].reports["aircraft"] = label
                size = counted(len(source.table), "report")
                notes.append(f"{label}: {'; '.join([size, *source.notes, *understood.notes])}")
                losses += [f"{label}: {line}" for line in source.losses]
        except InputError as error:
            raise InputError(f"{label}: {' '.join(str(error).split())}") from error
    reading = _join(readings)
    reading.reports.attrs |= {"notes": notes, "losses": losses}
    return reading


def _sources(path: Input, options: Options, encoding: str | None) -> list[Source]:
    content = load(path)
    match detect_format(content):
        case "bufr":
            return [read_bufr(content)]
        case "netcdf":
            return [read_netcdf(content, options.columns)]
        case "parquet":
            return [read_parquet(content)]
        case "excel":
            return read_excel(content, options.columns)
        case "text":
            return [read_text(content, options.columns, encoding, options.decimal)]


def _options_for(source: Source, options: Options, *, alone: bool) -> Options:
    """Options meant for one of the inputs must not rescale another that states its units."""
    if source.kind != "decoded":
        return replace(options, overrule=alone)
    if options.units:
        source.notes.append("in the format's own units")
    columns = {
        role: name
        for role, name in options.columns.items()
        if (role != "aircraft" if name is None else alone or name in source.table)
    }
    return Options(columns)


def _assemble(source: Source, understood: Interpretation) -> Reading:
    """The input's columns in their places, then the canonical ones that it lacks."""
    table = unique_names(source.table)
    canonical = dict(understood.canonical.items())
    canonical["time"] = canonical["time"].dt.tz_localize(UTC)
    wanted = [name for name in CANONICAL if name in (*understood.supplied, *CANONICAL[:3])]
    reports, given, renamed = {}, {}, {}
    for place, (name, cells) in enumerate(table.items()):
        kept = name
        if name in understood.verbatim and _loses_nothing(cells):
            reports[name] = canonical[name]
        else:
            if name in CANONICAL:
                kept = renamed[name] = free_name(f"{name}_as_given", list(table.columns))
            reports[kept] = _numbers_if_exact(cells) if source.kind == "typed" else cells
        if is_numeric(cells) and source.spelt is not None:
            cells = source.spelt.iloc[:, place]
        if is_numeric(reports[kept]) and reports[kept].dtype != cells.dtype:
            given[name] = cells
    reports |= {name: canonical[name] for name in wanted if name not in reports}
    frame = pd.DataFrame(reports)
    units = {renamed.get(name, name): unit for name, unit in source.units.items() if unit}
    units |= CANONICAL_UNITS
    frame.attrs["units"] = {
        name: units[name] for name in reports if name in units and name != "time"
    }
    return Reading(frame, given, renamed, understood.time_style)


def _loses_nothing(cells: pd.Series) -> bool:
    """Times typed as text come back the same only from the form in which we write them."""
    if cells.name != "time" or cells.dtype.kind == "M":
        return True
    return bool(
        pd.Series(distinct_texts(cells)[1][:-1], dtype=object).str.fullmatch(_ISO_UTC).all()
    )


def _numbers_if_exact(cells: pd.Series) -> pd.Series:
    """Text as numbers, if every cell would be written back as it was typed: not 007 or 1.10."""
    if cells.dtype.kind != "O" or not _PLAIN_NUMBER.fullmatch(str(cells.dropna().head(1).max())):
        return cells
    codes, texts = distinct_texts(cells)
    if not all(map(_PLAIN_NUMBER.fullmatch, texts[:-1])):
        return cells
    values = [float(text) if "." in text else int(text) for text in texts[:-1]]
    if list(map(repr, values)) != texts[:-1]:
        return cells
    return pd.Series(np.array(values + [np.nan] * bool((codes < 0).any()))[codes])


def _join(readings: list[Reading]) -> Reading:
    first = readings[0]
    if len(readings) == 1:
        return first
    readings = [reading for reading in readings if len(reading.reports)] or [first]
    first = readings[0]
    reports = pd.concat([reading.reports for reading in readings], ignore_index=True)
    stated = [reading.reports.attrs["units"] for reading in readings]
    units = {name: unit for own in stated for name, unit in own.items()}
    agreed = {
        n: unit for n, unit in units.items() if all(own.get(n, unit) == unit for own in stated)
    }
    reports.attrs = {"units": agreed}
    alike = all(
        (list(reading.reports), reading.renamed, reading.reports.attrs, reading.time_style)
        == (list(first.reports), first.renamed, first.reports.attrs, first.time_style)
        for reading in readings
    )
    if not alike:
        return Reading(reports, {}, {}, TimeStyle())
    given = {}
    for name in dict.fromkeys(name for reading in readings for name in reading.given):
        kept = first.renamed.get(name, name)
        parts: list[Any] = [r.given.get(name, r.reports[kept]) for r in readings]
        given[name] = pd.concat(parts, ignore_index=True)
    return Reading(reports, given, first.renamed, first.time_style)
