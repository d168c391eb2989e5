"""A folder of files that only save time: each is checked when read, and the oldest make room."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from .._errors import InputError
from ._files import atomic_write

_MOST_BYTES = 200_000_000
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def digest(*parts: object) -> str:
    """A short name for whatever the parts' `repr` tells."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def load(path: Path) -> bytes | None:
    """What `store` wrote, or `None` if it is absent or damaged. It then counts as newly used."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    if checksum != _checksum(path, content):
        return None
    with suppress(OSError):
        os.utime(path)
    return content


def store(path: Path, content: bytes) -> None:
    """Keep `content` if there is room and permission."""
    with suppress(OSError, InputError), atomic_write(path) as draft:
        draft.write_bytes(_checksum(path, content) + content)


def latest_first(folder: Path, *patterns: str) -> list[tuple[float, int, Path]]:
    """The time of last use, the size and the path of each matching file."""
    entries = []
    for path in (path for pattern in patterns for path in folder.glob(pattern)):
        with suppress(OSError):  # another process may be evicting
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    return sorted(entries, reverse=True)


def evict(folder: Path, *patterns: str, most_bytes: int = _MOST_BYTES) -> None:
    """Delete the least recently used of the matching files, until the rest fit in `most_bytes`."""
    for _, size, path in latest_first(folder, *patterns):
        most_bytes -= size
        if most_bytes < 0:
            with suppress(OSError):
                path.unlink()


def _checksum(path: Path, content: bytes) -> bytes:
    """It covers the name, so that no file can pass for another."""
    return hashlib.sha256(path.name.encode() + content).digest()
