"""The time and peak memory of a command."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

# A child's peak memory starts at its parent's, so a small process stands between.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Run(NamedTuple):
    seconds: float
    megabytes: float


def measure(*arguments: object, cache: Path, home: Path | None = None) -> Run:
    """The time and peak memory of one Python process, which starts in `home`."""
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-c", MEASURE, sys.executable, *map(str, arguments)]
    start = time.perf_counter()
    printed = subprocess.check_output(command, cwd=home, env=environment)
    return Run(time.perf_counter() - start, int(printed) * 1.024e-3)
