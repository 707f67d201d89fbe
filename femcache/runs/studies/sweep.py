"""Parameter sweeps: each group of ranks takes a run of neighbouring points."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from femcache.case import Case, read_case
from femcache.case.tables import parse_value
from femcache.errors import InputError
from femcache.runs.content import Problem
from femcache.runs.farm import farm, group_count
from femcache.runs.job import Job
from femcache.runs.progress import Report
from femcache.runs.studies.folder import Draw, Point, require_one_content, study_folder
from femcache.runs.verdict import condensed, warn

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
    require_one_content(case)
    shape = [len(values) for values in ranges.values()]
    if math.prod(shape) > _MAX_POINTS:
        raise InputError(f"--vary gives {math.prod(shape):,} points. Keep to {_MAX_POINTS:,}.")
    settings = {
        index: {key: values[k] for (key, values), k in zip(ranges.items(), index, strict=True)}
        for index in _serpentine(shape)
    }
    groups = group_count(job.comm.size, len(settings), ranks_per_solve)
    problems = {
        index: Problem.checked(
            read_case(case, overrides | {"output": {"snapshots": 2}}),
            job.comm.size // groups,
            job.memory,
            job.comm,
        )
        for index, overrides in settings.items()
    }

    def work(group: Job, number: int) -> dict[tuple[int, ...], Point]:
        share = list(problems)[
            number * len(problems) // groups : (number + 1) * len(problems) // groups
        ]
        points, point = {}, None
        for count, index in enumerate(share, start=1):
            point = folder.solve(group, problems[index], point)
            points[index] = point._replace(aggregates={})
            label = _label(settings[index])
            line = (
                f"{count} of this group's {len(share)}  {label}  cost {point.summary['cost']:.7g}"
            )
            report(line, count / len(share))
        return points

    with study_folder(job, path, resume, force) as folder:
        solved = {index: row for part in farm(job, groups, work) for index, row in part.items()}
        rows = [settings[index] | solved[index].summary for index in sorted(solved)]
        converged = all(row["converged"] for row in rows)
        study = {"kind": "sweep", "converged": converged, "keys": list(ranges), "rows": rows}
        folder.finish(job, case, study, draw)
    told = {_label(settings[index]): solved[index].warnings for index in sorted(solved)}
    warn(case.source, condensed(told, "points"))
    return study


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


def _serpentine(shape: list[int]) -> list[tuple[int, ...]]:
    """Every index of a grid, in an order in which each is next to the one before."""
    if not shape:
        return [()]
    inner = _serpentine(shape[1:])
    return [(k, *rest) for k in range(shape[0]) for rest in (inner[::-1] if k % 2 else inner)]
