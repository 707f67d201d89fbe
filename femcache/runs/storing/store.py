"""Finishing a result: what describes the arrays that the ranks have written."""

import datetime
import json
from pathlib import Path
from typing import Any

import numpy as np

from femcache.case import Case
from femcache.models import Model
from femcache.problem.formulas import INNER
from femcache.problem.variants import FELT, MASS
from femcache.results.format import FORMAT, GRAPH, MANIFEST, SUMMARY, write_xdmf
from femcache.results.sources import Sources, gather
from femcache.runs.advice import on_equilibrium
from femcache.runs.job import Job
from femcache.solver.compat import versions
from femcache.solver.equilibrium.solve import Equilibrium


def gathered(job: Job, case: Case, solved: list[tuple[Case, Model]]) -> Sources:
    """Copies of the user's files, which may be edited during a solve. Only rank 0 holds any."""
    held = [Sources({}, {}, None)]
    job.on_root(lambda: held.append(gather(case, solved)))
    return held[-1]


def store(draft: Path, case: Case, solved: Equilibrium) -> dict[str, Any]:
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
        "warnings": on_equilibrium(case, solved),
        "cost_parts": level.parts,
        "files": {path.name: path.stat().st_size for path in sorted(files)},
    }


def _shown[T](means: dict[str, T]) -> dict[str, T]:
    """Those that a user has named. A field has the mean of what agents read of it."""
    return {n.removeprefix(FELT): x for n, x in means.items() if not n.startswith((INNER, MASS))}


def write_manifest(
    draft: Path, job: Job, case: Case, digest: str, sources: Sources, details: dict[str, Any]
) -> None:
    """Write what every result has: the user's files, the summary and the manifest."""
    provenance = {
        "case_hash": digest,
        "ranks": job.comm.size,
        "date": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": versions(),
    }
    kind = "catalogue" if case.catalogue else "content"
    common = {"format": FORMAT, "kind": kind, "provenance": provenance, "case": case.tables()}
    manifest = sources.write(draft, common | details)
    (draft / SUMMARY).write_text(json.dumps(manifest["summary"], indent=2) + "\n")
    (draft / MANIFEST).write_text(json.dumps(manifest, indent=1, default=str) + "\n")
