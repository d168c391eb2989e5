"""What became of each row, as bits; and the words for those, which only the user reads."""

from collections.abc import Mapping
from enum import IntFlag
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from .._parsing._numbers import distinct_texts, text_array


class Code(IntFlag):
    """Flags that are kept in an array, with an entry for each row."""

    def at(self, where: np.ndarray) -> np.ndarray:
        """These flags at the marked rows and nothing elsewhere, to be combined with `|`."""
        return where * np.int32(self)

    def among(self, codes: np.ndarray) -> np.ndarray:
        """Whether each row has any of these flags."""
        return codes & int(self) > 0


class Worded(Code):
    """Flags that are defined by their `words`. Each takes the next bit."""

    words: str

    def __new__(cls, words: str) -> Self:
        bit = 1 << len(cls.__members__)
        flag = int.__new__(cls, bit)
        flag._value_, flag.words = bit, words
        return flag


class Wording(NamedTuple):
    """The words for `reasons` to have no result, and for `remarks` on one.

    A reason hides the remarks, but for those that are `always` shown.
    """

    reasons: Mapping[Any, str]
    remarks: Mapping[Any, str]
    always: int = 0

    @classmethod
    def divided_at(cls, first_remark: Worded, always: int = 0) -> Self:
        """For all the flags of its kind, among which the reasons come first."""
        words = {flag: flag.words for flag in type(first_remark)}
        reasons = {flag: text for flag, text in words.items() if flag < first_remark}
        remarks = {flag: text for flag, text in words.items() if flag >= first_remark}
        return cls(reasons, remarks, always)

    def describe(self, codes: np.ndarray) -> Any:
        """A status column, which begins with "ok" exactly where there is no reason."""

        def words(code: int) -> str:
            reasons = [text for flag, text in self.reasons.items() if flag & code]
            shown = code & self.always if reasons else code
            remarks = [text for flag, text in self.remarks.items() if flag & shown]
            return "; ".join([*(reasons or ["ok"]), *remarks])

        places, distinct = pd.factorize(codes)
        return text_array([*map(words, distinct.tolist())], places)

    def read(self, status: Any) -> np.ndarray:
        """The codes behind a status column that was saved. A released wording must stay known."""
        flags = {text: int(flag) for flag, text in {**self.reasons, **self.remarks}.items()}
        places, texts = distinct_texts(status)
        codes = [sum(flags.get(part, 0) for part in {*text.split("; ")}) for text in texts]
        return np.array(codes, np.int32)[places]
