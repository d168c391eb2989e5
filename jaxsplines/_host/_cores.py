"""How much of the machine is ours."""

import os


def usable_cores() -> int:
    """The cores that this process may run on, which a scheduler can make fewer than the host's."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1
