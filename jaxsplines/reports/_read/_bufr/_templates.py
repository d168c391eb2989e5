"""Which elements of a BUFR template make a report, and the walk from elements to reports."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

# Table B descriptors, without their leading zeros, by the field they supply. Best first.
FIELDS = {
    "registration": (1008, 1110),
    "flight_number": (1006,),
    "year": (4001,),
    "month": (4002,),
    "day": (4003,),
    "hour": (4004,),
    "minute": (4005,),
    "second": (4006, 4007),
    "height": (7010, 7002, 7007, 10070),
    "pressure": (7004,),
    "latitude": (5001, 5002),
    "longitude": (6001, 6002),
    "wind_direction": (11001,),
    "wind_speed": (11002,),
    "temperature": (12101, 12001),
    "true_airspeed": (11100,),
    "gnss_height": (10053,),
    "flight_phase": (8009, 8004),
}
TEXT = frozenset(FIELDS["registration"] + FIELDS["flight_number"])
LEVEL = 0
"""Not a descriptor: the key that numbers the levels of a profile which share one time."""

_WANTED = frozenset(code for codes in FIELDS.values() for code in codes)
_VERTICAL = frozenset(FIELDS["height"] + FIELDS["pressure"])
_CLOCK = frozenset(FIELDS["minute"] + FIELDS["second"])
_SONDE = frozenset((2011, 4086))
_OPTIONAL = 31000
_FACTORS = (_OPTIONAL, 31001, 31002)
_ASSOCIATED = 999999  # ecCodes lists this before an element that has an associated field
_BITMAP_OPERATORS = frozenset((222000, 235000, 236000, 237000, 237255))

Report = dict[int, Any]


@dataclass(eq=False, slots=True)
class Element:
    """One value of a subset: its place in the template, its ecCodes key, its bits in the table."""

    place: int
    code: int
    name: str
    width: int
    associated: bool


@dataclass(eq=False, slots=True)
class Repeat:
    """Nodes that occur `count` times: a constant, or an element that comes first."""

    count: Element | int
    body: "list[Element | Repeat]"


class Template:
    """The tree of a message's expanded descriptors, as ecCodes lists them."""

    def __init__(self, codes: Sequence[int], names: Sequence[str], widths: Sequence[int]) -> None:
        described = iter(zip(names, widths, strict=True))
        elements: list[Element | None] = []
        for before, code in zip([0, *codes], codes, strict=False):
            associated = before == _ASSOCIATED
            known = code != _ASSOCIATED
            elements.append(
                Element(len(elements), code, *next(described), associated) if known else None
            )
        self.codes = frozenset(codes)
        self.nodes = _fold_fixed_levels(_nest(elements))
        first = next((node for node in self.nodes if _has_vertical(node)), None)
        self.levels = first if isinstance(first, Repeat) and not _is_optional(first) else None

    def describes_aircraft(self, category: int) -> bool:
        """Dropsondes also carry a flight number, and some aircraft layouts have no id."""
        named = self.codes & TEXT or self.codes.intersection(FIELDS["flight_phase"])
        return bool(named or category == 4) and not self.codes & _SONDE

    def reports(self, read: Callable[[Element, bool], Any]) -> list[Report]:
        """The reports of one subset: one, or one for each level of a profile.

        `read(element, wanted)` is called on every element in order and returns the wanted ones.
        """
        shared: Report = {}
        levels: list[Report] = []

        def visit(nodes: list[Element | Repeat], report: Report | None) -> None:
            for node in nodes:
                if isinstance(node, Element):
                    if report is not None and node.code in _WANTED and node.code not in report:
                        report[node.code] = read(node, True)
                    else:
                        read(node, False)
                    continue
                count = node.count if isinstance(node.count, int) else int(read(node.count, True))
                for _ in range(count):
                    if node is self.levels:
                        levels.append({})
                        visit(node.body, levels[-1])
                    else:
                        # Other lists, such as 311010's turbulence events, have their own times
                        # and heights, which must not stand in for the report's.
                        visit(node.body, report if _is_optional(node) else None)

        visit(self.nodes, shared)
        if not levels:
            return [shared]
        if not _CLOCK.intersection(levels[0]):
            for number, level in enumerate(levels, 1):
                level[LEVEL] = number
        return [_inherit(level, shared) for level in levels]


def _inherit(level: Report, shared: Report) -> Report:
    """A level with the header's fields, except those it has itself under any descriptor."""
    own = {
        code for codes in FIELDS.values() if not level.keys().isdisjoint(codes) for code in codes
    }
    if level.get(LEVEL, 1) > 1:  # the header's position is that of the first level
        own.update(FIELDS["latitude"] + FIELDS["longitude"])
    return {code: value for code, value in shared.items() if code not in own} | level


def _nest(elements: list[Element | None]) -> list[Element | Repeat]:
    nodes: list[Element | Repeat] = []
    at = 0
    while at < len(elements):
        element = elements[at]
        at += 1
        if element is None or element.code in _BITMAP_OPERATORS:
            continue
        factor = elements[at] if at < len(elements) else None
        if element.code >= 100_000 and factor is not None and factor.code in _FACTORS:
            end = at + 1 + (element.code - 100_000) // 1000
            nodes.append(Repeat(factor, _nest(elements[at + 1 : end])))
            at = end
        else:
            nodes.append(element)
    return nodes


def _fold_fixed_levels(nodes: list[Element | Repeat]) -> list[Element | Repeat]:
    """ecCodes writes out a fixed replication in full; find one that repeats whole levels."""
    codes = [node.code if isinstance(node, Element) else -1 for node in nodes]
    vertical = [at for at, code in enumerate(codes) if code in _VERTICAL]
    same = [at for at in vertical if codes[at] == codes[vertical[0]]]
    if len(same) < 2 or (size := same[1] - same[0]) < 2:
        return nodes
    for start in range(max(same[0] - size + 1, 0), same[0] + 1):
        end = start + size * len(same)
        if codes[start:end] == codes[start : start + size] * len(same):
            return [*nodes[:start], Repeat(len(same), nodes[start : start + size]), *nodes[end:]]
    return nodes


def _has_vertical(node: Element | Repeat) -> bool:
    if isinstance(node, Element):
        return node.code in _VERTICAL
    return any(map(_has_vertical, node.body))


def _is_optional(node: Repeat) -> bool:
    return isinstance(node.count, Element) and node.count.code == _OPTIONAL
