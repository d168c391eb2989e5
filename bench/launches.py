"""Count the operations that an optimised XLA program starts on its device."""

import re
from functools import cache
from typing import NamedTuple

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r" = (?:\(.*?\)|\S+) ([a-z][a-z-]*)\(")


class Launches(NamedTuple):
    """A count, in which a loop whose length is not known counts once and makes it not `exact`."""

    count: int
    exact: bool

    def __str__(self) -> str:
        return f"{self.count:,}{'' if self.exact else '*'}"


def count_launches(text: str) -> Launches:
    """From `Compiled.as_text()`. A branch counts as its longest side."""
    found = _COMPUTATION.findall(text)
    bodies = {name: body for _, name, body in found}

    @cache
    def of_computation(name: str) -> Launches:
        counts = [of_operation(line) for line in bodies[name].splitlines()]
        return Launches(sum(each.count for each in counts), all(each.exact for each in counts))

    def of_operation(line: str) -> Launches:
        kind = match[1] if (match := _OPERATION.search(line)) else "constant"
        if kind == "while":
            body = of_computation(*re.findall(r"body=%?([\w.-]+)", line))
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            return Launches(
                body.count * (int(trips[1]) if trips else 1), body.exact and bool(trips)
            )
        if kind in ("conditional", "call"):
            callees = re.findall(r"(?:_computations?=|to_apply=)(\{.*?\}|\S+)", line)
            return max(map(of_computation, re.findall(r"[\w.-]+", " ".join(callees))))
        return Launches(kind not in _FREE and not kind.endswith("-done"), True)

    return of_computation(next(name for entry, name, _ in found if entry))
