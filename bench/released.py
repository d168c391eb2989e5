"""A release, taken from the repository's history, to time in the same run."""

import compileall
import shutil
import subprocess
import sys
import tarfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path

RELEASE, LATEST = "0af8da4", "cf9707a"
_ROOT = Path(__file__).resolve().parents[1]

_SERVER = """
import os, sys, time
import jaxsplines
from flights import repeated
assert jaxsplines.__file__.startswith(os.getcwd())
table = repeated(jaxsplines.read_reports(sys.argv[1]), int(sys.argv[2]))
for method in sys.stdin:
    start = time.perf_counter()
    jaxsplines.recover(table, method.strip())
    print(time.perf_counter() - start, flush=True)
"""


def lay_out(folder: Path, commit: str | None) -> Path:
    """A folder from which Python imports that commit or this code, byte-compiled as by pip."""
    if commit:
        command = ["git", "archive", commit, "jaxsplines"]
        archive = subprocess.run(command, cwd=_ROOT, check=True, stdout=subprocess.PIPE).stdout
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extraction_filter = getattr(tarfile, "data_filter", None)
            files.extractall(folder)
    else:
        shutil.copytree(_ROOT / "jaxsplines", folder / "jaxsplines")
    compileall.compile_dir(folder, quiet=1)
    return folder.resolve()


@contextmanager
def released_recover(folder: Path, source: Path, copies: int) -> Iterator[Callable[[str], float]]:
    """A function that times that release's `recover` by a method, on a file's reports repeated."""
    home = lay_out(folder, RELEASE)
    shutil.copy(_ROOT / "bench" / "flights.py", home)
    command = [sys.executable, "-c", _SERVER, source.resolve(), str(copies)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=home, text=True, **pipes) as server:

        def seconds(method: str) -> float:
            print(method, file=server.stdin, flush=True)
            return float(server.stdout.readline())

        yield seconds
