"""Small BUFR messages for the tests: `encode` uses ecCodes, and `pack` writes the bits itself."""

import json
import struct
from collections import Counter
from functools import cache

import earth2bufr
import eccodes
import numpy as np

MISSING = eccodes.CODES_MISSING_DOUBLE
DATE = {"year": 2021, "month": 3, "day": 14, "hour": 9}
_FACTORS = {
    "counts": "inputDelayedDescriptorReplicationFactor",
    "switches": "inputShortDelayedDescriptorReplicationFactor",
}


def encode(descriptors, values, *, subsets=1, compressed=False, edition=4, category=4, **factors):
    """`values` maps a key to one value for each occurrence, or in compressed form each subset."""
    handle = eccodes.codes_bufr_new_from_samples(f"BUFR{edition}")
    try:
        header = {
            "masterTablesVersionNumber": 33,
            "localTablesVersionNumber": 0,
            "dataCategory": category,
            "numberOfSubsets": subsets,
            "compressedData": int(compressed),
        }
        for key, value in header.items():
            eccodes.codes_set(handle, key, value)
        for name, numbers in factors.items():
            eccodes.codes_set_array(handle, _FACTORS[name], numbers)
        eccodes.codes_set_array(handle, "unexpandedDescriptors", descriptors)
        for key, given in values.items():
            given = given if isinstance(given, list) else [given] * subsets
            if compressed:
                numbers = given if isinstance(given[0], str) else np.array(given, float)
                eccodes.codes_set_array(handle, key if "#" in key else f"#1#{key}", numbers)
                continue
            for rank, value in enumerate(given, 1):
                value = value if isinstance(value, str) else float(value)
                eccodes.codes_set(handle, key if "#" in key else f"#{rank}#{key}", value)
        eccodes.codes_set(handle, "pack", 1)
        return eccodes.codes_get_message(handle)
    finally:
        eccodes.codes_release(handle)


def amdar(flight, minute, height, **options):
    """One report in template 311001."""
    values = {"aircraftFlightNumber": flight, **DATE, "minute": minute, "height": height}
    return encode([311001], values, **options)


@cache
def wmo_tables():
    """Each element as (width, scale, reference, units), and each sequence as its members."""
    elements, sequences = map(json.loads, earth2bufr.load_tables())
    keys = ("bit_width", "scale", "reference_value", "units")
    tables = {int(code): tuple(entry[key] for key in keys) for code, entry in elements.items()}
    for code, entry in sequences.items():
        members = entry["descriptors"]
        tables[int(code)] = [(c >> 14) * 100000 + (c >> 8 & 63) * 1000 + c % 256 for c in members]
    return tables | {1201: (8, 0, 0, "CODE TABLE")}


def fields(descriptors, choose, tables, operators=None):
    """One subset as (code, width, stored number or bytes), after the WMO's regulations.

    `choose(code, width, scale, reference)` gives each value. An associated field has code 204.
    """
    operators = Counter() if operators is None else operators
    descriptors = list(descriptors)

    def field(code, width, scale=0, reference=0):
        value = choose(code, width, scale, reference)
        if isinstance(value, str):
            return code, width, value.encode().ljust(width // 8)
        return code, width, 2**width - 1 if value is None else round(value * 10**scale) - reference

    while descriptors:
        code = descriptors.pop(0)
        (kind, x), y = divmod(code // 1000, 100), code % 1000
        if kind == 3:
            descriptors[:0] = tables[code]
        elif kind == 2:
            # Associated fields nest, so their widths are stacked as the digits of a number.
            operators[x] = y if x != 4 else 10 * operators[4] + y if y else operators[4] // 10
            if x == 5 or (y == 255 and x != 37):
                yield field(code, 8 * y if x == 5 else 16, 0 if x == 5 else 2)
        elif kind == 1:
            if not y:
                factor = descriptors.pop(0)
                yield (count := field(factor, tables[factor][0]))
                y = count[2]
            body, descriptors = descriptors[:x], descriptors[x:]
            for _ in range(y):
                yield from fields(body, choose, tables, operators)
        else:
            width, scale, reference, units = tables[code]
            if operators[4] and x != 31:
                yield field(204, sum(map(int, str(operators[4]))))
            if units == "CCITT IA5":
                width = 8 * operators[8] or width
            elif "TABLE" not in units.upper() and x != 31:
                width += (operators[1] or 128) - 128 + (10 * operators[7] + 2) // 3
                scale += (operators[2] or 128) - 128 + operators[7]
                reference *= 10 ** operators[7]
            yield field(code, width, scale, reference)


def bits(subsets, compressed=False):
    """The data of subsets that `fields` gave, as a text of ones and zeros."""

    def binary(value, width):
        return f"{int.from_bytes(value) if isinstance(value, bytes) else value:0{width}b}"

    if not compressed:
        return "".join(binary(value, width) for subset in subsets for _, width, value in subset)
    text = ""
    for column in zip(*subsets, strict=True):
        width, values = column[0][1], [value for _, _, value in column]
        if len(set(values)) == 1:
            text += binary(values[0], width) + "000000"
        elif any(isinstance(value, bytes) for value in values):
            text += "0" * width + binary(width // 8, 6) + "".join(binary(v, width) for v in values)
        else:
            missing = None if column[0][0] == 204 else 2**width - 1
            known = [value for value in values if value != missing]
            size = (max(known) - min(known) + 1).bit_length()
            steps = [2**size - 1 if value == missing else value - min(known) for value in values]
            text += binary(min(known), width) + binary(size, 6)
            text += "".join(binary(step, size) for step in steps)
    return text


def framed(
    descriptors, data, subsets, *, compressed=False, category=4, version=41, date=None, edition=4
):
    """A message around its data, which are bytes or a text of bits."""
    if isinstance(data, str):
        data += "0" * (-len(data) % 8)
        data = int(data, 2).to_bytes(len(data) // 8)
    year, *rest = date or (2021, 3, 14, 9, 0)
    if edition == 4:
        header = [0, 0, 98, 0, 0, 0, 0, category, 0, 0, version, 1, *divmod(year, 256), *rest, 0]
    else:
        century, year = divmod(year - 1, 100)
        header = [0, 3, 7, 0, 0, category, 0, version, 0, year + 1, *rest, century + 1]
    packed = [c // 100000 << 14 | c // 1000 % 100 << 8 | c % 1000 for c in descriptors]
    description = struct.pack(f">xHB{len(packed)}H", subsets, 128 + 64 * compressed, *packed)
    sections = [bytes(header), description, b"\0" + data]
    sections = [part + b"\0" * (edition < 4 and len(part) % 2 == 0) for part in sections]
    body = b"".join((len(part) + 3).to_bytes(3) + part for part in sections) + b"7777"
    return b"BUFR" + (len(body) + 8).to_bytes(3) + bytes([edition]) + body


def listed(descriptors, values, tables=None):
    """`fields` for all the values of a subset in their order, with None for a missing one."""
    values = iter(values)
    found = list(fields(descriptors, lambda *_: next(values), tables or wmo_tables()))
    assert list(values) == []
    return found


def pack(descriptors, *subsets, compressed=False, **header):
    """A message from each subset's values, made without either of the decoding libraries."""
    data = bits([listed(descriptors, values) for values in subsets], compressed)
    return framed(descriptors, data, len(subsets), compressed=compressed, **header)
