"""A folder of files that only save time: each is checked when read, and the oldest make room."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from ._errors import InputError
from ._files import atomic_write

MOST_BYTES = 200_000_000
_DIGEST_BYTES = hashlib.sha256().digest_size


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


def evict(folder: Path, *patterns: str, most_bytes: int = MOST_BYTES) -> None:
    """Delete the least recently used of the matching files, until the rest fit in `most_bytes`."""
    files = []
    for path in (path for pattern in patterns for path in folder.glob(pattern)):
        with suppress(OSError):  # another process may be evicting too
            files.append((path.stat(), path))
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        most_bytes -= status.st_size
        if most_bytes < 0:
            with suppress(OSError):
                path.unlink()


def _digest(path: Path, content: bytes) -> bytes:
    """It covers the name, so that no file can pass for another."""
    return hashlib.sha256(path.name.encode() + content).digest()
