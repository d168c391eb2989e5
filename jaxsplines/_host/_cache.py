"""A folder of files that only save time: each is checked when read, and the oldest make room."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from .._errors import InputError
from ._files import atomic_write

_MOST_BYTES = 200_000_000
_DIGEST_BYTES = hashlib.sha256().digest_size


class Entry(NamedTuple):
    """A file, and when it was last used."""

    used: float
    size: int
    path: Path


def load(path: Path) -> bytes | None:
    """What `store` wrote, or `None` if it is absent or damaged. It then counts as newly used."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    if digest != _digest(path, content):
        return None
    with suppress(OSError):
        os.utime(path)
    return content


def store(path: Path, content: bytes) -> None:
    """Keep `content` if there is room and permission."""
    with suppress(OSError, InputError), atomic_write(path) as draft:
        draft.write_bytes(_digest(path, content) + content)


def latest_first(folder: Path, *patterns: str) -> list[Entry]:
    """The matching files, from the most recently used to the least."""
    entries = []
    for path in (path for pattern in patterns for path in folder.glob(pattern)):
        with suppress(OSError):  # another process may be evicting
            status = path.stat()
            entries.append(Entry(status.st_mtime, status.st_size, path))
    return sorted(entries, reverse=True)


def evict(folder: Path, *patterns: str, most_bytes: int = _MOST_BYTES) -> None:
    """Delete the least recently used of the matching files, until the rest fit in `most_bytes`."""
    for entry in latest_first(folder, *patterns):
        most_bytes -= entry.size
        if most_bytes < 0:
            with suppress(OSError):
                entry.path.unlink()


def _digest(path: Path, content: bytes) -> bytes:
    """It covers the name, so that no file can pass for another."""
    return hashlib.sha256(path.name.encode() + content).digest()
