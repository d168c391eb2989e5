"""Giving memory back between the large steps of a run."""

import ctypes
import sys


def release_freed_memory() -> None:
    """glibc keeps what each thread has freed, which the compiler's threads leave much of."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
