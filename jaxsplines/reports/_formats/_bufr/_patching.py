"""A copy of NCEP's file of aircraft profiles with our rates in `IALR`, where GSI looks for them."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from ...._errors import InputError
from ..._layouts._ncep import FIRST_PROFILE_TYPE, is_single_level, profile_type
from ..._parsing._source import counted
from ._messages import split_messages
from ._ncep import BYTE_COUNT, PREPARED_TYPES
from ._reader import message_groups
from ._slots import ABSENT, Bits, Entry, Template

RATE, TYPE = "IALR", "TYP"
_WITNESSES = ("DHR", "HRDR", "POB", "ZOB", "YDR", "YOB")


class Prepbufr:
    """A file that can be patched. Its rows are those that reading it gives."""

    def __init__(self, content: bytes) -> None:
        messages = list(split_messages(content))
        if None in messages:
            raise InputError("it is damaged or truncated, so a copy would not be whole")
        self._bits, self._parts, numbers = Bits(content), [], []
        for tables, layout, group in message_groups(messages):
            if (name := tables.type_of(layout.codes)) not in PREPARED_TYPES:
                continue
            if layout.compressed or layout.codes[0] != BYTE_COUNT:
                raise InputError(f"its {name} messages are compressed, or lack NCEP's byte counts")
            template = Template(tables.messages, layout.codes[1], (RATE, TYPE, *_WITNESSES))
            if RATE not in template.entries:
                raise InputError(f"its {name} messages have no {RATE} to hold the rate")
            self._parts.append(slots := template.locate(self._bits, list(group.values())))
            numbers.append(np.array(list(group))[slots.message])
        if not numbers:
            raise InputError("it is BUFR, but not PREPBUFR with AIRCAR or AIRCFT messages")
        self.size = sum(map(len, numbers))
        rows = np.empty(self.size, np.int64)
        rows[np.argsort(np.concatenate(numbers), kind="stable")] = np.arange(self.size)
        self._rows = np.split(rows, np.cumsum([len(own) for own in numbers[:-1]]))

    def witnesses(self) -> pd.DataFrame:
        """Enough of each row to tell whether a result belongs to it."""
        return pd.DataFrame({name: self._values(name) for name in _WITNESSES}, copy=False)

    def _values(self, name: str) -> np.ndarray:
        values = np.full(self.size, np.nan)
        for slots, rows in zip(self._parts, self._rows, strict=True):
            if entry := slots.entries.get(name):
                stored = self._bits.read(np.maximum(slots.places[name], 0), entry.width)
                known = (slots.places[name] != ABSENT) & (stored != entry.missing)
                values[rows] = np.where(known, (stored + entry.reference) / 10**entry.scale, np.nan)
        return values

    def _put(self, name: str, values: np.ndarray) -> np.ndarray:
        """Write the values that are numbers and that fit, and say which those are."""
        written = np.zeros(self.size, bool)
        for slots, rows in zip(self._parts, self._rows, strict=True):
            if entry := slots.entries.get(name):
                stored = _stored(values[rows], entry)
                written[rows] = fits = ~np.isnan(stored) & (slots.places[name] != ABSENT)
                places = slots.places[name][fits]
                self._bits.write(places, entry.width, stored[fits].astype(np.int64))
        return written

    def write(self, rate: np.ndarray, path: Path, *, retype: bool) -> None:
        """A row with no `rate` keeps the file's own."""
        written, types = self._put(RATE, rate), self._values(TYPE)
        if retype:
            alone = np.zeros(self.size, bool)
            for slots, rows in zip(self._parts, self._rows, strict=True):
                alone[rows] = slots.levels <= 1
            chosen = written & alone & is_single_level(types)
            self._put(TYPE, np.where(chosen, profile_type(types, rate), np.nan))
        self._bits.bytes[: self._bits.size].tofile(path)
        if unfit := int(np.sum(~np.isnan(rate) & ~written)):
            _warn(f"{RATE} has no room for {counted(unfit, 'rate')}, so the file's own stay")
        in_profile = types >= FIRST_PROFILE_TYPE
        if gaps := int(np.sum(in_profile & np.isnan(self._values(RATE)))):
            _warn(
                f"{counted(gaps, 'level')} of profiles still lack {RATE}; GSI takes +30 m/s there"
            )
        if not (in_profile | is_single_level(types)).any():
            _warn("this is not a file of aircraft profiles, from which alone GSI takes rates")


def _stored(values: np.ndarray, entry: Entry) -> np.ndarray:
    stored = np.rint(values * 10.0**entry.scale) - entry.reference
    return np.where((stored >= 0) & (stored < entry.missing), stored, np.nan)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)
