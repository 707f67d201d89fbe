"""Solving a catalogue: each distinct problem once, on a group of ranks."""

import hashlib
import json
import time
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple, Self

from mpi4py import MPI

from femcache.case import Case
from femcache.case.contents import is_idle, list_contents
from femcache.models import Model
from femcache.models.contents import as_typed, content_cases, on_cut
from femcache.models.registry import model_class
from femcache.results.format import CONTENTS, MANIFEST, read_manifest
from femcache.runs.arguments import Start, check_start, guess_from
from femcache.runs.capacity.subproblems import Rounds
from femcache.runs.content import CheckedCase, solve_content
from femcache.runs.job import Job, farm_each, group_count
from femcache.runs.progress import Report, condensed, silent
from femcache.runs.storing.folder import claimed, write_manifest
from femcache.runs.storing.replacing import (
    clear_derived,
    prepare,
    problem_folders,
    remove_result,
    remove_searches,
    result_draft,
)
from femcache.runs.storing.store import describe, gathered
from femcache.support.errors import writing


class Contents(NamedTuple):
    """A catalogue that has passed every check."""

    case: Case
    problems: dict[str, CheckedCase]
    """The distinct ones, by the id of the first content that has each."""
    digests: dict[str, str | None]
    """That of each content's problem, or None if it is idle."""
    groups: int
    """How many are solved at once."""
    warnings: list[str]

    @classmethod
    def checked(
        cls,
        case: Case,
        ranks: int,
        memory_per_rank: float,
        comm: MPI.Intracomm,
        ranks_per_solve: int | None = None,
    ) -> Self:
        """As `CheckedCase.checked`, for each content."""
        listed = {content.id: content for content in list_contents(case)}
        cases = content_cases(case, list(listed.values()))
        digests, distinct = _distinct(cases)
        groups, problems = group_count(ranks, len(distinct), ranks_per_solve), {}
        for name in distinct:
            with as_typed(case, listed[name]):
                problems[name] = CheckedCase.checked(
                    cases[name], ranks // groups, memory_per_rank, comm
                )
        # The hash of a problem also covers the code of a user's model.
        solved_as = {digests[name]: own.digest for name, own in problems.items()}
        digests = {name: solved_as.get(own) for name, own in digests.items()}
        # Zipf's law stretches the first content most, so one warning will do.
        cut = (on_cut(case, listed[name], own.model) for name, own in problems.items())
        return cls(case, problems, digests, groups, next(filter(None, cut), []))


def solve_catalogue(
    job: Job,
    contents: Contents,
    folder: Path,
    resume: bool,
    force: bool,
    start: Start,
    report: Report,
    shares: bool = False,
) -> None:
    """Leave the result of a catalogue in a folder. The options are as for `solve_content`."""
    began = time.perf_counter()
    case, named, digests, groups, told = contents
    distinct, problems = list(named), list(named.values())
    models = [(problem.case, problem.model) for problem in problems]
    for problem in {each.case.model["name"]: each for each in problems}.values():
        check_start(start, problem.plan.problem.formulas, digests)
    sources = gathered(job, case, models)
    capacity = case.catalogue.capacity if case.catalogue else None
    identity = [*digests.items(), *([capacity] if capacity else [])]
    digest = hashlib.sha256(json.dumps(identity).encode()).hexdigest()
    shared = None
    if capacity:
        from femcache.runs.capacity.sharing import Sharing  # slow to import

        rounds = Rounds(job, case, groups, named, digests.values(), folder, start)
        shared = Sharing(rounds, digest, report)

    def work(group: Job, index: int) -> None:
        name, problem = distinct[index], problems[index]
        report(f"content {name!r}: problem {index + 1} of {len(problems)}", index / len(problems))
        guess = (shared and shared.search(group, index)) or guess_from(start, name)
        place = folder / places[name]
        solve_content(group, problem, place, resume, True, guess, silent, shares)

    def finish() -> bool:
        solved = {place: read_manifest(folder / place) for place in set(places.values())}
        summaries = {name: solved[place]["summary"] for name, place in places.items()}
        summary = _summarise(summaries) | {
            "contents": len(digests),
            "solved": len(problems),
            "skipped": len(digests) - len(places),
            "ranks": job.comm.size,
            "seconds": time.perf_counter() - began,
        }
        theirs = {
            f"content {name!r}": solved[at].get("warnings", ()) for name, at in places.items()
        }
        details: dict[str, Any] = {
            "contents": [{"id": name, "folder": places.get(name)} for name in digests],
            "warnings": told + condensed(theirs, "contents"),
            "files": {
                f"{place}/{name}": size
                for place, manifest in sorted(solved.items())
                for name, size in manifest["files"].items()
            },
        }
        with result_draft(folder) as draft:
            manifest = describe("catalogue", job, case, digest, summary) | details
            manifest = shared.judged(manifest) if shared else manifest
            manifest["summary"]["by_content"] = summaries
            write_manifest(draft, sources.write(draft, manifest))
        converged: bool = manifest["summary"]["converged"]
        for outdated in set(problem_folders(folder)) - {folder / place for place in solved}:
            remove_result(outdated)
        if converged:
            remove_searches(folder)
        return converged

    with claimed(job, folder):
        if job.on_root(lambda: prepare(folder, digest, resume, force, sources.files)):
            report(f"{folder} is finished already", 1.0)
            return
        problems = shared.priced() if shared else problems
        stored = {digests[name]: own.digest for name, own in zip(distinct, problems, strict=True)}
        # A folder is named by a hash, because an id may be any text.
        places = {name: f"{CONTENTS}/{stored[own][:16]}" for name, own in digests.items() if own}
        farm_each(job, groups, range(len(problems)), work)
        replaces = job.on_root((folder / MANIFEST).exists)
        converged = job.on_root(writing(folder)(finish))
        if shared and not converged:
            shared.reopen()
        if replaces:
            clear_derived(job, folder)


def _distinct(cases: dict[str, Case]) -> tuple[dict[str, str | None], list[str]]:
    """The hash of each content's problem, if it has one, and the first content with each hash."""
    digests: dict[str, str | None] = {}
    first: dict[str, str] = {}
    for name, case in cases.items():
        # An agent may have costs that depend on neither popularity nor storage.
        idle = is_idle(case) and issubclass(model_class(case), Model)
        digests[name] = digest = None if idle else case.digest()
        if digest:
            first.setdefault(digest, name)
    return digests, list(first.values())


def _total_error(rows: Collection[dict[str, Any]], cost: float) -> float | None:
    """The contents' errors added up, as they tend to have one sign; None if any has none."""
    if any(row.get("cost_error") is None for row in rows):
        return None
    return float(sum(abs(row["cost"]) * row["cost_error"] for row in rows) / (abs(cost) or 1.0))


def _summarise(summaries: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """The total cost, and the worst of each measure of quality."""
    rows = summaries.values()
    worst = (
        "iterations",
        "residual",
        "exploitability",
        "mass_error",
        "negative_mass",
        "limited_mass",
    )
    cost = sum(row["cost"] for row in rows)
    met = [row["accuracy_met"] for row in rows if "accuracy_met" in row]
    errors: list[Any] = [row.get("aggregates_error") for row in rows]
    stable = [row.get("stable") for row in rows]
    return {
        "converged": all(row["converged"] for row in rows),
        "cost": cost,
        "cost_error": _total_error(rows, cost),
        "aggregates_error": None if None in errors else max(errors, default=0.0),
        "stable": False if False in stable else None if None in stable else True,
        **({"accuracy_met": all(met)} if met else {}),
        # A content that an earlier release solved lacks the last two.
        **{key: max((row.get(key, 0.0) for row in rows), default=0) for key in worst},
        "density_min": min((row["density_min"] for row in rows), default=0),
    }
