"""Finishing a result: what describes the arrays that the ranks have written."""

import datetime
import json
from typing import Any

import numpy as np

from femcache.case import Case
from femcache.models import Model
from femcache.problem.formulas import INNER
from femcache.problem.variants import FELT, MASS
from femcache.results.format import FORMAT, GRAPH, MANIFEST, write_xdmf
from femcache.results.sources import Sources, gather
from femcache.runs.advice import on_equilibrium
from femcache.runs.job import Job
from femcache.runs.storing.draft import Draft
from femcache.runs.storing.folder import write_manifest
from femcache.runs.storing.replacing import clear_derived
from femcache.solver.compat import versions
from femcache.solver.equilibrium.solve import Equilibrium
from femcache.support.errors import writing


def gathered(job: Job, case: Case, solved: list[tuple[Case, Model]]) -> Sources:
    """Copies of the user's files, which may be edited during a solve. Only rank 0 holds any."""
    held = [Sources({}, {}, None)]
    job.on_root(lambda: held.append(gather(case, solved)))
    return held[-1]


def store(
    job: Job,
    draft: Draft,
    case: Case,
    digest: str,
    solved: Equilibrium,
    sources: Sources,
    started: bool,
) -> None:
    """Write a finished result. If that fails, whatever the folder held is still there.

    Args:
        started: Whether the solve was given a start, which may have chosen among equilibria.
    """
    level, estimate, record = solved.level, solved.estimate, solved.level.record

    def finish() -> bool:
        assert record
        problem = level.plan.problem
        means = _shown({name: row for name, row in level.aggregates.items() if row.ndim == 1})
        np.save(draft.path / "aggregates.npy", np.rec.fromarrays([*means.values()], names=[*means]))
        if graph := problem.formulas.stored():
            (draft.path / GRAPH).write_text(json.dumps(graph, separators=(",", ":")), "utf-8")
        fields, axes = problem.formulas.stored_fields, [*problem.modes, *problem.axes]
        write_xdmf(draft.path, level.plan.times, record.cell_type, fields, axes)
        files = [*draft.path.glob("*.npy"), *draft.path.glob(GRAPH)]
        details = {
            "times": level.plan.times.tolist(),
            "cell_type": record.cell_type,
            "axes": {name: nodes.tolist() for name, nodes in record.axes.items()},
            "knots": problem.knots,
            "fields": {name: field.axes for name, field in problem.formulas.fields.items()},
            "leaps": record.leaps,
            "history": solved.search.history,
            "error_shares": {n.lstrip("_"): x for n, x in estimate.shares.items()}
            if estimate
            else {},
            "aggregate_errors": _shown(estimate.aggregates) if estimate else {},
            "warnings": on_equilibrium(case, solved),
            "cost_parts": level.parts,
            "started": started,
            "files": {path.name: path.stat().st_size for path in sorted(files)},
        }
        manifest = describe("content", job, case, digest, level.summary) | details
        write_manifest(draft.path, sources.write(draft.path, manifest))
        replaces = (draft.folder / MANIFEST).exists()
        draft.commit()
        return replaces

    if job.on_root(writing(draft.folder)(finish)):
        clear_derived(job, draft.folder)


def _shown[T](means: dict[str, T]) -> dict[str, T]:
    """Those that a user has named. A field has the mean of what agents read of it."""
    return {n.removeprefix(FELT): x for n, x in means.items() if not n.startswith((INNER, MASS))}


def describe(
    kind: str, job: Job, case: Case, digest: str, summary: dict[str, Any]
) -> dict[str, Any]:
    """The part of a manifest that every result has."""
    provenance = {
        "case_hash": digest,
        "ranks": job.comm.size,
        "date": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": versions(),
    }
    return {
        "format": FORMAT,
        "kind": kind,
        "summary": summary,
        "provenance": provenance,
        "case": case.tables(),
    }
