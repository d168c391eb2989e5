"""Reading and writing bias coefficients: GSI's text, JEDI's netCDF, and JSON of our own."""

import gzip
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...._errors import InputError
from ...._host._files import PathLike, atomic_write
from .._content import COMPRESSED, load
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
        if "," in text.partition("\n")[0] and text.lstrip()[:1] not in "{!":
            raise InputError(
                "it is CSV, as for UFO's lookup tables, which jaxsplines does not read; give "
                "JEDI's netCDF file of coefficients, GSI's text or our JSON"
            )
        return _read_json(text) if text.lstrip().startswith("{") else read_gsi(text)
    except InputError as error:
        raise InputError(f"cannot use the coefficients in {path}: {error}") from error


def save_coefficients(coefficients: BiasCoefficients, path: PathLike) -> None:
    """Write bias coefficients. The file appears whole or not at all.

    **Arguments:**

    - `coefficients`: as from `correct_temperatures` or `load_coefficients`.
    - `path`: one that ends in `.json` gets our own format, which holds everything; `.nc` or `.nc4`
      gets JEDI's; any other gets GSI's. Those two keep variances but no covariances. A further
      `.gz` compresses it.

    An aircraft whose id GSI could not read is left out of its file, with a warning. Raises
    `InputError`, and writes nothing, if the format cannot hold a predictor.
    """
    if not isinstance(coefficients, BiasCoefficients):
        raise TypeError(
            f"`coefficients` must be BiasCoefficients, not {type(coefficients).__name__}"
        )
    name = Path(path).name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    if suffix in COMPRESSED:
        raise InputError(f"cannot write {path}: coefficients can be compressed only as .gz")
    with atomic_write(path) as draft:
        if suffix in (".nc", ".nc4"):
            write_jedi(coefficients, draft)
        else:
            text = _json_text(coefficients) if suffix == ".json" else gsi_text(coefficients)
            draft.write_bytes(text.encode())
        if name.endswith(".gz"):
            draft.write_bytes(gzip.compress(draft.read_bytes(), mtime=0))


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
    by_id = {"counted": coefficients._counted, "shared": coefficients._shared}
    optional = {key: own for key, own in by_id.items() if own is not None}
    entries = (
        {
            "id": name,
            "values": coefficients.values[k].tolist(),
            "covariance": coefficients.covariance[k].tolist(),
            "count": round(coefficients.count[k]),
            "updated": stamp(coefficients.updated[k]),
        }
        | {key: np.asarray(own.get(name, [])).tolist() for key, own in optional.items()}
        for k, name in enumerate(coefficients.aircraft)
    )
    lines = ",\n".join(map(json.dumps, entries))
    return f'{json.dumps(head)[:-1]}, "aircraft": [\n{lines}\n]}}\n'


def _optional(
    entries: list[Any], key: str, dtype: type, shape: tuple[int, int]
) -> Mapping[str, np.ndarray] | None:
    """By id, an entry that files from release 0.2.0 lack."""
    if not any(key in entry for entry in entries):
        return None
    found = {e["id"]: np.array(e[key], dtype).reshape(shape) for e in entries if e.get(key)}
    if not all(np.isfinite(own).all() for own in found.values()):
        raise ValueError(f"a number in {key} is not finite")
    return found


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
            _counted=_optional(entries, "counted", np.int64, (-1, 2)),
            _shared=_optional(entries, "shared", float, (p, -1)),
        )
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"it lacks the entry {error}") from None
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"an entry has the wrong type or length ({error})") from None
