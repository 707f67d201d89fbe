"""Which files an export writes, at which times, and a solution's fields as VTU and as CSV."""

import csv
import json
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree as xml

import numpy as np

from femcache.results import Catalogue, Solution
from femcache.results.derived import tracked
from femcache.results.export.policy_table import TOLERANCE, require_tolerance, write_policy_table
from femcache.results.sampling import thinned
from femcache.support.errors import InputError, suggest
from femcache.support.text import csv_text

_FORMATS = ("vtu", "csv", "policy")
_ROWS = 2**20 - 1  # what a spreadsheet opens
_LEAST_NODES = 500  # a smaller mesh counts as this, or a catalogue would leave countless files


def export(
    result: Solution | Catalogue,
    output: str | os.PathLike[str] | None = None,
    *,
    formats: Sequence[str] = _FORMATS,
    times: Sequence[float] = (),
    all_times: bool = False,
    contents: Sequence[str] = (),
    tolerance: float = TOLERANCE,
    force: bool = False,
    progress: Callable[[str], None] = lambda _: None,
) -> dict[str, Any]:
    """Write a result for other programs, as `femcache export` does.

    Args:
        result: What `femcache.load` or `femcache.solve` returned.
        output: The folder to write to; by default `export` in the result's.
        formats: Any of vtu, csv and policy.
        times: Limits VTU and CSV to the stored times nearest to these.
        all_times: Writes every stored time, even if that makes more than a million rows.
        contents: Limits a catalogue to these ids.
        tolerance: The policy table's RMS error at most, as a share of the control's range.
        force: Also replace files that were edited, or not made from this result.
        progress: Is told how far a catalogue has got, and of times that were left out.

    Returns:
        What `femcache export --json` prints.
    """
    for name in formats:
        if name not in _FORMATS:
            raise InputError(f"--format: there is no format {name!r}. {suggest(name, _FORMATS)}")
    require_tolerance(tolerance)
    require_contents(result, contents)
    folder = result.path / "export" if output is None else Path(output)
    if times and all_times:
        raise InputError("--time and --all-times exclude each other. Give one of them.")
    horizon = result.case.time.horizon
    for time in times:
        if not 0 <= time <= horizon:
            raise InputError(f"--time {time:g} lies outside [0, {horizon:g}]. Stay inside it.")

    budget = _ROWS // max(len(contents) or result.summary.get("solved", 1), 1)
    left_out = set()

    def write(solution: Solution, place: Path) -> dict[str, Any]:
        place.mkdir(parents=True, exist_ok=True)
        rows = sorted({int(np.abs(solution.times - time).argmin()) for time in times})
        if not rows:
            stored = len(solution.times)
            most = stored if all_times else budget // max(len(solution.points), _LEAST_NODES)
            rows = thinned(np.arange(stored), max(most, 3)).tolist()
            if len(rows) < stored and set(formats) != {"policy"}:
                left_out.add((len(rows), stored))
        if "vtu" in formats:
            write_series(solution, place, rows)
        if "csv" in formats:
            write_tables(solution, place, rows)
        details: dict[str, Any] = {"times": solution.times[rows].tolist()}
        if "policy" in formats and len(solution._controls) == 1:
            details["policy"] = write_policy_table(solution, place / "policy.json", tolerance)
        elif "policy" in formats:
            details["policies"] = {
                name: write_policy_table(solution, place / f"policy-{name}.json", tolerance, field)
                for name, field in solution._controls.items()
            }
        return details

    with tracked(result, folder, "export", force) as draft:
        if isinstance(result, Solution):
            details = write(result, draft)
        else:
            details = {"contents": _write_catalogue(result, draft, contents, write, progress)}
        sizes = [path.stat().st_size for path in draft.rglob("*") if path.is_file()]
    if left_out:
        progress(
            "To stay small, the fields are written at {} of the {} stored times. "
            "Add --all-times for every one.".format(*min(left_out))
        )
    return {
        "output": str(folder),
        "converged": result.summary["converged"],
        "files": len(sizes),
        "bytes": sum(sizes),
        **details,
    }


def _write_catalogue(
    catalogue: Catalogue,
    folder: Path,
    chosen: Sequence[str],
    write: Callable[[Solution, Path], dict[str, Any]],
    progress: Callable[[str], None],
) -> dict[str, dict[str, Any]]:
    """Write each distinct solution once, and an index from ids to folders."""
    first: dict[Path, str] = {}
    places = {
        name: first.setdefault(catalogue[name].path, f"contents/{number}")
        for name, number in content_numbers(catalogue).items()
    }
    names = list(chosen or catalogue)
    distinct = {places[name]: name for name in names}
    written = {}
    for count, (place, name) in enumerate(distinct.items(), start=1):
        written[place] = {"folder": place, **write(catalogue[name], folder / place)}
        if count % max(20, len(distinct) // 5) == 0:
            progress(f"exported {count} of {len(distinct)} contents")

    index = places | dict.fromkeys(catalogue.skipped)
    (folder / "contents.json").write_text(json.dumps(index, indent=1) + "\n")
    summaries = catalogue.summary["by_content"]
    keys = list(next(iter(summaries.values()), ()))
    rows = (
        [csv_text(name), place, *(summaries.get(name, {}).get(key) for key in keys)]
        for name, place in index.items()
    )
    write_csv(folder / "contents.csv", ["id", "folder", *keys], rows)
    return {name: written[places[name]] for name in names}


def write_series(solution: Solution, folder: Path, rows: list[int]) -> None:
    import meshio

    (folder / "vtu").mkdir()
    # VTK takes three coordinates, so any axes before the last three become fields.
    hidden = {name: solution.points[:, k] for k, name in enumerate(solution.axes[:-3])}
    shown = solution.points[:, -3:]
    points = np.pad(shown, ((0, 0), (0, 3 - shown.shape[1])))
    cells = [(solution.cell_type, solution.cells.astype(np.int32))]
    root = xml.Element("VTKFile", type="Collection", version="0.1")
    series = xml.SubElement(root, "Collection")
    for row in rows:
        name = f"vtu/fields_{row:0{len(str(len(solution.times) - 1))}}.vtu"
        data = {field: solution.field(field)[row] for field in solution._fields}
        meshio.Mesh(points, cells, point_data=data | hidden).write(folder / name)
        xml.SubElement(series, "DataSet", timestep=repr(float(solution.times[row])), file=name)
    xml.indent(root)
    xml.ElementTree(root).write(folder / "fields.pvd", encoding="utf-8", xml_declaration=True)


def write_tables(solution: Solution, folder: Path, rows: list[int]) -> None:
    def nodes() -> Iterable[Sequence[Any]]:
        # Printing floats takes most of the time, so the coordinates are printed only once.
        places = [list(map(repr, column)) for column in solution.points.T.tolist()]
        for row in rows:
            time = [repr(float(solution.times[row]))] * len(solution.points)
            fields = (solution.field(name)[row].tolist() for name in solution._fields)
            yield from zip(time, *places, *fields, strict=True)

    aggregates, history = solution.aggregates(), solution.history
    write_csv(folder / "fields.csv", ["time", *solution.axes, *solution._fields], nodes())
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


def content_numbers(catalogue: Catalogue) -> dict[str, str]:
    """Each solved content's place in the catalogue, which names its files: an id is any text."""
    width = len(str(len(catalogue)))
    return {name: f"{number:0{width}}" for number, name in enumerate(catalogue, start=1)}


def require_contents(result: Solution | Catalogue, names: Sequence[str]) -> None:
    """Refuse ids that a result does not hold."""
    for name in names:
        if isinstance(result, Solution):
            raise InputError(f"{result.path} is one content, not a catalogue. Leave out --content.")
        if name in result.skipped:
            raise InputError(
                f"--content {name!r} was not solved, being neither stored nor requested. "
                "Leave it out."
            )
        if name not in result:
            hint = suggest(name, result) if len(result) <= 20 else "summary.json lists the ids."
            raise InputError(f"--content: {result.path} has no content {name!r}. {hint}")
