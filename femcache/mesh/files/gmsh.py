"""Reducing a Gmsh file to its nodes and elements, which is what meshio reads reliably.

meshio refuses a file in which only some elements have a physical group, takes no notice of a
missing end, and knows no encoding but plain UTF-8.
"""

import re
from pathlib import Path

from femcache.text import read_text


def bare_gmsh(path: Path) -> bytes:
    """The file's format, nodes and elements. A `ValueError` says what is wrong with it."""
    with path.open("rb") as file:
        binary = re.search(rb"\$MeshFormat\s+\S+\s+1\s", file.read(4096))
    if binary:
        data = path.read_bytes()
    else:
        lines = map(str.strip, read_text(path).split("\n"))
        data = "\n".join(filter(None, lines)).encode()
    if b"$MeshFormat" not in data:
        raise ValueError("it has no $MeshFormat, so it is not in Gmsh's format 2.2 or 4.1")
    sections = {name: _section(data, name) for name in (b"MeshFormat", b"Nodes", b"Elements")}
    if not binary and sections[b"MeshFormat"].startswith(b"2"):
        sections[b"Elements"] = _without_tags(sections[b"Elements"])
    return b"".join(b"$%b\n%b$End%b\n" % (name, body, name) for name, body in sections.items())


def _section(data: bytes, name: bytes) -> bytes:
    start = re.search(rb"\$%b\r?\n" % name, data)
    if start is None:
        raise ValueError(f"it has no ${name.decode()}: it is truncated, or was saved unmeshed")
    end = data.find(b"$End" + name, start.end())
    if end < 0:
        raise ValueError(f"it is truncated: ${name.decode()} has no $End{name.decode()}")
    return data[start.end() : end]


def _without_tags(elements: bytes) -> bytes:
    """Lines of format 2.2 are: number, type, count of tags, tags, nodes."""
    count, *lines = elements.splitlines()
    if int(count) != len(lines):
        raise ValueError(f"$Elements promises {int(count)} elements and lists {len(lines)}")
    bare = [count]
    widths: dict[bytes, int] = {}
    for line in lines:
        number, kind, tags, *rest = line.split()
        nodes = rest[int(tags) :]
        if widths.setdefault(kind, len(nodes)) != len(nodes) or b"0" in nodes:
            raise ValueError(f"element {number.decode()} has a wrong list of nodes")
        bare.append(b" ".join([number, kind, b"0", *nodes]))
    return b"\n".join([*bare, b""])
