"""Reading and writing bias coefficients: GSI's text, JEDI's netCDF, and JSON of our own."""

import json
from pathlib import Path

import numpy as np

from ...._errors import InputError
from ...._host._files import PathLike, atomic_write
from .._content import load
from ._gsi import gsi_text, read_gsi
from ._jedi import read_jedi, write_jedi
from ._record import NO_TIME, BiasCoefficients

_FORMAT, _VERSION = "jaxsplines bias coefficients", 1


def load_coefficients(path: PathLike) -> BiasCoefficients:
    """Read bias coefficients. The format is told from the content, which may be compressed.

    **Arguments:**

    - `path`: GSI's text file, JEDI's netCDF file, or JSON from `save_coefficients`.

    **Returns:** `BiasCoefficients`. Raises `InputError` if any part of the file is damaged.
    """
    try:
        content = load(path)
        if content.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")):
            return read_jedi(content)
        try:
            text = content.decode("utf-8-sig")
        except UnicodeDecodeError:
            raise InputError("it is not GSI's text, JEDI's netCDF or JSON") from None
        return _read_json(text) if text.lstrip().startswith("{") else read_gsi(text)
    except InputError as error:
        raise InputError(f"cannot use the coefficients in {path}: {error}") from error


def save_coefficients(coefficients: BiasCoefficients, path: PathLike) -> None:
    """Write bias coefficients. The file appears whole or not at all.

    **Arguments:**

    - `coefficients`: as from `correct_temperatures` or `load_coefficients`.
    - `path`: one that ends in `.json` gets our own format, which holds everything; `.nc` or `.nc4`
      gets JEDI's; any other gets GSI's. Those two keep variances but no covariances.

    Raises `InputError`, and writes nothing, if the format cannot hold an id or a predictor.
    """
    if not isinstance(coefficients, BiasCoefficients):
        raise TypeError(
            f"`coefficients` must be BiasCoefficients, not {type(coefficients).__name__}"
        )
    suffix = Path(path).suffix.lower()
    with atomic_write(path) as draft:
        if suffix in (".nc", ".nc4"):
            write_jedi(coefficients, draft)
        else:
            text = _json_text(coefficients) if suffix == ".json" else gsi_text(coefficients)
            draft.write_bytes(text.encode())


def _json_text(coefficients: BiasCoefficients) -> str:
    def stamp(time: np.datetime64) -> str | None:
        return None if np.isnat(time) else f"{time.astype('M8[s]')}Z"

    head = {
        "format": _FORMAT,
        "version": _VERSION,
        "predictors": coefficients.predictors,
        "time": stamp(coefficients.time),
        "relative": coefficients.relative,
        "origin": coefficients.origin,
    }
    entries = (
        {
            "id": name,
            "values": coefficients.values[k].tolist(),
            "covariance": coefficients.covariance[k].tolist(),
            "count": round(coefficients.count[k]),
            "updated": stamp(coefficients.updated[k]),
        }
        for k, name in enumerate(coefficients.aircraft)
    )
    lines = ",\n".join(map(json.dumps, entries))
    return f'{json.dumps(head)[:-1]}, "aircraft": [\n{lines}\n]}}\n'


def _read_json(text: str) -> BiasCoefficients:
    def time(stamp: str | None) -> np.datetime64:
        return NO_TIME if stamp is None else np.datetime64(stamp.removesuffix("Z"), "s")

    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"its JSON is damaged or cut short ({error})") from None
    if document.get("format") != _FORMAT:
        raise InputError(f"it is JSON, but its format is not {_FORMAT!r}")
    if (version := document.get("version")) != _VERSION:
        raise InputError(f"it has version {version!r} of the format; this release reads {_VERSION}")
    try:
        entries, names = document["aircraft"], tuple(document["predictors"])
        size, p = len(entries), len(names)
        return BiasCoefficients(
            tuple(entry["id"] for entry in entries),
            names,
            np.array([entry["values"] for entry in entries], float).reshape(size, p),
            np.array([entry["covariance"] for entry in entries], float).reshape(size, p, p),
            np.array([entry["count"] for entry in entries], np.int64),
            np.array([time(entry["updated"]) for entry in entries], NO_TIME.dtype),
            time(document["time"]),
            bool(document["relative"]),
            str(document["origin"]),
        )
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"it lacks the entry {error}") from None
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"an entry has the wrong type or length ({error})") from None
