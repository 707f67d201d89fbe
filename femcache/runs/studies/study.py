"""What the studies share: a folder of solved points from which they resume.

A catalogue's costs are totals. Its other figures, and its aggregates, are means over the contents.
"""

import csv
import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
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
from femcache.runs.arguments import Start, guess_from
from femcache.runs.content import Subject, checked, compute
from femcache.runs.job import Job
from femcache.runs.progress import silent
from femcache.runs.solving import solve_into
from femcache.runs.storing.checkpoint import load_archive, save_archive
from femcache.runs.storing.folder import Run, claimed
from femcache.runs.storing.replacing import result_files
from femcache.solver.compat import versions
from femcache.solver.game import Aggregates
from femcache.support.errors import InputError, writing
from femcache.support.ledger import Ledger
from femcache.support.text import csv_text, read_json

PART = "part_"
"""How the column of a named cost starts."""

_RESULTS = ("points/*/", "equilibria/*/", "nash/", "social/")
_FIGURES = ("study.png", "study.pdf", "study-parts.png", "study-parts.pdf")
_FILES = ("study.json", "study.csv", *_FIGURES)


class Point(NamedTuple):
    """A solved subject."""

    summary: dict[str, Any]
    start: Start
    """For the solve of a similar one."""
    shares: dict[str, float]
    warnings: list[str]
    parts: dict[str, float]

    @property
    def columns(self) -> dict[str, Any]:
        """Its summary and its named costs, for a row of a study."""
        return self.summary | {PART + name: cost for name, cost in self.parts.items()}


def solutions_of(result: Solution | Catalogue) -> Mapping[str, Solution]:
    """The solved contents, by the ids that a `Subject` gives them."""
    return result if isinstance(result, Catalogue) else {"": result}


def point_of(result: Solution | Catalogue) -> Point:
    """A stored result as a point."""
    if isinstance(result, Solution):
        return Point(
            result.summary, result, result.error_shares, result.warnings, result.cost_parts
        )
    summary = dict(result.summary)
    rows = summary.pop("by_content").values()
    summary |= {name: sum(row[name] / len(rows) for row in rows) for name in shared_figures(rows)}
    summary |= {name: max((row[name] for row in rows), default=0) for name in ("nodes", "steps")}
    parts: defaultdict[str, float] = defaultdict(float)
    shares: defaultdict[str, float] = defaultdict(float)
    for solution in result.values():
        for name, cost in solution.cost_parts.items():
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


@dataclass
class Study:
    """A case, and the run that studies it.

    Points are filed under the hash of their case, so a changed study reuses what it can.
    """

    run: Run
    case: Case
    draw: Callable[[dict[str, Any], Case, Path], None] | None = None
    """Saves the figures of the findings under a path that lacks a suffix."""
    _codes: dict[str, str] = field(default_factory=dict)

    def checked(self, case: Case) -> Subject:
        """Check a point's case for a solve on all the job's ranks."""
        subject = checked(self.run.job, case, self.run.job.comm.size)
        if not subject.problems:
            raise InputError(
                f"{case.source}: no content of the catalogue is requested or stored, so there is "
                "nothing to study. Give one a popularity above 0."
            )
        return subject

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder, unless something in it would be lost."""
        job, folder = self.run.job, self.run.folder

        def check() -> None:
            ledger = _ledger_of(folder)
            ledger.require_room(_FILES)
            used = ledger.files or any(folder.glob("points/*.npz")) or study_files(folder)
            if used and not (self.run.resume or self.run.force):
                raise InputError(
                    f"{folder} already holds a study. Add --resume to reuse its points, --force to "
                    "solve them again, or choose another folder."
                )

        with claimed(job, folder):
            job.on_root(check)
            yield

    def solve(
        self, group: Job, subject: Subject, neighbour: Point | None, shares: bool = False
    ) -> Point:
        """The point of a subject: from an earlier run, or solved from a neighbour's answer.

        Args:
            shares: As for `find_equilibrium`.
        """
        models = {each.case.model["name"]: each.model for each in subject.problems.values()}
        for name, model in models.items():
            code = None if name.startswith("__main__") else code_of(model)
            if code and self._codes.setdefault(name, code.digest()) != code.digest():
                raise InputError(f"{name} was edited during the study. Run it again with --resume.")
        start = neighbour.start if neighbour and neighbour.summary["converged"] else None
        run = self.run._replace(job=group, report=silent, shares=shares, checkpoints=False)
        if subject.case.catalogue:
            # Kept as a whole result, so that it resumes content by content, and price by price.
            place = f"points/{subject.case.digest()[:16]}" + "-shares" * shares
            solve_into(run.part(place, start=start), subject)
            return point_of(open_result(run.folder / place))
        problem = subject.problems[""]
        file = run.folder / "points" / f"{problem.digest[:16]}.npz"
        point = group.on_root(lambda: _read_point(file)) if run.resume else None
        if point and (point.shares or not shares):
            return point
        solved, told = compute(run, problem, guess_from(start), None)
        level = solved.level
        found, parts = solved.estimate.shares if solved.estimate else {}, dict(level.parts)
        header = level.summary | {"shares": found, "warnings": told, "parts": parts}
        group.on_root(writing(run.folder)(lambda: save_archive(file, header, level.aggregates)))
        return Point(level.summary, level.aggregates, found, told, parts)

    def finish(
        self, kind: str, rows: list[dict[str, Any]], met: bool = True, **figures: Any
    ) -> dict[str, Any]:
        """Write `study.json`, its rows as `study.csv` and its figures: all of them, or none.

        Args:
            met: False if the study has missed an aim of its own, although every solve converged.
        """
        converged = met and all(row["converged"] for row in rows)
        found = {"kind": kind, "converged": converged, **figures, "rows": rows}

        def write() -> None:
            document = {"format": FORMAT, **found, "versions": versions()}
            document["case"] = self.case.tables()
            with _ledger_of(self.run.folder).drafting(name=".draft-study") as draft:
                (draft / "study.json").write_text(json.dumps(document, indent=1, default=str))
                _write_rows(draft / "study.csv", rows)
                if self.draw:
                    self.draw(found, self.case, draft / "study")

        self.run.write(write)
        return found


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
    return Point(summary, aggregates, *details) if summary.get("converged") else None
