"""The quality of a value, from its associated field or from the marks that follow a bitmap."""

from itertools import takewhile

import numpy as np

from ._tree import Element, Nodes, elements, ranks

GRADES = {0: "good", 1: "suspect", 2: "rejected"}

_BIT, _SIGNIFICANCE = 31031, 31021
_NEW_REFERENCE = 235000  # bitmaps after this refer to other values than the report's
_SUSPECTED, _GRADED = (0, 1), (0, 1, 1, 2)
_CONFIDENCE = (1,) * 51 + (0,) * 50  # per cent
# The grade of each value of a mark: by its descriptor, and by the significance of a field.
_MARKS = {33002: _SUSPECTED, 33003: _GRADED, 33007: _CONFIDENCE}
_FIELDS = {1: _SUSPECTED, 2: _GRADED, 5: _SUSPECTED, 6: (np.nan, 0, 1, 1, 2), 7: _CONFIDENCE}
_UNSTATED = 63  # taken to be 8, which is the significance in template 311010
_FIELDS |= {8: _SUSPECTED, _UNSTATED: _SUSPECTED}

_Placed = list[tuple[Element, np.ndarray, np.ndarray]]


def grades(nodes: Nodes, subsets: int) -> dict[Element, np.ndarray]:
    """The worst of `GRADES` that each value has, or NaN."""
    if not any(element.code in (_BIT, _SIGNIFICANCE) for element in elements(nodes)):
        return {}
    nodes = list(takewhile(lambda node: getattr(node, "code", 0) != _NEW_REFERENCE, nodes))
    placed, sizes = _places(nodes, subsets)
    starts = np.cumsum(sizes) - sizes
    at = {element: starts[rows] + places for element, rows, places in placed}
    # Every value in the order of the messages, since a mark refers to others by counting.
    codes = np.zeros(sizes.sum(), int)
    values, fields, found = np.full((3, len(codes)), np.nan)
    for element, places in at.items():
        codes[places] = element.code
        if element.code in (_BIT, _SIGNIFICANCE, *_MARKS):
            values[places] = element.values
        if element.associated is not None:
            fields[places] = element.associated

    latest = np.maximum.accumulate(np.where(codes == _SIGNIFICANCE, np.arange(len(codes)), 0))
    significance = np.nan_to_num(values[latest], nan=_UNSTATED)
    for meaning, scale in _FIELDS.items():
        found[significance == meaning] = _graded(fields[significance == meaning], scale)

    if len(bits := np.flatnonzero(codes == _BIT)):
        first = next(i for i, n in enumerate(nodes) if any(e.code == _BIT for e in elements([n])))
        ends = starts + _places(nodes[:first], subsets)[1]
        subset = np.repeat(np.arange(subsets), sizes)
        bitmap = np.cumsum(np.diff(codes == _BIT, prepend=False) & (codes == _BIT))
        # A bitmap has a bit for each of the last values before the first one. Zero is present.
        targets = ends[subset[bits]] - np.bincount(bitmap[bits])[bitmap[bits]] + ranks(bitmap[bits])
        present = (values[bits] == 0) & (targets >= starts[subset[bits]])
        targets, owners = targets[present], bitmap[bits][present]
        counts = np.bincount(owners, minlength=bitmap[-1] + 1)
        for code, scale in _MARKS.items():
            marks = np.flatnonzero(codes == code)
            marks = marks[(marks >= ends[subset[marks]]) & (counts[bitmap[marks]] > 0)]
            own = bitmap[marks]
            marked = targets[np.searchsorted(owners, own) + ranks(own) % counts[own]]
            np.fmax.at(found, marked, _graded(values[marks], scale))
    return {element: found[places] for element, places in at.items()}


def _graded(marks: np.ndarray, scale: tuple[float, ...]) -> np.ndarray:
    return np.array([*scale, np.nan])[np.fmin(marks, len(scale)).astype(int)]


def _places(nodes: Nodes, rows: int) -> tuple[_Placed, np.ndarray]:
    """Each element with the row of each value and its place in that row; and the rows' sizes."""
    placed, sizes = [], np.zeros(rows, int)
    for node in nodes:
        if isinstance(node, Element):
            placed.append((node, np.arange(rows), sizes))
            sizes = sizes + 1
            continue
        inner, lengths = _places(node.body, len(node.parents))
        sizes = sizes + bool(node.factor)
        before = np.cumsum(lengths) - lengths
        before += sizes[node.parents] - before[np.searchsorted(node.parents, node.parents)]
        placed += [(element, node.parents[row], before[row] + at) for element, row, at in inner]
        sizes = sizes + np.bincount(node.parents, lengths, rows).astype(int)
    return placed, sizes
