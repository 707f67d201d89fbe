"""Reading and writing mesh files through meshio, which here neither prints nor exits.

meshio refuses a file in which only some elements have a physical group, takes no notice of a
missing end, and knows no encoding but plain UTF-8.
"""

import io
import pickle
import re
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from femcache.support.errors import InputError
from femcache.support.ledger import Ledger, mark
from femcache.support.staging import staged
from femcache.support.text import read_text

_FORMATS = {".msh": "Gmsh", ".xdmf": "XDMF", ".xmf": "XDMF", ".vtu": "VTU"}


def read_file(path: Path) -> tuple[np.ndarray, list[tuple[str, np.ndarray]]]:
    """The points of a file, and its blocks of cells with their meshio types."""
    import meshio

    try:
        with path.open("rb") as file:
            empty = not file.read(1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from None
    kind = _format(path)
    if empty:
        raise InputError(f"{path}: the file is empty. Save or copy the mesh again.")
    with _quiet(), tempfile.TemporaryDirectory() as scratch:
        try:
            if kind == "Gmsh":
                (bare := Path(scratch, "bare.msh")).write_bytes(bare_gmsh(path))
                mesh = meshio.gmsh.read(bare)
            elif kind == "XDMF":
                _convert_xdmf(path, pickled := Path(scratch, "mesh.pickle"))
                mesh = pickle.loads(pickled.read_bytes())
            else:
                mesh = meshio.vtu.read(path)
            return np.array(mesh.points, float), [(b.type, b.data) for b in mesh.cells if len(b)]
        except Exception as error:  # meshio's parsers fail in every way that Python can
            raise InputError(
                f"{path}: cannot read it as {kind} ({_reason(error)}). If it is truncated or "
                "damaged, save or copy it again."
            ) from None


def write_file(
    path: Path, points: np.ndarray, cell_type: str, cells: np.ndarray, force: bool = False
) -> None:
    """Write a mesh in the format of the path's suffix. A failure leaves an older file as it was."""
    import meshio

    kind = _format(path)
    # The user names the file itself, but not the one beside it that holds XDMF's numbers.
    ledger, numbers = Ledger(path.parent, path.name), path.with_suffix(".h5").name
    ledger.require_room([numbers] if kind == "XDMF" else [])
    for taken in filter(Path.exists, () if force else (path, *ledger.paths())):
        raise InputError(f"{taken} exists. Choose another name, or add --force to replace it.")
    # Only XDMF has points with two coordinates, from which DOLFINx makes a flat mesh.
    columns = max(points.shape[1], 2 if kind == "XDMF" else 3)
    mesh = meshio.Mesh(np.pad(points, ((0, 0), (0, columns - points.shape[1]))), {cell_type: cells})
    try:
        with _quiet(), staged(path.parent, last=path.name) as draft:
            _write(mesh, kind, draft / path.name)
            if kind == "XDMF":
                ledger.files[numbers] = mark(draft / numbers)
                ledger.save()
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot write it ({_reason(error)}). Check the path.") from None


def _write(mesh: Any, kind: str, path: Path) -> None:
    if kind == "XDMF":
        (pickled := path.with_suffix(".pickle")).write_bytes(pickle.dumps(mesh))
        _convert_xdmf(pickled, path)
        pickled.unlink()
    elif kind == "Gmsh":
        mesh.write(path, "gmsh", binary=False, float_fmt=".17g")
    else:
        mesh.write(path, "vtu")


def _format(path: Path) -> str:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a mesh file's name must end in one of {', '.join(_FORMATS)}.")
    return _FORMATS[path.suffix.lower()]


def _convert_xdmf(source: Path, target: Path) -> None:
    script = Path(__file__).with_name("xdmf_subprocess.py")
    command = [sys.executable, "-P", *(str(path.absolute()) for path in (script, source, target))]
    done = subprocess.run(command, cwd=source.parent, stdin=subprocess.DEVNULL, capture_output=True)
    if done.returncode:
        last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(last.partition(": ")[2] or last)


def _reason(error: Exception) -> str:
    if isinstance(error, IndexError | KeyError):
        return f"it refers to a node, type or part that is not there: {error}"[:300]
    return getattr(error, "strerror", None) or str(error)[:300] or "its layout is unexpected"


@contextmanager
def _quiet() -> Iterator[None]:
    sink = io.StringIO()
    with redirect_stdout(sink), redirect_stderr(sink), warnings.catch_warnings(action="ignore"):
        yield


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
