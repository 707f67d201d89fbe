"""Solving a subject: each distinct problem once, on a group of ranks."""

import hashlib
import json
import time
from collections.abc import Collection
from typing import Any

from femcache.results.format import CONTENTS, read_manifest
from femcache.runs.arguments import check_start, guess_from
from femcache.runs.content import Subject, solve_content
from femcache.runs.job import Job, farm
from femcache.runs.progress import condensed
from femcache.runs.storing.folder import Run
from femcache.runs.storing.replacing import problem_folders, remove_result, remove_searches
from femcache.runs.storing.store import Draft, drafting

# A catalogue has the largest of each. A content that an earlier release solved lacks the last two.
_WORST = ("iterations", "residual", "exploitability", "mass_error", "negative_mass", "limited_mass")


def solve_into(run: Run, subject: Subject) -> None:
    """Leave the result of one content or of a catalogue in the run's folder."""
    catalogue = subject.case.catalogue
    for problem in {each.case.model["name"]: each for each in subject.problems.values()}.values():
        check_start(run.start, problem.plan.problem.formulas, subject.firsts if catalogue else ())
    if catalogue:
        _solve_catalogue(run, subject, catalogue.capacity)
    else:
        solve_content(run, subject.problems[""], guess_from(run.start))


def _solve_catalogue(run: Run, subject: Subject, capacity: float | None) -> None:
    began = time.perf_counter()
    job, folder, problems = run.job, run.folder, subject.problems
    identity: list[Any] = [
        (name, None if first is None else problems[first].digest)
        for name, first in subject.firsts.items()
    ]
    identity += [capacity] if capacity else []
    digest = hashlib.sha256(json.dumps(identity).encode()).hexdigest()
    shared = None
    if capacity:
        from femcache.runs.capacity.clearing import DualAscent  # slow to import

        shared = DualAscent(run, subject, capacity, digest)

    def work(group: Job, task: tuple[int, str]) -> None:
        done, name = task
        run.report(f"content {name!r}: problem {done + 1} of {len(problems)}", done / len(problems))
        guess = (shared and shared.search(group, name)) or guess_from(run.start, name)
        solve_content(run.part(places[name], job=group), problems[name], guess)

    def finish(draft: Draft) -> bool:
        solved = {place: read_manifest(folder / place) for place in set(places.values())}
        summaries = {name: solved[place]["summary"] for name, place in places.items()}
        summary = _summarise(summaries.values()) | {
            "contents": len(subject.firsts),
            "solved": len(problems),
            "skipped": len(subject.firsts) - len(places),
            "ranks": job.comm.size,
            "seconds": time.perf_counter() - began,
        }
        theirs = {
            f"content {name!r}": solved[at].get("warnings", ()) for name, at in places.items()
        }
        details: dict[str, Any] = {
            "summary": summary,
            "contents": [{"id": name, "folder": places.get(name)} for name in subject.firsts],
            "warnings": subject.warnings + condensed(theirs, "contents"),
            "files": {
                f"{place}/{name}": size
                for place, manifest in sorted(solved.items())
                for name, size in manifest["files"].items()
            },
        }
        if shared:
            shared.judge(details, places)
        summary["by_content"] = summaries
        draft.commit(details)
        for outdated in set(problem_folders(folder)) - {folder / place for place in solved}:
            remove_result(outdated)
        if summary["converged"]:
            remove_searches(folder)
        return bool(summary["converged"])

    models = [(each.case, each.model) for each in problems.values()]
    with drafting(run, subject.case, digest, models) as draft:
        if not draft:
            return
        problems = shared.clear() if shared else problems
        # A folder is named by a hash, because an id may be any text.
        places = {
            name: f"{CONTENTS}/{problems[first].digest[:16]}"
            for name, first in subject.firsts.items()
            if first is not None
        }
        farm(job, subject.groups, list(enumerate(problems)), work)
        converged = run.write(lambda: finish(draft))
        if shared and not converged:
            shared.reopen()


def _summarise(rows: Collection[dict[str, Any]]) -> dict[str, Any]:
    """The total cost, and the worst of each measure of quality."""
    cost, cost_error = sum(row["cost"] for row in rows), None
    if all(row.get("cost_error") is not None for row in rows):
        # They are added up, as they tend to have one sign.
        cost_error = sum(abs(row["cost"]) * row["cost_error"] for row in rows) / (abs(cost) or 1.0)
    met = [row["accuracy_met"] for row in rows if "accuracy_met" in row]
    errors: list[Any] = [row.get("aggregates_error") for row in rows]
    stable = [row.get("stable") for row in rows]
    return {
        "converged": all(row["converged"] for row in rows),
        "cost": cost,
        "cost_error": cost_error,
        "aggregates_error": None if None in errors else max(errors, default=0.0),
        "stable": False if False in stable else None if None in stable else True,
        **({"accuracy_met": all(met)} if met else {}),
        **{key: max((row.get(key, 0.0) for row in rows), default=0) for key in _WORST},
        "density_min": min((row["density_min"] for row in rows), default=0),
    }
