"""A release, taken from the repository's history, to time in the same run."""

import compileall
import os
import shutil
import subprocess
import sys
import tarfile
from io import BytesIO
from pathlib import Path

LATEST = "cf9707a"
_ROOT = Path(__file__).resolve().parents[1]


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


def child(home: Path, code: str, **settings: str) -> subprocess.Popen:
    """A process on the CPU that imports `jaxsplines` from `home`, and `bench` from here."""
    settings = {"JAX_PLATFORMS": "cpu", "PYTHONPATH": f"{home}{os.pathsep}{_ROOT}"} | settings
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(
        [sys.executable, "-P", "-c", code], env=os.environ | settings, text=True, **pipes
    )


def ask(server: subprocess.Popen, line: object) -> str:
    """A child's answer to one line."""
    print(line, file=server.stdin, flush=True)
    return server.stdout.readline()
