"""Storing a result: its draft, and what describes the arrays that the ranks write there."""

import datetime
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from femcache.case import Case
from femcache.problem.formulas import INNER
from femcache.problem.variants import FELT, MASS
from femcache.results.derived import remove_derived
from femcache.results.format import FORMAT, GRAPH, MANIFEST, SUMMARY, write_xdmf
from femcache.results.sources import Sources, gather
from femcache.runs.progress import warn
from femcache.runs.storing.folder import Run, claimed
from femcache.runs.storing.replacing import prepare, result_draft
from femcache.solver.compat import versions
from femcache.solver.equilibrium.solve import Equilibrium


class Draft(NamedTuple):
    """A new result, in a hidden folder."""

    path: Path
    commit: Callable[[dict[str, Any]], None]
    """Takes the details of its manifest, and puts it in place. Call it within `Run.write`."""


@contextmanager
def drafting(
    run: Run, case: Case, digest: str, solved: list[tuple[Case, Any]], names: Iterable[str] = ()
) -> Iterator[Draft | None]:
    """Hold a run's folder, and yield the draft of its result; or None, if that is finished already.

    Args:
        solved: The case and the model of each problem.
        names: The files that the caller may write in the draft.
    """
    job, folder = run.job, run.folder
    # The user's files may be edited during a solve, so they are copied first. Only rank 0 has them.
    sources: list[Sources] = []
    job.on_root(lambda: sources.append(gather(case, solved)))

    def commit(details: dict[str, Any]) -> None:
        provenance = {
            "case_hash": digest,
            "ranks": job.comm.size,
            "date": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            "versions": versions(),
        }
        kind = "catalogue" if case.catalogue else "content"
        common = {"format": FORMAT, "kind": kind, "provenance": provenance, "case": case.tables()}
        manifest = sources[0].write(path, common | details)
        (path / SUMMARY).write_text(json.dumps(manifest["summary"], indent=2) + "\n")
        (path / MANIFEST).write_text(json.dumps(manifest, indent=1, default=str) + "\n")
        stack.close()

    with claimed(job, folder), ExitStack() as stack:
        if run.write(lambda: prepare(run, digest, [*names, *sources[0].files])):
            run.report(f"{folder} is finished already", 1.0)
            yield None
            return
        replaces = job.on_root((folder / MANIFEST).exists)
        path = run.write(lambda: stack.enter_context(result_draft(folder)))
        yield Draft(path, commit)
        if replaces and (kept := job.on_root(lambda: remove_derived(folder))):
            listed = ", ".join(kept[:5]) + (f" and {len(kept) - 5} more" if kept[5:] else "")
            warn(
                folder,
                f"kept {listed}, which you may have edited. They do not describe the new result: "
                "remove them, or make them again with --force.",
            )


def describe(draft: Path, solved: Equilibrium, warnings: list[str]) -> dict[str, Any]:
    """Add a content's small files to its arrays, and give the details for its manifest."""
    level, estimate, record = solved.level, solved.estimate, solved.level.record
    assert record
    problem = level.plan.problem
    means = _shown({name: row for name, row in level.aggregates.items() if row.ndim == 1})
    np.save(draft / "aggregates.npy", np.rec.fromarrays([*means.values()], names=[*means]))
    if graph := problem.formulas.stored():
        (draft / GRAPH).write_text(json.dumps(graph, separators=(",", ":")), "utf-8")
    fields, axes = problem.formulas.stored_fields, [*problem.modes, *problem.axes]
    write_xdmf(draft, level.plan.times, record.cell_type, fields, axes)
    files = [*draft.glob("*.npy"), *draft.glob(GRAPH)]
    return {
        "summary": level.summary,
        "times": level.plan.times.tolist(),
        "cell_type": record.cell_type,
        "axes": {name: nodes.tolist() for name, nodes in record.axes.items()},
        "knots": problem.knots,
        "fields": {name: field.axes for name, field in problem.formulas.fields.items()},
        "leaps": record.leaps,
        "history": solved.search.history,
        "error_shares": {n.lstrip("_"): x for n, x in estimate.shares.items()} if estimate else {},
        "aggregate_errors": _shown(estimate.aggregates) if estimate else {},
        "warnings": warnings,
        "cost_parts": level.parts,
        "files": {path.name: path.stat().st_size for path in sorted(files)},
    }


def _shown[T](means: dict[str, T]) -> dict[str, T]:
    """Those that a user has named. A field has the mean of what agents read of it."""
    return {n.removeprefix(FELT): x for n, x in means.items() if not n.startswith((INNER, MASS))}
