"""Decoded messages of one layout, as a tree of columns. Both libraries' results take this form."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

OPTIONAL = 31000
FACTORS = (OPTIONAL, 31001, 31002)


@dataclass(eq=False)
class Element:
    """A descriptor's value in each subset, or in each repetition of the `Repeat` that holds it."""

    code: int
    values: np.ndarray
    associated: np.ndarray | None = None
    mnemonic: str = ""


class Repeat(NamedTuple):
    """A replication. `factor` is the descriptor of its count, or 0 if that is fixed.

    Each repetition is a row of the `body`, and `parents` are the rows that they belong to.
    """

    factor: int
    parents: np.ndarray
    body: "Nodes"


Nodes = Sequence[Element | Repeat]


class Decoded(NamedTuple):
    """Subsets, and for each the number of its message in the file."""

    messages: np.ndarray
    nodes: Nodes


def elements(nodes: Nodes) -> Iterator[Element]:
    """The elements at every depth, in the order of the template."""
    for node in nodes:
        yield from [node] if isinstance(node, Element) else elements(node.body)


def ranks(groups: np.ndarray) -> np.ndarray:
    """The place of each item within its group, from 0. `groups` is sorted."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def clean_text(text: str | None) -> str | None:
    """Missing text is all ones, which is not ASCII, or all blanks or zero bytes."""
    return (text and text.partition("\0")[0].strip(" \ufffd\xff")) or None
