"""From the structure of a template to reports, with their coordinates as the regulations say."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ..._layouts._ncep import PHASES
from ..._parsing._columns import LEVEL_COLUMN, TIME_PARTS
from ..._parsing._times._calendar import from_parts, from_seconds
from ._quality import GRADES, grades
from ._tree import OPTIONAL, Decoded, Element, Nodes, Repeat, elements, ranks

# Table B descriptors, without their leading zeros, by the field they supply. Best first.
FIELDS: dict[str, tuple[int, ...]] = {
    "aircraft": (1008, 1110, 1006),
    **{name: (code,) for code, name in enumerate(TIME_PARTS[:5], 4001)},
    "second": (4006, 4007),
    "height": (7010, 7002, 7007, 10070),
    "pressure": (7004, 10004),
    "latitude": (5001, 5002),
    "longitude": (6001, 6002),
    "wind_direction": (11001,),
    "wind_speed": (11002, 11084, 11083),
    "wind_u": (11003,),
    "wind_v": (11004,),
    "temperature": (12101, 12001),
    "true_airspeed": (11100,),
    "gnss_height": (10053, 10007, 10009, 7009),
    "flight_number": (1006,),
    "flight_phase": (8009, 8004),
    "reported_vertical_speed": (10082,),
    "roll_quality": (2064,),
    "time_interpolated": (33025,),
}
_TO_SI = {11084: 1852 / 3600, 11083: 1 / 3.6}
_MEANINGS = {"flight_phase": PHASES, "roll_quality": {0: "good", 1: "suspect"}}
_VERTICAL = ("height", "pressure", "gnss_height")
_MEASURED = ("wind_direction", "wind_speed", "wind_u", "wind_v", "temperature")
_MARKED = {"time": TIME_PARTS, "position": ("latitude", "longitude"), "wind": _MEASURED[:4]}
_MARKED |= {name: (name,) for name in ("height", "pressure", "temperature")}
_MOMENTARY = (*_MEASURED, "latitude", "longitude", "true_airspeed", "reported_vertical_speed")
_STATING = {"time": TIME_PARTS[3:], "height": _VERTICAL}
_STATING |= {name: (name,) for name in ("latitude", "longitude")}
# The coordinate that a descriptor moves, and its unit. Months and years have no fixed length.
_UNITS = [("time", seconds) for seconds in (np.nan, np.nan, 86400, 3600, 60, 1)]
_NORTH, _EAST = ("latitude", 1), ("longitude", 1)
_INCREMENTS = dict(enumerate(_UNITS, 4011)) | dict(enumerate(_UNITS[4:], 4065))
_INCREMENTS |= {5011: _NORTH, 5012: _NORTH, 6011: _EAST, 6012: _EAST, 7005: ("height", 1)}
_DISPLACEMENTS = dict(enumerate(_UNITS, 4021)) | dict(enumerate(_UNITS[2:5], 4073))
_DISPLACEMENTS |= {4086: _UNITS[5], 5015: _NORTH, 5016: _NORTH, 6015: _EAST, 6016: _EAST}
_MOVES = _INCREMENTS | _DISPLACEMENTS
_SONDE, _TURBULENCE_EVENT, _SINGLE_LEVEL = 2011, 11105, 4

_Columns = dict[str, np.ndarray]
"""Values by field, and under `grade FIELD`, `increment FIELD` and so on, what goes with them."""


def describes_aircraft(codes: Collection[int], category: int) -> bool:
    """Dropsondes also carry a flight number, and some aircraft layouts have no id."""
    named = any(code in codes for code in FIELDS["aircraft"] + FIELDS["flight_phase"])
    return (named or category == _SINGLE_LEVEL) and _SONDE not in codes


class Reading:
    """The reports in decoded messages: a row of `table` for each subset, or for each level in it.

    The index is the number of the message. If not `understood`, some values are in no report.
    """

    def __init__(self, decoded: Decoded, fields: dict[str, tuple[int, ...]] = FIELDS) -> None:
        size = len(decoded.messages)
        units = [_MOVES[e.code][1] for e in elements(decoded.nodes) if e.code in _MOVES]
        self.understood = not np.isnan(units).any()
        self._fields, self._grades = fields, grades(decoded.nodes, size)
        nodes = self._regular(decoded.nodes, size)
        for node in nodes:  # outside a replication, a missing move is none
            if isinstance(node, Element) and node.code in _MOVES:
                node.values = np.nan_to_num(node.values)
        start = {"message": decoded.messages, LEVEL_COLUMN: np.full(size, np.nan)}
        self.table = self._tabulate(self._reports(nodes, start, np.arange(size), None))

    def _has(self, nodes: Nodes, *names: str) -> bool:
        codes = {code for name in names for code in self._fields[name]}
        return any(element.code in codes for element in elements(nodes))

    def _is_located(self, nodes: Nodes) -> bool:
        moved = any(element.code in _MOVES for element in elements(nodes))
        return moved or self._has(nodes, *TIME_PARTS, *_VERTICAL, "latitude")

    def _is_report(self, nodes: Nodes) -> bool:
        return self._has(nodes, *_VERTICAL) and self._has(nodes, *_MEASURED)

    def _regular(self, nodes: Nodes, size: int) -> Nodes:
        """The same values, in which only a list of levels or of events is still a `Repeat`."""
        regular = []
        for node in nodes:
            if isinstance(node, Element):
                regular.append(node)
                continue
            # The increments just before a replication apply at the start of every repetition.
            steps = _trailing(regular, _INCREMENTS) if node.factor != OPTIONAL else []
            del regular[len(regular) - len(steps) :]
            body = [Element(step.code, step.values[node.parents]) for step in steps]
            body = self._regular([*body, *node.body], len(node.parents))
            plain = [inner for inner in body if isinstance(inner, Element)]
            optional = node.factor == OPTIONAL and not self._is_report(body)
            if len(plain) < len(body) or (self._is_located(body) and not optional):
                regular.append(Repeat(node.factor, node.parents, body))
                continue
            self.understood &= not (self._has(body, *_MEASURED) and ranks(node.parents).any())
            wanted = [e for e in plain if self._has([e], *self._fields) or e.code in _MOVES]
            first = np.full(size, -1)
            first[node.parents[::-1]] = np.arange(len(node.parents))[::-1]
            for element in wanted:
                absent = 0 if element.code in _MOVES else np.nan
                regular.append(Element(element.code, np.append(element.values, absent)[first]))
                self._grades[regular[-1]] = np.append(self._grade(element), np.nan)[first]
        return self._folded(regular, size)

    def _folded(self, nodes: Nodes, size: int) -> Nodes:
        """Levels that are written out with no replication, if it is plain where each begins."""
        codes = [node.code if isinstance(node, Element) else 0 for node in nodes]
        values = [code for name in _MEASURED for code in self._fields[name] if code in codes]
        same = max(
            ([at for at, c in enumerate(codes) if c == v] for v in values), key=len, default=[]
        )
        if len(same) < 2 or not self._is_located(nodes[same[0] : same[1]]):
            return nodes
        width, span = same[1] - same[0], (same[1] - same[0]) * len(same)
        starts = range(max(same[0] - width + 1, 0), same[0] + 1)
        starts = [
            at for at in starts if codes[at : at + span] == codes[at : at + width] * len(same)
        ]
        if len(starts) != 1:
            self.understood = False
            return nodes
        start, rows = starts[0], np.arange(size)
        levels = [
            Repeat(0, rows, nodes[at : at + width]) for at in range(start, start + span, width)
        ]
        return [*nodes[:start], *levels, *nodes[start + span :]]

    def _grade(self, element: Element) -> np.ndarray:
        return self._grades.get(element, np.full(len(element.values), np.nan))

    def _stated(self, plain: list[Element]) -> _Columns:
        """Each field from the best descriptor that has a value; of equals, from the first."""
        by_code = {element.code: element for element in reversed(plain)}
        own: _Columns = {}
        for name, codes in self._fields.items():
            for element in (by_code[code] for code in reversed(codes) if code in by_code):
                values, unknown = element.values, pd.isna(element.values)
                if element.code in _TO_SI:
                    values = values * _TO_SI[element.code]
                own[name] = np.where(unknown, own.get(name, values), values)
                grade = f"grade {name}"
                own[grade] = np.where(unknown, own.get(grade, np.nan), self._grade(element))
        if "second" in own:
            own["missing second"] = np.isnan(own["second"]).astype(float)
        return own

    def _reports(
        self, nodes: Nodes, outer: _Columns, parents: np.ndarray, earlier: np.ndarray | None
    ) -> pd.DataFrame:
        """The reports of each row, indexed by it. `earlier` counts the levels before a level."""
        size = len(parents)
        cut = next((at for at, n in enumerate(nodes) if self._has([n], *_MEASURED)), len(nodes))
        # A coordinate holds for what follows it, so the last before the first measurement counts.
        plain = [node for node in (*nodes[:cut][::-1], *nodes[cut:]) if isinstance(node, Element)]
        own, whole = self._stated(plain), self._is_report(plain)
        replaced = _VERTICAL * any(name in own for name in _VERTICAL)
        replaced += ("second",) * ("minute" in own)
        given = {key: v for key, v in outer.items() if key.split()[-1] not in replaced} | own
        ahead = [*nodes[:cut], *(_trailing(nodes, _DISPLACEMENTS) if earlier is not None else ())]
        # Displacements do not add up: the last one of a coordinate counts.
        displaced = {
            _MOVES[node.code][0]: _MOVES[node.code][1] * node.values
            for node in ahead
            if isinstance(node, Element) and node.code in _DISPLACEMENTS
        }
        located, drifts = set(displaced), {}
        for name, stating in _STATING.items():
            states = [isinstance(node, Element) and self._has([node], *stating) for node in nodes]
            begin = states.index(True) if any(states) else 0
            base = given.get(f"increment {name}", np.zeros(size))
            given.setdefault(f"displacement {name}", np.zeros(size))
            if any(states):
                base = given[f"displacement {name}"] = np.zeros(size)
            elif np.any(drift := _drift(nodes, name, size)):
                before = pd.Series(drift).groupby(parents).shift(fill_value=0)
                base = base + before.groupby(parents).cumsum(skipna=False).to_numpy()
            drifts[name] = base, begin
            given[f"increment {name}"] = base + _drift(nodes[begin:cut], name, size)
            if any(states) or any(
                _INCREMENTS[e.code][0] == name for e in plain if e.code in _INCREMENTS
            ):
                located.add(name)
        given |= {f"displacement {name}": values for name, values in displaced.items()}
        if earlier is not None:  # the header's position and measurements are the first level's
            for name in outer.keys() & _MOMENTARY:
                if name in own or name not in located:
                    stated = own.get(name, np.nan)
                    first = (earlier == 0) & (name not in own or "time" not in located)
                    given[name] = np.where(np.isnan(stated) & first, outer[name], stated)
            level = np.nan_to_num(given[LEVEL_COLUMN], nan=1) + earlier
            given[LEVEL_COLUMN] = np.full(size, np.nan) if "time" in located else level

        found, taken = [], np.full(size, int(whole))
        for at, node in enumerate(nodes):
            if isinstance(node, Repeat) and self._is_levels(node.body, whole):
                moved = {
                    f"increment {name}": base + _drift(nodes[begin:at], name, size)
                    for name, (base, begin) in drifts.items()
                }
                inner = {key: values[node.parents] for key, values in (given | moved).items()}
                before = taken[node.parents] + ranks(node.parents)
                rows = self._reports(node.body, inner, node.parents, before)
                found += [rows.set_axis(node.parents[rows.index])] if len(rows) else []
                taken += np.bincount(node.parents, minlength=size)
        if (alone := whole | (taken == 0)).any() or not found:
            found.insert(
                0, pd.DataFrame({k: v[alone] for k, v in given.items()}, alone.nonzero()[0])
            )
        return pd.concat(found).sort_index(kind="stable")

    def _is_levels(self, body: Nodes, after_report: bool) -> bool:
        """Events, such as 311010's turbulence, also have their own times and heights."""
        if after_report:
            events = any(element.code == _TURBULENCE_EVENT for element in elements(body))
            return self._has(body, *_MEASURED) and not events
        return self._has(body, *_MEASURED, *_VERTICAL)

    def _tabulate(self, rows: pd.DataFrame) -> pd.DataFrame:
        def column(key: str, absent: Any = np.nan) -> np.ndarray:
            return rows[key].to_numpy() if key in rows else np.full(len(rows), absent)

        def moved(name: str) -> np.ndarray:
            return column(f"increment {name}", 0) + column(f"displacement {name}", 0)

        *parts, second = map(column, TIME_PARTS)
        time = from_seconds(moved("time"), from_parts(*parts, np.nan_to_num(second)))
        table: dict[str, Any] = {"aircraft": column("aircraft")} if "aircraft" in rows else {}
        table["time"] = time
        for name in (name for name in self._fields if name not in ("aircraft", *TIME_PARTS)):
            table[name] = column(name, None if name == "flight_number" else np.nan)
            if table[name].dtype.kind == "f":
                table[name] = np.round(table[name] + moved(name), 8)
        for name, meanings in _MEANINGS.items():
            table[name] = pd.Series(table[name]).map(meanings).to_numpy(object)
        table["time_interpolated"] = np.isin(table["time_interpolated"], (0, 2))
        table["second_missing"] = (column("missing second") == 1) & ~np.isnat(time)
        for name, marked in _MARKED.items():
            worst = np.fmax.reduce([column(f"grade {part}") for part in marked])
            table[f"{name}_quality"] = pd.Series(worst).map(GRADES).to_numpy(object)
        return pd.DataFrame(table | {LEVEL_COLUMN: column(LEVEL_COLUMN)}, column("message"))


def _trailing(nodes: Nodes, moves: dict[int, Any]) -> list[Element]:
    """The `moves` that end the nodes, back to the first that repeats a coordinate and a unit."""
    found: list[Element] = []
    for node in reversed(nodes):
        if not isinstance(node, Element) or node.code not in moves:
            break
        if any(moves[node.code] == moves[later.code] for later in found):
            break
        found.append(node)
    return found


def _drift(nodes: Nodes, name: str, size: int) -> np.ndarray:
    """How far the increments among the nodes move a coordinate, in each row."""
    total = np.zeros(size)
    for node in nodes:
        if isinstance(node, Repeat):
            total += np.bincount(node.parents, _drift(node.body, name, len(node.parents)), size)
        elif node.code in _INCREMENTS and _INCREMENTS[node.code][0] == name:
            total += _INCREMENTS[node.code][1] * node.values
    return total
