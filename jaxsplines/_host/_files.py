"""Writing a file so that it appears whole or not at all, and never in place of an input."""

import os
import secrets
import shutil
import zlib
from collections.abc import Iterable, Iterator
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
    finally:
        draft.unlink(missing_ok=True)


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
    draft = target.with_name(f"{_draft_prefix(target)}{secrets.token_hex(6)}{given.suffix}")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    return draft, target
