"""A program written against a release keeps working: its names, arguments, defaults and flags."""

import json
from pathlib import Path

import pytest

from tests.released.interface import describe

RELEASES = sorted(Path(__file__).parent.glob("interface-*.json"))
# Defaults that now leave a choice open, and give what they gave unless the device is a TPU, or
# training had stopped at the limit.
OPENED = {"precision='float64'": "precision=None", "max_steps=1000": "max_steps=None"}


def breaks(released, current):
    """What a caller of `released` could trip over in `current`."""
    for name, old in released.items():
        if name not in current:
            yield f"{name} is gone"
            continue
        new = current[name]
        for part in ("positional", "fields"):
            was, now = ([a.partition("=")[0] for a in e.get(part, [])] for e in (old, new))
            if now[: len(was)] != was:
                yield f"{name}: {part} {old[part]} became {new.get(part)}"
        before, after = ({*e.get("positional", []), *e.get("keyword", [])} for e in (old, new))
        lost = before - after - {argument.partition("=")[0] for argument in after}
        yield from (f"{name} lost {a}" for a in lost if OPENED.get(a) not in after)
        yield from (f"{name} now needs {a}" for a in after - before if not {"=", "*"} & set(a))
        for part in ("choices", "bases"):
            yield from (f"{name} lost {x}" for x in {*old.get(part, [])} - {*new.get(part, [])})
        if old.get("value") != new.get("value"):
            yield f"{name} changed from {old.get('value')} to {new.get('value')}"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_the_released_interface_still_holds(release):
    assert list(breaks(json.loads(release.read_text()), describe())) == []


@pytest.mark.parametrize(
    ("changed", "is_break"),
    [
        ({"positional": ["a", "b=1", "d=0"], "keyword": ["e=0", "c=2"]}, False),
        ({"positional": ["b=1", "a"], "keyword": ["c=2"]}, True),
        ({"positional": ["a"], "keyword": ["b=1", "c=2"]}, True),
        ({"positional": ["a", "b=1"], "keyword": ["c=3"]}, True),
        ({"positional": ["a", "b=1"], "keyword": []}, True),
        ({"positional": ["a", "b=1"], "keyword": ["c=2", "d"]}, True),
        ({"positional": ["a=0", "b=1"], "keyword": ["c=2"]}, False),
        ({"positional": ["a", "b=2"], "keyword": ["c=2"]}, True),
        (None, True),
    ],
)
def test_what_counts_as_a_break(changed, is_break):
    released = {"f": {"positional": ["a", "b=1"], "keyword": ["c=2"]}}
    assert bool(list(breaks(released, {"f": changed} if changed else {}))) == is_break
