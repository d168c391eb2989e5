"""Writing a file so that it appears whole or not at all, and never in place of an input."""

import os
import secrets
import shutil
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .._errors import InputError

PathLike = str | os.PathLike[str]


def same_file(first: PathLike, second: PathLike) -> bool:
    """Whether two paths name one file, through links too. Neither need exist."""
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def check_output(path: PathLike, *, inputs: Iterable[PathLike] = ()) -> None:
    """Raise `InputError` unless `path` can be written and is none of `inputs`."""
    _create_draft(path, inputs)[0].unlink()


@contextmanager
def atomic_write(path: PathLike, *, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """Yield a temporary path with the same extension, which replaces `path` if all goes well."""
    draft, target = _create_draft(path, inputs)
    try:
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        if error.errno and error.filename in (None, str(draft)):  # a full disk names no file
            error.filename = os.fspath(path)
        raise
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def locked(path: PathLike, on_waiting: Callable[[], object]) -> Iterator[None]:
    """Wait until no other process is in this block for the same file. Windows has no such lock."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    target = Path(os.path.realpath(Path(path).expanduser()))
    lock = target.with_name(f".{target.name}.lock")
    while True:
        with lock.open("a") as held:
            try:
                fcntl.flock(held, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                on_waiting()
                fcntl.flock(held, fcntl.LOCK_EX)
            if os.fstat(held.fileno()).st_nlink:  # or its last holder has removed it meanwhile
                try:
                    yield
                finally:
                    lock.unlink(missing_ok=True)
                return


def remove_drafts(folder: Path, paths: Iterable[Path]) -> None:
    """Delete what a process that was killed left in `folder` while it wrote any of `paths`."""
    prefixes = tuple(map(_draft_prefix, paths))
    for draft in folder.glob(".draft-*"):
        if draft.name.startswith(prefixes):
            draft.unlink(missing_ok=True)


def _draft_prefix(path: Path) -> str:
    return f".draft-{zlib.crc32(os.fsencode(path.name)):08x}"


def _create_draft(path: PathLike, inputs: Iterable[PathLike]) -> tuple[Path, Path]:
    given = Path(path).expanduser()
    if any(same_file(given, Path(source).expanduser()) for source in inputs):
        raise InputError(f"cannot write {path}: it is also an input; choose another name")
    target = Path(os.path.realpath(given))  # write through a link rather than replace it
    if target.exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "not an ordinary file"
        raise InputError(f"cannot write {path}: it is {kind}")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"cannot write {path}: it is read-only")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {given.parent} does not exist")
    ending = "".join(given.suffixes[-2:] if given.suffix.lower() == ".gz" else given.suffixes[-1:])
    draft = target.with_name(f"{_draft_prefix(target)}{secrets.token_hex(6)}{ending}")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    return draft, target
