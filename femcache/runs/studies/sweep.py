"""Parameter sweeps: groups of ranks share the points."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from femcache.case import read_case
from femcache.case.tables import parse_value
from femcache.runs.content import checked
from femcache.runs.job import Job, farm, group_count
from femcache.runs.progress import condensed, warn
from femcache.runs.studies.study import Point, Study
from femcache.support.errors import InputError

type Index = tuple[int, ...]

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
    study: Study,
    ranges: dict[str, list[Any]],
    ranks_per_solve: int | None = None,
    follow: bool = False,
) -> dict[str, Any]:
    """Solve every combination of the keys' values.

    Args:
        follow: Start each point from the one before, in one group, so as to stay on its branch.
    """
    job, shape = study.run.job, [len(values) for values in ranges.values()]
    if math.prod(shape) > _MAX_POINTS:
        raise InputError(f"--vary gives {math.prod(shape):,} points. Keep to {_MAX_POINTS:,}.")
    settings = {
        index: {key: values[k] for (key, values), k in zip(ranges.items(), index, strict=True)}
        for index in _serpentine(shape)
    }
    cases = {
        index: read_case(study.case, overrides | {"output": {"snapshots": 2}})
        for index, overrides in settings.items()
    }

    # One group takes all points if the ranks share the contents of catalogues.
    many = any(own.catalogue for own in cases.values())
    groups = 1 if many or follow else group_count(job.comm.size, len(cases), ranks_per_solve)
    ranks = job.comm.size // groups
    subjects = {index: checked(job, own, ranks, ranks_per_solve) for index, own in cases.items()}
    last: Point | None = None

    def work(group: Job, task: tuple[int, Index]) -> Point:
        nonlocal last
        done, index = task
        subject = subjects.pop(index)  # so that what its solve caches is freed
        # A neighbouring catalogue may have other contents.
        last = study.solve(group, subject, last if follow and not many else None)
        line = f"{done} of {len(cases)}  {_label(settings[index])}"
        study.run.report(f"{line}  cost {last.summary['cost']:.7g}", done / len(cases))
        return last._replace(start=None)

    with study.claimed():
        points = farm(job, groups, list(enumerate(cases, start=1)), work)
        solved = sorted(zip(cases, points, strict=True))
        rows = [settings[index] | point.columns for index, point in solved]
        found = study.finish("sweep", rows, keys=list(ranges))
    told = {_label(settings[index]): point.warnings for index, point in solved}
    warn(study.case.source, *condensed(told, "points"))
    return found


def _label(setting: dict[str, Any]) -> str:
    return "  ".join(f"{key}={value}" for key, value in setting.items())


def _spaced(text: str) -> list[Any]:
    start, stop, count = map(parse_value, text.split(":"))
    numeric = all(isinstance(x, int | float) for x in (start, stop))
    if not numeric or count not in range(2, _MAX_POINTS + 1):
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
