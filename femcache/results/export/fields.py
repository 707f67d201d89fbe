"""A solution's fields as VTU and as CSV, at some rows of its stored times."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree as xml

import numpy as np

from femcache.results import Solution
from femcache.results.format import FIELDS
from femcache.text import csv_text


def write_series(solution: Solution, folder: Path, rows: list[int]) -> None:
    import meshio

    (folder / "vtu").mkdir()
    points = np.pad(solution.points, ((0, 0), (0, 3 - len(solution.axes))))
    cells = [(solution.cell_type, solution.cells.astype(np.int32))]
    root = xml.Element("VTKFile", type="Collection", version="0.1")
    series = xml.SubElement(root, "Collection")
    for row in rows:
        name = f"vtu/fields_{row:0{len(str(len(solution.times) - 1))}}.vtu"
        data = {field: solution.field(field)[row] for field in FIELDS}
        meshio.Mesh(points, cells, point_data=data).write(folder / name)
        xml.SubElement(series, "DataSet", timestep=repr(float(solution.times[row])), file=name)
    xml.indent(root)
    xml.ElementTree(root).write(folder / "fields.pvd", encoding="utf-8", xml_declaration=True)


def write_tables(solution: Solution, folder: Path, rows: list[int]) -> None:
    def nodes() -> Iterable[Sequence[Any]]:
        # Printing floats takes most of the time, so the coordinates are printed only once.
        places = [list(map(repr, column)) for column in solution.points.T.tolist()]
        for row in rows:
            time = [repr(float(solution.times[row]))] * len(solution.points)
            fields = (solution.field(name)[row].tolist() for name in FIELDS)
            yield from zip(time, *places, *fields, strict=True)

    aggregates, history = solution.aggregates(), solution.history
    write_csv(folder / "fields.csv", ["time", *solution.axes, *FIELDS], nodes())
    write_csv(folder / "aggregates.csv", aggregates, np.transpose([*aggregates.values()]).tolist())
    write_csv(folder / "history.csv", history[0], (record.values() for record in history))
    if price := solution.case.price:
        held = [(time, value, 0.0) for time, value in zip(price.times, price.values, strict=True)]
        last = [(solution.case.time.horizon, price.values[-1], price.final)] * (price.final > 0)
        write_csv(folder / "price.csv", ["time", "price", "once"], held + last)


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(csv_text, header))
        writer.writerows(rows)
