"""What is known of each input and of its result, kept in the folder so that a run can go on.

It only saves work: whatever is missing, damaged or from another release is done again.
"""

import json
import os
import pickle
import tempfile
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..._host import _cache

_FOLDER = ".jaxsplines"


def stamp(path: Path) -> list[int] | None:
    """What changes when a file does, or `None` if there is no such file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns]


@dataclass
class Entry:
    """An input as it was read, which `key` identifies, and the `reach` of its reports.

    Once there is a result: the reach of its whole `flights`, the `basis` of settings and inputs
    that it came from, the stamp of the file as `written`, and its `summary`.
    """

    key: str
    reports: int
    reach: Any
    flights: Any = None
    basis: str = ""
    written: list[int] | None = None
    summary: Any = None


class Ledger:
    """A small file for each result, which only the process that writes that result touches."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder / _FOLDER
        self._folder.mkdir(exist_ok=True)

    def load(self, result: Path, key: str) -> Entry | None:
        """The entry for this result, if its input is still the one that `key` identifies."""
        stored = _cache.load(self._folder / result.name)
        fields = json.loads(stored) if stored else {}
        return Entry(**fields) if fields.get("key") == key else None

    def store(self, result: Path, entry: Entry) -> None:
        _cache.store(self._folder / result.name, json.dumps(vars(entry)).encode())


class Spool:
    """Inputs that have been read, in a nameless file that goes when the process does."""

    def __init__(self, folder: Path) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._starts: dict[Hashable, int] = {}

    def __contains__(self, key: Hashable) -> bool:
        return key in self._starts

    def __setitem__(self, key: Hashable, value: Any) -> None:
        self._starts[key] = self._file.seek(0, os.SEEK_END)
        pickle.dump(value, self._file, pickle.HIGHEST_PROTOCOL)

    def __getitem__(self, key: Hashable) -> Any:
        self._file.seek(self._starts[key])
        return pickle.load(self._file)

    def close(self) -> None:
        self._file.close()
