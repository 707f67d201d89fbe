"""What the studies share: their subject, and a folder of solved points from which they resume.

A catalogue's costs are totals. Its other figures, and its aggregates, are means over the contents.
"""

import csv
import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from femcache.case import Case
from femcache.models.own.identity import code_of
from femcache.problem.formulas import FINAL_TOLL, TOLL
from femcache.results import Catalogue, Solution
from femcache.results.answer import shared_figures
from femcache.results.format import FORMAT
from femcache.results.solution import open_result
from femcache.runs.advice import on_equilibrium
from femcache.runs.arguments import Start, guess_from
from femcache.runs.catalogue import Contents, solve_catalogue
from femcache.runs.content import CheckedCase, compute, solve_content
from femcache.runs.job import Job
from femcache.runs.progress import Report
from femcache.runs.storing.checkpoint import load_archive, save_archive
from femcache.runs.storing.folder import claimed, require_claim
from femcache.runs.storing.replacing import result_files
from femcache.solver.compat import versions
from femcache.solver.game import Aggregates
from femcache.support.errors import InputError, writing
from femcache.support.ledger import Ledger
from femcache.support.text import csv_text, read_json

type Subject = CheckedCase | Contents


PART = "part_"
"""How the column of a named cost starts."""

_RESULTS = ("points/*/", "equilibria/*/", "nash/", "social/")
_FIGURES = ("study.png", "study.pdf", "study-parts.png", "study-parts.pdf")
_FILES = ("study.json", "study.csv", *_FIGURES)

type Draw = Callable[[dict[str, Any], Case, Path], None]
"""Saves the figures of a study under a path that lacks a suffix."""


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
    kind = Contents if case.catalogue else CheckedCase
    subject = kind.checked(case, job.comm.size, job.memory, job.comm)
    if not problems_of(subject):
        raise InputError(
            f"{case.source}: no content of the catalogue is requested or stored, so there is "
            "nothing to study. Give one a popularity above 0."
        )
    return subject


def problems_of(subject: Subject) -> dict[str, CheckedCase]:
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
    summary |= {name: sum(row[name] / len(rows) for row in rows) for name in shared_figures(rows)}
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


class StudyFolder:
    """Points are filed under the hash of their case, so a changed study reuses what it can."""

    def __init__(self, path: Path, resume: bool) -> None:
        self.path, self.resume = path, resume
        self._codes: dict[str, str] = {}

    def solve(
        self,
        job: Job,
        subject: Subject,
        neighbour: Point | None,
        shares: bool = False,
        itemise: bool = False,
    ) -> Point:
        """The point of a subject: from an earlier run, or solved from a neighbour's answer.

        Args:
            shares, itemise: As for `find_equilibrium`.
        """
        for name, model in {
            p.case.model["name"]: p.model for p in problems_of(subject).values()
        }.items():
            code = None if name.startswith("__main__") else code_of(model)
            if code and self._codes.setdefault(name, code.digest()) != code.digest():
                raise InputError(f"{name} was edited during the study. Run it again with --resume.")
        start = neighbour.start if neighbour and neighbour.summary["converged"] else None
        if isinstance(subject, Contents):
            # Kept as a whole result, so that it resumes content by content, and price by price.
            place = self.path / "points" / (subject.case.digest()[:16] + "-shares" * shares)
            solve_into(job, subject, place, self.resume, start, itemise=True, shares=shares)
            return point_of(open_result(place))
        file = self.path / "points" / f"{subject.digest[:16]}.npz"
        point = job.on_root(lambda: _read_point(file)) if self.resume else None
        if point and (point.shares or not shares) and (point.parts or not itemise):
            return point
        solved = compute(job, subject, guess_from(start), lambda *_: None, None, shares, itemise)
        level, told = solved.level, on_equilibrium(subject.case, solved)
        found = solved.estimate.shares if solved.estimate else {}
        point = Point(level.summary, level.aggregates, found, told, dict(level.parts))
        header = point.summary | {"shares": point.shares, "warnings": point.warnings}
        header["parts"] = point.parts
        job.on_root(writing(self.path)(lambda: save_archive(file, header, level.aggregates)))
        return point

    def finish(self, job: Job, case: Case, study: dict[str, Any], draw: Draw | None) -> None:
        """Write `study.json`, its rows as `study.csv` and its figures: all of them, or none."""

        def write() -> None:
            require_claim(self.path)
            document = {"format": FORMAT, **study, "versions": versions(), "case": case.tables()}
            ledger = _ledger_of(self.path)
            with writing(self.path), ledger.drafting(name=".draft-study") as draft:
                (draft / "study.json").write_text(json.dumps(document, indent=1, default=str))
                _write_rows(draft / "study.csv", study["rows"])
                if draw:
                    draw(study, case, draft / "study")

        job.on_root(write)


@contextmanager
def study_folder(job: Job, path: Path, resume: bool, force: bool) -> Iterator[StudyFolder]:
    def check() -> None:
        (ledger := _ledger_of(path)).require_room(_FILES)
        used = ledger.files or any(path.glob("points/*.npz")) or study_files(path)
        if used and not (resume or force):
            raise InputError(
                f"{path} already holds a study. Add --resume to reuse its points, --force to solve "
                "them again, or choose another folder."
            )

    with claimed(job, path):
        job.on_root(check)
        yield StudyFolder(path, resume)


def _ledger_of(path: Path) -> Ledger:
    """That of a study. One that has none, as a copy may, is known by its `study.json`."""
    ledger = Ledger(path, "study")
    with suppress(OSError, ValueError, LookupError, TypeError):
        if not ledger.files and read_json(path / "study.json")["versions"]["femcache"]:
            ledger.adopt(dict.fromkeys(_FILES))
    return ledger


def study_files(path: Path) -> list[Path]:
    """The files of the results in a study's folder, which another study there may replace."""
    return [file for pattern in _RESULTS for at in path.glob(pattern) for file in result_files(at)]


def part_columns(parts: dict[str, float]) -> dict[str, float]:
    return {PART + name: cost for name, cost in parts.items()}


def _write_rows(path: Path, rows: list[dict[str, Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer, keys = csv.writer(file), dict.fromkeys(key for row in rows for key in row)
        writer.writerow(map(csv_text, keys))
        for row in rows:
            writer.writerow(csv_text(v) if isinstance(v, str) else v for v in map(row.get, keys))


def _read_point(file: Path) -> Point | None:
    """A converged point, if the file holds one."""
    summary, aggregates = load_archive(file)
    details = (summary.pop("shares", {}), summary.pop("warnings", []), summary.pop("parts", {}))
    point = Point(summary, aggregates, *details)
    return point if point.summary.get("converged") else None
