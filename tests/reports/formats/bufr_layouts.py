"""Random BUFR layouts, decoded by both libraries and compared with the values that were encoded.

python -m tests.reports.formats.bufr_layouts [COUNT]
"""

import random
import sys
from collections import Counter, defaultdict

import numpy as np

from jaxsplines.reports._formats._bufr import _earth2bufr, _eccodes
from jaxsplines.reports._formats._bufr._messages import split_messages
from jaxsplines.reports._formats._bufr._tree import FACTORS, elements
from tests.reports.formats.bufr_messages import bits, fields, framed, wmo_tables

IDS = (1006, 1008, 1110)
NUMBERS = (4006, 4016, 4086, 5001, 6002, 7010, 7002, 7004, 10082, 11001, 11002, 11084, 12101)
PLAIN = (*IDS, *NUMBERS, 2064, 8009, 33025, 301011, 301013, 301021, 311001, 311005, 311007)
TEMPLATES = (311002, 311008, 311009, 311010, 311011, 311012, 311013)
KINDS = ("plain", "template", "replication", "width", "associated", "bitmap")
RARE_KINDS = ("nested associated", "text operator", "marker", "local", "old table")


def layout(generator, kind):
    def some(choices):
        return generator.choices(choices, k=generator.randint(1, 4))

    def part(depth, associated=False):
        body = some(PLAIN)
        if depth and generator.random() < 0.6:
            inner = part(depth - 1, associated)
            count = generator.randint(0, 1) * generator.randint(1, 3)
            body += [100000 + 1000 * len(inner) + count]
            body += ([] if count else [generator.choice(FACTORS)]) + inner
        if kind == "width":
            wider = [201129 + generator.randrange(4), 202127 + 2 * generator.randrange(2)]
            start, end = generator.choice([(wider, [202000, 201000]), ([207001], [207000])])
            body += [*start, *some((*NUMBERS[:3], *NUMBERS[4:], 8009, 1006)), *end]
        if "associated" in kind and not associated:
            inner = (
                [7010, 204003, 31021, 12101, 204000, 4006]
                if "nested" in kind
                else part(depth, True)
            )
            body += [204000 + generator.choice((1, 2, 7)), 31021, *inner, 204000]
        return body

    if kind in ("template", "old table"):
        return [generator.choice(TEMPLATES if kind == "template" else (311001, 311005))] + (
            [14002, 12101] if kind == "old table" else some(PLAIN)
        )
    head = part(0 if kind in ("plain", "marker") else 2 - ("associated" in kind))
    bitmap = generator.choice([[101002, 31031], [31031, 31031], [101000, 31002, 31031]])
    marks = [101002, generator.choice((33007, 33002, 33003))]
    tails = {
        "bitmap": [[222000, *bitmap, 1031, 1201, *marks], [222000, 236000, *bitmap, *marks]],
        "marker": [
            [operator, *reuse, *bitmap, *replication, operator + 255]
            for operator in (223000, 224000, 232000)
            for reuse in ([], [236000])
            for replication in ([101002], [101000, 31002])
        ],
        "text operator": [[205003, 7010], [208005, 1008, 208000, 7010]],
        "local": [[1205, 7010]],
    }
    tails["bitmap"] += [[*tails["bitmap"][1], 222000, 237000, *marks]]
    return head + ([12101, 12101, *generator.choice(tails[kind])] if kind in tails else [])


def generate(seed, kind):
    """Two messages of one layout, and the values that they hold under each descriptor."""
    generator = random.Random(seed)
    descriptors, compressed = layout(generator, kind), generator.random() < 0.4
    tables = wmo_tables() | {1205: (10, 0, 0, "CODE TABLE")}
    tables |= {14002: (12, -3, -2048, "J m-2")} if kind == "old table" else {}
    truth, content = defaultdict(list), b""

    def choose(code, width, scale, reference):
        if code in FACTORS:
            return (
                2
                if kind in ("bitmap", "marker") and width == 16
                else counts.randrange(2 + (width > 1))
            )
        if code in (31021, 31031):
            return 8 * (code == 31021)
        if code // 1000 == 205 or tables.get(code, [0] * 4)[3] == "CCITT IA5":
            value = "".join(generator.choices("AB12", k=generator.randint(1, min(width // 8, 6))))
        else:
            value = (generator.randrange(2**width - (code != 204)) + reference) / 10**scale
        value = None if code != 204 and generator.random() < 0.15 else value
        truth[code].append(value)
        return value

    for _ in range(2):
        subsets, shared = [], generator.random()
        for _ in range(generator.randint(1, 4)):
            counts = random.Random(shared if compressed else generator.random())
            subsets.append(list(fields(descriptors, choose, tables)))
        options = {"compressed": compressed, "version": 13 if kind == "old table" else 41}
        content += framed(descriptors, bits(subsets, compressed), len(subsets), **options)
    return dict(enumerate(split_messages(content))), truth


def verdict(batches, truth):
    """`right`, `wrong` or `refused`."""
    batches, found = list(batches), defaultdict(list)
    if {number for batch in batches for number in batch.messages} != {0, 1}:
        return "refused"
    for element in (element for batch in batches for element in elements(batch.nodes)):
        found[element.code] += list(element.values)
        found[204] += [] if element.associated is None else list(element.associated)
    for code in truth.keys() & {204, *PLAIN, 4001, 4005, 33002, 33003, 33007}:
        if code in IDS:
            same = Counter(found[code]) == Counter(truth[code])
        else:
            ours, right = (np.sort(np.array(values[code], float)) for values in (found, truth))
            same = len(ours) == len(right) and np.allclose(ours, right, 0, 1e-7, equal_nan=True)
        if not same:
            return "wrong"
    return "right"


def compare(seed, kind):
    """How each library fares on a layout, and how the reader does, which chooses between them."""
    messages, truth = generate(seed, kind)
    template = _eccodes.expand(messages[0])
    first = verdict(_earth2bufr.decode(messages), truth)
    second = verdict(_eccodes.decode(messages, template) if template else [], truth)
    chosen = first if _earth2bufr.is_trusted(messages[0].layout) else "refused"
    if chosen == "refused" and _eccodes.is_trusted(_earth2bufr.expand(messages[0].layout.codes)):
        chosen = second
    return first, second, chosen


if __name__ == "__main__":
    print("layouts | kind | earth2bufr | ecCodes | the reader")
    for kind in KINDS + RARE_KINDS:
        count = int(sys.argv[1]) if sys.argv[1:] else 200
        for outcome, number in Counter(compare(seed, kind) for seed in range(count)).items():
            print(number, kind, *outcome, sep=" | ")
