"""Words between the processes of a distributed run."""

import json
import time
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

_LONGEST_APART = 60.0  # s
_Item = TypeVar("_Item")


def in_step(work: Iterable[_Item]) -> Iterator[_Item]:
    """Each process's own `work`, which ends when all of theirs have.

    JAX gives up on a process that keeps the others waiting, so they meet now and then.
    """
    met = time.monotonic()
    for item in work:
        yield item
        if time.monotonic() - met > _LONGEST_APART:
            from_every_process(False)
            met = time.monotonic()
    while not all(from_every_process(True)):
        pass


def from_every_process(value: Any) -> list[Any]:
    """Each process's `value`, through JSON. Every process must make the call."""
    if jax.process_count() == 1:
        return [value]
    from jax.experimental.multihost_utils import process_allgather

    own = np.frombuffer(json.dumps(value).encode(), np.uint8)
    longest = int(process_allgather(np.int32(len(own))).max())
    padded = np.pad(own, (0, longest - len(own)), constant_values=ord(" "))
    return [json.loads(text.tobytes()) for text in process_allgather(padded)]
