"""Writing a result. Each rank writes its own nodes into the same files."""

import datetime
import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from femcache.case import Case
from femcache.fem.compat import versions
from femcache.fem.solve import Equilibrium
from femcache.models import Model
from femcache.results.format import FIELDS, FORMAT, MANIFEST, write_xdmf
from femcache.results.sources import Sources, gather
from femcache.runs.advice import on_equilibrium
from femcache.runs.job import Job
from femcache.runs.storing.folder import clear_derived, result_draft, write_manifest
from femcache.support.errors import writing


def gathered(job: Job, case: Case, solved: list[tuple[Case, Model]]) -> Sources:
    """Copies of the user's files, which may be edited during a solve. Only rank 0 holds any."""
    held = [Sources({}, {}, None)]
    job.on_root(lambda: held.append(gather(case, solved)))
    return held[-1]


def store(
    job: Job,
    folder: Path,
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
    level, estimate = solved.level, solved.estimate
    part = level.fields.part
    points = np.zeros((len(part.points), max(3, part.points.shape[1])))
    points[:, : part.points.shape[1]] = part.points

    def finish() -> None:
        np.save(
            draft / "aggregates.npy",
            np.rec.fromarrays(list(level.aggregates.values()), names=list(level.aggregates)),
        )
        for name, array in level.fields.extras.items():
            np.save(draft / f"{name}.npy", array)
        fields = sorted(level.fields.arrays, key=lambda name: FIELDS.index(name.partition(".")[0]))
        axes = [*level.plan.problem.modes, *level.plan.problem.axes]
        write_xdmf(draft, level.plan.times, part.cell_type, fields, axes)
        details = {
            "times": level.plan.times.tolist(),
            "cell_type": part.cell_type,
            "axes": {name: nodes.tolist() for name, nodes in level.fields.axes.items()},
            "history": solved.history,
            "error_shares": estimate.shares if estimate else {},
            "aggregate_errors": estimate.aggregates if estimate else {},
            "warnings": on_equilibrium(case, solved),
            "cost_parts": level.parts,
            "started": started,
            "files": {path.name: path.stat().st_size for path in sorted(draft.glob("*.npy"))},
        }
        manifest = describe("content", job, case, digest, level.summary) | details
        write_manifest(draft, sources.write(draft, manifest))

    with ExitStack() as stack:  # only the first rank holds the draft, and moves or removes it
        draft = job.on_root(lambda: stack.enter_context(result_draft(folder)))
        for name, field in level.fields.arrays.items():
            _write_array(job, draft / f"{name}.npy", field, axis=1)
        _write_array(job, draft / "points.npy", points, axis=0)
        _write_array(job, draft / "cells.npy", part.cells.astype(np.int64), axis=0)
        if part.elements is not None:
            _write_array(job, draft / "elements.npy", part.elements.astype(np.int64), axis=0)
        job.on_root(writing(folder)(finish))
        replaces = job.on_root((folder / MANIFEST).exists)
        job.on_root(stack.close)
    if replaces:
        clear_derived(job, folder)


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


def _write_array(job: Job, path: Path, local: np.ndarray, axis: int) -> None:
    """Write the ranks' two-dimensional arrays, joined along `axis`, as one `.npy` file."""
    comm, folder = job.comm, path.parent.parent
    lengths = comm.allgather(local.shape[axis])
    shape = (sum(lengths), local.shape[1]) if axis == 0 else (len(local), sum(lengths))

    def create() -> int:
        with path.open("wb") as file:
            header = {"descr": local.dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            # Reserving the space finds a full disk here, where the error is plain.
            os.posix_fallocate(file.fileno(), 0, file.tell() + shape[0] * shape[1] * local.itemsize)
            return file.tell()

    start = job.on_root(writing(folder)(create))
    first = sum(lengths[: comm.rank]) * (shape[1] if axis == 0 else 1)
    failure = None
    with _without_colons(path) as name:
        try:
            file = MPI.File.Open(comm, name, MPI.MODE_WRONLY)
        except MPI.Exception as error:
            failure = str(error)
        else:
            try:
                for index, run in enumerate(local.reshape(1, -1) if axis == 0 else local):
                    offset = start + (index * shape[1] + first) * local.itemsize
                    file.Write_at(offset, np.ascontiguousarray(run))
            except MPI.Exception as error:
                failure = str(error)
            file.Close()
    if failure := next(filter(None, comm.allgather(failure)), None):
        with writing(folder):
            raise OSError(errno.EIO, f"{failure.splitlines()[0]}; every rank must see the folder")


@contextmanager
def _without_colons(path: Path) -> Iterator[str]:
    """Another name for a file, as MPI-IO takes what precedes a colon for the kind of file system.

    Naming a kind would be no cure: only MPI's own choice brings the locking that NFS needs.
    """
    if ":" not in str(path):
        yield str(path)
        return
    with tempfile.TemporaryDirectory(dir="/tmp" if ":" in tempfile.gettempdir() else None) as links:
        (link := Path(links, "folder")).symlink_to(path.parent.absolute())
        yield str(link / path.name)
