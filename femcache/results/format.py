"""The files of a result folder, with the XDMF that describes its arrays. See docs/results.md."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from femcache.case import Case
from femcache.support.errors import InputError
from femcache.support.text import read_json

FORMAT = 3

MANIFEST = "result.json"
"""Written last: a folder is finished exactly when it has one."""
SUMMARY = "summary.json"
CHECKPOINT = "checkpoint.npz"
CONTENTS = "contents"
"""In a catalogue, the folder that holds a result for each distinct problem."""
SEARCHES = f"{CONTENTS}/.searches"
"""Where each problem stands while a price is sought. Like the checkpoint, it is temporary."""
GRAPH = "graph.json"
"""The formulas, if all of them were recorded."""
XDMF = "fields.xdmf"
XDMF_ROWS = "fields-xdmf"
"""A folder with copies of what ParaView cannot read in place, such as rows too deep in a file."""
ARRAYS = ("value", "control", "density", "points", "cells", "aggregates")
"""An agent has control.NAME for each of its controls, in place of control, and crowd.NAME for each
of its fields."""
OPTIONAL_ARRAYS = ("elements", "moments", "mixtures", "walls")
"""Those that only some results have. Format 2 had "walls" in place of "mixtures"."""

_SEEK_LIMIT = 2**32  # ParaView's Xdmf3 readers abort on an offset from here on
_TOPOLOGIES = {
    "line": "Polyline",
    "quad": "Quadrilateral",
    "hexahedron": "Hexahedron",
    "triangle": "Triangle",
    "tetra": "Tetrahedron",
}


class Stored:
    """What every result has, once its files are seen to be whole."""

    def __init__(self, path: Path, manifest: dict[str, Any]) -> None:
        # An interrupted copy leaves files missing or cut short.
        for name, size in manifest["files"].items():
            if not (path / name).is_file() or (path / name).stat().st_size != size:
                raise damaged(path / name)
        self.path, self._format = path, manifest["format"]
        self.summary: dict[str, Any] = manifest["summary"]
        self.provenance: dict[str, Any] = manifest["provenance"]
        self._sources: dict[str, Any] = manifest.get("sources", {})
        self._started: bool = manifest.get("started", False)
        self.warnings: list[str] = manifest.get("warnings", [])
        self.case = Case._from_tables(manifest["case"], {}, str(path / MANIFEST))

    @property
    def _folder(self) -> str:
        """Where the result is, for people. A temporary one's folder may be gone already."""
        return str(self.path) if self.path.exists() else "no lasting folder"


def read_manifest(folder: Path) -> dict[str, Any]:
    """A result's manifest, if this release can read it."""
    path = folder / MANIFEST
    if not path.is_file():
        if (folder / CHECKPOINT).exists():
            raise InputError(f"{folder}: the run is unfinished. Solve again with --resume.")
        found = "holds no finished result" if folder.is_dir() else "is not a folder"
        raise InputError(f"{folder} {found}. Give the output folder of femcache solve.")
    try:
        manifest = read_json(path)
        version = int(manifest["format"])
        require_known(version, path)
        if not manifest.keys() >= {"kind", "case", "provenance", "summary", "files"}:
            raise damaged(path)
        if version == 1:  # when triangles and tetrahedra had only one scheme, which had no name
            mesh = manifest["case"]["mesh"]
            if mesh.get("file") or mesh.get("simplices"):
                manifest["case"]["solver"]["method"] = "upwind"
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}).") from None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise damaged(path) from None
    return manifest


def require_known(version: int, path: Path) -> None:
    if version > FORMAT:
        raise InputError(
            f"{path}: it has format {version}, which is newer than this femcache's {FORMAT}. "
            "Upgrade femcache."
        )


def damaged(path: Path) -> InputError:
    return InputError(
        f"{path} is missing, truncated or damaged. Copy the result again, or solve with --force."
    )


def mapped(path: Path) -> np.ndarray:
    try:
        return np.asarray(np.load(path, mmap_mode="r"))
    except (OSError, ValueError, EOFError):
        raise damaged(path) from None


def row_copy(name: str, row: int, seek: int) -> str | None:
    """The file with a copy of a field's row, if that begins too deep in its own for ParaView."""
    return f"{XDMF_ROWS}/{name}-{row}.bin" if seek >= _SEEK_LIMIT else None


def point_copies(points: np.ndarray) -> dict[str, np.ndarray]:
    """By file, the columns of points with over three axes: the last three, and then each other."""
    hidden = [points[..., k, None] for k in range(points.shape[-1] - 3)]
    columns = [points[..., -3:], *hidden] if hidden else []
    return {f"{XDMF_ROWS}/points-{number}.bin": each for number, each in enumerate(columns)}


def write_xdmf(
    folder: Path, times: np.ndarray, cell_type: str, fields: Sequence[str], axes: Sequence[str]
) -> None:
    """Describe the arrays in a folder, which also has each `row_copy` and the `point_copies`."""
    arrays = {n: np.load(folder / f"{n}.npy", mmap_mode="r") for n in (*fields, "points", "cells")}
    copies: dict[str, str] = {}
    names = ("points", *(f"axis {name}" for name in axes[:-3]))
    for name, (file, columns) in zip(names, point_copies(arrays["points"]).items(), strict=False):
        arrays[name], copies[name] = columns if name == "points" else columns[:, 0], file

    def data(name: str, row: int | None = None) -> str:
        array = arrays[name]
        shape = " ".join(map(str, array.shape if row is None else array.shape[1:]))
        file, seek = copies.get(name, f"{name}.npy"), 0 if name in copies else array.offset
        seek += (row or 0) * array.strides[0]
        if row is not None and (copy := row_copy(name, row, seek)):
            file, seek = copy, 0
        kind = "Float" if array.dtype.kind == "f" else "Int"
        return (
            f'<DataItem Format="Binary" Endian="Little" NumberType="{kind}" '
            f'Precision="{array.itemsize}" Dimensions="{shape}" Seek="{seek}">{file}</DataItem>'
        )

    # Names are identifiers, so none needs escaping. ElementTree took a tenth of a small solve.
    count, corners = arrays["cells"].shape
    mesh = (
        f'<Topology TopologyType="{_TOPOLOGIES[cell_type]}" NumberOfElements="{count}" '
        f'NodesPerElement="{corners}">{data("cells")}</Topology>\n'
        f'<Geometry GeometryType="XYZ">{data("points")}</Geometry>'
    )
    lines = [
        '<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="3.0"><Domain>',
        '<Grid Name="femcache" GridType="Collection" CollectionType="Temporal">',
    ]
    for row, time in enumerate(times):
        lines += [f'<Grid Name="states" GridType="Uniform"><Time Value="{float(time)}"/>', mesh]
        for name in (*fields, *axes[:-3]):
            item = data(name, row) if name in fields else data(f"axis {name}")
            lines.append(
                f'<Attribute Name="{name}" AttributeType="Scalar" Center="Node">{item}</Attribute>'
            )
        lines.append("</Grid>")
    (folder / XDMF).write_text("\n".join([*lines, "</Grid></Domain></Xdmf>\n"]), "utf-8")
