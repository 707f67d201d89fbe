"""The distinct equilibria of a game, and their branches as a parameter varies."""

import functools
import itertools
import json
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from femcache.case import Case, read_case
from femcache.errors import InputError
from femcache.fem.equilibrium.several import APART, MOST_EQUILIBRIA, Candidate, explore
from femcache.fem.game import Aggregates
from femcache.models.own.stored import SOURCES
from femcache.results import Solution
from femcache.results.format import CHECKPOINT, MANIFEST, SUMMARY, XDMF, XDMF_ROWS
from femcache.results.loading import open_result
from femcache.runs.content import Problem, solve_content
from femcache.runs.progress import Report
from femcache.runs.ranks.job import Job
from femcache.runs.studies.folder import Draw, require_one_content, study_folder
from femcache.runs.verdict import condensed, warn

_PLACE = "equilibria"
_BOOKKEEPING = (MANIFEST, SUMMARY, XDMF, XDMF_ROWS, CHECKPOINT, SOURCES, ".lock")


class Found(NamedTuple):
    """A stored equilibrium."""

    folder: str
    summary: dict[str, Any]
    aggregates: Aggregates
    warnings: list[str]


def equilibria(
    job: Job,
    case: Case,
    path: Path,
    ranges: dict[str, list[Any]],
    starts: int,
    resume: bool,
    force: bool,
    report: Report,
    draw: Draw | None = None,
) -> dict[str, Any]:
    """Search on a coarse mesh, then solve and store each equilibrium on the case's own.

    Args:
        ranges: At most one key, with the values at which to search.
        starts: As for `explore`.
    """
    require_one_content(case)
    if len(ranges) > 1:
        raise InputError("study equilibria follows branches along one key. Give --vary once.")
    settings = [{key: value} for key in ranges for value in ranges[key]] or [{}]
    problems = [
        Problem.checked(
            read_case(case, setting | {"solver.check_stability": True}),
            job.comm.size, job.memory, job.comm,
        )
        for setting in settings
    ]  # fmt: skip
    with study_folder(job, path, resume, force) as folder:
        points = []
        for number, candidates in enumerate(_candidates(job, problems, starts, report), start=1):
            prefix = f"{_PLACE}/{number}-" if ranges else f"{_PLACE}/"
            points.append(
                _solved(job, problems[number - 1], candidates, path, prefix, resume, report)
            )
        rows: list[dict[str, Any]] = [
            setting | {"branch": branch, "folder": found.folder} | found.summary
            for setting, point, branches in zip(
                settings, points, _branches(case, points), strict=True
            )
            for found, branch in zip(point, branches, strict=True)
        ]
        curves = {
            found.folder: {name: found.aggregates[name].tolist() for name in ("time", "storage")}
            for found in (() if ranges else points[0])
        }
        study = {"kind": "equilibria", "converged": all(row["converged"] for row in rows)}
        study |= {"keys": list(ranges), "equilibria": [row for row in rows if row["converged"]]}
        study |= {"rows": rows, "curves": curves}
        job.on_root(lambda: _remove_others(path, {row["folder"] for row in rows}))
        folder.finish(job, case, study, draw)
    told = {found.folder: found.warnings for point in points for found in point}
    warn(case.source, condensed(told, "equilibria"))
    if any(len(point) >= MOST_EQUILIBRIA for point in points):
        warn(case.source, [f"the search stops at {MOST_EQUILIBRIA} equilibria. There may be more."])
    return study


def _candidates(
    job: Job, problems: list[Problem], starts: int, report: Report
) -> list[list[Candidate]]:
    """Each point's search starts from its neighbours' equilibria too, first one way, then back."""
    found: list[list[Candidate]] = []

    def search(index: int, count: int | None, known: Sequence[Candidate]) -> list[Candidate]:
        case, model, plan, _ = problems[index]
        hints = [candidate.aggregates for candidate in known]
        return explore(case, model, plan, job.comm, lambda *_: job.poll(), count, hints)

    for index in range(len(problems)):
        found.append(search(index, starts, found[-1] if found else ()))
        line = f"point {index + 1} of {len(problems)}: {len(found[-1])} found on a coarse mesh"
        report(line, (index + 1) / len(problems))
    for index in reversed(range(len(problems) - 1)):
        if len(found[index]) < len(found[index + 1]):
            found[index] = search(index, None, [*found[index], *found[index + 1]])
    return found


def _solved(
    job: Job,
    problem: Problem,
    candidates: list[Candidate],
    path: Path,
    prefix: str,
    resume: bool,
    report: Report,
) -> list[Found]:
    """Solve from each candidate. Those that the finer mesh merges are listed once."""
    kept: list[Found] = []
    starts = [candidate.aggregates for candidate in candidates]
    for index in range(len(starts) or 1):
        name = f"{prefix}{index + 1}"
        report(f"solving {name}", index / max(len(starts), 1))
        read = functools.partial(_read, path, name)
        old = job.on_root(read) if resume else None
        # An earlier search with other starts may have numbered them otherwise.
        same = old is None or not starts or _nearest(problem.case, old.aggregates, starts) == index
        start = starts[index] if starts else None
        solve_content(job, problem, path / name, resume and same, True, start, lambda *_: None)
        found = job.on_root(read)
        assert found is not None
        if all(_distance(problem.case, found.aggregates, k.aggregates) > APART for k in kept):
            kept.append(found)
    return kept


def _read(path: Path, name: str) -> Found | None:
    with suppress(InputError):
        solution: Solution = open_result(path / name)
        told = [message for message in solution.warnings if "study equilibria" not in message]
        return Found(name, solution.summary, solution.aggregates(), told)
    return None


def _branches(case: Case, points: list[list[Found]]) -> list[list[int]]:
    """Number the equilibria, so that each keeps the number of its like at the point before."""
    fresh = itertools.count(1)
    numbers = [[next(fresh) for _ in points[0]]]
    for before, now in itertools.pairwise(points):
        old, new = ([found.aggregates for found in point] for point in (before, now))
        row = []
        for index, found in enumerate(now):
            like = _nearest(case, found.aggregates, old)
            mutual = _nearest(case, old[like], new) == index
            same = mutual and before[like].summary["stable"] == found.summary["stable"]
            row.append(numbers[-1][like] if same else next(fresh))
        numbers.append(row)
    return numbers


def _nearest(case: Case, aggregates: Aggregates, others: list[Aggregates]) -> int:
    return int(np.argmin([_distance(case, aggregates, other) for other in others]))


def _distance(case: Case, first: Aggregates, second: Aggregates) -> float:
    """The root mean square of the difference in time, in the aggregate that differs most."""
    times, distances = np.linspace(0, 1, 65), []
    for name in first.keys() & second.keys() - {"time"}:
        one, other = (
            np.interp(times * each["time"][-1], each["time"], each[name])
            for each in (first, second)
        )
        size = np.ptp(case.states.ranges[name]) if name in case.states.meshed else 0.0
        size = size or max(1.0, np.abs(one).max())
        distances.append(np.sqrt(np.mean((one - other) ** 2)) / size)
    return float(max(distances))


def _remove_others(path: Path, kept: set[str]) -> None:
    """Remove merged equilibria and those of earlier runs, but no folder that a user added to."""
    for manifest in (path / _PLACE).glob(f"*/{MANIFEST}"):
        folder = manifest.parent
        with suppress(OSError, ValueError, KeyError):
            ours = {*json.loads(manifest.read_bytes())["files"], *_BOOKKEEPING}
            untouched = all(item.name in ours for item in folder.iterdir())
            if f"{_PLACE}/{folder.name}" not in kept and untouched:
                shutil.rmtree(folder)
