"""What the studies share: a folder of solved points, each kept so that a study can resume."""

import csv
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from femcache.case import Case
from femcache.errors import InputError, writing
from femcache.fem.versions import versions
from femcache.models.own.identity import code_of
from femcache.results.format import FORMAT
from femcache.results.loading import open_result
from femcache.runs.arguments import guess_from
from femcache.runs.catalogue import Contents
from femcache.runs.content import compute
from femcache.runs.ranks.job import Job
from femcache.runs.storing.archive import load_archive, save_archive
from femcache.runs.storing.guard import claimed, require_claim
from femcache.runs.studies.subject import Point, Subject, point_of, problems_of, solve_into
from femcache.staging import staged
from femcache.text import csv_text

PART = "part_"
"""How the column of a named cost starts."""

_WORK = ("points/*", "equilibria/*", "nash", "social")

type Draw = Callable[[dict[str, Any], Case, Path], None]
"""Saves the figures of a study under a path that lacks a suffix."""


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
        point = Point(
            solved.summary, solved.aggregates, solved.shares, solved.warnings, solved.parts
        )
        header = point.summary | {"shares": point.shares, "warnings": point.warnings}
        header["parts"] = point.parts
        job.on_root(writing(self.path)(lambda: save_archive(file, header, solved.aggregates)))
        return point

    def finish(self, job: Job, case: Case, study: dict[str, Any], draw: Draw | None) -> None:
        """Write `study.json`, its rows as `study.csv` and its figures: all of them, or none."""

        def write() -> None:
            require_claim(self.path)
            document = {"format": FORMAT, **study, "versions": versions(), "case": case.tables()}
            with writing(self.path), staged(self.path, name=".draft-study") as draft:
                (draft / "study.json").write_text(json.dumps(document, indent=1, default=str))
                _write_rows(draft / "study.csv", study["rows"])
                if draw:
                    draw(study, case, draft / "study")

        job.on_root(write)


@contextmanager
def study_folder(job: Job, path: Path, resume: bool, force: bool) -> Iterator[StudyFolder]:
    def check() -> None:
        used = any(path.glob("study.*")) or any(any(path.glob(pattern)) for pattern in _WORK)
        if used and not (resume or force):
            raise InputError(
                f"{path} already holds a study. Add --resume to reuse its points, --force to solve "
                "them again, or choose another folder."
            )

    with claimed(job, path):
        job.on_root(check)
        yield StudyFolder(path, resume)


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
