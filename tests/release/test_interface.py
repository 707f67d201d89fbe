"""What the manual shows keeps working: the lists in promised/, which `interface.py` prints.

A line may go only with an upgrade step in CHANGELOG.md.
"""

import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent


def promised(part):
    return (HERE / "promised" / f"{part}.txt").read_text(encoding="utf-8").splitlines()


def items(lines):
    found = {}
    for kind, owner, item, *traits in map(str.split, lines):
        found.setdefault((kind, owner, item), set()).update(traits)
    return found


def breaches(old_lines, new_lines):
    """What is gone, and what a program written for the old lines would now have to supply."""
    old, new = items(old_lines), items(new_lines)
    found = [
        f"gone or changed: {' '.join((*key, *sorted(traits)))}"
        for key, traits in old.items()
        if key[0] != "abstract" and not (key in new and traits <= new[key])
    ]
    owners = {name for _, owner, item in old for name in (owner, f"{owner}.{item}")}
    return found + [
        f"new and required: {kind} {owner} {item}"
        for (kind, owner, item), traits in new.items()
        if kind in ("parameter", "option", "key", "abstract")
        and owner in owners
        and (kind, owner, item) not in old
        and "optional" not in traits
    ]


@pytest.mark.parametrize("part", ["names", "options", "keys", "outputs"])
def test_every_promise_is_kept(launch, part):
    present = launch(sys.executable, HERE / "interface.py", part, timeout=900).stdout
    found = breaches(promised(part), present.splitlines())
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("change", "allowed"),
    [
        ({"b": "parameter m.f b position=1 keyword optional"}, True),
        ({"a": "parameter m.f a position=0 keyword optional"}, True),
        ({"g": "name m g", "x": "parameter m.g x position=0 keyword"}, True),
        ({"k": "key case k choice=old choice=new optional"}, True),
        ({"b": "parameter m.f b position=1 keyword"}, False),
        ({"a": "parameter m.f a position=1 keyword"}, False),
        ({"a": "parameter m.f renamed position=0 keyword optional"}, False),
        ({"k": "key case k choice=old"}, False),
        ({"k": "key case k choice=new optional"}, False),
        ({"n": "key case n"}, False),
        ({"n": "abstract m.f n"}, False),
    ],
)
def test_additions_pass_and_breaches_do_not(change, allowed):
    old = {"f": "name m f", "a": "parameter m.f a position=0 keyword"}
    old["k"] = "key case k choice=old optional"
    assert (not breaches(old.values(), (old | change).values())) == allowed
