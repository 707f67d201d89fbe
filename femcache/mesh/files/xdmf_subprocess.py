"""A script that turns XDMF into a pickled meshio mesh or back: it takes SOURCE and TARGET.

It runs as a process of its own because h5py fails to load once DOLFINx has loaded its own HDF5.
"""

import pickle
import sys
from pathlib import Path
from xml.etree import ElementTree as xml

import meshio
from meshio.xdmf.main import XdmfReader


def read_first_grid(path: Path) -> meshio.Mesh:
    """The mesh alone. meshio refuses the further grids that hold DOLFINx's tags and functions."""
    document, root = xml.parse(path), xml.Element("Xdmf")
    grid = xml.SubElement(xml.SubElement(root, "Domain"), "Grid")
    for tag in ("Topology", "Geometry"):
        if (part := document.find(f".//{tag}")) is None:
            raise ValueError(f"it has no {tag}")
        grid.append(part)
    return XdmfReader(path).read_xdmf3(root)


if __name__ == "__main__":
    source, target = map(Path, sys.argv[1:])
    if source.suffix == ".pickle":
        # DOLFINx's HDF5 has no gzip, and aborts on a compressed file.
        meshio.xdmf.write(target, pickle.loads(source.read_bytes()), compression=None)
    else:
        target.write_bytes(pickle.dumps(read_first_grid(source)))
