"""An XDMF time series that points into a result's `.npy` files, for ParaView."""

from pathlib import Path
from xml.etree import ElementTree as xml

import numpy as np

from femcache.results.format import FIELDS, XDMF, XDMF_ROWS

_SEEK_LIMIT = 2**32  # ParaView's Xdmf3 readers abort on an offset from here on
_TOPOLOGIES = {
    "line": "Polyline",
    "quad": "Quadrilateral",
    "hexahedron": "Hexahedron",
    "triangle": "Triangle",
    "tetra": "Tetrahedron",
}


def write_xdmf(folder: Path, times: np.ndarray, cell_type: str) -> None:
    arrays = {n: np.load(folder / f"{n}.npy", mmap_mode="r") for n in (*FIELDS, "points", "cells")}

    def add_data(parent: xml.Element, name: str, row: int | None = None) -> None:
        array = arrays[name]
        shape = array.shape if row is None else array.shape[1:]
        file, seek = f"{name}.npy", array.offset + (row or 0) * array.strides[0]
        if row is not None and seek >= _SEEK_LIMIT:
            file, seek = f"{XDMF_ROWS}/{name}-{row}.bin", 0
            (folder / XDMF_ROWS).mkdir(exist_ok=True)
            (folder / file).write_bytes(array[row].data)
        attributes = {
            "Format": "Binary",
            "Endian": "Little",
            "NumberType": "Float" if array.dtype.kind == "f" else "Int",
            "Precision": str(array.itemsize),
            "Dimensions": " ".join(map(str, shape)),
            "Seek": str(seek),
        }
        xml.SubElement(parent, "DataItem", attributes).text = file

    root = xml.Element("Xdmf", Version="3.0")
    domain = xml.SubElement(root, "Domain")
    series = xml.SubElement(
        domain, "Grid", Name="femcache", GridType="Collection", CollectionType="Temporal"
    )
    count, corners = map(str, arrays["cells"].shape)
    for row, time in enumerate(times):
        grid = xml.SubElement(series, "Grid", Name="states", GridType="Uniform")
        xml.SubElement(grid, "Time", Value=repr(float(time)))
        topology = {
            "TopologyType": _TOPOLOGIES[cell_type],
            "NumberOfElements": count,
            "NodesPerElement": corners,
        }
        add_data(xml.SubElement(grid, "Topology", topology), "cells")
        add_data(xml.SubElement(grid, "Geometry", GeometryType="XYZ"), "points")
        for name in FIELDS:
            field = xml.SubElement(
                grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node"
            )
            add_data(field, name, row)
    xml.indent(root)
    xml.ElementTree(root).write(folder / XDMF, encoding="utf-8", xml_declaration=True)
