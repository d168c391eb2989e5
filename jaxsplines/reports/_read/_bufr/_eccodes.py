"""What we ask of ecCodes: to expand a template, and to decode a message. Both run in `ECCODES`."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any, NamedTuple

from ...._errors import import_extra
from ._child_process import Isolated
from ._messages import Message
from ._templates import TEXT, Element, Report, Template

ECCODES = Isolated("eccodes")

_DECIMALS = 8  # beyond any scale in use; removes the noise of ecCodes' multiplication by 10**-scale
_LAST_OLD_TABLE = 13  # versions up to this one only added entries; the next changed some widths


class UndecodableError(Exception):
    """A message that no available table decodes."""


class Encoding(NamedTuple):
    """How an element is stored, after any operators. `skip` bits of associated field come first."""

    skip: int
    width: int
    scale: int
    reference: int


def import_eccodes() -> ModuleType:
    """The eccodes module."""
    return import_extra("eccodes", "bufr", "reading BUFR")


def expand(message: Message) -> tuple[Template, int]:
    """The message's template, and the version of the WMO tables that has all its descriptors.

    Bulletins often use descriptors that are newer than the version they declare.
    """
    eccodes = import_eccodes()
    declared = message.table_version
    for version in (declared, max(declared, _LAST_OLD_TABLE), None):
        with suppress(eccodes.CodesInternalError, ValueError, StopIteration):
            if version is None:
                with _opened(eccodes, message, declared) as handle:
                    version = eccodes.codes_get(handle, "masterTablesVersionNumberLatest")
            with _opened(eccodes, message, version) as handle:
                template = Template(
                    eccodes.codes_get_long_array(handle, "expandedCodes").tolist(),
                    eccodes.codes_get_string_array(handle, "expandedAbbreviations"),
                    eccodes.codes_get_long_array(handle, "expandedOriginalWidths").tolist(),
                )
            return template, version
    raise UndecodableError


def unpack(
    message: Message, template: Template, table_version: int, learn: bool
) -> tuple[list[Report], dict[int, Encoding]]:
    """The message's reports and, if `learn`, the encoding of each element met, by its place."""
    eccodes = import_eccodes()
    ranks: Counter[str] = Counter()
    encodings: dict[int, Encoding] = {}

    def read(element: Element, wanted: bool) -> Any:
        ranks[element.name] += 1
        key = f"#{ranks[element.name]}#{element.name}"
        if learn and element.place not in encodings:
            encodings[element.place] = _encoding(eccodes, handle, key, element)
        if not wanted:
            return None
        values = _values(eccodes, handle, key, element)
        return values[0] if len(values) == 1 else values

    subsets = range(message.subsets)
    try:
        with _opened(eccodes, message, table_version) as handle:
            eccodes.codes_set(handle, "skipExtraKeyAttributes", int(not learn))
            eccodes.codes_set(handle, "unpack", 1)
            if not message.compressed:
                return [report for _ in subsets for report in template.reports(read)], encodings
            # A compressed element holds a list with a value for each subset, or one for them all.
            together = template.reports(read)
        return [
            {code: v[subset] if isinstance(v, list) else v for code, v in report.items()}
            for subset in subsets
            for report in together
        ], encodings
    except (eccodes.CodesInternalError, ValueError, TypeError, IndexError) as error:
        raise UndecodableError from error


def clean_text(text: str) -> str | None:
    """Missing text is all ones, which is not ASCII, or all blanks or zero bytes."""
    return text.partition("\0")[0].strip(" \ufffd\xff") or None


@contextmanager
def _opened(eccodes: ModuleType, message: Message, table_version: int) -> Iterator[int]:
    handle = eccodes.codes_new_from_message(message.with_table_version(table_version))
    try:
        yield handle
    finally:
        eccodes.codes_release(handle)


def _values(eccodes: ModuleType, handle: int, key: str, element: Element) -> list[Any]:
    if element.code in TEXT:
        return [clean_text(text) for text in eccodes.codes_get_string_array(handle, key)]
    values = eccodes.codes_get_double_array(handle, key).round(_DECIMALS).tolist()
    return [None if value < eccodes.CODES_MISSING_DOUBLE / 2 else value for value in values]


def _encoding(eccodes: ModuleType, handle: int, key: str, element: Element) -> Encoding:
    def attribute(name: str) -> int:
        return eccodes.codes_get_long(handle, f"{key}->{name}")

    try:
        skip = attribute("associatedField->width") if element.associated else 0
        return Encoding(skip, attribute("width"), attribute("scale"), attribute("reference"))
    except eccodes.CodesInternalError:
        # Quality marks have no key of their own. Only their width matters.
        return Encoding(0, element.width, 0, 0)
