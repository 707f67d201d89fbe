"""Parameter sweeps: each group of ranks takes a run of neighbouring points."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from femcache.case import Case, read_case
from femcache.case.tables import parse_value
from femcache.errors import InputError
from femcache.results.loading import open_result
from femcache.runs.catalogue import Contents, solve_catalogue
from femcache.runs.content import Problem
from femcache.runs.progress import Report
from femcache.runs.ranks.farm import farm, group_count
from femcache.runs.ranks.job import Job
from femcache.runs.studies.folder import (
    FIGURES,
    Draw,
    Point,
    StudyFolder,
    part_columns,
    study_folder,
)
from femcache.runs.verdict import condensed, warn

type Index = tuple[int, ...]
type Tell = Callable[[int, int, Index, Point], None]
type Solve = Callable[[StudyFolder], dict[Index, Point]]

_MAX_POINTS = 100_000


def parse_ranges(assignments: Iterable[str]) -> dict[str, list[Any]]:
    """`KEY=A,B,C` and `KEY=START:STOP:COUNT` strings as the values of each key."""
    ranges: dict[str, list[Any]] = {}
    for assignment in assignments:
        key, _, text = (part.strip() for part in assignment.partition("="))
        values = _spaced(text) if text.count(":") == 2 else parse_value(f"[{text}]")
        if isinstance(values, str):  # not TOML, so some of it is bare text
            values = [parse_value(item) for item in text.split(",")]
        if not key or not values or key in ranges:
            raise InputError(
                f"--vary {assignment}: give each key once, as KEY=A,B,C or as KEY=START:STOP:COUNT "
                f"with a count from 2 to {_MAX_POINTS:,}."
            )
        ranges[key] = values
    return ranges


def sweep(
    job: Job,
    case: Case,
    path: Path,
    ranges: dict[str, list[Any]],
    ranks_per_solve: int | None,
    resume: bool,
    force: bool,
    report: Report,
    draw: Draw | None = None,
) -> dict[str, Any]:
    """Solve every combination of the keys' values."""
    shape = [len(values) for values in ranges.values()]
    if math.prod(shape) > _MAX_POINTS:
        raise InputError(f"--vary gives {math.prod(shape):,} points. Keep to {_MAX_POINTS:,}.")
    settings = {
        index: {key: values[k] for (key, values), k in zip(ranges.items(), index, strict=True)}
        for index in _serpentine(shape)
    }
    cases = {
        index: read_case(case, overrides | {"output": {"snapshots": 2}})
        for index, overrides in settings.items()
    }

    def tell(done: int, count: int, index: Index, point: Point) -> None:
        line = f"{done} of this group's {count}  {_label(settings[index])}"
        report(f"{line}  cost {point.summary['cost']:.7g}", done / count)

    solve = (_catalogues if case.catalogue else _contents)(job, cases, ranks_per_solve, tell)
    with study_folder(job, path, resume, force) as folder:
        solved = solve(folder)
        rows = [
            settings[index] | solved[index].summary | part_columns(solved[index].parts)
            for index in sorted(solved)
        ]
        converged = all(row["converged"] for row in rows)
        study = {"kind": "sweep", "converged": converged, "keys": list(ranges), "rows": rows}
        folder.finish(job, case, study, draw)
    told = {_label(settings[index]): solved[index].warnings for index in sorted(solved)}
    warn(case.source, condensed(told, "points"))
    return study


def _contents(job: Job, cases: dict[Index, Case], ranks_per_solve: int | None, tell: Tell) -> Solve:
    """Check every point, and return what solves them: a run of neighbours on each group."""
    groups = group_count(job.comm.size, len(cases), ranks_per_solve)
    problems = {
        index: Problem.checked(case, job.comm.size // groups, job.memory, job.comm)
        for index, case in cases.items()
    }

    def work(folder: StudyFolder, group: Job, number: int) -> dict[Index, Point]:
        share = list(cases)[number * len(cases) // groups : (number + 1) * len(cases) // groups]
        points, point = {}, None
        for done, index in enumerate(share, start=1):
            point = folder.solve(group, problems[index], point, itemise=True)
            points[index] = point._replace(aggregates={})
            tell(done, len(share), index, point)
        return points

    def solve(folder: StudyFolder) -> dict[Index, Point]:
        parts = farm(job, groups, functools.partial(work, folder))
        return {index: point for part in parts for index, point in part.items()}

    return solve


def _catalogues(
    job: Job, cases: dict[Index, Case], ranks_per_solve: int | None, tell: Tell
) -> Solve:
    """As `_contents`, but the points follow each other, and the ranks share their contents."""

    def solve(folder: StudyFolder) -> dict[Index, Point]:
        points = {}
        for done, (index, case) in enumerate(cases.items(), start=1):
            place = folder.path / "points" / case.digest()[:16]
            options = (folder.resume, True, None, lambda *_: None)
            contents = Contents.checked(case, job.comm.size, job.memory, job.comm, ranks_per_solve)
            solve_catalogue(job, contents, place, *options, itemise=True)
            points[index] = job.on_root(functools.partial(_totals, place))
            tell(done, len(cases), index, points[index])
        return points

    return solve


def _totals(place: Path) -> Point:
    """A catalogue as a point: its costs summed over the contents, and their means averaged."""
    catalogue = open_result(place)
    summary, parts = dict(catalogue.summary), Counter[str]()
    rows = summary.pop("by_content").values()
    for solution in catalogue.values():
        parts.update(solution._parts)
    means = {name: sum(row[name] / len(rows) for row in rows) for name in FIGURES[1:]}
    return Point(summary | means, {}, {}, catalogue.warnings, dict(parts))


def _label(setting: dict[str, Any]) -> str:
    return "  ".join(f"{key}={value}" for key, value in setting.items())


def _spaced(text: str) -> list[Any]:
    start, stop, count = map(parse_value, text.split(":"))
    if not all(isinstance(x, int | float) for x in (start, stop)) or count not in range(
        2, _MAX_POINTS + 1
    ):
        return []
    values = [float(f"{value:.12g}") for value in np.linspace(start, stop, int(count))]
    whole = isinstance(start + stop, int) and all(value.is_integer() for value in values)
    return [int(value) for value in values] if whole else values


def _serpentine(shape: list[int]) -> list[Index]:
    """Every index of a grid, in an order in which each is next to the one before."""
    if not shape:
        return [()]
    inner = _serpentine(shape[1:])
    return [(k, *rest) for k in range(shape[0]) for rest in (inner[::-1] if k % 2 else inner)]
