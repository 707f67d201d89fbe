"""What a study solves: one content or a catalogue, which it then reads as if it were one.

A catalogue's costs are totals. Its other figures, and its aggregates, are means over the contents.
"""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from femcache.case import Case
from femcache.errors import InputError
from femcache.fem.game import Aggregates
from femcache.models.rules.tolls import FINAL_TOLL, TOLL
from femcache.results import Catalogue, Solution
from femcache.runs.arguments import Start, guess_from
from femcache.runs.catalogue import Contents, solve_catalogue
from femcache.runs.content import Problem, solve_content
from femcache.runs.progress import Report
from femcache.runs.ranks.job import Job

FIGURES = ("cost", "storage_mean_final", "storage_std_final", "control_mean")

type Subject = Problem | Contents


class Point(NamedTuple):
    """A solved subject."""

    summary: dict[str, Any]
    start: Start
    """For the solve of a similar one."""
    shares: dict[str, float]
    warnings: list[str]
    parts: dict[str, float]


def checked(job: Job, case: Case) -> Subject:
    """Check a case for a solve on all the job's ranks."""
    kind = Contents if case.catalogue else Problem
    subject = kind.checked(case, job.comm.size, job.memory, job.comm)
    if not problems_of(subject):
        raise InputError(
            f"{case.source}: no content of the catalogue is requested or stored, so there is "
            "nothing to study. Give one a popularity above 0."
        )
    return subject


def problems_of(subject: Subject) -> dict[str, Problem]:
    """The distinct problems by id. That of a lone content is empty."""
    return subject.problems if isinstance(subject, Contents) else {"": subject}


def solutions_of(result: Solution | Catalogue) -> Mapping[str, Solution]:
    """The solved contents, by the same ids."""
    return result if isinstance(result, Catalogue) else {"": result}


def solve_into(
    job: Job,
    subject: Subject,
    folder: Path,
    resume: bool,
    start: Start,
    report: Report = lambda *_: None,
    itemise: bool = False,
    shares: bool = False,
) -> None:
    """Leave a result in a study's folder, in place of any other."""
    if isinstance(subject, Contents):
        solve_catalogue(job, subject, folder, resume, True, start, report, itemise, shares)
    else:
        solve_content(
            job, subject, folder, resume, True, guess_from(start), report, itemise, shares
        )


def point_of(result: Solution | Catalogue) -> Point:
    """A stored result as a point."""
    if isinstance(result, Solution):
        return Point(result.summary, result, result.error_shares, result.warnings, result._parts)
    summary = dict(result.summary)
    rows = summary.pop("by_content").values()
    summary |= {name: sum(row[name] / len(rows) for row in rows) for name in FIGURES[1:]}
    summary |= {name: max((row[name] for row in rows), default=0) for name in ("nodes", "steps")}
    parts: defaultdict[str, float] = defaultdict(float)
    shares: defaultdict[str, float] = defaultdict(float)
    for solution in result.values():
        for name, cost in solution._parts.items():
            parts[name] += cost
        for name, share in solution.error_shares.items():  # each is relative to its own cost
            shares[name] += share * abs(solution.summary["cost"] / (summary["cost"] or 1.0))
    return Point(summary, result, dict(shares), result.warnings, dict(parts))


def mean_aggregates(result: Solution | Catalogue) -> Aggregates:
    """The aggregates that all contents have, at the times of the one with most steps."""
    each = [solution.aggregates() for solution in solutions_of(result).values()]
    times = max((own["time"] for own in each), key=len)
    means = {"time": times}
    for name in dict.fromkeys(name for own in each for name in own if name != "time"):
        rows = [np.interp(times, own["time"], own[name]) for own in each if name in own]
        if len(rows) == len(each) or name.startswith((TOLL, FINAL_TOLL)):  # no toll is one of 0
            means[name] = np.sum(rows, axis=0) / len(each)
    return means
